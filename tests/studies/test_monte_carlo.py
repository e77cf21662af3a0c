import functools

import jax
import numpy as np
import pytest

import bssjax
from bssjax._model.examples import binary_example

TRUTH, START, PRIOR = binary_example(0.5)
KEY = jax.random.key(3)
ALGORITHM = bssjax.PenalizedEM(expectation="exact")


def study(**options):
    options = {"start": START, "prior": PRIOR, "max_iter": 30} | options
    return bssjax.monte_carlo(KEY, TRUTH, ALGORITHM, 300, 12, **options)


@pytest.mark.slow
def test_estimate_runs_blind_beside_an_algorithm():
    methods = [ALGORITHM, functools.partial(bssjax.estimate, noise="equal")]
    both = bssjax.monte_carlo(KEY, TRUTH, methods, 1000, 6, start=START, max_iter=30)
    assert both.models.noise_var.shape == (2, 6, 2)
    assert both.history.mixture.weights.shape == (2, 6, 30, 2, 8)
    # It learns what the algorithm is told, on the same draws.
    told, blind = both.median("sdr")
    assert blind == pytest.approx(told, abs=0.5)


@pytest.mark.slow
def test_a_batch_equals_the_fits_one_by_one_whatever_its_size():
    whole, pieces = study(), study(memory=1e6)
    assert whole.history.mixing.shape == (12, 30, 2, 2)
    np.testing.assert_allclose(whole.models.mixing, pieces.models.mixing, atol=1e-5)
    for trial in (0, 11):
        draw = bssjax.sample(jax.random.split(jax.random.fold_in(KEY, trial))[0], TRUTH, 300)
        fit = bssjax.fit(START, draw.x, ALGORITHM, PRIOR, max_iter=30)
        np.testing.assert_allclose(whole.models.mixing[trial], fit.model.mixing, atol=1e-5)
        assert whole.scores["sdr"][trial] == pytest.approx(
            float(bssjax.metrics.sdr(fit.sources, draw.sources)), abs=0.01
        )


def test_noise_and_prior_sweep_without_compiling(caplog):
    with jax.log_compiles():
        study(max_iter=31)
        assert "Finished XLA compilation" in caplog.text
        caplog.clear()
        noisy = study(max_iter=31, noise_var=[0.01, 0.1, 0.3])
        pulled = study(max_iter=31, prior=[PRIOR, PRIOR.replace(mixing_var=1e-4)])
    assert "Finished XLA compilation" not in caplog.text
    assert (noisy.swept, noisy.values) == ("noise_var", (0.01, 0.1, 0.3))
    assert (np.diff(noisy.median("mse")) > 0).all()
    assert pulled.median("angle")[1] > 2 * pulled.median("angle")[0]
    # For 12 trials, the 95 % interval of a median runs from the third to the tenth.
    np.testing.assert_array_equal(noisy.interval("sdr"), np.sort(noisy.scores["sdr"])[:, [2, 9]])


def test_a_failed_trial_is_flagged_and_spoils_no_other():
    # A rare Gaussian so far out that its square overflows float32.
    def with_rare(mean):
        mixture = bssjax.Mixture(
            [[0.499, 0.499, 0.002], [0.5, 0.5, 0]], [[-1, 1, mean]] * 2, np.full((2, 3), 0.01)
        )
        return bssjax.monte_carlo(
            KEY, TRUTH.replace(mixture=mixture), bssjax.HierarchicalJMAP(), 300, 12, start=TRUTH
        )

    spoilt, clean = with_rare(1e30), with_rare(1.0)
    assert 0 < spoilt.failed.sum() < 12
    assert not clean.failed.any()
    assert np.isnan(spoilt.scores["angle"][spoilt.failed]).all()
    np.testing.assert_array_equal(
        spoilt.scores["angle"][~spoilt.failed], clean.scores["angle"][~spoilt.failed]
    )
    assert np.isfinite(spoilt.median("angle"))


@pytest.mark.slow
def test_sample_size_sweeps_from_a_blind_start():
    result = bssjax.monte_carlo(
        KEY, TRUTH, bssjax.JMAP(), [100, 1600], 12, max_iter=10, history=False
    )
    assert result.history is None
    assert result.median("angle")[1] < result.median("angle")[0] / 2


@pytest.mark.usefixtures("float64")
def test_every_batch_keeps_a_locally_enabled_float64():
    result = bssjax.monte_carlo(KEY, TRUTH, bssjax.JMAP(), 100, 40, start=TRUTH, max_iter=3)
    assert result.models.mixing.dtype == np.float64
    assert (result.models.mixing != result.models.mixing.astype(np.float32)).all()


def test_bad_sweeps_are_refused():
    with pytest.raises(ValueError, match="one argument can be swept at a time"):
        study(noise_var=[0.1], prior=[PRIOR])
    with pytest.raises(ValueError, match="empty list"):
        study(noise_var=[])
