"""Bring a blind fit into line with what the user knows: the mixtures, or a prior on A."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Mixture, Model, Prior, reorder, rescale, source_moments
from bssjax._search import mixtures, noise
from bssjax._search.blind import run
from bssjax._search.runner import Climb
from bssjax._search.search import ROUGHLY, Search
from bssjax._search.starts import from_directions


def fit_informed(
    blind: Search, n_sources: int, mixture: Mixture | None, prior: Prior
) -> tuple[Search, Climb]:
    """A search that respects the mixture and the prior, and its best fit on the pilot.

    Narrow Gaussians leave a distant start no slope to follow, so the sources are found blind
    first, and then matched to what is known of them.
    """
    fixed = () if mixture is None else ("weights", "means", "variances")
    learn = tuple(name for name in blind.runner.learn if name not in fixed)
    search = replace(blind, runner=replace(blind.runner, learn=learn, prior=prior))
    if mixture is not None and n_sources > len(blind.runner.data.units.reduce):
        form = "tied" if blind.noise_var is None else "fixed"
        starts = [
            _anneal(search, _adopt(one, mixture)) for one in from_directions(blind, n_sources)
        ]
    else:
        # A known mixture cannot absorb noise, so with one the data always show it.
        found = run(blind, n_sources, cautious=mixture is None)
        form = found.noise
        starts = [_align(blind, found.model, mixture, prior)]
    if prior.mixing_var is not None and prior.mixing_mean.any(0).all():
        # Where the sources are near Gaussian, the prior knows more than the blind fit.
        first = starts[0]
        shift = (first.mixing - prior.mixing_mean) @ source_moments(first.mixture)[0]
        starts.append(first.replace(mixing=prior.mixing_mean, offset=first.offset + shift))
    if prior.variance_shape is not None:
        search.runner.prior = _widen(prior, starts[0].mixture.weights.shape)
    best = search.best_of(starts, form)
    return search, best if mixture is None else noise.free(search, best, tested=False)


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


def _align(search: Search, model: Model, mixture: Mixture | None, prior: Prior) -> Model:
    """Assign each source found, with a sign, to the known source that explains it best."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    n_sources = model.mixing.shape[1]
    mean, var = source_moments(model.mixture)
    largest = model.mixing[abs(model.mixing).argmax(0), range(n_sources)]
    signs = np.multiply.outer([1, -1], np.sign(largest))  # ties go to the first
    # Axes: sign, source found, known source.
    scales = (signs * np.sqrt(var))[..., None] * np.ones(n_sources)
    costs = np.zeros_like(scales)
    if mixture is not None:
        r, tau = mixtures.alone(search, model)
        standard = (r[:2048] - mean) / np.sqrt(var)
        costs += [len(r) * _misfit(standard * sign, tau / var, mixture) for sign in signs]
        scales /= np.sqrt(source_moments(mixture)[1])
    if prior.mixing_var is not None:
        curvature = (model.mixing**2).T @ (1 / prior.mixing_var)
        pull = model.mixing.T @ (prior.mixing_mean / prior.mixing_var)
        if mixture is None:
            scales = np.where(pull != 0, pull / np.maximum(curvature, 1e-300), scales)
        costs += curvature * scales**2 / 2 - pull * scales
    flipped = costs[1] < costs[0] - 1e-6 * abs(costs[0])
    known, found = linear_sum_assignment(costs.min(0).T)
    scale = np.where(flipped, scales[1], scales[0])[found, known]
    model = rescale(reorder(model, found), mean[found], scale)
    return model if mixture is None else _adopt(model, mixture)


def _misfit(
    standard: Float[np.ndarray, "S n"], tau: Float[np.ndarray, " n"], mixture: Mixture
) -> Float[np.ndarray, "n n"]:
    """Minus the mean log-density of each standardised source under each standardised mixture."""
    mean, var = source_moments(mixture)
    means = (mixture.means - mean[:, None]) / np.sqrt(var)[:, None]
    rows = []
    for values, blur in zip(standard.T, tau, strict=True):
        # The extra width allows for the error in the blind fit's scale and mean.
        widths = mixture.variances / var[:, None] + blur + 0.003
        squares = (values[:, None, None] - means) ** 2 / widths
        density = (mixture.weights / np.sqrt(widths) * np.exp(-squares / 2)).sum(-1)
        rows.append(-np.log(density + 1e-300).mean(0))
    return np.array(rows)
