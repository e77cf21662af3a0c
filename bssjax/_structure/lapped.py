"""The modified discrete cosine transform with a sine window, of signals or of pictures.

It is orthogonal, and takes its input as periodic. Signals (n, T) become coefficients
(n, frames, bins), and pictures (n, H, W) become (n, frames, bins, frames, bins).
"""

import numpy as np
from jaxtyping import Float

Signals = Float[np.ndarray, "n *extent"]
Coefficients = Float[np.ndarray, "n *frames_and_bins"]


def _fold(frames: np.ndarray, sign: int) -> np.ndarray:
    """Rotate the pairs of samples that mirror each other in a frame's edge."""
    half = frames.shape[-1] // 2
    angles = (np.pi / 4 * (1 + (np.arange(half) + 0.5) / half)).astype(frames.dtype)
    near, far = np.sin(angles), sign * np.cos(angles)
    after, before = frames[..., :half], np.roll(frames[..., : half - 1 : -1], 1, -2)
    ends = np.roll(near * before - far * after, -1, -2)
    return np.concatenate([near * after + far * before, ends[..., ::-1]], -1)


def _along_each_axis(blocks: Coefficients, inverse: bool) -> Coefficients:
    from scipy.fft import dct  # slow to import, and plain `separate` has no use for it

    for axis in range(1, blocks.ndim, 2):
        frames = np.moveaxis(blocks, (axis, axis + 1), (-2, -1))
        frames = dct(frames if inverse else _fold(frames, 1), 4, norm="ortho")
        blocks = np.moveaxis(_fold(frames, -1) if inverse else frames, (-2, -1), (axis, axis + 1))
    return np.ascontiguousarray(blocks)


def in_frames(signals: Signals, length: int) -> Coefficients:
    """The samples, laid out as coefficients are. What does not fill a frame is left out."""
    counts = [size // length for size in signals.shape[1:]]
    whole = signals[:, *(slice(count * length) for count in counts)]
    return whole.reshape(len(signals), *(size for count in counts for size in (count, length)))


def in_order(blocks: Coefficients) -> Signals:
    return blocks.reshape(len(blocks), *np.multiply(blocks.shape[1::2], blocks.shape[2::2]))


def forward(signals: Signals, length: int) -> Coefficients:
    return _along_each_axis(in_frames(signals, length), inverse=False)


def backward(coefficients: Coefficients) -> Signals:
    return in_order(_along_each_axis(coefficients, inverse=True))


def frame_axes(blocks: Coefficients) -> tuple[int, ...]:
    return tuple(range(1, blocks.ndim, 2))


def bin_axes(blocks: Coefficients) -> tuple[int, ...]:
    return tuple(range(2, blocks.ndim, 2))


def around(powers: Coefficients, frames: int, bins: int) -> Coefficients:
    """Each coefficient's mean over a window of this many frames and bins, its centre left out."""
    from scipy.ndimage import uniform_filter

    window = [1] + [frames, bins] * (powers.ndim // 2)
    size, modes = int(np.prod(window)), ["wrap"] + ["wrap", "mirror"] * (powers.ndim // 2)
    total = size * uniform_filter(powers, window, mode=modes)
    # Beside a far larger centre, the rest is lost to rounding.
    return np.maximum(total - powers, 1e-6 * powers) / (size - 1)


def of_bin(powers: Coefficients) -> Coefficients:
    """Each coefficient's mean over the other frames of its bin."""
    total = powers.sum(frame_axes(powers), keepdims=True)
    return np.maximum(total - powers, 1e-6 * total) / (powers.size // total.size - 1)


def chosen(blocks: Coefficients, usable: np.ndarray) -> Float[np.ndarray, "n S"]:
    rows = np.broadcast_to(blocks, (len(blocks), *usable.shape)).reshape(len(blocks), -1)
    return rows if usable.all() else rows[:, usable.ravel()]


def mix(matrix: Float[np.ndarray, "k n"], signals: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(signals.dtype), signals, 1)
