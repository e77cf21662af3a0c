"""The choice of each source's mixture."""

import jax
import numpy as np
from jaxtyping import Float

from bssjax._model.containers import Mixture, Model
from bssjax._runtime import programs
from bssjax._search.alone import Reduced, cast, load_cavities
from bssjax._search.histograms import count_bins, fit_histograms
from bssjax._search.runner import Climb
from bssjax._search.search import Search, sizes

FEW = 4


def most_gaussians(n_sources: int) -> int:
    """Every source pays for the largest mixture, so many sources get fewer Gaussians."""
    return 8 if n_sources <= 16 else FEW


def pad(mixture: Mixture, n_gaussians: int) -> Mixture:
    """The same mixture in that many columns, with any padding last."""
    order = np.argsort(mixture.weights == 0, 1, kind="stable")[:, :n_gaussians]
    room = (0, 0), (0, n_gaussians - order.shape[1])
    weights, means, variances = (
        np.pad(np.take_along_axis(field, order, 1), room) for field in vars(mixture).values()
    )
    return Mixture(weights, np.where(weights > 0, means, 0), np.where(weights > 0, variances, 1))


def alone(search: Search, model: Model) -> tuple[Float[np.ndarray, "S n"], Float[np.ndarray, " n"]]:
    """Each source on the pilot as if seen alone, and the noise on it."""
    data = search.runner.data
    model = model.replace(mixture=pad(model.mixture, most_gaussians(model.mixing.shape[1])))
    reduced = Reduced(model, np.ones(len(model.mixing), bool))
    core = cast(reduced.model, data.dtype)
    y = reduced.project(data.rows[: data.pilot_count])
    r, *_, tau = load_cavities(search.runner.device, core)(core, y)
    return r, tau


def _tried(n_sources: int) -> tuple[int, ...]:
    return tuple(size for size in (2, 3, 4, 6, 8) if size <= most_gaussians(n_sources))


def expect(search: Search, like: Model) -> None:
    """Compile for `choose`, beside other work."""
    row = like.mixing[:1]
    arrays = count_bins(np.vstack([row, -row])), row[0], like.mixture
    programs.load(search.runner.device, fit_histograms, *arrays, sizes=_tried(row.size))


def choose(
    search: Search, r: np.ndarray, tau: np.ndarray, current: Mixture, most: int
) -> tuple[Mixture, bool]:
    """For each source, the best of its mixture and of new ones of 2 to `most` Gaussians."""
    current = pad(current, most_gaussians(len(tau)))
    arrays = cast((count_bins(r), tau, current), search.runner.data.dtype)
    found, gains, current_gain = search.call(fit_histograms, *arrays, sizes=_tried(len(tau)))
    cost = search.gaussian_cost(len(r))
    scores = np.where(sizes(found) <= most, np.nan_to_num(gains) - cost * sizes(found), -np.inf)
    best = np.arange(len(scores)), scores.argmax(1)
    # A small gain is not worth another run.
    better = (scores[best] > current_gain - cost * sizes(current) + 2) | (sizes(current) < 2)
    mixture = jax.tree.map(
        lambda new, old: np.where(better[:, None], new[best], old), found, current
    )
    return mixture, bool(better.any())


def refit(search: Search, best: Climb) -> Climb:
    """Fit each source's mixture afresh, in every size, and go on while that helps."""
    most = most_gaussians(best.model.mixing.shape[1])
    for _ in range(3):
        mixture, changed = choose(search, *alone(search, best.model), best.model.mixture, most)
        if not changed:
            break
        trial = search.climb(best.model.replace(mixture=mixture), best.noise)
        if not search.score(trial) > search.score(best):
            break
        best = trial
    return best


def split(search: Search, best: Climb) -> Climb:
    """With more sources than sensors none can be seen alone, so Gaussians are split instead."""
    for new in range(2, best.model.mixture.weights.shape[1]):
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
