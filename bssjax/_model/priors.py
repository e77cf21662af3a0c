"""The prior on the parameters, as a density."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from bssjax._model.algebra import log_normalizer, n_parts, power
from bssjax._model.containers import Mixture, Model, Numbers, Prior, log_weights, source_moments

_EXACT = 1e-20  # stands for the share of variance of an exact symbol, whose log is not finite


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GuardedPrior(Prior):
    """A prior plus the weak, scale-free terms that `separate` needs for a fit left to itself.

    Each Gaussian gets `pseudo_count` (2 log w + log(v / var(s))), which keeps it from collapsing
    on a few samples or from fading away. The noise variances are held above `noise_floor`, and
    keep their ratios if `equal_noise`. Only `QuasiNewton` honours these.
    """

    pseudo_count: Numbers = None
    noise_floor: Numbers = None
    equal_noise: Numbers = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelPrior(Prior):
    """A `Prior` with the terms that only `sample_models` and `model_density` take:

        noise_var ~ Gamma of shape `noise_shape` and mean `noise_mean`, each like noise_var
        offset ~ N(offset_mean, offset_var), each (m,)
        a Mixture's weights ~ Dirichlet(weight_count), and its means ~ N(0, mean_var), each (n, q)
        the fields of another SourcePrior ~ N(the start's, field_var), a scalar

    Arrays broadcast to those shapes. What is left out gets a weak default, scaled to the data.
    """

    noise_shape: Numbers = None
    noise_mean: Numbers = None
    offset_mean: Numbers = None
    offset_var: Numbers = None
    weight_count: Numbers = None
    mean_var: Numbers = None
    field_var: Numbers = None


def log_prior(model: Model, prior: Prior) -> Float[Array, ""]:
    """log p(A) + log p(1 / variances); flat parts and padded Gaussians add nothing."""
    total = jnp.zeros((), model.mixing.real.dtype)
    if prior.mixing_var is not None:
        flat = jnp.isinf(prior.mixing_var)
        var = jnp.where(flat, 1, prior.mixing_var)
        terms = power(model.mixing - prior.mixing_mean) / var + jnp.log(var)
        terms = terms * (n_parts(model.mixing) / 2) + log_normalizer(model.mixing)
        total -= jnp.where(flat, 0, terms).sum()
    if not isinstance(model.mixture, Mixture):
        return total
    present = model.mixture.weights != 0
    variances = jnp.where(present, model.mixture.variances, 1)
    if prior.variance_shape is not None:
        shape, rate = prior.variance_shape, prior.variance_rate
        terms = shape * jnp.log(rate) - gammaln(shape)
        terms -= (shape - 1) * jnp.log(variances) + rate / variances
        total += jnp.where(present, terms, 0).sum()
    if isinstance(prior, GuardedPrior):
        share = variances / source_moments(model.mixture)[1][:, None]
        terms = 2 * log_weights(model.mixture.weights) + jnp.log(share + _EXACT)
        total += prior.pseudo_count * jnp.where(present, terms, 0).sum()
    return total


def mixing_precision(prior: Prior) -> Float[Array, "m n"]:
    """1 / mixing_var, with a gradient of 0 where that is infinite."""
    flat = jnp.isinf(prior.mixing_var)
    return jnp.where(flat, 0, 1 / jnp.where(flat, 1, prior.mixing_var))
