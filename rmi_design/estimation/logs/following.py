"""What an estimator remembers of a log, so that the next piece goes on where the last one ended."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError
from ...files.tables.options import ReadOptions
from ...files.tables.times.steps import Seam
from ...files.tables.times.units import Unit
from ...files.tables.typed.frames import is_frame
from ...numerics.linalg import Array
from ..records import spelt_for_python
from .lengths import Pace
from .measurements import Layout, Measurements, Place, measurements_of
from .reading import framed

EDITED = (
    "This record was changed after it was read, so its times and inputs were not joined to the last piece's. It was "
    "taken to begin one step later."
)


class GuessedStep(NamedTuple):
    """The last step, whose `length` was a guess: the estimator before it, as `reset` takes that, and what it took."""

    length: float
    before: dict[str, Any]
    sample: Array
    u: Array | None


class Following(NamedTuple):
    """The log had got to `place` when the estimator was at `k`."""

    k: int = 0
    place: Place = Place()
    guessed: GuessedStep | None = None

    def at(self, k: int) -> "Following":
        """Steps that came from no log leave its time behind."""
        return self if k == self.k else Following(k, Place(held=self.place.held, rows=self.place.rows))

    def record(self, Y: Any, U: Any, layout: Layout, options: ReadOptions) -> Measurements:
        """The arguments of `Estimator.run` as the next piece."""
        if is_frame(Y):
            with spelt_for_python():
                rows, U = framed(Y, U, layout, options)
                found = measurements_of(rows, layout, self.place)._in_python()
        elif isinstance(Y, Measurements):
            if options.time_unit:
                raise ProblemError("time_unit: this record is read already; give it to read_measurements")
            found = self._again(Y, layout)
        elif options.time or options.columns or options.fill_gaps or options.resample or options.time_unit:
            raise ProblemError(
                "time_unit, resample, time, columns and fill_gaps are for a pandas table, and these measurements are "
                "an array"
            )
        else:
            found = Measurements(Y, None, None, "time", [])
        return found if U is None else replace(found, inputs=U)

    def _again(self, given: Measurements, layout: Layout) -> Measurements:
        """A file is read as if it were the whole log, so its rows are placed again after the last piece."""
        reading = given._reading
        if reading is None or (reading.layout, reading.before) == (layout, self.place):
            return given
        alike = len(reading.layout.outputs) == len(layout.outputs) and len(reading.layout.inputs) in (
            0,
            len(layout.inputs),
        )
        if alike and reading.digest == given._digest():
            with spelt_for_python():
                return measurements_of(reading.rows, layout, self.place)._in_python()
        edited = [EDITED] if self.place.seam is not None else []
        return replace(given, notes=given.notes + edited, warnings=given.warnings + edited, _reading=None)

    def text(self) -> str:
        """For a snapshot, in which a text can be stored wherever an array can."""
        return json.dumps([self.place, self.guessed], default=np.ndarray.tolist)

    @classmethod
    def of_text(cls, k: int, text: Any) -> "Following":
        try:
            (seam, (late, digit, recent), held, rows), guessed = json.loads(str(text))
            seam = seam and Seam(*seam)
            seam = seam and seam._replace(unit=seam.unit and Unit(*seam.unit))
            if guessed is not None:
                length, before, sample, u = guessed
                guessed = GuessedStep(length, before, np.array(sample), None if u is None else np.array(u))
        except (TypeError, ValueError):
            raise ProblemError("log: expected the text that snapshot() gave") from None
        return cls(k, Place(seam, Pace(late, digit, tuple(recent)), tuple(held), rows), guessed)
