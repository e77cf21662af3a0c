"""Where the fit starts, and what is known of A. NumPy or JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bssjax._model.algebra import namespace
from bssjax._model.containers import Prior
from bssjax._nonnegative.subspace import Misfit, Subspace
from bssjax._stages.channels import Array, PerChannel, Rows, tiny

Mixing = Float[Array, "m n"]

# A sample dimmer than this, of a mean near 1, is not scaled up further: its direction is noise.
_DIM = 0.5
# A channel is not negative if its negative values are, on the whole, no more than its noise
# would give at a signal of 0. That is half of the noise's power; this leaves a margin.
_NEGATIVE_POWER = 0.75


class Start(NamedTuple):
    """The fit looks for A = mixing inv(W)."""

    mixing: Mixing
    noise_var: PerChannel
    misfit: Misfit
    bounded: Bool[Array, " m"]  # the rows of A that are not negative
    known: Mixing  # the prior's mean
    precision: Mixing  # and its precision, 0 where it is flat


def find_start(x: Rows, subspace: Subspace, sum_to_one: bool, prior: Prior) -> Start:
    xp, points, basis = namespace(x), subspace.coordinates, subspace.axes
    if sum_to_one:
        points = xp.concatenate([points, xp.ones_like(points[:, :1])], axis=1)
        basis = xp.concatenate([basis, subspace.centre[:, None]], axis=1)
    corners = points[_purest(points)]
    if not sum_to_one:
        sources = points @ xp.linalg.inv(corners)
        corners = corners * (abs(sources).mean(0) * xp.where(sources.sum(0) < 0, -1, 1))[:, None]
    mixing = basis @ corners.T
    known = precision = xp.zeros_like(mixing)
    if prior.mixing_var is not None:
        known, precision = known + prior.mixing_mean, precision + 1 / prior.mixing_var
        mixing = mixing[:, _match(mixing, known, precision)]
    noise = subspace.noise_var * subspace.misfit.excess
    bounded = (xp.minimum(x, 0) ** 2).mean(0) < _NEGATIVE_POWER * noise
    bounded &= x.mean(0) > -xp.sqrt(noise)
    return Start(mixing, subspace.noise_var, subspace.misfit, bounded, known, precision)


def _purest(points: Float[Array, "T n"]) -> Int[Array, " n"]:
    """Successive projections: each time, the sample furthest from the span of those before."""
    xp, chosen = namespace(points), []
    rest = points / xp.maximum(points @ points.mean(0), _DIM)[:, None]
    for _ in range(points.shape[1]):
        chosen.append(at := (rest**2).sum(1).argmax())
        rest = rest - xp.outer(rest @ rest[at], rest[at]) / (rest[at] @ rest[at])
    return xp.stack(chosen)


def _match(mixing: Mixing, known: Mixing, precision: Mixing) -> Any:
    """The order of the columns that is nearest in direction to those known, the best pair first."""
    xp, index = namespace(mixing, known), np.arange(mixing.shape[1])
    weights = precision / (precision.sum(0, keepdims=True) + tiny(mixing))
    mixing = mixing / abs(mixing).max(0, keepdims=True)
    known = known / (abs(known).max(0, keepdims=True) + tiny(mixing))
    lengths = xp.sqrt((weights * known**2).sum(0)[:, None] * (weights.T @ mixing**2))
    cosines = (weights * known).T @ mixing / xp.where(lengths > 0, lengths, 1)
    # A column known only by its zeros goes with the one that is least there; a free one goes last.
    cosines = xp.where(
        lengths > 0, cosines, -(weights.T @ abs(mixing)) - ~precision.any(0)[:, None]
    )
    order = index
    for _ in index:
        wanted, found = divmod(cosines.argmax(), len(index))
        order = xp.where(index == wanted, found, order)
        cosines = xp.where((index == wanted)[:, None] | (index == found)[None], -xp.inf, cosines)
    return order
