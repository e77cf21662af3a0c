"""The mean power of a coefficient's neighbours: of those before it, or of those on all sides.

Sums are of shifted copies, since a running sum would lose quiet coefficients beside loud ones.
Arrays are NumPy's or JAX's.
"""

import functools
import operator
from typing import Any

import numpy as np

from bssjax._model.algebra import namespace
from bssjax._structure import lapped
from bssjax._structure.lapped import Coefficients

# How far a window reaches in frames and in bins, along each axis. None is to the end.
Reach = tuple[int | None, int | None]
# Beside a far larger value, less than this share of it is lost to rounding.
_ROUNDING = 1e-6


def _shifted(values: Any, axis: int, offsets: range, mode: str) -> Any:
    """The sum of the values that lie at these offsets along an axis."""
    margin, size = max(map(abs, offsets)), values.shape[axis]
    room = [(margin * (one == axis),) * 2 for one in range(values.ndim)]
    padded = namespace(values).pad(values, room, mode)
    copies = (
        padded[(slice(None),) * axis + (slice(margin + by, margin + by + size),)] for by in offsets
    )
    return functools.reduce(operator.add, copies)


def _before(values: Any, axis: int, reach: int | None) -> Any:
    if reach is None:
        return _shifted(values, axis, range(-1, 0), "constant").cumsum(axis)
    return _shifted(values, axis, range(-reach, 0), "constant")


def earlier(powers: Coefficients, reach: Reach) -> Coefficients:
    """The sum over the part of each coefficient's window that comes before it: frames come in the
    order of reading, and so do the bins of a frame."""
    total, whole = 0 * powers, powers
    axes = [(axis, reach[1]) for axis in lapped.bin_axes(powers)[::-1]]
    axes += [(axis, reach[0]) for axis in lapped.frame_axes(powers)[::-1]]
    axes = [one for one in axes if one[1] != 0]
    for axis, far in axes:
        total = total + _before(whole, axis, far)
        if far is None:
            whole = whole.sum(axis, keepdims=True)
        elif axis != axes[-1][0]:
            whole = _shifted(whole, axis, range(-far, far + 1), "constant")
    return total


def around(powers: Coefficients, reach: tuple[int, int]) -> Coefficients:
    """The mean over each coefficient's window, its centre left out."""
    total, xp = powers, namespace(powers)
    for axis in range(1, powers.ndim):
        far, mode = (reach[0], "wrap") if axis % 2 else (reach[1], "reflect")
        total = _shifted(total, axis, range(-far, far + 1), mode) if far else total
    size = int(np.prod([2 * far + 1 for far in reach])) ** (powers.ndim // 2)
    return xp.maximum(total - powers, _ROUNDING * powers) / (size - 1)


def smoothed(powers: Coefficients) -> Coefficients:
    """Each coefficient's power, with eight times as much weight on its nearest neighbours'."""
    return (8 * around(powers, (1, 1)) + powers) / 9


def of_bin(powers: Coefficients, weights: Coefficients) -> Coefficients:
    """Each bin's weighted mean over the frames."""
    axes = lapped.frame_axes(powers)
    return (powers * weights).sum(axes, keepdims=True) / weights.sum(axes, keepdims=True)


def of_other_frames(powers: Coefficients, weights: Coefficients) -> Coefficients:
    """The same without the coefficient itself, or a fit would find structure in chance."""
    xp, axes = namespace(powers), lapped.frame_axes(powers)
    total, count = (one.sum(axes, keepdims=True) for one in (powers * weights, weights))
    return xp.maximum(total - powers * weights, _ROUNDING * total) / xp.maximum(count - weights, 1)
