"""`bssjax separate`: from files to sources, a model and a picture."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._checks import check_model
from bssjax._cli import folder
from bssjax._separate.knowledge import MOST_SOURCES
from bssjax._separate.result import Separation
from bssjax._separate.screening import SeparationWarning
from bssjax._separate.separate import separate
from bssjax._storage import model_arrays, read_archive, write_archive
from bssjax.io import Recording, read
from bssjax.io._messages import count, listing, percent
from bssjax.io._saved import unpack
from bssjax.io._write import targets, write

_MODEL, _PAGE, _CLEANED = "model.npz", "summary.png", "cleaned"
_READING = (
    *("columns", "time_column", "variable", "transpose", "header"),
    *("skip_rows", "delimiter", "decimal", "encoding"),
)
_FITTING = ("n_sources", "seed", "max_iter", "expectation", "checkpoint")
# The library's messages, in the words of the command line.
_FLAGS = {
    'n_sources="auto"': "--n-sources auto",
    'expectation="exact"': "--expectation exact",
    "for n_sources": "for --n-sources",
    "raise max_iter": "raise --max-iter",
    "transpose it (x.T)": "use --transpose",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    add = parser.add_argument
    add("files", nargs="+", type=_path, metavar="FILE", help="a recording, or a WAV a microphone")
    add("--out", required=True, type=_path, metavar="DIR", help="the folder to write to")
    add("--overwrite", action="store_true", help="replace files that are there")
    add("--remove", nargs="+", type=_whole, metavar="I", help="also write it without these sources")
    add("--model", type=_path, metavar="FILE", help="apply this saved model, and fit nothing")

    add = parser.add_argument_group("fitting").add_argument
    add("--n-sources", type=_n_sources, metavar="N|auto", help="default: the recording's rank")
    add("--seed", type=_whole, metavar="N", help="of the starts (default: 0)")
    add("--max-iter", type=_positive, metavar="N", help="passes in each run (default: 500)")
    add("--expectation", choices=("auto", "exact", "ep"), help="the engine (default: auto)")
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
    add("--variable", nargs="+", metavar="NAME", help="the array in a MATLAB or NPZ file")
    add("--transpose", action=switch, help="whether each row is a channel")
    add("--header", action=switch, help="whether a table's first row holds names")
    add("--skip-rows", type=_whole, metavar="N", help="lines to ignore at the top of a table")
    add("--delimiter", metavar="CHAR", help="between cells: a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="of a table's text, such as cp1251")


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


def run(arguments: argparse.Namespace) -> int:
    """The exit status: 0, 1 after an error, or 130 after Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SeparationWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            warnings.showwarning = lambda message, *_, **__: _complain("Warning", message)
            _separate_files(arguments)
    except KeyboardInterrupt:
        resumes = arguments.checkpoint is not None and arguments.checkpoint.exists()
        print("Interrupted." + " The same command resumes." * resumes, file=sys.stderr)
        return 130
    except OSError as error:
        _complain("Error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except MemoryError:
        _complain("Error", "Out of memory. A recording saved as NPY is streamed from the disk.")
    except (ValueError, ImportError, FloatingPointError) as error:
        _complain("Error", error)
    else:
        return 0
    return 1


def _complain(kind: str, message: object) -> None:
    text = str(message)
    for keyword, flag in _FLAGS.items():
        text = text.replace(keyword, flag)
    _say(f"{kind}: {text}", stream=sys.stderr)


def _say(*lines: str, stream: Any = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"  # which may lack the letters of a channel's name
    for line in lines:
        print(line.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _separate_files(arguments: argparse.Namespace) -> None:
    fitting, remove = _given(arguments, _FITTING), sorted(set(arguments.remove or ()))
    if arguments.model and fitting:
        flag = next(iter(fitting)).replace("_", "-")
        raise ValueError(f"--model applies a saved model, so --{flag} has no fit to act on.")
    recording = read(arguments.files, **_given(arguments, _READING))
    _say(*recording.notes)
    saved = arguments.model and _load(arguments.model, recording)
    most = saved.model.mixing.shape[1] if saved else arguments.n_sources
    most = min(most if isinstance(most, int) else len(recording.channels), MOST_SOURCES)
    if remove and remove[-1] >= most:
        raise ValueError(f"--remove takes sources 0 to {most - 1}, not {remove[-1]}.")
    page = _page_module()

    out = arguments.out
    inputs = [path for path in (*arguments.files, arguments.model, arguments.checkpoint) if path]
    planned = targets(*_source_names(out, most, recording), recording)
    planned += [out / _MODEL] * (not saved) + [out / _PAGE] * bool(page)
    if remove:
        planned += targets(out / _CLEANED, recording.channels, recording, cleaned=True)
    folder.check_targets(planned, inputs, arguments.overwrite)

    with folder.staging(out) as scratch:
        mapped = scratch / "sources.npy" if recording.kind == "array" else None
        if saved:
            result = saved.apply(recording.data, out=mapped)
        else:
            result = separate(_with_names(recording), out=mapped, **fitting)
            channels = {"channels": recording.channels}
            write_archive(scratch / _MODEL, model_arrays(result.model) | channels)
        _describe(result, fitted=not saved)
        n_sources = result.model.mixing.shape[1]
        if mapped is None:
            stem, names = _source_names(scratch, n_sources, recording)
            _say(*write(stem, result.sources, names, recording).notes)
        if remove and remove[-1] < n_sources:
            cleaned: Any = _Cleaned(recording.data, result, remove)
            _say(
                *write(
                    scratch / _CLEANED, cleaned, recording.channels, recording, cleaned=True
                ).notes
            )
        if page:
            title = listing((path.name for path in arguments.files), 3)
            page.draw(scratch / _PAGE, result, recording, title)
        written = folder.publish(scratch, out, inputs, arguments.overwrite)
    _say(f"Wrote {listing(path.name for path in written)} in {out}.")
    earlier = [*out.glob("source_*.wav"), *out.glob(f"{_CLEANED}*")]
    if stale := sorted(path.name for path in earlier if path not in written):
        _say(f"Left from before, and not of this run: {listing(stale)}.")
    # Only now, so that the fit is not lost.
    if remove and remove[-1] >= n_sources:
        raise ValueError(
            f"--remove takes sources 0 to {n_sources - 1}, not {remove[-1]}, so nothing was "
            f"removed. To try again without a new fit, use --model {out / _MODEL}."
        )


def _load(path: Path, recording: Recording) -> Separation:
    arrays = read_archive(path)
    saved = unpack(path, arrays)
    model = check_model(saved.model if isinstance(saved, Separation) else saved, np.dtype(float))
    if len(model.mixing) != len(recording.channels):
        raise ValueError(
            f"{path} is a model of {count(len(model.mixing), 'channel')}, and the recording has "
            f"{len(recording.channels)}. Choose them with --columns."
        )
    channels = tuple(np.ravel(arrays.get("channels", recording.channels)).tolist())
    if channels != recording.channels:
        _complain(
            "Warning",
            f"the model was fitted to {listing(channels)}, and is applied in that order to "
            f"{listing(recording.channels)}",
        )
    return Separation(model, _requested=getattr(saved, "_requested", "auto"))


def _page_module() -> Any:
    try:
        return importlib.import_module("bssjax._cli.page")
    except ImportError:
        _say("There will be no picture, which needs matplotlib: pip install matplotlib")
        return None


def _source_names(where: Path, n_sources: int, recording: Recording) -> tuple[Path, list[str]]:
    if recording.kind == "audio":
        return where / "source", [str(j) for j in range(n_sources)]
    return where / "sources", [f"source_{j}" for j in range(n_sources)]


class _Named(np.ndarray):
    """An array that takes attributes."""


def _with_names(recording: Recording) -> np.ndarray:
    """The data with `columns`, from which `separate` takes the names for its warnings."""
    data = recording.data
    view: Any = data.view() if isinstance(data, np.memmap) else data.view(_Named)
    view.columns = recording.channels
    return view


def _describe(result: Separation, fitted: bool) -> None:
    shares = result.variance_share
    summary = f"{count(len(shares), 'source')}, with {shares.sum():.1%} of the variance"
    if result.evidence:
        _say(f"Compared the evidence for {listing(result.evidence)} sources.")
    _say(
        f"Found {summary}." if fitted else f"Applied a model of {summary} that it was fitted to.",
        f"Their shares, from source 0: {listing(map(percent, shares))}.",
    )


@dataclass(frozen=True)
class _Cleaned:
    """The recording less some sources, computed for the rows that are asked for.

    Unlike `reconstruct`, it keeps all that the model takes for noise.
    """

    x: np.ndarray
    result: Separation
    remove: list[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape

    @property
    def dtype(self) -> np.dtype:
        return self.result.sources.dtype

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows m"]:
        removed = self.result.sources[rows, self.remove] @ self.result.model.mixing.T[self.remove]
        return (self.x[rows] - removed).astype(self.dtype)
