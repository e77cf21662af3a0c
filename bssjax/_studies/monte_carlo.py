"""Monte Carlo studies: draw from a true model, fit and score, many trials at once."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Key
from tqdm import tqdm

from bssjax import metrics
from bssjax._algorithms.base import Algorithm, Problem
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._estimate.estimate import Estimate, estimate
from bssjax._inference.engines import count_labels
from bssjax._inference.samples import Samples, time_mesh
from bssjax._loop.driver import History, Status
from bssjax._loop.fit import Tolerance, check_algorithm, check_tolerance, run_fit
from bssjax._model.algebra import power
from bssjax._model.checks import check_choice, check_count, check_key, check_model, check_prior
from bssjax._model.containers import Model, Prior
from bssjax._model.sampling import Draw, sample
from bssjax._runtime.programs import count_cores
from bssjax._runtime.threads import Pool
from bssjax._runtime.tracing import compiled
from bssjax._stages.initialize import initialize

# An algorithm for `fit`; or `estimate`, with any of its options bound by `functools.partial`.
Method: TypeAlias = Algorithm | Callable[..., Estimate]

_SWEPT = ("noise_var", "prior", "n_samples", "algorithm")
# A batch runs until its slowest trial converges, and a CPU gains nothing once it leaves the cache.
_MOST_ON_CPU = 16


@dataclass(frozen=True, repr=False, eq=False)
class MonteCarlo:
    """The trials of a study, as NumPy arrays of shape (trials, ...), or (values, trials, ...) for
    a sweep of the argument named `swept` over `values`.

    `scores` maps "angle", "sdr", "mse", "label_error", "mixing_error" and, if m >= n, "index" and
    "amari" to each trial's score (see `bssjax.metrics`; the mixing error is the mean square error
    in A after matching order and sign or phase, and the label error is a constellation's symbol
    error rate). `models`, `history`, `n_iter` and `status` are the fits'.
    """

    scores: dict[str, np.ndarray]
    models: Model
    history: History | None
    n_iter: Int[np.ndarray, "..."]
    status: Int[np.ndarray, "..."]
    swept: str | None = None
    values: tuple = ()

    @property
    def failed(self) -> Bool[np.ndarray, "..."]:
        """The trials that met a NaN or an infinity. Their scores are NaN."""
        return self.status == Status.NON_FINITE

    def median(self, score: str) -> Float[np.ndarray, "..."]:
        """The median of a score over the trials that did not fail."""
        return self._summarize(score, np.median, ())

    def interval(self, score: str, confidence: float = 0.95) -> Float[np.ndarray, "... 2"]:
        """A confidence interval (..., 2) for that median, from order statistics."""
        from scipy.stats import binom  # slow to import

        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be between 0 and 1, not {confidence!r}")

        def bounds(values: np.ndarray) -> np.ndarray:
            rank = int(binom.ppf((1 - confidence) / 2, len(values), 0.5))
            return np.concatenate([[-np.inf], np.sort(values), [np.inf]])[[rank, -rank - 1]]

        return self._summarize(score, bounds, (2,))

    def _summarize(self, score: str, summary: Callable, shape: tuple[int, ...]) -> np.ndarray:
        check_choice("score", score, self.scores)

        def of_valid(values: np.ndarray) -> np.ndarray:
            valid = values[~np.isnan(values)]
            return summary(valid) if len(valid) else np.full(shape, np.nan)

        return np.apply_along_axis(of_valid, -1, self.scores[score])[()]

    def __repr__(self) -> str:
        sweep = f" at each of {len(self.values)} values of {self.swept}" if self.swept else ""
        return f"<MonteCarlo of {self.status.shape[-1]} trials{sweep}; {self.failed.sum()} failed>"


def monte_carlo(
    key: Key[Array, ""],
    truth: Model,
    algorithm: Method | Sequence[Method],
    n_samples: int | Sequence[int],
    n_trials: int,
    *,
    start: Model | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    noise_var: Sequence[Any] | None = None,
    max_iter: int = 100,
    tol: float | None = None,
    history: bool = True,
    memory: float = 5e8,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Draw `n_trials` recordings of `n_samples` from `truth`, fit each, and score it.

    Fits begin at `start`, or at `initialize`. In place of an algorithm, `bssjax.estimate` or a
    `functools.partial` of it runs blind, and takes neither `start` nor `tol`. To sweep, give a list
    for one of `algorithm`, `n_samples`, `prior` and `noise_var`; the last two compile nothing anew.
    A swept `noise_var` replaces that of both `truth` and `start`.

    Trial i draws `sample(jax.random.split(jax.random.fold_in(key, i))[0], ...)` whatever the
    batching (but for "rbg" keys, whose numbers change under `vmap`), and at every value of a sweep.
    Batches are sized to about `memory` bytes on each of the `devices` (default: all local ones).
    `max_iter` and `tol` are `fit`'s, and `history=False` drops the histories.
    """
    key, n_trials = check_key(key), check_count("n_trials", n_trials)
    truth, tolerance = check_model(truth), check_tolerance(tol)
    given: dict[str, Any] = dict(zip(_SWEPT, (noise_var, prior, n_samples, algorithm), strict=True))
    swept = [name for name, value in given.items() if np.iterable(value)]
    if len(swept) > 1:
        raise ValueError(f"one argument can be swept at a time, not {' and '.join(swept)}")
    values = tuple(given[swept[0]]) if swept else ()
    if swept and not values:
        raise ValueError(f"{swept[0]} is an empty list")
    mesh = time_mesh(jax.local_devices() if devices is None else devices)
    settings = [given | {swept[0]: value} for value in values] or [given]
    studies = [_pose(truth, start, check_count("max_iter", max_iter), **one) for one in settings]

    results = []
    hidden = None if progress is None else not progress
    bar = tqdm(total=n_trials * len(studies), unit=" trials", disable=hidden)
    # The trials run on `devices`, whatever mesh the caller has set or made the key on.
    with bar, jax.set_mesh(None):
        key = jax.device_get(key)
        for study in studies:
            results.append(
                _run_batches(key, study, n_trials, tolerance, history, memory, mesh, bar)
            )
    if not swept:
        return MonteCarlo(*results[0])
    stacked = MonteCarlo(*jax.tree.map(lambda *each: np.stack(each), *_in_one_shape(results)))
    return replace(stacked, swept=swept[0], values=values)


def _in_one_shape(results: list[tuple]) -> list[tuple]:
    """`estimate`'s models may differ from an algorithm's in their Gaussians and form of noise."""
    size = max(models.mixture.weights.shape[-1] for _, models, *_ in results)
    n_axes = max(models.noise_var.ndim - 1 for _, models, *_ in results)

    def widen(models: Any) -> Any:
        noise, ones = models.noise_var, np.ones_like(models.offset.real)
        for axis in range(noise.ndim - ones.ndim + 1, n_axes):
            noise = noise[..., None] * (np.eye(ones.shape[-1], dtype=ones.dtype) if axis else ones)
        room = [(0, 0)] * ones.ndim + [(0, size - models.mixture.weights.shape[-1])]
        mixture = jax.tree.map(lambda field: np.pad(field, room), models.mixture)
        return replace(models, mixture=mixture, noise_var=noise)

    return [
        (scores, widen(one), rows and widen(rows), *rest) for scores, one, rows, *rest in results
    ]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["truth", "start", "prior"],
    meta_fields=["algorithm", "n_samples", "max_iter", "n_labels"],
)
@dataclass(frozen=True)
class _Study:
    truth: Model
    start: Model | None
    prior: Any
    algorithm: Method
    n_samples: int
    max_iter: int
    n_labels: int


def _pose(
    truth: Model,
    start: Model | None,
    max_iter: int,
    noise_var: Any,
    prior: Any,
    n_samples: Any,
    algorithm: Any,
) -> _Study:
    dtype = truth.mixing.dtype
    if noise_var is not None:
        truth = check_model(truth.replace(noise_var=noise_var), dtype)
        start = start and start.replace(noise_var=noise_var)
    if start is None:
        n_labels = truth.mixture.weights.shape[1] ** len(truth.mixture.weights)
    else:
        start = check_model(start, dtype)
        n_labels = count_labels(start.mixture)
        if start.mixing.shape != truth.mixing.shape:
            raise ValueError(
                f"start's mixing is {start.mixing.shape}, truth's {truth.mixing.shape}"
            )
    checked, n_samples = check_prior(prior, start or truth), check_count("n_samples", n_samples)
    if getattr(algorithm, "func", algorithm) is estimate:  # which shapes the prior in its own way
        return _Study(truth, None, prior, algorithm, n_samples, max_iter, n_labels)
    return _Study(truth, start, checked, check_algorithm(algorithm), n_samples, max_iter, n_labels)


def _run_batches(
    key: Key[Array, ""],
    study: _Study,
    n_trials: int,
    tol: Tolerance,
    history: bool,
    memory: float,
    mesh: Mesh,
    bar: tqdm,
) -> tuple:
    size, n_threads = _plan(study, n_trials, memory, mesh.size)
    trials = np.arange(-(-n_trials // size) * size, dtype=np.uint32).reshape(-1, size)
    # Prepared on this thread, since others do not see the settings of a `with` around the call.
    key, study, tol = jax.device_put((key, study, tol))
    program = _run.lower(key, trials[0], study, tol, history, mesh).compile()  # type: ignore[attr-defined]
    batches: list[tuple] = []
    with Pool(n_threads) as pool:
        for batch in pool.map(lambda some: jax.device_get(program(key, some, study, tol)), trials):
            bar.update(min(size, n_trials - size * len(batches)))
            batches.append(batch)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_trials], *batches)


def _plan(study: _Study, n_trials: int, memory: float, n_devices: int) -> tuple[int, int]:
    """The trials in a batch, and the batches that run at once."""
    most = -(-n_trials // n_devices)
    size, n_threads = min(max(int(memory / _trial_bytes(study)), 1), most), 1
    if jax.default_backend() == "cpu":
        # XLA keeps a batch's small operations on one core, so each core gets a batch of its own.
        n_threads = min(count_cores(), size) if n_devices == 1 else 1
        size = min(-(-size // n_threads), _MOST_ON_CPU)
    return math.ceil(most / math.ceil(most / size)) * n_devices, n_threads


def _trial_bytes(study: _Study) -> int:
    """A generous count of what one trial holds."""
    model = study.start or study.truth
    n_sensors, n_sources = model.mixing.shape
    n_parameters = sum(leaf.size for leaf in jax.tree.leaves(model))
    per_sample = 6 * (n_sensors + model.mixture.weights.size)
    block = 4 * min(study.n_samples, 8192) * min(study.n_labels, 1024) * n_sources
    numbers = study.n_samples * per_sample + block + (2 * study.max_iter + 100) * n_parameters
    return numbers * model.mixing.dtype.itemsize


@compiled("history", "mesh")
def _run(
    key: Array,
    trials: Any,
    study: _Study,
    tol: Tolerance,
    history: bool,
    mesh: Mesh,
) -> tuple:
    def one(trial: Int[Array, ""]) -> tuple:
        draw_key, fit_key = jax.random.split(jax.random.fold_in(key, trial))
        draw = sample(draw_key, study.truth, study.n_samples)
        fit = _fit(fit_key, draw.x, study, tol)
        n_gaussians = max(one.mixture.weights.shape[1] for one in (fit.model, study.truth))
        scores = _scores(fit, draw, study.truth, n_gaussians)
        scores = jax.tree.map(
            lambda s: jnp.where(fit.status == Status.NON_FINITE, jnp.nan, s), scores
        )
        return scores, fit.model, fit.history if history else None, fit.n_iter, fit.status

    batch = jax.vmap(one)
    if mesh.size == 1 and mesh.devices[0] == jax.devices()[0]:
        return batch(trials)
    split = PartitionSpec(*mesh.axis_names)
    return jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(trials)


def _fit(key: Key[Array, ""], x: Array, study: _Study, tol: Tolerance) -> Any:
    method, shape = study.algorithm, study.truth.mixture.weights.shape
    if not isinstance(method, Algorithm):
        options = {"prior": study.prior, "max_iter": study.max_iter}
        return method(key, x, shape[0], **options | getattr(method, "keywords", {}))
    start = study.start or initialize(key, x, *shape)
    problem, searches = (
        Problem(Samples(x), study.prior, study.n_labels),
        isinstance(method, QuasiNewton),
    )
    return run_fit(key, start, problem, None, tol, method, study.max_iter, searches)


def _scores(fit: Any, draw: Draw, truth: Model, n_gaussians: int) -> dict[str, Array]:
    pair = fit.model.mixing, truth.mixing
    scores = {
        "angle": metrics.column_angle(*pair),
        "mixing_error": power(metrics.match_columns(*pair) - truth.mixing).mean(),
        "sdr": metrics.sdr(fit.sources, draw.sources),
        "mse": metrics.mse(fit.sources, draw.sources),
        "label_error": metrics.label_error(fit.labels, draw.labels, n_gaussians),
    }
    if truth.mixing.shape[0] >= truth.mixing.shape[1]:
        scores |= {
            "index": metrics.performance_index(*pair),
            "amari": metrics.amari_distance(*pair),
        }
    return scores
