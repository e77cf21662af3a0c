"""`bssjax separate --convolutive`: from sound to a WAV file for each source, a block at a time."""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from bssjax._cli import flags, folder
from bssjax._cli.separate import _MODEL, _PAGE, _complain, _given, _page_module, _say
from bssjax._model.checks import working_dtype
from bssjax.convolutive._checks import check_n_sources, check_sound
from bssjax.convolutive._pieces import Images, energies, filter_pieces
from bssjax.convolutive._result import Separation, reordered
from bssjax.convolutive._saved import holds_room, read_room, write_room
from bssjax.convolutive._separate import fit_recording
from bssjax.convolutive._sound import live_microphones
from bssjax.io import Recording
from bssjax.io._blocks import MOST_WAV_SAMPLES, open_sound, write_waves
from bssjax.io._messages import count, listing, percent
from bssjax.io._write import PEAK

_ROWS = 2**16


def is_asked(arguments: argparse.Namespace) -> bool:
    return arguments.convolutive or bool(arguments.model and holds_room(arguments.model))


def separate_files(arguments: argparse.Namespace) -> None:
    _check_flags(arguments)
    files, out = flags.expand(arguments.files), arguments.out
    recording = open_sound(files, **_given(arguments, flags.READING))
    _say(*recording.notes)
    x, rate = check_sound(recording.data), recording.sample_rate
    if not rate:
        raise ValueError("--convolutive needs a sample rate, and this file has none. Use WAV.")
    if x.shape[0] > MOST_WAV_SAMPLES:
        raise ValueError("The sources would not fit in WAV files. Cut the recording in two.")
    saved = arguments.model and _load(arguments.model, recording)
    n = saved.images.shape[2] if saved else check_n_sources(arguments.n_sources)
    drawn = _page_module() is not None
    waves = [*(f"source_{j}.wav" for j in range(n)), "noise.wav"]
    inputs = [path for path in (*files, arguments.model) if path]
    planned = [out / name for name in waves + [_MODEL] * (not saved) + [_PAGE] * drawn]
    folder.check_targets(planned, inputs, arguments.overwrite)

    with folder.staging(out) as scratch, tempfile.TemporaryFile(dir=scratch) as file:
        if saved:
            result, pieces = saved, filter_pieces(saved.model, x, rate, working_dtype(x), None)
        else:
            result, pieces = fit_recording(x, n, rate, arguments.seed or 0, None)
        microphone = _first_live(result)
        tracks = Tracks.keep(file, x, pieces, microphone, sort=not saved)
        if not saved:
            write_room(scratch / _MODEL, reordered(result, tracks.order))
        _say(*_describe(result, tracks, recording.channels[microphone], fitted=not saved))
        blocks = (tracks[start : start + _ROWS][:, 1:] for start in range(0, len(tracks), _ROWS))
        write_waves([scratch / name for name in waves], blocks, rate)
        if drawn:
            _draw(scratch / _PAGE, tracks, rate, listing((path.name for path in files), 3))
        file.close()  # Windows shows it in the folder until then
        written = folder.publish(scratch, out, inputs, arguments.overwrite)
    _say(f"Wrote {listing(path.name for path in written)} in {out}.")
    if stale := sorted(path.name for path in out.glob("source_*.wav") if path not in written):
        _say(f"Left from before, and not of this run: {listing(stale)}.")


def _check_flags(arguments: argparse.Namespace) -> None:
    for name in _given(arguments, (*flags.FITTING, "remove")):
        flag = "--" + name.replace("_", "-")
        if name not in ("n_sources", "seed"):
            raise ValueError(f"{flag} does not go with --convolutive.")
        if arguments.model:
            raise ValueError(f"--model applies a saved model, so {flag} has no fit to act on.")
    if not arguments.model and not isinstance(arguments.n_sources, int):
        raise ValueError("--convolutive cannot count the sources. Give a number for --n-sources.")


def _load(path: Path, recording: Recording) -> Separation:
    if path.is_file() and not holds_room(path):
        raise ValueError(f"{path} is not the model of a room, as --convolutive saves one.")
    saved = read_room(path)
    own = saved.images.shape[1], saved.sample_rate
    if own != (len(recording.channels), recording.sample_rate):
        raise ValueError(
            f"{path} is a model of {own[0]} microphones at {own[1]:g} Hz, and the recording has "
            f"{len(recording.channels)} at {recording.sample_rate:g} Hz."
        )
    return saved


def _first_live(result: Separation) -> int:
    sizes = np.abs(result.model.basis)
    return int(live_microphones(((sizes / sizes.max()) ** 2).sum((0, 2))).argmax())


@dataclass(frozen=True)
class Tracks:
    """One microphone's recording, sources and noise (T, n + 2), in a scratch file.

    They wait there because their order and their gain are known only at the end.
    """

    file: IO[bytes]
    length: int
    order: np.ndarray
    gain: float
    shares: Float[np.ndarray, " n+1"]  # of the power at all microphones, the noise's last

    @classmethod
    def keep(
        cls, file: IO[bytes], x: Any, pieces: Iterable[Images], microphone: int, sort: bool
    ) -> "Tracks":
        length, peak, energy = 0, 0.0, np.zeros(1)
        for images in pieces:
            rows = np.asarray(x[length : length + len(images)], float)
            parts = np.dstack([images, rows - images.sum(2)])
            file.write(np.column_stack([rows[:, microphone], parts[:, microphone]]).tobytes())
            length, energy = length + len(images), energy + energies(parts)
            peak = max(peak, abs(parts[:, microphone]).max())
        order = np.argsort(-energy[:-1] * sort, kind="stable")
        shares = energy[[*order, -1]] / (energy.sum() or 1)
        # One gain keeps the balance, and leaves a spare source as faint as it is.
        return cls(file, length, order, PEAK / (peak or PEAK), shares)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice) -> Float[np.ndarray, "rows n+2"]:
        (start, stop, _), width = rows.indices(self.length), len(self.order) + 2
        self.file.seek(8 * width * start)
        block = np.frombuffer(self.file.read(8 * width * (stop - start))).reshape(-1, width)
        return block[:, [0, *self.order + 1, -1]] * self.gain


def _describe(result: Separation, tracks: Tracks, channel: str, fitted: bool) -> Iterator[str]:
    *shares, noise = tracks.shares
    verb, milliseconds = "Found" if fitted else "Filtered", 1000 * result.frame / result.sample_rate
    yield f"{verb} {count(len(shares), 'source')}, in frames of {milliseconds:.0f} ms."
    yield (
        f"Their shares of the power, from source 0: {listing(map(percent, shares))}. "
        f"The noise has {percent(noise)}."
    )
    decibels = 20 * np.log10(tracks.gain)
    yield f"Each is written as {channel} hears it, at a gain of {decibels:+.1f} dB."


def _draw(path: Path, tracks: Tracks, sample_rate: float, title: str) -> None:
    from bssjax._cli import spectrograms

    names = [*(f"source {j}" for j in range(len(tracks.order))), "noise"]
    labels = [
        f"{name}: {percent(share)} of the power"
        for name, share in zip(names, tracks.shares, strict=True)
    ]
    try:
        spectrograms.draw(path, tracks, sample_rate, ["the recording", *labels], title)
    except Exception as error:  # no fault in a picture is worth the results
        path.unlink(missing_ok=True)
        _complain("Warning", f"{_PAGE} could not be drawn: {str(error) or type(error).__name__}")
