"""Mixtures fitted to single sources that are seen through known noise, r = s + N(0, tau).

The fits run on a histogram, so trying many sizes and starts costs little. They take JAX arrays, or
NumPy arrays, for which there is nothing to compile.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from bssjax._model.algebra import cast, n_parts, power
from bssjax._model.containers import Mixture
from bssjax._runtime.tracing import iterate

# Along each real axis: the bins, and c and w in the position arcsinh(c r) / w. Bins widen away
# from 0, to hold both the peak and the tails of a sparse source.
_GRIDS = {1: (128, 5, 12), 2: (24, 3, 8)}
_N_ITERATIONS = 60


class Histogram(NamedTuple):
    """Of a source less its `centre` and over its `scale`. Each bin keeps its own mean and
    variance, so a peak may be far narrower than a bin."""

    counts: Float[Array, "n G"]
    means: Inexact[Array, "n G"]
    variances: Float[Array, "n G"]
    centre: Inexact[Array, " n"]
    scale: Float[Array, " n"]


def count_bins(r: Inexact[Array | np.ndarray, "T n"]) -> Histogram:
    xp: Any = r.__array_namespace__()
    r = np.ascontiguousarray(r.T) if xp is np else r.T
    centre, scale = r.mean(1), xp.maximum(r.std(1), 1e-30)
    standard = (r - centre[:, None]) / scale[:, None]
    side, stretch, width = _GRIDS[n_parts(r)]
    middles = np.sinh(((np.arange(side) + 0.5) / side - 0.5) * width) / stretch

    def locate(values: Any) -> Any:
        position = (xp.arcsinh(stretch * values) / width + 0.5) * side
        return xp.clip(xp.nan_to_num(position).astype(np.int32), 0, side - 1)

    bins = locate(standard.real)
    if n_parts(r) == 2:
        bins = side * bins + locate(standard.imag)
        middles = np.add.outer(middles, 1j * middles).ravel()
    middles = xp.asarray(middles, r.dtype)
    deviation = (standard - middles[bins]).ravel()
    bins = (bins + len(middles) * xp.arange(len(r))[:, None]).ravel()

    def total(terms: Any) -> Any:
        size = {"minlength" if xp is np else "length": len(r) * len(middles)}
        return xp.bincount(bins, terms, **size).reshape(len(r), -1).astype(scale.dtype)

    filled = xp.maximum(counts := total(None), 1)
    shift = total(deviation.real) / filled
    if n_parts(r) == 2:
        shift = shift + 1j * total(deviation.imag) / filled
    variances = xp.maximum(total(power(deviation)) / filled - power(shift), 0)
    return Histogram(counts, middles[None] + shift, variances, centre, scale)


def _guesses(size: int, dtype: np.dtype) -> Mixture:
    """Unit-variance mixtures (2, size): Gaussians in a row or a ring, and one inside another."""
    ranks, ones = np.arange(size), np.ones(size)
    if n_parts(dtype) == 1:
        apart, width = (2 * ranks + 1 - size) * np.sqrt(3) / size, 1 / size**2
    else:  # turned, since a constellation halfway between the ring's points would hold it still
        apart, width = 0.9 * (size > 1) * np.exp(2j * np.pi * (ranks + 0.13) / size), 0.19
    weights = 0.5**ranks / (2 - 0.5 ** (size - 1))
    variances = 5.0**ranks / (weights @ 5.0**ranks)
    guesses = Mixture([ones / size, weights], [apart, 0 * apart], [width * ones, variances])
    return cast(guesses, dtype)


def _expect(seen: Histogram, law: Mixture) -> tuple[Any, Any, Float[Array, "C n"]]:
    """For laws of r (q, C, n): each bin's counts shared among the Gaussians, (q, C, n, G); its
    mean squares about them; and the log-likelihood."""
    xp: Any = seen.counts.__array_namespace__()
    half, present = n_parts(seen.means) / 2, law.weights > 0
    squares = power(seen.means[None, None] - law.means[..., None]) + seen.variances[None, None]
    height = xp.where(present, xp.log(xp.where(present, law.weights, 1)), -1e30)
    height -= half * xp.log(law.variances)
    logs = height[..., None] - squares * (half / law.variances[..., None])
    top = logs.max(0)
    heights = xp.exp(xp.maximum(logs - top[None], -50))
    total, counts = heights.sum(0), seen.counts[None]
    return heights * (counts / total)[None], squares, (counts * (top + xp.log(total))).sum(-1)


def _gain(seen: Histogram, log_likelihood: Float[Array, "C n"]) -> Float[Array, "n C"]:
    return log_likelihood.T + seen.counts.sum(1, keepdims=True) * (n_parts(seen.means) / 2)


def fit_histograms(
    seen: Histogram, tau: Float[Array, " n"], size: int
) -> tuple[Mixture, Float[Array, " n"]]:
    """Each source's mixture of this size, the better from two guesses, and by how many nats it
    explains r better than one Gaussian does."""
    xp: Any = seen.counts.__array_namespace__()
    var = seen.scale**2
    tau = xp.minimum(tau / var, 0.9)[None, None]

    def improve(carry: tuple) -> tuple:
        law, _, index = carry
        shares, squares, log_likelihood = _expect(seen, law)
        counts = shares.sum(-1) + 1e-3
        means = xp.einsum("qcng,ng->qcn", shares, seen.means) / counts
        scatter = xp.einsum("qcng,qcng->qcn", shares, squares)
        scatter = xp.maximum(scatter - counts * power(means - law.means), 0)
        # The added term keeps a Gaussian with a handful of samples from collapsing on them.
        variances = xp.maximum((scatter + 1 / (counts + 1) ** 2) / counts, 1.05 * tau)
        weights = (counts + 1) / (counts + 1).sum(0, keepdims=True)
        return Mixture(weights, means, variances), log_likelihood, index + 1

    guesses = _guesses(size, seen.means.dtype)
    law = jax.tree.map(lambda field: xp.tile(field.T[..., None], (1, 1, len(var))), guesses)
    start = law.replace(variances=law.variances + tau), xp.zeros_like(law.weights[0]), 0
    law, log_likelihood, _ = iterate(xp, lambda carry: carry[2] < _N_ITERATIONS, improve, start)
    gains = xp.nan_to_num(_gain(seen, log_likelihood))
    law = law.replace(variances=law.variances - tau)
    best = jax.tree.map(lambda field: field.T[xp.arange(len(var)), gains.argmax(1)], law)
    means = seen.centre[:, None] + seen.scale[:, None] * best.means
    return Mixture(best.weights, means, var[:, None] * best.variances), gains.max(1)


def gain_of(seen: Histogram, tau: Float[Array, " n"], mixture: Mixture) -> Float[Array, " n"]:
    """The same gain for a given mixture."""
    law = Mixture(
        mixture.weights,
        (mixture.means - seen.centre[:, None]) / seen.scale[:, None],
        (mixture.variances + tau[:, None]) / seen.scale[:, None] ** 2,
    )
    return _gain(seen, _expect(seen, jax.tree.map(lambda field: field.T[:, None], law))[2])[:, 0]


def standard_normal(n_sources: int, n_gaussians: int, dtype: np.dtype) -> Mixture:
    first = np.tile(np.eye(1, n_gaussians, dtype=dtype), (n_sources, 1))
    return Mixture(first.real, np.zeros_like(first), np.ones_like(first.real))


def plain_guess(n_sources: int, n_gaussians: int, peaked: Any, dtype: np.dtype) -> Mixture:
    """The same unit-variance mixture for every source: heavy-tailed if `peaked`, else flat."""
    xp = peaked.__array_namespace__()
    return jax.tree.map(
        lambda pair: xp.tile(xp.where(peaked, pair[1], pair[0]), (n_sources, 1)),
        _guesses(n_gaussians, dtype),
    )
