"""`save` and `load`."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bssjax
from bssjax._separate.saved import load_fit
from bssjax.io import load, save
from tests.results import MODEL, draw, history

# Never write these again: every release must open them as they are.
FILES = Path(__file__).parents[1] / "files"
PER_SAMPLE = ("sources", "source_var", "labels")


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_array_equal(one, other, strict=True)


def edited(path, changes):
    """The version-1 result with arrays replaced, or dropped if None, and a true list of them."""
    with np.load(FILES / "result_v1.npz") as archive:
        arrays = {
            name: value for name, value in {**archive, **changes}.items() if value is not None
        }
    np.savez(path, **arrays | {"bssjax_contents": list(arrays)})
    return path


def test_a_version_1_model_opens():
    model = load(FILES / "model_v1.npz")
    assert type(model) is bssjax.Model
    assert model.mixing.tolist() == [[1, 0.5], [-0.25, 0.75]]
    assert model.mixture.weights.tolist() == [[0.5, 0.5], [0.75, 0.25]]
    assert model.mixture.means.tolist() == [[-1, 1], [0, 0]]
    assert model.mixture.variances.tolist() == [[1 / 64, 1 / 64], [1 / 16, 4]]
    assert model.noise_var.tolist() == [1 / 128, 1 / 64]
    assert model.offset.tolist() == [3, -2]


@pytest.mark.parametrize("name", ["model_v1.npz", "result_v1.npz"])
def test_a_version_1_file_serves_the_command(name):
    result, channels = load_fit(FILES / name)
    assert (result.model.offset.tolist(), channels) == ([3, -2], None)


def test_a_version_1_result_opens():
    result = load(FILES / "result_v1.npz")
    assert_same(result.model, load(FILES / "model_v1.npz"))
    assert (result.converged, result.expectation, result.n_iter) == (False, "exact", 3)
    assert result.evidence == {1: -150.5, 2: -120.25}
    assert result.history.objective.tolist() == [-104, -102, -101]
    assert result.history.step_size.tolist() == [0.5, 0.25, 0.125]
    assert result.history.mixing[:, 0, 0].tolist() == [1.5, 1.25, 1.125]
    assert result.sources.tolist() == [[1, 0], [-1, 2], [1, -0.5]]
    assert result.source_var.tolist() == [[0.25, 0.5]] * 3
    assert result.labels.tolist() == [[1, 0], [0, 1], [1, 0]]
    assert result.reconstruct(exclude=[1]).tolist() == [[4, -2.25], [2, -1.75], [4, -2.25]]


def test_a_version_2_result_opens_and_gives_its_sources_again():
    result = load(FILES / "result_v2.npz")
    assert "frames of 32" in repr(result)
    assert len(result.runs) == 3
    again = result.apply(np.load(FILES / "result_v2_x.npy"))
    np.testing.assert_allclose(again.sources, result.sources, atol=1e-3)
    np.testing.assert_allclose(again.source_var, result.source_var, atol=1e-3)


@pytest.mark.parametrize("noise_var", [0.5, np.ones(2, np.float32), [[2.0, 1.0], [1.0, 2.0]]])
def test_a_model_comes_back_exactly_under_the_name_given(tmp_path, noise_var):
    model = MODEL.replace(mixing=jax.device_put(MODEL.mixing), noise_var=noise_var, offset=0.0)
    save(tmp_path / "model.bss", model)
    assert [path.name for path in tmp_path.iterdir()] == ["model.bss"]
    assert_same(load(tmp_path / "model.bss"), model)


def test_a_result_comes_back_whole_and_its_checkpoint_as_a_model(tmp_path):
    x, _ = draw()
    result = bssjax.separate(x, checkpoint=tmp_path / "checkpoint.npz")
    save(tmp_path / "result.npz", result)
    back = load(tmp_path / "result.npz")
    assert_same((back.model, back.history), (result.model, result.history))
    assert (back.converged, back.expectation, back.evidence) == (True, result.expectation, None)
    for name in PER_SAMPLE:
        assert_same(getattr(back, name), getattr(result, name))
    assert_same(back.reconstruct([0]), result.reconstruct([0]))
    assert_same(back.apply(x[::-1]).sources, result.apply(x[::-1]).sources)
    save(tmp_path / "again.npz", back)
    assert (tmp_path / "again.npz").read_bytes() == (tmp_path / "result.npz").read_bytes()

    latest = load(tmp_path / "checkpoint.npz")
    assert type(latest) is bssjax.Model
    # It is the last model tried, which need not be the one chosen, but it is a fit of x.
    assert bssjax.log_likelihood(latest, x) > bssjax.log_likelihood(MODEL, x)
    resumed = bssjax.separate(x, checkpoint=tmp_path / "checkpoint.npz")
    assert_same(resumed.model, result.model)


def test_a_result_without_a_recording_is_saved_without_sources(tmp_path):
    save(tmp_path / "result.npz", bssjax.Separation(MODEL))
    back = load(tmp_path / "result.npz")
    assert back.history is None
    with pytest.raises(ValueError, match="apply"):
        _ = back.sources


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(path, MODEL)

    def full_disk(*_, **__):
        raise OSError("no space")

    with monkeypatch.context() as patch:
        patch.setattr(np.lib.format, "write_array", full_disk)
        with pytest.raises(OSError, match="no space"):
            save(path, MODEL, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]
    save(path, MODEL, overwrite=True)
    assert_same(load(path), MODEL)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="not History"):
        save(tmp_path / "a.npz", history())
    with pytest.raises(ValueError, match="noise_var must be positive"):
        save(tmp_path / "a.npz", MODEL.replace(noise_var=-1.0))
    assert not list(tmp_path.iterdir())


def test_a_truncated_file_is_refused(tmp_path):
    whole = (FILES / "result_v1.npz").read_bytes()
    for length in range(0, len(whole), 97):
        (tmp_path / "cut.npz").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.npz is damaged"):
            load(tmp_path / "cut.npz")


def test_a_flipped_byte_is_refused_or_changes_nothing(tmp_path):
    def contents(result):
        arrays = [getattr(result, name) for name in PER_SAMPLE]
        return result.model, result.history, result.evidence, result.converged, arrays

    whole, expected = (
        (FILES / "result_v1.npz").read_bytes(),
        contents(load(FILES / "result_v1.npz")),
    )
    path, refusals = tmp_path / "flipped.npz", []
    for position in range(0, len(whole), 23):
        damaged = bytearray(whole)
        damaged[position] ^= 0xFF
        path.write_bytes(damaged)
        try:
            found = load(path)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert_same(contents(found), expected)
    assert refusals
    assert all("is damaged" in text or "not saved by bssjax" in text for text in refusals)


def test_a_lost_group_of_arrays_is_noticed(tmp_path):
    with np.load(FILES / "result_v1.npz") as archive:
        kept = {name: archive[name] for name in archive if not name.startswith("history")}
    np.savez(tmp_path / "lost.npz", **kept)
    with pytest.raises(ValueError, match="damaged: it lacks history"):
        load(tmp_path / "lost.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bssjax_format": 4}, "format version 4.*upgrade bssjax"),
        ({"bssjax_format": None}, "was not saved by bssjax"),
        ({"model.means": None}, "damaged: it lacks model.means"),
        ({"samples.labels": None}, "damaged: it lacks samples.labels"),
        ({"model.mixing": np.ones((2, 3))}, "damaged: mixing must be"),
        ({"model.weights": np.ones((2, 2))}, "damaged: .*sum to 1"),
        ({"model.offset": np.array(["a", "b"])}, "damaged: offset must hold numbers"),
        ({"model.offset": np.array([{}, {}])}, "damaged.*Object arrays"),
        ({"samples.source_var": np.ones((4, 2))}, "damaged: samples.source_var has shape"),
        ({"samples.labels": np.ones((3, 2))}, "damaged: samples.labels holds float64"),
        ({"history.mixing": np.ones((2, 2, 2))}, "damaged: history.mixing has shape"),
        ({"result.expectation": "guess"}, "damaged: expectation must be"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load(edited(tmp_path / "edited.npz", changes))
