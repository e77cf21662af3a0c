"""Bring a blind fit into line with what the user knows: the mixtures, or a prior on A."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model.algebra import adjoint, n_parts, phase, power
from bssjax._model.containers import Mixture, Model, Prior, reorder, rescale, source_moments
from bssjax._search import mixtures, noise
from bssjax._search.blind import run
from bssjax._search.pilots import Pilots
from bssjax._search.runner import Climb
from bssjax._search.search import ROUGHLY, Search
from bssjax._search.starts import from_directions, without_mixtures

# The phases that a complex source is tried at.
_TURNS = np.exp(2j * np.pi * np.arange(48) / 48)


def fit_informed(
    blind: Search, n_sources: int, mixture: Mixture | None, prior: Prior, pilots: Pilots | None
) -> tuple[Search, Climb]:
    """A search that respects what is known, and its best fit on the pilot samples.

    Narrow Gaussians leave a distant start no slope to follow, so the sources are found blind
    first, and then matched to what is known of them.
    """
    fixed = () if mixture is None else ("weights", "means", "variances")
    learn = tuple(name for name in blind.runner.learn if name not in fixed)
    search = replace(blind, runner=replace(blind.runner, learn=learn, prior=prior, pilots=pilots))
    data, form = blind.runner.data, "tied" if blind.noise_var is None else "fixed"
    if mixture is not None and n_sources > len(data.units.reduce):
        unaware = replace(search, runner=replace(search.runner, pilots=None))
        starts = [_adopt(one, mixture) for one in from_directions(blind, n_sources)]
        starts = [_anneal(unaware, one) for one in starts]
        if pilots is not None:
            starts = [_align(blind, unaware.best_of(starts, form).model, mixture, prior, pilots)]
    elif mixture is not None and n_parts(data.dtype) == 2:
        # A constellation has more points than a learnt mixture may, so none is learnt on the way.
        rough = [without_mixtures(blind, n_sources, index) for index in (1, 2)]
        starts = [_anneal(search, _align(blind, one, mixture, prior, pilots)) for one in rough]
    else:
        # A known mixture cannot absorb noise, so with one the data always show it.
        found = run(blind, n_sources, cautious=mixture is None)
        form = found.noise
        starts = [_align(blind, found.model, mixture, prior, pilots)]
    if pilots is not None:
        starts += _from_pilots(starts[0], pilots)
    if prior.mixing_var is not None and prior.mixing_mean.any(0).all():
        # Where the sources are near Gaussian, the prior knows more than the blind fit.
        first = starts[0]
        shift = (first.mixing - prior.mixing_mean) @ source_moments(first.mixture)[0]
        starts.append(first.replace(mixing=prior.mixing_mean, offset=first.offset + shift))
    if prior.variance_shape is not None:
        search.runner.prior = _widen(prior, starts[0].mixture.weights.shape)
    best = search.best_of(starts, form)
    if mixture is None:
        return search, best
    if n_parts(data.dtype) == 2 and n_sources <= len(data.units.reduce):
        best = _turn_again(blind, search, best, mixture)
    return search, noise.free(search, best, tested=False)


def _from_pilots(like: Model, pilots: Pilots) -> list[Model]:
    """Least squares on the pilots alone, if they are enough."""
    complete = ~np.isnan(pilots.sources).any(1)
    mean, _ = source_moments(like.mixture)
    centre = like.offset + like.mixing @ mean
    mixing, _, rank, _ = np.linalg.lstsq(
        pilots.sources[complete] - mean, pilots.rows[complete] - centre
    )
    return [like.replace(mixing=mixing.T, offset=centre - mean @ mixing)] * int(rank == len(mean))


def _turn_again(blind: Search, search: Search, best: Climb, mixture: Mixture) -> Climb:
    """A source at a wrong phase can stay there. With the others known, its right one shows."""
    for _ in range(3):
        start = _align(blind, best.model, mixture, search.runner.prior, search.runner.pilots)
        trial = search.climb(start, best.noise)
        if not trial.objective > best.objective + 1:
            break
        best = trial
    return best


def _widen(prior: Prior, shape: tuple[int, ...]) -> Prior:
    return prior.replace(
        variance_shape=np.broadcast_to(prior.variance_shape[:, :1], shape),
        variance_rate=np.broadcast_to(prior.variance_rate[:, :1], shape),
    )


def _anneal(search: Search, start: Model) -> Model:
    """Known noise may be too low to find the way by; add some at first, and take it off."""
    if search.noise_var is None:
        return start
    data = search.runner.data
    extra = np.linalg.eigvalsh(data.units.covariance)[0] * np.ones(len(start.mixing))
    extra = np.diag(extra) if start.noise_var.ndim == 2 else extra
    for share in (0.1, 0.01):
        start = start.replace(noise_var=search.noise_var + share * extra)
        start = search.runner.climb(start, min(data.count, 4096), ROUGHLY, "fixed", 20).model
    return start.replace(noise_var=search.noise_var)


def _adopt(model: Model, mixture: Mixture) -> Model:
    """The model with the given mixture for its own, and the same mean and covariance of x."""
    (mean, var), (new_mean, new_var) = source_moments(model.mixture), source_moments(mixture)
    scale = np.sqrt(var / new_var)
    return rescale(model, mean - scale * new_mean, scale).replace(mixture=mixture)


def _align(
    search: Search, model: Model, mixture: Mixture | None, prior: Prior, pilots: Pilots | None
) -> Model:
    """Assign each source found, with a sign or phase, to the known source that explains it best."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    n_sources, d = model.mixing.shape[1], n_parts(model.mixing)
    mean, var = source_moments(model.mixture)
    largest = model.mixing[abs(model.mixing).argmax(0), range(n_sources)]
    turns = np.multiply.outer([1, -1] if d == 1 else _TURNS, phase(largest).conj())
    # Axes: turn, source found, known source.
    scales = (turns * np.sqrt(var))[..., None] * np.ones(n_sources)
    costs = np.zeros(scales.shape)
    if mixture is not None:
        known_mean, known_var = source_moments(mixture)
        r, tau = mixtures.alone(search, model)
        # The extra width allows for the error in the blind fit's scale and mean.
        standard, blur = (r[:2048] - mean) / np.sqrt(var), tau / var + 0.003
        costs += [len(r) * _misfit(standard / turn, blur, mixture) for turn in turns]
        scales /= np.sqrt(known_var)
        if pilots is not None:
            heard = mixtures.alone(search, model, pilots.rows)[0] - mean
            errors = heard[:, None, :, None] / scales - (pilots.sources - known_mean)[:, None, None]
            costs += d / 2 * np.nansum(power(errors), 0) / np.outer(blur, known_var)
    if prior.mixing_var is not None:
        curvature = power(model.mixing).T @ (1 / prior.mixing_var)
        overlap = adjoint(model.mixing) @ (prior.mixing_mean / prior.mixing_var)
        if mixture is None:
            scales = np.where(overlap != 0, overlap / np.maximum(curvature, 1e-300), scales)
        costs += d * (curvature * power(scales) / 2 - (overlap.conj() * scales).real)
    least = costs.min(0)
    known, found = linear_sum_assignment(least.T)
    chosen = (costs <= least + 1e-6 * abs(least)).argmax(0)  # ties go to the first
    scale = scales[chosen[found, known], found, known]
    model = rescale(reorder(model, found), mean[found], scale)
    return model if mixture is None else _adopt(model, mixture)


def _misfit(
    standard: Inexact[np.ndarray, "S n"], blur: Float[np.ndarray, " n"], mixture: Mixture
) -> Float[np.ndarray, "n n"]:
    """Minus the mean log-density of each standardised source under each standardised mixture."""
    mean, var = source_moments(mixture)
    means = (mixture.means - mean[:, None]) / np.sqrt(var)[:, None]
    laws = np.stack([mixture.weights, means, mixture.variances / var[:, None]], 1)
    _, first, copies = np.unique(laws, True, True, axis=0)
    half, columns = n_parts(standard) / 2, []
    for weights, means, variances in laws[first]:
        widths = variances.real[:, None, None] + blur
        squares = power(standard - means[:, None, None].astype(standard.dtype)) / widths
        density = (weights.real[:, None, None] / widths**half * np.exp(-half * squares)).sum(0)
        columns.append(-np.log(density + 1e-300).mean(0))
    return np.array(columns)[copies.ravel()].T
