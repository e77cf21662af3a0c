"""The stages in order: from the starts, through every choice, to a fit of all the samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bssjax._loop.driver import Status
from bssjax._model.containers import Model
from bssjax._runtime.tracing import row_of
from bssjax._stages import alignment, mixtures, noise, starts
from bssjax._stages.search import (
    CLOSELY,
    ROUGHLY,
    Chain,
    Fitted,
    Move,
    Search,
    Trial,
    play,
    unfitted,
)

# Mixtures are refitted while that helps, at most this often.
_ROUNDS = 3
# The sample grows by this factor from fit to fit, so that few passes are over all of it.
GROWTH = 6


def find_model(search: Search, errors: float | None = None) -> tuple[Search, Fitted]:
    """The best fit, of all the samples; and the search with what it learnt of their redundancy.

    The last fit goes to within `errors` standard errors, by default as near as is worth the time.
    """
    return choose_model(search, _last_fits(search, errors))


def choose_model(search: Search, then: Sequence[Chain] = ()) -> tuple[Search, Fitted]:
    """The same on `search.rows` alone, and `then` some more moves."""
    if search.noise == "none" and search.noise_var is None:
        search = replace(search, noise_var=noise.negligible(search.channels))
    pattern, form = noise.first_form(search)
    search, models = starts.find_starts(search, pattern)
    race = [[partial(_try, row_of(models, index))] for index in range(len(models.mixing))]
    first = unfitted(search, row_of(models, 0), form)
    return search, play(search, first, [*race, *_choices(search), *then])


def finish(search: Search, best: Fitted) -> Fitted:
    """From `choose_model` to what `find_model` gives."""
    return play(search, best, _last_fits(search, None))


def _choices(search: Search) -> list[Chain]:
    """Each inner list is a chain of moves, which ends at the first that is not kept."""
    chains: list[Chain] = [[alignment.from_prior]] * (search.prior.mixing_var is not None)
    refit: Chain = []
    if search.mixture is not None:
        chains += [[noise.take_given_noise]] * (search.noise_var is not None) + [[_refine]]
    elif search.n_sources > search.n_channels:
        # Two Gaussians may fit a merged pair of sources better than the pair, so mixtures go first.
        most = mixtures.most_gaussians(search.n_sources, search.n_channels)
        split: list[Move] = [mixtures.split] * (most - 2)
        columns = [partial(starts.split_column, column) for column in range(search.n_sources)]
        chains += [[_refine], split]
        chains += [[move, *split] for move in columns]
    else:
        refit = [mixtures.refit] * _ROUNDS
        if noise.starts_without_noise(search):
            # Good mixtures come first, as the sharpness of a source bounds the noise on it.
            chains += [[mixtures.refit], [noise.learn_noise]]
        chains.append(refit)
    if alignment.is_informed(search):
        chains.append([alignment.realign, *refit])
    if noise.may_be_per_channel(search):
        chains.append([noise.free_noise, *refit])
    if noise.starts_without_noise(search) and search.noise == "auto":
        chains.append([noise.drop_noise, *refit])
    return chains


def _last_fits(search: Search, errors: float | None) -> list[Chain]:
    count, chains = GROWTH * len(search.rows), list[Chain]()
    while count < search.total / 2:
        chains.append([partial(_extend, count, ROUGHLY)])
        count *= GROWTH
    # Long passes are dear, and the last standard error is a small part of the estimate's own.
    enough = ROUGHLY if search.total > 2 * len(search.rows) else CLOSELY
    return [*chains, [partial(_extend, search.total, errors or enough)]]


def _try(start: Model, search: Search, best: Fitted) -> Trial:
    return search.roughly(start, best.noise)


def _refine(search: Search, best: Fitted) -> Trial:
    return search.closely(best.model, best.noise, forced=True, warm=True)


def _extend(count: int, errors: float, search: Search, best: Fitted) -> Trial:
    done = (best.count == count) & (best.status == Status.CONVERGED.value) & (errors >= CLOSELY)
    wanted = search.xp.logical_not(done) | search.is_rough(best)
    return Trial(best.model, best.noise, count, errors, search.max_iter, wanted, True, True)
