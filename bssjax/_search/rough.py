"""First models: a quick orthogonal ICA, or directions of the data if sources outnumber sensors.

They take JAX arrays, or NumPy arrays, for which there is nothing to compile.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Inexact

from bssjax._model.algebra import adjoint, n_parts, power
from bssjax._model.containers import Model
from bssjax._runtime.tracing import iterate
from bssjax._search.histograms import plain_guess

Array = Any  # of either library
Rows = Inexact[Array, "T m"]


class Rough(NamedTuple):
    """A linear separation: `sources` (T, n) have unit variance, of which `tau` is noise."""

    mixing: Inexact[Array, "m n"]
    offset: Inexact[Array, " m"]
    noise_var: Float[Array, ""]
    sources: Inexact[Array, "T n"]
    tau: Float[Array, " n"]


def _principal_axes(x: Rows) -> tuple[Any, Any, Any, Any]:
    """The mean, the whitened data (m, T), and the axes' scales and directions, in rows. It avoids
    the covariance, whose condition number float32 may not hold."""
    xp = x.__array_namespace__()
    mean = x.mean(0)
    centred = x - mean[None]
    _, scales, axes = xp.linalg.svd(xp.linalg.qr(centred, "r") / len(x) ** 0.5)
    scales = xp.maximum(scales, xp.finfo(x.dtype).eps * scales[0])
    return mean, (axes.conj() / scales[:, None]) @ centred.T, scales, axes


def rough_separation(
    guess: Inexact[Array, "n n"], x: Rows, noise_share: float, by_kurtosis: bool
) -> Rough:
    """From a random `guess`. The noise is what the unused axes hold or, with none, `noise_share`
    of the weakest."""
    mean, white, scales, axes = _principal_axes(x)
    n_sources = len(guess)
    unused = scales[n_sources:] ** 2
    noise_var = unused.mean() if len(unused) else noise_share * scales[-1] ** 2
    white, scales, axes = white[:n_sources], scales[:n_sources], axes[:n_sources]
    rotation = _fast_ica(guess * n_sources**-0.5, white, by_kurtosis)
    tau = noise_var * power(rotation / scales[None]).sum(1)
    mixing = (axes.T * scales[None]) @ adjoint(rotation)
    return Rough(mixing, mean, noise_var, (rotation @ white).T, tau)


def _contrast(y: Inexact[Array, "n T"], by_kurtosis: bool) -> tuple[Any, Any, Any]:
    """phi(y) = |y|^2 y or tanh|y| y / |y|, and the means of its slopes in y and in conj(y)."""
    xp = y.__array_namespace__()
    if by_kurtosis:
        return power(y) * y, 2 * power(y).mean(1), (y**2).mean(1)
    if n_parts(y) == 1:
        squashed = xp.tanh(y)
        return squashed, 1 - (squashed**2).mean(1), xp.zeros_like(y[:, 0])
    size = abs(y) + 1e-12
    gain, slope = xp.tanh(size) / size, 1 - xp.tanh(size) ** 2
    return gain * y, (slope + gain).mean(1) / 2, ((slope - gain) * (y / size) ** 2).mean(1) / 2


def _fast_ica(guess: Any, white: Inexact[Array, "n T"], by_kurtosis: bool) -> Any:
    """Hyvarinen's symmetric fixed-point iteration, with Novey and Adali's term for complex sources
    that are not circular."""
    xp, count = white.__array_namespace__(), white.shape[1]
    pseudo_covariance = white @ white.T / count

    def turn(carry: tuple) -> tuple:
        rotation, _, index = carry
        squashed, slopes, conjugate_slopes = _contrast(rotation @ white, by_kurtosis)
        step = squashed @ adjoint(white) / count - slopes[:, None] * rotation
        step -= conjugate_slopes[:, None] * (rotation @ pseudo_covariance).conj()
        left, _, right = xp.linalg.svd(step)
        new = left @ right
        return new, abs(1 - abs((new * rotation.conj()).sum(1))).max(), index + 1

    def moving(carry: tuple) -> Any:
        return (carry[2] < 5) | ((carry[1] > 1e-5) & (carry[2] < 50))

    return iterate(xp, moving, turn, (guess, xp.ones((), white.real.dtype), 0))[0]


def start_from_directions(uniform: Float[Array, " n"], x: Rows, n_gaussians: int) -> Model:
    """Columns along loud samples, each drawn far from the lines already taken (as k-means++)."""
    xp = x.__array_namespace__()
    mean, white, scales, axes = _principal_axes(x)
    distances = loudness = power(white).sum(0)
    columns = []
    for lot in uniform:
        edges = xp.cumsum(distances**2 / (loudness + 1))
        column = white[:, (edges < lot * edges[-1]).sum()]
        columns.append(column / xp.linalg.norm(column))
        apart = loudness - power(columns[-1].conj() @ white)
        distances = xp.minimum(distances, xp.maximum(apart, 1e-3 * loudness))
    n_sensors, n_sources = len(white), len(columns)
    mixing = (axes.T * scales[None]) @ xp.stack(columns, 1) * (0.9 * n_sensors / n_sources) ** 0.5
    peaked = (loudness**2).mean() > n_sensors * (n_sensors + 2 / n_parts(x))
    mixture = plain_guess(n_sources, n_gaussians, xp.asarray(peaked), x.dtype)
    return Model(mixing, mixture, 0.1 * scales[-1] ** 2, mean)
