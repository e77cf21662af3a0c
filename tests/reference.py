"""The paper's formulas in plain NumPy, by brute force over the label vectors.

It shares no code with the library, and keeps the printed form of each formula where the library
takes a shorter way. Equations are named by their LaTeX labels. Samples are in rows.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    mixing: np.ndarray  # (m, n)
    weights: np.ndarray  # (n, q); a weight of 0 is padding
    means: np.ndarray  # (n, q)
    variances: np.ndarray  # (n, q)
    noise: np.ndarray  # (m, m)
    offset: np.ndarray  # (m,)


class Prior(NamedTuple):
    """The defaults are flat."""

    mixing_mean: np.ndarray = 0.0
    mixing_var: np.ndarray = np.inf
    alpha: float = 1.0
    beta: float = 0.0


class Posterior(NamedTuple):
    """p(s | x) as a mixture of K Gaussians."""

    labels: np.ndarray  # (K, n)
    log_joint: np.ndarray  # (K, T): log p(z, x)
    log_evidence: np.ndarray  # (T,): log p(x)
    probabilities: np.ndarray  # (K, T): p(z | x)
    theta: np.ndarray  # (K, T, n)
    covariance: np.ndarray  # (K, n, n)


def parameters(model):
    """The numbers of a library model, in float64, with the noise as a matrix."""
    mixture = model.mixture
    mixing, weights, means, variances, noise, offset = (
        np.asarray(value, np.float64)
        for value in (
            model.mixing,
            mixture.weights,
            mixture.means,
            mixture.variances,
            model.noise_var,
            model.offset,
        )
    )
    ones = np.ones(len(mixing))
    noise = noise if noise.ndim == 2 else np.diag(noise * ones)
    return Parameters(mixing, weights, means, variances, noise, offset * ones)


def given_label(p, x, z):
    """log p(z, x), theta_xz (`moyenne`) and V_xz (`variance`) for one label vector."""
    rows = np.arange(len(z))
    a, m_z, gamma = p.mixing, p.means[rows, z], np.diag(p.variances[rows, z])
    r_z = np.linalg.inv(a @ gamma @ a.T + p.noise)
    residual = x - p.offset - a @ m_z
    theta = m_z + residual @ (gamma @ a.T @ r_z).T
    v = gamma - gamma @ a.T @ r_z @ a @ gamma
    exponent = -0.5 * np.einsum("ti,ti->t", residual @ r_z, residual)
    constant = np.log(p.weights[rows, z]).sum() + 0.5 * np.linalg.slogdet(r_z / (2 * np.pi))[1]
    return constant + exponent, theta, v


def printed_label_probabilities(p, x):
    """p(z | x), shaped (K, T), with the determinants and Q_xz just as section III prints them."""
    a, identity = p.mixing, np.eye(len(p.mixing))
    values = []
    for z in label_vectors(p):
        rows = np.arange(len(z))
        gamma = np.diag(p.variances[rows, z])
        spread = a @ gamma @ a.T
        r_z = np.linalg.inv(spread + p.noise)
        q_xz = (identity - r_z @ spread) @ np.linalg.inv(p.noise) @ (identity - spread @ r_z)
        q_xz += r_z @ spread @ r_z
        residual = a @ p.means[rows, z] - (x - p.offset)
        k_zx = -0.5 * np.einsum("ti,ij,tj->t", residual, q_xz, residual)
        ratio = np.linalg.det(given_label(p, x, z)[2]) / np.linalg.det(gamma)
        values.append(p.weights[rows, z].prod() * np.sqrt(ratio) * np.exp(k_zx))
    return np.array(values) / np.sum(values, axis=0)


def label_vectors(p):
    return np.array(list(itertools.product(*(np.flatnonzero(row) for row in p.weights))))


def posterior(p, x):
    labels = label_vectors(p)
    log_joint, theta, v = map(np.array, zip(*(given_label(p, x, z) for z in labels), strict=True))
    peak = log_joint.max(axis=0)
    scaled = np.exp(log_joint - peak)
    total = scaled.sum(axis=0)
    return Posterior(labels, log_joint, peak + np.log(total), scaled / total, theta, v)


def log_likelihood(p, x):
    return posterior(p, x).log_evidence.sum()


def log_prior(p, prior):
    """The Gamma density is that of the precisions. A flat part adds nothing."""
    var = np.broadcast_to(prior.mixing_var, p.mixing.shape)
    known = np.isfinite(var)
    apart, var = (p.mixing - prior.mixing_mean)[known], var[known]
    total = -0.5 * np.sum(apart**2 / var + np.log(2 * np.pi * var))
    if prior.beta > 0:
        precisions = 1 / p.variances[p.weights > 0]
        constant = prior.alpha * np.log(prior.beta) - math.lgamma(prior.alpha)
        total += np.sum(constant + (prior.alpha - 1) * np.log(precisions) - prior.beta * precisions)
    return total


def most_probable(post):
    """The joint MAP label (T, n), with its theta_xz (T, n) and V_xz (T, n, n)."""
    best = post.log_joint.argmax(axis=0)
    return post.labels[best], post.theta[best, np.arange(len(best))], post.covariance[best]


def moments(post):
    """E[s | x] and Cov[s | x], by `somme`."""
    mean = np.einsum("kt,ktj->tj", post.probabilities, post.theta)
    apart = post.theta - mean
    between = np.einsum("kt,kti,ktj->tij", post.probabilities, apart, apart)
    return mean, between + np.einsum("kt,kij->tij", post.probabilities, post.covariance)


def marginals(post, n_gaussians):
    """p(z_j = k | x), shaped (T, n, q)."""
    member = post.labels[:, :, None] == np.arange(n_gaussians)
    return np.einsum("kt,kjq->tjq", post.probabilities, member)


def solve_mixing(cross, second, noise, prior):
    """`melange`: the mn-by-mn system, from cross = sum x s' and second = sum s s'."""
    noise_precision = np.linalg.inv(noise)
    mu = np.broadcast_to(1 / np.asarray(prior.mixing_var), cross.shape)
    system = np.diag(mu.ravel()) + np.kron(noise_precision, second)
    target = mu * prior.mixing_mean + noise_precision @ cross
    return np.linalg.solve(system, target.ravel()).reshape(cross.shape)


def update_mixing(p, x, sources, prior, summed_covariance=0.0):
    second = sources.T @ sources + summed_covariance
    return solve_mixing((x - p.offset).T @ sources, second, p.noise, prior)


def scalar_likelihood(p, x, sources, j):
    """`treize`: m_j(t) and sigma_j^2, with the sensors weighted by the noise's precision."""
    column = p.mixing[:, j]
    weighted = np.linalg.solve(p.noise, column)
    others = np.delete(sources, j, axis=1) @ np.delete(p.mixing, j, axis=1).T
    variance = 1 / (column @ weighted)
    return (x - p.offset - others) @ weighted * variance, variance


def scalar_posterior(p, j, m_j, var_j):
    """`zapost`: log alpha' (T, q), m' (T, q) and sigma'^2 (q,)."""
    m_j, total = m_j[:, None], var_j + p.variances[j]
    with np.errstate(divide="ignore"):
        log_weights = np.log(p.weights[j] / np.sqrt(total)) - (m_j - p.means[j]) ** 2 / (2 * total)
    means = (var_j * p.means[j] + p.variances[j] * m_j) / total
    return log_weights, means, var_j * p.variances[j] / total


def sweep(p, x, sources):
    """Section II: each source in turn takes the m' whose alpha' / sigma' is greatest."""
    sources, labels = np.array(sources, np.float64), np.zeros(sources.shape, int)
    for j in range(sources.shape[1]):
        log_weights, means, variances = scalar_posterior(p, j, *scalar_likelihood(p, x, sources, j))
        labels[:, j] = np.argmax(log_weights - 0.5 * np.log(variances), axis=1)
        sources[:, j] = means[np.arange(len(x)), labels[:, j]]
    return sources, labels


def least_squares(p, x):
    return (x - p.offset) @ np.linalg.pinv(p.mixing).T


def jmap_iteration(p, x, sources, prior):
    """Section II. Returns the parameters and the sources."""
    sources, _ = sweep(p, x, sources)
    return p._replace(mixing=update_mixing(p, x, sources, prior)), sources


def hierarchical_iteration(p, x, prior):
    """Section III. Returns the parameters and the sources."""
    _, sources, _ = most_probable(posterior(p, x))
    return p._replace(mixing=update_mixing(p, x, sources, prior)), sources


def classified_hyperparameters(p, x, sources, prior, choice="i", rng=None):
    """Steps 1 and 2 of section IV: `mean` and `variance2`. Ties break at random, given `rng`.

    Under choice (ii) a variance may come out negative: the paper does not say what to do then.
    """
    means, variances = p.means.copy(), p.variances.copy()
    for j in range(len(means)):
        m_j, var_j = scalar_likelihood(p, x, sources, j)
        log_weights, _, _ = scalar_posterior(p, j, m_j, var_j)
        best = log_weights == log_weights.max(axis=1, keepdims=True)
        labels = np.argmax(best if rng is None else best * rng.random(best.shape), axis=1)
        for z in np.flatnonzero(p.weights[j]):
            members = m_j[labels == z]
            if len(members):
                means[j, z] = members.mean()
            squares = np.sum((members - means[j, z]) ** 2)
            shape = prior.alpha + len(members) / 2
            if choice == "i":
                variances[j, z] = (prior.beta + squares / 4) / (shape - 1)
            else:
                variances[j, z] = (prior.beta + squares / 2) / (shape - 1) - var_j
    return p._replace(means=means, variances=variances)


def learning_iteration(p, x, sources, prior, choice="i", rng=None):
    """The five steps of section IV. Returns the parameters and the sources."""
    p = classified_hyperparameters(p, x, sources, prior, choice, rng)
    return hierarchical_iteration(p, x, prior)


def expected_hyperparameters(p, post, prior, learn=("means", "variances")):
    """`hyper1` and `hyper2`, and the share of each class as its weight."""
    weights, means, variances = p.weights.copy(), p.means.copy(), p.variances.copy()
    for j, z in zip(*np.nonzero(p.weights), strict=True):
        chosen = post.labels[:, j] == z
        share, theta = post.probabilities[chosen], post.theta[chosen, :, j]
        v = post.covariance[chosen, j, j][:, None]
        if "weights" in learn:
            weights[j, z] = share.sum() / share.shape[1]
        if "means" in learn:
            means[j, z] = np.sum(theta * share) / share.sum()
        if "variances" in learn:
            squares = np.sum((v + (theta - means[j, z]) ** 2) * share)
            variances[j, z] = (2 * prior.beta + squares) / (share.sum() + 2 * (prior.alpha - 1))
    return p._replace(weights=weights, means=means, variances=variances)


def penalized_em_iteration(p, x, prior):
    """Section V as published: the mixture from p(z | x), then A from the new MAP labels."""
    p = expected_hyperparameters(p, posterior(p, x), prior)
    _, sources, covariances = most_probable(posterior(p, x))
    return p._replace(mixing=update_mixing(p, x, sources, prior, covariances.sum(axis=0)))


def residual_covariance(p, x, sources, summed_covariance=0.0):
    """The average of E[(x - offset - A s)(x - offset - A s)' | x]."""
    residual = x - p.offset - sources @ p.mixing.T
    hidden = p.mixing @ (summed_covariance * np.ones((sources.shape[1],) * 2)) @ p.mixing.T
    return (residual.T @ residual + hidden) / len(x)


def restrict_noise(covariance, ndim):
    """The most likely scalar (0), diagonal (1) or full (2) noise, as a matrix."""
    diagonal = np.diag(covariance)
    return [diagonal.mean() * np.eye(len(diagonal)), np.diag(diagonal), covariance][ndim]


def update_sensors(p, x, sources, summed_covariance, prior, learn, noise_ndim):
    """The paper learns only A. The offset is the best given A, and the noise given both."""
    if "mixing" in learn:
        p = p._replace(mixing=update_mixing(p, x, sources, prior, summed_covariance))
    if "offset" in learn:
        p = p._replace(offset=np.mean(x - sources @ p.mixing.T, axis=0))
    if "noise" in learn:
        covariance = residual_covariance(p, x, sources, summed_covariance)
        p = p._replace(noise=restrict_noise(covariance, noise_ndim))
    return p


def exact_em_iteration(p, x, prior, learn=("mixing", "means", "variances"), noise_ndim=0):
    """One E-step by `somme`, and every M-step from it."""
    post = posterior(p, x)
    sources, covariances = moments(post)
    p = expected_hyperparameters(p, post, prior, learn)
    return update_sensors(p, x, sources, covariances.sum(axis=0), prior, learn, noise_ndim)


def log_complete(p, x, sources):
    """log p(x, s)."""
    residual = x - p.offset - sources @ p.mixing.T
    squares = np.sum(residual @ np.linalg.inv(p.noise) * residual)
    of_noise = -0.5 * (squares + len(x) * np.linalg.slogdet(2 * np.pi * p.noise)[1])
    heights = np.exp(-((sources[..., None] - p.means) ** 2) / (2 * p.variances))
    return of_noise + np.log((heights * p.weights / np.sqrt(2 * np.pi * p.variances)).sum(-1)).sum()


def performance_index(estimate, truth):
    """The index of section IV, in dB."""
    power = (np.linalg.pinv(estimate) @ truth) ** 2
    rows = np.sum(power.sum(axis=1) / power.max(axis=1) - 1)
    columns = np.sum(power.sum(axis=0) / power.max(axis=0) - 1)
    return 10 * np.log10((rows + columns) / 2)


def draw(rng, p, n_samples):
    """x, the sources and their labels."""
    labels = np.column_stack([rng.choice(len(w), n_samples, p=w / w.sum()) for w in p.weights])
    rows = np.arange(labels.shape[1])
    spread = np.sqrt(p.variances[rows, labels]) * rng.standard_normal(labels.shape)
    sources = p.means[rows, labels] + spread
    noise = rng.standard_normal((n_samples, len(p.noise))) @ np.linalg.cholesky(p.noise).T
    return sources @ p.mixing.T + p.offset + noise, sources, labels
