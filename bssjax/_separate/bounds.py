"""The sources of a recording of any length, under a model in which they cannot be negative."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bssjax._inference.samples import Samples
from bssjax._model.checks import check_model, working_dtype
from bssjax._model.containers import Model
from bssjax._model.exponentials import Exponentials
from bssjax._nonnegative.posterior import describe
from bssjax._nonnegative.subspace import EVEN, Misfit, least_squares
from bssjax._recording.faults import Faults
from bssjax._recording.screening import Raw
from bssjax._runtime import programs

# Programs take a power of two of samples, at least the first number, in blocks of the second.
PIECE, _BLOCK = 2**12, 512


@dataclass(frozen=True)
class Bounds:
    """What a fit learnt besides its model: see `Misfit` and `Unmixed`."""

    excess: Float[np.ndarray, ""]
    own: Float[np.ndarray, ""]
    growth: Float[np.ndarray, ""]
    crosstalk: Float[np.ndarray, "n n n"]
    shares: Float[np.ndarray, " n"]  # of the recording's mean square


def has_bounds(model: Any) -> bool:
    return isinstance(getattr(model, "mixture", None), Exponentials)


def check_result_model(model: Model) -> Model:
    """Of the priors that are no `Mixture`, a result holds only those that `separate` fits."""
    return check_model(model, wide=True, any_prior=has_bounds(model))


def within_bounds(model: Model, ends: tuple[Any, Any]) -> tuple[Any, Any]:
    if not has_bounds(model):
        return ends
    lower, upper = (end.clip(0, 1 if model.mixture._sums_to_one else None) for end in ends)
    return lower, upper


def padded(y: np.ndarray, covariance: np.ndarray, size: int) -> tuple[Samples, np.ndarray]:
    rows: Any = np.array([0, len(y)], np.int32)
    x: Any = y.take(np.arange(size), 0, mode="wrap")
    return Samples(x, rows=rows, block_size=_BLOCK), covariance.take(
        np.arange(size), 0, mode="wrap"
    )


def cast_floats(tree: Any, dtype: Any) -> Any:
    leaves = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, leaves)


def fill_bounded(
    out: np.ndarray,
    field: str,
    x: Raw,
    mass: float,
    model: Model,
    bounds: Bounds | None,
    faults: Faults | None,
    device: Any,
) -> None:
    """Write the "mean", "var", "interval" or "evidence" of each row of x into `out`."""
    prior, live, n_sources = model.mixture, model.mixing.any(1), model.mixing.shape[1]
    misfit = EVEN if bounds is None else Misfit(bounds.excess, bounds.own, bounds.growth)
    crosstalk = np.zeros((n_sources,) * 3) if bounds is None else bounds.crosstalk
    noise_var, whole = np.broadcast_to(model.noise_var, live.shape)[live], prior._sums_to_one
    sizes = 1.0 if whole else prior.moments()[0]
    for first in range(0, len(x), PIECE):
        rows = x[first : first + PIECE]
        rows = ((rows if faults is None else faults.as_missing(rows)) - model.offset)[:, live]
        y, covariance, log_rest = least_squares(
            model.mixing[live], noise_var, misfit, rows, whole, sizes
        )
        # In the sources' own units, which a prior on A may have put beyond float32.
        unit = np.broadcast_to(sizes, n_sources)
        square = np.outer(unit, unit)
        scaled = prior.replace(log_rates=prior.log_rates + np.log(unit)[:, None])
        arrays = scaled, crosstalk * square / unit[:, None, None] ** 2, float(mass)
        arrays = cast_floats(
            (*arrays, *padded(y / unit, covariance / square, PIECE)), working_dtype(x)
        )
        program = programs.load(device, describe, *arrays, interval=field == "interval")
        found = np.asarray(program(*arrays)[field], float)[: len(y)]
        if field == "evidence":
            found += log_rest - np.log(unit).sum()
        else:
            found *= {"mean": unit, "var": unit**2, "interval": unit[:, None]}[field]
        out[first : first + PIECE] = found
