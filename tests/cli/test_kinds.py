"""The command from end to end on sound, pictures and complex data."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.io import savemat, wavfile
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter, resample_poly

import bssjax
from benchmarks import recordings, scores
from bssjax._cli import page
from bssjax.io import load, read, save
from tests.cli.test_command import DRAW_PAGE, _folder, run  # noqa: F401
from tests.results import MODEL, matches


@pytest.fixture(autouse=True)
def _real_pages(_folder, monkeypatch):  # noqa: F811
    monkeypatch.setattr(page, "draw", DRAW_PAGE)


def mix(sources, rng):
    """At about 15 dB, where no linear unmixing correlates with every source by 0.98."""
    return sources @ MODEL.mixing.T + rng.normal(0, 0.2, sources.shape)


def test_sound_in_order(capsys):
    rng = np.random.default_rng(0)
    tones = [lfilter([1], [1, a, 0.98], rng.normal(size=4000)) for a in (-1.8, 0.5)]
    sources = np.column_stack(tones) / np.std(tones, axis=1)
    wavfile.write("x.wav", 8000, (mix(sources, rng) * 5000).astype(np.int16))
    assert run("x.wav --out out --structure time") == 0
    said, warned = capsys.readouterr()
    assert "Structure: frames of" in said
    assert "--structure" not in said
    assert not warned
    heard = read(["out/source_0.wav", "out/source_1.wav"])
    assert heard.sample_rate == 8000
    assert matches(heard.data, sources).min() > 0.98
    assert run("x.wav --out again --model out/model.npz") == 0
    assert_array_equal(read("again/source_1.wav").data, heard.data[:, 1:])


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_two_voices_that_were_panned_faded_and_padded():
    voices = resample_poly(recordings.voices(np.random.default_rng(0), 2, 24_000), 3, 1)
    ramp = np.minimum(np.linspace(0, 5, len(voices)), 1) ** 2
    voices = np.pad(voices / voices.std(0) * (ramp * ramp[::-1])[:, None], ((9000, 20_000), (0, 0)))
    wavfile.write("x.wav", 48_000, np.int16(np.round(1500 * voices @ [[0.9, 0.4], [0.3, 0.95]])))
    assert run("x.wav --out out --structure time") == 0
    heard = read(["out/source_0.wav", "out/source_1.wav"])
    assert heard.sample_rate == 48_000
    assert scores.sdr(heard.data, voices) > 30
    assert not heard.data[:9000].any()


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_pictures_a_file_a_channel(suffix, capsys):
    rng = np.random.default_rng(0)
    stripes = [gaussian_filter(rng.normal(size=(60, 70)), blur) for blur in ((6, 1), (1, 6))]
    sources = np.dstack(stripes) / np.std(stripes, axis=(1, 2))
    pixels = (32768 + 5000 * mix(sources, rng)).astype(np.uint16)
    for j in range(2):
        Image.fromarray(pixels[..., j]).save(f"band{j}.{suffix}")
    assert run(f"band*.{suffix} --out out --structure image") == 0
    assert not capsys.readouterr().err
    found = read([f"out/source_{j}.{suffix}" for j in range(2)])
    assert found.image_shape == (60, 70)
    assert matches(found.data, sources.reshape(-1, 2)).min() > 0.98
    assert run(f"band*.{suffix} --out again --model out/model.npz") == 0
    assert_array_equal(np.load("again/sources.npy"), np.load("out/sources.npy"))
    assert run("x.csv --out table --model out/model.npz") == 1
    assert "The model needs PNG or TIFF pictures" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "suffix"), [("x.npy", "npy"), ("x.npz", "npy"), ("x.mat", "mat")])
def test_complex_data(name, suffix, capsys):
    rng = np.random.default_rng(0)
    symbols = rng.choice([-1, 1], (1000, 2, 2)) @ [1, 1j]
    x = symbols @ [[1, 0.4j], [0.3 - 0.3j, 1]] + rng.normal(0, 0.2, (1000, 2, 2)) @ [1, 1j]
    np.save("x.npy", x)
    np.savez("x.npz", iq=x)
    savemat("x.mat", {"iq": x})
    assert run(f"{name} --out out --remove 0") == 0
    assert not capsys.readouterr().err
    assert Path("out/summary.png").stat().st_size
    sources, model = read(f"out/sources.{suffix}").data, load("out/model.npz")
    assert matches(sources, symbols).min() > 0.98
    removed = np.outer(sources[:, 0], model.mixing[:, 0])
    assert_allclose(read(f"out/cleaned.{suffix}").data, x - removed, atol=1e-5)

    save("result.npz", bssjax.Separation(model).apply(x))
    assert_allclose(load("result.npz").sources, sources, atol=1e-3)
    for line, message in [
        (f"{name} --model true.npz", "model of real data, and the recording is complex"),
        ("x.csv --model result.npz", "model of complex data, and the recording is real"),
        (f"{name} --structure time", "structure is for real data"),
    ]:
        assert run(f"{line} --out other") == 1
        assert message in capsys.readouterr().err
