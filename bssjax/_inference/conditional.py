"""Inference when the labels or the sources are given."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, Key

from bssjax._inference import labels as label_tables
from bssjax._inference import scalar
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, map_blocks, over_time, sum_blocks
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.blurred import blur, blur_sources, log_joint, tilt
from bssjax._model.containers import Model, source_moments
from bssjax._model.sampling import sample_given_labels
from bssjax._runtime.tracing import run_if

# A class's scatter under this share of its squares about the old mean has lost digits.
_LEAST_SCATTER = 0.01
# An exact symbol has no density, so it is given the variance of rounding, relative to the source.
_SYMBOL_VAR = 1e-12


def given_labels(
    model: Model, samples: Samples, labels: Int[Array, "T n"]
) -> tuple[Inexact[Array, "T n"], Inexact[Array, "T n n"]]:
    """theta_xz and V_xz for each sample's own z. No label is enumerated, so K may be any size."""
    span = label_tables.find_span(model)
    projection = span.scaling @ adjoint(span.basis) @ span.noise_whitener

    def one_sample(x: Inexact[Array, " m"], z: Int[Array, " n"]) -> tuple[Array, Array]:
        table = label_tables.tabulate(model, span, z[None], jnp.zeros(1, span.log_scale.dtype))
        u = table.whitener[0] @ (projection @ (x - span.centre) - table.centre[0])
        mean = table.means[0] + table.variances[0] * (u @ table.response[0].conj())
        return mean, label_tables.conditional_covariance(table)[0]

    return map_blocks(over_time(one_sample), samples, 3 * labels.shape[1] ** 2, labels)


def draw_given_labels(
    key: Key[Array, ""], model: Model, samples: Samples, labels: Int[Array, "T n"]
) -> Inexact[Array, "T n"]:
    """A draw from N(theta_xz, V_xz): theta_xz plus the error that it makes on a simulated x."""
    simulated = sample_given_labels(key, model, labels)
    estimate, _ = given_labels(model, samples, labels)
    other, _ = given_labels(model, replace(samples, x=simulated.x), labels)
    return estimate + simulated.sources - other


def given_sources(model: Model, samples: Samples, sources: Inexact[Array, "T n"]) -> Statistics:
    """The statistics when s is known; their log-likelihood is log p(x, s)."""
    whitener = _noise.whitener(model.noise_var, len(model.mixing))
    tau = _SYMBOL_VAR * source_moments(model.mixture)[1]
    law = blur_sources(model.mixture, tau[:, None])

    def block(x: Array, weights: Array, s: Array, log_ratio: Array | None) -> tuple[Array, ...]:
        residual = whitener @ (x - model.mixing @ s - model.offset[:, None])
        seen = tilt(law.listed(), s, None if log_ratio is None else log_ratio.swapaxes(0, 1))
        return seen.log_density.sum(0) @ weights, *scalar.sum_moments(seen, s, residual, weights)

    sums = sum_blocks(block, samples, law.means.size, sources, samples.prior_data)
    return scalar.to_statistics(model, tau, whitener, *sums)


class Classes(NamedTuple):
    """Section IV's partition T_z of the m_j(t), each source's estimate with the others fixed."""

    counts: Float[Array, "n q"]
    means: Inexact[Array, "n q"]  # an empty class has its Gaussian's
    scatter: Float[Array, "n q"]  # the sum of squares about those


def partition(
    key: Key[Array, ""], model: Model, samples: Samples, sources: Inexact[Array, "T n"]
) -> Classes:
    """Classify each source by its most probable label given the others; ties break at random."""
    matched, tau = scalar.matched_filter(model)
    law, means = blur_sources(model.mixture, tau[:, None]).listed(), model.mixture.means
    crosstalk = matched @ model.mixing * (1 - jnp.eye(len(tau), dtype=tau.dtype))

    def describe(centres: Inexact[Array, "n q"], lots: Float[Array, "T n q"] | None) -> tuple:
        """The classes, from one pass of sums about `centres`, and whether to trust them."""

        def block(x: Array, weights: Array, s: Array, log_ratio: Any, drawn: Any) -> tuple:
            estimates = matched @ (x - model.offset[:, None]) - crosstalk @ s
            ratio = None if log_ratio is None else log_ratio.swapaxes(0, 1)
            members = _largest(log_joint(law, estimates, ratio)[0])
            if drawn is not None:
                chosen = jnp.where(jnp.stack(members, 1), drawn, -1).argmax(1)
                members = [chosen == k for k in range(len(members))]
            moments = []
            for member, centre in zip(members, centres.T, strict=True):
                deviation = jnp.where(member, estimates - centre[:, None], 0)
                terms = member.astype(weights.dtype), deviation, power(deviation)
                moments.append([term @ weights for term in terms])
            return jnp.array(moments).transpose(1, 2, 0), weights.sum()

        others = sources, samples.prior_data, lots
        (counts, sums, squares), count = sum_blocks(block, samples, means.size, *others)
        counts, squares = counts.real, squares.real
        shift = sums / jnp.maximum(counts, 1)
        scatter = jnp.maximum(squares - counts * power(shift), 0)
        cancels = (counts > 1) & (scatter < _LEAST_SCATTER * squares)
        tied = counts.sum(1) > count
        return Classes(counts, centres + shift, scatter), ~(tied.any() | cancels.any())

    def with_care() -> Classes:
        lots = jax.random.uniform(key, (len(sources), *means.shape), jnp.float32)

        def recentre(classes: Classes, _: None) -> tuple[Classes, None]:
            return describe(classes.means, lots)[0], None

        return jax.lax.scan(recentre, quick._replace(means=means), length=2)[0]

    # Random numbers are dear, and after the first iterations ties and long moves are rare.
    quick, trusted = describe(means, None)
    return run_if(~trusted, with_care, quick)


def _largest(values: list[Float[Array, "n B"]]) -> list[Bool[Array, "n B"]]:
    top = functools.reduce(jnp.maximum, values)
    return [value == top for value in values]


def update_sources(
    model: Model, samples: Samples, sources: Inexact[Array, "T n"]
) -> tuple[Inexact[Array, "T n"], Int[Array, "T n"]]:
    """Move each source in turn to the mean of the tallest Gaussian of its posterior."""
    matched, tau = scalar.matched_filter(model)
    _, prior_var = source_moments(model.mixture)

    def one_source(residual: Inexact[Array, " m"], source: tuple) -> tuple[Array, tuple]:
        old, column, weights, var, scale, mixture, log_ratio = source
        r = old + weights @ residual
        law = blur(mixture.weights, mixture.means, mixture.variances, var)
        log_weight, (_, means, variances) = log_joint(law, r)[0], tilt(law, r).components()
        # The small term ranks exact symbols, which are all infinitely tall, by their weights.
        height = log_weight - jnp.log(variances + _SYMBOL_VAR**2 * scale) * (n_parts(r) / 2)
        label = (height if log_ratio is None else height + log_ratio).argmax()
        return residual - column * (means[label] - old), (means[label], label.astype(jnp.int32))

    def one_sample(x: Array, s: Array, log_ratio: Array | None) -> tuple[Array, Array]:
        each = s, model.mixing.T, matched, tau, prior_var, model.mixture, log_ratio
        return jax.lax.scan(one_source, x - model.mixing @ s - model.offset, each)[1]

    return jax.vmap(one_sample)(samples.x, sources, samples.prior_data)
