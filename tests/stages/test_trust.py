"""Small versions of `benchmarks.trust`."""

import warnings

import numpy as np
import pytest
from scipy import signal

import bssjax
from benchmarks import awkward, peers, recordings, scores, suite
from benchmarks.suite import Row
from benchmarks.trust import digits_accuracies

quietly = pytest.mark.filterwarnings("ignore::bssjax.SeparationWarning")


@pytest.mark.parametrize("kind", ["Laplace", "uniform", "skewed"])
@pytest.mark.parametrize("snr", [10, 30, 60])
def test_intervals_cover_where_the_data_do_not_fix_the_noise(kind, snr):
    for trial in map(Row(kind, 4, 4, snr).draw, range(2)):
        result = bssjax.separate(trial.x)
        assert scores.of_intervals(trial, result)[0] > 0.8
        # No noise exceeds the variance in the weakest direction, and no source's error exceeds
        # what the true unmixing would make of that noise.
        most = np.linalg.eigvalsh(np.cov(trial.x.T))[0] * (np.linalg.inv(trial.mixing) ** 2).sum(1)
        order = scores.matching(result.sources, trial.sources)[0]
        assert (result.source_var.mean(0)[order] < most).all()


@pytest.mark.parametrize("kind", ["Laplace", "uniform", "skewed"])
def test_intervals_are_no_wider_than_they_need_be_once_the_noise_is_given(kind):
    trial = Row(kind, 4, 4, 10).draw(0)
    share, width = scores.of_intervals(trial, bssjax.separate(trial.x, noise_var=trial.noise_var))
    assert 0.87 < share < 0.93
    assert 0.9 < width < 1.1


@pytest.mark.parametrize("row", [Row("binary", 4, 4, 10), Row("mixed", 8, 4, 5)], ids=str)
def test_intervals_are_tight_where_the_data_fix_the_noise(row):
    trial = row.draw(0)
    result = bssjax.separate(trial.x, 4)
    assert 0.87 < scores.of_intervals(trial, result)[0] < 0.93
    low, high = result.noise_range
    assert 0.7 * trial.noise_var < low < trial.noise_var < high < 1.3 * trial.noise_var
    assert "do not fix" not in repr(result)


def test_clean_sources_are_not_shrunk_by_a_noise_that_is_not_there():
    for trial in map(Row("Laplace", 4, 4, 40).draw, range(5)):
        result = bssjax.separate(trial.x)
        peer = scores.of_unmixing(trial, peers.picard(trial.x, 4))[1]
        assert scores.of_result(trial, result)[1] > peer - 1
        assert result.noise_range[0] < trial.noise_var < result.noise_range[1]
        assert "the data do not fix the noise" in repr(result)


@pytest.mark.parametrize("row", [row for row in suite.FLAWED_ROWS if row.n_sources == 4], ids=str)
def test_a_wrong_model_does_not_lose_to_picard(row):
    found = []
    for trial in map(row.draw, range(3)):
        theirs = scores.of_unmixing(trial, peers.picard(trial.x, 4))
        found.append([scores.of_result(trial, bssjax.separate(trial.x, 4)), theirs])
    (angle, sdr), (their_angle, their_sdr) = np.mean(found, 0)
    assert angle < 1.05 * their_angle
    assert sdr > their_sdr - 0.2


def test_sources_that_are_loud_together_do_not_trap_the_start():
    """The wrong optimum mixes two of the four sources at 45 degrees."""
    trials = map(Row("mixed", 4, 4, 20, flaw="shared volatility").draw, range(20))
    assert max(scores.of_result(trial, bssjax.separate(trial.x))[0] for trial in trials) < 10


def test_the_user_can_choose_the_noise():
    x = Row("mixed", 4, 4, 15, flaw="unequal noise").draw(0).x
    forms = ("auto", "equal", "per_channel", "none")
    auto, equal, each, none = (bssjax.separate(x, noise=one).model.noise_var for one in forms)
    assert (auto.shape, equal.shape, each.shape) == ((4,), (), (4,))
    assert none.max() < 0.01 * equal
    with pytest.raises(ValueError, match="one or the other"):
        bssjax.separate(x, noise="equal", noise_var=0.1)


@quietly
@pytest.mark.parametrize("case", awkward.CASES, ids=lambda case: case.__name__)
def test_ordinary_arrays(case):
    x, sources, n_sources = case(np.random.default_rng(0))
    result = bssjax.separate(x, n_sources)
    theirs = x @ peers.timed("FastICA", x, n_sources)[0].T
    ours, theirs = (scores.worst_correlation(one, sources) for one in (result.sources, theirs))
    assert ours > theirs - 0.01
    assert case is not awkward.pulses or awkward.pulse_left(x, result) < 0.01


@quietly
def test_digits():
    ours, theirs = digits_accuracies()
    assert ours > theirs - 0.01


def test_samples_with_gaps_count_when_few_are_complete():
    trial = Row("mixed", 8, 4, 20).draw(0)
    x = np.where(np.random.default_rng(0).random(trial.x.shape) < 0.5, np.nan, trial.x)
    with warnings.catch_warnings(action="ignore"):
        result = bssjax.separate(x, 4)
    assert scores.of_result(trial, result)[0] < 4


def test_low_passed_gaussian_sources_get_a_warning():
    for rng in map(np.random.default_rng, range(3)):
        sources = signal.lfilter(*signal.butter(4, 0.02), rng.normal(size=(20_000, 4)), axis=0)
        with pytest.warns(bssjax.SeparationWarning, match="near Gaussian"):
            bssjax.separate(suite.mix(rng, sources, 4, 40).x)


def test_one_warning_names_all_flat_channels():
    x = np.insert(Row("mixed", 4, 4, 20).draw(0).x, [1, 3], 0, 1)
    with pytest.warns(bssjax.SeparationWarning) as caught:
        bssjax.separate(x)
    assert len(caught) == 1
    assert "channels 1, 4" in str(caught[0].message)
    assert caught[0].filename == __file__


@quietly
def test_stability_is_low_for_gaussian_sources_alone():
    rng = np.random.default_rng(0)
    sources = np.c_[suite.draw_sources(rng, "mixed", 2, 5000), rng.normal(size=(5000, 2))]
    result = bssjax.separate(suite.mix(rng, sources, 4, 30).x)
    stability = result.stability()[scores.matching(result.sources, sources)[0]]
    assert stability[:2].min() > 0.9
    assert stability[2:].max() < 0.75


@quietly
@pytest.mark.usefixtures("data")
def test_every_sample_of_an_ecg_is_explained():
    x = recordings.ecg("FOETAL_ECG")
    result = bssjax.separate(x)
    means = [bssjax.posterior(result.model, x, expectation=e).mean for e in ("exact", "ep")]
    exact, *others = (scores.chi_squares(result.model, x, s) for s in (*means, result.sources))
    assert result.converged
    assert (np.array(others) < 30 + 2 * exact).all()
