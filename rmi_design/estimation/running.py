"""Running an estimator on measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..design.design import Design, structure_notes
from ..design.hints import UNNOTICED_LOSS, unnoticed_losses
from ..design.synthesize import synthesize, with_options
from ..design.verdict import Verdict
from ..errors import DesignError, ProblemError, warn_of
from ..files.tables.columns import match_columns
from ..methods.base import Method
from ..methods.choose import method_for
from ..methods.recursion import HUGE, Progress
from ..numerics.blocks import BlockDiagonal, Matrices
from ..numerics.linalg import Array
from ..system.problem import Problem
from .estimate import Estimate
from .tracker import Tracker


class Estimator:
    """Estimator(design) runs fixed gains; Estimator(problem) computes them from each sample.

    A NaN in a sample means that this entry is missing. Online gains minimise each step's bound. Where a
    requirement needs other gains and the method does not read the data, those are designed beforehand.
    """

    def __init__(
        self, problem: Problem | Design, method: str = "tight", *, options: Mapping[str, Any] | None = None
    ) -> None:
        self.design = problem if isinstance(problem, Design) else None
        if isinstance(problem, Design):
            self.problem, self.method = problem.problem, problem.method
            if options or method not in ("tight", problem.method):
                warn_of([f'A design has its gains and its method, "{self.method}", so method and options are ignored.'])
        else:
            self.problem, self.method = with_options(problem, method, options), method
            online = self._method()
            if problem.hinf is not None or (problem.limits and not online.reads_data):
                self.design = self._needed_design()
            warn_of(self.problem.system.cautions)
        self._unnoticed = unnoticed_losses(self.problem)
        self.reset()
        promise = self._tracker.method.promise()
        self.guarantee, self.assumptions = (self.design.guarantee, self.design.assumptions) if self.design else promise

    def _needed_design(self) -> Design | None:
        design = synthesize(self.problem, self.method)
        return design if design.active_steps or self.problem.hinf is not None else None

    def _method(self) -> Method:
        return method_for(self.problem, self.method, online=self.design is None)

    def reset(self) -> None:
        """Go back to k = 0."""
        method, gains = self._method(), None
        if self.design is not None:
            gains, bounds = method.own_gains(self.design.gains), self.design.bounds
            own_bounds = bounds.blocks if isinstance(bounds, BlockDiagonal) else bounds
            method = method.covering_clipping(gains, own_bounds) or method
        self._tracker = Tracker(method, gains)

    @property
    def k(self) -> int:
        return self._tracker.observer.k

    @property
    def state(self) -> Array:
        """The estimate of x(k)."""
        return self._tracker.observer.state.copy()

    @property
    def bound(self) -> Matrices:
        """The bound on the error of `state`."""
        method = self._tracker.method
        return method.bounds(method.current(self._tracker.bound).copy())

    def _samples(self, values: Any, rows: int) -> Array:
        """`rows` is 0 for one sample, and 1 for a record."""
        outputs = self.problem.system.outputs.total
        try:
            samples: Array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"measurements: expected numbers, with NaN for a missing one ({error})") from None
        found = samples.shape
        if samples.ndim == rows and (outputs == 1 or not samples.size):
            samples = samples.reshape(*[-1] * rows, outputs)
        elif samples.shape[rows:] == (outputs, 1):
            samples = samples[..., 0]
        if samples.shape[rows:] != (outputs,):
            expected = f"(steps, {outputs})" if rows else f"({outputs},)"
            raise ProblemError(f"measurements: expected shape {expected}, found {found}")
        if np.isinf(samples).any():
            step = self.k + (int(np.argmax(np.isinf(samples).any(axis=-1))) if rows else 0)
            raise ProblemError(f"measurements at step {step}: expected finite numbers or NaN, found infinity")
        if self.k + (len(samples) if rows else 1) > self.problem.horizon:
            raise ProblemError(
                f"measurements: the horizon is {self.problem.horizon} steps, and this needs "
                f"{self.k + (len(samples) if rows else 1)}; use problem.replace(horizon=...)"
            )
        return samples

    def _from_frame(self, frame: Any) -> tuple[Array, str | None]:
        order, note = match_columns(list(frame.columns), self.problem.output_names)
        if frame.index.dtype.kind in "mM" and len(frame) > 1:
            gaps = np.asarray((frame.index[1:] - frame.index[:-1]).total_seconds())
            usual = np.sort(gaps)[(len(gaps) - 1) // 2]
            if (odd := ~(gaps > 0) | (np.abs(gaps - usual) > 0.25 * abs(usual))).any():
                raise ProblemError(
                    "measurements: the time stamps are unsorted, repeated or skip a step at "
                    f"{frame.index[odd.argmax() + 1]}; "
                    "sort the index and use asfreq, which marks skipped steps as missing"
                )
        try:
            return frame.iloc[:, order].to_numpy(dtype=float, na_value=np.nan), note
        except (TypeError, ValueError) as error:
            raise ProblemError(f"measurements: expected numeric columns ({error})") from None

    def _loss_notes(self, samples: Array) -> list[str]:
        if not np.isnan(samples[..., self._unnoticed]).any():
            return []
        return [f"Samples are marked as missing, but the estimator expects a lost one to read zero. {UNNOTICED_LOSS}"]

    def _notes(self, samples: Array) -> list[str]:
        notes = [*structure_notes(self.problem), *self.problem.system.cautions]
        if self.design is not None:
            notes = list(self.design.notes)
        notes += self._loss_notes(samples)
        if self.design is not None and len(samples) > 1 and np.isnan(samples).all(axis=0).any():
            notes.append("Some outputs are never measured, and fixed gains cannot make up for that; online gains can.")
        return notes

    def _advance(self, sample: Array) -> tuple[Array, Array]:
        step = self.k + 1
        try:
            with np.errstate(all="ignore"):
                gain, innovation = self._tracker.step(sample)
            if self._tracker.bound.max() < HUGE and np.isfinite(self._tracker.observer.estimate).all():
                return gain, innovation
        except (OverflowError, np.linalg.LinAlgError):
            pass
        reason = f"the bound or the estimate overflows at step {step}"
        raise DesignError(reason, Verdict("undecided", reason, step))

    def step(self, y: Any) -> Array:
        """Take y(k+1) in the filter form or y(k) in the predictor form, and return the estimate of x(k+1)."""
        if hasattr(y, "to_frame"):  # a pandas Series, whose labels count as a DataFrame's columns do
            y = self._from_frame(y.to_frame().T)[0][0]
        sample = self._samples(y, 0)
        warn_of(self._loss_notes(sample))
        self._advance(sample)
        return self.state

    def run(self, Y: Any, *, progress: Progress | None = None) -> Estimate:
        """Start again from k = 0 and take a whole record; Y[k] feeds gains[k].

        The columns of a pandas DataFrame are matched to `problem.output_names`, or else taken in order.
        """
        self.reset()
        note = None
        if hasattr(Y, "columns") and hasattr(Y, "iloc"):
            Y, note = self._from_frame(Y)
        samples, tracker = self._samples(Y, 1), self._tracker
        warn_of(self._loss_notes(samples))
        method, system = tracker.method, self.problem.system
        first = method.current(tracker.bound)
        states, bounds = (
            np.empty((len(samples) + 1, system.states.total)),
            np.empty((len(samples) + 1, *first.shape)),
        )
        gains = np.empty((len(samples), *first.shape[:-2], *method.structure.mask.shape))
        innovations, spreads = np.empty((2, *samples.shape))
        states[0], bounds[0] = self.state, first
        for k, sample in enumerate(samples):
            gains[k], innovations[k] = self._advance(sample)
            assert tracker.move is not None
            spread = tracker.move.step.innovation()
            spreads[k] = system.outputs.flatten(spread) if spread.ndim == 2 else spread
            states[k + 1], bounds[k + 1] = tracker.observer.state, method.current(tracker.bound)
            if progress:
                progress("estimating", k + 1, len(samples))
        spreads[np.isnan(innovations)] = np.nan
        record = (states, method.bounds(bounds), method.gains(gains), samples, innovations, spreads)
        return Estimate(
            self.problem, *record, self.guarantee, self.assumptions, self._notes(samples) + ([note] if note else [])
        )

    def __repr__(self) -> str:
        gains = "online" if self.design is None else "fixed"
        return f"Estimator({gains} gains, method={self.method!r}, {self.problem.form} form, k={self.k})"
