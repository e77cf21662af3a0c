"""The sources in the recording's own domain, a piece at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bssjax._inference import per_sample
from bssjax._model.containers import Model, source_moments
from bssjax._recording.faults import Faults
from bssjax._runtime import programs
from bssjax._runtime.threads import Pool
from bssjax._structure import lapped
from bssjax._structure.mending import mend
from bssjax._structure.neighbours import Neighbours
from bssjax._structure.sweep import hear

_PIECE_NUMBERS = 2**20
# By the number of axes: the frames beyond each end of a piece, which only inform the others; and
# the shifts of the frames, in quarters, that are averaged over.
_MARGINS = {1: 6, 2: 3}
_SHIFTS: dict[int, list[tuple[int, ...]]] = {1: [(0,), (2,)], 2: [(0, 0), (2, 2), (1, 3), (3, 1)]}


def _mirrored(start: int, stop: int, size: int) -> np.ndarray:
    """Positions, with those beyond the recording's ends reflected into it."""
    positions = np.arange(start, stop) % (2 * size)
    return np.minimum(positions, 2 * size - 1 - positions)


def infer_pieces(
    model: Model, neighbours: Neighbours, faults: Faults, x: np.ndarray, labels: bool, device: Any
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray, np.ndarray]]:
    """For x (*extent, m): where each piece lies; its sources' means and variances, or twice the
    `labels` of its coefficients; and its channels, with NaN for what was filled in."""
    extent, length, live = x.shape[:-1], neighbours.length, model.mixing.any(1)
    n_axes, margin = len(extent), _MARGINS[len(extent)] * length
    width = (_PIECE_NUMBERS / max(model.mixing.shape)) ** (1 / n_axes)
    step = max(int(width // length) * length, 2 * margin)
    projection, heard = hear(model)
    infer = neighbours.load(heard, model.mixture, device)
    spread = np.sqrt(model.mixing[live] ** 2 @ source_moments(model.mixture)[1])
    unmixing = projection * spread if projection.shape[0] == projection.shape[1] else None

    def under_shift(y: np.ndarray, quarters: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        shift, axes = np.multiply(quarters, length // 4), range(1, y.ndim)
        found = infer(lapped.forward(np.roll(y, shift, axes), length))
        if labels:
            r, tau = (part.reshape(len(part), -1).T for part in (found.r, found.tau))
            chances = per_sample.components(model.mixture, per_sample.Cavities(r, tau, 0 * r))[0]
            return (lapped.in_order(chances.argmax(0).T.reshape(found.r.shape)),) * 2
        var = found.var.mean(lapped.bin_axes(found.var), keepdims=True)
        both = lapped.backward(found.mean), lapped.in_order(np.broadcast_to(var, found.var.shape))
        return tuple(np.roll(part, -shift, axes) for part in both)

    for starts in itertools.product(*(range(0, size, step) for size in extent)):
        sizes = [min(step, size - start) for start, size in zip(starts, extent, strict=True)]
        positions = [
            _mirrored(start - margin, start + math.ceil(size / length) * length + margin, whole)
            for start, size, whole in zip(starts, sizes, extent, strict=True)
        ]
        rows = x[np.ix_(*positions)]
        rows = faults.as_missing(rows.reshape(-1, len(live))).reshape(rows.shape)
        signals = np.moveaxis((rows - model.offset)[..., live] / spread, -1, 0)
        y = lapped.mix(projection * spread, mend(signals, length, unmixing)).astype(np.float32)
        shifts = _SHIFTS[n_axes][: 1 if labels else None]
        with Pool(programs.count_cores()) as pool:
            found = list(pool.map(under_shift, [y] * len(shifts), shifts))
        inner = tuple(slice(margin, margin + size) for size in sizes)
        mean, var = (
            np.moveaxis(np.mean(parts, 0), 0, -1)[inner] for parts in zip(*found, strict=True)
        )
        where = tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))
        yield where, mean, var, rows[inner]
