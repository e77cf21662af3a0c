"""Tables that are not text: workbooks and Parquet files."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import listing, option, parsing
from bssjax.io._recording import Contents, rounds
from bssjax.io._tables.cells import cell_type, spread
from bssjax.io._tables.table import as_text, read_table

# Calamine gives an error such as #N/A as an empty cell. Without these marks, it gives its text.
ERROR_MARK = re.compile(rb' t="e"| office:string-value=""')
ERROR = re.compile(r"#\S+[!?]|Err:\d+")
FEATURES = {
    "Hidden rows and columns are read too.": rb' hidden="[1t]|visibility="(?:collapse|filter)',
    "Of merged cells, only the first has the value.": rb"<mergeCell |-spanned=",
    "Formulas that were saved without a result are empty.": rb"</f>(?:<v ?/>|<v></v>)?</c>",
}


def read_workbook(
    path: Path, variable: Sequence[str] | str | None = None, **options: Any
) -> Contents:
    calamine = require("python_calamine", "Reading workbooks")
    wanted = [variable] if isinstance(variable, str) else list(variable or ())
    notes: list[str] = []
    with parsing("a workbook"):
        book = calamine.CalamineWorkbook.from_filelike(_with_errors_as_text(path, notes))
        sheets, ranks = {}, {}
        for sheet in book.sheets_metadata:
            if sheet.name in (wanted or book.sheet_names):
                cells = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                visible = sheet.visible == calamine.SheetVisibleEnum.Visible
                sheets[sheet.name], ranks[sheet.name] = cells, (_is_table(cells), visible)
    filled = [name for name in sheets if sheets[name]]
    best = [name for name in filled if ranks[name] == max(map(ranks.__getitem__, filled))]
    if len(best) != 1 or len(wanted) > 1:
        raise ValueError(
            f"In {option('variable')}, name one sheet that holds a table. The sheets are "
            f"{listing(book.sheet_names, 40)}."
        )
    if others := [name for name in filled if name not in best]:
        notes.insert(0, f"Set aside the sheets that are hidden or no table: {listing(others)}.")
    # As text, since a sheet has the same titles, units and totals as the CSV saved from it.
    rows = (map(_shown, row) for row in sheets[best[0]])
    contents = read_table(as_text(rows, ","), delimiter=",", encoding="utf-8", **options)
    notes += [note for note in contents.notes if "are separated by" not in note]
    if path.suffix.lower() in (".xls", ".xlsb") and any("empty row" in note for note in notes):
        notes.append("A row of errors such as #N/A looks empty here. To keep it, save as .xlsx.")
    contents.notes = [f"Took the samples from the sheet {best[0]}.", *dict.fromkeys(notes)]
    return contents


def _with_errors_as_text(path: Path, notes: list[str]) -> io.BytesIO:
    stored, copy = io.BytesIO(path.read_bytes()), io.BytesIO()
    if not stored.getvalue().startswith(b"PK"):
        return stored
    with zipfile.ZipFile(stored) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            if re.search(r"(worksheets/[^/]*|^content)\.xml$", name):
                notes += [note for note, mark in FEATURES.items() if re.search(mark, part)]
                part = ERROR_MARK.sub(b"", part)
            target.writestr(name, part)
    return io.BytesIO(copy.getvalue())


def _is_table(rows: list[list[object]]) -> bool:
    """Whether there are two samples of two channels, which a note or a list of settings lacks."""
    numbers = (sum(cell_type(str(cell)) == "number" for cell in row) for row in spread(rows))
    return sum(each > 1 for each in numbers) > 1


def _shown(cell: object) -> object:
    if isinstance(cell, str) and ERROR.fullmatch(cell):
        return "#N/A"
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def read_parquet(path: Path) -> Contents:
    arrow = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    with parsing("Parquet"), open(path, "rb") as file:
        table = parquet.ParquetFile(file).read()
    names = [re.sub(r"^__index_level_\d+__$", "index", name) for name in table.column_names]
    contents = Contents(np.full(table.shape, np.nan, order="F"), "table", names)
    pandas = table.schema.pandas_metadata or {}
    coded = [
        column["name"]
        for column in pandas.get("columns", ())
        if column["pandas_type"] == "categorical" or "period" in column["numpy_type"]
    ]
    for j, name in enumerate(table.column_names):
        if name in pandas.get("index_columns", ()):
            contents.aside[j] = "the index of a pandas table"
    kinds = arrow.types
    numeric = kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_null
    for j, column in enumerate(table.columns):
        if kinds.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if kinds.is_duration(column.type):
            contents.units[j] = column.type.unit
            column = column.cast("int64")
        if any(is_kind(column.type) for is_kind in numeric):
            values = column.to_numpy()
            if table.column_names[j] in coded:
                contents.notes.append(f"{names[j]} holds categories or periods, as numbers.")
            contents.data[:, j] = values
            if len(values) and rounds(values):
                contents.exact[j] = values
            continue
        dated = kinds.is_temporal(column.type)
        cells = (column.cast("string") if dated else column).to_pylist()
        cells = ["" if cell is None else str(cell) for cell in cells]
        contents.exact[j] = np.array(cells, np.dtypes.StringDType())
        (contents.dates if dated else contents.text).append(j)
        contents.aside[j] = "dates or times" if dated else "text, not numbers"
        contents.faults[j] = f"Column {names[j]} holds {column.type} values, not numbers."
    return contents
