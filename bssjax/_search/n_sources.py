"""The number of sources, by penalised evidence."""

import math
from dataclasses import replace

import numpy as np

from bssjax._model.algebra import n_parts
from bssjax._recording.screening import MOST_SOURCES
from bssjax._recording.units import Units
from bssjax._search.runner import Runner
from bssjax._stages.plan import choose_model, finish
from bssjax._stages.redundancy import redundancy
from bssjax._stages.search import PER_CHANNEL, Fitted, Search, sizes


def choose_n_sources(
    search: Search, runner: Runner, units: Units
) -> tuple[Search, Fitted, dict[int, float]]:
    """Raise the evidence a source at a time, from the number that the covariance suggests."""
    scale = np.sqrt(search.channels.noise_pattern)
    axes, spreads, _ = np.linalg.svd(search.channels.root / scale[:, None], full_matrices=False)
    # One source too many is made of noise, so it is the noise's samples that count against it.
    weakest = search.stretch @ (axes[:, -1:].conj() / scale[:, None])
    of_noise = search.among_rows(redundancy(weakest)[0])
    most = min(units.rank, MOST_SOURCES)
    best = min(_covariance_rank(spreads**2, len(search.rows) / of_noise), most)
    fits: dict[int, tuple[Search, Fitted]] = {}
    while untried := [n for n in (best, best - 1, best + 1) if 1 <= n <= most and n not in fits]:
        for n_sources in untried:
            runner.compile_ahead(one := replace(search, n_sources=n_sources))
            fits[n_sources] = choose_model(one)
        shared = replace(search, redundancy=max(fits[best][0].redundancy, of_noise))
        evidence = {n: _evidence(fits[n][1], shared.parameter_cost) for n in sorted(fits)}
        best = max(evidence, key=evidence.__getitem__)
    shift = len(search.rows) * units.log_volume
    return fits[best][0], finish(*fits[best]), {n: nats - shift for n, nats in evidence.items()}


def _evidence(fitted: Fitted, parameter_cost: float) -> float:
    """The objective, less BIC's penalty for every free parameter."""
    (n_channels, n_sources), d = fitted.model.mixing.shape, n_parts(fitted.model.mixing)
    count = d * n_channels * (n_sources + 1) + (2 + d) * (sizes(fitted.model.mixture) - 1).sum()
    count += n_channels if fitted.noise == PER_CHANNEL else 1
    return float(fitted.objective - count * parameter_cost)


def _covariance_rank(variances: np.ndarray, count: float) -> int:
    """The number of components that BIC gives probabilistic PCA."""
    size = len(variances)

    def cost(n: int) -> float:
        log_det = np.log(variances[:n]).sum() + (size - n) * np.log(variances[n:].mean())
        return count * log_det + (size * n - n * (n - 1) / 2) * math.log(count)

    return min(range(1, size), key=cost, default=1)
