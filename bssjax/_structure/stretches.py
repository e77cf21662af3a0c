"""The stretches of a recording that are fitted, and the choice of their frame length."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._recording.precision import lattice
from bssjax._recording.prepared import Prepared
from bssjax._stages.channels import principal_axes
from bssjax._stages.constraints import Constraints
from bssjax._stages.histograms import count_bins, fit_histograms
from bssjax._stages.ica import fast_ica
from bssjax._stages.search import SEARCH_SAMPLES
from bssjax._structure import lapped, windows
from bssjax._structure.causal import typical_variances
from bssjax._structure.denoise import as_position
from bssjax._structure.lapped import Coefficients, Signals
from bssjax._structure.mending import mend
from bssjax._structure.stage import DITHER, Ordered
from bssjax._structure.usable import is_recorded, whole_frames

# A longer recording is fitted on this many numbers, from stretches all along it.
_MOST_NUMBERS, _N_STRETCHES = 2**22, 8
# By the number of axes: the frame lengths, and the fewest frames along an axis.
_LENGTHS = {1: [2**power for power in range(3, 13)], 2: [4, 8, 16, 32, 64]}
_FEWEST_FRAMES = {1: 16, 2: 4}
# Shorter frames show whether the order helps, but leave a smooth source in their means alone.
_SHORTEST = 8
# Where two stretches of a signal meet, this many samples of each count as missing.
_JOIN = 16
# The rows that show whether values are whole multiples of a step.
_LATTICE_ROWS = 2**12


class Framed(NamedTuple):
    """Stretches end to end along their first axis, in the units of the fit."""

    ordered: Ordered
    length: int

    def coefficients(self, data: Prepared, seed: int) -> Prepared:
        """As the samples of a search."""
        blocks = lapped.forward(self.ordered.signals, self.length)
        whole = whole_frames(self.ordered.missing, self.length).ravel() > 0
        other, rows = copy.copy(data), lapped.as_rows(blocks, blocks.shape[1:])[whole]
        other.rows = np.random.default_rng(seed).permutation(rows)
        other.count = other.total = len(rows)
        other.streams, other.stretch = False, other.rows[:0]
        return other


def _read(data: Prepared, extent: tuple[int, ...], unit: int, seed: int) -> Ordered:
    """Stretches in whole `unit`s, mended."""
    x, units = data.x.reshape(*extent, -1), data.units
    budget = _MOST_NUMBERS / x.shape[-1]
    n_stretches = (
        1
        if math.prod(extent) <= budget
        else int(np.clip(budget // unit ** len(extent) // 4, 1, _N_STRETCHES))
    )
    shrink = min((budget / n_stretches / math.prod(extent)) ** (1 / len(extent)), 1)
    sizes = [max(int(size * shrink) // unit, 1) * unit for size in extent]
    spread, stretches = np.linalg.norm(units.expand, axis=1), []
    for place in (np.arange(n_stretches) + 0.5) / n_stretches:
        starts = [int(place * (whole - size)) for whole, size in zip(extent, sizes, strict=True)]
        spans = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
        rows = data.faults.as_missing(x[*spans].reshape(-1, x.shape[-1]))
        signals = ((rows - units.centre)[:, units.live] / spread).T.reshape(-1, *sizes)
        missing = np.isnan(signals).mean(0, keepdims=True)
        if n_stretches > 1 and len(extent) == 1:
            missing[:, :_JOIN] = missing[:, -_JOIN:] = 1
        signals = mend(signals, min(unit, 256 if len(extent) == 1 else 16))
        position = as_position([np.r_[span] for span in spans], extent, data.dtype)
        stretches.append((lapped.mix(units.reduce * spread, signals), missing, position))
    parts = [np.concatenate(one, 1, dtype=data.dtype) for one in zip(*stretches, strict=True)]
    return Ordered._make([*parts, np.random.default_rng(seed).random(parts[0].shape, data.dtype)])


def _evidence(sources: Float[np.ndarray, "n S"]) -> float:
    """The mean log-likelihood of independent sources, under mixtures fitted to them."""
    seen = count_bins(sources.T)
    _, gains = fit_histograms(seen, 1e-4 * seen.scale**2, [4], 0, 4)
    return float((gains / sources.shape[1] - np.log(seen.scale)).sum())


def choose_frames(
    data: Prepared, extent: tuple[int, ...], constraints: Constraints, seed: int
) -> Framed | None:
    """The transform under which independent sources explain the recording best, if any does.

    Each is orthogonal, so their likelihoods compare with each other and with that of none.
    """
    most = min(*extent, (_MOST_NUMBERS / data.x.shape[1]) ** (1 / len(extent)))
    lengths = [size for size in _LENGTHS[len(extent)] if size * _FEWEST_FRAMES[len(extent)] <= most]
    if not lengths:
        return None
    signals, missing, _, uniform = ordered = _read(data, extent, unit := lengths[-1], seed)
    rng, n_sources = np.random.default_rng(seed), data.units.rank
    if constraints.n_sources != "auto":
        n_sources = min(constraints.n_sources, n_sources)
    order, guess = rng.permutation(missing.size), rng.normal(size=(n_sources, n_sources))

    def sample(blocks: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
        chosen = order[: 4 * count][usable.ravel()[order[: 4 * count]] > 0][:count]
        return blocks.reshape(len(blocks), -1)[:, chosen]

    def unmix(blocks: np.ndarray, usable: np.ndarray) -> tuple[Signals, float]:
        rows = sample(blocks, usable, max(2**13, 256 * n_sources)).T
        rough = fast_ica(guess.astype(rows.dtype), rows, 0.0, by_kurtosis=False)
        volume = np.log(np.linalg.svd(rough.mixing, compute_uv=False)).sum()
        return lapped.mix(np.linalg.pinv(rough.mixing), white), volume

    # In the leading principal components, which all candidates then share.
    whole = missing[0] <= max(0, np.median(missing))
    scales, axes = principal_axes(sample(signals, whole, SEARCH_SAMPLES).T)
    # Without dither, counts would favour the samples, where a Gaussian can sit on each value; and
    # an empty band would favour whichever frames leak the least into it.
    rows = data.faults.as_missing(data.x[:: 1 + len(data.x) // _LATTICE_ROWS])[:, data.units.live]
    if len(rows := rows[~np.isnan(rows).any(1)]) > 1 and (steps := lattice(rows)[0]).any():
        spread = np.linalg.norm(data.units.reduce * steps, axis=1)
        signals = signals + lapped.each(spread, signals) * (uniform - 0.5)
    white = lapped.mix((axes / (scales[:, None] + 1e-6))[:n_sources], signals)
    white += (12 * DITHER) ** 0.5 * (uniform[:n_sources] - 0.5)
    sources, volume = unmix(white, whole)
    # A transform must gain more than the mixtures can by chance.
    count = min(missing.size, SEARCH_SAMPLES)
    chance = 5 * n_sources * math.log(count) / count
    of_samples = _evidence(sample(sources, whole, count)) - volume + chance
    # Frames so long that few are free of gaps would be judged, and fitted, on what was filled in.
    recorded = [is_recorded(missing, length).mean() for length in lengths]
    lengths = [
        one for one, share in zip(lengths, recorded, strict=True) if 2 * share >= recorded[0]
    ]
    middle = lengths[len(lengths) // 2]
    sources, volume = unmix(lapped.forward(white, middle), whole_frames(missing, middle))

    def score(length: int, predict: Callable[[Coefficients, Coefficients], Coefficients]) -> float:
        blocks, usable = lapped.forward(sources, length), whole_frames(missing, length)
        spreads = np.sqrt(sample(predict(blocks**2, usable), usable, count))
        found = _evidence(sample(blocks, usable, count) / spreads)
        return float(found - np.log(spreads).mean(1).sum() - volume)

    # A variance for each bin is cheap, and mostly enough. Where it is not, neighbours have a say.
    for predict in (windows.of_other_frames, typical_variances):
        scores = {length: score(length, predict) for length in lengths}
        if scores[best := max(scores, key=scores.__getitem__)] > of_samples:
            break
    else:
        return None
    best = max(best, min(_SHORTEST, lengths[-1]))
    if any(size % unit >= best for size in extent):  # shorter frames leave less out
        ordered = _read(data, extent, best, seed)
    return Framed(ordered, best)
