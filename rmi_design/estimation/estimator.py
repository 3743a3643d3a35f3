"""Running an estimator on measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.base import QuadraticMethod
from ..bounds.proposed import Proposed
from ..bounds.recursion import Progress, closed_form
from ..bounds.terms.scope import FEEDBACK
from ..design.analysis import Analysis
from ..design.choose import MethodChoice, method_for
from ..design.design import Design, structure_notes
from ..design.hints import UNNOTICED_LOSS, unnoticed_losses
from ..design.options import DesignOptions
from ..design.synthesize import designed
from ..design.verdict import Verdict
from ..errors import DesignError, ProblemError, warn_of
from ..files.tables.measurements import ReadOptions
from ..kernels.loading import repays
from ..numerics.blocks import Grid, Matrices, stored
from ..numerics.linalg import HUGE, Array
from ..report.summary import shown
from ..system.problem import Problem
from ..values import series
from ..values.series import Series
from .compiled_runs import STEP_SAVING, Record, Stepper, run_compiled
from .estimate import Estimate
from .reading import LoggedInputs, Measurements, framed
from .records import from_frame, input_rows, is_frame, numeric_rows
from .tracker import Tracker


def _closed_form_meets(design: Design) -> bool:
    """Whether online gains, which are the closed form, would meet the limits that this design does."""
    if not design._foreign:
        return True
    path = closed_form(design._method())
    return path.stopped is None and Analysis(path).limit_met


def _online_is_best(problem: Problem, method: QuadraticMethod) -> bool:
    """Whether online gains are the Kalman filter's, whose covariance is below that of any gains in every direction."""
    system = problem.system
    apart = not system.coupling.present and system.process.source is None and system.sensor.source is None
    alone = problem.per_node and apart and not (system.x0 - system.xhat0).any()
    return not system.gain_noise and (alone or (method.dense and bool(problem.pattern.mask.all())))


def _design_needed(online: QuadraticMethod, method: MethodChoice) -> Design | None:
    """The fixed gains that the requirements need; None where online gains meet them as well as any."""
    problem = online.problem
    if problem.hinf is not None or problem.gain_limit is not None or problem.decay or isinstance(online, Proposed):
        return designed(problem, DesignOptions(method))[0]
    if not problem.constraints or online.reads_data:
        return None
    if not problem.system.links.loses:
        design, _ = designed(problem, DesignOptions(method))
        return design if design.active_steps or design.refined or not _closed_form_meets(design) else None
    if _online_is_best(problem, online):
        return None
    # With a structure, the gains that are best for each step's arrivals can break a limit that fixed ones meet.
    try:
        return designed(problem, DesignOptions(method))[0]
    except (DesignError, ProblemError) as error:
        warn_of([f"Online gains are not proved to meet the limits, and neither are any fixed ones ({error})."])
        return None


class Estimator:
    """Runs on measurements: with the fixed gains of a design, or with gains computed from each sample.

    A NaN in a sample means that this one entry is missing. The others are used, and the bound is that of the gains
    that were really applied. Online gains minimise each step's bound. Where a requirement needs other gains, those
    are designed beforehand.

    Parameters
    ----------
    problem : Design or Problem
        A design gives fixed gains, and a problem online ones.
    method : {"tight", "local", "published"} or Method, default "tight"
        For a problem, which bound the gains minimise. A method of your own gives fixed gains.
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
        self, problem: Problem | Design, method: MethodChoice = "tight", *, options: Mapping[str, Any] | None = None
    ) -> None:
        self.design: Design | None = None
        if isinstance(problem, Design):
            self.design, self.problem, self.method = problem, problem.problem, problem.method
            if options or method not in ("tight", problem.method):
                warn_of([f'A design has its gains and its method, "{self.method}", so method and options are ignored.'])
        else:
            online = method_for(problem, method, online=True, options=options)
            self.problem, self.method = online.problem, online.name
            self.design = _design_needed(online, method)
            warn_of(online.cautions())
        links = self.problem.system.links
        unnoticed = unnoticed_losses(self.problem) & ~links.per_output(lambda chain: chain.loss is not None, bool)
        self._unnoticed = unnoticed if unnoticed.any() else None
        self._gains: Array | None = None
        self.reset()
        if self.design is None:
            self.guarantee, self.assumptions = self._tracker.method.promise()
            if self.problem.constraints and self._tracker.method.reads_data:
                self.assumptions.append("These gains minimise each step's bound, and are not held to the limits.")
        else:
            self.guarantee, self.assumptions = self.design.guarantee, self.design.assumptions
            # The running bound is given the arrivals, which the design's own is not.
            if FEEDBACK not in self.assumptions and FEEDBACK in self._tracker.method.promise()[1]:
                self.guarantee, self.assumptions = "conditional", [*self.assumptions, FEEDBACK]

    def _method(self) -> QuadraticMethod:
        return method_for(self.problem, self.method, online=True) if self.design is None else self.design._method()

    def reset(
        self,
        *,
        k: int = 0,
        state: ArrayLike | None = None,
        bound: ArrayLike | None = None,
        held: ArrayLike | None = None,
    ) -> None:
        """Go back to k = 0, or restart from a stored state, as in ``reset(**snapshot)``.

        Parameters
        ----------
        k : int, default 0
            The time of the state.
        state : array_like, shape (states,), optional
            The estimate. With delays, the past states follow, as `snapshot` gives them.
        bound : array_like, shape (states, states), optional
            The bound on its error, of the same extent. It goes with `state`.
        held : array_like, shape (outputs,), optional
            The last sample, from which online gains tell whether a trigger has fired. Without it they assume not.
        """
        method, gains = self._method(), self._gains
        if self.design is not None:
            # Over a long horizon, a comparison costs far less than a checked copy.
            if gains is None or not np.array_equal(gains, stored(self.design.gains)):
                gains = self._gains = method.own_gains(self.design.gains)
            method = self.design._running_method(gains)
        restarts = state is not None or bound is not None or k
        tracker = Tracker(method.restarted() if restarts else method, gains)
        if restarts:
            tracker.restart(*self._checked_start(tracker, k, state, bound))
        if held is not None:
            tracker.previous = numeric_rows(held, self.problem.system.outputs.total, "held", True)[0]
        self._tracker = tracker
        self._stepper: Stepper | None = None
        self._may_compile, self._warned_of_input = True, False
        self._logged_inputs = LoggedInputs(self.problem)

    def _checked_start(self, tracker: Tracker, k: Any, state: Any, bound: Any) -> tuple[int, Array, Array]:
        system, method = self.problem.system, tracker.method
        if state is None or bound is None:
            raise ProblemError("reset: a restart needs both state and bound, as snapshot() gives them")
        if method.keeps_own_gains:
            raise ProblemError(f'method="{method.name}" keeps a history of its own, and cannot be restarted')
        k = series.whole(k, "k", 0, 2**62 if system.clock.infinite else system.horizon)
        if system.lags and np.size(state) != system.stack.total:
            raise ProblemError("state: with delays the past states are needed too; store snapshot(), which has them")
        estimate = Series(state, "state").vector(system.stack.total)[0]
        if method.dense:
            return k, estimate, Series(np.asarray(bound), "bound").covariance(system.stack.total)[0]
        blocks = np.array(stored(bound), dtype=float)
        if blocks.ndim == 2 and blocks.shape == (system.stack.total,) * 2:
            blocks = Grid(system.stack, system.stack).blocks(blocks)
        if blocks.shape != tracker.bound.shape:
            raise ProblemError(
                f"bound: expected a block per node, of shape {tracker.bound.shape}, found {blocks.shape}"
            )
        return k, estimate, Series(blocks, "bound", len(blocks)).covariance(blocks.shape[-1])

    def snapshot(self) -> dict[str, Any]:
        """All that `reset` needs to go on from here, in this or another process.

        Returns
        -------
        dict
            "k", "state" and "bound", as a number and two arrays. Where the gains read the samples, also "held".
        """
        tracker = self._tracker
        held = {"held": tracker.previous.copy()} if tracker.method.reads_data else {}
        return {"k": self.k, "state": tracker.observer.estimate.copy(), "bound": tracker.bound.copy()} | held

    @property
    def k(self) -> int:
        """The time of `state`, which is how many samples have been taken."""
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
        clock = self.problem.system.clock
        if not clock.infinite and self.k + len(samples) > clock.horizon:
            raise ProblemError(
                f"measurements: the horizon is {self.problem.horizon} steps, and this needs "
                f'{self.k + len(samples)}; use problem.replace(horizon=...), which may be "infinite"'
            )
        return samples

    def _loss_notes(self, samples: Array) -> list[str]:
        if self._unnoticed is None or not np.isnan(samples[..., self._unnoticed]).any():
            return []
        return [f"Samples are marked as missing, but the estimator expects a lost one to read zero. {UNNOTICED_LOSS}"]

    def _input_notes(self, inputs: Array | None, first: int) -> list[str]:
        """The bound needs the input's size at each step, so an average over the record proves nothing."""
        if inputs is None or not self._tracker.method.uses_input_bound:
            return []
        large = np.abs(inputs) > self.problem.system.inputs.sizes * (1 + 1e-9)
        if not large.any():
            return []
        names = shown([self.problem.input_names[j] for j in np.flatnonzero(large.any(axis=0))])
        rows = np.flatnonzero(large.any(axis=1))
        return [
            f"{names} is above its input_bound at {len(rows):,} step(s), first at k = {first + rows[0]}. The "
            "bound holds only for a random input whose root mean square is within that at every step."
        ]

    def _notes(self, samples: Array) -> list[str]:
        notes = [*structure_notes(self.problem), *self.problem.system.cautions]
        if self.design is not None:
            notes = list(self.design.notes)
        notes += self._loss_notes(samples)
        never_measured = np.isnan(samples[:1]).any() and np.isnan(samples).all(axis=0).any()
        if self.design is not None and len(samples) > 1 and never_measured:
            notes.append("Some outputs are never measured, and fixed gains cannot make up for that; online gains can.")
        return notes

    def _advance(self, sample: Array, u: Array | None) -> tuple[Array, Array]:
        step = self.k + 1
        try:
            with np.errstate(all="ignore"):
                gain, innovation = self._tracker.step(sample, u)
            if self._tracker.bound.max() < HUGE and np.isfinite(self._tracker.observer.estimate).all():
                return gain, innovation
        except (OverflowError, np.linalg.LinAlgError):
            pass
        reason = f"the bound or the estimate overflows at step {step}"
        raise DesignError(reason, Verdict("undecided", reason, step))

    def step(self, y: Any, u: Any = None) -> Array:
        """Take one sample.

        Parameters
        ----------
        y : array_like of shape (outputs,), or pandas.Series
            y(k+1) in the filter form, and y(k) in the predictor form.
        u : array_like of shape (inputs,), optional
            The input that acts between k and k + 1. It is needed if a node has a `Bu`.

        Returns
        -------
        ndarray, shape (states,)
            The estimate of x(k+1).
        """
        if self._stepper is not None and self._stepped_quickly(self._stepper, y, u):
            return self.state
        if hasattr(y, "to_frame"):  # a pandas Series, whose labels count as a DataFrame's columns do
            y = from_frame(y.to_frame().T, self.problem.output_names, "measurements")[0].values[0]
        sample = self._record(y, one_sample=True)[0]
        warn_of(self._loss_notes(sample))
        inputs = input_rows(u, self.problem, 1, one_row=True)
        if not self._warned_of_input and (too_large := self._input_notes(inputs, self.k)):
            self._warned_of_input = True
            warn_of(too_large)
        stepper = self._current_stepper()
        if stepper is None or not stepper.step(sample[None], inputs):
            self._advance(sample, None if inputs is None else inputs[0])
        return self.state

    def _current_stepper(self) -> Stepper | None:
        stale = self._stepper is None or not self._stepper.first <= self.k < self._stepper.last
        if stale and self._may_compile and repays(STEP_SAVING):
            self._stepper = Stepper.of(self._tracker)
            self._may_compile = self._stepper is not None
        return None if self._stepper is None or self.k >= self._stepper.last else self._stepper

    def _stepped_quickly(self, stepper: Stepper, y: Any, u: Any) -> bool:
        """An array of the right shape needs no checks. The kernel declines an infinite entry."""
        ready = stepper.plain and u is None and self._unnoticed is None and self.k < stepper.last
        fits = type(y) is np.ndarray and y.shape == stepper.sample.shape[1:] and y.dtype.kind == "f"
        if ready and fits:
            stepper.sample[0] = y
        return ready and fits and stepper.step(stepper.sample, None)

    def run(
        self,
        Y: Any,
        U: Any = None,
        *,
        resume: bool = False,
        time: str | None = None,
        columns: Mapping[str, str] | None = None,
        missing: Any = (),
        fill_gaps: bool = False,
        progress: Progress | None = None,
    ) -> Estimate:
        """Start again from k = 0 and take a whole record.

        Parameters
        ----------
        Y : array_like of shape (steps, outputs), or pandas.DataFrame
            ``Y[k]`` feeds ``gains[k]``. A frame's columns are matched to the outputs by name, or else in order.
        U : array_like of shape (steps, inputs), or pandas.DataFrame, optional
            ``U[k]`` acts between k and k + 1. It is needed if a node has a `Bu`, unless `Y` is a table with the
            inputs' columns. Such a table is read as a log, and so is a table `U` with the same times as `Y`: a row's
            input then acts from that row's time on.
        resume : bool, default False
            Go on from where the estimator is, instead. A record of any length can be taken in pieces this way.
        time, columns, missing, fill_gaps
            As for `read_measurements`. All but `missing` are for a pandas table.
        progress : callable, optional
            Called with (task, done, total).

        Returns
        -------
        Estimate
        """
        if not resume:
            self.reset()
        options = ReadOptions(time, columns, missing, fill_gaps=fill_gaps)
        if isinstance(Y, Measurements):
            Y, U, notes = Y.values, Y.inputs if U is None else U, list(Y.notes)
        elif is_frame(Y):
            Y, U, notes = framed(Y, U, self._logged_inputs, options)
        elif time or columns or fill_gaps:
            raise ProblemError(
                "time, columns and fill_gaps are for a pandas table, and these measurements are an array"
            )
        else:
            notes = []
        samples, tracker, start = self._record(Y), self._tracker, self.k
        if options.missing_numbers:
            samples[np.isin(samples, options.missing_numbers)] = np.nan
        inputs = input_rows(U, self.problem, len(samples), options=ReadOptions(time="none") if time == "none" else None)
        warn_of(self._loss_notes(samples))
        method = tracker.method
        record, row = Record(tracker, len(samples)), 0
        compiled = repays(STEP_SAVING * len(samples))
        while row < len(samples):
            done = run_compiled(tracker, samples, inputs, record, row) if compiled else 0
            # Where the kernel declines at once, it will again: the steps are singular, or not its kind.
            compiled, row = done > 0, row + (done or self._one_row(record, row, samples, inputs))
            if progress:
                progress("estimating", row, len(samples))
        too_large = self._input_notes(inputs, start)
        return Estimate(
            problem=self.problem,
            states=record.states,
            bounds=method.bounds(record.bounds),
            gains=method.gains(record.gains),
            measurements=samples,
            innovations=record.innovations[:, 0],
            innovation_bounds=record.innovations[:, 1],
            guarantee="conditional" if too_large else self.guarantee,
            assumptions=self.assumptions,
            notes=self._notes(samples) + too_large + notes,
            start=start,
        )

    def _one_row(self, record: Record, row: int, samples: Array, inputs: Array | None) -> int:
        """One step by the NumPy code. Returns the number of rows taken."""
        tracker = self._tracker
        record.gains[row], innovation = self._advance(samples[row], None if inputs is None else inputs[row])
        assert tracker.move is not None
        spread = tracker.move.step.innovation()
        spread = self.problem.system.outputs.flatten(spread) if spread.ndim == 2 else spread
        record.innovations[row] = innovation, np.where(np.isnan(innovation), np.nan, spread)
        record.states[row + 1], record.bounds[row + 1] = tracker.observer.state, tracker.method.current(tracker.bound)
        return 1

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stepper": None}

    def __repr__(self) -> str:
        gains = "online" if self.design is None else "fixed"
        return f"Estimator({gains} gains, method={self.method!r}, {self.problem.form} form, k={self.k})"


Design._estimator_class = Estimator
