"""What a fit leaves unknown of the noise and of A, and what that adds to the sources' errors.

docs/noise.md derives it.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model.algebra import n_parts, power
from bssjax._model.containers import Model
from bssjax._recording.redundancy import redundancy
from bssjax._search import noise
from bssjax._search.noise_evidence import NoiseEvidence, linear_unmixing, standardize
from bssjax._search.runner import Climb
from bssjax._search.search import Search

# The noise's range reaches this many standard errors to each side.
_REACH = 2.0
# Learnt mixtures are not the true densities, so A's errors exceed their bound by about this.
_INEFFICIENCY = 1.5


@dataclass(frozen=True)
class Doubt:
    """The noise may be from `low` to `high` times the model's. A sample's variances gain
    `floor + crosstalk @ sources**2`."""

    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]
    floor: Float[np.ndarray, " n"]
    crosstalk: Float[np.ndarray, "n n"]

    def added_var(self, sources: Inexact[np.ndarray, "T n"]) -> Float[np.ndarray, "T n"]:
        return self.floor + np.minimum(abs(sources), 1e15).astype(float) ** 2 @ self.crosstalk.T


def find_doubt(search: Search, best: Climb, knows_mixture: bool) -> tuple[Doubt, np.ndarray]:
    """For sources of unit variance and the fit's channels; and each source's `redundancy`."""
    data, model = search.runner.data, best.model
    (n_channels, n_sources), (unmixing, tau) = model.mixing.shape, linear_unmixing(model)
    repeats = redundancy(data.stretch @ unmixing.T)
    count = data.total / repeats
    _, mixture, _ = standardize(model)
    if n_sources > n_channels:
        found = None
        sharpness = (mixture.weights / (mixture.variances + tau[:, None])).sum(1)
    else:
        found = noise.weigh(search, model)
        sharpness = found.sharpness

    if data.units.knows_noise:
        level = (data.units.noise_pattern / model.noise_var).mean()
        error = _REACH * (2 / data.total / (len(data.units.expand) - n_sources)) ** 0.5
        error *= 1 if data.units.may_be_equal else len(data.units.expand) ** 0.5
        low, high = level * max(1 - error, 0), level * (1 + error)
        extra = max(level - 1, 0) * tau
    elif search.noise_var is not None:
        low, high, extra = 1.0, 1.0, 0 * tau
    elif found is None:
        low, high, extra = _range_with_spare_sources(model, data.total, knows_mixture)
    else:
        low, high, extra = _range(search, best, found, tau, knows_mixture)

    # The Cramér-Rao bound of each entry of a relative error in A, and of a source's mean and scale.
    kappa = np.maximum(sharpness * (1 + tau * (found is not None)), 1 + 1e-3)
    pairs = np.maximum.outer(count, count) * (np.outer(kappa, kappa) - 1)
    crosstalk = np.minimum(_INEFFICIENCY * kappa / pairs, 1 / n_sources)
    m2, v, normal = power(mixture.means), mixture.variances, 1 + 2 / n_parts(mixture.means)
    fourth = (mixture.weights * (m2**2 + normal * v * (2 * m2 + v))).sum(1)
    own = 1 / kappa if knows_mixture else np.ones(n_sources)
    np.fill_diagonal(crosstalk, np.minimum(own * np.maximum(fourth - 1, 0) / 4 / count, 0.25))
    return Doubt(np.asarray(low), np.asarray(high), extra + own / count, crosstalk), repeats


def _range(
    search: Search, best: Climb, found: NoiseEvidence, tau: np.ndarray, knows_mixture: bool
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " n"]]:
    """The noise's range, in multiples of the model's; and the variance that it adds to a source."""
    data, noise_var = search.runner.data, best.model.noise_var.astype(float)
    # The ways in which the noise can change, and what each does to the noise on each source.
    ways = np.diag(noise_var) if best.noise == "free" else noise_var[None]
    slopes = power(found.unmixing) @ ways.T
    information = ways @ found.information @ ways.T / found.dispersion
    if knows_mixture:
        information += found.count * (slopes.T * found.sharpness**2 / 2) @ slopes
    # No density is sharper than its noise, and no noise is larger than the recording.
    most = np.minimum(
        1 / (found.sharpness[:, None] * slopes + 1e-300).max(0),
        [
            1 / np.linalg.eigvals(way[:, None] * np.linalg.inv(data.units.covariance)).real.max()
            for way in ways
        ],
    )
    most *= 1 + 2 * (len(noise_var) / found.count) ** 0.5  # a sample's least variance falls short
    centre = np.ones(len(ways))
    if best.noise != "fixed":
        information *= data.total / found.count
    else:
        centre = np.maximum(found.along(noise_var)[0], centre)
    if found.refutes_noise and len(noise_var) == len(tau):
        information *= 0
    covariance = np.linalg.inv(information + np.diag(most**-2.0))
    reach = _REACH * np.sqrt(np.diag(covariance))
    low = np.clip(centre - reach, 0, 1)
    high = np.maximum(np.minimum(centre + reach, most), 1)

    spread = _REACH * np.sqrt((slopes @ covariance * slopes).sum(1))
    top = np.minimum(np.minimum(slopes @ centre + spread, slopes @ high), 1 / found.sharpness)
    # Where the data fix the noise, its errors to either side cancel in the sources' variance.
    open_share = 1 - np.maximum(tau - spread, 0) / np.maximum(top, tau)
    return low.squeeze(), high.squeeze(), np.maximum(top - tau, 0) * open_share**2


def _range_with_spare_sources(
    model: Model, count: int, knows_mixture: bool
) -> tuple[float, float, Float[np.ndarray, " n"]]:
    """With more sources than channels, noise can take over what all the Gaussians share."""
    mixing, mixture, _ = standardize(model)
    narrowest = np.where(mixture.weights > 0, mixture.variances, np.inf).min(1)
    white = mixing * np.sqrt(narrowest) / np.sqrt(model.noise_var)[:, None]
    shared = np.linalg.svd(white, compute_uv=False)[-1] ** 2
    error = _REACH * (1 + shared) * (2 / count) ** 0.5
    if knows_mixture:
        return max(1 - error, 0), 1 + error, 0 * narrowest
    return 0.0, 1 + shared + error, 0 * narrowest
