"""Time: the estimator's form, how long tables are, and how they are read.

A stack is an array with time as its first axis. It has one entry if it is constant. It is read modulo its
length, so a stack over one period serves for ever.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from .linalg import Array

Value = TypeVar("Value")
FormName = Literal["filter", "predictor"]


@dataclass(frozen=True)
class Form:
    """gains[k] multiplies y(k + lead)."""

    name: FormName
    lead: int

    @property
    def predicts_first(self) -> bool:
        return self.lead == 1

    def sampled(self, k: Any) -> Any:
        """The time of the sample that gains[k] multiplies."""
        return k + self.lead

    def measured(self, now: Value, following: Value) -> Value:
        """Of something at k and at k + 1, the one that this sample reads."""
        return following if self.predicts_first else now

    @property
    def sample(self) -> str:
        return self.measured("y(k)", "y(k+1)")

    @property
    def recursion(self) -> str:
        return f"x^(k+1) = prediction + gains[k] ({self.sample} - expected {self.sample})"


FORMS: dict[str, Form] = {"filter": Form("filter", 1), "predictor": Form("predictor", 0)}


class Period(int):
    """The length of a table that repeats for ever.

    Code can only be probed at some steps. `probed` names the values that were tabulated with nothing more to go on.
    """

    @cached_property
    def probed(self) -> set[str]:
        return set()


@dataclass(frozen=True)
class Clock:
    """How many entries each kind of table needs. `horizon` is a `Period` if time does not end.

    A plant in continuous time has constant matrices, but its f reads the k of the problem that it is `sampled_for`.
    """

    horizon: int
    form: Form
    sampled_for: int | None = None

    @property
    def infinite(self) -> bool:
        return isinstance(self.horizon, Period)

    def anew(self) -> "Clock":
        """The same clock, with no record of what was probed."""
        return Clock(Period(self.horizon), self.form) if self.infinite else self

    @property
    def probed(self) -> set[str]:
        return self.horizon.probed if isinstance(self.horizon, Period) else set()

    @property
    def steps(self) -> int:
        """For what drives the plant."""
        return self.horizon

    @property
    def steps_of_f(self) -> int:
        return self.sampled_for or self.horizon

    @property
    def samples(self) -> int:
        """For the sensors and the links."""
        return self.horizon if self.infinite else self.horizon + self.form.lead

    @property
    def instants(self) -> int:
        """For what is asked of every bound."""
        return self.horizon if self.infinite else self.horizon + 1


def at(stack: Array, k: int | Array) -> Array:
    """Entry k of a stack, or the entries for an array of k. A constant keeps no time axis."""
    return stack[k % len(stack)] if len(stack) > 1 else stack[0]


def as_stack(matrix: Array) -> Array:
    """A constant matrix gets a time axis."""
    return matrix if matrix.ndim > 2 else matrix[None]


def over(stack: Array, first: int, count: int) -> Array:
    """`count` entries from k = first; a constant is broadcast, not copied."""
    if len(stack) == 1:
        return np.broadcast_to(stack, (count, *stack.shape[1:]))
    if first + count <= len(stack):
        return stack[first : first + count]
    return at(stack, first + np.arange(count))
