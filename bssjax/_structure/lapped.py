"""The modified discrete cosine transform with a sine window, of signals or of pictures.

It is orthogonal, and takes its input as periodic. Signals (n, T) become coefficients
(n, frames, bins), and pictures (n, H, W) become (n, frames, bins, frames, bins). Arrays are NumPy's
or JAX's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import namespace

Signals = Float[Any, "n *extent"]
Coefficients = Float[Any, "n *frames_and_bins"]


def _window(length: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Its heights at the samples just inside a frame's edge, and at their mirror images."""
    angles = np.pi / 4 * (1 + (np.arange(length // 2) + 0.5) / (length // 2))
    return np.sin(angles).astype(dtype), np.cos(angles).astype(dtype)


def _fold(frames: Any, near: np.ndarray, outward: np.ndarray, inward: np.ndarray) -> Any:
    """Combine the pairs of samples that mirror each other in a frame's edge."""
    xp, half = namespace(frames), len(near)
    near, outward, inward = (_last(one, frames) for one in (near, outward, inward))
    after, before = frames[..., :half], xp.roll(frames[..., : half - 1 : -1], 1, -2)
    ends = xp.roll(near * before + outward * after, -1, -2)
    return xp.concatenate([near * after + inward * before, ends[..., ::-1]], -1)


def _last(values: np.ndarray, like: Any) -> np.ndarray:
    return values.reshape((1,) * (like.ndim - 1) + (-1,))


def _cosine_transform(frames: Any) -> Any:
    """The orthogonal DCT-IV of the last axis. JAX has none, so there it is half as long an FFT."""
    xp, length = namespace(frames), frames.shape[-1]
    if xp is np:
        from scipy.fft import dct  # slow to import, and plain `separate` has no use for it

        return dct(frames, 4, norm="ortho")
    turns = np.exp(-1j * np.pi * (np.arange(length // 2) + 1 / 8) / length) * (2 / length) ** 0.25
    turns = _last(turns.astype(np.result_type(frames.dtype, np.complex64)), frames)
    found = turns * xp.fft.fft(turns * (frames[..., ::2] + 1j * frames[..., ::-2]))
    return xp.stack([found.real, -found.imag[..., ::-1]], -1).reshape(frames.shape)


def _along_each_axis(blocks: Coefficients, function: Callable[[Any], Any]) -> Coefficients:
    xp = namespace(blocks)
    for axis in frame_axes(blocks):
        frames = function(xp.moveaxis(blocks, (axis, axis + 1), (-2, -1)))
        blocks = xp.moveaxis(frames, (-2, -1), (axis, axis + 1))
    return np.ascontiguousarray(blocks) if xp is np else blocks


def in_frames(signals: Signals, length: int) -> Coefficients:
    """The samples, laid out as coefficients are. What does not fill a frame is left out."""
    counts = [size // length for size in signals.shape[1:]]
    whole = signals[:, *(slice(count * length) for count in counts)]
    return whole.reshape(len(signals), *(size for count in counts for size in (count, length)))


def in_order(blocks: Coefficients) -> Signals:
    return blocks.reshape(len(blocks), *np.multiply(blocks.shape[1::2], blocks.shape[2::2]))


def forward(signals: Signals, length: int) -> Coefficients:
    near, far = _window(length, signals.dtype)
    return _along_each_axis(
        in_frames(signals, length), lambda one: _cosine_transform(_fold(one, near, -far, far))
    )


def backward(blocks: Coefficients) -> Signals:
    near, far = _window(blocks.shape[2], blocks.dtype)
    return in_order(
        _along_each_axis(blocks, lambda one: _fold(_cosine_transform(one), near, far, -far))
    )


def under_window(signals: Signals, length: int) -> Coefficients:
    """Each frame's mean, with one bin: what a variance that differs from sample to sample gives
    to each of its coefficients."""
    near, far = (part**2 for part in _window(length, signals.dtype))
    return _along_each_axis(
        in_frames(signals, length), lambda one: _fold(one, near, far, far).mean(-1, keepdims=True)
    )


def frame_axes(blocks: Coefficients) -> tuple[int, ...]:
    return tuple(range(1, blocks.ndim, 2))


def bin_axes(blocks: Coefficients) -> tuple[int, ...]:
    return tuple(range(2, blocks.ndim, 2))


def as_rows(blocks: Any, shape: tuple[int, ...]) -> Float[Any, "S ..."]:
    """With a row for each coefficient. The last axes broadcast to `shape`: frames and bins."""
    xp, leading = namespace(blocks), blocks.shape[: -len(shape)]
    return xp.moveaxis(xp.broadcast_to(blocks, leading + shape).reshape(*leading, -1), -1, 0)


def as_blocks(rows: Float[Any, "S n"], shape: tuple[int, ...]) -> Coefficients:
    return (np.ascontiguousarray(rows.T) if namespace(rows) is np else rows.T).reshape(-1, *shape)


def mix(matrix: Float[Any, "k n"], signals: Any) -> Any:
    return namespace(matrix, signals).tensordot(matrix.astype(signals.dtype), signals, 1)


def each(values: Float[Any, " n"], like: Any) -> Any:
    """A number for each signal, shaped to go with them."""
    return values.reshape(-1, *[1] * (like.ndim - 1)).astype(like.dtype)
