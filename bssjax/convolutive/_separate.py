"""`separate`: from a recording in a room to its sources, with nothing to tune."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bssjax._model.checks import check_count, working_dtype
from bssjax._recording.screening import warn
from bssjax._runtime.blas import one_blas_thread
from bssjax._runtime.progress import progress_bar
from bssjax._separate.archive import PathLike
from bssjax._separate.result import check_new_file
from bssjax.convolutive._checks import check_n_sources, check_rate, check_sound
from bssjax.convolutive._learn import frame_lengths, learn
from bssjax.convolutive._pieces import Images, collect, filter_pieces
from bssjax.convolutive._result import Separation, reordered, with_recording
from bssjax.convolutive._sound import choose_part, live_microphones

# The share of a loud sound's power that rounding it to 16 bits can leave.
_ROUNDING = 1e-7


def separate(
    x: Any,
    n_sources: int,
    sample_rate: float,
    *,
    seed: int = 0,
    progress: bool | None = None,
    out: PathLike | None = None,
) -> Separation:
    """Separate sound x (T, m), from m >= 2 microphones in a room: x = sum of images + noise.

    There may be fewer sources than microphones, or more. They come in order of their power, over
    all microphones. Talkers and microphones must stay still. The frame length and the noise are
    learnt. Samples that are 0 at every microphone count as missing.

    A recording of over 32 s is fitted on stretches from all over it, and filtered in pieces. A
    memory-mapped x is streamed, and `out` names a new .npy file for the images (T, m, n).
    `progress` shows a bar (default: on a terminal, after two seconds).
    """
    x = check_sound(x)
    check_new_file(out)
    result, pieces = fit_recording(x, n_sources, sample_rate, seed, progress)
    shape = *x.shape, result.images.shape[2]
    images, order = collect(pieces, shape, result.images.dtype, out, sort=True)
    return with_recording(reordered(result, order), x, images, out)


def fit_recording(
    x: Any, n_sources: int, sample_rate: float, seed: int, progress: bool | None
) -> tuple[Separation, Iterator[Images]]:
    """A result without samples, and its images in pieces, which are computed when asked for."""
    n, rate = check_n_sources(n_sources), check_rate(sample_rate)
    seed, dtype = check_count("seed", seed, 0), working_dtype(x)
    frames = frame_lengths(x.shape[0], rate)
    part = choose_part(x, rate)
    _review(part)
    with progress_bar(progress, desc="fit", total=len(frames) + 1, unit="stage") as bar:
        with one_blas_thread():
            room, images, history, inconsistency = learn(part, n, frames, seed, dtype, bar)
        bar.total = bar.n
    result = Separation(images[:0].copy(), room, rate, history, inconsistency)
    if len(part) == x.shape[0]:
        return result, iter([images])
    return result, filter_pieces(room, x, rate, dtype, progress)


def _review(part: np.ndarray) -> None:
    """Warn of a recording in which there are no directions to hear."""
    if not part.any():
        warn("the recording is silent, and so are its sources")
        return
    part = part / abs(part).max()
    covariance = part.T @ part
    live = live_microphones(np.diag(covariance))
    if not live[0]:
        warn(f"microphone 0 is all but silent: listen to the images at microphone {live.argmax()}")
    *_, second, first = np.linalg.eigvalsh(covariance)
    if second < _ROUNDING * first:
        warn(
            "the microphones hold one signal between them, as in a mono recording, so there are "
            "no directions to tell sources apart by"
        )
