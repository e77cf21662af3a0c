"""`bssjax separate`."""

import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

import bssjax
from bssjax._cli import main, page
from bssjax._cli import separate as command
from bssjax.io import _write, load, read, save
from tests.results import MODEL, draw, matches

X, SOURCES = draw()
DRAW_PAGE = page.draw


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A page takes a second to draw, so only some tests draw one.
    monkeypatch.setattr(page, "draw", lambda path, *_: path.touch())
    write_table("x.csv", X)
    save("true.npz", MODEL)


@pytest.fixture
def _no_fit(monkeypatch):
    monkeypatch.setattr(command, "separate", lambda *_, **__: pytest.fail("it began to fit"))


def write_table(name, x, header="time,left,right"):
    table = np.column_stack([np.arange(len(x)) / 100, x])
    np.savetxt(name, table, delimiter=",", header=header, comments="")


def run(line, *files):
    return main(["separate", *map(str, files), *line.split()])


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_table_gives_sources_a_model_and_a_page(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(page, "draw", DRAW_PAGE)
    write_table("x.csv", np.column_stack([X, 0 * X[:, 0]]), r"time,$\left$,=right,dead")
    assert run("x.csv --out a/b --remove 1 --seed 3 --checkpoint a/b/state.npz") == 0
    out, (said, warned) = tmp_path / "a/b", capsys.readouterr()
    assert names(out) == ["cleaned.csv", "model.npz", "sources.csv", "state.npz", "summary.png"]
    assert "Read 1,000 samples of 3 channels at 100 Hz." in said.splitlines()
    assert warned == "Warning: channel 'dead' is flat, and was set aside\n"
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")
    sources, model = read(out / "sources.csv"), load(out / "model.npz")
    assert matches(sources.data, SOURCES).min() > 0.98
    assert_allclose(sources.time, np.arange(1000) / 100)
    removed = read("x.csv").data - read(out / "cleaned.csv").data
    assert_allclose(removed, np.outer(sources.data[:, 1], model.mixing[:, 1]), atol=1e-12)

    assert run("x.csv --out again --model a/b/model.npz") == 0
    assert names(tmp_path / "again") == ["sources.csv", "summary.png"]
    assert_allclose(read("again/sources.csv").data, sources.data)
    assert not capsys.readouterr().err
    assert run("x.csv --out swapped --model a/b/model.npz --columns 2 1 dead") == 0
    assert "applied in that order to =right" in capsys.readouterr().err


def test_a_model_is_applied_with_the_engine_that_it_was_fitted_with():
    assert run("x.csv --out fit --expectation ep --max-iter 3") == 0
    assert run("x.csv --out again --model fit/model.npz") == 0
    sources = read("fit/sources.csv").data
    assert_array_equal(read("again/sources.csv").data, sources)
    by_default = bssjax.Separation(load("fit/model.npz")).apply(read("x.csv").data).sources
    assert (by_default != sources).any()


def test_a_mapped_file_is_fitted_and_its_channels_keep_their_names(capsys):
    np.save("x.npy", np.column_stack([X[::-1, 0], X, 0 * X[:, 0]]))
    assert run("x.npy --out out --columns 1 2 3") == 0
    assert "channel 'ch3' is flat" in capsys.readouterr().err
    assert matches(np.load("out/sources.npy"), SOURCES).min() > 0.98


def test_the_fits_warnings_name_flags(capsys):
    assert run("x.csv --out out --max-iter 1 --n-sources 2") == 0
    assert "raise --max-iter, or ask for fewer sources" in capsys.readouterr().err


def test_a_fit_is_kept_when_remove_names_a_source_that_it_did_not_find(tmp_path, capsys):
    write_table("x.csv", np.column_stack([X, 0 * X[:, 0]]), "time,a,b,c")
    assert run("x.csv --out out --remove 2") == 1
    assert "takes sources 0 to 1, not 2" in capsys.readouterr().err
    assert names(tmp_path / "out") == ["model.npz", "sources.csv", "summary.png"]


def test_tables_and_wav_need_only_core_packages(tmp_path, capsys, monkeypatch):
    for name in ("matplotlib", "soundfile", "mne", "h5py", "pandas", "sklearn"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "bssjax._cli.page")
    monkeypatch.delitem(sys.modules, "bssjax.plot")
    monkeypatch.delattr(bssjax, "plot")
    wavfile.write("x.wav", 8000, (X * 2000).astype(np.int16))
    assert run("x.wav --out sound --remove 0") == run("x.csv --out table") == 0
    assert "pip install matplotlib" in capsys.readouterr().out
    assert names(tmp_path / "sound") == ["cleaned.wav", "model.npz", "source_0.wav", "source_1.wav"]
    assert names(tmp_path / "table") == ["model.npz", "sources.csv"]
    heard = read(["sound/source_0.wav", "sound/source_1.wav"])
    assert matches(heard.data, SOURCES).min() > 0.98


@pytest.mark.parametrize(
    ("name", "flags", "written"),
    [
        ("wide.npy", "--transpose", "sources.npy"),
        ("two.mat", "--variable b", "sources.mat"),
        (
            "odd.txt",
            "--skip-rows 1 --no-header --no-time-column --no-transpose --delimiter ; --decimal , "
            "--encoding cp1251",
            "sources.csv",
        ),
        ("x.csv", "--header --time-column time --columns left 2", "sources.csv"),
        ("x_raw.fif", "", "sources_raw.fif"),
    ],
)
def test_reading_flags_and_kinds_of_file(name, flags, written):
    np.save("wide.npy", X.T)
    savemat("two.mat", {"a": 2 * X, "b": X})
    with open("odd.txt", "w", encoding="cp1251") as file:
        file.write("Опыт 1\n" + "".join(f"{a};{b}\n" for a, b in X).replace(".", ","))
    if name.endswith("fif"):
        mne = pytest.importorskip("mne")
        mne.io.RawArray(X.T, mne.create_info(2, 100, "eeg")).save(name)
    assert run(f"{name} {flags} --out out --model true.npz --remove 0") == 0
    expected = bssjax.Separation(MODEL).apply(X).sources
    assert_allclose(read(f"out/{written}").data, expected, atol=1e-4)
    cleaned = read(f"out/{written.replace('sources', 'cleaned')}").data
    assert_allclose(cleaned, X - np.outer(expected[:, 0], MODEL.mixing[:, 0]), atol=1e-4)


@pytest.mark.usefixtures("_no_fit")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        (".", "Is a folder"),
        ("x.csv --columns middle", "There is no column 'middle'"),
        ("x.csv --remove 2", "--remove takes sources 0 to 1, not 2"),
        ("x.csv --model true.npz --seed 0", "--seed has no fit"),
        ("x.csv --model true.npz --columns left", "model of 2 channels, and the recording has 1"),
        ("x.csv --model x.csv", "not saved by bssjax"),
        ("x.csv --checkpoint out/model.npz", "both an input and an output"),
        ("x.csv --out true.npz", "--out takes a folder"),
    ],
)
def test_a_mistake_gets_one_line_before_any_fit(line, message, tmp_path, capsys):
    assert run(f"--out out {line}") == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert error.startswith("Error: ")
    assert message in error
    assert names(tmp_path) == ["true.npz", "x.csv"]


@pytest.mark.parametrize("flags", ["--n-sources 0", "--n-sources many", "--seed -1"])
def test_a_bad_number_is_a_usage_error(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(f"x.csv --out out {flags}")
    assert "expected a whole number" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["--vers", "demo --he", "separate x.csv --out out --over"])
def test_flags_are_not_abbreviated(line):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())


@pytest.mark.usefixtures("_no_fit")
def test_results_too_large_for_matlab_are_refused_before_the_fit(capsys, monkeypatch):
    monkeypatch.setattr(_write, "MATLAB_BYTES", X.nbytes)
    savemat("x.mat", {"x": X})
    assert run("x.mat --out out") == 1
    assert "2 GB" in capsys.readouterr().err


@pytest.mark.usefixtures("_no_fit")
@pytest.mark.parametrize("name", ["sources.csv", "model.npz", "summary.png", "cleaned.csv"])
def test_nothing_is_overwritten_unasked(name, tmp_path, capsys):
    (tmp_path / name).write_text("mine")
    assert run("x.csv --out . --remove 0") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_overwrite_replaces_results_but_never_the_input(tmp_path, capsys):
    (tmp_path / "sources.csv").write_text("old")
    (tmp_path / "cleaned.csv").write_text("old")
    assert run("x.csv --out . --model true.npz --overwrite") == 0
    assert "not of this run: cleaned.csv" in capsys.readouterr().out
    assert read("sources.csv").data.shape == (1000, 2)
    assert run("sources.csv --out . --model true.npz --overwrite") == 1
    assert "both an input and an output" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [(KeyboardInterrupt(), 130, "Interrupted.\n"), (OSError("disk full"), 1, "Error: disk full\n")],
)
def test_a_late_failure_leaves_nothing(failure, status, message, tmp_path, capsys, monkeypatch):
    def fail(path, *_):
        path.write_text("half")
        raise failure

    monkeypatch.setattr(_write, "_write_table", fail)
    assert run("x.csv --out out --model true.npz") == status
    assert capsys.readouterr().err == message
    assert names(tmp_path) == ["true.npz", "x.csv"]


def test_a_late_failure_keeps_the_fit_and_replaces_nothing(tmp_path, capsys, monkeypatch):
    def fit_while_files_appear(*_, **__):
        for name in ("model.npz", "sources.csv"):
            (tmp_path / "out" / name).write_text("mine")
        return bssjax.Separation(MODEL).apply(X)

    monkeypatch.setattr(command, "separate", fit_while_files_appear)
    assert run("x.csv --out out") == 1
    assert "model_2.npz" in capsys.readouterr().err
    assert names(tmp_path / "out") == ["model.npz", "model_2.npz", "sources.csv"]
    assert (tmp_path / "out/model.npz").read_text() == "mine"
    assert (tmp_path / "out/sources.csv").read_text() == "mine"
    assert_array_equal(load("out/model_2.npz").mixing, MODEL.mixing)


def test_a_page_that_fails_costs_only_the_page(tmp_path, capsys, monkeypatch):
    def fail(path, *_):
        path.write_text("half")
        raise RuntimeError("no font")

    monkeypatch.setattr(page, "draw", fail)
    assert run("x.csv --out out --model true.npz") == 0
    assert "summary.png could not be drawn: no font" in capsys.readouterr().err
    assert names(tmp_path / "out") == ["sources.csv"]


@pytest.mark.slow
def test_memory_does_not_grow_with_an_npy_file(monkeypatch):
    monkeypatch.setattr(page, "draw", DRAW_PAGE)

    def peak(repeats):
        np.save("long.npy", np.tile(X, (repeats, 1)))
        tracemalloc.start()
        try:
            assert run("long.npy --out out --model true.npz --remove 0 --overwrite") == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The longer file is 64 MB larger, and one chunk of it needs less than that.
    shorter, longer = peak(1100), peak(5100)
    assert longer - shorter < 8e6


def beats_a_minute(signal, rate):
    """The strongest period of the signal's power, between 60 and 200 a minute."""
    power = np.convolve((signal - np.median(signal)) ** 2, np.hanning(11), "same")
    power -= power.mean()
    lags = np.arange(int(0.3 * rate), rate)
    likeness = np.array([power[lag:] @ power[:-lag] for lag in lags]) / (power @ power)
    return 60 * rate / lags[likeness.argmax()], likeness.max()


def test_the_foetus_and_the_mother_are_found(data):
    assert run("--out out", data / "ecg/FOETAL_ECG.dat") == 0
    sources = read("out/sources.tsv")
    assert sources.data.shape == (2500, 8)
    beats = [beats_a_minute(source, 250) for source in sources.data.T]
    for expected in (134, 81):
        assert any(abs(rate - expected) < 3 and likeness > 0.3 for rate, likeness in beats), beats


def test_five_microphones_give_the_reference_source(data):
    folder = data / "mixtures/cs229"
    assert run("--out out", *sorted(folder.glob("mixed_*.wav"))) == 0
    sources = read([f"out/source_{j}.wav" for j in range(5)])
    assert matches(sources.data, read(folder / "correct_split_0.wav").data)[0] > 0.99
