"""The whole search: every choice on the pilot samples, and then a fit of all the data."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bssjax._inference.engines import count_labels
from bssjax._loop.driver import Status
from bssjax._search import blind
from bssjax._search.doubt import Doubt, find_doubt
from bssjax._search.informed import fit_informed
from bssjax._search.knowledge import Knowledge
from bssjax._search.n_sources import choose_n_sources
from bssjax._search.noise import negligible
from bssjax._search.pilots import prepare_pilots
from bssjax._search.runner import Climb, Runner
from bssjax._search.search import CLOSELY, ROUGHLY, Search

_FEW_LABELS = 128


class Outcome(NamedTuple):
    search: Search
    best: Climb
    evidence: dict[int, float] | None
    doubt: Doubt
    redundancy: np.ndarray  # of each source
    # How many sources cannot be told from another, if their mixtures are not what shows it.
    n_alike: int | None = None


def fit_recording(
    runner: Runner, knowledge: Knowledge, pilots: Any, noise: str, seed: int
) -> Outcome:
    n_sources, mixture, noise_var, prior = knowledge
    units, evidence = runner.data.units, None
    search = Search(runner, seed, noise, None)
    if noise_var is not None:
        search.noise_var = units.noise_inward(noise_var)
    elif noise == "none" or (units.channel_noise is not None and not units.knows_noise):
        search.noise = "none"
        if n_sources == "auto" or n_sources > len(units.reduce):
            search.noise_var = negligible(search)
    elif units.knows_noise:
        search.noise_var = units.noise_pattern
    if n_sources == "auto":
        best, evidence = choose_n_sources(search)
    elif mixture is not None or jax.tree.leaves(prior):
        known = (
            None
            if pilots is None or mixture is None
            else prepare_pilots(runner.data, pilots, mixture)
        )
        search, best = fit_informed(search, n_sources, mixture, units.prior_inward(prior), known)
    else:
        best = blind.run(search, n_sources)
    best = _finish(search.runner, best)
    if best.progress.status == Status.NON_FINITE:
        raise FloatingPointError(
            "the likelihood is not finite at any start: check that mixture, noise_var and prior "
            "are in the units of x"
        )
    return Outcome(search, best, evidence, *find_doubt(search, best, mixture is not None))


def _finish(runner: Runner, best: Climb) -> Climb:
    """Grow the sample in steps, so that few passes are needed over all of it."""
    data = runner.data
    while (count := 6 * best.count) < data.total / 2 and best.count < data.count:
        best = runner.climb(best, min(count, data.count), ROUGHLY, best.noise)
    if best.count == data.total and best.progress.status == Status.CONVERGED:
        return best
    # Long passes are dear, and the last standard error is a small part of the estimate's own.
    long = data.total > 2 * data.pilot_count
    few = count_labels(best.model.mixture) <= _FEW_LABELS and runner.expectation == "auto"
    if few and data.total > 6 * data.pilot_count and best.noise != "fixed":
        # Propagation's own error is no longer small beside that of so many samples.
        runner = replace(runner, expectation="exact")
    return runner.climb(best, None, ROUGHLY if long else CLOSELY, best.noise)
