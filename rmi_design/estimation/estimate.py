"""What an estimator made of a record, and whether the record agrees with the model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..design.analysis import traces
from ..gains.constraint import MET
from ..numerics.blocks import Matrices, variances
from ..numerics.linalg import Array
from ..report.result import Result
from ..system.problem import Problem

# The chance of calling a right model wrong, if its innovations were independent and Gaussian.
FALSE_ALARM = 1e-4


@dataclass(repr=False, eq=False)
class Estimate(Result):
    """`states[k]` and `bounds[k]` for k = 0 and then one per sample.

    `innovations` and `innovation_bounds` have a row per sample, with NaN where an entry was not used.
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

    _title = "Estimate"
    _keys = (
        *("form", "guarantee", "assumptions", "consistent", "inconsistent_outputs", "innovation_ratio"),
        *("missing", "limit_met", "notes", "state_names", "states", "variances", "bounds"),
    )

    @property
    def form(self) -> str:
        return self.problem.form

    @property
    def state_names(self) -> list[str]:
        return self.problem.state_names

    @property
    def variances(self) -> Array:
        return variances(self.bounds)

    @property
    def bound_trace(self) -> Array:
        return traces(self.bounds)

    @property
    def missing(self) -> int:
        return int(np.isnan(self.measurements).sum())

    @property
    def limit_met(self) -> bool:
        """Missing samples, or a bound that reads the data, can break a limit that the design met."""
        return bool(self.problem.limits.usage(self.bounds).max() <= MET)

    @cached_property
    def _normalised(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.innovations == 0, 0.0, self.innovations**2 / self.innovation_bounds)

    @cached_property
    def innovation_ratio(self) -> Array:
        """Each output's mean of innovation^2 over its bound: at most about 1 if the model is right."""
        counts = (~np.isnan(self._normalised)).sum(axis=0)
        return np.where(counts > 0, np.nansum(self._normalised, axis=0) / np.maximum(counts, 1), np.nan)

    @cached_property
    def inconsistent_outputs(self) -> list[str]:
        """The outputs whose innovations are too large for their bound, beyond sampling error."""
        from scipy.special import chdtri

        counts = np.maximum((~np.isnan(self._normalised)).sum(axis=0), 1)
        # Fading and bit errors make the tails heavy, so the Gaussian threshold is given half the samples.
        freedom = counts / 2
        allowed = chdtri(freedom, FALSE_ALARM / max(len(counts), 1)) / freedom
        over = self.innovation_ratio > allowed
        return [name for name, bad in zip(self.problem.output_names, over, strict=True) if bad]

    @property
    def consistent(self) -> bool:
        return not self.inconsistent_outputs

    def _facts(self) -> list[tuple[str, Any]]:
        seen = self.innovation_ratio[~np.isnan(self.innovation_ratio)]
        facts: list[tuple[str, Any]] = [
            ("samples", f"{len(self.measurements):,} rows, {self.missing:,} entries missing"),
            ("form", self.form),
            ("guarantee", self.guarantee),
            ("mean bound trace", float(self.bound_trace[1:].mean()) if len(self.measurements) else None),
            (
                "innovations over bound",
                f"{seen.min():.3g} to {seen.max():.3g}, by output" if seen.size else None,
            ),
            ("consistent with the model", self.consistent),
        ]
        return facts + [("limit met", self.limit_met)] * bool(self.problem.limits)

    def _remarks(self) -> list[str]:
        remarks = list(self.notes)
        if not self.consistent:
            names = ", ".join(self.inconsistent_outputs[:10]) + ", ..." * (len(self.inconsistent_outputs) > 10)
            remarks.append(
                f"The innovations of {names} are larger than the model allows, so the bound cannot be trusted. "
                "Check A, Q, R, the initial state and the units."
            )
        elif self.guarantee == "exact" and len(self.measurements) >= 50 and (self.innovation_ratio < 0.4).any():
            remarks.append("Some innovations are far smaller than the model predicts: Q or R may be overstated.")
        return remarks + [f"Assumes: {text}" for text in self.assumptions]
