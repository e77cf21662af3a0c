"""The accuracy benchmark's scores in NumPy, so that the library does not mark its own work."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def _cosines(estimate, truth):
    estimate, truth = (np.asarray(a, float) / np.linalg.norm(a, axis=0) for a in (estimate, truth))
    cosines = np.minimum(abs(truth.T @ estimate), 1)
    return cosines[linear_sum_assignment(-cosines)]


def angles(estimate, truth):
    """Degrees between each true column of A and its match."""
    return np.degrees(np.arccos(_cosines(estimate, truth)))


def sdr(estimate, truth):
    cosines = _cosines(estimate - estimate.mean(0), truth - truth.mean(0))
    return -10 * np.log10(max((1 - cosines**2).mean(), 1e-16))


def of_result(trial, result):
    return angles(result.model.mixing, trial.mixing).mean(), sdr(result.sources, trial.sources)


def of_unmixing(trial, unmixing):
    angle = angles(np.linalg.pinv(unmixing), trial.mixing).mean()
    return angle, sdr(trial.x @ unmixing.T, trial.sources)


def of_oracles(trial):
    """The angle of least squares on the true sources, and the SDR of the best linear unmixing."""
    x = trial.x - trial.x.mean(0)
    mixing = np.linalg.lstsq(trial.sources, x)[0].T
    linear = x @ np.linalg.lstsq(x, trial.sources)[0]
    return angles(mixing, trial.mixing).mean(), sdr(linear, trial.sources)
