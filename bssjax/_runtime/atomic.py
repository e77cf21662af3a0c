"""Writing a file so that it appears whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    """Before a rename, or a power cut could keep the new name and lose the contents."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def destination(target: Path) -> Path:
    """The file that writing to `target` replaces: for a link, the one that it leads to."""
    if target.is_symlink():
        target = Path(os.path.realpath(target))
    if target.is_symlink():
        raise OSError(errno.ELOOP, "Is a link that leads back to itself", str(target))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a folder", str(target))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Is no ordinary file, and cannot be replaced", str(target))
    return target


def move_into_place(finished: Path, target: Path) -> None:
    """Give a file, already flushed, the place and the permissions of `target`."""
    target = destination(target)
    if finished.stat().st_dev != target.parent.stat().st_dev:
        with atomic_path(target) as beside:
            shutil.copyfile(finished, beside)
    else:
        _replace(finished, target)


def _replace(finished: Path, target: Path) -> None:
    if target.exists():
        # Not every user may set a group, nor every file system a mode.
        with suppress(OSError, AttributeError):
            os.chown(finished, -1, target.stat().st_gid)
        with suppress(OSError):
            shutil.copymode(target, finished)
    os.replace(finished, target)


@contextmanager
def atomic_path(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `target` if the block succeeds.

    The path is beside the target, since a rename is atomic only within one file system, and has
    its suffix, since many writers choose a format by it. A new file gets ordinary permissions,
    and a replaced one keeps its own.
    """
    suffix, target = Path(target).suffix, destination(Path(target))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(target.parent))
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{suffix}")
    try:
        if target.exists():
            temporary.touch(0o600)  # the target may be private
        yield temporary
        flush_to_disk(temporary)
        _replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
