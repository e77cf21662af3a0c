"""Writing signals in the kind of file that a recording came from."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from bssjax._runtime.optional import require
from bssjax.io import _pictures
from bssjax.io._messages import listing
from bssjax.io._pixels import RGB
from bssjax.io._recording import Recording, rounds
from bssjax.io._tables.cells import cell_type

Signals = Num[np.ndarray, "T k"]

BLOCK_VALUES = 1 << 20
PEAK = 0.9  # leaves room for the overshoot of a player's resampling
MATLAB_BYTES = 2**31
SUFFIXES = {"array": ".npy", "matlab": ".mat", "eeg": "_raw.fif", "audio": ".wav"}


def targets(
    stem: Path, names: Sequence[str], like: Recording, *, cleaned: bool = False
) -> list[Path]:
    """The files that `write` makes, so that a caller can check them before a long fit."""
    labels = [re.sub(r"[^\w.-]+", "_", name)[:80] for name in names]
    if len({label.casefold() for label in labels}) < len(labels):
        labels = [f"{j}_{label}" for j, label in enumerate(labels)]
    if like.kind == "audio" and (not cleaned or like._layout.file_per_channel):
        return [Path(f"{stem}_{label}.wav") for label in labels]
    if like.kind == "image":
        parts = [""] if cleaned and like.channels == RGB else [f"_{n}" for n in labels]
        pictures = [Path(f"{stem}{part}{like._layout.picture[0]}") for part in parts]
        return [Path(f"{stem}{'' if cleaned else 's'}.npy"), *pictures]
    if like.kind == "table" and like._layout.delimiter in "\t ":
        return [Path(f"{stem}.tsv")]
    return [Path(f"{stem}{SUFFIXES.get(like.kind, '.csv')}")]


def check_size(like: Recording, width: int) -> None:
    """Refuse `width` signals that the kind of file cannot hold, before a long fit."""
    itemsize = max(like.data.dtype.itemsize, 4)
    if like.kind == "matlab" and len(like.data) * width * itemsize >= MATLAB_BYTES:
        raise ValueError(
            "The results may not fit in a MATLAB 5 variable, which holds under 2 GB. Convert the "
            "recording to NPY."
        )


def write(
    stem: Path, values: Signals, names: Sequence[str], like: Recording, *, cleaned: bool = False
) -> list[str]:
    """Write the columns of `values` to `stem` plus a suffix, in the kind of file `like` came from.

    Sources have no unit of their own. With `cleaned`, the columns are instead the channels of
    `like`, which keep their level, their sensor information and the columns around them.

    Returns notes for the user. The files are written in place, so `stem` belongs in a new folder.
    """
    paths = targets(stem, names, like, cleaned=cleaned)
    if np.dtype(values.dtype).kind == "c" and like.kind not in ("array", "matlab"):
        raise ValueError(
            f"{paths[-1].name} cannot hold complex numbers. Convert the recording to NPY or MAT."
        )
    if like.kind == "eeg":
        return _write_fif(paths[0], values, names, like, cleaned)
    if like.kind in ("table", "wfdb"):
        _write_table(paths[0], values, names, like, cleaned)
        return []
    if like.kind == "array":
        return _write_npy(paths[0], values, like, cleaned)
    layout, notes = like._layout, []
    if like.kind == "audio":
        notes = _write_audio(paths, values, like, cleaned)
        lost = list(layout.others)
    elif like.kind == "image":
        notes = _pictures.write_pictures(paths, np.asarray(values[:]), like, cleaned)
        lost = list(layout.others)
    else:
        _write_matlab(paths[0], values, names, like)
        lost = [j for j in layout.others if j not in layout.clocks]
    if cleaned and lost:
        notes.append(f"The cleaned recording leaves out {listing(layout.names[j] for j in lost)}.")
    return notes


def plain_text(name: str) -> str:
    """Keep a spreadsheet from running text as a formula, whichever separator it splits at.

    Quotation marks would not do: it heeds them only at the start of what it takes for a cell.
    """
    return re.sub(r'(?<![^,;\t\r\n])(?=[\s"]*[-+=@])|^(?=[\t\r])', "'", name)


def _blocks(values: Signals, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    size = max(BLOCK_VALUES // width, 1)
    for start in range(0, values.shape[0], size):
        rows = slice(start, start + size)
        yield rows, np.asarray(values[rows])


def _write_table(
    path: Path, values: Signals, names: Sequence[str], like: Recording, cleaned: bool
) -> None:
    delimiter = like._layout.delimiter
    delimiter = "\t" if delimiter == " " else delimiter if delimiter in "\t;" else ","
    layout = like._layout
    if cleaned:
        places, copied = layout.channels, layout.others
    else:
        places = tuple(range(len(layout.names), len(layout.names) + len(names)))
        copied = {j: layout.others[j] for j in layout.clocks}
    titles = {j: layout.names[j] for j in copied} | dict(zip(places, names, strict=True))
    if layout.table:
        copied = layout.table.cells(list(copied))
    if like.time is None and like.sample_rate:
        copied, titles[-1] = (
            {-1: np.arange(len(like.data)) / like.sample_rate, **copied},
            "time (s)",
        )
    order = sorted(titles)
    heading = [titles[j] for j in order]
    # Excel takes a file without a byte-order mark for the local code page.
    texts = [cells for cells in copied.values() if cells.dtype.kind == "T"]
    plain = all(all(map(str.isascii, cells)) for cells in (heading, *texts))
    encoding = "utf-8" if plain else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        # Quoted, so that a spreadsheet set to another separator does not split a name.
        risky = re.search(r"[,;\t|#%]", "".join(heading))
        csv.writer(
            file, delimiter=delimiter, quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        ).writerow(map(plain_text, heading))
        writer = csv.writer(file, delimiter=delimiter)
        for rows, block in _blocks(values, len(order)):
            columns = {j: _cells(cells[rows], layout.decimal) for j, cells in copied.items()}
            for j, column in zip(places, block.T, strict=True):
                columns[j] = _cells(column, layout.decimal)
            writer.writerows(zip(*(columns[j] for j in order), strict=True))


def _cells(column: np.ndarray, decimal: str) -> list[str]:
    if column.dtype.kind == "T":
        return [*map(_copy_cell, column)]
    # NumPy gives the shortest digits that read back exactly, for float32 too.
    return [cell.replace(".", decimal).replace("nan", "NaN") for cell in map(str, column)]


def _copy_cell(cell: str) -> str:
    cell = cell.strip()
    guarded = plain_text(cell)
    return guarded if guarded != cell and cell_type(cell) == "text" else cell


def _write_npy(path: Path, values: Signals, like: Recording, cleaned: bool) -> list[str]:
    layout, dtype = like._layout, np.dtype(values.dtype)
    copied = layout.others if cleaned else {}
    places = list(layout.channels if cleaned else range(values.shape[1]))
    width = len({*places, *copied})
    header = {"descr": dtype.str, "fortran_order": False, "shape": (values.shape[0], width)}
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for rows, block in _blocks(values, width):
            whole = np.empty((len(block), width), dtype)
            for j, column in copied.items():
                whole[:, j] = column[rows]
            whole[:, places] = block
            file.write(whole.tobytes())
    notes = []
    if rounded := [layout.names[j] for j, column in copied.items() if rounds(column)]:
        notes.append(f"{path.name} is floating point, which rounds {listing(rounded)}.")
    if cleaned and like.time is not None and not layout.clocks:
        notes.append(f"{path.name} holds one array, and so leaves out the times.")
    return notes


def _write_matlab(path: Path, values: Signals, names: Sequence[str], like: Recording) -> None:
    from scipy.io import savemat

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
        silent = missing | ~signals.any(1, keepdims=True)
        for path, signal, gaps in zip(paths, signals.T, silent.T, strict=True):
            # An offset cannot be heard, and would use up the range. Digital silence has none.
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
    path: Path, values: Signals, names: Sequence[str], like: Recording, cleaned: bool
) -> list[str]:
    mne = require("mne", "Writing FIF")
    original, signals = like._layout.raw, np.asarray(values[:], dtype=float).T
    with mne.use_log_level("error"):
        if cleaned and original is not None:
            raw = original.copy().load_data()
            picks = [raw.ch_names.index(name) for name in names]
            # A pause keeps its zeros, since MNE's filters would spread NaN.
            raw[picks, :] = np.where(np.isnan(signals), raw.get_data(picks), signals)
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
        notes = _drop_far_date(raw, path)
        raw.save(path)
    return notes


def _drop_far_date(raw: Any, path: Path) -> list[str]:
    """FIF counts seconds from 1970 in 32 bits, and MNE reads an EDF's year 84 as 2084."""
    date = raw.info["meas_date"]
    if date is None or -(2**31) <= date.timestamp() < 2**31:
        return []
    raw.set_meas_date(None)
    return [f"{path.name} has no date, since FIF cannot store {date.date()}."]
