"""Statistics and a prior in, new parameters out.

Each update is written as the old value plus a step in the scores. That is the paper's formula
rearranged, and it keeps its precision when the step is small.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Key

from bssjax._inference import conditional, scalar
from bssjax._inference.results import Statistics
from bssjax._inference.samples import Samples
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.containers import Mixture, Model, Prior
from bssjax._model.priors import mixing_precision

# A class with less than this many samples is empty, and keeps its parameters.
_EMPTY = 1e-6
# A class narrower than the noise would have a negative variance. It gets this share of the noise.
_LEAST_VAR = 1e-3


def _ratio(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    filled = bottom > _EMPTY
    return jnp.where(filled, top / jnp.where(filled, bottom, 1), otherwise)


def update_mixing(statistics: Statistics, prior: Prior) -> Inexact[Array, "m n"]:
    model, outer = statistics.model, statistics.source_outer.conj()  # a row of A is solved for
    n_sensors, n_sources = model.mixing.shape
    noise = _noise.covariance(model.noise_var, n_sensors)
    if prior.mixing_var is None:
        return model.mixing + jnp.linalg.solve(outer, (noise @ statistics.mixing_score).T).T
    precision = mixing_precision(prior)
    target = noise @ (statistics.mixing_score - precision * (model.mixing - prior.mixing_mean))
    if model.noise_var.ndim < 2:
        systems = outer[None] + jax.vmap(jnp.diag)(noise @ precision)
        return model.mixing + jnp.linalg.solve(systems, target[..., None])[..., 0]
    system = jnp.kron(jnp.eye(n_sensors, dtype=noise.dtype), outer)
    system += jnp.kron(noise, jnp.eye(n_sources, dtype=noise.dtype)) * precision.reshape(1, -1)
    return model.mixing + jnp.linalg.solve(system, target.ravel()).reshape(target.shape)


def update_mixture(statistics: Statistics, prior: Prior, learn: tuple[str, ...]) -> Mixture:
    old, counts = statistics.model.mixture, statistics.label_counts
    new, shift = old, jnp.zeros_like(counts)
    if "weights" in learn and not statistics._fixed_weights:
        new = new.replace(weights=counts / counts.sum(1, keepdims=True))
    if "means" in learn:
        shift = _ratio(old.variances * statistics.mean_score, counts)
        new = new.replace(means=old.means + shift)
    if "variances" in learn:
        scatter = old.variances * (counts + 2 * old.variances * statistics.variance_score)
        scatter = jnp.maximum(scatter - counts * power(shift), 0)
        new = new.replace(variances=_penalized_variances(old, scatter, counts, prior))
    return new


def _penalized_variances(
    old: Mixture, scatter: Float[Array, "n q"], counts: Float[Array, "n q"], prior: Prior
) -> Float[Array, "n q"]:
    if prior.variance_shape is not None:
        worth = 2 / n_parts(old.means)
        scatter += worth * prior.variance_rate
        counts += worth * (prior.variance_shape - 1)
    return _ratio(scatter, jnp.where(old.weights != 0, counts, 0), old.variances)


def update_sensors(statistics: Statistics, prior: Prior, learn: tuple[str, ...]) -> Model:
    """The mixing matrix, the offset given it, and the noise given both."""
    old, count = statistics.model, statistics.count
    noise = _noise.covariance(old.noise_var, len(old.mixing))
    mixing = update_mixing(statistics, prior) if "mixing" in learn else old.mixing
    new, change = old.replace(mixing=mixing), mixing - old.mixing
    shift = jnp.zeros_like(old.offset)
    if "offset" in learn:
        shift = (noise @ statistics.offset_score - change @ statistics.source_sum) / count
        new = new.replace(offset=old.offset + shift)
    if "noise" in learn:
        cross = noise @ statistics.mixing_score @ adjoint(change)
        scatter = 2 * noise @ statistics.noise_score @ noise - cross - adjoint(cross)
        scatter += change @ statistics.source_outer @ adjoint(change)
        scatter -= count * jnp.outer(shift, shift.conj())
        new = new.replace(noise_var=_noise.average_to_form(noise + scatter / count, old.noise_var))
    return new


def update_classes(
    key: Key[Array, ""],
    model: Model,
    samples: Samples,
    sources: Inexact[Array, "T n"],
    prior: Prior,
    learn: tuple[str, ...],
    variance_prior: str,
) -> Mixture:
    """Section IV: partition the samples by each source's label, and describe each class."""
    mixture = model.mixture
    counts, means, scatter = conditional.partition(key, model, samples, sources)
    new = mixture.replace(means=means) if "means" in learn else mixture
    if "variances" in learn:
        scatter += counts * power(means - new.means)
        if variance_prior == "component":
            variances = _penalized_variances(mixture, scatter / 2, counts, prior)
        else:
            tau = scalar.matched_filter(model)[1][:, None]
            blurred = mixture.replace(variances=mixture.variances + tau)
            variances = _penalized_variances(blurred, scatter, counts, prior) - tau
            variances = jnp.maximum(variances, _LEAST_VAR * tau)
        new = new.replace(variances=variances)
    return new
