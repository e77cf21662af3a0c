"""Cavities under site variances and a noise of each sample's own: O(r^3) a sample, time last.

With y = B s + e and sites N(0, b), let C = B diag(b) B' + cov(e). Source j's cavity is
r_j = s_j + N(0, tau_j), with

    b_j + tau_j = 1 / [B' inv(C) B]_jj,    r_j = (b_j + tau_j) [B' inv(C) y]_j
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bssjax._model.algebra import log_normalizer

Matrices = Float[Array, "r r B"]

# Up to this size, a product of matrices is quicker as a sum over an axis.
_SMALL = 6
# In units of the float's precision: added to the diagonal of C, whose weak directions would
# otherwise be lost to rounding.
JITTER = 80


class Cavities(NamedTuple):
    r: Float[Array, "n B"]
    tau: Float[Array, "n B"]
    # log N(y; 0, C) - sum_j log N(r_j; 0, b_j + tau_j). With each log Z_j(r_j, tau_j) added, it is
    # the evidence of expectation propagation.
    log_rest: Float[Array, " B"]


def product(left: Matrices, right: Matrices) -> Matrices:
    if len(left) <= _SMALL:
        return (left[:, :, None] * right[None]).sum(1)
    return jnp.moveaxis(jnp.moveaxis(left, -1, 0) @ jnp.moveaxis(right, -1, 0), 0, -1)


def diagonal(matrices: Matrices) -> Float[Array, "r B"]:
    return (matrices * jnp.eye(len(matrices), dtype=matrices.dtype)[..., None]).sum(0)


@jax.custom_jvp
def invert(matrices: Matrices) -> tuple[Matrices, Float[Array, " B"]]:
    """The inverses and log-determinants of positive definite matrices, by the sweep operator."""
    index = jnp.arange(len(matrices))

    def sweep(k: Array, carry: tuple) -> tuple:
        old, log_det = carry
        pivot, here = old[k, k], (index == k)[:, None]
        row = jnp.where(here, -1, old[k])
        rest = jnp.where(here[None] | here[:, None], 0, old)
        return rest - row[:, None] * (row / pivot[None])[None], log_det + jnp.log(pivot)

    start = matrices, jnp.zeros_like(matrices[0, 0])
    swept, log_det = jax.lax.fori_loop(0, len(index), sweep, start)
    return -swept, log_det


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple:
    (inverse, log_det), (change,) = invert(*primals), tangents
    # The map is its own transpose. Written so, a gradient gets the products and not their slow,
    # narrow reductions.
    between = jax.linear_transpose(lambda one: product(product(inverse, one), inverse), inverse)
    return (inverse, log_det), (-between(change)[0], (inverse * change).sum((0, 1)))


def find_cavities(
    mixing: Float[Array, "r n"] | None,
    noise: Matrices,
    y: Float[Array, "r B"],
    site_var: Float[Array, "n B"],
) -> Cavities:
    """With no `mixing`, B is the first n columns of the identity."""
    rank, n_sources = len(y), len(site_var)
    identity = jnp.eye(rank, dtype=y.dtype)[..., None]
    if mixing is None:
        covariance = noise + identity * jnp.pad(site_var, ((0, rank - n_sources), (0, 0)))[None]
    else:
        covariance = noise + (mixing[:, None] * mixing[None]) @ site_var
        covariance *= 1 + JITTER * jnp.finfo(y.dtype).eps * identity
    inverse, log_det = invert(covariance)
    weighted = (inverse * y[None]).sum(1)
    if mixing is None:
        total, heard = 1 / diagonal(inverse)[:n_sources], weighted[:n_sources]
        tau = total * (inverse * noise).sum(1)[:n_sources]  # total - b, which would cancel
    else:
        total = 1 / jnp.tensordot(mixing[:, None] * mixing[None], inverse, ((0, 1), (0, 1)))
        heard, tau = mixing.T @ weighted, total - site_var
    squares = (weighted * y).sum(0) - (total * heard**2 + jnp.log(total)).sum(0)
    log_rest = (n_sources - rank) * log_normalizer(y) - (log_det + squares) / 2
    return Cavities(total * heard, jnp.maximum(tau, jnp.finfo(y.dtype).eps ** 2 * total), log_rest)
