"""`separate`: from a recording to its sources, with nothing to tune."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, Literal

import jax
import numpy as np
from tqdm import tqdm

from bssjax._inference.engines import ENGINES
from bssjax._inference.samples import time_mesh
from bssjax._loop.driver import Status
from bssjax._model import checks
from bssjax._model.containers import PARAMETERS, Mixture, Prior
from bssjax._recording import screening
from bssjax._recording.prepared import Prepared, Request
from bssjax._recording.screening import warn
from bssjax._runtime.blas import one_blas_thread
from bssjax._runtime.programs import default_device
from bssjax._search import blind
from bssjax._search.doubt import find_doubt
from bssjax._search.informed import fit_informed
from bssjax._search.knowledge import Knowledge, check_knowledge, complete_knowledge
from bssjax._search.n_sources import choose_n_sources
from bssjax._search.noise import NOISES, negligible
from bssjax._search.passes import Passes
from bssjax._search.runner import Climb, Runner
from bssjax._search.search import CLOSELY, ROUGHLY, Search
from bssjax._separate.archive import PathLike
from bssjax._separate.checkpoint import Journal
from bssjax._separate.report import check_finite, present, review
from bssjax._separate.result import Separation, attach, check_new_file


def separate(
    x: Any,
    n_sources: int | Literal["auto"] | None = None,
    *,
    mixture: Mixture | None = None,
    noise: Literal["auto", "equal", "per_channel", "none"] = "auto",
    noise_var: Any = None,
    outliers: Literal["auto", "keep"] = "auto",
    prior: Prior | None = None,
    expectation: str = "auto",
    max_iter: int = 500,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
    devices: Sequence[Any] | None = None,
) -> Separation:
    """Separate the recording x (T, m): x = A s + offset + noise. NaN marks a missing value.

    `n_sources` is by default the rank of x. It may exceed m, and "auto" chooses it by evidence.
    Everything is learnt but what you give: the sources' `mixture`, the `noise_var` (scalar, (m,)
    or (m, m)), a `prior`. Learnt sources have zero mean and unit prior variance, and come in order
    of the variance that they explain, each column of A with its largest entry positive; a mixture
    or a prior fixes scale and order itself.

    `noise` is "equal" or "per_channel" to learn it in that form, or "none" for the usual ICA.
    "auto" chooses the form, and learns only a noise that the data show: see `noise_range`. With
    `outliers="auto"`, lone huge values count as missing, and those at a converter's limit as
    clipped; "keep" takes all values as they are.

    `expectation` overrides the engine ("exact" or "ep"). `max_iter` bounds the passes of each run.
    `progress` shows a bar (default: on a terminal, after two seconds). `checkpoint` names a file
    from which the same call resumes. A memory-mapped x is streamed, and `out` names a new .npy
    file for the sources. `devices`, such as `jax.devices()`, share the passes over all the data.
    """
    x, names = screening.as_recording(x)
    checks.check_choice("expectation", expectation, ENGINES)
    checks.check_choice("noise", noise, NOISES)
    checks.check_choice("outliers", outliers, ("auto", "keep"))
    if noise != "auto" and noise_var is not None:
        raise ValueError(f"noise={noise!r} cannot go with a noise_var: give one or the other")
    max_iter, seed = checks.check_count("max_iter", max_iter), checks.check_count("seed", seed, 0)
    check_new_file(out)
    if devices is not None and time_mesh(devices).is_multi_process:
        raise ValueError("separate runs in one process: across several, use fit with shard")
    devices = [default_device()] if devices is None else list(devices)
    knowledge = check_knowledge(x.shape[1], n_sources, mixture, noise_var, prior)

    has_mixing_prior = knowledge.prior.mixing_var is not None
    request = Request(knowledge.n_sources, noise, knowledge.noise_var, outliers, has_mixing_prior)
    screening.check_size(x.shape, request.reducible_to)

    data = Prepared(x, names, seed, request)
    units = data.units
    if knowledge.n_sources is None and units.rank < units.live.sum():
        warn(f"the {units.live.sum()} channels have rank {units.rank}: found that many sources")
    knowledge = complete_knowledge(
        knowledge, x.shape[1], len(units.reduce), units.rank, expectation
    )

    journal = Journal(checkpoint, data, (knowledge, expectation, seed, noise, outliers))
    learn = tuple(
        name for name in PARAMETERS if name != "noise" or np.ndim(knowledge.noise_var) < 2
    )
    hidden = None if progress is None else not progress
    with tqdm(desc="separate", unit=" passes", disable=hidden, delay=0 if progress else 2) as bar:

        def report(n_iterations: int, objective: float) -> None:
            bar.set_postfix_str(f"objective {objective - units.log_volume:.5f} a sample", False)
            bar.update(n_iterations)

        with closing(Passes(data, devices)) as passes, one_blas_thread():
            runner = Runner(passes, expectation, max_iter, journal, report, learn)
            search, best, evidence = _search(runner, knowledge, noise, seed)
            check_finite(best)
            doubt, redundancy = find_doubt(search, best, mixture is not None)

    converged = review(best, data.total / redundancy, knowledge)
    model, history, doubt = present(best, doubt, units, knowledge, noise)
    journal.save(model)
    result = Separation(
        model,
        history,
        converged,
        best.expectation,
        evidence,
        _requested=expectation,
        _doubt=doubt,
        _faults=data.faults,
        _device=(devices[0].platform, devices[0].id),
    )
    return attach(result, x, out)


def _search(
    runner: Runner, knowledge: Knowledge, noise: str, seed: int
) -> tuple[Search, Climb, dict[int, float] | None]:
    """Make every choice on the pilot samples, then fit all the data."""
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
        search, best = fit_informed(search, n_sources, mixture, units.prior_inward(prior))
    else:
        best = blind.run(search, n_sources)
    return search, _finish(search.runner, best), evidence


def _finish(runner: Runner, best: Climb) -> Climb:
    """Grow the sample in steps, so that few passes are needed over all of it."""
    data = runner.data
    while (count := 6 * best.count) < data.total / 2 and best.count < data.count:
        best = runner.climb(best, min(count, data.count), ROUGHLY, best.noise)
    if best.count == data.total and best.progress.status == Status.CONVERGED:
        return best
    # Long passes are dear, and the last standard error is a small part of the estimate's own.
    errors = ROUGHLY if data.total > 2 * data.pilot_count else CLOSELY
    return runner.climb(best, None, errors, best.noise)
