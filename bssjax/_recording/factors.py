"""Factor analysis: each channel's noise, from the covariance, where channels outnumber sources.

Plain factor analysis lets a channel's noise collapse whenever the rest of the recording is not
quite independent noise. So it is run on C + ridge I, with a ridge a few times the size of what the
factors and the noise leave unexplained. Where they explain all, the ridge is 0; where they are far
from it, the result is principal components.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_RIDGE_OVER_MISFIT = 4


class Factors(NamedTuple):
    noise_var: Float[np.ndarray, " m"]
    axes: Float[np.ndarray, "m n"]  # orthonormal, once each channel has unit noise
    power: Float[np.ndarray, " n"]  # the variance along them, noise included
    equal: bool  # whether the noise is a multiple of the `measure`
    fits: bool  # whether independent noise explains all that the factors leave


def is_identified(n_channels: int, n_factors: int) -> bool:
    return n_channels > n_factors and (n_channels - n_factors) ** 2 >= n_channels + n_factors


class _Spectrum:
    """The leading eigenvectors of a reweighted covariance, in time linear in the channels. Each
    call goes on from the vectors of the last."""

    def __init__(self, root: Float[np.ndarray, "p m"], size: int) -> None:
        self.root, self.total = root, (root**2).sum(0)
        self.loadings = np.random.default_rng(0).normal(size=(root.shape[1], size))

    def __call__(
        self, var: np.ndarray, ridge: float, n_steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of C + ridge I, with channels divided by the square roots of `var`."""
        weight = var[:, None] ** -0.5
        for _ in range(n_steps):
            basis, _ = np.linalg.qr(weight * self.loadings)
            image = self.root.T @ (self.root @ (weight * basis)) + ridge * weight * basis
            values, turn = np.linalg.eigh(basis.T @ (weight * image))
            self.loadings = image @ turn[:, ::-1]
        return np.maximum(values[::-1], 1e-14 * values[-1]), basis @ turn[:, ::-1]


def find_factors(
    root: Float[np.ndarray, "p m"],
    count: float,
    n_factors: int,
    measure: Float[np.ndarray, " m"],
    form: str,
) -> Factors:
    """From a `root` with root' root = C, of `count` samples. `measure` is the shape of equal
    noise. `form` is "equal", "per_channel" or "auto"."""
    n_channels = root.shape[1]
    spectrum = _Spectrum(root / np.sqrt(measure), min(n_factors + 16, n_channels))
    pattern, ridge = np.ones(n_channels), 0.0
    found = _describe(spectrum, pattern, n_factors)
    if form != "equal" and is_identified(n_channels, n_factors):
        pattern, ridge = _fit_pattern(spectrum, count, n_factors)
        free = _describe(spectrum, pattern, n_factors)
        gain = count * (free[3] - found[3]) - (n_channels - 1) * math.log(count) / 2
        differs = pattern.max() > 2 * pattern.min() if ridge else gain > 0
        found = free if differs or form == "per_channel" else found
    noise_var, axes, power, _ = found
    return Factors(noise_var * measure, axes, power, bool(np.ptp(noise_var) == 0), not ridge)


def _describe(spectrum: _Spectrum, pattern: np.ndarray, n_factors: int) -> tuple:
    """Noise, axes, power and a sample's log-likelihood, for the best multiple of a pattern."""
    power, axes = (part[..., :n_factors] for part in spectrum(pattern, 0, 6))
    n_spare, total = len(pattern) - n_factors, (spectrum.total / pattern).sum()
    level = max((total - power.sum()) / n_spare, 1e-12 * total)
    log_det = np.log(pattern).sum() + np.log(power).sum() + n_spare * math.log(level)
    return level * pattern, axes, power / level, -log_det / 2


def _fit_pattern(spectrum: _Spectrum, count: float, n_factors: int) -> tuple[np.ndarray, float]:
    """Each channel's noise plus the ridge, and the ridge: the least that hides the misfit."""
    # How far chance takes the largest eigenvalue of pure noise (Marchenko and Pastur), and more.
    chance = 1.3 * ((1 + math.sqrt(len(spectrum.total) / count)) ** 2 - 1) + 0.1
    ridge = 0.0
    for _ in range(4):
        own, excess, share = _fit_noise(spectrum, n_factors, ridge)
        misfit = excess * (share @ own + ridge) - chance * (share @ own)
        wanted = _RIDGE_OVER_MISFIT * misfit
        # Two channels that share their noise can also pass for two that have none.
        if (own < 0.01 * np.median(own)).sum() > 1 and not ridge:
            wanted = max(wanted, _RIDGE_OVER_MISFIT * _shared_noise(spectrum.root, own))
        if wanted <= 1.5 * ridge:
            break
        ridge = wanted
    return own + ridge, ridge


def _shared_noise(root: Float[np.ndarray, "p m"], own: Float[np.ndarray, " m"]) -> float:
    """The typical noise, if two of the quietest channels are copies of each other; else 0."""
    quiet = root[:, np.argsort(own)[: min((own < 0.01 * np.median(own)).sum(), 64)]]
    unit = quiet / np.linalg.norm(quiet, axis=0)
    return float(np.median(own)) * (np.triu(abs(unit.T @ unit), 1).max() > 0.995)


def _fit_noise(
    spectrum: _Spectrum, n_factors: int, ridge: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The noise; by what share the next eigenvalue exceeds it; and that eigenvector's squares."""
    own = (total := spectrum.total) / 2
    for index in range(60):
        var = own + ridge
        power, axes = spectrum(var, ridge, 1 if index else 3)
        leading = axes[:, :n_factors] ** 2
        # What the factors leave of a channel, over the share of its noise that they leave. The
        # first steps are plain ones, since long steps from afar can end in a collapse.
        left, leverage = total + ridge - var * (leading @ power[:n_factors]), leading.sum(1)
        hurry = np.minimum(leverage, 0.9 if index > 4 else 0)
        new = (left + var * (leverage - hurry)) / (1 - hurry)
        own = np.clip(np.maximum(new, var / 10) - ridge, 1e-9 * total, total)
        if abs(np.log((own + ridge) / var)).max() < 3e-3:
            break
    return own, power[n_factors] - 1, axes[:, n_factors] ** 2
