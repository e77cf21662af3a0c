"""A and the noise, from coefficients weighted by the power around them.

The search takes coefficients as alike, so it is misled by sources that are loud in the same bands.
Newton's method on the sums of `pairs` is not, and also says how sure it is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Model
from bssjax._stages import noise
from bssjax._stages.noise_evidence import NoiseEvidence, judge_pairs, linear_unmixing, unit_sources
from bssjax._stages.search import Search
from bssjax._stages.uncertainty import Uncertainty
from bssjax._structure import lapped
from bssjax._structure.pairs import Pairs, Rows, local_power, weigh_pairs
from bssjax._structure.stretches import SHORTER, Transformed

_MOST_STEPS, _LONGEST_STEP = 30, 0.3
# A step is the last if it is this many standard errors long, in the mean.
_SETTLED = 0.3
# The share of a source's coefficients that bound its noise.
_QUIETEST = 0.05


@dataclass(frozen=True)
class Refined:
    """The model's sources have unit variance. Its noise may be `low` to `high` times as large."""

    model: Model
    low: float
    high: float
    crosstalk: Float[np.ndarray, "n n"]  # the variance of each entry of a relative error in A

    def uncertainty(self, of_search: Uncertainty, learnt_noise: bool) -> Uncertainty:
        found = replace(of_search, crosstalk=self.crosstalk + np.diag(np.diag(of_search.crosstalk)))
        if not learnt_noise:
            return found
        extra = (self.high - 1) * (1 - self.low / self.high) * linear_unmixing(self.model)[1]
        return Uncertainty(np.asarray(self.low), np.asarray(self.high), extra, found.crosstalk)


def _floors(y: Rows, local: Rows) -> tuple[Float[np.ndarray, " n"], float]:
    """Each source's power where its neighbours are quietest, and its relative standard error."""
    count = min(max(int(_QUIETEST * y.shape[1]), 256), y.shape[1])
    quiet = np.argpartition(local, count - 1, axis=1)[:, :count]
    return (np.take_along_axis(y, quiet, 1) ** 2).mean(1, dtype=float), (2 / count) ** 0.5


def _evidence(
    pairs: Pairs, unmixing: np.ndarray, noise_var: np.ndarray, count: int
) -> NoiseEvidence:
    i, j = np.triu_indices(len(unmixing), 1)
    (score, information), design = pairs.on_noise(), unmixing[i] * unmixing[j]
    score = score + information * (design @ noise_var)
    totals = score @ design, (design.T * information) @ design
    verdict = judge_pairs((score**2 / information).sum(), len(i), *totals)
    return NoiseEvidence(count, *totals, unmixing**2, np.ones(len(unmixing)), *verdict)


def _along(found: NoiseEvidence, pattern: np.ndarray) -> tuple[float, float]:
    information = pattern @ found.information @ pattern
    return found._replace(score=pattern @ found.score, information=information).level()


def _choose_noise(
    search: Search, found: NoiseEvidence, floors: np.ndarray, slack: float
) -> tuple[Float[np.ndarray, " m"], float, float]:
    """The noise, and its least and greatest multiple."""
    channels = search.channels
    pattern, least = channels.noise_pattern.astype(float), noise.negligible(channels)
    level, error = _along(found, pattern)
    gain = (found.explained - (max(level, 0) / error) ** 2) / found.dispersion
    forced = search.noise == "per_channel" or not channels.may_be_equal
    if search.noise != "equal" and (forced or gain > (len(pattern) - 1) * math.log(found.count)):
        # Each channel's variance is drawn towards the common one, as far as it is in doubt.
        tied = np.clip(level, 1e-6 * error, (floors / (found.slopes @ pattern)).min()) * pattern
        system = found.information / found.dispersion + np.diag(tied**-2.0)
        pattern = np.linalg.solve(system, found.score / found.dispersion + 1 / tied)
        pattern = np.maximum(pattern, 0.01 * tied)
        level, error = _along(found, pattern)
    reach = 2 * error * found.dispersion**0.5
    bounds = floors / (found.slopes @ pattern)
    low, high = level - reach, min(level + reach, bounds.min() * (1 + 2 * slack))
    # One noise explains why all sources have the same floor, and nothing else does.
    if bounds.max() < (1.2 + 4 * slack) * bounds.min() and level + reach > 0.9 * bounds.min():
        level = min(bounds.min() * (1 + slack), bounds.mean())
    smallest = (least / pattern).max()
    level = max(min(level, high), smallest)
    return level * pattern, float(np.clip(low / level, 0, 1 - 2 * slack)), max(high / level, 1)


def refine(
    search: Search, model: Model, transformed: Transformed, colour: np.ndarray, learns_noise: bool
) -> Refined:
    """From a model with no more sources than channels. Their span stays as it is."""
    model = unit_sources(model).replace(offset=np.zeros(len(model.mixing)))
    size, low, high = model.mixing.shape[1], 1.0, 1.0
    i, j = np.triu_indices(size, 1)
    # Bursts tell sources apart in shorter frames than spectra do, so two lengths are heard.
    views = [
        (transformed.shortened(), lapped.in_wider_bins(colour, SHORTER)),
        (transformed, colour),
    ]
    for _ in range(_MOST_STEPS):
        unmixing, noise_var = linear_unmixing(model)[0], model.noise_var
        before, heard, dispersion = _on_sources(unmixing, noise_var), [], 1.0
        for (coefficients, usable), by_bin in views[transformed.length < 2 * SHORTER :]:
            blocks, colours = lapped.mix(unmixing, coefficients), lapped.chosen(by_bin, usable)
            y, local = lapped.chosen(blocks, usable), local_power(blocks, usable)
            heard.append(weigh_pairs(y, local, before, colours))
        information, score, at_saddle = (np.mean(field, 0) for field in zip(*heard, strict=True))
        pairs = Pairs(information, score, at_saddle == 1)
        if noise_var.ndim == 1:
            found = _evidence(pairs, unmixing, noise_var, y.shape[1])
            dispersion = found.dispersion
        if learns_noise:
            floors = _floors(y / np.sqrt(colours), local / colours)
            noise_var, low, high = _choose_noise(search, found, *floors)
        after = _on_sources(unmixing, noise_var)
        step, error = pairs.error((after - before)[i, j]), np.zeros((size, size))
        variances = np.diagonal(pairs.covariance, 0, 1, 2)
        error[i, j], error[j, i] = step.T
        error *= _LONGEST_STEP / max(float(np.linalg.norm(error, 2)), _LONGEST_STEP)
        power = (y**2).mean(1, dtype=float)
        scale = np.sqrt(np.maximum(power - np.diag(after), 0.01 * power))
        model = model.replace(
            mixing=model.mixing @ (np.eye(size) + error) * scale, noise_var=noise_var
        )
        moved = abs(np.diag(after - before)).max() > 0.02 * np.diag(after).max()
        if (step**2 / variances).sum() <= _SETTLED**2 * step.size and not moved:
            break
    crosstalk = np.zeros((size, size))
    crosstalk[i, j], crosstalk[j, i] = np.minimum(dispersion * variances.T, 1 / size)
    return Refined(model, low, high, crosstalk)


def _on_sources(unmixing: np.ndarray, noise_var: np.ndarray) -> Float[np.ndarray, "n n"]:
    return (unmixing * noise_var if noise_var.ndim == 1 else unmixing @ noise_var) @ unmixing.T
