"""`read`: from files to a recording."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bssjax.io._audio import join_microphones
from bssjax.io._eeg import read_eeg
from bssjax.io._formats import OPTIONS, READERS, identify
from bssjax.io._messages import count, listing, option
from bssjax.io._pictures import join_pictures
from bssjax.io._recording import Contents, Recording
from bssjax.io._tables.columns import Column, choose_columns
from bssjax.io._tables.source import NotText

JOINS = {"audio": join_microphones, "image": join_pictures}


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

    The suffix gives the format: NPY, NPZ, MATLAB, WAV, FLAC, PNG, TIFF, a workbook, Parquet, WFDB,
    or one that MNE reads. Any other file is read as a table of text, which may be compressed. An
    option left at None is worked out from the file.

    Args:
        path: A file, or several audio files or pictures that hold a channel each.
        columns: The channels to read, by name or by position in the file, counted from 0.
        time_column: The time or index column, by name or position; False if there is none.
        variable: The array in a MATLAB or NPZ file, such as "EEG.data", or several to put side
            by side. In a workbook, the sheet.
        transpose: Whether each row of a table or array is a channel.
        header: Whether the first row of a table holds names.
        skip_rows: How many lines to ignore at the top of a table.
        delimiter: The character between a table's cells, or "tab" or "space".
        decimal: A table's decimal mark, "." or ",".
        encoding: That of a table's text or of an EDF's annotations, such as "cp1251".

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
        if len({part.kind for part in parts}) > 1:
            raise ValueError("Audio files and pictures cannot be read together.")
        joined = JOINS[parts[0].kind](paths, parts)
        first = f"Joined {count(len(paths), 'file')}: {listing(each.name for each in paths)}."
        joined.notes[:0] = first, *dict.fromkeys(note for part in parts for note in part.notes)
        return choose_columns(joined, columns, time_column)
    with _naming(paths[0]):
        return choose_columns(parts[0], columns, time_column)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _read_file(path: Path, options: dict[str, Any], alone: bool) -> Contents:
    name, path = identify(path)
    if not alone and name not in ("audio", "picture"):
        raise ValueError(
            "Only audio files or pictures can be read together. Give one file with all channels."
        )
    for key, value in options.items():
        if key not in OPTIONS.get(name, ()) and value is not False:
            raise ValueError(f"The option {option(key)} does not apply to {name} files.")
    usable = {key: value for key, value in options.items() if key in OPTIONS.get(name, ())}
    try:
        return READERS[name](path, **usable)
    except NotText as error:
        # MNE knows more suffixes with each release, and some that tables have too.
        try:
            return read_eeg(path)
        except (ImportError, ValueError) as other:
            cause = "" if "Unsupported file type" in str(other) else f" {other}"
            raise ValueError(f"{error}{cause}") from other
