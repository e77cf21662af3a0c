"""WAV and FLAC files, with full scale at 1."""

import warnings
from pathlib import Path

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import count, listing, parsing
from bssjax.io._recording import Contents, Layout


def read_audio(path: Path) -> Contents:
    if path.suffix.lower() == ".flac":
        return _read_with_soundfile(path, "FLAC")
    from scipy.io import wavfile

    with parsing("WAV"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rate, stored = wavfile.read(path)
        except ValueError as error:
            # SciPy fails to reshape a file that ends within a frame.
            cut = "cannot reshape" in str(error)
            if not cut and "Unknown wave file format" not in str(error):
                raise
            stored = None
    note = f"{path.name} is shorter than its header says; it may be cut short."
    if stored is None:
        contents = _read_with_soundfile(path, "WAV that is cut short" if cut else "compressed WAV")
        contents.notes += [note] * cut
        return contents
    if stored.dtype.kind == "f":
        data = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    elif stored.dtype.kind == "u":
        data = (stored - 128.0) / 128
    else:
        # SciPy puts 12 and 24 bits at the top of the integer, so its size gives full scale.
        data = stored / 2.0 ** (8 * stored.dtype.itemsize - 1)
    contents = Contents(data[:, None] if data.ndim == 1 else data, "audio", sample_rate=float(rate))
    if any("prematurely" in str(warning.message) for warning in caught):
        contents.notes.append(note)
    return contents


def _read_with_soundfile(path: Path, format_name: str) -> Contents:
    soundfile = require("soundfile", f"Reading {format_name}")
    with parsing(format_name):
        data, rate = soundfile.read(path, always_2d=True)
    return Contents(data, "audio", sample_rate=float(rate))


def join_microphones(paths: list[Path], parts: list[Contents]) -> Contents:
    files = list(zip(paths, parts, strict=True))
    if len({part.sample_rate for part in parts}) > 1:
        rates = listing(f"{path.name} is at {part.sample_rate:g} Hz" for path, part in files)
        raise ValueError(f"The sample rates differ: {rates}. Resample the files to one rate.")
    lengths = [len(part.data) for part in parts]
    if not min(lengths):
        raise ValueError(f"{paths[lengths.index(0)]}: The file holds no samples.")
    notes = [f"Joined {count(len(paths), 'file')}: {listing(path.name for path in paths)}."]
    notes += [note for part in parts for note in part.notes]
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
