"""Where the climbs begin."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import n_parts, power
from bssjax._model.containers import Model, reorder, rescale, source_moments
from bssjax._search import mixtures
from bssjax._search.histograms import standard_normal
from bssjax._search.rough import Rough, rough_separation, start_from_directions
from bssjax._search.runner import FEW_GAUSSIANS, Climb
from bssjax._search.search import Search

_RANDOM_STARTS = 12

Pattern = Float[np.ndarray, " r"]


def _white_pilot(search: Search, n_sources: int, pattern: Pattern) -> tuple[Any, Pattern]:
    """Pilot rows scaled so that the noise is about equal, and that scale."""
    rows = search.runner.data.rows[: max(256 * n_sources, 2**13)]
    pattern = pattern if search.noise_var is None else search.noise_var
    scale = np.sqrt(np.diag(pattern).real if pattern.ndim == 2 else pattern)
    return rows / scale.astype(rows.real.dtype), scale


def random_guess(rng: np.random.Generator, size: int, dtype: np.dtype) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, size, size))
    return (real if n_parts(dtype) == 1 else real + 1j * imaginary).astype(dtype)


def _unscaled(search: Search, white: Model, scale: Pattern) -> Model:
    noise_var = search.noise_var
    if noise_var is None:
        floor = (search.runner.data.units.noise_floor / scale**2).max()
        noise_var = max(white.noise_var, 2 * floor) * scale**2
    return Model(white.mixing * scale[:, None], white.mixture, noise_var, white.offset * scale)


def _ica(
    search: Search, n_sources: int, pattern: Pattern, noise_share: float, index: int
) -> tuple[Rough, Pattern]:
    rows, scale = _white_pilot(search, n_sources, pattern)
    guess = random_guess(np.random.default_rng([search.seed, index]), n_sources, rows.dtype)
    # Kurtosis suits constellations, but a few large samples can mislead it.
    by_kurtosis = n_parts(rows) == 2 and index % 2 == 1
    return rough_separation(guess, rows, noise_share, by_kurtosis), scale


def from_ica(search: Search, n_sources: int, pattern: Pattern, noisy: bool) -> Model:
    """An orthogonal ICA. Where nothing shows the noise, it is taken as much if `noisy`, else as
    little: a noisy recording needs the one start, and a clean one the other."""
    rough, scale = _ica(search, n_sources, pattern, 0.3 if noisy else 0.003, int(noisy))
    if not noisy:
        search.allow_for_correlation(np.linalg.pinv(rough.mixing) / scale)
    tau = rough.tau if search.noise_var is None else rough.tau / rough.noise_var
    normal = standard_normal(n_sources, FEW_GAUSSIANS, rough.sources.dtype)
    mixture, _ = mixtures.choose(search, rough.sources, tau, normal, FEW_GAUSSIANS)
    return _unscaled(search, Model(rough.mixing, mixture, rough.noise_var, rough.offset), scale)


def without_mixtures(search: Search, n_sources: int, index: int) -> Model:
    """An orthogonal ICA with much noise, whose sources are taken as Gaussian."""
    rough, scale = _ica(search, n_sources, search.runner.data.units.noise_pattern, 0.3, index)
    normal = standard_normal(n_sources, 1, rough.sources.dtype)
    normal = normal.replace(variances=np.maximum(1 - rough.tau, 0.1)[:, None])
    return _unscaled(search, Model(rough.mixing, normal, rough.noise_var, rough.offset), scale)


def from_directions(search: Search, n_sources: int) -> Iterator[Model]:
    """For more sources than channels."""
    rows, scale = _white_pilot(search, n_sources, search.runner.data.units.noise_pattern)
    room = max(q for q, most in ((2, math.inf), (3, 7), (FEW_GAUSSIANS, 4)) if n_sources <= most)
    for lots in np.random.default_rng(search.seed).random((_RANDOM_STARTS, n_sources)):
        white = start_from_directions(lots, rows, 2)
        yield _unscaled(search, white.replace(mixture=mixtures.pad(white.mixture, room)), scale)


def split_columns(search: Search, best: Climb) -> Climb:
    """Two sources in nearly one direction pass for one, and leave a spare that explains next
    to nothing. Try the weakest source beside each of the others."""
    model = best.model
    mean, var = source_moments(model.mixture)
    model = rescale(model, mean, np.sqrt(var))
    weakest = power(model.mixing).sum(0).argmin()
    starts = []
    for other in set(range(len(var))) - {weakest}:
        order = np.where(np.arange(len(var)) == weakest, other, np.arange(len(var)))
        start, nudge = reorder(model, order), 0.1 * model.mixing[:, weakest]
        start.mixing[:, other] = 0.85 * model.mixing[:, other] + nudge
        start.mixing[:, weakest] = 0.5 * model.mixing[:, other] - nudge
        starts.append(start)
    return max(best, search.best_of(starts, best.noise), key=search.score)
