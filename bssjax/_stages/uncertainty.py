"""What a fit leaves unknown of the noise and of A, and what that adds to the sources' errors.

docs/noise.md derives it.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Bool, Float, Inexact

from bssjax._inference.scalar import standard_grid
from bssjax._model import blurred
from bssjax._model.algebra import log_normalizer, n_parts, namespace, power
from bssjax._model.containers import Model
from bssjax._runtime.tracing import choose
from bssjax._stages import noise
from bssjax._stages.channels import Array, tiny, unexplained
from bssjax._stages.noise_evidence import (
    LEAST_KAPPA,
    NoiseEvidence,
    linear_unmixing,
    unit_sources,
    whiten_noise,
)
from bssjax._stages.redundancy import redundancy, spectral_overlap
from bssjax._stages.search import FIXED, PER_CHANNEL, Fitted, Search

PerSource = Float[Array, " n"]

# The noise's range reaches this many standard errors to each side.
REACH = 2.0
# Learnt mixtures are not the true densities, so A's errors exceed their bound by about this.
_INEFFICIENCY = 1.5
# A larger source is an outlier, whose square would overflow float32.
_LARGEST = 1e15
# Nodes under each Gaussian, for a mixture's divergence from a Gaussian.
_N_NODES = 48
# In nats: BIC's price of a Gaussian over the log of the samples; and about what the best of all
# directions gains by chance in skew or kurtosis, for each dimension of Gaussian data.
_CHANCE_GAIN = 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Uncertainty:
    """The noise may be from `low` to `high` times the model's. A sample's variances gain
    `floor + crosstalk @ |sources|^2`."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    floor: PerSource
    crosstalk: Float[Array, "n n"]

    def added_var(self, sources: Inexact[Array, "T n"]) -> Float[Array, "T n"]:
        squares = namespace(sources).minimum(abs(sources), _LARGEST) ** 2
        return self.floor[None] + squares @ self.crosstalk.T

    def for_sources(self, order: Any, var: PerSource) -> "Uncertainty":
        """From that of sources of unit variance, for them in this `order` and of variance `var`."""
        crosstalk = self.crosstalk[order][:, order] * var[:, None] / var[None]
        return Uncertainty(self.low, self.high, self.floor[order] * var, crosstalk)


def source_redundancy(search: Search, model: Model) -> PerSource:
    return redundancy(search.stretch @ linear_unmixing(model)[0].T)


def find_uncertainty(search: Search, best: Fitted) -> Uncertainty:
    """For sources of unit variance, with `low` and `high` for each of the fit's channels."""
    xp, model, (_, tau) = search.xp, unit_sources(best.model), linear_unmixing(best.model)
    mixture, channels = model.mixture, search.channels
    if search.n_sources > search.n_channels:
        found, kappa = None, (mixture.weights / (mixture.variances + tau[:, None])).sum(1)
    else:
        found = noise.weigh(search, model)
        kappa = found.sharpness * (1 + tau)

    if channels.n_left_out:
        level = (channels.noise_pattern / model.noise_var).mean()
        n_variances = 1 if channels.may_be_equal else channels.n_left_out + search.n_channels
        error = REACH * (2 * n_variances / search.total / channels.n_left_out) ** 0.5
        low, high, extra = level * max(1 - error, 0), level * (1 + error), max(level - 1, 0) * tau
    elif search.noise_var is not None and search.noise != "none":
        low, high, extra = 1, 1, 0
    elif found is None:
        low, high, extra = *_range_with_spare_sources(search, model), 0
    else:
        low, high, extra = _noise_range(search, best, found)

    # The Cramér-Rao bound of each entry of a relative error in A, and of a source's mean and scale.
    count, kappa = search.total / source_redundancy(search, model), xp.maximum(kappa, LEAST_KAPPA)
    pairs = xp.maximum(count[:, None], count[None]) * (xp.outer(kappa, kappa) - 1)
    crosstalk = xp.minimum(_INEFFICIENCY * kappa[None] / pairs, 1 / search.n_sources)
    m2, v, normal = power(mixture.means), mixture.variances, 1 + 2 / n_parts(mixture.means)
    fourth = (mixture.weights * (m2**2 + normal * v * (2 * m2 + v))).sum(1)
    own = (1 if search.mixture is None else 1 / kappa) / count
    of_scale = xp.minimum(own * xp.maximum(fourth - 1, 0), 1) / 4
    crosstalk = xp.where(xp.eye(len(own), dtype=bool), of_scale[None], crosstalk)
    ones = xp.ones(search.n_channels, own.dtype)
    return Uncertainty(low * ones, high * ones, extra + own, crosstalk)


def _noise_range(search: Search, best: Fitted, found: NoiseEvidence) -> tuple[Any, Any, PerSource]:
    """In multiples of the model's noise; and the variance that this range adds to a source."""
    xp, noise_var, size = search.xp, best.model.noise_var, search.n_channels
    tau, is_free = found.slopes.sum(1), best.noise == PER_CHANNEL
    # The ways in which the noise can change, in rows: each channel's alone, or all as one. That
    # one is the first, and the others then do nothing.
    identity = xp.eye(size, dtype=tau.dtype)
    ways = choose(is_free, identity, identity[:, :1] * xp.ones_like(identity))
    slopes = found.slopes @ ways.T
    information = ways @ found.information @ ways.T / found.dispersion
    if search.mixture is not None:
        information += found.count * (slopes.T * found.sharpness[None] ** 2 / 2) @ slopes
    information *= choose(best.noise == FIXED, 1.0, search.total / found.count)
    information *= ~(found.refutes_noise & (size == search.n_sources))
    centre = choose(best.noise == FIXED, xp.maximum(found.level()[0], 1), 1) * xp.ones_like(ways[0])

    # No density is sharper than its noise, and no noise is larger than the recording.
    channels = search.channels
    most = choose(is_free, unexplained(channels.root) / noise_var, channels.most_noise(noise_var))
    most = xp.minimum(most, 1 / (found.sharpness[:, None] * slopes + tiny(tau)).max(0))
    most *= 1 + 2 * (size / found.count) ** 0.5  # a sample's least variance falls short
    scale = xp.outer(most, most)
    covariance = scale * xp.linalg.inv(information * scale + identity)
    reach = REACH * xp.sqrt(abs(covariance.diagonal()))
    low, high = xp.clip(centre - reach, 0, 1), xp.maximum(xp.minimum(centre + reach, most), 1)

    spread = REACH * xp.sqrt(abs((slopes @ covariance * slopes).sum(1)))
    top = xp.minimum(xp.minimum(slopes @ centre + spread, slopes @ high), 1 / found.sharpness)
    # Where the data fix the noise, its errors to either side cancel in the sources' variance.
    open_share = 1 - xp.maximum(tau - spread, 0) / xp.maximum(top, tau)
    return low @ ways, high @ ways, xp.maximum(top - tau, 0) * open_share**2


def _range_with_spare_sources(search: Search, unit: Model) -> tuple[Any, Any]:
    """With more sources than channels, noise can take over what all the Gaussians share."""
    xp, mixture = search.xp, unit.mixture
    narrowest = xp.where(mixture.weights > 0, mixture.variances, xp.inf).min(1)
    white = whiten_noise(unit.noise_var, unit.mixing * xp.sqrt(narrowest)[None])
    shared = xp.linalg.svd(white, compute_uv=False)[-1] ** 2
    error = REACH * (1 + shared) * (2 / search.total) ** 0.5
    if search.mixture is not None:
        return xp.maximum(1 - error, 0), 1 + error
    return 0, 1 + shared + error


def divergence_from_gaussian(model: Model) -> PerSource:
    """In nats a sample, of each source under the least noise that it can be seen through."""
    xp, model = namespace(model), unit_sources(model)
    (weights, means, variances), d = vars(model.mixture).values(), n_parts(model.mixing)
    tau = 1 / power(whiten_noise(model.noise_var, model.mixing)).sum(0)
    nodes, mass = standard_grid(means, _N_NODES)
    points = means[..., None] + xp.sqrt(variances + tau[:, None])[..., None] * nodes[None, None]
    law = blurred.blur_sources(model.mixture, tau[:, None, None])
    logs = blurred.tilt(law, points).log_density
    return (weights * (logs @ mass)).sum(1) + log_normalizer(means) + d / 2 * (1 + xp.log(1 + tau))


def near_gaussian(search: Search, model: Model) -> Bool[Array, " n"]:
    """The sources that cannot be told from some other, since neither is clearly non-Gaussian.

    The evidence is a source's divergence from a Gaussian, times the samples that count for the
    pair: all of them if the two share no frequency. A mixture fitted to Gaussian data gains up to
    BIC's price of one Gaussian, and more for each such source that it can turn towards.
    """
    xp, signals = search.xp, search.stretch @ linear_unmixing(model)[0].T
    count = search.total / xp.clip(spectral_overlap(signals), 1, redundancy(signals)[:, None])
    gain = count * divergence_from_gaussian(model)[:, None] / _CHANCE_GAIN - xp.log(count)
    pairs = xp.where(xp.eye(search.n_sources, dtype=bool), xp.inf, xp.maximum(gain, gain.T))
    least, ranks = pairs.min(1), xp.arange(1, search.n_sources + 1)
    # The largest group whose members all gain less than its size.
    size = xp.minimum((ranks * (xp.sort(least) < ranks)).max(), search.n_channels)
    return least < size
