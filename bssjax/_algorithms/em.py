"""Penalized expectation-maximisation: section V of the paper."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from bssjax._algorithms.base import (
    Estimate,
    Problem,
    Stationary,
    Step,
    hard_estimate,
    posterior_gradient,
    relative_change,
    soft_estimate,
)
from bssjax._algorithms.updates import update_mixture, update_sensors
from bssjax._inference.engines import ENGINES
from bssjax._inference.results import Statistics
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import Model, Prior, rescale, source_moments, take_learnt
from bssjax._model.priors import mixing_precision

# In standard errors of the complete data. If EM's steps shrink by a factor rho, the fixed point is
# then NEGLIGIBLE_STEP / sqrt(1 - rho) true standard errors away.
NEGLIGIBLE_STEP = 0.05
# The relative change of a source's scale up to which a Newton step can be trusted.
_NEAR_SCALE = 0.05


@dataclass(frozen=True)
class PenalizedEM(Stationary):
    """Section V: EM on the log-posterior log p(x | parameters) + log prior, its objective.

    With `expectation="map"`, as published, the update of A keeps only each sample's most probable
    label. "exact" sums over all labels, and never lowers the objective; "ep" approximates that
    sum for many sources, and "auto" chooses between the two. `learn` may add "weights", "noise"
    and "offset". EM slows down as the noise falls: prefer `QuasiNewton` there.

    Unless `fit` is given a `tol`, it stops once a step changes the law of x by under 0.05 standard
    errors. The steps near the end then also give the sources the scales that the prior prefers,
    which EM itself nears only slowly.
    """

    learn: tuple[str, ...] = ("mixing", "means", "variances")
    expectation: str = "map"

    def __post_init__(self) -> None:
        object.__setattr__(self, "learn", check_learn(self.learn))
        check_choice("expectation", self.expectation, ("map", *ENGINES))

    def _expect(self, model: Model, problem: Problem) -> Statistics:
        return problem.statistics(model, "exact" if self.expectation == "map" else self.expectation)

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Statistics:
        return self._expect(model, problem)

    def step(self, key: Key[Array, ""], model: Model, state: Statistics, problem: Problem) -> Step:
        new, limit = self._maximize(model, state, problem), problem._negligible_step
        if limit is None or type(self) is not PenalizedEM:  # a subclass decides when it is done
            return self._evaluate(new, problem)
        # The likelihood does not see the sources' scales, so EM moves them only as fast as the
        # prior outweighs the complete data. Once the rest has settled, they go to its optimum.
        if {"mixing", "means", "variances"} <= {*self.learn}:
            before, after = _unit_sources(model), _unit_sources(new)
            settled = _standardized_change(before, after, state.count) < 1
            change = jnp.clip(_scale_change(new, problem.prior), -_NEAR_SCALE, _NEAR_SCALE)
            change = jnp.where(settled & (limit > 0), change, 0)
            new = rescale(new, jnp.zeros_like(change), 1 + change)
        done = _standardized_change(model, new, state.count) < limit
        distance = jnp.where(done, 0, relative_change(model, new))
        return self._evaluate(new, problem)._replace(distance=distance)

    def _maximize(self, model: Model, state: Statistics, problem: Problem) -> Model:
        # 1. The mixtures, weighted by p(z | x).
        mixture = update_mixture(state, problem.prior, self.learn)
        # 2 to 4. The labels and the sources under the new mixtures.
        if self.expectation == "map":
            state = problem.statistics(model.replace(mixture=mixture), "map")
        # 5. The mixing matrix.
        return update_sensors(state, problem.prior, self.learn).replace(mixture=mixture)

    def _evaluate(self, model: Model, problem: Problem) -> Step:
        state = self._expect(model, problem)
        return Step(model, state, problem.log_posterior(state))

    def estimate(self, model: Model, state: Statistics, problem: Problem) -> Estimate:
        if self.expectation == "map":
            return hard_estimate(model, problem)
        return soft_estimate(model, problem, self.expectation)

    def gradient(self, model: Model, problem: Problem) -> Model:
        gradient = super().gradient(model, problem)
        if self.expectation != "map":
            return gradient
        soft = posterior_gradient(self._expect(model, problem), problem.prior)
        return take_learnt(("weights", "means", "variances"), soft, gradient)


def _unit_sources(model: Model) -> Model:
    _, var = source_moments(model.mixture)
    return rescale(model, jnp.zeros_like(var), jnp.sqrt(var))


def _standardized_change(old: Model, new: Model, count: Float[Array, ""]) -> Float[Array, ""]:
    """The largest change of a parameter, in the standard errors that known s and z would give."""
    old, new = jax.lax.stop_gradient((old, new))
    change = jax.tree.map(jnp.subtract, new, old)
    n_sensors, mixture = len(new.mixing), new.mixture
    whitener = _noise.whitener(new.noise_var, n_sensors)
    mean, var = source_moments(mixture)
    # Padding and exact symbols do not move.
    weights = jnp.where(mixture.weights > 0, mixture.weights, jnp.inf)
    variances = jnp.where(mixture.variances > 0, mixture.variances, jnp.inf)
    noise = whitener @ _noise.covariance(change.noise_var, n_sensors) @ adjoint(whitener)
    squares = [
        power(whitener @ change.mixing) * (var + power(mean))[None],
        power(whitener @ change.offset),
        power(noise) / 2,
        change.mixture.weights**2 / weights,
        mixture.weights * power(change.mixture.means) / variances,
        mixture.weights * (change.mixture.variances / variances) ** 2 / 2,
    ]
    return jnp.sqrt(count * jnp.concatenate([part.ravel() for part in squares]).max())


def _scale_change(model: Model, prior: Prior) -> Float[Array, " n"]:
    """Newton's step on the log prior in c, where column j of A is times 1 + c_j and s_j over it."""
    slope = curvature = jnp.zeros_like(model.mixing[0].real)
    if prior.mixing_var is not None:
        weighted = n_parts(model.mixing) * mixing_precision(prior) * model.mixing.conj()
        slope += (weighted * (prior.mixing_mean - model.mixing)).sum(0).real
        curvature += (weighted * model.mixing).sum(0).real
    if prior.variance_shape is not None:
        present = model.mixture.weights != 0
        shape = prior.variance_shape - 1
        rate = prior.variance_rate / jnp.where(present, model.mixture.variances, 1)
        slope += 2 * jnp.where(present, shape - rate, 0).sum(1)
        curvature += 2 * jnp.where(present, shape + rate, 0).sum(1)
    return slope / jnp.where(curvature > 0, curvature, 1)
