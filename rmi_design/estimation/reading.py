"""A file of measurements and inputs, for a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..files.disk import FilePath
from ..files.tables.measurements import Piece, ReadOptions, TableReader
from ..numerics.linalg import Array
from ..system.problem import Problem
from .records import in_python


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
        As the file spells them. A step that was skipped has an empty one.
    time_name : str
    notes : list of str
        Each choice that was made in reading.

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


class Log:
    """A table's pieces as samples and inputs. A row's input acts from that row's time on."""

    def __init__(self, path: FilePath, problem: Problem, options: ReadOptions) -> None:
        self.problem = problem
        self.reader = TableReader(path, [*problem.output_names, *problem.input_names], options)
        self._held, self._rows = np.zeros((1, len(problem.input_names))), 0

    def measurements(self, piece: Piece) -> Measurements:
        problem, reader = self.problem, self.reader
        Y, U = np.split(piece.values, [len(problem.output_names)], axis=1)
        if np.isnan(U).any():
            row, column = np.argwhere(np.isnan(U))[0]
            raise ProblemError(
                f"the input {problem.input_names[column]} has no value in row {self._rows + row + 1} of the data"
            )
        self._rows += len(Y)
        # In the filter form, a row's input acts on the way to the next row.
        if U.size and problem.system.form.predicts_first:
            reader.sheet.note("A row's input acts from that row's time on, so the input before the first row is zero.")
            U, self._held = np.vstack([self._held, U[:-1]]), U[-1:]
        dt, step = problem.network.dt, reader.step
        if isinstance(dt, Real) and step is not None and abs(step / float(dt) - 1) > 0.05:
            reader.sheet.note(
                f"The model is sampled at dt = {dt:g}, but the times step by {step:.6g}; check the units."
            )
        return Measurements(Y, U if U.size else None, piece.times, reader.time_name, reader.notes)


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
) -> Measurements:
    """Read a table of measurements, as ``rmi-design estimate`` does.

    It obeys what the file states, and notes every choice that it makes. Each argument overrules one such choice.

    Parameters
    ----------
    path : str or path
        A CSV, gzipped CSV, xlsx, .mat, .npy or .npz file; or "-" for standard input.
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
    options = ReadOptions(time, columns, missing, skip_rows, fill_gaps, sheet, encoding, decimal)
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
