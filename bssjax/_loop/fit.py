"""`fit`: run an algorithm from a start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Inexact, Int, Key

from bssjax._algorithms.base import Algorithm, Problem, Stationary
from bssjax._algorithms.em import NEGLIGIBLE_STEP, PenalizedEM
from bssjax._algorithms.quasi_newton import QuasiNewton
from bssjax._inference.engines import count_labels
from bssjax._inference.prior_data import attach
from bssjax._inference.queries import Data, LabelPrior, check_inputs
from bssjax._loop import implicit
from bssjax._loop.driver import History, Monitor, Status, advance, begin
from bssjax._model.checks import (
    check_choice,
    check_count,
    check_key,
    check_learnt_prior,
    check_prior,
    fixed_key,
    require_mixture,
)
from bssjax._model.containers import Model, Prior, SourcePrior, with_weights
from bssjax._runtime.tracing import compiled, is_traced

_DEFAULT_TOL = 1e-6  # about the least change that float32 shows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit:
    """The fitted `model`, and the `sources` and `labels` (T, n) as the algorithm estimates them.

    `history` has `max_iter` rows, of which `n_iter` were run. `status` holds a `Status`.
    """

    model: Model
    sources: Inexact[Array, "T n"]
    labels: Int[Array, "T n"]  # None unless the prior is a Mixture
    history: History
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def fit(
    start: Model,
    x: Data,
    algorithm: Algorithm,
    prior: Prior | None = None,
    *,
    max_iter: int = 100,
    tol: float | None = None,
    key: Key[Array, ""] | None = None,
    monitor: Monitor | None = None,
    gradient: str | None = None,
    label_prior: LabelPrior = None,
    prior_data: Any = None,
) -> Fit:
    """Fit a model to x (T, m). What the algorithm does not learn stays as it is in `start`.

    The loop stops once the model's relative change falls below `tol` (for `QuasiNewton`, the
    scaled gradient); `tol=0` runs all `max_iter` iterations. The default is 1e-6, and
    `PenalizedEM` then also stops once its steps are far below the sampling error, unless the
    gradient is implicit. `key` breaks ties, and is fixed by default. `monitor(model)` may return
    any pytree, which `history.monitor` stacks; bind its data with `jax.tree_util.Partial`, and new
    data will not recompile.

    `gradient` says how `jax.grad` and `jax.jvp` go through the fit. "unrolled" differentiates the
    iterations. "implicit", the default and only choice for `QuasiNewton`, differentiates the
    point where they converge, and gives sources whose scale or mean is free unit variance and
    zero mean. Hard labels are held fixed by both.

    `label_prior` (T, n, q) gives each sample's labels a prior of their own, in place of the
    mixture's weights, which are then not learnt. Any other `SourcePrior` needs `QuasiNewton`, may
    have `prior_data` as in `log_likelihood`, and leaves `labels` None.
    """
    check_algorithm(algorithm)
    tolerance = check_tolerance(tol)
    if monitor is not None and not callable(monitor):
        raise TypeError(f"monitor must be a function of the model, not {monitor!r}")
    if monitor is not None and not isinstance(monitor, Partial):
        monitor = Partial(monitor)
    given, samples = check_inputs(start, x, any_prior=True)
    _check_fits(algorithm, given.mixture)
    start, samples = attach(given, samples, label_prior, prior_data)
    if label_prior is not None and isinstance(algorithm, PenalizedEM | QuasiNewton):
        algorithm = replace(algorithm, learn=tuple({*algorithm.learn} - {"weights"}))
    problem = Problem(samples, check_prior(prior, start), count_labels(start.mixture))
    found = run_fit(
        check_key(fixed_key() if key is None else key),
        start,
        problem,
        monitor,
        tolerance,
        algorithm,
        check_count("max_iter", max_iter),
        _is_implicit(algorithm, gradient),
    )
    if label_prior is None:
        return found
    rows, weights = found.history.mixture, given.mixture.weights
    rows = rows.replace(weights=jnp.broadcast_to(weights, rows.weights.shape))
    history = replace(found.history, mixture=rows)
    return replace(found, model=with_weights(found.model, jnp.asarray(weights)), history=history)


class Tolerance(NamedTuple):
    """Values, not settings, so that one program serves every `tol`."""

    distance: float
    standard_errors: float  # of a step of `PenalizedEM`


def check_tolerance(tol: float | None) -> Tolerance:
    if tol is None:
        return Tolerance(_DEFAULT_TOL, NEGLIGIBLE_STEP)
    if not is_traced(tol) and not tol >= 0:
        raise ValueError(f"tol must be 0 or more, not {tol!r}")
    return Tolerance(tol if is_traced(tol) else float(tol), 0.0)


def check_algorithm(algorithm: Algorithm) -> Algorithm:
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            f"algorithm must be an instance such as bssjax.PenalizedEM(), not {algorithm!r}"
        )
    return algorithm


def _check_fits(algorithm: Algorithm, prior: SourcePrior) -> None:
    if not isinstance(algorithm, QuasiNewton):
        require_mixture(prior, type(algorithm).__name__)
    elif algorithm.expectation == "exact":
        require_mixture(prior, 'expectation="exact"')
    else:
        check_learnt_prior(prior, algorithm.learn)


def _is_implicit(algorithm: Algorithm, gradient: str | None) -> bool:
    searches = isinstance(algorithm, QuasiNewton)
    if gradient is None:
        return searches
    check_choice("gradient", gradient, ("unrolled", "implicit"))
    if gradient == "unrolled" and searches:
        raise ValueError('the line search of QuasiNewton cannot be unrolled: use "implicit"')
    if gradient == "implicit" and not isinstance(algorithm, Stationary):
        raise ValueError(
            f'gradient="implicit" is for PenalizedEM and QuasiNewton: use "unrolled" for '
            f"{type(algorithm).__name__}"
        )
    return gradient == "implicit"


@compiled("algorithm", "max_iter", "is_implicit")
def run_fit(
    key: Key[Array, ""],
    start: Model,
    problem: Problem,
    monitor: Monitor | None,
    tolerance: Tolerance,
    algorithm: Any,
    max_iter: int,
    is_implicit: bool,
) -> Fit:
    inputs = start, problem, monitor
    first, seen, monitor = jax.lax.stop_gradient(inputs) if is_implicit else inputs
    if not is_implicit:  # an implicit gradient holds only at the fixed point itself
        seen = replace(seen, _negligible_step=tolerance.standard_errors)
    progress = begin(key, first, seen, monitor, algorithm)
    progress, history = advance(
        progress, seen, monitor, tolerance.distance, max_iter, algorithm, max_iter
    )
    model = progress.model
    if is_implicit:
        model = implicit.normalize(model, algorithm.learn, seen.prior)
        model = implicit.fixed_point(algorithm, model, start, problem)
    sources, labels = algorithm.estimate(model, progress.state, problem)
    return Fit(model, sources, labels, history, progress.n_iter, progress.status)
