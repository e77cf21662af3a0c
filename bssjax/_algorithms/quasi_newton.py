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
    posterior_gradient,
    soft_estimate,
    statistics_and_sites,
)
from bssjax._algorithms.preconditioner import find_preconditioner, move, precondition
from bssjax._inference.engines import ENGINES
from bssjax._inference.sites import last, site_schedule
from bssjax._model.algebra import flatten, n_parts, real_dtype
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import PARAMETERS, Model


@dataclass(frozen=True)
class QuasiNewton(Stationary):
    """L-BFGS on the log-posterior, its objective. Unlike EM, it does not slow down at low noise.

    An iteration is one pass over the data; one whose step is refused leaves the model as it was.
    `expectation` is "exact", "ep", or "auto" to choose by cost. `tol` bounds the gradient a
    sample, scaled by the information: `c / sqrt(T)` stops about c standard errors from the
    optimum. Where nothing fixes a source's scale or mean, they come back as 1 and 0.
    """

    learn: tuple[str, ...] = PARAMETERS
    expectation: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "learn", check_learn(self.learn))
        check_choice("expectation", self.expectation, ENGINES)

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> lbfgs.State:
        one = jnp.ones((), real_dtype(model.mixing.dtype))
        shapes = jax.eval_shape(
            lambda: find_preconditioner(
                model, last(site_schedule(model)), problem.prior, one, self.learn
            )
        )
        return lbfgs.first_state(model, shapes)

    def step(self, key: Key[Array, ""], model: Model, state: lbfgs.State, problem: Problem) -> Step:
        trial = self._evaluate(state.proposal, problem)
        return lbfgs.step(model, state, trial, functools.partial(move, learn=self.learn))

    def _evaluate(self, model: Model, problem: Problem) -> lbfgs.Point:
        statistics, sites = statistics_and_sites(model, problem, self.expectation)
        count = statistics.count * n_parts(model.mixing)
        preconditioner = find_preconditioner(model, sites, problem.prior, count, self.learn)
        gradient = posterior_gradient(statistics, problem.prior)
        return lbfgs.Point(
            problem.log_posterior(statistics),
            statistics._error,
            count,
            flatten(jax.tree.map(jnp.conj, gradient))[0],
            precondition(model, preconditioner, gradient, self.learn) / count,
            preconditioner,
        )

    def estimate(self, model: Model, state: lbfgs.State, problem: Problem) -> Estimate:
        return soft_estimate(model, problem, self.expectation)
