"""Compressed tables, workbooks, Parquet and WFDB."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from bssjax.io import read
from bssjax.io._write import write

X = np.random.default_rng(0).normal(size=(40, 2)).round(3)
X[7, 1] = np.nan
FRAME = pd.DataFrame({"time": np.arange(40) / 100, "a": X[:, 0], "site": "Köln", "b": X[:, 1]})


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "zip", "xlsx", "parquet"])
def test_what_pandas_saves(tmp_path, suffix):
    path = tmp_path / f"x.{suffix}"
    {"xlsx": FRAME.to_excel, "parquet": FRAME.to_parquet}.get(suffix, FRAME.to_csv)(path)
    like = read(path)
    assert_array_equal(like.data, X)
    assert (like.channels, like.sample_rate) == (("a", "b"), 100)
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv")[FRAME.columns], FRAME)


def test_archives_that_are_no_table(tmp_path):
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(FRAME.to_csv().encode())[:-20])
    (tmp_path / "x.edf.gz").write_bytes(gzip.compress(b"0"))
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    for name, message in [("csv.gz", "ended before"), ("edf.gz", "Unpack"), ("zip", "a.csv, b")]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path / f"x.{name}")


def test_a_workbook_with_titles_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "x.xlsx"
    sheet = book.create_sheet("run")
    for row in [["Trial 3"], [], ["Time", 450, 550], ["ms", "mV", "mV"]]:
        sheet.append(row)
    for j, row in enumerate(X[8:].tolist()):
        sheet.append([4 * j, *row])
    book.save(path)
    recording = read(path)
    assert_array_equal(recording.data, X[8:])
    assert (recording.channels, recording.sample_rate) == (("450", "550"), 250)
    book.active.append(["notes"])
    sheet["B20"] = "oops"
    book.save(path)
    with pytest.raises(ValueError, match="Line 20, column 450: 'oops'"):
        read(path)
    for row in X[:5].tolist():
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"--variable.*Sheet, run"):
        read(path)
    with pytest.raises(ValueError, match="Line 20, column 450: 'oops'"):
        read(path, variable="run")


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("state", "rows"), [("hidden", X[:5].tolist()), ("visible", [["Rate", 250], ["Subject", 3]])]
)
def test_a_hidden_sheet_or_a_note_is_set_aside(tmp_path, state, rows):
    book = workbook(rows)
    book.active.sheet_state = state
    book.active = book.create_sheet("run")
    for row in X[8:].tolist():
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    recording = read(tmp_path / "x.xlsx")
    assert_array_equal(recording.data, X[8:])
    assert "hidden or no table: Sheet." in " ".join(recording.notes)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#SPILL!"])
@pytest.mark.parametrize("at", [0, 9, 32])
def test_a_row_of_errors_is_a_missing_sample_and_an_empty_row_is_none(tmp_path, error, at):
    rows = X[8:].tolist()
    rows.insert(at, [error] * 2)
    book = workbook([["a", "b"], *rows[:5], [], *rows[5:]])
    for row in book.active:
        for cell in row:
            cell.data_type = "e" if cell.value == error else cell.data_type
    book.save(tmp_path / "x.xlsx")
    assert_array_equal(read(tmp_path / "x.xlsx").data, np.insert(X[8:], at, np.nan, 0))


def test_a_row_of_errors_in_an_open_document(tmp_path):
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    error = '<table:table-cell office:value-type="string" office:string-value="">'
    error += "<text:p>Err:502</text:p></table:table-cell>"
    expected = np.insert(X[8:], 9, np.nan, 0)
    rows = ("".join(error if np.isnan(v) else number.format(v) for v in row) for row in expected)
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "x.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="run">{table}</table:table>')
    assert_array_equal(read(tmp_path / "x.ods").data, expected)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda sheet: sheet.row_dimensions.group(3, hidden=True), "Hidden rows"),
        (lambda sheet: sheet.merge_cells("A3:A4"), "merged cells"),
        (lambda sheet: sheet.cell(3, 1, "=1+1"), "without a result"),
    ],
)
def test_what_a_sheet_shows_otherwise_is_named(tmp_path, change, note):
    book, path = workbook(X[8:].tolist()), tmp_path / "x.xlsx"
    book.save(path)
    assert note not in " ".join(read(path).notes)
    change(book.active)
    book.save(path)
    assert note in " ".join(read(path).notes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_of_text_that_calls_itself_a_workbook(tmp_path, encoding):
    FRAME.to_csv(tmp_path / "x.xls", sep="\t", encoding=encoding)
    assert_array_equal(read(tmp_path / "x.xls").data, X)


def test_the_clocks_of_a_parquet_file(tmp_path):
    path, frame = tmp_path / "x.parquet", FRAME[["a", "b"]]
    frame.set_index(pd.date_range("2024-03-01", periods=40)).to_parquet(path)
    assert read(path).time[1].startswith("2024-03-02")
    frame.assign(lag=pd.to_timedelta(4 * np.arange(40), "ms")).to_parquet(path)
    assert read(path).sample_rate == 250
    stamps = 1_700_000_000_000_000_001 + 1_000_000 * np.arange(40)
    frame.assign(time_ns=stamps).to_parquet(path)
    assert read(path).time.tolist() == stamps.tolist()
    assert_array_equal(read(path).data, X)


@pytest.mark.parametrize(
    "index",
    [
        np.random.default_rng(0).permutation(40),
        np.arange(40) % 20,
        pd.Index(np.arange(40) ** 2, name="subject"),
        pd.MultiIndex.from_product([range(2), range(20)]),
        pd.MultiIndex.from_product([range(2), np.arange(20) / 10], names=["trial", "time"]),
    ],
    ids=["sampled", "repeated", "rising", "two levels", "named levels"],
)
def test_the_index_of_a_parquet_file_is_no_channel(tmp_path, index):
    FRAME[["a", "b"]].set_index(index).to_parquet(tmp_path / "x.parquet")
    assert_array_equal(read(tmp_path / "x.parquet").data, X)


def test_an_index_may_be_the_clock_and_parquet_may_be_named_by_its_compression(tmp_path):
    path = tmp_path / "x.parquet.gzip"
    FRAME.set_index("time").rename_axis("lag (s)").to_parquet(path, compression="gzip")
    recording = read(path)
    assert_array_equal(recording.data, X)
    assert recording.sample_rate == 100


def test_categories_that_are_numbers_are_named(tmp_path):
    FRAME.assign(stage=pd.Categorical([3, 1] * 20)).to_parquet(tmp_path / "x.parquet")
    assert "stage holds categories" in " ".join(read(tmp_path / "x.parquet").notes)


def frames(folder, rates, gain="200/mV"):
    """A record of 6 frames. Each signal counts its samples, and its second is invalid."""
    signals = [200 * np.arange(6 * rate) for rate in rates]
    for signal in signals:
        signal[1] = -32768
    np.hstack([signal.reshape(6, -1) for signal in signals]).astype("<i2").tofile(folder / "r.dat")
    lines = [f"r.dat 16x{rate} {gain} 16 0 0 0 0 s{j}" for j, rate in enumerate(rates)]
    (folder / "r.hea").write_text("\n".join([f"r {len(rates)} 100 6", *lines, ""]))
    return read(folder / "r.hea")


def test_signals_of_several_rates_take_the_usual_one(tmp_path):
    recording, nan = frames(tmp_path, [2, 1]), np.nan
    assert (recording.sample_rate, len(recording.data)) == (200, 12)
    assert_array_equal(recording.data[:5].T, [[0, nan, 2, 3, 4], [0, 0, nan, nan, 2]])
    recording = frames(tmp_path, [2, 1, 1])
    assert (recording.sample_rate, len(recording.data)) == (100, 6)
    assert_array_equal(recording.data[:3, :2].T, [[nan, 2.5, 4.5], [0, nan, 2]])


@pytest.mark.parametrize(("gain", "noted"), [("0", True), ("0.5/mV", False), ("200", False)])
def test_a_signal_without_a_gain_is_named(tmp_path, gain, noted):
    assert ("no gain" in " ".join(frames(tmp_path, [1, 1], gain).notes)) == noted


@pytest.mark.parametrize(("unit", "said"), [("mV", "in mV."), ("uV", "differ between")])
def test_segments_with_a_gap_between_them(tmp_path, unit, said):
    for name, own in [("a", "mV"), ("b", unit)]:
        wfdb.wrsamp(name, 100, [own] * 2, ["I", "II"], X, fmt=["16"] * 2, write_dir=str(tmp_path))
    signals = "".join(f"~ 0 200/mV 16 0 0 0 0 {name}\n" for name in ("I", "II"))
    (tmp_path / "layout.hea").write_text(f"layout 2 100 0\n{signals}")
    (tmp_path / "r.hea").write_text("r/4 2 100 85\nlayout 0\na 40\n~ 5\nb 40\n")
    recording = read(tmp_path / "r.hea")
    assert_allclose(recording.data, np.vstack([X, np.full((5, 2), np.nan), X]), atol=1e-4)
    assert said in " ".join(recording.notes)


@pytest.mark.parametrize("name", ["r", "r.hea", "r.dat"])
def test_wfdb(tmp_path, name):
    wfdb.wrsamp("r", 360, ["mV"] * 2, ["I", "II"], X, fmt=["16"] * 2, write_dir=str(tmp_path))
    like = read(tmp_path / name)
    assert_allclose(like.data, X, atol=1e-4)
    assert (like.channels, like.sample_rate) == (("I", "II"), 360)
    write(tmp_path / "out", like.data, ["x", "y"], like)
    assert_array_equal(read(tmp_path / "out.csv").data, like.data)
    assert read(tmp_path / "out.csv").sample_rate == 360


def test_public_wfdb_record(data):
    stored = np.fromfile(data / "ecg/a16.dat", "<i2").reshape(60000, 4)
    recording = read(data / "ecg/a16")
    assert_allclose(recording.data, np.where(stored == -32768, np.nan, stored / 10))
    assert "Read 109 values as missing." in recording.notes
