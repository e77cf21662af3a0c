"""`initialize`: a start for `fit`."""

import jax
from jaxtyping import Array, Inexact, Key

from bssjax._model.checks import check_count, check_key
from bssjax._model.containers import Model
from bssjax._runtime.tracing import compiled
from bssjax._stages import ica
from bssjax._stages.constraints import check_tall
from bssjax._stages.histograms import count_bins, fit_histograms
from bssjax._stages.noise_evidence import unmix
from bssjax._stages.search import SEARCH_SAMPLES


def initialize(
    key: Key[Array, ""], x: Inexact[Array, "T m"], n_sources: int, n_gaussians: int = 3
) -> Model:
    """A start for `fit`, from x (T, m): scalar noise and `n_gaussians` for each source.

    It is pure, so `vmap` over keys gives several starts. With more sources than sensors a start
    is little better than random: fit several, and keep the one with the best likelihood.
    """
    x = check_tall(x)
    counts = check_count("n_sources", n_sources), check_count("n_gaussians", n_gaussians)
    return _initialize(check_key(key), x, *counts)


@compiled("n_sources", "n_gaussians")
def _initialize(key: Key[Array, ""], x: Array, n_sources: int, n_gaussians: int) -> Model:
    x = jax.lax.stop_gradient(x)
    if len(x) > SEARCH_SAMPLES:
        key, row_key = jax.random.split(key)
        x = x[jax.random.randint(row_key, (SEARCH_SAMPLES,), 0, len(x))]
    if n_sources > x.shape[1]:
        uniform = jax.random.uniform(key, (n_sources,), x.real.dtype)
        return ica.from_directions(uniform, x, n_gaussians)
    guess = jax.random.normal(key, (n_sources, n_sources), x.dtype)
    model = ica.fast_ica(guess, x, ica.NOISE_GUESS, by_kurtosis=True)
    r, tau = unmix(model, x)
    mixture, _ = fit_histograms(count_bins(r), tau, [n_gaussians], 0, n_gaussians)
    return model.replace(mixture=mixture)
