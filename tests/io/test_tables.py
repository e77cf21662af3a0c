import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssjax.io import read
from bssjax.io._tables import source

CLEAN = "time,a,µ\n0.0,1.5,-2.25\n0.5,-0.125,1234.5\n1.0,3.0,0.5\n1.5,2.0,-1.0\n"
VALUES = np.array([[1.5, -2.25], [-0.125, 1234.5], [3, 0.5], [2, -1]])
BARE = "1.5,-2.25\n-0.125,1234.5\n3.0,0.5\n2.0,-1.0\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=["one block", "many blocks"])
def table(request, tmp_path, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(source, "BLOCK_BYTES", 16)

    def read_text(text, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read(path, **options)

    return read_text


def rows(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


ORDINARY = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    **{f"between {d!r}": CLEAN.replace(",", d) for d in ["\t", ";", "|", "   ", ", ", ",\t"]},
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "titles": "Trial 3, left arm\nRate,2\n\n" + CLEAN,
    "padded titles": "Trial 3,,\nRate,2,\n,,\n" + CLEAN,
    "title of as many words": "My first trial\n" + CLEAN.replace(",", " "),
    "units": CLEAN.replace("µ\n", "µ\ns,mV,mV\n"),
    "dashes for units": CLEAN.replace("µ\n", "µ\n-,-,-\n"),
    "dashes for some units": CLEAN.replace("µ\n", "µ\n,-,-\n"),
    "comments": "# one\n% two\n" + CLEAN.replace("\n1.0", "\n# three\n1.0"),
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n1.0", "\n\n,,\n1.0") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("µ,", "µ"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "footer": CLEAN + "Total,6.375,1231.75\nEnd of export\n",
    "repeated header": CLEAN.replace("\n1.0", "\ntime,a,µ\n1.0"),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_table_reads_as_the_clean_one(table, name):
    recording = table(ORDINARY[name])
    assert_array_equal(recording.data, VALUES)
    assert_array_equal(recording.time, [0, 0.5, 1, 1.5])
    assert (recording.channels, recording.time_name) == (("a", "µ"), "time")
    assert (recording.sample_rate, recording.kind) == (2, "table")


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "#N/A", "-"])
def test_missing_cells(table, cell):
    recording = table("a,b\n" + BARE.replace("1.5", cell).replace("-1.0", cell))
    assert_array_equal(recording.data, [[np.nan, -2.25], *VALUES[1:3], [2, np.nan]])
    assert "Read 2 cells as missing." in recording.notes


def test_a_setting_is_no_header(table):
    recording = table("Rate,250,\n" + rows(*VALUES.T, VALUES[::-1, 0]))
    assert recording.channels == ("ch0", "ch1", "ch2")
    assert_array_equal(recording.data[:, :2], VALUES)


def test_an_empty_channel_is_kept(table):
    recording = table("a,b,c\n" + BARE.replace(",", ",,"))
    assert recording.channels == ("a", "b", "c")
    assert np.isnan(recording.data[:, 1]).all()


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("names", [None, ["x", "y"]])
def test_what_pandas_writes(table, index, names):
    recording = table(pd.DataFrame(VALUES, columns=names).to_csv(index=index))
    assert_array_equal(recording.data, VALUES)
    assert recording.channels == tuple(names or "01")
    assert (recording.time_name, recording.sample_rate) == ("index" if index else None, None)


def test_row_labels_without_a_name(table):
    recording = table('"x" "y"\n' + rows(['"1"', '"2"', '"3"', '"4"'], *VALUES.T).replace(",", " "))
    assert_array_equal(recording.data, VALUES)
    assert recording.channels == ("x", "y")


@pytest.mark.parametrize("form", ["2024-03-0{}", "0{}/02/2024", "2024-03-01 10:00:0{}.5"])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_dates_stay_text(table, form, delimiter):
    dates = [form.format(day) for day in range(1, 5)]
    recording = table(("when,a,b\n" + rows(dates, *VALUES.T)).replace(",", delimiter))
    assert_array_equal(recording.data, VALUES)
    assert (recording.time.tolist(), recording.time_name) == (dates, "when")


def test_date_beside_clock_time(table):
    recording = table("Date,Time,a,b\n" + rows(["1.2.2024"] * 4, ["10:00"] * 4, *VALUES.T))
    assert (recording.time[0], recording.time_name) == ("1.2.2024 10:00", "Date Time")
    assert_array_equal(recording.data, VALUES)


@pytest.mark.parametrize(
    ("name", "rate"), [("Time (ms)", 250), ("t_s", 0.25), ("time", None), ("sample", None)]
)
def test_sample_rate_follows_the_unit(table, name, rate):
    recording = table(f"{name},a,b\n" + rows([0, 4, 8, 12], *VALUES.T))
    assert (recording.time_name, recording.sample_rate) == (name, rate)


def test_channels_named_like_clocks_stay_channels(table):
    assert table("I,T\n" + BARE).channels == ("I", "T")


def test_an_index_that_does_not_rise_is_a_finger(table):
    glove = table("Thumb,Index,Middle\n" + rows(*VALUES.T, VALUES[::-1, 0]))
    assert (glove.channels, glove.time) == (("Thumb", "Index", "Middle"), None)
    assert "named like a time or an index: Index." in " ".join(glove.notes)
    assert table("a,index,b\n" + rows(VALUES[:, 0], [0, 1, 7, 9], VALUES[:, 1])).channels == (
        "a",
        "b",
    )


@pytest.mark.parametrize("name", ["timestamp", "Time (ms)"])
def test_a_time_that_does_not_rise_must_be_settled(table, name):
    text = f"{name},a,b\n" + rows([0, 4, 0, 4], *VALUES.T)
    with pytest.raises(ValueError, match=r"does not keep rising.*--time-column 0"):
        table(text)
    assert table(text, time_column=0).channels == table(text, columns=[1, 2]).channels == ("a", "b")
    assert table(text, columns=[0, 1]).channels == (name, "a")


def test_unnamed_time_column(table):
    noise = np.random.default_rng(0).normal(size=(2, 40))
    even = rows(np.round(np.arange(40) / 128, 3), *noise)
    assert_array_equal(table(even).data, noise.T)
    assert table(even).sample_rate == pytest.approx(128, rel=2e-3)
    assert table(even, time_column=False).channels == ("ch0", "ch1", "ch2")
    assert_array_equal(table(even.removeprefix("0.0")).data, noise.T)
    uneven = rows(np.cumsum(np.abs(noise[0])), *noise)
    with pytest.raises(ValueError, match=r"time_column=0 \(--time-column 0\)"):
        table(uneven)
    assert_array_equal(table(uneven, time_column=0).data, noise.T)


def test_text_columns_and_chosen_columns(table):
    text = "site,a,a\n" + rows(["North end"] * 4, *VALUES.T)
    assert table(text).channels == ("a", "a_2")
    assert "Set aside site: text, not numbers." in table(text).notes
    assert_array_equal(table(text, columns=["2", "a"]).data, VALUES[:, ::-1])
    assert_array_equal(table(text, columns=2).data, VALUES[:, 1:])
    with pytest.raises(ValueError, match="no column -1"):
        table(text, columns=-1)
    with pytest.raises(ValueError, match=r"no column 'z'.*site, a, a_2"):
        table(text, columns="z")


def test_channels_in_rows(table):
    text = "a,1.5,-0.125,3,2\nb,-2.25,1234.5,0.5,-1\n"
    with pytest.raises(ValueError, match="--transpose"):
        table(text)
    recording = table("Trial\n" + text, transpose=True)
    assert_array_equal(recording.data, VALUES)
    assert recording.channels == ("a", "b")


def test_encoding(table):
    stored = ("Лоб,Висок\n" + BARE).encode("cp1251")
    assert any("--encoding" in note for note in table(stored).notes)
    assert table(stored, encoding="cp1251").channels == ("Лоб", "Висок")


@pytest.mark.parametrize(
    ("text", "flag", "options", "first_row"),
    [
        ("1,234;2,500\n7,125;3,000\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("1,234\t2,500\n7,125\t3,000\n", "--decimal", {"decimal": "."}, [1234, 2500]),
        ("1.234;12\n7.125;3\n", "--decimal", {"decimal": ","}, [1234, 12]),
        ("1,5\n2,05\n0,7\n", "--decimal", {"decimal": ","}, [1.5]),
        ("0,1,2\n5,3,8\n4,9,1\n7,7,2\n", "--header", {"header": True}, [5, 3, 8]),
        ("0,1,2\n5,3,8\n4,9,1\n7,7,2\n", "--no-header", {"header": False}, [0, 1, 2]),
        ("one,two,three\n" + BARE, "--skip-rows 1", {"skip_rows": 1}, [1.5, -2.25]),
    ],
)
def test_an_ambiguous_table_names_what_settles_it(table, text, flag, options, first_row):
    with pytest.raises(ValueError, match=flag):
        table(text)
    assert_array_equal(table(text, **options).data[0], first_row)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of numbers"),
        (bytes(range(256)), "not text"),
        (CLEAN.replace("3.0", "3.O"), "Line 4, column a: '3.O'"),
        (CLEAN.replace("0.0,1.5", "0.0,oops"), "Line 2, column a: 'oops'"),
        (CLEAN.replace("1.5,-2.25", "x,y"), "Line 2, column a: 'x'"),
        ("a,b\n(1.5),(2.5)\n" + BARE, r"Line 2, column a: '\(1.5\)'"),
        ("a,b\n1.5 mV,2.5 mV\n" + BARE, "Line 2, column a: '1.5 mV'"),
        ("about " + BARE, "Line 1 has both 'about 1.5' and numbers"),
        (BARE.replace("-2.25", "-2.2x"), "Line 1, column 1: '-2.2x'"),
        (EUROPEAN.replace("3,0", "3.5"), "Line 4.*decimal mark"),
        (CLEAN.replace("3.0", "3,0"), "Line 4 has 4 cells"),
        (CLEAN.replace("3.0,", "").replace(",", " "), "Line 4 has 2 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "header of 2 names"),
        ("a,b\n" + BARE.replace("\n", " mV\n"), "'-2.25 mV' is not a plain real number"),
        (CLEAN.replace("0.0,", '0.0,"'), "Line 2.*quotation mark"),
    ],
)
def test_a_faulty_table_names_the_fault(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_foetal_ecg(data):
    path = data / "ecg/FOETAL_ECG.dat"
    recording = read(path)
    assert_array_equal(recording.data, np.loadtxt(path)[:, 1:])
    assert_allclose(recording.time, np.arange(2500) / 250)
    assert recording.sample_rate == 250
