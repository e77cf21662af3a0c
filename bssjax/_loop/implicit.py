"""The derivative of a fit's end point, from the equations that hold there."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float

from bssjax._algorithms.base import Problem, Stationary, rows
from bssjax._algorithms.preconditioner import move, preconditioner_at
from bssjax._model.algebra import flatten, n_parts, phase, power, real_dtype
from bssjax._model.containers import Mixture, Model, Prior, rescale, source_moments, take_learnt
from bssjax._runtime.tracing import precise

Vector = Float[Array, " P"]

# Above this many parameters the Hessian is applied instead of formed.
_MOST_DENSE = 400
_KRYLOV_SIZE, _N_RESTARTS = 200, 5  # of GMRES, which then solves with it
# As shares of the digits: where a curvature counts as 0, and how far a system is solved.
_NULL_DIGITS, _SOLVED_DIGITS = 0.7, 0.6


def free_directions(learn: tuple[str, ...], prior: Prior) -> tuple[bool, bool]:
    """Whether the sources' means, and their scales, can change without changing the objective."""
    flat = prior.mixing_var is None and prior.variance_shape is None
    return {"means", "offset"} <= {*learn}, flat and {"mixing", "means", "variances"} <= {*learn}


def leading_entries(model: Model, like: Model) -> Array:
    """The entry of each column of A that is the largest in `like`."""
    return jnp.take_along_axis(model.mixing, abs(like.mixing).argmax(0)[None], 0)[0]


def normalize(model: Model, learn: tuple[str, ...], prior: Prior) -> Model:
    """Give the sources zero mean and unit variance, as far as nothing else fixes them. A complex
    scale has a phase too, which makes each column's largest entry positive."""
    if not isinstance(model.mixture, Mixture):
        return model
    free_mean, free_scale = free_directions(learn, prior)
    mean, var = source_moments(model.mixture)
    scale = jnp.sqrt(var) if free_scale else jnp.ones_like(var)
    if free_scale and n_parts(mean) == 2:
        scale *= phase(leading_entries(model, model)).conj()
    return rescale(model, mean if free_mean else jnp.zeros_like(mean), scale)


def count_samples(problem: Problem) -> Float[Array, ""]:
    samples = rows(problem)
    count = len(samples.x) if samples.weights is None else samples.weights.sum()
    return jnp.asarray(count, real_dtype(samples.x.dtype))


def equations(
    algorithm: Stationary, solution: Model, problem: Problem
) -> tuple[Callable[..., Vector], Callable[..., Model], Vector]:
    """The mean gradient and the model, each as a function of a step from `solution`; and 0.

    Both also take the model that holds the fixed parameters, and the gradient takes the problem.
    A penalty on leaving the solution's own scales and means stands in where they are free, which
    makes the equations regular and changes no solution.
    """
    learn = algorithm.learn
    count = count_samples(problem) * n_parts(solution.mixing)
    preconditioner = preconditioner_at(solution, problem, count, learn)
    nowhere = jnp.zeros_like(flatten(solution)[0])
    free_mean, free_scale = free_directions(learn, problem.prior)
    if not isinstance(solution.mixture, Mixture):  # its fields need not hold a mean or a scale
        free_mean = free_scale = False
    mean, var = source_moments(solution.mixture)

    def anchor(model: Model) -> Float[Array, ""]:
        new_mean, new_var = source_moments(model.mixture)
        shift, stretch = power(new_mean - mean) / var, jnp.log(new_var / var) ** 2
        if n_parts(mean) == 2:
            turn = leading_entries(model, solution) / leading_entries(solution, solution)
            stretch += turn.imag**2
        return -(free_mean * shift + free_scale * stretch).sum() / 2

    def locate(step: Vector, fixed: Model) -> Model:
        return move(take_learnt(learn, solution, fixed), preconditioner, step, learn)

    def gradient(step: Vector, fixed: Model, problem: Problem) -> Vector:
        model, transpose = jax.vjp(lambda step: locate(step, fixed), step)
        ascent = jax.tree.map(
            lambda total, penalty: total / count + penalty,
            algorithm.gradient(model, problem),
            jax.grad(anchor)(model),
        )
        return transpose(ascent)[0]

    return gradient, locate, nowhere


def curvature(
    gradient: Callable[..., Vector], nowhere: Vector, fixed: Model, problem: Problem
) -> Callable[[Vector], Vector]:
    """The product of minus the Hessian with a step."""
    return lambda step: -jax.jvp(lambda at: gradient(at, fixed, problem), (nowhere,), (step,))[1]


def form_matrix(product: Callable[[Vector], Vector], like: Vector) -> Float[Array, "P P"]:
    """A linear function as a matrix, one column at a time so that memory stays that of a pass."""
    return jax.lax.map(product, jnp.eye(len(like), dtype=like.dtype)).T


def pseudo_inverse(matrix: Float[Array, "P P"]) -> Float[Array, "P P"]:
    """Fixed and padded parameters leave rows of zeros; the others are preconditioned."""
    return jnp.linalg.pinv(matrix, rtol=float(jnp.finfo(matrix.dtype).eps) ** _NULL_DIGITS)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(algorithm: Stationary, solution: Model, start: Model, problem: Problem) -> Model:
    """`solution`, as a function of the problem and of the parameters of `start` that stay fixed."""
    return solution


@fixed_point.defjvp
@precise
def _fixed_point_jvp(algorithm: Stationary, primals: tuple, tangents: tuple) -> tuple[Model, Model]:
    solution, start, problem = primals
    _, start_tangent, problem_tangent = tangents
    gradient, locate, nowhere = equations(algorithm, solution, problem)
    _, change = jax.jvp(
        functools.partial(gradient, nowhere), (start, problem), (start_tangent, problem_tangent)
    )

    product = curvature(gradient, nowhere, start, problem)
    if len(nowhere) <= _MOST_DENSE:
        step = pseudo_inverse(form_matrix(product, nowhere)) @ change
    else:
        tol = float(jnp.finfo(change.dtype).eps) ** _SOLVED_DIGITS
        step, _ = gmres(
            product,
            change,
            tol=tol,
            restart=_KRYLOV_SIZE,
            maxiter=_N_RESTARTS,
            solve_method="incremental",
        )
    _, tangent = jax.jvp(locate, (nowhere, start), (step, start_tangent))
    return solution, tangent
