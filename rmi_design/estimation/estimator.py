"""Running an estimator on measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..design.design import Design, structure_notes
from ..design.hints import UNNOTICED_LOSS, unnoticed_losses
from ..design.options import DesignOptions
from ..design.synthesize import designed
from ..design.verdict import Verdict
from ..errors import DesignError, ProblemError, warn_of
from ..files.tables.columns import match_columns
from ..methods.base import Method
from ..methods.choose import MethodName, method_for
from ..methods.recursion import Progress
from ..numerics.blocks import Matrices, stored
from ..numerics.linalg import HUGE, Array
from ..system.problem import Problem
from .estimate import Estimate
from .tracker import Tracker


def numeric_rows(values: Any, width: int, what: str, one_row: bool) -> Array:
    """The values as [step, entry]. A row may be written as a column, and a lone entry without brackets."""
    try:
        given: Array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{what}: expected numbers, with NaN for a missing one ({error})") from None
    rows = given[None] if one_row else given
    if rows.ndim == 1 and (width == 1 or not rows.size):
        rows = rows.reshape(-1, width)
    elif rows.shape[1:] == (width, 1):
        rows = rows[..., 0]
    if rows.shape[1:] != (width,):
        expected = f"({width},)" if one_row else f"(steps, {width})"
        raise ProblemError(f"{what}: expected shape {expected}, found {given.shape}")
    return rows


class Estimator:
    """Runs on measurements: with the fixed gains of a design, or with gains computed from each sample.

    A NaN in a sample means that this one entry is missing. The others are used, and the bound is that of the gains
    that were really applied. Online gains minimise each step's bound. Where a requirement needs other gains, those
    are designed beforehand.

    Parameters
    ----------
    problem : Design or Problem
        A design gives fixed gains, and a problem online ones.
    method : {"tight", "local", "published"}, default "tight"
        For a problem, which bound the gains minimise.
    options : dict, optional
        For a problem, the scalars of ``method="published"``.

    Attributes
    ----------
    design : Design or None
        The fixed gains, if it runs any.
    guarantee : {"exact", "guaranteed", "conditional"}
    assumptions : list of str

    Examples
    --------
    >>> estimator = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, R=1, P0=1), 10))
    >>> estimator.step(2.0).round(3), estimator.bound.round(3)
    (array([1.]), array([[0.5]]))
    """

    def __init__(
        self, problem: Problem | Design, method: MethodName = "tight", *, options: Mapping[str, Any] | None = None
    ) -> None:
        self.design: Design | None = None
        if isinstance(problem, Design):
            self.design, self.problem, self.method = problem, problem.problem, problem.method
            if options or method not in ("tight", problem.method):
                warn_of([f'A design has its gains and its method, "{self.method}", so method and options are ignored.'])
        else:
            online = method_for(problem, method, online=True, options=options)
            self.problem, self.method = online.problem, online.name
            if problem.hinf is not None or (problem.constraints and not online.reads_data):
                design, _ = designed(self.problem, DesignOptions(method))
                if design.active_steps or problem.hinf is not None:
                    self.design = design
            warn_of(online.cautions())
        self._unnoticed = unnoticed_losses(self.problem)
        self.reset()
        if self.design is None:
            self.guarantee, self.assumptions = self._tracker.method.promise()
        else:
            self.guarantee, self.assumptions = self.design.guarantee, self.design.assumptions

    def _method(self) -> Method:
        return method_for(self.problem, self.method, online=True) if self.design is None else self.design._method()

    def reset(self) -> None:
        """Go back to k = 0."""
        method, gains = self._method(), None
        if self.design is not None:
            gains = method.own_gains(self.design.gains)
            method = method.covering_clipping(gains, stored(self.design.bounds)) or method
        self._tracker = Tracker(method, gains)

    @property
    def k(self) -> int:
        """The time of `state`: how many samples have been taken."""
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

    def _record(self, values: Any, one_sample: bool = False) -> Array:
        """Checked samples, as [step, output]."""
        samples = numeric_rows(values, self.problem.system.outputs.total, "measurements", one_sample)
        if np.isinf(samples).any():
            step = self.k + int(np.argmax(np.isinf(samples).any(axis=-1)))
            raise ProblemError(f"measurements at step {step}: expected finite numbers or NaN, found infinity")
        if self.k + len(samples) > self.problem.horizon:
            raise ProblemError(
                f"measurements: the horizon is {self.problem.horizon} steps, and this needs "
                f"{self.k + len(samples)}; use problem.replace(horizon=...)"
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
        """Take one sample.

        Parameters
        ----------
        y : array_like of shape (outputs,), or pandas.Series
            y(k+1) in the filter form, and y(k) in the predictor form.

        Returns
        -------
        ndarray, shape (states,)
            The estimate of x(k+1).
        """
        if hasattr(y, "to_frame"):  # a pandas Series, whose labels count as a DataFrame's columns do
            y = self._from_frame(y.to_frame().T)[0][0]
        sample = self._record(y, one_sample=True)[0]
        warn_of(self._loss_notes(sample))
        self._advance(sample)
        return self.state

    def run(self, Y: Any, *, progress: Progress | None = None) -> Estimate:
        """Start again from k = 0 and take a whole record.

        Parameters
        ----------
        Y : array_like of shape (steps, outputs), or pandas.DataFrame
            ``Y[k]`` feeds ``gains[k]``. A frame's columns are matched to the outputs by name, or else in order.
        progress : callable, optional
            Called with (task, done, total).

        Returns
        -------
        Estimate
        """
        self.reset()
        note = None
        if hasattr(Y, "columns") and hasattr(Y, "iloc"):
            Y, note = self._from_frame(Y)
        samples, tracker = self._record(Y), self._tracker
        warn_of(self._loss_notes(samples))
        method, system = tracker.method, self.problem.system
        first = method.current(tracker.bound)
        states = np.empty((len(samples) + 1, system.states.total))
        bounds = np.empty((len(samples) + 1, *first.shape))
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
        return Estimate(
            problem=self.problem,
            states=states,
            bounds=method.bounds(bounds),
            gains=method.gains(gains),
            measurements=samples,
            innovations=innovations,
            innovation_bounds=spreads,
            guarantee=self.guarantee,
            assumptions=self.assumptions,
            notes=self._notes(samples) + ([note] if note else []),
        )

    def __repr__(self) -> str:
        gains = "online" if self.design is None else "fixed"
        return f"Estimator({gains} gains, method={self.method!r}, {self.problem.form} form, k={self.k})"


Design._estimator_class = Estimator
