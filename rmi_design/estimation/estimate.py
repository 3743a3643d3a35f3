"""What an estimator made of a record, and whether the record agrees with the model."""

import operator
import re
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..gains.constraint import MET, first_broken
from ..numerics.blocks import Matrices, traces, variances
from ..numerics.linalg import Array
from ..report import panels
from ..report.plots import Panel
from ..report.result import Presentation, Result
from ..report.summary import Summary, assumed, shown
from ..system.problem import Problem

# The chance of calling a right model wrong, if its innovations were independent and Gaussian.
FALSE_ALARM = 1e-4
# An innovation whose square is this many times its bound is no chance.
OUTLIER = 100.0
# A sensor counts as dead after so many steps with no sample, if that is also so many times its usual gap.
DEAD_STEPS, DEAD_GAPS = 20, 5


class Totals(NamedTuple):
    """Sums over a record. `squares` and `counts` are each output's, of the innovations over their bounds."""

    rows: int
    missing: int
    trace: float
    squares: Array
    counts: Array
    broken_limits: int
    gated: int
    outages: list[str]


@dataclass(repr=False, eq=False)
class Estimate(Result):
    """What an estimator made of a record. `Estimator.run` makes it.

    Its panels for `plot` are "states", "innovations", "bound" and "gains".

    Attributes
    ----------
    problem : Problem
    states : ndarray, shape (steps + 1, states)
        The estimate at the start, and after each sample.
    bounds : ndarray, shape (steps + 1, states, states)
        The bound on each estimate's error.
    gains : ndarray, shape (steps, states, outputs)
    measurements, innovations, innovation_bounds : ndarray, shape (steps, outputs)
        Each sample, how far it was from the expected one, and the bound on that distance's mean square. NaN marks
        an entry that was not used.
    guarantee : {"exact", "guaranteed", "conditional"}
    assumptions, notes : list of str
    start : int
        The k of ``states[0]``.
    gated_samples : ndarray of bool, shape (steps, outputs), or None
        With a gate, the samples that it left out.
    warnings : list of str
        Those notes which say that the record may be misread, that its samples are out of phase, or that the
        bound diverges.

    Examples
    --------
    >>> estimate = rmi.Estimator(rmi.Problem(rmi.Node(A=1, C=1, R=1, P0=100), 10)).run([1.0, np.nan, 1.2])
    >>> estimate.states[-1].round(2), estimate.missing, estimate.consistent
    (array([1.09]), 1, True)
    """

    problem: Problem
    states: Array
    bounds: Matrices
    gains: Matrices
    measurements: Array
    innovations: Array
    innovation_bounds: Array
    guarantee: str
    assumptions: list[str]
    notes: list[str] = field(default_factory=list)
    start: int = 0
    # Of the earlier pieces, where a record is streamed.
    _earlier: Totals | None = None
    gated_samples: Array | None = None
    warnings: list[str] = field(default_factory=list)

    _keys = (
        *("form", "guarantee", "assumptions", "consistent", "inconsistent_outputs", "innovation_ratio"),
        *("missing", "gated", "limit_met", "warnings", "notes", "state_names", "states", "variances", "bounds"),
    )

    @property
    def form(self) -> str:
        """The estimator's form."""
        return self.problem.form

    @property
    def state_names(self) -> list[str]:
        """The names of the columns of `states`."""
        return self.problem.state_names

    @property
    def variances(self) -> Array:
        """The diagonal of each bound."""
        return variances(self.bounds)

    @property
    def bound_trace(self) -> Array:
        """The trace of each bound."""
        return traces(self.bounds)

    @property
    def missing(self) -> int:
        """How many entries of the record were missing."""
        return int(np.isnan(self.measurements).sum())

    @property
    def gated(self) -> int:
        """How many entries the gate left out."""
        return 0 if self.gated_samples is None else int(self.gated_samples.sum())

    def _outages(self) -> list[str]:
        found, steps = [], len(self.measurements)
        for j in np.flatnonzero(np.isnan(self.measurements).sum(axis=0) >= DEAD_STEPS):
            rows = np.concatenate([[-1], np.flatnonzero(~np.isnan(self.measurements[:, j])), [steps]])
            gaps = np.diff(rows)
            longest, first = int(gaps.max()) - 1, self.start + int(rows[gaps.argmax()]) + 2
            if longest >= DEAD_STEPS and (len(gaps) < 4 or longest >= DEAD_GAPS * np.median(gaps)):
                name = self.problem.output_names[j]
                found.append(
                    f"{name} was dead for {longest:,} steps, from sample {first:,} to {first + longest - 1:,}."
                )
        return found

    @property
    def limit_met(self) -> bool:
        """Whether the bounds meet the limit. Missing samples can break one that the design met.

        With an infinite horizon, a limit counts from its `start`, or else from when it is first met.
        """
        constraints = self.problem.constraints
        if not self.problem.system.clock.infinite or len(self.bounds) == 1:
            return first_broken(constraints.usage(self.bounds, first=self.start)) is None
        for limit in constraints.separately():
            met, start = limit.usage(self.bounds, first=self.start)[1:] <= MET, limit.parts[0].start
            counted_from = int(np.argmax(met)) if start is None else max(start - self.start - 1, 0)
            if not met[counted_from:].all():
                return False
        return True

    @cached_property
    def _normalised(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.innovations == 0, 0.0, self.innovations**2 / self.innovation_bounds)

    @cached_property
    def innovation_ratio(self) -> Array:
        """Each output's mean of innovation^2 over its bound, which is at most about 1 if the model is right."""
        counts = self._totals.counts
        return np.where(counts > 0, self._totals.squares / np.maximum(counts, 1), np.nan)

    @cached_property
    def _totals(self) -> Totals:
        squares, counts = np.nansum(self._normalised, axis=0), (~np.isnan(self._normalised)).sum(axis=0)
        own = (
            len(self.measurements),
            self.missing,
            self.bound_trace[1:].sum(),
            squares,
            counts,
            int(not self.limit_met),
            self.gated,
            self._outages(),
        )
        return Totals._make(own if self._earlier is None else map(operator.add, own, self._earlier))

    def _go_on_from(self, earlier: "Estimate") -> None:
        """Make its summary that of a streamed record so far. The earlier last step may have been taken again."""
        totals = earlier._totals
        again = 0.0 if np.isinf(totals.trace) else self.bound_trace[0] - earlier.bound_trace[-1]
        self._earlier = totals._replace(trace=totals.trace + again)
        # A warning is about the record so far, so of those that differ in their figures the latest stands.
        kinds = {re.sub(r"\d[\d.,e+-]*", "", text): text for text in [*earlier.warnings, *self.warnings]}
        self.warnings = list(kinds.values())
        self.assumptions = list(dict.fromkeys([*earlier.assumptions, *self.assumptions]))
        self.guarantee = "conditional" if earlier.guarantee == "conditional" else self.guarantee

    def _outlier(self) -> str | None:
        """A sample that stands far out from all before it, and so is likelier to be wrong than the model is."""
        sizes = np.nan_to_num(self._normalised)
        if not (sizes > OUTLIER).any():
            return None
        row, output = np.argwhere(sizes > OUTLIER)[0]
        column = self.measurements[:, output]
        others = column[~np.isnan(column) & (column != column[row])]
        if len(others) < 2 or np.abs(others - column[row]).min() <= np.ptp(others):
            return None
        return (
            f"Sample {self.start + row + 1} of {self.problem.output_names[output]} is {column[row]:g}, far from all "
            f"the others, so the bound cannot be trusted after it. If it marks a missing sample, use "
            f"--missing={column[row]:g}, or missing= in Python."
        )

    @cached_property
    def inconsistent_outputs(self) -> list[str]:
        """The outputs whose innovations are too large for their bound, beyond sampling error."""
        from scipy.special import chdtri

        counts = np.maximum(self._totals.counts, 1)
        # Fading and bit errors make the tails heavy, so the Gaussian threshold is given half the samples.
        freedom = counts / 2
        allowed = chdtri(freedom, FALSE_ALARM / max(len(counts), 1)) / freedom
        over = self.innovation_ratio > allowed
        return [name for name, bad in zip(self.problem.output_names, over, strict=False) if bad]

    @property
    def consistent(self) -> bool:
        """Whether no output's innovations are too large for the model."""
        return not self.inconsistent_outputs

    def _presentation(self) -> Presentation:
        problem = self.problem
        available: dict[str, Panel] = {
            "states": panels.estimates(problem, self.states, self.bounds),
            "innovations": partial(panels.innovations, problem, self.innovations, self.innovation_bounds),
            "bound": partial(panels.bound, {"bound": self.bound_trace}),
            "gains": partial(panels.gains, problem, self.gains),
        }
        return Presentation(Summary("Estimate", self._facts(), remarks=self._remarks()), available, problem)

    def _facts(self) -> list[tuple[str, Any]]:
        seen = self.innovation_ratio[~np.isnan(self.innovation_ratio)]
        totals = self._totals
        facts: list[tuple[str, Any]] = [
            *(("warning", text) for text in self.warnings),
            ("samples", f"{totals.rows:,} rows, {totals.missing:,} entries missing"),
            ("form", self.form),
            ("guarantee", self.guarantee),
            ("mean bound trace", float(totals.trace / totals.rows) if totals.rows else None),
            (
                "innovations over bound",
                f"{seen.min():.3g} to {seen.max():.3g}, by output" if seen.size > 1 else next(iter(seen), None),
            ),
            ("consistent with the model", self.consistent),
        ]
        if self.gated_samples is not None:
            facts.append(("left out by the gate", f"{totals.gated:,}"))
        if self.problem.constraints:
            facts.append(("limit met", not totals.broken_limits))
        return facts

    def _remarks(self) -> list[str]:
        outages = self._totals.outages
        remarks = [
            *(note for note in self.notes if note not in self.warnings),
            *outages[:6],
        ]
        if len(outages) > 6:
            remarks.append(f"There are {len(outages) - 6:,} more such outages.")
        if self._totals.broken_limits and self.guarantee != "exact":
            remarks.append(
                "The limit is checked here on the running matrix bound. A design's own variances can be far lower, "
                "and hold while its samples arrive as the model says."
            )
        if not self.consistent and (outlier := self._outlier()):
            remarks.append(outlier)
        elif not self.consistent:
            names = shown(self.inconsistent_outputs)
            remarks.append(
                f"The innovations of {names} are larger than the model allows, so the bound cannot be trusted. "
                "Check A, Q, R, the initial state and the units."
            )
        elif self.guarantee == "exact" and len(self.measurements) >= 50 and (self.innovation_ratio < 0.4).any():
            remarks.append("Some innovations are far smaller than the model predicts: Q or R may be overstated.")
        return remarks + assumed(self.assumptions)
