import jax
import numpy as np
import pytest

import bssjax
from benchmarks.intervals import covered
from bssjax._model.examples import binary_example


def test_the_bound_is_that_of_regression_when_the_symbols_are_plain():
    model = bssjax.Model([[1, -0.6], [0.4, 1]], bssjax.Mixture.pam(2, 2), 0.01)
    bound = bssjax.cramer_rao_bound(model, 500, learn="mixing", n_simulated=1000)
    np.testing.assert_allclose(bound, 0.01 / 500, rtol=0.01)


def test_standard_errors_match_the_hessian_by_finite_differences():
    truth = binary_example().truth.replace(noise_var=0.3)
    x = np.asarray(bssjax.sample(jax.random.key(0), truth, 1000).x, float)
    means = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])

    def log_likelihood(entries):
        mixing = entries.reshape(2, 2)
        covariance = 0.01 * mixing @ mixing.T + 0.3 * np.eye(2)
        errors = x[:, None] - means @ mixing.T
        squares = (errors @ np.linalg.inv(covariance) * errors).sum(-1)
        return np.log(np.exp(-squares / 2).sum(1) / np.linalg.det(covariance) ** 0.5).sum()

    steps, at = 1e-3 * np.eye(4), truth.mixing.ravel()
    hessian = [
        [
            sum(s * t * log_likelihood(at + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for b in steps
        ]
        for a in steps
    ]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6))).reshape(2, 2)
    np.testing.assert_allclose(
        bssjax.standard_errors(truth, x, learn=("mixing",)), expected, rtol=2e-3
    )


def test_gaussian_sources_leave_the_mixing_undetermined():
    gaussian = bssjax.Mixture(np.full((2, 2), 0.5), np.zeros((2, 2)), np.ones((2, 2)))
    white = np.linalg.qr(np.random.default_rng(0).normal(size=(1000, 2)))[0] * 1000**0.5
    model = bssjax.Model([[0.6, -0.8], [0.8, 0.6]], gaussian, 0.21)
    assert np.isinf(bssjax.standard_errors(model, 1.1 * white, learn=("mixing",))).all()


@pytest.mark.slow
def test_intervals_cover_sources_and_a_blind_estimate_of_the_mixing():
    keys = np.asarray(jax.random.split(jax.random.PRNGKey(0), 200))
    shares = np.mean([covered(key, 1000, ("exact",)) for key in keys], 0)
    assert shares == pytest.approx([0.9, 0.9], abs=0.03)
