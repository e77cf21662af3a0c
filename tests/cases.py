"""Random problems of a few fixed shapes, since every new shape is compiled."""

from typing import NamedTuple

import numpy as np

import bssjax
from tests import reference

N_SAMPLES = 200
# Sensors, the noise's number of axes, and which Gaussians of each source are not padding.
SHAPES = {
    "square": (2, 0, [[1, 1], [1, 1]]),
    "tall": (4, 2, [[1, 0, 1], [1, 1, 1]]),
    "wide": (2, 1, [[1, 1], [1, 0], [1, 1]]),
}
EVERYTHING = ("mixing", "weights", "means", "variances", "noise", "offset")


class Case(NamedTuple):
    """`model` is not the one that made x, so that no update is small."""

    model: bssjax.Model
    x: np.ndarray
    sources: np.ndarray
    labels: np.ndarray
    prior: bssjax.Prior

    @property
    def parameters(self):
        return reference.parameters(self.model)

    @property
    def reference_prior(self):
        prior = self.prior
        return reference.Prior(
            prior.mixing_mean, prior.mixing_var, prior.variance_shape, prior.variance_rate
        )


def random_model(rng, shape):
    n_sensors, noise_ndim, present = SHAPES[shape]
    size = np.shape(present)
    weights = rng.uniform(0.5, 1.5, size) * present
    means = np.linspace(-1.5, 1.5, size[1]) + rng.normal(0, 0.3, size)
    mixture = bssjax.Mixture(
        weights / weights.sum(1, keepdims=True), means, rng.uniform(0.05, 0.4, size)
    )
    root = rng.normal(0, 0.2, (n_sensors, 2 * n_sensors))
    covariance = root @ root.T + 0.02 * np.eye(n_sensors)
    noise_var = [covariance[0, 0], np.diag(covariance), covariance][noise_ndim]
    mixing = np.eye(n_sensors, size[0]) + rng.normal(0, 0.4, (n_sensors, size[0]))
    return bssjax.Model(mixing, mixture, noise_var, rng.normal(0, 0.3, n_sensors))


def random_case(shape, seed=0):
    rng = np.random.default_rng(seed)
    truth, model = random_model(rng, shape), random_model(rng, shape)
    mixing_var = rng.uniform(0.002, 0.05, model.mixing.shape)
    mixing_var[0, 1] = np.inf
    prior = bssjax.Prior(rng.normal(truth.mixing, 0.3), mixing_var, 4.0, 0.7)
    return Case(model, *reference.draw(rng, reference.parameters(truth), N_SAMPLES), prior)


def assert_close(found, expected, tolerance=1e-8):
    """To float64's precision, less what a few iterations lose."""
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, tolerance, tolerance, equal_nan=False)


def assert_same_model(model, expected):
    for found, wanted in zip(reference.parameters(model), expected, strict=True):
        assert_close(found, wanted)


def model_after(history, iteration):
    def row(values):
        return np.asarray(values)[iteration]

    mixture = bssjax.Mixture(*map(row, vars(history.mixture).values()))
    return bssjax.Model(row(history.mixing), mixture, row(history.noise_var), row(history.offset))
