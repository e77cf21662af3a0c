"""One source seen through Gaussian noise: r = s + N(0, tau).

Section II of the paper reaches this case by fixing the other sources, and expectation
propagation by averaging over them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._inference.results import Statistics
from bssjax._model import noise as _noise
from bssjax._model.containers import Mixture, Model, log_weights
from bssjax._runtime.tracing import Tree

Scalar = Float[Array, ""]


class Channel(NamedTuple):
    """The law of r: a mixture with variances v_k + tau. Fields are (q,), or (n, q) for all."""

    log_height: Float[Array, "... q"]
    means: Float[Array, "... q"]
    precisions: Float[Array, "... q"]


class Tilt(NamedTuple):
    """What one value of r says. With Z its density, E[s | r] = r + tau * slope."""

    log_density: Scalar
    slope: Scalar  # d log Z / dr
    # A list entry for each Gaussian: XLA fuses these into one loop, but not sums over an axis.
    probabilities: list[Scalar]
    pulls: list[Scalar]  # (r - m_k) / (v_k + tau)


def channel(mixture: Mixture, tau: Float[Array, "..."]) -> Channel:
    total = mixture.variances + tau[..., None]
    log_height = log_weights(mixture.weights) - jnp.log(2 * np.pi * total) / 2
    return Channel(log_height, mixture.means, 1 / total)


def tilt(law: Channel, r: Scalar) -> Tilt:
    indices = range(len(law.means))
    pulls = [(r - law.means[k]) * law.precisions[k] for k in indices]
    logs = [law.log_height[k] - pulls[k] * (r - law.means[k]) / 2 for k in indices]
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    heights = [jnp.exp(log - top) for log in logs]
    total = functools.reduce(jnp.add, heights)
    slope = -functools.reduce(jnp.add, map(jnp.multiply, heights, pulls)) / total
    return Tilt(top + jnp.log(total), slope, [height / total for height in heights], pulls)


def over_sources_and_time(function: Callable[[Channel, Scalar], Tree]) -> Callable[..., Tree]:
    """Map a function of one source's law and one value over laws (n, q) and values (n, B)."""
    return jax.vmap(jax.vmap(function, in_axes=(None, 0)))


def component_posteriors(
    mixture: Mixture, tau: Float[Array, "*n"], r: Float[Array, "*n"]
) -> tuple[Float[Array, "*n q"], Float[Array, "*n q"], Float[Array, "*n q"]]:
    """The posterior of s given r, a mixture: unnormalised log weights, means and variances."""
    law = channel(mixture, tau)
    deviation = r[..., None] - law.means
    share = mixture.variances * law.precisions
    log_weight = law.log_height - deviation**2 * law.precisions / 2
    return log_weight, law.means + share * deviation, share * tau[..., None]


def matched_filter(model: Model) -> tuple[Float[Array, "n m"], Float[Array, " n"]]:
    """F and tau such that, with the other sources fixed, r_j = s_j + F_j (x - A s - offset)."""
    whitener = _noise.whitener(model.noise_var, len(model.mixing))
    white = whitener @ model.mixing
    tau = 1 / (white**2).sum(0)
    return tau[:, None] * (white.T @ whitener), tau


def quadrature(law: Channel, n_nodes: int) -> tuple[Float[Array, "n G"], Float[Array, "n G"]]:
    """Nodes and weights for an expectation over r: an even grid under each Gaussian."""
    grid = np.linspace(-4.5, 4.5, n_nodes, dtype=law.means.dtype)
    mass = np.exp(-(grid**2) / 2)
    spread = jax.lax.rsqrt(law.precisions)
    weights = jnp.exp(law.log_height) * spread * float(np.sqrt(2 * np.pi))
    nodes = law.means[..., None] + spread[..., None] * grid[None, None]
    weights = weights[..., None] * (mass / mass.sum())[None, None]
    return nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)


def tilt_on_grid(
    law: Channel, r: Float[Array, "n G"]
) -> tuple[Float[Array, "n q G"], Float[Array, "n q G"]]:
    """The probabilities and pulls of `tilt` as arrays, which is slower and compiles faster."""
    deviation = r[:, None] - law.means[..., None]
    pulls = deviation * law.precisions[..., None]
    return jax.nn.softmax(law.log_height[..., None] - pulls * deviation / 2, 1), pulls


def sum_moments(
    seen: Tilt,
    sources: Float[Array, "n B"],
    residual: Float[Array, "m B"],
    weights: Float[Array, " B"],
) -> tuple[Float[Array, "3 q n"], Float[Array, "1+n+m 1+n+m"]]:
    """A block's sums of p(k) pull_k^i for i < 3, and of the products of [1, sources, residual]."""
    # A product for each term is twice as fast as one on their stack.
    pairs = list(zip(seen.probabilities, seen.pulls, strict=True))
    moments = [[(chance * pull**power) @ weights for chance, pull in pairs] for power in range(3)]
    both = jnp.concatenate([jnp.ones_like(sources[:1]), sources, residual])
    return jnp.array(moments), (both * weights[None]) @ both.T


def to_statistics(
    model: Model,
    law: Channel,
    whitener: Float[Array, "m m"],
    log_likelihood: Scalar,
    moments: Float[Array, "3 q n"],
    products: Float[Array, "1+n+m 1+n+m"],
) -> Statistics:
    """Statistics from `sum_moments`, whose residuals were whitened by `whitener`."""
    n_sensors, n_sources = model.mixing.shape
    sources, residuals = slice(1, 1 + n_sources), slice(1 + n_sources, None)
    label_counts, pulls, squares = moments.mT
    count = products[0, 0]
    excess = products[residuals, residuals] - count * jnp.eye(n_sensors, dtype=count.dtype)
    return Statistics(
        model=model,
        count=count,
        log_likelihood=log_likelihood,
        _error=100 * jnp.finfo(count.dtype).eps * count,
        label_counts=label_counts,
        source_sum=products[sources, 0],
        source_outer=products[sources, sources],
        mixing_score=whitener.T @ products[residuals, sources],
        offset_score=whitener.T @ products[residuals, 0],
        noise_score=whitener.T @ excess @ whitener / 2,
        mean_score=pulls,
        variance_score=(squares - label_counts * law.precisions) / 2,
    )
