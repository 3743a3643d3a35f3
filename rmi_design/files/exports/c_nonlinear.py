"""The expressions of f and h as C statements, with a block for each use of a function."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...effects.plant.nonlinearity import Nonlinearity
from ...effects.plant.remainder import Remainder
from ...errors import ProblemError
from ...numerics.clock import as_stack
from ...numerics.linalg import Array
from ...system.system import System
from ...values.expressions import Tree, substituted
from ...values.functions import Formulas
from .c_text import CStyle, Source

# Any other function has its own name in <math.h>. {f} ends the name of a float's.
WRITTEN = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    "**": "pow{f}({0}, {1})",
    "abs": "fabs{f}({0})",
    "sign": "($real)(({0} > 0) - ({0} < 0))",
    "mod": "{0} - {1} * floor{f}({0} / {1})",
    "min": "{0} <= {1} ? {0} : {1}",
    "max": "{0} >= {1} ? {0} : {1}",
}


class Places(NamedTuple):
    """The network's rows, states and inputs that the code has, in the order of its arrays."""

    rows: Array
    states: Array
    inputs: Array


class Use(NamedTuple):
    """One function on the states `arguments` x and on these `inputs`. Its values enter by the stack `into`."""

    f: Nonlinearity
    formulas: Formulas
    arguments: Array
    inputs: Array
    into: Array


def _uses(term: Remainder, rows: Array) -> Iterator[Use]:
    """Those that move some of these rows."""
    into, arguments = term.matrices(0)
    into = as_stack(into if term.into is None else term.into)
    into = np.pad(into, ((0, 0), (0, rows.max(initial=0)), (0, 0)))[:, rows]
    for f, _, *indices, _ in term.groups:
        if not isinstance(f.f, Formulas) or not isinstance(f.given, Formulas | None):
            raise ProblemError(
                f"{f.where}: the C export writes expressions, and cannot translate a Python function; give it as text, "
                "or export the gains to .mat or .csv"
            )
        for reads, moves, inputs in zip(*indices, strict=True):
            if into[..., moves].any():
                yield Use(f, f.f, arguments[reads], inputs, into[..., moves])


def read_for(term: Remainder | None, rows: Array) -> tuple[list[int], list[int]]:
    """The states and the inputs that these rows need."""
    states: list[int] = []
    inputs: list[int] = []
    for f, formulas, arguments, own, _ in () if term is None else _uses(term, rows):
        read = np.isin(formulas.names, list(formulas.variables)) | f.centre.any(axis=0)
        states += np.flatnonzero(arguments[read].any(axis=0)).tolist()
        inputs += own[formulas.inputs_read].tolist()
    return states, inputs


class _Block:
    """Each value gets a constant when it is first needed, so that none is unused or worked out twice."""

    def __init__(self, style: CStyle, variables: dict[str, str]) -> None:
        self.style, self.variables = style, variables
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def value(self, tree: Tree) -> str:
        if isinstance(tree, float):
            return f"({self.style.number(tree)})"
        if isinstance(tree, str):
            text = self.variables[tree]
        else:
            text = WRITTEN.get(tree[0], tree[0] + "{f}({0})").format(*map(self.value, tree[1:]), f=self.style.suffix)
        if text not in self._names:
            self._names[text] = f"t{len(self._names)}"
            self.lines.append(f"const $real {self._names[text]} = {text};")
        return self._names[text]


def _continued(f: Nonlinearity, trees: list[Tree]) -> list[Tree]:
    """f(clip x) + centre (x - clip x)."""
    sides = {name: side for name, side in f.domain.ranges.items() if name in f.domain.states}
    clipped = {name: ("min", ("max", name, low), high) for name, (low, high) in sides.items()}
    trees = [substituted(tree, clipped) for tree in trees]
    for row, column in np.argwhere(f.centre):
        if (name := f.domain.states[column]) in clipped:
            trees[row] = "+", trees[row], ("*", f.centre[row, column], ("-", name, clipped[name]))
    return trees


class Nonlinear:
    """Writes f and h. Fixed gains continue them from their region, and `online` ones need their Jacobians.

    `start` and `stored` are statements for `init` and for the end of a step.
    """

    def __init__(self, source: Source, system: System, online: bool) -> None:
        self.source, self.system, self.online, self._tables = source, system, online, 0
        functions = [f for term in system.nonlinear for f in term.functions]
        self._time, self.start, self.stored = "k", "", ""
        if functions:
            source.include_math()
        formulas = (own for f in functions for own in (f.f, f.given) if own is not None)
        if system.clock.infinite and not all(own.repeats(system.horizon) for own in formulas):
            source.fields.append("double time; /* the steps so far, which f or h reads */")
            self._time, self.start, self.stored = "estimator->time", "estimator->time = 0;", "estimator->time += 1;"

    def _weights(self, into: Array) -> dict[int, str]:
        """By row, the factor on a value."""
        rows = np.flatnonzero(into.any(axis=0)).tolist()
        if (into == into[0]).all():
            return {row: self.source.style.number(into[0, row]) for row in rows}
        self._tables += 1
        self.source.table(f"into{self._tables}", into[:, rows])
        return {row: f"${{p}}_into{self._tables}[k][{j}]" for j, row in enumerate(rows)}

    def _use(self, use: Use, places: Places, x: str, u: str, lead: int, update: str, jacobian: str) -> list[str]:
        (f, formulas, arguments, inputs, into), online = use, self.online
        # Each argument is a sum of the code's states, with these signs. It reads no past state.
        arguments = (arguments @ np.eye(arguments.shape[1], self.system.stack.total))[:, places.states]
        along = [{j: "-" if a[j] < 0 else "+" for j in np.flatnonzero(a)} for a in arguments]
        texts = [" ".join(f"{sign} {x}[{j}]" for j, sign in own.items()).removeprefix("+ ") for own in along]
        texts += [f"{u}[{j}]" for j in np.searchsorted(places.inputs, inputs)] + [f"($real)({self._time} + {lead})"]
        block = _Block(self.source.style, dict(zip((*formulas.names, *formulas.inputs, "k"), texts, strict=True)))
        trees = _continued(f, formulas.trees) if f.clips and not online else formulas.trees
        slopes = f.given.trees if isinstance(f.given, Formulas) else formulas.slopes
        for row, tree in enumerate(trees):
            for i, weight in self._weights(into[..., row]).items():
                block.lines.append(f"{update.format(i)} {weight} * {block.value(tree)};")
                for slope, own in zip(slopes[row * f.size :], along if online else (), strict=False):
                    for j, sign in own.items() if slope else ():
                        block.lines.append(f"{jacobian}[{i}][{j}] {sign}= {weight} * {block.value(slope)};")
        return ["{", *(f"    {line}" for line in block.lines), "}"]

    def _statements(self, name: str, places: Places, mode: str, *texts: str, lead: int = 0) -> str:
        """Under Switching, `mode` is the index into the tables of the modes."""
        system, (x, u, update, jacobian), lines = self.system, texts, []
        if self.online and getattr(system, name) is not None:
            lines.append(f"$real {jacobian}[{len(places.rows)}][${{P}}_SIZE] = {{{{0}}}};")
        for number, term in enumerate(getattr(each, name) for each in system.each_mode):
            for use in () if term is None else _uses(term, places.rows):
                lines += [f"if ({mode} / {system.horizon}L == {number})"] if system.switched else []
                lines += self._use(use, places, x, u, lead, update, jacobian)
        return "\n".join(lines)

    def plant(self, places: Places) -> str:
        """Statements that add f to the prediction, and online put its Jacobian in F."""
        return self._statements("f", places, "moved", "estimator->x", "u", "prediction[{}] +=", "F")

    def sensors(self, places: Places, shown: str) -> str:
        """Statements that take h off the innovations, and online put its Jacobian in G."""
        form = self.system.form
        read = form.measured("estimator->x", "prediction")
        return self._statements("h", places, "sampled", read, shown, "innovation[{}] -=", "G", lead=form.lead)
