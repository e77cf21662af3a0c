"""The blind search on the pilot samples, for a given number of sources."""

import numpy as np

from bssjax._model.containers import Model
from bssjax._search import mixtures, noise, starts
from bssjax._search.alone import load_cavities
from bssjax._search.histograms import standard_normal
from bssjax._search.runner import Climb
from bssjax._search.search import Search


def run(search: Search, n_sources: int, cautious: bool = True) -> Climb:
    """If `cautious`, noise="auto" learns only a noise that the data show."""
    units = search.runner.data.units
    n_channels, pattern = len(units.reduce), units.noise_pattern
    form = "tied" if search.noise_var is None else "fixed"
    if n_sources > n_channels:
        best = search.best_of(list(starts.from_directions(search, n_sources)), form)
        # Two Gaussians may fit a merged pair of sources better than the pair, so mixtures go first.
        best = mixtures.split(search, best)
        if (other := starts.split_columns(search, best)) is not best:
            best = mixtures.split(search, other)
        return noise.free(search, best, tested=False)

    _compile_ahead(search, n_sources)
    settled = None
    if n_sources < n_channels and form == "tied":
        pattern, settled = noise.of_spare_channels(search, n_sources)
    clean = starts.from_ica(search, n_sources, pattern, noisy=False)
    if search.noise == "none":
        return _without_noise(search, clean)

    doubtful = cautious and search.noise == "auto" and n_sources == n_channels and form == "tied"
    plain = None
    if doubtful and not noise.is_worth_learning(search, clean):
        # The start is rough, so the question is put again to a fit.
        plain = _without_noise(search, clean)
        if not noise.is_worth_learning(search, plain.model):
            return plain
    noisy = starts.from_ica(search, n_sources, pattern, noisy=True)
    best = mixtures.refit(search, search.race([noisy, clean], settled or form))
    if settled is None and (freed := noise.free(search, best)) is not best:
        best = mixtures.refit(search, freed)
    if doubtful and not noise.is_shown(search, best):
        return plain or _without_noise(search, best.model)
    return best


def _without_noise(search: Search, start: Model) -> Climb:
    return mixtures.refit(search, search.race([noise.without_noise(search, start)], "fixed"))


def _compile_ahead(search: Search, n_sources: int) -> None:
    """A first call is mostly compilation, and programs compile side by side."""
    data = search.runner.data
    ones = np.ones(len(data.units.reduce), data.dtype)
    noise_var = ones.real if search.noise_var is None else search.noise_var
    normal = standard_normal(n_sources, mixtures.most_gaussians(n_sources), data.dtype)
    like = Model(np.outer(ones, ones[:n_sources]), normal, noise_var, ones)
    search.runner.expect(like)
    ones = ones[:n_sources]
    load_cavities(search.runner.device, Model(np.outer(ones, ones), normal, ones.real, ones))
    if n_sources > 3 and data.pilot_count > 2**13:  # enough to choose the larger mixtures
        search.runner.expect(like.replace(mixture=normal.replace(weights=normal.variances)))
