"""Inference when the labels or the sources are given."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from bssjax._inference import labels as label_tables
from bssjax._inference import scalar
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, map_blocks, over_time, sum_blocks
from bssjax._model import noise as _noise
from bssjax._model.containers import Model, source_moments
from bssjax._model.sampling import sample_given_labels
from bssjax._runtime.tracing import run_if

# A class's scatter under this share of its squares about the old mean has lost digits.
_LEAST_SCATTER = 0.01


def given_labels(
    model: Model, samples: Samples, labels: Int[Array, "T n"]
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """theta_xz and V_xz for each sample's own z. No label is enumerated, so K may be any size."""
    span = label_tables.find_span(model)
    projection = span.scaling @ span.basis.T @ span.noise_whitener

    def one_sample(x: Float[Array, " m"], z: Int[Array, " n"]) -> tuple[Array, Array]:
        table = label_tables.tabulate(model, span, z[None], jnp.zeros(1, x.dtype))
        u = table.whitener[0] @ (projection @ (x - span.centre) - table.centre[0])
        mean = table.means[0] + table.variances[0] * (u @ table.response[0])
        return mean, label_tables.conditional_covariance(table)[0]

    return map_blocks(over_time(one_sample), samples, 3 * labels.shape[1] ** 2, labels)


def draw_given_labels(
    key: Key[Array, ""], model: Model, samples: Samples, labels: Int[Array, "T n"]
) -> Float[Array, "T n"]:
    """A draw from N(theta_xz, V_xz): theta_xz plus the error that it makes on a simulated x."""
    simulated = sample_given_labels(key, model, labels)
    estimate, _ = given_labels(model, samples, labels)
    other, _ = given_labels(model, replace(samples, x=simulated.x), labels)
    return estimate + simulated.sources - other


def given_sources(model: Model, samples: Samples, sources: Float[Array, "T n"]) -> Statistics:
    """The statistics when s is known; their log-likelihood is log p(x, s)."""
    n_sensors = len(model.mixing)
    whitener = _noise.whitener(model.noise_var, n_sensors)
    # An exact symbol has no density; give it the width of rounding.
    law = scalar.channel(model.mixture, 1e-12 * source_moments(model.mixture)[1])

    def block(both: Float[Array, "m+n B"], weights: Float[Array, " B"]) -> tuple[Array, ...]:
        x, s = both[:n_sensors], both[n_sensors:]
        residual = whitener @ (x - model.mixing @ s - model.offset[:, None])
        seen = scalar.over_sources_and_time(scalar.tilt)(law, s)
        log_density = seen.log_density.sum(0) - (residual**2).sum(0) / 2
        return log_density @ weights, *scalar.sum_moments(seen, s, residual, weights)

    joined = Samples(jnp.hstack([samples.x, sources]), samples.weights, mesh=samples.mesh)
    log_density, moments, products = sum_blocks(block, joined, model.mixture.weights.size)
    constant = jnp.log(jnp.diagonal(whitener)).sum() - n_sensors * float(np.log(2 * np.pi)) / 2
    log_likelihood = log_density + products[0, 0] * constant
    return scalar.to_statistics(model, law, whitener, log_likelihood, moments, products)


class Classes(NamedTuple):
    """Section IV's partition T_z of the m_j(t), each source's estimate with the others fixed."""

    counts: Float[Array, "n q"]
    means: Float[Array, "n q"]  # an empty class has its Gaussian's
    scatter: Float[Array, "n q"]  # the sum of squares about those


def partition(
    key: Key[Array, ""], model: Model, samples: Samples, sources: Float[Array, "T n"]
) -> Classes:
    """Classify each source by its most probable label given the others; ties break at random."""
    n_sensors, n_sources = model.mixing.shape
    n_gaussians = model.mixture.weights.shape[1]
    matched, tau = scalar.matched_filter(model)
    law = scalar.channel(model.mixture, tau)
    crosstalk = matched @ model.mixing * (1 - jnp.eye(n_sources, dtype=tau.dtype))

    def describe(centres: Float[Array, "n q"], *lots: Float[Array, "T n*q"]) -> tuple:
        """The classes, from one pass of sums about `centres`, and whether those are to be trusted."""

        def block(rows: Float[Array, "c B"], weights: Float[Array, " B"]) -> tuple[Array, Array]:
            x, s, drawn = jnp.split(rows, [n_sensors, n_sensors + n_sources])
            estimates = matched @ (x - model.offset[:, None]) - crosstalk @ s
            # A list entry for each Gaussian, as in `scalar.tilt`.
            members = _largest(
                [
                    height[:, None] - (estimates - mean[:, None]) ** 2 * precision[:, None] / 2
                    for height, mean, precision in zip(*(field.T for field in law), strict=True)
                ]
            )
            if lots:
                drawn = drawn.reshape(n_sources, n_gaussians, -1).swapaxes(0, 1)
                chosen = jnp.where(jnp.stack(members), drawn, -1).argmax(0)
                members = [chosen == k for k in range(n_gaussians)]
            moments = [
                [
                    jnp.where(member, (estimates - centre[:, None]) ** power, 0) @ weights
                    for member, centre in zip(members, centres.T, strict=True)
                ]
                for power in range(3)
            ]
            tied = sum(member.astype(weights.dtype) for member in members) - 1
            return jnp.array(moments).mT, tied @ weights

        joined = Samples(jnp.hstack([samples.x, sources, *lots]), samples.weights, mesh=samples.mesh)
        (counts, sums, squares), ties = sum_blocks(block, joined, law.means.size)
        shift = sums / jnp.maximum(counts, 1)
        scatter = jnp.maximum(squares - sums * shift, 0)
        cancels = (counts > 1) & (scatter < _LEAST_SCATTER * squares)
        return Classes(counts, centres + shift, scatter), ~(ties.any() | cancels.any())

    def with_care() -> Classes:
        lots = jax.random.uniform(key, (len(sources), law.means.size), jnp.float32)

        def recentre(classes: Classes, _: None) -> tuple[Classes, None]:
            return describe(classes.means, lots.astype(tau.dtype))[0], None

        return jax.lax.scan(recentre, quick._replace(means=law.means), length=2)[0]

    # Random numbers are dear, and after the first iterations ties and long moves are rare.
    quick, trusted = describe(law.means)
    return run_if(~trusted, with_care, quick)


def _largest(values: list[Float[Array, "n B"]]) -> list[Bool[Array, "n B"]]:
    top = functools.reduce(jnp.maximum, values)
    return [value == top for value in values]


def update_sources(
    model: Model, x: Float[Array, "T m"], sources: Float[Array, "T n"]
) -> tuple[Float[Array, "T n"], Int[Array, "T n"]]:
    """Move each source in turn to the mean of the tallest Gaussian of its posterior."""
    matched, tau = scalar.matched_filter(model)
    _, prior_var = source_moments(model.mixture)

    def one_source(residual: Float[Array, " m"], source: tuple) -> tuple[Array, tuple]:
        old, column, weights, var, scale, mixture = source
        r = old + weights @ residual
        log_weight, means, variances = scalar.component_posteriors(mixture, var, r)
        # The small term ranks exact symbols, which are all infinitely tall, by their weights.
        label = (log_weight - jnp.log(variances + 1e-20 * scale) / 2).argmax()
        return residual - column * (means[label] - old), (means[label], label.astype(jnp.int32))

    def one_sample(x: Float[Array, " m"], s: Float[Array, " n"]) -> tuple[Array, Array]:
        each = s, model.mixing.T, matched, tau, prior_var, model.mixture
        return jax.lax.scan(one_source, x - model.mixing @ s - model.offset, each)[1]

    return jax.vmap(one_sample)(x, sources)
