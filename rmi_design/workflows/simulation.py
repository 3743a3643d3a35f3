"""The statistics of a Monte Carlo simulation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.certify import divergence, traces
from ..linalg import Array, diagonal, largest_eigenvalue, outer, sandwich, whitener
from ..model.blocks import BlockDiagonal, Matrices, variances
from ..model.problem import Problem
from .batch import LOST, Sums, median
from .result import Result

# Standard errors of room before a bound is called broken: enough for thousands of steps and nodes.
ROOM = 4.5


@dataclass(repr=False, eq=False)
class Simulation(Result):
    """Each array has an entry for k = 0..T. Every mean is over all runs, lost ones included.

    `bounds` is the bound, or its mean over the runs if it was computed online. `first_run` holds one run's
    "states", "estimates", "sent" and "received"; row k of the last two is the sample that led to step k.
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

    _title = "Simulation"
    _keys = (
        *("runs", "seed", "method", "online", "form", "guarantee", "assumptions", "bound_held", "broken_at"),
        *("lost_runs", "overflowed_runs", "diverges_at", "saturated", "saturated_share", "transmission_rate"),
        *("mse", "mse_low", "mse_high", "median", "mse_tracking", "bound_trace", "bound_ratio"),
        *("node_mse", "node_bound_trace"),
    )

    def __post_init__(self) -> None:
        sums = self._sums
        self.form, self.runs, self.first_run = self.problem.form, sums.runs, sums.first
        self.lost_runs, self.overflowed_runs, self.saturated, sent, samples = map(int, sums.counts)
        self.transmission_rate = sent / samples if samples else 0.0
        self.saturated_share = self.saturated / max(
            self.runs * self.problem.horizon * self.problem.system.outputs.total, 1
        )
        self.mse = sums.squares / self.runs
        self.mse_tracking = sums.tracking / max(self.runs - self.lost_runs, 1)
        self.bound_trace = traces(self.bounds)
        self.diverges_at = divergence(self.bound_trace)
        with np.errstate(all="ignore"):
            variance = np.maximum(sums.fourth / self.runs - self.mse**2, 0.0) / (self.runs - 1)
            self._error = np.where(np.isfinite(variance), np.sqrt(variance), np.inf)
            self.mse_low = np.where(np.isfinite(self._error), np.maximum(self.mse - 1.96 * self._error, 0.0), 0.0)
        self.mse_high = self.mse + 1.96 * self._error

    @cached_property
    def median(self) -> Array:
        """The median squared error, over at most the first 5,000 runs."""
        return median(self._sums.kept)

    @cached_property
    def covariance(self) -> Matrices:
        """The mean of e e', to which an overflowed run adds nothing."""
        moment = self._sums.moment / self.runs
        return BlockDiagonal(moment, self.problem.system.square) if moment.ndim == 4 else moment

    def _by_node(self, matrices: Matrices) -> Array:
        return self.problem.system.states.split(variances(matrices)).sum(axis=-1)

    @property
    def node_mse(self) -> Array:
        return np.where(np.isfinite(self.mse)[:, None], self._by_node(self.covariance), np.inf)

    @property
    def node_bound_trace(self) -> Array:
        return self._by_node(self.bounds)

    def _comparable(self, matrices: Matrices) -> Array:
        """[k, block, row, column]: the whole matrix, or the nodes' blocks where only they are bounds."""
        if isinstance(matrices, BlockDiagonal):
            return matrices.blocks
        return self.problem.system.square.blocks(matrices) if self.scope == "per-node" else matrices[:, None]

    @cached_property
    def _rounding(self) -> Array:
        """For each entry of `_comparable`, the squared error that the rounding of the state alone explains."""
        sizes = 1e-22 * np.abs(np.nan_to_num(self.first_run["states"])).max(axis=0).clip(max=1e150) ** 2
        return self.problem.system.states.split(sizes) if self.scope == "per-node" else sizes[None]

    @cached_property
    def bound_ratio(self) -> Array:
        """The largest ratio of error to bound in any direction. Sampling error alone lifts it above 1."""
        bounds, covariance, ratios = self._comparable(self.bounds), self._comparable(self.covariance), []
        stride = max(1, 100_000 // bounds[0].size)
        for k in range(0, len(bounds), stride):
            bound, seen = bounds[k : k + stride], covariance[k : k + stride]
            seen = seen * outer(diagonal(seen) > self._rounding)
            # Where the bound is singular, only an error beyond rounding counts against it.
            scale = outer(np.sqrt(np.maximum(diagonal(bound), 1e-12 * diagonal(seen)) + 1e-300))
            whiten = whitener(bound / scale + 1e-9 * np.eye(bound.shape[-1]))
            ratios.append(largest_eigenvalue(sandwich(whiten, seen / scale)).max(axis=1))
        return np.where(np.isfinite(self.mse), np.concatenate(ratios), np.inf)

    @cached_property
    def broken_at(self) -> int | None:
        """The first step at which the error is above the bound by more than sampling error explains.

        The largest eigenvalue of a sample covariance in n dimensions is too high by about
        sqrt(2 n (kurtosis - 1) / runs); the trace is tested too, since it has far less noise.
        """
        from scipy.special import ndtr, stdtrit

        size = self._comparable(self.bounds).shape[-1]
        room = stdtrit(max(self.runs - 1, 1), ndtr(ROOM))  # few runs know their own standard error badly
        with np.errstate(all="ignore"):
            kurtosis = np.nan_to_num(self._sums.entry_fourth / self.runs / variances(self.covariance) ** 2, posinf=0.0)
            spread = np.sqrt((np.maximum(kurtosis.max(axis=1), 3.0) - 1) / self.runs)
            broken = self.bound_ratio > (1 + spread * (np.sqrt(2 * size) + room) / 2) ** 2
            broken |= self.mse - room * self._error > self.bound_trace * (1 + 1e-9) + self._rounding.sum()
        return int(np.argmax(broken)) if broken.any() else None

    @property
    def bound_held(self) -> bool:
        return self.broken_at is None

    def _facts(self) -> list[tuple[str, Any]]:
        def mean(values: Array) -> float:
            return float(values[1:].mean())

        held = "yes" if self.bound_held else f"no, first broken at step {self.broken_at}"
        held += ", as far as so few runs can tell" * (self.bound_held and self.runs < 100)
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
            ("saturated samples", f"{self.saturated:,} ({100 * self.saturated_share:.2g}%)"),
            ("transmission rate", f"{100 * self.transmission_rate:.3g}%"),
        ]

    def _table(self) -> list[dict[str, Any]]:
        errors, bounds = self.node_mse[1:].mean(axis=0), self.node_bound_trace[1:].mean(axis=0)
        listed = np.sort(np.argsort(-errors, kind="stable")[:12])
        return [{"node": self.problem.system.names[i], "mse": errors[i], "bound_trace": bounds[i]} for i in listed]

    def _remarks(self) -> list[str]:
        remarks = []
        if self.problem.system.count > 12:
            remarks.append("The table lists the 12 nodes with the largest error.")
        if self.lost_runs:
            remarks.append(
                f"{self.lost_runs:,} run(s) passed {LOST:,.0f} times the median squared error, and "
                f"{self.overflowed_runs:,} of them overflowed. They are in the mean; without them it is "
                f"{self.mse_tracking[1:].mean():.5g}."
            )
        if self.saturated:
            remarks.append("Some samples were outside a link's range and were clipped; the bound does not cover that.")
        if self.diverges_at is not None:
            remarks.append(f"The bound diverges: it passes 1,000 times its early size at step {self.diverges_at}.")
        return remarks + [f"Assumes: {text}" for text in self.assumptions]
