"""Inference when the labels or the sources are given."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from bssjax._inference import labels as label_tables
from bssjax._inference import scalar
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples, map_blocks, over_time, sum_blocks
from bssjax._model import noise as _noise
from bssjax._model.containers import Mixture, Model, source_moments
from bssjax._model.sampling import sample_given_labels
from bssjax._runtime.tracing import run_if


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


def given_other_sources(
    model: Model, x: Float[Array, "T m"], sources: Float[Array, "T n"]
) -> tuple[Float[Array, "T n"], Float[Array, " n"]]:
    """The paper's m_j(t) and sigma_j^2: each source's estimate with the others held fixed."""
    matched, tau = scalar.matched_filter(model)
    alone = jax.vmap(lambda x, s: s + matched @ (x - model.mixing @ s - model.offset))
    return alone(x, sources), tau


def classify_each(
    key: Key[Array, ""], mixture: Mixture, estimates: Float[Array, "T n"], var: Float[Array, " n"]
) -> Int[Array, "T n"]:
    """Each source's most probable label given its estimate, with ties broken at random."""
    law = scalar.channel(mixture, var)
    # (q, n, T): with time first, the reductions over q are several times slower.
    height, means, precisions = (field.T[..., None] for field in law)
    log_weight = height - (estimates.T[None] - means) ** 2 * precisions / 2
    best = log_weight == log_weight.max(0, keepdims=True)
    # Random numbers are dear, and ties are rare after the first iteration.
    lots = run_if(
        best.sum() > estimates.size,
        lambda: jax.random.uniform(key, best.shape[::-1], jnp.float32).T,
        jnp.zeros(best.shape, jnp.float32),
    )
    return jnp.where(best, lots, -1).argmax(0).astype(jnp.int32).T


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
