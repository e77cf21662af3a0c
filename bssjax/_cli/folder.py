"""The folder that `bssjax separate` fills, with whole files and only once all are written."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bssjax._runtime.atomic import flush_to_disk
from bssjax.io._messages import check_free


def check_targets(targets: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    kept = {path.resolve() for path in inputs}
    for target in targets:
        if target.resolve() in kept:
            raise ValueError(f"{target} is both an input and an output. Choose another --out.")
        if target.is_dir():
            raise ValueError(f"{target} is a folder. Move it, or choose another --out.")
        check_free(target, overwrite)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder within `folder`, which is made if need be and removed if it stays empty."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, and --out takes a folder.")
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} cannot be written to. Choose another --out.")
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
    finally:
        for path in new:
            with suppress(OSError):
                path.rmdir()


def publish(scratch: Path, folder: Path, inputs: Sequence[Path], overwrite: bool) -> list[Path]:
    """Move the finished files to their places."""
    targets = [folder / path.name for path in sorted(scratch.iterdir())]
    check_targets(targets, inputs, overwrite)
    for target in targets:
        flush_to_disk(scratch / target.name)
    for target in targets:
        os.replace(scratch / target.name, target)
    return targets


def rescue(path: Path, folder: Path) -> Path:
    """Move one file out of a failed run, under a name that replaces nothing."""
    target, number = folder / path.name, 1
    while os.path.lexists(target):
        number += 1
        target = folder / f"{path.stem}_{number}{path.suffix}"
    return path.rename(target)
