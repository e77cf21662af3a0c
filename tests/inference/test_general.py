"""Complex data and label priors in the core, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bssjax
from bssjax import steps
from tests import general
from tests.cases import EVERYTHING, assert_close

pytestmark = pytest.mark.usefixtures("float64")

CASES = [
    ("square", complex, False),
    ("tall", complex, True),
    ("wide", complex, False),
    ("square", float, True),
]
every_case = pytest.mark.parametrize("case", CASES, ids=str)
two_cases = pytest.mark.parametrize("case", [CASES[0], CASES[-1]], ids=str)


def assert_same(found, expected, tolerance=1e-8):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_close(one, other, tolerance)


def random_direction(tree, rng):
    return jax.tree.map(
        lambda leaf: general.normal(
            rng, np.size(leaf), complex if np.iscomplexobj(leaf) else float
        ).reshape(np.shape(leaf)),
        tree,
    )


def assert_gradient(function, point, direction, tolerance=1e-6):
    """JAX's gradient times a complex direction is the slope in both its parts."""
    slope = sum(
        map(
            jnp.sum,
            jax.tree.leaves(jax.tree.map(jnp.multiply, jax.grad(function)(point), direction)),
        )
    )
    ahead, behind = (
        function(jax.tree.map(lambda at, way, h=h: at + h * way, point, direction))
        for h in (1e-5, -1e-5)
    )
    assert float(slope.real) == pytest.approx(float(ahead - behind) / 2e-5, rel=tolerance)


@every_case
def test_the_posterior_and_an_em_step(case):
    model, x, _, prior, label_prior = general.problem(*case)
    expected = general.infer(model, x, label_prior)
    found = bssjax.posterior(model, x, covariance=True, probabilities=True, label_prior=label_prior)
    assert_close(found.mean, expected.mean)
    assert_close(found.covariance, expected.covariance)
    assert_close(found.var, np.diagonal(expected.covariance, 0, 1, 2).real)
    assert_close(found.probabilities, expected.probabilities(2))

    statistics = steps.statistics(model, x, label_prior=label_prior)
    assert_close(statistics.log_likelihood, expected.log_likelihood)
    mixture = steps.update_mixture(statistics, prior, EVERYTHING)
    stepped = steps.update_sensors(statistics, prior).replace(mixture=mixture)
    assert_same(stepped, general.em_step(model, x, prior, label_prior))


@two_cases
def test_the_steps_that_take_labels_or_sources(case):
    model, x, sources, _, label_prior = general.problem(*case)
    expected, options = general.infer(model, x, label_prior), {"label_prior": label_prior}
    best = expected.chances.argmax(0)
    labels = steps.classify(model, x, **options)
    np.testing.assert_array_equal(labels, expected.labels[best])
    theta = expected.theta[best, np.arange(len(x))]
    assert_same(steps.conditional(model, x, labels), (theta, expected.spread[best]))
    known = steps.known_statistics(model, x, sources, **options)
    assert_close(steps.update_mixing(known), np.linalg.lstsq(sources, x - model.offset)[0].T)

    # The first source alone, with the other held fixed, is a model of its own.
    first = bssjax.Mixture(*(field[:1] for field in vars(model.mixture).values()))
    rest = x - sources[:, 1:] @ model.mixing[:, 1:].T
    single = model.replace(mixing=model.mixing[:, :1], mixture=first)
    alone = general.infer(single, rest, None if label_prior is None else label_prior[:, :1])
    tallest = (
        alone.chances / alone.spread[:, 0].real ** (1 if case[1] is complex else 0.5)
    ).argmax(0)
    moved, _ = steps.update_sources(model, x, sources, **options)
    assert_close(moved[:, 0], alone.theta[tallest, np.arange(len(x)), 0])
    estimates = np.linalg.lstsq(single.mixing, (rest - model.offset).T)[0][0]
    classes = [estimates[alone.chances.argmax(0) == k] for k in range(2)]
    mixture = steps.update_classes(jax.random.key(0), model, x, sources, **options)
    assert_close(mixture.means[0], [one.mean() for one in classes])
    assert_close(mixture.variances[0], [one.var() / 2 for one in classes])
    assert_close(mixture.weights, model.mixture.weights)


@two_cases
@pytest.mark.parametrize("expectation", ["exact", "ep"])
def test_gradients_of_the_likelihood(case, expectation):
    model, x, _, _, label_prior = general.problem(*case)

    def function(point):
        mixing, means, x, logits = point
        moved = model.replace(mixing=mixing, mixture=model.mixture.replace(means=means))
        weights = None if label_prior is None else jax.nn.softmax(logits, where=label_prior > 0)
        return bssjax.log_likelihood(moved, x, expectation=expectation, label_prior=weights)

    point = model.mixing, model.mixture.means, x, np.zeros((len(x), 2, 2))
    assert_gradient(jax.jit(function), point, random_direction(point, np.random.default_rng(0)))


@pytest.mark.parametrize("case", [("tall", complex, False), ("square", float, True)], ids=str)
def test_propagation_agrees_with_the_sum_over_labels(case):
    rng = np.random.default_rng(0)
    model, _, _, prior, label_prior = general.problem(*case, n_samples=1500)
    weights = np.tile(model.mixture.weights, (1500, 1, 1)) if label_prior is None else label_prior
    x, _, _ = general.draw(rng, model, weights)
    expected, options = general.infer(model, x, label_prior), {"label_prior": label_prior}
    found = bssjax.posterior(model, x, expectation="ep", **options)
    assert np.mean(abs(found.mean - expected.mean) ** 2) < 0.01 * np.mean(found.var)
    exact_var = np.diagonal(expected.covariance, 0, 1, 2).real
    np.testing.assert_allclose(found.var.mean(0), exact_var.mean(0), rtol=0.1)

    model = model.replace(mixing=model.mixing + 0.05)
    statistics = steps.statistics(model, x, "ep", **options)
    assert abs(
        statistics.log_likelihood - general.infer(model, x, label_prior).log_likelihood
    ) < 5e-3 * len(x)
    wanted = general.em_step(model, x, prior, label_prior).mixing
    assert (
        abs(steps.update_mixing(statistics, prior) - wanted).max()
        < 0.1 * abs(wanted - model.mixing).max()
    )


@pytest.mark.parametrize("case", [CASES[1], CASES[-1]], ids=str)
def test_em_climbs_and_quasi_newton_ends_at_its_fixed_point(case):
    model, x, _, prior, label_prior = general.problem(*case)
    options = {"label_prior": label_prior, "max_iter": 300}
    em = bssjax.fit(model, x, bssjax.PenalizedEM(EVERYTHING, "exact"), prior, tol=0, **options)
    assert (np.diff(em.history.objective) > -1e-9).all()
    fit = jax.device_get(bssjax.fit(em.model, x, bssjax.QuasiNewton(), prior, tol=1e-9, **options))
    assert fit.converged
    assert_same(general.em_step(fit.model, x, prior, label_prior), fit.model, 1e-6)
    assert_close(fit.model.mixture.weights, model.mixture.weights)
    assert_close(fit.history.mixture.weights[3], model.mixture.weights)


@pytest.mark.slow
def test_an_implicit_gradient_through_a_complex_fit():
    truth = bssjax.Model([[1, 0.5j], [0.3 - 0.4j, 0.9]], bssjax.Mixture.psk(2, 2, 0.1), 0.1)
    x = np.asarray(bssjax.sample(jax.random.key(0), truth, 300).x)
    algorithm = bssjax.QuasiNewton(("mixing", "means", "variances"))

    def function(x):
        mixing = bssjax.fit(truth, x, algorithm, tol=1e-12, max_iter=200).model.mixing
        return (mixing * (1 + 2j)).real.sum()

    assert_gradient(jax.jit(function), x, random_direction(x, np.random.default_rng(0)), 1e-3)


@pytest.mark.parametrize(
    "algorithm",
    [
        bssjax.JMAP(),
        bssjax.HierarchicalJMAP(),
        bssjax.HierarchicalJMAP(("mixing", "means", "variances")),
        bssjax.PenalizedEM(),
    ],
    ids=repr,
)
def test_the_papers_algorithms_find_a_complex_channel_and_keep_known_labels(algorithm):
    truth = bssjax.Model([[1, 0.5j], [0.3 - 0.4j, 0.9]], bssjax.Mixture.qam(2, 4, 0.01), 0.05)
    draw = jax.device_get(bssjax.sample(jax.random.key(0), truth, 500))
    label_prior = np.full((500, 2, 4), 0.25)
    label_prior[0] = np.eye(4)[3 - draw.labels[0]]
    start, x = truth.replace(mixing=truth.mixing + 0.1j), draw.x.astype(np.complex64)
    fit = bssjax.fit(
        start,
        x,
        algorithm,
        bssjax.Prior(None, None, 3.0, 0.02),
        label_prior=label_prior,
        max_iter=30,
    )
    assert fit.sources.dtype == np.complex64
    assert bssjax.metrics.column_angle(fit.model.mixing, truth.mixing) < 1.5
    assert (fit.labels[1:] == draw.labels[1:]).mean() > 0.99
    np.testing.assert_array_equal(fit.labels[0], 3 - draw.labels[0])


@pytest.mark.parametrize("expectation", ["exact", "ep"])
def test_complex_draws_and_intervals_follow_the_posterior(expectation):
    model, x, _, _, label_prior = general.problem("square", complex, True, 20)
    options = {"expectation": expectation, "label_prior": label_prior}
    found = bssjax.posterior(model, x, interval=0.8, **options)
    draws = np.asarray(bssjax.sample_posterior(jax.random.key(0), model, x, 600, **options))
    assert (abs(draws.mean(0) - found.mean) < 4 * np.sqrt(found.var / 600)).all()
    for part in (np.real, np.imag):
        inside = (part(np.asarray(found.lower)) < part(draws)) & (
            part(draws) < part(np.asarray(found.upper))
        )
        assert inside.mean() == pytest.approx(0.8, abs=0.015)


def test_a_label_prior_maps_and_shards():
    model, x, _, _, label_prior = general.problem("square", float, True)
    both = np.stack([label_prior, label_prior[..., ::-1]])
    expected = [general.infer(model, x, one).log_likelihood for one in both]
    assert_close(
        jax.vmap(lambda one: bssjax.log_likelihood(model, x, label_prior=one))(both), expected
    )
    assert_close(
        bssjax.log_likelihood(model, bssjax.shard(x), label_prior=label_prior), expected[0]
    )


@pytest.mark.parametrize(
    ("label_prior", "message"),
    [
        (np.full((119, 2, 2), 0.5), r"here \(120, 2, 2\), not \(119, 2, 2\)"),
        (np.ones((120, 2, 2)), "sum to 1"),
        (np.tile([2.0, -1], (120, 2, 1)), "must not be negative"),
        (np.full((120, 2, 2), np.nan), "negative or NaN"),
    ],
)
def test_a_bad_label_prior(label_prior, message):
    model, x, *_ = general.problem("square", float)
    with pytest.raises(ValueError, match=message):
        bssjax.posterior(model, x, label_prior=label_prior)


def test_the_complex_bound_is_that_of_regression_when_the_symbols_are_plain():
    model = bssjax.Model([[1, 0.5j], [0.3 - 0.4j, 0.9]], bssjax.Mixture.qam(2, 4), 0.01)
    bound = bssjax.cramer_rao_bound(model, 500, learn="mixing", n_simulated=1000)
    np.testing.assert_allclose(bound, 0.01 / 500, rtol=0.01)


def test_constellations_have_unit_power():
    for mixture in (bssjax.Mixture.qam(2, 16), bssjax.Mixture.psk(2, 8)):
        assert_close((mixture.weights * abs(mixture.means) ** 2).sum(1), [1, 1])
        assert len(np.unique(mixture.means.round(6))) == mixture.means.shape[1]
    with pytest.raises(ValueError, match="a square such as"):
        bssjax.Mixture.qam(2, 8)


def test_a_far_offset_costs_no_precision():
    model, x, _, _, _ = general.problem("square", float)
    far, expected = model.replace(offset=model.offset + 1e7), general.infer(model, x)
    with jax.enable_x64(False):
        np.testing.assert_allclose(bssjax.posterior(far, x + 1e7).mean, expected.mean, atol=1e-4)
        found = float(bssjax.log_likelihood(far, x + 1e7))
        assert found == pytest.approx(expected.log_likelihood, rel=1e-4)
        with pytest.warns(RuntimeWarning, match="offset so large"):
            steps.statistics(far, x + 1e7)
