"""From the lines of a table to rows of cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from bssjax.io._messages import option, quote
from bssjax.io._tables.cells import CLOCK, DAY, MISSING, cell_type

# In order of trust: a tab is nearly always a separator, while commas and spaces have other uses.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
COMMENT = re.compile(r"\s*(?:#+|%+|//) *")
WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
SINGLE_QUOTED = re.compile(r"""\s*(?:'[^'"]*'[\s,;|]*)+""")
SWALLOWED = re.compile(r"\d\n[-\d].*\n")
RUN_TOGETHER = re.compile(r"(?:[-+\d\s.,;|eE]|nan)+")


class Row(NamedTuple):
    line: int
    cells: list[str]


def take_comments(lines: list[str], first: int = 1) -> dict[int, str]:
    """Blank out the comments in `lines`, and return them by line number."""
    comments = {}
    for index, line in enumerate(lines):
        mark = COMMENT.match(line)
        # A row can begin with a spreadsheet's #N/A.
        if mark and re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0].lower() not in MISSING:
            comments[first + index], lines[index] = line[mark.end() :], ""
    return comments


def split(lines: list[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = [
        line.replace("'", '"') if "'" in line and SINGLE_QUOTED.fullmatch(line) else line
        for line in lines
    ]
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            if cells := _words(line):
                yield Row(number, cells)
        return
    # A cell that is never closed swallows the empty line at the end.
    ended = (line + "\n" for line in (*lines, ""))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            read = first + reader.line_num
            unclosed = reader.line_num > len(lines) and read > number + 2
            if unclosed or (read > number + 1 and any(map(SWALLOWED.search, cells))):
                raise csv.Error("a quotation mark is not closed")
            if "".join(cells).strip():
                yield Row(number, cells)
            number = read
    except csv.Error as error:
        raise ValueError(
            f"Line {number} cannot be split into cells ({error}). Correct it, or give the "
            f"{option('delimiter')}."
        ) from error


def _words(line: str) -> list[str]:
    words = [a or b for a, b in WORD.findall(line)] if '"' in line else line.split()
    if ":" in line:
        for j in reversed(range(len(words) - 1)):
            if DAY.fullmatch(words[j]) and CLOCK.fullmatch(words[j + 1]):
                words[j : j + 2] = [f"{words[j]} {words[j + 1]}"]
    return words


def find_delimiter(lines: list[str], given: str | None, decimal: str | None) -> str:
    """The separator. Blanks out Excel's `sep=` line, if there is one."""
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[first], re.IGNORECASE):
        lines[first] = ""
        given = given or declared[1]
    if given is not None:
        given = ALIASES.get(given, given)
        if len(given) != 1 or given in '"\r\n':
            raise ValueError(f"{option('delimiter')} takes one character, or 'tab' or 'space'.")
        return given

    filled = [line for line in lines if line.strip(" \t,;|")]
    spread = filled[:: len(filled) // 100 + 1]
    # The cells of a very long line say no more than its first few.
    sample = [line[:2000] for line in spread if re.search(r"\d", line)]
    scores = {delimiter: _misfit(sample, delimiter) for delimiter in DELIMITERS}
    if decimal == "," and not any('"' in line for line in sample):
        scores[","] = 1
    best = next((d for d in scores if scores[d] < 0.1), min(scores, key=scores.__getitem__))
    if scores[best] == 1:
        return "\t"  # one column
    if best == "\t" and _aligned_by_tabs(sample):
        return " "
    if best == "," and decimal is None:
        _check_pairs(filled)
    return best


def _misfit(sample: list[str], delimiter: str) -> float:
    """The share of cells that are numbers run together, or 1 if the delimiter finds no table."""
    rows = [row.cells for line in sample for row in split([line], delimiter)]
    rows = [cells for cells in rows if len(cells) > 1]
    typed = [(cell, cell_type(cell)) for cells in rows for cell in cells]
    numbers = sum(kind == "number" for _, kind in typed)
    if len(rows) * 2 < len(sample) or numbers * 2 < len(rows) or not numbers:
        return 1
    joined = sum(kind == "text" and bool(RUN_TOGETHER.fullmatch(cell)) for cell, kind in typed)
    return joined / (joined + numbers)


def _aligned_by_tabs(sample: list[str]) -> bool:
    """Whether runs of tabs line the columns up, rather than enclose empty cells."""
    widths = {len(line.split()) for line in sample}
    return len(widths) == 1 and len({line.rstrip().count("\t") for line in sample}) > 1


def _check_pairs(lines: list[str]) -> None:
    """Refuse to guess when two columns of integers may be one column with decimal commas."""
    body = lines[1:]
    if not body or not all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in body):
        return
    if "," not in lines[0] or any(re.search(r",0\d|-0,", line) for line in body):
        raise ValueError(
            f"A line such as {quote(body[0])} may be one number or two. Use "
            f"{option('decimal', ',')} for one, or {option('delimiter', ',')} for two."
        )
