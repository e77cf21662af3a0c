"""The channels that are fitted: their scale, their principal axes, and what noise they allow."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model.algebra import cast, namespace, power

Array: TypeAlias = Any  # NumPy's or JAX's
Rows: TypeAlias = Inexact[Array, "S m"]
PerChannel: TypeAlias = Float[Array, " m"]

# Directions weaker than this share of the strongest are beyond a fit in float32.
WEAKEST = 1e-5
# Channels whose variances differ by more than this are taken to be in different units.
_SAME_UNITS = 1e3
# A noise is kept above this share of what it could be, or float32 would lose it in the sum.
LEAST_NOISE = 1e-7
# What rounding adds to that floor is held to this share, so that a noise can still be learnt.
_HIGHEST_FLOOR = 0.1


class Channels(NamedTuple):
    """Of the m standardised channels z."""

    root: Inexact[Array, "m p"]  # the covariance is root root', which float32 could not hold
    noise_floor: PerChannel
    # One level of noise is a multiple of this: equal in the user's units, if `may_be_equal`.
    noise_pattern: PerChannel
    may_be_equal: Any
    # Directions of pure noise that are not among z. If any, they showed it to be `noise_pattern`.
    n_left_out: int = 0

    def most_noise(self, pattern: PerChannel) -> Float[Array, ""]:
        """The largest multiple of a pattern of noise that the covariance has room for."""
        xp = namespace(self.root, pattern)
        return xp.linalg.svd(self.root / xp.sqrt(pattern)[:, None], compute_uv=False)[-1] ** 2


def widen(tree: Any) -> Any:
    """In float64 on the host, where small algebra costs no more in it."""
    return cast(tree, np.dtype(float)) if namespace(tree) is np else tree


def tiny(like: Any) -> float:
    """A positive number to add before a division or a logarithm; its square is still positive."""
    return float(np.finfo(like.dtype).tiny) ** 0.5


def standardize(rows: Rows) -> tuple[Inexact[Array, " m"], Rows, PerChannel, PerChannel]:
    """Each channel's mean; the rows with unit variance; and each channel's standard deviation and
    largest deviation. No square is taken in the user's units, where it might overflow."""
    xp = namespace(rows)
    mean = np.nanmean if xp is np and np.isnan(rows.sum()) else xp.mean
    centre = mean(rows, 0)
    unit = rows - centre[None]
    reach = xp.nanmax(abs(unit), 0)
    reach = xp.where(reach > 0, reach, 1)
    unit /= reach[None]
    spread = xp.sqrt(mean(power(unit), 0))
    spread = xp.where(spread > 0, spread, 1)
    unit /= spread[None]
    return centre, unit, spread * reach, reach


def principal_axes(centred: Rows, full: bool = True) -> tuple[PerChannel, Inexact[Array, "m m"]]:
    """The standard deviations along the axes, falling, and the axes in rows. Dividing
    `axes.conj() @ x` by them whitens x. Unless `full`, there are no more axes than rows."""
    xp = namespace(centred)
    _, scales, axes = xp.linalg.svd(xp.linalg.qr(centred, "r") / len(centred) ** 0.5, full)
    return scales, axes


def covariance_root(scales: PerChannel, axes: Inexact[Array, "m m"]) -> Inexact[Array, "m m"]:
    return axes.T * namespace(scales).maximum(scales, WEAKEST * scales[0])[None]


def unexplained(root: Inexact[Array, "m p"]) -> PerChannel:
    """What the other channels leave of each one's variance: the most that its noise can be."""
    return 1 / power(namespace(root).linalg.pinv(root, rtol=0)).sum(0)


def are_alike(spreads: PerChannel) -> Any:
    """Whether channels of these standard deviations may be in the same units."""
    return spreads.max() / _SAME_UNITS**0.5 < spreads.min()


def describe_channels(
    root: Inexact[Array, "m p"], gains: PerChannel, equal: Any, rounding: Any = 0.0
) -> Channels:
    """`gains` are the user's units for each unit of z, up to one factor. `equal` says that their
    noise may be equal whatever they look like. `rounding` is a variance known to be noise."""
    xp, own = namespace(root), unexplained(root)
    may_be_equal = equal | are_alike(xp.sqrt(own) * gains)
    pattern = xp.where(may_be_equal, (gains.min() / gains) ** 2, own)
    floor = LEAST_NOISE * (own + WEAKEST)
    floor = xp.maximum(floor, xp.minimum(rounding, _HIGHEST_FLOOR * own))
    return Channels(root, floor, pattern / pattern.mean(), may_be_equal)
