"""Mixtures fitted to single sources that are seen through known noise, r = s + N(0, tau).

The fits run on a histogram, so trying many sizes and starts costs little.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bssjax._model.containers import Mixture, log_weights

_N_BINS = 128
_N_ITERATIONS = 60


class Histogram(NamedTuple):
    """Of a source less its `centre` and over its `scale`. Each bin keeps its own mean and
    variance, so a peak may be far narrower than a bin."""

    counts: Float[Array, "*n G"]
    means: Float[Array, "*n G"]
    variances: Float[Array, "*n G"]
    centre: Float[Array, "*n"]
    scale: Float[Array, "*n"]


def count_bins(r: Float[Array | np.ndarray, "T n"]) -> Histogram:
    """Each source's histogram. NumPy arrays stay on the host, where T is no part of a program."""
    xp: Any = r.__array_namespace__()
    r = np.ascontiguousarray(r.T) if xp is np else r.T
    centre = r.mean(1)
    scale = xp.maximum(r.std(1), 1e-30)
    standard = (r - centre[:, None]) / scale[:, None]
    # Bins widen away from 0, to hold both the peak and the tails of a sparse source.
    position = (xp.arcsinh(5 * standard) / 12 + 0.5) * _N_BINS
    bins = xp.clip(xp.nan_to_num(position).astype(np.int32), 0, _N_BINS - 1)
    middles = xp.asarray(np.sinh(((np.arange(_N_BINS) + 0.5) / _N_BINS - 0.5) * 12) / 5, r.dtype)
    deviation = (standard - middles[bins]).ravel()
    bins = (bins + _N_BINS * xp.arange(len(r))[:, None]).ravel()
    size = {"minlength" if xp is np else "length": len(r) * _N_BINS}
    counts, first, second = (
        xp.bincount(bins, terms, **size).reshape(len(r), -1).astype(r.dtype)
        for terms in (None, deviation, deviation**2)
    )
    filled = xp.maximum(counts, 1)
    shift = first / filled
    variances = xp.maximum(second / filled - shift**2, 0)
    return Histogram(counts, middles[None] + shift, variances, centre, scale)


def _guesses(sizes: tuple[int, ...], dtype: np.dtype) -> Mixture:
    """For each size, unit-variance Gaussians side by side, and one inside another."""
    fields = np.zeros((3, len(sizes), 2, max(sizes)))
    fields[2] = 1
    for index, size in enumerate(sizes):
        weights, means, variances = fields[:, index, :, :size]
        weights[0] = 1 / size
        means[0] = np.arange(1 - size, size, 2) * np.sqrt(3) / size
        variances[0] = 1 / size**2
        weights[1] = 0.5 ** np.arange(size) / (2 - 0.5 ** (size - 1))
        variances[1] = 5.0 ** np.arange(size) / (weights[1] @ 5.0 ** np.arange(size))
    return Mixture(*fields.reshape(3, -1, max(sizes)).astype(dtype))


def _expect(seen: Histogram, law: Mixture) -> tuple[Float[Array, "q G"], Float[Array, ""]]:
    """Each bin's counts shared among the Gaussians of the law of r, and the log-likelihood."""
    squares = (seen.means[None] - law.means[:, None]) ** 2 + seen.variances[None]
    height = log_weights(law.weights) - jnp.log(law.variances) / 2
    logs = height[:, None] - squares / (2 * law.variances[:, None])
    top = logs.max(0)
    heights = jnp.exp(logs - top[None])
    total = heights.sum(0)
    return heights * (seen.counts / total)[None], seen.counts @ (top + jnp.log(total))


def _fit(seen: Histogram, tau: Float[Array, ""], guess: Mixture) -> tuple[Mixture, Array]:
    def iterate(law: Mixture, _: None) -> tuple[Mixture, Array]:
        shares, log_likelihood = _expect(seen, law)
        counts = shares.sum(1) + 1e-3
        means = shares @ seen.means / counts
        scatter = (shares * ((seen.means[None] - means[:, None]) ** 2 + seen.variances[None])).sum(
            1
        )
        # The added term keeps a Gaussian with a handful of samples from collapsing on them.
        variances = jnp.maximum((scatter + 1 / (counts + 1) ** 2) / counts, 1.05 * tau)
        weights = jnp.where(guess.weights > 0, counts + 1, 0)
        return Mixture(weights / weights.sum(), means, variances), log_likelihood

    law = guess.replace(variances=guess.variances + tau)
    law, log_likelihoods = jax.lax.scan(iterate, law, length=_N_ITERATIONS)
    return law.replace(variances=law.variances - tau), log_likelihoods[-1]


def fit_histograms(
    seen: Histogram, tau: Float[Array, " n"], current: Mixture, sizes: tuple[int, ...]
) -> tuple[Mixture, Float[Array, "n C"], Float[Array, " n"]]:
    """Two candidates (n, C, q) of each size for each source, and by how many nats each of them,
    and the `current` mixture (n, q), explains r better than one Gaussian does."""
    guesses = _guesses(sizes, tau.dtype)

    def one_source(seen: Histogram, tau: Array, current: Mixture) -> tuple[Mixture, Array, Array]:
        count, mean, scale, var = seen.counts.sum(), seen.centre, seen.scale, seen.scale**2
        found, scores = jax.vmap(_fit, (None, None, 0))(seen, jnp.minimum(tau / var, 0.9), guesses)
        found = found.replace(means=mean + scale * found.means, variances=var * found.variances)
        law = Mixture(
            current.weights, (current.means - mean) / scale, (current.variances + tau) / var
        )
        return found, scores + count / 2, _expect(seen, law)[1] + count / 2

    return jax.vmap(one_source)(seen, tau, current)


def standard_normal(n_sources: int, n_gaussians: int, dtype: np.dtype) -> Mixture:
    first = np.tile(np.eye(1, n_gaussians, dtype=dtype), (n_sources, 1))
    return Mixture(first, np.zeros_like(first), np.ones_like(first))


def plain_guess(n_sources: int, n_gaussians: int, peaked: Array, dtype: np.dtype) -> Mixture:
    """The same unit-variance mixture for every source: heavy-tailed if `peaked`, else flat."""
    return jax.tree.map(
        lambda pair: jnp.tile(jnp.where(peaked, pair[1], pair[0]), (n_sources, 1)),
        _guesses((n_gaussians,), dtype),
    )
