"""Measurement tables, as people really save them."""

from datetime import datetime

import numpy as np
import openpyxl
import pytest

import rmi_design as rmi
from rmi_design import read_measurements

NAMES = ["Z\u00fcrich", "Bern"]
CLEAN = "time,Z\u00fcrich,Bern\n2024-01-30T23:00,1.5,-2.25\n2024-01-31T00:00,,4\n2024-01-31T01:00,1e-3,6.5\n"
VALUES = [[1.5, -2.25], [np.nan, 4], [0.001, 6.5]]
STAMPS = ["2024-01-30T23:00", "2024-01-31T00:00", "2024-01-31T01:00"]


def stamped(*stamps, text=CLEAN):
    for old, new in zip(STAMPS, stamps, strict=True):
        text = text.replace(old, f"<{new}>")
    return text.replace("<", "").replace(">", "")


@pytest.fixture
def read(tmp_path):
    def reader(content, names=NAMES, **options):
        (tmp_path / "y.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_measurements(tmp_path / "y.csv", names, **options)

    return reader


SPELLINGS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", " , ", "|", ";", "\t,")},
    **{na: CLEAN.replace(",,", f",{na},") for na in ("NA", "NaN", "#N/A", "null", '""', " ")},
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"').replace("6.5", '"6,5"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Readings, winter\n2024\n\n" + CLEAN,
    "padded title": "Readings,,\n,,\n" + CLEAN,
    "comment header": "# " + CLEAN + "# end\n",
    "upper case": CLEAN.upper(),
    "unicode minus": CLEAN.replace("-2.25", "\u22122.25"),
    "reordered": "Bern,note,z\u00fcrich,t\n-2.25,a,1.5,0.1\n4,b,,0.2\n6.5,c,.001,0.3\n",
    "other names": CLEAN.replace("Z\u00fcrich", "a").replace("Bern", "b"),
    "no header": CLEAN.split("\n", 1)[1],
    "no time": "1.5,-2.25\n,4\n0.001,6.5\n",
    "spaces": "  1.5  -2.25\n  nan   4\n0.001  6.5\n",
    "pandas index": ",0,1\n0,1.5,-2.25\n1,,4\n2,0.001,6.5\n",
    "date and time": stamped("30.01.2024,23:00", "31.01.2024,00:00", "31.01.2024,01:00").replace("time", "date,time"),
    "month first": stamped("1/30/24 11:00 PM", "1/31/24 12:00 AM", "1/31/24 1:00 AM"),
    "day first across a month": stamped("31/01/2024", "01/02/2024", "02/02/2024"),
    "either order": stamped("01/02/2024", "02/02/2024", "03/02/2024"),
    "month names": stamped("30 Jan 2024 23:00", "31 Jan 2024 00:00", "31 Jan 2024 01:00"),
    "zones": stamped("2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00", "2024-03-31T02:00Z"),
    "clock": stamped("23:00", "0:00", "1:00"),
    "compact": stamped("20240130", "20240131", "20240201"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_the_same_values_however_saved(read, content):
    np.testing.assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (stamped(1, 3, 2), "line 4: .*unsorted"),
        (stamped(1, 2, 2), "line 4: .*repeated"),
        (stamped(1, 2, 4), "line 4: .*skipped.*fill_gaps=True"),
        (CLEAN.replace("T01", "T05"), "skipped"),
        (stamped(1, 2, 3.4), "unevenly"),
        (stamped("13/01/2024", "01/14/2024", "15/01/2024"), "line 3: cannot read the time stamp"),
        (CLEAN.replace(STAMPS[1], ""), "line 3: cannot read the time stamp"),
        (CLEAN.replace("1.5", "1.5x"), "line 2: column 2: .*'1.5x'"),
        (CLEAN.replace("1.5", "inf"), "line 2: .*finite"),
        (CLEAN.replace("1.5", "1,5"), "line 2: expected 3 cells.*decimal commas"),
        (CLEAN.replace(",,4", ",4"), "line 3: expected 3 cells"),
        (CLEAN.replace("1.5", '"1,5"'), "decimal comma"),
        ('a,b\n"1,234",2\n3,4\n', "decimals or thousands"),
        ("a,b\n1,2\n#REF!,4\n5,6\n", "line 3: column 1"),
        ("x1.5,2\n3,4\n", "neither a header nor"),
        (CLEAN.replace("Bern", "Berne"), r"no column for Bern"),
        ("Bern,Bern,Z\u00fcrich\n1,2,3\n", "more than once"),
        ("a,b,c,d\n1,2,3,4\n", "expected 2 measurement"),
        ("time,Z\u00fcrich,Bern\n", "no rows"),
        ("", "no data"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "binary"),
    ],
    ids=range(21),
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(rmi.ProblemError, match=message):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    assert read('a,b\n"1,234",2\n', decimal=".").values[0, 0] == 1234
    assert read('a,b\n"1,234",2\n', decimal=",").values[0, 0] == 1.234
    filled = read(stamped(1, 2, 4), fill_gaps=True)
    np.testing.assert_array_equal(filled.values, [*VALUES[:2], [np.nan, np.nan], VALUES[2]])
    assert filled.times == ["1", "2", "3", "4"]
    cyrillic = "\u0431,\u0430\n1,2\n".encode("cp1251")
    assert read(cyrillic, ["\u0430", "\u0431"], encoding="cp1251").values.tolist() == [[2, 1]]
    with pytest.raises(rmi.ProblemError, match="encoding="):
        read(cyrillic, ["\u0430", "\u0431"])


def test_numbers_as_names_and_single_columns(read):
    assert read("202,101\n1,2\n", ["101", "202"]).values.tolist() == [[2, 1]]
    assert read("time,202,101\n0,1,2\n", ["101", "202"]).values.tolist() == [[2, 1]]
    np.testing.assert_array_equal(read('y\n1,5\n""\n2\n', ["y"]).values, [[1.5], [np.nan], [2]])
    with pytest.raises(rmi.ProblemError, match=r"line 3: .*write NaN"):
        read("y\n1\n\n2\n", ["y"])


def test_an_empty_row_without_a_time_column_is_a_step(read):
    record = read("Z\u00fcrich,Bern\n1,2\n,\n3,4\n")
    np.testing.assert_array_equal(record.values, [[1, 2], [np.nan, np.nan], [3, 4]])
    assert "empty row(s) 3" in record.notes[0]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "y.xlsx"
    rows = [[datetime.fromisoformat(stamp), *row] for stamp, row in zip(STAMPS, VALUES, strict=True)]
    rows[1][1], rows[2][2] = None, "6.5"
    for row in [["Readings"], [], ["Time", *NAMES], *rows]:
        book.active.append([None, *row])
    book.save(path)
    record = read_measurements(path, NAMES)
    np.testing.assert_array_equal(record.values, VALUES)
    assert record.times[0] == "2024-01-30T23:00:00"
    book.create_sheet("Other").append([1, "=1+1"])
    book.save(path)
    np.testing.assert_array_equal(read_measurements(path, NAMES, sheet="Sheet").values, VALUES)
    for sheet, message in [(None, "several sheets"), ("Other", "formula has no stored value")]:
        with pytest.raises(rmi.ProblemError, match=message):
            read_measurements(path, NAMES, sheet=sheet)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(rmi.ProblemError, match="not a readable xlsx"):
        read_measurements(path, NAMES)


def test_a_first_step_with_no_samples_is_kept_without_a_header(read):
    np.testing.assert_array_equal(read(",\n2,3\n").values, [[np.nan, np.nan], [2, 3]])
