"""A prior of the user's own, against quadrature and against the engines of a `Mixture`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr, logsumexp
from numpy.testing import assert_allclose

import bssjax

MIXING = np.array([[1, 0.7], [0.4, 1], [0.5, 0.3]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Laplace(bssjax.SourcePrior):
    log_scale: jax.Array

    def log_marginal(self, y, var):
        rate, sd = jnp.exp(-self.log_scale), jnp.sqrt(var)
        left, right = (side * rate * y + log_ndtr(-side * y / sd - rate * sd) for side in (1, -1))
        return jnp.logaddexp(left, right) + rate**2 * var / 2 + jnp.log(rate / 2)

    def moments(self):
        return jnp.zeros_like(self.log_scale), 2 * jnp.exp(2 * self.log_scale)

    def sample(self, key):
        return jnp.exp(self.log_scale) * jax.random.laplace(key, self.log_scale.shape)

    def for_sample(self, data):
        return Laplace(self.log_scale + data)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Copy(bssjax.SourcePrior):
    """A mixture of Gaussians that the engines do not know for one."""

    weights: jax.Array
    means: jax.Array
    variances: jax.Array

    def log_marginal(self, y, var):
        half, total = 1 if jnp.iscomplexobj(y) else 0.5, self.variances + var[:, None]
        deviation = y[:, None] - self.means
        logs = -half * ((deviation * deviation.conj()).real / total + jnp.log(np.pi * total / half))
        return logsumexp(logs + jnp.log(self.weights), 1)

    def moments(self):
        return bssjax.Mixture(**vars(self)).moments()


def laplace_problem(noise_var, n_samples, mixing=MIXING):
    rng = np.random.default_rng(0)
    model = bssjax.Model(mixing, Laplace(np.log([1, 0.5])), noise_var, 0.3)
    x = rng.laplace(size=(n_samples, 2)) * [1, 0.5] @ mixing.T + 0.3
    return model, (x + noise_var**0.5 * rng.normal(size=x.shape)).astype(np.float32)


def quadrature(model, x, log_scales=0):
    axis = np.arange(-10, 10, 0.04)
    s = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    heard, found = s @ model.mixing.T + model.offset, []
    for row, shift in zip(x, np.broadcast_to(log_scales, (len(x), 2)), strict=True):
        scale = np.exp(model.mixture.log_scale + shift)
        squares = ((row - heard) ** 2).sum(1) / model.noise_var
        mass = np.exp(-squares / 2 - abs(s) @ (1 / scale)) * 0.04**2 / np.prod(2 * scale)
        mean = mass @ s / mass.sum()
        covariance = (mass * (s - mean).T) @ (s - mean) / mass.sum()
        log_z = np.log(mass.sum()) - len(row) / 2 * np.log(2 * np.pi * model.noise_var)
        found.append((log_z, mean, covariance))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("noise_var", [0.01, 0.3])
def test_a_log_concave_prior_agrees_with_quadrature(noise_var):
    model, x = laplace_problem(noise_var, 40)
    log_z, mean, covariance = quadrature(model, x)
    found, spread = bssjax.posterior(model, x, covariance=True), np.diagonal(covariance, 0, 1, 2)
    assert found.labels is None
    assert abs((np.asarray(found.mean) - mean) / spread**0.5).max() < 0.02
    assert_allclose(found.var, spread, rtol=0.1)
    assert_allclose(found.covariance, covariance, rtol=0.15)
    assert_allclose(bssjax.log_likelihood(model, x), log_z.sum(), atol=0.01 * len(x))


def test_more_sources_than_sensors_and_data_for_each_sample():
    model, x = laplace_problem(0.3, 20, MIXING[:1])
    data = np.random.default_rng(1).uniform(-0.5, 0, (20, 2))
    _, mean, covariance = quadrature(model, x, data)
    found = np.asarray(bssjax.posterior(model, x, prior_data=data).mean)
    assert abs((found - mean) / np.diagonal(covariance, 0, 1, 2) ** 0.5).max() < 0.1


@pytest.mark.parametrize("unit", [0, pytest.param(0.5j, marks=pytest.mark.slow)])
def test_a_copy_of_a_mixture_agrees_with_it(unit):
    means = np.array([[-0.5, 1], [0, 0]]) * (1 + unit)
    mixture = bssjax.Mixture([[0.6, 0.4], [0.7, 0.3]], means, [[0.3, 0.6], [0.2, 2]])
    model = bssjax.Model(MIXING + unit * MIXING[::-1], mixture, 0.03)
    copy = model.replace(mixture=Copy(**vars(mixture)))
    x = bssjax.sample(jax.random.key(0), model, 200).x
    own, found = (
        jax.device_get(bssjax.posterior(one, x, expectation="ep")) for one in (model, copy)
    )
    assert np.sqrt(np.mean(abs(found.mean - own.mean) ** 2 / own.var)) < 0.05
    both = [bssjax.log_likelihood(one, x, expectation="ep") for one in (model, copy)]
    assert_allclose(*both, atol=0.005 * len(x))
    for prior in (mixture, copy.mixture):
        bssjax.check_source_prior(prior, is_complex=bool(unit))


@pytest.mark.slow
def test_a_fit_learns_the_fields_and_its_intervals_and_draws_cover():
    truth, _ = laplace_problem(0.1, 1)
    draw = jax.device_get(bssjax.sample(jax.random.key(0), truth, 2000))
    start = truth.replace(mixture=Laplace(np.zeros(2)), noise_var=0.3)
    algorithm = bssjax.QuasiNewton(learn=("source_prior", "noise"))
    fit = bssjax.fit(start, draw.x, algorithm, tol=1e-3)
    assert fit.converged
    assert fit.labels is None
    assert_allclose(fit.model.mixture.log_scale, truth.mixture.log_scale, atol=0.1)
    assert_allclose(fit.model.noise_var, 0.1, rtol=0.12)
    found = jax.device_get(bssjax.posterior(truth, draw.x, interval=0.9))
    assert 0.87 < np.mean((found.lower < draw.sources) & (draw.sources < found.upper)) < 0.93
    other = np.asarray(bssjax.sample_posterior(jax.random.key(1), truth, draw.x)[0])
    assert_allclose(*(np.cov((s - found.mean).T) for s in (other, draw.sources)), rtol=0.2)


@pytest.mark.slow
def test_a_fit_finds_the_mixing_under_vmap_and_on_shards():
    truth, x = laplace_problem(0.01, 3000)
    start = truth.replace(mixing=MIXING + np.array([[0, -0.3], [0.3, 0], [0, 0.1]]), offset=0.0)

    def mixing(x):
        return bssjax.fit(start, x, bssjax.QuasiNewton(), tol=1e-3).model.mixing

    both = jax.vmap(mixing)(np.stack([x, x[::-1]]))
    for found in (*both, mixing(bssjax.shard(x))):
        assert bssjax.metrics.column_angle(found, MIXING).max() < 1.5


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_gradients_agree_with_differences():
    model, x = laplace_problem(0.1, 200)
    direction = np.random.default_rng(1).normal(size=x.shape)

    def through_fit(step):
        algorithm = bssjax.QuasiNewton(learn="mixing")
        return bssjax.fit(model, x + step * direction, algorithm, tol=1e-8).model.mixing[0, 1]

    def in_a_field(step):
        prior = Laplace(model.mixture.log_scale + step)
        return bssjax.log_likelihood(model.replace(mixture=prior), x.astype(float))

    for function in (through_fit, in_a_field):
        expected = (function(1e-3) - function(-1e-3)) / 2e-3
        assert_allclose(jax.grad(function)(0.0), expected, rtol=0.01)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: bssjax.fit(model, x, bssjax.JMAP()),
        lambda model, x: bssjax.fit(model, x, bssjax.PenalizedEM()),
        lambda model, x: bssjax.fit(model, x, bssjax.QuasiNewton(learn="means")),
        lambda model, x: bssjax.log_likelihood(model, x, expectation="exact"),
        lambda model, x: bssjax.posterior(model, x, probabilities=True),
        lambda model, x: bssjax.posterior(model, x, label_prior=np.ones((5, 2, 1))),
        bssjax.steps.classify,
    ],
)
def test_what_needs_labels_refuses(call):
    with pytest.raises(TypeError, match="Mixture, and Laplace has none"):
        call(*laplace_problem(0.1, 5))


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("log_marginal", lambda *a: Laplace.log_marginal(*a) + 0.1, "integrate to 1"),
        ("log_marginal", lambda p, y, v: Laplace.log_marginal(p, y - 0.1, v), "the mean of"),
        ("log_marginal", lambda p, y, v: Laplace.log_marginal(p, y, v / 2), "the variance of"),
        ("log_marginal", lambda *a: jax.lax.stop_gradient(Laplace.log_marginal(*a)), "derivative"),
        ("tilted_moments", lambda p, y, v: (y, v), "does not follow"),
        ("sample", lambda p, key: jax.random.normal(key, (1,)), "draws"),
    ],
)
def test_the_check_names_a_mistake(method, wrong, message):
    kind = jax.tree_util.register_dataclass(type("Wrong", (Laplace,), {method: wrong}))
    with pytest.raises(ValueError, match=message):
        bssjax.check_source_prior(kind(np.zeros(1)))
