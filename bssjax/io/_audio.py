"""WAV and FLAC files, with full scale at 1."""

import io
import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import listing, parsing
from bssjax.io._recording import Contents, Layout

BLOCK_FRAMES = 1 << 16
UNKNOWN_LENGTH = 2**63 - 1  # as libsndfile reports it
CUT_SHORT = "is shorter than its header says; it may be cut short."
UNFINISHED = "has an unfinished header, as when a recorder is stopped, and was read to its end."


def read_audio(path: Path) -> Contents:
    if path.suffix.lower() == ".flac":
        return _read_with_soundfile(path, "FLAC")
    from scipy.io import wavfile

    with parsing("WAV"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mended, notes = _mend_lengths(path)
        try:
            rate, stored = wavfile.read(io.BytesIO(mended) if mended else path)
        except ValueError as error:
            # SciPy fails to reshape a file that ends within a frame.
            if not re.search("Unknown wave file format|cannot reshape", str(error)):
                raise
            stored = None
    if stored is None:
        contents = _read_with_soundfile(io.BytesIO(mended) if mended else path, "this kind of WAV")
        contents.notes += notes
        return contents
    if stored.dtype.kind == "f":
        data = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    elif stored.dtype.kind == "u":
        data = (stored - 128.0) / 128
    else:
        # SciPy puts 12 and 24 bits at the top of the integer, so its size gives full scale.
        data = stored / 2.0 ** (8 * stored.dtype.itemsize - 1)
    contents = Contents(data[:, None] if data.ndim == 1 else data, "audio", sample_rate=float(rate))
    cut = any("prematurely" in str(warning.message) for warning in caught)
    contents.notes += notes or [f"{path.name} {CUT_SHORT}"] * cut
    return contents


def _mend_lengths(path: Path) -> tuple[bytearray | None, list[str]]:
    """The file with true lengths in its header, if a recorder was stopped before it wrote them."""
    total, frame = path.stat().st_size, 0
    with open(path, "rb") as file:
        start = file.read(12)
        if start[:4] not in (b"RIFF", b"RIFX"):
            return None, []
        order: Literal["little", "big"] = "little" if start[:4] == b"RIFF" else "big"
        while (chunk := file.read(8))[:4] != b"data":
            if len(chunk) < 8:
                raise ValueError("it ends before its samples begin")
            size, here = int.from_bytes(chunk[4:], order), file.tell()
            if chunk[:4] == b"fmt ":
                frame = int.from_bytes(file.read(14)[12:], order)
            file.seek(here + size + size % 2)
        size, here = int.from_bytes(chunk[4:], order), file.tell()
        file.seek(here + size + size % 2)
        after = file.read(4096)
    # What follows the samples is a chunk, a tag or padding, or else more samples.
    fits = int.from_bytes(after[4:8], order) <= total - here - size
    ended = (fits and re.match(rb"[\w ]{4}", after)) or after.startswith((b"TAG", b"ID3"))
    longer = len(after) >= frame and not ended and (not size or any(after))
    shorter = here + size > total
    if not frame or not (longer or shorter or int.from_bytes(start[4:8], order) + 8 < here + size):
        return None, []
    if longer or shorter:
        size = (total - here) // frame * frame
    if here + size >= 2**32:
        raise ValueError("it has more than the 4 GB that its header can count")
    mended = bytearray(path.read_bytes()[: here + size])
    mended[4:8], mended[here - 4 : here] = (n.to_bytes(4, order) for n in (here + size - 8, size))
    return mended, [f"{path.name} {CUT_SHORT if shorter else UNFINISHED}"]


def _read_with_soundfile(path: Path | io.BytesIO, format_name: str) -> Contents:
    soundfile = require("soundfile", f"Reading {format_name}")
    with parsing(format_name), soundfile.SoundFile(path) as file:
        # A FLAC written to a pipe has no length, and the seek after each read fails at its end.
        file.seekable = lambda: False
        blocks = [file.read(BLOCK_FRAMES, always_2d=True)]
        while len(blocks[-1]):
            blocks.append(file.read(BLOCK_FRAMES, always_2d=True))
    contents = Contents(np.concatenate(blocks), "audio", sample_rate=float(file.samplerate))
    if isinstance(path, Path) and len(contents.data) < file.frames < UNKNOWN_LENGTH:
        contents.notes.append(f"{path.name} {CUT_SHORT}")
    return contents


def join_microphones(paths: list[Path], parts: list[Contents]) -> Contents:
    files = list(zip(paths, parts, strict=True))
    if len({part.sample_rate for part in parts}) > 1:
        rates = listing(f"{path.name} is at {part.sample_rate:g} Hz" for path, part in files)
        raise ValueError(f"The sample rates differ: {rates}. Resample the files to one rate.")
    lengths = [len(part.data) for part in parts]
    if not min(lengths):
        raise ValueError(f"{paths[lengths.index(0)]}: The file holds no samples.")
    notes = []
    if min(lengths) < max(lengths):
        notes.append(
            f"The files have from {min(lengths):,} to {max(lengths):,} samples, and were cut to "
            "the shortest. They can be separated only if they start at the same instant."
        )
    names = [
        path.stem if part.data.shape[1] == 1 else f"{path.stem}_ch{j}"
        for path, part in files
        for j in range(part.data.shape[1])
    ]
    data = np.hstack([part.data[: min(lengths)] for part in parts])
    layout = Layout(file_per_channel=len(names) == len(paths))
    return Contents(data, "audio", names, parts[0].sample_rate, notes=notes, layout=layout)
