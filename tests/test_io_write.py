import csv
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from bssjax._atomic import atomic_path
from bssjax.io import Recording, _write, read
from bssjax.io._write import write

X = np.random.default_rng(0).uniform(-0.5, 0.5, size=(50, 2))
NAMES = ("a", "b")
AUDIO = Recording(X, NAMES, 8000, kind="audio")


def test_atomic_path(tmp_path):
    target, ordinary = tmp_path / "x.txt", tmp_path / "ordinary"
    ordinary.touch()
    with atomic_path(target) as path:
        assert (path.parent, path.suffix) == (tmp_path, ".txt")
        path.write_text("whole")
        assert not target.exists()
    assert target.stat().st_mode == ordinary.stat().st_mode

    def interrupted():
        with atomic_path(target) as path:
            path.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert target.read_text() == "whole"
    assert set(tmp_path.iterdir()) == {target, ordinary}


@pytest.mark.parametrize("kind", ["table", "array", "matlab"])
def test_round_trip_in_blocks(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(_write, "BLOCK_VALUES", 14)
    values = np.asfortranarray(np.where(X > 0.4, np.nan, X))
    like = Recording(X, NAMES, 100, np.arange(50) / 100, "time", kind)
    back = read(write(tmp_path / "out", values, ["s0", "µ 1"], like).paths)
    assert_array_equal(back.data, values)
    assert back.kind == kind
    if kind != "array":
        assert (back.channels, back.sample_rate) == (("s0", "µ 1"), 100)
        assert_array_equal(back.time, like.time)


def test_a_table_keeps_its_dates_and_its_locale(tmp_path):
    (tmp_path / "in.csv").write_text("Datum;a;b\n01.02.2024;1,5;2\n02.02.2024;0,25;-3\n")
    like = read(tmp_path / "in.csv")
    (path,), _ = write(tmp_path / "out", like.data, ["x", "y"], like)
    assert path.read_text() == "Datum;x;y\n01.02.2024;1,5;2,0\n02.02.2024;0,25;-3,0\n"


def test_names_are_not_formulas(tmp_path):
    names = ("=1+1", "-5 V; left")
    like = Recording(X, names, None, np.array(["@a"] * 50), "+t", "table")
    (path,), _ = write(tmp_path / "out", X, names, like)
    first, second, *_ = csv.reader(path.read_text().splitlines())
    assert (first, second[0]) == (["'+t", "'=1+1", "'-5 V; left"], "'@a")
    assert read(path).channels == names


def test_sources_are_audible_and_unclipped(tmp_path):
    paths, _ = write(tmp_path / "out", X * [1e-9, 1e6] + [1e-7, 0], ["s0", "in/out"], AUDIO)
    assert [path.name for path in paths] == ["out_s0.wav", "out_in_out.wav"]
    centred = X - X.mean(axis=0)
    assert_allclose(read(paths).data, 0.9 * centred / np.abs(centred).max(axis=0), atol=1e-4)


def test_cleaned_audio_keeps_its_level_unless_it_would_clip(tmp_path):
    paths, notes = write(tmp_path / "quiet", X, NAMES, AUDIO, cleaned=True)
    assert_allclose(read(paths).data, X, atol=1e-7)
    assert not notes
    paths, notes = write(tmp_path / "loud", 10 * X, NAMES, AUDIO, cleaned=True)
    assert_allclose(read(paths).data, 0.9 * X / np.abs(X).max(), atol=1e-7)
    assert "avoid clipping" in notes[0]


def test_cleaned_microphones_keep_a_file_each(tmp_path):
    for name, signal in zip(NAMES, X.T, strict=True):
        wavfile.write(tmp_path / f"{name}.wav", 8000, signal)
    like = read([tmp_path / "a.wav", tmp_path / "b.wav"])
    back = read(write(tmp_path / "out", X, like.channels, like, cleaned=True).paths)
    assert back.channels == ("out_a", "out_b")
    assert_allclose(back.data, X, atol=1e-7)


@pytest.mark.parametrize("date", [None, datetime(2024, 1, 2, tzinfo=UTC)])
def test_fif_keeps_events_and_annotations(tmp_path, date):
    info = mne.create_info(["a", "STI", "b"], 100, ["eeg", "stim", "eog"])
    trigger = np.arange(50) % 2
    raw = mne.io.RawArray([X[:, 0], trigger, X[:, 1]], info, first_samp=20, verbose="error")
    raw.set_meas_date(date)
    raw.set_annotations(mne.Annotations([0.1], [0.1], ["blink"], ch_names=[["a"]]))
    raw.save(tmp_path / "in_raw.fif")
    like = read(tmp_path / "in_raw.fif")

    (sources,), _ = write(tmp_path / "sources", -X, ["s0", "s1"], like)
    assert_allclose(read(sources).data, -X, rtol=1e-6)
    (cleaned,), _ = write(tmp_path / "cleaned", X / 2, like.channels, like, cleaned=True)
    back = mne.io.read_raw_fif(cleaned)
    assert back.get_channel_types() == ["eeg", "stim", "eog"]
    assert_allclose(back.get_data(), [X[:, 0] / 2, trigger, X[:, 1] / 2], rtol=1e-6)
    for path in (sources, cleaned):
        assert_allclose(mne.io.read_raw_fif(path).annotations.onset, [0.3], atol=1e-5)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["eeg/eeglab_data.set", "formats/edf/test_bdf_stim_channel.bdf"])
def test_public_eeg_round_trip(tmp_path, data, name):
    like = read(data / name)
    for cleaned in (False, True):
        paths, _ = write(tmp_path / f"{cleaned}", -like.data, like.channels, like, cleaned=cleaned)
        assert_allclose(read(paths).data, -like.data, rtol=1e-6)


def test_nothing_is_overwritten_unasked(tmp_path):
    existing = tmp_path / "out_b.wav"
    existing.write_text("mine")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write(tmp_path / "out", X, NAMES, AUDIO)
    assert list(tmp_path.iterdir()) == [existing]
    assert existing.read_text() == "mine"
    write(tmp_path / "out", X, NAMES, AUDIO, overwrite=True)
    assert read(existing).data.shape == (50, 1)


def test_a_failure_leaves_no_file(tmp_path, monkeypatch):
    def fill_the_disk(path, rate, samples):
        path.write_bytes(b"RIFF")
        if len(list(tmp_path.iterdir())) == 2:
            raise OSError("No space left on device")

    monkeypatch.setattr(wavfile, "write", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "out", X, NAMES, AUDIO)
    assert not list(tmp_path.iterdir())
