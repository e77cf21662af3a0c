"""The site variances of expectation propagation, which come from the model alone.

They are those that match the posterior's variance on average under the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from bssjax._inference import scalar
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, namespace, power
from bssjax._model.containers import Mixture, Model, source_moments

# The share of its move that a site makes in each sweep, until the variances have settled.
DAMPINGS = np.array([1] + [0.9] * 5 + [0.6] * 4)
# In cavity variances. An exact symbol at low noise would have a site of variance 0.
_LEAST_VAR = 1e-4
_N_NODES = 24  # of the quadrature under each Gaussian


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
    weights, seen = scalar.quadrature(mixture, tau, _N_NODES)
    terms = jnp.stack([seen.moments()[1] / tau[:, None], power(seen.slope)])
    error, information = (terms * weights[None]).sum(-1)
    return error / information


def sites_at(model: Model, var: Float[Array, " n"]) -> Sites:
    """With these variances, which the next sweep keeps."""
    noise_root = _noise.root(model.noise_var, len(model.mixing))
    # A QR of C's square root: forming C itself is beyond float32 at 60 dB.
    root = jnp.hstack([model.mixing * jnp.sqrt(var)[None], noise_root])
    lower = adjoint(jnp.linalg.qr(adjoint(root), "r"))
    lower *= jnp.sign(jnp.diagonal(lower).real)[None]
    whitener = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    white_mixing = whitener @ model.mixing
    total = 1 / power(white_mixing).sum(0)
    return Sites(var, cavity_var(total, var), whitener, white_mixing, total)


def cavity_var(total: Any, site_var: Any) -> Any:
    """tau = total - b, and no less than the rounding of that difference."""
    xp = namespace(total)
    return xp.maximum(total - site_var, 8 * xp.finfo(total.dtype).eps * total)


@jax.jit
def site_schedule(model: Model) -> Sites:
    """The sites of each sweep, stacked, as b shrinks from the sources' prior variances."""
    _, prior_var = source_moments(model.mixture)

    def sweep(var: Float[Array, " n"], damping: Array) -> tuple[Array, Sites]:
        sites = sites_at(model, var)
        target = jnp.minimum(_matching_var(model.mixture, sites.tau), prior_var)
        target += _LEAST_VAR * sites.tau
        return damping * target + (1 - damping) * var, sites._replace(next_total=target + sites.tau)

    return jax.lax.scan(sweep, prior_var, jnp.asarray(DAMPINGS, prior_var.dtype))[1]


def last(schedule: Sites) -> Sites:
    return jax.tree.map(lambda stacked: stacked[-1], schedule)
