"""Between the user's channels and the independent, standardised ones that are fitted."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from bssjax._model.containers import Model, Prior
from bssjax._recording.screening import Raw

# Directions weaker than this share of the strongest are beyond a fit in float32.
_WEAKEST = 1e-5
# Channels whose own variances differ by more than this are not tried with equal noise.
_SAME_UNITS = 1e3


@dataclass(frozen=True)
class Units:
    """x[:, live] = centre + z @ expand.T, for the r coordinates z that are fitted."""

    live: Bool[np.ndarray, " m"]
    centre: Float[np.ndarray, " m"]
    expand: Float[np.ndarray, "live r"]
    reduce: Float[np.ndarray, "r live"]
    limits: tuple[np.ndarray, np.ndarray]
    rank: int
    covariance: Float[np.ndarray, "r r"]
    noise_floor: Float[np.ndarray, " r"]
    # The noise starts as a multiple of this: equal in the user's units, if `may_be_equal`.
    noise_pattern: Float[np.ndarray, " r"]
    may_be_equal: bool

    def standardize(self, rows: Raw, dtype: np.dtype) -> tuple[np.ndarray, Bool[np.ndarray, " T"]]:
        """z, and which rows are fit for use; incomplete rows and outliers come back as 0."""
        channels = np.array(rows.T if self.live.all() else rows.T[self.live], float, order="C")
        low, high = (limit[:, None] for limit in self.limits)
        usable = np.all((channels >= low) & (channels <= high), axis=0)
        channels -= self.centre[self.live, None]
        channels[:, ~usable] = 0
        return (channels.T @ self.reduce.T).astype(dtype), usable

    def noise_inward(self, noise_var: np.ndarray) -> np.ndarray:
        if noise_var.ndim == 2:
            return self.reduce @ noise_var[self.live][:, self.live] @ self.reduce.T
        return self.reduce**2 @ np.broadcast_to(noise_var, self.live.shape)[self.live]

    def prior_inward(self, prior: Prior) -> Prior:
        if prior.mixing_var is None:
            return prior
        scale = np.diag(self.reduce)[:, None]
        return prior.replace(
            mixing_mean=prior.mixing_mean[self.live] * scale,
            mixing_var=prior.mixing_var[self.live] * scale**2,
        )

    def model_outward(self, model: Model, equal_noise: bool) -> Model:
        """The model of all the user's channels. One that was set aside has a row of zeros."""
        mixing = np.zeros((len(self.live), model.mixing.shape[1]))
        mixing[self.live] = self.expand @ model.mixing
        offset = self.centre.copy()
        offset[self.live] += self.expand @ model.offset
        return Model(
            mixing, model.mixture, self._noise_outward(model.noise_var, equal_noise), offset
        )

    def _noise_outward(self, noise_var: np.ndarray, equal: bool) -> np.ndarray:
        inner = np.diag(noise_var) if noise_var.ndim == 1 else noise_var
        noise = self.expand @ inner @ self.expand.T
        n_live, rank = self.expand.shape
        if equal:
            return np.asarray(np.trace(noise) / rank)
        if rank < n_live:
            # The data never leave their span, so any variance outside it gives the same sources.
            outside = np.eye(n_live) - self.expand @ self.reduce
            noise = noise + outside * np.diag(noise) @ outside.T
        full = np.eye(len(self.live)) * np.diag(noise).min()
        full[np.ix_(self.live, self.live)] = noise
        return np.diag(full).copy() if rank == n_live and noise_var.ndim == 1 else full

    @property
    def log_volume(self) -> float:
        """What a sample's log-density loses on the way out."""
        return float(np.log(abs(np.diag(np.linalg.qr(self.expand, "r")))).sum())


def _rounding_var(values: Float[np.ndarray, " S"]) -> float:
    """The variance that storage added to a channel: as a float, or as a multiple of a step."""
    with np.errstate(over="ignore"):
        short = (values.astype(np.float32) == values).all()
    whole = (np.round(values) == values).all()
    precision = np.finfo(np.float32 if short and not whole else np.float64).eps
    spacing = float(precision) * np.sqrt((values**2).mean())
    gaps = np.diff(np.unique(values[:4096]))
    # A few levels are symbols, not rounding.
    if (
        len(gaps) > 32
        and (abs(gaps / gaps.min() - np.round(gaps / gaps.min())) < 0.05).mean() > 0.9
    ):
        spacing = max(spacing, gaps.min())
    return float(spacing**2 / 12)


def _channel_basis(span: Float[np.ndarray, "m r"]) -> Float[np.ndarray, "m r"]:
    """The orthonormal basis of a span that is nearest to r of the channels themselves."""
    from scipy.linalg import qr  # slow to import, and seldom needed

    basis, _ = np.linalg.qr(span)
    chosen = np.sort(qr(basis.T, mode="r", pivoting=True)[1][: span.shape[1]])
    left, _, right = np.linalg.svd(basis[chosen].T)
    return basis @ left @ right


def find_units(
    rows: Float[np.ndarray, "S live"],
    live: Bool[np.ndarray, " m"],
    constants: Float[np.ndarray, " m"],
    limits: tuple[np.ndarray, np.ndarray],
    keep_channels: bool,
) -> Units:
    """From clean `rows`. With `keep_channels`, a deficient rank is noted but not projected out."""
    centre = np.nan_to_num(constants)
    centre[live] = rows.mean(0)
    size = np.maximum(abs(rows - centre[live]).max(0), np.finfo(float).tiny)
    unit = (rows - centre[live]) / size
    spread = np.where(unit.any(0), unit.std(0), 1)
    unit, spread = unit / spread, spread * size
    if spread.max() > 1e150 or spread.min() < 1e-150:
        raise ValueError("the variance of x does not fit in float64: rescale it")
    rounding = np.array([_rounding_var(channel) for channel in rows.T]) / spread**2

    _, scales, axes = np.linalg.svd(np.linalg.qr(unit, "r") / np.sqrt(len(unit)))
    real = (scales**2 > 3 * axes**2 @ rounding) & (scales > _WEAKEST * scales[0])
    real[0] = True
    expand, reduce = np.diag(spread), np.diag(1 / spread)
    same_units = True
    if not real.all() and not keep_channels:
        same_units = (spread.max() / spread.min()) ** 2 < _SAME_UNITS
        measure = np.ones_like(spread) if same_units else spread
        basis = _channel_basis((spread / measure)[:, None] * axes[real].T)
        scale = ((unit * spread / measure) @ basis).std(0)
        expand, reduce = measure[:, None] * basis * scale, (basis / scale).T / measure

    inward = reduce * spread
    root = inward @ axes.T * np.maximum(scales, _WEAKEST * scales[0])
    # What the other coordinates leave unexplained of each: the most that its noise can be.
    own = 1 / (np.linalg.pinv(root) ** 2).sum(0)
    norms = np.linalg.norm(expand / spread.max(), axis=0) ** 2
    may_be_equal = bool(same_units and (own * norms).max() < _SAME_UNITS * (own * norms).min())
    pattern = 1 / norms if may_be_equal else own
    floor = np.maximum(1e-7 * own + 1e-12, np.minimum(inward**2 @ rounding / 4, 0.1 * own))
    return Units(
        live,
        centre,
        expand,
        reduce,
        limits,
        int(real.sum()),
        root @ root.T,
        floor,
        pattern / pattern.mean(),
        may_be_equal,
    )
