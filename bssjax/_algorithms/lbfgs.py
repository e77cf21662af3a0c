"""L-BFGS with one evaluation a step, in coordinates that move with the model, for any pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bssjax._algorithms.base import Step
from bssjax._model.algebra import flatten
from bssjax._runtime.tracing import all_finite, choose

_MEMORY_SIZE = 20
# Once preconditioned, a step of 1 changes each sample's log-likelihood by about a nat.
_LONGEST_STEP = 0.5
_SHORTEST_FRACTION = 1e-3
# The most of the objective's error that is forgiven, in nats: in all, and for each sample.
_FORGIVEN, _FORGIVEN_A_SAMPLE = 10, 2e-3
# The usual bounds on the share of a step that a line search keeps when it backtracks.
_BACKTRACK = 0.1, 0.5
# A step cut to this fraction, by two to five refusals, shows that its direction is wrong.
_MISLED = 0.03
# Powell's least share of the assumed curvature.
_DAMPING = 0.2

Scalar = Float[Array, ""]
Vector = Float[Array, " P"]


class Point(NamedTuple):
    """What a pass found at one model."""

    objective: Scalar
    error: Scalar  # of the objective
    n_samples: Scalar  # of real numbers in a channel
    raw_gradient: Vector  # in the model's own parameters
    gradient: Vector  # over `n_samples`, preconditioned
    preconditioner: Any


class Line(NamedTuple):
    """The step to try from a point."""

    step: Vector
    share: Scalar  # of the full quasi-Newton step
    fraction: Scalar  # what backtracking has left of it


class State(NamedTuple):
    point: Point  # the last that was accepted
    line: Line
    proposal: Any  # where the line leads
    lowest: Scalar  # the best objective so far, less its error: a proposal must exceed it
    memory: dict[str, Any]  # the fields of optax's state
    fresh: Bool[Array, ""]  # no point has been evaluated yet


def first_state(model: Any, preconditioner: Any) -> State:
    """`preconditioner` need only have the right shapes. Nothing is evaluated here, so that a
    compiled loop holds the evaluation only once."""
    zero = jnp.zeros_like(flatten(model)[0])
    one = jnp.ones((), zero.dtype)
    point = Point(one, one, one, zero, zero, jax.tree.map(jnp.zeros_like, preconditioner))
    line, lowest = Line(zero, one, one), -jnp.inf * one
    return State(point, line, model, lowest, _empty_memory(zero), jnp.array(True))


def step(model: Any, state: State, trial: Point, move: Callable[[Any, Any, Vector], Any]) -> Step:
    """From the `trial` at `state.proposal`. `move(model, preconditioner, step)` is the model a
    step away."""
    # 1. Accept the proposal if it climbs.
    accept, shrink = _judge(state, trial, flatten(state.proposal)[0] - flatten(model)[0])
    # 2. Learn the curvature along the step, and choose the next; or else step back.
    onward, back = _advance(state, trial), _retreat(state, shrink)
    model, state = choose(accept, (state.proposal, onward), (model, back))

    point, stalled = state.point, state.line.fraction < _SHORTEST_FRACTION
    proposal = move(model, point.preconditioner, state.line.step)
    # With no step left, it has converged if what it could still gain is lost in the error.
    distance = jnp.linalg.norm(point.gradient)
    distance = jnp.where(stalled & (point.n_samples * distance**2 / 2 < point.error), 0, distance)
    objective = jnp.where(state.fresh, jnp.nan, point.objective)
    return Step(model, state._replace(proposal=proposal), objective, distance, stalled)


def _allowance(point: Point) -> Scalar:
    """Bounded, or a fit could walk on into models where the engine's error is larger still."""
    return jnp.minimum(point.error, _FORGIVEN + _FORGIVEN_A_SAMPLE * point.n_samples)


def _judge(state: State, trial: Point, moved: Vector) -> tuple[Bool[Array, ""], Scalar]:
    """Whether to accept the trial, and if not, the share of the step to try instead.

    Near the top the objective's own error hides the gain, which the slopes at both ends of the
    step still show.
    """
    before, after = state.point.raw_gradient @ moved, trial.raw_gradient @ moved
    clearly = trial.objective > state.point.objective + _allowance(state.point)
    climbs = clearly | ((trial.objective > state.lowest) & (before + after > 0))
    accept = all_finite((trial.objective, trial.gradient)) & (state.fresh | climbs)
    return accept, jnp.clip(jnp.nan_to_num(before / (before - after)), *_BACKTRACK)


def _advance(state: State, trial: Point) -> State:
    """Steps are bounded, and one that follows a shortened step is at most twice as long."""
    direction, memory = _next_direction(state, trial.gradient)
    growth = jnp.linalg.norm(direction) / (jnp.linalg.norm(state.line.step) * 2)
    growth = jnp.where(state.line.fraction < 1, growth, 1)
    share = 1 / jnp.maximum(jnp.maximum(abs(direction).max() / _LONGEST_STEP, growth), 1)
    line = Line(share * direction, share, jnp.ones_like(share))
    lowest = jnp.maximum(trial.objective - _allowance(trial), state.lowest)
    return State(trial, line, state.proposal, lowest, memory, jnp.array(False))


def _retreat(state: State, shrink: Scalar) -> State:
    """Shorten the step. If little is left of it, blame the memory and follow the gradient."""
    memory, gradient = state.memory, state.point.gradient
    shorter = Line(*(shrink * field for field in state.line))
    misled = (shorter.fraction < _MISLED) & (memory["count"] > 0)
    share = 0.5 / jnp.maximum(abs(gradient).max() / _LONGEST_STEP, 1)
    plain = Line(share * gradient, share, jnp.full_like(share, 0.5))
    forgotten = {name: jnp.where(misled, 0, memory[name]) for name in ("count", "weights_memory")}
    return state._replace(line=choose(misled, plain, shorter), memory=memory | forgotten)


def _empty_memory(like: Vector) -> dict[str, Any]:
    import optax  # only while tracing, so that a program from the cache needs no import

    memory = optax.scale_by_lbfgs(_MEMORY_SIZE).init(like)._asdict()
    return memory | {"weights_memory": memory["weights_memory"].astype(like.dtype)}


def _next_direction(state: State, gradient: Vector) -> tuple[Vector, dict[str, Any]]:
    """optax minimises, and takes its pairs from the last point and gradient that it holds.

    The coordinates move with the model, so the new point is their origin. Powell's damping keeps
    a pair from claiming much less curvature than the last direction assumed.
    """
    import optax

    step, change = state.line.step, state.point.gradient - gradient
    assumed = state.line.share * state.point.gradient
    found, expected = change @ step, assumed @ step
    damped = (1 - _DAMPING) * expected / (expected - found)
    trust = jnp.where(found < _DAMPING * expected, damped, 1)
    change = jnp.where(state.fresh, 0, trust * change + (1 - trust) * assumed)
    held = optax.ScaleByLBFGSState(
        **state.memory | {"params": -step, "updates": -gradient - change}
    )
    update = optax.scale_by_lbfgs(_MEMORY_SIZE).update
    descent, memory = update(-gradient, held, jnp.zeros_like(gradient))
    return -descent, memory._asdict()
