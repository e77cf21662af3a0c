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
    with pytest.raises(ValueError, match=r"--variable.*Sheet, run"):
        read(path)
    with pytest.raises(ValueError, match="Line 20, column 450: 'oops'"):
        read(path, variable="run")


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
