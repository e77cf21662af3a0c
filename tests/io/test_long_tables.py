"""Tables of many blocks, with what their heads do not show."""

import csv
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bssjax.io import read
from bssjax.io._tables import body, source
from bssjax.io._write import write

X = np.random.default_rng(0).normal(size=(6000, 3)).round(4)
DEEP = 5000  # a sample, which is on line 5002


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 2048)


@pytest.fixture
def lines():
    return [f"{j / 100:.2f},{a},{b},{c}" for j, (a, b, c) in enumerate(X)]


@pytest.fixture
def table(tmp_path):
    def read_lines(lines, header="time,a,b,c", encoding="utf-8", **options):
        (tmp_path / "x.csv").write_text("\n".join([header, *lines, ""]), encoding)
        return read(tmp_path / "x.csv", **options)

    return read_lines


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("50.00,,2,", [np.nan, 2, np.nan]),
        ("50.00,NA,#N/A,-", [np.nan] * 3),
        ("50.00,1", [1, np.nan, np.nan]),
        ('50.00,"1,234.5",\u22122,3D0', [1234.5, -2, 3]),
        ("\n,,,\n# pause\ntime,a,b,c\n50.00,1,2,3", [1, 2, 3]),
    ],
)
def test_an_odd_row_deep_down(table, lines, line, values):
    lines[DEEP] = line
    recording = table([*lines, "Total,1,2,3"])
    assert_array_equal(recording.data, [*X[:DEEP], values, *X[DEEP + 1 :]])
    assert recording.sample_rate == 100


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("50.00,1,oops,3", "Line 5002, column b: 'oops'"),
        ("50.00,1,1_0,3", "Line 5002, column b: '1_0'"),
        ("50.00,1,2,3,4", "Line 5002 has 5 cells"),
        ('50.00,"1,2,3', "Line 5002.*quotation mark"),
        ('50.00,"1,5",2,3', "Line 5002.*decimal mark"),
        ("\n\nrecording paused", "Line 5004, column time"),
    ],
)
def test_a_fault_deep_down_names_its_line(table, lines, line, message):
    lines[DEEP] = line
    with pytest.raises(ValueError, match=message):
        table(lines)


@pytest.mark.parametrize(
    "change",
    [
        lambda line: line,
        lambda line: line + ",",
        lambda line: line + ",NA",
        lambda line: line + ',"rest, eyes shut"',
        lambda line: line + "\r\n",
        lambda line: line.replace(",", "  "),
        lambda line: line.replace(",", ";").replace(".", ",") + ";01.02.2024",
    ],
)
def test_numpy_parses_all_but_the_first_block(table, lines, monkeypatch, change):
    slowly, square = [], body.square
    monkeypatch.setattr(body, "square", lambda *block: slowly.append(1) or square(*block))
    assert_array_equal(table(map(change, lines), "", columns=[1, 2, 3]).data, X)
    assert len(slowly) == 1


def test_a_column_is_judged_by_all_its_rows(table, lines):
    marks = ["blink" if j == DEEP else "" for j in range(6000)]
    recording = table(map(",".join, zip(lines, marks, strict=True)), "time,a,b,c,event")
    assert recording.channels == ("a", "b", "c")
    late = ["wait"] * 2900 + [str(a) for a in X[2900:, 0]]
    with pytest.raises(ValueError, match="Line 2, column d: 'wait'"):
        table(map(",".join, zip(lines, late, strict=True)), "time,a,b,c,d")


def test_a_decimal_mark_or_an_encoding_that_shows_late(table):
    lines = ["1.000;7;x", "2.500;3;x"] * 3000
    with pytest.raises(ValueError, match=r"Line 2 has '1\.000'.*--decimal"):
        table(lines, "a;b;c")
    lines[DEEP] = "0,5;7;é"
    recording = table(lines, "a;b;c", "cp1252")
    assert recording.data[[0, 1, DEEP], 0].tolist() == [1000, 2500, 0.5]
    assert "Windows-1252" in " ".join(recording.notes)


def test_other_columns_are_written_as_they_were(table, lines, tmp_path):
    marks = [["", "NA", "007", "two\nlines"][j % 4] for j in range(6000)]
    lines = [f'{line},"{mark}"' for line, mark in zip(lines, marks, strict=True)]
    like = pickle.loads(pickle.dumps(table(lines, "time,a,b,c,mark", columns=["c", "a", "b"])))
    assert_array_equal(like.data, X[:, [2, 0, 1]])
    write(tmp_path / "out", like.data, like.channels, like, cleaned=True)
    with open(tmp_path / "out.csv", newline="") as copy, open(tmp_path / "x.csv") as original:
        assert list(csv.reader(copy)) == list(csv.reader(original))
    table(lines[1:], "time,a,b,c,mark", columns="a")
    with pytest.raises(ValueError, match="has changed since it was read"):
        write(tmp_path / "out", like.data, like.channels, like)


def test_a_row_costs_little_more_memory_than_its_numbers(tmp_path):
    def peak(rows):
        values = np.insert(np.resize(X, (rows, 3)), 1, np.arange(rows), axis=1)
        np.savetxt(tmp_path / "x.csv", values, "%.4f", ",")
        tracemalloc.start()
        try:
            assert read(tmp_path / "x.csv").data.shape == (rows, 3)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(300_000) - peak(150_000) < 1.5 * 150_000 * 4 * 8
