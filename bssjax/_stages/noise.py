"""The choice of the noise: whether to learn it, and as one level or as one for each channel.

With as many sources as channels, the search starts without noise, and three moves change that:
`learn_noise`, `free_noise` and `drop_noise`. Spare channels settle it at once, in `first_form`.
"""

from typing import Any

from bssjax._model.algebra import n_parts, namespace, power
from bssjax._model.containers import Model, source_moments
from bssjax._runtime.tracing import choose, run_if
from bssjax._stages.channels import Channels, PerChannel
from bssjax._stages.factors import find_factors, is_identified
from bssjax._stages.histograms import NARROWEST
from bssjax._stages.noise_evidence import NoiseEvidence, linear_unmixing, weigh_noise
from bssjax._stages.search import (
    FIXED,
    ONE_LEVEL,
    PER_CHANNEL,
    SAMPLES_A_SOURCE,
    Fitted,
    Search,
    Trial,
)

NOISES = ("auto", "equal", "per_channel", "none")

# As shares of the variance in the recording's weakest direction: what stands for no noise, and
# what blurs a given mixture enough for a distant start to find a slope.
_NEGLIGIBLE, MUCH_NOISE = 1e-4, 0.3
# However much noise a start assumes, it leaves a source this share of its variance.
LEAST_SIGNAL = 0.1
# In standard errors: to try learning the noise, and to keep what was learnt.
_WORTH_TRYING, _SHOWN = 1.0, 2.5
# The noise is weighed on this many samples, unless the sources are many.
_SAMPLES = 2**13
# Symbols: clusters that hold under this share of a source's variance; whose width is within this
# factor of 1 / J, as it is if they do not overlap; and whose noises agree to this factor.
_NARROW, _APART, _AGREE = 0.4, 1.57, 1.3


def negligible(channels: Channels) -> PerChannel:
    """Twice the floor at least, since a noise at its floor cannot be learnt."""
    pattern, xp = channels.noise_pattern, namespace(channels)
    least = 2 * (channels.noise_floor / pattern).max()
    return xp.maximum(_NEGLIGIBLE * channels.most_noise(pattern), least) * pattern


def starts_without_noise(search: Search) -> bool:
    """A given mixture cannot absorb noise, and spare channels show it."""
    unknown = search.noise_var is None and search.mixture is None
    return unknown and search.n_sources == search.n_channels


def _is_factored(search: Search) -> bool:
    asked = search.noise_var is None and search.noise != "equal" and n_parts(search.rows) == 1
    return asked and is_identified(search.n_channels, search.n_sources)


def may_be_per_channel(search: Search) -> bool:
    is_open = search.noise_var is None and search.noise != "equal" and search.n_channels > 1
    return is_open and not _is_factored(search)


def _must_be_per_channel(search: Search) -> Any:
    return (search.noise == "per_channel") | search.xp.logical_not(search.channels.may_be_equal)


def _diagonal(noise_var: Any) -> PerChannel:
    return noise_var.diagonal().real if noise_var.ndim == 2 else noise_var


def first_form(search: Search) -> tuple[PerChannel, Any]:
    """The pattern of the noise in the first fits, and its form."""
    channels = search.channels
    if search.noise_var is not None:
        return _diagonal(search.noise_var), FIXED
    if not _is_factored(search):
        return channels.noise_pattern, FIXED if starts_without_noise(search) else ONE_LEVEL
    measure = choose(channels.may_be_equal, channels.noise_pattern, power(channels.root).sum(1))
    forced = _must_be_per_channel(search)
    found = find_factors(channels.root.T, len(search.rows), search.n_sources, measure, forced)
    # If independent noise does not explain the data, a channel's own would collapse in the fit.
    form = choose(found.fits & ~found.equal, PER_CHANNEL, ONE_LEVEL)
    return found.noise_var / found.noise_var.mean(), form


def first_level(search: Search, guess: PerChannel) -> Any:
    """The noise of a start that has this guess at it."""
    if search.noise_var is None:
        return search.xp.maximum(guess, negligible(search.channels))
    if search.mixture is None:
        return search.noise_var
    most = search.channels.most_noise(_diagonal(search.noise_var))
    return search.noise_var * search.xp.maximum(MUCH_NOISE * most, 1)


def take_given_noise(search: Search, best: Fitted) -> Trial:
    """A given mixture under a given noise may be too sharp to find the way by, so the starts have
    more noise. This move takes it off."""
    return search.roughly(best.model.replace(noise_var=search.noise_var), FIXED, forced=True)


def weigh(search: Search, model: Model) -> NoiseEvidence:
    return weigh_noise(model, search.rows[: max(_SAMPLES, SAMPLES_A_SOURCE * search.n_sources)])


def learn_noise(search: Search, best: Fitted) -> Trial:
    """The move from no noise to one level of it, if asked for or if the scores hint at any."""
    xp, found = search.xp, weigh(search, best.model)
    level, error = found.level()
    chance = found.n_variances + 2 * xp.sqrt(2 * found.n_variances)  # of a chi-square
    hinted = (level > _WORTH_TRYING * error) | (found.explained > chance)
    hinted |= _are_symbols(search, best.model, found)
    wanted = (search.noise != "auto") | (hinted & ~found.refutes_noise)
    most = (1 - LEAST_SIGNAL) / (found.sharpness * found.slopes.sum(1)).max()
    level = xp.maximum(xp.minimum(xp.maximum(level, error), most), 1)
    start = _with_noise(best.model, level * best.model.noise_var)
    return search.roughly(start, ONE_LEVEL, wanted=wanted, forced=True)


def free_noise(search: Search, best: Fitted) -> Trial:
    """The move to a noise for each channel, which is kept if asked for or if BIC prefers it."""
    forced = _must_be_per_channel(search)

    def is_promising() -> Any:
        """The fit is spared where the scores show that it would gain little, or gain it wrongly."""
        found = weigh(search, best.model)
        level, error = found.level()
        gain = found.explained - (search.xp.maximum(level, 0) / error) ** 2
        cost = (search.n_channels - 1) * search.xp.log(best.count) / 2
        return ~found.refutes_noise & (forced | (gain * best.count / found.count > cost))

    wanted = best.noise == ONE_LEVEL
    if search.noise == "auto" and search.mixture is None and search.n_sources <= search.n_channels:
        wanted = run_if(wanted, is_promising, False)
    return search.closely(best.model, PER_CHANNEL, wanted=wanted, forced=forced)


def drop_noise(search: Search, best: Fitted) -> Trial:
    """The move back to no noise, unless what was learnt is clearly more than none."""

    def propose() -> Trial:
        found = weigh(search, best.model)
        error = found.level()[1] * (found.dispersion * found.count / best.count) ** 0.5
        shown = (_SHOWN * error < 1) | _are_symbols(search, best.model, found)
        start = _with_noise(best.model, negligible(search.channels))
        return search.roughly(start, FIXED, wanted=~shown, forced=True)

    return run_if(best.noise != FIXED, propose, search.nothing(best))


def _with_noise(model: Model, noise_var: PerChannel) -> Model:
    """The model with this noise, and the difference moved into or out of its sources."""
    new, (_, var) = model.replace(noise_var=noise_var), source_moments(model.mixture)
    before, after = ((linear_unmixing(one)[1] * var)[:, None] for one in (model, new))
    variances = namespace(var).maximum(model.mixture.variances + before - after, NARROWEST * after)
    return new.replace(mixture=model.mixture.replace(variances=variances))


def _are_symbols(search: Search, model: Model, found: NoiseEvidence) -> Any:
    """Whether all sources are separate clusters of just the width that one noise would give them.

    If A has orthogonal columns the likelihood cannot tell that noise from widths of the sources'
    own. But noise explains the coincidence, and they do not.
    """
    mixture, var = model.mixture, source_moments(model.mixture)[1]
    widths = (mixture.weights * mixture.variances).sum(1) / var + found.slopes.sum(1)
    levels = widths / (found.slopes @ (search.channels.noise_pattern / model.noise_var))
    overlap = widths * found.sharpness
    separate = (widths < _NARROW) & (overlap < _APART) & (1 / overlap < _APART)
    return separate.all() & (levels.max() < _AGREE * levels.min())
