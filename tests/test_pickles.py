"""What release 1 pickled still loads and works. The file was written by that release."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bssjax

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture
def old():
    return pickle.loads((Path(__file__).parent / "files" / "release_1.pickle").read_bytes())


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
