import csv
import os
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

from bssjax._runtime.atomic import atomic_path
from bssjax.io import Recording, _write, read
from bssjax.io._recording import Layout
from bssjax.io._write import targets, write

X = np.random.default_rng(0).uniform(-0.5, 0.5, size=(50, 2))
NAMES = ("a", "b")
AUDIO = Recording(X, NAMES, 8000, kind="audio")


def written(stem, values, names, like, cleaned=False):
    notes = write(stem, values, names, like, cleaned=cleaned)
    return targets(stem, names, like, cleaned=cleaned), notes


def table(folder, text, **options):
    (folder / "in.csv").write_text(text, encoding="utf-8")
    return read(folder / "in.csv", **options)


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


def test_replacing_keeps_the_mode_and_the_link(tmp_path):
    target, link = tmp_path / "private", tmp_path / "link.txt"
    target.touch(0o640)
    link.symlink_to("private")
    with atomic_path(link) as path:
        path.write_text("new")
        assert (path.suffix, path.stat().st_mode & 0o777) == (".txt", 0o600)
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)


def test_a_link_to_a_pipe_does_not_get_the_pipe_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    with pytest.raises(OSError, match="no ordinary file"), atomic_path(tmp_path / "link") as path:
        path.touch()


@pytest.mark.parametrize("kind", ["table", "array", "matlab"])
def test_round_trip_in_blocks(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(_write, "BLOCK_VALUES", 14)
    values = np.asfortranarray(np.where(X > 0.4, np.nan, X))
    like = Recording(X, NAMES, 100, np.arange(50) / 100, "time", kind)
    if kind == "table":
        like = table(tmp_path, "time,a\n" + "".join(f"{t},1\n" for t in like.time))
    back = read(written(tmp_path / "out", values, ["s0", "µ 1"], like)[0])
    assert_array_equal(back.data, values)
    assert back.kind == kind
    if kind != "array":
        assert (back.channels, back.sample_rate) == (("s0", "µ 1"), 100)
        assert_array_equal(back.time, like.time)


def test_a_table_keeps_its_dates_and_its_locale(tmp_path):
    (tmp_path / "in.csv").write_text("Datum;a;b\n01.02.2024;1,5;2\n02.02.2024;0,25;-3\n")
    like = read(tmp_path / "in.csv")
    (path,), _ = written(tmp_path / "out", like.data, ["x", "y"], like)
    assert path.read_text() == "Datum;x;y\n01.02.2024;1,5;2,0\n02.02.2024;0,25;-3,0\n"


def test_results_state_the_unit_that_a_row_of_units_gave(tmp_path):
    like = table(tmp_path, "Time,a\nms,mV\n" + "".join(f"{j / 2},1\n" for j in range(50)))
    assert read(written(tmp_path / "out", X, NAMES, like)[0]).sample_rate == 2000


@pytest.mark.parametrize("kind", ["array", "matlab"])
def test_complex_sources_are_written_whole(tmp_path, kind):
    z = X + 1j * X[::-1]
    paths, _ = written(tmp_path / "out", z, NAMES, Recording(z, NAMES, kind=kind))
    assert_array_equal(read(paths).data, z)
    with pytest.raises(ValueError, match=r"\.wav cannot hold complex numbers"):
        write(tmp_path / "out", z, NAMES, AUDIO)


def test_names_are_not_formulas(tmp_path):
    names = ("=1+1", "-5 V; left")
    like = table(tmp_path, "+t,a,b\n" + "@a,1,2\n" * 50, time_column=0)
    (path,), _ = written(tmp_path / "out", X, names, like)
    first, second, *_ = csv.reader(path.read_text().splitlines())
    assert (first, second[0]) == (["'+t", "'=1+1", "'-5 V; left"], "'@a")
    assert read(path).channels == names


@pytest.mark.parametrize("splits_at", ",;\t")
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_separator_uncovers_a_formula(tmp_path, delimiter, splits_at):
    text = "a;=3+3;b,@c\t+d\n=e"
    rows = [["x;=1", "y,=2", "note"], *([*row, text] for row in X[:, :2].tolist())]
    with open(tmp_path / "x.csv", "w", newline="") as file:
        csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    like = read(tmp_path / "x.csv", delimiter=delimiter)
    (path,), _ = written(tmp_path / "out", abs(like.data), like.channels, like, cleaned=True)
    with open(path, newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=splits_at) for cell in row]
    assert "3+3" in "".join(cells)
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
    assert read(path, delimiter=delimiter).channels == ("x;=1", "y,=2")


def test_a_cleaned_table_keeps_its_other_columns_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(_write, "BLOCK_VALUES", 10)
    text = "b,event,time,a,id\n{},Öffnen,0.50,{},007\n{},,0.75,{},-8\n{},{}=go,1.00,{},-\n"
    like = table(tmp_path, text.format(1, 2, 3, 4, 5, "", 6), columns=["a", "b"], transpose=False)
    (path,), _ = written(tmp_path / "out", -like.data, like.channels, like, cleaned=True)
    assert path.read_text("utf-8") == "\ufeff" + text.format(
        -1.0, -2.0, -3.0, -4.0, -5.0, "'", -6.0
    )


def test_a_cleaned_array_keeps_its_other_columns_in_place(tmp_path):
    whole = np.column_stack([np.arange(50) / 100, X, X[::-1, 0]])
    np.save(tmp_path / "in.npy", whole)
    like = read(tmp_path / "in.npy", columns=[3, 1])
    (path,), notes = written(tmp_path / "out", -like.data, like.channels, like, cleaned=True)
    assert_array_equal(np.load(path), whole * [1, -1, 1, -1])
    assert not notes


def test_what_a_cleaned_file_loses_is_named(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, t=np.arange(50))
    np.save(tmp_path / "b.npy", np.column_stack([2**60 + 10**6 * np.arange(50), X > 0]))
    savemat(tmp_path / "c.mat", {"x": X})
    wavfile.write(tmp_path / "d.wav", 8000, X)
    losses = {
        "a.npz": "out the times",
        "b.npy": "rounds time",
        "c.mat": "out ch0",
        "d.wav": "out ch0",
    }
    for name, loss in losses.items():
        like = read(tmp_path / name, columns=1)
        (note,) = write(tmp_path / "out", X[:, :1], like.channels, like, cleaned=True)
        assert loss in note


@pytest.mark.parametrize("name", ["in.csv", "apart.mat", "within.mat"])
def test_nanosecond_timestamps_come_back_exactly(tmp_path, name):
    time = 1_700_000_000_000_000_001 + 1_000_000 * np.arange(50)
    whole = np.column_stack([time, (100 * X).astype(int)])
    np.savetxt(tmp_path / "in.csv", whole, "%d", ",", header="time_ns,a,b", comments="")
    savemat(tmp_path / "apart.mat", {"x": X, "time": time})
    savemat(tmp_path / "within.mat", {"x": whole})
    like = read(tmp_path / name)
    back = read(written(tmp_path / "out", X, NAMES, like)[0])
    assert back.time.tolist() == time.tolist()
    assert back.sample_rate == (1000 if name == "in.csv" else None)


def test_sources_are_audible_and_unclipped(tmp_path):
    paths, _ = written(tmp_path / "out", X * [1e-9, 1e6] + [1e-7, 0], ["s0", "in/out"], AUDIO)
    assert [path.name for path in paths] == ["out_s0.wav", "out_in_out.wav"]
    centred = X - X.mean(axis=0)
    assert_allclose(read(paths).data, 0.9 * centred / np.abs(centred).max(axis=0), atol=1e-4)


def test_cleaned_audio_keeps_its_level_unless_it_would_clip(tmp_path):
    paths, notes = written(tmp_path / "quiet", X, NAMES, AUDIO, cleaned=True)
    assert_allclose(read(paths).data, X, atol=1e-7)
    assert not notes
    paths, notes = written(tmp_path / "loud", 10 * X, NAMES, AUDIO, cleaned=True)
    assert_allclose(read(paths).data, 0.9 * X / np.abs(X).max(), atol=1e-7)
    assert "avoid clipping" in notes[0]


def test_cleaned_microphones_keep_a_file_each(tmp_path):
    for name, signal in zip(NAMES, X.T, strict=True):
        wavfile.write(tmp_path / f"{name}.wav", 8000, signal)
    like = read([tmp_path / "a.wav", tmp_path / "b.wav"])
    back = read(written(tmp_path / "out", X, like.channels, like, cleaned=True)[0])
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

    (sources,), _ = written(tmp_path / "sources", -X, ["s0", "s1"], like)
    assert_allclose(read(sources).data, -X, rtol=1e-6)
    (cleaned,), _ = written(tmp_path / "cleaned", X / 2, like.channels, like, cleaned=True)
    back = mne.io.read_raw_fif(cleaned)
    assert back.get_channel_types() == ["eeg", "stim", "eog"]
    assert_allclose(back.get_data(), [X[:, 0] / 2, trigger, X[:, 1] / 2], rtol=1e-6)
    for path in (sources, cleaned):
        assert_allclose(mne.io.read_raw_fif(path).annotations.onset, [0.3], atol=1e-5)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("cleaned", [False, True])
def test_a_date_that_fif_cannot_store_is_dropped(tmp_path, cleaned):
    raw = mne.io.RawArray(X.T, mne.create_info(list(NAMES), 100, "eeg"), verbose="error")
    raw.set_meas_date(datetime(2084, 1, 2, tzinfo=UTC))
    raw.set_annotations(mne.Annotations([0.1], [0.1], ["blink"]))
    like = Recording(X, NAMES, 100, kind="eeg", _layout=Layout(raw=raw))
    (path,), (note,) = written(tmp_path / "out", X, NAMES, like, cleaned)
    assert "cannot store 2084-01-02" in note
    back = mne.io.read_raw_fif(path)
    assert back.info["meas_date"] is None
    assert_allclose(back.annotations.onset, [0.1], atol=1e-5)


@pytest.mark.parametrize("name", ["eeg/eeglab_data.set", "formats/edf/test_bdf_stim_channel.bdf"])
def test_public_eeg_round_trip(tmp_path, data, name):
    like = read(data / name)
    for cleaned in (False, True):
        paths, _ = written(
            tmp_path / f"{cleaned}", -like.data, like.channels, like, cleaned=cleaned
        )
        assert_allclose(read(paths).data, -like.data, rtol=1e-6)
