"""A mixture of Gaussians seen through Gaussian noise: r = s + N(0, tau).

    Z(r) = sum_k w_k N(r; m_k, v_k + tau),    with scores u_k = (r - m_k) / (v_k + tau)
    p(s | r) = sum_k p_k N(s; m_k + v_k u_k, v_k tau / (v_k + tau))

Arrays are NumPy's or JAX's, real or complex. Gaussians run along the first axis. The other axes
are those of r and tau, and broadcast, so anything may differ from sample to sample.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Inexact

from bssjax._model.algebra import log_normalizer, n_parts, namespace, power

# An array (q, ...), or a list of q arrays. XLA fuses work on a list into one loop, which it does
# not do for a sum over an axis. An array compiles faster.
PerGaussian: TypeAlias = Any
Real: TypeAlias = Float[Array | np.ndarray, "..."]
Values: TypeAlias = Inexact[Array | np.ndarray, "..."]

# In standard deviations: a Gaussian has under 1e-15 of its mass beyond.
_REACH = 8
_MOST_HALVINGS = 44  # thirteen digits


class Blurred(NamedTuple):
    """The law of r."""

    log_heights: PerGaussian
    means: PerGaussian
    variances: PerGaussian  # v_k, without the blur
    precisions: PerGaussian  # 1 / (v_k + tau)
    tau: Any

    def first(self, count: int | None) -> "Blurred":
        """Without the later Gaussians, which must be padding."""
        return Blurred._make([*(field[:count] for field in self[:-1]), self.tau])

    def listed(self) -> "Blurred":
        """With a list for each field: the form for a compiled pass over many samples."""
        return Blurred._make([*map(list, self[:-1]), self.tau])


class Tilted(NamedTuple):
    """What a value of r says of s."""

    law: Blurred
    log_density: Any  # log Z
    slope: Any  # d log Z / dr, so that E[s | r] = r + tau slope
    probabilities: PerGaussian
    scores: PerGaussian

    def components(self) -> tuple[PerGaussian, PerGaussian, PerGaussian]:
        """The weights, means and variances of p(s | r)."""
        law, tau = self.law, _for_each(self.law.tau, self.scores)
        means = jax.tree.map(lambda m, v, u: m + v * u, law.means, law.variances, self.scores)
        variances = jax.tree.map(lambda v, p: v * p * tau, law.variances, law.precisions)
        return self.probabilities, means, variances

    def moments(self) -> tuple[Any, Any]:
        """E[s | r] and var(s | r)."""
        return mixture_moments(*self.components())


def blur(weights: Real, means: Values, variances: Real, tau: Real) -> Blurred:
    """From fields (q, ...) and tau (...). A Gaussian of weight 0 is padding."""
    xp, total, present = namespace(weights, variances, tau), variances + tau[None], weights != 0
    logs = xp.log(xp.where(present, weights, 1)) - xp.log(total) * (n_parts(means) / 2)
    log_heights = xp.where(present, logs - log_normalizer(means), -xp.inf)
    return Blurred(log_heights, means, variances, 1 / total, tau)


def blur_sources(mixture: Any, tau: Float[Array | np.ndarray, "n ..."]) -> Blurred:
    """For a `Mixture`, whose fields are (n, q), and values with the sources first."""
    room = (1,) * (tau.ndim - 1)
    weights, means, variances = (
        field.T.reshape(field.T.shape + room)
        for field in (mixture.weights, mixture.means, mixture.variances)
    )
    return blur(weights, means, variances, tau)


def log_joint(
    law: Blurred, r: Values, log_ratio: PerGaussian = None
) -> tuple[PerGaussian, PerGaussian]:
    """log p(k, r) and the scores. `log_ratio` (q, ...) is added to the log of the weights."""
    r, half = _for_each(r, law.means), n_parts(r) / 2
    deviations = jax.tree.map(lambda mean: r - mean, law.means)
    scores = jax.tree.map(lambda d, precision: d * precision, deviations, law.precisions)
    logs = jax.tree.map(
        lambda height, u, d: height - (u * d.conj()).real * half,
        *(law.log_heights, scores, deviations),
    )
    if log_ratio is not None:
        ratios = list(log_ratio) if isinstance(logs, list) else log_ratio
        logs = jax.tree.map(lambda log, ratio: log + ratio, logs, ratios)
    return logs, scores


def tilt(law: Blurred, r: Values, log_ratio: PerGaussian = None) -> Tilted:
    """The posterior at r (...). `law` must be complex if r is."""
    logs, scores = log_joint(law, r, log_ratio)
    xp = namespace(logs)
    top = functools.reduce(xp.maximum, logs) if isinstance(logs, list) else logs.max(0)
    top = top if xp is np else jax.lax.stop_gradient(top)
    heights = jax.tree.map(lambda log: xp.exp(log - _for_each(top, logs)), logs)
    total = over_gaussians(lambda height: height, heights)
    slope = -over_gaussians(lambda height, score: height * score, heights, scores) / total
    probabilities = jax.tree.map(lambda height: height / _for_each(total, logs), heights)
    return Tilted(law, top + xp.log(total), slope, probabilities, scores)


def mixture_moments(
    weights: PerGaussian, means: PerGaussian, variances: PerGaussian
) -> tuple[Any, Any]:
    """The mean and the variance of a mixture."""
    mean = over_gaussians(lambda weight, centre: weight * centre, weights, means)
    each = _for_each(mean, means)
    return mean, over_gaussians(
        lambda w, m, v: w * (v + power(m - each)), weights, means, variances
    )


def mixture_quantile(level: Real, weights: Real, means: Values, variances: Real) -> Array:
    """The quantile of a mixture of Gaussians; if complex, of its two parts."""
    if n_parts(means) == 2:
        parts = means.real, means.imag
        return jax.lax.complex(*(mixture_quantile(level, weights, p, variances / 2) for p in parts))
    precision = jnp.finfo(means.dtype)
    spread = jnp.sqrt(variances + (precision.eps * means) ** 2 + precision.tiny)
    return bisect(
        lambda value: (weights * ndtr((value[None] - means) / spread)).sum(0) - level,
        (means - _REACH * spread).min(0),
        (means + _REACH * spread).max(0),
    )


def bisect(rising: Callable[[Array], Array], low: Real, high: Real) -> Array:
    """The root of each element, with its derivative. Several modes cannot mislead bisection."""
    precision, bounds = jnp.finfo(low.dtype), jax.lax.stop_gradient((low, high))

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            below = function(middle) < 0
            return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

        return jax.lax.fori_loop(0, min(precision.nmant + 4, _MOST_HALVINGS), halve, bounds)[1]

    def solve_tangent(slope: Callable[[Array], Array], value: Array) -> Array:
        return value / jnp.maximum(slope(jnp.ones_like(value)), precision.eps)

    return jax.lax.custom_root(rising, bounds[0], solve, solve_tangent)


def _for_each(value: Any, like: PerGaussian) -> Any:
    return value if isinstance(like, list) else value[None]


def over_gaussians(term: Callable[..., Any], *fields: PerGaussian) -> Any:
    terms = jax.tree.map(term, *fields)
    return sum(terms[1:], terms[0]) if isinstance(terms, list) else terms.sum(0)
