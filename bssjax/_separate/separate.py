"""`separate`: from a recording to its sources, with nothing to tune."""

import functools
from collections.abc import Sequence
from contextlib import closing
from typing import Any, Literal

import numpy as np

from bssjax._inference.engines import ENGINES
from bssjax._inference.samples import time_mesh
from bssjax._model import checks
from bssjax._model.algebra import n_parts, widest
from bssjax._model.containers import Mixture, Prior
from bssjax._nonnegative.stages import is_bounded
from bssjax._recording import screening
from bssjax._recording.prepared import Prepared, Request
from bssjax._recording.screening import warn
from bssjax._runtime.blas import one_blas_thread
from bssjax._runtime.programs import default_device
from bssjax._runtime.progress import progress_bar
from bssjax._search.outcome import Outcome, fit_recording
from bssjax._search.passes import Passes
from bssjax._search.pilots import check_pilots
from bssjax._search.runner import Run, Runner
from bssjax._separate.archive import PathLike
from bssjax._separate.checkpoint import Journal
from bssjax._separate.nonnegative import separate_bounded
from bssjax._separate.report import present
from bssjax._separate.result import Separation, attach, check_new_file
from bssjax._separate.review import review
from bssjax._stages.constraints import Constraints, check_constraints, complete_constraints
from bssjax._structure.fitting import (
    N_AXES,
    Structure,
    as_run,
    learn_structure,
    refit,
    start_plainly,
)
from bssjax._structure.stage import check_structure
from bssjax._structure.stretches import choose_frames


def separate(
    x: Any,
    n_sources: int | Literal["auto"] | None = None,
    *,
    structure: Literal["time", "image"] | None = None,
    nonnegative: bool = False,
    sum_to_one: bool = False,
    mixture: Mixture | None = None,
    pilots: Any = None,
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
    """Separate the recording x (T, m), real or complex: x = A s + offset + noise.

    NaN marks a missing value. `n_sources` is by default the rank of x. It may exceed m, and "auto"
    chooses it by evidence. Learnt sources have zero mean and unit prior variance, and come in order
    of the variance that they explain, each column of A with its largest entry real and positive.

    Rows are taken as independent, unless `structure` is "time", or "image" for x (H, W, m). Their
    order then helps to separate and to denoise, and a picture's results are (H, W, n).

    With `nonnegative`, x = A s + noise with s >= 0, each source of mean 1. With `sum_to_one` the
    sources of each sample also sum to 1. x may then be a picture (H, W, m), and `n_sources` is by
    default "auto". docs/nonnegative.md says which other options go with them.

    Everything is learnt but what you give: the sources' `mixture`, the `noise_var` (scalar, (m,)
    or (m, m)), a `prior`. A mixture or a prior fixes scale and order itself. With a mixture,
    `pilots` (P, n) are the first P samples' sources, NaN where unknown; they fix order and phase.

    `noise` is "equal" or "per_channel" to learn it in that form, or "none" for the usual ICA.
    "auto" chooses the form, and learns only a noise that the data show: see `noise_range`. With
    `outliers="auto"`, lone huge values and stretches of a fill value count as missing, and values
    at a converter's limit as clipped; "keep" takes all values as they are.

    `expectation` overrides the engine ("exact" or "ep"). `max_iter` bounds the passes of each run.
    `progress` shows a bar (default: on a terminal, after two seconds). `checkpoint` names a file
    from which the same call resumes. A memory-mapped x is streamed, and `out` names a new .npy
    file for the sources. `devices`, such as `jax.devices()`, share the passes over all the data.
    """
    checks.check_choice("structure", structure, (None, *N_AXES))
    if is_bounded(nonnegative, sum_to_one):
        return separate_bounded(
            x,
            Constraints(n_sources, mixture, noise_var, prior),
            separate,
            structure=structure,
            sum_to_one=sum_to_one,
            noise=noise,
            outliers=outliers,
            expectation=expectation,
            max_iter=max_iter,
            seed=seed,
            out=out,
            devices=devices,
            pilots=pilots,
            checkpoint=checkpoint,
        )
    x, names, extent = screening.as_ordered(x, structure)
    checks.check_choice("expectation", expectation, ENGINES)
    checks.check_choice("outliers", outliers, ("auto", "keep"))
    check_structure(x, structure, mixture)
    max_iter, seed = checks.check_count("max_iter", max_iter), checks.check_count("seed", seed, 0)
    check_new_file(out)
    if devices is not None and time_mesh(devices).is_multi_process:
        raise ValueError("separate runs in one process: across several, use fit with shard")
    devices = [default_device()] if devices is None else list(devices)
    constraints = Constraints(n_sources, mixture, noise_var, prior)
    constraints = check_constraints(constraints, noise, x.shape[1], widest(x))
    if pilots is not None:
        pilots = check_pilots(pilots, constraints.mixture, len(x))

    data, constraints = _prepare(x, names, constraints, noise, outliers, expectation, seed)
    arguments = constraints, pilots, extent, structure, expectation, seed, noise, outliers
    journal = Journal(checkpoint, data, arguments)
    bar = progress_bar(progress, desc="separate", unit=" passes")

    def report(n_iterations: int, objective: float) -> None:
        bar.set_postfix_str(f"objective {objective - data.units.log_volume:.5f} a sample", False)
        bar.update(n_iterations)

    runs: list[Run] = []

    def search(samples: Prepared, known: Constraints) -> Outcome:
        with closing(Passes(samples, devices)) as passes:
            runner = Runner(passes, expectation, journal, report, runs)
            return fit_recording(runner, known, pilots, noise, max_iter, seed)

    with bar, one_blas_thread():
        framed = None if structure is None else choose_frames(data, extent, constraints, seed)
        if framed is None:
            outcome = search(data, constraints)
        else:
            outcome = start_plainly(search, data, framed, constraints, seed)
            outcome, found = refit(outcome, data.units, framed, noise_var is not None, devices[0])
            runs.append(as_run(outcome.best, data.units))
        model, history, uncertainty, order = present(outcome, data.units, constraints, noise)
        learnt = None if structure is None else Structure(structure, None)
        if structure is not None and framed is not None:
            # The coefficients have no mean but the one that was taken out.
            model = model.replace(offset=data.units.centre)
            learnt = learn_structure(structure, found, model, data, framed, extent, devices[0])

    converged = review(outcome, order, structure is None and n_parts(x) == 1)
    journal.save(model)
    options = {"structure": structure, "mixture": mixture, "noise": noise, "noise_var": noise_var}
    options |= {"outliers": outliers, "prior": prior, "expectation": expectation}
    result = Separation(
        model,
        history,
        converged,
        outcome.best.state.expectation,
        outcome.evidence,
        _requested=expectation,
        _uncertainty=uncertainty,
        _faults=data.faults,
        _device=(devices[0].platform, devices[0].id),
        _runs=tuple(runs),
        _pilots=pilots,
        _structure=learnt,
        _refit=functools.partial(separate, max_iter=max_iter, progress=False, **options),
    )
    return attach(result, x, extent, out)


def _prepare(
    x: np.ndarray,
    names: Sequence[Any],
    constraints: Constraints,
    noise: str,
    outliers: str,
    expectation: str,
    seed: int,
) -> tuple[Prepared, Constraints]:
    has_mixing_prior = constraints.prior.mixing_var is not None
    request = Request(
        constraints.n_sources,
        noise,
        constraints.noise_var,
        outliers,
        has_mixing_prior,
        n_parts(x) == 2,
    )
    screening.check_size(x.shape, request.reducible_to)
    data = Prepared(x, names, seed, request)
    units = data.units
    if constraints.n_sources is None and units.rank < units.live.sum():
        warn(f"the {units.live.sum()} channels have rank {units.rank}: found that many sources")
    if (n_sources := constraints.n_sources or units.rank) == "auto":
        return data, constraints
    if n_sources > screening.MOST_SOURCES:
        raise ValueError(
            f"{n_sources} sources are too many: the limit for n_sources is {screening.MOST_SOURCES}"
        )
    constraints, n_fitted = constraints._replace(n_sources=n_sources), len(units.reduce)
    return data, complete_constraints(constraints, x.shape[1], widest(x), n_fitted, expectation)
