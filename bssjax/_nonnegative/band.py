"""Where the faces lie between the tightest cone, that of s >= 0, and the widest, that of A >= 0.

Every A (I - D) between them explains x equally well. Moving face j by D_jk costs a rate for each
sample that crowds it, and gains one for each channel that A's own face comes nearer to. So D_jk is
exponential, cut off where A would turn negative. docs/derivations.md has the rates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Square = Float[Array, "n n"]

# A density at a face is read from the nearest quarter of the rows.
_NEAREST = 0.25
_MOST_COMPARED = 2**12
# Sources of mean 1 that take in more of each other than this, in all, are no longer told apart.
_MOST_SHIFT = 2.0
_N_ROUNDS = 64  # of the mean field; each closes 1 / n of the distance


def effective_count(
    rows: Float[Array, "T n"], noise_var: Float[Array, " n"], count: Array | int
) -> Float[Array, ""]:
    """How many independent rows the first `count` are worth: count (1 - r) / (1 + r), for the
    correlation r of neighbours without their noise. A smooth spectrum is worth a few."""
    used = jnp.arange(len(rows))[:, None] < count
    steps = (jnp.diff(rows, axis=0) ** 2).mean(0, where=used[1:]) / 2
    # Neither difference is known to better than its sampling error.
    steps, var = (
        jnp.maximum(one - noise_var, one / jnp.sqrt(count))
        for one in (steps, rows.var(0, where=used))
    )
    unlike = jnp.minimum(steps / jnp.where(var > 0, var, 1), 1)
    return jnp.maximum(count * unlike / (2 - unlike), 1).mean()


def _low_quantile(values: Float[Array, "T n n"], weights: Float[Array, "T 1 n"]) -> Square:
    order = jnp.argsort(values, 0)
    mass = jnp.take_along_axis(jnp.broadcast_to(weights, values.shape), order, 0).cumsum(0)
    place = (mass < _NEAREST * mass[-1:]).sum(0, keepdims=True)
    return jnp.take_along_axis(values, jnp.take_along_axis(order, place, 0), 0)[0]


def _cut_exponential(rate: Square) -> tuple[Square, Square]:
    """The mean and standard deviation of the density exp(-rate u) on (0, 1)."""
    # The series stands in where the closed form cancels.
    small = abs(rate) < 0.5
    half = jnp.where(small, 1, rate / 2)
    slope = jnp.tanh(half)
    mean = jnp.where(small, 0.5 - rate / 12 + rate**3 / 720, (1 / half + 1 - 1 / slope) / 2)
    var = (1 / half**2 - (1 / slope**2 - 1) * (abs(half) < 8)) / 4
    return mean, jnp.sqrt(jnp.where(small, 1 / 12 - rate**2 / 240, var))


def find_band(
    sources: Float[Array, "T n"],
    source_noise: Float[Array, " n"],
    count: Array,
    mixing: Float[Array, "m n"],
    error: Float[Array, "m n"],
    bounded: Bool[Array, " m"],
) -> tuple[Square, Square]:
    """The mean and standard deviation of D, from the tightest cone's first `count` sources in
    their order, and its A with standard errors. Only the `bounded` rows of A are not negative."""
    (length, n_sources), eps = sources.shape, jnp.finfo(sources.dtype).eps
    odds, others = _NEAREST / (1 - _NEAREST), 1 - jnp.eye(n_sources, dtype=sources.dtype)
    places = np.linspace(0, 1, min(length, _MOST_COMPARED), endpoint=False, dtype=sources.dtype)
    some = jnp.maximum(sources[((places + places[1] / 2) * count).astype(int)], 0)
    level = some.mean(0)
    some += eps * level[None]
    # Weighted, since the ratio to a source that is itself absent is noise.
    spacing = _low_quantile(some[:, :, None] / some[:, None], some[:, None])
    cost = effective_count(sources, source_noise, count) * odds / spacing

    n_channels = effective_count(mixing, (error**2).mean(0), len(mixing)) * bounded.mean()
    mixing, bounded = jnp.maximum(mixing, 0) + error, bounded[:, None, None]
    most = _MOST_SHIFT / max(n_sources - 1, 1) * level[:, None] / level[None]

    def least_ratio(left: Float[Array, "m n"]) -> Square:
        return jnp.where(bounded, left[:, None] / mixing[..., None], jnp.inf).min(0)

    spacing = _low_quantile(mixing[:, None] / mixing[..., None], bounded * jnp.ones_like(eps))
    spacing = jnp.maximum(spacing - least_ratio(mixing), 0)
    gain = n_channels * odds / (spacing + error.mean(0)[None] / mixing.mean(0)[:, None])

    def moments(shift: Square) -> tuple[Square, Square]:
        room = jnp.clip(shift + least_ratio(mixing - mixing @ shift), 0, most) * others
        mean, spread = _cut_exponential((cost - gain) * room)
        return room * mean, room * spread

    def relax(_: int, shift: Square) -> Square:
        return shift + (moments(shift)[0] - shift) / n_sources

    shift = jax.lax.fori_loop(0, _N_ROUNDS, relax, 0 * others)
    # With no bound on A the band has no far side, and so no middle.
    taken = shift * bounded.any()
    return taken, jnp.hypot(moments(shift)[1], shift - taken)
