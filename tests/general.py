"""The model for real or complex data and any label prior, by brute force in NumPy.

Like `reference`, it shares no code with the library.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import bssjax

SHAPES = {"square": (2, 2, 0), "tall": (3, 2, 2), "wide": (2, 3, 1)}  # m, n, the noise's axes


def normal(rng, shape, kind):
    parts = rng.normal(size=(2, *np.atleast_1d(shape)))
    return parts[0] if kind is float else (parts[0] + 1j * parts[1]) / 2**0.5


def random_model(rng, shape, kind):
    m, n, noise_axes = SHAPES[shape]
    mixture = bssjax.Mixture(
        rng.dirichlet([5] * 2, n), normal(rng, (n, 2), kind), rng.uniform(0.1, 0.4, (n, 2))
    )
    root = 0.2 * normal(rng, (m, 2 * m), kind)
    noise = root @ root.conj().T + 0.03 * np.eye(m)
    noise = [noise[0, 0].real, np.diag(noise).real, noise][noise_axes]
    mixing = np.eye(m, n) + 0.4 * normal(rng, (m, n), kind)
    return bssjax.Model(mixing, mixture, noise, 0.3 * normal(rng, m, kind))


def noise_matrix(model):
    noise = np.asarray(model.noise_var)
    return noise if noise.ndim == 2 else np.diag(noise * np.ones(len(model.mixing)))


def draw(rng, model, label_prior):
    """x, the sources and their labels."""
    kind = complex if np.iscomplexobj(model.mixing) else float
    labels = (rng.random(label_prior.shape[:2])[..., None] > label_prior.cumsum(2)[..., :-1]).sum(2)
    at = np.arange(labels.shape[1]), labels
    spread = np.sqrt(model.mixture.variances[at])
    sources = model.mixture.means[at] + spread * normal(rng, labels.shape, kind)
    root = np.linalg.cholesky(noise_matrix(model))
    noise = normal(rng, (len(labels), len(root)), kind) @ root.T
    return sources @ model.mixing.T + model.offset + noise, sources, labels


class Exact(NamedTuple):
    log_likelihood: float
    labels: np.ndarray  # (K, n)
    chances: np.ndarray  # (K, T)
    theta: np.ndarray  # (K, T, n)
    spread: np.ndarray  # (K, n, n)

    @property
    def mean(self):
        return np.einsum("kt,ktn->tn", self.chances, self.theta)

    @property
    def covariance(self):
        apart = self.theta - self.mean
        between = np.einsum("kt,kti,ktj->tij", self.chances, apart, apart.conj())
        return between + np.einsum("kt,kij->tij", self.chances, self.spread)

    def probabilities(self, q):
        return np.einsum("kt,knq->tnq", self.chances, self.labels[..., None] == np.arange(q))


def infer(model, x, label_prior=None):
    (weights, means, variances), a = (
        map(np.asarray, vars(model.mixture).values()),
        np.asarray(model.mixing),
    )
    prior = weights[None] if label_prior is None else label_prior
    half, sources = 1 if np.iscomplexobj(x) else 0.5, np.arange(len(weights))
    labels = np.array(list(itertools.product(range(weights.shape[1]), repeat=len(weights))))
    terms = []
    for z in labels:
        gamma = np.diag(variances[sources, z])
        covariance = a @ gamma @ a.conj().T + noise_matrix(model)
        gain = gamma @ a.conj().T @ np.linalg.inv(covariance)
        error = x - np.asarray(model.offset) - a @ means[sources, z]
        squares = (error.conj() * np.linalg.solve(covariance, error.T).T).sum(1).real
        with np.errstate(divide="ignore"):
            log_joint = np.log(prior[:, sources, z]).sum(1)
        log_joint = log_joint - half * (squares + np.linalg.slogdet(np.pi / half * covariance)[1])
        terms.append((log_joint, means[sources, z] + error @ gain.T, gamma - gain @ a @ gamma))
    log_joint, theta, spread = map(np.array, zip(*terms, strict=True))
    evidence = logsumexp(log_joint, 0)
    return Exact(evidence.sum(), labels, np.exp(log_joint - evidence), theta, spread)


def em_step(model, x, prior, label_prior=None):
    """Every parameter from one posterior: A, then the offset, then the noise; and the mixtures."""
    found, (m, n) = infer(model, x, label_prior), model.mixing.shape
    half, mean, hidden = 1 if np.iscomplexobj(x) else 0.5, found.mean, found.covariance.sum(0)
    precision = np.linalg.inv(noise_matrix(model))
    system = (
        np.kron(precision, (mean.T @ mean.conj() + hidden).T) + np.eye(m * n) / prior.mixing_var
    )
    target = precision @ (x - model.offset).T @ mean.conj() + prior.mixing_mean / prior.mixing_var
    mixing = np.linalg.solve(system, target.ravel()).reshape(m, n)
    offset = (x - mean @ mixing.T).mean(0)
    error = x - offset - mean @ mixing.T
    noise = (error.T @ error.conj() + mixing @ hidden @ mixing.conj().T) / len(x)
    noise = [np.diag(noise).real.mean(), np.diag(noise).real, noise][np.ndim(model.noise_var)]

    shares = found.chances[..., None, None] * (found.labels[:, None, :, None] == np.arange(2))
    counts = shares.sum((0, 1))
    means = (shares * found.theta[..., None]).sum((0, 1)) / counts
    within = np.diagonal(found.spread, 0, 1, 2).real[:, None, :, None]
    scatter = (shares * (abs(found.theta[..., None] - means) ** 2 + within)).sum((0, 1))
    variances = (half * scatter + prior.variance_rate) / (half * counts + prior.variance_shape - 1)
    weights = counts / len(x) if label_prior is None else model.mixture.weights
    return bssjax.Model(mixing, bssjax.Mixture(weights, means, variances), noise, offset)


def problem(shape, kind, with_label_prior=False, n_samples=120):
    """A model that did not make x, x, its sources, a prior, and a label prior with zeros."""
    rng = np.random.default_rng(0)
    truth, model = (random_model(rng, shape, kind) for _ in range(2))
    label_prior = rng.dirichlet([1, 1], (n_samples, truth.mixing.shape[1]))
    label_prior[::5] = label_prior[::5].round()
    x, sources, _ = draw(rng, truth, label_prior)
    prior = bssjax.Prior(truth.mixing + 0.1, 0.02, 4.0, 0.7)
    return model, x, sources, prior, label_prior if with_label_prior else None
