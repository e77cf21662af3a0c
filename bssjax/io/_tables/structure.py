"""Finding the first and the last sample of a table among its titles and footers."""

import re
from collections import Counter
from typing import NamedTuple

from bssjax.io._messages import count, listing, option, quote
from bssjax.io._tables import headers
from bssjax.io._tables.cells import CellType, cell_type, column_type, spread
from bssjax.io._tables.headers import UNIT, as_names, as_units
from bssjax.io._tables.text import Row, split

GARBLED = re.compile(r"\W*(?:\d+[.,]\d+\W*|$)")
SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|mean|average", re.IGNORECASE)


class Head(NamedTuple):
    """What the first rows of a table show."""

    start: int  # the line of the first sample
    types: list[CellType]
    names: list[str] | None
    units: dict[int, str]
    headings: list[list[str]]  # which may be repeated further down
    comments: int  # how many there are above the first sample


def find_head(
    rows: list[Row], comments: dict[int, str], delimiter: str, header: bool | None, notes: list[str]
) -> Head:
    numeric = [row for row in spread(rows) if "number" in map(cell_type, row.cells)]
    if not numeric:
        raise ValueError(
            f"Found no rows of numbers. If the file has some, give its {option('delimiter')}."
        )
    sample = numeric[len(numeric) // 4 :]  # past any long preamble
    width = _width(rows, sample)
    types = [column_type([r.cells[j] for r in sample if j < len(r.cells)]) for j in range(width)]

    names: list[str] | None = None
    units, start = None, 0
    if header is None:
        start = _first_sample(rows, types)
        names, units, start = _find_names(rows, start, comments, width, delimiter, notes)
    elif header:
        names, start = as_names(rows[0].cells, width, delimiter), 1
        if names is None:
            raise ValueError(_mismatch(rows[0], width))
        if rows[1:] and (units := as_units(rows[1].cells, names)):
            notes.append(f"Took the units from line {rows[1].line}.")
            start = 2
    if start == len(rows):
        raise ValueError("The table has no rows of numbers.")
    headings = [row.cells for row in rows[:start] if "text" in map(cell_type, row.cells)]
    if names:
        body = (row for row in rows[start:] if row.cells not in headings)
        names = headers.complete_names(names, [row for row in body if not is_footer(row, types)])
    line = rows[start].line
    return Head(line, types, names, units or {}, headings, sum(n < line for n in comments))


def _width(rows: list[Row], sample: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in sample)
    # Some programs leave out the empty cells at the end of a row, but not of the header.
    for row in rows[:20]:
        if len(row.cells) == max(widths) and cell_type(row.cells[-1]) == "text":
            return max(widths)
    return max(widths, key=lambda width: (widths[width], width))


def _tally(row: Row, types: list[CellType]) -> tuple[int, int]:
    """How many cells in the columns of numbers and dates fit them, and how many do not."""
    pairs = zip(map(cell_type, row.cells), types, strict=False)
    fits = [got == kind for got, kind in pairs if kind in ("number", "date") and got != "missing"]
    return sum(fits), len(fits) - sum(fits)


def _first_sample(rows: list[Row], types: list[CellType]) -> int:
    typed = types.count("number") + types.count("date")
    tallies = []
    for row in rows:
        tallies.append(_tally(row, types))
        if tallies[-1][0] * 2 > typed and not tallies[-1][1]:
            break
    else:
        return next((index for index, (good, bad) in enumerate(tallies) if good > bad), 0)
    # Go back over rows with gaps or typing errors, which must not pass for titles.
    start = len(tallies) - 1
    while start:
        (good, bad), cells = tallies[start - 1], rows[start - 1].cells
        under_header = any(wrong * 2 > typed and not right for right, wrong in tallies[: start - 1])
        labelled = cell_type(cells[0]) == "text"
        if not good and not bad:
            # A dash for each unit is no sample, but a row of NaN is.
            is_sample = not labelled and not all(map(UNIT.fullmatch, " ".join(cells).split()))
        elif under_header or len(cells) == len(types):
            # Under a header, "1.5 mV" is a faulty sample; with none, "1.5 kHz" is a name.
            garbled = all(map(GARBLED.match if under_header else GARBLED.fullmatch, cells))
            is_sample = garbled or (good > 0 and (under_header or not labelled or not bad))
        else:
            is_sample = False
        if not is_sample:
            break
        start -= 1
    return start


def _find_names(
    rows: list[Row],
    start: int,
    comments: dict[int, str],
    width: int,
    delimiter: str,
    notes: list[str],
) -> tuple[list[str] | None, dict[int, str] | None, int]:
    """The names, the units, and the position of the first sample."""
    # A line of dashes may rule off the header.
    above = [row for row in rows[:start] if re.search(r"[^-=_+:\s]", "".join(row.cells))]
    units = None
    for named, other in [(-2, -1), (-1, -2)] if len(above) > 1 else []:
        units = as_units(above[other].cells, as_names(above[named].cells, width, delimiter))
        if units is not None:
            notes.append(f"Took the units from line {above.pop(other).line}.")
            break
    names = as_names(above[-1].cells, width, delimiter) if above else None
    first, below = rows[start], rows[start + 1 : start + 50]
    if names:
        last = above.pop()
        fractions = [n for n in names if cell_type(n) == "number" and re.search("[.,]", n)]
        if len(fractions) * 2 >= width and not headers.labels_its_columns(last, below, []):
            raise ValueError(
                f"Line {last.line} has both {quote(names[0])} and numbers, so it may be a header "
                f"or a faulty sample. Correct it, or use {option('header', True)} or "
                f"{option('skip_rows', last.line)}."
            )
        notes.append(f"Took the names from line {last.line}.")
    elif not (numbered := headers.numbers_its_columns(first, below)):
        if above and delimiter != " " and not headers.is_title(above[-1].cells):
            raise ValueError(_mismatch(above[-1], width))
        # numpy.savetxt writes its header as a comment.
        before = [line for line in comments if line < first.line]
        for row in split([comments[line] for line in before[-1:]], delimiter):
            names = as_names(row.cells, width, delimiter) if len(row.cells) >= width else None
        if names:
            notes.append(f"Took the names from the comment on line {before[-1]}.")
    if not names and (numbered or headers.labels_its_columns(first, below, notes)):
        names, start = ([cell.strip() for cell in first.cells] + [""] * width)[:width], start + 1
        notes.append(
            f"Took the numbers on line {first.line} as names. If they are a sample, use "
            f"{option('header', False)}."
        )
    note_rows(above, "above the table", notes)
    return names, units, start


def _mismatch(row: Row, width: int) -> str:
    return (
        f"Line {row.line} looks like a header of {count(len(row.cells), 'name')}, but the rows "
        f"below have {count(width, 'cell')}. If it is a title, use {option('skip_rows', row.line)}"
        ". If commas are both separators and decimal marks, save the file with semicolons."
    )


def is_footer(row: Row, types: list[CellType]) -> bool:
    if SUMMARY.fullmatch(row.cells[0].strip()):
        return True
    if types[0] != "text" and cell_type(row.cells[0]) != "text":
        return False
    good, bad = _tally(row, types)
    filled = sum(bool(cell.strip()) for cell in row.cells)
    if types[0] == "text":
        return not good and (bad > 0 or filled == 1)
    return not good or filled != len(types)


def square(body: list[Row], width: int, delimiter: str) -> list[int]:
    """Bring the rows to one width, and return the lines that were short."""
    short = []
    for row in body:
        if len(row.cells) == width:
            continue
        extra = "".join(row.cells[width:]).strip()
        # Between spaces, nothing shows which cell is the absent one.
        if (extra and not extra.startswith("#")) or (delimiter == " " and len(row.cells) < width):
            raise ValueError(
                f"Line {row.line} has {count(len(row.cells), 'cell')} where the table has {width}. "
                f"Correct it, with NaN for a missing value, or give the {option('delimiter')}."
            )
        if len(row.cells) < width:
            short.append(row.line)
        row.cells[:] = (row.cells + [""] * width)[:width]
    return short


def note_rows(rows: list[Row], where: str, notes: list[str]) -> None:
    if rows:
        shown = (f"line {row.line} {quote(' '.join(row.cells).strip())}" for row in rows)
        notes.append(f"Set aside {count(len(rows), 'row')} {where}: {listing(shown, 3)}.")
