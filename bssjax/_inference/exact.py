"""Inference by a sum over all K label vectors, or by the most probable one alone.

log p(z, x) is linear in f(y), the upper triangle of [1, y] [1, y]', and every statistic follows
from sum_t p(z | x_t) f(y_t)'. So a pass is two matrix products with a softmax between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, Key

from bssjax._inference import labels as label_tables
from bssjax._inference.exact_scores import LARGEST_ROUNDING, Sums, assemble
from bssjax._inference.labels import Span, Table, times
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, map_blocks, sum_blocks
from bssjax._model.algebra import adjoint, join_parts, n_parts, power, split_parts
from bssjax._model.containers import Model
from bssjax._runtime.tracing import Tree, run_if


def _with_ones(y: Inexact[Array, "r B"]) -> Inexact[Array, "r+1 B"]:
    return jnp.concatenate([jnp.ones_like(y[:1]), y])


def _features(y: Inexact[Array, "r B"]) -> Float[Array, "F B"]:
    y = _with_ones(y)
    return split_parts(jnp.concatenate([y[i : i + 1] * y[i:].conj() for i in range(len(y))]))


def _project(span: Span, x: Inexact[Array, "m B"]) -> tuple[Array, Array]:
    """y, and with more sensors than sources the part of the whitened x that A cannot reach."""
    # The barrier keeps the block's transposition out of the product, where it costs more.
    centred = jax.lax.optimization_barrier(x - span.centre[:, None])
    if span.basis.shape[0] == span.basis.shape[1]:
        return (span.scaling @ span.noise_whitener) @ centred, centred[:0]
    white = span.noise_whitener @ centred
    inside = adjoint(span.basis) @ white
    return span.scaling @ inside, white - span.basis @ inside


def _affine(table: Table) -> Inexact[Array, "K r r+1"]:
    """u as a linear function of [1, y]."""
    return jnp.concatenate([-times(table.whitener, table.centre[..., None]), table.whitener], 2)


def _gain(table: Table) -> Inexact[Array, "K n r+1"]:
    """theta_xz as a linear function of [1, y]."""
    gain = times(table.variances[..., None] * adjoint(table.response), _affine(table))
    return jnp.concatenate([gain[..., :1] + table.means[..., None], gain[..., 1:]], 2)


def _coefficients(table: Table) -> Float[Array, "K F"]:
    affine = _affine(table)
    rows, columns = np.triu_indices(affine.shape[2])
    factors = np.where(rows == columns, -0.5, -1).astype(table.log_height.dtype) * n_parts(affine)
    coefficients = times(adjoint(affine), affine)[:, rows, columns] * factors[None]
    coefficients += jnp.where((columns == 0)[None], table.log_height[:, None], 0)
    return split_parts(coefficients, 1)


def _rounding(table: Table) -> Float[Array, ""]:
    """About how far the expanded square is off, in nats a sample."""
    size = power(table.whitener).sum((1, 2)) * (1 + power(table.centre).mean(1))
    return jnp.finfo(size.dtype).eps * size.max()


def _standardize(table: Table, y: Inexact[Array, "r B"]) -> Inexact[Array, "K r B"]:
    return times(table.whitener, y[None] - table.centre[..., None])


def _log_joint(table: Table, u: Inexact[Array, "K r B"]) -> Float[Array, "K B"]:
    return table.log_height[:, None] - power(u).sum(1) * (n_parts(u) / 2)


def _with_label_prior(
    log_joint: Float[Array, "K B"], table: Table, log_ratio: Float[Array, "n q B"] | None
) -> Float[Array, "K B"]:
    if log_ratio is None:
        return log_joint
    members = label_tables.indicators(table.labels, log_ratio.shape[1]).astype(log_ratio.dtype)
    return log_joint + jnp.tensordot(members, log_ratio)


def _by_either_form(table: Table, work: Callable[[bool], Tree]) -> Tree:
    """`work(expanded)`: with the expanded square where it holds, else with differences."""
    cancels: Bool[Array, ""] = _rounding(table) > LARGEST_ROUNDING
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


def _average(linear: Inexact[Array, "K n r+1"], heights: Array, y: Array) -> Inexact[Array, "n B"]:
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

    def sum(self, tables: tuple[Span, Table], samples: Samples, hard: bool = False) -> Sums:
        return _by_either_form(tables[1], lambda form: _sum(*tables, samples, hard, form))

    def assemble(
        self, model: Model, tables: tuple[Span, Table], sums: Sums, point: bool = False
    ) -> Statistics:
        return assemble(model, *tables, sums, point)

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
            variances = jnp.diagonal(label_tables.conditional_covariance(table), 0, 1, 2).real
            return reduce(jax.nn.softmax(log_joint, 0)[:, None], means, variances[..., None])

        return self._map(model, samples, summarize, model.mixing.shape[1])

    def draw_labels(self, model: Model, samples: Samples, key: Key[Array, ""]) -> Array:
        """A draw (T, n) from p(z | x) for each sample."""

        def draw(table: Table, _y: Array, log_joint: Array, uniform: Array) -> Array:
            edges = jnp.cumsum(jax.nn.softmax(log_joint, 0), 0)
            return _labels_at(table, (uniform[None] * edges[-1:] >= edges[:-1]).sum(0))

        uniform = jax.random.uniform(key, samples.x.shape[:1], model.mixture.weights.dtype)
        return self._map(model, samples, draw, 1, uniform)

    def _map(
        self, model: Model, samples: Samples, function: Callable[..., Tree], depth: int, *rest: Any
    ) -> Tree:
        span, table = self.tabulate(model)
        coefficients = _coefficients(table)

        def work(expanded: bool) -> Tree:
            def block(x: Inexact[Array, "m B"], log_ratio: Array | None, *others: Array) -> Tree:
                y, _ = _project(span, x)
                if expanded:
                    log_joint = coefficients @ _features(y)
                else:
                    log_joint = _log_joint(table, _standardize(table, y))
                return function(table, y, _with_label_prior(log_joint, table, log_ratio), *others)

            width = self.n_labels * (depth if expanded else model.mixing.shape[1])
            return map_blocks(block, samples, width, samples.prior_data, *rest)

        return _by_either_form(table, work)


def _labels_at(table: Table, rows: Int[Array, " B"]) -> Int[Array, "n B"]:
    # Not by indexing, which JAX refuses inside a shard if the caller has set a mesh.
    return jax.vmap(lambda row: jax.lax.dynamic_index_in_dim(table.labels, row, 0, False), 0, 1)(
        rows
    )


def _summarize(
    table: Table, y: Inexact[Array, "r B"], log_joint: Array, n_gaussians: int, hard: bool
) -> dict[str, Array]:
    heights, total, _ = _weigh(log_joint, hard)
    n_labels, n_sources = table.labels.shape
    gain = _gain(table)
    mean = _average(gain, heights, y) / total[None]
    chances = heights / total[None]
    deviation = gain @ _with_ones(y) - mean[None]
    within = label_tables.conditional_covariance(table)
    members = label_tables.indicators(table.labels, n_gaussians).reshape(n_labels, -1)
    probabilities = (members.T.astype(heights.dtype) @ heights) / total[None]
    return {
        "mean": mean,
        "var": jnp.diagonal(within, 0, 1, 2).real.T @ chances
        + (chances[:, None] * power(deviation)).sum(0),
        "covariance": jnp.einsum("kij,kt->ijt", within, chances)
        + jnp.einsum("kit,kjt->ijt", chances[:, None] * deviation, deviation.conj()),
        "probabilities": probabilities.reshape(n_sources, n_gaussians, -1),
        "joint_labels": _labels_at(table, log_joint.argmax(0)),
    }


def _sum(span: Span, table: Table, samples: Samples, hard: bool, expanded: bool) -> Sums:
    n_labels, rank = table.centre.shape
    coefficients, gain = _coefficients(table), _gain(table)

    def block(x: Inexact[Array, "m B"], weights: Float[Array, " B"], ratio: Array | None) -> Sums:
        y, outside = _project(span, x)
        terms = _features(y) if expanded else _standardize(table, y)
        log_joint = coefficients @ terms if expanded else _log_joint(table, terms)
        heights, total, log_density = _weigh(_with_label_prior(log_joint, table, ratio), hard)
        if expanded:
            moments = heights @ (terms * (weights / total)[None]).T
        else:
            u = jax.vmap(_with_ones)(terms)
            moments = (u * (heights * (weights / total)[None])[:, None]) @ adjoint(u)
        if not len(outside):
            return Sums(log_density @ weights, moments, None)
        log_density -= power(outside).sum(0) * (n_parts(x) / 2)
        mean = _average(gain, heights, y) / total[None]
        partners = jnp.concatenate([_with_ones(mean), x - span.centre[:, None]])
        return Sums(log_density @ weights, moments, (outside * weights[None]) @ adjoint(partners))

    width = max(n_labels * (1 if expanded else rank + 1), len(span.centre))
    sums = sum_blocks(block, samples, width, samples.prior_data)
    if not expanded:
        return sums
    position, upper = np.zeros((rank + 1, rank + 1), int), np.triu_indices(rank + 1)
    position[upper] = range(len(upper[0]))
    raw = join_parts(sums.moments, gain, 1)[:, np.maximum(position, position.T)]
    if n_parts(raw) == 2:
        raw = jnp.where((position < position.T)[None], raw.conj(), raw)
    first = jnp.broadcast_to(jnp.eye(1, rank + 1, dtype=raw.dtype), (n_labels, 1, rank + 1))
    affine = jnp.concatenate([first, _affine(table)], 1)
    return sums._replace(moments=times(times(affine, raw), adjoint(affine)))
