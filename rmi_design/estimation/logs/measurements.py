"""A log's rows as the samples, inputs and step lengths of one problem."""

import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...files.tables.options import in_python
from ...files.tables.times.steps import Rows, Seam, Steps, on_steps
from ...numerics.linalg import Array
from ...system.problem import Problem
from ..retiming import in_continuous_time, model_interval
from .lengths import Pace, lengths_of

# A model in discrete time takes even steps within this share of its own for those.
SAME_STEP = 0.01


class Layout(NamedTuple):
    """All that a log's meaning takes from a problem. `uneven` says that it can be sampled at any step.

    The `parameters` are those inputs that f reads, or that cannot be zero.
    """

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    has_modes: bool = False
    filters: bool = True
    needs_next_input: bool = False
    dt: float | None = None
    uneven: bool = False
    parameters: tuple[int, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        system = problem.system
        parameters = (system.usual_inputs != 0) | (system.f is not None and system.f.inputs_read)
        return cls(
            tuple(problem.output_names[: system.measured]),
            tuple(problem.input_names),
            system.switched is not None,
            system.form.predicts_first,
            system.needs_next_input,
            model_interval(problem),
            in_continuous_time(problem) is not None,
            tuple(np.flatnonzero(parameters).tolist()),
        )

    @property
    def names(self) -> list[str]:
        """The columns of a whole log."""
        return [*self.outputs, *self.inputs, *(["mode"] if self.has_modes else [])]


class Place(NamedTuple):
    """Where a log has got to: its time, the inputs of its last row, and how many rows it has had."""

    seam: Seam | None = None
    pace: Pace = Pace()
    held: tuple[float, ...] = ()
    rows: int = 0


class Reading(NamedTuple):
    """How a `Measurements` was made, so that it can be made again to follow another.

    `step` is the length of even steps. `lead` is the time since the last piece's last row. `guesses` says that the
    last step's length is a guess, which the next stamp will settle.
    """

    rows: Rows
    layout: Layout
    before: Place
    after: Place
    step: float | None
    lead: float | None
    guesses: bool
    digest: int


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
    warnings : list of str
        Those notes which say that the record may be misread.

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
    warnings: list[str] = field(default_factory=list)
    _reading: Reading | None = None

    def _digest(self) -> int:
        """It changes when the user edits the record."""
        digest = 0
        for array in (self.values, self.inputs, self.intervals, self.modes):
            numbers = np.asarray(() if array is None else array)
            content = b"" if numbers.dtype.hasobject else np.ascontiguousarray(numbers).data
            digest = zlib.crc32(content, zlib.crc32(repr(numbers.shape).encode(), digest))
        return digest

    def _in_python(self) -> "Measurements":
        self.notes, self.warnings = list(map(in_python, self.notes)), list(map(in_python, self.warnings))
        return self


def _held_inputs(logged: Array, steps: Steps, layout: Layout, before: Place, resampled: bool) -> Array:
    """The input before the first step, and that at each. A row's input acts from that row's time on."""
    held = np.vstack([before.held or np.zeros(len(layout.inputs)), logged])
    if not before.held and len(logged):
        held[0, list(layout.parameters)] = logged[0, list(layout.parameters)]
    blank = np.isnan(logged) & ~steps.skipped[:, None]
    if resampled:  # an input holds until its next reading, so only the first can be missing
        blank[0 if before.held else 1 :] = False
    if blank.any():
        step, column = np.argwhere(blank)[0]
        row = before.rows + np.count_nonzero(~steps.skipped[: step + 1])
        time = "" if steps.stamps is None else f", at {steps.stamps[step]}"
        raise ProblemError(
            f"the input {layout.inputs[column]} has no value in row {row} of the data{time}; an input cannot be "
            "missing, so fill it in"
        )
    last = np.maximum.accumulate(np.arange(len(held))[:, None] * ~np.isnan(held))
    return np.take_along_axis(held, last, axis=0)


def _acting(held: Array, steps: Steps, layout: Layout) -> tuple[Array, list[str]]:
    """The input of each step, and the notes on that."""
    notes = ["Over the skipped steps, each input keeps its last value."] if steps.skipped.any() else []
    if not layout.filters:
        return held[1:], notes
    # In the filter form, a row's input acts on the way to the next row.
    notes.append("A row's input acts from that row's time on, so the input before the first row is zero.")
    if layout.parameters:
        names = ", ".join(layout.inputs[j] for j in layout.parameters)
        notes.append(f"But {names} is a parameter of the plant, and has the first row's value before that row too.")
    return held if layout.needs_next_input else held[:-1], notes


def _intervals(gaps: Array, dt: float, filters: bool, before: Pace) -> tuple[Array, float | None, Pace]:
    """Each step's length, the time since the row before if there is one, and the pace after them.

    A filter's step ends at its row, and the first is as long as the second. A predictor's begins at its row, and the
    last is a usual one.
    """
    follows = not np.isnan(gaps[0])
    known, pace = lengths_of(gaps if follows else gaps[1:], dt, before)
    lead = float(known[0]) if follows else None
    if not filters:
        return np.append(known[int(follows) :], pace.usual(dt)), lead, pace
    first = known[0] if len(known) and not before.recent else before.usual(dt)
    return known if follows else np.append(first, known), lead, pace


def measurements_of(rows: Rows, layout: Layout, before: Place) -> Measurements:
    """The rows have the outputs, and then perhaps the inputs, and perhaps the mode."""
    steps, dt, notes = on_steps(rows, layout.dt, layout.uneven, before.seam), layout.dt, []
    moded = layout.has_modes and rows.names[len(layout.outputs) :][-1:] == ["mode"]
    Y, U, modes = np.split(steps.values, [len(layout.outputs), len(rows.names) - moded], axis=1)
    intervals, lead, pace = None, None, before.pace
    if timed := steps.gaps is not None and dt is not None:
        assert steps.gaps is not None and dt is not None
        intervals, lead, pace = _intervals(steps.gaps, dt, layout.filters, pace)
        near = steps.step is not None and abs(steps.step / dt - 1) <= SAME_STEP
        if steps.step is not None and not near:
            notes.append(f"The times step by {steps.step:.6g} s, and the model has dt = {dt:g}.")
        intervals = None if (intervals == dt).all() or (near and not layout.uneven) else intervals
    warnings = [*rows.warnings, *steps.warnings]
    notes += [*rows.notes, *steps.notes, *warnings]
    inputs, last = None, before.held
    if U.size:
        held = _held_inputs(U, steps, layout, before, bool(rows.options.resample))
        (inputs, more), last = _acting(held, steps, layout), tuple(held[-1].tolist())
        notes += more
    name, even = rows.time.name if rows.time else "time", steps.step is not None or not pace.recent
    found = Measurements(Y, inputs, steps.stamps, name, notes, intervals, modes[:, 0] if moded else None, even)
    after = Place(steps.seam, pace, last, before.rows + len(rows.values))
    guesses = timed and not (layout.filters and pace.recent)
    found.warnings = warnings
    found._reading = Reading(rows, layout, before, after, steps.step, lead, guesses, found._digest())
    return found
