"""Annotations, gaps, and the formats that MNE tells apart."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from bssjax.io import read
from bssjax.io._write import write

X = np.random.default_rng(0).integers(-999, 999, size=(400, 2))


def write_edf(path, starts, events):
    """Four records of a second, with all the `events` in the last."""
    bdf = path.suffix == ".bdf"
    kind, width = ("BDF", 3) if bdf else ("EDF", 2)
    fields = [("X X X X", 80), ("Startdate 01-JAN-2020 X X X", 80), ("01.01.20", 8)]
    fields += [("10.00.00", 8), (1024, 8), (f"{kind}+D", 44), (4, 8), (1, 8), (3, 4)]
    fields += [("Fz", 16), ("Cz", 16), (f"{kind} Annotations", 16), ("", 240), *[("uV", 8)] * 3]
    fields += [(limit, 8) for limit in [-999] * 3 + [999] * 3] * 2
    fields += [("", 240), (100, 8), (100, 8), (60, 8), ("", 96)]
    stored = b"\xffBIOSEMI" if bdf else b"0       "
    stored += "".join(str(value).ljust(size) for value, size in fields).encode()
    for start, part in zip(starts, np.split(X, 4), strict=True):
        stored += b"".join(int(v).to_bytes(width, "little", signed=True) for v in part.T.flat)
        text = f"+{start}\x14\x14\0".encode() + events * (start == starts[-1])
        stored += text.ljust(60 * width, b"\0")
    path.write_bytes(stored)


def events(path):
    marks = mne.io.read_raw_fif(path, verbose="error").annotations
    return [(round(m["onset"], 3), round(m["duration"], 3), m["description"]) for m in marks]


@pytest.mark.parametrize("name", ["x.edf", "x.bdf"])
def test_annotations_that_are_not_utf8(tmp_path, name):
    write_edf(tmp_path / name, range(4), "+2\x14geöffnet\x14\0".encode("latin-1"))
    recording = read(tmp_path / name)
    assert_allclose(recording.data, X * 1e-6, atol=1e-12)
    assert list(recording._layout.raw.annotations.description) == ["geöffnet"]
    assert "read as Latin-1" in " ".join(recording.notes)
    assert "gap" not in " ".join(recording.notes)
    other = read(tmp_path / name, encoding="cp1251")
    assert list(other._layout.raw.annotations.description) == ["geцffnet"]


@pytest.mark.parametrize("cleaned", [False, True])
@pytest.mark.parametrize("name", ["x.edf", "x.bdf"])
def test_gaps_are_named_and_marked_and_no_event_is_lost(tmp_path, name, cleaned):
    marks = b"+1\x15102\x14task\x14\0+50\x14pause\x14\0+104.5\x14blink\x14\0+900\x14end\x14\0"
    write_edf(tmp_path / name, [0.5, 1.5, 102.5, 104], marks)
    like = read(tmp_path / name)
    assert "2 gaps: 100 s at 2 s, 0.5 s at 3 s." in " ".join(like.notes)
    assert "Omitted" not in " ".join(like.notes)
    write(tmp_path / "out", like.data, like.channels, like, cleaned=cleaned)
    assert sorted(events(tmp_path / "out_raw.fif")) == [
        (0.5, 2, "task"),
        (2, 0, "EDGE boundary"),
        (2, 0, "pause"),
        (3, 0, "EDGE boundary"),
        (3.5, 0, "blink"),
        (3.99, 0, "end"),
    ]


def test_a_pause_in_a_fif_file_that_starts_late(tmp_path):
    raw = mne.io.RawArray(X.T, mne.create_info(2, 100, "eeg"), first_samp=500, verbose="error")
    raw.set_annotations(mne.Annotations([1], [0], ["boundary"])).save(tmp_path / "x_raw.fif")
    like = read(tmp_path / "x_raw.fif")
    assert "1 gap: at 1 s." in " ".join(like.notes)
    write(tmp_path / "out", like.data, like.channels, like)
    assert sorted(events(tmp_path / "out_raw.fif")) == [(6, 0, "EDGE boundary"), (6, 0, "boundary")]


@pytest.mark.parametrize("date", [None, 1e9])
@pytest.mark.parametrize("first", [0, 500])
def test_samples_that_were_skipped_are_missing(tmp_path, first, date):
    raw = mne.io.RawArray(X.T, mne.create_info(2, 100, "eeg"), first_samp=first, verbose="error")
    raw.set_meas_date(date).set_annotations(mne.Annotations([1], [2], ["BAD_ACQ_SKIP"]))
    raw.save(tmp_path / "x_raw.fif", buffer_size_sec=1)
    like, expected = read(tmp_path / "x_raw.fif"), X.astype(float)
    expected[100:300] = np.nan
    assert_allclose(like.data, expected)
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    assert_allclose(read(tmp_path / "out_raw.fif").data, expected)
    assert_allclose(mne.io.read_raw(tmp_path / "out_raw.fif").get_data().T, np.nan_to_num(expected))


def test_a_projector_and_a_unit_multiplier_are_named(tmp_path):
    raw = mne.io.RawArray(X.T, mne.create_info(2, 100, "eeg"), verbose="error")
    raw.info["chs"][1]["unit_mul"] = -6
    raw.set_eeg_reference(projection=True).save(tmp_path / "x_raw.fif")
    recording = read(tmp_path / "x_raw.fif")
    assert_allclose(recording.data, X)
    assert "Projectors not applied: Average EEG reference." in recording.notes
    assert "Unit multipliers not applied: 1." in recording.notes


@pytest.mark.parametrize("trials", [1, 2])
def test_fieldtrip(tmp_path, trials):
    trial, time = np.empty((2, trials), object)
    for j, part in enumerate(np.split(X / 1e6, trials)):
        trial[j], time[j] = part.T, np.arange(len(part)) / 100
    label = np.array(["Fz", "Cz"], object)
    struct = {"trial": trial, "time": time, "label": label, "fsample": 100.0}
    savemat(tmp_path / "x.mat", {"rest": struct | {"trialinfo": np.ones((trials, 1))}})
    recording = read(tmp_path / "x.mat")
    assert_allclose(recording.data, X / 1e6)
    assert (recording.channels, recording.sample_rate) == (("Fz", "Cz"), 100)


@pytest.mark.parametrize(
    ("name", "start"),
    [("x.bin", bytes(range(256))), ("x.asc", b"** CONVERTED FROM x.edf\n1 2\n"), ("x.ds", None)],
)
def test_other_recordings_go_to_mne(tmp_path, monkeypatch, name, start):
    raw = mne.io.RawArray(X.T, mne.create_info(2, 100, "eeg"), verbose="error")
    monkeypatch.setattr(mne.io, "read_raw", lambda path: raw)
    (tmp_path / name).write_bytes(start) if start else (tmp_path / name).mkdir()
    assert_allclose(read(tmp_path / name).data, X)


@pytest.mark.parametrize("suffix", ["vhdr", "vmrk", "eeg"])
def test_public_brainvision_recording(data, suffix):
    path = data / f"formats/brainvision/test_CA_208_start_stop.{suffix}"
    recording = read(path)
    assert (recording.data.shape, recording.sample_rate) == ((11087, 88), 1000)
    assert "2 gaps: at 3.827 s, at 7.655 s." in " ".join(recording.notes)
