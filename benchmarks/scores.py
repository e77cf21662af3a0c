"""The accuracy benchmark's scores in NumPy, so that the library does not mark its own work."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from tests import reference


def _cosines(estimate, truth):
    estimate, truth = (np.asarray(a, float) / np.linalg.norm(a, axis=0) for a in (estimate, truth))
    cosines = np.minimum(abs(truth.T @ estimate), 1)
    return cosines[linear_sum_assignment(-cosines)]


def angles(estimate, truth):
    """Degrees between each true column of A and its match."""
    return np.degrees(np.arccos(_cosines(estimate, truth)))


def recorded(estimate, truth):
    """The rows of both in which the truth is not NaN."""
    known = ~np.isnan(truth).any(1)
    return _rows(estimate)[known], truth[known]


def sdr(estimate, truth):
    estimate, truth = recorded(estimate, truth)
    cosines = _cosines(estimate - estimate.mean(0), truth - truth.mean(0))
    return -10 * np.log10(max((1 - cosines**2).mean(), 1e-16))


def _rows(values):
    return values.reshape(-1, values.shape[-1])


def of_result(trial, result):
    return angles(result.model.mixing, trial.mixing).mean(), sdr(
        _rows(result.sources), trial.sources
    )


def of_unmixing(trial, unmixing):
    angle = angles(np.linalg.pinv(unmixing), trial.mixing).mean()
    return angle, sdr(trial.x @ unmixing.T, trial.sources)


def of_oracles(trial):
    """The angle of least squares on the true sources, and the SDR of the best linear unmixing."""
    x = trial.x - trial.x.mean(0)
    mixing = np.linalg.lstsq(trial.sources, x)[0].T
    linear = x @ np.linalg.lstsq(x, trial.sources)[0]
    return angles(mixing, trial.mixing).mean(), sdr(linear, trial.sources)


def of_true_model(trial, kind):
    """The SDR of the posterior mean under the true A, noise and "binary" or "sparse" mixture."""
    n_sensors, n_sources = trial.mixing.shape
    if kind == "binary":
        halves = [[s[s < 0], s[s > 0]] for s in trial.sources.T]
        fields = [
            [[summary(half) for half in pair] for pair in halves]
            for summary in (len, np.mean, np.var)
        ]
        weights, means, variances = np.array(fields)
    else:
        weights, means = np.tile([0.8, 0.2], (n_sources, 1)), np.zeros((n_sources, 2))
        means += np.median(trial.sources, 0)[:, None]
        variances = np.tile([0.03**2, 1], (n_sources, 1)) / (0.8 * 0.03**2 + 0.2)
    noise = trial.noise_var * np.eye(n_sensors)
    weights = weights / weights.sum(1, keepdims=True)
    truth = reference.Parameters(
        trial.mixing, weights, means, variances, noise, np.zeros(n_sensors)
    )
    found = reference.posterior(truth, trial.x)
    return sdr(np.einsum("kt,ktn->tn", found.probabilities, found.theta), trial.sources)


def matching(estimate, truth):
    """The order and signs that bring the estimated sources (T, n) nearest to the true ones."""
    size = truth.shape[1]
    correlations = np.corrcoef(truth.T, estimate.T)[:size, size:]
    rows, order = linear_sum_assignment(-abs(correlations))
    return order, np.sign(correlations[rows, order]), abs(correlations[rows, order])


def worst_correlation(estimate, truth):
    return matching(estimate, truth)[2].min() if estimate.shape[1] >= truth.shape[1] else 0.0


def of_intervals(trial, result):
    """The share of the sources that 90 % intervals cover, and the ratio of the errors claimed to
    those made."""
    order, signs, _ = matching(sources := _rows(result.sources), trial.sources)
    truth = np.empty_like(trial.sources)
    truth[:, order] = trial.sources * signs
    lower, upper = map(_rows, result.interval(0.9))
    width = np.sqrt(result.source_var.mean() / ((sources - truth) ** 2).mean())
    return ((lower <= truth) & (truth <= upper)).mean(), width


def of_mixing_errors(trial, result, errors):
    """The same for A and its standard `errors`."""
    order, signs, _ = matching(result.sources, trial.sources)
    made, claimed = (
        result.model.mixing[:, order] * signs - trial.mixing,
        np.asarray(errors)[:, order],
    )
    return (abs(made) < 1.645 * claimed).mean(), np.sqrt((claimed**2).mean() / (made**2).mean())


def of_crosstalk(trial, result):
    """The relative errors of A off the diagonal, over their standard errors."""
    order, signs, _ = matching(*recorded(result.sources, trial.sources))
    errors = np.linalg.pinv(trial.mixing) @ (result.model.mixing[:, order] * signs)
    return (errors / result.crosstalk[np.ix_(order, order)])[~np.eye(len(order), dtype=bool)]


def chi_squares(model, x, sources):
    """Of each sample: how far its sources are from explaining it."""
    return ((x - model.offset - np.asarray(sources) @ model.mixing.T) ** 2 / model.noise_var).sum(1)
