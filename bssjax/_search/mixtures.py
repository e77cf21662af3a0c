"""The choice of each source's mixture."""

import functools

import jax
import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model.algebra import cast
from bssjax._model.containers import Mixture, Model
from bssjax._search.alone import Reduced, load_cavities
from bssjax._search.histograms import count_bins, fit_histograms, gain_of
from bssjax._search.runner import FEW_GAUSSIANS, Climb
from bssjax._search.search import Search, sizes


def most_gaussians(n_sources: int) -> int:
    """Every source pays for the largest mixture, so many sources get fewer Gaussians."""
    return 8 if n_sources <= 16 else FEW_GAUSSIANS


def pad(mixture: Mixture, n_gaussians: int) -> Mixture:
    """The same mixture in that many columns, with any padding last."""
    order = np.argsort(mixture.weights == 0, 1, kind="stable")[:, :n_gaussians]
    room = (0, 0), (0, n_gaussians - order.shape[1])
    weights, means, variances = (
        np.pad(np.take_along_axis(field, order, 1), room) for field in vars(mixture).values()
    )
    return Mixture(weights, np.where(weights > 0, means, 0), np.where(weights > 0, variances, 1))


def alone(
    search: Search, model: Model, rows: np.ndarray | None = None
) -> tuple[Inexact[np.ndarray, "S n"], Float[np.ndarray, " n"]]:
    """Each source as if seen alone, in these rows or the pilot's, and the noise on it."""
    data = search.runner.data
    model = model.replace(mixture=pad(model.mixture, most_gaussians(model.mixing.shape[1])))
    reduced = Reduced(model, np.ones(len(model.mixing), bool))
    core = cast(reduced.model, data.dtype)
    y = reduced.project(data.rows[: data.pilot_count] if rows is None else rows)
    r, *_, tau = load_cavities(search.runner.device, core)(core, y)
    return r, tau


def choose(
    search: Search, r: np.ndarray, tau: np.ndarray, current: Mixture, most: int
) -> tuple[Mixture, bool]:
    """For each source, the best of its mixture and of new ones of 2 to `most` Gaussians."""
    best = pad(current, most_gaussians(len(tau)))
    seen, tau, best = cast((count_bins(r), tau, best), search.runner.data.dtype)
    cost, changed = search.gaussian_cost(len(r)), False
    # A small gain is not worth another run.
    score = np.where(sizes(best) < 2, -np.inf, gain_of(seen, tau, best) - cost * sizes(best) + 2)
    tried = [size for size in (2, 3, 4, 6, 8) if size <= most]
    for size, (found, gain) in zip(tried, fit_histograms(seen, tau, tried), strict=True):
        better = gain - cost * size > score
        found = pad(found, best.weights.shape[1])
        best = jax.tree.map(functools.partial(np.where, better[:, None]), found, best)
        score, changed = np.maximum(score, gain - cost * size), changed or bool(better.any())
    return best, changed


def refit(search: Search, best: Climb) -> Climb:
    """Fit each source's mixture afresh, in every size, and go on while that helps.

    `best` may be rough, or of a subsample: its mixtures are only for finding better ones.
    """
    most, settled = most_gaussians(best.model.mixing.shape[1]), search.is_settled(best)
    for _ in range(3):
        mixture, changed = choose(search, *alone(search, best.model), best.model.mixture, most)
        if settled and not changed:
            break
        trial = search.climb(best.model.replace(mixture=mixture) if changed else best, best.noise)
        if settled and not search.score(trial) > search.score(best):
            break
        best, settled = trial, True
    return best


def split(search: Search, best: Climb) -> Climb:
    """With more sources than sensors none can be seen alone, so Gaussians are split instead."""
    for new in range(sizes(best.model.mixture).max(), best.model.mixture.weights.shape[1]):
        weights, means, variances = (np.array(field) for field in vars(best.model.mixture).values())
        widest = np.arange(len(weights)), (weights * np.sqrt(variances)).argmax(1)
        weights[widest] /= 2
        weights[:, new], variances[:, new] = weights[widest], 1.4 * variances[widest]
        means[:, new] = means[widest] + 0.3 * np.sqrt(variances[widest])
        means[widest] -= 0.3 * np.sqrt(variances[widest])
        variances[widest] *= 0.4
        start = best.model.replace(mixture=Mixture(weights, means, variances))
        trial = search.climb(start, best.noise)
        if not search.score(trial) > search.score(best):
            break
        best = trial
    return best
