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


def _halves(x: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Stretches keep what neighbouring samples share. A picture's are bands of its rows.

    The halves share no sample. Bootstrap samples would, and so agree on what is mere chance.
    """
    count = min(_N_STRETCHES, len(x))
    room = len(x) // count
    length = math.ceil(room * min(2 * _MOST_NUMBERS / x.size, 1))
    halves = np.array_split(rng.permutation(count) * room, 2)
    return [
        np.asarray(x[np.add.outer(np.sort(starts), np.arange(length)).ravel()]) for starts in halves
    ]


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

    def match(these: np.ndarray, those: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these sources, which of those it is, and the cosine of their angle."""
        # A regression, since posterior means can correlate even where they recur exactly.
        weights = abs(np.linalg.lstsq(those, these)[0]).T
        weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-30
        pairs = linear_sum_assignment(-weights)
        return pairs[1], weights[pairs]

    own, scores = sources(result), []
    for seed in range(1, n_runs + 1, 2):
        with warnings.catch_warnings(action="ignore", category=SeparationWarning):
            first, second = (
                sources(refit(half, n_sources, seed=seed + index))
                for index, half in enumerate(_halves(x, rng))
            )
        cosines = match(first, second)[1][match(own, first)[0]]
        scores.append(np.maximum(cosines - np.sqrt(np.maximum(1 - cosines**2, 0)), 0))
    return np.mean(scores, 0)
