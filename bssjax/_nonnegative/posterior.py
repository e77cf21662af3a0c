"""Each sample's sources within their bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bssjax._inference.samples import Samples, map_blocks
from bssjax._model.exponentials import Exponentials
from bssjax._nonnegative import likelihood
from bssjax._nonnegative.likelihood import Block, Matrices

# Means need more sweeps than the evidence, which is stationary in the sites.
_N_SWEEPS = 12


def describe(
    prior: Exponentials,
    crosstalk: Float[Array, "n n n"],
    mass: Any,
    samples: Samples,
    noise: Float[Array, "T n n"],
    *,
    interval: bool = False,
) -> dict[str, Array]:
    """The mean and var (T, n), the evidence (T,) and, if asked, an interval (T, n, 2) of this mass.

    `samples` and `noise` are what `least_squares` gives for the model. What is unknown of A
    widens the cavities, so that the variance and the interval stay within the bounds.
    """
    is_whole, log_total = prior._sums_to_one, prior._log_sum_density()
    each = jax.tree.map(lambda field: field[..., None], prior)

    def block(s: Block, noise: Matrices) -> dict[str, Array]:
        # Rounding blurs a source by this much, and exact data would have no other blur.
        eps, identity = jnp.finfo(s.dtype).eps, jnp.eye(len(s), dtype=s.dtype)[..., None]
        noise = likelihood.with_jitter(noise) + identity * (len(s) * eps * s[None]) ** 2
        r, tau, log_rest = likelihood.cavities(
            s, noise, likelihood.settle(each, s, noise, _N_SWEEPS)
        )
        mean = each.tilted_moments(r, tau)[0]
        mean = mean / mean.sum(0, keepdims=True) if is_whole else mean
        wide = tau + (jnp.tensordot(crosstalk, mean, 1) * mean[None]).sum(1)
        found = {"mean": mean, "var": each.tilted_moments(r, wide)[1]}
        found["evidence"] = log_rest + each.log_marginal(r, tau).sum(0) - log_total
        if interval:
            ends = _interval(each, r, wide, mass)
            found["interval"] = jnp.minimum(ends, 1) if is_whole else ends
        return found

    return map_blocks(block, samples, 4 * crosstalk[0].size, noise)


def _interval(prior: Exponentials, r: Block, tau: Block, mass: Any) -> Float[Array, "n 2 B"]:
    """The shorter of that with equal tails and that from 0: only the second holds a source that
    is absent."""
    levels = jnp.stack([(1 - mass) / 2, (1 + mass) / 2, mass]).astype(r.dtype)
    low, high, reach = jax.lax.map(lambda level: prior.tilted_quantile(r, tau, level), levels)
    from_zero = reach < high - low
    return jnp.stack([jnp.where(from_zero, 0, low), jnp.where(from_zero, reach, high)], 1)
