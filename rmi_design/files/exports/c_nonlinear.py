"""The expressions of f and h as C statements, with a block for each use of a function."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...effects.plant.nonlinearity import Nonlinearity
from ...effects.plant.remainder import Remainder
from ...errors import ProblemError
from ...numerics.clock import as_stack
from ...numerics.linalg import Array
from ...system.system import System
from ...values.expressions import Tree, variables_of
from ...values.functions import Formulas
from .c_text import Source

_SIGN = "($real)(({a} > 0) - ({a} < 0))"
# The value, and the derivative by each argument, as in `values.expressions`. {f} ends the name of a float's function.
RULES = {
    "sin": ("sin{f}({a})", "cos{f}({a})"),
    "cos": ("cos{f}({a})", "-sin{f}({a})"),
    "tan": ("tan{f}({a})", "1 + {value} * {value}"),
    "asin": ("asin{f}({a})", "1 / sqrt{f}(1 - {a} * {a})"),
    "acos": ("acos{f}({a})", "-1 / sqrt{f}(1 - {a} * {a})"),
    "atan": ("atan{f}({a})", "1 / (1 + {a} * {a})"),
    "sinh": ("sinh{f}({a})", "cosh{f}({a})"),
    "cosh": ("cosh{f}({a})", "sinh{f}({a})"),
    "tanh": ("tanh{f}({a})", "1 - {value} * {value}"),
    "exp": ("exp{f}({a})", "{value}"),
    "log": ("log{f}({a})", "1 / {a}"),
    "log10": ("log10{f}({a})", "1 / ({a} * log{f}(10))"),
    "sqrt": ("sqrt{f}({a})", "1 / (2 * {value})"),
    "abs": ("fabs{f}({a})", _SIGN),
    "sign": (_SIGN, "0"),
    "floor": ("floor{f}({a})", "0"),
    "ceil": ("ceil{f}({a})", "0"),
    "+": ("{a} + {b}", "1", "1"),
    "-": ("{a} - {b}", "1", "-1"),
    "*": ("{a} * {b}", "{b}", "{a}"),
    "/": ("{a} / {b}", "1 / {b}", "-{value} / {b}"),
    "**": ("pow{f}({a}, {b})", "{b} * pow{f}({a}, {b} - 1)", "{value} * log{f}({a})"),
    "mod": ("{a} - {b} * floor{f}({a} / {b})", "1", "-floor{f}({a} / {b})"),
    "min": ("{a} <= {b} ? {a} : {b}", "($real)({a} <= {b})", "($real)({a} > {b})"),
    "max": ("{a} >= {b} ? {a} : {b}", "($real)({a} >= {b})", "($real)({a} < {b})"),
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
    """Each value gets a constant when it is first needed. So none is unused, and the text grows as the tree does."""

    def __init__(self, source: Source, variables: dict[str, str]) -> None:
        self.style, self.variables = source.style, variables
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def named(self, text: str) -> str:
        if text not in self._names:
            self._names[text] = f"t{len(self._names)}"
            self.lines.append(f"const $real {self._names[text]} = {text};")
        return self._names[text]

    def _filled(self, rule: str, tree: Tree) -> str:
        texts = {name: self.value(part) for name, part in zip("ab", tree[1:], strict=False) if f"{{{name}}}" in rule}
        texts |= {"value": self.value(tree)} if "{value}" in rule else {}
        return rule.format(f=self.style.suffix, **texts)

    def value(self, tree: Tree) -> str:
        if isinstance(tree, tuple):
            return self.named(self._filled(RULES[tree[0]][0], tree))
        return self.named(self.variables[tree]) if isinstance(tree, str) else f"({self.style.number(tree)})"

    def slope(self, tree: Tree, by: str) -> str:
        """Of a tree that reads this variable."""
        if not isinstance(tree, tuple):
            return "1"
        pairs = [pair for pair in zip(RULES[tree[0]][1:], tree[1:], strict=True) if by in variables_of(pair[1])]
        return self.named(" + ".join(f"({self._filled(rule, tree)}) * {self.slope(part, by)}" for rule, part in pairs))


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

    def _continued(self, block: _Block, f: Nonlinearity, row: int, whole: Mapping[str, str]) -> str:
        """centre (x - clip x)."""
        clipped = [(name, slope) for name, slope in zip(f.domain.states, f.centre[row], strict=True) if slope]
        return "".join(
            f" + {block.value(slope)} * ({block.named(whole[name])} - {block.value(name)})"
            for name, slope in clipped
            if block.variables[name] != whole[name]
        )

    def _use(self, use: Use, places: Places, x: str, u: str, lead: int, update: str, jacobian: str) -> Iterator[str]:
        (f, formulas, arguments, inputs, into), style = use, self.source.style
        states = {int(state): j for j, state in enumerate(places.states)}
        along = {
            name: {states[i]: a[i] for i in np.flatnonzero(a).tolist() if i in states}
            for name, a in zip(formulas.names, arguments, strict=True)
        }
        whole = {name: " ".join(f"{'+-'[int(a < 0)]} {x}[{j}]" for j, a in own.items()) for name, own in along.items()}
        whole = {name: text.removeprefix("+ ") for name, text in whole.items()}
        given = {
            name: f"{u}[{np.searchsorted(places.inputs, j)}]" for name, j in zip(formulas.inputs, inputs, strict=True)
        }
        block = _Block(self.source, whole | given | {"k": f"($real)({self._time} + {lead})"})
        for name, side in f.domain.ranges.items() if f.clips and not self.online else ():
            if name in whole:
                low, high = map(style.number, side)
                block.variables[name] = f"fmin{style.suffix}(fmax{style.suffix}({whole[name]}, {low}), {high})"
        for row, tree in enumerate(formulas.trees):
            weights = self._weights(into[..., row]) if into[..., row].any() else {}
            value = block.value(tree) + self._continued(block, f, row, whole) if weights else ""
            block.lines += [f"{update.format(i)} {weight} * ({value});" for i, weight in weights.items()]
            for column, name in enumerate(formulas.names if self.online and weights else ()):
                if isinstance(f.given, Formulas):
                    slope = block.value(f.given.trees[row * f.size + column])
                elif name in variables_of(tree):
                    slope = block.slope(tree, name)
                else:
                    continue
                for j, a in along[name].items():
                    sign = "-=" if a < 0 else "+="
                    block.lines += [f"{jacobian}[{i}][{j}] {sign} {weight} * {slope};" for i, weight in weights.items()]
        yield from ["{", *(f"    {line}" for line in block.lines), "}"]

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
