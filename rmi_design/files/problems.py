"""Problem files in TOML and JSON, and the examples that ship with the package."""

import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import ProblemError, quoted, require_choice, warn_of
from ..system.problem import Problem
from .disk import FilePath, as_path, read_text
from .schema import REFERENCE, TOP_KEYS, Builder, spelling

EXAMPLES = (
    "binary-encoding",
    "missing-measurements",
    "quantized",
    "quantized-coarse",
    "event-triggered",
    "round-robin",
    "target",
    "grid",
    "formation",
    "robust",
    "watchers",
    "switching",
    "battery",
)
PREFIX = "example:"


def example_text(name: str) -> str:
    require_choice("example", name, EXAMPLES)
    return (resources.files("rmi_design") / "examples" / f"{name}.toml").read_text(encoding="utf-8")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(key for key in table if keys.count(key) > 1)!r} is given twice")
    return table


def _parse(text: str, name: str, guessed: bool = False) -> Any:
    as_json = name.lower().endswith(".json") or text.lstrip().startswith("{")
    # Pasted from a paper or a web page, these stand for their plain forms even outside a string.
    text = text.replace("\u2212", "-").replace("\u00a0", " ")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
    except RecursionError:
        raise ProblemError(f"{name}: its brackets nest too deeply") from None
    except ValueError as error:
        curly = any(mark in text for mark in "\u201c\u201d\u2018")
        hint = (
            "use straight quotation marks"
            if curly
            else 'expressions and MATLAB-style matrices go in "quotes", and decimals take a point'
        )
        hint = "the file is not UTF-8; save it as that" if guessed else hint
        raise ProblemError(f"{name}: this is not valid {'JSON' if as_json else 'TOML'}: {error}; {hint}") from None


def _assign(place: Any, path: list[str], value: Any, create: bool) -> int:
    """Set the value at `path` and return how many places that was. A name picks from every entry of a list."""
    head, rest = path[0], path[1:]
    if isinstance(place, list) and not head.isdecimal():
        # In a channel, a name belongs to the effect that has it.
        effects = any(isinstance(entry, dict) and "kind" in map(spelling, entry) for entry in place)
        changed = sum(_assign(entry, path, value, False) for entry in place) if effects else 0
        return changed or sum(_assign(entry, path, value, create) for entry in place)
    key: Any
    if isinstance(place, list) and int(head) < len(place):
        key = int(head)
    elif isinstance(place, dict):
        key = next((key for key in place if spelling(key) == spelling(head)), head)
        if key not in place and not create:
            return 0
        place.setdefault(key, {})
    else:
        return 0
    if rest:
        return _assign(place[key], rest, value, create)
    place[key] = value
    return 1


def _assign_everywhere(place: Any, name: str, value: Any) -> int:
    children = place.values() if isinstance(place, dict) else place if isinstance(place, list) else ()
    inside = sum(_assign_everywhere(child, name, value) for child in children)
    return inside + (_assign(place, [name], value, False) if isinstance(place, dict) else 0)


def _overridden(document: dict[str, Any], field: str) -> bool:
    nodes = [
        node for key, value in document.items() if spelling(key) == "node" and isinstance(value, list) for node in value
    ]
    own = [isinstance(node, dict) and spelling(field) in map(spelling, node) for node in nodes]
    return bool(own) and all(own) and spelling(field) != "bias"


def _texts(place: Any) -> Iterator[str]:
    if isinstance(place, str):
        yield place
    for child in place.values() if isinstance(place, dict) else place if isinstance(place, list) else ():
        yield from _texts(child)


@dataclass(frozen=True)
class ProblemFile:
    """A parsed file. Calling it builds the problem, with some values changed."""

    name: str
    document: Any
    folder: Path | None

    @classmethod
    def read(cls, path: FilePath) -> "ProblemFile":
        name = str(as_path(path)) if not isinstance(path, str) else path
        if name.startswith(PREFIX):
            return cls(name, _parse(example_text(name.removeprefix(PREFIX)), name), None)
        if name.lower().endswith((".npz", ".npy", ".mat", ".xlsx", ".csv")):
            raise ProblemError(f"{name}: expected a problem file in TOML or JSON, which can name files of matrices")
        text, guessed = read_text(path)
        return cls(name, _parse(text, name, guessed), Path(path).absolute().parent)

    def changed(self, changes: Mapping[str, Any]) -> "ProblemFile":
        if not isinstance(changes, Mapping):
            raise ProblemError(f"changes: expected a mapping from keys to values, found {quoted(changes)}")
        document = deepcopy(self.document) if changes else self.document
        for name, value in changes.items():
            path = str(name).split(".")
            bare = len(path) == 1 and spelling(name) not in map(spelling, TOP_KEYS)
            if not (_assign_everywhere(document, name, value) if bare else _assign(document, path, value, True)):
                raise ProblemError(
                    f"{self.name}: there is no {name!r} in it to change; give a path such as hinf.gamma or node.0.R"
                )
            if spelling(path[0]) == "defaults" and path[1:] and _overridden(document, path[1]):
                raise ProblemError(
                    f"{self.name}: every node has its own {path[1]}, so {name} has no effect; use node.{path[1]}"
                )
        return ProblemFile(self.name, document, self.folder)

    @property
    def inputs(self) -> list[Path]:
        """The file itself and those that it names."""
        if self.folder is None:
            return []
        texts = [text.strip() for text in _texts(self.document) if len(text) < 1000]
        named = (match[1] if (match := REFERENCE.fullmatch(text)) else text for text in texts)
        paths = (self.folder / name.replace("\\", "/") for name in named)
        return [Path(self.name), *filter(os.path.isfile, paths)]

    def __call__(self, changes: Mapping[str, Any] | None = None) -> Problem:
        document = self.changed(changes or {}).document
        try:
            problem = (builder := Builder(self.folder)).problem(document)
        except ProblemError as error:
            raise ProblemError(f"{self.name}: {error}") from None
        warn_of(builder.notes)
        return problem


def load_problem(path: FilePath, changes: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file, whose keys are the arguments of `Problem`, `Network` and `Node`; or "example:NAME".
    changes : dict, optional
        New values by key, such as ``{"hinf.gamma": 0.8, "node.0.R": 0.1}``. A bare name changes it everywhere.

    Returns
    -------
    Problem

    Examples
    --------
    >>> with open("plant.toml", "w") as file:
    ...     print("horizon = 20", "[[node]]", "A = 0.9", "C = 1", "Q = 0.1", sep="\\n", file=file)
    >>> rmi.load_problem("plant.toml", {"horizon": 50}).horizon
    50
    """
    return ProblemFile.read(path)(changes)


def example(name: str, changes: Mapping[str, Any] | None = None) -> Problem:
    """One of the problems that ship with the toolbox.

    Parameters
    ----------
    name : str
        ``rmi-design example`` lists the names.
    changes : dict, optional
        New values by key, as for `load_problem`.

    Returns
    -------
    Problem

    Examples
    --------
    >>> rmi.example("binary-encoding", {"hinf.gamma": 0.85}).hinf.gamma
    0.85
    """
    return load_problem(f"{PREFIX}{name}", changes)
