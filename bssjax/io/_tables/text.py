"""From the bytes of a table to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from bssjax.io._messages import option, quote
from bssjax.io._tables.cells import CLOCK, DAY, MISSING, cell_type

# UTF-32 comes first, since its mark begins with that of UTF-16.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# In order of trust: a tab is nearly always a separator, while commas and spaces have other uses.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}
COMMENT = re.compile(r"\s*(?:#+|%+|//) *")
WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
RUN_TOGETHER = re.compile(r"(?:[-+\d\s.,;|eE]|nan)+")


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(stored: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a file of text, with their line ends made alike."""
    known = encoding or _marked_encoding(stored)
    try:
        text = stored.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} in {option('encoding')} is not a text encoding.") from None
    except UnicodeError as error:
        if known:
            raise ValueError(
                f"The file is not valid {known} text. If it is a table, give its "
                f"{option('encoding')}."
            ) from error
        # Digits are the same in every code page, so a wrong guess can spoil only the names.
        text = stored.decode("cp1252", errors="replace")
        notes.append(
            "The text is not UTF-8, and was read as Windows-1252. If the names look wrong, give "
            f"its {option('encoding')}."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 50:
        raise ValueError(
            "The file is not text, and its suffix is not one of .npy, .npz, .mat, .wav, .flac, "
            ".edf, .bdf, .fif and .set."
        )
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")


def _marked_encoding(stored: bytes) -> str | None:
    for mark, encoding in MARKS:
        if stored.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = (stored[start:4096:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(stored), 4096) / 3 and min(even, odd) < max(even, odd) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def take_comments(lines: list[str]) -> dict[int, str]:
    """Blank out the comments in `lines`, and return them by line number."""
    comments = {}
    for index, line in enumerate(lines):
        mark = COMMENT.match(line)
        # A row can begin with a spreadsheet's #N/A.
        if mark and re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0].lower() not in MISSING:
            comments[index + 1], lines[index] = line[mark.end() :], ""
    return comments


def split(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            if cells := _words(line):
                yield Row(number, cells)
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(re.search(r"\d\n[-\d].*\n", c) for c in cells):
                raise csv.Error("a quotation mark is not closed")
            if "".join(cells).strip():
                yield Row(number, cells)
            number = reader.line_num + 1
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
