"""Coordinates around a model in which one sample's expected information is near the identity.

They precondition the quasi-Newton steps, and in them the length of the gradient is the distance
to the optimum. They come from the model alone, through the sites of expectation propagation, and
vary smoothly with it, so that curvature learnt at one model still holds at the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bssjax._inference import scalar
from bssjax._inference.sites import Sites
from bssjax._model import noise as _noise
from bssjax._model.containers import Mixture, Model, Prior, source_moments, take_learnt
from bssjax._model.priors import GuardedPrior, mixing_precision
from bssjax._runtime.tracing import compiled

# Added to the information, as a share of what it would be with nothing hidden. It keeps steps
# short where Gaussians overlap, or where sources or noise are too near Gaussian to be told apart.
_MIXTURE_RIDGE = 0.01
_ROTATION_RIDGE = 0.02
_NOISE_RIDGE = 0.003


class _Coupling(NamedTuple):
    """Entries (i, j) and (j, i) of a step in A act together, in the basis of these vectors."""

    left: Float[Array, "m r"]
    right: Float[Array, "r n"]
    own: Float[Array, "r r"]
    crossed: Float[Array, "r r"]

    def undo(self, step: Float[Array, "m n"]) -> Float[Array, "m n"]:
        inner = self.left.T @ step @ self.right.T
        return step + self.left @ (self.own * inner + self.crossed * inner.T) @ self.right


class _NoiseFrame(NamedTuple):
    """The data fix the covariance of x far better than the noise's share of it. So a relative
    change in a channel's noise brings with it the changes in A and the variances that hide it."""

    scale: Float[Array, "..."]
    mixing: Float[Array, "m m n"] | None = None
    variances: Float[Array, "m n"] | None = None
    spare: Float[Array, "..."] | float = 1.0  # the share of the noise that is above its floor


class Frame(NamedTuple):
    sensor_root: Float[Array, "m m"]  # a square root of C
    source_scale: Float[Array, "n n"]  # an inverse square root of E[E[s | x] E[s | x]']
    coupling: _Coupling
    prior_scale: Float[Array, "m n"]
    mixture_scale: Float[Array, "n 3q 3q"]  # for relative weights, means and relative variances
    noise: _NoiseFrame
    source_mean: Float[Array, " n"]


def _inverse_root(matrix: Float[Array, "... a a"]) -> Float[Array, "... a a"]:
    """The lower-triangular B with B' B = inv(matrix)."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


@compiled("learn")  # so that finding its shapes and finding its values take one trace
def find_frame(
    model: Model, sites: Sites, prior: Prior, count: Array, learn: tuple[str, ...]
) -> Frame:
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
    products = jnp.outer(values, values)
    symmetric, skew = jax.lax.rsqrt(1 + products), jax.lax.rsqrt(1 - products)
    coupling = _Coupling(left, right, (symmetric + skew) / 2 - 1, (symmetric - skew) / 2)

    prior_scale = jnp.ones_like(model.mixing)
    if prior.mixing_var is not None:
        spread = jnp.outer((sensor_root**2).sum(1), (source_scale**2).sum(0))
        prior_scale = jax.lax.rsqrt(1 + spread * mixing_precision(prior) / count)

    def absorb(change: Float[Array, "m m"]) -> Float[Array, "m n"]:
        """The step in A that best mimics a change of the whitened C."""
        freedom = prior_scale.min() * ("mixing" in learn)
        return freedom * coupling.undo(change @ (gain @ source_scale.T))

    mixture_scale, tau_information = _mixture_scale(model.mixture, sites.tau, prior, count, learn)
    noise = _noise_frame(model, sites, absorb, tau_information, prior, count, learn)
    return Frame(sensor_root, source_scale, coupling, prior_scale, mixture_scale, noise, mean)


def _mixture_scale(
    mixture: Mixture, tau: Float[Array, " n"], prior: Prior, count: Array, learn: tuple[str, ...]
) -> tuple[Float[Array, "n 3q 3q"], Float[Array, " n"]]:
    """From the information in r = s + N(0, tau), by quadrature; and the information on tau."""
    law = scalar.channel(mixture, tau)
    nodes, mass = scalar.quadrature(law, 24)
    chances, pulls = scalar.tilt_on_grid(law, nodes)
    weights, variances, precisions = mixture.weights, mixture.variances, law.precisions
    widening = chances * (pulls**2 - precisions[..., None]) / 2
    scores = [chances - weights[..., None], chances * pulls, widening * variances[..., None]]
    complete = [weights, weights * precisions, weights * (variances * precisions) ** 2 / 2]
    # A pseudo-sample's worth, for weights and variances that head for 0.
    least = [jnp.ones_like(weights), precisions, jnp.ones_like(weights)]
    if prior.variance_rate is not None:
        least[2] += prior.variance_rate / jnp.where(weights > 0, variances, 1)
    free = jnp.hstack(
        [(weights > 0) & (name in learn) for name in ("weights", "means", "variances")]
    )
    score = jnp.where(free[..., None], jnp.concatenate(scores, 1), 0)
    ridge = jnp.where(free, _MIXTURE_RIDGE * jnp.hstack(complete) + jnp.hstack(least) / count, 1)
    information = (score * mass[:, None]) @ score.mT + jax.vmap(jnp.diag)(ridge)
    return _inverse_root(information) * free[:, None], (widening.sum(1) ** 2 * mass).sum(1)


def _noise_frame(
    model: Model,
    sites: Sites,
    absorb: Callable[[Array], Array],
    tau_information: Float[Array, " n"],
    prior: Prior,
    count: Array,
    learn: tuple[str, ...],
) -> _NoiseFrame:
    if "noise" not in learn:
        return _NoiseFrame(jnp.zeros_like(model.noise_var))
    n_sensors, n_sources = model.mixing.shape
    white = sites.whitener @ _noise.root(model.noise_var, n_sensors)
    share = white.T @ white  # of the noise in C
    least = 0.01 / count  # for noise that heads for 0
    if model.noise_var.ndim == 2:
        own = jnp.diagonal(share)
        return _NoiseFrame(jax.lax.rsqrt(jnp.outer(own, own) / 2 + least))

    # Each channel's noise, split into a part along each source's own column and a remainder.
    total = sites.var + sites.tau
    unit = sites.white_mixing * jnp.sqrt(total)[None]
    overlap = (unit.T @ unit) ** 2 + 1e-3 * jnp.eye(n_sources, dtype=unit.dtype)
    along = jnp.linalg.solve(overlap, ((white.T @ unit) ** 2).T).T
    remainder = white.T[:, :, None] * white.T[:, None] - (along[:, None] * unit[None]) @ unit.T
    mixing = jax.vmap(absorb)(remainder)
    flat_remainder, flat_mixing = remainder.reshape(n_sensors, -1), mixing.reshape(n_sensors, -1)
    information = flat_remainder @ flat_remainder.T / 2 - flat_mixing @ flat_mixing.T

    # A source's variances can take up its part, unless one of them is about to reach 0.
    tau_change, mixture = along * total[None], model.mixture
    narrowest = jnp.where(mixture.weights > 0, mixture.variances, jnp.inf).min(1)
    room = count * tau_information * narrowest**2 * ("variances" in learn)
    information += (tau_change * (tau_information / (1 + room))[None]) @ tau_change.T
    information += jnp.diag(_NOISE_RIDGE * jnp.diagonal(share) ** 2 / 2)

    equal, spare = False, jnp.ones_like(model.noise_var)
    if isinstance(prior, GuardedPrior):
        equal, spare = prior.equal_noise, jnp.maximum(1 - prior.noise_floor / model.noise_var, 0)
        spare = jnp.where(equal, spare.min(), spare)
    information *= jnp.outer(spare, spare)
    scale = jax.lax.rsqrt(information.sum() + least)
    if model.noise_var.ndim == 1:
        tied = jnp.zeros_like(share).at[0].set(scale)
        ridge = least * jnp.eye(n_sensors, dtype=share.dtype)
        scale = jnp.where(equal, tied, _inverse_root(information + ridge))
    return _NoiseFrame(scale, -mixing, -tau_change * (room / (1 + room))[None], spare)


def origin(model: Model) -> Model:
    """The step that goes nowhere. Steps have the shape of the model."""
    return jax.tree.map(jnp.zeros_like, model)


def _grow(change: Float[Array, "..."]) -> Float[Array, "..."]:
    """A positive factor near 1 + change. It grows only linearly, and shrinks at most tenfold."""
    return 0.1 + 0.9 * jnp.exp(jnp.arcsinh(change / 0.9))


def move(model: Model, frame: Frame, step: Model, learn: tuple[str, ...]) -> Model:
    """The model a step away. Weights, variances and noise stay valid however long the step."""
    old, mixing_step = model.mixture, step.mixing
    joined = jnp.hstack([step.mixture.weights, step.mixture.means, step.mixture.variances])
    weights, means, variances = jnp.split((joined[..., None] * frame.mixture_scale).sum(1), 3, 1)
    noise_var = model.noise_var
    if frame.noise.mixing is not None and frame.noise.variances is not None:
        factor = 1 + frame.noise.spare * (_grow(jnp.dot(step.noise_var, frame.noise.scale)) - 1)
        noise_var, change = noise_var * factor, jnp.broadcast_to(factor - 1, model.offset.shape)
        mixing_step += jnp.tensordot(change, frame.noise.mixing, 1)
        present = (old.weights > 0) & (old.variances > 0)
        relative = (change @ frame.noise.variances)[:, None] / jnp.where(present, old.variances, 1)
        variances += jnp.where(present, relative, 0)
    elif "noise" in learn:
        half = frame.noise.scale * (step.noise_var + step.noise_var.T) / 4
        root = jnp.linalg.cholesky(noise_var)
        root += root @ (half + half @ half / 2)
        noise_var = root @ root.T

    weights = old.weights * _grow(weights)
    mixture = Mixture(
        weights / weights.sum(1, keepdims=True), old.means + means, old.variances * _grow(variances)
    )
    mixing = frame.sensor_root @ frame.coupling.undo(mixing_step) @ frame.source_scale
    mixing *= frame.prior_scale
    offset = model.offset + frame.sensor_root @ step.offset
    if "mixing" in learn:
        offset -= mixing @ frame.source_mean
    return take_learnt(learn, Model(model.mixing + mixing, mixture, noise_var, offset), model)


def pull_back(model: Model, frame: Frame, gradient: Model, learn: tuple[str, ...]) -> Model:
    """A gradient in the model's parameters as a gradient in the frame's coordinates."""
    _, transpose = jax.vjp(lambda step: move(model, frame, step, learn), origin(model))
    return transpose(gradient)[0]
