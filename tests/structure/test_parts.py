"""The transform, the sweep and the sums over pairs, against plain linear algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssjax
from bssjax._structure import lapped
from bssjax._structure.enumeration import Enumerated
from bssjax._structure.mending import mend
from bssjax._structure.pairs import weigh_pairs
from bssjax._structure.sweep import Propagated, Swept, hear
from tests import general


def test_the_transform_is_the_mdct_with_a_sine_window():
    length, x = 8, np.random.default_rng(0).normal(size=(1, 32))
    times, bins = np.arange(2 * length) + 0.5, np.arange(length)[:, None] + 0.5
    basis = np.sin(np.pi * times / 2 / length) * np.cos(np.pi * bins * (times / length - 0.5))
    frames = [np.roll(x[0], length // 2 - start)[: 2 * length] for start in range(0, 32, length)]
    assert_allclose(lapped.forward(x, length)[0], frames @ basis.T * (2 / length) ** 0.5)


@pytest.mark.parametrize("shape", [(2, 64), (2, 16, 24)])
def test_the_transform_keeps_power_and_inverts(shape):
    x = np.random.default_rng(0).normal(size=shape)
    assert_allclose((lapped.forward(x, 8) ** 2).sum(), (x**2).sum())
    assert_allclose(lapped.backward(lapped.forward(x, 8)), x, atol=1e-12)


def test_a_gap_in_tones_is_bridged():
    x = np.sin(np.outer([0.3, 0.71], np.arange(2048))) + np.sin(np.arange(2048) * 0.11)
    holed = x.copy()
    holed[:, 1000:1012] = np.nan
    assert abs(mend(holed, 128) - x).max() < 0.15


@pytest.mark.parametrize(
    ("engine", "n_channels", "tolerance"), [(Propagated, 3, 0.02), (Enumerated, 2, 1e-6)]
)
def test_the_posterior_of_coefficients_is_the_sum_over_labels(engine, n_channels, tolerance):
    rng, ladder = np.random.default_rng(0), np.tile([0.01, 0.3, 4.0], (3, 1))
    mixing = np.eye(n_channels, 3) + 0.4 * rng.normal(size=(n_channels, 3))
    mixture = bssjax.Mixture(np.full((3, 3), 1 / 3), 0 * ladder, ladder)
    model = bssjax.Model(mixing, mixture, np.asarray(0.1), np.zeros(n_channels))
    table, classes = rng.dirichlet([1, 1, 1], (3, 4)), rng.integers(4, size=(3, 500))
    label_prior = table[np.arange(3), classes.T]
    x, _, _ = general.draw(rng, model, label_prior)
    expected = general.infer(model, x, label_prior)

    projection, heard = hear(model)
    engine, found = engine(jax.devices()[0], heard, ladder, 4), Swept(*np.ones((5, 3, 500)))
    for _ in range(5):
        found = engine.sweep(table, projection @ x.T, np.ones((1, 1)), classes, found)
    var = np.diagonal(expected.covariance, 0, 1, 2).mean()
    assert np.mean((found.mean.T - expected.mean) ** 2) < tolerance * var
    assert found.var.mean() == pytest.approx(var, rel=10 * tolerance**0.5 / 7)


def test_pairs_find_the_error_and_the_noise_of_sources_that_are_loud_together():
    rng, noise, errors = np.random.default_rng(0), np.array([[0.2, 0.1], [0.1, 0.3]]), []
    for _ in range(100):
        powers = np.exp(1.5 * rng.normal(size=4000) + rng.normal(size=(2, 4000)))
        y = [[1, 0.03], [-0.02, 1]] @ (powers**0.5 * rng.normal(size=powers.shape))
        y += np.linalg.cholesky(noise) @ rng.normal(size=y.shape)
        told = noise - [[0, 0.01], [0.01, 0]]
        pairs = weigh_pairs(y, powers + np.diag(noise)[:, None], told, np.ones((1, 4000)))
        error = np.linalg.solve(pairs.information[0], pairs.score[0]) - [0.03, -0.02, 0.01]
        errors.append(error / np.sqrt(np.diag(np.linalg.inv(pairs.information[0]))))
    assert_allclose(np.mean(errors, 0), 0, atol=0.4)
    assert_allclose(np.std(errors, 0), 1, atol=0.25)
