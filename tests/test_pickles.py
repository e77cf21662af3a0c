"""What releases 1 and 2 pickled or saved still loads and works. They wrote the files."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssjax

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

FILES = Path(__file__).parent / "files"
KINDS = ["plain", "time", "image", "more_sources"]


@pytest.fixture
def old():
    return pickle.loads((FILES / "release_1.pickle").read_bytes())


@pytest.fixture
def second():
    return pickle.loads((FILES / "release_2.pickle").read_bytes())


def test_every_public_name_is_found(old):
    for name, value in old["functions"].items():
        assert value is getattr(bssjax if name in bssjax.__all__ else bssjax.io, name)
    assert isinstance(old["draw"], bssjax.Draw)
    assert isinstance(old["warning"], bssjax.SeparationWarning)
    assert old["study"].median("angle").shape == (1,)
    assert old["algorithms"][3] == bssjax.QuasiNewton()


def test_a_model_gives_the_same_posterior(old):
    found = bssjax.posterior(old["model"], old["x"][:5])
    assert_allclose(found.mean, old["posterior"].mean, atol=1e-4)


@pytest.mark.parametrize("name", ["result", "unused_result"])
def test_a_result_gives_the_same_sources_and_can_be_saved(old, name, tmp_path):
    result = old[name]
    assert_allclose(result.sources, old["sources"], atol=1e-4)
    assert_allclose(result.apply(old["x"][:50]).sources, old["sources"][:50], atol=1e-4)
    assert "2 sources" in repr(result)
    bssjax.io.save(tmp_path / "result.npz", result)
    np.testing.assert_array_equal(bssjax.io.load(tmp_path / "result.npz").labels, result.labels)


def test_an_estimator_transforms_and_scores_as_it_did(old):
    assert_allclose(old["estimator"].transform(old["x"]), old["transformed"], atol=1e-4)
    assert old["estimator"].score(old["x"]) == pytest.approx(old["score"], abs=1e-4)


def test_release_2_finds_its_names_and_its_estimator(second):
    for module, names in ((bssjax, second["functions"]), (bssjax.steps, second["steps"])):
        for name, value in names.items():
            assert value is getattr(module, name)
    assert second["fit"].n_iter == 2
    x = second["plain"]["x"]
    assert second["statistics"].count == pytest.approx(len(x))
    estimator, transformed, score = second["estimator"].values()
    assert_allclose(estimator.transform(x), transformed, atol=1e-4)
    assert estimator.score(x) == pytest.approx(score, abs=1e-4)


def assert_as_it_was(result, then):
    """To a fiftieth of each source's error bar."""
    assert (abs(result.sources - then["sources"]) < 0.02 * then["source_var"] ** 0.5).all()
    assert_allclose(result.source_var, then["source_var"], rtol=0.02)
    assert_allclose(result.noise_range, then["noise_range"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_that_release_2_pickled_gives_the_same(second, kind, tmp_path):
    assert_as_it_was(result := second[kind]["result"], second[kind])
    assert (result.labels == second[kind]["labels"]).mean() > 0.995
    assert ("frames of" in repr(result)) == (kind != "plain")
    bssjax.io.save(tmp_path / "again.npz", result)
    assert_as_it_was(bssjax.io.load(tmp_path / "again.npz").apply(second[kind]["x"]), second[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_that_release_2_saved_gives_the_same(second, kind):
    result = bssjax.io.load(FILES / f"release_2_{kind}.npz")
    assert_as_it_was(result, second[kind])
    assert_as_it_was(result.apply(second[kind]["x"]), second[kind])
    assert result.runs
