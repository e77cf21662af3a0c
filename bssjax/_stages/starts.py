"""The start: models for the first fits."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssjax._model.algebra import n_parts, power
from bssjax._model.containers import Model, reorder, rescale, source_moments
from bssjax._runtime.tracing import each, row_of
from bssjax._stages import alignment, ica, mixtures, noise
from bssjax._stages.channels import PerChannel
from bssjax._stages.noise_evidence import linear_unmixing, unmix
from bssjax._stages.redundancy import redundancy
from bssjax._stages.search import Fitted, Search, Trial

# With more sources than channels, about one start in four ends at the best optimum.
_RANDOM_STARTS = 12
# A start looks at this many samples, or this many for each source if that is more.
_SAMPLES, _SAMPLES_A_SOURCE = 2**13, 256
# Where two sources pass for one column: the shares of it that they get, and how far they part.
_STRONGER, _WEAKER, _NUDGE = 0.85, 0.5, 0.1


def find_starts(search: Search, pattern: PerChannel) -> tuple[Search, Model]:
    """Models stacked along a first axis, for a noise of this `pattern`; and the search with the
    redundancy that their sources show."""
    xp, n_sources = search.xp, search.n_sources
    rows = search.rows[: max(_SAMPLES, _SAMPLES_A_SOURCE * n_sources)]
    scale = xp.sqrt(pattern).astype(rows.real.dtype)
    room = mixtures.most_gaussians(n_sources, search.n_channels)

    def unscaled(white: Model) -> Model:
        noise_var = noise.first_level(search, white.noise_var * pattern)
        return Model(white.mixing * scale[:, None], white.mixture, noise_var, white.offset * scale)

    def from_directions(lots: Any) -> Model:
        model = unscaled(ica.from_directions(lots, rows / scale[None], 2))
        return alignment.align(search, model.replace(mixture=mixtures.pad(model.mixture, room)))

    def from_ica(drawn: Any) -> Model:
        (real, imaginary), by_kurtosis = drawn
        guess = (real if n_parts(rows) == 1 else real + 1j * imaginary).astype(rows.dtype)
        share = 0.0 if search.mixture is None else noise.MUCH_NOISE
        return unscaled(ica.fast_ica(guess, rows / scale[None], share, by_kurtosis))

    def with_mixture(model: Model) -> Model:
        r, tau = unmix(model, rows)
        if search.mixture is not None:
            signal = xp.maximum(1 - tau, noise.LEAST_SIGNAL)[:, None]
            model = model.replace(mixture=model.mixture.replace(variances=signal))
            return alignment.align(search, model, lambda some: unmix(model, some, False))
        mixture, _ = mixtures.best_mixtures(search, r, tau, mixtures.FEW_GAUSSIANS)
        return alignment.align(search, model.replace(mixture=mixture))

    if n_sources > search.n_channels:
        return search, each(xp, from_directions, search.uniform((_RANDOM_STARTS, n_sources)))
    # Two starts, since one in ten ends in a wrong optimum where sources are loud together. Complex
    # data get one of each contrast: kurtosis suits constellations, but large samples can sway it.
    by_kurtosis = xp.asarray([False, True])
    guesses = 12**0.5 * (search.uniform((len(by_kurtosis), 2, n_sources, n_sources)) - 0.5)
    models = each(xp, from_ica, (guesses, by_kurtosis))
    if search.mixture is None:
        typical = xp.median(redundancy(search.stretch @ linear_unmixing(row_of(models, 0))[0].T))
        search = replace(search, redundancy=search.among_rows(typical))
    return search, each(xp, with_mixture, models)


def split_column(column: int, search: Search, best: Fitted) -> Trial:
    """Two sources in nearly one direction pass for one, and leave a spare that explains next to
    nothing. This move tries the weakest source beside that of `column`."""
    xp, (mean, var) = search.xp, source_moments(best.model.mixture)
    model, index = rescale(best.model, mean, xp.sqrt(var)), np.arange(len(var))
    weakest = power(model.mixing).sum(0).argmin()
    start = reorder(model, xp.where(index == weakest, column, index))
    shares = xp.where(index == weakest, _WEAKER, xp.where(index == column, _STRONGER, 1))
    sides = 1.0 * (index == column) - (index == weakest)
    mixing = start.mixing * shares[None] + _NUDGE * xp.outer(model.mixing[:, weakest], sides)
    return search.closely(start.replace(mixing=mixing), best.noise, wanted=weakest != column)
