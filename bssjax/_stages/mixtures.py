"""The choice of each source's mixture."""

from typing import Any

import jax
from jaxtyping import Float

from bssjax._model.algebra import namespace
from bssjax._model.containers import Mixture, Model
from bssjax._stages.channels import Array, Rows
from bssjax._stages.histograms import count_bins, fit_histograms, gain_of
from bssjax._stages.noise_evidence import unit_sources, unmix
from bssjax._stages.search import ROUGH_SAMPLES, Fitted, Search, Trial, sizes

_SIZES = 2, 3, 4, 6, 8
# Most sources need no more Gaussians than this.
FEW_GAUSSIANS = 4
# More sources than this get no more.
_MANY_SOURCES = 16
# With more sources than channels: the most sources that get 4 Gaussians each, and 3. Their label
# vectors are then 256 and 2,187.
_MOST_WITH_FOUR, _MOST_WITH_THREE = 4, 7
# In nats: a smaller gain is not worth another fit.
_WORTH_A_FIT = 2
# A Gaussian is split into two that lie this many of its widths to each side, with these multiples
# of its variance: unlike in both, so that the fit can part them in either.
_APART, _NARROWER, _WIDER = 0.3, 0.4, 1.4


def most_gaussians(n_sources: int, n_channels: int) -> int:
    """Every source pays for the largest mixture, so many sources get fewer Gaussians. If they
    outnumber the channels, every combination of their Gaussians is paid for."""
    if n_sources > n_channels:
        return 2 + (n_sources <= _MOST_WITH_THREE) + (n_sources <= _MOST_WITH_FOUR)
    return _SIZES[-1] if n_sources <= _MANY_SOURCES else FEW_GAUSSIANS


def pad(mixture: Mixture, n_gaussians: int) -> Mixture:
    """The same mixture in that many columns, with any padding last."""
    xp = namespace(mixture)
    order = xp.argsort(mixture.weights == 0, axis=1, stable=True)[:, :n_gaussians]
    room = (0, 0), (0, n_gaussians - order.shape[1])
    weights, means, variances = (
        xp.pad(xp.take_along_axis(field, order, 1), room) for field in vars(mixture).values()
    )
    return Mixture(weights, xp.where(weights > 0, means, 0), xp.where(weights > 0, variances, 1))


def best_mixtures(
    search: Search, r: Rows, tau: Float[Array, " n"], most: int, current: Mixture | None = None
) -> tuple[Mixture, Any]:
    """For each source seen as r = s + N(0, tau), the best mixture of 2 to `most` Gaussians, or the
    `current` one if none is clearly better; and whether any is new."""
    seen, cost = count_bins(r), search.gaussian_cost
    tried = [size for size in _SIZES if size <= most]
    room = most_gaussians(search.n_sources, search.n_channels)
    found, score = fit_histograms(seen, tau, tried, cost, room)
    if current is None:
        return found, True
    better = score > gain_of(seen, tau, current) - cost * sizes(current) + _WORTH_A_FIT
    mixture = jax.tree.map(lambda *both: search.xp.where(better[:, None], *both), found, current)
    return mixture, better.any()


def refit(search: Search, best: Fitted) -> Trial:
    """The move that fits each source's mixture afresh, in every size, to its cavity."""
    current, rough = best.model.mixture, search.is_rough(best)
    r, tau = search.fitter.cavities(best.model, search.rows)
    mixture, changed = best_mixtures(search, r, tau, current.weights.shape[1], current)
    options = {"wanted": changed | rough, "forced": rough, "warm": ~changed}
    return search.closely(best.model.replace(mixture=mixture), best.noise, **options)


def misfit(search: Search, model: Model) -> Float[Array, " n"]:
    """The nats a sample by which a free mixture describes each unmixed source better than the
    model's own mixture and noise do. It is 0 or less if they are right."""
    y, tau = unmix(model, search.rows[:ROUGH_SAMPLES])
    seen = count_bins(y)
    _, free = fit_histograms(seen, 0 * tau, _SIZES[-1:], search.gaussian_cost, _SIZES[-1])
    return (free - gain_of(seen, tau, unit_sources(model).mixture)) / len(y)


def split(search: Search, best: Fitted) -> Trial:
    """With more sources than channels a cavity says little. This move splits each source's widest
    Gaussian instead."""
    xp, (weights, means, variances) = search.xp, vars(best.model.mixture).values()
    columns, size = xp.arange(weights.shape[1])[None], sizes(best.model.mixture).max()
    widest = (weights * xp.sqrt(variances)).argmax(1)[:, None]
    old, new = columns == widest, columns == size
    weights, means, variances = (
        xp.take_along_axis(field, xp.where(new, widest, columns), 1)
        for field in (weights, means, variances)
    )
    mixture = Mixture(
        xp.where(old | new, weights / 2, weights),
        means + _APART * xp.sqrt(variances) * (1.0 * new - old),
        variances * xp.where(old, _NARROWER, xp.where(new, _WIDER, 1)),
    )
    start = best.model.replace(mixture=mixture)
    return search.closely(start, best.noise, wanted=size < columns.size)
