"""Logs from home automation, oscilloscopes and Simulink."""

import struct
import sys
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import rmi_design as rmi
from rmi_design.files.tables import sheets

ROOMS = ["sensor.attic", "sensor.cellar"]


@pytest.fixture
def read(tmp_path):
    def run(text, names, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return rmi.read_measurements(tmp_path / "log.csv", names, **options)

    return run


def stamp(seconds):
    return f"{datetime(2024, 1, 2) + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.000Z"


def history(rows, entities=ROOMS, blank=None):
    cells = [
        (name, "unavailable" if (j, k) == blank else 10 * j + k % 7, k)
        for j, name in enumerate(entities)
        for k in range(rows)
    ]
    return "entity_id,state,last_changed\n" + "".join(f"{name},{value},{stamp(60 * k)}\n" for name, value, k in cells)


@pytest.mark.parametrize("rows", [490, 510, 2100])
@pytest.mark.parametrize("blank", [None, (0, 0), (0, 5), (1, 0)])
def test_a_long_table_is_read_whatever_its_length(read, rows, blank):
    expected = np.arange(rows)[:, None] % 7 + [0.0, 10.0]
    if blank:
        expected[blank[::-1]] = np.nan
    np.testing.assert_array_equal(read(history(rows, blank=blank), ROOMS).values, expected)


def test_a_series_may_begin_after_the_first_piece(read, monkeypatch):
    monkeypatch.setattr(sheets, "PIECE", 20)
    assert read(history(30, ["light.hall", *ROOMS]), ROOMS).values[-1].tolist() == [11, 21]


def test_entities_at_their_own_times_are_put_onto_steps(read):
    readings = [(0, 0, 1), (0, 58, 2), (0, 70, 3), (0, 241, 4), (1, 11, 5), (1, 175, 6)]
    text = "entity_id,state,last_changed\n" + "".join(f"{ROOMS[j]},{value},{stamp(t)}\n" for j, t, value in readings)
    with pytest.raises(rmi.ProblemError, match="resample="):
        read(text, ROOMS)
    expected = [[1, 5], [3, np.nan], [np.nan, np.nan], [np.nan, 6], [4, np.nan]]
    np.testing.assert_array_equal(read(text, ROOMS, resample=60).values, expected)
    problem = rmi.Problem(rmi.Node(A=1, Bu=1, C=1, output_names=ROOMS[:1], input_names=ROOMS[1:]), 5, form="predictor")
    assert read(text, problem, resample=60).inputs.ravel().tolist() == [5, 5, 5, 6, 6]
    frame = pd.Series([1.0, 2, 3, 4], [0.0, 58, 70, 241])
    found = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, R=1), 5)).run(frame, resample=60).measurements
    np.testing.assert_array_equal(found, np.array(expected)[:, :1])


def test_two_columns_can_name_a_series(read):
    series = [(field, sensor) for field in ("temperature", "humidity") for sensor in (7, 8)]
    rows = [f"{stamp(k)},{10 * j + k},{field},{sensor}\n" for j, (field, sensor) in enumerate(series) for k in range(3)]
    text = "_time,_value,_field,sensor_id\n" + "".join(rows)
    assert read(text, ["8.temperature", "humidity_7"]).values.tolist() == [[10, 20], [11, 21], [12, 22]]
    assert read(text, ["y"], columns={"y": "humidity.8"}).values.ravel().tolist() == [30, 31, 32]
    with pytest.raises(rmi.ProblemError, match="two columns name a series"):
        read(text, ["temperature"])


@pytest.mark.parametrize("end", ["", ",", ",,,"])
@pytest.mark.parametrize("options", [{}, {"time": "none"}])
def test_settings_beside_the_header_are_no_columns(read, end, options):
    text = "CH1,CH2,Start,Increment,\nVolt,Volt,-3.9e-03,2e-05\n" + "".join(f"0.{k},-{k}.5{end}\n" for k in range(1, 6))
    found = read(text, ["a", "b"], **options)
    assert found.values[-1].tolist() == [0.5, -5.5] and len(found.values) == 5 and found.times is None
    assert any("Increment = 2e-05" in note for note in found.notes)


def test_an_output_with_no_sample_must_be_asked_for(read):
    text = "left,right\n1,\n2,\n"
    with pytest.raises(rmi.ProblemError, match="b would be read from a column that has no sample"):
        read(text, ["a", "b"])
    assert np.isnan(read(text, ["left", "right"]).values[:, 1]).all()


@pytest.mark.parametrize("options", [{}, {"time": 4, "columns": {"meas": 5}}])
def test_settings_beside_the_first_rows_cost_no_sample(read, options):
    settings = {0: "Record Length,2.5e+03", 1: "Sample Interval,6e-06", 2: "Trigger Point,80", 6: "Source,CH1"}
    text = "".join(f"{settings.get(k, ',')},,{-0.00048 + 6e-6 * k:.6f},{k / 100},\n" for k in range(40))
    assert read(text, ["meas"], **options).values.ravel() == pytest.approx(np.arange(40) / 100)


def test_a_unit_in_each_cell(read):
    found = read("t;temp;wet\n0;20,0 °C;45%\n1;-1,5 °C;\n2;unavailable;47%\n", ["temp", "wet"])
    np.testing.assert_array_equal(found.values, [[20, 45], [-1.5, np.nan], [np.nan, 47]])
    assert read("20.0 °C\n20.5 °C\n", ["temp"]).values.ravel().tolist() == [20, 20.5]
    assert read("10 m,20 m\n1,2\n3,4\n", ["low", "high"]).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(rmi.ProblemError, match="changes from V to mV"):
        read("t,y\n0,1.2 V\n1,900 mV\n", ["y"])


TIME, SIGNALS = 0.1 * np.arange(4), np.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize("labels", [("speed", "<angle>"), ("", "")])
def test_a_structure_with_time(tmp_path, labels):
    signals = np.zeros(2, dtype=[("values", object), ("dimensions", object), ("label", object)])
    for j, label in enumerate(labels):
        signals[j] = SIGNALS[:, [j]], 1, label
    savemat(tmp_path / "out.mat", {"simout": {"time": TIME[:, None], "signals": signals, "blockName": "m/Scope"}})
    found = rmi.read_measurements(tmp_path / "out.mat", ["angle", "speed"])
    assert found.values.tolist() == SIGNALS[:, :: -1 if labels[0] else 1].tolist() and len(found.times) == 4


def test_a_timeseries_says_how_to_save_it(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    savemat(tmp_path / "ts.mat", {})
    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    opaque = flags(17) + b"".join(element(1, text) for text in (b"ts", b"MCOS", b"timeseries")) + element(14, handle)
    with open(tmp_path / "ts.mat", "ab") as file:
        file.write(element(14, opaque))
    with pytest.raises(rmi.ProblemError, match=r"timeseries.*ts\.Data"):
        rmi.read_measurements(tmp_path / "ts.mat", ["y"])


def version_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["out/time"], file["out/signals/values"] = TIME[None], SIGNALS.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def parquet(path):
    times = pd.Timestamp("2024-01-02") + pd.to_timedelta(TIME, "s")
    pd.DataFrame({"b": SIGNALS[:, 1], "a": SIGNALS[:, 0], "note": None}, times).to_parquet(path)


@pytest.mark.parametrize(
    ("name", "write", "package"), [("log.mat", version_73, "h5py"), ("log.parquet", parquet, "pyarrow")]
)
def test_an_optional_package_reads_its_format_or_is_named(tmp_path, monkeypatch, name, write, package):
    write(tmp_path / name)
    found = rmi.read_measurements(tmp_path / name, ["a", "b"])
    assert found.values.tolist() == SIGNALS.tolist() and len(found.times) == 4
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(rmi.ProblemError, match=f"install {package}"):
        rmi.read_measurements(tmp_path / name, ["a", "b"])


@pytest.mark.parametrize(
    ("numbers", "guess", "weights"), [((0, 1), "counts the rows", [1, 1]), ((4, 2), "as the weight", [4, 2])]
)
def test_a_column_that_counts_the_edges_is_no_weight(tmp_path, numbers, guess, weights):
    (tmp_path / "e.csv").write_text("line,to,from\n{},1,0\n{},2,1\n".format(*numbers))
    (tmp_path / "p.toml").write_text('horizon = 2\nnetwork.outer.edges = "e.csv"\nnode = [{ A = 0, count = 3 }]')
    with pytest.warns(rmi.DesignWarning, match=guess):
        assert np.diagonal(rmi.load_problem(tmp_path / "p.toml").matrices().A, 1).tolist() == weights
