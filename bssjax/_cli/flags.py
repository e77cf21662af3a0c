"""The flags of `bssjax separate`."""

import argparse
import glob
from collections.abc import Sequence
from pathlib import Path

from bssjax._inference.engines import ENGINES
from bssjax._stages.noise import NOISES

READING = (
    *("columns", "time_column", "variable", "transpose", "header"),
    *("skip_rows", "delimiter", "decimal", "encoding"),
)
FITTING = (
    *("n_sources", "noise", "outliers", "structure", "nonnegative", "sum_to_one"),
    *("seed", "max_iter", "expectation", "checkpoint"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    add = parser.add_argument
    add("files", nargs="+", type=_path, metavar="FILE", help="a recording, or a file a channel")
    add("--out", required=True, type=_path, metavar="DIR", help="the folder to write to")
    add("--overwrite", action="store_true", help="replace files that are there")
    add("--remove", nargs="+", type=_whole, metavar="I", help="also write it without these sources")
    add("--model", type=_path, metavar="FILE", help="apply this saved model, and fit nothing")

    add = parser.add_argument_group("fitting").add_argument
    add("--n-sources", type=_n_sources, metavar="N|auto", help="default: the recording's rank")
    add("--convolutive", action="store_true", help="sound from a room, with delays and echoes")
    add("--noise", choices=NOISES, help="the form of the noise to learn (default: auto)")
    add("--outliers", choices=("auto", "keep"), help="keep: take all values as they are")
    add("--structure", choices=("time", "image"), help="use the likeness of neighbouring samples")
    add("--nonnegative", action="store_true", default=None, help="sources cannot be negative")
    add("--sum-to-one", action="store_true", default=None, help="and each sample's sum to 1")
    add("--seed", type=_whole, metavar="N", help="of the starts (default: 0)")
    add("--max-iter", type=_positive, metavar="N", help="passes in each run (default: 500)")
    add("--expectation", choices=ENGINES, help="the engine (default: auto)")
    add("--checkpoint", type=_path, metavar="FILE", help="save progress here, and resume from it")

    add = parser.add_argument_group("reading", "By default, worked out from the file.").add_argument
    add("--columns", nargs="+", metavar="C", help="the channels, by name or position from 0")
    add("--time-column", metavar="C", help="the time or index column")
    add(
        "--no-time-column",
        dest="time_column",
        action="store_const",
        const=False,
        help="there is none",
    )
    add("--variable", nargs="+", metavar="NAME", help="a MATLAB or NPZ array, or a sheet")
    add("--transpose", action=switch, help="whether each row is a channel")
    add("--header", action=switch, help="whether a table's first row holds names")
    add("--skip-rows", type=_whole, metavar="N", help="lines to ignore at the top of a table")
    add("--delimiter", metavar="CHAR", help="between cells: a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="of a table's text, such as cp1251")


def expand(paths: Sequence[Path]) -> list[Path]:
    """The files that patterns such as mic*.wav stand for, which Windows leaves to the program."""
    files = []
    for path in paths:
        if not glob.has_magic(str(path)) or path.exists():
            files.append(path)
            continue
        # A folder that exists is meant as it is, even with brackets in its name.
        base = next(folder for folder in path.parents if folder.is_dir())
        found = sorted(glob.glob(str(path.relative_to(base)), root_dir=base))
        if not found:
            raise ValueError(f"No file matches {path}.")
        files += [base / name for name in found]
    return files


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _whole(text: str, least: int = 0) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number from {least}, not {text!r}")
    return int(text)


def _positive(text: str) -> int:
    return _whole(text, 1)


def _n_sources(text: str) -> int | str:
    return text if text == "auto" else _positive(text)
