"""One source seen through Gaussian noise: r = s + N(0, tau).

Section II of the paper reaches this case by fixing the other sources, and expectation
propagation by averaging over them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bssjax._inference.results import Statistics
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, log_normalizer, n_parts, power
from bssjax._model.containers import Mixture, Model, log_weights


class Channel(NamedTuple):
    """The law of r: a mixture with variances v_k + tau. Fields are (q,), or (n, q) for all."""

    log_height: Float[Array, "... q"]
    means: Inexact[Array, "... q"]
    precisions: Float[Array, "... q"]


class Tilt(NamedTuple):
    """What a value of r says. With Z its density, E[s | r] = r + tau * slope."""

    log_density: Float[Array, "..."]
    slope: Inexact[Array, "..."]  # d log Z / dr
    # A list entry for each Gaussian: XLA fuses these into one loop, but not sums over an axis.
    probabilities: list[Float[Array, "..."]]
    mean_scores: list[Inexact[Array, "..."]]  # (r - m_k) / (v_k + tau)


def channel(mixture: Mixture, tau: Float[Array, "..."]) -> Channel:
    total, means = mixture.variances + tau[..., None], mixture.means
    log_height = log_weights(mixture.weights) - jnp.log(total) * (n_parts(means) / 2)
    return Channel(log_height - log_normalizer(means), means, 1 / total)


def _tilt(law: Channel, r: Inexact[Array, ""], log_ratio: Float[Array, " q"] | None) -> Tilt:
    deviations = [r - mean for mean in law.means]
    scores = list(map(jnp.multiply, deviations, law.precisions))
    logs = [
        height - (score * deviation.conj()).real * (n_parts(r) / 2)
        for height, score, deviation in zip(law.log_height, scores, deviations, strict=True)
    ]
    if log_ratio is not None:
        logs = list(map(jnp.add, logs, log_ratio))
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    heights = [jnp.exp(log - top) for log in logs]
    total = functools.reduce(jnp.add, heights)
    slope = -functools.reduce(jnp.add, map(jnp.multiply, heights, scores)) / total
    return Tilt(top + jnp.log(total), slope, [height / total for height in heights], scores)


def tilt(
    law: Channel, r: Inexact[Array, "n B"], log_ratio: Float[Array, "n q B"] | None = None
) -> Tilt:
    """For each source and each sample of a block."""
    return jax.vmap(jax.vmap(_tilt, in_axes=(None, -1, -1)))(law, r, log_ratio)


def component_posteriors(
    mixture: Mixture, tau: Float[Array, "*n"], r: Inexact[Array, "*n"]
) -> tuple[Float[Array, "*n q"], Inexact[Array, "*n q"], Float[Array, "*n q"]]:
    """The posterior of s given r, a mixture: unnormalised log weights, means and variances."""
    law = channel(mixture, tau)
    deviation = r[..., None] - law.means
    share = mixture.variances * law.precisions
    log_weight = law.log_height - power(deviation) * law.precisions * (n_parts(r) / 2)
    return log_weight, law.means + share * deviation, share * tau[..., None]


def matched_filter(model: Model) -> tuple[Inexact[Array, "n m"], Float[Array, " n"]]:
    """F and tau such that, with the other sources fixed, r_j = s_j + F_j (x - A s - offset)."""
    whitener = _noise.whitener(model.noise_var, len(model.mixing))
    white = whitener @ model.mixing
    tau = 1 / power(white).sum(0)
    return tau[:, None] * (adjoint(white) @ whitener), tau


def standard_grid(like: Any, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes and weights for a standard Gaussian. A complex one has fewer along each axis."""
    grid = np.linspace(-4.5, 4.5, n_nodes if n_parts(like) == 1 else 4 + n_nodes // 4)
    if n_parts(like) == 2:
        grid = np.add.outer(grid, 1j * grid).ravel()
        grid = grid[abs(grid) < 4.6]
    mass = np.exp(-power(grid) / 2)
    return grid / n_parts(like) ** 0.5, mass / mass.sum()


def quadrature(
    mixture: Mixture, tau: Float[Array, " n"], n_nodes: int
) -> tuple[Float[Array, "n G"], Float[Array, "n q G"], Inexact[Array, "n q G"]]:
    """For an expectation over r, on a grid under each Gaussian: the nodes' weights, and the
    probabilities and mean scores of `tilt` there. As arrays they compile faster than as lists."""
    law, n_sources = channel(mixture, tau), len(tau)
    grid, mass = standard_grid(law.means, n_nodes)
    spread = jax.lax.rsqrt(law.precisions)[..., None]
    nodes = law.means[..., None] + spread * grid.astype(law.means.dtype)[None, None]
    weights = mixture.weights[..., None] * mass.astype(tau.dtype)[None, None]
    deviation = nodes.reshape(n_sources, 1, -1) - law.means[..., None]
    logs = power(deviation) * law.precisions[..., None] * (n_parts(nodes) / 2)
    chances = jax.nn.softmax(law.log_height[..., None] - logs, 1)
    return weights.reshape(n_sources, -1), chances, deviation * law.precisions[..., None]


def sum_moments(
    seen: Tilt,
    sources: Inexact[Array, "n B"],
    residual: Inexact[Array, "m B"],
    weights: Float[Array, " B"],
) -> tuple[Inexact[Array, "3 q n"], Inexact[Array, "1+n+m 1+n+m"]]:
    """A block's sums of p(k) times 1, the mean score and its square; and of the products of
    [1, sources, residual]."""
    # A product for each term is twice as fast as one on their stack.
    moments = [
        [chance @ weights, (chance * score) @ weights, (chance * power(score)) @ weights]
        for chance, score in zip(seen.probabilities, seen.mean_scores, strict=True)
    ]
    both = jnp.concatenate([jnp.ones_like(sources[:1]), sources, residual])
    return jnp.array(list(zip(*moments, strict=True))), (both * weights[None]) @ adjoint(both)


def to_statistics(
    model: Model,
    law: Channel,
    whitener: Inexact[Array, "m m"],
    log_density: Float[Array, ""],
    moments: Inexact[Array, "3 q n"],
    products: Inexact[Array, "1+n+m 1+n+m"],
) -> Statistics:
    """Statistics from `sum_moments`, whose residuals were whitened by `whitener`. The
    log-likelihood is `log_density` plus that of the residuals."""
    n_sensors, n_sources = model.mixing.shape
    sources, residuals = slice(1, 1 + n_sources), slice(1 + n_sources, None)
    label_counts, mean_score, squares = moments.mT
    count, scatter, back = products[0, 0].real, products[residuals, residuals], adjoint(whitener)
    excess = scatter - count * jnp.eye(n_sensors, dtype=count.dtype)
    of_residuals = count * jnp.log(jnp.diagonal(whitener).real).sum() - jnp.trace(scatter).real / 2
    of_residuals = n_parts(scatter) * of_residuals - count * n_sensors * log_normalizer(scatter)
    return Statistics(
        model=model,
        count=count,
        log_likelihood=log_density + of_residuals,
        _error=100 * jnp.finfo(count.dtype).eps * count,
        label_counts=label_counts.real,
        source_sum=products[sources, 0],
        source_outer=products[sources, sources],
        mixing_score=back @ products[residuals, sources],
        offset_score=back @ products[residuals, 0],
        noise_score=back @ excess @ whitener / 2,
        mean_score=mean_score,
        variance_score=(squares.real - label_counts.real * law.precisions) / 2,
    )
