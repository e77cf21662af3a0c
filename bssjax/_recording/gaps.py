"""Missing and clipped values, filled in so that their samples can count in a fit."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "S m"]

# Gibbs sweeps while the Gaussian is learnt, and once it is known.
_LEARNING_SWEEPS, _SWEEPS = 40, 15
# Added to the variances, so that channels which are copies of each other still have a precision.
_RIDGE = 1e-10
# The steps of a filling from the span, and the most that one is lengthened.
_SPAN_STEPS, _LONGEST = 6, 10


@dataclass(frozen=True)
class Gaussian:
    """The law that the fillings are drawn from."""

    mean: Float[np.ndarray, " m"]
    spread: Float[np.ndarray, " m"]
    precision: Float[np.ndarray, "m m"]  # of the standardised channels

    def fill(self, rows: Rows, sides: Int[np.ndarray, "S m"], rng: np.random.Generator) -> Rows:
        return _sweep(rows, sides, rng, self)[0]


def fit_gaussian(
    rows: Rows, sides: Int[np.ndarray, "S m"], rng: np.random.Generator
) -> tuple[Rows, Gaussian]:
    """By stochastic EM. Also returns the rows as it last filled them."""
    spread = np.nanstd(rows, 0)
    first = Gaussian(np.nanmean(rows, 0), np.where(spread > 0, spread, 1), np.eye(rows.shape[1]))
    return _sweep(rows, sides, rng, first, learn=True)


def _sweep(
    rows: Rows, sides: np.ndarray, rng: np.random.Generator, law: Gaussian, learn: bool = False
) -> tuple[Rows, Gaussian]:
    """Gibbs sampling, a channel at a time. A clipped value is drawn from beyond its rail."""
    from scipy.special import log_ndtr, ndtri_exp  # slow to import, and seldom needed

    given = (rows - law.mean) / law.spread
    unknown = np.isnan(rows) | (sides != 0)
    places = [(channel, np.flatnonzero(column)) for channel, column in enumerate(unknown.T)]
    filled, mean, precision = np.nan_to_num(given), np.zeros(rows.shape[1]), law.precision
    for _ in range(_LEARNING_SWEEPS if learn else _SWEEPS):
        if learn:
            mean = filled.mean(0)
            covariance = filled.T @ filled / len(filled) - np.outer(mean, mean)
            precision = np.linalg.inv(covariance + _RIDGE * np.eye(len(mean)))
        for channel, at in places:
            width, side = precision[channel, channel] ** -0.5, sides[at, channel]
            slope = filled[at] @ precision[channel] - mean @ precision[channel]
            centre, draw = filled[at, channel] - slope * width**2, rng.normal(size=len(at))
            if (railed := side != 0).any():
                margin = (side * (centre - given[at, channel]) / width)[railed]
                level = log_ndtr(margin) + log_ndtr(draw[railed])
                draw[railed] = -side[railed] * ndtri_exp(level)
            filled[at, channel] = centre + width * draw
    found = Gaussian(law.mean + law.spread * mean, law.spread, precision)
    return np.where(unknown, law.mean + law.spread * filled, rows), found


def fill_from_span(
    centred: Rows, reduce: Float[np.ndarray, "r m"], expand: Float[np.ndarray, "m r"]
) -> Rows:
    """With far more channels than sources, the channels present fix the others."""
    missing = np.isnan(centred)
    filled = np.where(missing, 0, centred)
    z = heard = filled @ reduce.T
    # Each step makes up for the share of the row that is missing.
    boost = 1 / np.maximum(1 - missing.mean(1, keepdims=True), 1 / _LONGEST)
    for _ in range(_SPAN_STEPS):
        z = z + (1 + boost) / 2 * (heard + (z @ expand.T * missing) @ reduce.T - z)
    return np.where(missing, z @ expand.T, centred)
