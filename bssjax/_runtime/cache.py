"""Bytes that outlive the process, in the user's cache folder. Any fault there is a miss."""

import contextlib
import functools
import hashlib
import os
import secrets
import warnings
from pathlib import Path

import platformdirs

_MOST_BYTES = 256 * 2**20
_SUFFIX = ".bssjax-program"


def _is_private(status: os.stat_result) -> bool:
    """What is read is run, so nobody else may have written it. Windows guards a profile itself."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def folder() -> Path | None:
    """Where programs are kept, or None if the user has turned that off or has no home."""
    chosen = os.environ.get("BSSJAX_CACHE")
    try:
        if chosen is None:
            # Without a home, some releases of platformdirs raise and others leave the "~".
            return platformdirs.user_cache_path("bssjax", appauthor=False).expanduser()
        return None if chosen.lower() in ("", "0", "off") else Path(chosen).expanduser()
    except (RuntimeError, KeyError):
        return None


@functools.cache
def _warn_once(where: Path) -> None:
    warnings.warn(
        f"the cache {where} is not used, since others may write to it, so each process compiles "
        "anew: make it yours alone (chmod 700), or set BSSJAX_CACHE to another folder or to off",
        stacklevel=1,
    )


def _seal(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def read(where: Path, key: str) -> bytes | None:
    path = where / (key + _SUFFIX)
    try:
        if not _is_private(where.stat()):
            _warn_once(where)
            return None
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, contents = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return contents if seal == _seal(key, contents) else None


def write(where: Path, key: str, contents: bytes) -> None:
    """A rename makes the entry appear whole to other processes; the seal covers a power cut."""
    partial = where / (secrets.token_hex(8) + _SUFFIX)
    with contextlib.suppress(OSError):
        where.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(where.stat()):
            return
        try:
            with open(partial, "xb", opener=lambda name, how: os.open(name, how, 0o600)) as file:
                file.write(_seal(key, contents) + contents)
            os.replace(partial, where / (key + _SUFFIX))
        finally:
            partial.unlink(missing_ok=True)
        _trim(where)


def _trim(where: Path) -> None:
    entries = []
    for path in where.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)
