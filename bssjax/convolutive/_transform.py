"""The short-time Fourier transform: a Hann window, and a hop of a quarter of the frame.

It is written against the array's namespace, since NumPy runs it sooner than JAX compiles it.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from bssjax._model.algebra import namespace
from bssjax._model.checks import check_count

HOPS = 4  # in a frame


def stft(x: Float[Any, "T ..."], frame: int) -> Complex[Any, "bins frames ..."]:
    """The spectra (frame / 2 + 1, frames, ...) of x (T, ...), in JAX if x is a JAX array.

    `frame` is a multiple of 4 samples, and the hop a quarter of it. Zeros at both ends put every
    sample in four frames. The window is Hann's, scaled so that white noise keeps its variance.
    """
    if check_count("frame", frame) % HOPS:
        raise ValueError(f"frame must be a multiple of {HOPS}, not {frame}")
    xp, hop = namespace(x), frame // HOPS
    rows = xp.moveaxis(xp.asarray(x), 0, -1)
    rows = rows.astype(xp.result_type(rows.dtype, np.float32))
    rows = _pad(xp, rows, frame - hop, frame - hop + -rows.shape[-1] % hop)
    hops = rows.reshape(*rows.shape[:-1], -1, hop)
    n_frames = hops.shape[-2] - HOPS + 1
    frames = xp.concatenate([hops[..., k : k + n_frames, :] for k in range(HOPS)], -1)
    spectra = xp.fft.rfft(frames * _window(frames), norm="ortho")
    return xp.moveaxis(spectra, (-1, -2), (0, 1))


def istft(spectra: Complex[Any, "bins frames ..."], length: int) -> Float[Any, "T ..."]:
    """The `length` samples (T, ...) whose `stft` is nearest to spectra (bins, frames, ...)."""
    xp, (n_bins, n_frames) = namespace(spectra), spectra.shape[:2]
    most = (n_frames - HOPS + 1) * 2 * (n_bins - 1) // HOPS
    if most < check_count("length", length):
        raise ValueError(f"these spectra hold {most} samples, not {length}")
    frames = xp.fft.irfft(xp.moveaxis(spectra, (0, 1), (-1, -2)), norm="ortho")
    quarters = xp.split(frames * (_window(frames) / HOPS), HOPS, -1)
    hops: Any = sum(one[..., HOPS - 1 - k : n_frames - k, :] for k, one in enumerate(quarters))
    return xp.moveaxis(hops.reshape(*hops.shape[:-2], -1)[..., :length], -1, 0)


def _window(frames: Array) -> Any:
    """Its mean square is 1, and its shifted squares sum to `HOPS`."""
    hann = np.hanning(frames.shape[-1] + 1)[:-1]
    return (hann / np.sqrt(np.mean(hann**2))).astype(frames.dtype)[(None,) * (frames.ndim - 1)]


def _pad(xp: Any, rows: Array, before: int, after: int) -> Array:
    return xp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(before, after)])


def count_frames(length: int, frame: int) -> int:
    return -(-length * HOPS // frame) + HOPS - 1
