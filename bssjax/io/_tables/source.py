"""From a file, perhaps compressed, to blocks of lines."""

import codecs
import importlib
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from bssjax.io._messages import listing, option, parsing

BLOCK_BYTES = 1 << 17
LONGEST_CELL = 1 << 17  # as in Python's csv
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zip": "zipfile"}
# UTF-32 comes first, since its mark begins with that of UTF-16.
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


class NotText(ValueError):
    """The file may still be in a format that another reader knows."""


class Block(NamedTuple):
    first: int  # the number of its first line
    text: str
    lines: list[str]


class Source:
    """Text that can be gone through more than once."""

    def __init__(self, stored: Path | bytes, encoding: str | None = None) -> None:
        self.suffix, self.errors = "", "strict"
        if isinstance(stored, Path):
            self.suffix, self.stamp = stored.suffix.lower(), _stamp(stored)
            # A pipe can be read only once.
            keep = not stored.is_file() or self.stamp[0] <= BLOCK_BYTES
            stored = stored.read_bytes() if keep else stored.absolute()
        self.stored = stored
        with self._open() as file, parsing("a table"):
            self.declared = encoding or _marked_encoding(file.read(4096))
        self.encoding = self.declared or "utf-8"
        try:
            "0".encode(self.encoding)
        except LookupError:
            raise ValueError(
                f"{encoding!r} in {option('encoding')} is not a text encoding."
            ) from None

    def give_up_utf8(self) -> str:
        """Take another encoding after a failure, and return a note."""
        if self.declared:
            raise ValueError(
                f"The file is not valid {self.declared} text. If it is a table, give its "
                f"{option('encoding')}."
            )
        # Digits are the same in every code page, so a wrong guess can spoil only the names.
        self.encoding, self.errors = "cp1252", "replace"
        return (
            "The text is not UTF-8, and was read as Windows-1252. If the names look wrong, give "
            f"its {option('encoding')}."
        )

    def check_unchanged(self) -> None:
        if isinstance(self.stored, Path) and _stamp(self.stored) != self.stamp:
            raise ValueError(f"{self.stored} has changed since it was read.")

    def blocks(self) -> Iterator[Block]:
        decoder = codecs.getincrementaldecoder(self.encoding)(self.errors)
        first, rest, more = 1, "", True
        with self._open() as file:
            while more:
                with parsing("a table"):
                    # Larger reads for a very long line, which would otherwise be copied often.
                    stored = file.read(max(BLOCK_BYTES, len(rest)))
                more = bool(stored)
                text = rest + decoder.decode(stored, not more).replace("\ufeff", "")
                text = text if more else text.rstrip("\x1a\x00")
                cut = _last_row_end(text) if more else len(text)
                text, rest = text[:cut], text[cut:]
                if not text:
                    continue
                if "\r" in text:
                    text = text.replace("\r\n", "\n")
                if "\r" in text:
                    text = re.sub(r"\r+\n|\r", "\n", text)
                if first == 1:
                    _check_text(text[:4096])
                lines = text.split("\n")
                if not lines[-1]:
                    lines.pop()
                yield Block(first, text, lines)
                first += len(lines)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            stored = self.stored
            file: IO[bytes] = stack.enter_context(
                stored.open("rb") if isinstance(stored, Path) else io.BytesIO(stored)
            )
            if self.suffix in COMPRESSIONS:
                with parsing("a compressed table"):
                    file = stack.enter_context(_unpack(file, COMPRESSIONS[self.suffix]))
            yield file


def _unpack(file: IO[bytes], module: str) -> IO[bytes]:
    library = importlib.import_module(module)
    if module != "zipfile":
        return library.open(file)
    archive = library.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    if len(names) != 1:
        raise ValueError(f"it holds {listing(names) or 'nothing'}, not one table. Unpack it first")
    return archive.open(names[0])


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _last_row_end(text: str) -> int:
    """Where the last whole row ends. A quoted cell may go on over several lines."""
    # A carriage return at the very end may be half of a line end.
    end = "\n" if "\n" in text else "\r"
    cut = last = text.rstrip("\r").rfind(end) + 1
    if '"' not in text:
        return last
    for _ in range(20):
        if not text.count('"', 0, cut) % 2:
            # A quotation mark that stays open for so long is a stray one.
            return cut if cut or len(text) < LONGEST_CELL else last
        cut = text.rfind(end, 0, text.rfind('"', 0, cut)) + 1
    return last


def _check_text(start: str) -> None:
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise NotText("The file is not text, and its suffix is not that of a known format.")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = start[::2], start[1::2]
    for zeros, letters, encoding in [(even, odd, "utf-16-be"), (odd, even, "utf-16-le")]:
        if zeros.count(0) > len(start) / 3 and letters.count(0) < zeros.count(0) / 20:
            return encoding
    return None
