"""`separate`: accuracy on small versions of the benchmark, and what the result promises."""

import numpy as np
import pytest
from scipy import signal

import bssjax
from benchmarks import peers, recordings, scores
from benchmarks.suite import Row, mix

pytestmark = pytest.mark.filterwarnings("error::bssjax.SeparationWarning")


@pytest.fixture(scope="module")
def trial():
    return Row("mixed", 4, 4, 10).draw(0)


@pytest.fixture(scope="module")
def result(trial):
    return bssjax.separate(trial.x)


@pytest.mark.parametrize(
    "row",
    [
        *(Row(kind, 4, 4, 10) for kind in ("binary", "sparse", "mixed", "Laplace")),
        Row("PAM-4", 3, 3, 20),
        Row("sparse", 4, 4, 60, 500, 100),
    ],
    ids=str,
)
def test_beats_the_peers(row):
    trials = [row.draw(index) for index in range(7)]
    angle, sdr = np.median([scores.of_result(one, bssjax.separate(one.x)) for one in trials], 0)
    for peer in ("FastICA", "Picard"):
        theirs = [
            scores.of_unmixing(one, peers.timed(peer, one.x, row.n_sources)[0]) for one in trials
        ]
        assert angle < np.median(theirs, 0)[0]
        assert sdr > np.median(theirs, 0)[1]


@pytest.mark.parametrize("kind", ["binary", "sparse"])
def test_sources_are_as_good_as_the_true_models_and_no_better(kind):
    """Fitting P parameters to N numbers adds about P / N to an error's share of the variance: here
    50 / 20,000, which is 0.3 dB of an error at -15 dB."""
    trials = list(map(Row(kind, 4, 4, 10).draw, range(5)))
    ours = [scores.of_result(one, bssjax.separate(one.x))[1] for one in trials]
    best = [scores.of_true_model(one, kind) for one in trials]
    assert np.mean(ours) == pytest.approx(np.mean(best), abs=0.3)


@pytest.mark.parametrize("row", [Row("sparse", 2, 3, 25), Row("binary", 2, 3, 20)], ids=str)
def test_more_sources_than_sensors(row):
    trial = row.draw(0)
    result = bssjax.separate(trial.x, 3)
    assert result.expectation == "exact"
    assert scores.of_result(trial, result)[0] < 0.5


def test_one_scale_sign_and_order(trial, result):
    mixing, mixture = result.model.mixing, result.model.mixture
    np.testing.assert_allclose((mixture.weights * mixture.means).sum(1), 0, atol=1e-9)
    np.testing.assert_allclose((mixture.weights * (mixture.means**2 + mixture.variances)).sum(1), 1)
    assert (mixing.max(0) == abs(mixing).max(0)).all()
    assert (np.diff(result.variance_share) < 0).all()
    assert result.variance_share.sum() == pytest.approx(10 / 11, abs=0.02)
    assert result.model.noise_var == pytest.approx(trial.noise_var, rel=0.2)


def test_the_result_agrees_with_its_model(trial, result):
    found = bssjax.posterior(result.model, trial.x)
    assert (result.converged, result.expectation) == (True, "ep")
    np.testing.assert_allclose(result.sources, found.mean, atol=1e-3)
    known = bssjax.Separation(result.model).apply(trial.x).source_var
    np.testing.assert_allclose(known, found.var, atol=1e-3)
    assert (result.source_var > known).all()
    assert (result.labels == np.asarray(found.labels)).mean() > 0.999
    np.testing.assert_array_equal(result.history.mixing[-1], result.model.mixing)
    evidence = float(bssjax.log_likelihood(result.model, trial.x))
    assert result.history.objective[-1] == pytest.approx(evidence, rel=5e-3)


def test_reconstruct_and_apply(trial, result):
    clean = trial.sources @ trial.mixing.T
    assert ((result.reconstruct() - clean) ** 2).mean() < 0.7 * trial.noise_var
    removed = result.reconstruct() - result.reconstruct(exclude=[1])
    np.testing.assert_allclose(
        removed, np.outer(result.sources[:, 1], result.model.mixing[:, 1]), atol=1e-9
    )
    np.testing.assert_allclose(
        result.apply(trial.x[100:900]).sources, result.sources[100:900], atol=1e-5
    )
    with pytest.raises(ValueError, match="exclude takes sources 0 to 3"):
        result.reconstruct(exclude=[4])
    with pytest.raises(ValueError, match="the model has 4 sensors"):
        result.apply(trial.x[:, :3])


def test_the_same_seed_gives_the_same_answer(trial, result):
    np.testing.assert_array_equal(bssjax.separate(trial.x).sources, result.sources)


def test_noise_is_learnt_per_channel_where_it_differs():
    trial = Row("binary", 4, 4, 60).draw(0)
    noise_var = np.array([0.005, 0.02, 0.05, 0.1])
    x = trial.x + np.random.default_rng(0).normal(0, noise_var**0.5, trial.x.shape)
    np.testing.assert_allclose(bssjax.separate(x).model.noise_var, noise_var, rtol=0.25, atol=0.004)


def test_known_mixtures_fix_scale_sign_and_order():
    mixture = bssjax.Mixture(
        [[0.3, 0.1, 0.4, 0.2], [0.8, 0.2, 0, 0]], [[-3, -1, 1, 3], [0, 5, 0, 0]], np.zeros((2, 4))
    )
    truth = bssjax.Model([[-20, 70], [50, -30]], mixture, 4.0, 100.0)
    draw = bssjax.sample(np.zeros(2, np.uint32), truth, 1000)
    result = bssjax.separate(draw.x, mixture=mixture, noise_var=4.0)
    np.testing.assert_allclose(result.model.mixing, truth.mixing, atol=0.2)
    np.testing.assert_array_equal(result.model.mixture.means, mixture.means)
    np.testing.assert_array_equal(result.labels, draw.labels)
    assert result.model.noise_var == 4.0


def test_a_prior_on_the_mixing_fixes_scale_sign_and_order():
    trial = Row("mixed", 2, 2, 15, 1000).draw(0)
    wanted = trial.mixing[:, ::-1] * [-30, 0.1]
    prior = bssjax.Prior(mixing_mean=1.05 * wanted, mixing_var=(0.2 * wanted) ** 2)
    np.testing.assert_allclose(
        bssjax.separate(trial.x, prior=prior).model.mixing, wanted, rtol=0.15
    )


def test_auto_finds_the_number_of_sources():
    result = bssjax.separate(Row("mixed", 3, 2, 10, 2000).draw(0).x, "auto")
    assert result.sources.shape == (2000, 2)
    assert list(result.evidence) == [1, 2, 3]
    assert max(result.evidence, key=result.evidence.get) == 2


def test_warns_of_too_few_iterations(trial):
    with pytest.warns(bssjax.SeparationWarning, match="raise max_iter") as caught:
        assert not bssjax.separate(trial.x, max_iter=1).converged
    assert caught[0].filename == __file__


def test_warns_of_two_gaussian_sources_but_not_of_one():
    rng = np.random.default_rng(0)
    sources = np.c_[rng.laplace(size=(3000, 2)), rng.uniform(size=3000), rng.normal(size=3000)]
    bssjax.separate(mix(rng, sources, 4, 20).x)
    sources[:, 0] = rng.normal(size=3000)
    with pytest.warns(bssjax.SeparationWarning, match="too near Gaussian") as caught:
        found = bssjax.separate(mix(rng, sources, 4, 20).x).sources
    first, second = sorted(scores.matching(found, sources)[0][[0, 3]])
    assert str(caught[0].message).startswith(f"sources {first}, {second} are")


def test_slow_waves_of_different_periods_get_no_warning():
    time, rng = np.arange(2000) / 250, np.random.default_rng(0)
    waves = np.c_[np.sin(2 * time), signal.square(3 * time), signal.sawtooth(2 * np.pi * time)]
    trial = mix(rng, rng.normal(waves, 0.2), 3, 60)
    assert scores.worst_correlation(bssjax.separate(trial.x).sources, trial.sources) > 0.95


@pytest.mark.slow
def test_auto_allows_for_noise_that_is_correlated_in_time():
    rng = np.random.default_rng(0)
    clean = mix(rng, rng.laplace(size=(3000, 2)), 6, 300).x
    for noise in signal.lfilter([1], [1, -0.95], rng.normal(size=(3, *clean.shape)), axis=1):
        assert bssjax.separate(clean + 0.1 * noise / noise.std(), "auto").sources.shape[1] == 2


@pytest.mark.usefixtures("data")
def test_speech_beats_the_peers():
    trial = mix(np.random.default_rng(0), recordings.speech()[::6], 4, 20)
    angle, sdr = scores.of_result(trial, bssjax.separate(trial.x))
    for peer in ("FastICA", "Picard"):
        their_angle, their_sdr = scores.of_unmixing(trial, peers.timed(peer, trial.x, 4)[0])
        assert angle < their_angle
        assert sdr > their_sdr


@pytest.mark.usefixtures("data")
@pytest.mark.slow
def test_three_instruments_from_stereo():
    x = np.random.default_rng(0).permutation(recordings.sisec())[:8000]
    assert scores.angles(bssjax.separate(x, 3).model.mixing, recordings.SISEC_MIXING).max() < 0.5


@pytest.mark.usefixtures("data")
def test_blinks_leave_the_eeg():
    x = recordings.eeg()[:, [0, 1, 5, 13]]
    before, after = recordings.blink_heights(x, bssjax.separate(x[::4]).apply(x))
    assert abs(after) < 0.1 * before
