"""A network, a horizon and the requirements, checked as a whole."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import ceilings
from ..errors import ProblemError, require_choice, unknown
from ..gains.structure import Structure
from ..model.network import Network
from ..model.node import Node
from ..model.requirements import HInfinity, VarianceLimit
from ..values import series
from .limits import Limits
from .system import System
from .weights import Weights

STRUCTURES = ("per-node", "neighbors", "full")


@dataclass(frozen=True, eq=False)
class Problem:
    """What to design. `structure` is "per-node", "neighbors", "full" or a 0/1 mask (states by outputs).

    `limit` is one VarianceLimit or several. `published` holds the scalars of method="published".
    """

    network: Network
    horizon: int
    _: KW_ONLY
    form: str = "filter"
    structure: Any = "per-node"
    limit: VarianceLimit | Sequence[VarianceLimit] | None = None
    hinf: HInfinity | None = None
    published: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.network, Node):
            vars(self)["network"] = Network([self.network])
        for name, kind in (("network", Network), ("hinf", HInfinity | None), ("published", Mapping)):
            if not isinstance(getattr(self, name), kind):
                expected = {"network": "a Network", "hinf": "an HInfinity", "published": "a table of scalars"}
                raise ProblemError(f"{name}: expected {expected[name]}, found {getattr(self, name)!r}")
        vars(self)["horizon"] = series.whole(self.horizon, "horizon", 1, ceilings.HORIZON)
        require_choice("form", self.form, ("filter", "predictor"))
        self._check()

    def _check(self) -> None:
        """Build the tables now, so that bad input fails here and not in the middle of a design."""
        self.system, self.limits, self.weights  # noqa: B018
        if isinstance(self.structure, str) and not self.structure.lstrip().startswith("["):
            require_choice("structure", self.structure, STRUCTURES)
        else:
            self.pattern  # noqa: B018

    @cached_property
    def system(self) -> System:
        return System(self.network, self.horizon, self.form == "filter")

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.limit, self.system)

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.hinf or HInfinity(1.0), self.system)

    @property
    def per_node(self) -> bool:
        return isinstance(self.structure, str) and self.structure == "per-node"

    @cached_property
    def pattern(self) -> Structure:
        """The free entries of one lag's gain."""
        system = self.system
        rows, columns = system.states.owner, system.outputs.owner
        if self.per_node:
            return Structure(rows[:, None] == columns)
        if isinstance(self.structure, str) and self.structure == "neighbors":
            return Structure(system.coupling.neighbors()[np.ix_(rows, columns)])
        if isinstance(self.structure, str) and self.structure == "full":
            return Structure(np.ones((len(rows), len(columns))))
        given = series.Series(self.structure, "structure")
        if given.shape == (system.count, system.count) != (len(rows), len(columns)):
            mask = given.matrix(system.count, system.count)[0][np.ix_(rows, columns)]
        else:
            mask = given.matrix(len(rows), len(columns))[0]
        if given.is_scalar or not np.isin(mask, (0, 1)).all():
            raise ProblemError("structure: expected a mask of 0 and 1, found other values")
        return Structure(mask)

    @property
    def state_names(self) -> list[str]:
        return self.system.state_names

    @property
    def output_names(self) -> list[str]:
        return self.system.output_names

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some fields changed."""
        for name in changes.keys() - self.__dataclass_fields__.keys():
            raise unknown("field", name, self.__dataclass_fields__, "Problem")
        if changes.keys() & {"network", "horizon", "form"}:
            return replace(self, **changes)
        # The plant's tables are the costly part, and a search changes only the requirements.
        copy = object.__new__(Problem)
        vars(copy).update({name: getattr(self, name) for name in self.__dataclass_fields__}, system=self.system)
        vars(copy).update(changes)
        copy.__post_init__()
        return copy

    def __repr__(self) -> str:
        system = self.system
        wanted = ["a variance limit"] * bool(self.limits) + ([f"gamma {self.hinf.gamma:g}"] if self.hinf else [])
        return (
            f"Problem({system.count} nodes, {system.states.total} states, {system.outputs.total} outputs, "
            f"horizon {self.horizon}, {self.form} form, {' and '.join(wanted) or 'no requirements'})"
        )


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"expected a Problem, found {type(problem).__name__}; load_problem reads a file")
