"""Sums and expectations for sources that are each seen through a cavity, r = s + N(0, tau).

Section II of the paper reaches this case by fixing the other sources, and expectation
propagation by averaging over them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from bssjax._inference.results import Statistics
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, log_normalizer, n_parts, power
from bssjax._model.blurred import Tilted, blur_sources, tilt
from bssjax._model.containers import Mixture, Model

_REACH = 4.5  # of a grid, in standard deviations: 7e-6 of the mass lies beyond
_ROUNDING = 100  # of a sample's log-density, in units of the precision


def matched_filter(model: Model) -> tuple[Inexact[Array, "n m"], Float[Array, " n"]]:
    """F and tau such that, with the other sources fixed, r_j = s_j + F_j (x - A s - offset)."""
    whitener = _noise.whitener(model.noise_var, len(model.mixing))
    white = whitener @ model.mixing
    tau = 1 / power(white).sum(0)
    return tau[:, None] * (adjoint(white) @ whitener), tau


def standard_grid(like: Any, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes and weights for a standard Gaussian. A complex one has fewer along each axis."""
    grid = np.linspace(-_REACH, _REACH, n_nodes if n_parts(like) == 1 else 4 + n_nodes // 4)
    if n_parts(like) == 2:
        grid = np.add.outer(grid, 1j * grid).ravel()
        grid = grid[abs(grid) < _REACH + 0.1]  # a disc, with the nodes on its rim
    mass = np.exp(-power(grid) / 2)
    return grid / n_parts(like) ** 0.5, mass / mass.sum()


def quadrature(
    mixture: Mixture, tau: Float[Array, " n"], n_nodes: int
) -> tuple[Float[Array, "n G"], Tilted]:
    """For an expectation over r, on a grid under each Gaussian: the nodes' weights, and the
    posterior at the nodes."""
    grid, mass = standard_grid(mixture.means, n_nodes)
    spread = jnp.sqrt(mixture.variances + tau[:, None])[..., None]
    nodes = mixture.means[..., None] + spread * grid.astype(mixture.means.dtype)[None, None]
    weights = mixture.weights[..., None] * mass.astype(tau.dtype)[None, None]
    seen = tilt(blur_sources(mixture, tau[:, None]), nodes.reshape(len(tau), -1))
    return weights.reshape(len(tau), -1), seen


def sum_moments(
    seen: Tilted,
    sources: Inexact[Array, "n B"],
    residual: Inexact[Array, "m B"],
    weights: Float[Array, " B"],
) -> tuple[Inexact[Array, "3 q n"], Inexact[Array, "1+n+m 1+n+m"]]:
    """A block's sums of p(k) times 1, the mean score and its square; and of the products of
    [1, sources, residual]."""
    # A product for each term is twice as fast as one on their stack.
    moments = [
        [chance @ weights, (chance * score) @ weights, (chance * power(score)) @ weights]
        for chance, score in zip(seen.probabilities, seen.scores, strict=True)
    ]
    both = jnp.concatenate([jnp.ones_like(sources[:1]), sources, residual])
    return jnp.array(list(zip(*moments, strict=True))), (both * weights[None]) @ adjoint(both)


def to_statistics(
    model: Model,
    tau: Float[Array, " n"],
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
    blurred_var = model.mixture.variances + tau[:, None]
    return Statistics(
        model=model,
        count=count,
        log_likelihood=log_density + of_residuals,
        _error=_ROUNDING * jnp.finfo(count.dtype).eps * count,
        label_counts=label_counts.real,
        source_sum=products[sources, 0],
        source_outer=products[sources, sources],
        mixing_score=back @ products[residuals, sources],
        offset_score=back @ products[residuals, 0],
        noise_score=back @ excess @ whitener / 2,
        mean_score=mean_score,
        variance_score=(squares.real - label_counts.real / blurred_var) / 2,
    )
