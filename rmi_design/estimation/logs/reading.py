"""A log of measurements and inputs, for a problem: a file, or a pandas table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...files.disk import FilePath
from ...files.tables.measurements import Piece, ReadOptions, TableReader
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..records import from_frame, in_python, is_frame, is_timed
from ..retiming import in_continuous_time, model_interval

# Even steps within this share of the model's are taken for its own.
SAME_STEP = 0.01


@dataclass(eq=False)
class Measurements:
    """A record as it was read. `read_measurements` makes it, and `Estimator.run` takes it.

    Attributes
    ----------
    values : ndarray, shape (steps, outputs)
        NaN marks a missing sample.
    inputs : ndarray of shape (steps, inputs), or None
        As `Estimator.run` wants them: ``inputs[k]`` acts between k and k + 1.
    times : list of str, or None
        As the file spells them. A step that was skipped gets one too, if the spelling is a common one.
    time_name : str
    notes : list of str
        Each choice that was made in reading.
    intervals : ndarray of shape (steps,), or None
        Each step's length in seconds, where the time stamps differ from the model's own sampling time.
    modes : ndarray of shape (steps,), or None
        Under `Switching`, the column "mode".

    Examples
    --------
    >>> with open("log.csv", "w") as file:
    ...     print("Time/s,temp [K]", "0,293", "2,294", sep="\\n", file=file)
    >>> rmi.read_measurements("log.csv", ["temp"]).notes
    ["Read temp from 'temp [K]'.", "The time is the column 'Time/s', in steps of 2."]
    """

    values: Array
    inputs: Array | None
    times: list[str] | None
    time_name: str
    notes: list[str]
    intervals: Array | None = None
    modes: Array | None = None
    _even: bool = True


class LoggedTimes:
    """The steps' lengths from a log's times, a piece at a time."""

    def __init__(self, problem: Problem) -> None:
        self._dt, self._filters = model_interval(problem), problem.system.form.predicts_first
        self._last: Array | None = None
        self.even = True

    def intervals(self, piece: Piece) -> Array | None:
        """None where they are the model's. The step before the first row, or after the last, is a usual one."""
        if piece.seconds is None or self._dt is None:
            return None
        gaps = np.diff(piece.seconds if self._last is None else np.concatenate([self._last, piece.seconds]))
        self._last = piece.seconds[-1:]
        if not len(gaps):
            return None
        usual, self.even = gaps.mean(), piece.spacing is not None and piece.spacing.step is not None
        # Rounded stamps stray from the model's steps without leaving them. Numbers may be in ms or us unannounced.
        if self.even and any(abs(usual / (unit * self._dt) - 1) <= SAME_STEP for unit in (1, 1e3, 1e6)):
            return None
        gaps = np.full(len(gaps), usual) if np.ptp(gaps) <= 1e-6 * usual else gaps
        ends = np.full(len(piece.seconds) - len(gaps), np.median(gaps))
        return np.concatenate([ends, gaps] if self._filters else [gaps, ends])


def sensor_names(problem: Problem) -> list[str]:
    return problem.output_names[: problem.system.measured]


class LoggedInputs:
    """Inputs as a log has them: a row's input acts from that row's time on, until the next row."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._held, self._rows = np.zeros((1, len(problem.input_names))), 0

    def acting(self, logged: Array, piece: Piece) -> tuple[Array, list[str]]:
        """The input of each step of a log's next piece, as `Estimator.run` wants them, and the notes on that."""
        rows = np.cumsum(~piece.skipped)
        if piece.spacing is not None and piece.spacing.resampled:  # an input holds until its next reading
            last = np.maximum.accumulate(np.arange(len(logged))[:, None] * ~np.isnan(logged))
            logged = np.take_along_axis(logged, last, axis=0)
        if (blank := ~np.isfinite(logged) & ~piece.skipped[:, None]).any():
            step, column = np.argwhere(blank)[0]
            time = "" if piece.times is None else f", at {piece.times[step]}"
            raise ProblemError(
                f"the input {self.problem.input_names[column]} has no value in row {self._rows + rows[step]} of the "
                f"data{time}; an input cannot be missing, so fill it in"
            )
        held = np.vstack([self._held, logged[~piece.skipped]])[np.concatenate([[0], rows])]
        self._held, self._rows = held[-1:], self._rows + int(np.count_nonzero(~piece.skipped))
        notes = ["Over the skipped steps, each input keeps its last value."] if piece.skipped.any() else []
        if not self.problem.system.form.predicts_first:
            return held[1:], notes
        # In the filter form, a row's input acts on the way to the next row.
        notes.append("A row's input acts from that row's time on, so the input before the first row is zero.")
        return held if self.problem.system.needs_next_input else held[:-1], notes


def _share_rows(Y: Any, U: Any) -> bool:
    """Whether two pandas tables are parts of one log: they have the same times, or U's columns are among Y's."""
    if not (is_frame(U) and U.index.equals(Y.index)):
        return False
    own, theirs = ({*table.columns} if hasattr(table, "columns") else {table.name} for table in (U, Y))
    named = {label for label in own & theirs if isinstance(label, str)}
    return is_timed(Y.index) or any(Y[label].equals(U[label] if hasattr(U, "columns") else U) for label in named)


def framed(Y: Any, U: Any, inputs: LoggedInputs, times: LoggedTimes, options: ReadOptions) -> Measurements:
    """From a pandas table, and the inputs that came with it, if any."""
    problem = inputs.problem
    outputs, names = sensor_names(problem), problem.input_names
    if problem.system.switched and "mode" in getattr(Y, "columns", ()):
        return replace(framed(Y.drop(columns="mode"), U, inputs, times, options), modes=Y["mode"].to_numpy())
    if names and U is None and np.ndim(Y) == 2 and Y.shape[1] >= len(outputs) + len(names):
        piece, notes = from_frame(Y, [*outputs, *names], "measurements", options)
        samples, logged = np.split(piece.values, [len(outputs)], axis=1)
    else:
        piece, notes = from_frame(Y, outputs, "measurements", options)
        samples = piece.values
        if not (names and _share_rows(Y, U)):
            return Measurements(samples, U, None, "time", notes, times.intervals(piece), _even=times.even)
        logged = np.zeros((len(samples), len(names)))
        logged[~piece.skipped] = from_frame(U, names, "U", ReadOptions(time="none"))[0].values
    acting, more = inputs.acting(logged, piece)
    return Measurements(samples, acting, None, "time", notes + more, times.intervals(piece), _even=times.even)


class Log:
    """A file's pieces as samples and inputs."""

    def __init__(self, path: FilePath, problem: Problem, options: ReadOptions) -> None:
        self.problem = problem
        options = replace(options, uneven=in_continuous_time(problem) is not None)
        self.reader = TableReader(
            path, [*sensor_names(problem), *problem.input_names, *["mode"] * bool(problem.system.switched)], options
        )
        self._inputs, self._times = LoggedInputs(problem), LoggedTimes(problem)

    def measurements(self, piece: Piece) -> Measurements:
        problem, reader = self.problem, self.reader
        Y, U, modes = np.split(piece.values, np.cumsum([problem.system.measured, problem.system.inputs.count]), axis=1)
        if U.size:
            U, notes = self._inputs.acting(U, piece)
            for note in notes:
                reader.sheet.note(note)
        intervals = self._times.intervals(piece)
        if intervals is not None and self._times.even:
            reader.sheet.note(
                f"The times step by {intervals.mean():.6g}, and the model has dt = {model_interval(problem):g}."
            )
        return Measurements(
            Y,
            U if U.size else None,
            piece.times,
            reader.time_name,
            reader.notes,
            intervals,
            modes[:, 0] if modes.size else None,
            self._times.even,
        )


def read_measurements(
    path: FilePath,
    problem: Problem | Sequence[str],
    *,
    time: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    missing: Any = (),
    skip_rows: int = 0,
    fill_gaps: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    resample: float | None = None,
) -> Measurements:
    """Read a table of measurements, as ``rmi-design estimate`` does.

    It obeys what the file states, and notes every choice that it makes. Each argument overrules one such choice.

    Parameters
    ----------
    path : str or path
        A CSV, gzipped CSV, xlsx, Parquet, .mat, .npy or .npz file; or "-" for standard input.
    problem : Problem or list of str
        Whose outputs and inputs to read; or the outputs' names.
    time : str or int, optional
        The time column, by its heading or its number from 1. "date,clock" joins two, and "none" checks no times.
    columns : dict, optional
        From an output's name to its column's heading or number.
    missing : number, str or list of them, optional
        Further marks for a missing sample, such as -999.
    skip_rows : int, default 0
        How many lines at the top to leave out.
    fill_gaps : bool, default False
        Take skipped time stamps as missing samples.
    sheet : str, optional
        A workbook's sheet, or the variable of a .mat or .npz file.
    encoding : str, optional
        The code page, such as "cp1251".
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves that open.
    resample : float, optional
        Put readings that come at their own times onto steps of so many seconds. Each goes to the nearest step, the last
        one there counts, and a step with none has a missing sample. An input holds until its next reading.

    Returns
    -------
    Measurements

    Examples
    --------
    >>> with open("log.csv", "w") as file:
    ...     print("t,probe", "0,1.5", "1,-999", "3,1.7", sep="\\n", file=file)
    >>> rmi.read_measurements("log.csv", ["temp"], missing=-999, fill_gaps=True).values.ravel()
    array([1.5, nan, nan, 1.7])
    """
    options = ReadOptions(time, columns, missing, skip_rows, fill_gaps, sheet, encoding, decimal, resample)
    if not isinstance(problem, Problem | list | tuple):
        raise ProblemError(f"expected a Problem or a list of names, found {type(problem).__name__}")
    try:
        if isinstance(problem, Problem):
            log = Log(path, problem, options)
            found = log.measurements(log.reader.whole())
        else:
            reader = TableReader(path, list(map(str, problem)), options)
            piece = reader.whole()
            found = Measurements(piece.values, None, piece.times, reader.time_name, reader.notes)
    except ProblemError as error:
        raise ProblemError(in_python(str(error))) from None
    return replace(found, notes=list(map(in_python, found.notes)))
