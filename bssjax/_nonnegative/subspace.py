"""From m channels to a least-squares estimate of n sources, and its noise. NumPy or JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bssjax._model.algebra import namespace
from bssjax._model.exponentials import simplex_axes
from bssjax._stages.channels import Array, PerChannel, Rows, principal_axes

# Noise under this share of the strongest component is rounding in float32.
_RESOLUTION = 2e-7
# With no channel to spare, the noise starts at a share of the weakest component, and is learnt.
# Within this range, negative values say where.
_FIRST_NOISE = 0.1, 0.7
# A sample keeps at least this share of the mean noise, however well it is explained.
_LEAST_SHARE = 0.01
# What a gap hides of a source gets this variance, in its squared mean. It is vague beside the
# prior, and small enough for float32 beside the noise.
_VAGUE = 30.0


class Misfit(NamedTuple):
    """What the sources leave of a real scene is neither white nor even, and the part of it that
    falls among their spectra blurs them. A sample's noise is `excess` times the model's, and goes
    a share `own` of the way to the power of its own residual. With no channel to spare there is no
    residual, and the noise may instead grow with the mean of the channels, as light's does."""

    excess: Any
    own: Any
    growth: Any


EVEN = Misfit(1.0, 0.0, 0.0)


class Subspace(NamedTuple):
    centre: PerChannel  # 0, unless the sources sum to 1
    axes: Float[Array, "m r"]  # each of the length of its component's root mean square
    coordinates: Float[Array, "T r"]  # of unit mean square
    noise_var: PerChannel
    misfit: Misfit


def white_edge(n_channels: int, count: int) -> float:
    """Marchenko and Pastur's largest eigenvalue of white noise of unit variance."""
    return (1 + (n_channels / count) ** 0.5) ** 2


def find_subspace(x: Rows, rank: int, centred: bool, pattern: PerChannel, known: bool) -> Subspace:
    """Principal components under noise variances of this `pattern`, at its level if `known`."""
    xp, (count, n_channels) = namespace(x), x.shape
    centre, spread = x.mean(0) * centred, xp.sqrt(pattern)
    white = (x - centre[None]) / spread[None]
    scales, axes = principal_axes(white, full=False)
    least, n_spare = _RESOLUTION * scales[0], n_channels - rank
    kept, along = xp.maximum(scales[:rank], least), white @ axes[:rank].T
    level = 2 * (xp.minimum(x / spread[None], 0) ** 2).mean()
    level = xp.clip(level, *((share * kept[-1]) ** 2 for share in _FIRST_NOISE))
    misfit = Misfit(xp.ones_like(least), 0 * least, 0 * least)
    if n_spare:
        left = ((white - along @ axes[:rank]) ** 2).mean(1) * n_channels / n_spare + least**2
        level = left.mean() * count / (count - rank)
        edge, chance = white_edge(n_spare, count), 2 / n_spare  # the variance of white `left`
        own = 1 - chance / xp.maximum((left / level).var(), chance)
        excess = xp.maximum(scales[rank] ** 2 / (edge * level), 1)
        misfit = misfit if known else Misfit(excess, xp.minimum(own, 1 - _LEAST_SHARE), 0 * own)
    axes = axes[:rank].T * kept[None] * spread[:, None]
    return Subspace(centre, axes, along / kept[None], pattern * (1 if known else level), misfit)


def least_squares(
    mixing: Float[Array, "m n"],
    noise_var: PerChannel,
    misfit: Misfit,
    x: Rows,
    sum_to_one: bool,
    sizes: Any = 1.0,
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"], Float[Array, " T"]]:
    """The sources y without their bounds, the covariance N of their errors, and the c for which
    log p(x | s) = log N(y; s, N) + c. With `sum_to_one` they do sum to 1, and N is singular.

    In NumPy, NaN is a gap, and `sizes` (n,) are then the sources' typical values.
    """
    xp, n_sources = namespace(mixing, x), mixing.shape[1]
    usual, free = simplex_axes(n_sources, mixing.dtype)
    if not sum_to_one:
        usual, free = 0 * usual, np.eye(n_sources, dtype=mixing.dtype)
    spread = xp.sqrt(noise_var)
    white = (x - (mixing @ usual)[None]) / spread[None]
    basis, upper = xp.linalg.qr(mixing @ free / spread[:, None])
    back = free @ xp.linalg.inv(upper)
    along, covariance = white @ basis, (back @ back.T)[None]
    n_spare: Any = len(basis) - len(upper)
    log_det = xp.log(spread).sum() + xp.log(abs(xp.diagonal(upper))).sum()
    if xp is np and (holed := np.isnan(white).any(1)).any():
        present = ~np.isnan(white)
        vague = back.T @ (back / np.reshape(_VAGUE * sizes**2, (-1, 1)))
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        inverse = np.linalg.inv((present[holed] @ products).reshape(-1, *vague.shape) + vague)
        along[holed] = (inverse @ (np.nan_to_num(white[holed]) @ basis)[..., None])[..., 0]
        covariance = np.tile(covariance, (len(x), 1, 1))
        covariance[holed] = back @ inverse @ back.T
        log_det = log_det - ~present @ np.log(spread)
        log_det[holed] -= np.linalg.slogdet(inverse)[1] / 2
        white, n_spare = np.where(present, white, along @ basis.T), present.sum(1) - len(upper)
    left = ((white - along @ basis.T) ** 2).sum(1) / xp.maximum(n_spare, 1)
    factor = misfit.excess * (1 + misfit.own * (left - 1) * (n_spare > 0))
    y = usual[None] + along @ back.T
    factor *= 1 + misfit.growth * xp.maximum(y @ mixing.mean(0), 0)
    if xp is np:  # what a gap hides does not grow with the noise
        factor = np.where(n_spare < 0, 1, factor)
    log_rest = -log_det - n_spare * (left / factor + xp.log(2 * np.pi * factor)) / 2
    return y, factor[:, None, None] * covariance, log_rest
