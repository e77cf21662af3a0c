"""Where the climbs begin."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Model, reorder, rescale, source_moments
from bssjax._recording.prepared import round_up
from bssjax._runtime import programs
from bssjax._search import mixtures
from bssjax._search.histograms import standard_normal
from bssjax._search.initialize import rough_separation, start_from_directions
from bssjax._search.runner import Climb
from bssjax._search.search import Search

_RANDOM_STARTS = 12

Pattern = Float[np.ndarray, " r"]


def _white_pilot(search: Search, n_sources: int, pattern: Pattern) -> tuple[Any, Any, Pattern]:
    """Pilot rows scaled so that the noise is about equal, their weights, and that scale."""
    data = search.runner.data
    pattern = pattern if search.noise_var is None else search.noise_var
    scale = np.sqrt(np.diag(pattern) if pattern.ndim == 2 else pattern).astype(data.dtype)
    rows, weights = data.pilot(round_up(256 * n_sources, 2**13))
    return rows / scale, weights, scale


def _key(search: Search, index: int) -> Any:
    return np.random.SeedSequence([search.seed, index]).generate_state(2)


def _unscaled(search: Search, white: Model, scale: Pattern) -> Model:
    noise_var = search.noise_var
    if noise_var is None:
        floor = (search.runner.data.units.noise_floor / scale**2).max()
        noise_var = max(white.noise_var, 2 * floor) * scale**2
    return Model(white.mixing * scale[:, None], white.mixture, noise_var, white.offset * scale)


def expect_ica(search: Search, n_sources: int) -> None:
    """Compile for `from_ica`, beside other work."""
    rows, weights, _ = _white_pilot(search, n_sources, search.runner.data.units.noise_pattern)
    arrays = _key(search, 0), rows, weights, rows[0, 0]
    programs.load(search.runner.device, rough_separation, *arrays, n_sources=n_sources)


def from_ica(search: Search, n_sources: int, pattern: Pattern, noisy: bool) -> Model:
    """An orthogonal ICA. Where nothing shows the noise, it is taken as much if `noisy`, else as
    little: a noisy recording needs the one start, and a clean one the other."""
    rows, weights, scale = _white_pilot(search, n_sources, pattern)
    share = rows.dtype.type(0.3 if noisy else 0.003)
    key = _key(search, int(not noisy))
    rough = search.call(rough_separation, key, rows, weights, share, n_sources=n_sources)
    if not noisy:
        search.allow_for_correlation(np.linalg.pinv(rough.mixing) / scale)
    tau = rough.tau if search.noise_var is None else rough.tau / rough.noise_var
    normal = standard_normal(n_sources, mixtures.FEW, rows.dtype)
    mixture, _ = mixtures.choose(search, rough.sources[weights > 0], tau, normal, mixtures.FEW)
    return _unscaled(search, Model(rough.mixing, mixture, rough.noise_var, rough.offset), scale)


def from_directions(search: Search, n_sources: int) -> Iterator[Model]:
    """For more sources than channels."""
    rows, weights, scale = _white_pilot(search, n_sources, search.runner.data.units.noise_pattern)
    room = max(q for q, most in ((2, math.inf), (3, 7), (mixtures.FEW, 4)) if n_sources <= most)
    for index in range(_RANDOM_STARTS):
        arrays = _key(search, index), rows, weights
        white = search.call(start_from_directions, *arrays, n_sources=n_sources, n_gaussians=2)
        yield _unscaled(search, white.replace(mixture=mixtures.pad(white.mixture, room)), scale)


def split_columns(search: Search, best: Climb) -> Climb:
    """Two sources in nearly one direction pass for one, and leave a spare that explains next
    to nothing. Try the weakest source beside each of the others."""
    model = best.model
    mean, var = source_moments(model.mixture)
    model = rescale(model, mean, np.sqrt(var))
    weakest = (model.mixing**2).sum(0).argmin()
    starts = []
    for other in set(range(len(var))) - {weakest}:
        order = np.where(np.arange(len(var)) == weakest, other, np.arange(len(var)))
        start, nudge = reorder(model, order), 0.1 * model.mixing[:, weakest]
        start.mixing[:, other] = 0.85 * model.mixing[:, other] + nudge
        start.mixing[:, weakest] = 0.5 * model.mixing[:, other] - nudge
        starts.append(start)
    return max(best, search.best_of(starts, best.noise), key=search.score)
