"""Choosing the reader for a file."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bssjax.io._arrays import read_npy, read_npz
from bssjax.io._audio import join_microphones, read_audio
from bssjax.io._eeg import read_eeg
from bssjax.io._matlab import read_matlab
from bssjax.io._messages import option
from bssjax.io._recording import Contents, Recording
from bssjax.io._tables.columns import Column, choose_columns
from bssjax.io._tables.table import read_table

FORMATS = {
    ".npy": "NPY",
    ".npz": "NPZ",
    ".mat": "MATLAB",
    **dict.fromkeys([".wav", ".flac"], "audio"),
    **dict.fromkeys([".edf", ".bdf", ".fif", ".fif.gz", ".set"], "EEG"),
}
READERS: dict[str, Any] = {
    "NPY": read_npy,
    "NPZ": read_npz,
    "MATLAB": read_matlab,
    "audio": read_audio,
    "EEG": read_eeg,
    "table": read_table,
}
OPTIONS = {
    "NPY": {"transpose"},
    "NPZ": {"transpose", "variable"},
    "MATLAB": {"transpose", "variable"},
    "table": {"transpose", "header", "skip_rows", "delimiter", "decimal", "encoding"},
}
ADVICE = {
    ".fdt": "This is the sample file of an EEGLAB dataset. Read the .set file beside it.",
    **dict.fromkeys([".xls", ".xlsx", ".ods"], "Workbooks are not read. Save the sheet as CSV."),
    **dict.fromkeys([".gz", ".zip", ".bz2", ".xz"], "The file is compressed. Unpack it first."),
    **dict.fromkeys([".mp3", ".m4a", ".ogg", ".aiff"], "Convert this audio to WAV or FLAC first."),
}
WFDB = "This is part of a WFDB record. Convert it to EDF or CSV first, with the wfdb package."


def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    columns: Sequence[Column] | Column | None = None,
    time_column: Column | bool | None = None,
    variable: Sequence[str] | str | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read a recording, with samples in rows.

    The suffix gives the format: .npy, .npz, .mat, .wav, .flac, .edf, .bdf, .fif or .set. Any
    other file is read as a table of text. An option left at None is worked out from the file.

    Args:
        path: A file, or several audio files that hold a microphone each.
        columns: The channels to read, by name or by position in the file, counted from 0.
        time_column: The time or index column, by name or position; False if there is none.
        variable: The array in a MATLAB or NPZ file, such as "EEG.data", or several to put side
            by side.
        transpose: Whether each row of a table or array is a channel.
        header: Whether the first row of a table holds names.
        skip_rows: How many lines to ignore at the top of a table.
        delimiter: The character between a table's cells, or "tab" or "space".
        decimal: A table's decimal mark, "." or ",".
        encoding: A table's text encoding, such as "cp1251".

    Raises:
        ValueError: The file is damaged or ambiguous. The message names the option that helps.
        ImportError: The format needs a package that is not installed.
    """
    given = [path] if isinstance(path, str | os.PathLike) else path
    paths = [Path(each).expanduser() for each in given]
    if not paths:
        raise ValueError("No file was given.")
    options = {
        "variable": variable,
        "transpose": transpose,
        "header": header,
        "skip_rows": skip_rows,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
    }
    options = {name: value for name, value in options.items() if value is not None}
    parts = []
    for each in paths:
        with _naming(each):
            parts.append(_read_file(each, options, alone=len(paths) == 1))
    if len(paths) > 1:
        return choose_columns(join_microphones(paths, parts), columns, time_column)
    with _naming(paths[0]):
        return choose_columns(parts[0], columns, time_column)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _read_file(path: Path, options: dict[str, Any], alone: bool) -> Contents:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Is a folder; name the files in it", str(path))
    if path.stat().st_size == 0 and path.is_file():
        raise ValueError("The file is empty.")
    suffix = ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()
    name = FORMATS.get(suffix, "table")
    if suffix in ADVICE:
        raise ValueError(ADVICE[suffix])
    if suffix in (".dat", ".hea") and path.with_suffix(".hea").exists():
        raise ValueError(WFDB)
    if not alone and name != "audio":
        raise ValueError("Only audio files can be read together. Give one file with all channels.")
    for key, value in options.items():
        if key not in OPTIONS.get(name, ()) and value is not False:
            raise ValueError(f"The option {option(key)} does not apply to {name} files.")
    usable = {key: value for key, value in options.items() if key in OPTIONS.get(name, ())}
    return READERS[name](path, **usable)
