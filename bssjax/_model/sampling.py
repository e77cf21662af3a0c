"""Draws from a model."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, Key

from bssjax._model import noise as _noise
from bssjax._model.checks import check_count, check_key, check_model
from bssjax._model.containers import Mixture, Model
from bssjax._runtime.tracing import compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draw:
    """A simulated recording `x` (T, m), with the `sources` and `labels` (T, n) behind it."""

    x: Inexact[Array, "T m"]
    sources: Inexact[Array, "T n"]
    labels: Int[Array, "T n"]  # None unless the prior is a Mixture


def sample(key: Key[Array, ""], model: Model, n_samples: int) -> Draw:
    """Draw labels z, sources s ~ N(m_z, v_z) and x = A s + offset + noise, `n_samples` times.

    Any other `SourcePrior` draws s with its own `sample`, and the labels are None.
    """
    model = check_model(model, any_prior=True)
    return _sample(check_key(key), model, check_count("n_samples", n_samples))


def sample_given_labels(key: Key[Array, ""], model: Model, labels: Int[Array, "T n"]) -> Draw:
    source_key, noise_key = jax.random.split(key)
    mixture, dtype = model.mixture, model.mixing.dtype
    # The guard keeps the square root's infinite slope at an exact symbol out of gradients.
    exact = mixture.variances == 0
    spread = jnp.where(exact, 0, jnp.sqrt(jnp.where(exact, 1, mixture.variances)))
    rows = jnp.arange(labels.shape[1])[None]
    normal = jax.random.normal(source_key, labels.shape, dtype)
    sources = mixture.means[rows, labels] + spread[rows, labels] * normal
    return Draw(_observe(noise_key, model, sources), sources, labels)


def _observe(key: Key[Array, ""], model: Model, sources: Inexact[Array, "T n"]) -> Array:
    white = jax.random.normal(key, (len(sources), len(model.mixing)), model.mixing.dtype)
    noise = white @ _noise.root(model.noise_var, len(model.mixing)).T
    return sources @ model.mixing.T + model.offset[None] + noise


@compiled("n_samples")
def _sample(key: Key[Array, ""], model: Model, n_samples: int) -> Draw:
    label_key, value_key = jax.random.split(key)
    if not isinstance(model.mixture, Mixture):
        sources = jax.vmap(model.mixture.sample)(jax.random.split(label_key, n_samples))
        sources = sources.astype(model.mixing.dtype)
        return Draw(_observe(value_key, model, sources), sources, None)  # type: ignore[arg-type]
    edges = jnp.cumsum(model.mixture.weights, 1)
    uniform = jax.random.uniform(label_key, (n_samples, len(edges)), edges.dtype)
    passed = (uniform * edges[None, :, -1])[..., None] >= edges[None, :, :-1]
    return sample_given_labels(value_key, model, passed.sum(-1, dtype=jnp.int32))
