"""`separate`: from a recording to its sources, with nothing to tune."""

import hashlib
import math
from collections.abc import Callable, Sequence
from importlib.metadata import version
from operator import itemgetter
from typing import Any, Literal

import jax
import numpy as np
from tqdm import tqdm

from bssjax import _checks
from bssjax._inference.engines import CHEAP_LABELS_UNDERDETERMINED, count_labels, exact_engine
from bssjax._inference.samples import time_mesh
from bssjax._loop.driver import History, Status
from bssjax._model import PARAMETERS, Mixture, Model, Prior, rescale, source_moments
from bssjax._separate import screening
from bssjax._separate.checkpoint import Journal
from bssjax._separate.data import Prepared
from bssjax._separate.known import fit_known, reorder
from bssjax._separate.result import Separation, attach, check_new_file, source_power
from bssjax._separate.runner import Climb, Runner
from bssjax._separate.screening import warn
from bssjax._separate.search import CLOSELY, ROUGHLY, Search, evidence, near_gaussian, pad, sizes
from bssjax._separate.units import Units
from bssjax._storage import PathLike

MOST_SOURCES = 256
_FLOAT64 = np.dtype(np.float64)


def separate(
    x: Any,
    n_sources: int | Literal["auto"] | None = None,
    *,
    mixture: Mixture | None = None,
    noise_var: Any = None,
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

    `expectation` overrides the engine ("exact" or "ep"). `max_iter` bounds the passes of each run.
    `progress` shows a bar (default: on a terminal, after two seconds). `checkpoint` names a file
    from which the same call resumes. A memory-mapped x is streamed, and `out` names a new .npy
    file for the sources. `devices`, such as `jax.devices()`, share the passes over all the data.
    """
    x, names = screening.as_recording(x)
    screening.check_size(x.shape)
    _checks.check_choice("expectation", expectation, ("auto", "exact", "ep"))
    max_iter, seed = _checks.check_count("max_iter", max_iter), _checks.check_count("seed", seed, 0)
    check_new_file(out)
    if devices is not None and time_mesh(devices).is_multi_process:
        raise ValueError("separate runs in one process: across several, use fit with shard")
    if mixture is not None:
        mixture = _checks.check_mixture(mixture, _FLOAT64)
    if noise_var is not None:
        noise_var = _checks.check_noise(noise_var, x.shape[1], _FLOAT64)
    n_sources = _requested_sources(n_sources, mixture, prior)

    tied_to_channels = noise_var is not None or getattr(prior, "mixing_var", None) is not None
    data = Prepared(x, names, seed, tied_to_channels, devices)
    units = data.units
    if n_sources is None:
        n_sources = units.rank
        if units.rank < units.live.sum():
            warn(f"the {units.live.sum()} channels have rank {units.rank}: found that many sources")
    if n_sources != "auto":
        _check_limits(n_sources, len(units.reduce), mixture, expectation)
        prior = _check_prior(prior, x.shape[1], n_sources, mixture)

    given = n_sources, mixture, noise_var, prior, expectation, seed
    journal = Journal(checkpoint, "" if checkpoint is None else _fingerprint(data, given), units)
    learn = tuple(name for name in PARAMETERS if name != "noise" or noise_var is None)
    hidden = None if progress is None else not progress
    with tqdm(desc="separate", unit=" passes", disable=hidden, delay=0 if progress else 2) as bar:

        def report(n_iterations: int, objective: float) -> None:
            bar.set_postfix_str(f"objective {objective - units.log_volume:.5f} a sample", False)
            bar.update(n_iterations)

        runner = Runner(data, expectation, max_iter, journal, report, learn)
        search = Search(runner, seed, None if noise_var is None else units.noise_inward(noise_var))
        scores = None
        if n_sources == "auto":
            best, scores = _choose_n_sources(search)
        elif mixture is not None or jax.tree.leaves(prior):
            search, best = fit_known(search, n_sources, mixture, units.prior_inward(prior))
        else:
            best = search.run(n_sources)
        best = _finish(search.runner, best)

    converged = _review(best, data, pinned=getattr(prior, "mixing_var", None) is not None)
    outward = _presenter(best, units, mixture, noise_var, prior)
    history = _present_history(best, outward, units)
    result = Separation(
        outward(best.model), history, converged, best.expectation, scores, _requested=expectation
    )
    return attach(result, x, out)


def _requested_sources(n_sources: Any, mixture: Mixture | None, prior: Prior | None) -> Any:
    if isinstance(n_sources, str):
        _checks.check_choice("a named n_sources", n_sources, ("auto",))
        if mixture is not None or prior is not None:
            raise ValueError('n_sources="auto" cannot go with a mixture or a prior')
        return n_sources
    if n_sources is not None:
        n_sources = _checks.check_count("n_sources", n_sources)
    if mixture is not None:
        if n_sources not in (None, len(mixture.weights)):
            raise ValueError(
                f"n_sources is {n_sources}, but the mixture has {len(mixture.weights)}"
            )
        if not (source_moments(mixture)[1] > 0).all():
            raise ValueError("a source of the mixture is constant")
        return len(mixture.weights)
    if n_sources is None and np.ndim(mean := getattr(prior, "mixing_mean", None)) == 2:
        return np.shape(mean)[1]
    return n_sources


def _check_limits(
    n_sources: int, n_sensors: int, mixture: Mixture | None, expectation: str
) -> None:
    if n_sources > MOST_SOURCES:
        raise ValueError(
            f"{n_sources} sources are too many: the limit for n_sources is {MOST_SOURCES}"
        )
    n_labels = 2**n_sources if mixture is None else count_labels(mixture)
    if expectation == "exact":
        exact_engine(n_labels)
    elif (
        expectation == "auto" and n_sources > n_sensors and n_labels > CHEAP_LABELS_UNDERDETERMINED
    ):
        raise ValueError(
            f"{n_sources} sources from {n_sensors} independent channels need a sum over every "
            f"combination of their Gaussians, and the limit is {CHEAP_LABELS_UNDERDETERMINED} "
            "(13 sources of two Gaussians): ask for fewer sources"
        )


def _check_prior(
    prior: Prior | None, n_sensors: int, n_sources: int, mixture: Mixture | None
) -> Prior:
    """A learnt mixture's size is not known yet, so its Gamma prior is one value a source."""
    column = np.ones((n_sources, 1))
    like = Model(np.ones((n_sensors, n_sources)), mixture or Mixture(column, column, column), 1.0)
    prior = _checks.check_prior(prior, like)
    return prior if mixture is None else prior.replace(variance_shape=None, variance_rate=None)


def _fingerprint(data: Prepared, given: Any) -> str:
    digest = hashlib.sha256(
        repr((version("bssjax"), data.x.shape, jax.tree.structure(given))).encode()
    )
    for leaf in (data.rows, *jax.tree.leaves(given)):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


def _choose_n_sources(search: Search) -> tuple[Climb, dict[int, float]]:
    """Climb the evidence, from the number that the covariance alone suggests."""
    data = search.runner.data
    most = min(data.units.rank, MOST_SOURCES)
    best = min(_covariance_rank(data.units, data.pilot_count), most)
    fits: dict[int, Climb] = {}
    while untried := [n for n in (best, best - 1, best + 1) if 1 <= n <= most and n not in fits]:
        fits |= {n: search.run(n) for n in untried}
        best = max(fits, key=lambda n: evidence(fits[n]))
    shift = data.pilot_count * data.units.log_volume
    return fits[best], {n: evidence(fits[n]) - shift for n in sorted(fits)}


def _covariance_rank(units: Units, count: int) -> int:
    """The number of components that BIC gives probabilistic PCA."""
    scale = np.sqrt(units.noise_pattern)
    values = np.linalg.svd(units.covariance / np.outer(scale, scale), compute_uv=False)
    size = len(values)

    def cost(n: int) -> float:
        log_det = np.log(values[:n]).sum() + (size - n) * np.log(values[n:].mean())
        return count * log_det + (size * n - n * (n - 1) / 2) * math.log(count)

    return min(range(1, size), key=cost, default=1)


def _finish(runner: Runner, best: Climb) -> Climb:
    """Grow the sample in steps, so that few passes are needed over all of it."""
    data = runner.data
    while (count := 6 * best.count) < data.total / 2 and best.count < data.count:
        best = runner.climb(best, min(count, data.count), ROUGHLY, best.equal_noise)
    if (
        best.count == data.total
        and data.devices is None
        and best.progress.status == Status.CONVERGED
    ):
        return best
    return runner.climb(best, None, CLOSELY, best.equal_noise)


def _review(best: Climb, data: Prepared, pinned: bool) -> bool:
    """Whether the fit converged. Warns of what makes the result doubtful."""
    status = Status(int(best.progress.status))
    if status == Status.NON_FINITE:
        raise FloatingPointError(
            "the likelihood is not finite at any start: check that mixture, noise_var and prior "
            "are in the units of x"
        )
    if status == Status.MAX_ITER:
        warn(
            f"the fit did not converge in {best.progress.n_iter} iterations: raise max_iter, or "
            'ask for fewer sources (n_sources="auto" chooses)'
        )
    elif status == Status.STALLED:
        warn(
            "the fit stopped before it converged, as no step improved it: try fewer sources, "
            'another seed, or expectation="exact"'
        )
    gaussian = near_gaussian(best.model, data.total).sum()
    if gaussian > 1 and not pinned:
        warn(
            f"{gaussian} sources are too near Gaussian to be told apart, so any rotation of them "
            'fits as well: use more samples, fewer sources (n_sources="auto"), or a prior on A'
        )
    return status == Status.CONVERGED


def _presenter(
    best: Climb, units: Units, mixture: Mixture | None, noise_var: Any, prior: Prior | None
) -> Callable[[Model], Model]:
    """The map from the fit's models to the user's units and the result's scale, sign and order."""
    equal_noise = best.equal_noise and units.may_be_equal

    def convert(model: Model) -> Model:
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
        model = units.model_outward(model, equal_noise)
        weights = model.mixture.weights / model.mixture.weights.sum(1, keepdims=True)
        learnt = pad(model.mixture.replace(weights=weights), sizes(model.mixture).max())
        model = model.replace(mixture=mixture or learnt)
        return model if noise_var is None else model.replace(noise_var=noise_var)

    if mixture is not None:
        return convert
    final = convert(best.model)
    mean, var = source_moments(final.mixture)
    order, scale = np.arange(len(mean)), np.ones_like(var)
    if not jax.tree.leaves(prior):
        scale = np.sqrt(var)
    if prior is None or prior.mixing_var is None or not prior.mixing_mean.any():
        scale = scale * np.where(final.mixing[abs(final.mixing).argmax(0), order] < 0, -1, 1)
        order = np.argsort(-source_power(final), kind="stable")
    return lambda model: reorder(rescale(convert(model), mean, scale), order)


def _present_history(best: Climb, outward: Callable[[Model], Model], units: Units) -> History:
    inner = best.history
    stacked = Model(inner.mixing, inner.mixture, inner.noise_var, inner.offset)
    rows = [outward(jax.tree.map(itemgetter(i), stacked)) for i in range(len(inner.objective))]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    objective = inner.objective.astype(float) - best.count * units.log_volume
    return History(objective, inner.step_size, **vars(models))
