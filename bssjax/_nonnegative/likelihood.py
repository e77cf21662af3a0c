"""The log-posterior of a cone or a simplex, with its gradient and its information.

A sample is y, its least-squares sources under the start, with noise of covariance N. With s = W y,

    log p(y) = log |det W| + log E[prod_j p_j(u_j)],    u ~ N(s, W N W'),

less the log-density of the sum if that is 1. Expectation propagation gives the expectation. The
determinant prefers the tightest cone, and the noise says how many samples may lie outside it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference import per_sample
from bssjax._inference.cavities import JITTER, Cavities, diagonal, product
from bssjax._inference.samples import Samples, sum_blocks
from bssjax._model.algebra import flatten
from bssjax._model.exponentials import Exponentials, Fractions
from bssjax._nonnegative.start import Mixing, Start

Block = Float[Array, "n B"]
Matrices = Float[Array, "n n B"]

# Each source's exponentials start at these weights and rates, for a mean near 1: mostly one, with
# room for mass near 0. The logs of both, and of a noise that is learnt, have a prior of this width.
_WEIGHTS, _RATES, _LOG_WIDTH = np.array([0.8, 0.1, 0.1]), np.array([1.0, 5, 25]), 2.0
# Mass nearer to 0 than the inverse of this is hidden by the least blur.
_MOST_RATE = 5e3
# A source's noise is held to this many times its variance. One that the data do not show would
# otherwise lead to a singular A, where the sweeps do not settle.
_MOST_NOISE = 3
# Sites start this many times as vague as the noise. After this many sweeps from there the
# evidence, which is stationary in them, has settled.
_FIRST_SITE_VAR, _N_SWEEPS = 10, 4
# A negative entry of A is charged as by Student's t with these degrees of freedom, so that clear
# evidence can overrule the bound.
_BOUND_DOF = 4


class Cone(NamedTuple):
    """What is fitted. A step has the same form, with a relative change in place of W."""

    unmixing: Float[Array, "n n"]  # W
    prior: Exponentials
    log_noise: Float[Array, " 2"]  # over the start's: in the dark, and more for each brightness


class Data(NamedTuple):
    samples: Samples  # of y
    noise: Float[Array, "T n n"]
    n_samples: Float[Array, ""]
    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    start: Start
    mean_noise: Float[Array, "n n"]
    growth: Float[Array, ""]  # of the noise with brightness, at first; 0 unless it is learnt


def first_cone(n_sources: int, sum_to_one: bool, dtype: Any) -> Cone:
    rates = _RATES * (n_sources if sum_to_one else 1)
    fields = (jnp.asarray(np.tile(np.log(one), (n_sources, 1)), dtype) for one in (_WEIGHTS, rates))
    prior = (Fractions if sum_to_one else Exponentials)(*fields)
    return Cone(jnp.eye(n_sources, dtype=dtype), prior, jnp.zeros(2, dtype))


def move(cone: Cone, vector: Float[Array, " P"]) -> Cone:
    step = flatten(cone)[1](vector)
    step = step._replace(unmixing=_allowed(step.unmixing, cone) @ cone.unmixing)
    return jax.tree.map(jnp.add, cone, step)


def _allowed(change: Float[Array, "n n ..."], cone: Cone) -> Array:
    """Fractions keep their sum if each column of the change sums to 0."""
    return change - change.mean(0, keepdims=True) if cone.prior._sums_to_one else change


def settle(prior: Exponentials, s: Block, noise: Matrices, n_sweeps: int) -> per_sample.Sites:
    """For a prior with fields (n, q, 1)."""
    return per_sample.propagate(
        prior.tilted_moments,
        lambda sites: cavities(s, noise, sites),
        per_sample.Sites(s, _FIRST_SITE_VAR * diagonal(noise)),
        jnp.inf,
        n_sweeps,
    )


def cavities(s: Block, noise: Matrices, sites: per_sample.Sites) -> Cavities:
    return per_sample.cavities(None, noise, s, sites)


def with_jitter(noise: Matrices) -> Matrices:
    """Rounding would lose the weak directions of a noise that is nearly singular."""
    identity = jnp.eye(len(noise), dtype=noise.dtype)[..., None]
    return noise * (1 + JITTER * jnp.finfo(noise.dtype).eps * identity)


def noise_levels(cone: Cone, data: Data, y: Block) -> Float[Array, "2 B"]:
    """The two parts of each sample's noise, over the start's."""
    brightness = jnp.maximum(data.start.mixing.mean(0) @ y, 0)
    parts = jnp.stack([jnp.ones_like(brightness), data.growth * brightness])
    return jnp.exp(cone.log_noise)[:, None] * parts


def typical_noise(cone: Cone, data: Data) -> Float[Array, "n n"]:
    return noise_levels(cone, data, data.mean[:, None]).sum() * data.mean_noise


def sum_samples(cone: Cone, data: Data, blur: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """The sum of log E[...], its gradient in a step, and the covariance of a sample's gradient.

    `blur` is added to the noise, as a share of the sources' standard deviations.
    """
    unmixing, prior = cone.unmixing, jax.tree.map(lambda field: field[..., None], cone.prior)
    added = blur**2 * (unmixing @ data.covariance @ unmixing.T)[..., None]

    def block(y: Block, weights: Float[Array, " B"], raw: Matrices) -> tuple[Array, ...]:
        s = unmixing @ y
        levels = noise_levels(cone, data, y)
        own = jnp.einsum("ij,kl,jlt->ikt", unmixing, unmixing, raw)
        noise = with_jitter(levels.sum(0)[None, None] * own + added)
        sites = settle(prior, s, noise, _N_SWEEPS)

        def evidence(s: Block, noise: Matrices, prior: Exponentials) -> Float[Array, " B"]:
            r, tau, log_rest = cavities(s, noise, sites)
            return log_rest + prior.log_marginal(r, tau).sum(0)

        # Each sample gets a prior of its own, to have a gradient of its own.
        each = jax.tree.map(lambda field: field + jnp.zeros_like(y[None, :1]), prior)
        terms, transpose = jax.vjp(evidence, s, noise, each)
        of_s, of_noise, of_prior = transpose(jnp.ones_like(terms))
        both = of_noise + of_noise.swapaxes(0, 1)
        of_change = of_s[:, None] * s[None] + product(both, noise)
        parts = Cone(
            _allowed(of_change, cone), of_prior, (of_noise * own).sum((0, 1))[None] * levels
        )
        scores = jnp.concatenate([part.reshape(-1, len(terms)) for part in jax.tree.leaves(parts)])
        r, tau, _ = cavities(s, noise, sites)
        mean, var = prior.tilted_moments(r, tau)
        terms -= _unsettled(r, tau, mean, sites)
        # The samples do not scatter by the blur, so their gradients miss its share of curvature.
        missed = jnp.maximum(1 - var / tau, 0) / tau * diagonal(added) / diagonal(noise)
        missed = (missed * weights[None])[:, None] * s[None] @ s.T
        return terms @ weights, scores @ weights, (scores * weights[None]) @ scores.T, missed

    total, gradient, outer, missed = sum_blocks(block, data.samples, 4 * unmixing.size, data.noise)
    rows = _allowed(jnp.eye(len(unmixing), dtype=total.dtype), cone)
    missed = jnp.einsum("aj,jkl,bj->akbl", rows, missed, rows).reshape(unmixing.size, -1)
    outer = outer.at[: unmixing.size, : unmixing.size].add(missed)
    return (
        total,
        gradient,
        (outer - jnp.outer(gradient, gradient) / data.n_samples) / data.n_samples,
    )


def _unsettled(r: Block, tau: Block, mean: Block, sites: per_sample.Sites) -> Float[Array, " B"]:
    """How much too high the evidence may be, beyond a nat, where the sweeps have not settled.
    Without it a fit would seek out a W at which they never do."""
    share = tau / (sites.var + tau)
    apart = mean - r + (r - sites.mean) * share
    return jnp.maximum((apart**2 / (sites.var * share)).sum(0) - 1, 0)


def log_volume(cone: Cone) -> Float[Array, ""]:
    """What each sample's log-likelihood has besides."""
    return jnp.linalg.slogdet(cone.unmixing)[1] - cone.prior._log_sum_density()


def mixing_and_error(cone: Cone, data: Data) -> tuple[Mixing, Mixing]:
    """A, and the standard errors that a regression of x on the sources would have."""
    inverse, start = jnp.linalg.inv(cone.unmixing), data.start
    second = data.covariance + jnp.outer(data.mean, data.mean)
    spread = (inverse * jnp.linalg.solve(second, inverse)).sum(0) / data.n_samples
    noise = jnp.sqrt(start.noise_var * start.misfit.excess)
    return start.mixing @ inverse, jnp.outer(noise, jnp.sqrt(spread))


def column_scales(mixing: Mixing, cone: Cone, data: Data) -> Float[Array, " n"]:
    """The factors that bring columns to the prior's means, or else their sources to a mean of 1."""
    level, start = abs(cone.unmixing @ data.mean), data.start
    if cone.prior._sums_to_one:
        return jnp.ones_like(level)
    weighted = start.precision * start.known
    has_mean = weighted.any(0)
    along = jnp.where(has_mean, abs((weighted * mixing).sum(0)), 1)
    return jnp.where(has_mean, (weighted * start.known).sum(0) / along, level)


def residuals(cone: Cone, data: Data, blur: Float[Array, ""]) -> Float[Array, " R"]:
    """The priors on the parameters, whose log is minus half the sum of these squared."""
    start, (mixing, error) = data.start, mixing_and_error(cone, data)
    first = first_cone(len(cone.unmixing), cone.prior._sums_to_one, mixing.dtype)
    shapes = (flatten(cone[1:])[0] - flatten(first[1:])[0]) / _LOG_WIDTH
    error = jnp.hypot(error, blur * jnp.sqrt((mixing**2).mean(0, keepdims=True)))
    below = start.bounded[:, None] * jnp.minimum(mixing / error, 0)
    below = _root(_BOUND_DOF * jnp.log1p(below**2 / _BOUND_DOF))
    scales = column_scales(mixing, cone, data)[None]
    precision = start.precision / (1 + start.precision * (scales * error) ** 2)
    known = (scales * mixing - start.known) * _root(precision)
    # The likelihood is the same if W and the rates scale together or, given the sum, if one number
    # is added to all rates. Means of 1, or that sum to 1, choose among these.
    means, var = cone.prior.moments()
    gauge = jnp.log(means.sum(keepdims=True) if cone.prior._sums_to_one else means)
    sharp = cone.prior.log_rates.ravel() - math.log(_MOST_RATE)
    noise = ((cone.unmixing @ typical_noise(cone, data)) * cone.unmixing).sum(1)
    limits = jnp.maximum(jnp.concatenate([sharp, jnp.log(noise / (_MOST_NOISE * var))]), 0)
    stiff = jnp.concatenate([gauge, limits]) * data.n_samples**0.5
    return jnp.concatenate([shapes, below.ravel(), known.ravel(), stiff])


def _root(values: Array) -> Array:
    """The square root, with a slope of 0 at 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
