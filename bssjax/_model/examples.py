"""The paper's two examples."""

from typing import NamedTuple

import numpy as np

from bssjax._model.containers import Mixture, Model, Prior

_LAMBDA = np.array([[150, 0.009], [0.009, 150]])


class Example(NamedTuple):
    truth: Model
    start: Model
    prior: Prior


def qam_example() -> Example:
    """Sections II and III: QAM-16 with a known mixture, under noise of variance 1."""
    mixture = Mixture.pam(2, 4, 0.01).replace(weights=[[0.3, 0.1, 0.4, 0.2]] * 2)
    truth = Model([[1, -0.6], [0.6, 1]], mixture, 1.0)
    return Example(truth, truth.replace(mixing=np.eye(2)), Prior(np.eye(2), 1 / _LAMBDA))


def binary_example(start_mean: float = 0.0) -> Example:
    """Sections IV and V: two binary sources at 15 dB, from means of +-`start_mean`."""
    truth = Model([[1, -0.6], [0.4, 1]], Mixture.pam(2, 2, 0.01), 0.03)
    guess = truth.mixture.replace(means=start_mean * truth.mixture.means, variances=np.ones((2, 2)))
    prior = Prior(np.eye(2), truth.noise_var / _LAMBDA, 200.0, 2.0)
    return Example(truth, Model(np.eye(2), guess, truth.noise_var), prior)


def source_errors(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The paper's MEQ (2,) of two sources (T, 2): in their best order and signs, not rescaled."""
    estimate, truth = np.asarray(estimate), np.asarray(truth)
    errors = [
        np.minimum(((ordered - truth) ** 2).mean(0), ((ordered + truth) ** 2).mean(0))
        for ordered in (estimate, estimate[:, ::-1])
    ]
    return min(errors, key=np.sum)


def first_gaussian(mixture: Mixture) -> tuple[float, float]:
    """The paper's m_11 and psi_11: the mean and precision of the first source's lowest Gaussian."""
    means, variances = np.asarray(mixture.means)[0], np.asarray(mixture.variances)[0]
    return float(means.min()), float(1 / variances[means.argmin()])
