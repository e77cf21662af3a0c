"""Streaming, progress and checkpoints."""

import os
import signal

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bssjax
from benchmarks import scores
from benchmarks.suite import Row
from bssjax._model.priors import GuardedPrior, log_prior
from bssjax._recording import prepared, screening
from bssjax._runtime.blas import one_blas_thread
from bssjax._search import passes
from bssjax._separate import checkpoint

TRIAL = Row("binary", 2, 2, 10, 16_001).draw(0)


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    """A file that counts as larger than memory, in several chunks."""
    monkeypatch.setattr(prepared, "_RESIDENT_NUMBERS", 4000)
    monkeypatch.setattr(screening, "_CHUNK_NUMBERS", 2**13)
    np.save(tmp_path / "x.npy", TRIAL.x)
    return np.load(tmp_path / "x.npy", mmap_mode="r")


def test_a_streamed_fit_uses_every_sample(mapped, tmp_path):
    streamed = bssjax.separate(mapped, out=tmp_path / "sources.npy")
    resident = bssjax.separate(TRIAL.x)
    # A sample too many or too few would move the objective by more than a nat.
    guard = log_prior(jax.tree.map(np.float32, streamed.model), GuardedPrior(pseudo_count=0.5))
    objective = float(bssjax.log_likelihood(streamed.model, TRIAL.x) + guard)
    assert streamed.history.objective[-1] == pytest.approx(objective, abs=0.1)
    assert isinstance(streamed.sources, np.memmap)
    assert scores.sdr(np.load(tmp_path / "sources.npy"), resident.sources) > 40
    with pytest.raises(FileExistsError):
        bssjax.separate(mapped, out=tmp_path / "sources.npy")


@pytest.mark.usefixtures("float64")
def test_a_stream_keeps_a_locally_enabled_float64(mapped):
    result = bssjax.separate(mapped)
    assert scores.angles(result.model.mixing, TRIAL.mixing).mean() < 1


def test_ctrl_c_during_a_streamed_pass_is_a_keyboard_interrupt(mapped, monkeypatch):
    read = passes.Passes._read

    def interrupt(self, index):
        monkeypatch.setattr(passes.Passes, "_read", read)
        os.kill(os.getpid(), signal.SIGINT)
        return read(self, index)

    monkeypatch.setattr(passes.Passes, "_read", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            bssjax.separate(mapped)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_an_interrupted_run_resumes_to_the_same_answer(tmp_path, monkeypatch):
    x, path = TRIAL.x[:3000], tmp_path / "checkpoint.npz"
    record, chunks = checkpoint.Journal.record, []

    def count(*arguments):
        chunks.append(record(*arguments))

    def die_after_one(*arguments):
        count(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Journal, "record", count)
    whole, n_chunks = bssjax.separate(x), len(chunks)
    monkeypatch.setattr(checkpoint.Journal, "record", die_after_one)
    for _ in range(n_chunks):
        with pytest.raises(KeyboardInterrupt):
            bssjax.separate(x, checkpoint=path)
    resumed = bssjax.separate(x, checkpoint=path)
    assert len(chunks) == 2 * n_chunks > 4
    np.testing.assert_array_equal(resumed.sources, whole.sources)
    with pytest.raises(ValueError, match="not a checkpoint of these data"):
        bssjax.separate(x[1:], checkpoint=path)


def test_a_streamed_checkpoint_knows_of_any_edit(mapped, tmp_path):
    bssjax.separate(mapped, checkpoint=tmp_path / "checkpoint.npz")
    edited = np.load(mapped.filename, mmap_mode="r+")
    edited[7777, 1] += 0.1
    with pytest.raises(ValueError, match="not a checkpoint of these data"):
        bssjax.separate(edited, checkpoint=tmp_path / "checkpoint.npz")


def test_blas_gets_its_threads_back_after_the_last_of_two_searches():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {1}
        assert threads() == {2}


def test_progress_shows_the_objective_only_when_asked(capsys):
    bssjax.separate(TRIAL.x[:3000])
    assert not capsys.readouterr().err
    bssjax.separate(TRIAL.x[:3000], progress=True)
    assert "objective -" in capsys.readouterr().err
