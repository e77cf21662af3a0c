"""Recordings that were edited after their noise came in: never worse than plain `separate`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile
from scipy.signal import lfilter
from skimage import color, transform
from skimage import data as skimage

import bssjax
from benchmarks import edited, ordered, scores
from bssjax._structure import check

pytestmark = pytest.mark.filterwarnings("ignore::bssjax.SeparationWarning")


def both(trial, extent):
    kind = "time" if len(extent) == 1 else "image"
    return bssjax.separate(trial.x.reshape(*extent, -1), structure=kind), bssjax.separate(trial.x)


@pytest.mark.slow
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    "edit", ["16 bits", "low-passed", "faded", "padded", "EEG", "pictures, masked"]
)
def test_an_edit_does_no_harm(edit):
    (draw,) = (draw for name, draw in edited.ROWS.items() if edit in name)
    trial, extent = draw(np.random.default_rng(0))
    (angle, sdr), plain = (scores.of_result(trial, one) for one in both(trial, extent))
    assert angle < 2 * plain[0] + 1
    assert sdr > min(plain[1] - 1, 30)


@pytest.mark.usefixtures("data")
def test_digital_silence_stays_silent():
    trial, _ = edited.ROWS["voices, padded, 30 dB"](np.random.default_rng(0))
    found, silent = bssjax.separate(trial.x, structure="time"), np.isnan(trial.sources[:, 0])
    assert_array_equal(found.sources[silent], 0)
    assert_array_equal(found.reconstruct()[silent], 0)


@pytest.mark.slow
def test_photon_noise_is_level_with_a_blur_and_fastica():
    trial, extent = edited.dim_dyes(np.random.default_rng(0))
    found = bssjax.separate(trial.x.reshape(*extent, 3), structure="image")
    theirs = edited.of_blur_and_fastica(trial, extent)
    angle, sdr = scores.of_result(trial, found)
    assert angle < 2 * theirs[0]
    assert sdr > theirs[1]
    assert "grows with the signal" in repr(found)


@pytest.mark.usefixtures("data")
def test_a_fit_that_fails_the_check_keeps_the_plain_a_and_says_so(monkeypatch):
    monkeypatch.setattr(check, "_FARTHEST", 0.0)
    trial, extent = edited.ROWS["voices, low-passed, 15 dB"](np.random.default_rng(0))
    found, plain = both(trial, extent)
    assert scores.angles(found.model.mixing, plain.model.mixing).max() < 0.01
    assert scores.of_result(trial, found)[1] > scores.of_result(trial, plain)[1] + 1
    assert "A is the plain fit's" in repr(found)


@pytest.mark.parametrize(("error", "agrees"), [(0.02, True), (0.1, False)])
def test_the_check_allows_what_chance_does(error, agrees):
    relative, scatter = np.eye(3) + error * (1 - np.eye(3)), np.full((3, 3), 0.02**2)
    fixed, unknown = (check.fixed_pairs(scatter, np.full(3, near)) for near in (False, True))
    assert check.agree(relative, scatter, fixed) == agrees
    assert check.agree(relative, scatter, unknown)


@pytest.mark.parametrize("pole", [0, 0.6])
def test_the_scatter_allows_for_stretches_that_are_alike(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=(300, 40, 40)), 0)
    claimed = (errors**2).sum(0).mean() * check._persistence(errors)
    assert_allclose(claimed, errors.sum(0).var(), rtol=4 * (2 / 40**2) ** 0.5)


@pytest.mark.slow
def test_pictures_that_are_alike_by_chance_do_not_fail_the_check():
    grey = color.rgb2gray
    pictures = (
        skimage.camera(),
        grey(skimage.coffee())[:, 90:490],
        grey(skimage.chelsea())[:, 90:390],
    )
    sources = np.stack([transform.resize(one, (192, 192)).ravel() for one in pictures], 1)
    sources = (sources - sources.mean(0)) / sources.std(0)  # two of them correlate by 0.19
    clean = sources @ np.transpose([[1, 0.5, 0.4], [0.4, 1, 0.5], [0.5, 0.4, 1]])
    x = np.random.default_rng(0).normal(clean, (clean.var(0).mean() / 10**1.5) ** 0.5)
    found = bssjax.separate(x.reshape(192, 192, 3), structure="image")
    assert scores.sdr(found.sources.reshape(-1, 3), sources) > 16.5 - 0.2  # release 2's, nearly


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_a_weak_instrument_in_a_stereo_mix_is_not_lost():
    path, sources = ordered.instruments()
    found = bssjax.separate(wavfile.read(path)[1], 3, structure="time")
    assert found.converged
    assert scores.sdr(found.sources, sources) > 11.4 - 0.2  # release 2's, less what may be lost
