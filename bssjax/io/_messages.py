"""Wording that the readers share, fit for both Python and the command line."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def option(name: str, value: object = ...) -> str:
    """Spell an option as a keyword and as a flag."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value!r})"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """With more digits for a small share, since a faint source may be the one that is wanted."""
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"


def listing(items: Iterable[object], limit: int = 12) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def parsing(format_name: str) -> Iterator[None]:
    """Turn the many exceptions that libraries raise on a damaged file into a ValueError."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"The file cannot be read as {format_name}: {cause}.") from error


def check_orientation(rows: int, columns: int, transpose: bool | None) -> None:
    if transpose is None and columns > rows:
        raise ValueError(
            f"Found {count(rows, 'row')} and {count(columns, 'column')}, which is more channels "
            f"than samples. If each row is a channel, use {option('transpose', True)}; to read it "
            f"as it is, {option('transpose', False)}."
        )


def check_free(path: Path, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists. To replace it, use {option('overwrite', True)}.")
