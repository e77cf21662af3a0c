"""Between the user's channels and the independent, standardised ones that are fitted."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.containers import Model, Prior
from bssjax._recording import precision
from bssjax._recording.factors import find_factors
from bssjax._recording.gaps import fill_from_span
from bssjax._recording.precision import WEAKEST, Rows

# Channels whose variances differ by more than this are not tried with equal noise.
_SAME_UNITS = 1e3


@dataclass(frozen=True)
class Units:
    """x[:, live] = centre + z @ expand.T, for the r coordinates z that are fitted."""

    live: Bool[np.ndarray, " m"]
    centre: Inexact[np.ndarray, " m"]
    expand: Inexact[np.ndarray, "live r"]
    reduce: Inexact[np.ndarray, "r live"]
    rank: int
    covariance: Inexact[np.ndarray, "r r"]
    noise_floor: Float[np.ndarray, " r"]
    # The noise starts as a multiple of this: equal in the user's units, if `may_be_equal`.
    noise_pattern: Float[np.ndarray, " r"]
    may_be_equal: bool
    # The width of the uniform noise that is added to each channel, to hide a coarse lattice.
    dither: Float[np.ndarray, " live"]
    # Where z are not channels, the channels' noise that `noise_pattern` stands for.
    channel_noise: Float[np.ndarray, " live"] | None = None
    # Whether the channels that were left behind showed `noise_pattern` to be the noise itself.
    knows_noise: bool = False

    def noise_inward(self, noise_var: np.ndarray) -> np.ndarray:
        if noise_var.ndim == 2:
            return self.reduce @ noise_var[self.live][:, self.live] @ adjoint(self.reduce)
        return power(self.reduce) @ np.broadcast_to(noise_var, self.live.shape)[self.live]

    def prior_inward(self, prior: Prior) -> Prior:
        if prior.mixing_var is None:
            return prior
        scale = np.diag(self.reduce)[:, None]
        return prior.replace(
            mixing_mean=prior.mixing_mean[self.live] * scale,
            mixing_var=prior.mixing_var[self.live] * scale**2,
        )

    def is_equal(self, noise_var: np.ndarray) -> bool:
        """Whether a noise of the fit is one variance for all of the user's channels."""
        if not self.may_be_equal or noise_var.ndim == 2:
            return False
        ratio = noise_var / self.noise_pattern
        return bool(np.ptp(ratio) < 1e-3 * ratio.mean())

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
            noise = self.channel_noise * (noise_var / self.noise_pattern).mean()
        elif noise_var.ndim == 1 and (equal or rank == n_live):
            noise = power(self.expand) @ noise_var * n_live / rank
            noise = np.maximum(noise - self.dither**2 / 12, noise / 2)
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
        if self.knows_noise and self.channel_noise is not None:
            n_live, rank = self.expand.shape
            lost = (np.log(self.channel_noise).sum() - np.log(self.noise_pattern).sum()) / 2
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
    centre, gaps = np.nan_to_num(constants), np.isnan(rows.sum())
    centre[live] = np.nanmean(rows, 0) if gaps else rows.mean(0)
    unit = rows - centre[live]
    size = np.fmax.reduce(abs(unit), 0)
    size = np.where(size > 0, size, 1)
    unit /= size
    spread = np.sqrt((np.nanmean if gaps else np.mean)(power(unit), 0))
    spread = np.where(spread > 0, spread, 1)
    unit /= spread
    spread = spread * size
    if spread.max() > 1e150 or spread.min() < 1e-150:
        raise ValueError("the variance of x does not fit in float64: rescale it")
    return centre, unit, spread, size


def _alike(variances: np.ndarray) -> bool:
    return bool(variances.max() < _SAME_UNITS * variances.min())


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
    rounding = (np.maximum(precision.float_spacing(rows), step * fine) / spread) ** 2 / 12
    _, scales, axes = np.linalg.svd(np.linalg.qr(unit, "r") / np.sqrt(len(unit)))
    real = precision.real_directions(unit, scales, axes, rounding, deep=True)
    wants_all = n_sources is None or (n_sources != "auto" and n_sources >= real.sum())
    steep = scales[real].min() < 10 * WEAKEST * scales[0]
    if steep and wants_all and noise in ("auto", "none") and not keep_channels:
        return _whitened(live, centre, spread, scales[real], axes[real])
    real &= scales > WEAKEST * scales[0]

    expand, reduce = np.diag(spread), np.diag(1 / spread)
    same_units = True
    if not real.all() and not keep_channels:
        same_units = noise == "equal" or _alike(spread**2) or _alike(size**2)
        measure = np.ones_like(spread) if same_units else spread
        basis = _channel_basis((spread / measure)[:, None] * axes[real].T)
        scale = ((unit * spread / measure) @ basis.conj()).std(0)
        expand, reduce = measure[:, None] * basis * scale, adjoint(basis / scale) / measure

    inward = reduce * spread
    root = inward @ axes.T * np.maximum(scales, WEAKEST * scales[0])
    # What the other coordinates leave unexplained of each: the most that its noise can be.
    own = 1 / power(np.linalg.pinv(root)).sum(0)
    norms = np.linalg.norm(expand / spread.max(), axis=0) ** 2
    may_be_equal = noise == "equal" or (same_units and (_alike(own * norms) or _alike(size**2)))
    pattern = 1 / norms if may_be_equal else own
    floor = np.maximum(1e-7 * own + 1e-12, np.minimum(power(inward) @ rounding / 4, 0.1 * own))

    # Mixtures would fit a lattice that they can resolve, and turn the sources to face it.
    coarse = (step / spread) ** 2 / 12 > 1e-3 * own.min()
    dither = (
        step * (coarse.any() and not keep_channels and not precision.are_symbols(rows)) * coarse
    )
    added = reduce * dither / 12**0.5
    floor = np.maximum(floor, np.minimum(power(added).sum(1), 0.1 * own))
    covariance = root @ adjoint(root) + added @ adjoint(added)
    pattern = pattern / pattern.mean()
    return Units(
        live,
        centre,
        expand,
        reduce,
        int(real.sum()),
        covariance,
        floor,
        pattern,
        may_be_equal,
        dither,
    )


def _whitened(
    live: np.ndarray, centre: np.ndarray, spread: np.ndarray, scales: np.ndarray, axes: np.ndarray
) -> Units:
    """Principal components, for channels too nearly dependent for float32 to tell them apart."""
    expand, reduce = spread[:, None] * axes.T * scales, axes.conj() / scales[:, None] / spread
    rank, ones = len(scales), np.ones(len(scales))
    own = 1 / power(reduce).sum(0) / len(spread)
    return Units(
        live, centre, expand, reduce, rank, np.eye(rank), 1e-7 * ones, ones, False, 0 * spread, own
    )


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
    same_units = noise == "equal" or _alike(size**2) or _alike(spread**2)
    measure = (spread.max() / spread) ** 2 if same_units else np.ones_like(spread)
    if noise_var is not None:
        measure, noise = np.broadcast_to(noise_var, live.shape)[live] / spread**2, "equal"
    elif noise == "auto" and not same_units:
        noise = "per_channel"
    missing = np.isnan(unit)
    filled = np.where(missing, 0, unit) if missing.any() else unit
    for turn in range(3 if missing.any() else 1):
        found = find_factors(_root(filled), len(unit), n_sources, measure, noise)
        width, scale = np.sqrt(found.noise_var), np.sqrt(found.power)
        expand, reduce = width[:, None] * found.axes * scale, (found.axes / scale).T / width
        if missing.any() and turn < 2:
            noisy = np.random.default_rng(0).normal(size=unit.shape) * width * missing
            filled = fill_from_span(unit, reduce, expand) + turn * noisy
    pattern = np.maximum(1 / found.power, 1e-12)
    return Units(
        live,
        centre,
        spread[:, None] * expand,
        reduce / spread,
        n_sources,
        np.eye(n_sources),
        1e-4 * pattern,
        pattern,
        same_units and found.equal,
        0 * spread,
        found.noise_var * spread**2,
        knows_noise=True,
    )


def _root(unit: Rows) -> Float[np.ndarray, "p m"]:
    """A matrix whose square is the covariance: a square one if that is cheaper to multiply by."""
    if unit.shape[1] > min(len(unit), 1024):
        return unit / np.sqrt(len(unit))
    values, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
