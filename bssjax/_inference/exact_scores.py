"""The exact engine's statistics, from each label's moments of u.

docs/derivations.md derives them, in these names.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from bssjax._inference.labels import Span, Table, indicators, times
from bssjax._inference.results import Statistics
from bssjax._model.algebra import adjoint
from bssjax._model.containers import Model

# The rounding error, in nats a sample, above which the expanded square gives way to differences.
LARGEST_ROUNDING = 3e-4
# How far that square can magnify the precision; it bounds the error in float64.
_CANCELLATION = 1e5


class Sums(NamedTuple):
    log_likelihood: Float[Array, ""]
    moments: Inexact[Array, "K r+1 r+1"]  # sum_t p(z | x_t) [1, u] [1, u]'
    outside: Inexact[Array, "m 1+n+m"] | None  # sum_t (x outside A's span) [1, E[s], x]'


def _over_labels(left: Inexact[Array, "K r a"], right: Inexact[Array, "K r b"]) -> Array:
    """sum_z left_z' right_z."""
    return jnp.einsum("kri,krj->ij", left.conj(), right)


def assemble(model: Model, span: Span, table: Table, sums: Sums, point: bool) -> Statistics:
    """If `point`, theta_xz is taken for the true sources."""
    counts, first, second = sums.moments[:, 0, 0], sums.moments[:, 1:, :1], sums.moments[:, 1:, 1:]
    counts = counts.real
    count = counts.sum()
    excess = second - counts[:, None, None] * jnp.eye(first.shape[1], dtype=counts.dtype)[None]
    gain = table.response * table.variances[:, None]  # theta_xz = m_z + gain' u
    mean_scores = times(adjoint(table.response), first)[..., 0]
    variance_scores = (table.response.conj() * times(excess, table.response)).sum(1).real / 2
    # E[u s'], summed. Subtracting the identity from u u' is what adds the posterior's V_xz.
    cross = first * table.means.conj()[:, None] + times(second if point else excess, gain)
    source_sums = counts[:, None] * table.means + mean_scores * table.variances
    source_outer = table.means.T @ source_sums.conj() + _over_labels(gain, cross)
    if not point:
        source_outer += jnp.diag(counts @ table.variances)

    members = indicators(table.labels, model.mixture.weights.shape[1])
    label_counts, mean_score, variance_score = (
        jnp.where(members, values[..., None], 0).sum(0)
        for values in (counts[:, None], mean_scores, variance_scores)
    )

    # The white noise's sums against s, 1 and itself.
    to_noise, basis = table.noise_response, span.basis
    mixing = basis @ _over_labels(to_noise, cross)
    offset = basis @ (to_noise.conj() * first).sum((0, 1))
    noise = basis @ _over_labels(to_noise, times(excess, to_noise)) @ adjoint(basis)
    if sums.outside is not None:
        away = jnp.eye(len(basis), dtype=basis.dtype) - basis @ adjoint(basis)
        # Projected again: what rounding leaves inside the span would be multiplied by the SNR.
        total, with_sources, with_x = jnp.split(away @ sums.outside, [1, 1 + gain.shape[2]], 1)
        with_x = with_x @ adjoint(span.noise_whitener)
        with_deviations = with_sources - total * span.source_mean.conj()[None]
        explained = with_deviations @ adjoint(span.white_mixing)
        with_inside = (with_x @ basis - explained) @ adjoint(basis)
        mixing, offset = mixing + with_sources, offset + total[:, 0]
        noise += with_x @ away - count * away + with_inside + adjoint(with_inside)

    back = adjoint(span.noise_whitener)
    return Statistics(
        model=model,
        count=count,
        log_likelihood=sums.log_likelihood,
        _error=count * min(LARGEST_ROUNDING, _CANCELLATION * float(jnp.finfo(count.dtype).eps)),
        label_counts=label_counts,
        source_sum=source_sums.sum(0),
        source_outer=source_outer,
        mixing_score=back @ mixing,
        offset_score=back @ offset,
        noise_score=back @ noise @ span.noise_whitener / 2,
        mean_score=mean_score,
        variance_score=variance_score,
    )
