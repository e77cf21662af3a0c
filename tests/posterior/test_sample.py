"""`sample_models` and `Separation.sample_models`."""

import pickle
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bssjax
from benchmarks import scores, suite
from bssjax._posterior.draws import find_faults

pytestmark = pytest.mark.filterwarnings("ignore:.*were divergent")

TRIAL = suite.Row("binary", 3, 2, 10, 300).draw(0)
UNIT, LEVEL = 1e-6, np.array([5, 7, -3, 2.0])


def assert_near_truth(mixing, truth):
    """Each entry within four of its posterior's standard deviations, and not all within a tenth."""
    mean, sd = mixing.mean((0, 1)), mixing.std((0, 1))
    errors = abs(np.asarray(bssjax.metrics.match_columns(truth, mean)) - mean) / sd
    assert 0.1 < errors.max() < 4


@pytest.mark.slow
def test_draws_under_jit_and_vmap_are_those_of_quadrature():
    model = bssjax.Model([[1.0]], bssjax.Mixture.pam(1), 0.3)
    prior = bssjax.ModelPrior(mixing_mean=1.2, mixing_var=0.04, noise_shape=3, noise_mean=0.4)
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([-1, 1], (2, 12, 1)), 0.6).astype(np.float32)

    @jax.jit
    @jax.vmap
    def draw(x):
        draws = bssjax.sample_models(jax.random.key(0), model, x, prior, learn=("mixing", "noise"))
        return draws, draws.sources(), draws.source_var()

    draws, sources, var = jax.device_get(draw(x))
    assert draws.converged.all()
    assert_array_equal(draws.models.mixture.means[:, :, :, 0, 1], 1)
    a, v = np.meshgrid(np.linspace(0.01, 2.5, 300), np.linspace(0.005, 3, 300))
    for i in range(2):
        plus, minus = (stats.norm.pdf(x[i, :, :, None], side * a, v**0.5) for side in (1, -1))
        mass = (plus + minus).prod(0) * stats.norm.pdf(a, 1.2, 0.2)
        mass *= stats.gamma.pdf(v, 3, scale=0.4 / 3)
        mass /= mass.sum()
        for name, grid in (("mixing", a), ("noise_var", v)):
            drawn, ess = getattr(draws.models, name)[i], draws.ess[name][i].item()
            mean = (mass * grid).sum()
            sd = (mass * (grid - mean) ** 2).sum() ** 0.5
            assert abs(drawn.mean() - mean) < 4 * sd / ess**0.5
            assert_allclose(drawn.std(), sd, rtol=4 / ess**0.5)
        given = (plus - minus) / (plus + minus)
        mean = (mass * given).sum((1, 2))
        # Four standard errors of a mean over 200 draws.
        reach = 4 * np.sqrt((mass * (given - mean[:, None, None]) ** 2).sum((1, 2)) / 200)
        assert (abs(sources[i, :, 0] - mean) < reach + 1e-5).all()
        assert_allclose(var[i], 1 - sources[i] ** 2, atol=1e-5)


@pytest.fixture(scope="module")
def found():
    """In small units far from 0, with a dead channel and a gap."""
    x = np.insert(TRIAL.x, 1, 0, axis=1) * UNIT + LEVEL
    x[5, 0] = np.nan
    with pytest.warns(bssjax.SeparationWarning):
        result = bssjax.separate(x, 2)
    with pytest.warns(bssjax.SeparationWarning, match="299 of 300 samples"):
        return result, result.sample_models()


def test_draws_are_aligned_with_the_result_and_hold_the_truth(found):
    result, draws = found
    assert draws.converged
    assert "4 chains of 500 draws" in repr(draws)
    assert draws.expectation == "exact"
    for drawn, mode in zip(*map(jax.tree.leaves, (draws.models, result.model)), strict=True):
        assert drawn.shape == (4, 500, *mode.shape)
    mixing = np.delete(draws.models.mixing, 1, 2) / UNIT
    assert_near_truth(mixing, TRIAL.mixing)
    assert_allclose(draws.models.mixing.mean((0, 1)), result.model.mixing, atol=0.05 * UNIT)
    assert_allclose(draws.models.mixture.means.mean((0, 1)), result.model.mixture.means, atol=0.1)
    assert_allclose(draws.models.offset.mean((0, 1)), LEVEL, rtol=0, atol=0.05 * UNIT)
    mean, var = draws.models.mixture.moments()
    assert_allclose(mean, 0, atol=1e-5)
    assert_allclose(var, 1, atol=1e-5)
    assert_array_equal(draws.models.mixing[:, :, 1], 0)
    # A channel to spare fixes the noise as a variance of 300 values does.
    ratio = draws.models.noise_var / UNIT**2 / TRIAL.noise_var
    assert abs(ratio.mean() - 1) < 4 * (2 / 300) ** 0.5
    assert (2 / 900) ** 0.5 < ratio.std() / ratio.mean() < 1.2 * (2 / 300) ** 0.5


def test_the_sources_are_averaged_with_the_spread_of_their_means(found):
    result, draws = found
    few = replace(draws, models=jax.tree.map(lambda leaf: leaf[:2, :3], draws.models))
    means, variances = [], []
    for index in np.ndindex(2, 3):
        model = jax.tree.map(lambda leaf, index=index: leaf[index], few.models)
        one = bssjax.Separation(model).apply(result._x)
        means, variances = [*means, one.sources], [*variances, one.source_var]
    assert_allclose(few.sources(), np.mean(means, 0), atol=1e-9)
    assert_allclose(few.source_var(), np.mean(variances, 0) + np.var(means, 0), rtol=1e-6)
    assert scores.sdr(draws.sources(), TRIAL.sources) > scores.of_oracles(TRIAL)[1]
    assert_array_equal(pickle.loads(pickle.dumps(few)).sources(), few.sources())


def test_arviz_gets_named_dimensions_and_agrees_on_the_diagnostics(found):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        draws = found[1]
        data = draws.to_arviz()
        r_hat, ess = (np.asarray(one(data)["mixing"])[[0, 2, 3]] for one in (arviz.rhat, arviz.ess))
    assert data.posterior["mixing"].dims == ("chain", "draw", "channel", "source")
    assert data.posterior["weights"].dims == ("chain", "draw", "source", "gaussian")
    assert_array_equal(data.sample_stats["diverging"], draws.diverged)
    assert_allclose(draws.r_hat["mixing"][[0, 2, 3]], r_hat, atol=0.002)
    assert_allclose(draws.ess["mixing"][[0, 2, 3]], ess, rtol=0.1)
    turned = replace(draws, models=draws.models.replace(mixing=1j * draws.models.mixing))
    assert_array_equal(turned.to_arviz().posterior["mixing"].sel(part="imag"), draws.models.mixing)


def test_the_plot_shows_each_columns_intervals(found):
    result, draws = found
    axes = bssjax.plot.mixing_columns(draws, result.model.mixing, axes=Figure().subplots(1, 2))
    ends = np.array(axes[1].collections[0].get_segments())[..., 1]
    assert_allclose(ends.T, np.quantile(draws.models.mixing[..., 1], [0.05, 0.95], (0, 1)))


def test_a_short_run_shows_progress_and_names_its_faults(found, capsys):
    result, draws = found
    with pytest.warns(bssjax.SeparationWarning) as caught:
        short = result.sample_models(10, n_warmup=1, progress=True)
    assert "50/50" in capsys.readouterr().err
    assert short.status == bssjax.Status.MAX_ITER
    said = " ".join(str(one.message) for one in caught)
    assert "R-hat is" in said
    assert "effective sample size" in said
    (fault,) = find_faults(replace(draws, diverged=np.arange(2000).reshape(4, 500) < 30))
    assert "30 of 2000 draws were divergent" in fault


def test_what_cannot_be_done_is_refused_before_it_starts(found, monkeypatch):
    result = found[0]
    with pytest.raises(ValueError, match="hours on a CPU"):
        result.sample_models(10**8)
    with pytest.raises(ValueError, match="n_draws must be at least 8"):
        result.sample_models(2)
    with pytest.raises(ValueError, match="call separate again"):
        bssjax.Separation(result.model).sample_models()
    doubled = np.c_[TRIAL.x[:, :2], np.zeros(300), TRIAL.x[:, 0]][:, [0, 2, 1, 3]] * UNIT + LEVEL
    with pytest.raises(ValueError, match="combinations of the others"):
        result.apply(doubled).sample_models()
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match="pip install blackjax"):
        result.sample_models()


@pytest.mark.slow
def test_complex_symbols_from_more_sources_than_channels_keep_what_was_given():
    mixing = np.array([[1, 0.6j, -0.5], [0.3 - 0.2j, 1, 0.6 + 0.6j]])
    truth = bssjax.Model(mixing, bssjax.Mixture.qam(3, 4), 0.02)
    x = np.asarray(bssjax.sample(jax.random.key(0), truth, 300).x)
    prior = bssjax.Prior(mixing, np.where(np.eye(2, 3), 1e-6, 0.1))
    result = bssjax.separate(x, mixture=truth.mixture, noise_var=0.02, prior=prior)
    draws = result.sample_models(200, 2)
    assert draws.converged
    assert_array_equal(draws.models.noise_var, result.model.noise_var)
    assert_array_equal(draws.models.mixture.means[1, 7], truth.mixture.means)
    sd = draws.models.mixing.std((0, 1))
    assert (abs(draws.models.mixing.mean((0, 1)) - mixing) < 4 * sd).all()
    # The prior's, where it is tight; elsewhere, near that of a regression on known symbols.
    assert_allclose(sd, np.where(np.eye(2, 3), 1e-3, (0.02 / 300) ** 0.5), rtol=0.25)


@pytest.mark.slow
def test_fractions_of_spectra_on_a_high_baseline():
    rng = np.random.default_rng(0)
    mixing, sources = rng.normal(10, 1, (8, 2)), rng.dirichlet([1, 1], 48)
    result = bssjax.separate(rng.normal(sources @ mixing.T, 0.05), 2, sum_to_one=True)
    draws = result.sample_models()
    assert draws.converged
    assert "approximate" in repr(draws)
    assert_near_truth(draws.models.mixing, mixing)
    assert_array_equal(draws.models.offset, 0)
    assert_array_equal(draws.models.mixture.log_rates[1, 7], result.model.mixture.log_rates)
    assert (draws.sources() >= 0).all()
    assert_allclose(draws.sources().sum(1), 1, atol=1e-5)
