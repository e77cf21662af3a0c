"""Writing signals in the kind of file that a recording came from."""

import csv
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from bssjax._atomic import atomic_path
from bssjax._optional import require
from bssjax.io._messages import option
from bssjax.io._recording import Recording

Signals = Real[np.ndarray, "T k"]

BLOCK_VALUES = 1 << 20
PEAK = 0.9  # leaves room for the overshoot of a player's resampling
MATLAB_BYTES = 2**31
SUFFIXES = {"array": ".npy", "matlab": ".mat", "eeg": "_raw.fif", "audio": ".wav", "table": ".csv"}


class Written(NamedTuple):
    paths: list[Path]
    notes: list[str]


def targets(
    stem: str | os.PathLike[str], names: Sequence[str], like: Recording, *, cleaned: bool = False
) -> list[Path]:
    """The files that `write` makes, so that a caller can check them before a long fit."""
    stem = os.fspath(stem)
    if like.kind == "audio" and (not cleaned or like._layout.file_per_channel):
        labels = [re.sub(r"[^\w.-]+", "_", name)[:80] for name in names]
        if len({label.casefold() for label in labels}) < len(labels):
            labels = [f"{j}_{label}" for j, label in enumerate(labels)]
        return [Path(f"{stem}_{label}.wav") for label in labels]
    if like.kind == "table" and like._layout.delimiter in "\t ":
        return [Path(f"{stem}.tsv")]
    return [Path(stem + SUFFIXES[like.kind])]


def check_free(paths: Sequence[Path], overwrite: bool) -> None:
    for path in paths:
        if not overwrite and os.path.lexists(path):
            raise FileExistsError(f"{path} exists. To replace it, use {option('overwrite', True)}.")


def write(
    stem: str | os.PathLike[str],
    values: Signals,
    names: Sequence[str],
    like: Recording,
    *,
    cleaned: bool = False,
    overwrite: bool = False,
) -> Written:
    """Write the columns of `values` to `stem` plus a suffix, in the kind of file `like` came from.

    Sources have no unit of their own. With `cleaned`, the columns are instead the channels of
    `like`, which keep their level and their sensor information.
    """
    if tuple(values.shape) != (len(like.data), len(names)):
        raise ValueError(
            f"Expected {len(like.data)} samples of {len(names)} signals, not {values.shape}."
        )
    paths = targets(stem, names, like, cleaned=cleaned)
    check_free(paths, overwrite)
    if like.kind == "eeg":
        return Written(_write_fif(paths[0], values, names, like, cleaned, overwrite), [])
    notes: list[str] = []
    # No file takes its name until all are complete.
    with ExitStack() as stack:
        partial = [stack.enter_context(atomic_path(path)) for path in paths]
        if like.kind == "audio":
            notes = _write_audio(partial, values, like, cleaned)
        elif like.kind == "table":
            _write_table(partial[0], values, names, like)
        elif like.kind == "matlab":
            _write_matlab(partial[0], values, names, like)
        else:
            _write_npy(partial[0], values)
        check_free(paths, overwrite)
    return Written(paths, notes)


def plain_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if re.match(r"\s*[-+=@]|[\t\r]", name) else name


def _blocks(values: Signals) -> Iterator[tuple[slice, np.ndarray]]:
    size = max(BLOCK_VALUES // max(values.shape[1], 1), 1)
    for start in range(0, values.shape[0], size):
        rows = slice(start, start + size)
        yield rows, np.asarray(values[rows])


def _write_table(path: Path, values: Signals, names: Sequence[str], like: Recording) -> None:
    delimiter = like._layout.delimiter
    delimiter = "\t" if delimiter == " " else delimiter if delimiter in "\t;" else ","
    decimal = like._layout.decimal
    heading = list(names) if like.time is None else [like.time_name or "time", *names]
    # Excel takes a file without a byte-order mark for the local code page.
    encoding = "utf-8" if "".join(heading).isascii() else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        # Quoted, so that a spreadsheet set to another separator does not split a name.
        risky = re.search(r"[,;\t|#%]", "".join(heading))
        csv.writer(
            file, delimiter=delimiter, quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        ).writerow(map(plain_text, heading))
        writer = csv.writer(file, delimiter=delimiter)
        for rows, block in _blocks(values):
            columns = [_cells(column, decimal) for column in block.T]
            if like.time is not None:
                columns.insert(0, _time_cells(like.time[rows], decimal))
            writer.writerows(zip(*columns, strict=True))


def _cells(column: np.ndarray, decimal: str) -> list[str]:
    # NumPy gives the shortest digits that read back exactly, for float32 too.
    return [cell.replace(".", decimal).replace("nan", "NaN") for cell in map(str, column)]


def _time_cells(time: np.ndarray, decimal: str) -> list[str]:
    if time.dtype.kind == "U":
        return [plain_text(cell) for cell in time.tolist()]
    return [cell.removesuffix(f"{decimal}0") for cell in _cells(time, decimal)]


def _write_npy(path: Path, values: Signals) -> None:
    dtype = np.dtype(values.dtype)
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(values.shape)}
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, block in _blocks(values):
            file.write(block.astype(dtype, copy=False).tobytes())


def _write_matlab(path: Path, values: Signals, names: Sequence[str], like: Recording) -> None:
    from scipy.io import savemat

    if values.shape[0] * values.shape[1] * values.dtype.itemsize >= MATLAB_BYTES:
        raise ValueError("A MATLAB 5 variable holds under 2 GB. Convert the recording to NPY.")
    variables: dict[str, object] = {
        "data": np.asarray(values[:]),
        "channels": np.array(names, dtype=object),
    }
    if like.sample_rate:
        variables["fs"] = like.sample_rate
    if like.time is not None:
        variables["time"] = like.time
    savemat(str(path), variables, oned_as="column")


def _write_audio(paths: list[Path], values: Signals, like: Recording, cleaned: bool) -> list[str]:
    from scipy.io import wavfile

    if not like.sample_rate:
        raise ValueError("Audio cannot be written without a sample rate.")
    rate = round(like.sample_rate)
    signals = np.array(values[:], dtype=float)
    missing = ~np.isfinite(signals)
    signals[missing] = 0
    notes = ["Wrote missing samples as silence."] if missing.any() else []
    if not cleaned:
        for path, signal, gaps in zip(paths, signals.T, missing.T, strict=True):
            # An offset cannot be heard, and would use up the range.
            signal = np.where(gaps, 0, signal - signal.sum() / max((~gaps).sum(), 1))
            signal *= PEAK / (np.abs(signal).max() or 1)
            wavfile.write(path, rate, np.round(signal * 32767).astype(np.int16))
        return notes
    if (peak := np.abs(signals).max()) > 1:
        # One gain for all channels keeps their balance.
        signals *= PEAK / peak
        notes.append(f"Lowered the level by {20 * np.log10(peak / PEAK):.1f} dB to avoid clipping.")
    for path, part in zip(paths, np.hsplit(signals, len(paths)), strict=True):
        wavfile.write(path, rate, part.astype(np.float32))
    return notes


def _write_fif(
    path: Path,
    values: Signals,
    names: Sequence[str],
    like: Recording,
    cleaned: bool,
    overwrite: bool,
) -> list[Path]:
    mne = require("mne", "Writing FIF")
    original, signals = like._layout.raw, np.asarray(values[:], dtype=float).T
    with mne.use_log_level("error"):
        if cleaned and original is not None:
            raw = original.copy().load_data()
            raw[[raw.ch_names.index(name) for name in names], :] = signals
        else:
            info = mne.create_info(list(names), like.sample_rate, "misc")
            raw = mne.io.RawArray(signals, info, first_samp=getattr(original, "first_samp", 0))
            if original is not None:
                raw.set_meas_date(original.info["meas_date"])
                annotations = original.annotations.copy()
                annotations.ch_names[:] = np.fromiter(((),) * len(annotations), dtype=object)
                if annotations.orig_time is None:
                    annotations.onset -= original.first_time  # MNE adds it again
                raw.set_annotations(annotations)
        # MNE splits a large recording into files that name each other, so they need their final
        # names from the start.
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            raw.save(Path(folder, path.name))
            parts = sorted(Path(folder).iterdir(), key=lambda part: part.name != path.name)
            paths = [path.with_name(part.name) for part in parts]
            check_free(paths, overwrite)
            for part, final in zip(parts[::-1], paths[::-1], strict=True):
                os.replace(part, final)
    return paths
