"""What the likelihood leaves open: the sources' scale, mean, sign or phase, and order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bssjax._inference.sites import sites_at
from bssjax._model.algebra import adjoint, n_parts, phase, power
from bssjax._model.containers import SOURCE_PARAMETERS, Mixture, Model, reorder, rescale
from bssjax._model.exponentials import Exponentials
from bssjax._model.priors import ModelPrior
from bssjax._posterior.prior import told_columns
from bssjax.metrics import assign

# Another prior is taken as circular if turning a value by this angle changes its log-density, under
# a blur of this share of its variance, by less than this.
_TURN, _BLUR, _UNCHANGED = 0.1, 0.01, 1e-3


class Gauge(NamedTuple):
    """What is free, since neither the user's prior nor a fixed parameter sets it."""

    scale: Bool[Array, " n"]
    phase: Bool[Array, " n"]
    mean: Bool[Array, ""]
    order: Bool[Array, ""]
    gaussians: Bool[Array, ""]  # their order within a source


def find_gauge(model: Model, prior: ModelPrior, learn: tuple[str, ...]) -> Gauge:
    """For a prior without its defaults."""
    mixture, (_, var) = model.mixture, model.mixture.moments()
    has_scale, has_phase = told_columns(prior, len(var))
    whole, is_mixture = {*SOURCE_PARAMETERS} <= {*learn}, isinstance(mixture, Mixture)
    scale = ~has_scale & ({"mixing", "variances"} <= {*learn} and prior.variance_shape is None)
    turns = jnp.full(len(var), is_mixture and "means" in learn)
    if is_mixture:
        turns |= (mixture.means == 0).all(1)
        scale &= turns
    elif n_parts(model.mixing) == 2:
        values = jnp.sqrt(var)[None] * jnp.exp(1j * jnp.array([[0], [_TURN]], var.dtype))
        first, turned = jax.vmap(mixture.log_marginal, (0, None))(values, _BLUR * var)
        turns |= abs(first - turned) < _UNCHANGED
    mean = {"means", "offset"} <= {*learn} and prior.offset_var is prior.offset_mean is None
    alike = whole and prior.variance_shape is prior.weight_count is prior.mean_var is None
    turns &= ~has_phase & ("mixing" in learn)
    order = alike & scale.all() & mean
    return Gauge(scale, turns, jnp.asarray(mean), order, jnp.asarray(alike))


def log_pins(model: Model, start: Model, gauge: Gauge, count: Array) -> Float[Array, ""]:
    """Holds, to within a standard error, what would wander along a curve: a free phase, and the
    scale of a prior whose draws cannot be rescaled afterwards."""
    squares = jnp.zeros_like(count)
    if n_parts(model.mixing) == 2:
        turn = jnp.angle((start.mixing.conj() * model.mixing).sum(0))
        squares += jnp.where(gauge.phase, turn**2, 0).sum()
    if not isinstance(model.mixture, Mixture | Exponentials):
        stretch = jnp.log(model.mixture.moments()[1] / start.mixture.moments()[1])
        squares += jnp.where(gauge.scale, stretch**2, 0).sum()
    return -count * squares / 2


def align(model: Model, start: Model, gauge: Gauge) -> Model:
    """The same law of x, with all that is free as near to the start's as it can be."""
    first_mean, first_var = start.mixture.moments()
    if isinstance(prior := model.mixture, Exponentials) and not prior._sums_to_one:
        scale = jnp.where(gauge.scale, prior.moments()[0] / first_mean, 1)
        prior = prior.replace(log_rates=prior.log_rates + jnp.log(scale)[:, None])
        return model.replace(mixing=model.mixing * scale[None], mixture=prior)
    if not isinstance(model.mixture, Mixture):
        return model
    whitener = sites_at(start, first_var).whitener
    first, now = (whitener @ one.mixing for one in (start, model))
    products = adjoint(first) @ now
    cosines = abs(products) * jax.lax.rsqrt(jnp.outer(power(first).sum(0), power(now).sum(0)))
    order = jnp.where(gauge.order, assign(cosines), jnp.arange(len(cosines)))
    model, turn = reorder(model, order), phase(jnp.diagonal(products[:, order])).conj()

    mean, var = model.mixture.moments()
    scale = jnp.where(gauge.scale, jnp.sqrt(var / first_var), 1) * jnp.where(gauge.phase, turn, 1)
    model = rescale(model, jnp.where(gauge.mean, mean - scale * first_mean, 0), scale)
    mixture = jax.vmap(_match_gaussians, (0, 0, None))(
        model.mixture, start.mixture, gauge.gaussians
    )
    return model.replace(mixture=mixture)


def _match_gaussians(mixture: Mixture, like: Mixture, is_free: Bool[Array, ""]) -> Mixture:
    """One source's, by the Wasserstein distance between Gaussians. Padding goes with padding."""
    distances = power(like.means[:, None] - mixture.means[None])
    distances += (jnp.sqrt(like.variances)[:, None] - jnp.sqrt(mixture.variances)[None]) ** 2
    unlike = (like.weights > 0)[:, None] != (mixture.weights > 0)[None]
    order = assign(-distances - unlike * distances.sum())
    order = jnp.where(is_free, order, jnp.arange(len(order)))
    return jax.tree.map(lambda field: field[order], mixture)
