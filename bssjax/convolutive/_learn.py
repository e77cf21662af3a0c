"""A room from a recording that fits in memory: fits at ever longer frames, while that helps."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from bssjax._loop.driver import Status
from bssjax._model.algebra import power, widest
from bssjax._runtime.programs import default_device, load
from bssjax.convolutive._fit import History
from bssjax.convolutive._room import Room
from bssjax.convolutive._stages import first_parts, fit_parts
from bssjax.convolutive._transform import HOPS, count_frames, istft, stft

# In seconds. Voices overlap least in frames of about 0.1 s, so clusters are found there. Longer
# frames hold more of the echoes.
_FRAMES = 0.032, 0.064, 0.128, 0.256, 0.512
_FIRST = 0.128
# A recording is at least so many frames long, or a bin has too few to tell directions.
_LEAST_FRAMES = 12
# In dB. With half as many frames a fit follows them more closely, so a smaller gain is none.
_LEAST_GAIN = 0.5


class Learnt(NamedTuple):
    room: Room  # in the units of x
    images: Float[np.ndarray, "S m n"]
    history: History
    inconsistency: dict[int, float]


def frame_lengths(length: int, sample_rate: float) -> list[int]:
    """The frames to try, each twice the last, and each quick to transform."""
    hop = fft.next_fast_len(round(_FRAMES[0] * sample_rate / HOPS), real=True)
    frames = [HOPS * hop << k for k in range(len(_FRAMES))]
    fitting = [frame for frame in frames if frame * _LEAST_FRAMES <= length]
    if not fitting:
        raise ValueError(
            f"the recording has {length} samples, or {length / sample_rate:.2g} s, and separating "
            f"a room takes at least {frames[0] * _LEAST_FRAMES / sample_rate:.2g} s"
        )
    return fitting[_FRAMES.index(_FIRST) :] or fitting[-1:]


def learn(
    x: Float[np.ndarray, "S m"], n: int, frames: list[int], seed: int, dtype: np.dtype, bar: Any
) -> Learnt:
    (length, m), scale, device = x.shape, abs(x).max() or 1.0, default_device()
    # Zeros are missing, and eight lengths to an octave let recordings share programs.
    padding = -length % (1 << length.bit_length() - 4)
    x = np.pad(x / scale, ((0, padding), (0, 0))).astype(dtype)

    def program(frame: int) -> Any:
        shape = frame // 2 + 1, count_frames(len(x), frame), m
        kind = np.result_type(dtype, np.complex64)
        noise = shape if frame == frames[0] else (shape[0], 2 * m, m)
        like = [jax.ShapeDtypeStruct(one, kind) for one in (shape, (*shape, n), noise)]
        return load(device, fit_parts, *like)

    key, spectra = np.random.SeedSequence(seed).generate_state(2), stft(x, frames[0])
    start = load(device, first_parts, key, spectra, n=n)
    for frame in frames[:2]:
        program(frame)  # these compile meanwhile
    parts = jax.block_until_ready(start(key, spectra))
    bar.update()

    best: Any = None
    errors: dict[int, float] = {}
    for frame in frames:
        if best is not None:
            spectra, parts = stft(x, frame), (stft(best[1], frame), _finer_noise(best[0].model))
        found = jax.device_get(program(frame)(spectra, *parts))
        check_status(found.status)
        images = istft(found.images, len(x))
        errors[frame] = _inconsistency(found.images, stft(images, frame), spectra)
        bar.update()
        if best is not None and not errors[frame] < errors[frame // 2] - _LEAST_GAIN:
            break
        best = found, images, np.count_nonzero(spectra.any(2))

    found, images, n_heard = best
    room = replace(found.model, basis=found.model.basis.astype(widest(spectra)) * scale)
    objective = found.history.objective.astype(float) - 2 * m * n_heard * np.log(scale)
    history = replace(found.history, objective=objective)
    return Learnt(room, images[:length] * dtype.type(scale), history, errors)


def _inconsistency(found: np.ndarray, nearest: np.ndarray, spectra: np.ndarray) -> float:
    """The part of the images' spectra that is the spectra of no signal, in dB of the recording.

    The true images have none, so this is a share of the error that can be seen without them.
    """
    share = power(found - nearest).sum(dtype=float) / (power(spectra).sum(dtype=float) or 1)
    return float(10 * np.log10(share + np.finfo(found.dtype).eps ** 2))


def check_status(status: Any) -> None:
    if status == Status.NON_FINITE:
        raise FloatingPointError(
            "the sound is too loud for the model of the room: is it in the units of the recording "
            "that was fitted?"
        )


def _finer_noise(room: Room) -> Complex[np.ndarray, "bins rows m"]:
    """The noise for a frame of twice the length, whose new bins take the mean of their neighbours.

    What the images leave over would not do: a posterior mean is fainter than what it estimates.
    """
    powers, axes = np.linalg.eigh(room.noise)
    roots = (room.basis @ axes * np.sqrt(powers.clip(0) / 2)[:, None]).mT.repeat(2, 0)
    return np.concatenate([roots[:-1], roots[1:]], 1)
