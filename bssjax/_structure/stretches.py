"""The stretches of a recording that are fitted, and the choice of their frame length."""

import copy
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bssjax._recording.prepared import Prepared
from bssjax._stages.histograms import count_bins, fit_histograms
from bssjax._stages.ica import fast_ica
from bssjax._stages.search import SEARCH_SAMPLES
from bssjax._structure import lapped
from bssjax._structure.lapped import Coefficients, Signals
from bssjax._structure.mending import mend

# A longer recording is fitted on this many numbers, from stretches all along it.
_MOST_NUMBERS, _N_STRETCHES = 2**22, 8
# By the number of axes: the frame lengths, and the fewest frames along an axis.
_LENGTHS = {1: [2**power for power in range(3, 13)], 2: [4, 8, 16, 32, 64]}
_FEWEST_FRAMES = {1: 16, 2: 4}
# A frame with more than this share of its values filled in says too little of the noise.
_MOST_FILLED = 0.1
SHORTER = 4


class Transformed(NamedTuple):
    """Stretches end to end along their first axis, in the units of the fit."""

    coefficients: Coefficients
    usable: Bool[np.ndarray, "*frames_and_bins"]

    @property
    def length(self) -> int:
        return self.coefficients.shape[2]

    def shortened(self) -> "Transformed":
        length = max(self.length // SHORTER, 2)
        usable = lapped.in_frames(lapped.in_order(self.usable[None]), length)[0]
        return Transformed(lapped.forward(lapped.backward(self.coefficients), length), usable)

    def prepared(self, data: Prepared, seed: int) -> Prepared:
        """The coefficients as the samples of a search."""
        other, rows = copy.copy(data), lapped.chosen(self.coefficients, self.usable).T
        other.rows = rows[np.random.default_rng(seed).permutation(len(rows))].astype(data.dtype)
        other.count = other.total = len(rows)
        other.streams, other.stretch = False, other.rows[:0]
        return other


def _read(data: Prepared, extent: tuple[int, ...], unit: int) -> tuple[Signals, np.ndarray]:
    """Stretches in whole `unit`s, mended; and the share of each sample that was missing."""
    x, units = data.x.reshape(*extent, -1), data.units
    budget = _MOST_NUMBERS / x.shape[-1]
    n_stretches = (
        1
        if math.prod(extent) <= budget
        else int(np.clip(budget // unit ** len(extent) // 4, 1, _N_STRETCHES))
    )
    shrink = min((budget / n_stretches / math.prod(extent)) ** (1 / len(extent)), 1)
    sizes = [max(int(size * shrink) // unit, 1) * unit for size in extent]
    spread = np.linalg.norm(units.expand, axis=1)
    stretches, shares = [], []
    for place in (np.arange(n_stretches) + 0.5) / n_stretches:
        starts = [int(place * (whole - size)) for whole, size in zip(extent, sizes, strict=True)]
        rows = x[*(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))]
        rows = data.faults.as_missing(rows.reshape(-1, x.shape[-1]))
        signals = ((rows - units.centre)[:, units.live] / spread).T.reshape(-1, *sizes)
        shares.append(np.isnan(signals).mean(0, keepdims=True))
        signals = mend(signals, min(unit, 256 if len(extent) == 1 else 16))
        stretches.append(lapped.mix(units.reduce * spread, signals).astype(data.dtype))
    return np.concatenate(stretches, 1), np.concatenate(shares, 1)


def _usable(missing: np.ndarray, length: int) -> Bool[np.ndarray, "*frames_and_bins"]:
    blocks = lapped.in_frames(missing, length)
    share = blocks.mean(lapped.bin_axes(blocks), keepdims=True)
    for axis in lapped.frame_axes(blocks):  # a frame reaches into its neighbours
        share = np.maximum(share, (np.roll(share, 1, axis) + np.roll(share, -1, axis)) / 2)
    return np.broadcast_to(share <= max(_MOST_FILLED, np.median(share)), blocks.shape)[0]


def _evidence(sources: Float[np.ndarray, "n S"]) -> float:
    """The mean log-likelihood of independent sources, under mixtures fitted to them."""
    seen = count_bins(sources.T)
    _, gains = fit_histograms(seen, 1e-4 * seen.scale**2, [4], 0, 4)
    return float((gains / sources.shape[1] - np.log(seen.scale)).sum())


def choose_transform(
    data: Prepared, extent: tuple[int, ...], n_sources: int, seed: int
) -> Transformed | None:
    """The transform under which independent sources explain the recording best, if any does.

    Each is orthogonal, so their likelihoods compare with each other and with that of none.
    """
    most = min(*extent, (_MOST_NUMBERS / data.x.shape[1]) ** (1 / len(extent)))
    lengths = [size for size in _LENGTHS[len(extent)] if size * _FEWEST_FRAMES[len(extent)] <= most]
    if not lengths:
        return None
    signals, missing = _read(data, extent, lengths[-1])
    rng = np.random.default_rng(seed)
    order, guess = rng.permutation(missing.size), rng.normal(size=(n_sources, n_sources))

    def sample(blocks: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
        chosen = order[: 4 * count][usable.ravel()[order[: 4 * count]]][:count]
        return blocks.reshape(len(blocks), -1)[:, chosen]

    def unmix(blocks: np.ndarray, usable: np.ndarray) -> tuple[Signals, float]:
        rows = sample(blocks, usable, max(2**13, 256 * n_sources)).T
        rough = fast_ica(guess.astype(rows.dtype), rows, 0.0, by_kurtosis=False)
        volume = np.log(np.linalg.svd(rough.mixing, compute_uv=False)).sum()
        return lapped.mix(np.linalg.pinv(rough.mixing), white), volume

    # In the leading principal components, which all candidates then share.
    flat = signals.reshape(len(signals), -1)
    values, axes = np.linalg.eigh(flat @ flat.T.astype(float) / flat.shape[1])
    white = lapped.mix((axes / np.sqrt(abs(values) + 1e-12))[:, -n_sources:].T, signals)
    whole = missing[0] <= max(0, np.median(missing))
    sources, volume = unmix(white, whole)
    # A transform must gain more than the mixtures can by chance.
    count = min(missing.size, SEARCH_SAMPLES)
    chance = 5 * n_sources * math.log(count) / count
    scores = {0: _evidence(sample(sources, whole, count)) - volume + chance}
    middle = lengths[len(lengths) // 2]
    sources, volume = unmix(lapped.forward(white, middle), _usable(missing, middle))
    for length in lengths:
        blocks, usable = lapped.forward(sources, length), _usable(missing, length)
        spreads = np.sqrt(sample(lapped.of_bin(blocks**2 + 1e-12), usable, count))
        found = sample(blocks, usable, count) / spreads
        scores[length] = _evidence(found) - np.log(spreads).mean(1).sum() - volume
    if not (best := max(scores, key=scores.__getitem__)):
        return None
    if any(size % lengths[-1] >= best for size in extent):  # shorter frames leave less out
        signals, missing = _read(data, extent, best)
    return Transformed(lapped.forward(signals, best), _usable(missing, best))
