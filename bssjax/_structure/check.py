"""Hausman's test of the structured A against the plain one.

The plain fit assumes less. If both are right they differ by no more than it scatters.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bssjax._model.algebra import namespace
from bssjax._model.blurred import blur_sources, tilt
from bssjax._model.containers import Model
from bssjax._stages.noise_evidence import linear_unmixing, unit_sources
from bssjax._structure.errors import UNRESOLVED
from bssjax._structure.run import N_STRETCHES

# The distance between the two, over the plain fit's scatter, that chance rarely reaches.
_FARTHEST = 2.0
# In radians. The plain fit takes sources that are loud together for dependent ones, and so has an
# error of about this size that no number of samples removes.
_BIAS = 0.005


def plain_scatter(
    plain: Model, rows: Float[Any, "S m"], weights: Float[Any, " S"]
) -> Float[Any, "n n"]:
    """The variance of each entry of the plain fit's relative error in A, from samples in order.

    It is the sandwich of each pair's equations E[psi_i y_j] = E[psi_j y_i] = 0, over stretches.
    """
    xp, unit, (unmixing, tau) = namespace(rows), unit_sources(plain), linear_unmixing(plain)
    length = len(rows) // N_STRETCHES * N_STRETCHES
    y, weights = unmixing @ (rows[:length] - unit.offset[None]).T, weights[None, :length]
    psi = -tilt(blur_sources(unit.mixture, tau[:, None]), y).slope * weights
    y, count = y * weights, weights.sum()
    psi = psi / ((psi * y).sum(1, keepdims=True) / count)
    sharpness, var = (psi**2).sum(1) / count, (y**2).sum(1) / count
    psi, y = (one.reshape(len(y), N_STRETCHES, -1).swapaxes(0, 1) for one in (psi, y))
    sums = psi @ y.mT / count
    sums = (
        sums
        - (weights.reshape(N_STRETCHES, 1, -1).sum(2, keepdims=True) / count) * sums.sum(0)[None]
    )
    slopes = sharpness[:, None] * var[None]
    determinant = xp.maximum(slopes * slopes.T - 1, 1e-6)
    errors = (slopes.T[None] * sums - sums.mT) / determinant[None]
    return (errors**2).sum(0) * _persistence(errors)


def _persistence(errors: Float[Any, "stretches n n"]) -> Any:
    """By how much a sum's variance grows if its terms are a first-order autoregression. Strips of
    a picture are far from independent: two pictures may be alike from top to bottom by chance."""
    xp, others = namespace(errors), ~np.eye(errors.shape[1], dtype=bool)
    squares = (errors**2).sum(0)
    each = (errors[1:] * errors[:-1]).sum(0) / xp.where(squares > 0, squares, 1)
    correlation = xp.maximum((each * others).sum() / max(others.sum(), 1), 0)
    return (1 + correlation) / (1 - correlation)


def fixed_pairs(scatter: Float[Any, "n n"], near_gaussian: Bool[Any, " n"]) -> Bool[Any, "n n"]:
    """The entries off the diagonal of which the plain fit knows something."""
    both = near_gaussian[:, None] & near_gaussian[None]
    return (scatter < UNRESOLVED**2) & ~both & ~np.eye(len(scatter), dtype=bool)


def agree(relative: Float[Any, "n n"], scatter: Float[Any, "n n"], fixed: Bool[Any, "n n"]) -> Any:
    """`relative` is the plain unmixing times the structured A."""
    relative = relative / namespace(relative).linalg.norm(relative, axis=0, keepdims=True)
    return (relative**2 * fixed).sum() <= _FARTHEST**2 * ((scatter + _BIAS**2) * fixed).sum()


def is_sharper(
    crosstalk: Float[Any, "n n"], scatter: Float[Any, "n n"], near_gaussian: Bool[Any, " n"]
) -> Any:
    """Whether the structured fit's error bars are the narrower. If not, it has nothing to add."""
    others = ~np.eye(len(scatter), dtype=bool)
    return near_gaussian.any() | (((crosstalk - scatter - _BIAS**2) * others).sum() <= 0)
