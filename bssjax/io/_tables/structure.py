"""Finding the header and the body of a table among its titles and footers."""

import re
from collections import Counter
from collections.abc import Sequence

from bssjax.io._messages import count, listing, option, quote
from bssjax.io._tables.cells import CellType, cell_type
from bssjax.io._tables.text import Row, split

UNIT = re.compile(
    r"|-|[(\[].*[)\]]|[mun\u00b5\u03bckf]?(?:V|A|s|T|Pa|Hz|g|m|N)|sec|seconds?|[Vv]olts?|%|\u00b0C"
    r"|a\.u\.|m/s.*"
)
GARBLED = re.compile(r"\W*(?:\d+[.,]\d+\W*|$)")
SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|mean|average", re.IGNORECASE)
ABSENT = "\n"  # stands for the name that a header one cell short lacks


def spread(items: Sequence, size: int = 200) -> Sequence:
    return items[:: len(items) // size + 1]


def column_type(cells: Sequence[str]) -> CellType:
    """What most of a column's cells hold."""
    votes = Counter(map(cell_type, spread([cell for cell in cells if cell])))
    kinds: list[CellType] = ["number", "date", "text"]
    best = max(kinds, key=votes.__getitem__)
    return best if votes[best] else "missing"


def find_body(
    rows: list[Row], comments: dict[int, str], delimiter: str, header: bool | None, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The names, if there are any, and the rows of samples, all of one width."""
    numeric = [row for row in spread(rows) if "number" in map(cell_type, row.cells)]
    if not numeric:
        raise ValueError(
            f"Found no rows of numbers. If the file has some, give its {option('delimiter')}."
        )
    sample = numeric[len(numeric) // 4 :]  # past any long preamble
    width = _width(rows, sample)
    types = [column_type([r.cells[j] for r in sample if j < len(r.cells)]) for j in range(width)]

    names: list[str] | None
    if header is None:
        start = _first_sample(rows, types)
        names, start = _find_names(rows, start, comments, types, delimiter, notes)
    elif header:
        names, start = _as_names(rows[0].cells, width, delimiter), 1
        if names is None:
            raise ValueError(_mismatch(rows[0], width))
    else:
        names, start = None, 0

    stop = len(rows)
    while stop > start + 1 and _is_footer(rows[stop - 1], types):
        stop -= 1
    _note_rows(rows[stop:], "below the table", notes)
    body = rows[start:stop]
    headings = [row.cells for row in rows[:start] if "text" in map(cell_type, row.cells)]
    if repeats := [row for row in body if row.cells in headings]:
        _note_rows(repeats, "as a repeat of the header", notes)
        body = [row for row in body if row.cells not in headings]
    if not body:
        raise ValueError("The table has no rows of numbers.")
    _square(body, width, delimiter, notes)
    if skipped := _empty_rows(body, repeats, comments):
        notes.append(f"Skipped {count(skipped, 'empty row')} within the table.")
    return names, body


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
            is_sample = not labelled and not all(UNIT.fullmatch(cell.strip()) for cell in cells)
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
    types: list[CellType],
    delimiter: str,
    notes: list[str],
) -> tuple[list[str] | None, int]:
    width = len(types)
    # A line of dashes may rule off the header.
    above = [row for row in rows[:start] if re.search(r"[^-=_+:\s]", "".join(row.cells))]
    names = _as_names(above[-1].cells, width, delimiter) if above else None
    if names:
        last = above.pop()
        upper = _as_names(above[-1].cells, width, delimiter) if above else None
        if upper and all(UNIT.fullmatch(name) for name in names):
            names, last, above[-1] = upper, above[-1], last
        fractions = [n for n in names if cell_type(n) == "number" and re.search("[.,]", n)]
        if len(fractions) * 2 >= width:
            raise ValueError(
                f"Line {last.line} has both {quote(names[0])} and numbers, so it may be a header "
                f"or a faulty sample. Correct it, or use {option('header', True)} or "
                f"{option('skip_rows', last.line)}."
            )
        notes.append(f"Took the names from line {last.line}.")
    elif _numbers_its_columns(rows[start], rows[start + 1 : start + 50]):
        names, start = [cell.strip() for cell in rows[start].cells], start + 1
        names = (names + [""] * width)[:width]
        notes.append(
            f"Took the column numbers on line {rows[start - 1].line} as names. If they are a "
            f"sample, use {option('header', False)}."
        )
    elif above and delimiter != " " and not _is_title(above[-1].cells):
        raise ValueError(_mismatch(above[-1], width))
    elif before := [line for line in comments if line < rows[start].line]:
        # numpy.savetxt writes its header as a comment.
        for row in split([comments[before[-1]]], delimiter):
            names = _as_names(row.cells, width, delimiter) if len(row.cells) >= width else None
        if names:
            notes.append(f"Took the names from the comment on line {before[-1]}.")
    _note_rows(above, "above the table", notes)
    return names, start


def _as_names(cells: list[str], width: int, delimiter: str) -> list[str] | None:
    """The cells as a name for each column, unless they are a title."""
    # The apostrophe is how a name that looks like a formula is kept as text.
    names = [re.sub(r"^'(?=[-+=@])", "", " ".join(cell.split())) for cell in cells]
    if delimiter == " " and len(names) > width:
        names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))
    while len(names) > width and not names[-1]:
        names.pop()
    if width > 2 and _is_title(names):
        return None
    if len(names) == width - 1 and width > 2:
        return [*names, ABSENT]
    if len(names) != width or (width == 2 and not names[1]):
        return None
    return names


def _is_title(cells: list[str]) -> bool:
    """Whether a row is one phrase, or a setting such as "Rate, 250"."""
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) < 2 or list(map(cell_type, filled)) == ["text", "number"]


def complete_names(names: list[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Decide which column a header that is one cell short leaves unnamed."""
    if names[-1] != ABSENT:
        return names
    if column_type(columns[-1]) == "missing":
        return [*names[:-1], ""]
    first = columns[0]
    counts = all(cell.strip().isdigit() for cell in first) and len(set(first)) == len(first)
    if counts or column_type(first) != "number":
        return ["", *names[:-1]]  # R and pandas give no name to the row labels
    raise ValueError(
        f"The header has {count(len(names) - 1, 'name')} for {len(names)} columns. Correct it, or "
        f"leave it out with {option('skip_rows')}."
    )


def _numbers_its_columns(row: Row, below: list[Row]) -> bool:
    """Whether a row is 0, 1, 2, ... or 1, 2, 3, ... by way of names, as pandas writes them."""
    cells = [cell.strip() for cell in row.cells]
    labels = cells if cells[0] else cells[1:]
    if len(labels) < 2 or labels[0] not in ("0", "1"):
        return False
    if labels != [str(int(labels[0]) + j) for j in range(len(labels))]:
        return False
    if not cells[0] or any(re.search(r"\d[.,]\d", cell) for r in below for cell in r.cells):
        return True
    if labels[0] == "1":
        return False
    raise ValueError(
        f"Line {row.line} counts up from 0, so it may number the columns or be a sample. Use "
        f"{option('header', True)} or {option('header', False)}."
    )


def _mismatch(row: Row, width: int) -> str:
    return (
        f"Line {row.line} looks like a header of {count(len(row.cells), 'name')}, but the rows "
        f"below have {count(width, 'cell')}. If it is a title, use {option('skip_rows', row.line)}"
        ". If commas are both separators and decimal marks, save the file with semicolons."
    )


def _is_footer(row: Row, types: list[CellType]) -> bool:
    if SUMMARY.fullmatch(row.cells[0].strip()):
        return True
    good, bad = _tally(row, types)
    filled = sum(bool(cell.strip()) for cell in row.cells)
    labelled = cell_type(row.cells[0]) == "text"
    if types[0] == "text":
        return not good and (bad > 0 or filled == 1)
    return labelled and (not good or filled != len(types))


def _square(body: list[Row], width: int, delimiter: str, notes: list[str]) -> None:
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
    if short:
        notes.append(f"Filled out {count(len(short), 'short row')}, from line {short[0]}.")


def _empty_rows(body: list[Row], repeats: list[Row], comments: dict[int, str]) -> int:
    first, last = body[0].line, body[-1].line
    others = [*comments, *(row.line for row in repeats)]
    return last - first + 1 - len(body) - sum(first < line < last for line in others)


def _note_rows(rows: list[Row], where: str, notes: list[str]) -> None:
    if rows:
        shown = (f"line {row.line} {quote(' '.join(row.cells).strip())}" for row in rows)
        notes.append(f"Set aside {count(len(rows), 'row')} {where}: {listing(shown, 3)}.")
