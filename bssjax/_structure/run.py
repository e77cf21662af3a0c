"""One run of L-BFGS on the structured log-posterior, in the core's loop; and its derivative."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from bssjax._algorithms import lbfgs
from bssjax._algorithms.base import Step
from bssjax._inference.samples import Samples, map_blocks, sum_blocks
from bssjax._loop import implicit
from bssjax._loop.driver import first_progress, scan_steps
from bssjax._model.algebra import flatten
from bssjax._runtime import programs
from bssjax._structure import likelihood
from bssjax._structure.levels import Places, step_sizes, steps_of
from bssjax._structure.likelihood import Block, Parameters, Setting, infer, log_prior

# Scores are summed over this many stretches of the recording, whose scatter gives the error bars.
N_STRETCHES = 32
# The rows of a run's history. A run is over in a tenth of them, unless it is in float64.
MOST_ITERATIONS = 500
# About the numbers that a coefficient's likelihood holds, which set the size of a block.
WIDTH = 256
# The objective's rounding error, in units of the float's precision for each coefficient.
_ROUNDING = 100


class Rows(NamedTuple):
    """A `Block` for all the coefficients, with time first and in random order."""

    samples: Samples
    features: Float[Array, "S n F"]
    places: Places
    stretch: Int[Array, " S"]

    def first(self, count: Any) -> "Rows":
        span = jnp.stack([0 * count, count]).astype(jnp.int32)
        return self._replace(samples=replace(self.samples, rows=span))

    def weights_of_first(self, count: Any) -> Float[Array, " S"]:
        return (jnp.arange(len(self.stretch)) < count) * self.samples.weights

    def sum(self, function: Callable[[Block, Array, Array], Any]) -> Any:
        """Of `function(block, weights, stretch)`; and of the weights."""

        def of_block(x: Array, weights: Array, features: Array, places: Places, at: Array) -> Any:
            return function(Block(x, features, places), weights, at), weights.sum()

        return sum_blocks(of_block, self.samples, WIDTH, *self[1:])


class Curvature(NamedTuple):
    """In the `flatten`ed parameters."""

    information: Float[Array, "P P"]  # of one coefficient: the mean outer product of the scores
    of_prior: Float[Array, "P P"]  # the Gaussian prior's
    scores: Float[Array, "stretches P"]


class Ended(NamedTuple):
    parameters: Parameters
    count: Any
    n_iter: Array
    status: Array
    history: tuple[Array, Array, Parameters]  # the objective, the step's size and the parameters
    root: Float[Array, "P P"]  # root' root / count is about the parameters' covariance


def places_of_levels(parameters: Parameters) -> tuple[slice, slice]:
    """Of the bands and of the channels, among the `flatten`ed parameters."""
    start = sum(leaf.size for leaf in jax.tree.leaves(parameters[:2]))
    edges = start + np.cumsum([0, *(leaf.size for leaf in parameters.levels)])
    return slice(*edges[:2]), slice(*edges[2:4])


def evaluate(parameters: Parameters, setting: Setting, rows: Rows) -> tuple[Array, Array, Array]:
    """The log-posterior, its `flatten`ed gradient, and the number of coefficients."""

    def of_block(block: Block, weights: Array, _: Array) -> Any:
        return jax.value_and_grad(lambda at: infer(at, setting, block)[0] @ weights)(parameters)

    of_data, count = rows.sum(of_block)
    of_prior = jax.value_and_grad(log_prior)(parameters, setting, count)
    objective, gradient = jax.tree.map(jnp.add, of_data, of_prior)
    return objective, flatten(gradient)[0], count


@programs.on_every_pass
def find_curvature(parameters: Parameters, setting: Setting, rows: Rows, n_rows: Any) -> Curvature:
    vector, unflatten = flatten(parameters)

    def score(one: Block) -> Float[Array, " P"]:
        block = jax.tree.map(lambda leaf: leaf[..., None], one)
        return jax.grad(lambda at: infer(unflatten(at), setting, block)[0][0])(vector)

    def of_block(block: Block, weights: Array, stretch: Array) -> tuple[Array, Array]:
        scores = jax.vmap(score, -1)(block) * weights[:, None]
        members = jax.nn.one_hot(stretch, N_STRETCHES, axis=0, dtype=scores.dtype)
        return scores.T @ scores, members @ scores

    def roughness(at: Float[Array, " P"]) -> Array:
        """The quadratic above the prior's cost, whose own curvature vanishes at a large step."""
        squares = steps_of(unflatten(at).levels) ** 2 / step_sizes(parameters.levels)
        return setting.cost @ squares / 2

    (outer, scores), count = rows.first(n_rows).sum(of_block)
    of_prior = jax.hessian(lambda at: likelihood.log_gaussian_prior(unflatten(at), setting))(vector)
    return Curvature(outer / count + jax.hessian(roughness)(vector), -of_prior, scores)


def inverse_root(information: Float[Any, "P P"], free: Float[Any, " P"]) -> Float[Array, "P P"]:
    """B with B' B = inv(information) among the free parameters, and 0 for the others."""
    ridge = 100 * jnp.finfo(information.dtype).eps * jnp.diagonal(information)
    information = information * jnp.outer(free, free) + jnp.diag(1 - free + ridge)
    return solve_triangular(jnp.linalg.cholesky(information), jnp.diag(free), lower=True)


def _move(parameters: Parameters, root: Array, step: Array) -> Parameters:
    """Most parameters are logs, so a long step in one is cut short."""
    vector, unflatten = flatten(parameters)
    return unflatten(vector + jnp.arcsinh(step @ root))


@programs.on_every_pass
def run(
    start: Parameters, setting: Setting, rows: Rows, curvature: Curvature, limits: tuple
) -> Ended:
    """`limits` are the rows to fit; the damping of all but A, as information a coefficient; the
    standard errors from the optimum at which to stop; and the most iterations."""
    (n_rows, damping, errors, until), free = limits, flatten(setting.free)[0]
    rows, damping = rows.first(n_rows), damping * (jnp.arange(len(free)) >= start.mixing.size)
    count = rows.weights_of_first(n_rows).sum()
    root = inverse_root(
        curvature.information + curvature.of_prior / count + jnp.diag(damping), free
    )

    def step(_: Array, parameters: Parameters, state: lbfgs.State) -> Step:
        objective, gradient, _ = evaluate(state.proposal, setting, rows)
        error = _ROUNDING * jnp.finfo(count.dtype).eps * count
        trial = lbfgs.Point(objective, error, count, gradient, root @ gradient / count, None)
        return lbfgs.step(parameters, state, trial, lambda at, _, by: _move(at, root, by))

    end, history = scan_steps(
        first_progress(np.zeros(2, np.uint32), start, lbfgs.first_state(start, None)),  # type: ignore[arg-type]
        step,
        lambda old, new: abs(new.mixing - old.mixing).max(),
        lambda new, size: (new.objective, size, new.model),
        errors / jnp.sqrt(count),
        until,
        MOST_ITERATIONS,
    )
    return Ended(end.model, count, end.n_iter, end.status, history, root)


def with_derivative(ended: Ended, setting: Setting, rows: Rows, n_rows: Any) -> Parameters:
    """The end of a run as a function of its data, from the gradient that vanishes there."""
    # A loop over some of the rows has no reverse mode, so the others get no weight instead.
    weights = rows.weights_of_first(n_rows)
    rows = rows._replace(samples=replace(rows.samples, weights=weights))

    def slope(step: Float[Array, " P"]) -> Float[Array, " P"]:
        _, gradient, count = evaluate(_move(ended.parameters, ended.root, step), setting, rows)
        return ended.root @ gradient / count

    def solve(product: Callable[[Array], Array], change: Array) -> Array:
        return implicit.pseudo_inverse(implicit.form_matrix(product, change)) @ change

    step = jax.lax.custom_root(slope, jnp.zeros_like(ended.root[0]), lambda _, zero: zero, solve)
    return _move(ended.parameters, ended.root, step)


def find_powers(
    given: tuple[Parameters, Setting], samples: Samples, features: Array, places: Places
) -> Float[Array, "S n"]:
    """E[s^2] of each coefficient, given itself and its features."""

    def of_block(*block: Any) -> Float[Array, "n B"]:
        mean, var = infer(*given, Block(*block))[1].moments()
        return mean**2 + var

    return map_blocks(of_block, samples, WIDTH, features, places)
