"""The sources in the recording's own domain. Arrays are NumPy's or JAX's."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bssjax._model.algebra import namespace
from bssjax._model.blurred import blur_sources, log_joint
from bssjax._model.containers import Mixture
from bssjax._structure import lapped, neighbours, usable
from bssjax._structure.backend import Traced
from bssjax._structure.findings import Structured, Variation
from bssjax._structure.lapped import Signals
from bssjax._structure.neighbours import Neighbours
from bssjax._structure.stage import Ordered
from bssjax._structure.sweep import Heard

# By the number of axes: the frames beyond each end of a piece, which only inform the others; and
# the shifts of the frames, in quarters, that are averaged over. Those are lists, since JAX
# would keep an array's integers at the width in which it first saw them.
MARGINS = {1: 6, 2: 3}
SHIFTS = {1: [[0], [2]], 2: [[0, 0], [2, 2], [1, 3], [3, 1]]}


class Denoiser(NamedTuple):
    heard: Heard
    mixture: Mixture
    neighbours: Neighbours
    variation: Variation | None
    backend: Traced

    def under_shift(
        self, y: Signals, fields: Signals | None, quarters: Int[Any, " axes"], labels: bool
    ) -> tuple[Signals, ...]:
        """The sources' means and variances, and if asked the `labels` of their coefficients.
        `fields` are the `variation`'s."""
        xp, length, level = namespace(y), self.neighbours.length, self.neighbours.colour
        shift, axes = quarters * (length // 4), tuple(range(1, y.ndim))
        if self.variation is not None:
            level = level * self.variation.in_frames(xp.roll(fields, shift, axes), length)
        blocks = lapped.forward(xp.roll(y, shift, axes), length)
        found = self.neighbours.infer(self.heard, self.mixture, blocks, level, self.backend)
        var = found.var.mean(lapped.bin_axes(blocks), keepdims=True)
        parts = [
            lapped.backward(found.mean),
            lapped.in_order(xp.broadcast_to(var, found.var.shape)),
        ]
        if labels:
            logs = log_joint(blur_sources(self.mixture, found.tau), found.r)[0]
            parts.append(lapped.in_order(logs.argmax(0)))
        return tuple(xp.roll(part, -shift, axes) for part in parts)


def learn_neighbours(
    found: Structured,
    mixture: Mixture,
    projection: Float[Any, "r m"],
    heard: Heard,
    ordered: Ordered,
    backend: Traced,
) -> Neighbours:
    """For sources of this `mixture`, of which `projection @ ordered.signals` is `heard`."""
    colour, length = found.colour, found.colour.shape[2]
    fields = found.variation.fields(ordered.signals, ordered.position)
    level = colour * found.variation.in_frames(fields, length)
    y = lapped.forward(lapped.mix(projection, ordered.signals), length)
    whole = usable.whole_frames(ordered.missing, length)
    return neighbours.learn(heard, mixture, y, whole, colour, level, backend)


def with_margins(start: int, size: int, whole: int, length: int, n_axes: int) -> np.ndarray:
    """The positions of a piece along an axis, in whole frames. Those beyond the recording's ends
    are reflected into it."""
    margin = MARGINS[n_axes] * length
    positions = np.arange(start - margin, start - (-size // length) * length + margin) % (2 * whole)
    return np.minimum(positions, 2 * whole - 1 - positions)


def as_position(
    indices: list[np.ndarray], extent: tuple[int, ...], dtype: Any
) -> Float[np.ndarray, "axes ..."]:
    """From 0 to 1, for the samples at these indices along each axis."""
    shares = [((one + 0.5) / size).astype(dtype) for one, size in zip(indices, extent, strict=True)]
    return np.stack(np.meshgrid(*shares, indexing="ij"))
