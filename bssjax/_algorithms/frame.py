"""Coordinates around a model in which one sample's expected information is near the identity.

They precondition the quasi-Newton steps, and in them the length of the gradient is the distance
to the optimum. They come from the model alone, through the sites of expectation propagation, and
vary smoothly with it, so that curvature learnt at one model still holds at the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bssjax import _noise
from bssjax._inference import ep, scalar
from bssjax._model import Mixture, Model, Prior, source_moments, take_learnt
from bssjax._priors import GuardedPrior, mixing_precision

import os

# Added to the information, as a share of what it would be with nothing hidden. It keeps steps
# short where Gaussians overlap, or where sources are too near Gaussian to be told apart.
_MIXTURE_RIDGE = float(os.environ.get("MR", 0.01))
_ROTATION_RIDGE = float(os.environ.get("RR", 0.02))
_NOISE_RIDGE = float(os.environ.get("NR", 1.0))


class Frame(NamedTuple):
    sensor_root: Float[Array, "m m"]  # a square root of C
    source_scale: Float[Array, "n n"]  # an inverse square root of E[E[s | x] E[s | x]']
    # Entries (i, j) and (j, i) of a step in A are coupled in the basis of these singular vectors.
    left: Float[Array, "m r"]
    right: Float[Array, "r n"]
    own: Float[Array, "r r"]
    crossed: Float[Array, "r r"]
    prior_scale: Float[Array, "m n"]
    mixture_scale: Float[Array, "n 3q 3q"]  # for log weights, means and log variances
    noise_scale: Float[Array, "..."]
    source_mean: Float[Array, " n"]


def _inverse_root(matrix: Float[Array, "... a a"]) -> Float[Array, "... a a"]:
    """The lower-triangular B with B' B = inv(matrix)."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def find_frame(model: Model, prior: Prior, count: Array, learn: tuple[str, ...]) -> Frame:
    sites = ep.last(ep.site_schedule(model))
    mean, var = source_moments(model.mixture)
    identity = jnp.eye(len(model.mixing), dtype=mean.dtype)
    sensor_root = solve_triangular(sites.whitener, identity, lower=True)

    # The information in a step D of A is tr(D' inv(C) D U) + tr(P D' P D'), P = inv(C) A diag(b).
    gain = sites.white_mixing * sites.var[None]
    outer = gain.T @ gain + jnp.diag(jnp.maximum(var - sites.var, 0) + _ROTATION_RIDGE * var)
    if "offset" not in learn:
        outer += jnp.outer(mean, mean)
    source_scale = _inverse_root(outer)
    left, values, right = jnp.linalg.svd(gain @ source_scale.T, full_matrices=False)
    coupling = jnp.outer(values, values)
    symmetric, skew = jax.lax.rsqrt(1 + coupling), jax.lax.rsqrt(1 - coupling)

    prior_scale = jnp.ones_like(model.mixing)
    if prior.mixing_var is not None:
        spread = jnp.outer((sensor_root**2).sum(1), (source_scale**2).sum(0))
        prior_scale = jax.lax.rsqrt(1 + spread * mixing_precision(prior) / count)
    return Frame(
        sensor_root,
        source_scale,
        left,
        right,
        (symmetric + skew) / 2 - 1,
        (symmetric - skew) / 2,
        prior_scale,
        _mixture_scale(model.mixture, sites.tau, prior, count, learn),
        _noise_scale(model, sites, prior, count),
        mean,
    )


def _mixture_scale(
    mixture: Mixture, tau: Float[Array, " n"], prior: Prior, count: Array, learn: tuple[str, ...]
) -> Float[Array, "n 3q 3q"]:
    """From the information in r = s + N(0, tau), by quadrature."""
    law = scalar.channel(mixture, tau)
    nodes, mass = scalar.quadrature(law, 24)
    seen = scalar.over_sources_and_time(scalar.tilt)(law, nodes)
    chances, pulls = jnp.stack(seen.probabilities, 1), jnp.stack(seen.pulls, 1)
    weights, variances, precisions = mixture.weights, mixture.variances, law.precisions
    scores = [
        chances - weights[..., None],
        chances * pulls,
        chances * (pulls**2 - precisions[..., None]) * variances[..., None] / 2,
    ]
    complete = [weights, weights * precisions, weights * (variances * precisions) ** 2 / 2]
    # A pseudo-sample's worth, for logarithms that head for minus infinity.
    least = [jnp.ones_like(weights), precisions, jnp.ones_like(weights)]
    if prior.variance_rate is not None:
        least[2] += prior.variance_rate / jnp.where(weights > 0, variances, 1)
    free = jnp.hstack(
        [(weights > 0) & (name in learn) for name in ("weights", "means", "variances")]
    )
    score = jnp.where(free[..., None], jnp.concatenate(scores, 1), 0)
    ridge = jnp.where(free, _MIXTURE_RIDGE * jnp.hstack(complete) + jnp.hstack(least) / count, 1)
    information = (score * mass[:, None]) @ score.mT + jax.vmap(jnp.diag)(ridge)
    return _inverse_root(information) * free[:, None]


def _noise_scale(model: Model, sites: ep.Sites, prior: Prior, count: Array) -> Float[Array, "..."]:
    white = sites.whitener @ _noise.root(model.noise_var, len(model.mixing))
    share = white.T @ white  # of the noise in C
    if model.noise_var.ndim == 2:
        own = jnp.diagonal(share)
        return jax.lax.rsqrt(jnp.outer(own, own) / 2 + _NOISE_RIDGE / count)
    information = share**2 / 2 + _NOISE_RIDGE * jnp.eye(len(share), dtype=share.dtype) / count
    equal = jax.lax.rsqrt(information.sum())
    if model.noise_var.ndim == 0:
        return equal
    if not isinstance(prior, GuardedPrior):
        return _inverse_root(information)
    tied = jnp.zeros_like(share).at[0].set(equal)
    return jnp.where(prior.equal_noise, tied, _inverse_root(information))


def origin(model: Model) -> Model:
    """The step that goes nowhere. Steps have the shape of the model."""
    return jax.tree.map(jnp.zeros_like, model)


def natural_step(frame: Frame, step: Model) -> Model:
    """The step in A, log weights, means, log variances, log noise and the mean of x."""
    inner = frame.left.T @ step.mixing @ frame.right.T
    coupled = step.mixing + frame.left @ (frame.own * inner + frame.crossed * inner.T) @ frame.right
    mixing = frame.prior_scale * (frame.sensor_root @ coupled @ frame.source_scale)
    joined = jnp.hstack([step.mixture.weights, step.mixture.means, step.mixture.variances])
    mixture = Mixture(*jnp.split((joined[..., None] * frame.mixture_scale).sum(1), 3, 1))
    if step.noise_var.ndim == 1:
        noise = step.noise_var @ frame.noise_scale
    else:
        noise = frame.noise_scale * (step.noise_var + step.noise_var.T) / 2
    return Model(mixing, mixture, noise, frame.sensor_root @ step.offset)


def move(model: Model, frame: Frame, step: Model, learn: tuple[str, ...]) -> Model:
    """The model a step away. Weights, variances and noise stay valid however long the step."""
    change, old = natural_step(frame, step), model.mixture
    weights = old.weights * jnp.exp(change.mixture.weights)
    mixture = Mixture(
        weights / weights.sum(1, keepdims=True),
        old.means + change.mixture.means,
        old.variances * jnp.exp(change.mixture.variances),
    )
    if model.noise_var.ndim == 2:
        half = change.noise_var / 2
        root = jnp.linalg.cholesky(model.noise_var)
        root += root @ (half + half @ half / 2)
        noise_var = root @ root.T
    else:
        noise_var = model.noise_var * jnp.exp(change.noise_var)
    offset = model.offset + change.offset
    if "mixing" in learn:
        offset -= change.mixing @ frame.source_mean
    return take_learnt(
        learn, Model(model.mixing + change.mixing, mixture, noise_var, offset), model
    )


def pull_back(model: Model, frame: Frame, gradient: Model, learn: tuple[str, ...]) -> Model:
    """A gradient in the model's parameters as a gradient in the frame's coordinates."""
    _, transpose = jax.vjp(lambda step: move(model, frame, step, learn), origin(model))
    return transpose(gradient)[0]
