"""Tables that are not text: workbooks and Parquet files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bssjax._runtime.optional import require
from bssjax.io._messages import listing, option, parsing
from bssjax.io._recording import Contents, rounds
from bssjax.io._tables.table import as_text, read_table


def read_workbook(
    path: Path, variable: Sequence[str] | str | None = None, **options: Any
) -> Contents:
    calamine = require("python_calamine", "Reading workbooks")
    wanted = [variable] if isinstance(variable, str) else list(variable or ())
    with parsing("a workbook"), open(path, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
            if name in wanted or not wanted
        }
    filled = [name for name, rows in sheets.items() if rows]
    if len(filled) != 1 or len(wanted) > 1:
        raise ValueError(
            f"In {option('variable')}, name one sheet that holds a table. The sheets are "
            f"{listing(book.sheet_names, 40)}."
        )
    # As text, since a sheet has the same titles, units and totals as the CSV saved from it.
    rows = ([_shown(cell) for cell in row] for row in sheets[filled[0]])
    contents = read_table(as_text(rows, ","), delimiter=",", encoding="utf-8", **options)
    contents.notes = [note for note in contents.notes if "are separated by" not in note]
    contents.notes.insert(0, f"Took the samples from the sheet {filled[0]}.")
    return contents


def _shown(cell: object) -> object:
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def read_parquet(path: Path) -> Contents:
    arrow = require("pyarrow", "Reading Parquet")
    parquet = require("pyarrow.parquet", "Reading Parquet")
    with parsing("Parquet"), open(path, "rb") as file:
        table = parquet.ParquetFile(file).read()
    names = ["index" if name == "__index_level_0__" else name for name in table.column_names]
    contents = Contents(np.full(table.shape, np.nan, order="F"), "table", names)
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
