"""Sound that stays on the disk, and is read and written a block at a time."""

import wave
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._runtime.optional import require
from bssjax.io._audio import UNKNOWN_LENGTH, _mend_lengths, join_microphones
from bssjax.io._messages import count, parsing
from bssjax.io._read import read
from bssjax.io._recording import Contents, Recording
from bssjax.io._tables.columns import choose_columns

# A WAV's header counts bytes in 32 bits.
MOST_WAV_SAMPLES = (2**32 - 64) // 2
_HEAD = 1024


@dataclass(frozen=True)
class SoundOnDisk:
    """Files side by side as an array (T, m), of which only slices of rows can be had."""

    paths: Sequence[Path]
    columns: Sequence[int]
    shape: tuple[int, int]
    dtype = np.dtype(np.float32)

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows m"]:
        start, stop, _ = rows.indices(self.shape[0])
        return np.hstack([_read_rows(path, start, stop) for path in self.paths])[:, self.columns]


def _read_rows(path: Path, start: int, stop: int) -> np.ndarray:
    soundfile = require("soundfile", "Reading sound in blocks")
    with parsing(f"sound ({path.name})"):
        rows = soundfile.read(path, start=start, stop=stop, dtype="float32", always_2d=True)[0]
        if len(rows) < stop - start:
            raise ValueError("it is shorter than its header says")
    return rows


def open_sound(paths: list[Path], **options: Any) -> Recording:
    """As `read`, but the data of WAV and FLAC files are a `SoundOnDisk`.

    Other files are left to `read`, and so are those that it must mend, or refuse.
    """
    infos = [_intact(path) for path in paths]
    if not all(infos) or set(options) - {"columns"}:
        return read(paths, **options)
    length = min(info.frames for info in infos)
    heads = [
        Contents(_read_rows(path, 0, min(length, _HEAD)), "audio", sample_rate=info.samplerate)
        for path, info in zip(paths, infos, strict=True)
    ]
    joined = join_microphones(paths, heads) if len(paths) > 1 else heads[0]
    head = choose_columns(joined, options.get("columns"), False)
    data: Any = SoundOnDisk(paths, list(head._layout.channels), (length, len(head.channels)))
    what = f"{count(length, 'sample')} of {count(len(head.channels), 'channel')}"
    notes = [f"Reading {what} at {head.sample_rate:g} Hz.", *head.notes[1:]]
    if length < max(info.frames for info in infos):
        notes.append("The files were cut to the shortest. They must start at the same instant.")
    return replace(head, data=data, notes=tuple(notes))


def _intact(path: Path) -> Any:
    """The header of a WAV or FLAC file that tells its true length, or None."""
    try:
        if path.suffix.lower() not in (".wav", ".flac") or _mend_lengths(path)[0]:
            return None
        info = require("soundfile", "Reading sound in blocks").info(path)
        if not 0 < info.frames < UNKNOWN_LENGTH:
            return None
        _read_rows(path, info.frames - 1, info.frames)
    except (ImportError, OSError, RuntimeError, ValueError):
        return None
    return info


def write_waves(
    paths: Sequence[Path], blocks: Iterable[Float[np.ndarray, "rows k"]], sample_rate: float
) -> None:
    """Write each column, within -1 to 1, to its own file of 16 bits."""
    with ExitStack() as stack:
        files = [stack.enter_context(wave.open(str(path), "wb")) for path in paths]
        for file in files:
            file.setparams((1, 2, round(sample_rate), 0, "NONE", ""))
        for block in blocks:
            for file, column in zip(files, block.T, strict=True):
                file.writeframes(np.round(column * 32767).astype(np.int16).tobytes())
