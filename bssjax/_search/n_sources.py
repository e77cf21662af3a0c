"""The number of sources, by penalised evidence."""

import math

import numpy as np

from bssjax._recording.units import Units
from bssjax._search import blind
from bssjax._search.knowledge import MOST_SOURCES
from bssjax._search.runner import Climb
from bssjax._search.search import Search, evidence


def choose_n_sources(search: Search) -> tuple[Climb, dict[int, float]]:
    """Climb the evidence, from the number that the covariance alone suggests."""
    data = search.runner.data
    most = min(data.units.rank, MOST_SOURCES)
    best = min(_covariance_rank(data.units, data.pilot_count), most)
    fits: dict[int, Climb] = {}
    while untried := [n for n in (best, best - 1, best + 1) if 1 <= n <= most and n not in fits]:
        fits |= {n: blind.run(search, n) for n in untried}
        redundant = search.redundant
        best = max(fits, key=lambda n: evidence(fits[n], redundant))
    shift = data.pilot_count * data.units.log_volume
    return fits[best], {n: evidence(fits[n], redundant) - shift for n in sorted(fits)}


def _covariance_rank(units: Units, count: int) -> int:
    """The number of components that BIC gives probabilistic PCA."""
    scale = np.sqrt(units.noise_pattern)
    values = np.linalg.svd(units.covariance / np.outer(scale, scale), compute_uv=False)
    size = len(values)

    def cost(n: int) -> float:
        log_det = np.log(values[:n]).sum() + (size - n) * np.log(values[n:].mean())
        return count * log_det + (size * n - n * (n - 1) / 2) * math.log(count)

    return min(range(1, size), key=cost, default=1)
