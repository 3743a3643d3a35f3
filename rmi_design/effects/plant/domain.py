"""What a node's f and h may read, and the region in which that stays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import ProblemError, quoted, unknown
from ...numerics.linalg import Array
from ...values.expressions import missing_variable, text_of
from ...values.functions import Callback, Formulas
from ...values.intervals import FAR, Range, undefined_part
from ...values.series import Series


def usual_values(low: Array, high: Array) -> Array:
    """For inputs that nobody gave: zero if that is within the range, and else its middle, or its one end."""
    middle = (np.where(low > -np.inf, low, high.clip(max=FAR)) + np.where(high < np.inf, high, low.clip(-FAR))) / 2
    return np.where((low <= 0) & (high >= 0), 0.0, middle)


class Domain(NamedTuple):
    """The `states` and then the `inputs` stay between `low` and `high`. `start` is a state among them."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    low: Array
    high: Array
    start: Array

    @classmethod
    def of(cls, node: Any, start: Array, input_count: int, where: str) -> "Domain":
        states = tuple(f"x{j + 1}" for j in range(len(start)))
        inputs = tuple(f"u{j + 1}" for j in range(input_count))
        names, where = (*states, *inputs), f"{where}, region"
        low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        if not isinstance(node.region, Mapping | None):
            raise ProblemError(f'{where}: expected a dict such as {{"x1": (0, 1)}}, found {quoted(node.region)}')
        for key, pair in (node.region or {}).items():
            if (name := str(key).strip().lower()) not in names:
                numbered = name[:1] in ("x", "u") and name[1:].isdecimal()
                raise ProblemError(
                    f"{where}: {missing_variable(name, names) if numbered else unknown('name', key, names)}"
                )
            given = Series(pair, f"{where}, {name}", infinite=True)
            if given.shape not in ((2,), (1, 2)):
                raise ProblemError(f"{where}, {name}: expected a pair (low, high), found {quoted(pair)}")
            j = names.index(name)
            low[j], high[j] = max(low[j], given.data.flat[0]), min(high[j], given.data.flat[1])
            if np.isnan(given.data).any() or not (low[j] <= high[j] and low[j] < FAR and high[j] > -FAR):
                raise ProblemError(f"{where}, {name}: the region is empty; expected low <= high, found {quoted(pair)}")
        return cls(states, inputs, low, high, start.clip(low[: len(states)], high[: len(states)]))

    @property
    def ranges(self) -> dict[str, Range]:
        """Of the variables that have a bound."""
        sides = zip(self.low.clip(-FAR).tolist(), self.high.clip(max=FAR).tolist(), strict=True)
        return {name: side for name, side in zip(self.states + self.inputs, sides, strict=True) if side != (-FAR, FAR)}

    @property
    def bounds_states(self) -> bool:
        return not self.ranges.keys().isdisjoint(self.states)

    @property
    def usual_inputs(self) -> Array:
        return usual_values(self.low, self.high)[len(self.states) :]

    def clipped(self, x: Array) -> Array:
        return x.clip(self.low[: len(self.states)], self.high[: len(self.states)])

    def function(self, value: Any, shape: tuple[int, ...] | None, where: str) -> Formulas | Callback:
        """From what the user wrote. Expressions must be defined in all of the region."""
        if callable(value):
            return Callback(value, shape, where, self.states, self.inputs, np.r_[self.start, self.usual_inputs])
        formulas = Formulas(value, shape, where, self.states, self.inputs)
        box = {name: side for name, side in self.ranges.items() if max(-side[0], side[1]) < FAR}
        for part in filter(None, (undefined_part(tree, box) for tree in formulas.trees if box)):
            raise ProblemError(f"{where}: {text_of(part)} is not defined in all of the region")
        return formulas
