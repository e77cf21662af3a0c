"""First guesses at A: FastICA, or directions of the data if sources outnumber channels.

Both take the noise to be equal in all channels, and return a model with one variance for it.
"""

from typing import Any

from jaxtyping import Float, Inexact

from bssjax._model.algebra import adjoint, n_parts, namespace, phase, power
from bssjax._model.containers import Model
from bssjax._runtime.tracing import choose, iterate
from bssjax._stages.channels import Array, Rows, principal_axes, tiny
from bssjax._stages.histograms import plain_guess, standard_normal

# FastICA slows down near a saddle too, so it gets a few steps before it may stop.
_LEAST_STEPS, _MOST_STEPS = 5, 50
# It has settled once no row's cosine with its last is further from 1: a quarter of a degree.
_SETTLED = 1e-5
# The share of the weakest direction's variance that a start takes for noise, if nothing shows it.
NOISE_GUESS = 0.1


def _whiten(x: Rows) -> tuple[Any, Inexact[Array, "m T"], Inexact[Array, "m m"], Any]:
    """The mean, the whitened data, the matrix that undoes that, and the axes' variances."""
    xp, mean = namespace(x), x.mean(0)
    scales, axes = principal_axes(centred := x - mean[None])
    scales = xp.maximum(scales, xp.finfo(x.dtype).eps * scales[0])
    return mean, (axes.conj() / scales[:, None]) @ centred.T, axes.T * scales[None], scales**2


def fast_ica(guess: Inexact[Array, "n n"], x: Rows, noise_share: float, by_kurtosis: Any) -> Model:
    """From a random `guess`, with standard normal sources and each column's largest entry positive.
    The noise is what the unused axes hold or, with none, `noise_share` of the weakest."""
    (mean, white, colour, variances), n_sources = _whiten(x), len(guess)
    spare = variances[n_sources:]
    rotation = _fixed_point(guess * n_sources**-0.5, white[:n_sources], by_kurtosis)
    mixing = colour[:, :n_sources] @ adjoint(rotation)
    mixing *= phase(leading_entries(mixing)).conj()[None]
    noise_var = spare.mean() if len(spare) else noise_share * variances[-1]
    return Model(mixing, standard_normal(n_sources, 1, x.dtype), noise_var, mean)


def leading_entries(mixing: Inexact[Array, "m n"]) -> Inexact[Array, " n"]:
    return namespace(mixing).take_along_axis(mixing, abs(mixing).argmax(0)[None], 0)[0]


def _contrast(y: Inexact[Array, "n T"], by_kurtosis: Any) -> tuple[Any, Any, Any]:
    """phi(y) = tanh|y| y / |y|, or |y|^2 y for complex y `by_kurtosis`; and the means of its slopes
    in y and in conj(y)."""
    xp = namespace(y)
    if n_parts(y) == 1:
        squashed = xp.tanh(y)
        return squashed, 1 - (squashed**2).mean(1), xp.zeros_like(y[:, 0])
    size = abs(y) + tiny(y)
    squashed = xp.tanh(size)
    gain, slope = choose(by_kurtosis, (size**2, 3 * size**2), (squashed / size, 1 - squashed**2))
    return gain * y, (slope + gain).mean(1) / 2, ((slope - gain) * (y / size) ** 2).mean(1) / 2


def _fixed_point(guess: Any, white: Inexact[Array, "n T"], by_kurtosis: Any) -> Any:
    """Hyvarinen's symmetric iteration, with Novey and Adali's term for complex sources that are
    not circular."""
    xp, count = namespace(white), white.shape[1]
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
        return (carry[2] < _LEAST_STEPS) | ((carry[1] > _SETTLED) & (carry[2] < _MOST_STEPS))

    return iterate(xp, moving, turn, (guess, xp.ones((), white.real.dtype), 0))[0]


def from_directions(uniform: Float[Array, " n"], x: Rows, n_gaussians: int) -> Model:
    """Columns along loud samples, each drawn far from the lines already taken (as k-means++)."""
    xp, (mean, white, colour, variances) = namespace(x), _whiten(x)
    distances = loudness = power(white).sum(0)
    columns = []
    for lot in uniform:
        edges = xp.cumsum(distances**2 / (loudness + 1))
        column = white[:, (edges < lot * edges[-1]).sum()]
        columns.append(column / xp.linalg.norm(column))
        apart = loudness - power(columns[-1].conj() @ white)
        # A sample on a line keeps some chance, or data on few lines would leave none to draw.
        distances = xp.minimum(distances, xp.maximum(apart, 1e-3 * loudness))
    n_channels, n_sources = len(white), len(columns)
    mixing = colour @ xp.stack(columns, 1) * ((1 - NOISE_GUESS) * n_channels / n_sources) ** 0.5
    peaked = (loudness**2).mean() > n_channels * (n_channels + 2 / n_parts(x))  # a Gaussian's
    mixture = plain_guess(n_sources, n_gaussians, xp.asarray(peaked), x.dtype)
    return Model(mixing, mixture, NOISE_GUESS * variances[-1], mean)
