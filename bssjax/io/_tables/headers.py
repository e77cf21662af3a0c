"""Telling the names and the units of a table's columns from its titles and its first sample."""

import re
from collections.abc import Sequence

import numpy as np

from bssjax.io._messages import count, option, quote
from bssjax.io._tables.cells import cell_type, column_type, tidy
from bssjax.io._tables.clocks import is_time, seconds_in
from bssjax.io._tables.text import Row

UNIT = re.compile(
    r"-|[(\[].*[)\]]|[mun\u00b5\u03bckf]?(?:V|A|s|T|Pa|Hz|g|m|N)|m?secs?|min|%|\u00b0C?|a\.u\."
    r"|(?i:(?:milli|micro|nano)?(?:seconds?|volts?)|deg|degrees|counts|mmHg|bpm|dB|hh:mm.*)"
    r"|(?:m|rad|deg)/s.*"
)
ABSENT = "\n"  # stands for the name that a header one cell short lacks


def as_names(cells: list[str], width: int, delimiter: str) -> list[str] | None:
    """The cells as a name for each column, unless they are a title."""
    names = list(map(_name, cells))
    if delimiter == " " and len(names) > width:
        names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))
    while len(names) > width and not names[-1]:
        names.pop()
    if width > 2 and is_title(names):
        return None
    if len(names) == width - 1 and width > 2:
        return [*names, ABSENT]
    if len(names) != width or (width == 2 and not names[1]):
        return None
    return names


def _name(cell: str) -> str:
    name = re.sub(r"^'(.*)'$", r"\1", " ".join(cell.split()))
    # The apostrophe is how a name that looks like a formula is kept as text.
    return re.sub(r"(?<![^,;])'(?= ?[-+=@])", "", name)


def is_title(cells: list[str]) -> bool:
    """Whether a row is one phrase, or a setting such as "Rate, 250"."""
    filled = [cell for cell in cells if cell.strip()]
    return len(filled) < 2 or list(map(cell_type, filled)) == ["text", "number"]


def as_units(cells: list[str], names: list[str] | None) -> dict[int, str] | None:
    """The cells by column, if they are the units that go with these names."""
    units = {j: unit for j, unit in enumerate(map(_name, cells)) if unit}
    if not names or not units or max(units) >= len(names):
        return None
    known = [unit for unit in units.values() if UNIT.fullmatch(unit)]
    timed = any(is_time(names[j]) and seconds_in(unit) for j, unit in units.items())
    # No list has every unit, but names are not repeated as units are.
    if len(known) < len(units) and len(set(known)) == len(known) and not timed:
        return None
    return {j: unit.strip("()[]") for j, unit in units.items() if unit != "-"}


def complete_names(names: list[str], rows: Sequence[Row]) -> list[str]:
    """Decide which column a header that is one cell short leaves unnamed."""
    if names[-1] != ABSENT:
        return names
    whole = [row.cells for row in rows if len(row.cells) >= len(names)]
    if column_type([cells[len(names) - 1] for cells in whole]) == "missing":
        return [*names[:-1], ""]
    first = [cells[0] for cells in whole]
    counts = all(cell.strip().isdigit() for cell in first) and len(set(first)) == len(first)
    if counts or column_type(first) != "number":
        return ["", *names[:-1]]  # R and pandas give no name to the row labels
    raise ValueError(
        f"The header has {count(len(names) - 1, 'name')} for {len(names)} columns. Correct it, or "
        f"leave it out with {option('skip_rows')}."
    )


def numbers_its_columns(row: Row, below: list[Row]) -> bool:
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


def labels_its_columns(row: Row, below: list[Row], notes: list[str]) -> bool:
    """Whether a row of numbers, such as wavelengths, is too unlike the rows below to be a sample.

    One sign of it could be chance or a recorder's first transient, and gets only a note.
    """
    cells = [other.cells for other in below if len(other.cells) == len(row.cells)]
    if len(cells) < 7:
        return False
    labels, *rest = (np.array([_rough(cell) for cell in each]) for each in (row.cells, *cells))
    values = np.array(rest)
    used = np.isfinite(labels) & np.isfinite(values).any(axis=0)
    used &= ~(np.diff(values, axis=0) > 0).all(axis=0)  # the name of a clock may be anything
    labels, values = labels[used], values[:, used]
    if len(labels) < 2 or len(set(labels)) < len(labels):
        return False
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    far = (low < high).any() and (abs(labels - (low + high) / 2) > 2 * (high - low)).all()
    whole = not (labels % 1).any() and (values % 1 > 0).mean() > 0.8
    steps = np.diff(labels)
    ordered = len(labels) > 2 and abs(np.sign(steps).sum()) == len(steps)
    even = ordered and np.allclose(steps, steps[0]) and not np.allclose(np.diff(values[0], 2), 0)
    cornered = ordered and not row.cells[0].strip()
    signs = sum(map(bool, [far, whole, even or cornered or (ordered and (far or len(steps) > 4))]))
    if signs == 1:
        notes.append(
            f"Took line {row.line}, {quote(' '.join(row.cells))}, as a sample, though it is unlike "
            f"the next. If it holds names, use {option('header', True)}."
        )
    return signs > 1


def _rough(cell: str) -> float:
    """A cell's value before the decimal mark is known."""
    try:
        value = float(tidy(cell).replace(",", "."))
    except ValueError:
        return np.nan
    return value if np.isfinite(value) else np.nan
