"""`separate(structure=...)`, blind."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import bssjax
import bssjax.io
from benchmarks import ordered, peers, recordings, scores, suite
from bssjax._structure import pieces, stretches

pytestmark = pytest.mark.filterwarnings("error::bssjax.SeparationWarning")


def tones(n_samples=10_001, n_sensors=3, snr=10):
    rng = np.random.default_rng(0)
    return suite.mix(rng, ordered.autoregressive(rng, n_samples)[:, :3], n_sensors, snr)


TRIAL = tones()


@pytest.fixture(scope="module")
def result():
    return bssjax.separate(TRIAL.x, structure="time")


def errors(trial, result):
    order, signs, _ = scores.matching(result.sources, trial.sources)
    return ((result.sources[:, order] * signs - trial.sources) ** 2).mean(1)


def test_gaussian_sources_are_told_apart_and_denoised(result):
    angle, sdr = scores.of_result(TRIAL, result)
    assert angle < 2
    assert sdr > scores.of_oracles(TRIAL)[1] + 3
    assert result.model.noise_var == pytest.approx(TRIAL.noise_var, rel=0.15)
    assert 0.85 < scores.of_intervals(TRIAL, result)[0] < 0.96
    assert result.labels.shape == TRIAL.sources.shape
    assert "frames of" in repr(result)
    assert "noise" not in repr(result)


def test_the_history_is_that_of_the_fit_that_gave_a(result):
    assert result.converged
    assert_allclose(result.history.mixing[-1], result.model.mixing)
    assert np.diff(result.history.objective).min() > -0.5  # its rounding error
    assert result.runs[-1].description == "the coefficients in order"
    with pytest.warns(bssjax.SeparationWarning, match="did not converge"):
        assert not bssjax.separate(TRIAL.x, structure="time", max_iter=1).converged


@pytest.mark.slow
def test_the_error_bars_of_a_are_of_the_right_size():
    """The mean of 30 squared standard normals is within these bounds 99 times in 100."""
    squares = []
    for rng in map(np.random.default_rng, range(5)):
        trial = suite.mix(rng, ordered.autoregressive(rng)[:, :3], 3, 10)
        squares.append(scores.of_crosstalk(trial, bssjax.separate(trial.x, structure="time")) ** 2)
    assert 0.46 < np.mean(squares) < 1.79


def test_the_edges_are_clean(result):
    squares = errors(TRIAL, result)
    assert np.r_[squares[:30], squares[-30:]].mean() < 2 * squares.mean()


def test_plain_separate_names_structure():
    with pytest.warns(bssjax.SeparationWarning, match='near Gaussian.*structure="time"'):
        bssjax.separate(TRIAL.x)


def test_gaussian_sources_of_one_spectrum_get_a_warning():
    rng = np.random.default_rng(0)
    x = suite.mix(rng, lfilter([1], [1, -0.9], rng.normal(size=(10_000, 3)), axis=0), 3, 20).x
    with pytest.warns(bssjax.SeparationWarning, match="near Gaussian"):
        bssjax.separate(x, structure="time")


def test_independent_samples_get_no_transform():
    x = suite.Row("mixed", 3, 3, 10).draw(0).x
    assert_array_equal(bssjax.separate(x, structure="time").sources, bssjax.separate(x).sources)


def test_a_saved_or_pickled_result_applies_as_before(result, tmp_path):
    bssjax.io.save(tmp_path / "result.npz", result)
    for again in (bssjax.io.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(again.labels, result.labels)
        assert_allclose(again.apply(TRIAL.x).sources, result.sources, atol=1e-6)
        assert_allclose(again.apply(TRIAL.x).source_var, result.source_var, atol=1e-6)
    assert result.apply(TRIAL.x[:5]).sources.shape == (5, 3)


def test_gaps_and_glitches_do_not_ring(result):
    x = TRIAL.x.copy()
    x[3000:3020], x[5000:5400, 1], x[7000, 2] = np.nan, np.nan, 1e4
    with pytest.warns(bssjax.SeparationWarning, match="outliers"):
        holed = bssjax.separate(x, structure="time")
    beside = np.r_[2950:2995, 3025:3070, 6950:7050]
    assert errors(TRIAL, holed)[beside].mean() < 1.3 * errors(TRIAL, result)[beside].mean()
    assert holed.source_var[3010].mean() > 3 * holed.source_var[1000].mean()


def test_a_drift_in_the_noise_is_learnt_and_kept_for_that_recording(tmp_path):
    rng, clean = np.random.default_rng(0), TRIAL.sources @ TRIAL.mixing.T
    x = clean + rng.normal(size=clean.shape) * np.geomspace(0.1, 0.6, len(clean))[:, None]
    found = bssjax.separate(x, structure="time")
    assert "changing level" in repr(found)
    for part in (slice(1500), slice(-1500, None)):
        ratio = found.source_var[part].mean() / errors(TRIAL, found)[part].mean()
        assert 1 / 1.5 < ratio < 1.5
    bssjax.io.save(tmp_path / "result.npz", found)
    again = bssjax.io.load(tmp_path / "result.npz")
    assert_allclose(again.apply(x).source_var, found.source_var, rtol=1e-3)
    other = again.apply(TRIAL.x).source_var
    assert other[:1500].mean() == pytest.approx(other[-1500:].mean(), rel=0.1)


def test_coloured_noise_is_learnt():
    rng = np.random.default_rng(0)
    bursts = tones(40_000).sources * np.repeat(rng.random((40, 3)) < 0.5, 1000, 0)
    trial = ordered.with_pink_noise(rng, bursts, 10)
    found = bssjax.separate(trial.x, structure="time")
    assert "coloured" in repr(found)
    assert scores.of_result(trial, found)[1] > scores.of_oracles(trial)[1] + 1


@pytest.mark.parametrize(
    "options",
    [
        {"noise_var": TRIAL.noise_var},
        {"noise": "per_channel"},
        {"prior": bssjax.Prior(TRIAL.mixing + 0.02, 1e-3)},
    ],
    ids=str,
)
def test_what_is_known_is_used(options, tmp_path):
    found = bssjax.separate(TRIAL.x, structure="time", checkpoint=tmp_path / "c.npz", **options)
    assert scores.of_result(TRIAL, found)[1] > scores.of_oracles(TRIAL)[1] + 2.5


def test_a_tight_prior_holds_a_and_a_loose_one_leaves_it_to_the_spectra(result):
    wrong = TRIAL.mixing + 0.1 * np.eye(3)
    held, free = (
        bssjax.separate(TRIAL.x, structure="time", prior=bssjax.Prior(wrong, var))
        for var in (1e-8, 0.1)
    )
    assert_allclose(held.model.mixing, wrong, atol=0.005)
    assert scores.of_result(TRIAL, free)[0] < 2 * scores.of_result(TRIAL, result)[0]


@pytest.mark.slow
def test_auto_counts_gaussian_sources():
    trial = tones(n_sensors=4, snr=15)
    found = bssjax.separate(trial.x, "auto", structure="time")
    assert found.sources.shape == trial.sources.shape
    assert scores.of_result(trial, found)[0] < 2


@pytest.mark.slow
def test_a_mapped_recording_goes_through_in_pieces(result, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_NUMBERS", 2**13)
    monkeypatch.setattr(stretches, "_MOST_NUMBERS", 2**14)
    peaks = []
    for repeats in (1, 2, 16):
        np.save(path := tmp_path / f"x{repeats}.npy", np.tile(TRIAL.x, (repeats, 1)))
        x = np.load(path, mmap_mode="r")
        tracemalloc.start()
        found = result.apply(x, out=tmp_path / f"s{repeats}.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < x.nbytes / 2
    assert_allclose(found.sources[:9000], result.sources[:9000], atol=0.05)
    assert scores.angles(bssjax.separate(x, structure="time").model.mixing, TRIAL.mixing).max() < 5


@pytest.mark.slow
def test_pictures_of_any_size():
    rng = np.random.default_rng(0)
    blurs = (3, 0.5), (0.5, 3), (1.5, 1.5)
    sources = np.stack([gaussian_filter(rng.normal(size=(75, 101)), one) for one in blurs], -1)
    trial = suite.mix(rng, sources.reshape(-1, 3), 3, 10)
    found = bssjax.separate(trial.x.reshape(75, 101, 3), structure="image")
    for values in (found.source_var, found.labels, found.reconstruct([0]), *found.interval()):
        assert values.shape == sources.shape
    angle, sdr = scores.of_result(trial, found)
    assert angle < 3
    assert sdr > scores.of_oracles(trial)[1] + 4


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (TRIAL.x, {"structure": "image"}, r"\(H, W, channels\)"),
        (TRIAL.x, {"structure": "space"}, "structure must be one of"),
        (TRIAL.x * 1j, {"structure": "time"}, "complex"),
        (TRIAL.x, {"structure": "time", "mixture": bssjax.Mixture.pam(3)}, "mixture"),
    ],
)
def test_errors_name_the_cause(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        bssjax.separate(x, **options)


@pytest.mark.usefixtures("data")
def test_speech_beats_fastica_and_a_wiener_filter():
    trial = suite.mix(np.random.default_rng(0), recordings.speech()[:, :3], 3, 0)
    angle, sdr = scores.of_result(trial, bssjax.separate(trial.x, structure="time"))
    theirs = ordered.of_pipeline(trial, peers.fastica(trial.x, 3), trial.x.shape[:1])
    assert angle < theirs[0] / 3
    assert sdr > theirs[1] + 0.5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_three_sources_from_two_channels(seed):
    sources = suite.standardize(ordered.autoregressive(np.random.default_rng(seed), 4000)[:, :3])
    mixing = np.array([np.cos([0.3, 1.2, 2.3]), np.sin([0.3, 1.2, 2.3])])
    x = np.random.default_rng(0).normal(sources @ mixing.T, 0.05)
    found = bssjax.separate(x, 3, structure="time")
    best_linear = x @ np.linalg.lstsq(x, sources)[0]
    assert scores.angles(found.model.mixing, mixing).max() < 10  # a merged pair is 25 off
    assert scores.sdr(found.sources, sources) > scores.sdr(best_linear, sources) + 3
