"""The `lax.scan` over iterations: history, convergence and failure."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Key

from bssjax._algorithms.base import Algorithm, Problem, Step, relative_change
from bssjax._model.algebra import real_dtype
from bssjax._model.containers import Mixture, Model
from bssjax._runtime.tracing import all_finite, choose, run_if

Monitor = Callable[[Model], Any]
Row = TypeVar("Row")


class Status(enum.IntEnum):
    """Why a fit stopped."""

    CONVERGED = 0
    """It met the tolerance."""
    MAX_ITER = 1
    """It ran out of iterations."""
    STALLED = 2
    """No step improved the objective, though the tolerance was not met."""
    NON_FINITE = 3
    """A step gave NaN or infinity. The model is the last one before it."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # From Python 3.12 on, an enum does not find its member from an array such as `fit.status`.
        return cls(value.item()) if isinstance(value, jax.Array | np.ndarray) else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class History:
    """A row for each iteration, taken after it. Rows past the last iteration repeat it.

    `objective` and `step_size`, the model's relative change, are (iterations,). `mixing`,
    `mixture`, `noise_var` and `offset` are the model's fields, and `monitor` what the monitor
    returned, each with iterations as a first axis.
    """

    objective: Float[Array, " iterations"]
    step_size: Float[Array, " iterations"]
    mixing: Inexact[Array, "iterations m n"]
    mixture: Mixture
    noise_var: Inexact[Array, "iterations ..."]
    offset: Inexact[Array, "iterations m"]
    monitor: Any = None


class Progress(NamedTuple):
    """All that the loop carries. A run can stop here and go on later to the same answer."""

    model: Any
    state: Any
    key: Key[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]  # MAX_ITER while it runs
    objective: Float[Array, ""]
    monitored: Any


def begin(
    key: Key[Array, ""],
    model: Model,
    problem: Problem,
    monitor: Monitor | None,
    algorithm: Algorithm,
) -> Progress:
    init_key, key = jax.random.split(key)
    return first_progress(key, model, algorithm.init(init_key, model, problem), monitor)


def first_progress(
    key: Key[Array, ""], model: Any, state: Any, monitor: Monitor | None = None
) -> Progress:
    return Progress(
        model,
        state,
        key,
        jnp.int32(0),
        jnp.int32(Status.MAX_ITER),
        jnp.full((), -jnp.inf, real_dtype(jax.tree.leaves(model)[0].dtype)),
        None if monitor is None else jax.tree.map(jnp.zeros_like, jax.eval_shape(monitor, model)),
    )


def advance(
    progress: Progress,
    problem: Problem,
    monitor: Monitor | None,
    tol: float,
    until: int | None,
    algorithm: Algorithm,
    length: int,
) -> tuple[Progress, History]:
    """Up to `length` more iterations, and `until` in all. With None, the caller must stop."""

    def step(key: Key[Array, ""], model: Model, state: Any) -> Step:
        return algorithm.step(key, model, state, problem)

    def record(new: Progress, size: Float[Array, ""]) -> History:
        return History(new.objective, size, **vars(new.model), monitor=new.monitored)

    return scan_steps(progress, step, relative_change, record, tol, until, length, monitor)


def scan_steps(
    progress: Progress,
    step: Callable[[Key[Array, ""], Any, Any], Step],
    change: Callable[[Any, Any], Float[Array, ""]],
    record: Callable[[Progress, Float[Array, ""]], Row],
    tol: float,
    until: int | None,
    length: int,
    monitor: Monitor | None = None,
) -> tuple[Progress, Row]:
    """The one loop, for any pytree as the model. `change` measures a step, and `record` makes a
    row of the history from the progress and that measure."""

    def iterate(old: Progress) -> tuple[Progress, Float[Array, ""]]:
        taken = step(jax.random.fold_in(old.key, old.n_iter), old.model, old.state)
        size = change(old.model, taken.model)
        distance = size if taken.distance is None else taken.distance
        status = jnp.where(taken.stalled, Status.STALLED, Status.MAX_ITER)
        new = Progress(
            taken.model,
            taken.state,
            old.key,
            old.n_iter + 1,
            jnp.where(distance < tol, Status.CONVERGED, status).astype(jnp.int32),
            taken.objective,
            None if monitor is None else monitor(taken.model),
        )
        failed = old._replace(status=jnp.int32(Status.NON_FINITE)), jnp.zeros_like(size)
        return choose(all_finite((taken.model, taken.objective)), (new, size), failed)

    # Rematerialised, so that an unrolled gradient stores only what is carried.
    @jax.checkpoint
    def body(old: Progress, _: None) -> tuple[Progress, Row]:
        if until is None:
            new, size = iterate(old)
        else:
            running = (old.status == Status.MAX_ITER) & (old.n_iter < until)
            new, size = run_if(running, lambda: iterate(old), (old, jnp.zeros_like(old.objective)))
        return new, record(new, size)

    return jax.lax.scan(body, progress, length=length)
