"""`bssjax separate`: from files to sources, a model and a picture."""

import argparse
import gc
import importlib
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Inexact

from bssjax._cli import flags, folder, report
from bssjax._cli.cube import read_cube
from bssjax._recording.screening import MOST_SOURCES, Named, SeparationWarning
from bssjax._separate.bounds import has_bounds
from bssjax._separate.result import Separation
from bssjax._separate.saved import load_fit, save_fit
from bssjax._separate.separate import separate
from bssjax.io import Recording, read
from bssjax.io._messages import count, listing
from bssjax.io._write import check_size, targets, write

_MODEL, _PAGE, _CLEANED = "model.npz", "summary.png", "cleaned"
# The library's messages, in the words of the command line.
_FLAGS = {
    'n_sources="auto"': "--n-sources auto",
    'expectation="exact"': "--expectation exact",
    "for n_sources": "for --n-sources",
    "give n_sources": "give --n-sources",
    "nonnegative or sum_to_one": "--nonnegative or --sum-to-one",
    "raise max_iter": "raise --max-iter",
    '"image" for': "image for",
    "transpose it (x.T)": "use --transpose",
}
_CHOICE = re.compile(r"""\b(noise|outliers|structure)=["'](\w+)["']""")


def run(
    arguments: argparse.Namespace, work: Callable[[argparse.Namespace], None] | None = None
) -> int:
    """The exit status: 0, 1 after an error, or 130 after Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SeparationWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            warnings.showwarning = lambda message, *_, **__: _complain("Warning", message)
            (work or _separate_files)(arguments)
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
    text = _CHOICE.sub(r"--\1 \2", text)
    _say(f"{kind}: {text}", stream=sys.stderr)


def _say(*lines: str, stream: Any = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"  # which may lack the letters of a channel's name
    for line in lines:
        print(line.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _separate_files(arguments: argparse.Namespace) -> None:
    fitting, remove = _given(arguments, flags.FITTING), sorted(set(arguments.remove or ()))
    if arguments.model and fitting:
        flag = next(iter(fitting)).replace("_", "-")
        raise ValueError(f"--model applies a saved model, so --{flag} has no fit to act on.")
    files = flags.expand(arguments.files)
    reading = _given(arguments, flags.READING)
    bounded = arguments.nonnegative or arguments.sum_to_one
    bounded = bounded or (arguments.model and has_bounds(load_fit(arguments.model)[0].model))
    recording = (bounded and read_cube(files, reading)) or read(files, **reading)
    _say(*recording.notes)
    saved = arguments.model and _load(arguments.model, recording)
    structure = saved._structure.kind if saved and saved._structure else arguments.structure
    structure = "image" if bounded and recording.image_shape else structure
    x = _shaped(recording, structure, "The model" if saved else "--structure image")
    most = saved.model.mixing.shape[1] if saved else arguments.n_sources
    most = min(most if isinstance(most, int) else len(recording.channels), MOST_SOURCES)
    if remove and remove[-1] >= most:
        raise ValueError(f"--remove takes sources 0 to {most - 1}, not {remove[-1]}.")
    check_size(recording, max(most, len(recording.channels)) if remove else most)
    page = _page_module()

    out = arguments.out
    inputs = [path for path in (*files, arguments.model, arguments.checkpoint) if path]
    planned = targets(*_source_names(out, most, recording), recording)
    planned += [out / _MODEL] * (not saved) + [out / _PAGE] * bool(page)
    if remove:
        planned += targets(out / _CLEANED, recording.channels, recording, cleaned=True)
    folder.check_targets(planned, inputs, arguments.overwrite)

    with folder.staging(out) as scratch:
        result = saved or separate(Named(x, recording.channels), **fitting)
        if not saved:
            save_fit(scratch / _MODEL, result, recording.channels)
        try:
            n_sources = result.model.mixing.shape[1]
            mapped = scratch / "sources.npy" if recording.kind == "array" else None
            if saved or mapped:
                result = result.apply(x, out=mapped)
            _say(*report.describe(result, recording, fitted=not saved))
            _write_signals(scratch, result, recording, remove)
            if page:
                _draw(page, scratch / _PAGE, result, recording, files)
            # Windows cannot rename a file that is mapped, and a figure holds its data in cycles.
            del result
            gc.collect()
            written = folder.publish(scratch, out, inputs, arguments.overwrite)
        except Exception:
            if (scratch / _MODEL).exists():
                kept = folder.rescue(scratch / _MODEL, out)
                _complain("Warning", f"only the model was kept. To go on, use --model {kept}")
            raise
    _say(f"Wrote {listing(path.name for path in written)} in {out}.")
    patterns = ["source_*.wav", "source_*.png", "source_*.tif*", f"{_CLEANED}*", _PAGE]
    earlier = [path for pattern in patterns for path in out.glob(pattern)]
    if stale := sorted(path.name for path in earlier if path not in written):
        _say(f"Left from before, and not of this run: {listing(stale)}.")
    # Only now, so that the fit is not lost.
    if remove and remove[-1] >= n_sources:
        raise ValueError(
            f"--remove takes sources 0 to {n_sources - 1}, not {remove[-1]}, so nothing was "
            f"removed. To try again without a new fit, use --model {out / _MODEL}."
        )


def _write_signals(
    where: Path, result: Separation, recording: Recording, remove: list[int]
) -> None:
    n_sources = result.model.mixing.shape[1]
    if recording.kind != "array":  # whose sources were streamed to their file
        stem, names = _source_names(where, n_sources, recording)
        _say(*write(stem, _by_sample(result.sources), names, recording))
    if remove and remove[-1] < n_sources:
        rest: Any = _Cleaned(recording.data, result, remove)
        _say(*write(where / _CLEANED, rest, recording.channels, recording, cleaned=True))


def _shaped(recording: Recording, structure: str | None, asker: str) -> np.ndarray:
    if structure != "image":
        return recording.data
    if recording.image_shape is None:
        raise ValueError(f"{asker} needs PNG or TIFF pictures, and this is no picture.")
    return recording.data.reshape(*recording.image_shape, -1)


def _by_sample(values: np.ndarray) -> np.ndarray:
    """(T, n), from (H, W, n) too."""
    return values.reshape(-1, values.shape[-1])


def _load(path: Path, recording: Recording) -> Separation:
    saved, channels = load_fit(path)
    model = saved.model
    if len(model.mixing) != len(recording.channels):
        raise ValueError(
            f"{path} is a model of {count(len(model.mixing), 'channel')}, and the recording has "
            f"{len(recording.channels)}. Choose them with --columns."
        )
    kinds = [
        "complex" if np.iscomplexobj(one) else "real" for one in (model.mixing, recording.data)
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{path} is a model of {kinds[0]} data, and the recording is {kinds[1]}.")
    if channels is not None and channels != recording.channels:
        _complain(
            "Warning",
            f"the model was fitted to {listing(channels)}, and is applied in that order to "
            f"{listing(recording.channels)}",
        )
    return saved


def _page_module() -> Any:
    try:
        return importlib.import_module("bssjax._cli.page")
    except ImportError:
        _say("There will be no picture, which needs matplotlib: pip install matplotlib")
        return None


def _draw(
    page: Any, path: Path, result: Separation, recording: Recording, files: list[Path]
) -> None:
    try:
        page.draw(path, result, recording, listing((file.name for file in files), 3))
    except Exception as error:  # no fault in a picture is worth the results
        path.unlink(missing_ok=True)
        _complain("Warning", f"{_PAGE} could not be drawn: {str(error) or type(error).__name__}")


def _source_names(where: Path, n_sources: int, recording: Recording) -> tuple[Path, list[str]]:
    if recording.kind in ("audio", "image"):
        return where / "source", [str(j) for j in range(n_sources)]
    return where / "sources", [f"source_{j}" for j in range(n_sources)]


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

    def __getitem__(self, rows: slice) -> Inexact[np.ndarray, "rows m"]:
        sources = _by_sample(self.result.sources)[rows, self.remove]
        removed = sources @ self.result.model.mixing.T[self.remove]
        return (self.x[rows] - removed).astype(self.dtype)
