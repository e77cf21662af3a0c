"""The noise's level in each band, where the data show that it is not white.

As in `_stages.noise_evidence`, noise shows in the covariance of two unmixed sources. Each product
is weighted by the power around it, so the quiet coefficients of a band tell the most.
"""

import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Model
from bssjax._stages.noise_evidence import linear_unmixing, unit_sources
from bssjax._structure import lapped
from bssjax._structure.stretches import Transformed

_FEWEST_IN_BAND = 512
# In standard errors: a band's noise is believed, and differs from the rest.
_SHOWN, _DIFFERS = 3, 4
_WIDEST_RANGE = 1e3


def _octaves(like: np.ndarray) -> Float[np.ndarray, "1 ..."]:
    """log2 of each bin's frequency."""
    bins = np.indices(
        [size if axis in lapped.bin_axes(like) else 1 for axis, size in enumerate(like.shape)]
    )
    return np.log2(((bins[2::2] + 0.5) ** 2).sum(0)) / 2


def _level(
    y: np.ndarray, local: np.ndarray, noise: np.ndarray, outside: np.ndarray
) -> tuple[float, float, float]:
    """In one band, as multiples of the model's: the noise, its standard error, and a bound."""
    pairs, weighted = np.triu_indices(len(y), 1), y / local
    products = (weighted @ weighted.T)[pairs]
    slopes = (noise * ((1 / local) @ (1 / local).T))[pairs]
    scatter = ((weighted**2) @ (weighted**2).T)[pairs] + 1e-300
    information = (slopes**2 / scatter).sum() + 1e-300
    level = (slopes * products / scatter).sum() / information
    # Sources that depend on each other in other ways make the pairs disagree.
    misfit = ((products - level * slopes) ** 2 / scatter).sum() / max(len(products) - 1, 1)
    error = (2 * max(misfit, 1) / information) ** 0.5
    if outside.size:  # with more channels than sources, noise is also seen alone
        level = (outside**2).mean()
        error = level * (2 / outside.size) ** 0.5
    return level, error, 1.1 * (np.median(local, 1) / np.diag(noise)).min()


def find_colour(model: Model, transformed: Transformed) -> tuple[np.ndarray, float] | None:
    """Each bin's noise over the mean, and that mean over the model's; or None for white. The model
    has no more sources than channels, and a variance for each."""
    mixing, (unmixing, _) = unit_sources(model).mixing, linear_unmixing(model)
    coefficients, usable = transformed.coefficients, transformed.usable
    y = lapped.mix(unmixing, coefficients)
    local, noise = (
        lapped.around(y**2, 3, 9 if y.ndim == 3 else 3) + 1e-30,
        (unmixing * model.noise_var) @ unmixing.T,
    )
    scale = np.sqrt(model.noise_var)[:, None]
    away = np.linalg.svd(mixing / scale)[0][:, len(y) :] / scale
    outside = lapped.mix(away.T, coefficients)

    octaves = _octaves(y)
    where = np.broadcast_to(octaves[0], usable.shape)[usable]
    lowest = np.quantile(where, min(_FEWEST_IN_BAND / len(where), 1))
    bands = np.maximum(np.floor(2 * (where.max() - np.maximum(where, lowest - 0.25))), 1)
    y, local, outside = (part[:, usable].astype(float) for part in (y, local, outside))
    found = []
    for band in np.unique(bands)[::-1]:
        inside = bands == band
        parts = y[:, inside], local[:, inside], noise, outside[:, inside]
        found.append((where[inside].mean(), *_level(*parts)))
    centres, levels, errors, bounds = np.transpose(found)

    if not (shown := levels > _SHOWN * errors).any():
        return None
    most = np.minimum(np.maximum(levels, 0) + _SHOWN * errors, bounds)
    curve = np.minimum(np.exp(np.interp(centres, centres[shown], np.log(levels[shown]))), most)
    least = np.where(shown, np.minimum(levels - _DIFFERS * errors, bounds), 0)
    if least.max() < 1.5 * np.minimum(np.maximum(levels, 0) + _DIFFERS * errors, bounds).min():
        return None
    curve = np.maximum(curve, curve.max() / _WIDEST_RANGE)
    colour = np.exp(np.interp(octaves, centres, np.log(curve)))
    return (colour / colour.mean()).astype(np.float32), float(colour.mean())
