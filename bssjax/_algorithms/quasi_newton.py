"""Preconditioned L-BFGS on the log-posterior."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key

from bssjax._algorithms import lbfgs
from bssjax._algorithms.base import (
    Estimate,
    Problem,
    Stationary,
    Step,
    rows,
    soft_estimate,
    statistics_and_sites,
    with_prior,
)
from bssjax._algorithms.preconditioner import (
    find_preconditioner,
    move,
    precondition,
    preconditioner_at,
)
from bssjax._inference.any_prior import EVIDENCE_ERROR, AnyPrior
from bssjax._inference.engines import ENGINES
from bssjax._inference.results import likelihood_gradient
from bssjax._inference.sites import sites_at
from bssjax._model.algebra import flatten, n_parts, real_dtype
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import PARAMETERS, Mixture, Model
from bssjax._model.priors import log_prior


@dataclass(frozen=True)
class QuasiNewton(Stationary):
    """L-BFGS on the log-posterior, its objective. Unlike EM, it does not slow down at low noise.

    An iteration is one pass over the data; one whose step is refused leaves the model as it was.
    `expectation` is "exact", "ep", or "auto" to choose by cost. `tol` bounds the gradient a
    sample, scaled by the information: `c / sqrt(T)` stops about c standard errors from the
    optimum. Where nothing fixes a source's scale or mean, they come back as 1 and 0.

    In `learn`, "source_prior" stands for a `Mixture`'s weights, means and variances, or for all the
    fields of any other `SourcePrior`, whose scale and mean stay where the fit leaves them.
    """

    learn: tuple[str, ...] = PARAMETERS
    expectation: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "learn", check_learn(self.learn))
        check_choice("expectation", self.expectation, ENGINES)

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> lbfgs.State:
        one = jnp.ones((), real_dtype(model.mixing.dtype))
        shapes = jax.eval_shape(lambda: preconditioner_at(model, problem, one, self.learn))
        return lbfgs.first_state(model, shapes)

    def step(self, key: Key[Array, ""], model: Model, state: lbfgs.State, problem: Problem) -> Step:
        trial = self._evaluate(state.proposal, problem)
        return lbfgs.step(model, state, trial, functools.partial(move, learn=self.learn))

    def _evaluate(self, model: Model, problem: Problem) -> lbfgs.Point:
        if isinstance(model.mixture, Mixture):
            statistics, sites = statistics_and_sites(model, problem, self.expectation)
            count, total, error = statistics.count, statistics.log_likelihood, statistics._error
            gradient, information = likelihood_gradient(statistics), None
        else:
            count, total, gradient, information = AnyPrior().scores(model, rows(problem))
            sites, error = sites_at(model, information.site_var), EVIDENCE_ERROR * count
        count *= n_parts(model.mixing)
        scales = find_preconditioner(model, sites, problem.prior, count, self.learn, information)
        gradient = with_prior(gradient, model, problem.prior)
        return lbfgs.Point(
            total + log_prior(model, problem.prior),
            error,
            count,
            flatten(jax.tree.map(jnp.conj, gradient))[0],
            precondition(model, scales, gradient, self.learn) / count,
            scales,
        )

    def estimate(self, model: Model, state: lbfgs.State, problem: Problem) -> Estimate:
        return soft_estimate(model, problem, self.expectation)
