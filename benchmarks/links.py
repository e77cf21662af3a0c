"""Complex MIMO links, drawn with NumPy alone, and the receivers that bssjax is compared with."""

import itertools
import zlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import bssjax

CONSTELLATIONS = {
    "QPSK": (bssjax.Mixture.qam, 4),
    "8-PSK": (bssjax.Mixture.psk, 8),
    "16-QAM": (bssjax.Mixture.qam, 16),
}


def circular(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


class Burst(NamedTuple):
    x: np.ndarray
    mixing: np.ndarray
    sources: np.ndarray
    labels: np.ndarray
    noise_var: float


class Link(NamedTuple):
    kind: str  # a constellation, or "sparse"
    n_sensors: int
    n_sources: int
    snr: float
    n_samples: int = 2000
    rayleigh: bool = False

    def __str__(self):
        name = f"{self.kind}, {self.n_sensors}x{self.n_sources}, {self.snr:g} dB"
        return name + ", Rayleigh" * self.rayleigh

    @property
    def mixture(self):
        make, order = CONSTELLATIONS[self.kind]
        return make(self.n_sources, order)

    def draw(self, index):
        rng = np.random.default_rng([index, zlib.crc32(self.kind.encode()), *self[1:3]])
        shape = self.n_samples, self.n_sources
        mixing = circular(rng, self.n_sensors, self.n_sources)
        if not self.rayleigh:
            left, values, right = np.linalg.svd(mixing, full_matrices=False)
            mixing = left * np.geomspace(1, 1 / 3, len(values)) @ right
        if self.kind == "sparse":
            labels = rng.random(shape) < 0.2
            sources = circular(rng, *shape) * np.where(labels, 1, 0.03) / 0.2**0.5
        else:
            labels = rng.integers(self.mixture.means.shape[1], size=shape)
            sources = self.mixture.means[0][labels]
        noise_var = (abs(mixing) ** 2).sum(1).mean() / 10 ** (self.snr / 10)
        x = sources @ mixing.T + noise_var**0.5 * circular(rng, self.n_samples, self.n_sensors)
        return Burst(x, mixing, sources, labels, noise_var)


def jade(x, n_sources):
    """Cardoso and Souloumiac's JADE: whiten, allowing for the noise that spare sensors show, and
    diagonalise the fourth cumulants together by Givens rotations. Returns the mixing matrix."""
    x, n = x - x.mean(0), n_sources
    values, axes = np.linalg.eigh(x.T @ x.conj() / len(x))
    scales = np.sqrt(values[-n:] - (values[:-n].mean() if len(values) > n else 0))
    z = x @ axes[:, -n:].conj() / scales
    products = (z[:, :, None] * z[:, None].conj()).reshape(len(z), -1)
    second, pseudo = products.mean(0).reshape(n, n), z.T @ z / len(z)
    cumulants = (products.T @ products / len(z)).reshape(n, n, n, n)
    cumulants -= np.einsum("ij,kl->ijkl", second, second) + np.einsum("il,kj->ijkl", second, second)
    cumulants -= np.einsum("ik,jl->ijkl", pseudo, pseudo.conj())
    matrices, rotation = cumulants.reshape(n, n, -1).transpose(2, 0, 1), np.eye(n, dtype=complex)
    for _ in range(30):
        largest = 0
        for p, q in itertools.combinations(range(n), 2):
            pp, pq, qp, qq = (matrices[:, i, j] for i in (p, q) for j in (p, q))
            terms = np.stack([pp - qq, pq + qp, 1j * (qp - pq)])
            axis = np.linalg.eigh((terms @ terms.conj().T).real)[1][:, -1]
            axis = axis if axis[0] >= 0 else -axis
            cos = np.sqrt((1 + axis[0]) / 2)
            sin, turn = (axis[1] - 1j * axis[2]) / (2 * cos), np.eye(n, dtype=complex)
            turn[np.ix_([p, q], [p, q])] = [[cos, -sin.conj()], [sin, cos]]
            matrices, rotation = turn.conj().T @ matrices @ turn, rotation @ turn
            largest = max(largest, abs(sin))
        if largest < 1e-4:
            break
    return axes[:, -n:] * scales @ rotation


def nearest(estimates, points):
    return abs(estimates[..., None] - points).argmin(-1)


def helped_errors(estimates, burst, points):
    """The symbol error rate of linear estimates, given their best order, phase and scale."""
    gains = estimates.conj().T @ burst.sources
    found, true = linear_sum_assignment(-abs(gains) / np.linalg.norm(estimates, axis=0)[:, None])
    unbiased = (
        estimates[:, found] * (abs(burst.sources) ** 2).sum(0)[true] / gains[found, true].conj()
    )
    return (nearest(unbiased, points) != burst.labels[:, true]).mean()


def lmmse(burst, mixing):
    covariance = mixing @ mixing.conj().T + burst.noise_var * np.eye(len(mixing))
    return burst.x @ np.linalg.solve(covariance, mixing).conj()


def blind_errors(labels, burst, points):
    """The symbol error rate, up to the order of the sources and the constellation's symmetry."""
    turns = [
        turn
        for turn in np.exp(2j * np.pi * np.arange(8) / 8)
        if np.allclose(points[nearest(points * turn, points)], points * turn)
    ]
    renamed = np.stack([nearest(points * turn, points)[labels] for turn in turns])
    errors = (renamed[..., None] != burst.labels[None, :, None]).mean(1).min(0)
    return errors[linear_sum_assignment(errors)].mean()


def with_pilots_alone(burst, points, n_pilots):
    """The labels by maximum likelihood, on the channel that least squares finds from the pilots."""
    mixing = np.linalg.lstsq(burst.sources[:n_pilots], burst.x[:n_pilots])[0]
    labels = np.array(list(itertools.product(range(len(points)), repeat=len(mixing))))
    return labels[(abs(burst.x[:, None] - points[labels] @ mixing) ** 2).sum(2).argmin(1)]


def angle(estimate, truth):
    """The mean of the degrees between matched complex columns."""
    estimate, truth = (one / np.linalg.norm(one, axis=0) for one in (estimate, truth))
    cosines = np.minimum(abs(truth.conj().T @ estimate), 1)
    return np.degrees(np.arccos(cosines[linear_sum_assignment(-cosines)])).mean()
