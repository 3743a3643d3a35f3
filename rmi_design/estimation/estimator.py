"""Running an estimator on measurements."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import ceilings
from ..bounds.base import QuadraticMethod
from ..bounds.innovations import Innovations
from ..bounds.terms.promise import FEEDBACK
from ..design.choose import MethodChoice, method_for
from ..design.design import Design, structure_notes
from ..design.options import DesignOptions, Objective
from ..design.result.hints import UNNOTICED_LOSS, unnoticed_losses
from ..design.result.verdict import Verdict
from ..errors import DesignError, ProblemError, warn_of
from ..files.disk import FilePath
from ..files.exports.c_text import CStyle, Precision
from ..files.exports.formats import export_online
from ..files.tables.options import ReadOptions
from ..kernels.loading import repays
from ..numerics.blocks import Grid, Matrices, stored
from ..numerics.linalg import Array
from ..pulse import Progress
from ..report.summary import shown
from ..system.nonlinear import outside
from ..system.problem import Problem
from ..values import series
from ..values.series import Series
from .compiled_runs import STEP_SAVING, Record, Stepper, run_compiled
from .estimate import Estimate
from .gate import GATED, Gate, stand_in
from .growth import Growth
from .logs.following import Following, GuessedStep
from .logs.measurements import Layout
from .logs.phase import Phase
from .logs.timing import Timing, timing_of
from .online import design_needed, steps_for_c, takes_typical_gains
from .records import frame_rows, input_rows, numeric_rows
from .retiming import with_intervals, with_sensor_noise
from .samples import (
    FIRST_MODE,
    acting_and_shown,
    certain_first_mode,
    checked_modes,
    pairs_of,
    with_differences,
)
from .tracker import Tracker


class Estimator:
    """Runs on measurements: with the fixed gains of a design, or with gains computed from each sample.

    A NaN in a sample means that this one entry is missing. The others are used, and the bound is that of the gains
    that were really applied. Where a requirement needs other gains than online ones, those are designed beforehand. A
    bound that diverges draws one warning and may become infinite, while the estimates go on.

    Parameters
    ----------
    problem : Design or Problem
        A design gives fixed gains, and a problem online ones.
    method : {"tight", "local", "published"} or Method, default "tight"
        For a problem, which bound the gains minimise. A method of your own gives fixed gains.
    objective : {"auto", "bound", "error"}, default "auto"
        For a problem, what the gains minimise, as in `synthesize`. Online, "bound" takes each step's least bound.
        "error" takes the gains of a model of the error to expect, if a short seeded simulation finds their error
        lower, unless only their bound diverges or breaks a limit. "auto" does so if the error is 8% lower. Either
        does so at a tie, if the least bound keeps growing. In the model a link's error is white and uniform, and a
        Lipschitz f has no remainder. The simulation has at most 200 steps, with zero inputs or those in the middle of
        their region. The bound is always that of the gains used.
    options : dict, optional
        For a problem, the scalars of ``method="published"``.
    gate : float, optional
        Treat a sample as missing if its innovation is over so many standard deviations. After three in a row, an
        output is believed again, since the plant has then really moved. The guarantee becomes "conditional". With
        fixed gains and noises that are not all white, it widens after missing samples as it would under white ones.

    Attributes
    ----------
    design : Design or None
        The fixed gains, if it runs any.
    guarantee : {"exact", "guaranteed", "conditional"}
    assumptions : list of str
    gated : int
        How many samples the gate has left out since the last reset.

    Examples
    --------
    >>> estimator = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, R=1, P0=1), 10))
    >>> estimator.step(2.0).round(3), estimator.bound.round(3)
    (array([1.]), array([[0.5]]))
    """

    def __init__(
        self,
        problem: Problem | Design,
        method: MethodChoice = "tight",
        *,
        objective: Objective = "auto",
        options: Mapping[str, Any] | None = None,
        gate: float | None = None,
    ) -> None:
        self.gate = None if gate is None else series.positive(gate, "gate")
        self.design: Design | None = None
        chosen, self._typical = DesignOptions(method, objective=objective), False
        if isinstance(problem, Design):
            self.design, self.problem, self.method = problem, problem.problem, problem.method
            if options or method not in ("tight", problem.method):
                warn_of([f'A design has its gains and its method, "{self.method}", so method and options are ignored.'])
            if objective not in ("auto", problem.objective):
                warn_of([f'A design has its gains, for the objective "{problem.objective}", so objective is ignored.'])
        else:
            online = method_for(problem, method, online=True, options=options)
            self.problem, self.method = online.problem, online.name
            chosen.require_free_gains(online)
            self.design = design_needed(online, chosen)
            self._typical = self.design is None and takes_typical_gains(online, objective)
            warn_of(online.cautions())
        links = self.problem.system.links
        unnoticed = unnoticed_losses(self.problem) & ~links.per_output(lambda chain: chain.loss is not None, bool)
        self._unnoticed = unnoticed[: self.problem.system.measured] if unnoticed.any() else None
        self._gains: Array | None = None
        self._gate_model: Innovations | None = None
        self._tracker: Tracker
        self._guessed_mode = False
        self._phase = Phase.of(self.problem, None if self.design is None else self.design.gains)
        self.reset()
        if self.design is None:
            self.guarantee, self.assumptions = self._tracker.method.promise()
            if self.problem.constraints and self._tracker.method.reads_data:
                aim = "the error to expect" if self._typical else "each step's bound"
                self.assumptions.append(f"These gains minimise {aim}, and are not held to the limits.")
        else:
            self.guarantee, self.assumptions = self.design.guarantee, self.design.assumptions
            # The running bound is given the arrivals, which the design's own is not.
            if FEEDBACK not in self.assumptions and FEEDBACK in self._tracker.method.promise()[1]:
                self.guarantee, self.assumptions = "conditional", [*self.assumptions, FEEDBACK]
        if self.gate is not None:
            if self._tracker.method.keeps_own_gains:
                raise ProblemError(f'gate: method="{self.method}" has no bound for a sample that is left out')
            self.guarantee, self.assumptions = "conditional", [*self.assumptions, GATED.format(gate=self.gate)]
        self._promised = self.guarantee, self.assumptions

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.problem)

    def _method(self) -> QuadraticMethod:
        return method_for(self.problem, self.method, online=True) if self.design is None else self.design._method()

    def reset(
        self,
        *,
        k: int = 0,
        state: ArrayLike | None = None,
        bound: ArrayLike | None = None,
        held: ArrayLike | None = None,
        mode: int | None = None,
        outside: ArrayLike | None = None,
        log: str | None = None,
        spread: ArrayLike | None = None,
        moment: ArrayLike | None = None,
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
        mode : int, optional
            Under `Switching`, the mode at k. In the filter form it governs the first move.
        outside : array_like of int, shape (outputs,), optional
            With a gate, how many of each output's last samples were outside it.
        log : str, optional
            Where a table of measurements had got to, as `snapshot` gives it. The next piece then goes on from there.
        spread : array_like, optional
            With a gate and fixed gains, the moment that the gate follows where that is not the bound.
        moment : array_like, optional
            With online gains, the moment that they follow where that is not the bound. By default it starts there.
        """
        method, gains = self._method(), self._gains
        if self.design is not None:
            # Over a long horizon, a comparison costs far less than a checked copy.
            if changed := gains is None or not np.array_equal(stored(method.gains(gains)), stored(self.design.gains)):
                gains = self._gains = method.own_gains(self.design.gains)
            assert gains is not None
            method = self.design._running_method(gains)
            if changed and self.gate is not None:
                self._gate_model = stand_in(method, gains)
        restarts = state is not None or bound is not None or k
        system = self.problem.system
        method = method.running() if system.switched else method
        tracker = Tracker(method.restarted() if restarts else method, gains, typical=self._typical)
        if self.gate is not None:
            tracker.gate = Gate(self.gate, system.outputs.total, system.measured, self._gate_model)
        if restarts:
            self._restart(tracker, k, state, bound, moment)
        self._restore_links(tracker, held, outside)
        if tracker.gate is not None and (restarts or spread is not None):
            tracker.gate.restart(
                tracker.bound if spread is None and method.dense and not tracker.overflowed else spread
            )
        following = Following(tracker.observer.k) if log is None else Following.of_text(tracker.observer.k, log)
        if self._guessed_mode and not restarts:
            (self.guarantee, self.assumptions), self._guessed_mode = self._promised, False
        self._mode = None if k else certain_first_mode(system)
        if mode is not None:
            self._mode = int(cast(Array, checked_modes(system, mode, "mode"))[0])
        self._tracker, self._own_method, self.gated = tracker, tracker.method, 0
        self._stepper: Stepper | None = None
        self._growth = Growth(self.k, online=self.design is None)
        self._may_compile, self._warned_of_input = True, False
        self._following, self._warned_of_phase = following, False
        if self._phase is not None:
            self._phase.reset()

    def _restore_links(self, tracker: Tracker, held: Any, outside: Any) -> None:
        outputs = self.problem.system.outputs.total
        if held is not None:
            tracker.previous = numeric_rows(held, outputs, "held", True)[0]
        if outside is not None and tracker.gate is not None:
            tracker.gate.outside = numeric_rows(outside, outputs, "outside", True)[0].astype(int)

    def _restart(self, tracker: Tracker, k: Any, state: Any, bound: Any, moment: Any) -> None:
        system, method = self.problem.system, tracker.method
        if state is None or bound is None:
            raise ProblemError("reset: a restart needs both state and bound, as snapshot() gives them")
        if method.keeps_own_gains:
            raise ProblemError(f'method="{method.name}" keeps a history of its own, and cannot be restarted')
        k = series.whole(k, "k", 0, 2**62 if system.clock.infinite else system.horizon)
        if system.lags and np.size(state) != system.stack.total:
            raise ProblemError("state: with delays the past states are needed too; store snapshot(), which has them")
        estimate = Series(state, "state").vector(system.stack.total)[0]
        moment = None if moment is None else self._checked_moment(tracker, moment, "moment")
        if np.asarray(stored(bound)).dtype.kind == "f" and np.isposinf(stored(bound)).any():
            if moment is None and self.design is None:
                raise ProblemError("reset: with an infinite bound, online gains need the moment that snapshot() gives")
            tracker.restart(k, estimate, tracker.state if moment is None else moment)
            tracker.give_up_bound()
        else:
            tracker.restart(k, estimate, self._checked_moment(tracker, bound, "bound"))
        if tracker.guide is not None:
            tracker.guide.moment = tracker.state if moment is None else moment

    def _checked_moment(self, tracker: Tracker, bound: Any, name: str) -> Array:
        system = self.problem.system
        if tracker.method.dense:
            return Series(np.asarray(bound), name).covariance(system.stack.total)[0]
        blocks = np.array(stored(bound), dtype=float)
        if blocks.ndim == 2 and blocks.shape == (system.stack.total,) * 2:
            blocks = Grid(system.stack, system.stack).blocks(blocks)
        if blocks.shape != tracker.bound.shape:
            raise ProblemError(
                f"{name}: expected a block per node, of shape {tracker.bound.shape}, found {blocks.shape}"
            )
        return Series(blocks, name, len(blocks)).covariance(blocks.shape[-1])

    def snapshot(self) -> dict[str, Any]:
        """All that `reset` needs to go on from here, in this or another process.

        Returns
        -------
        dict
            "k", "state" and "bound", as a number and two arrays. Where they matter, also "held", "mode", "outside",
            "spread" and "moment", and after a table with times or inputs the text "log".
        """
        following = self._following.at(self.k)
        logged = following.place.seam is not None or following.place.held
        return self._tracked() | ({"log": following.text()} if logged else {})

    def _tracked(self) -> dict[str, Any]:
        tracker = self._tracker
        held: dict[str, Any] = {"held": tracker.previous.copy()} if tracker.method.reads_data else {}
        held |= {} if self._mode is None else {"mode": self._mode}
        held |= {} if tracker.gate is None else tracker.gate.snapshot()
        held |= {} if tracker.guide is None else {"moment": tracker.guide.moment.copy()}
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
        samples = numeric_rows(values, self.problem.system.measured, "measurements", one_sample)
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

    def _where(self, wrong: Array, fault: str, first: int) -> str:
        """From [step, input]."""
        names = shown([self.problem.input_names[j] for j in np.flatnonzero(wrong.any(axis=0))])
        rows = np.flatnonzero(wrong.any(axis=1))
        return f"{names} is {fault} at {len(rows):,} step(s), first at k = {first + rows[0]}."

    def _input_notes(self, inputs: Array | None, first: int) -> list[str]:
        """The bound needs the input's size at each step, so an average over the record proves nothing."""
        if inputs is None or not self._tracker.method.uses_input_bound:
            return []
        large = np.abs(inputs) > self.problem.system.inputs.sizes * (1 + 1e-9)
        why = "The bound holds only for a random input whose root mean square is within that at every step."
        return [f"{self._where(large, 'above its input_bound', first)} {why}"] if large.any() else []

    def _region_notes(self, inputs: Array | None, first: int) -> list[str]:
        region = self.problem.system.region
        if inputs is None or not region or not (wrong := outside(inputs, region.inputs)).any():
            return []
        return [f"{self._where(wrong, 'outside its region', first)} A bound that rests on the region need not hold."]

    def _phase_warnings(self, samples: Array) -> list[str]:
        """Count these samples, which are about to be taken, with those so far."""
        if self._phase is None:
            return []
        self._phase.count(self.k, samples)
        return self._phase.warnings()

    def _notes(self, samples: Array) -> list[str]:
        notes = [*structure_notes(self.problem), *self.problem.system.cautions]
        if self.design is not None:
            notes = list(self.design.notes)
        notes += self._loss_notes(samples)
        never_measured = np.isnan(samples[:1]).any() and np.isnan(samples).all(axis=0).any()
        if self.design is not None and len(samples) > 1 and never_measured:
            notes.append("Some outputs are never measured, and fixed gains cannot make up for that; online gains can.")
        return notes

    def _advance(self, sample: Array, u: Any, pair: Array | None = None) -> tuple[Array, Array]:
        """`u` has the input that acts, and the one that the sample shows."""
        if pair is not None:
            self._tracker.tell(*pair.tolist())
            self._mode = int(pair[1])
        # A snapshot of release 0.5.0 or before has one row, and a sample with Du u taken off.
        u, self._tracker.observer.shown = u if np.ndim(u) == 2 else (u, None)
        step = self.k + 1
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            gain, innovation = self._tracker.step(sample, u)
            self.gated += 0 if self._tracker.gate is None else int(self._tracker.gate.closed.sum())
            if self._tracker.overflowed:
                self._stepper, self._may_compile = None, False
            if np.isfinite(self._tracker.observer.estimate).all():
                return gain, innovation
        other_cause = ", or f or h is not defined there" if self.problem.system.nonlinear else ""
        reason = f"the estimate overflows at step {step}{other_cause}"
        raise DesignError(reason, Verdict("undecided", reason, step))

    def _why_no_other_model(self) -> str | None:
        """Why the estimator cannot take a step of another length, or with another noise."""
        method = self._own_method
        if self.design is not None:
            return (
                "fixed gains were designed for the model's own; use the online gains of a problem with no requirement"
            )
        if not method.on_loop or (method.lowering.traits.needs_state and not method.reads_data) or method.system.lags:
            return "here the bound follows the true state's moments or a delay, which rest on the model's own"
        return None

    @contextmanager
    def _under(self, problem: Problem) -> Iterator[None]:
        """Take some steps under a changed problem."""
        self._tracker.follow(method_for(problem, self.method, online=True))
        try:
            yield
        finally:
            self._tracker.follow(self._own_method)

    def _pairs(self, given: Any, name: str, steps: int) -> Array | None:
        system, current = self.problem.system, self._mode
        if (modes := checked_modes(system, given, name)) is None:
            return None
        others: list[int] = []
        if current is None and system.form.predicts_first and len(modes) == steps > 0:
            if not (before := system.switched.before(int(modes[0]), self.k)):
                raise ProblemError(f"{name}: the chain cannot be in mode {modes[0]} at k = {self.k + 1}")
            current, *others = before
        pairs = pairs_of(system, modes, steps, current)
        if others and not self._guessed_mode:
            self.guarantee, self.assumptions, self._guessed_mode = "conditional", [*self.assumptions, FIRST_MODE], True
        return pairs

    def step(
        self,
        y: Any,
        u: Any = None,
        *,
        dt: float | None = None,
        R: ArrayLike | None = None,
        mode: int | None = None,
        heard: ArrayLike | None = None,
        u_next: ArrayLike | None = None,
    ) -> Array:
        """Take one sample.

        Parameters
        ----------
        y : array_like of shape (outputs,), or pandas.Series
            y(k+1) in the filter form, and y(k) in the predictor form.
        u : array_like of shape (inputs,), optional
            The input that acts between k and k + 1. It is needed if a node has a `Bu`.
        dt : float, optional
            For online gains and a model in continuous time, the time from k to k + 1.
        R : array_like of shape (outputs, outputs), optional
            For online gains, the covariance of this sample's noise. A flat list is its diagonal.
        mode : int, optional
            Under `Switching`, the mode at the time of `y`.
        heard : array_like of bool, shape (edges,), optional
            In a `SensorNetwork`, which of its `edges` delivered their message. By default all did.
        u_next : array_like of shape (inputs,), optional
            In the filter form with a `Du`, or an `h` that reads inputs: u(k+1), which feeds through to `y`.

        Returns
        -------
        ndarray, shape (states,)
            The estimate of x(k+1).
        """
        usual = dt is None and R is None and mode is None and heard is None and u_next is None
        if usual and self._stepper is not None and self._stepped_quickly(self._stepper, y, u):
            if self.k >= self._growth.due:
                warn_of(self._growth.warnings(self.k, self._tracker.bound[None]))
            return self.state
        problem, system = self.problem, self.problem.system
        if hasattr(y, "to_frame"):  # a pandas Series, whose labels count as a DataFrame's columns do
            y = frame_rows(y.to_frame().T, self._layout.outputs, "measurements", ReadOptions(time="none")).values[0]
        samples = self._record(y, one_sample=True)
        warn_of(self._loss_notes(samples))
        inputs, pairs = input_rows(u, problem, 1, one_row=True), self._pairs(mode, "mode", 1)
        if (u_next is None) == system.needs_next_input:
            raise ProblemError(
                "u_next: it is needed exactly where a Du or an h shows u(k+1) in y(k+1), in the filter form"
            )
        if system.needs_next_input:
            inputs = np.vstack([cast(Array, inputs), cast(Array, input_rows(u_next, problem, 1, one_row=True))])
        notes = [] if self._warned_of_input else self._input_notes(inputs, self.k) + self._region_notes(inputs, self.k)
        if notes:
            self._warned_of_input = True
            warn_of(notes)
        samples, inputs = with_differences(system, samples, heard, True), acting_and_shown(inputs, 1)
        if not self._warned_of_phase and (out_of_phase := self._phase_warnings(samples)):
            self._warned_of_phase = True
            warn_of(out_of_phase)
        taken = (samples[0], None if inputs is None else inputs[0], None if pairs is None else pairs[0])
        if dt is not None or R is not None:
            if reason := self._why_no_other_model():
                raise ProblemError(f"{'R' if dt is None else 'dt'}: {reason}")
            problem = problem if dt is None else with_intervals(problem, np.array([series.positive(dt, "dt")]), self.k)
            with self._under(problem if R is None else with_sensor_noise(problem, R)):
                self._advance(*taken)
        elif (stepper := self._current_stepper()) is None or not stepper.step(samples, inputs):
            self._advance(*taken)
        warn_of(self._growth.warnings(self.k, self._tracker.bound[None]))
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
        ready = ready and self.problem.system.shared_target is None and self._phase is None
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
        resample: float | str | None = None,
        time_unit: str | None = None,
        dt: ArrayLike | None = None,
        modes: ArrayLike | None = None,
        heard: ArrayLike | None = None,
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
            input then acts from that row's time on. Where `step` needs `u_next`, an array has one more row.
        resume : bool, default False
            Go on from where the estimator is, instead. A record of any length can be taken in pieces this way.
            A table's times and inputs go on from the last piece's, so the pieces give what the whole record gives.
            A pause between two pieces is a gap like any other. A predictor's last step ends at a stamp that has not
            come yet. It gets the median length of the last 25 steps, and the next piece takes it again.
        time, columns, missing, fill_gaps, resample, time_unit
            As for `read_measurements`. All but `missing` are for a pandas table.
        dt : float or array_like of shape (steps,), optional
            For online gains and a model in continuous time, each step's length. A table's time stamps give them too.
        modes : array_like of int, shape (steps,), optional
            Under `Switching`, the mode at the time of each sample. In the filter form, that at the start may lead.
        heard : array_like of bool, shape (steps, edges), optional
            In a `SensorNetwork`, which messages arrived. By default all did.
        progress : callable, optional
            Called with (task, done, total).

        Returns
        -------
        Estimate
        """
        if not resume:
            self.reset()
        problem, system, following = self.problem, self.problem.system, self._following.at(self.k)
        options = ReadOptions(time, columns, missing, fill_gaps=fill_gaps, resample=resample, time_unit=time_unit)
        log = following.record(Y, U, self._layout, options)
        given, start = self._record(log.values), self.k
        if options.missing_numbers:
            given[np.isin(given, options.missing_numbers)] = np.nan
        untimed = ReadOptions(time="none") if time == "none" else None
        inputs = input_rows(log.inputs, problem, len(given), options=untimed, one_more=system.needs_next_input)
        pairs = self._pairs(log.modes if modes is None else modes, "modes", len(given))
        timing = timing_of(log, dt, self._layout, self._why_no_other_model())
        samples = with_differences(system, given, heard, False)
        left = self._region_notes(inputs, start)
        warnings = [*log.warnings, *timing.warnings, *self._phase_warnings(given), *left]
        warn_of([*self._loss_notes(given), *warnings])

        if following.guessed is not None and timing.lead not in (None, following.guessed.length):
            self._retake(following.guessed, cast(float, timing.lead))
        method, record = self._tracker.method, Record(self._tracker, len(samples))
        guessed = self._take_all(record, timing, samples, acting_and_shown(inputs, len(given)), pairs, progress)
        if log._reading is not None and len(samples):
            self._following = Following(self.k, log._reading.after, guessed)
        warn_of(diverging := self._growth.warnings(self.k, record.bounds))
        warnings += diverging

        too_large, sensors = self._input_notes(inputs, start), slice(system.measured)
        doubted = too_large or timing.assumptions or (left and not method.reads_data)
        return Estimate(
            problem=problem,
            states=record.states,
            bounds=method.bounds(record.bounds),
            gains=method.gains(record.gains),
            measurements=given,
            innovations=record.innovations[:, 0, sensors],
            innovation_bounds=record.innovations[:, 1, sensors],
            guarantee="conditional" if doubted else self.guarantee,
            assumptions=[*self.assumptions, *timing.assumptions],
            notes=list(dict.fromkeys([*self._notes(given), *too_large, *log.notes, *timing.notes, *warnings])),
            start=start,
            gated_samples=None if self.gate is None else record.gated[:, sensors],
            warnings=warnings,
        )

    def _retake(self, step: GuessedStep, length: float) -> None:
        """Take the last step again, now that its length is known."""
        tracker, before, gated = self._tracker, step.before, self.gated
        self._restart(tracker, before["k"], before["state"], before["bound"], before.get("moment"))
        self._restore_links(tracker, before.get("held"), before.get("outside"))
        with self._under(with_intervals(self.problem, np.array([length]), self.k)):
            self._advance(step.sample, step.u)
        self.gated = gated

    def _take_all(
        self,
        record: Record,
        timing: Timing,
        samples: Array,
        U: Array | None,
        pairs: Array | None,
        progress: Progress | None,
    ) -> GuessedStep | None:
        """Returns the last step if its length is a guess. That step is taken apart, to keep what came before it."""
        count, intervals, guessed = len(samples), timing.intervals, None
        at_once = max(count, 1) if intervals is None else max(ceilings.PERIOD // 2, 1)
        ends = {*range(0, count, at_once), count, *([count - 1] if timing.guess else [])}
        for first, last in pairwise(sorted(ends)):
            if timing.guess and last == count:
                guessed = GuessedStep(
                    timing.guess, self._tracked(), samples[-1].copy(), None if U is None else U[-1].copy()
                )
            rows = slice(first, last)
            with (
                nullcontext()
                if intervals is None
                else self._under(with_intervals(self.problem, intervals[rows], self.k))
            ):
                self._take(record, rows, samples, U, pairs, progress)
        return guessed

    def _take(
        self,
        record: Record,
        rows: slice,
        samples: Array,
        U: Array | None,
        pairs: Array | None,
        progress: Progress | None,
    ) -> None:
        tracker, row, compiled = self._tracker, rows.start, repays(STEP_SAVING * len(samples))
        while row < rows.stop:
            done = run_compiled(tracker, samples[: rows.stop], U, record, row) if compiled else 0
            # Where the kernel declines at once, it will again: the steps are singular, or not its kind.
            if not (compiled := done > 0):
                taken = (None if each is None else each[row] for each in (U, pairs))
                record.gains[row], innovation = self._advance(samples[row], *taken)
                spread = tracker.innovation_bounds(tracker.move)
                record.innovations[row] = innovation, np.where(np.isnan(innovation), np.nan, spread)
                record.states[row + 1] = tracker.observer.state
                record.bounds[row + 1] = tracker.method.current(tracker.bound)
                record.gated[row] = False if tracker.gate is None else tracker.gate.closed
            row += done or 1
            if progress:
                progress("estimating", row, len(samples))

    def export(self, path: FilePath, *, prefix: str = "rmi", precision: Precision = "double") -> float | None:
        """Write the estimator as C99, with its gate. Online gains are computed there too, along with their bound.

        Parameters
        ----------
        path : str or path
            A .c or .h file.
        prefix, precision
            As for `Design.export`.

        Returns
        -------
        float or None
            As for `Design.export`. It is None for online gains.
        """
        if self.design is not None:
            return self.design.export(path, prefix=prefix, precision=precision, gate=self.gate)
        steps = steps_for_c(self._own_method, self._typical)
        export_online(self.problem, steps, self._own_method.structure, path, CStyle(prefix, precision), self.gate)
        return None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stepper": None}

    def __repr__(self) -> str:
        gains = "online" if self.design is None else "fixed"
        return f"Estimator({gains} gains, method={self.method!r}, {self.problem.form} form, k={self.k})"
