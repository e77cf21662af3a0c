"""What the data say of the noise, in closed form: see docs/noise.md.

Unmixed linearly, y = s + e. A source's mixture can absorb the variance of its own e, but not the
covariance N_ij of two. With psi the score functions, that shows in E[psi_i(y_i) psi_j(y_j)].
Noise makes n (n - 1) / 2 such covariances from at most m variances, so it can be tested.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from bssjax._model.algebra import adjoint, cast, n_parts, power
from bssjax._model.containers import Mixture, Model, source_moments

# Of the pairs' departure from independence, noise must explain this share to be believed.
_LEAST_EXPLAINED = 0.7


@dataclass(frozen=True)
class NoiseEvidence:
    """Of `count` samples, on the m channels' noise variances v: the log-likelihood is about
    score v - v' information v / 2. The sources have unit variance."""

    count: int
    score: Float[np.ndarray, " m"]
    information: Float[np.ndarray, "m m"]
    chi_square: float  # of all pairs, against independence
    n_pairs: int  # a complex pair counts as two
    unmixing: Inexact[np.ndarray, "n m"]
    sharpness: Float[np.ndarray, " n"]  # the Fisher information J of each y; its noise is under 1/J

    def along(self, pattern: Float[np.ndarray, " m"]) -> tuple[float, float]:
        """The multiple of a pattern that the noise seems to be, and its standard error."""
        information = max(pattern @ self.information @ pattern, 1e-300)
        return float(pattern @ self.score / information), float(information**-0.5)

    def per_channel(self) -> tuple[float, int]:
        """The part of the chi-square that a variance for each channel explains, and how many of
        those variances are positive."""
        scale = np.sqrt(np.diag(self.information)) + 1e-150
        score, information = self.score / scale, self.information / np.outer(scale, scale)
        information += 1e-9 * np.eye(len(score))
        kept = np.ones(len(score), bool)
        # Least squares without negative values, by pivoting; in blocks at first, which is quicker.
        for turn in range(10 + 2 * len(score)):
            found = np.zeros_like(score)
            found[kept] = np.linalg.solve(information[kept][:, kept], score[kept])
            wrong = np.flatnonzero(np.where(kept, found, information @ found - score + 1e-6) < 0)
            if not len(wrong):
                break
            kept[wrong if turn < 10 else wrong[-1]] ^= True
        found = np.maximum(found, 0)
        explained = found @ (2 * score - information @ found)
        return max(float(explained), 0), min(int(kept.sum()), self.n_pairs)

    @property
    def dispersion(self) -> float:
        """The chi-square that noise leaves, over its degrees of freedom; 1 if that is chance."""
        explained, n_variances = self.per_channel()
        left, freedom = self.chi_square - explained, self.n_pairs - n_variances
        return left / freedom if freedom and left > freedom + 4 * math.sqrt(2 * freedom) + 4 else 1

    @property
    def refutes_noise(self) -> bool:
        """Whether the sources depend on each other in ways that noise mostly fails to explain."""
        unexplained = (self.dispersion - 1) * self.n_pairs
        return unexplained > max((1 - _LEAST_EXPLAINED) * (self.chi_square - self.n_pairs), 0)


def standardize(
    model: Model,
) -> tuple[Inexact[np.ndarray, "m n"], Mixture, Float[np.ndarray, " m"]]:
    """A for sources of zero mean and unit variance, their mixture, and the mean of x."""
    mixture = cast(model.mixture, np.dtype(float))
    mean, var = source_moments(mixture)
    mixture = mixture.replace(
        means=(mixture.means - mean[:, None]) / np.sqrt(var)[:, None],
        variances=mixture.variances / var[:, None],
    )
    return model.mixing * np.sqrt(var), mixture, model.offset + model.mixing @ mean


def linear_unmixing(model: Model) -> tuple[Inexact[np.ndarray, "n m"], Float[np.ndarray, " n"]]:
    """The unbiased unmixing of least noise, to sources of unit variance; and that noise."""
    noise = np.diag(model.noise_var) if model.noise_var.ndim == 1 else model.noise_var
    whitener = np.linalg.inv(np.linalg.cholesky(cast(noise, np.dtype(float))))
    white = np.linalg.pinv(whitener @ standardize(model)[0])
    return white @ whitener, power(white).sum(1)


def weigh_noise(model: Model, rows: Inexact[np.ndarray, "S m"]) -> NoiseEvidence:
    """The model's A need only be near the truth, and its noise does not matter if m = n."""
    (mixing, mixture, centre), count = standardize(model), len(rows)
    unmixing, tau = linear_unmixing(model)
    centred = (rows - centre).T
    y = cast(unmixing @ centred, np.dtype(np.float32))
    psi = _score_functions(mixture, tau, y)
    y -= y.mean(1, keepdims=True)
    psi -= psi.mean(1, keepdims=True)
    # Scaled so that E[psi y] = 1, as it is for a true score function.
    crossed, paired = cast((psi @ adjoint(y) / count, psi @ adjoint(psi) / count), np.dtype(float))
    gain = 1 / np.maximum(np.diag(crossed).real, 1e-6)
    crossed, paired = crossed * gain[:, None], paired * np.outer(gain, gain)
    sharpness, var = np.diag(paired).real, power(y).mean(1).astype(float) + 1e-30

    # What is left of each pair's score once those of A_ij and A_ji have had their share.
    i, j = np.triu_indices(len(y), 1)
    kappa = np.maximum(sharpness * var, 1 + 1e-3)
    det, d = kappa[i] * kappa[j] - 1, n_parts(y)
    shares = sharpness * (kappa[:, None] - 1) * crossed
    score = paired[i, j] - (shares + adjoint(shares))[i, j] / det
    root = np.sqrt(d * count * sharpness[i] * sharpness[j] * (kappa[i] - 1) * (kappa[j] - 1) / det)
    z, design = d * count * score / root, unmixing[i] * unmixing[j].conj() * root[:, None]
    total_score, information = (z.conj() @ design).real, (adjoint(design) @ design).real

    if len(mixing) > len(y) and model.noise_var.ndim == 1:  # the noise outside the span of A
        outside = (np.eye(len(mixing)) - mixing @ unmixing) / model.noise_var[:, None]
        total_score = total_score + d * power(outside @ centred).sum(1) / 2
        information = information + d * count * power(outside) / 2
    chi_square = float(power(z).sum())
    return NoiseEvidence(
        count, total_score, information, chi_square, d * len(z), unmixing, sharpness
    )


def _score_functions(
    mixture: Mixture, tau: Float[np.ndarray, " n"], y: Inexact[np.ndarray, "n S"]
) -> Inexact[np.ndarray, "n S"]:
    """Minus the slope of each source's log-density, once blurred by its noise."""
    psi = np.empty_like(y)
    for source, (weights, means, variances) in enumerate(zip(*vars(mixture).values(), strict=True)):
        fields = (field[weights > 0, None] for field in (weights, means, variances + tau[source]))
        weights, means, variances = cast(tuple(fields), y.dtype)
        slopes = (y[source] - means) / variances
        logs = np.log(weights) - (np.log(variances) + power(slopes) * variances) * (n_parts(y) / 2)
        heights = np.exp(np.maximum(logs - logs.max(0), -60))
        psi[source] = (heights * slopes).sum(0) / heights.sum(0)
    return psi
