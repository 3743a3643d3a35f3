"""Parquet and MAT files give what their tables give, under the rules of a CSV."""

import datetime as dt
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from logs import EPOCH, cart
from pyarrow import parquet
from scipy.io import savemat

import rmi_design as rmi

T = 0.25 * np.arange(12)
DATES = pd.Timestamp("2024-01-02") + pd.to_timedelta(T, "s")
INDEXES = {
    "seconds": pd.Index(T),
    "single precision": pd.Index(T.astype(np.float32)),
    "named": pd.Index((1000 * T).astype(int), name="time_ms"),
    "a range": pd.RangeIndex(0, 3000, 250, name="t [ms]"),
    "an epoch": pd.Index(1000 * EPOCH + (1000 * T).astype(int)),
    "dates": DATES,
    "zoned": DATES.tz_localize("Asia/Tokyo"),
    "durations": pd.to_timedelta(T - 1, "s"),
    "periods": DATES.to_period("ms"),
    "text": DATES.astype(str),
    "two levels": pd.MultiIndex.from_arrays([["run"] * 12, DATES]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_parquet_file_gives_what_its_frame_gives(tmp_path, index):
    frame, estimator = pd.DataFrame({"encoder": 2 * T}, index=index), rmi.Estimator(cart())
    frame.to_parquet(tmp_path / "log.parquet")
    found, expected = estimator.run(rmi.read_measurements(tmp_path / "log.parquet", cart())), estimator.run(frame)
    np.testing.assert_array_equal(found.states, expected.states)
    assert found.states[-1, 1] == pytest.approx(2, abs=1e-3) and found.notes == expected.notes


def test_an_index_of_row_numbers_is_neither_time_nor_sample(tmp_path):
    pd.DataFrame({"encoder": [1.0, 2, 3]}, index=[4, 7, 9]).to_parquet(tmp_path / "log.parquet")
    found = rmi.read_measurements(tmp_path / "log.parquet", cart())
    assert found.values.ravel().tolist() == [1, 2, 3] and found.times is None and "index skips" in found.notes[0]


def test_nanoseconds_are_read_exactly_without_pandas(tmp_path):
    stamps = pa.array(10**9 * EPOCH + np.array([1, 101, 201, 451]), pa.timestamp("ns"))
    parquet.write_table(pa.table({"when": stamps, "y": [1.0, None, 3, 4]}), tmp_path / "log.parquet")
    program = """
import sys
class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, NoPandas())
import rmi_design as rmi
problem = rmi.Problem(rmi.Network([rmi.Node(A=-1, C=1, R=1)], dt=1e-7), 9)
found = rmi.read_measurements("log.parquet", problem)
print(found.times[0], (found.intervals * 1e9).round(6).tolist(), found.values.ravel().tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == "2023-11-14 22:13:20.000000001 [100.0, 100.0, 100.0, 250.0] [1.0, nan, 3.0, 4.0]\n"


TIMES = {
    "dates": {"day": [dt.date(2024, 1, day) for day in (1, 2, 3)]},
    "a clock": {"clock": [dt.time(23, 59, 59), dt.time(0), dt.time(0, 0, 1)]},
    "date and clock": {"day": [dt.date(2024, 1, 2)] * 3, "clock": [dt.time(hour) for hour in (1, 2, 3)]},
    "a split date": {"year": [2024] * 3, "month": [1, 1, 2], "day": [30, 31, 1]},
}


@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_arrows_own_types(tmp_path, time):
    columns = {"a": pa.array([1, None, 3]), "b": [True, False, None], "c": ["1,5 V", "n/a", "2 V"], "tags": [[1]] * 3}
    columns["d"] = pa.array(["4", "5", "4"]).dictionary_encode()
    parquet.write_table(pa.table(time | columns), tmp_path / "log.parquet")
    found = rmi.read_measurements(tmp_path / "log.parquet", list("abcd"))
    np.testing.assert_array_equal(found.values, [[1, 1, 1.5, 4], [np.nan, 0, np.nan, 5], [3, np.nan, 2, 4]])
    assert len(set(found.times)) == 3


def test_a_long_frame_is_read_as_its_file_is(tmp_path):
    long = pd.DataFrame({"sensor": ["place"] * 12 + ["push"] * 12, "value": [*2 * T, *0 * T]}, DATES.append(DATES))
    long.to_parquet(tmp_path / "log.parquet")
    estimator = rmi.Estimator(problem := cart(pushed=True))
    for record in (long, rmi.read_measurements(tmp_path / "log.parquet", problem)):
        assert estimator.run(record).states[-1] == pytest.approx([5.5, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"t": [0, np.nan], "y": [1, 2]}), "row 2: the time stamp is missing"),
        (pd.DataFrame({"y": [1, 2]}, pd.to_datetime(["2024-01-02", None])), "row 2: the time stamp is missing"),
        (pd.DataFrame({"t": [0, 1], "y": [1, np.inf]}), "row 2: column 2: .*infinity"),
        (pd.DataFrame({"t": [0, 1], "y": ["1", "high"]}), "row 2: column 2: .*'high'"),
        (pd.DataFrame({"y": []}), "no rows"),
    ],
)
def test_a_wrong_cell_is_named(tmp_path, frame, message):
    frame.to_parquet(tmp_path / "log.parquet")
    with pytest.raises(rmi.ProblemError, match=message):
        rmi.read_measurements(tmp_path / "log.parquet", ["y"])


def structs(*fields):
    array = np.zeros(len(fields), dtype=[(name, object) for name in fields[0]])
    for j, own in enumerate(fields):
        array[j] = tuple(own.values())
    return array


def signals(**labelled):
    return structs(*({"values": values, "label": label} for label, values in labelled.items()))


@pytest.fixture
def read(tmp_path):
    def reader(variables, names, **options):
        savemat(tmp_path / "log.mat", variables)
        return rmi.read_measurements(tmp_path / "log.mat", names, **options)

    return reader


def test_simulinks_labels_are_headings(read):
    log = {"out": {"time": T, "signals": signals(speed=1 + 0 * T, position=T)}, "comment": "first run"}
    with pytest.raises(rmi.ProblemError, match=r"no column for pos, .*'position'"):
        read(log, ["pos", "speed"])
    assert read(log, ["pos", "speed"], columns={"pos": "position"}).values[2].tolist() == [0.5, 1]
    assert read(log, ["position.x", "speed.x"]).values[2].tolist() == [0.5, 1]
    vector = {"out": {"time": T, "signals": signals(q=np.column_stack([T, -T]))}}
    assert read(vector, ["q2", "q1"]).values[2].tolist() == [-0.5, 0.5]


def test_the_choice_between_variables_is_noted(read):
    log = {"scope": {"time": T, "signals": signals(a=2 * T)}, "drive": -T}
    assert "Read the variable 'scope', and not 'drive'; sheet= chooses." in read(log, ["y"]).notes
    assert read(log, ["y"], sheet="drive").values.ravel().tolist() == (-T).tolist()


@pytest.mark.parametrize(
    "variables",
    [
        {"tout": T, "yout": 2 * T},
        {"tout": T, "xout": np.ones((12, 2)), "yout": 2 * T},
        {"tout": T, "yout": {"time": [], "signals": signals(a=2 * T)}},
        {"out": {"tout": T, "yout": 2 * T, "name": "run"}},
        {"out": {"tout": T, "simout": {"time": T, "signals": signals(a=2 * T)}}},
    ],
)
def test_tout_is_a_time(read, variables):
    found = read(variables, cart())
    assert found.values.ravel().tolist() == (2 * T).tolist() and found.intervals.tolist() == [0.25] * 12


def test_columns_can_name_vectors_and_the_columns_of_a_matrix(read):
    found = read({"clock": T, "ch1": T, "ch2": -T}, ["a", "b"], columns={"a": "ch2", "b": "ch1"}, time="clock")
    assert found.values[2].tolist() == [-0.5, 0.5] and found.time_name == "clock"
    wide = np.outer(T, [1, 2, 3, 4])
    for matrix in (wide, wide.T):
        assert read({"data": matrix}, ["a"], columns={"a": 3}, time=1).values[2].tolist() == [1.5]
    with pytest.raises(rmi.ProblemError, match=r"holds ch1, ch2; say which.*columns="):
        read({"ch1": T, "ch2": -T}, ["a", "b"])


def dspace(rasters, *channels):
    Y = [{"Name": name, "Path": path, "Data": data, "XIndex": raster} for name, path, data, raster in channels]
    X = [{"Name": "", "Data": times, "Unit": unit} for times, unit in rasters]
    return {"rec1_001": {"X": structs(*X), "Y": structs(*Y), "Description": {"GeneralSettings": "none"}}}


def test_a_dspace_recording(read):
    one = dspace([(1000 * T, "ms")], ("encoder", "Model Root", 2 * T, 1))
    assert read(one, cart()).intervals.tolist() == [0.25] * 12
    channels = [("Out1", "Model Root/speed", -T, 1), ("Out1", "Model Root/angle", T, 1), ("volts", "", T[::3], 2)]
    several = dspace([(T, ""), (T[::3], "s"), (T + 0.01, "s")], *channels, ("other", "", T, 3))
    assert read(several, ["angle", "speed"]).values[2].tolist() == [0.5, -0.5]
    found = read(several, ["volts", "a"], columns={"a": "Model Root/angle/Out1"}).values
    np.testing.assert_array_equal(found[:4], [[0, 0], [np.nan, 0.25], [np.nan, 0.5], [0.75, 0.75]])


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def array_head(matlab_class, name):
    return element(6, struct.pack("<II", matlab_class, 0)) + element(5, struct.pack("<ii", 1, 1)) + element(1, name)


def opaque(name, matlab_class):
    """An object as a version 5 file has it, but for the part of the file that holds its properties."""
    texts = b"".join(element(1, text) for text in (name, b"MCOS", matlab_class))
    handle = element(14, array_head(13, b"") + element(6, bytes(4)))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle)


@pytest.fixture(params=["with mat-io", "without"])
def with_object(request, tmp_path, monkeypatch):
    if request.param == "without":
        monkeypatch.setitem(sys.modules, "matio", None)

    def write(variables, more):
        savemat(tmp_path / "log.mat", variables)
        with open(tmp_path / "log.mat", "ab") as file:
            file.write(more)
        return tmp_path / "log.mat"

    return write


def test_a_struct_of_timeseries_gets_the_advice_that_one_gets(with_object):
    fields = element(5, struct.pack("<i", 8)) + element(1, b"pos".ljust(8, b"\0") + b"speed".ljust(8, b"\0"))
    bus = element(14, array_head(2, b"logs") + fields + 2 * opaque(b"", b"timeseries"))
    for variables, more in [({}, bus), ({"gain": 2}, opaque(b"speed", b"timeseries"))]:
        with pytest.raises(rmi.ProblemError, match=r"timeseries.*ts\.Data"):
            rmi.read_measurements(with_object(variables, more), ["pos", "speed"])


def test_an_object_is_passed_over_unless_it_is_the_time(with_object, load):
    path = with_object({"t": T, "data": 2 * T}, opaque(b"ts", b"timeseries") + opaque(b"title", b"string"))
    assert len(rmi.read_measurements(path, ["y"]).times) == 12
    path = with_object({"data": 2 * T}, opaque(b"t", b"datetime"))
    with pytest.raises(rmi.ProblemError, match="t: it holds an object"):
        rmi.read_measurements(path, ["y"])
    assert len(rmi.read_measurements(path, ["y"], time="none").values) == 12
    with_object({"plant": 0.5}, opaque(b"title", b"string"))
    assert load('node = [{ A = "log.mat" }]').matrices().A.item() == 0.5


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_mat_io_opens_tables_and_dates(tmp_path, monkeypatch, version):
    save = pytest.importorskip("matio").save_to_mat
    path, column = str(tmp_path / "log.mat"), (2 * T)[:, None]
    for variables in (
        {"log": pd.DataFrame({"place": 2 * T}, pd.to_timedelta(T, "s").rename("Time"))},
        {"log": pd.DataFrame({"Time": DATES, "place": 2 * T})},
        {"t": DATES.to_numpy()[:, None], "place": column},
    ):
        save(path, variables, version=version)
        found = rmi.read_measurements(path, cart())
        assert found.values.tolist() == column.tolist()
        assert found.intervals == pytest.approx([0.25] * 12, abs=1e-6)  # MATLAB holds a date to 244 ns
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(rmi.ProblemError, match="install mat-io"):
        rmi.read_measurements(path, cart())
