"""What the data say of the noise, in closed form: see docs/noise.md.

Unmixed linearly, y = s + e. A source's mixture can absorb the variance of its own e, but not the
covariance N_ij of two. With psi the score functions, that shows in E[psi_i(y_i) psi_j(y_j)].
Noise makes n (n - 1) / 2 such covariances from at most m variances, so it can be tested.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model import blurred
from bssjax._model.algebra import adjoint, n_parts, namespace, power
from bssjax._model.containers import Mixture, Model, rescale, source_moments
from bssjax._runtime.tracing import each, iterate
from bssjax._stages.channels import Array, PerChannel, Rows, tiny, widen

# Of the pairs' departure from independence, noise must explain this share to be believed.
_LEAST_EXPLAINED = 0.7
# A chi-square is put down to chance up to this many of its standard deviations, and as much again.
_CHANCE = 4
# J var(y) is 1 for a Gaussian. It is kept above that, where A would have no information at all.
LEAST_KAPPA = 1.001
# Least squares without negative values swaps all its wrong unknowns for this many turns, which is
# quick but can cycle, and then one at a time.
_QUICK_TURNS = 10


class NoiseEvidence(NamedTuple):
    """Of `count` samples, on the m channels' noise as multiples v of the model's: the
    log-likelihood is about score v - v' information v / 2. The sources have unit variance."""

    count: Any
    score: PerChannel
    information: Float[Array, "m m"]
    slopes: Float[Array, "n m"]  # the noise on each y is slopes @ v
    sharpness: Float[Array, " n"]  # the Fisher information J of each y; its noise is under 1/J
    # The part of the pairs' chi-square that a variance for each channel explains, and how many of
    # those variances are positive.
    explained: Any
    n_variances: Any
    dispersion: Any  # the chi-square that is left, over its degrees of freedom; 1 if that is chance
    refutes_noise: Any  # noise mostly fails to explain how the sources depend on each other

    def level(self) -> tuple[Any, Any]:
        """The multiple of the model's noise that the noise seems to be, and its standard error."""
        information = abs(self.information.sum()) + tiny(self.score) ** 2
        return self.score.sum() / information, information**-0.5


def unit_sources(model: Model) -> Model:
    """The same model with sources of zero mean and unit variance."""
    mean, var = source_moments((model := widen(model)).mixture)
    return rescale(model, mean, var**0.5)


def whiten_noise(
    noise_var: Any, columns: Inexact[Array, "m k"], transposed: bool = False
) -> Inexact[Array, "m k"]:
    """By the triangular map that gives unit noise, or by its adjoint."""
    xp = namespace(noise_var, columns)
    if noise_var.ndim == 2:
        root = xp.linalg.cholesky(noise_var)
        return xp.linalg.solve(adjoint(root) if transposed else root, columns)
    return columns / xp.sqrt(noise_var).reshape(-1, 1)


def linear_unmixing(model: Model) -> tuple[Inexact[Array, "n m"], Float[Array, " n"]]:
    """The unbiased unmixing of least noise, to sources of unit variance; and that noise."""
    xp, model = namespace(model), unit_sources(model)
    whitener = whiten_noise(model.noise_var, xp.eye(len(model.mixing), dtype=model.mixing.dtype))
    white = xp.linalg.pinv(whitener @ model.mixing, rtol=xp.finfo(whitener.dtype).eps)
    return white @ whitener, power(white).sum(1)


def unmix(model: Model, rows: Rows, unit: bool = True) -> tuple[Rows, Float[Array, " n"]]:
    """y (S, n) by the `linear_unmixing`, and its noise; if not `unit`, in the model's scale."""
    (unmixing, tau), (mean, var) = linear_unmixing(model), source_moments(model.mixture)
    y = (unmixing @ (rows - (model.offset + model.mixing @ mean)[None]).T).T.astype(rows.dtype)
    return (y, tau) if unit else (mean[None] + y * var[None] ** 0.5, tau * var)


def weigh_noise(model: Model, rows: Rows) -> NoiseEvidence:
    """The model's A need only be near the truth, and its noise does not matter if m = n."""
    xp, count, d, model = namespace(rows), len(rows), n_parts(rows), unit_sources(model)
    noise_var = model.noise_var.diagonal().real if model.noise_var.ndim == 2 else model.noise_var
    unmixing, tau = linear_unmixing(model)
    centred = (rows - model.offset[None]).T
    y = (unmixing @ centred).astype(rows.dtype)
    psi = _score_functions(model.mixture, tau, y)
    y, psi = y - y.mean(1, keepdims=True), psi - psi.mean(1, keepdims=True)
    crossed, paired, var = widen((psi @ adjoint(y), psi @ adjoint(psi), power(y).mean(1)))
    # Scaled so that E[psi y] = 1, as it is for a true score function.
    gain = 1 / xp.maximum(crossed.diagonal().real / count, xp.finfo(y.dtype).eps)
    crossed, paired = crossed * gain[:, None] / count, paired * xp.outer(gain, gain) / count
    sharpness = paired.diagonal().real + tiny(y)

    # What is left of each pair's score once those of A_ij and A_ji have had their share.
    i, j = np.triu_indices(len(y), 1)
    kappa = xp.maximum(sharpness * var, LEAST_KAPPA)
    det, excess = kappa[i] * kappa[j] - 1, sharpness * (kappa - 1)
    shares = sharpness[None] * (kappa[:, None] - 1) * crossed
    score = paired[i, j] - (shares + adjoint(shares))[i, j] / det
    root = xp.sqrt(d * count * excess[i] * (excess[j] / det))
    white = unmixing * xp.sqrt(noise_var)[None]
    z, design = d * count * score / root, white[i] * white[j].conj() * root[:, None]
    score, information = (z.conj() @ design).real, (adjoint(design) @ design).real

    if len(noise_var) > len(y) and model.noise_var.ndim == 1:  # the noise outside the span of A
        outside = xp.eye(len(noise_var)) - whiten_noise(noise_var, model.mixing) @ white
        score += d * power(outside @ whiten_noise(noise_var, centred)).sum(1) / 2
        information += d * count * power(outside) / 2
    verdict = judge_pairs(power(z).sum(), d * len(z), score, information)
    return NoiseEvidence(count, score, information, power(white), sharpness, *verdict)


def _score_functions(
    mixture: Mixture, tau: Float[Array, " n"], y: Inexact[Array, "n S"]
) -> Inexact[Array, "n S"]:
    """Minus the slope of each source's log-density, once blurred by its noise."""
    xp = namespace(y)

    def of_source(arrays: tuple) -> Any:
        weights, means, variances, tau, values = arrays
        used = (weights > 0 if xp is np else slice(None)), None  # the host can skip the padding
        law = blurred.blur(weights[used], means[used], variances[used], tau[None])
        return -blurred.tilt(law, values).slope

    real = y.real.dtype
    fields = mixture.weights.astype(real), mixture.means.astype(y.dtype)
    return each(xp, of_source, (*fields, mixture.variances.astype(real), tau.astype(real), y))


def _best_variances(score: PerChannel, information: Float[Array, "m m"]) -> tuple[Any, Any]:
    """The chi-square that variances of 0 or more explain, and how many are above 0."""
    xp, size = namespace(score), len(score)
    scale = xp.sqrt(information.diagonal()) + tiny(score)
    # Few pairs leave some combinations of the variances open.
    identity, ridge = xp.eye(size, dtype=score.dtype), xp.finfo(score.dtype).eps ** 0.6
    score, information = score / scale, information / scale[None] / scale[:, None]
    information += ridge * identity

    def pivot(carry: tuple) -> tuple:
        kept, _, wrong, turn = carry
        last = xp.cumsum(wrong) == wrong.sum()
        kept = kept ^ (wrong & (last | (turn <= _QUICK_TURNS)))
        found = xp.linalg.solve(xp.where(xp.outer(kept, kept), information, identity), score * kept)
        return kept, found, xp.where(kept, found, information @ found - score + ridge) < 0, turn + 1

    def going(carry: tuple) -> Any:
        return carry[2].any() & (carry[3] < _QUICK_TURNS + 2 * size)

    kept, found, *_ = iterate(
        xp, going, pivot, (xp.zeros(size, bool), score, xp.ones(size, bool), 0)
    )
    found = xp.maximum(found, 0)
    return xp.maximum(found @ (2 * score - information @ found), 0), kept.sum()


def judge_pairs(chi_square: Any, n_pairs: int, score: PerChannel, information: Any) -> tuple:
    """The last four fields of `NoiseEvidence`. A complex pair counts as two."""
    xp, (explained, n_variances) = namespace(score), _best_variances(score, information)
    n_variances = xp.minimum(n_variances, n_pairs).astype(chi_square.dtype)
    left, freedom = chi_square - explained, n_pairs - n_variances
    excessive = (freedom > 0) & (left > freedom + _CHANCE * (xp.sqrt(2 * freedom) + 1))
    dispersion = xp.where(excessive, left / xp.maximum(freedom, 1), 1)
    allowed = xp.maximum((1 - _LEAST_EXPLAINED) * (chi_square - n_pairs), 0)
    return explained, n_variances, dispersion, (dispersion - 1) * n_pairs > allowed
