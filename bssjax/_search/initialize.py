"""`initialize`: a start for `fit`."""

import jax
from jaxtyping import Array, Inexact, Key

from bssjax._model.algebra import n_parts
from bssjax._model.checks import check_count, check_data, check_key
from bssjax._model.containers import Model
from bssjax._runtime.tracing import compiled
from bssjax._search.histograms import count_bins, fit_histograms
from bssjax._search.rough import rough_separation, start_from_directions

_MOST_SAMPLES = 2**15


def initialize(
    key: Key[Array, ""], x: Inexact[Array, "T m"], n_sources: int, n_gaussians: int = 3
) -> Model:
    """A start for `fit`, from x (T, m): scalar noise and `n_gaussians` for each source.

    It is pure, so `vmap` over keys gives several starts. With more sources than sensors a start
    is little better than random: fit several, and keep the one with the best likelihood.
    """
    x = check_data(x)
    if len(x) <= x.shape[1]:
        raise ValueError(
            f"x is {x.shape}, and needs more rows (samples) than columns: transpose it?"
        )
    counts = check_count("n_sources", n_sources), check_count("n_gaussians", n_gaussians)
    return _initialize(check_key(key), x, *counts)


@compiled("n_sources", "n_gaussians")
def _initialize(key: Key[Array, ""], x: Array, n_sources: int, n_gaussians: int) -> Model:
    x = jax.lax.stop_gradient(x)
    if len(x) > _MOST_SAMPLES:
        key, row_key = jax.random.split(key)
        x = x[jax.random.randint(row_key, (_MOST_SAMPLES,), 0, len(x))]
    if n_sources > x.shape[1]:
        uniform = jax.random.uniform(key, (n_sources,), x.real.dtype)
        return start_from_directions(uniform, x, n_gaussians)
    guess = jax.random.normal(key, (n_sources, n_sources), x.dtype)
    rough = rough_separation(guess, x, 0.1, by_kurtosis=n_parts(x) == 2)
    mixture, _ = fit_histograms(count_bins(rough.sources), rough.tau, [n_gaussians])[0]
    return Model(rough.mixing, mixture, rough.noise_var, rough.offset)
