"""The site variances of expectation propagation, which come from the model alone.

They are those that match the posterior's variance on average under the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from bssjax._inference import scalar
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, power
from bssjax._model.containers import Mixture, Model, source_moments

# The share of its move that a site makes in each sweep, until the variances have settled.
DAMPINGS = np.array([1] + [0.9] * 5 + [0.6] * 4)


class Sites(NamedTuple):
    """The part of one sweep that does not depend on the sample."""

    var: Float[Array, " n"]  # b
    tau: Float[Array, " n"]
    whitener: Inexact[Array, "m m"]  # W, with W' W = inv(C)
    white_mixing: Inexact[Array, "m n"]  # W A
    # Undamped, the next sweep's a is r + next_total * slope(r): the b that matches, plus tau.
    next_total: Float[Array, " n"]


def _matching_var(mixture: Mixture, tau: Float[Array, " n"]) -> Float[Array, " n"]:
    """The b with 1/b + 1/tau = 1 / E[var(s | r)], as a ratio of two sums of positive terms."""
    weights, seen = scalar.quadrature(mixture, tau, 24)
    terms = jnp.stack([seen.moments()[1] / tau[:, None], power(seen.slope)])
    error, information = (terms * weights[None]).sum(-1)
    return error / information


@jax.jit
def site_schedule(model: Model) -> Sites:
    """The sites of each sweep, stacked, as b shrinks from the sources' prior variances."""
    noise_root = _noise.root(model.noise_var, len(model.mixing))
    identity = jnp.eye(len(noise_root), dtype=model.mixing.dtype)
    _, prior_var = source_moments(model.mixture)

    def sweep(var: Float[Array, " n"], damping: Array) -> tuple[Array, Sites]:
        # A QR of C's square root: forming C itself is beyond float32 at 60 dB.
        root = jnp.hstack([model.mixing * jnp.sqrt(var)[None], noise_root])
        lower = adjoint(jnp.linalg.qr(adjoint(root), "r"))
        lower *= jnp.sign(jnp.diagonal(lower).real)[None]
        whitener = solve_triangular(lower, identity, lower=True)
        white_mixing = whitener @ model.mixing
        total = 1 / power(white_mixing).sum(0)
        tau = jnp.maximum(total - var, 8 * jnp.finfo(var.dtype).eps * total)
        target = jnp.minimum(_matching_var(model.mixture, tau), prior_var) + 1e-4 * tau
        sites = Sites(var, tau, whitener, white_mixing, target + tau)
        return damping * target + (1 - damping) * var, sites

    return jax.lax.scan(sweep, prior_var, jnp.asarray(DAMPINGS, prior_var.dtype))[1]


def last(schedule: Sites) -> Sites:
    return jax.tree.map(lambda stacked: stacked[-1], schedule)
