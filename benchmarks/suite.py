"""The simulated problems of the accuracy benchmark, drawn with NumPy alone."""

import zlib
from typing import NamedTuple

import numpy as np

_SOURCES = {
    "binary": lambda rng, size: rng.choice([-1.0, 1.0], size) + rng.normal(0, 0.1, size),
    "sparse": lambda rng, size: rng.normal(0, np.where(rng.random(size) < 0.2, 1, 0.03)),
    "Laplace": lambda rng, size: rng.laplace(size=size),
    "uniform": lambda rng, size: rng.uniform(-1, 1, size),
    "skewed": lambda rng, size: rng.gamma(1.5, size=size),
    "PAM-4": lambda rng, size: rng.choice([-3.0, -1.0, 1.0, 3.0], size),
}
_NOISES = {
    "unequal noise": lambda rng, shape: (
        rng.normal(size=shape) * rng.permutation(np.geomspace(1, 10, shape[1])) ** 0.5
    ),
    "correlated noise": lambda rng, shape: rng.multivariate_normal(
        np.zeros(shape[1]),
        0.6 ** abs(np.subtract.outer(range(shape[1]), range(shape[1]))),
        shape[0],
    ),
    "heavy-tailed noise": lambda rng, shape: rng.standard_t(3, shape),
}
_MIXED = ("binary", "Laplace", "uniform", "sparse")
KINDS = (*_SOURCES, "mixed")


class Trial(NamedTuple):
    x: np.ndarray
    mixing: np.ndarray
    sources: np.ndarray
    noise_var: float


class Row(NamedTuple):
    kind: str
    n_sensors: int
    n_sources: int
    snr: float
    n_samples: int = 5000
    condition: float = 3
    flaw: str = ""  # a way in which the data are not as the model has them

    def __str__(self):
        length = "" if self.n_samples == 5000 else f", T = {self.n_samples:,}"
        return (
            f"{self.kind}, {self.n_sensors}x{self.n_sources}, {self.snr:g} dB{length}"
            + f", {self.flaw}" * bool(self.flaw)
        )

    def draw(self, index):
        rng = np.random.default_rng([index, zlib.crc32(str(self).encode())])
        n_drawn = self.n_sources + 2 * (self.flaw == "two more sources")
        sources = draw_sources(rng, self.kind, n_drawn, self.n_samples)
        if self.flaw == "shared volatility":
            sources = standardize(sources) * np.exp(0.4 * rng.normal(size=(self.n_samples, 1)))
        trial = mix(rng, sources, self.n_sensors, self.snr, self.condition)
        if self.flaw == "two more sources":  # each a third as strong as the others
            mixing = trial.mixing * np.where(np.arange(n_drawn) < self.n_sources, 1, 1 / 3)
            x = trial.x + trial.sources @ (mixing - trial.mixing).T
            return Trial(x, mixing[:, :-2], trial.sources[:, :-2], trial.noise_var)
        if self.flaw in _NOISES:
            noise = _NOISES[self.flaw](rng, trial.x.shape)
            noise *= (trial.noise_var / noise.var(0).mean()) ** 0.5
            return trial._replace(x=trial.sources @ trial.mixing.T + noise)
        return trial


def draw_sources(rng, kind, n_sources, n_samples):
    kinds = [_MIXED[j % 4] if kind == "mixed" else kind for j in range(n_sources)]
    return np.stack([_SOURCES[one](rng, n_samples) for one in kinds], 1)


def mix(rng, sources, n_sensors, snr, condition=3):
    """Standardise the sources, mix them by a random matrix of that condition, and add noise."""
    sources = standardize(sources)
    rank = min(n_sensors, sources.shape[1])
    left, right = (_orthogonal(rng, size)[:, :rank] for size in (n_sensors, sources.shape[1]))
    mixing = left * np.geomspace(1, 1 / condition, rank) @ right.T
    clean = sources @ mixing.T
    noise_var = clean.var(0).mean() / 10 ** (snr / 10)
    return Trial(clean + rng.normal(0, noise_var**0.5, clean.shape), mixing, sources, noise_var)


def standardize(sources):
    return (sources - sources.mean(0)) / sources.std(0)


def _orthogonal(rng, size):
    basis, upper = np.linalg.qr(rng.normal(size=(size, size)))
    return basis * np.sign(np.diag(upper))


ROWS = [
    Row("binary", 4, 4, 10),
    Row("sparse", 4, 4, 10),
    Row("mixed", 4, 4, 10),
    Row("Laplace", 4, 4, 10),
    Row("skewed", 3, 3, 10),
    Row("mixed", 4, 4, 20),
    Row("PAM-4", 3, 3, 20),
    Row("mixed", 4, 4, 40),
    Row("mixed", 8, 4, 5),
    Row("mixed", 16, 16, 10),
    Row("mixed", 4, 4, 10, 300_000),
    Row("sparse", 2, 3, 25),
    Row("binary", 2, 3, 20),
]

FLAWED_ROWS = [
    *(Row("mixed", m, 4, snr, flaw=flaw) for flaw in _NOISES for m, snr in ((4, 15), (8, 10))),
    Row("mixed", 8, 4, 20, flaw="two more sources"),
    Row("mixed", 4, 4, 20, flaw="two more sources"),
    Row("mixed", 4, 4, 20, flaw="shared volatility"),
    Row("Laplace", 8, 8, 20, flaw="shared volatility"),
]
