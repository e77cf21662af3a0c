"""The transform, the likelihood and the sweep, against plain linear algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import bssjax
from bssjax._structure import causal, lapped, levels, likelihood
from bssjax._structure.backend import OnHost
from bssjax._structure.enumeration import Enumerated
from bssjax._structure.mending import mend
from bssjax._structure.sweep import Propagated, Swept, hear
from tests import general


def test_the_transform_is_the_mdct_with_a_sine_window():
    length, x = 8, np.random.default_rng(0).normal(size=(1, 32))
    times, bins = np.arange(2 * length) + 0.5, np.arange(length)[:, None] + 0.5
    basis = np.sin(np.pi * times / 2 / length) * np.cos(np.pi * bins * (times / length - 0.5))
    frames = [np.roll(x[0], length // 2 - start)[: 2 * length] for start in range(0, 32, length)]
    expected = frames @ basis.T * (2 / length) ** 0.5
    assert_allclose(lapped.forward(x, length)[0], expected)
    assert_allclose(jax.jit(lambda x: lapped.forward(x, length))(x)[0], expected, atol=1e-5)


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


@pytest.mark.parametrize("shape", [(1, 20, 16), (1, 5, 4, 6, 4)])
def test_a_window_holds_no_later_coefficient(shape):
    """In the order of reading: frames first, and then the bins of a frame."""
    order = (0, *range(1, len(shape), 2), *range(2, len(shape), 2))
    for reach in [*causal._NEAR[len(shape) // 2], *causal._ENVELOPES]:
        impulse = np.zeros(shape)
        impulse[(0, *[2] * (len(shape) - 1))] = 1
        hearers = np.flatnonzero(causal.windows.earlier(impulse, reach).transpose(order))
        assert len(hearers)
        assert hearers.min() > impulse.transpose(order).argmax()


def _problem(rank, n_sources, log_scales):
    rng, count = np.random.default_rng(0), 200
    mixing = np.eye(rank, n_sources) + 0.4 * rng.normal(size=(rank, n_sources))
    fields = rng.normal(size=(n_sources, 2)), log_scales, rng.normal(size=3)
    prior = causal.CausalPrior(
        *(np.broadcast_to(one, (n_sources, one.shape[-1])) for one in fields)
    )
    noise = levels.Levels(
        np.linspace(-3, -1, 32),
        np.linspace(-1, 1, 24),
        np.linspace(-0.3, 0.3, rank),
        np.array(0.0),
        np.full(n_sources, levels.NONE),
    )
    places = levels.Places(
        rng.random((1, count)), rng.random((1, count)), 2 * rng.random((rank, count))
    )
    features = 0.5 * rng.normal(size=(n_sources, 2, count))
    setting = likelihood.Setting(np.eye(rank), np.eye(rank), 0.01, None, None, None, None)

    logs = -3 + 2 * places.band + 2 * places.frame - 1 + noise.channels[:, None]
    noise_var = np.exp(logs) * (1 + places.brightness) / 2 + 0.01
    var = (
        np.exp(np.einsum("nf,nfb->nb", prior.slopes, features))[:, None]
        * np.exp(log_scales)[:, None]
    )
    weights = softmax(fields[2])
    drawn = np.take_along_axis(var, rng.choice(3, (n_sources, 1, count), p=weights), 1)[:, 0]
    x = mixing @ rng.normal(0, drawn**0.5) + rng.normal(0, noise_var**0.5)

    def by_labels(index):
        return logsumexp(
            [
                np.log(weights[list(labels)]).sum()
                + multivariate_normal.logpdf(
                    x[:, index],
                    cov=mixing * var[range(n_sources), labels, index] @ mixing.T
                    + np.diag(noise_var[:, index]),
                )
                for labels in itertools.product(range(3), repeat=n_sources)
            ]
        )

    given = (
        likelihood.Parameters(mixing, prior, noise),
        setting,
        likelihood.Block(x, features, places),
    )
    found = jax.jit(lambda *given: likelihood.infer(*given)[0])(*given)
    return np.asarray(found), np.array([by_labels(index) for index in range(count)])


@pytest.mark.parametrize("shape", [(2, 2), (4, 2), (2, 3)])
def test_the_likelihood_is_exact_for_gaussian_sources(shape):
    assert_allclose(*_problem(*shape, np.zeros(3)), atol=2e-3)


def test_the_likelihood_is_near_the_sum_over_labels():
    """Within the sampling error of a fit of ten thousand coefficients: 0.01 nats each."""
    found, exact = _problem(3, 3, np.array([-2.0, 0, 2]))
    assert abs((found - exact).mean()) < 0.01


@pytest.mark.parametrize(
    ("engine", "n_channels", "tolerance"), [(Propagated, 3, 0.02), (Enumerated, 2, 1e-6)]
)
def test_the_posterior_of_coefficients_is_the_sum_over_labels(engine, n_channels, tolerance):
    """An error of 2 % of the posterior's variance costs under 0.1 dB."""
    rng, ladder = np.random.default_rng(0), np.tile([0.01, 0.3, 4.0], (3, 1))
    mixing = np.eye(n_channels, 3) + 0.4 * rng.normal(size=(n_channels, 3))
    mixture = bssjax.Mixture(np.full((3, 3), 1 / 3), 0 * ladder, ladder)
    model = bssjax.Model(mixing, mixture, np.asarray(0.1), np.zeros(n_channels))
    table, classes = rng.dirichlet([1, 1, 1], (3, 4)), rng.uniform(0, 3, (3, 500))
    label_prior = np.stack(
        [
            [np.interp(at, range(4), rung) for rung in one.T]
            for one, at in zip(table, classes, strict=True)
        ]
    ).transpose(2, 0, 1)
    x, _, _ = general.draw(rng, model, label_prior)
    expected = general.infer(model, x, label_prior)

    projection, heard = hear(model)
    engine = engine(OnHost(jax.devices()[0], np.dtype(np.float32)), heard, ladder)
    found = Swept(*np.ones((5, 3, 500)))
    for _ in range(5):
        found = engine.sweep(table, projection @ x.T, np.ones((1, 1)), classes, found)
    var = np.diagonal(expected.covariance, 0, 1, 2).mean()
    assert np.mean((found.mean.T - expected.mean) ** 2) < tolerance * var
    if isinstance(engine, Enumerated):
        assert found.var.mean() == pytest.approx(var, rel=1e-3)


def test_a_sweep_gives_each_source_its_exact_posterior_given_gaussian_others():
    rng, ladder = np.random.default_rng(0), np.tile([0.01, 0.3, 4.0], (3, 1))
    mixing, x = np.eye(3) + 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(20, 3))
    table, sites = rng.dirichlet([1, 1, 1], (3, 1)).repeat(2, 1), np.array([0.5, 1, 2])
    mixture = bssjax.Mixture(table[:, 0], 0 * ladder, ladder)
    model = bssjax.Model(mixing, mixture, np.asarray(0.1), np.zeros(3))
    projection, heard = hear(model)
    engine = Propagated(OnHost(jax.devices()[0], np.dtype(np.float32)), heard, ladder)
    old = Swept(*[sites[:, None]] * 5)
    found = engine.sweep(table, projection @ x.T, np.full((1, 1), 2.0), np.zeros((3, 1)), old)
    for j in range(3):
        variances = np.where(np.arange(3)[:, None] == j, ladder, sites[:, None])
        others = model.replace(
            mixture=mixture.replace(variances=variances), noise_var=2 * model.noise_var
        )
        expected = general.infer(others, x, np.tile(table[:, 0], (20, 1, 1)))
        assert_allclose(found.mean[j], expected.mean[:, j], atol=1e-4)
        assert_allclose(found.var[j], expected.covariance[:, j, j], rtol=1e-3)


def test_the_features_are_the_same_on_the_host_and_traced():
    powers = np.random.default_rng(0).exponential(size=(2, 12, 16)).astype(np.float32)
    usable = np.float32(np.arange(12) != 5)[None, :, None] * np.ones((1, 1, 16), np.float32)
    traced = jax.jit(causal.find_features)(jnp.asarray(powers), usable)
    assert_allclose(causal.find_features(powers, usable), traced, atol=1e-4)
    powers[:, 5] *= 100  # a frame that is not usable has no say
    changed = abs(causal.find_features(powers, usable) - traced).max((0, 1, 3)) > 1e-3
    assert_array_equal(changed, False)
