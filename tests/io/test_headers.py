"""Clocks, rows of units, and names that are numbers."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bssjax.io import read
from tests.io.test_tables import rows, table  # noqa: F401

# ruff: noqa: F811
X = np.random.default_rng(0).normal(size=(40, 3)).round(3)
N = np.arange(40)


@pytest.mark.parametrize(
    ("header", "columns", "rate"),
    [
        ("a,TimeMs,b,c\n", [X[:, 0], 4 * N, *X.T[1:]], 250),
        ("a,b,c,TIMEMS\n", [*X.T, 4 * N], 250),
        ("", [[np.inf, *N[1:] / 100], *X.T], 100),
        ("a,b,c,elapsed\n", [*X.T, N / 100], 100),
        ("a,b,c,clock_us\n", [*X.T, 500 * N], 2000),
        ("a,b,packet,c\n", [*X.T[:2], 7 + N, X[:, 2]], None),
        ("time,a,b,c,counter\n", [N / 100, *X.T, 3 * N], 100),
        ("", [N, N / 100, *X.T], 100),
        ("", [*X.T, N / 100], 100),
    ],
)
def test_an_evenly_rising_column_is_no_channel(table, header, columns, rate):
    recording = table(header + rows(*columns))
    assert_array_equal(recording.data, X)
    assert recording.sample_rate == rate
    assert "as the time column, not a channel" in " ".join(recording.notes)
    assert table(header + rows(*columns), time_column=False).data.shape == (40, len(columns))


def test_a_second_clock_is_set_aside_when_the_first_is_given(table, tmp_path):
    recording = table("n,a,b,c,clock\n" + rows(N, *X.T, N / 8), time_column="n")
    assert recording.channels == ("a", "b", "c")
    assert "Set aside clock: another time or index column." in recording.notes
    np.savez(tmp_path / "x.npz", x=np.column_stack([X, N]), t=N / 8)
    assert_array_equal(read(tmp_path / "x.npz").data, X)


def test_a_column_that_rises_unevenly_is_named(table):
    recording = table("a,b,dose\n" + rows(*X.T[:2], np.cumsum(abs(X[:, 2]))))
    assert recording.channels == ("a", "b", "dose")
    assert "though it keeps rising: dose." in " ".join(recording.notes)


def test_a_gap_in_the_times_is_named(table):
    recording = table("time,a,b,c\n" + rows(N / 4 + 100 * (N > 19), *X.T))
    assert "The times have 1 gap: from 4.75 to 105.0." in recording.notes


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize(
    ("head", "rate"),
    [
        ("Time,a,b,c\nms,mV,mV,mV", 2000),
        ("Time,a,b,c\n[us],[V],[V],[V]", 2e6),
        ("Time,a,b,c\nms,,,", 2000),
        ("Time,a,b,c\nmilliseconds,lux,ppm,psi", 2000),
        ("x,a,b,c\nms,V,V,V", 2000),
        ("Time,a,b,c\nticks,V,V,V", None),
        ("'Elapsed time','a','b','c'\n'seconds','mV','mV','mV'", 2),
    ],
)
def test_a_row_of_units_gives_the_rate(table, head, rate, header):
    recording = table(f"{head}\n" + rows(N / 2, *X.T), header=header)
    assert_array_equal(recording.data, X)
    assert (recording.channels, recording.sample_rate) == (("a", "b", "c"), rate)


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_single_quotes(table, delimiter):
    text = "'Elapsed time','a','b','c'\n'seconds','mV','mV','mV'\n" + rows(N / 250, *X.T)
    recording = table(text.replace(",", delimiter))
    assert (recording.channels, recording.sample_rate) == (("a", "b", "c"), 250)


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("450,550,650", X),
        ("650,450,532", X),
        ("450.5,551.2,649.8", X),
        ("450,550,650", (10 * X).astype(int)),
        ("450,550,650", 500 + 100 * X + 0.01),
        ("450,650", X[:, :2]),
    ],
)
@pytest.mark.parametrize("corner", [None, "", "0", "nm"])
def test_wavelengths_are_names(table, names, values, corner):
    text = f"{names}\n" + rows(*values.T)
    text = text if corner is None else f"{corner},{names}\n" + rows(N + 1, *values.T)
    recording = table(text)
    assert_array_equal(recording.data, values)
    assert recording.channels == tuple(names.split(","))


@pytest.mark.parametrize(
    ("first", "noted"), [("0,0,0", False), ("1,0,-2", True), ("90.5,-70.2,80.1", True)]
)
def test_an_odd_first_sample_is_kept(table, first, noted):
    recording = table(f"{first}\n" + rows(*X.T))
    assert len(recording.data) == 41
    assert ("--header" in " ".join(recording.notes)) == noted
