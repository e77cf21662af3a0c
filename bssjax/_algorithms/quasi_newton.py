"""Preconditioned L-BFGS on the log-posterior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Key

from bssjax._algorithms import frame as frames
from bssjax._algorithms.base import (
    Estimate,
    Problem,
    Stationary,
    Step,
    posterior_gradient,
    soft_estimate,
    statistics_and_sites,
)
from bssjax._inference.engines import ENGINES
from bssjax._inference.sites import last, site_schedule
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import PARAMETERS, Model
from bssjax._runtime.tracing import all_finite, choose

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
# In the frame a step of 1 changes each sample's log-likelihood by about a nat.
_LONGEST_STEP = 0.5
_SHORTEST_FRACTION = 1e-3


class Search(NamedTuple):
    """The last accepted point and the step to try from it."""

    proposal: Model
    objective: Float[Array, ""]
    error: Float[Array, ""]  # of the objective
    lowest: Float[Array, ""]  # the least objective that can be a step up on all before
    raw_gradient: Float[Array, " P"]  # in the model's own parameters
    gradient: Float[Array, " P"]  # a sample, in the frame
    step: Float[Array, " P"]
    share: Float[Array, ""]  # of the full quasi-Newton step
    fraction: Float[Array, ""]  # what backtracking has left of it
    frame: frames.Frame
    memory: Any
    fresh: Bool[Array, ""]  # no point has been evaluated yet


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

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Search:
        # Nothing is evaluated here, so that the compiled loop holds the pass only once.
        nowhere, _ = ravel_pytree(frames.origin(model))
        one = jnp.ones((), nowhere.dtype)
        shapes = jax.eval_shape(
            lambda: frames.find_frame(
                model, last(site_schedule(model)), problem.prior, one, self.learn
            )
        )
        frame = jax.tree.map(jnp.zeros_like, shapes)
        memory = _LBFGS.init(nowhere)
        memory = memory._replace(weights_memory=memory.weights_memory.astype(one.dtype))
        return Search(
            proposal=model,
            objective=one,
            error=one,
            lowest=one,
            raw_gradient=nowhere,
            gradient=nowhere,
            step=nowhere,
            share=one,
            fraction=one,
            frame=frame,
            memory=memory,
            fresh=jnp.array(True),
        )

    def step(self, key: Key[Array, ""], model: Model, state: Search, problem: Problem) -> Step:
        # 1. One pass at the proposal.
        trial = state.proposal
        statistics, sites = statistics_and_sites(trial, problem, self.expectation)
        objective, count = problem.log_posterior(statistics), statistics.count
        frame = frames.find_frame(trial, sites, problem.prior, count, self.learn)
        ascent = posterior_gradient(statistics, problem.prior)
        raw_gradient, unravel = ravel_pytree(ascent)
        gradient = ravel_pytree(frames.pull_back(trial, frame, ascent, self.learn))[0] / count

        # 2. Accept it if it climbs. Near the top the objective's own error hides the gain, which
        # the slopes at both ends of the step still show.
        moved = ravel_pytree(trial)[0] - ravel_pytree(model)[0]
        before, after = state.raw_gradient @ moved, raw_gradient @ moved
        clearly = objective > state.objective + _allowance(state.error, count)
        climbs = clearly | ((objective > state.lowest) & (before + after > 0))
        valid = all_finite((objective, gradient))
        accept = valid & (state.fresh | climbs)

        # 3. Learn the curvature along the step, and choose the next; or else step back.
        direction, memory = _next_direction(state, gradient)
        share, error = _trusted_share(direction, state), statistics._error
        onward = state._replace(
            objective=objective,
            error=error,
            lowest=jnp.maximum(
                objective - _allowance(error, count), jnp.where(state.fresh, -jnp.inf, state.lowest)
            ),
            raw_gradient=raw_gradient,
            gradient=gradient,
            step=share * direction,
            share=share,
            fraction=jnp.ones_like(count),
            frame=frame,
            memory=memory,
            fresh=jnp.array(False),
        )
        back = _retreat(state, jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.5))
        model, state = choose(accept, (trial, onward), (model, back))

        # With no step left, it has converged if what it could still gain is lost in that error.
        distance, stalled = jnp.linalg.norm(state.gradient), state.fraction < _SHORTEST_FRACTION
        distance = jnp.where(stalled & (count * distance**2 / 2 < state.error), 0, distance)
        proposal = frames.move(model, state.frame, unravel(state.step), self.learn)
        return Step(
            model,
            state._replace(proposal=proposal),
            jnp.where(state.fresh, jnp.nan, state.objective),
            distance,
            stalled,
        )

    def estimate(self, model: Model, state: Search, problem: Problem) -> Estimate:
        return soft_estimate(model, problem, self.expectation)


def _allowance(error: Float[Array, ""], count: Float[Array, ""]) -> Float[Array, ""]:
    """Bounded, or a fit could walk on into models where the engine's error is larger still."""
    return jnp.minimum(error, 10 + 2e-3 * count)


def _trusted_share(direction: Float[Array, " P"], last: Search) -> Float[Array, ""]:
    """Steps are bounded, and one that follows a shortened step is at most twice as long."""
    growth = jnp.linalg.norm(direction) / (jnp.linalg.norm(last.step) * 2)
    growth = jnp.where(last.fraction < 1, growth, 1)
    return 1 / jnp.maximum(jnp.maximum(abs(direction).max() / _LONGEST_STEP, growth), 1)


def _retreat(state: Search, shrink: Float[Array, ""]) -> Search:
    """Shorten the step. If little is left of it, blame the memory and follow the gradient."""
    memory = state.memory
    misled = (shrink * state.fraction < 0.03) & (memory.count > 0)
    memory = memory._replace(
        count=jnp.where(misled, 0, memory.count),
        weights_memory=jnp.where(misled, 0, memory.weights_memory),
    )
    plain = 0.5 / jnp.maximum(abs(state.gradient).max() / _LONGEST_STEP, 1)
    return state._replace(
        step=jnp.where(misled, plain * state.gradient, shrink * state.step),
        share=jnp.where(misled, plain, shrink * state.share),
        fraction=jnp.where(misled, 0.5, shrink * state.fraction),
        memory=memory,
    )


def _next_direction(state: Search, gradient: Float[Array, " P"]) -> tuple[Float[Array, " P"], Any]:
    """optax minimises, and takes its pairs from the last point and gradient that it holds.

    The frame moves with the model, so the new point is always its origin. Powell's damping keeps
    a pair from claiming much less curvature than the last direction assumed.
    """
    change = state.gradient - gradient
    assumed = state.share * state.gradient
    found, expected = change @ state.step, assumed @ state.step
    trust = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    change = jnp.where(state.fresh, 0, trust * change + (1 - trust) * assumed)
    memory = state.memory._replace(params=-state.step, updates=-gradient - change)
    descent, memory = _LBFGS.update(-gradient, memory, jnp.zeros_like(gradient))
    return -descent, memory
