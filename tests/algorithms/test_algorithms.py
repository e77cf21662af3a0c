"""The paper's algorithms: against the NumPy reading, their guarantees, and the paper's results."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

import bssjax
from bssjax._model.examples import binary_example, first_gaussian, qam_example, source_errors
from tests import reference
from tests.cases import (
    EVERYTHING,
    N_SAMPLES,
    assert_close,
    assert_same_model,
    model_after,
    random_case,
)

N_COMPARED = 4
SECTION_IV = ("mixing", "means", "variances")


def run(case, algorithm, max_iter=N_COMPARED):
    fit = bssjax.fit(case.model, case.x, algorithm, case.prior, max_iter=max_iter, tol=0)
    assert int(fit.n_iter) == max_iter
    return jax.device_get(fit)


def assert_iteration(fit, iteration, p, log_density, prior):
    assert_same_model(model_after(fit.history, iteration), p)
    assert_close(fit.history.objective[iteration], log_density + reference.log_prior(p, prior))


def assert_joint_estimate(fit, p, x):
    labels, sources, _ = reference.most_probable(reference.posterior(p, x))
    assert_same_model(fit.model, p)
    assert_close(fit.sources, sources)
    np.testing.assert_array_equal(fit.labels, labels)


def log_best_joint(p, x):
    return reference.posterior(p, x).log_joint.max(0).sum()


@pytest.mark.usefixtures("float64")
class TestAgainstTheReference:
    def test_jmap(self):
        for seed in range(3):
            case = random_case("tall", seed)
            fit, p, prior = run(case, bssjax.JMAP()), case.parameters, case.reference_prior
            sources = reference.least_squares(p, case.x)
            for iteration in range(N_COMPARED):
                _, labels = reference.sweep(p, case.x, sources)
                p, sources = reference.jmap_iteration(p, case.x, sources, prior)
                log_density = reference.log_complete(p, case.x, sources)
                assert_iteration(fit, iteration, p, log_density, prior)
            assert_close(fit.sources, sources)
            np.testing.assert_array_equal(fit.labels, labels)

    def test_hierarchical_jmap(self):
        for seed in range(3):
            case = random_case("wide", seed)
            fit = run(case, bssjax.HierarchicalJMAP())
            p, prior = case.parameters, case.reference_prior
            for iteration in range(N_COMPARED):
                p, _ = reference.hierarchical_iteration(p, case.x, prior)
                assert_iteration(fit, iteration, p, log_best_joint(p, case.x), prior)
            assert_joint_estimate(fit, p, case.x)

    @pytest.mark.parametrize(("variance_prior", "choice"), [("component", "i"), ("total", "ii")])
    def test_hierarchical_jmap_with_hyperparameters(self, variance_prior, choice):
        @dataclass(frozen=True)
        class FromTheData(bssjax.HierarchicalJMAP):
            """Starts from sources that the reference can know, in place of a random draw."""

            def init(self, key, model, problem):
                return problem.x

        for seed in range(3):
            case = random_case("square", seed)
            # A rate that keeps choice (ii) positive, where alone the paper defines it.
            case = case._replace(prior=case.prior.replace(variance_rate=20.0))
            fit = run(case, FromTheData(SECTION_IV, variance_prior))
            p, sources, prior = case.parameters, case.x, case.reference_prior
            for iteration in range(N_COMPARED):
                old = p
                p, sources = reference.learning_iteration(p, case.x, sources, prior, choice)
                assert_same_model(model_after(fit.history, iteration), p)
                before = p._replace(mixing=old.mixing)
                objective = log_best_joint(before, case.x) + reference.log_prior(before, prior)
                assert_close(fit.history.objective[iteration], objective)
            assert_joint_estimate(fit, p, case.x)

    def test_penalized_em_as_published(self):
        for seed in range(3):
            case = random_case("square", seed)
            fit, p, prior = run(case, bssjax.PenalizedEM()), case.parameters, case.reference_prior
            for iteration in range(N_COMPARED):
                p = reference.penalized_em_iteration(p, case.x, prior)
                assert_iteration(fit, iteration, p, reference.log_likelihood(p, case.x), prior)
            assert_joint_estimate(fit, p, case.x)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("shape", ["tall", "wide"])
class TestExactEM:
    algorithm = bssjax.PenalizedEM(EVERYTHING, "exact")

    def test_against_the_reference(self, shape):
        case = random_case(shape)
        fit, p, prior = run(case, self.algorithm, 40), case.parameters, case.reference_prior
        for iteration in range(40):
            p = reference.exact_em_iteration(
                p, case.x, prior, EVERYTHING, case.model.noise_var.ndim
            )
            assert_iteration(fit, iteration, p, reference.log_likelihood(p, case.x), prior)
        post = reference.posterior(p, case.x)
        assert_close(fit.sources, reference.moments(post)[0])
        probabilities = reference.marginals(post, p.weights.shape[1])
        np.testing.assert_array_equal(fit.labels, probabilities.argmax(2))

    def test_never_lowers_the_log_posterior(self, shape):
        for seed in range(50):
            case = random_case(shape, seed)
            p, objective = case.parameters, run(case, self.algorithm, 40).history.objective
            first = reference.log_likelihood(p, case.x) + reference.log_prior(
                p, case.reference_prior
            )
            assert objective[0] > first, seed
            assert np.diff(objective).min() > -1e-9, seed

    def test_does_not_depend_on_sample_order(self, shape):
        case, order = random_case(shape), np.random.default_rng(0).permutation(N_SAMPLES)
        plain = run(case, self.algorithm, 40)
        shuffled = run(case._replace(x=case.x[order]), self.algorithm, 40)
        assert_same_model(shuffled.model, reference.parameters(plain.model))
        assert_close(shuffled.sources, plain.sources[order])


@pytest.mark.usefixtures("float64")
def test_a_variance_collapses_with_flat_priors_and_not_under_the_prior():
    """A Gaussian that starts with unit variance ends up holding a single sample."""
    mixture = bssjax.Mixture([[0.9, 0.1]], [[0, 12]], [[1, 1]])
    start = bssjax.Model([[1]], mixture, 1e-8)
    algorithm = bssjax.PenalizedEM(("weights", "means", "variances"), "exact")
    prior = bssjax.Prior(variance_shape=2.0, variance_rate=0.5)
    for seed in range(5):
        x = np.random.default_rng(seed).normal(size=(50, 1))
        x[0] = 12  # out of reach of every other sample
        flat, penalized = (
            np.asarray(bssjax.fit(start, x, algorithm, each, tol=0).model.mixture.variances)
            for each in (None, prior)
        )
        assert flat[0, 1] < 1e-8
        # `hyper2` for one sample: 2 beta / (1 + 2 (alpha - 1)).
        assert penalized[0, 1] == pytest.approx(1 / 3, rel=0.01)


def paper_runs(example, algorithm, n_draws=20):
    """Fits, their indices, and the true sources and labels, for draws of the paper's size."""
    truth, start, prior = example
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        x, sources, labels = reference.draw(rng, reference.parameters(truth), 1000)
        fit = jax.device_get(bssjax.fit(start, x.astype(np.float32), algorithm, prior))
        yield fit, reference.performance_index(fit.model.mixing, truth.mixing), x, sources, labels


class TestThePapersResults:
    def test_hierarchical_jmap_separates_from_equal_gaussians(self):
        runs = list(paper_runs(binary_example(), bssjax.HierarchicalJMAP(SECTION_IV), 200))
        indices = np.array([index for _, index, *_ in runs])
        errors = [source_errors(fit.sources, sources) for fit, _, _, sources, _ in runs]
        means = [first_gaussian(fit.model.mixture)[0] for fit, *_ in runs]
        assert np.median(indices) <= -38
        assert np.mean(indices < -30) >= 0.9
        assert np.median(errors) < 0.015
        assert np.median(means) == pytest.approx(-1, abs=0.1)

    def test_penalized_em_fails_from_means_of_zero(self):
        for _, index, *_ in paper_runs(binary_example(), bssjax.PenalizedEM(), 10):
            assert index > -20

    def test_penalized_em_reaches_the_limit_from_means_apart(self):
        example, gaps, errors, precisions = binary_example(0.5), [], [], []
        for fit, index, x, sources, labels in paper_runs(example, bssjax.PenalizedEM()):
            limit = np.linalg.lstsq(2.0 * labels - 1, x)[0].T
            gaps.append(index - reference.performance_index(limit, example.truth.mixing))
            errors.append(source_errors(fit.sources, sources))
            precisions.append(first_gaussian(fit.model.mixture)[1])
            np.testing.assert_array_equal(fit.labels, labels)
        assert abs(np.median(gaps)) <= 0.3
        assert np.median(errors) <= 0.0075
        assert np.median(precisions) == pytest.approx(100, rel=0.02)

    @pytest.mark.parametrize("algorithm", [bssjax.JMAP(), bssjax.HierarchicalJMAP()], ids=repr)
    def test_both_jmaps_separate_qam(self, algorithm):
        example, indices, excess = qam_example(), [], []
        for fit, index, x, _, labels in paper_runs(example, algorithm):
            post = reference.posterior(reference.parameters(example.truth), x)
            best, _, _ = reference.most_probable(post)
            indices.append(index)
            excess.append(np.mean(fit.labels != labels) - np.mean(best != labels))
        assert np.median(indices) < -25
        assert np.median(excess) < 0.01
