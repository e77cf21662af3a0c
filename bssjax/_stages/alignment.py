"""Bringing a model into line with what the user knows: the mixture, pilots, or a prior on A."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from bssjax._model import blurred
from bssjax._model.algebra import adjoint, n_parts, namespace, power
from bssjax._model.containers import Mixture, Model, reorder, rescale, source_moments
from bssjax._runtime.tracing import each, row_of, run_if
from bssjax._stages.channels import Array, Rows, tiny
from bssjax._stages.search import Fitted, Search, Trial
from bssjax.metrics import assign

# Each source as r = s + N(0, tau), in some rows.
Seen = Callable[[Rows], tuple[Rows, Float[Array, " n"]]]

# A complex source is tried at phases 7.5 degrees apart, which holds the symmetries of QAM and PSK.
_TURNS = {1: np.array([1.0, -1.0]), 2: np.exp(2j * np.pi * np.arange(48) / 48)}
_SAMPLES = 2**11
# Added to the noise on a source of unit variance, for the error in its scale and mean.
_SLACK = 0.003
# Costs this near each other are a tie, and the first of them is taken.
_TIE = 1e-5


def is_informed(search: Search) -> bool:
    return search.mixture is not None or search.prior.mixing_var is not None


def align(search: Search, model: Model, seen: Seen | None = None) -> Model:
    """Each source, with a sign or phase, as the known source that explains it best."""
    return _align(search, model, seen)[0] if is_informed(search) else model


def realign(search: Search, best: Fitted) -> Trial:
    """The move for a source in a wrong place or phase, which shows once the others are known."""
    model, gain = _align(search, best.model, lambda rows: search.fitter.cavities(best.model, rows))
    return search.closely(model, best.noise, wanted=gain > 1)


def from_prior(search: Search, best: Fitted) -> Trial:
    """The move to the prior's mean of A, which knows more than the data of Gaussian sources."""
    model, mean = best.model, search.prior.mixing_mean
    offset = model.offset + (model.mixing - mean) @ source_moments(model.mixture)[0]
    start = model.replace(mixing=mean, offset=offset)
    return search.roughly(start, best.noise, wanted=(mean != 0).any(0).all())


def _align(search: Search, model: Model, seen: Seen | None) -> tuple[Model, Any]:
    """Also how many nats that is better than the sources' present places and phases."""
    xp, d, mixture, prior = search.xp, n_parts(search.rows), search.mixture, search.prior
    (mean, var), turns = source_moments(model.mixture), xp.asarray(_TURNS[d], model.mixing.dtype)
    # Axes: turn, source found, known source.
    scales = xp.outer(turns, xp.sqrt(var))[..., None] * xp.ones_like(var)[None, None]
    costs = xp.zeros_like(scales.real)
    if mixture is not None:
        known_mean, known_var = source_moments(mixture)
        scales /= xp.sqrt(known_var)[None, None]
    if mixture is not None and seen is not None:
        r, tau = seen(search.rows[:_SAMPLES])
        standard, blur = (r - mean[None]) / xp.sqrt(var)[None], tau / var + _SLACK
        costs += len(search.rows) * _misfits(standard.T.astype(r.dtype), blur, turns, mixture)
        if search.pilots is not None:
            heard = (seen(search.pilots.rows)[0] - mean)[:, None, :, None] / scales
            errors = heard - (search.pilots.sources - known_mean)[:, None, None]
            costs += d / 2 * np.nansum(power(errors), 0) / np.outer(blur, known_var)
    if prior.mixing_var is not None:
        curvature = (power(model.mixing).T @ (1 / prior.mixing_var))[None]
        overlap = (adjoint(model.mixing) @ (prior.mixing_mean / prior.mixing_var))[None]
        if mixture is None:
            scales = xp.where(overlap != 0, overlap / xp.maximum(curvature, tiny(var)), scales)
        costs += d * (curvature * power(scales) / 2 - (overlap.conj() * scales).real)
    least = costs.min(0)
    found, known = cheapest_matching(least), xp.arange(len(var))
    turn = (costs <= (least + _TIE * abs(least))[None]).argmax(0)[found, known]
    model = rescale(reorder(model, found), mean[found], scales[turn, found, known])
    if mixture is not None:
        model = model.replace(mixture=mixture, offset=model.offset - model.mixing @ known_mean)
    return model, xp.trace(costs[0]) - costs[turn, found, known].sum()


def cheapest_matching(costs: Float[Array, "n n"]) -> Int[Array, " n"]:
    """For each column, its row in the cheapest matching."""
    if isinstance(costs, jax.Array):
        return assign(-costs.T)
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(costs.T)[1]


def _misfits(
    standard: Any, blur: Float[Array, " n"], turns: Any, mixture: Mixture
) -> Float[Array, "turns n n"]:
    """Minus the mean log-density of each standardised source (n, S), at each turn, under each
    standardised mixture."""
    xp, (mean, var), real = namespace(standard), source_moments(mixture), standard.real.dtype
    means = (mixture.means - mean[:, None]) / xp.sqrt(var)[:, None]
    variances = (mixture.variances / var[:, None]).astype(real)
    laws = mixture.weights.astype(real), means.astype(standard.dtype), variances

    def under(fields: tuple) -> Any:
        weights, means, variances = (field[:, None, None] for field in fields)
        law = blurred.blur(weights, means, variances, blur.astype(real)[:, None])
        return each(xp, lambda turn: -blurred.tilt(law, standard / turn).log_density.mean(1), turns)

    # The sources of a link share one constellation, which then need be tried only once.
    first = xp.stack([under(row_of(laws, 0))] * len(var))
    differ = xp.stack([(field != field[:1]).any() for field in laws]).any()
    return run_if(differ, lambda: each(xp, under, laws), first).transpose(1, 2, 0)
