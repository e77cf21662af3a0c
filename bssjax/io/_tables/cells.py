"""What one cell of a table holds, and turning columns of cells into numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

CellType = Literal["missing", "number", "date", "text"]

MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "nan", "-nan", "na", "n/a", "n.a.", "<na>"}
MISSING |= {"null", "none", "nat", "missing", "\\n", "#n/a", "#na", "#nv", "#div/0!", "#value!"}
MISSING |= {"#num!", "#ref!", "#null!", "#name?"}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}-(?:\d\d|q\d)"
    rf"|(?:\d\d?[-. ]+)?{_MONTH}[- ]\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}})"
)
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
DAY = re.compile(_DAY, re.IGNORECASE)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
DATE = re.compile(rf"{_DAY}(?:(?:t|,? +){_CLOCK})?|(?:\d+ days? )?{_CLOCK}", re.IGNORECASE)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


def tidy(cell: str) -> str:
    """Undo typography, and the marks with which spreadsheets keep a number as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(SIGNS).strip("\u200b\ufeff")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.strip("'")


def cell_type(cell: str) -> CellType:
    cell = tidy(cell)
    if cell.lower() in MISSING:
        return "missing"
    if NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell):
        return "number"
    return "date" if DATE.fullmatch(cell) else "text"


def spread(items: Sequence, size: int = 200) -> Sequence:
    return items[:: len(items) // size + 1]


def column_type(cells: Sequence[str]) -> CellType:
    """What most of a column's cells hold."""
    return most_common(Counter(map(cell_type, spread([cell for cell in cells if cell]))))


def most_common(votes: Counter[CellType]) -> CellType:
    kinds: list[CellType] = ["number", "date", "text"]
    best = max(kinds, key=votes.__getitem__)
    return best if votes[best] else "missing"


def find_decimal(
    columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str
) -> tuple[str | None, tuple[int, str] | None]:
    """The mark of the first number that has only one reading, or a line and cell that need one."""
    doubtful = None
    marked = (column for column in columns if re.search("[.,]", "".join(column)))
    for line, *row in zip(lines, *(c for c in marked if column_type(c) == "number"), strict=True):
        for cell in map(tidy, row):
            marks = [mark for mark in NUMBER if NUMBER[mark].fullmatch(cell)]
            if len(marks) == 1:
                return marks[0], None
            # 1.234 is a fraction, unless semicolons hint at a locale that groups with points.
            if marks and not doubtful and ("," in cell or ("." in cell and delimiter == ";")):
                doubtful = line, cell
    return None, doubtful


def to_numbers(cells: Sequence[str], decimal: str) -> tuple[Float[np.ndarray, " T"], int | None]:
    """A column's values, and the position of the first cell that is not a number, if any."""
    # Python's own parser is much faster than the patterns, but reads 1.234 and 1_0 its own way.
    joined = "".join(cells)
    plain = "_" not in joined and (decimal == "." or "." not in joined)
    values = []
    for position, cell in enumerate(cells):
        if plain:
            try:
                values.append(float(cell.replace(decimal, ".")))
                continue
            except ValueError:
                pass
        cell = tidy(cell)
        if cell.lower() in MISSING:
            values.append(np.nan)
        elif NUMBER[decimal].fullmatch(cell):
            values.append(float(cell.translate(TO_PYTHON[decimal])))
        else:
            return np.full(len(cells), np.nan), position
    return np.array(values), None
