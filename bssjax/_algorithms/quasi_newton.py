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
    engine,
    posterior_gradient,
    soft_estimate,
)
from bssjax._checks import check_choice, check_learn
from bssjax._model import PARAMETERS, Model
from bssjax._tracing import all_finite, choose

import os

_LBFGS = optax.scale_by_lbfgs(
    memory_size=int(os.environ.get("ME", 20)), scale_init_precond=bool(int(os.environ.get("SI", 1)))
)
_LONGEST_LOG_STEP = 1.5
_SHORTEST_FRACTION = 1e-5


class Search(NamedTuple):
    """The last accepted point and the step to try from it. Vectors are in the frame."""

    proposal: Model
    objective: Float[Array, ""]
    count: Float[Array, ""]
    gradient: Float[Array, " P"]  # of the objective a sample
    step: Float[Array, " P"]
    fraction: Float[Array, ""]  # what backtracking has left of the step
    frame: frames.Frame
    memory: Any
    fresh: Bool[Array, ""]  # no point has been evaluated on these samples yet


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
        check_choice("expectation", self.expectation, ("auto", "exact", "ep"))

    def init(self, key: Key[Array, ""], model: Model, problem: Problem) -> Search:
        # Nothing is evaluated here, so that the compiled loop holds the pass only once.
        nowhere, _ = ravel_pytree(frames.origin(model))
        one = jnp.ones((), nowhere.dtype)
        shapes = jax.eval_shape(lambda: frames.find_frame(model, problem.prior, one, self.learn))
        frame = jax.tree.map(jnp.zeros_like, shapes)
        memory = _LBFGS.init(nowhere)
        memory = memory._replace(weights_memory=memory.weights_memory.astype(one.dtype))
        return Search(model, one, one, nowhere, nowhere, one, frame, memory, jnp.array(True))

    def step(self, key: Key[Array, ""], model: Model, state: Search, problem: Problem) -> Step:
        # 1. One pass at the proposal.
        trial = state.proposal
        statistics = problem.statistics(trial, self.expectation)
        objective, count = problem.log_posterior(statistics), statistics.count
        frame = frames.find_frame(trial, problem.prior, count, self.learn)
        gradient, unravel = ravel_pytree(
            frames.pull_back(
                trial, frame, posterior_gradient(statistics, problem.prior), self.learn
            )
        )
        gradient /= count

        # 2. Accept it if it climbs. Near the top the objective's own error hides the gain, which
        # the slopes at both ends of the step still show.
        before, after = state.gradient @ state.step, gradient @ state.step
        gain = (objective - state.objective) / count
        error = engine(problem, model, self.expectation).objective_error(model)
        climbs = (gain > error) | ((gain > -error) & (before + after > 0))
        valid = all_finite((objective, gradient))
        accept = valid & (state.fresh | climbs)

        # 3. Learn the curvature along the step, and choose the next; or else step back.
        direction, memory = _next_direction(state, gradient, before > after)
        reach = _reach(frames.natural_step(frame, unravel(direction)), direction)
        onward = Search(
            trial,
            objective,
            count,
            gradient,
            reach * direction,
            jnp.ones_like(count),
            frame,
            memory,
            jnp.array(False),
        )
        shrink = jnp.where(valid, jnp.clip(before / (2 * (before - gain)), 0.1, 0.5), 0.1)
        back = state._replace(step=shrink * state.step, fraction=shrink * state.fraction)
        model, state = choose(accept, (trial, onward), (model, back))

        proposal = frames.move(model, state.frame, unravel(state.step), self.learn)
        return Step(
            model,
            state._replace(proposal=proposal),
            jnp.where(state.fresh, jnp.nan, state.objective),
            distance=jnp.linalg.norm(state.gradient),
            stalled=state.fraction < _SHORTEST_FRACTION,
        )

    def estimate(self, model: Model, state: Search, problem: Problem) -> Estimate:
        return soft_estimate(model, problem, self.expectation)


def _next_direction(
    state: Search, gradient: Float[Array, " P"], concave: Bool[Array, ""]
) -> tuple[Float[Array, " P"], Any]:
    """optax minimises, and takes its pairs from the last point and gradient that it holds.

    The frame moves with the model, so the last point is always its origin. A pair that would
    spoil the curvature is hidden by making it zero.
    """
    useful = concave & ~state.fresh
    memory = state.memory._replace(
        params=jnp.where(useful, -state.step, 0),
        updates=jnp.where(useful, -state.gradient, -gradient),
    )
    descent, memory = _LBFGS.update(-gradient, memory, jnp.zeros_like(gradient))
    return -descent, memory


def _reach(change: Model, direction: Float[Array, " P"]) -> Float[Array, ""]:
    """The share of a step that keeps it where the frame can be trusted."""
    logs, _ = ravel_pytree((change.mixture.weights, change.mixture.variances, change.noise_var))
    length = jnp.maximum(abs(logs).max() / _LONGEST_LOG_STEP, abs(direction).max())
    return 1 / jnp.maximum(length, 1)
