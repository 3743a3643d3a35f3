"""Arithmetic expressions from problem files. They are parsed and interpreted here, never run as code."""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from .. import ceilings
from ..errors import ProblemError, unknown

# Each function of a, or operation on a and b, with its derivative by each argument.
FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "sin": (np.sin, "cos(a)"),
    "cos": (np.cos, "-sin(a)"),
    "tan": (np.tan, "1/cos(a)^2"),
    "asin": (np.arcsin, "1/sqrt(1 - a*a)"),
    "acos": (np.arccos, "-1/sqrt(1 - a*a)"),
    "atan": (np.arctan, "1/(1 + a*a)"),
    "sinh": (np.sinh, "cosh(a)"),
    "cosh": (np.cosh, "sinh(a)"),
    "tanh": (np.tanh, "1 - tanh(a)^2"),
    "exp": (np.exp, "exp(a)"),
    "log": (np.log, "1/a"),
    "log10": (np.log10, "1/(a*log(10))"),
    "sqrt": (np.sqrt, "0.5/sqrt(a)"),
    "abs": (np.abs, "sign(a)"),
    "sign": (np.sign, "0"),
    "floor": (np.floor, "0"),
    "ceil": (np.ceil, "0"),
}
OPERATIONS: dict[str, tuple[Any, ...]] = {
    "+": (np.add, "1", "1"),
    "-": (np.subtract, "1", "-1"),
    "*": (np.multiply, "b", "a"),
    "/": (np.divide, "1/b", "-a/(b*b)"),
    "**": (np.power, "b*a^(b - 1)", "a^b*log(a)"),
    "mod": (np.mod, "1", "-floor(a/b)"),
    # At a tie, the first argument counts.
    "min": (np.minimum, "min(1 + sign(b - a), 1)", "max(sign(a - b), 0)"),
    "max": (np.maximum, "min(1 + sign(a - b), 1)", "max(sign(b - a), 0)"),
}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "mod"}
_CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}
_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | {"\u03c0": "pi", "\u00b2": "^2", "\u00b3": "^3"}
)

# A parsed expression is a number, a variable's name, or (operation, argument, ...).
Tree = Any


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def missing_variable(name: str, variables: tuple[str, ...]) -> ProblemError:
    """The error for a state or an input that the node does not have."""
    own = [each for each in variables if each[0] == name[0]]
    kind, source = ("state", "") if name[0] == "x" else ("input", "; the columns of its Bu count them, and may be zero")
    listed = "none" if not own else f"only {own[0]}" if len(own) == 1 else f"{own[0]} to {own[-1]}"
    return ProblemError(f"unknown name {name!r}: of the {kind}s, the node has {listed}{source}")


def _convert(node: ast.AST, variables: tuple[str, ...], depth: int) -> Tree:
    if depth > ceilings.EXPRESSION_DEPTH:
        raise ProblemError(f"it nests more than {ceilings.EXPRESSION_DEPTH} operations")
    arguments: list[Any]
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if not abs(value) <= float(np.finfo(float).max):
                raise ProblemError("a number in it is too large")
            return np.float64(value)
        case ast.Name(id=name):
            if name in variables:
                return name
            if name in _CONSTANTS:
                return np.float64(_CONSTANTS[name])
            if re.fullmatch(r"[xu]\d*", name) and variables == ("k",):
                raise ProblemError(f"only f and h may depend on {name}: the matrices are the linear part")
            if re.fullmatch(r"[xu]\d+", name) and "x1" in variables:
                raise missing_variable(name, variables)
            raise unknown("name", name, [*variables, "pi", "e"])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            inside = _convert(operand, variables, depth + 1)
            if isinstance(sign, ast.UAdd):
                return inside
            return -inside if isinstance(inside, float) else ("*", np.float64(-1), inside)
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _SYMBOLS:
            name, arguments = _SYMBOLS[type(op)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS and name not in OPERATIONS:
                raise unknown("function", name, [*FUNCTIONS, "min", "max", "mod"])
            if len(arguments) != (count := 1 if name in FUNCTIONS else 2):
                raise ProblemError(f"{name} takes {count} argument(s), found {len(arguments)}")
        case ast.Tuple():
            raise ProblemError("a comma stands in it; write decimals with a point")
        case _:
            raise ProblemError("only numbers, + - * / ^ and the documented functions are allowed")
    tree = (name, *(_convert(argument, variables, depth + 1) for argument in arguments))
    if not all(isinstance(part, float) for part in tree[1:]):
        return tree
    folded = evaluate(tree, {})
    if not np.isfinite(folded):
        raise ProblemError("its value overflows or is not a real number")
    return folded


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    return (FUNCTIONS.get(tree[0]) or OPERATIONS[tree[0]])[0](*(evaluate(part, values) for part in tree[1:]))


def substituted(tree: Tree, parts: Mapping[str, Tree]) -> Tree:
    if not isinstance(tree, tuple):
        return parts.get(tree, tree) if isinstance(tree, str) else tree
    return tree[0], *(substituted(part, parts) for part in tree[1:])


def derivative(tree: Tree, by: str) -> Tree:
    """By the chain rule."""
    if not isinstance(tree, tuple) or by not in variables_of(tree):
        return np.float64(isinstance(tree, str) and tree == by)
    (_, *rules), terms = FUNCTIONS.get(tree[0]) or OPERATIONS[tree[0]], []
    for rule, part in zip(rules, tree[1:], strict=True):
        if by in variables_of(part):
            outer = substituted(parse(rule, ("a", "b")).tree, dict(zip("ab", tree[1:], strict=False)))
            terms.append(("*", outer, derivative(part, by)) if isinstance(part, tuple) else outer)
    return ("+", *terms) if len(terms) == 2 else terms[0]


def text_of(tree: Tree) -> str:
    """For a message."""
    if not isinstance(tree, tuple):
        return tree if isinstance(tree, str) else f"{tree:g}"
    if tree[0][0].isalpha():
        return f"{tree[0]}({', '.join(map(text_of, tree[1:]))})"
    parts = (
        f"({text_of(part)})" if isinstance(part, tuple) and not part[0][0].isalpha() else text_of(part)
        for part in tree[1:]
    )
    return f" {tree[0].replace('**', '^')} ".join(parts)


def variables_of(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(variables_of, tree[1:]))
    return {tree} if isinstance(tree, str) else set()


def is_affine(tree: Tree, names: Collection[str]) -> bool:
    """Whether its form proves that its derivatives by these variables read none of them."""
    if not isinstance(tree, tuple):
        return True
    reads = [not variables_of(part).isdisjoint(names) for part in tree[1:]]
    linear = tree[0] in "+-" or (tree[0] == "*" and not all(reads)) or (tree[0] == "/" and not reads[1])
    return not any(reads) or (linear and all(is_affine(part, names) for part in tree[1:]))


def parity(tree: Tree, name: str) -> int:
    """1 if its form proves it even in this variable, -1 if odd, and else 0."""
    if not isinstance(tree, tuple):
        return -1 if isinstance(tree, str) and tree == name else 1
    match tree[0], tree[1:], [parity(part, name) for part in tree[1:]]:
        case (_, _, [1] | [1, 1]) | ("cos" | "cosh" | "abs", _, [-1]):
            return 1
        case ("sin" | "tan" | "asin" | "atan" | "sinh" | "tanh" | "sign", _, [-1]) | ("+" | "-", _, [-1, -1]):
            return -1
        case "*" | "/", _, [first, second]:
            return first * second
        case "**", (_, float(power)), [-1, _] if power.is_integer():
            return -1 if power % 2 else 1
    return 0


def _slope_in_time(tree: Tree) -> float | None:
    """The a of a tree that is a k + b, where b does not read k. None if it has any other form."""
    if not isinstance(tree, tuple):
        return 1.0 if isinstance(tree, str) and tree == "k" else 0.0
    slopes = [_slope_in_time(part) for part in tree[1:]]
    if None in slopes:
        return None
    match tree[0], tree[1:], slopes:
        case "+" | "-" as sign, _, [float(first), float(second)]:
            return first + second if sign == "+" else first - second
        case ("*", (float(factor), _), [_, float(slope)]) | ("*", (_, float(factor)), [float(slope), _]):
            return float(factor * slope)
        case "/", (_, float(divisor)), [float(slope), _] if divisor:
            return float(slope / divisor)
    return None if any(slopes) else 0.0


def _repeats(tree: Tree, period: int) -> bool:
    """Whether k stands only in the arguments of periodic functions, which one period moves by whole turns."""
    if not isinstance(tree, tuple):
        return not (isinstance(tree, str) and tree == "k")
    match tree:
        case "sin" | "cos", argument:
            turn = 2 * np.pi
        case "tan", argument:
            turn = np.pi
        case "mod", argument, float(turn):
            pass
        case "**", float(base), argument if base == -1:
            turn = 2.0
        case _:
            argument, turn = None, 0.0
    if turn and (slope := _slope_in_time(argument)) is not None:
        turns = slope * period / turn
        # Only the rounding of the constants may keep it from a whole number.
        if abs(turns - round(turns)) <= 1e-14 * abs(turns):
            return True
    return all(_repeats(part, period) for part in tree[1:])


class Expression:
    """A parsed expression, evaluated on floats or arrays of floats."""

    def __init__(self, text: str, variables: tuple[str, ...]) -> None:
        try:
            if len(text) > ceilings.EXPRESSION_CHARACTERS:
                raise ProblemError(f"it is longer than {ceilings.EXPRESSION_CHARACTERS:,} characters")
            source = re.sub(r"\.([*/^])", r"\1", text.translate(_PASTED)).replace("^", "**")
            source = " ".join(source.lower().split())
            if "#" in source:
                raise SyntaxError
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", SyntaxWarning)
                self.tree = _convert(ast.parse(source, mode="eval").body, variables, 0)
        except ProblemError as error:
            raise ProblemError(f"cannot read {_quoted(text)}: {error}") from None
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ProblemError(
                f"cannot read {_quoted(text)} as arithmetic; check the brackets, and write products with *"
            ) from None
        self.constant = isinstance(self.tree, float)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return evaluate(self.tree, values)

    def repeats(self, period: int) -> bool:
        """Whether its form proves that it repeats in k with this period."""
        return _repeats(self.tree, period)


@lru_cache(maxsize=4096)
def parse(text: str, variables: tuple[str, ...] = ("k",)) -> Expression:
    return Expression(text, variables)


def _split_row(row: str) -> list[str]:
    """Entries end at a comma or, as in MATLAB, at a space between two operands ("1 -2" but not "1 - 2")."""
    entries, depth, start, by_space = [], 0, 0, False
    for match in re.finditer(r"[()]|\s*,\s*|(?<=[\w.)])\s+(?=[\w(]|\.\d|[-+]\S)", row):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0 and match[0] not in "()":
            by_space |= "," not in match[0]
            entries.append(row[start : match.start()])
            start = match.end()
    if by_space and re.search(r"\d,\d", re.sub(r"\([^()]*\)", "", row)):
        raise ProblemError(f"{_quoted(row)} looks like decimal commas; write decimals with a point")
    return [*entries, row[start:]]


def matlab_rows(text: str) -> list[list[str]]:
    """The entries of a matrix written as "[a, b; c, d]"."""
    if len(text) > ceilings.MATRIX_TEXT_CHARACTERS:
        raise ProblemError("the matrix is too long to write inline; keep it in a .npy, .mat or CSV file")
    body = text.translate(_PASTED).strip().rstrip(";").rstrip()
    if not body.endswith("]") or "[" in body[1:]:
        raise ProblemError(f'cannot read {_quoted(text)}: write a matrix as "[a, b; c, d]"')
    rows = (row.strip().rstrip(",") for row in re.split(r"[;\r\n]", body[1:-1]))
    return [_split_row(row) for row in rows if row]
