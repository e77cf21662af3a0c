"""What storage did to the values: their rounding, and the directions that hold nothing else."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bssjax._model.algebra import adjoint, power
from bssjax._stages.channels import WEAKEST, tiny

Rows = Inexact[np.ndarray, "S m"]

_ROWS_SEEN = 2**12
# A channel with more values than this is a rounded signal, and not a switch or a symbol.
MANY_LEVELS = 32
# On a lattice, this share of the gaps between values are whole steps, to within this of a step.
_MOSTLY, _WHOLE = 0.9, 0.05
# Over the variance of rounding: what a direction needs to be real, and if too weak for float32.
_ABOVE_ROUNDING, _FAR_ABOVE = 3, 1e4
# Under this share of the strongest, a direction is the rounding of a decomposition in float64.
_FAINTEST = 1e-12
# A rank correlation above this shows an error that grows with the values.
_GROWS = 0.15


def lattice(rows: Rows) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The step of which each channel's values are multiples, or 0; and whether it spans many."""
    if rows.dtype.kind == "c":
        return np.zeros(rows.shape[1]), np.zeros(rows.shape[1], bool)
    gaps = np.diff(np.sort(np.ascontiguousarray(rows[:_ROWS_SEEN].T), 1), axis=1)
    distinct = gaps > 0
    step = np.where(distinct, gaps, np.inf).min(1, keepdims=True)
    whole = distinct & (abs(gaps / step - np.round(gaps / step)) < _WHOLE)
    n_gaps = distinct.sum(1)
    return np.where(whole.sum(1) > _MOSTLY * n_gaps, step[:, 0], 0), n_gaps > MANY_LEVELS


def rows_recur(rows: Rows) -> bool:
    """Whether every row recurs. A rounded signal has rare rows at its edges; symbols have none."""
    keys = (rows * np.random.default_rng(0).normal(size=rows.shape[1])).sum(1)
    return bool(np.unique(keys, return_counts=True)[1].min() > 2)


def float_spacing(rows: Rows) -> Float[np.ndarray, " m"]:
    """The distance between neighbouring floats of the type that each channel seems to have had."""
    head = rows[:_ROWS_SEEN].real
    with np.errstate(over="ignore"):
        short = (head.astype(np.float32) == head).all(0) & (np.round(head) != head).any(0)
    precision = np.where(short, np.finfo(np.float32).eps, np.finfo(np.float64).eps)
    return precision * np.sqrt(power(rows[:_ROWS_SEEN]).mean(0))


def real_directions(
    unit: Rows,
    scales: Float[np.ndarray, " m"],
    axes: Float[np.ndarray, "m m"],
    rounding: Float[np.ndarray, " m"],
) -> Bool[np.ndarray, " m"]:
    """Which principal axes of the standardised rows hold more than the channels' `rounding`
    variances. That includes some that are too weak for float32."""
    excess = scales**2 / np.maximum(power(axes) @ rounding, tiny(scales) ** 2)
    real = (excess > _ABOVE_ROUNDING) & (scales > WEAKEST * scales[0])
    faint = ~real & (excess > _FAR_ABOVE) & (scales > _FAINTEST * scales[0])
    if faint.any():
        # Values may have been rounded as floats and then scaled, which leaves no other trace than
        # an error that grows with them.
        errors, sizes = (
            abs(unit @ adjoint(axes[faint])),
            np.sqrt(power(unit) @ power(axes[faint]).T),
        )
        first, second = (one.argsort(0).argsort(0) / len(unit) - 0.5 for one in (errors, sizes))
        real[faint] = (first * second).mean(0) < _GROWS * first.var(0)
    real[0] = True
    return real
