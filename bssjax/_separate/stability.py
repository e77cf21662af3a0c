"""How well each source recurs, in refits on resampled stretches of the recording."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._recording.screening import SeparationWarning

_N_STRETCHES = 32
_MOST_COMPARED = 2**14
# A refit takes at most this many numbers.
_MOST_NUMBERS = 2**24


def _resample(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Stretches keep what neighbouring samples share. A picture's are bands of its rows."""
    length = math.ceil(len(x) * min(_MOST_NUMBERS / x.size, 1) / _N_STRETCHES)
    starts = rng.integers(len(x), size=_N_STRETCHES)
    return np.asarray(x[np.add.outer(starts, np.arange(length)).ravel() % len(x)])


def find_stability(
    result: Any, x: np.ndarray, refit: Callable[..., Any], n_runs: int
) -> Float[np.ndarray, " n"]:
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    rng, n_sources = np.random.default_rng(0), result.model.mixing.shape[1]
    rows = x.reshape(-1, x.shape[-1])
    rows = np.asarray(rows[:: math.ceil(len(rows) / _MOST_COMPARED)])

    def sources(fitted: Any) -> np.ndarray:
        found = type(result)(fitted.model, _faults=result._faults).apply(rows).sources
        return (found - found.mean(0)) / (found.std(0) + 1e-30)

    own, scores = sources(result), np.zeros(n_sources)
    for seed in range(1, n_runs + 1):
        with warnings.catch_warnings(action="ignore", category=SeparationWarning):
            again = sources(refit(_resample(x, rng), n_sources, seed=seed))
        # A regression, since posterior means can correlate even where they recur exactly.
        weights = abs(np.linalg.lstsq(again, own)[0]).T
        weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-30
        matched = weights[linear_sum_assignment(-weights)]
        scores += np.maximum(matched - np.sqrt(np.maximum(1 - matched**2, 0)), 0)
    return scores / n_runs
