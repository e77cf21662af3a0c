"""What the command hands to `separate`, and how it treats files. Nothing here fits a model."""

import os
import warnings
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.io import wavfile

import bssjax
from bssjax._cli import page
from bssjax._cli import separate as command
from bssjax._structure.fitting import Structure
from bssjax.io import read
from tests.cli.test_command import DRAW_PAGE, SOURCES, X, _folder, names, run  # noqa: F401
from tests.results import MODEL


@pytest.fixture
def calls(monkeypatch):
    made = []

    def separate(x, **options):
        made.append((x[0], options))
        return bssjax.Separation(MODEL).apply(X)

    monkeypatch.setattr(command, "separate", separate)
    return made


def test_flags_reach_the_fit_only_when_given(calls):
    assert run("x.csv --out a") == 0
    assert run("x.csv --out b --noise per_channel --outliers keep --structure time") == 0
    given = {"noise": "per_channel", "outliers": "keep", "structure": "time"}
    assert [options for _, options in calls] == [{}, given]


def test_the_report_names_flags_and_a_noise_in_doubt(monkeypatch, capsys):
    def separate(*_):
        advice = 'outliers="keep", or structure="time" ("image" for pixels)'
        warnings.warn(advice, bssjax.SeparationWarning, stacklevel=1)
        return bssjax.Separation(MODEL).apply(X)

    monkeypatch.setattr(command, "separate", separate)
    assert run("x.csv --out a") == 0
    said, warned = capsys.readouterr()
    assert warned == "Warning: --outliers keep, or --structure time (image for pixels)\n"
    assert "noise" not in said
    monkeypatch.setattr(bssjax.Separation, "noise_range", (0 * MODEL.noise_var, MODEL.noise_var))
    assert run("x.csv --out b") == 0
    assert "variance; the data do not fix the noise, which may be 0% to" in capsys.readouterr().out


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_the_report_names_structure_where_rows_are_alike(order, monkeypatch, capsys):
    x = X[np.argsort(SOURCES[:, 0])] if order == "sorted" else X
    monkeypatch.setattr(command, "separate", lambda _: bssjax.Separation(MODEL).apply(x))
    assert run("x.csv --out a") == 0
    assert ("--structure time" in capsys.readouterr().out) == (order == "sorted")


def test_a_picture_is_fitted_in_its_shape(tmp_path, monkeypatch, capsys):
    pixels = np.random.default_rng(0).integers(0, 256, (25, 40, 2), np.uint8)
    for j in range(2):
        Image.fromarray(pixels[..., j]).save(f"band{j}.png")
    sources = X.reshape(25, 40, 2)

    def separate(x, structure):
        assert_array_equal(x[0], pixels)
        fields = {"evidence": None, "noise_range": None, "variance_share": np.array([0.6, 0.4])}
        return SimpleNamespace(
            model=MODEL, sources=sources, _structure=Structure("image", None), **fields
        )

    monkeypatch.setattr(command, "separate", separate)
    monkeypatch.setattr(command, "save_fit", lambda *_: None)
    assert run("band*.png --out out --structure image --remove 1") == 0
    assert names(tmp_path / "out") == [
        *("cleaned.npy", "cleaned_band0.png", "cleaned_band1.png"),
        *("source_0.png", "source_1.png", "sources.npy", "summary.png"),
    ]
    assert_array_equal(np.load("out/sources.npy"), sources)
    removed = sources[..., 1:] * np.asarray(MODEL.mixing)[:, 1]
    assert_allclose(np.load("out/cleaned.npy"), pixels - removed, atol=1e-4)
    assert run("x.csv --out other --structure image") == 1
    assert "this is no picture" in capsys.readouterr().err


def test_patterns_are_expanded(calls, capsys):
    Path("take [1]").mkdir()
    for j in (1, 0):
        wavfile.write(f"take [1]/mic{j}.wav", 8000, X[:, j])
    assert run("--out a", "take [1]/mic*.wav") == 0
    assert_array_equal(calls[0][0], X)
    Path("x.csv").rename("x[1].csv")
    assert run("x[1].csv --out b") == 0
    assert run("absent*.wav --out c") == 1
    assert "No file matches absent*.wav" in capsys.readouterr().err


def test_no_file_is_renamed_while_it_is_mapped(monkeypatch):
    maps, renamed, new, replace = [], [], np.memmap.__new__, os.replace

    def remember(*arguments, **options):
        array = new(*arguments, **options)
        maps.append((array.filename, weakref.ref(array._mmap)))
        return array

    def as_on_windows(old, target):
        assert not [name for name, held in maps if held() and Path(name) == Path(old).absolute()]
        renamed.append(Path(old).name)
        replace(old, target)

    monkeypatch.setattr(np.memmap, "__new__", remember)
    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(page, "draw", DRAW_PAGE)
    np.save("x.npy", X)
    assert run("x.npy --out out --model true.npz --remove 0") == 0
    assert "sources.npy" in {Path(name).name for name, _ in maps}.intersection(renamed)


def test_overwriting_keeps_the_mode_and_writes_through_a_link(tmp_path, capsys):
    Path("out").mkdir()
    Path("out/cleaned.csv").touch(0o600)
    Path("kept.csv").touch(0o640)
    Path("out/sources.csv").symlink_to("../kept.csv")
    assert run("x.csv --out out --model true.npz --remove 0 --overwrite") == 0
    assert Path("out/sources.csv").is_symlink()
    assert read("kept.csv").channels == ("source_0", "source_1")
    modes = [Path(name).stat().st_mode & 0o777 for name in ("out/cleaned.csv", "kept.csv")]
    assert modes == [0o600, 0o640]
    Path("out/summary.png").unlink()
    Path("out/summary.png").symlink_to("../kept.csv")
    assert run("x.csv --out out --model true.npz --overwrite") == 1
    assert "are one file" in capsys.readouterr().err
