"""Preconditioned L-BFGS on the log-posterior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
from bssjax._model.algebra import flatten, n_parts
from bssjax._model.checks import check_choice, check_learn
from bssjax._model.containers import PARAMETERS, Model
from bssjax._runtime.tracing import all_finite, choose

_MEMORY_SIZE = 20
# In the frame a step of 1 changes each sample's log-likelihood by about a nat.
_LONGEST_STEP = 0.5
_SHORTEST_FRACTION = 1e-3

Scalar = Float[Array, ""]
Vector = Float[Array, " P"]


class Point(NamedTuple):
    """What a pass found at one model."""

    objective: Scalar
    error: Scalar  # of the objective
    n_samples: Scalar  # of real numbers in a channel
    raw_gradient: Vector  # in the model's own parameters
    gradient: Vector  # over `n_samples`, in the frame
    frame: frames.Frame


class Line(NamedTuple):
    """The step to try from a point."""

    step: Vector
    share: Scalar  # of the full quasi-Newton step
    fraction: Scalar  # what backtracking has left of it


class Search(NamedTuple):
    point: Point  # the last that was accepted
    line: Line
    proposal: Model  # where the line leads
    lowest: Scalar  # the least objective that can be a step up on all before
    memory: dict[str, Any]  # the fields of optax's state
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
        zero = jnp.zeros_like(flatten(model)[0])
        one = jnp.ones((), zero.dtype)
        shapes = jax.eval_shape(
            lambda: frames.find_frame(
                model, last(site_schedule(model)), problem.prior, one, self.learn
            )
        )
        point = Point(one, one, one, zero, zero, jax.tree.map(jnp.zeros_like, shapes))
        line, lowest = Line(zero, one, one), -jnp.inf * one
        return Search(point, line, model, lowest, _empty_memory(zero), jnp.array(True))

    def step(self, key: Key[Array, ""], model: Model, state: Search, problem: Problem) -> Step:
        # 1. One pass at the proposal.
        trial = self._evaluate(state.proposal, problem)
        # 2. Accept it if it climbs.
        accept, shrink = _judge(state, trial, flatten(state.proposal)[0] - flatten(model)[0])
        # 3. Learn the curvature along the step, and choose the next; or else step back.
        onward, back = _advance(state, trial), _retreat(state, shrink)
        model, state = choose(accept, (state.proposal, onward), (model, back))

        point, stalled = state.point, state.line.fraction < _SHORTEST_FRACTION
        proposal = frames.move(model, point.frame, state.line.step, self.learn)
        # With no step left, it has converged if what it could still gain is lost in the error.
        distance = jnp.linalg.norm(point.gradient)
        distance = jnp.where(
            stalled & (point.n_samples * distance**2 / 2 < point.error), 0, distance
        )
        objective = jnp.where(state.fresh, jnp.nan, point.objective)
        return Step(model, state._replace(proposal=proposal), objective, distance, stalled)

    def _evaluate(self, model: Model, problem: Problem) -> Point:
        statistics, sites = statistics_and_sites(model, problem, self.expectation)
        count = statistics.count * n_parts(model.mixing)
        frame = frames.find_frame(model, sites, problem.prior, count, self.learn)
        gradient = posterior_gradient(statistics, problem.prior)
        return Point(
            problem.log_posterior(statistics),
            statistics._error,
            count,
            flatten(jax.tree.map(jnp.conj, gradient))[0],
            frames.in_frame(model, frame, gradient, self.learn) / count,
            frame,
        )

    def estimate(self, model: Model, state: Search, problem: Problem) -> Estimate:
        return soft_estimate(model, problem, self.expectation)


def _allowance(point: Point) -> Scalar:
    """Bounded, or a fit could walk on into models where the engine's error is larger still."""
    return jnp.minimum(point.error, 10 + 2e-3 * point.n_samples)


def _judge(state: Search, trial: Point, moved: Vector) -> tuple[Bool[Array, ""], Scalar]:
    """Whether to accept the trial, and if not, the share of the step to try instead.

    Near the top the objective's own error hides the gain, which the slopes at both ends of the
    step still show.
    """
    before, after = state.point.raw_gradient @ moved, trial.raw_gradient @ moved
    clearly = trial.objective > state.point.objective + _allowance(state.point)
    climbs = clearly | ((trial.objective > state.lowest) & (before + after > 0))
    accept = all_finite((trial.objective, trial.gradient)) & (state.fresh | climbs)
    return accept, jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.5)


def _advance(state: Search, trial: Point) -> Search:
    """Steps are bounded, and one that follows a shortened step is at most twice as long."""
    direction, memory = _next_direction(state, trial.gradient)
    growth = jnp.linalg.norm(direction) / (jnp.linalg.norm(state.line.step) * 2)
    growth = jnp.where(state.line.fraction < 1, growth, 1)
    share = 1 / jnp.maximum(jnp.maximum(abs(direction).max() / _LONGEST_STEP, growth), 1)
    line = Line(share * direction, share, jnp.ones_like(share))
    lowest = jnp.maximum(trial.objective - _allowance(trial), state.lowest)
    return Search(trial, line, state.proposal, lowest, memory, jnp.array(False))


def _retreat(state: Search, shrink: Scalar) -> Search:
    """Shorten the step. If little is left of it, blame the memory and follow the gradient."""
    memory, gradient = state.memory, state.point.gradient
    shorter = Line(*(shrink * field for field in state.line))
    misled = (shorter.fraction < 0.03) & (memory["count"] > 0)
    share = 0.5 / jnp.maximum(abs(gradient).max() / _LONGEST_STEP, 1)
    plain = Line(share * gradient, share, jnp.full_like(share, 0.5))
    forgotten = {name: jnp.where(misled, 0, memory[name]) for name in ("count", "weights_memory")}
    return state._replace(line=choose(misled, plain, shorter), memory=memory | forgotten)


def _empty_memory(like: Vector) -> dict[str, Any]:
    import optax  # only while tracing, so that a program from the cache needs no import

    memory = optax.scale_by_lbfgs(_MEMORY_SIZE).init(like)._asdict()
    return memory | {"weights_memory": memory["weights_memory"].astype(like.dtype)}


def _next_direction(state: Search, gradient: Vector) -> tuple[Vector, dict[str, Any]]:
    """optax minimises, and takes its pairs from the last point and gradient that it holds.

    The frame moves with the model, so the new point is always its origin. Powell's damping keeps
    a pair from claiming much less curvature than the last direction assumed.
    """
    import optax

    step, change = state.line.step, state.point.gradient - gradient
    assumed = state.line.share * state.point.gradient
    found, expected = change @ step, assumed @ step
    trust = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)
    change = jnp.where(state.fresh, 0, trust * change + (1 - trust) * assumed)
    held = optax.ScaleByLBFGSState(
        **state.memory | {"params": -step, "updates": -gradient - change}
    )
    update = optax.scale_by_lbfgs(_MEMORY_SIZE).update
    descent, memory = update(-gradient, held, jnp.zeros_like(gradient))
    return -descent, memory._asdict()
