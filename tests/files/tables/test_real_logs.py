"""Logs as loggers, spreadsheets and libraries write them: each is read right, or refused with its cause."""

import gzip
import time
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.styles import Font
from scipy.io import savemat

import rmi_design as rmi
from rmi_design.files.tables import measurements, sheets

NAMES = ["temp", "flow"]
VALUES = [[20.5, 1.25], [20.75, 1.5], [21.0, 1.75]]


def table(header, *stamps, row="{},{},{}"):
    rows = [row.format(stamp, *VALUES[i % 3]) for i, stamp in enumerate(stamps)]
    return "\n".join([header, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def reader(text, names=NAMES, **options):
        (tmp_path / "y.csv").write_text(text, encoding="utf-8")
        return rmi.read_measurements(tmp_path / "y.csv", names, **options)

    return reader


H = "time,temp,flow"
LOGS = {
    "units in headings": table("time,flow [l/s],temp [°C]", 0, 1, 2, row="{0},{2},{1}"),
    "units after a slash": table("Time/s,Flow/lpm,Temp/C", 0, 1, 2, row="{0},{2},{1}"),
    "units row": table(H + "\ns,degC,l/s", 0, 1, 2),
    "TOA5": table(
        '"TOA5","station","CR1000","1234"\n"TIMESTAMP","RECORD","temp","flow"\n"TS","RN","degC",""\n"","","Avg","Avg"',
        *(f'"2024-01-01 00:0{j}:00",{j + 7}' for j in range(3)),
    ),
    "LabVIEW": table(
        "LabVIEW Measurement\t\nSamples\t3\t3\n***End_of_Header***\t\nX_Value\ttemp\tflow\tComment",
        0,
        1,
        2,
        row="{}\t{}\t{}",
    ),
    "R": table('"time","temp","flow"', '"1",0.5', '"2",1.0', '"3",1.5'),
    "oscilloscope": table("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,2e-6", 0, 1, 2, row="{},{},{},"),
    "a range": table("signal,temp,flow", "4-20", "4-20", "4-20"),
    "a version": table("t,firmware,temp,flow", "0,1.2.3", "1,1.2.3", "2,1.2.4"),
    "seconds": table(H, "0 sec", "0.1 sec", "0.2 sec"),
    "timedelta": table(H, "0 days 23:59:59", "1 days 00:00:00", "1 days 00:00:01"),
    "24 o'clock": table(H, "23:00:00", "24:00:00", "25:00:00"),
    "24 o'clock with a date": table(H, "2024-01-30 23:00:00", "2024-01-30 24:00:00", "2024-01-31 01:00:00"),
    "past midnight": table(H, "11:59 PM", "12:00 AM", "12:01 AM"),
    "split date": table("year,month,day,hour,temp,flow", "2024,1,31,22", "2024,1,31,23", "2024,2,1,0"),
    "offsets": table(H, *(f"Sun Mar 31 2024 {t}" for t in ("00:00 GMT+0100", "01:00 GMT+0100", "03:00 GMT+0200"))),
    "zone names": table(H, *(f"2024-03-10 {t}" for t in ("00:00 EST", "01:00 EST", "03:00 EDT"))),
    "a label with #": table("note,time,temp,flow", "start,0", "#2 pump on,1", "end,2"),
    "behind an index": table("index,time,a,b", "0,0.5", "1,1.0", "2,1.5"),
    "long": "time,sensor,value\n" + "".join(f"{k},{n},{VALUES[k][j]}\n" for j, n in enumerate(NAMES) for k in range(3)),
}


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
@pytest.mark.parametrize("text", LOGS.values(), ids=LOGS)
def test_the_right_values(read, text, zone, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("TZ", zone)
        time.tzset()
        values = read(text).values
    time.tzset()
    np.testing.assert_array_equal(values, VALUES)


REFUSED = {
    "newest first": (table("ts,temp,flow", 2, 1, 0), "'ts'.*newest first"),
    **{name: (table(f"{name},temp,flow", 0, 1, 3), f"'{name}'.*skipped") for name in ("Elapsed", "Time/s", "millis")},
    "index": (table("index,time,temp,flow", "0,0", "1,1", "2,3"), "'time'.*skipped"),
    "open quote": (H + ',note\n0,20.5,1.25,"valve open\n1,20,1,\n2,20,1,\n', "line 2: .*quotation mark"),
    "two open quotes": (H + ',note\n0,20.5,1.25,"open\n1,20,1,\n2,20,1,shut"\n', "line 2: .*quotation mark"),
    "spring": (table(H, *(f"2024-03-31 0{h}:00" for h in (0, 1, 3, 4))), "daylight saving"),
    "autumn": (table(H, *(f"2024-10-27 0{h}:00" for h in (0, 1, 2, 2, 3))), "daylight saving"),
    "blank stamp": (table(H, 0, 1, "", 3), "line 4: cannot read"),
    "impossible zone": (table(H, "2024-01-01 00:00 +0100", "2024-01-01 01:00 +9900"), "line 3: cannot read"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_the_cause_is_named(read, text, message):
    with pytest.raises(rmi.ProblemError, match=message):
        read(text)


def test_the_case_decides_between_the_time_and_an_output(read):
    for header in ("t,T [°C]", "t,probe"):
        record = read(f"{header}\n0,20\n1,21\n", ["T"])
        assert record.values.tolist() == [[20], [21]] and record.time_name == "t"


def test_the_step_is_fitted_to_the_whole_record(read):
    stamps = [f"{j / 30:.3f}" for j in [*range(300), *range(600, 900)]]
    assert len(read(table(H, *stamps), fill_gaps=True).values) == 900


@pytest.mark.parametrize("law", ["uniform", "normal"])
def test_jitter_is_no_gap(read, law):
    rng = np.random.default_rng(0)
    stamps = np.arange(500) / 100 + (
        rng.uniform(-0.002, 0.002, 500) if law == "uniform" else rng.normal(0, 0.0015, 500)
    )
    assert len(read(table(H, *stamps)).values) == 500
    with pytest.raises(rmi.ProblemError, match="skip"):
        read(table(H, *np.delete(stamps, 200)))


def test_each_choice_is_noted_and_can_be_overruled(read):
    text = "junk 1\n" + table("clock,t,a,b", "0,0", "5,1", "10,7")
    record = read(text, time="clock", columns={"flow": "a", "temp": 4}, skip_rows=1)
    np.testing.assert_array_equal(record.values, np.fliplr(VALUES))
    assert "temp from 'b'" in record.notes[0] and "'t'" in record.notes[1] and "steps of 5" in record.notes[2]
    assert read(table(H, 0, 1, 7), time="none").values.tolist() == VALUES
    assert "cut short" in read(table(H, 0, 1, 2)[:-2]).notes[0]


def test_a_mark_for_a_missing_sample(read):
    text = table(H, 0, 1, 2, 3).replace("20.75", "-999")
    assert "line 3" in read(text).notes[0] and "missing=-999" in read(text).notes[0]
    assert np.isnan(read(text, missing=-999).values[1, 0])
    assert np.isnan(read(text.replace("-999", "ERR"), missing=["err"]).values[1, 0])
    shown = str(rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, Q=1, R=1), 9)).run([1, 2, -999, 2, 1]))
    assert "Sample 3" in shown and "Check A" not in shown


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in [["time", *NAMES], *rows]:
        book.active.append(row)
    book.save(path)
    return book


def test_a_workbooks_typed_cells(tmp_path):
    path = tmp_path / "y.xlsx"
    book = workbook(path, [[timedelta(hours=23 + j), 1.234, "2,5"] for j in range(3)])
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(path)
    assert rmi.read_measurements(path, NAMES, decimal=",").values.tolist() == [[1.234, 2.5]] * 3
    workbook(
        path, [[datetime(2000, 1, 1, 23).time(), 1, 2], [datetime(1900, 1, 1), 1, 2], [datetime(1900, 1, 1, 1), 1, 2]]
    )
    assert len(rmi.read_measurements(path, NAMES).values) == 3


def test_an_empty_formula_is_missing_only_once_it_is_computed(tmp_path):
    workbook(tmp_path / "y.xlsx", [[0, 1, 2], [1, 1, '=IFERROR(B4*2,"")']])
    with pytest.raises(rmi.ProblemError, match="row 3: a formula has no stored value"):
        rmi.read_measurements(tmp_path / "y.xlsx", NAMES)
    with zipfile.ZipFile(tmp_path / "y.xlsx") as old, zipfile.ZipFile(tmp_path / "z.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="C3"', b'<c r="C3" t="str"'))
    assert np.isnan(rmi.read_measurements(tmp_path / "z.xlsx", NAMES).values[1, 1])


def test_other_containers(tmp_path):
    values = np.array(VALUES)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(table(H, 0, 1, 2).encode()))
    savemat(tmp_path / "b.mat", {"flow": values[:, 1], "t": [0, 1, 2], "temp": values[:, 0]})
    savemat(tmp_path / "c.mat", {"Y": values.T})
    np.savez(tmp_path / "d.npz", log=values, time=[0, 1, 2])
    for path in sorted(tmp_path.iterdir()):
        np.testing.assert_array_equal(rmi.read_measurements(path, NAMES).values, VALUES)


@pytest.mark.parametrize("form", ["filter", "predictor"])
def test_a_streamed_table_gives_what_a_whole_one_does(cli, tmp_path, monkeypatch, form):
    (tmp_path / "p.toml").write_text(f'horizon = "infinite"\nform = "{form}"\nnode = [{{A=0.9, Bu=1, C=1, Q=1, R=1}}]')
    problem = rmi.load_problem("p.toml")
    stamps = [*range(20), *range(22, 45)]
    (tmp_path / "y.csv").write_text(table(f"t,{problem.output_names[0]},{problem.input_names[0]}", *range(43)))
    whole = cli("estimate", "p.toml", "y.csv").output
    for module in (measurements, sheets):
        monkeypatch.setattr(module, "PIECE", 10)
    assert cli("estimate", "p.toml", "y.csv").output == whole
    (tmp_path / "y.csv").write_text(table(H, *stamps))
    assert np.isnan(rmi.read_measurements("y.csv", NAMES, fill_gaps=True).values).all(axis=1).nonzero()[0].tolist() == [
        20,
        21,
    ]


def test_too_long_a_table_is_refused_by_its_lines(read):
    with pytest.raises(rmi.ProblemError, match="1,100,001 lines"):
        read("temp,flow\n" + "1,2\n" * 1_100_000)


HOURS = pd.date_range("2024-01-01", periods=4, freq="h").delete(2)
FRAMES = {
    "series": pd.Series([1.0, 2, 3], HOURS),
    "periods": pd.DataFrame({"y": [1.0, 2, 3]}, HOURS.to_period("h")),
    "time column": pd.DataFrame({"time": [0, 1, 3], "y": [1.0, 2, 3]}),
    "date column": pd.DataFrame({"when": HOURS, "probe": [1.0, 2, 3]}),
    "dates as text": pd.DataFrame({"y": [1.0, 2, 3], "when": HOURS.astype(str)}),
    "zoned": pd.DataFrame({"y": [1.0, 2, 3]}, HOURS.tz_localize("Europe/Paris")),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_pandas_has_the_same_time_check(frame):
    estimator = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, Q=1, R=1, output_names=["y"]), 9))
    with pytest.raises(rmi.ProblemError, match=r"skipped.*fill_gaps=True"):
        estimator.run(frame)
    np.testing.assert_array_equal(estimator.run(frame, fill_gaps=True).measurements.ravel(), [1, 2, np.nan, 3])
    assert len(estimator.run(frame, time="none").measurements) == 3


def test_dates_are_no_data_and_na_is_missing():
    estimator = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, Q=1, R=1), 9))
    with pytest.raises(rmi.ProblemError, match="measurement"):
        estimator.run(pd.Series(HOURS))
    assert estimator.step([pd.NA]).item() == estimator.step(pd.NA).item() == 0


def test_outputs_of_one_name_are_told_apart_by_their_nodes():
    nodes = [rmi.Node(A=0, C=1, Q=1, R=1, name=name, output_names=["f"]) for name in "ab"]
    estimator = rmi.Estimator(rmi.Problem(rmi.Network(nodes), 3))
    assert estimator.run(pd.DataFrame({"b.f": [1.0], "a.f": [0.0]})).states[-1] == pytest.approx([0, 0.5])


def test_a_log_at_another_rate_than_the_models_is_noted(read):
    problem = rmi.Problem(rmi.Network([rmi.Node(A=-1, C=1, Q=1, R=1)], dt=0.1), "infinite")
    assert "dt = 0.1" in read("t,y\n1,0\n2,0\n", problem).notes[0]
    assert not any("dt =" in note for note in read("t,y\n0.1,0\n0.2,0\n", problem).notes)


ROOMS = ["room1.temp", "room7.temp", "room8.temp"]


@pytest.mark.parametrize("heading", ["room{}.temp_degC", "room{}.temp °C", "room{} (°C)", "Room {} temp (°C)"])
def test_a_heading_that_holds_a_name_is_matched_to_it(tmp_path, heading):
    (tmp_path / "y.csv").write_text(f"time,{','.join(heading.format(n) for n in (8, 1, 7))}\n0,8,1,7\n", "utf-8")
    assert rmi.read_measurements(tmp_path / "y.csv", ROOMS).values.tolist() == [[1, 7, 8]]


def test_order_gives_way_to_a_heading_that_speaks_against_it(tmp_path):
    path = tmp_path / "y.csv"
    path.write_text("time,room8_temp,room11_temp,hall\n0,8,1,7\n")
    with pytest.raises(rmi.ProblemError, match=r"room8.temp would be read from 'hall', but 'room8_temp'"):
        rmi.read_measurements(path, ROOMS)
    path.write_text("time,node 1,node 2\n0,1,2\n")
    assert rmi.read_measurements(path, ["node0", "node1"]).values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "stamps",
    [
        ("102.2", "102.3", "102.4", "102.5", "102.6"),
        ("0", "0.5", "1.0", "1.5", "2"),
        ("1700000000100", "1700000000200", "1700000000300", "1700000000400", "1700000000500"),
        ("0,25", "0,50", "0,75", "1,00", "1,25"),
        ("2024-02-28T22:00Z", "2024-02-28T23:00Z", "2024-02-29T00:00Z", "2024-02-29T01:00Z", "2024-02-29T02:00Z"),
        tuple(f"2024-01-05 10:00:0{second}" for second in ("0.700", "0.800", "0.900", "1.000", "1.100")),
        tuple(f"2024-01-05 10:0{minute}:00+01:00" for minute in range(5)),
        ("30.01.2024", "31.01.2024", "01.02.2024", "02.02.2024", "03.02.2024"),
        ("01/09/2024", "01/10/2024", "01/11/2024", "01/12/2024", "01/13/2024"),
        ("20240130", "20240131", "20240201", "20240202", "20240203"),
        ("23:59:57", "23:59:58", "23:59:59", "00:00:00", "00:00:01"),
        ("1 sec", "2 sec", "", "", "5 sec"),
    ],
)
def test_a_skipped_step_gets_its_time(tmp_path, stamps):
    (tmp_path / "y.csv").write_text("time;temp\n" + "".join(f"{stamps[k]};1\n" for k in (0, 1, 4)))
    assert rmi.read_measurements(tmp_path / "y.csv", ["temp"], fill_gaps=True).times == list(stamps)


def integrator(form):
    """With no noise and no gain, its estimate is the sum of the inputs that have acted."""
    node = rmi.Node(A=1, C=1, R=1, Bu=1, input_names=["valve"], output_names=["level"])
    return rmi.Problem(node, 10, form=form)


@pytest.mark.parametrize(("form", "sums"), [("filter", [0, 1, 11, 21, 31]), ("predictor", [1, 11, 21, 31, 131])])
def test_a_log_with_inputs_and_a_gap_is_read_alike_however_it_comes(tmp_path, monkeypatch, form, sums):
    problem, path = integrator(form), tmp_path / "log.csv"
    path.write_text("time,valve,level\n0,1,0\n1,10,0\n4,100,0\n")
    table = pd.read_csv(path)
    indexed = table.set_index("time")

    def estimates(*given, **options):
        return rmi.Estimator(problem).run(*given, **options).states[1:, 0].tolist()

    record = rmi.read_measurements(path, problem, fill_gaps=True)
    assert estimates(record) == sums and "each input keeps its last value" in " ".join(record.notes)
    for given in [(table,), (table, table[["valve"]]), (indexed["level"], indexed["valve"])]:
        assert estimates(*given, fill_gaps=True) == sums
    in_pieces = rmi.Estimator(problem)
    in_pieces.run(table[:1])
    assert in_pieces.run(table[1:2], resume=True).states[-1, 0] == sums[1]
    monkeypatch.setattr("rmi_design.files.tables.measurements.PIECE", 2)
    again = rmi.read_measurements(path, problem, fill_gaps=True)
    assert estimates(again) == sums and again.times == list("01234")


def test_inputs_apart_from_the_log_act_as_they_stand():
    Y, U = pd.DataFrame({"level": [0.0, 0.0]}), pd.DataFrame({"valve": [1.0, 10.0]})
    assert rmi.Estimator(integrator("filter")).run(Y, U).states[1:, 0].tolist() == [1, 11]


def test_an_empty_input_names_its_own_row_and_time(tmp_path):
    (tmp_path / "log.csv").write_text("time,valve,level\n0,1,0\n1,1,0\n4,,0\n")
    with pytest.raises(rmi.ProblemError, match="valve has no value in row 3 of the data, at 4"):
        rmi.read_measurements(tmp_path / "log.csv", integrator("filter"), fill_gaps=True)


@pytest.mark.parametrize("header", ["zone,time,temp,flow", None])
@pytest.mark.parametrize("label", ["GRID|N", "a;b", "a|b;c|d"])
def test_a_separator_inside_a_cell_is_none(read, header, label):
    text = table(header or "", *(f"{label},{k}" for k in range(3)))
    if header:
        assert read(text).values.tolist() == VALUES
    else:
        rows = "".join(f"{k},{temp},{flow},{label}\n" for k, (temp, flow) in enumerate(VALUES))
        assert read(rows, columns={"temp": 2, "flow": 3}).values.tolist() == VALUES
    listed = "time;temp;flow;tags\n" + "".join(f"{k};{a};{b};0,1,2,3,4,5,6\n" for k, (a, b) in enumerate(VALUES))
    assert read(listed).values.tolist() == VALUES


LOGGED = "time,temp,flow,note\n" + "".join(f'2024-01-02 00:00:0{k},20.50,1.2e-3,"all well"\n' for k in range(4))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 2, 1), (3, 1, 2, 0)])
@pytest.mark.parametrize("piece", [3, 50])
def test_a_log_that_is_cut_anywhere_in_its_last_line_keeps_its_other_rows(read, monkeypatch, order, piece):
    monkeypatch.setattr(sheets, "PIECE", piece)
    *lines, last = [",".join(line.split(",")[j] for j in order) for line in LOGGED.splitlines()]
    for end in range(1, len(last)):
        found = read("\n".join([*lines, last[:end]]))
        dropped = "line 5, so that line was dropped" in " ".join(found.notes)
        assert len(found.values) == 4 - dropped and np.isin(np.nan_to_num(found.values), [20.5, 1.2e-3, 0]).all()
    assert len(read("\n".join([*lines, last])).values) == 4
    with pytest.raises(rmi.ProblemError, match="line 5: expected 4 cells"):
        read("\n".join([*lines, last.rsplit(",", 1)[0], ""]))


@pytest.mark.parametrize(
    ("text", "times", "values"),
    [
        ("t_ms;y\n1.000;0,5\n1.500;1,5\n2.000;2,5\n", 0.5, [0.5, 1.5, 2.5]),
        ("t;y\n0,5;1.000\n1,0;1.500\n1,5;2.000\n", 0.5, [1000, 1500, 2000]),
    ],
)
def test_a_point_beside_decimal_commas_may_mark_thousands(read, text, times, values):
    problem = rmi.Problem(rmi.Network([rmi.Node(A=-1, C=1, Q=1, R=1, output_names=["y"])], dt=0.25), "infinite")
    with pytest.raises(rmi.ProblemError, match=r"line 2: the point in '1\.000' may mark decimals or thousands"):
        read(text, problem)
    found = read(text, problem, decimal=",")
    assert found.values.ravel().tolist() == values and found.intervals.tolist() == [times] * 3


def test_thousands_commas_put_no_point_in_doubt(read):
    assert read('t,y\n1.000,"1,234"\n1.500,5.5\n', ["y"]).values.ravel().tolist() == [1234, 5.5]


def test_a_time_may_have_points_where_the_samples_have_commas(read):
    assert read("t;y\n0.500;0,5\n1.000;1,5\n", ["y"]).values.ravel().tolist() == [0.5, 1.5]


@pytest.mark.parametrize("title", ["# Exported: 2024-01-02\n# Source: bench 2\n", "Run 4\n\n", "Run 4, Monday\n"])
@pytest.mark.parametrize(
    ("text", "values"),
    [("t,y\n0,1.5\n1,2.5\n", [1.5, 2.5]), ("t,y\n# on\n0,5\n1,7\n", [5, 7]), ("y\n0,5\n1,7\n", [0.5, 1.7])],
)
def test_a_title_does_not_decide_what_a_lone_outputs_commas_are(read, title, text, values):
    assert read(title + text, ["y"]).values.ravel().tolist() == values


@pytest.mark.parametrize("last", ["Total,3,62.25,4.5", "Mean:,,20.75,1.5\n\nmax,2,21,1.75", ",Sum,62.25,4.5"])
@pytest.mark.parametrize("options", [{}, {"time": "none"}])
def test_a_row_of_totals_is_no_sample(read, last, options):
    found = read(table("zone,time,temp,flow", "a,0", "a,1", "a,2") + last + "\n", **options)
    assert found.values.tolist() == VALUES and "The summary in line 5 was skipped." in found.notes


@pytest.mark.parametrize("labels", [("max", "max", "max"), ("max", "low", "max"), ("low", "max", "low")])
def test_a_label_that_the_data_have_is_no_summary(read, labels):
    assert read(table("fan,time,temp,flow", *map("{1},{0}".format, range(3), labels))).values.tolist() == VALUES


@pytest.mark.parametrize("stray", ["TEMP", "temp.", "\uff54emp"])
def test_a_series_that_is_spelt_in_two_ways_is_warned_of(read, stray):
    with pytest.warns(rmi.DesignWarning, match="were taken for different ones"):
        found = read(LOGS["long"].replace("1,temp", f"1,{stray}"))
    assert np.isnan(found.values[1, 0]) and stray in found.warnings[0]
    assert not read(LOGS["long"].replace("flow", "TEMP"), ["temp", "TEMP"]).warnings


def test_a_cut_line_does_not_decide_what_a_lone_outputs_commas_are(read):
    assert read("t,y\n2024-01-02,1.5\n2024-01-03,2.5\n2024-01-0", ["y"]).values.ravel().tolist() == [1.5, 2.5]
