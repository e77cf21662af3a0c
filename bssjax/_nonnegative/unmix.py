"""From a start and its least-squares sources to a model: the fit, the feasible band, the scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bssjax._inference.samples import Samples
from bssjax._loop.driver import History
from bssjax._model.containers import Model
from bssjax._nonnegative import likelihood
from bssjax._nonnegative.band import find_band
from bssjax._nonnegative.fit import Fitted, fit_cone
from bssjax._nonnegative.likelihood import Cone, Data
from bssjax._nonnegative.start import Start
from bssjax._nonnegative.subspace import Misfit

Square = Float[Array, "n n"]

# An entry of A that is negative by fewer standard errors than this is 0.
_ROUNDS_TO_ZERO = 4
# A noise that is learnt is at first this much greater at the mean brightness than in the dark.
_FIRST_GROWTH = 0.1


class Unmixed(NamedTuple):
    model: Model
    misfit: Misfit
    crosstalk: Float[Array, "n n n"]  # what A leaves unknown of source j is s' crosstalk[j] s
    power: Float[Array, " n"]  # the mean square that each source gives x, summed over channels
    history: History
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    gain: Float[Array, ""]  # in nats a sample, over a Gaussian with the samples' covariance
    negative_share: Float[Array, " n"]  # of each source's power, without the bounds
    noise_share: Float[Array, " n"]  # and the share that white noise gives it


def unmix(
    samples: Samples,
    noise: Float[Array, "T n n"],
    start: Start,
    tol: Any,
    *,
    sum_to_one: bool,
    learns_noise: bool,
    max_iter: int,
    differentiable: bool,
) -> Unmixed:
    """`samples` and `noise` are what `least_squares` gives for the start, in the rows' order."""
    y = samples.x
    used = jnp.arange(len(y))[:, None] < (len(y) if samples.rows is None else samples.rows[1])
    count, mean = used.sum().astype(y.dtype), y.mean(0, where=used)
    centred = jnp.where(used, y - mean[None], 0)
    brightness = abs(y @ start.mixing.mean(0)).mean(where=used[:, 0])
    growth = (learns_noise and not sum_to_one) * _FIRST_GROWTH / brightness
    covariance, mean_noise = centred.T @ centred / count, noise.mean(0, where=used[..., None])
    data = Data(samples, noise, count, mean, covariance, start, mean_noise, growth)
    fitted = fit_cone(data, sum_to_one, learns_noise, max_iter, tol, differentiable)

    best, sources = fitted.cone, y @ fitted.cone.unmixing.T
    typical = likelihood.typical_noise(best, data)
    white = ((best.unmixing @ typical) * best.unmixing).sum(1) / start.misfit.excess
    tight = likelihood.mixing_and_error(best, data)
    free = ~start.precision.any(0)[None]  # a prior on a column has already placed it
    shift, band = (free * one for one in find_band(sources, white, count, *tight, start.bounded))
    shift -= sum_to_one * jnp.diag(shift.sum(0))

    model, unmixing = _settle(best, data, shift)
    power = (model.mixing**2).sum(0) * ((y @ unmixing.T) ** 2).mean(0, where=used)
    order = jnp.argsort(-power * free.all(), stable=True)

    def in_order(model: Model) -> Model:
        prior = jax.tree.map(lambda field: field[order], model.mixture)
        return model.replace(mixing=model.mixing[:, order], mixture=prior)

    cones, objective, sizes = fitted.trail
    models = jax.vmap(lambda cone: in_order(_settle(cone, data, shift)[0]))(cones)
    crosstalk = _crosstalk(*jax.lax.stop_gradient((fitted, data, shift, band)))
    negative, total = ((one**2).mean(0, where=used) for one in (jnp.minimum(sources, 0), sources))
    return Unmixed(
        in_order(model),
        start.misfit._replace(growth=growth * jnp.exp(best.log_noise[1] - best.log_noise[0])),
        crosstalk[order][:, order][:, :, order],
        power[order],
        History(objective, sizes, **vars(models)),
        fitted.n_iter,
        fitted.status,
        _gain_over_gaussian(fitted, data, typical),
        negative / total,
        white / total,
    )


def _settle(cone: Cone, data: Data, shift: Square) -> tuple[Model, Square]:
    """The model of a cone that is widened by `shift`, and the W that gives its sources."""
    start, identity = data.start, jnp.eye(len(shift), dtype=shift.dtype)
    wide = cone._replace(unmixing=jnp.linalg.solve(identity - shift, cone.unmixing))
    mixing, error = likelihood.mixing_and_error(wide, data)
    scales = likelihood.column_scales(mixing, wide, data)
    mixing, error = mixing * scales[None], error * scales[None]
    # Outside the span of the samples, the prior on A and their regression are independent.
    trust = start.precision * error**2
    mixing = (mixing + trust * start.known) / (1 + trust)
    near = start.bounded[:, None] & (mixing > -_ROUNDS_TO_ZERO * error)
    mixing = jnp.where(near, jnp.maximum(mixing, 0), mixing)

    prior, unmixing = cone.prior, wide.unmixing / scales[:, None]
    if not prior._sums_to_one:
        shrunk = abs((cone.unmixing @ data.mean) / (unmixing @ data.mean))
        prior = prior.replace(log_rates=prior.log_rates + jnp.log(shrunk)[:, None])
    noise_var = start.noise_var * jnp.exp(cone.log_noise[0])
    return Model(mixing, prior, noise_var, jnp.zeros_like(noise_var)), unmixing


def _crosstalk(fitted: Fitted, data: Data, shift: Square, band: Square) -> Float[Array, "n n n"]:
    """From the fit's own error and the band's, as independent steps of one standard deviation."""

    def unmixing(step: Float[Array, " P"]) -> Square:
        return _settle(likelihood.move(fitted.cone, step), data, shift)[1]

    within_band = jnp.eye(band.size, len(fitted.root), dtype=band.dtype) * band.reshape(-1, 1)
    here, linear = jax.linearize(unmixing, jnp.zeros_like(fitted.root[0]))
    changes = jax.vmap(linear)(jnp.vstack([fitted.root, within_band])) @ jnp.linalg.inv(here)
    return jnp.einsum("pji,pjk->jik", changes, changes)


def _gain_over_gaussian(fitted: Fitted, data: Data, noise: Square) -> Float[Array, ""]:
    """In the samples' directions alone: how bright they are says nothing of the faces."""
    unmixing, prior, _ = fitted.cone
    rank = len(data.mean) - prior._sums_to_one
    entropy = jnp.linalg.slogdet(2 * np.pi * np.e * data.covariance[:rank, :rank])[1] / 2
    if prior._sums_to_one:
        return fitted.log_likelihood + entropy
    mean, var = prior.moments()
    weights = (1 / mean) @ unmixing
    expected = (var / mean**2).sum() + weights @ noise @ weights
    ratio = weights @ data.covariance @ weights / expected
    return fitted.log_likelihood + entropy + (ratio - 1 - jnp.log(ratio)) / 2
