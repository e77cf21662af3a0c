"""The folder that `bssjax separate` fills, with whole files and only once all are written."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bssjax._runtime.atomic import destination, flush_to_disk, move_into_place
from bssjax.io._messages import check_free


def check_targets(targets: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    kept = set(map(os.path.realpath, inputs))
    taken: dict[str, Path] = {}
    for target in targets:
        real = os.path.realpath(target)
        if real in kept:
            raise ValueError(f"{target} is both an input and an output. Choose another --out.")
        if target.is_dir():
            raise ValueError(f"{target} is a folder. Move it, or choose another --out.")
        check_free(target, overwrite)
        if taken.setdefault(real, target) != target:
            raise ValueError(f"{taken[real]} and {target} are one file. Remove the link.")
        if not os.access(destination(target).parent, os.W_OK) and target.is_symlink():
            raise ValueError(f"{target} is a link to {real}, which cannot be written.")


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
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=folder, ignore_cleanup_errors=True
        ) as scratch:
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
        move_into_place(scratch / target.name, target)
    return targets


def rescue(path: Path, folder: Path) -> Path:
    """Move one file out of a failed run, under a name that replaces nothing."""
    target, number = folder / path.name, 1
    while os.path.lexists(target):
        number += 1
        target = folder / f"{path.stem}_{number}{path.suffix}"
    return path.rename(target)
