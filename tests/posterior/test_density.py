"""The density on free coordinates, against Jacobians by differentiation and SciPy's laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bssjax
from bssjax._model.algebra import flatten
from bssjax._model.containers import reorder, rescale
from bssjax._model.exponentials import Exponentials
from bssjax._posterior import coordinates, gauge
from tests import reference
from tests.inference.test_any_prior import laplace_problem

MIXTURE = bssjax.Mixture(
    [[0.5, 0.5, 0], [0.6, 0.3, 0.1]], [[-1, 1, 0], [0, 0.2, -1]], [[0.01, 0, 1], [0.2, 1, 4]]
)
SQUARE = bssjax.Model([[1, -0.6], [0.4, 1]], MIXTURE, 0.05)
TALL = bssjax.Model([[1, -0.6], [0.4, 1], [0.5, 0.5]], MIXTURE, [0.05, 0.1, 0.02], [1, 2, 3])
COMPLEX = bssjax.Model(
    [[1, -0.6j], [0.4 + 0.2j, 1]], MIXTURE.replace(means=MIXTURE.means * (1 + 0.5j)), 0.05
)
PRESENT = MIXTURE.weights > 0


def samples_of(model, n_samples=60):
    return np.asarray(bssjax.sample(jax.random.key(0), model, n_samples).x)


def vectors_for(density, count=4):
    return np.random.default_rng(0).normal(0, 1.5, (count, density.size))


def log_volume(function, vector):
    """Of the coordinates that move anything. The others lie along fixed directions."""
    jacobian = jax.jacfwd(function)(vector)
    return jnp.linalg.slogdet(jacobian @ jacobian.T)[1] / 2


def parameters(model):
    """All that can change, each once."""
    weights, means, variances = (field[PRESENT] for field in vars(model.mixture).values())
    fields = model.mixing, weights[np.array([0, 2, 3])], means, variances
    return flatten((*fields, model.noise_var, model.offset))[0]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("model", [TALL, COMPLEX], ids=["tall", "complex"])
def test_the_jacobian_is_that_of_the_map(model, monkeypatch):
    monkeypatch.setattr(coordinates, "_log_idle", lambda *_: 0)
    density = bssjax.model_density(model, samples_of(model))

    def locate(vector):
        return coordinates.locate(density._chart, vector, density._target.learn)

    def error(vector):
        return locate(vector)[1] - log_volume(lambda at: parameters(locate(at)[0]), vector)

    assert np.ptp(jax.jit(jax.vmap(error))(vectors_for(density))) < 1e-7


@pytest.mark.usefixtures("float64")
def test_the_density_is_the_likelihood_times_the_stated_priors():
    x = samples_of(SQUARE)
    density = bssjax.model_density(SQUARE, x)
    locate = jax.jit(lambda at: coordinates.locate(density._chart, at, density._target.learn))
    mean, var = MIXTURE.moments()
    signal, square = SQUARE.mixing @ mean, np.broadcast_to((var + mean**2)[:, None], PRESENT.shape)
    weakest = np.linalg.eigvalsh(np.cov(x.T, bias=True))[0]

    def expected(model):
        weights, means, variances = vars(model.mixture).values()
        terms = [
            reference.posterior(reference.parameters(model), x).log_evidence,
            stats.norm.logpdf(model.mixing, 0, np.sqrt(x.var(0)[:, None] / var)),
            stats.norm.logpdf(model.offset, x.mean(0) - signal, np.sqrt(x.var(0) + signal**2)),
            stats.gamma.logpdf(model.noise_var, 0.5, scale=2 * weakest),
            [stats.dirichlet.logpdf(row[row > 0], 2 + 0 * row[row > 0]) for row in weights],
            stats.norm.logpdf(means, 0, np.sqrt(square))[PRESENT],
            stats.expon.logpdf(variances, scale=square)[PRESENT],
        ]
        return sum(map(np.sum, terms))

    errors = []
    for vector in vectors_for(density):
        model, log_jacobian = jax.device_get(locate(vector))
        errors.append(density.log_density(vector) - log_jacobian - expected(model))
        # What is reported has the same law of x, in the scale of the start.
        shown = jax.device_get(density.to_model(vector))
        evidence = (reference.posterior(reference.parameters(one), x) for one in (shown, model))
        assert_allclose(*(one.log_evidence for one in evidence), rtol=1e-9)
        assert_allclose(shown.mixture.moments(), (mean, var), atol=1e-9)
    assert np.ptp(errors) < 1e-6


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", ["complex", "Laplace"])
def test_the_gradient_agrees_with_differences(kind):
    model, x = laplace_problem(0.1, 60) if kind == "Laplace" else (COMPLEX, samples_of(COMPLEX))
    density = bssjax.model_density(model, x.astype(np.result_type(x, float)))
    at, along = vectors_for(density, 2)
    function = jax.jit(jax.value_and_grad(density.log_density))
    change = (function(at + 1e-5 * along)[0] - function(at - 1e-5 * along)[0]) / 2e-5
    assert_allclose(function(at)[1] @ along, change, rtol=1e-3 if kind == "Laplace" else 1e-6)


def test_a_model_in_another_order_phase_and_scale_is_brought_back():
    start = bssjax._model.checks.check_model(COMPLEX)
    mixture = jax.tree.map(lambda field: field[:, ::-1], start.mixture)
    other = rescale(start.replace(mixture=mixture), np.array([1, 2j]), np.array([-2j, 0.5]))
    other = reorder(other, np.array([1, 0]))

    @jax.jit
    def align(other, start):
        free = gauge.find_gauge(start, bssjax.ModelPrior(), bssjax.QuasiNewton().learn)
        return gauge.align(other, start, free)

    for found, true in zip(*map(jax.tree.leaves, (align(other, start), start)), strict=True):
        assert_allclose(found, true, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"learn": ()}, ValueError, "nothing to draw"),
        ({"model": SQUARE.replace(noise_var=np.eye(2))}, ValueError, "full noise covariance"),
        ({"prior": bssjax.ModelPrior(noise_mean=0)}, ValueError, "noise_mean must be finite and"),
        ({"prior": bssjax.ModelPrior(offset_var=[1, 2, 3])}, ValueError, "offset_var has shape"),
        ({"prior": bssjax.ModelPrior(field_var=1)}, ValueError, "no Mixture"),
        ({"x": np.full((9, 2), np.nan)}, ValueError, "finite"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        bssjax.model_density(**({"model": SQUARE, "x": np.ones((9, 2))} | options))


def test_a_fit_refuses_the_terms_that_it_would_ignore():
    with pytest.raises(TypeError, match="sample_models"):
        bssjax.fit(SQUARE, np.ones((9, 2)), bssjax.QuasiNewton(), bssjax.ModelPrior(noise_mean=1))


def test_a_derivative_in_the_data_is_refused_and_not_zero():
    def total(x):
        density = bssjax.model_density(SQUARE, x, learn="offset")
        return density.log_density(jnp.zeros(density.size))

    with pytest.raises(TypeError, match="not in the data"):
        jax.eval_shape(jax.grad(total), jnp.ones((9, 2)))


@pytest.mark.parametrize("mixing_var", [np.inf, 1e-6])
def test_a_step_of_one_is_about_a_standard_error(mixing_var):
    """Of a standard normal vector, the log-density falls by half its size."""
    prior = bssjax.Prior(SQUARE.mixing, mixing_var)
    density = bssjax.model_density(SQUARE, samples_of(SQUARE, 300), prior)
    vectors = np.r_[np.zeros((1, density.size)), vectors_for(density, 20) / 1.5]
    top, *others = jax.vmap(density.log_density)(vectors)
    assert 1 / 4 < (top - np.median(others)) / (density.size / 2) < 4


@pytest.mark.parametrize("kind", ["Laplace", "exponentials"])
def test_another_prior_keeps_the_scale_of_the_start(kind):
    model, x = laplace_problem(0.1, 100)
    if kind == "exponentials":
        model = model.replace(mixture=Exponentials(np.zeros((2, 2)), np.log([[1, 5], [2, 3]])))
    start, log_scale = bssjax._model.checks.check_model(model, x.dtype, any_prior=True), 0.1
    free = gauge.find_gauge(start, bssjax.ModelPrior(), bssjax.QuasiNewton().learn)
    shift = log_scale if kind == "Laplace" else np.float32([[-log_scale, -log_scale]])
    wider = jax.tree.map(lambda field: field + shift, start.mixture)
    other = start.replace(mixing=start.mixing / np.exp(log_scale), mixture=wider)
    if kind == "Laplace":  # each variance's log is two standard errors away
        assert gauge.log_pins(other, start, free, np.float32(len(x))) == pytest.approx(-4, 1e-4)
    else:
        found = gauge.align(other, start, free)
        assert_allclose(found.mixing, start.mixing, rtol=1e-5)
        assert_allclose(found.mixture.moments(), start.mixture.moments(), rtol=1e-5)


def test_a_fine_constellation_sets_the_phase():
    model = bssjax.Model(np.eye(2) + 0j, bssjax.Mixture.psk(2, 64), 0.1)
    assert not gauge.find_gauge(model, bssjax.ModelPrior(), ("mixing",)).phase.any()


@pytest.mark.usefixtures("float64")
def test_single_precision_data_trace_where_double_is_on():
    x = np.float32(samples_of(SQUARE))
    draws = jax.eval_shape(lambda x: bssjax.sample_models(jax.random.key(0), SQUARE, x), x)
    assert draws.models.mixing.dtype == np.float32
