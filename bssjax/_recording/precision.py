"""What storage did to the values: their rounding, and the directions that hold nothing else."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bssjax._model.algebra import adjoint, power
from bssjax._stages.channels import WEAKEST

Rows = Inexact[np.ndarray, "S m"]


def lattice(rows: Rows) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The step of which each channel's values are multiples, or 0; and whether it spans many."""
    if rows.dtype.kind == "c":
        return np.zeros(rows.shape[1]), np.zeros(rows.shape[1], bool)
    gaps = np.diff(np.sort(np.ascontiguousarray(rows[:4096].T), 1), axis=1)
    distinct = gaps > 0
    step = np.where(distinct, gaps, np.inf).min(1, keepdims=True)
    whole = distinct & (abs(gaps / step - np.round(gaps / step)) < 0.05)
    n_gaps = distinct.sum(1)
    return np.where(whole.sum(1) > 0.9 * n_gaps, step[:, 0], 0), n_gaps > 32


def rows_recur(rows: Rows) -> bool:
    """Whether every row recurs. A rounded signal has rare rows at its edges; symbols have none."""
    keys = (rows * np.random.default_rng(0).normal(size=rows.shape[1])).sum(1)
    return bool(np.unique(keys, return_counts=True)[1].min() > 2)


def float_spacing(rows: Rows) -> Float[np.ndarray, " m"]:
    """The distance between neighbouring floats of the type that each channel seems to have had."""
    head = rows[:4096].real
    with np.errstate(over="ignore"):
        short = (head.astype(np.float32) == head).all(0) & (np.round(head) != head).any(0)
    precision = np.where(short, np.finfo(np.float32).eps, np.finfo(np.float64).eps)
    return precision * np.sqrt(power(rows[:4096]).mean(0))


def real_directions(
    unit: Rows,
    scales: Float[np.ndarray, " m"],
    axes: Float[np.ndarray, "m m"],
    rounding: Float[np.ndarray, " m"],
) -> Bool[np.ndarray, " m"]:
    """Which principal axes of the standardised rows hold more than the channels' `rounding`
    variances. That includes some that are too weak for float32."""
    excess = scales**2 / np.maximum(power(axes) @ rounding, 1e-300)
    real = (excess > 3) & (scales > WEAKEST * scales[0])
    faint = ~real & (excess > 1e4) & (scales > 1e-12 * scales[0])
    if faint.any():
        # Values may have been rounded as floats and then scaled, which leaves no other trace than
        # an error that grows with them.
        errors, sizes = (
            abs(unit @ adjoint(axes[faint])),
            np.sqrt(power(unit) @ power(axes[faint]).T),
        )
        ranks = [part.argsort(0).argsort(0) / len(unit) - 0.5 for part in (errors, sizes)]
        real[faint] = 12 * (ranks[0] * ranks[1]).mean(0) < 0.15
    real[0] = True
    return real
