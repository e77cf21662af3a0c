"""The choice of the noise: whether to learn it, and as one level or as one for each channel."""

import math

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import n_parts, power
from bssjax._model.containers import Model, source_moments
from bssjax._recording.factors import find_factors, is_identified
from bssjax._search.noise_evidence import NoiseEvidence, linear_unmixing, weigh_noise
from bssjax._search.runner import Climb
from bssjax._search.search import Search, evidence

NOISES = ("auto", "equal", "per_channel", "none")

# As a share of the variance in the recording's weakest direction.
_NEGLIGIBLE = 1e-4
# In standard errors: to try learning the noise, and to keep what was learnt.
_WORTH_TRYING, _SHOWN = 1.0, 2.5


def weigh(search: Search, model: Model) -> NoiseEvidence:
    rows = search.runner.data.rows
    return weigh_noise(model, rows[: max(2**13, 200 * model.mixing.shape[1])])


def negligible(search: Search) -> Float[np.ndarray, " r"]:
    units = search.runner.data.units
    scale = np.sqrt(units.noise_pattern)
    weakest = np.linalg.eigvalsh(units.covariance / np.outer(scale, scale))[0]
    least = (units.noise_floor / units.noise_pattern).max()
    return max(_NEGLIGIBLE * weakest, least) * units.noise_pattern


def without_noise(search: Search, model: Model) -> Model:
    """The model with negligible noise, and the rest of it moved into the sources."""
    noise_var = negligible(search)
    if (model.noise_var <= noise_var).all():
        return model
    taus = [
        linear_unmixing(model.replace(noise_var=one))[1] for one in (model.noise_var, noise_var)
    ]
    moved = np.maximum(taus[0] - taus[1], 0) * source_moments(model.mixture)[1]
    mixture = model.mixture.replace(variances=model.mixture.variances + moved[:, None])
    return model.replace(mixture=mixture, noise_var=noise_var)


def is_worth_learning(search: Search, model: Model) -> bool:
    """From a fit without noise, with as many sources as channels."""
    found = weigh(search, model)
    if found.refutes_noise:
        return False
    level, error = found.along(search.runner.data.units.noise_pattern)
    explained, n_variances = found.per_channel()
    chance = n_variances + 2 * math.sqrt(2 * n_variances)
    return level > _WORTH_TRYING * error or explained > chance or are_symbols(search, model, found)


def is_shown(search: Search, climb: Climb) -> bool:
    """Whether the noise that was learnt is clearly more than none."""
    found = weigh(search, climb.model)
    _, error = found.along(climb.model.noise_var.astype(float))
    error *= math.sqrt(found.dispersion * found.count / climb.count)
    return _SHOWN * error < 1 or are_symbols(search, climb.model, found)


def are_symbols(search: Search, model: Model, found: NoiseEvidence) -> bool:
    """Whether all sources are separate clusters of just the width that one noise would give them.

    If A has orthogonal columns the likelihood cannot tell that noise from widths of the sources'
    own. But noise explains the coincidence, and they do not.
    """
    mixture, var = model.mixture, source_moments(model.mixture)[1]
    widths = mixture.variances / var[:, None] + linear_unmixing(model)[1][:, None]
    typical = (mixture.weights * widths).sum(1)
    levels = typical / (power(found.unmixing) @ search.runner.data.units.noise_pattern)
    separate = (typical < 0.4) & (abs(np.log(typical * found.sharpness)) < 0.45)
    return bool(separate.all() and levels.max() < 1.3 * levels.min())


def of_spare_channels(search: Search, n_sources: int) -> tuple[Float[np.ndarray, " r"], str | None]:
    """With more channels than sources: the noise's pattern, and its form if that is settled."""
    data = search.runner.data
    units, n_channels = data.units, len(data.units.reduce)
    factorable = is_identified(n_channels, n_sources) and n_parts(data.dtype) == 1
    if search.noise == "equal" or not factorable:
        return units.noise_pattern, None
    values, vectors = np.linalg.eigh(units.covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    measure = units.noise_pattern if units.may_be_equal else np.diag(units.covariance)
    asked = search.noise if units.may_be_equal else "per_channel"
    found = find_factors(root, data.pilot_count, n_sources, measure, asked)
    return (
        found.noise_var / found.noise_var.mean(),
        "free" if found.fits and not found.equal else "tied",
    )


def free(search: Search, tied: Climb, tested: bool = True) -> Climb:
    """Give each channel its own noise, if asked to or if the evidence prefers it. If `tested`,
    the climb is spared where the scores show that it would gain little, or gain it wrongly."""
    n_channels = len(tied.model.mixing)
    if tied.noise != "tied" or search.noise == "equal" or n_channels == 1:
        return tied
    forced = search.noise == "per_channel" or not search.runner.data.units.may_be_equal
    if tested and search.noise == "auto":
        found = weigh(search, tied.model)
        level, error = found.along(tied.model.noise_var.astype(float))
        gain = (found.per_channel()[0] - (max(level, 0) / error) ** 2) * tied.count / found.count
        if found.refutes_noise or not (
            forced or gain > (n_channels - 1) * math.log(tied.count) / 2
        ):
            return tied
    freed = search.climb(tied.model, "free")
    gain = evidence(freed, search.redundant) - evidence(tied, search.redundant)
    return freed if forced or gain > 0 else tied
