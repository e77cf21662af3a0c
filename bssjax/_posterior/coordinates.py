"""Free coordinates for a sampler: the optimiser's, bent to follow the posterior's ridges.

The data fix the mean and the variance of each source's part of x, and the width of each Gaussian
together with the noise that blurs it. They fix far less how these divide between A and the mixture,
and between the mixture and the noise. So `move` takes its step in a model whose Gaussians include
the blur, and the sums are divided afterwards. docs/derivations.md has the Jacobian.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bssjax._algorithms.base import Problem
from bssjax._algorithms.preconditioner import (
    Growth,
    Preconditioner,
    mixture_changes,
    move,
    preconditioner_at,
)
from bssjax._inference.sites import sites_at
from bssjax._model.algebra import flatten, n_parts, power
from bssjax._model.containers import Mixture, Model, take_learnt
from bssjax._model.priors import mixing_precision

Vector = Float[Array, " P"]

# In standard errors of a variance: how far from 0 a noise or a Gaussian's variance starts, but at
# most this share of the most that it could be.
_CLEARANCE, _MOST_CLEARANCE = 4.0, 0.25
# Below this share of its start the noise's root has a log for its coordinate, and above it itself.
_KNEE = 0.5
# In standard errors: where the noise comes this near to a Gaussian's whole width, it stops taking
# the variance's place.
_SOFTNESS = 3.0


class Chart(NamedTuple):
    origin: Model  # with the blur in its variances
    scales: Preconditioner
    blur: Float[Array, "m n"]  # of each source, by the origin's noise on each channel
    sharp_share: Float[Array, "n q"]  # of a Gaussian's variance, before the blur over after it
    floats: Bool[Array, " n"]  # whether a column's step sets its source's power in x
    n_values: Float[Array, ""]  # the samples, with a complex one counted twice


def _off_the_edges(model: Model, count: Array, learn: tuple[str, ...]) -> Model:
    """A mode may have no noise, or a variance of 0, which no free coordinate reaches."""
    mixture = model.mixture
    if not isinstance(mixture, Mixture) or "variances" not in learn:
        return model
    share = jnp.minimum(_CLEARANCE / jnp.sqrt(count), _MOST_CLEARANCE)
    sites = sites_at(model, jnp.where(mixture.weights > 0, mixture.variances, jnp.inf).min(1))
    variances = jnp.maximum(mixture.variances, share * sites.next_total[:, None])
    model = model.replace(mixture=mixture.replace(variances=variances))
    if "noise" not in learn:
        return model
    # No noise is wider than x is under the narrowest Gaussians.
    precision = power(sites.whitener).sum(0)
    most = 1 / (len(precision) * precision if model.noise_var.ndim else precision.sum())
    return model.replace(noise_var=jnp.maximum(model.noise_var, share * most))


def _without_baseline(model: Model) -> Model:
    """What all columns share is a constant if the sources sum to 1. The preconditioner would take
    it for their variation."""
    if not model.mixture._sums_to_one:
        return model
    shared = model.mixing.mean(1)
    return model.replace(mixing=model.mixing - shared[:, None], offset=model.offset + shared)


def find_chart(model: Model, problem: Problem, count: Array, learn: tuple[str, ...]) -> Chart:
    origin = _off_the_edges(model, count, learn)
    scales = preconditioner_at(_without_baseline(origin), problem, count, learn)
    noise, blur = scales.noise, jnp.zeros_like(model.mixing.real)
    if noise.variances is not None:
        # A standard error beyond the noise itself would spread the starts too far.
        error = (noise.scale**2).sum(0, keepdims=True) if noise.scale.ndim else noise.scale**2
        scale, blur = noise.scale * jax.lax.rsqrt(1 + error / count), -noise.variances
        scales = scales._replace(noise=noise._replace(scale=scale, variances=0 * blur))
    floats = jnp.full(blur.shape[1], "mixing" in learn and not model.mixture._sums_to_one)
    if problem.prior.mixing_var is not None:  # unless a prior holds the column closer than that
        floats &= (power(model.mixing) * mixing_precision(problem.prior)).sum(0) < count
    if not isinstance(model.mixture, Mixture) or "variances" not in learn:
        return Chart(origin, scales, 0 * blur, jnp.ones(()), floats, count)
    blur, sharp = jnp.maximum(blur, 0), origin.mixture.variances
    blurred = sharp + _blur(blur, model.noise_var / origin.noise_var, learn)[:, None]
    origin = origin.replace(mixture=origin.mixture.replace(variances=blurred))
    return Chart(origin, scales, blur, sharp / blurred, floats, count)


def _blur(blur: Float[Array, "m n"], factor: Array, learn: tuple[str, ...]) -> Float[Array, " n"]:
    return (blur * jnp.reshape(factor, (-1, 1))).sum(0) if "noise" in learn else blur[0]


def _learnt(model: Model, learn: tuple[str, ...]) -> Model:
    """With None for what is not learnt."""
    is_mixture = isinstance(model.mixture, Mixture)
    nothing = Model(None, Mixture(None, None, None) if is_mixture else None, None, None)
    return take_learnt(learn, model, nothing)


def count_coordinates(model: Model, learn: tuple[str, ...]) -> int:
    return sum(leaf.size * n_parts(leaf) for leaf in jax.tree.leaves(_learnt(model, learn)))


def _grow_noise(change: Array) -> Array:
    """Near 1 + change, and the square of a softplus."""
    slope, start = -math.expm1(-1 / _KNEE), math.log(math.expm1(1 / _KNEE))
    return (_KNEE * jax.nn.softplus(start + change / (2 * _KNEE * slope))) ** 2


def locate(chart: Chart, vector: Vector, learn: tuple[str, ...]) -> tuple[Model, Float[Array, ""]]:
    """The model at these coordinates, and the log of the Jacobian up to a constant. That includes
    a standard normal law for each coordinate that changes nothing."""
    origin, root = chart.origin, jnp.sqrt(chart.n_values)
    unit = flatten(_learnt(origin, learn))[1](vector)
    unit = take_learnt(learn, unit, jax.tree.map(jnp.zeros_like, origin))
    grow = Growth(jnp.exp, lambda change: jnp.exp(change * chart.sharp_share), _grow_noise)
    moved = move(origin, chart.scales, flatten(unit)[0] / root, learn, grow)

    log_jacobian, factor = jnp.zeros_like(root), jnp.ones_like(root)
    if "noise" in learn:
        factor = moved.noise_var / origin.noise_var
        log_jacobian += jnp.log(jnp.sqrt(factor) * -jnp.expm1(-jnp.sqrt(factor) / _KNEE)).sum()
    (mean, var), (first_mean, first_var) = moved.mixture.moments(), origin.mixture.moments()
    growth = jnp.where(chart.floats, var / first_var, 1)
    model = moved.replace(mixing=moved.mixing * jax.lax.rsqrt(growth)[None])
    log_jacobian -= jnp.log(growth).sum() * (len(moved.mixing) * n_parts(moved.mixing) / 2)
    if "offset" in learn:
        centre = moved.offset + moved.mixing @ first_mean
        model = model.replace(offset=centre - model.mixing @ mean)
    if not isinstance(origin.mixture, Mixture):
        return model, log_jacobian

    present = origin.mixture.weights > 0
    log_jacobian += _log_idle(chart, unit.mixture, learn)
    log_jacobian += jnp.log(jnp.where(present, moved.mixture.weights, 1)).sum()
    if "variances" not in learn:
        return model, log_jacobian
    blur = _blur(chart.blur, factor, learn) * growth
    mixture, log_slopes = _sharpen(
        moved.mixture, present, blur, chart.floats / var, _SOFTNESS / root
    )
    return model.replace(mixture=mixture), log_jacobian + log_slopes


def _log_idle(chart: Chart, unit: Mixture, learn: tuple[str, ...]) -> Float[Array, ""]:
    """Padded Gaussians have coordinates, and a source's weights have one too many."""
    weights, scale = chart.origin.mixture.weights, chart.scales.mixture_scale
    squares = sum(jnp.where(weights > 0, 0, power(field)).sum() for field in vars(unit).values())
    if "weights" in learn:
        along = (scale[..., : weights.shape[1]] * weights[:, None]).sum(-1)
        common = (mixture_changes(unit, scale).weights * weights).sum(1)
        squares += (common**2 / (along**2).sum(1)).sum()
    return -jnp.asarray(squares) / 2


def _sharpen(
    blurred: Mixture, present: Array, blur: Float[Array, " n"], growth: Array, softness: Array
) -> tuple[Mixture, Float[Array, ""]]:
    """Each variance less the blur, or a little above 0; and the log-Jacobian from the log of their
    sum. `growth` is the slope of the blur's log in the source's variance."""
    total = jnp.where(present, blurred.variances, 1)
    ratio = jnp.where(present, blur[:, None] / total, 0)
    beyond = jnp.maximum(ratio, 1)  # a log from there on, or the tail would end in a wall
    left = (1 - jnp.minimum(ratio, 1) - jnp.log(beyond)) / softness
    share, fall = softness * jax.nn.softplus(left), jax.nn.sigmoid(left) / beyond
    slope = share + ratio * fall
    shared = 1 - blur * growth * (blurred.weights * fall / slope).sum(1)
    # It is positive, but may round to 0 where the noise has taken all of a source.
    shared = jnp.maximum(shared, jnp.finfo(shared.dtype).eps)
    log_jacobian = jnp.where(present, jnp.log(total * slope), 0).sum() + jnp.log(shared).sum()
    return blurred.replace(variances=jnp.where(present, total * share, 1)), log_jacobian
