"""The progress bar of a long call."""

from typing import Any

from tqdm import tqdm


def progress_bar(progress: bool | None, delay: float = 2, **options: Any) -> tqdm:
    """By default it shows on a terminal, after `delay` seconds."""
    hidden = None if progress is None else not progress
    return tqdm(disable=hidden, delay=0 if progress else delay, **options)
