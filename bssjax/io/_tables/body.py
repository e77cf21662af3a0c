"""The rows of a table, a block at a time.

NumPy parses a block if it can. One that it refuses is gone through cell by cell, which finds the
line at fault and learns what lets NumPy take the next: the columns of text, the marks for a gap.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bssjax.io._messages import count, option, quote
from bssjax.io._tables.cells import (
    CellType,
    cell_type,
    find_decimal,
    most_common,
    spread,
    to_numbers,
)
from bssjax.io._tables.source import Block, Source
from bssjax.io._tables.structure import Head, is_footer, note_rows, square
from bssjax.io._tables.text import Row, split, take_comments

SWAP_MARKS = str.maketrans(",.", ".,")
COMMENTED = re.compile(r"\n\s*(?:#|%|//)")


@dataclass(frozen=True)
class Table:
    """All that is needed to go through a table's rows."""

    source: Source
    head: Head
    delimiter: str
    decimal: str | None

    def parse(self, keep: Collection[int], numbers: bool = True) -> "Body":
        """The values, and the columns in `keep` as text too."""
        body = Body(self, keep, numbers)
        for block in self.source.blocks():
            if not body.add(block):
                return replace(self, decimal=",").parse(keep, numbers)
        body.finish()
        return body

    def cells(self, columns: Collection[int]) -> dict[int, np.ndarray]:
        """Columns as they were written. They are read again, since text takes much memory."""
        if not columns:
            return {}
        self.source.check_unchanged()
        return self.parse(columns, numbers=False).cells()


class Body:
    def __init__(self, table: Table, keep: Collection[int], numbers: bool) -> None:
        self.head, self.delimiter, self.decimal = table.head, table.delimiter, table.decimal
        self.width, self.length = len(table.head.types), 0
        self.faults: dict[int, tuple[int, str]] = {}  # a column's first cell that is no number
        self.written: set[int] = set()  # the columns that are not empty
        self.notes: list[str] = []
        self._values = bytearray() if numbers else None  # grows without a second copy
        self._kept: dict[int, list[np.ndarray]] = {j: [] for j in keep}
        self._numbers = np.zeros(self.width, np.int64)
        self._words: list[Counter[CellType]] = [Counter() for _ in range(self.width)]
        self._blanks, self._has_gaps = {""}, False
        self._doubtful: tuple[int, str] | None = None
        self._footer: list[Row] = []  # unless more samples follow
        self._repeats: list[Row] = []
        self._comments: list[int] = []
        self._short: list[int] = []
        self._first = self._last = 0

    def add(self, block: Block) -> bool:
        """False if it shows that the blocks before it were read with the wrong decimal mark."""
        if self.length and not self._footer and self._add_at_once(block):
            return True
        skipped = max(self.head.start - block.first, 0)
        lines, first = block.lines[skipped:], block.first + skipped
        self._comments += take_comments(lines, first)
        rows = [*self._footer, *split(lines, self.delimiter, first)]
        stop = len(rows)
        while stop > (not self.length) and is_footer(rows[stop - 1], self.head.types):
            stop -= 1
        rows, self._footer = rows[:stop], rows[stop:]
        self._repeats += [row for row in rows if row.cells in self.head.headings]
        rows = [row for row in rows if row.cells not in self.head.headings]
        if not rows:
            return True
        self._short += square(rows, self.width, self.delimiter)
        columns = list(zip(*(row.cells for row in rows), strict=True))
        numbers = [row.line for row in rows]
        if self.decimal is None:
            self.decimal, doubtful = find_decimal(columns, numbers, self.delimiter)
            self._doubtful = self._doubtful or doubtful
            if self.decimal == "," and self.length:
                return False
        self._store(np.empty((len(rows), self.width)), dict(enumerate(columns)), numbers)
        return True

    def _add_at_once(self, block: Block) -> bool:
        wordy = sorted({*self.faults, *self._kept})
        numbers: Sequence[int] = range(block.first, block.first + len(block.lines))
        if not all(block.lines):
            numbers = [number for number, line in zip(numbers, block.lines, strict=True) if line]
        if not numbers or len(wordy) == self.width or block.text.isspace():
            return False
        if self.decimal is None and self.delimiter == ";" and "." in block.text:
            return False
        last = split([block.lines[numbers[-1] - block.first]], self.delimiter)
        if any(is_footer(row, self.head.types) for row in last):
            return False
        if 0 in wordy and COMMENTED.search("\n" + block.text):
            return False
        parsed = None if self._has_gaps else self._load(block, wordy, fill=False)
        values, columns = parsed or self._load(block, wordy, fill=True) or (np.empty(0), {})
        if len(values) != len(numbers):
            return False
        headings = self.head.headings
        if any(row[j] in columns[j] for row in headings for j in wordy if j < len(row)):
            return False
        if not parsed:
            # Filling makes a sample of an empty row, and changes cells that are to be copied.
            gaps = np.isnan(values)
            if gaps.all(axis=1).any() or any("nan" in "".join(columns[j]) for j in self._kept):
                return False
            self._has_gaps = gaps.sum() > len(wordy) * len(values)
        self._store(values, columns, numbers)
        return True

    def _load(
        self, block: Block, wordy: list[int], fill: bool
    ) -> tuple[np.ndarray, dict[int, Sequence[str]]] | None:
        """NumPy's reading: the numbers, and the cells of the `wordy` columns."""
        text, mark = block.text, self.delimiter
        if fill:
            text = _fill(text, mark, self._blanks - {""} if mark == " " else self._blanks)
        if self.decimal == ",":
            text, mark = text.translate(SWAP_MARKS), mark.translate(SWAP_MARKS)
        fields = [(str(j), object if j in wordy else float) for j in range(self.width)]
        try:
            loaded: np.ndarray = np.loadtxt(
                block.lines if text is block.text else text.split("\n"),
                np.dtype(fields if wordy else float),
                comments=None,
                delimiter=None if mark == " " else mark,
                quotechar='"',
                ndmin=1 if wordy else 2,
            )
        except ValueError:
            return None
        if not wordy:
            return (loaded, {}) if loaded.shape[1] == self.width else None
        values = np.full((len(loaded), self.width), np.nan)
        for j in set(range(self.width)).difference(wordy):
            values[:, j] = loaded[str(j)]
        columns = {j: loaded[str(j)].tolist() for j in wordy}
        if self.decimal == ",":
            columns = {j: [cell.translate(SWAP_MARKS) for cell in columns[j]] for j in wordy}
        return values, columns

    def _store(
        self, values: np.ndarray, columns: dict[int, Sequence[str]], lines: Sequence[int]
    ) -> None:
        """Add rows, of which `columns` are still text."""
        for j, cells in columns.items():
            if j in self._kept:
                self._kept[j].append(np.strings.strip(np.array(cells, np.dtypes.StringDType())))
            if j not in self.written and "".join(cells).strip():
                self.written.add(j)
            if j not in self.faults:
                values[:, j], wrong = to_numbers(cells, self.decimal or ".")
                if wrong is None:
                    gaps = {cells[row] for row in np.flatnonzero(np.isnan(values[:, j])).tolist()}
                    self._blanks |= {cell for cell in gaps if cell.lower() != "nan"}
                    continue
                self.faults[j] = lines[wrong], cells[wrong]
            values[:, j] = np.nan
            filled = list(filter(None, cells))
            sample = spread(filled, 20 if self.length else 200)
            for kind, votes in Counter(map(cell_type, sample)).items():
                self._words[j][kind] += votes * len(filled) // len(sample)
        missing = np.isnan(values)
        self._numbers += len(values) - (missing.sum(axis=0) if missing.any() else 0)
        if self._values is not None:
            self._values += values.data
        self.length += len(values)
        self._first, self._last = self._first or lines[0], lines[-1]

    def finish(self) -> None:
        if not self.length:
            raise ValueError("The table has no rows of numbers.")
        if self.decimal is None and self._doubtful:
            raise ValueError(
                f"Line {self._doubtful[0]} has {quote(self._doubtful[1])}, and no number shows "
                "whether such a mark is decimal or groups thousands. Give the decimal mark: "
                f"{option('decimal', ',')} or {option('decimal', '.')}."
            )
        if comments := self.head.comments + len(self._comments):
            self.notes.append(f"Set aside {count(comments, 'comment line')}.")
        note_rows(self._footer, "below the table", self.notes)
        note_rows(self._repeats, "as a repeat of the header", self.notes)
        if short := self._short:
            self.notes.append(f"Filled out {count(len(short), 'short row')}, from line {short[0]}.")
        others = [*self._comments, *(row.line for row in self._repeats)]
        within = sum(self._first < line < self._last for line in others)
        if empty := self._last - self._first + 1 - self.length - within:
            self.notes.append(f"Skipped {count(empty, 'empty row')} within the table.")

    def values(self) -> np.ndarray:
        return np.frombuffer(self._values or b"").reshape(-1, self.width)

    def cells(self) -> dict[int, np.ndarray]:
        return {j: np.concatenate(self._kept.pop(j)) for j in list(self._kept)}

    def column_type(self, j: int) -> CellType:
        """What most of a column's cells hold, over the whole table."""
        votes = self._words[j].copy()
        votes["number"] += int(self._numbers[j])
        return most_common(votes)


def _fill(text: str, delimiter: str, blanks: set[str]) -> str:
    """With nan for each cell that is one of the `blanks`."""
    stored = f"\n{text}\n".encode()
    codes = np.frombuffer(stored, np.uint8)
    edges = np.flatnonzero(
        (codes == 10) | (codes == (ord(delimiter) if delimiter.isascii() else 10))
    )
    starts, stops = edges[:-1] + 1, edges[1:]
    sizes, found = stops - starts, np.zeros(len(starts), bool)
    for blank in map(str.encode, blanks):
        cells = np.flatnonzero(sizes == len(blank))
        for offset, code in enumerate(blank):
            cells = cells[codes[starts[cells] + offset] == code]
        if not blank:  # an empty line has no cell
            cells = cells[(codes[starts[cells] - 1] != 10) | (codes[stops[cells]] != 10)]
        found[cells] = True
    between = zip([0, *stops[found].tolist()], [*starts[found].tolist(), None], strict=True)
    return b"nan".join([stored[start:stop] for start, stop in between]).decode()
