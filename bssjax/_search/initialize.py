"""`initialize`: a quick orthogonal ICA, or directions of the data if sources outnumber sensors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from bssjax._model.checks import check_count, check_data, check_key
from bssjax._model.containers import Model
from bssjax._runtime.tracing import compiled
from bssjax._search.histograms import count_bins, fit_histograms, plain_guess, standard_normal

_MOST_SAMPLES = 2**15


class Rough(NamedTuple):
    """A linear separation: `sources` (T, n) have unit variance, of which `tau` is noise."""

    mixing: Float[Array, "m n"]
    offset: Float[Array, " m"]
    noise_var: Float[Array, ""]
    sources: Float[Array, "T n"]
    tau: Float[Array, " n"]


def initialize(
    key: Key[Array, ""], x: Float[Array, "T m"], n_sources: int, n_gaussians: int = 3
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
    weights = jnp.ones(len(x), x.dtype)
    if n_sources > x.shape[1]:
        return start_from_directions(key, x, weights, n_sources, n_gaussians)
    rough = rough_separation(key, x, weights, 0.1, n_sources)
    normal = standard_normal(n_sources, n_gaussians, x.dtype)
    found, scores, _ = fit_histograms(count_bins(rough.sources), rough.tau, normal, (n_gaussians,))
    mixture = jax.tree.map(lambda field: field[jnp.arange(n_sources), scores.argmax(1)], found)
    return Model(rough.mixing, mixture, rough.noise_var, rough.offset)


def _principal_axes(x: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, the whitened data (m, T) with weight-0 samples at 0, and the axes' scales and
    directions. It avoids the covariance, whose condition number float32 may not hold."""
    count = weights.sum()
    mean = weights @ x / count
    centred = (x - mean[None]) * weights[:, None]
    _, scales, axes = jnp.linalg.svd(jnp.linalg.qr(centred, "r") / jnp.sqrt(count))
    scales = jnp.maximum(scales, jnp.finfo(x.dtype).eps * scales[0])
    return mean, (axes / scales[:, None]) @ centred.T, scales, axes


def rough_separation(
    key: Key[Array, ""], x: Array, weights: Array, noise_share: float, n_sources: int
) -> Rough:
    """The noise is what the unused axes hold or, with none, `noise_share` of the weakest."""
    mean, white, scales, axes = _principal_axes(x, weights)
    spare = scales[n_sources:] ** 2
    noise_var = spare.mean() if len(spare) else noise_share * scales[-1] ** 2
    white, scales, axes = white[:n_sources], scales[:n_sources], axes[:n_sources]
    rotation = _fast_ica(key, white, weights)
    tau = noise_var * ((rotation / scales[None]) ** 2).sum(1)
    return Rough((axes.T * scales[None]) @ rotation.T, mean, noise_var, (rotation @ white).T, tau)


def _fast_ica(key: Key[Array, ""], white: Float[Array, "n T"], weights: Array) -> Array:
    """Hyvarinen's symmetric fixed-point iteration, with the log cosh contrast."""

    def iterate(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        rotation, _, count = carry
        squashed = jnp.tanh(rotation @ white)
        slopes = (1 - squashed**2) @ weights
        left, _, right = jnp.linalg.svd(squashed @ white.T - slopes[:, None] * rotation)
        new = left @ right
        return new, abs(1 - abs((new * rotation).sum(1))).max(), count + 1

    def moving(carry: tuple[Array, Array, int]) -> Array:
        return (carry[2] < 5) | ((carry[1] > 1e-5) & (carry[2] < 50))

    guess = jax.random.normal(key, (len(white), len(white)), white.dtype) * len(white) ** -0.5
    return jax.lax.while_loop(moving, iterate, (guess, jnp.ones((), white.dtype), 0))[0]


def start_from_directions(
    key: Key[Array, ""], x: Array, weights: Array, n_sources: int, n_gaussians: int
) -> Model:
    """Columns along loud samples, each drawn far from the lines already taken (as k-means++)."""
    mean, white, scales, axes = _principal_axes(x, weights)
    power = (white**2).sum(0)

    def draw(distances: Array, uniform: Array) -> tuple[Array, Array]:
        edges = jnp.cumsum(distances**2 / (power + 1))
        column = white[:, (edges < uniform * edges[-1]).sum()]
        column /= jnp.linalg.norm(column)
        return jnp.minimum(
            distances, jnp.maximum(power - (column @ white) ** 2, 1e-3 * power)
        ), column

    _, columns = jax.lax.scan(draw, power, jax.random.uniform(key, (n_sources,), x.dtype))
    n_sensors = len(white)
    mixing = (axes.T * scales[None]) @ columns.T * (0.9 * n_sensors / n_sources) ** 0.5
    peaked = weights @ power**2 / weights.sum() > n_sensors * (n_sensors + 2)
    mixture = plain_guess(n_sources, n_gaussians, peaked, x.dtype)
    return Model(mixing, mixture, 0.1 * scales[-1] ** 2, mean)
