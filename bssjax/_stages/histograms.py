"""Mixtures fitted to single sources that are seen through known noise, r = s + N(0, tau).

The fits are EM on a histogram, so trying many sizes and starts costs little.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model import blurred
from bssjax._model.algebra import cast, log_normalizer, n_parts, namespace, power
from bssjax._model.containers import Mixture
from bssjax._runtime.tracing import iterate
from bssjax._stages.channels import Array, Rows, tiny, widen

# Along each real axis: the bins, and c and w in the position arcsinh(c r) / w. Bins widen away
# from 0, to hold both the peak and the tails of a sparse source.
_GRIDS = {1: (128, 5, 12), 2: (24, 3, 8)}
_N_ITERATIONS = 60
# A Gaussian keeps a variance of this share of the noise, from which a fit can still widen it.
NARROWEST = 0.05
# Noise is taken to be at most this share of r, which leaves the mixture something to describe.
_MOST_NOISE = 0.9
# A guess at a peaked law: from each Gaussian to the next, the ratios of weights and of variances.
_RARER, _WIDER = 0.5, 5.0
# A guess at a complex constellation: a ring of this radius. It is turned by this share of a step,
# since a constellation halfway between the ring's points would hold it still.
_RADIUS, _TURN = 0.9, 0.13


class Histogram(NamedTuple):
    """Of a source less its `centre` and over its `scale`. Each bin keeps its own mean and
    variance, so a peak may be far narrower than a bin."""

    counts: Float[Array, "n G"]
    means: Inexact[Array, "n G"]
    variances: Float[Array, "n G"]
    centre: Inexact[Array, " n"]
    scale: Float[Array, " n"]


def count_bins(r: Rows) -> Histogram:
    xp = namespace(r)
    r = np.ascontiguousarray(r.T) if xp is np else r.T
    centre, scale = r.mean(1), xp.maximum(r.std(1), tiny(r))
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
    else:
        apart = _RADIUS * (size > 1) * np.exp(2j * np.pi * (ranks + _TURN) / size)
        width = 1 - _RADIUS**2
    weights = _RARER**ranks / (_RARER**ranks).sum()
    variances = _WIDER**ranks / (weights @ _WIDER**ranks)
    guesses = Mixture([ones / size, weights], [apart, 0 * apart], [width * ones, variances])
    return cast(guesses, dtype)


def _features(seen: Histogram) -> Float[Array, "n F G"]:
    """Each bin's mean of 1, r and |r|^2, in which a Gaussian's log-density is linear."""
    xp, means = namespace(seen), widen(seen.means)
    parts = [means.real, means.imag][: n_parts(means)]
    return xp.stack([xp.ones_like(means.real), *parts, power(means) + seen.variances], 1)


def _expect(
    features: Any, counts: Float[Array, "n G"], law: Mixture, members: Float[np.ndarray, "C Q"]
) -> tuple[Float[Array, "n Q F"], Float[Array, "n C G"], Float[Array, "n 1 G"]]:
    """For C laws of r, side by side in `law` (n, Q): each Gaussian's share of the sums of the
    features; and each law's density, as a factor and the log of another."""
    xp, d = namespace(counts), n_parts(law.means)
    terms = blurred.blur(law.weights, law.means, law.variances, xp.zeros_like(law.weights[0]))
    slope = d / 2 * terms.precisions
    height = xp.maximum(terms.log_heights, np.log(tiny(slope))) - slope * power(law.means)
    linear = [2 * slope * part for part in [law.means.real, law.means.imag][:d]]
    logs = xp.stack([height, *linear, -slope], 2) @ features
    top = logs.max(1, keepdims=True)
    heights = xp.exp(xp.maximum(logs - top, np.log(tiny(logs))))
    totals = members @ heights
    return (heights * (members.T @ (counts[:, None] / totals))) @ features.mT, totals, top


def _gains(seen: Histogram, law: Mixture, members: np.ndarray) -> Float[Array, "n C"]:
    _, totals, top = _expect(_features(seen), seen.counts, law, members)
    of_gaussian = -log_normalizer(seen.means) - n_parts(seen.means) / 2
    return (seen.counts[:, None] * (top + namespace(seen).log(totals) - of_gaussian)).sum(2)


def fit_histograms(
    seen: Histogram, tau: Float[Array, " n"], sizes: Sequence[int], cost: Any, room: int
) -> tuple[Mixture, Float[Array, " n"]]:
    """Each source's best mixture, in `room` columns, from two guesses of each of the `sizes`. Its
    score is the nats by which it explains r better than a Gaussian, less `cost` a component."""
    xp, var, features = namespace(seen), seen.scale**2, _features(seen)
    tau = xp.minimum(tau / var, _MOST_NOISE)[:, None].astype(features.dtype)
    # A narrower Gaussian would be lost in the rounding of its expanded square.
    least = xp.maximum((1 + NARROWEST) * tau, 100 * xp.finfo(features.dtype).eps)
    lengths = np.repeat(sizes, 2)
    members = np.repeat(np.eye(len(lengths), dtype=features.dtype), lengths, 1)
    together = members.T @ members

    def improve(carry: tuple) -> tuple:
        sums = _expect(features, seen.counts, carry[0], members)[0]
        counts = sums[..., 0] + 1e-3  # so that a Gaussian with no samples still has a mean
        means = (sums[..., 1] if sums.shape[2] == 3 else sums[..., 1] + 1j * sums[..., 2]) / counts
        scatter = xp.maximum(sums[..., -1] - counts * power(means), 0)
        # The added term keeps a Gaussian with a handful of samples from collapsing on them.
        variances = xp.maximum((scatter + 1 / (counts + 1) ** 2) / counts, least)
        return Mixture((counts + 1) / ((counts + 1) @ together), means, variances), carry[1] + 1

    guesses = [_guesses(size, seen.means.dtype) for size in sizes]
    law = jax.tree.map(lambda *parts: xp.tile(np.concatenate(parts, None), (len(var), 1)), *guesses)
    start = law.replace(variances=law.variances + tau), 0
    law, _ = iterate(xp, lambda carry: carry[1] < _N_ITERATIONS, improve, start)
    scores = xp.nan_to_num(_gains(seen, law, members)) - cost * lengths[None]

    best, ranks = scores.argmax(1), np.arange(room)[None]
    first, size = (xp.asarray(one)[best, None] for one in (np.cumsum(lengths) - lengths, lengths))
    used, columns = ranks < size, first + xp.minimum(ranks, size - 1)
    weights, means, variances = (xp.take_along_axis(f, columns, 1) for f in vars(law).values())
    means = seen.centre[:, None] + seen.scale[:, None] * means
    variances = xp.where(used, var[:, None] * (variances - tau), 1)
    return Mixture(weights * used, means * used, variances), scores.max(1)


def gain_of(seen: Histogram, tau: Float[Array, " n"], mixture: Mixture) -> Float[Array, " n"]:
    """The nats by which a given mixture explains r better than a Gaussian does."""
    mixture, scale = widen(mixture), seen.scale[:, None]
    law = Mixture(
        mixture.weights,
        (mixture.means - seen.centre[:, None]) / scale,
        (mixture.variances + tau[:, None]) / scale**2,
    )
    return _gains(seen, law, np.ones((1, law.weights.shape[1]), scale.dtype))[:, 0]


def standard_normal(n_sources: int, n_gaussians: int, dtype: np.dtype) -> Mixture:
    first = np.tile(np.eye(1, n_gaussians, dtype=dtype), (n_sources, 1))
    return Mixture(first.real, np.zeros_like(first), np.ones_like(first.real))


def plain_guess(n_sources: int, n_gaussians: int, peaked: Any, dtype: np.dtype) -> Mixture:
    """The same unit-variance mixture for every source: heavy-tailed if `peaked`, else flat."""
    xp = namespace(peaked)
    return jax.tree.map(
        lambda pair: xp.tile(xp.where(peaked, pair[1], pair[0]), (n_sources, 1)),
        _guesses(n_gaussians, dtype),
    )
