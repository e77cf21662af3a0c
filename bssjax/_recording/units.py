"""Between the user's channels and the independent, standardised ones that are fitted."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.containers import Model, Prior
from bssjax._recording import precision
from bssjax._recording.gaps import fill_from_span
from bssjax._recording.precision import Rows
from bssjax._stages.channels import (
    LEAST_NOISE,
    WEAKEST,
    Channels,
    are_alike,
    covariance_root,
    describe_channels,
    principal_axes,
    standardize,
    unexplained,
)
from bssjax._stages.constraints import scale_prior
from bssjax._stages.factors import find_factors

# Mixtures can resolve a lattice whose rounding is this share of the most that a noise can be.
_COARSE = 1e-3
# The noise of factors is known, so its floor need only be well below it.
_FACTOR_FLOOR = 1e-4
# Gaps are filled from the factors, and these found again, this many times.
_REFILLS = 2
# Up to this many channels, a square root of the covariance is cheaper to use than the samples.
_SQUARE_ROOT_CHANNELS = 1024
# The variance of rounding to steps of 1.
_ROUNDING = 1 / 12
# Variances this near each other are one, but for float32.
_EQUAL = 1e-3
# Near the square root of float64's largest number.
_WIDEST = 1e150
# Channels are too nearly dependent to be fitted if a direction is this weak.
_STEEP = 10 * WEAKEST


@dataclass(frozen=True)
class Units:
    """x[:, live] = centre + z @ expand.T, for the r coordinates z that are fitted."""

    live: Bool[np.ndarray, " m"]
    centre: Inexact[np.ndarray, " m"]
    expand: Inexact[np.ndarray, "live r"]
    reduce: Inexact[np.ndarray, "r live"]
    rank: int
    channels: Channels
    # The width of the uniform noise that is added to each channel, to hide a coarse lattice.
    dither: Float[np.ndarray, " live"]
    # Where z are not channels, the channels' noise that their `noise_pattern` stands for.
    channel_noise: Float[np.ndarray, " live"] | None = None

    def noise_inward(self, noise_var: np.ndarray) -> np.ndarray:
        if noise_var.ndim == 2:
            return self.reduce @ noise_var[self.live][:, self.live] @ adjoint(self.reduce)
        return power(self.reduce) @ np.broadcast_to(noise_var, self.live.shape)[self.live]

    def prior_inward(self, prior: Prior) -> Prior:
        return scale_prior(prior, self.live, np.diag(self.reduce))

    def is_equal(self, noise_var: np.ndarray) -> bool:
        """Whether a noise of the fit is one variance for all of the user's channels."""
        if not self.channels.may_be_equal or noise_var.ndim == 2:
            return False
        ratio = noise_var / self.channels.noise_pattern
        return bool(np.ptp(ratio) < _EQUAL * ratio.mean())

    def model_outward(self, model: Model, equal_noise: bool) -> Model:
        """The model of all the user's channels. One that was set aside has a row of zeros."""
        mixing = np.zeros((len(self.live), model.mixing.shape[1]), self.centre.dtype)
        mixing[self.live] = self.expand @ model.mixing
        offset = self.centre.copy()
        offset[self.live] += self.expand @ model.offset
        return Model(
            mixing, model.mixture, self._noise_outward(model.noise_var, equal_noise), offset
        )

    def _noise_outward(self, noise_var: np.ndarray, equal: bool) -> np.ndarray:
        n_live, rank = self.expand.shape
        if self.channel_noise is not None:
            noise = self.channel_noise * (noise_var / self.channels.noise_pattern).mean()
        elif noise_var.ndim == 1 and (equal or rank == n_live):
            noise = power(self.expand) @ noise_var * n_live / rank
            noise = np.maximum(noise - _ROUNDING * self.dither**2, noise / 2)
        else:
            return self._covariance_outward(noise_var)
        if equal:
            return np.asarray(noise.mean())
        full = np.full(len(self.live), noise.min())
        full[self.live] = noise
        return full

    def _covariance_outward(self, noise_var: np.ndarray) -> Float[np.ndarray, "m m"]:
        inner = np.diag(noise_var) if noise_var.ndim == 1 else noise_var
        noise = self.expand @ inner @ adjoint(self.expand)
        # The data never leave their span, so any variance outside it gives the same sources.
        outside = np.eye(len(noise)) - self.expand @ self.reduce
        noise = noise + outside * np.diag(noise) @ adjoint(outside)
        full = np.eye(len(self.live), dtype=noise.dtype) * np.diag(noise).real.min()
        full[np.ix_(self.live, self.live)] = noise
        return full

    @functools.cached_property
    def log_volume(self) -> float:
        """What a sample's log-density loses on the way out."""
        lost = np.log(abs(np.diag(np.linalg.qr(self.expand, "r")))).sum()
        if self.channels.n_left_out and self.channel_noise is not None:
            n_live, rank = self.expand.shape
            lost = (
                np.log(self.channel_noise).sum() - np.log(self.channels.noise_pattern).sum()
            ) / 2
            lost += (n_live - rank) * np.log(2 * np.pi * np.e) / 2
        return float(lost) * n_parts(self.centre)


def _channel_basis(span: Float[np.ndarray, "m r"]) -> Float[np.ndarray, "m r"]:
    """The orthonormal basis of a span that is nearest to r of the channels themselves."""
    from scipy.linalg import qr  # slow to import, and seldom needed

    basis, _ = np.linalg.qr(span)
    chosen = np.sort(qr(basis.T, mode="r", pivoting=True)[1][: span.shape[1]])
    left, _, right = np.linalg.svd(adjoint(basis[chosen]))
    return basis @ left @ right


def _standardize(rows: Rows, live: np.ndarray, constants: np.ndarray) -> tuple[Any, ...]:
    """The centre of all channels; and the live ones standardised, their spreads and ranges."""
    centre = np.nan_to_num(constants)
    centre[live], unit, spread, size = standardize(rows)
    if spread.max() > _WIDEST or spread.min() < 1 / _WIDEST:
        raise ValueError("the variance of x does not fit in float64: rescale it")
    return centre, unit, spread, size


def find_units(
    rows: Rows,
    live: Bool[np.ndarray, " m"],
    constants: Float[np.ndarray, " m"],
    n_sources: Any,
    noise: str,
    keep_channels: bool,
    steps: tuple[np.ndarray, np.ndarray],
) -> Units:
    """From complete `rows`, whose `precision.lattice` is `steps`. With `keep_channels`, a
    deficient rank is noted but not projected out."""
    centre, unit, spread, size = _standardize(rows, live, constants)
    step, fine = steps
    # A few levels say nothing of the rank: they may be a switch's, or a rare count's.
    rounding = (np.maximum(precision.float_spacing(rows), step * fine) / spread) ** 2 * _ROUNDING
    scales, axes = principal_axes(unit)
    real = precision.real_directions(unit, scales, axes, rounding)
    wants_all = n_sources is None or (n_sources != "auto" and n_sources >= real.sum())
    steep = scales[real].min() < _STEEP * scales[0]
    if steep and wants_all and noise in ("auto", "none") and not keep_channels:
        return _whitened(live, centre, spread, scales[real], axes[real])
    real &= scales > WEAKEST * scales[0]

    expand, reduce = np.diag(spread), np.diag(1 / spread)
    if not real.all() and not keep_channels:
        same_units = noise == "equal" or are_alike(spread) or are_alike(size)
        measure = np.ones_like(spread) if same_units else spread
        basis = _channel_basis((spread / measure)[:, None] * axes[real].T)
        scale = ((unit * spread / measure) @ basis.conj()).std(0)
        expand, reduce = measure[:, None] * basis * scale, adjoint(basis / scale) / measure

    inward = reduce * spread
    root = inward @ covariance_root(scales, axes)
    # Mixtures would fit a lattice that they can resolve, and turn the sources to face it.
    coarse = (step / spread) ** 2 * _ROUNDING > _COARSE * unexplained(root).min()
    dithers = coarse.any() and not keep_channels and not precision.rows_recur(rows)
    dither = step * coarse * dithers
    added = reduce * dither * _ROUNDING**0.5
    channels = describe_channels(
        np.hstack([root, added]) if dithers else root,
        np.linalg.norm(expand / spread.max(), axis=0),
        noise == "equal" or are_alike(size),
        np.maximum(power(inward) @ rounding / 4, power(added).sum(1)),
    )
    return Units(live, centre, expand, reduce, int(real.sum()), channels, dither)


def _whitened(
    live: np.ndarray, centre: np.ndarray, spread: np.ndarray, scales: np.ndarray, axes: np.ndarray
) -> Units:
    """Principal components, for channels too nearly dependent for float32 to tell them apart."""
    expand, reduce = spread[:, None] * axes.T * scales, axes.conj() / scales[:, None] / spread
    rank, ones = len(scales), np.ones(len(scales))
    own = 1 / power(reduce).sum(0) / len(spread)
    channels = Channels(np.eye(rank), LEAST_NOISE * ones, ones, False)
    return Units(live, centre, expand, reduce, rank, channels, 0 * spread, own)


def reduced_units(
    rows: Rows,
    live: Bool[np.ndarray, " m"],
    constants: Float[np.ndarray, " m"],
    n_sources: int,
    noise: str,
    noise_var: np.ndarray | None,
) -> Units:
    """The `n_sources` leading factors of `rows`, which may have gaps. The other directions hold
    only noise, so they fix it and can be left behind."""
    centre, unit, spread, size = _standardize(rows, live, constants)
    same_units = noise == "equal" or are_alike(size) or are_alike(spread)
    measure = (spread.max() / spread) ** 2 if same_units else np.ones_like(spread)
    if noise_var is not None:
        measure, noise = np.broadcast_to(noise_var, live.shape)[live] / spread**2, "equal"
    forced = noise == "per_channel" or (noise == "auto" and not same_units)
    per_channel, missing = None if noise == "equal" else forced, np.isnan(unit)
    filled = np.where(missing, 0, unit) if missing.any() else unit
    for turn in range(1 + _REFILLS * missing.any()):
        found = find_factors(_root(filled), len(unit), n_sources, measure, per_channel)
        width, scale = np.sqrt(found.noise_var), np.sqrt(found.power)
        expand, reduce = width[:, None] * found.axes * scale, (found.axes / scale).T / width
        if missing.any() and turn < _REFILLS:
            noisy = np.random.default_rng(0).normal(size=unit.shape) * width * missing
            filled = fill_from_span(unit, reduce, expand) + turn * noisy
    pattern, n_left_out = (
        np.maximum(1 / found.power, LEAST_NOISE * WEAKEST),
        len(spread) - n_sources,
    )
    equal = bool(same_units and found.equal)
    channels = Channels(np.eye(n_sources), _FACTOR_FLOOR * pattern, pattern, equal, n_left_out)
    maps = spread[:, None] * expand, reduce / spread
    return Units(live, centre, *maps, n_sources, channels, 0 * spread, found.noise_var * spread**2)


def _root(unit: Rows) -> Float[np.ndarray, "p m"]:
    """A matrix whose square is the covariance: a square one if that is cheaper to multiply by."""
    if unit.shape[1] > min(len(unit), _SQUARE_ROOT_CHANNELS):
        return unit / np.sqrt(len(unit))
    values, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
