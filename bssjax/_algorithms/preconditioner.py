"""Coordinates around a model in which one sample's expected information is near the identity.

They precondition the quasi-Newton steps, and in them the length of the gradient is the distance
to the optimum. They come from the model alone, through the sites of expectation propagation, and
vary smoothly with it, so that curvature learnt at one model still holds at the next.

docs/derivations.md derives them, in these names. A complex sample counts as two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from bssjax._algorithms.base import Problem, rows
from bssjax._inference import scalar
from bssjax._inference.any_prior import AnyPrior, Information
from bssjax._inference.sites import Sites, last, site_schedule, sites_at
from bssjax._model import noise as _noise
from bssjax._model.algebra import adjoint, flatten, join_parts, n_parts, power, split_parts
from bssjax._model.containers import Mixture, Model, Prior, source_moments, take_learnt
from bssjax._model.priors import GuardedPrior, mixing_precision
from bssjax._runtime.tracing import compiled

# Added to the information, as a share of what it would be with nothing hidden. It keeps steps
# short where Gaussians overlap, or where sources or noise are too near Gaussian to be told apart.
_MIXTURE_RIDGE = 0.01
_ROTATION_RIDGE = 0.02
_NOISE_RIDGE = 0.003
_OVERLAP_RIDGE = 1e-3  # for columns of A that nearly coincide
# The information, in samples, that is left on a noise which heads for 0.
_LEAST_NOISE_INFORMATION = 0.01
_MOST_LOST = 0.9  # of a weight or a variance, in one step
_N_NODES = 12  # of the quadrature under each Gaussian


class _Coupling(NamedTuple):
    """Entries (i, j) and (j, i) of a step in A act together, in the basis of these vectors."""

    left: Inexact[Array, "m r"]
    right: Inexact[Array, "r n"]
    own: Float[Array, "r r"]
    crossed: Float[Array, "r r"]

    def undo(self, step: Inexact[Array, "m n"]) -> Inexact[Array, "m n"]:
        inner = adjoint(self.left) @ step @ adjoint(self.right)
        return step + self.left @ (self.own * inner + self.crossed * adjoint(inner)) @ self.right


class _NoiseScale(NamedTuple):
    """The data fix the covariance of x far better than the noise's share of it. So a relative
    change in a channel's noise brings with it the changes in A and the variances that hide it."""

    scale: Float[Array, "..."]
    mixing: Inexact[Array, "m m n"] | None = None
    variances: Float[Array, "m n"] | None = None
    above_floor: Float[Array, "..."] | float = 1.0  # as a share of the noise


class Preconditioner(NamedTuple):
    sensor_root: Inexact[Array, "m m"]  # a square root of C
    source_scale: Inexact[Array, "n n"]  # an inverse square root of E[E[s | x] E[s | x]']
    coupling: _Coupling
    prior_scale: Float[Array, "m n"]
    mixture_scale: Float[Array, "..."]  # (n, p, p) for a mixture, else (F, F) for all the fields
    noise: _NoiseScale
    source_mean: Inexact[Array, " n"]


def _inverse_root(matrix: Inexact[Array, "... a a"]) -> Inexact[Array, "... a a"]:
    """The lower-triangular B with B' B = inv(matrix)."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


@compiled("learn")  # so that finding its shapes and finding its values take one trace
def find_preconditioner(
    model: Model,
    sites: Sites,
    prior: Prior,
    count: Array,
    learn: tuple[str, ...],
    information: Information | None = None,
) -> Preconditioner:
    """`information`, from a pass, stands in for what only a `Mixture` has in closed form."""
    mean, var = source_moments(model.mixture)
    identity = jnp.eye(len(model.mixing), dtype=mean.dtype)
    sensor_root = solve_triangular(sites.whitener, identity, lower=True)

    # The information in a step D of A is tr(D' inv(C) D U) + tr(P D' P D'), P = inv(C) A diag(b).
    gain = sites.white_mixing * sites.var[None]
    outer = adjoint(gain) @ gain
    outer += jnp.diag(jnp.maximum(var - sites.var, 0) + _ROTATION_RIDGE * var)
    if "offset" not in learn:
        outer += jnp.outer(mean, mean.conj())
    source_scale = _inverse_root(outer)
    white_gain = gain @ adjoint(source_scale)
    left, values, right = jnp.linalg.svd(white_gain, full_matrices=False)
    products = jnp.outer(values, values)
    symmetric, skew = jax.lax.rsqrt(1 + products), jax.lax.rsqrt(1 - products)
    coupling = _Coupling(left, right, (symmetric + skew) / 2 - 1, (symmetric - skew) / 2)

    prior_scale = jnp.ones_like(model.mixing.real)
    if prior.mixing_var is not None:
        spread = jnp.outer(power(sensor_root).sum(1), power(source_scale).sum(0))
        prior_scale = jax.lax.rsqrt(1 + spread * mixing_precision(prior) / count)

    def absorb(change: Inexact[Array, "m m"]) -> Inexact[Array, "m n"]:
        """The step in A that best mimics a change of the whitened C."""
        freedom = prior_scale.min() * ("mixing" in learn)
        return freedom * coupling.undo(change @ white_gain)

    if information is None:
        mixture_scale, tau_information = _mixture_scale(
            model.mixture, sites.tau, prior, count, learn
        )
    else:
        ridge = jnp.diag(_MIXTURE_RIDGE * jnp.diagonal(information.fields) + 1 / count)
        mixture_scale, tau_information = _inverse_root(information.fields + ridge), information.tau
    noise = _noise_scale(model, sites, absorb, tau_information, prior, count, learn)
    return Preconditioner(
        sensor_root, source_scale, coupling, prior_scale, mixture_scale, noise, mean
    )


def preconditioner_at(
    model: Model, problem: Problem, count: Array, learn: tuple[str, ...]
) -> Preconditioner:
    if isinstance(model.mixture, Mixture):
        return find_preconditioner(model, last(site_schedule(model)), problem.prior, count, learn)
    information = AnyPrior().scores(model, rows(problem)).information
    sites = sites_at(model, information.site_var)
    return find_preconditioner(model, sites, problem.prior, count, learn, information)


def _mixture_scale(
    mixture: Mixture, tau: Float[Array, " n"], prior: Prior, count: Array, learn: tuple[str, ...]
) -> tuple[Float[Array, "n p p"], Float[Array, " n"]]:
    """From the information in r = s + N(0, tau), by quadrature; and the information on tau."""
    mass, seen = scalar.quadrature(mixture, tau, _N_NODES)
    chances, mean_scores = seen.probabilities.swapaxes(0, 1), seen.scores.swapaxes(0, 1)
    weights, variances, d = mixture.weights, mixture.variances, n_parts(mixture.means)
    precisions = 1 / (variances + tau[:, None])
    tau_scores = chances * (power(mean_scores) - precisions[..., None]) * (d / 2)
    tau_information = (tau_scores.sum(1) ** 2 * mass).sum(1) / d
    names = ["weights", "variances"] + ["means"] * d
    if not {*names} & {*learn}:
        return jnp.zeros(
            (len(tau), *[len(names) * weights.shape[1]] * 2), tau.dtype
        ), tau_information

    scores = [chances - weights[..., None], tau_scores * variances[..., None]]
    scores.append(split_parts(d * chances * mean_scores, 1))
    complete = [weights / d, weights * (variances * precisions) ** 2 / 2]
    complete += [weights * precisions] * d
    # A pseudo-sample's worth, for weights and variances that head for 0.
    least = [jnp.ones_like(weights), jnp.ones_like(weights)] + [precisions] * d
    if prior.variance_rate is not None:
        least[1] += prior.variance_rate / jnp.where(weights > 0, variances, 1)
    free = jnp.hstack([(weights > 0) & (name in learn) for name in names])
    score = jnp.where(free[..., None], jnp.concatenate(scores, 1), 0)
    ridge = jnp.where(free, _MIXTURE_RIDGE * jnp.hstack(complete) + jnp.hstack(least) / count, 1)
    information = (score * mass[:, None] / d) @ score.mT + jax.vmap(jnp.diag)(ridge)
    return _inverse_root(information) * free[:, None], tau_information


def _noise_scale(
    model: Model,
    sites: Sites,
    absorb: Callable[[Array], Array],
    tau_information: Float[Array, " n"],
    prior: Prior,
    count: Array,
    learn: tuple[str, ...],
) -> _NoiseScale:
    if "noise" not in learn:
        return _NoiseScale(jnp.zeros_like(model.noise_var.real))
    n_sensors, n_sources = model.mixing.shape
    white = sites.whitener @ _noise.root(model.noise_var, n_sensors)
    share = power(white).sum(0)  # of each channel's noise in C
    least = _LEAST_NOISE_INFORMATION / count
    if model.noise_var.ndim == 2:
        return _NoiseScale(jax.lax.rsqrt(jnp.outer(share, share) / 2 + least))

    # Each channel's noise, split into a part along each source's own column and a remainder.
    total = sites.var + sites.tau
    unit = sites.white_mixing * jnp.sqrt(total)[None]
    overlap = power(adjoint(unit) @ unit) + _OVERLAP_RIDGE * jnp.eye(n_sources, dtype=total.dtype)
    along = jnp.linalg.solve(overlap, power(adjoint(unit) @ white)).T
    remainder = white.T[:, :, None] * adjoint(white)[:, None]
    remainder -= (along[:, None] * unit[None]) @ adjoint(unit)
    mixing = jax.vmap(absorb)(remainder)
    seen, hidden = (split_parts(part.reshape(n_sensors, -1), 1) for part in (remainder, mixing))
    information = seen @ seen.T / 2 - hidden @ hidden.T

    # A source's variances can take up its part, unless one of them is about to reach 0. That is
    # measured by the narrowest, in squared standard errors of tau.
    tau_change, mixture = along * total[None], model.mixture
    margin = jnp.zeros_like(total)
    if isinstance(mixture, Mixture) and "variances" in learn:
        narrowest = jnp.where(mixture.weights > 0, mixture.variances, jnp.inf).min(1)
        margin = count * tau_information * narrowest**2
    information += (tau_change * (tau_information / (1 + margin))[None]) @ tau_change.T
    information += jnp.diag(_NOISE_RIDGE * share**2 / 2)

    equal, above_floor = False, jnp.ones_like(model.noise_var)
    if isinstance(prior, GuardedPrior):
        equal = prior.equal_noise
        above_floor = jnp.maximum(1 - prior.noise_floor / model.noise_var, 0)
        above_floor = jnp.where(equal, above_floor.min(), above_floor)
    information *= jnp.outer(above_floor, above_floor)
    scale = jax.lax.rsqrt(information.sum() + least)
    if model.noise_var.ndim == 1:
        tied = jnp.zeros_like(information).at[0].set(scale)
        ridge = least * jnp.eye(n_sensors, dtype=share.dtype)
        scale = jnp.where(equal, tied, _inverse_root(information + ridge))
    return _NoiseScale(scale, -mixing, -tau_change * (margin / (1 + margin))[None], above_floor)


def _grow(change: Float[Array, "..."]) -> Float[Array, "..."]:
    """A positive factor near 1 + change. It grows only linearly."""
    return 1 - _MOST_LOST + _MOST_LOST * jnp.exp(jnp.arcsinh(change / _MOST_LOST))


class Growth(NamedTuple):
    """From a relative step to a positive factor. A sampler's, unlike these, must come near 0."""

    weights: Callable[[Array], Array] = _grow
    variances: Callable[[Array], Array] = _grow
    noise: Callable[[Array], Array] = _grow


def move(
    model: Model,
    scales: Preconditioner,
    vector: Float[Array, " P"],
    learn: tuple[str, ...],
    grow: Growth | None = None,
) -> Model:
    """The model a step away. Weights, variances and noise stay valid however long the step.

    The step is a `flatten`ed model."""
    grow = grow or Growth()
    step = flatten(model)[1](vector)
    mixing_step, noise_var, widening = step.mixing, model.noise_var, None
    if scales.noise.mixing is not None and scales.noise.variances is not None:
        growth = grow.noise(jnp.dot(step.noise_var, scales.noise.scale))
        factor = 1 + scales.noise.above_floor * (growth - 1)
        noise_var, change = noise_var * factor, jnp.broadcast_to(factor - 1, model.offset.shape)
        mixing_step += jnp.tensordot(change, scales.noise.mixing, 1)
        widening = change @ scales.noise.variances
    elif "noise" in learn:
        half = scales.noise.scale * (step.noise_var + adjoint(step.noise_var)) / 4
        root = jnp.linalg.cholesky(noise_var)
        root += root @ (half + half @ half / 2)
        noise_var = root @ adjoint(root)

    if isinstance(model.mixture, Mixture):
        mixture = _move_mixture(model.mixture, step.mixture, scales.mixture_scale, widening, grow)
    else:
        fields, to_prior = flatten(model.mixture)
        mixture = to_prior(fields + flatten(step.mixture)[0] @ scales.mixture_scale)
    mixing = scales.sensor_root @ scales.coupling.undo(mixing_step) @ scales.source_scale
    mixing *= scales.prior_scale
    offset = model.offset + scales.sensor_root @ step.offset
    if "mixing" in learn:
        offset -= mixing @ scales.source_mean
    return take_learnt(learn, Model(model.mixing + mixing, mixture, noise_var, offset), model)


def mixture_changes(step: Mixture, scale: Float[Array, "n p p"]) -> Mixture:
    """What a step changes: the means, and in relative terms the weights and the variances."""
    joined, size = [step.weights, step.variances, split_parts(step.means, 1)], step.weights.shape[1]
    changes = (jnp.hstack(joined)[..., None] * scale).sum(1)
    weights, variances, means = jnp.split(changes, [size, 2 * size], 1)
    return Mixture(weights, join_parts(means, step.means, 1), variances)


def _move_mixture(
    old: Mixture,
    step: Mixture,
    scale: Float[Array, "n p p"],
    widening: Float[Array, " n"] | None,
    grow: Growth,
) -> Mixture:
    """`widening` is added to a source's variances."""
    weights, means, variances = vars(mixture_changes(step, scale)).values()
    if widening is not None:
        present = (old.weights > 0) & (old.variances > 0)
        variances += jnp.where(present, widening[:, None] / jnp.where(present, old.variances, 1), 0)
    weights, variances = old.weights * grow.weights(weights), grow.variances(variances)
    weights /= weights.sum(1, keepdims=True)
    return Mixture(weights, old.means + means, old.variances * variances)


def precondition(
    model: Model, scales: Preconditioner, gradient: Model, learn: tuple[str, ...]
) -> Float[Array, " P"]:
    """A gradient in the model's parameters as a gradient in the preconditioned coordinates."""
    origin = jnp.zeros_like(flatten(model)[0])
    return jax.vjp(lambda step: move(model, scales, step, learn), origin)[1](gradient)[0]
