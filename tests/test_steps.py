"""The single steps and the exact engine, against the NumPy reading of the paper."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import bssjax
from bssjax import steps
from bssjax._inference.samples import Samples
from tests import reference
from tests.cases import (
    EVERYTHING,
    N_SAMPLES,
    SHAPES,
    assert_close,
    assert_same_model,
    random_case,
)

pytestmark = pytest.mark.usefixtures("float64")
every_shape = pytest.mark.parametrize("shape", SHAPES)


def cases(shape):
    return [random_case(shape, seed) for seed in range(3)]


def key(seed):
    return np.array([0, seed], np.uint32)


def marginal_cdf(post, values):
    """P(s_j < values_j | x), shaped (T, n)."""
    spread = np.sqrt(np.diagonal(post.covariance, 0, 1, 2))[:, None]
    return np.einsum("kt,ktj->tj", post.probabilities, ndtr((values - post.theta) / spread))


@every_shape
def test_the_printed_label_probabilities_are_the_normalised_joint_density(shape):
    case = random_case(shape)
    printed = reference.printed_label_probabilities(case.parameters, case.x)
    assert_close(printed, reference.posterior(case.parameters, case.x).probabilities)


@every_shape
def test_log_likelihood(shape):
    for case in cases(shape):
        expected = reference.log_likelihood(case.parameters, case.x)
        assert_close(bssjax.log_likelihood(case.model, case.x), expected)


@every_shape
def test_classify(shape):
    for case in cases(shape):
        labels, _, _ = reference.most_probable(reference.posterior(case.parameters, case.x))
        np.testing.assert_array_equal(steps.classify(case.model, case.x), labels)


@every_shape
def test_conditional(shape):
    for case in cases(shape):
        post = reference.posterior(case.parameters, case.x)
        rows = (case.labels[:, None] == post.labels).all(2).argmax(1)
        mean, covariance = steps.conditional(case.model, case.x, case.labels)
        assert_close(mean, post.theta[rows, np.arange(N_SAMPLES)])
        assert_close(covariance, post.covariance[rows])


@every_shape
def test_posterior(shape):
    for case in cases(shape):
        post = reference.posterior(case.parameters, case.x)
        mean, covariance = reference.moments(post)
        probabilities = reference.marginals(post, case.parameters.weights.shape[1])
        found = bssjax.posterior(case.model, case.x, covariance=True, probabilities=True)
        assert found.expectation == "exact"
        assert_close(found.mean, mean)
        assert_close(found.var, np.diagonal(covariance, 0, 1, 2))
        assert_close(found.covariance, covariance)
        assert_close(found.probabilities, probabilities)
        np.testing.assert_array_equal(found.labels, probabilities.argmax(2))


def test_an_interval_leaves_equal_tails():
    case = random_case("wide")
    post = reference.posterior(case.parameters, case.x)
    for mass in (0.5, 0.9):
        found = bssjax.posterior(
            case.model, case.x, covariance=True, probabilities=True, interval=mass
        )
        tail = np.full(case.sources.shape, (1 - mass) / 2)
        assert_close(marginal_cdf(post, np.asarray(found.lower)), tail)
        assert_close(marginal_cdf(post, np.asarray(found.upper)), 1 - tail)


def test_posterior_draws_have_the_posterior_law():
    case, n_draws = random_case("wide"), 200
    post = reference.posterior(case.parameters, case.x)
    mean, covariance = reference.moments(post)
    draws = np.asarray(bssjax.sample_posterior(key(0), case.model, case.x, n_draws))
    assert draws.shape == (n_draws, N_SAMPLES, 3)

    # Each marginal: Kolmogorov's distance exceeds this bound once in 100,000.
    levels = np.sort(np.concatenate([marginal_cdf(post, draw) for draw in draws]), axis=0)
    uniform = (np.arange(len(levels))[:, None] + 0.5) / len(levels)
    assert abs(levels - uniform).max() < 2.5 / np.sqrt(len(levels))

    # Their dependence: whitened by the posterior's covariance, they have none.
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean)[..., None])
    products = (white * white.mT).reshape(-1, 3, 3)
    assert (abs(products.mean(0) - np.eye(3)) < 5 * products.std(0) / np.sqrt(len(products))).all()


@every_shape
@pytest.mark.parametrize("flat", [False, True], ids=["prior", "flat"])
def test_every_update_from_exact_statistics(shape, flat):
    for case in cases(shape):
        prior, same_prior = (
            (None, reference.Prior()) if flat else (case.prior, case.reference_prior)
        )
        statistics = steps.statistics(case.model, case.x, "exact")
        mixture = steps.update_mixture(statistics, prior, EVERYTHING)
        model = steps.update_sensors(statistics, prior).replace(mixture=mixture)
        expected = reference.exact_em_iteration(
            case.parameters, case.x, same_prior, EVERYTHING, np.ndim(case.model.noise_var)
        )
        assert_same_model(model, expected)
        assert np.shape(model.noise_var) == np.shape(case.model.noise_var)


@pytest.mark.parametrize("name", EVERYTHING)
def test_an_update_alone_leaves_the_rest_as_it_was(name):
    case = random_case("wide")
    statistics = steps.statistics(case.model, case.x, "exact")
    if name in ("weights", "means", "variances"):
        model = case.model.replace(mixture=steps.update_mixture(statistics, case.prior, [name]))
    else:
        model = steps.update_sensors(statistics, case.prior, [name])
    expected = reference.exact_em_iteration(
        case.parameters, case.x, case.reference_prior, [name], 1
    )
    assert_same_model(model, expected)


def test_a_gaussian_that_no_sample_reaches_keeps_its_mean_and_variance():
    case = random_case("square")
    mixture = case.model.mixture.replace(means=[[0, 100], [-1, 1]])
    statistics = steps.statistics(case.model.replace(mixture=mixture), case.x, "exact")
    found = jax.device_get(steps.update_mixture(statistics, None, EVERYTHING))
    assert_close(found.weights[0], [1, 0])
    assert found.means[0, 1] == 100
    assert found.variances[0, 1] == mixture.variances[0, 1]


@pytest.mark.parametrize("expectation", ["map", "point"])
def test_update_of_mixing_from_the_most_probable_labels(expectation):
    for case in cases("tall"):
        post = reference.posterior(case.parameters, case.x)
        _, sources, covariances = reference.most_probable(post)
        summed = covariances.sum(0) if expectation == "map" else 0.0
        expected = reference.update_mixing(
            case.parameters, case.x, sources, case.reference_prior, summed
        )
        statistics = steps.statistics(case.model, case.x, expectation)
        assert_close(steps.update_mixing(statistics, case.prior), expected)
        assert_close(statistics.log_likelihood, post.log_joint.max(0).sum())


@every_shape
def test_known_sources(shape):
    for case in cases(shape):
        p, ndim = case.parameters, np.ndim(case.model.noise_var)
        statistics = steps.known_statistics(case.model, case.x, case.sources)
        expected = reference.update_sensors(
            p, case.x, case.sources, 0.0, case.reference_prior, EVERYTHING, ndim
        )
        assert_same_model(steps.update_sensors(statistics, case.prior), expected)
        assert_close(statistics.log_likelihood, reference.log_complete(p, case.x, case.sources))


@every_shape
def test_the_update_of_mixing_alone_identifies_it_from_known_sources(shape):
    case = random_case(shape)
    truth = np.random.default_rng(1).normal(size=case.model.mixing.shape)
    x = case.sources @ truth.T + case.model.offset
    assert_close(steps.update_mixing(steps.known_statistics(case.model, x, case.sources)), truth)


@every_shape
def test_update_sources(shape):
    for case in cases(shape):
        sources, labels = steps.update_sources(case.model, case.x, case.sources)
        expected, expected_labels = reference.sweep(case.parameters, case.x, case.sources)
        assert_close(sources, expected)
        np.testing.assert_array_equal(labels, expected_labels)


@pytest.mark.parametrize(
    ("shape", "variance_prior", "choice"), [("square", "component", "i"), ("tall", "total", "ii")]
)
def test_update_classes(shape, variance_prior, choice):
    for case in cases(shape):
        # A rate that keeps choice (ii) positive, where alone the paper defines it.
        case = case._replace(prior=case.prior.replace(variance_rate=20.0))
        found = steps.update_classes(
            key(0), case.model, case.x, case.sources, case.prior, variance_prior=variance_prior
        )
        expected = reference.classified_hyperparameters(
            case.parameters, case.x, case.sources, case.reference_prior, choice
        )
        assert_same_model(case.model.replace(mixture=found), expected)


def test_a_total_variance_below_the_noise_leaves_a_small_positive_one():
    case = random_case("tall")
    prior = case.prior.replace(variance_shape=1e6, variance_rate=1.0)
    found = steps.update_classes(
        key(0), case.model, case.x, case.sources, prior, variance_prior="total"
    )
    variances = np.asarray(found.variances)[case.model.mixture.weights > 0]
    assert ((variances > 0) & (variances < 1e-3)).all()


def class_means(case, seed, means):
    mixture = bssjax.Mixture(np.full((2, 2), 0.5), means, np.ones((2, 2)))
    model = case.model.replace(mixture=mixture)
    return np.asarray(
        steps.update_classes(key(seed), model, case.x, case.sources, case.prior).means
    )


def test_tied_labels_break_at_random():
    case = random_case("square")
    first, again, other = (class_means(case, seed, np.full((2, 2), 50.0)) for seed in (0, 0, 1))
    assert (abs(first) < 10).all(), "a class got no sample"
    assert (first == again).all()
    assert (first != other).all()


def test_an_empty_class_keeps_its_mean():
    means = class_means(random_case("square"), 0, [[0, 100], [-100, 0]])
    assert (means[0, 1], means[1, 0]) == (100, -100)


def assert_same_leaves(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(one, other)


# One that divides the number of samples, and one that leaves a last block to overlap.
@pytest.mark.parametrize(("shape", "block_size"), [("square", 1), ("tall", 64)])
def test_results_do_not_depend_on_block_size(shape, block_size):
    for case in cases(shape):
        blocked = Samples(case.x, block_size=block_size)
        assert_same_leaves(*(steps.statistics(case.model, x, "exact") for x in (blocked, case.x)))
        assert_same_leaves(*(steps.classify(case.model, x) for x in (blocked, case.x)))


@every_shape
def test_results_do_not_depend_on_sample_order(shape):
    order = np.random.default_rng(0).permutation(N_SAMPLES)
    for case in cases(shape):
        both = case.x, case.x[order]
        assert_same_leaves(*(steps.statistics(case.model, x, "exact") for x in both))
        plain, shuffled = (
            bssjax.posterior(case.model, x, covariance=True, probabilities=True) for x in both
        )
        assert_same_leaves(shuffled, jax.tree.map(lambda leaf: np.asarray(leaf)[order], plain))


def quiet_problem(shape, kind, snr, seed):
    """A model at `snr` dB and its data, both rounded to float32. Every kind has q = 4."""
    rng = np.random.default_rng(seed)
    n_sensors, n_sources = {"tall": (3, 2), "wide": (2, 3)}[shape]
    ones = np.ones((n_sources, 1))
    mixture = {
        "symbols": bssjax.Mixture.pam(n_sources, 4),
        "narrow": bssjax.Mixture.pam(n_sources, 4, 1e-4),
        "broad": bssjax.Mixture.pam(n_sources, 4, 0.3),
        "sparse": bssjax.Mixture(
            ones * [0.7, 0.1, 0.1, 0.1], ones * np.zeros(4), ones * [1e-6, 0.01, 1, 4]
        ),
    }[kind]
    mixing = np.eye(n_sensors, n_sources) + rng.normal(0, 0.4, (n_sensors, n_sources))
    source_var = (mixture.weights * (mixture.variances + mixture.means**2)).sum(1)
    noise_var = np.mean(mixing**2 @ source_var) / 10 ** (snr / 10)
    model = bssjax.Model(mixing, mixture, noise_var, rng.normal(size=n_sensors))
    model = jax.tree.map(np.float32, model)
    x, _, _ = reference.draw(rng, reference.parameters(model), N_SAMPLES)
    return model, x.astype(np.float32)


@pytest.mark.parametrize("shape", ["tall", "wide"])
@pytest.mark.parametrize("kind", ["symbols", "narrow", "broad", "sparse"])
@pytest.mark.parametrize("snr", [0, 20, 30, 40, 60])
def test_float32_agrees_with_float64(shape, kind, snr):
    """To a hundredth of the noise, which is well inside the statistical error."""
    for seed in range(3):
        model, x = quiet_problem(shape, kind, snr, seed)
        p, noise_sd = reference.parameters(model), np.sqrt(model.noise_var)
        post = reference.posterior(p, x)
        mean, covariance = reference.moments(post)
        var = np.diagonal(covariance, 0, 1, 2)

        found = jax.device_get(bssjax.posterior(model, x))
        assert found.mean.dtype == found.var.dtype == np.float32
        assert (abs(found.mean - mean) < 0.01 * (noise_sd + np.sqrt(var))).all()
        assert (abs(found.var - var) < 0.01 * (noise_sd**2 + var)).all()

        statistics = steps.statistics(model, x, "exact")
        assert abs(float(statistics.log_likelihood) - post.log_evidence.sum()) < 1e-3 * N_SAMPLES
        mixture = steps.update_mixture(statistics, None, EVERYTHING)
        new = reference.parameters(steps.update_sensors(statistics).replace(mixture=mixture))
        expected = reference.exact_em_iteration(p, x, reference.Prior(), EVERYTHING)
        for name in ("mixing", "offset", "means"):
            assert abs(getattr(new, name) - getattr(expected, name)).max() < 0.01 * noise_sd, name
        np.testing.assert_allclose(new.weights, expected.weights, atol=1e-4)
        np.testing.assert_allclose(new.noise, expected.noise, rtol=0.01)
        np.testing.assert_allclose(new.variances, expected.variances, rtol=0.01, atol=1e-20)
