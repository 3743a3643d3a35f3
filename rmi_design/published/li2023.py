"""Li, Hou, Yang, Bu and Sun: "Finite-horizon variance-constrained H-infinity estimation for complex
networks subject to dynamical bias using binary encoding schemes". The variance half, (36) and (37).

R(k+1) is eliminated: at the optimum it equals the right side of (29). Its state block does not depend
on the gain, and its error block is the tight step with the paper's factor 3 on the output noises.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from ..bounds.base import Guarantee, OwnInequalities, OwnStatement
from ..bounds.terms.method import LoopMethod
from ..bounds.terms.promise import link_assumptions
from ..bounds.terms.rule import Move
from ..errors import ProblemError
from ..gains.picker import Choice
from ..gains.quadratic import Quadratic
from ..gains.solvers.backends import Backend
from ..lowering.view import FIXED, Sample, View
from ..numerics.linalg import Array
from ..system.problem import Problem
from .li2023_storage import StoragePicker
from .paper import Paper


class Li2023(Paper, OwnInequalities):
    key = "li2023"
    cite = "Li et al. 2023"
    form = "predictor"
    covers = frozenset({"bias", "multiplicative", "binary-encoding"})
    reads_data = False

    def __init__(self, problem: Problem, view: View = FIXED) -> None:
        super().__init__(problem, view)
        self._tight = LoopMethod(problem)

    def move(self, k: int, bound: Array, usable: Array | None, sample: Sample | None) -> Move:
        step = self._tight.move(k, bound, usable, None).step
        assert isinstance(step, Quadratic) and step.V is not None
        return Move(replace(step, V=3 * step.V))

    def own_picker(self, backend: Backend) -> Callable[[int, Move], Choice]:
        if backend.solver == "closed-form":
            raise ProblemError(
                f'the inequalities of {self.cite} have no closed form; use solver="auto" or method="tight"'
            )
        storage = StoragePicker(self.problem, self.structure, backend)

        def choose(k: int, move: Move) -> Choice:
            assert isinstance(move.step, Quadratic)
            return storage.pick(k, move.step, self.constraints(k + 1))

        return choose

    def own_statement(self, backend: Backend, steps: Sequence[Move]) -> OwnStatement:
        storage = StoragePicker(self.problem, self.structure, backend)
        for k, move in enumerate(steps[:-1]):
            storage.pick(k, cast(Quadratic, move.step), self.constraints(k + 1))
        return storage.statement(len(steps) - 1)

    def promise(self) -> tuple[Guarantee, list[str]]:
        return "guaranteed", link_assumptions(self._tight.lowering)
