"""The fit of a cone or a simplex: L-BFGS on its log-posterior, as a blur is taken away."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bssjax._algorithms import lbfgs
from bssjax._algorithms.base import Step
from bssjax._inference.any_prior import EVIDENCE_ERROR
from bssjax._loop import driver, implicit
from bssjax._model.algebra import flatten
from bssjax._nonnegative import likelihood
from bssjax._nonnegative.likelihood import Cone, Data
from bssjax._runtime.tracing import choose

Vector = Float[Array, " P"]
Square = Float[Array, "P P"]

# At low noise a face is a wall, which a fit could only creep along. So the sources are first
# blurred by these shares of their spread. The last stays: it is about as near as the samples of a
# long recording come to a face.
_BLURS = np.array([0.2, 0.05, 0.01, 0.002])
# A blur is lowered within this many standard errors of its optimum. That is also reached once so
# many steps have neither gained so many nats beyond the evidence's error nor halved the distance.
_NEAR, _MOST_IDLE, _WORTH_IT = 2.0, 8, 0.5
# Added to a sample's information. It keeps steps short where the exponentials overlap.
_RIDGE = 0.01


class _State(NamedTuple):
    search: lbfgs.State
    stage: Int[Array, ""]
    best: Float[Array, " 2"]  # the objective and the distance, when each last improved
    n_idle: Int[Array, ""]


class Fitted(NamedTuple):
    cone: Cone
    root: Square  # root' root is the covariance of a step from it
    log_likelihood: Float[Array, ""]  # of y, a sample
    trail: tuple[Cone, Array, Array]  # each iteration's cone, objective and step size
    n_iter: Int[Array, ""]
    status: Int[Array, ""]


def _evaluate(cone: Cone, data: Data, stage: Any, learns_noise: bool) -> lbfgs.Point:
    nowhere = jnp.zeros_like(flatten(cone)[0])
    blur = jnp.asarray(_BLURS, nowhere.dtype)[stage]
    total, gradient, information = likelihood.sum_samples(cone, data, blur)

    def shared(step: Vector) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        moved = likelihood.move(cone, step)
        return ((likelihood.log_volume(moved), likelihood.residuals(moved, data, blur)),) * 2

    (of_volume, jacobian), (volume, residuals) = jax.jacfwd(shared, has_aux=True)(nowhere)
    gradient += data.n_samples * of_volume - residuals @ jacobian
    information += jacobian.T @ jacobian / data.n_samples

    # Under the first blur only W moves: the prior's shape would learn the start's mistakes.
    size, index = cone.unmixing.size, jnp.arange(len(nowhere))
    free = (index < size) | (
        (stage > 0) & ((index < len(index) - len(cone.log_noise)) | learns_noise)
    )
    identity = jnp.eye(len(free), dtype=nowhere.dtype)
    # The relative part keeps the matrix positive in float32.
    information += _RIDGE * identity * (1 + _RIDGE * information)
    lower = jnp.linalg.cholesky(jnp.where(jnp.outer(free, free), information, identity))
    # A step may gain a nat for each sample or, as bounds on A hold those too, for each channel.
    count = jnp.maximum(data.n_samples, len(data.start.mixing))
    scales = solve_triangular(lower, identity, lower=True) * free[None]
    scales *= jnp.sqrt(count / data.n_samples)
    relative = gradient[:size].reshape(cone.unmixing.shape)
    raw = gradient.at[:size].set(jnp.linalg.solve(cone.unmixing, relative.T).T.ravel())
    objective = total + data.n_samples * volume - residuals @ residuals / 2
    error = EVIDENCE_ERROR * data.n_samples
    return lbfgs.Point(objective, error, count, raw, scales @ gradient / count, scales)


def _move(cone: Cone, scales: Square, step: Vector) -> Cone:
    return likelihood.move(cone, step @ scales)


def fit_cone(
    data: Data, sum_to_one: bool, learns_noise: bool, max_iter: int, tol: Any, differentiable: bool
) -> Fitted:
    """`tol` is in standard errors. The derivative is that of the point where the gradient is 0."""
    fixed, last = jax.lax.stop_gradient(data), len(_BLURS) - 1
    first = likelihood.first_cone(len(data.mean), sum_to_one, data.mean.dtype)
    zero, like = jnp.int32(0), jnp.diag(flatten(first)[0])

    def afresh(cone: Cone, stage: Array) -> _State:
        best = jnp.array([-jnp.inf, jnp.inf], like.dtype)
        return _State(lbfgs.first_state(cone, like), stage, best, zero)

    def step(_: Any, cone: Cone, state: _State) -> Step:
        trial = _evaluate(state.search.proposal, fixed, state.stage, learns_noise)
        taken: Any = lbfgs.step(cone, state.search, trial, _move)
        distance, (most, least) = taken.distance * jnp.sqrt(trial.n_samples), state.best
        improved = jnp.stack(
            [taken.objective > most + trial.error + _WORTH_IT, distance < least / 2]
        )
        best = jnp.where(improved, jnp.stack([taken.objective, distance]), state.best)
        new = _State(taken.state, state.stage, best, jnp.where(improved.any(), 0, state.n_idle + 1))
        distance = jnp.where(taken.stalled | (new.n_idle >= _MOST_IDLE), 0, distance)
        is_last = state.stage == last
        new = choose(~is_last & (distance < _NEAR), afresh(taken.model, state.stage + 1), new)
        return Step(taken.model, new, taken.objective, jnp.where(is_last, distance, jnp.inf))

    def change(old: Cone, new: Cone) -> Float[Array, ""]:
        return abs(new.unmixing - old.unmixing).max()

    progress, trail = driver.scan_steps(
        driver.first_progress(jax.random.key(0), first, afresh(first, zero)),
        step,
        change,
        lambda new, size: (new.model, new.objective, size),
        tol,
        max_iter,
        max_iter,
    )
    cone, scales = progress.model, progress.state.search.point.preconditioner
    if differentiable:

        def gradient(step: Vector) -> Vector:
            moved = _move(progress.model, scales, step)
            point = _evaluate(moved, data, last, learns_noise)
            return jax.vjp(lambda step: _move(progress.model, scales, step), step)[1](
                flatten(moved)[1](point.raw_gradient / data.n_samples)
            )[0]

        def solve(product: Any, target: Vector) -> Vector:
            return implicit.pseudo_inverse(implicit.form_matrix(product, like[0])) @ target

        here = jax.lax.custom_root(gradient, jnp.zeros_like(like[0]), lambda _, zero: zero, solve)
        cone = _move(cone, scales, here)
    root = scales / jnp.sqrt(progress.state.search.point.n_samples)
    return Fitted(
        cone, root, progress.objective / fixed.n_samples, trail, progress.n_iter, progress.status
    )
