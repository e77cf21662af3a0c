"""Bad input gets an error that names the cause."""

import jax
import numpy as np
import pytest

import bssjax
from bssjax import Mixture, Model, Prior, steps

MIXTURE = Mixture.pam(2, 2, 0.1)
MODEL = Model(np.ones((3, 2)), MIXTURE, 0.1)
X = np.ones((10, 3))
KEY = np.zeros(2, np.uint32)
EM = bssjax.PenalizedEM()

every_door = pytest.mark.parametrize(
    "call",
    [
        bssjax.log_likelihood,
        bssjax.posterior,
        steps.classify,
        steps.statistics,
        lambda model, x: bssjax.fit(model, x, EM),
        lambda model, x: bssjax.sample_posterior(KEY, model, x),
        lambda model, x: steps.conditional(model, x, np.zeros((10, 2), int)),
        lambda model, x: steps.known_statistics(model, x, X[:, :2]),
        lambda model, x: steps.update_sources(model, x, X[:, :2]),
        lambda model, x: steps.update_classes(KEY, model, x, X[:, :2]),
    ],
)


def spoilt(value):
    x = X.copy()
    x[4, 1] = value
    return x


@every_door
def test_every_function_checks_the_data_and_the_model(call):
    with pytest.raises(ValueError, match=r"x\[4, 1\] is nan"):
        call(MODEL, spoilt(np.nan))
    with pytest.raises(ValueError, match="noise_var must be positive"):
        call(MODEL.replace(noise_var=-1), X)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (X.T, ValueError, "3 sensors: transpose it"),
        (X[:, :2], ValueError, r"shape \(10, 2\) but the model has 3 sensors$"),
        (X[0], ValueError, r"\(samples, channels\).*\(3,\)"),
        (X[:0], ValueError, "not empty"),
        (spoilt(np.inf), ValueError, r"x\[4, 1\] is inf"),
        (X.astype(str), TypeError, "x must hold numbers"),
        (None, TypeError, "x must hold numbers"),
        ([[1, 2, 3], [1, 2]], ValueError, "x must be a rectangular array"),
        (spoilt(1e300), ValueError, r"x\[4, 1\] is 1e\+300.*float32"),
    ],
)
def test_bad_data(x, error, message):
    with pytest.raises(error, match=message):
        bssjax.log_likelihood(MODEL, x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mixing": np.ones((3, 4))}, r"mixing must be \(sensors, 2\)"),
        ({"mixing": np.ones(2)}, r"mixing must be \(sensors, 2\)"),
        ({"mixing": np.full((3, 2), np.nan)}, "mixing must be finite"),
        ({"offset": [1, 2]}, r"offset has shape \(2,\)"),
        ({"offset": np.inf}, "offset must be finite"),
        ({"noise_var": 0}, "noise_var must be positive"),
        ({"noise_var": [1, -1, 1]}, "noise_var must be positive"),
        ({"noise_var": np.nan}, "noise_var must be finite"),
        ({"noise_var": [1, 1]}, r"noise_var must be a scalar, \(3,\) or \(3, 3\)"),
        ({"noise_var": 2 - np.eye(3)}, "positive definite"),
        ({"noise_var": np.eye(3) + np.eye(3, k=1) / 2}, "symmetric"),
        ({"mixture": MIXTURE.replace(means=np.zeros((2, 3)))}, "must share one shape"),
        ({"mixture": MIXTURE.replace(means=np.full((2, 2), np.inf))}, "means must be finite"),
        ({"mixture": MIXTURE.replace(weights=np.ones((2, 2)))}, "weights must sum to 1"),
        ({"mixture": MIXTURE.replace(weights=[[2, -1]] * 2)}, "weights must not be negative"),
        ({"mixture": MIXTURE.replace(variances=-np.eye(2))}, "variances must not be negative"),
    ],
)
def test_bad_model(changes, message):
    with pytest.raises(ValueError, match=message):
        bssjax.sample(KEY, MODEL.replace(**changes), 10)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Prior(mixing_mean=0), "mixing_mean needs a mixing_var"),
        (Prior(np.nan, 1), "mixing_mean must be finite"),
        (Prior(mixing_var=0), "mixing_var must be positive"),
        (Prior(mixing_var=np.nan), "mixing_var must be positive"),
        (Prior(mixing_var=np.ones((2, 3))), r"mixing_var has shape \(2, 3\).*\(3, 2\)"),
        (Prior(variance_shape=2), "give both or neither"),
        (Prior(variance_shape=1, variance_rate=1), "variance_shape must be finite and above 1"),
        (Prior(variance_shape=2, variance_rate=0), "variance_rate must be finite and positive"),
    ],
)
def test_bad_prior(prior, message):
    with pytest.raises(ValueError, match=message):
        bssjax.fit(MODEL, X, EM, prior)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": np.eye(3)}, TypeError, "bssjax.Model, not ndarray"),
        ({"start": MODEL.replace(mixture=None)}, TypeError, "mixture must be a bssjax.Mixture"),
        ({"algorithm": bssjax.JMAP}, TypeError, "algorithm must be an instance"),
        ({"prior": {}}, TypeError, "prior must be a bssjax.Prior"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"max_iter": 1e3}, TypeError, "max_iter must be a whole number"),
        ({"tol": -1}, ValueError, "tol must be 0 or more"),
        ({"tol": np.nan}, ValueError, "tol must be 0 or more"),
        ({"key": 0}, TypeError, "key must be a JAX key"),
        ({"monitor": "index"}, TypeError, "monitor must be a function"),
        ({"gradient": "exact"}, ValueError, "gradient must be one of"),
        ({"algorithm": bssjax.JMAP(), "gradient": "implicit"}, ValueError, '"unrolled" for JMAP'),
    ],
)
def test_bad_arguments_of_fit(options, error, message):
    with pytest.raises(error, match=message):
        bssjax.fit(**{"start": MODEL, "x": X, "algorithm": EM, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bssjax.JMAP(learn=("means",)), "learn must be one of 'mixing', not 'means'"),
        (lambda: bssjax.HierarchicalJMAP(learn="noise"), "learn must be one of.*not 'noise'"),
        (lambda: bssjax.HierarchicalJMAP(variance_prior="ii"), "variance_prior must be one of"),
        (lambda: bssjax.PenalizedEM(expectation="mean"), "expectation must be one of"),
        (lambda: bssjax.posterior(MODEL, X, expectation="map"), "expectation must be one of"),
        (lambda: bssjax.posterior(MODEL, X, interval=90), "interval must be a probability"),
        (lambda: bssjax.sample(KEY, MODEL, 0), "n_samples must be at least 1"),
        (lambda: bssjax.sample_posterior(KEY, MODEL, X, 0), "n_draws must be at least 1"),
        (lambda: steps.conditional(MODEL, X, np.zeros((10, 3))), r"labels must be .*\(10, 2\)"),
        (lambda: steps.conditional(MODEL, X, np.full((10, 2), 2)), "whole numbers from 0 to 1"),
        (lambda: steps.known_statistics(MODEL, X, X), r"sources must be .*\(10, 2\)"),
        (lambda: steps.update_sources(MODEL, X, spoilt(np.nan)[:, :2]), "sources must be finite"),
        (lambda: Mixture([[1], [0.5, 0.5]], 0, 1), "weights must be a rectangular.*pad"),
        (lambda: Mixture.pam(2, 1), "at least 2 levels"),
    ],
)
def test_other_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_shapes_are_checked_under_jit_too():
    with pytest.raises(ValueError, match="transpose it"):
        jax.jit(bssjax.log_likelihood)(MODEL, X.T)


def test_a_traced_interval_is_not_checked():
    found = jax.eval_shape(lambda mass: bssjax.posterior(MODEL, X, interval=mass), 0.9)
    assert found.lower.shape == (10, 2)


def test_a_complex_model_needs_complex_data():
    with pytest.raises(TypeError, match="mixing is complex, but x is real"):
        bssjax.log_likelihood(MODEL.replace(mixing=MODEL.mixing * 1j), X)
