"""Factor analysis: each channel's noise, from the covariance, where channels outnumber sources.

Plain factor analysis lets a channel's noise collapse whenever the rest of the recording is not
quite independent noise. So it is run on C + ridge I, with a ridge a few times the size of what the
factors and the noise leave unexplained. Where they explain all, the ridge is 0; where they are far
from it, the result is principal components.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import namespace
from bssjax._runtime.tracing import choose, iterate
from bssjax._stages.channels import Array, PerChannel

Root = Float[Array, "p m"]
Basis = Float[Array, "m k"]

# The ridge over the misfit; and it is raised, at most this often, while it should grow this much.
_RIDGE_OVER_MISFIT, _MOST_RIDGES, _RIDGE_GROWTH = 4, 4, 1.5
# The next eigenvalue may exceed the noise by Marchenko and Pastur's edge times the first, plus the
# second, before that counts as a misfit.
_EDGE_FACTOR, _EDGE_MARGIN = 1.3, 0.1
# With a ridge the likelihood is no guide, and the channels' noise must differ by this factor.
_DIFFERENT = 2
# Subspace iteration follows this many more vectors than it needs, for this many steps from afar.
_EXTRA_VECTORS, _FIRST_STEPS = 16, 6
# The iteration on the noise: its plain steps, its most steps, and the change at which it stops.
_PLAIN_STEPS, _MOST_STEPS, _SETTLED = 5, 60, 3e-3
# One step of it leaves at least this share of a channel's noise, and is at most its inverse long.
_LEAST_LEFT = 0.1
# Channels with under this share of the median noise, and this correlation, are copies.
_QUIET, _COPY, _MOST_COMPARED = 0.01, 0.995, 64


class Factors(NamedTuple):
    noise_var: PerChannel
    axes: Float[Array, "m n"]  # orthonormal, once each channel has unit noise
    power: Float[Array, " n"]  # the variance along them, noise included
    equal: Any  # whether the noise is a multiple of the `measure`
    fits: Any  # whether independent noise explains all that the factors leave


def is_identified(n_channels: int, n_factors: int) -> bool:
    return n_channels > n_factors and (n_channels - n_factors) ** 2 >= n_channels + n_factors


def find_factors(
    root: Root, count: float, n_factors: int, measure: PerChannel, per_channel: Any
) -> Factors:
    """From a `root` with root' root = C, of `count` samples. `measure` is the shape of equal noise.
    Each channel has its own noise if the data show that or `per_channel` is true; never if None."""
    xp, n_channels = namespace(root), root.shape[1]
    root = root / xp.sqrt(measure)[None]
    shape = n_channels, min(n_factors + _EXTRA_VECTORS, n_channels)
    basis = xp.asarray(np.random.default_rng(0).normal(size=shape), root.dtype)
    found, log_density, basis = _best_multiple(root, xp.ones_like(root[0]), basis, n_factors)
    equal, ridge = xp.asarray(True), xp.zeros(())
    if per_channel is not None and is_identified(n_channels, n_factors):
        pattern, ridge, basis = _fit_pattern(root, basis, count, n_factors)
        free, free_density, _ = _best_multiple(root, pattern, basis, n_factors)
        gain = count * (free_density - log_density) - (n_channels - 1) * math.log(count) / 2
        differs = xp.where(ridge > 0, pattern.max() > _DIFFERENT * pattern.min(), gain > 0)
        equal = ~(differs | per_channel)
        found = choose(equal, found, free)
    noise_var, axes, power = found
    return Factors(noise_var * measure, axes, power, equal, ridge == 0)


def _leading(root: Root, var: PerChannel, ridge: Any, basis: Basis, n_steps: Any) -> tuple:
    """The leading eigenvalues and vectors of C + ridge I, with channels divided by the square roots
    of `var`, in time linear in the channels; and the `basis` for the next call to go on from."""
    xp, weight = namespace(root), var[:, None] ** -0.5

    def step(carry: tuple) -> tuple:
        vectors, _ = xp.linalg.qr(weight * carry[2])
        image = root.T @ (root @ (weight * vectors)) + ridge * weight * vectors
        values, turn = xp.linalg.eigh(vectors.T @ (weight * image))
        values = xp.maximum(values[::-1], _resolution(root) * values[-1])
        return values, vectors @ turn[:, ::-1], image @ turn[:, ::-1], carry[3] + 1

    return iterate(xp, lambda carry: carry[3] < n_steps, step, (basis[0], basis, basis, 0))[:3]


def _resolution(root: Root) -> float:
    """The least share of a variance that a difference of variances can show."""
    return float(np.finfo(root.dtype).eps) ** 0.8


def _best_multiple(root: Root, pattern: PerChannel, basis: Basis, n_factors: int) -> tuple:
    """Probabilistic PCA for a pattern of noise: the noise, axes and power; a sample's
    log-likelihood; and the basis."""
    xp, (power, axes, basis) = namespace(root), _leading(root, pattern, 0, basis, _FIRST_STEPS)
    power, axes = power[:n_factors], axes[:, :n_factors]
    n_spare, total = len(pattern) - n_factors, ((root**2).sum(0) / pattern).sum()
    level = xp.maximum((total - power.sum()) / n_spare, _resolution(root) * total)
    log_det = xp.log(pattern).sum() + xp.log(power).sum() + n_spare * xp.log(level)
    return (level * pattern, axes, power / level), -log_det / 2, basis


def _fit_pattern(root: Root, basis: Basis, count: float, n_factors: int) -> tuple:
    """Each channel's noise plus the ridge; the least ridge that hides the misfit; the basis."""
    xp = namespace(root)
    chance = _EDGE_FACTOR * ((1 + math.sqrt(root.shape[1] / count)) ** 2 - 1) + _EDGE_MARGIN

    def attempt(carry: tuple) -> tuple:
        _, _, basis, ridge, turn = carry
        own, power, axes, basis = _fit_noise(root, basis, n_factors, ridge)
        along = axes[:, n_factors] ** 2 @ own
        misfit = (power[n_factors] - 1) * (along + ridge) - chance * along
        misfit = xp.maximum(misfit, (turn == 0) * _shared_noise(root, own))
        return own + ridge, ridge, basis, _RIDGE_OVER_MISFIT * misfit, turn + 1

    def going(carry: tuple) -> Any:
        _, ridge, _, wanted, turn = carry
        return (turn == 0) | ((wanted > _RIDGE_GROWTH * ridge) & (turn < _MOST_RIDGES))

    zero = xp.zeros((), root.dtype)
    return iterate(xp, going, attempt, (root[0], zero, basis, zero, 0))[:3]


def _shared_noise(root: Root, own: PerChannel) -> Any:
    """Two channels that share their noise can pass for two that have none. This is the typical
    noise if two such are copies of each other, and else 0."""
    xp = namespace(root)
    typical, quietest = xp.median(own), xp.argsort(own)[:_MOST_COMPARED]
    unit = root[:, quietest] / xp.linalg.norm(root[:, quietest], axis=0)[None]
    unit *= (own[quietest] < _QUIET * typical)[None]
    return typical * (xp.triu(abs(unit.T @ unit), 1).max() > _COPY)


def _fit_noise(root: Root, basis: Basis, n_factors: int, ridge: Any) -> tuple:
    """The noise, and what `_leading` gives for it."""
    xp, total = namespace(root), (root**2).sum(0)

    def step(carry: tuple) -> tuple:
        own, _, _, basis, _, index = carry
        var = own + ridge
        power, axes, basis = _leading(root, var, ridge, basis, 1 + 2 * (index == 0))
        leading = axes[:, :n_factors] ** 2
        # What the factors leave of a channel, over the share of its noise that they leave. The
        # first steps are plain ones, since long steps from afar can end in a collapse.
        left, leverage = total + ridge - var * (leading @ power[:n_factors]), leading.sum(1)
        hurry = xp.minimum(leverage, 1 - _LEAST_LEFT) * (index >= _PLAIN_STEPS)
        new = xp.maximum((left + var * (leverage - hurry)) / (1 - hurry), _LEAST_LEFT * var)
        own = xp.clip(new - ridge, _resolution(root) ** 0.75 * total, total)
        return own, power, axes, basis, abs(xp.log((own + ridge) / var)).max(), index + 1

    first = total / 2, basis[0], basis, basis, xp.ones((), root.dtype), 0
    return iterate(xp, lambda c: (c[4] > _SETTLED) & (c[5] < _MOST_STEPS), step, first)[:4]
