"""Inference by a sum over all K label vectors, or by the most probable one alone.

log p(z, x) is linear in f(y), the upper triangle of [1, y] [1, y]', and every statistic follows
from sum_t p(z | x_t) f(y_t)'. So a pass is two matrix products with a softmax between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from bssjax._inference import labels as label_tables
from bssjax._inference.labels import Span, Table, times
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, map_blocks, sum_blocks
from bssjax._model.containers import Model
from bssjax._runtime.tracing import Tree, run_if

# The rounding error, in nats a sample, above which the expanded square gives way to differences.
_LARGEST_ROUNDING = 3e-4


class _Sums(NamedTuple):
    log_likelihood: Float[Array, ""]
    moments: Float[Array, "K r+1 r+1"]  # sum_t p(z | x_t) [1, u] [1, u]'
    outside: Float[Array, "m 1+n+m"] | None  # sum_t (x outside A's span) [1, E[s], x]'


def _with_ones(y: Float[Array, "r B"]) -> Float[Array, "r+1 B"]:
    return jnp.concatenate([jnp.ones_like(y[:1]), y])


def _features(y: Float[Array, "r B"]) -> Float[Array, "F B"]:
    y = _with_ones(y)
    return jnp.concatenate([y[i : i + 1] * y[i:] for i in range(len(y))])


def _project(span: Span, x: Float[Array, "m B"]) -> tuple[Array, Array]:
    """y, and with more sensors than sources the part of the whitened x that A cannot reach."""
    # The barrier keeps the block's transposition out of the product, where it costs more.
    centred = jax.lax.optimization_barrier(x - span.centre[:, None])
    if span.basis.shape[0] == span.basis.shape[1]:
        return (span.scaling @ span.noise_whitener) @ centred, centred[:0]
    white = span.noise_whitener @ centred
    inside = span.basis.T @ white
    return span.scaling @ inside, white - span.basis @ inside


def _affine(table: Table) -> Float[Array, "K r r+1"]:
    """u as a linear function of [1, y]."""
    return jnp.concatenate([-times(table.whitener, table.centre[..., None]), table.whitener], 2)


def _gain(table: Table) -> Float[Array, "K n r+1"]:
    """theta_xz as a linear function of [1, y]."""
    gain = times(table.variances[..., None] * table.response.mT, _affine(table))
    return jnp.concatenate([gain[..., :1] + table.means[..., None], gain[..., 1:]], 2)


def _coefficients(table: Table) -> Float[Array, "K F"]:
    affine = _affine(table)
    rows, columns = np.triu_indices(affine.shape[2])
    factors = np.where(rows == columns, -0.5, -1).astype(affine.dtype)
    coefficients = times(affine.mT, affine)[:, rows, columns] * factors[None]
    return jnp.where((columns == 0)[None], table.log_height[:, None], 0) + coefficients


def _rounding(table: Table) -> Float[Array, ""]:
    """About how far the expanded square is off, in nats a sample."""
    size = (table.whitener**2).sum((1, 2)) * (1 + (table.centre**2).mean(1))
    return jnp.finfo(size.dtype).eps * size.max()


def _standardize(table: Table, y: Float[Array, "r B"]) -> Float[Array, "K r B"]:
    return times(table.whitener, y[None] - table.centre[..., None])


def _by_either_form(table: Table, work: Callable[[bool], Tree]) -> Tree:
    """`work(expanded)`: with the expanded square where it holds, else with differences."""
    cancels: Bool[Array, ""] = _rounding(table) > _LARGEST_ROUNDING
    expanded = jax.jit(lambda: work(True))
    empty = jax.tree.map(jnp.zeros_like, expanded.eval_shape())
    return run_if(cancels, lambda: work(False), run_if(~cancels, expanded, empty))


def _weigh(log_joint: Float[Array, "K B"], hard: bool) -> tuple[Array, Array, Array]:
    """p(z | x) as heights (K, B) over a total (B,), and log p(x); if hard, of the best label."""
    top = log_joint.max(0)
    if hard:
        # Tied labels share the sample, which is the average of breaking ties at random.
        heights = (log_joint == top[None]).astype(top.dtype)
        return heights, heights.sum(0), top
    top = jax.lax.stop_gradient(top)
    heights = jnp.exp(log_joint - top[None])
    total = heights.sum(0)
    return heights, total, top + jnp.log(total)


def _average(linear: Float[Array, "K n r+1"], heights: Array, y: Array) -> Float[Array, "n B"]:
    """sum_z heights_z (linear_z [1, y]), by one product."""
    n_labels, n_sources, n_terms = linear.shape
    mixed = (linear.reshape(n_labels, -1).T @ heights).reshape(n_sources, n_terms, -1)
    return sum((mixed[:, i + 1] * y[i : i + 1] for i in range(len(y))), mixed[:, 0])


@dataclass(frozen=True)
class Exact:
    """The engine that enumerates labels. `n_labels` is at least the product of the q_j."""

    n_labels: int
    name = "exact"

    def tabulate(self, model: Model) -> tuple[Span, Table]:
        span = label_tables.find_span(model)
        labels = label_tables.enumerate_labels(model.mixture.weights, self.n_labels)
        return span, label_tables.tabulate(model, span, *labels)

    def statistics(
        self, model: Model, samples: Samples, hard: bool = False, point: bool = False
    ) -> Statistics:
        """If `hard`, given the best label; if `point`, with theta_xz taken as the true sources."""
        tables = self.tabulate(model)
        return self.assemble(model, tables, self.sum(tables, samples, hard), point)

    def sum(self, tables: tuple[Span, Table], samples: Samples, hard: bool = False) -> _Sums:
        return _by_either_form(tables[1], lambda form: _sum(*tables, samples, hard, form))

    def assemble(
        self, model: Model, tables: tuple[Span, Table], sums: _Sums, point: bool = False
    ) -> Statistics:
        return _assemble(model, *tables, sums, point)

    def describe(
        self, model: Model, samples: Samples, wanted: tuple[str, ...], hard: bool = False
    ) -> dict[str, Array]:
        """Each sample's `wanted` of mean, var, covariance, probabilities and joint_labels."""

        def summarize(table: Table, y: Array, log_joint: Array) -> dict[str, Array]:
            found = _summarize(table, y, log_joint, model.mixture.weights.shape[1], hard)
            return {name: found[name] for name in wanted}

        spread = "var" in wanted or "covariance" in wanted
        return self._map(model, samples, summarize, model.mixing.shape[1] if spread else 1)

    def marginals(self, model: Model, samples: Samples, reduce: Callable[..., Tree]) -> Tree:
        """`reduce(weights, means, variances)` of the sources' posterior mixtures, (C, n, B)."""

        def summarize(table: Table, y: Array, log_joint: Array) -> Tree:
            means = _gain(table) @ _with_ones(y)
            variances = jnp.diagonal(label_tables.conditional_covariance(table), 0, 1, 2)
            return reduce(jax.nn.softmax(log_joint, 0)[:, None], means, variances[..., None])

        return self._map(model, samples, summarize, model.mixing.shape[1])

    def draw_labels(self, model: Model, samples: Samples, key: Key[Array, ""]) -> Array:
        """A draw (T, n) from p(z | x) for each sample."""

        def draw(table: Table, _y: Array, log_joint: Array, uniform: Array) -> Array:
            edges = jnp.cumsum(jax.nn.softmax(log_joint, 0), 0)
            return table.labels[(uniform[None] * edges[-1:] >= edges[:-1]).sum(0)].T

        uniform = jax.random.uniform(key, samples.x.shape[:1], samples.x.dtype)
        return self._map(model, samples, draw, 1, uniform)

    def _map(
        self, model: Model, samples: Samples, function: Callable[..., Tree], depth: int, *rest: Any
    ) -> Tree:
        span, table = self.tabulate(model)
        coefficients = _coefficients(table)

        def work(expanded: bool) -> Tree:
            def block(x: Float[Array, "m B"], *others: Array) -> Tree:
                y, _ = _project(span, x)
                if expanded:
                    return function(table, y, coefficients @ _features(y), *others)
                squares = (_standardize(table, y) ** 2).sum(1)
                return function(table, y, table.log_height[:, None] - squares / 2, *others)

            width = self.n_labels * (depth if expanded else model.mixing.shape[1])
            return map_blocks(block, samples, width, *rest)

        return _by_either_form(table, work)


def _summarize(
    table: Table, y: Float[Array, "r B"], log_joint: Array, n_gaussians: int, hard: bool
) -> dict[str, Array]:
    heights, total, _ = _weigh(log_joint, hard)
    n_labels, n_sources = table.labels.shape
    gain = _gain(table)
    mean = _average(gain, heights, y) / total[None]
    chances = heights / total[None]
    deviation = gain @ _with_ones(y) - mean[None]
    within = label_tables.conditional_covariance(table)
    members = label_tables.indicators(table.labels, n_gaussians).reshape(n_labels, -1)
    probabilities = (members.T.astype(y.dtype) @ heights) / total[None]
    return {
        "mean": mean,
        "var": jnp.diagonal(within, 0, 1, 2).T @ chances + (chances[:, None] * deviation**2).sum(0),
        "covariance": jnp.einsum("kij,kt->ijt", within, chances)
        + jnp.einsum("kit,kjt->ijt", chances[:, None] * deviation, deviation),
        "probabilities": probabilities.reshape(n_sources, n_gaussians, -1),
        "joint_labels": table.labels[log_joint.argmax(0)].T,
    }


def _sum(span: Span, table: Table, samples: Samples, hard: bool, expanded: bool) -> _Sums:
    n_labels, rank = table.centre.shape
    coefficients, gain = _coefficients(table), _gain(table)

    def block(x: Float[Array, "m B"], weights: Float[Array, " B"]) -> _Sums:
        y, outside = _project(span, x)
        if expanded:
            features = _features(y)
            heights, total, log_density = _weigh(coefficients @ features, hard)
            moments = heights @ (features * (weights / total)[None]).T
        else:
            u = _standardize(table, y)
            heights, total, log_density = _weigh(
                table.log_height[:, None] - (u**2).sum(1) / 2, hard
            )
            u = jax.vmap(_with_ones)(u)
            moments = (u * (heights * (weights / total)[None])[:, None]) @ u.mT
        if not len(outside):
            return _Sums(log_density @ weights, moments, None)
        log_density -= (outside**2).sum(0) / 2
        mean = _average(gain, heights, y) / total[None]
        partners = jnp.concatenate([_with_ones(mean), x - span.centre[:, None]])
        return _Sums(log_density @ weights, moments, (outside * weights[None]) @ partners.T)

    width = max(n_labels * (1 if expanded else rank + 1), len(span.centre))
    sums = sum_blocks(block, samples, width)
    if not expanded:
        return sums
    position = np.zeros((rank + 1, rank + 1), int)
    position[np.triu_indices(rank + 1)] = range(coefficients.shape[1])
    raw = sums.moments[:, np.maximum(position, position.T)]
    first = jnp.broadcast_to(jnp.eye(1, rank + 1, dtype=raw.dtype), (n_labels, 1, rank + 1))
    affine = jnp.concatenate([first, _affine(table)], 1)
    return sums._replace(moments=times(times(affine, raw), affine.mT))


def _assemble(model: Model, span: Span, table: Table, sums: _Sums, point: bool) -> Statistics:
    """The statistics, from each label's moments of u."""
    counts, first, second = sums.moments[:, 0, 0], sums.moments[:, 1:, :1], sums.moments[:, 1:, 1:]
    count = counts.sum()
    excess = second - counts[:, None, None] * jnp.eye(first.shape[1], dtype=first.dtype)[None]
    gain = table.response * table.variances[:, None]  # theta_xz = m_z + gain' u
    pull = times(table.response.mT, first)[..., 0]
    shift = pull * table.variances
    # E[u s'], summed. Subtracting the identity from u u' is what adds the posterior's V_xz.
    cross = first * table.means[:, None] + times(second if point else excess, gain)
    source_sums = counts[:, None] * table.means + shift
    source_outer = table.means.T @ source_sums + jnp.einsum("kri,krj->ij", gain, cross)
    if not point:
        source_outer += jnp.diag(counts @ table.variances)

    members = label_tables.indicators(table.labels, model.mixture.weights.shape[1])
    stretch = (table.response * times(excess, table.response)).sum(1) / 2
    label_counts, mean_score, variance_score = (
        jnp.where(members, values[..., None], 0).sum(0)
        for values in (counts[:, None], pull, stretch)
    )

    to_noise = table.noise_response
    mixing = span.basis @ jnp.einsum("kri,krj->ij", to_noise, cross)
    offset = span.basis @ (to_noise * first).sum((0, 1))
    noise = jnp.einsum("kri,krj->ij", to_noise, times(excess, to_noise))
    noise = span.basis @ noise @ span.basis.T
    if sums.outside is not None:
        inside = span.basis @ span.basis.T
        away = jnp.eye(len(inside), dtype=inside.dtype) - inside
        # Projected again: what rounding leaves inside the span would be multiplied by the SNR.
        total, with_sources, with_x = jnp.split(away @ sums.outside, [1, 1 + gain.shape[2]], 1)
        with_x = with_x @ span.noise_whitener.T
        explained = (with_sources - total * span.source_mean[None]) @ span.white_mixing.T
        with_inside = (with_x @ span.basis - explained) @ span.basis.T
        mixing, offset = mixing + with_sources, offset + total[:, 0]
        noise += with_x @ away - count * away + with_inside + with_inside.T

    back = span.noise_whitener.T
    return Statistics(
        model=model,
        count=count,
        log_likelihood=sums.log_likelihood,
        _error=count * min(_LARGEST_ROUNDING, 1e5 * float(jnp.finfo(count.dtype).eps)),
        label_counts=label_counts,
        source_sum=source_sums.sum(0),
        source_outer=source_outer,
        mixing_score=back @ mixing,
        offset_score=back @ offset,
        noise_score=back @ noise @ back.T / 2,
        mean_score=mean_score,
        variance_score=variance_score,
    )
