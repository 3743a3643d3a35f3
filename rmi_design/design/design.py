"""A certified gain schedule."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.clipped import plain_bound
from ..bounds.innovations import innovations_of
from ..bounds.precision import rounding_note
from ..bounds.recursion import Trajectory
from ..errors import ProblemError, warn_of
from ..files.designs import write_design
from ..files.disk import FilePath, write_text
from ..files.exports.c_text import CStyle, Precision
from ..files.exports.formats import export, gain_names
from ..files.exports.running import Recovery, Running
from ..numerics.blocks import variances
from ..report.latex import gain_table
from ..report.result import Presentation, Result, plain
from ..report.states import state_numbers
from ..report.summary import shown
from ..system.problem import Problem
from ..values import series
from .analysis import Analysis
from .analyze import analysis_of
from .choose import MethodName, method_for
from .inequality.inequality import Inequality
from .inequality.replay import Origin, inequality_at
from .options import DesignOptions
from .parts.split import parts_of
from .result.bounds import Transient
from .result.facts import NOT_MET, OFF_STRUCTURE, DesignFacts
from .result.presentation import presentation_of
from .result.storage import data_of
from .sharper import Proved

# The method and the solver of gains that came from elsewhere.
GIVEN = "given"


def structure_notes(problem: Problem) -> list[str]:
    system = problem.system
    blind = system.count - len(system.links.senders)
    if problem.per_node and system.coupling.present and 0 < blind < system.count:
        return [f'{blind:,} node(s) have no sensor and so no per-node gain; structure="neighbors" would give them one.']
    return []


def _fits_structure(path: Trajectory) -> bool:
    return not path.own_gains[..., ~path.method.structure.mask].any()


@dataclass(repr=False, eq=False, kw_only=True)
class Design(DesignFacts, Result):
    """Gains, with the bound on the error that they give. `synthesize` makes it.

    The estimator is ``x^(k+1) = prediction + gains[k] (y - expected y)``. Its panels for `plot` are "bound",
    "nodes", "limit" and "gains"; and "variances", of single states, when it is asked for.

    Attributes
    ----------
    gains : ndarray, shape (N, states, outputs)
        ``gains[k]`` multiplies y(k+1) in the filter form, and y(k) in the predictor form. With delays, rows for
        the past states follow. For ``method="local"`` it is stored by node: use ``.blocks`` or ``np.asarray``.
        Under `Switching`, an axis for the sample's mode follows the first.
    bounds : ndarray, shape (N + 1, states, states)
        ``bounds[k]`` bounds ``E[e(k) e(k)']``. With an infinite horizon, N is the period: the gains repeat, and the
        bounds are the settled ones. Under bounded terms, `variances` and `bound_trace` can be far lower.
    form : {"filter", "predictor"}
    guarantee : {"exact", "guaranteed", "conditional"}
        Whether the bound is the error's second moment, a proven bound on it, or rests on an unchecked condition.
    assumptions : list of str
        What the bound and gamma take for granted.
    scope : {"network", "per-node"}
        With "per-node", only each node's own block of a bound is a bound.
    method, solver, objective : str
        As they were asked for.
    status : {"feasible", "white-noise only", "paper's bound only", "bound diverges", "not met"}
        Only "feasible" says that every requirement is certified. A note explains any other.
    margin : float or None
        The share of the variance limit that is left at the tightest step.
    sdp_steps : int
        How many gains came from the SDP.
    active_steps : list of int
        The k of each bound at which the formula broke a constraint. For gains that look ahead, also those that use
        99% of a limit.
    weight : float or None
        For gains that do not look ahead, the weight on the H-infinity objective that worked.
    refined : bool
        Whether the gains look ahead, so that each suits the later steps too.
    notes : list of str
        What else is worth knowing.

    Examples
    --------
    >>> design = rmi.synthesize(rmi.Problem(rmi.Node(A=1, C=1, Q=1, R=1), 50))
    >>> design.guarantee, design.gains[-1].round(3)
    ('exact', array([[0.618]]))
    """

    _keys = (
        *("status", "form", "method", "solver", "guarantee", "assumptions", "scope", "margin", "mean_trace"),
        *("sdp_steps", "active_steps", "weight", "refined", "diverges_at", "notes", "horizon"),
        *("period", "settles_at", "decay", "objective"),
        *("certified_trace", "claimed_trace", "bound_trace", "variances", "gains", "bounds"),
    )

    @classmethod
    def _certified(cls, analysis: Analysis, **more: Any) -> "Design":
        problem, path = analysis.problem, analysis._path
        design = cls(
            # Prices are found when they are first read, so an edit of the design's gains must not reach them.
            gains=np.array(path.gains) if analysis._sharper else path.gains,
            bounds=analysis.bounds,
            form=problem.form,
            guarantee=analysis.guarantee,
            assumptions=analysis.assumptions,
            scope=analysis.scope,
            method=more.pop("method", path.method.name),
            _bound_name=path.method.bound_name,
            _claimed=path.method.proposal().bounds if path.method.proposal else None,
            margin=analysis.margin,
            _problem=problem,
            _stated_gamma=None if problem.hinf is None else analysis.gamma,
            _analysis=analysis,
            _sharper=analysis._sharper,
            _infinite=problem.system.clock.infinite,
            **more,
        )
        design.notes += [*structure_notes(problem), *problem.system.cautions, *analysis._notes()]
        if analysis._rounding_shows_at is not None:
            design.notes.append(rounding_note(analysis._rounding_shows_at, design._infinite))
        if len(analysis._unbounded):
            names = shown([problem.state_names[j] for j in analysis._unbounded])
            design.notes.append(
                f"The error of {names} has no bound: it has a mode that does not decay and that no sensor sees. "
                "No requirement reads that mode, so the rest is designed without it."
            )
        if not _fits_structure(path):
            design.notes.insert(0, OFF_STRUCTURE)
        if not design.bound_trace.any():
            design.notes.append("The bound is zero, because Q, R and P0 are: they default to 0.")
        if design.diverges_at is not None:
            design.notes.append(
                f"The bound diverges: it passes 1,000 times its early size at step {design.diverges_at}, "
                f"and its trace ends at {design.bound_trace[-1]:.3g}."
            )
        return design

    @classmethod
    def from_gains(cls, problem: Problem, gains: ArrayLike, method: MethodName = "tight") -> "Design":
        """A design from anyone's gains, which can then be simulated, compared, saved and exported.

        Parameters
        ----------
        problem : Problem
        gains : array_like, shape (N, states, outputs) or (states, outputs)
            A gain for each step, or one for all.
        method : {"tight", "local", "published"}, default "tight"
            Which bound to certify them by.

        Returns
        -------
        Design
            Its status is "not met" if the gains miss a requirement.
        """
        return cls._of_gains(analysis_of(method_for(problem, method), getattr(gains, "gains", gains)), GIVEN)

    @classmethod
    def _of_gains(cls, analysis: Analysis, name: str) -> "Design":
        notes = []
        if not analysis.limit_met:
            notes.append(f"These gains break a limit, first at step {analysis.step}.")
        if not analysis.hinf_met:
            notes.append("These gains do not meet gamma.")
        if not analysis.decay_met:
            notes.append("These gains do not meet the decay rate.")
        return cls._certified(
            analysis, method=name, solver="none", status=NOT_MET if notes else "feasible", notes=notes
        )

    def inequality(self, k: int) -> Inequality:
        """The matrix inequalities behind one gain, as a CVXPY problem.

        Parameters
        ----------
        k : int
            The step, from 0 to N - 1. The problem's solution is ``gains[k]``, unless its notes say that the gains
            came from elsewhere. It is then the best gain for this step, given the others.

        Returns
        -------
        Inequality
        """
        if self.problem.system.switched:
            raise ProblemError(
                "under Switching, the gains of all the modes are found together: none has a program of its own"
            )
        known = self._known or self.analyze()
        k, gains = series.whole(k, "k", 0, len(self.gains) - 1), known._path.own_gains
        if self.problem.system.links.bursts and parts_of(self.problem):
            raise ProblemError("the parts of this network are designed apart; design one part to see its inequalities")
        path = plain_bound(self._method(), gains)
        if path.stopped and self._outlook is None:
            path = known._path
        if path.method.rule.carries_plant:
            raise ProblemError(
                "only a joint moment bounds the error under these gains, and that has no per-step program"
            )
        options, met = self._options or DesignOptions(), known.limit_met
        origin = Origin(
            path.method, options, path.first_state, self.weight, self._guide, self._outlook, met, self._no_pass_made_it
        )
        return inequality_at(origin, gains, k)

    @property
    def _no_pass_made_it(self) -> bool:
        # A steady pass with a weight stops near its fixed point, where each gain is still a little off its own step's.
        unmade = self._foreign or self.refined or (self._infinite and self.weight is not None)
        return self.solver == "none" or self._claimed is not None or (unmade and self._outlook is None)

    def estimator(self, *, gate: float | None = None) -> Any:
        """An estimator that runs these gains.

        Parameters
        ----------
        gate : float, optional
            Leave out samples that are over so many standard deviations off; see `Estimator`.

        Returns
        -------
        Estimator
        """
        from ..estimation.estimator import Estimator  # which makes designs in turn

        return Estimator(self, gate=gate)

    def save(self, path: FilePath) -> None:
        """Write the design and its problem to one file, which `load_design` opens.

        Parameters
        ----------
        path : str or path
            By custom it ends in .npz.
        """
        write_design(data_of(self), path)

    def export(
        self,
        path: FilePath,
        *,
        prefix: str = "rmi",
        precision: Precision = "double",
        node: int | str | None = None,
        gate: float | None = None,
    ) -> float | None:
        """Write the estimator for other tools.

        Parameters
        ----------
        path : str or path
            Its ending chooses the format: .mat, .csv, or C99 as .c or .h. A .h file holds the whole estimator. A .c
            file comes with a header of declarations.
        prefix : str, default "rmi"
            Starts every name in the C code, so that one program can hold several estimators.
        precision : {"double", "float"}, default "double"
            The C code's type. The cost of "float" is measured, written into the code, and warned of if large.
        node : int or str, optional
            Write only this node's estimator as C, with the messages that it sends and needs.
        gate : float, optional
            The C code leaves out samples that are over so many standard deviations off; see `Estimator`.

        Returns
        -------
        float or None
            For "float", how far it moves the estimates, as a share of their standard deviation.
        """
        gate = None if gate is None else series.positive(gate, "gate")

        def running() -> Running:
            with suppress(ProblemError):  # an old file, whose gains cannot be certified
                return self._running(gate is not None, flagged=node is None)
            return Running()

        standard, style = self._method().standard_estimator, CStyle(prefix, precision)
        cost = export(data_of(self), path, standard, style, running, node, gate)
        if cost is not None and not cost <= 0.1:
            warn_of([f'In float, rounding moves the estimates by {cost:.2g} standard deviations; use "double".'])
        return cost

    def _running(self, gated: bool, flagged: bool) -> Running:
        """Under Switching, the flag needs the error's moment as a gate does."""
        system, method, innovations = self.problem.system, self._method(), None
        if gated or system.switched:
            gains = method.own_gains(self.gains)
            innovations = innovations_of(self._running_method(gains).running(), gains)
        if not flagged:
            return Running(innovations=innovations)
        exact = innovations is not None and innovations.exact
        recovery = Recovery() if exact else (self._known or self.analyze())._recovery(variances(self.bounds))
        return Running(recovery, innovations, system.inputs.sizes if method.uses_input_bound else None)

    def to_latex(
        self,
        path: FilePath | None = None,
        *,
        steps: Sequence[int] | None = None,
        states: Sequence[str | int] | None = None,
    ) -> str:
        """The gains at some steps as a LaTeX tabular, with four digits. It needs the package booktabs.

        Parameters
        ----------
        path : str or path, optional
            Also write it to this file.
        steps : list of int, optional
            The k of each column. By default up to five, from the first to the last.
        states : list of str or int, optional
            Only the rows of these states, as for `plot`. A node's name stands for all of its states.

        Returns
        -------
        str
            A row for each entry of the gain that is more than rounding at some of them.
        """
        last = len(self.gains) - 1
        listed = np.unique(np.linspace(0, last, 5).round()).tolist() if steps is None else np.ravel(steps).tolist()
        chosen = [series.whole(k, "steps", 0, 2**62 if self._infinite else last) for k in listed]
        if not chosen:
            raise ProblemError("steps: expected at least one")
        constant = self.period == 1 and steps is None
        gains = {"gain" if constant else f"k = {k}": np.asarray(self.gains[k % len(self.gains)]) for k in chosen}
        _, rows, outputs = gain_names(self.problem)
        shown = range(len(rows)) if states is None else state_numbers(states, self.problem.state_names, "to_latex")
        text = gain_table(gains, rows, outputs, shown)
        if path is not None:
            write_text(path, text)
        return text

    def _from_start(self, steps: int) -> Transient:
        """The bounds for k = 0..steps, from the initial error."""
        if not self.period:
            proved = Proved(self.variances[: steps + 1], self.bound_trace[: steps + 1]) if self._sharper else None
            return Transient(self.bounds[: steps + 1], proved)
        assert self._known is not None
        return self._known._from_start(self._known._path.method.own_gains(self.gains), steps)

    def to_dict(self) -> dict[str, Any]:
        quick = {"gamma": self._stated_gamma, "expected_trace": self._quick_expected, "gap": self._quick_gap}
        return {key: plain(value) for key, value in quick.items()} | super().to_dict()

    def _presentation(self) -> Presentation:
        return presentation_of(self)
