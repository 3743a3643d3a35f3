"""A log's time means what it says, in whatever unit, file or pieces it comes."""

import json
import warnings
from datetime import timedelta
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import CONTAINERS, EPOCH, SPELLINGS, can_hold, cart, kalman, stamped, written

import rmi_design as rmi
from rmi_design.files.tables import measurements, sheets

pytestmark = pytest.mark.filterwarnings("error::rmi_design.DesignWarning")
FORMS = ["filter", "predictor"]
CART = """horizon = "inf"
network.dt = {}
node = [{{A = "[0 1; 0 0]", B = [0, 1], C = [1, 0], Q = 0.01, R = 0.01, P0 = 100}}]"""


def at_rows(estimates, form):
    """The estimates at the rows' times, over the pieces, and then the last piece's last."""
    rows = slice(1, None) if form == "filter" else slice(-1)
    return np.vstack([*(estimate.states[rows] for estimate in estimates), estimates[-1].states[-1:]])


def drawn_record(rng, pattern, rows=14):
    gaps = {
        "even": np.full(rows, 500),
        "another rate": np.full(rows, 400),
        "jitter": rng.integers(450, 550, rows),
        "uneven": rng.integers(200, 1200, rows),
        "pause": np.where(np.arange(rows) == rng.integers(3, rows), 3217, 500),
        "a row missing": np.where(np.arange(rows) == rng.integers(3, rows), 1000, 500),
    }[pattern]
    milliseconds = np.cumsum(gaps)
    y = 2e-3 * milliseconds + 0.1 * rng.normal(size=rows)
    y[rng.integers(2, rows)] = np.nan
    return milliseconds, y.round(6), rng.normal(size=rows).round(3)


def check_every_way(folder, seed, pattern, form, ways):
    rng = np.random.default_rng(seed)
    milliseconds, y, u = drawn_record(rng, pattern)
    problem, expected = cart(form, pushed=True), kalman(form, milliseconds / 1000, y, u)
    last = None
    for container, spelling in ways:
        heading, times, options = stamped(milliseconds, spelling)
        frame = pd.DataFrame({"place": y, "push": u}, pd.Index(times, name=heading))
        for cuts in ([], sorted(rng.choice(np.arange(1, len(y)), 3, replace=False))):
            estimator, estimates = rmi.Estimator(problem), []
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                for first, end in pairwise([0, *cuts, len(y)]):
                    piece, own = frame.iloc[first:end], options
                    if container != "frame":
                        path = written(piece, folder / "log", container)
                        piece, own = rmi.read_measurements(path, problem, **options), {}
                    estimates.append(estimator.run(piece, resume=True, **own))
            guessed = spelling.startswith("bare") and spelling != "bare s"
            assert bool(estimates[-1].warnings) == guessed and (caught or not guessed), (container, spelling)
            found = at_rows(estimates, form)
            # After one row, a filter cannot know the length of its first step.
            known = int(form == "filter" and cuts[:1] == [1])
            np.testing.assert_allclose(found[known:-1], expected[known:], atol=1e-7, err_msg=f"{container}, {spelling}")
            last = found[-1] if last is None else last
            np.testing.assert_allclose(found[-1], last, atol=1e-7)


WAYS = [(container, spelling) for container in CONTAINERS for spelling in SPELLINGS if can_hold(container, spelling)]
PATTERNS = ["even", "another rate", "jitter", "uneven", "pause", "a row missing"]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**32),
    pattern=st.sampled_from(PATTERNS),
    form=st.sampled_from(FORMS),
    ways=st.lists(st.sampled_from(WAYS), min_size=3, max_size=3),
)
def test_one_record_gives_one_estimate_however_it_is_written(tmp_path, seed, pattern, form, ways):
    check_every_way(tmp_path, seed, pattern, form, ways)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_no_way_of_writing_is_left_out(tmp_path, container, form):
    check_every_way(tmp_path, 0, "jitter", form, [way for way in WAYS if way[0] == container])


@pytest.fixture
def speed(tmp_path):
    """The last estimate of a cart that moves at 2 m/s, whose log has a row every half second."""

    def run(header, stamps, dt=0.5, **options):
        rows = [f"{stamp},{k}" for k, stamp in enumerate(stamps) if stamp is not None]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        problem = cart(dt=dt)
        return rmi.Estimator(problem).run(rmi.read_measurements(tmp_path / "log.csv", problem, **options)).states[-1, 1]

    return run


STEPS = np.arange(30)
STATED = {
    "%time": 10**9 * EPOCH + 500_000_000 * STEPS,
    "field.header.stamp": 10**9 * EPOCH + 500_000_000 * STEPS,
    "time_usec": 500_000 * STEPS,
    "TimeUS": 500_000 * STEPS,
    "timestampMs": 500 * STEPS,
    "time_boot_ms": 500 * STEPS,
    "Time (mS)": 500 * STEPS,
    "Time_uS": 500_000 * STEPS,
    "time since day start": 0.5 * STEPS,
    "day_seconds": 0.5 * STEPS,
    "t [µs]": 500_000 * STEPS,
    "time (10 ms)": 50 * STEPS,
    "time_of_day": 0.5 * STEPS,
    "seconds_of_day": 0.5 * STEPS,
    "sample_time": 0.5 * STEPS,
    "time\nms": 500 * STEPS,
    "millis": [None if k == 7 else 500 * k for k in STEPS],
    "time [ms]": [f"{k / 2} s" for k in STEPS],
}


@pytest.mark.parametrize(("heading", "stamps"), STATED.items(), ids=list(STATED))
def test_a_unit_that_the_file_states_needs_no_warning(speed, heading, stamps):
    header = "time,place\nms,m" if "\n" in heading else f"{heading},place"
    assert speed(header, stamps, dt=0.1) == pytest.approx(2, abs=1e-4)


def test_the_option_goes_before_the_heading_and_the_heading_before_the_size(speed):
    assert speed("t [s],place", 500 * STEPS, time_unit="milliseconds") == pytest.approx(2, abs=1e-4)
    assert speed("t [us],place", EPOCH + 500_000 * STEPS) == pytest.approx(2, abs=1e-4)
    with pytest.raises(rmi.ProblemError, match="time_unit: unknown unit 'weeks'"):
        speed("t,place", STEPS, time_unit="weeks")
    with pytest.raises(rmi.ProblemError, match="time_unit= needs a time column"):
        speed("t,place", STEPS, time_unit="s", time="none")


@pytest.mark.parametrize(("step", "expected"), [(500, 2), (170, 1 / 0.17), (1490, 1 / 1.49)])
def test_a_unit_that_only_the_model_shows_is_said(speed, step, expected):
    with pytest.warns(rmi.DesignWarning, match="taken as ms.*time_unit="):
        assert speed("t,place", [None if k == 7 else step * k for k in STEPS]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("first", [1, 2])
@pytest.mark.parametrize("cut", [1, 2, 29])
def test_nanoseconds_since_boot_are_no_dates(first, cut):
    log, estimator = pd.DataFrame({"t": 500_000_000 * (first + STEPS), "place": STEPS}), rmi.Estimator(cart())
    with pytest.warns(rmi.DesignWarning, match="taken as ns"):
        pieces = [estimator.run(piece, resume=True) for piece in (log.iloc[:cut], log.iloc[cut:])]
    assert pieces[-1].states[-1] == pytest.approx(kalman("filter", STEPS / 2, STEPS)[-1])


def test_a_step_that_no_unit_explains_is_in_the_summary(cli, tmp_path, speed):
    assert speed("t,place", 14 * STEPS) == pytest.approx(1 / 14, rel=1e-3)
    with pytest.warns(rmi.DesignWarning, match="320 times the model's"):
        assert speed("t,place", 160 * STEPS) == pytest.approx(1 / 160, rel=1e-3)
    (tmp_path / "p.toml").write_text(CART.format(0.5))
    first = cli("estimate", "p.toml", "log.csv", "--out", "e.csv").stdout.splitlines()[0]
    assert first.startswith("warning") and "--time-unit" in first
    assert "--time-unit" in json.loads(cli("estimate", "p.toml", "log.csv", "--json").stdout)["warnings"][0]
    assert "warning" not in cli("estimate", "p.toml", "log.csv", "--time-unit", "ms").output


@pytest.mark.parametrize("options", [{}, {"time_unit": "ms"}])
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-02", periods=30, freq="s"),
        pd.period_range("2024-01-02", periods=30, freq="s"),
        pd.to_timedelta(STEPS, "s"),
        pd.Index([f"202401020000{k:02}" for k in STEPS], name="time"),
    ],
    ids=["dates", "periods", "durations", "compact"],
)
def test_dates_and_durations_are_never_rescaled(index, options):
    with pytest.warns(rmi.DesignWarning, match="dates or durations"):
        estimate = rmi.Estimator(cart(dt=0.001)).run(pd.Series(2.0 * STEPS, index), **options)
    assert estimate.states[-1, 1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("container", ["frame", "csv"])
@pytest.mark.parametrize(("heading", "step"), [("time (mm:ss)", 1), ("Time [min:s]", 1), ("time (hh:mm)", 60)])
def test_a_heading_tells_minutes_and_seconds_from_hours_and_minutes(tmp_path, container, heading, step):
    seconds = np.array([57, 58, 59, 62, 63, 64])
    stamps = pd.Index([f"{k // 60:02}:{k % 60:02}" for k in seconds], name=heading)
    log, estimator = pd.DataFrame({"place": 2.0 * seconds}, stamps), rmi.Estimator(cart(dt=step))
    for piece in (log.iloc[:3], log.iloc[3:]):
        if container == "csv":
            piece = rmi.read_measurements(written(piece, tmp_path / "log", "csv"), estimator.problem)
        last = estimator.run(piece, resume=True).states[-1]
    assert last == pytest.approx(kalman("filter", step * seconds, 2.0 * seconds)[-1])


def test_days_and_hours_keep_their_length(speed):
    assert speed("day,place", 20240101 + STEPS, dt=86400) == pytest.approx(1 / 86400)
    hourly = pd.Series(1.0 * STEPS, pd.period_range("2024-01-02", periods=30, freq="h"))
    assert rmi.Estimator(cart(dt=1800)).run(hourly).states[-1, 1] == pytest.approx(1 / 3600)


@pytest.mark.parametrize("style", ["[h]:mm:ss.000", "mm:ss.0", "[ss].00", "0"])
def test_a_workbooks_durations_are_stored_as_days(tmp_path, style):
    book = openpyxl.Workbook()
    book.active.append(["time", "place"])
    for k in STEPS.tolist():
        book.active.append([timedelta(seconds=k / 2) / timedelta(days=1), k])
        book.active.cell(k + 2, 1).number_format = style
    book.save(tmp_path / "log.xlsx")
    record = rmi.read_measurements(tmp_path / "log.xlsx", cart(dt=0.05))
    assert record.intervals == pytest.approx(np.full(30, 0.5))


def test_a_count_of_rows_is_no_time(tmp_path):
    frame = pd.DataFrame({"place": 1.0 * STEPS})
    frame.to_csv(tmp_path / "log.csv")
    assert rmi.read_measurements(tmp_path / "log.csv", cart()).intervals is None
    dated = frame.assign(step=STEPS, hour=0).set_index(pd.date_range("2024-01-02", periods=30, freq="s"))
    assert rmi.Estimator(cart()).run(dated).states[-1, 1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("rate", [30, 256])
def test_stamps_that_are_only_rounded_give_the_models_own_steps(rate):
    problem, y = cart(dt=1 / rate), np.sin(np.arange(200.0))
    series, estimator = pd.Series(y, ((7 + np.arange(200)) / rate).round(3)), rmi.Estimator(problem)
    pieces = [estimator.run(series.iloc[first : first + 7], resume=True) for first in range(0, 200, 7)]
    np.testing.assert_allclose(at_rows(pieces, "filter")[:-1], rmi.Estimator(problem).run(y).states[1:], atol=1e-9)


def test_a_clock_that_runs_a_little_fast_loses_no_time():
    record = pd.Series(2 * 0.033 * np.arange(300), (0.033 * np.arange(300)).round(3))
    assert rmi.Estimator(cart(dt=1 / 30)).run(record).states[-1] == pytest.approx([2 * 0.033 * 299, 2], abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_short_pause_between_long_even_pieces_counts(form):
    seconds = 0.5 * np.arange(1200) + 2.25 * (np.arange(1200) >= 600)
    record, estimator = pd.Series(2 * seconds, seconds), rmi.Estimator(cart(form))
    pieces = [estimator.run(piece, resume=True) for piece in (record.iloc[:600], record.iloc[600:])]
    np.testing.assert_allclose(at_rows(pieces, form)[:-1], kalman(form, seconds, 2 * seconds), atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_fixed_gains_treat_a_pause_between_pieces_as_one_within(form):
    design, seconds = rmi.synthesize(cart(form, pushed=True)), 0.5 * np.delete(np.arange(20), [10, 11])
    log = pd.DataFrame({"place": 2 * seconds, "push": np.cos(seconds)}, seconds)
    estimator = design.estimator()
    first = estimator.run(log.iloc[:10])
    with pytest.raises(rmi.ProblemError, match=r"step by 0\.5 to 1\.5 s.*fixed gains"):
        estimator.run(log.iloc[10:], resume=True)
    second, whole = (
        estimator.run(log.iloc[10:], resume=True, fill_gaps=True),
        design.estimator().run(log, fill_gaps=True),
    )
    np.testing.assert_allclose(np.vstack([first.states, second.states[1:]]), whole.states)


def test_fixed_gains_at_another_step_are_no_longer_exact():
    with pytest.warns(rmi.DesignWarning, match="times step by 1 s"):
        estimate = rmi.synthesize(cart()).estimator().run(pd.Series(0.0, 1.0 * STEPS))
    assert estimate.guarantee == "conditional" and str(estimate).splitlines()[1].split()[0] == "warning"


def test_pieces_are_resampled_onto_one_grid():
    seconds = np.array([0.1, 0.62, 1.07, 2.3, 2.55, 3.15, 4.04])
    record, estimator = pd.Series(seconds, seconds), rmi.synthesize(cart()).estimator()
    whole = estimator.run(record, resample="1/2").measurements
    estimator.reset()
    pieces = [estimator.run(piece, resume=True, resample=0.5) for piece in (record.iloc[:3], record.iloc[3:])]
    np.testing.assert_array_equal(np.vstack([piece.measurements for piece in pieces]), whole)
    with pytest.warns(rmi.DesignWarning, match="1 reading.*too late"):
        estimator.run(pd.Series(0.0, [4.1, 4.6]), resume=True, resample=0.5)


@pytest.mark.parametrize(
    "stamps",
    [
        ["23:59:58", "23:59:59", "00:00:01", "00:00:02"],
        ["01/02/2024 23:59:58", "01/02/2024 23:59:59", "01/03/2024 00:00:01", "01/03/2024 00:00:02"],
        ["01/02/2024 23:59:58", "01/02/2024 23:59:59", "02/02/2024 00:00:01", "02/02/2024 00:00:02"],
    ],
)
def test_pieces_may_meet_at_midnight(stamps):
    seconds, estimator = np.array([0.0, 1, 3, 4]), rmi.Estimator(cart())
    log = pd.DataFrame({"time": stamps, "place": 2 * seconds})
    estimator.run(log.iloc[:2])
    assert estimator.run(log.iloc[2:], resume=True).states[-1] == pytest.approx(
        kalman("filter", seconds, 2 * seconds)[-1]
    )


def test_a_clock_that_starts_again_and_an_edited_piece_are_said(tmp_path):
    estimator, record = rmi.Estimator(cart()), pd.Series(0.0, 0.5 * STEPS, name="place").rename_axis("t")
    estimator.run(record)
    with pytest.warns(rmi.DesignWarning, match="started again"):
        assert estimator.run(record, resume=True).start == 30
    record.set_axis(record.index + 15).to_csv(tmp_path / "log.csv")
    edited = rmi.read_measurements(tmp_path / "log.csv", cart())
    edited.values = edited.values + 3
    with pytest.warns(rmi.DesignWarning, match="changed after it was read"):
        assert (estimator.run(edited, resume=True).measurements == 3).all()


def test_a_record_that_was_read_by_names_alone_keeps_its_times(tmp_path):
    pd.DataFrame({"t": 1.0 * STEPS, "y": 2.0 * STEPS}).to_csv(tmp_path / "log.csv", index=False)
    estimate = rmi.Estimator(cart()).run(rmi.read_measurements(tmp_path / "log.csv", ["y"]))
    assert estimate.states[-1, 1] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_snapshot_knows_where_the_log_had_got_to(tmp_path, form):
    milliseconds, y, u = drawn_record(np.random.default_rng(1), "uneven")
    y[5] += 30
    log, problem = pd.DataFrame({"t_ms": milliseconds, "place": y, "push": u}), cart(form, pushed=True)
    whole, first, second = (rmi.Estimator(problem, gate=4) for _ in range(3))
    first.run(log.iloc[:6])
    np.savez(tmp_path / "state.npz", **first.snapshot())
    stored = dict(np.load(tmp_path / "state.npz"))
    second.reset(**stored | {"k": int(stored["k"])})
    np.testing.assert_allclose(second.run(log.iloc[6:], resume=True).states, whole.run(log).states[6:])
    assert first.gated + second.gated == whole.gated > 0
    with pytest.raises(rmi.ProblemError, match="log: expected the text"):
        second.reset(log="[]")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("container", ["csv", "parquet"])
def test_uneven_times_stream_as_they_are_read_whole(cli, tmp_path, monkeypatch, container, form):
    milliseconds, y, _ = drawn_record(np.random.default_rng(2), "uneven", 45)
    (tmp_path / "p.toml").write_text(f'form = "{form}"\n{CART.format(0.5)}')
    path = written(pd.DataFrame({"y": y}, pd.Index(milliseconds, name="t")), tmp_path / "log", container)
    outputs = []
    for piece in (50, 11):
        for module in (measurements, sheets):
            monkeypatch.setattr(module, "PIECE", piece)
        outputs.append(cli("estimate", "p.toml", path, "--out", f"{piece}.csv").stdout.split("\n*")[0])
    assert outputs[0] == outputs[1] and "taken as ms" in outputs[0]
    np.testing.assert_allclose(pd.read_csv("11.csv"), pd.read_csv("50.csv"), rtol=1e-9)


SAMPLED_CART = rmi.Problem(rmi.Node(A=[[1, 0.5], [0, 1]], C=[1, 0], Q=0.01, R=0.01, P0=100), "infinite")


@pytest.mark.parametrize("problem", [cart(), SAMPLED_CART], ids=["continuous", "discrete"])
def test_resampling_neither_stretches_a_fast_log_nor_hides_a_wrong_unit(problem):
    def rows(step, **options):
        log = pd.DataFrame({"t": step * np.arange(201), "place": 0.0})
        return len(rmi.Estimator(problem).run(log, resample=0.5, **options).measurements)

    with pytest.warns(rmi.DesignWarning, match="taken as s, although in min"):
        assert rows(0.01) == 5
    with pytest.warns(rmi.DesignWarning, match="taken as ms"):
        assert rows(500) == 201
    with pytest.warns(rmi.DesignWarning, match="step by 25 s.*time_unit="):
        assert rows(25) == 10_001
    assert [rows(0.01, time_unit="s"), rows(0.1), rows(25, time_unit="ms")] == [5, 41, 11]


def test_resample_takes_a_fraction(cli, tmp_path):
    (tmp_path / "p.toml").write_text(CART.format(1 / 30))
    (tmp_path / "log.csv").write_text("t,y\n" + "".join(f"{k / 30:.2f},{k}\n" for k in range(300) if k != 5))
    assert "300 rows, 1 entries missing" in cli("estimate", "p.toml", "log.csv", "--resample", "1/30").stderr
    assert "resample" in cli("estimate", "p.toml", "log.csv", "--resample", "1/0", status=2).stderr


def fixes(horizon, how):
    """The second sensor counts at every tenth step."""
    slow = {
        "C": {"C": lambda k: [[float(k % 10 == 0)]], "R": 1},
        "R": {"C": 1, "R": lambda k: 1 if k % 10 == 0 else 1e12},
        "loss": {"C": 1, "R": 1, "channel": [rmi.PacketLoss(lambda k: float(k % 10 != 0))]},
    }[how]
    node = rmi.Node(A=1, Q=1, P0=1, sensors=[rmi.Sensor(C=1, R=100, name="coarse"), rmi.Sensor(name="fix", **slow)])
    return rmi.Problem(node, horizon, **({"period": 10} if horizon == "infinite" else {}))


def fixed_at(rows):
    Y = np.zeros((100, 2))
    Y[np.setdiff1d(np.arange(100), rows), 1] = np.nan
    return Y


@pytest.mark.parametrize("horizon", [100, "infinite"])
@pytest.mark.parametrize(("how", "online"), [("C", False), ("C", True), ("R", False), ("loss", False)])
def test_samples_out_of_phase_are_said_with_their_shift(horizon, how, online):
    estimator = rmi.Estimator(fixes(horizon, how) if online else rmi.synthesize(fixes(horizon, how)))
    on_time = np.arange(9, 100, 10)  # a filter's first row is y(1)
    for shift, words in [(3, r"3 step\(s\) late, or 7 early"), (-2, r"2 step\(s\) early")]:
        with pytest.warns(rmi.DesignWarning, match=f"fix are out of phase: they come {words}"):
            assert "warning" in str(estimator.run(fixed_at(on_time + shift)))
    for rows in (on_time, np.arange(100), np.arange(60), [*on_time[:8], 92], np.arange(1, 100, 2)):
        assert not estimator.run(fixed_at(rows)).warnings


@pytest.mark.filterwarnings("error:.* out of phase")
def test_a_faster_log_is_in_phase_from_its_first_step_and_through_outages():
    estimator = rmi.synthesize(fixes("infinite", "C")).estimator()
    [estimator.step(y) for y in fixed_at(np.arange(100))]
    assert not estimator.run(fixed_at([*range(12, 21), 50])).warnings
    with pytest.warns(rmi.DesignWarning, match="20 of 20 were thrown away"):
        estimator.run(fixed_at(np.arange(2, 100, 5)))


def test_a_phase_that_slips_is_said_in_pieces_and_in_single_steps():
    design, Y = rmi.synthesize(fixes("infinite", "C")), fixed_at([*range(9, 60, 10), *range(72, 100, 10)])
    pieces, steps = design.estimator(), design.estimator()
    with pytest.warns(rmi.DesignWarning, match=r"3 step\(s\) late.*3 of 9 were thrown away"):
        [pieces.run(piece, resume=True) for piece in np.split(Y, 20)]
    with pytest.warns(rmi.DesignWarning, match=r"3 step\(s\) late") as caught:
        [steps.step(y) for y in Y]
    assert len(caught) == 1
