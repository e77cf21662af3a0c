"""Tables of text: CSV, TSV and columns between spaces."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from bssjax.io._messages import check_orientation, count, option, quote
from bssjax.io._recording import LARGEST_EXACT, Contents, Layout
from bssjax.io._tables.cells import cell_type, find_decimal, tidy, to_numbers
from bssjax.io._tables.structure import column_type, complete_names, find_body, spread
from bssjax.io._tables.text import DELIMITERS, Row, decode, find_delimiter, split, take_comments

WITH_UNIT = re.compile(
    r"[-+(]?[$\u20ac\u00a3]? ?[-+]?\d[\d.,]* ?(?:[^\d\s]{1,4}|[-+][\d.e]+[ij]\)?)?"
)


def read_table(
    path: Path,
    transpose: bool | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Contents:
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} takes '.' or ','.")
    if skip_rows < 0:
        raise ValueError(f"{option('skip_rows')} cannot be negative.")
    notes: list[str] = []
    lines = decode(path.read_bytes(), encoding, notes)
    # Blanked, not removed, so that messages count lines as an editor does.
    lines[:skip_rows] = [""] * min(skip_rows, len(lines))
    comments = take_comments(lines)
    delimiter = find_delimiter(lines, delimiter, decimal)
    rows = list(split(lines, delimiter))
    del lines
    if rows and transpose:
        rows, comments = _transposed(rows, notes), {}
    elif rows and len(rows[-1].cells) > max(len(rows), 1000):
        check_orientation(len(rows), len(rows[-1].cells), transpose)
    if comments:
        notes.append(f"Set aside {count(len(comments), 'comment line')}.")
    names, body = find_body(rows, comments, delimiter, header, notes)

    columns = [[row.cells[j] for row in body] for j in range(len(body[0].cells))]
    names = complete_names(names, columns) if names else None
    types = [column_type(column) for column in columns]
    check_orientation(len(body), types.count("number"), transpose)
    numbers = [row.line for row in body]
    numeric = [column for column, kind in zip(columns, types, strict=True) if kind == "number"]
    decimal = decimal or find_decimal(numeric, numbers, delimiter)
    if len(columns) > 1:
        separator = DELIMITERS.get(delimiter, repr(delimiter))
        commas = ", with decimal commas" if decimal == "," else ""
        notes.insert(0, f"The cells are separated by {separator}{commas}.")

    data = np.empty((len(body), len(columns)))
    contents = Contents(data, "table", names, notes=notes, layout=Layout(delimiter, decimal))
    contents.cells = columns
    for j, (cells, kind) in enumerate(zip(columns, types, strict=True)):
        name = names[j] if names else ""
        data[:, j], wrong = to_numbers(cells, decimal)
        if wrong is not None:
            place = f"{'Sample' if transpose else 'Line'} {numbers[wrong]}, column {name or j}"
            contents.faults[j] = _fault(place, cells[wrong], decimal)
        elif (abs(data[:, j]) >= LARGEST_EXACT).any():
            with suppress(ValueError, OverflowError):
                contents.integers[j] = np.array([int(tidy(cell)) for cell in cells], np.int64)
        if kind == "date":
            contents.dates[j] = [cell.strip() for cell in cells]
            contents.aside[j] = "dates or times"
        elif kind == "text" and not _has_units(cells):
            contents.text[j] = [cell.strip() for cell in cells]
            contents.aside[j] = "text, not numbers"
        elif kind == "missing" and not name and not "".join(cells).strip():
            contents.aside[j] = "empty"
    return contents


def _transposed(rows: list[Row], notes: list[str]) -> list[Row]:
    width = Counter(len(row.cells) for row in rows if len(row.cells) > 1).most_common(1) or [(1, 0)]
    length = width[0][0]
    titles = 0
    while titles < len(rows) - 1 and sum(map(bool, rows[titles].cells)) * 2 < length:
        if "text" not in map(cell_type, rows[titles].cells) or len(rows[titles].cells) == length:
            break
        titles += 1
    if titles:
        notes.append(f"Set aside {count(titles, 'row')} above the table.")
    for row in rows[titles:]:
        if len(row.cells) != length:
            raise ValueError(
                f"Line {row.line} has {count(len(row.cells), 'cell')} where the table has "
                f"{length}. Correct it or, if it is a title, use {option('skip_rows', row.line)}."
            )
    turned = zip(*(row.cells for row in rows[titles:]), strict=True)
    return [Row(n, list(cells)) for n, cells in enumerate(turned, 1) if "".join(cells).strip()]


def _has_units(cells: Sequence[str]) -> bool:
    """Whether a column is like "12 mV": a channel to correct, not labels to set aside."""
    sample = spread(cells)
    return sum(bool(WITH_UNIT.fullmatch(cell.strip())) for cell in sample) * 2 > len(sample)


def _fault(place: str, cell: str, decimal: str) -> str:
    if cell_type(cell) == "number":
        return (
            f"{place}: {quote(cell)} does not have the decimal mark {decimal!r} of the table. "
            f"Correct it, or give the {option('decimal')}."
        )
    return (
        f"{place}: {quote(cell)} is not a plain real number. Correct it, empty the cell if the "
        f"value is missing, or choose other channels with {option('columns')}."
    )
