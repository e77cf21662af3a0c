"""A prepared recording put through the stages."""

from typing import Any, NamedTuple

import numpy as np

from bssjax._loop.driver import Status
from bssjax._search.n_sources import choose_n_sources
from bssjax._search.pilots import prepare_pilots
from bssjax._search.runner import Runner
from bssjax._stages.constraints import Constraints
from bssjax._stages.plan import find_model
from bssjax._stages.search import SEARCH_SAMPLES, Fitted, Search
from bssjax._stages.uncertainty import Uncertainty, find_uncertainty


class Outcome(NamedTuple):
    search: Search
    best: Fitted
    evidence: dict[int, float] | None
    uncertainty: Uncertainty
    # The sources that cannot be told from another, if their mixtures are not what shows it.
    alike: np.ndarray | None = None


def fit_recording(
    runner: Runner, constraints: Constraints, pilots: Any, noise: str, max_iter: int, seed: int
) -> Outcome:
    (n_sources, mixture, noise_var, prior), data = constraints, runner.passes.data
    units, evidence = data.units, None
    if noise_var is not None:
        noise_var = units.noise_inward(noise_var)
    elif units.channels.n_left_out and noise != "none":
        noise_var = units.channels.noise_pattern
    elif units.channel_noise is not None:  # principal components, which have no noise of their own
        noise = "none"
    search = Search(
        runner,
        lambda shape: np.random.default_rng(seed).random(shape),
        data.rows[:SEARCH_SAMPLES],
        data.stretch,
        data.total,
        units.channels,
        n_sources,
        noise,
        noise_var,
        mixture,
        units.prior_inward(prior),
        None if pilots is None or mixture is None else prepare_pilots(data, pilots, mixture),
        max_iter,
    )
    if n_sources == "auto":
        search, best, evidence = choose_n_sources(search, runner, units)
    else:
        runner.compile_ahead(search)
        search, best = find_model(search)
    if best.status == Status.NON_FINITE:
        raise FloatingPointError(
            "the likelihood is not finite at any start: check that mixture, noise_var and prior "
            "are in the units of x"
        )
    return Outcome(search, best, evidence, find_uncertainty(search, best))
