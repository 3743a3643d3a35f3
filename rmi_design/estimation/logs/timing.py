"""Whether an estimator follows a record's times, and what its user must be told of that."""

from typing import Any, NamedTuple, cast

import numpy as np

from ...errors import ProblemError
from ...numerics.linalg import Array
from ...values.series import Series
from .measurements import SAME_STEP, Layout, Measurements

# Gains that cannot follow a record take its steps for the model's within this share, which covers a logger's clock.
TOLERATED = 0.05


class Timing(NamedTuple):
    """`intervals` are None for the model's own. `lead` is the time since the last piece's last row.

    `guess` is the length of the last step, if the next stamp will settle that.
    """

    intervals: Array | None = None
    lead: float | None = None
    guess: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()


def _spread(intervals: Array) -> str:
    low, high = f"{intervals.min():.6g}", f"{intervals.max():.6g}"
    return f"{low} s" if low == high else f"{low} to {high} s"


def _followed(log: Measurements, dt: float) -> Timing:
    reading, intervals, notes = log._reading, log.intervals, []
    if intervals is not None:
        notes.append(
            f"The model was sampled at the record's own steps of {_spread(intervals)}, in place of dt = {dt:g}."
        )
    if reading is None:
        return Timing(intervals, notes=tuple(notes))
    if intervals is not None and reading.step and abs(reading.step / dt - 1) <= SAME_STEP < np.ptp(intervals) / dt:
        notes.append(
            f"If the samples were even and only their stamps jitter, use --resample {dt:g}, or resample= in Python."
        )
    last = dt if intervals is None else float(intervals[-1])
    return Timing(intervals, reading.lead, last if reading.guesses else None, tuple(notes))


def timing_of(log: Measurements, given: Any, layout: Layout, obstacle: str | None) -> Timing:
    """`given` is the user's dt. An `obstacle` says why the estimator cannot take a step of another length."""
    if given is not None:
        if obstacle:
            raise ProblemError(f"dt: {obstacle}")
        return Timing(Series(given, "dt").vector(len(log.values))[0])
    dt = cast(float, layout.dt)
    if obstacle is None and layout.uneven:
        return _followed(log, dt)
    lead = (log._reading and log._reading.lead) or dt
    if log.intervals is None and (log._even or lead == dt):
        return Timing()
    lengths = np.array([dt]) if log.intervals is None else log.intervals
    mismatch = f"The model is sampled at dt = {dt:g}, but the times step by"
    if not log._even:
        raise ProblemError(
            f"{mismatch} {_spread(lengths if lead == dt else np.append(lengths, lead))}, which this estimator cannot "
            f"follow: {obstacle or 'it is in discrete time'}. --fill-gaps takes skipped steps as missing samples, and "
            "--resample puts any times onto even steps (fill_gaps= and resample= in Python)"
        )
    step = (log._reading and log._reading.step) or lengths.mean()
    if abs(step / dt - 1) <= TOLERATED:
        return Timing()
    warning = (
        f"{mismatch} {step:.6g} s. Each row was taken as one step of the model; check dt, and the unit "
        "(--time-unit, or time_unit= in Python)."
    )
    return Timing(warnings=(warning,), assumptions=(f"The rows are {dt:g} s apart, whatever their stamps say.",))
