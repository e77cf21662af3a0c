"""Tables of text: CSV, TSV and columns between spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bssjax.io._messages import check_orientation, count, option, quote
from bssjax.io._recording import LARGEST_EXACT, Contents, Layout
from bssjax.io._tables.body import Table
from bssjax.io._tables.cells import cell_type, tidy
from bssjax.io._tables.source import Source
from bssjax.io._tables.structure import find_head
from bssjax.io._tables.text import COMMENT, DELIMITERS, Row, find_delimiter, split, take_comments

HEAD_ROWS, HEAD_CHARACTERS, FEWEST_HEAD_ROWS = 2000, 1 << 19, 50
HAS_NUMBER = re.compile(r"(?<![^\W\d])\d")
WITH_UNIT = re.compile(
    r"[-+(]?[$\u20ac\u00a3]? ?[-+]?\d[\d.,]* ?(?:[^\d\s]{1,4}|[-+][\d.e]+[ij]\)?)?"
)


def read_table(
    stored: Path | bytes,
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
    source = Source(stored, encoding)
    options = transpose, header, skip_rows, delimiter, decimal
    try:
        return _read(source, [], *options)
    except UnicodeError:
        return _read(source, [source.give_up_utf8()], *options)


def as_text(rows: Iterable[Iterable[object]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().encode()


def _read(
    source: Source,
    notes: list[str],
    transpose: bool | None,
    header: bool | None,
    skip_rows: int,
    delimiter: str | None,
    decimal: str | None,
) -> Contents:
    lines, whole = _first_lines(source, skip_rows, everything=bool(transpose))
    comments = take_comments(lines)
    delimiter = find_delimiter(lines, delimiter, decimal)
    rows = list(split(lines, delimiter))
    if rows and transpose:
        source = Source(as_text(_transposed(rows, notes), delimiter), "utf-8")
        rows, comments = list(split(_first_lines(source, 0)[0], delimiter)), {}
    elif whole and rows and len(rows[-1].cells) > max(len(rows), 1000):
        check_orientation(len(rows), len(rows[-1].cells), transpose)
    head = find_head(rows, comments, delimiter, header, notes)
    first_cells = [row.cells for row in rows[-100:] if len(row.cells) == len(head.types)]
    del lines, rows

    table = Table(source, head, delimiter, decimal)
    body = table.parse([j for j, kind in enumerate(head.types) if kind == "date"])
    data, decimal = body.values(), body.decimal or "."
    table = replace(table, decimal=decimal)
    types = [body.column_type(j) for j in range(body.width)]
    check_orientation(len(data), types.count("number"), transpose)
    if body.width > 1:
        separator = DELIMITERS.get(delimiter, repr(delimiter))
        commas = ", with decimal commas" if decimal == "," else ""
        notes.insert(0, f"The cells are separated by {separator}{commas}.")

    layout = Layout(delimiter, decimal, table=table)
    contents = Contents(data, "table", head.names, notes=notes + body.notes, layout=layout)
    contents.units, contents.exact = head.units, body.cells()
    for j, kind in enumerate(types):
        name = head.names[j] if head.names else ""
        if j in body.faults:
            (line, cell), data[:, j] = body.faults[j], np.nan
            place = f"{'Sample' if transpose else 'Line'} {line}, column {name or j}"
            contents.faults[j] = _fault(place, cell, decimal)
        if kind == "date":
            contents.dates.append(j)
            contents.aside[j] = "dates or times"
        elif kind == "text" and not _has_units([cells[j] for cells in first_cells]):
            contents.text.append(j)
            contents.aside[j] = "text, not numbers"
        elif kind == "missing" and not name and j not in body.written:
            contents.aside[j] = "empty"
    _restore_integers(contents, table)
    return contents


def _first_lines(
    source: Source, skip_rows: int, everything: bool = False
) -> tuple[list[str], bool]:
    """Enough lines to show the layout, and whether they are all there are."""
    lines: list[str] = []
    rows = characters = 0
    for block in source.blocks():
        enough = rows >= (FEWEST_HEAD_ROWS if characters > HEAD_CHARACTERS else HEAD_ROWS)
        if enough and not everything:
            return lines, False
        # Blanked, not removed, so that messages count lines as an editor does.
        new = [line if n > skip_rows else "" for n, line in enumerate(block.lines, block.first)]
        numeric = [line for line in new if HAS_NUMBER.search(line) and not COMMENT.match(line)]
        rows, characters = rows + len(numeric), characters + sum(map(len, numeric))
        lines += new
    return lines or [""], True


def _restore_integers(contents: Contents, table: Table) -> None:
    """Whole numbers that floating point has rounded, such as timestamps in nanoseconds."""

    def is_large(values: np.ndarray) -> bool:
        return max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) >= LARGEST_EXACT

    if not is_large(contents.data):
        return
    large = [j for j, column in enumerate(contents.data.T) if is_large(column)]
    for j, cells in table.cells(large).items():
        with suppress(ValueError, OverflowError):
            contents.exact[j] = np.fromiter((int(tidy(cell)) for cell in cells), np.int64)


def _transposed(rows: list[Row], notes: list[str]) -> Iterable[Sequence[str]]:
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
    return zip(*(row.cells for row in rows[titles:]), strict=True)


def _has_units(cells: Sequence[str]) -> bool:
    """Whether a column is like "12 mV": a channel to correct, not labels to set aside."""
    return sum(bool(WITH_UNIT.fullmatch(cell.strip())) for cell in cells) * 2 > len(cells)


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
