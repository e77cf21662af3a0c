"""The K label vectors z, and the Gaussian law of x under each. Nothing here depends on time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, log_normalizer, n_parts
from bssjax._model.containers import LOG_ZERO, Model, log_weights, source_moments


class Span(NamedTuple):
    """The r = min(m, n) coordinates y of x on which p(z | x) depends, with unit covariance."""

    centre: Inexact[Array, " m"]  # E[x]
    noise_whitener: Inexact[Array, "m m"]
    basis: Inexact[Array, "m r"]  # orthonormal, of the columns of A once the noise is white
    white_mixing: Inexact[Array, "r n"]  # A in that basis
    scaling: Inexact[Array, "r r"]  # from that basis to y
    source_mean: Inexact[Array, " n"]
    log_scale: Float[Array, ""]  # the part of the log-density that all labels share


class Table(NamedTuple):
    """Given z, u = whitener (y - centre) is standard normal, and theta_xz = m_z + v_z D' u."""

    labels: Int[Array, "K n"]
    means: Inexact[Array, "K n"]
    variances: Float[Array, "K n"]
    log_height: Float[Array, " K"]
    centre: Inexact[Array, "K r"]
    whitener: Inexact[Array, "K r r"]
    response: Inexact[Array, "K r n"]  # D: how u depends on the sources
    noise_response: Inexact[Array, "K r r"]  # and on the white noise


def times(
    left: Inexact[Array, "... a b"], right: Inexact[Array, "... b c"]
) -> Inexact[Array, "... a c"]:
    """A product of small matrices that XLA fuses; a batched `@` makes a call for each pair."""
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def _orthonormalize(
    rows: Inexact[Array, "r c"], weights: Float[Array, " c"]
) -> tuple[Inexact[Array, "r c"], Float[Array, ""]]:
    """inv(L) rows and log det L, where L L' = rows diag(weights) rows'.

    Weighted Gram-Schmidt never forms that product, whose condition number is beyond float32 at
    60 dB, and takes no square root of a weight, which may be 0.
    """
    index = jnp.arange(len(rows))

    def eliminate(rows: Inexact[Array, "r c"], pivot: Int[Array, ""]) -> tuple[Array, Array]:
        # Twice: the rounding left by once is magnified when the weights differ by 60 dB.
        for _ in range(2):
            products = (rows * (rows[pivot].conj() * weights)[None]).sum(1)
            multiples = jnp.where(index > pivot, products / products[pivot].real, 0)
            rows -= multiples[:, None] * rows[pivot][None]
        return rows, products[pivot].real

    # Unrolled, this loop is faster, but float32 then falls short at 60 dB.
    rows, squares = jax.lax.scan(eliminate, rows, index)
    return rows * jax.lax.rsqrt(squares)[:, None], jnp.log(squares).sum() / 2


def find_span(model: Model) -> Span:
    n_sensors, n_sources = model.mixing.shape
    rank = min(n_sensors, n_sources)
    noise_whitener = _noise.whitener(model.noise_var, n_sensors)
    white_mixing = noise_whitener @ model.mixing
    basis = identity = jnp.eye(rank, dtype=white_mixing.dtype)
    if n_sensors > n_sources:
        basis, white_mixing = jnp.linalg.qr(white_mixing)
    mean, var = source_moments(model.mixture)
    # Any scaling gives the same answers; this one keeps the expanded square well conditioned.
    rows, _ = _orthonormalize(
        jax.lax.stop_gradient(jnp.hstack([white_mixing, identity])),
        jax.lax.stop_gradient(jnp.concatenate([var, jnp.ones(rank, var.dtype)])),
    )
    scaling = rows[:, n_sources:]
    diagonals = jnp.concatenate([jnp.diagonal(noise_whitener), jnp.diagonal(scaling)]).real
    log_scale = n_parts(scaling) * jnp.log(diagonals).sum() - n_sensors * log_normalizer(scaling)
    centre = model.offset + model.mixing @ mean
    return Span(centre, noise_whitener, basis, white_mixing, scaling, mean, log_scale)


def enumerate_labels(
    weights: Float[Array, "n q"], n_labels: int
) -> tuple[Int[Array, "K n"], Float[Array, " K"]]:
    """Label vectors and their log prior, skipping padded Gaussians; unused rows are impossible."""
    present = jnp.cumsum(weights != 0, 1, dtype=jnp.int32)
    counts = present[:, -1]
    strides = jnp.cumprod(counts[::-1])[::-1] // counts
    index = jnp.arange(n_labels, dtype=jnp.int32)
    digits = index[:, None] // strides[None] % counts[None]
    labels = (digits[..., None] >= present[None]).sum(-1, dtype=jnp.int32)
    log_prior = lookup(log_weights(weights), labels).sum(1)
    return labels, jnp.where(index < counts[0] * strides[0], log_prior, LOG_ZERO)


def lookup(values: Inexact[Array, "n q"], labels: Int[Array, "K n"]) -> Inexact[Array, "K n"]:
    return jnp.where(indicators(labels, values.shape[1]), values[None], 0).sum(-1)


def indicators(labels: Int[Array, "K n"], n_gaussians: int) -> Array:
    return labels[..., None] == jnp.arange(n_gaussians)[None, None]


def tabulate(
    model: Model, span: Span, labels: Int[Array, "K n"], log_prior: Float[Array, " K"]
) -> Table:
    rank, n_sources = span.white_mixing.shape
    means = lookup(model.mixture.means, labels)
    variances = lookup(model.mixture.variances, labels)
    mixing = span.scaling @ span.white_mixing
    identity = jnp.eye(rank, dtype=mixing.dtype)
    # The identity rides along with weight 0 and comes out as the whitener.
    rows = jnp.hstack([mixing, span.scaling, identity])
    tail = np.repeat(np.array([1, 0], variances.dtype), rank)
    rows, log_det = jax.vmap(lambda var: _orthonormalize(rows, jnp.concatenate([var, tail])))(
        variances
    )
    response, noise_response, whitener = jnp.split(rows, [n_sources, n_sources + rank], axis=2)
    centre = (means - span.source_mean[None]) @ mixing.T
    log_height = log_prior - n_parts(mixing) * log_det + span.log_scale
    return Table(labels, means, variances, log_height, centre, whitener, response, noise_response)


def conditional_covariance(table: Table) -> Inexact[Array, "K n n"]:
    """V_xz for each label, in Joseph's form, which stays positive when the noise is low."""
    gain = table.variances[..., None] * adjoint(table.response)
    identity = jnp.eye(gain.shape[1], dtype=gain.dtype)[None]
    # The error of theta_xz, as a linear function of the sources and of the white noise.
    of_sources, of_noise = identity - times(gain, table.response), times(gain, table.noise_response)
    from_sources = times(of_sources * table.variances[:, None], adjoint(of_sources))
    return from_sources + times(of_noise, adjoint(of_noise))
