"""Expectation propagation, against the exact engine."""

import jax
import numpy as np
import pytest

import bssjax
from benchmarks.suite import Row

MIXTURE = bssjax.Mixture(
    weights=[[0.5, 0.5], [0.6, 0.4], [0.5, 0.5], [0.8, 0.2]],
    means=[[-1, 1], [0, 0], [-0.87, 0.87], [0, 0]],
    variances=[[0.01, 0.01], [0.3, 2.05], [0.25, 0.25], [0.0045, 4.98]],
)


def problem(snr, index=0):
    trial = Row("mixed", 4, 4, snr, 2000).draw(index)
    return bssjax.Model(trial.mixing, MIXTURE, trial.noise_var, 0.5), trial.x + 0.5


def both(function, *arguments, **options):
    return (
        jax.device_get(function(*arguments, expectation=name, **options))
        for name in ("exact", "ep")
    )


@pytest.mark.parametrize("snr", [5, 10, 20, 40, 60])
def test_evidence_and_posterior_agree(snr):
    exact, approximate = both(bssjax.log_likelihood, *problem(snr))
    assert abs(approximate - exact) / 2000 < 5e-3
    exact, approximate = both(bssjax.posterior, *problem(snr), covariance=True)
    assert (exact.expectation, approximate.expectation) == ("exact", "ep")
    assert ((approximate.mean - exact.mean) ** 2).mean() < 0.02 * exact.var.mean()
    np.testing.assert_allclose(approximate.var.mean(0), exact.var.mean(0), rtol=0.1)
    assert (approximate.labels == exact.labels).mean() > 0.99
    np.testing.assert_allclose(
        approximate.covariance.mean(0), exact.covariance.mean(0), atol=0.1 * exact.var.mean()
    )


def test_an_em_step_agrees():
    model, x = problem(10)
    model = model.replace(mixing=model.mixing + 0.03)
    exact, approximate = both(bssjax.steps.statistics, model, x)
    for update, old in (
        (bssjax.steps.update_sensors, model),
        (bssjax.steps.update_mixture, MIXTURE),
    ):
        for a, b, before in zip(
            *map(jax.tree.leaves, (update(exact), update(approximate), old)), strict=True
        ):
            assert (
                np.abs(np.subtract(a, b)).max() <= 0.1 * np.abs(np.subtract(a, before)).max() + 1e-6
            )


def test_a_sample_does_not_depend_on_its_neighbours():
    model, x = problem(10)
    crowded = np.concatenate([x[:10], 30 * x[10:]])
    first, second = (
        bssjax.posterior(model, data, expectation="ep", covariance=True) for data in (x, crowded)
    )
    np.testing.assert_array_equal(np.asarray(first.mean)[:10], np.asarray(second.mean)[:10])


@pytest.mark.parametrize("index", range(5))
def test_unsettled_sweeps_do_not_overstate_the_evidence(index):
    trial = Row("binary", 4, 4, 15, 2000).draw(index)
    wrong = trial.mixing * (1 + 0.3 * np.random.default_rng(index).normal(size=(4, 4)))
    model = bssjax.Model(wrong, bssjax.Mixture.pam(4, 2, 0.01), trial.noise_var)
    exact, approximate = both(bssjax.log_likelihood, model, trial.x)
    assert approximate < bssjax.log_likelihood(model.replace(mixing=trial.mixing), trial.x)
    assert approximate < exact + 0.05 * abs(exact)


def test_draws_and_intervals_follow_the_posterior():
    model, x = problem(10)
    found = jax.device_get(bssjax.posterior(model, x[:50], expectation="ep", interval=0.9))
    draws = np.asarray(
        bssjax.sample_posterior(jax.random.key(0), model, x[:50], 400, expectation="ep")
    )
    assert (abs(draws.mean(0) - found.mean) < 5 * np.sqrt(found.var / 400) + 0.02).all()
    assert ((found.lower <= draws) & (draws <= found.upper)).mean() == pytest.approx(0.9, abs=0.01)


def test_many_sources_choose_it_and_beat_linear_unmixing():
    trial = Row("binary", 24, 24, 10, 500).draw(0)
    model = bssjax.Model(trial.mixing, bssjax.Mixture.pam(24, 2, 0.01), trial.noise_var)
    found = bssjax.posterior(model, trial.x)
    linear = trial.x @ np.linalg.lstsq(trial.x, trial.sources)[0]
    assert found.expectation == "ep"
    assert ((np.asarray(found.mean) - trial.sources) ** 2).mean() < 0.5 * (
        (linear - trial.sources) ** 2
    ).mean()
