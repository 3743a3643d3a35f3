"""The statistics of a Monte Carlo simulation."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..bounds.recursion import divergence
from ..estimation.growth import FOR_ONLINE
from ..numerics.blocks import BlockDiagonal, Matrices, traces, variances
from ..numerics.linalg import EPSILON, HUGE, Array, apply, diagonal, outer, sandwich, whitener
from ..report import panels
from ..report.plots import Panel
from ..report.result import Presentation, Result
from ..report.summary import Summary, assumed, percent
from ..system.problem import Problem
from .exceedance import lower_limit, sampling_ratio
from .tally import LOST, Sums, median

# The simulated error is not to be trusted once the state's last digit is this share of the bound's root.
COARSE = 0.03


@dataclass(repr=False, eq=False)
class Simulation(Result):
    """The statistics of Monte Carlo runs. `simulate` makes it.

    Each array has an entry for k = 0..N. Every mean is over all runs, lost ones included. Its panels for `plot`
    are "error", "nodes", "limit", "states" and "signals"; "transmissions" where a link is ever silent; and "modes"
    under `Switching`.

    Attributes
    ----------
    mse, mse_low, mse_high : ndarray
        The mean-square error, with its 95% band.
    bounds, bound_trace : ndarray
        The bound and its trace. For online gains they are means over the runs.
    lost_runs : int
        Runs whose squared error at some step passed 1,000 times the median. `mse_tracking` leaves them out.
    overflowed_runs : int
        Lost runs whose error, or published bound, passed 1e150. `mse` is infinite from there on.
    diverges_at : int or None
        Where a bound that grows geometrically passed 1,000 times its early size.
    saturated, saturated_share : int and float
        The samples that a link clipped.
    left_region : int
        Runs in which the true state or an input was ever outside a node's `region`. The bound does not cover them,
        but they are in the means.
    transmission_rate : float
        The share of link and step pairs at which something was sent. A trigger's held value counts where an
        encoder, an attack or a loss follows the trigger, because it is then sent again at every step.
    first_run : dict of ndarray
        One run's "states", "estimates", "sent" and "received". Row k of the last two led to step k, and so does that of
        "transmitted", which marks the links that sent. In a `SensorNetwork`, columns for the messages follow those of
        the sensors; leave them out of `Estimator.run`. Under `Switching`, "modes" has the mode at each k.
    problem, method, online, runs, seed, form, guarantee, assumptions, scope
        What was simulated.

    Examples
    --------
    >>> run = rmi.simulate(rmi.synthesize(rmi.Problem(rmi.Node(A=0, C=1, Q=1, R=1), 20)), runs=5000)
    >>> run.bound_held, float(run.mse[1:].mean().round(1))
    (True, 0.5)
    """

    problem: Problem
    method: str
    online: bool
    seed: int
    guarantee: str
    assumptions: list[str]
    scope: str
    bounds: Matrices
    _sums: Sums
    # A design's bounds on the single states and on their sum, where those are under what `bounds` gives.
    _variances: Array | None = None
    _traces: Array | None = None

    _keys = (
        *("runs", "seed", "method", "online", "form", "guarantee", "assumptions", "bound_held", "broken_at"),
        *(
            "lost_runs",
            "overflowed_runs",
            "diverges_at",
            "precision_lost_at",
            "saturated",
            "saturated_share",
            "transmission_rate",
            "left_region",
        ),
        *("mse", "mse_low", "mse_high", "median", "mse_tracking", "bound_trace", "bound_ratio"),
        *("node_mse", "node_bound_trace"),
    )

    def __post_init__(self) -> None:
        sums = self._sums
        self.form, self.runs, self.first_run = self.problem.form, sums.runs, sums.first
        self.lost_runs, self.overflowed_runs, self.saturated, sent, samples, self.left_region = map(int, sums.counts)
        self.transmission_rate = sent / samples if samples else 0.0
        self.saturated_share = self.saturated / max(
            self.runs * (len(sums.squares) - 1) * self.problem.system.outputs.total, 1
        )
        self.mse = sums.squares / self.runs
        self.mse_tracking = sums.tracking / max(self.runs - self.lost_runs, 1)
        self.bound_trace = traces(self.bounds) if self._traces is None else self._traces
        self.diverges_at = divergence(self.bound_trace)
        with np.errstate(all="ignore"):
            variance = np.maximum(sums.fourth / self.runs - self.mse**2, 0.0) / (self.runs - 1)
            self._error = np.where(np.isfinite(variance), np.sqrt(variance), np.inf)
            self.mse_low = np.where(np.isfinite(self._error), np.maximum(self.mse - 1.96 * self._error, 0.0), 0.0)
        self.mse_high = self.mse + 1.96 * self._error
        self._retested: int | None = None

    @cached_property
    def median(self) -> Array:
        """The median squared error, over at most the first 5,000 runs."""
        return median(np.hstack(self._sums.kept))

    @cached_property
    def covariance(self) -> Matrices:
        """The mean of e e', to which an overflowed run adds nothing."""
        moment = self._sums.moment / self.runs
        return BlockDiagonal(moment, self.problem.system.square) if moment.ndim == 4 else moment

    @property
    def node_mse(self) -> Array:
        """The mean-square error of each node, as [k, node]."""
        return np.where(
            np.isfinite(self.mse)[:, None], panels.by_node(self.problem, variances(self.covariance)), np.inf
        )

    @property
    def node_bound_trace(self) -> Array:
        """The trace of each node's bound, as [k, node]."""
        return panels.by_node(self.problem, variances(self.bounds) if self._variances is None else self._variances)

    def _comparable(self, matrices: Matrices) -> Array:
        """[k, block, row, column]: the whole matrix, or the nodes' blocks where only they are bounds."""
        if isinstance(matrices, BlockDiagonal):
            return matrices.blocks
        return self.problem.system.square.blocks(matrices) if self.scope == "per-node" else matrices[:, None]

    @cached_property
    def _rounding(self) -> Array:
        """[k, state]: the squared error that the rounding of the state alone explains."""
        power = np.nan_to_num(self._sums.state_power, posinf=0.0)
        return (1000 * EPSILON) ** 2 * np.maximum.accumulate(power)

    @cached_property
    def precision_lost_at(self) -> int | None:
        """The first step at which the state is too large for double precision to resolve its error."""
        bounds = variances(self.bounds)
        # A state that is known exactly is judged by the largest error that it ever had.
        sizes = np.maximum(bounds, 1e-8 * np.maximum.accumulate(bounds))
        with np.errstate(all="ignore"):
            grown = self._sums.state_power > 1e12 * np.maximum.accumulate(bounds).max(axis=1, keepdims=True)
            lost = grown & (sizes > 0) & (EPSILON**2 * self._sums.state_power > COARSE**2 * sizes)
        return int(np.argmax(lost.any(axis=1))) if lost.any() else None

    @cached_property
    def _worst_directions(self) -> tuple[Array, Array]:
        """At each step, the largest ratio of error to bound in any direction, and that direction."""
        bounds, covariance = self._comparable(self.bounds), self._comparable(self.covariance)
        states = self.problem.system.states
        rounding = states.split(self._rounding) if self.scope == "per-node" else self._rounding[:, None]
        ratios, directions = np.empty(len(bounds)), np.zeros(bounds.shape[:-1])
        stride = max(1, 100_000 // bounds[0].size)
        for first in range(0, len(bounds), stride):
            steps = np.arange(first, min(first + stride, len(bounds)))
            bound, seen = np.minimum(bounds[steps], HUGE), covariance[steps]
            seen = seen * outer(diagonal(seen) > rounding[steps])
            # Where the bound is singular, only an error beyond rounding counts against it.
            scale = np.sqrt(np.maximum(diagonal(bound), 1e-12 * diagonal(seen)) + 1e-300)
            whiten = whitener(bound / outer(scale) + 1e-9 * np.eye(bound.shape[-1]))
            values, vectors = np.linalg.eigh(sandwich(whiten, seen / outer(scale)))
            worst = (steps - first, values[..., -1].argmax(axis=1))
            ratios[steps] = values[worst][:, -1]
            directions[steps, worst[1]] = apply(whiten[worst].mT, vectors[worst][..., -1]) / scale[worst]
        return ratios, states.flatten(directions) if self.scope == "per-node" else directions[:, 0]

    @cached_property
    def bound_ratio(self) -> Array:
        """The largest ratio of error to bound in any direction. Sampling error alone lifts it above 1."""
        return np.where(np.isfinite(self.mse), self._worst_directions[0], np.inf)

    @cached_property
    def _entry_broken_at(self) -> int | None:
        """The first step at which a state's error, or their sum, is above its bound."""
        sums, bounds = self._sums, variances(self.bounds) if self._variances is None else self._variances
        tests = 2 * (bounds.size + len(bounds))
        entries = lower_limit(self.runs * variances(self.covariance), sums.entry_fourth, self.runs, tests)
        total = lower_limit(sums.squares, sums.fourth, self.runs, tests)
        broken = (entries > bounds * (1 + 1e-9) + self._rounding).any(axis=1) | ~np.isfinite(self.mse)
        broken |= total > self.bound_trace * (1 + 1e-9) + self._rounding.sum(axis=1)
        broken = broken[: self.precision_lost_at]
        return int(np.argmax(broken)) if broken.any() else None

    def _suspect_directions(self) -> Array | None:
        """[k, state]: where the error seems above the bound along a direction, that direction; elsewhere zero.

        These runs chose the directions, so only other runs can test them.
        """
        ratios, directions = self._worst_directions
        suspect = ratios > sampling_ratio(self._comparable(self.bounds).shape[-1], self.runs)
        suspect = suspect[: self.precision_lost_at][: self._entry_broken_at]
        if not suspect.any():
            return None
        steps = np.flatnonzero(suspect)[-1] + 1
        return directions[:steps] * suspect[:steps, None]

    def _retest(self, directions: Array, sums: Sums) -> None:
        """The directions are scaled so that the bound along each is at most 1."""
        found = lower_limit(sums.along[:, 0], sums.along[:, 1], sums.runs, 2 * int(directions.any(axis=1).sum()))
        rounding = np.einsum("ki,ki->k", np.abs(directions), np.sqrt(self._rounding[: len(directions)])) ** 2
        broken = found > 1 + 1e-9 + rounding
        self._retested = int(np.argmax(broken)) if broken.any() else None

    @property
    def broken_at(self) -> int | None:
        """The first step at which the error is above the bound by more than sampling error explains."""
        return self._entry_broken_at if self._retested is None else self._retested

    def _region_remark(self) -> str:
        return f"{self.left_region:,} of {self.runs:,} runs left the region, where the bound need not hold."

    def _precision_remark(self) -> str:
        return (
            f"Precision is lost from step {self.precision_lost_at}: the state is too large for double precision to "
            "resolve its error. The figures from there on mean nothing, and the bound is not judged there."
        )

    @property
    def bound_held(self) -> bool:
        """Whether the error stayed under the bound as a matrix, as far as these runs can tell."""
        return self.broken_at is None

    def _presentation(self) -> Presentation:
        problem, band = self.problem, (self.mse_low, self.mse_high)
        available: dict[str, Panel] = {
            "error": partial(panels.error, self.bound_trace, self.mse, band, self.median, self.runs),
            "nodes": partial(panels.node_errors, problem, self.node_mse, self.node_bound_trace),
            "limit": partial(
                panels.limit,
                problem,
                {"bound": self.bounds, "simulated error": self.covariance},
                variances=self._variances,
            ),
            "states": panels.true_states(problem, self.first_run),
            "signals": partial(panels.signals, problem, self.first_run),
        }
        if not problem.constraints:
            del available["limit"]
        if self.transmission_rate < 1 and problem.system.measured:
            available["transmissions"] = partial(panels.transmissions, problem, self.first_run["transmitted"])
        if "modes" in self.first_run:
            available["modes"] = partial(panels.modes, self.first_run["modes"])
        return Presentation(Summary("Simulation", self._facts(), self._rows(), self._remarks()), available, problem)

    def _facts(self) -> list[tuple[str, Any]]:
        def mean(values: Array) -> float:
            return float(values[1:].mean())

        held = "yes" if self.bound_held else f"no, first broken at step {self.broken_at}"
        if self.bound_held and self.precision_lost_at is not None:
            held = f"before step {self.precision_lost_at}, where precision is lost"
        if self.bound_held and self.runs < 100:
            held += ", as far as so few runs can tell"
        return [
            ("runs", f"{self.runs:,}, seed {self.seed}"),
            ("gains", f"{'online' if self.online else 'fixed'}, method {self.method}, {self.form} form"),
            ("guarantee", self.guarantee),
            (
                "mean-square error",
                f"{mean(self.mse):.5g} (95%: {mean(self.mse_low):.5g} to {mean(self.mse_high):.5g})",
            ),
            ("median squared error", mean(self.median)),
            ("mean bound trace", mean(self.bound_trace)),
            ("bound held", held),
            ("lost runs", self.lost_runs),
            *([("runs that left the region", self.left_region)] if self.problem.system.region else []),
            ("saturated samples", f"{self.saturated:,} ({percent(self.saturated_share)})"),
            ("transmission rate", f"{100 * self.transmission_rate:.3g}%"),
        ]

    def _rows(self) -> list[dict[str, Any]]:
        errors, bounds = self.node_mse[1:].mean(axis=0), self.node_bound_trace[1:].mean(axis=0)
        listed = np.sort(np.argsort(-errors, kind="stable")[:12])
        return [{"node": self.problem.system.node_names[i], "mse": errors[i], "bound_trace": bounds[i]} for i in listed]

    def _remarks(self) -> list[str]:
        remarks = []
        if self.problem.system.clock.infinite:
            remarks.append(
                f"The means include the start. At the last step the error is {self.mse[-1]:.5g}, and the bound's trace "
                f"{self.bound_trace[-1]:.5g}."
            )
        if len(self.problem.system.node_names) > 12:
            remarks.append("The table lists the 12 nodes with the largest error.")
        if self.precision_lost_at is not None:
            remarks.append(self._precision_remark())
        if self.lost_runs:
            remarks.append(
                f"{self.lost_runs:,} run(s) passed {LOST:,.0f} times the median squared error, and "
                f"{self.overflowed_runs:,} of them overflowed. They are in the mean; without them it is "
                f"{self.mse_tracking[1:].mean():.5g}."
            )
        if self.left_region:
            remarks.append(self._region_remark())
        if self.saturated:
            remarks.append("Some samples were outside a link's range and were clipped.")
        if self.diverges_at is not None:
            advice = f" {FOR_ONLINE}" if self.online else ""
            remarks.append(
                f"The bound diverges: it passes 1,000 times its early size at step {self.diverges_at}.{advice}"
            )
        return remarks + assumed(self.assumptions)
