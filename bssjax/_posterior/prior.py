"""A proper prior on every parameter of a model."""

from dataclasses import fields
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from bssjax._inference.samples import Samples
from bssjax._model import checks
from bssjax._model.algebra import flatten, n_parts, power
from bssjax._model.containers import Mixture, Model, Prior
from bssjax._model.priors import ModelPrior, log_prior

# A Gamma law of this shape on a variance is a half-normal one on its root: flat near 0, so that it
# says neither that a noise is there nor that it is not.
_HALF_NORMAL = 0.5
# Above 1, so that no Gaussian fades away and leaves its mean and variance adrift.
_WEIGHT_COUNT = 2.0
# A field that is a log may be 7 times larger or smaller within one standard deviation.
_FIELD_VAR = 4.0


def check_model_prior(prior: Prior | None, model: Model) -> ModelPrior:
    """With each term that is present broadcast to the checked model's shapes."""
    shared = [field.name for field in fields(Prior)]
    own = {}
    if isinstance(prior, ModelPrior):
        own = {name: value for name, value in vars(prior).items() if name not in shared}
        prior = Prior(**{name: getattr(prior, name) for name in shared})
    own = {name: value for name, value in own.items() if value is not None}
    is_mixture, real = isinstance(model.mixture, Mixture), model.offset.real
    if is_mixture and "field_var" in own:
        raise ValueError("field_var is for a SourcePrior that is no Mixture")
    likes = {"offset_mean": model.offset, "offset_var": real, "field_var": real[0]}
    likes |= dict.fromkeys(("noise_shape", "noise_mean"), model.noise_var.real)
    for name in own.keys() - likes.keys():
        checks.require_mixture(model.mixture, name)
        likes[name] = model.mixture.weights
    for name in own:
        rule: Any = (np.isfinite, "finite") if name == "offset_mean" else checks.POSITIVE
        own[name] = checks.check_term(name, own[name], likes[name], *rule)
    return ModelPrior(**vars(checks.check_prior(prior, model)), **own)


def with_defaults(
    prior: ModelPrior, model: Model, samples: Samples, learn: tuple[str, ...]
) -> ModelPrior:
    """Each default is as wide as the data, or as the model's own sources."""
    mean, var = model.mixture.moments()
    centre = jnp.average(samples.x, 0, samples.weights)
    counted = jnp.ones(len(samples.x), var.dtype) if samples.weights is None else samples.weights
    rows = (samples.x - centre[None]) * jnp.sqrt(counted / counted.sum())[:, None]
    spread = power(rows).sum(0)
    defaults: dict[str, Any] = {
        "noise_shape": _HALF_NORMAL,
        "noise_mean": _most_noise(rows, model.noise_var),
        "offset_mean": centre - model.mixing @ mean,
        "offset_var": spread + power(model.mixing @ mean),
        "weight_count": _WEIGHT_COUNT,
        "mean_var": (var + power(mean))[:, None],
        "field_var": _FIELD_VAR,
    }
    prior = prior.replace(**{k: v for k, v in defaults.items() if getattr(prior, k) is None})
    weak = spread[:, None] / var[None]
    if "offset" not in learn:  # A must then give the level of x too
        weak = (spread + power(centre - model.offset))[:, None] / (var + power(mean))[None]
    if prior.mixing_var is None:
        return prior.replace(mixing_mean=jnp.zeros_like(model.mixing), mixing_var=weak)
    flat = jnp.isinf(prior.mixing_var)
    return prior.replace(
        mixing_mean=jnp.where(flat, 0, prior.mixing_mean),
        mixing_var=jnp.where(flat, weak, prior.mixing_var),
    )


def _most_noise(rows: Inexact[Array, "T m"], noise_var: Array) -> Float[Array, "..."]:
    """The variance in the weakest direction or, for each channel, what the others leave of it."""
    units = jnp.linalg.norm(rows, axis=0) if noise_var.ndim else jnp.ones_like(rows[0].real)
    _, scales, axes = jnp.linalg.svd(rows / units[None], full_matrices=False)
    most = units**2 / (power(axes).T @ scales**-2) if noise_var.ndim else scales[-1] ** 2
    # Too few samples have a direction with no variance at all.
    return jnp.fmax(most, noise_var) if noise_var.ndim < 2 else most


def told_columns(prior: Prior, n_sources: int) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """Of a prior without its defaults: the columns of A whose scale it sets, and whose phase."""
    if prior.mixing_var is None:
        return jnp.zeros(n_sources, bool), jnp.zeros(n_sources, bool)
    told = jnp.isfinite(prior.mixing_var)
    return told.any(0), (told & (prior.mixing_mean != 0)).any(0)


def _log_gamma(value: Array, shape: Any, mean: Any) -> Array:
    return (shape - 1) * jnp.log(value) - shape * value / mean


def _log_normal(value: Array, mean: Any, var: Any) -> Array:
    return -power(value - mean) / var * (n_parts(value) / 2)


def log_model_prior(
    model: Model, start: Model, prior: ModelPrior, learn: tuple[str, ...]
) -> Float[Array, ""]:
    """The log-density of the parameters in `learn`, up to a constant."""
    is_given = prior.variance_shape is not None and "variances" in learn
    total = log_prior(model, prior if is_given else Prior(prior.mixing_mean, prior.mixing_var))
    total += _log_normal(model.offset, prior.offset_mean, prior.offset_var).sum()
    if "noise" in learn:
        total += _log_gamma(model.noise_var, prior.noise_shape, prior.noise_mean).sum()
    if not isinstance(model.mixture, Mixture):
        now, then = (flatten(one.mixture)[0] for one in (model, start))
        return total + _log_normal(now, then, prior.field_var).sum()

    present = start.mixture.weights > 0
    terms = (prior.weight_count - 1) * jnp.log(jnp.where(present, model.mixture.weights, 1))
    terms += _log_normal(model.mixture.means, 0, prior.mean_var)
    if "variances" in learn:
        variances = jnp.where(present, model.mixture.variances, 1)
        # A given prior is a density of the precisions. The default is flat near 0: one that rose
        # or fell there would push the noise to take the variances' place, or to give it up.
        terms += -2 * jnp.log(variances) if is_given else -variances / prior.mean_var
    return total + jnp.where(present, terms, 0).sum()
