"""The arguments that several commands share, and how they become objects."""

import json
import os
import zipfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Option

from .. import ceilings
from ..design.choose import MethodName
from ..design.design import Design
from ..design.options import Objective
from ..design.saved import load_design
from ..errors import ProblemError, quoted
from ..files.disk import replaceable
from ..files.matrices import read_matrix
from ..files.problems import PREFIX, ProblemFile
from ..files.schema import REFERENCE
from ..report.states import state_numbers
from ..system.problem import Problem
from ..values import series

ProblemName = Annotated[str, Argument(metavar="PROBLEM", help="A TOML or JSON problem file, or example:NAME.")]
SourceName = Annotated[
    str, Argument(metavar="PROBLEM_OR_DESIGN", help="A problem file, example:NAME, or a saved design.")
]
# Typer reads these as text, so that a misspelt name gets the toolbox's own message.
MethodOption = Annotated[str, Option(help="tight, local or published.")]
MaybeMethod = Annotated[str | None, Option(help="tight (the default), local or published.")]
Solver = Annotated[str, Option(help="auto, closed-form, clarabel, scs or cvxpy:NAME.")]
Refine = Annotated[bool, Option("--refine", help="Look ahead to a finer tolerance, whatever that gains.")]
Gate = Annotated[float | None, Option(help="Leave out samples that are so many standard deviations off.")]
MaybeObjective = Annotated[str | None, Option(help="What the gains minimise: auto (the default), bound or error.")]
ObjectiveOption = Annotated[str, Option(help="What the gains minimise: auto, bound or error.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a value of the problem file, such as hinf.gamma=0.85."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Report = Annotated[Path | None, Option(help="Write a self-contained HTML report.")]
Plot = Annotated[Path | None, Option(help="Write the plots as .png, .svg or .pdf.")]
States = Annotated[
    list[str] | None, Option("--state", metavar="NAME", help="A state for --plot to draw. It may be repeated.")
]
DesignOut = Annotated[Path | None, Option("--out", help="Save the design (.npz).")]
TableOut = Annotated[Path | None, Option("--out", help="Write the table as CSV, or as LaTeX (.tex).")]
Seed = Annotated[int, Option(help="Seed of the simulation.")]
SomeRuns = Annotated[int, Option("--runs", help="Also simulate each design with this many runs.")]
Workers = Annotated[int | None, Option(help="How many cores to use; all by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")]


def chosen_objective(name: str | None) -> Objective:
    return cast(Objective, name or "auto")


def chosen_method(name: str | None) -> MethodName:
    return cast(MethodName, name or "tight")


def value_of(text: str) -> Any:
    """A number, true or false, or a JSON list; anything else is text."""
    for read in (json.loads, float):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text.strip()


def file_of(text: str) -> str:
    """The file in FILE or FILE:NAME."""
    reference = REFERENCE.fullmatch(text.strip())
    return text if reference is None else reference[1]


def matrix_of(text: str, name: str) -> Any:
    """A value, or the matrix in the file that the text names."""
    reference = REFERENCE.fullmatch(text.strip())
    return value_of(text) if reference is None else read_matrix(Path(reference[1]), reference[2], name)


def pair(text: str, option: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise ProblemError(f"{option}: expected KEY=VALUE, found {quoted(text)}")
    return name.strip(), value


def problem_file(name: str, changes: list[str] | None) -> ProblemFile:
    pairs = (pair(change, "--set") for change in changes or ())
    return ProblemFile.read(name).changed({key: value_of(value) for key, value in pairs})


def source(name: str, changes: list[str] | None, **designing: Any) -> ProblemFile | Design:
    """`designing` holds the options that only a problem can take."""
    saved = not name.startswith(PREFIX) and (
        name.lower().endswith(".npz") or (Path(name).is_file() and zipfile.is_zipfile(name))
    )
    if not saved:
        return problem_file(name, changes)
    if given := [option for option, value in {"set": changes, **designing}.items() if value]:
        raise ProblemError(f"--{given[0]} needs a problem file: the gains of a saved design are fixed")
    return load_design(name)


def problem_of(loaded: ProblemFile | Design) -> Problem:
    return loaded.problem if isinstance(loaded, Design) else loaded()


def values_of(text: str, where: str) -> list[Any]:
    """A comma-separated list, or FIRST:LAST:COUNT."""
    if ":" not in text:
        return [value_of(part) for part in text.split(",")]
    parts = text.split(":")
    if len(parts) != 3:
        raise ProblemError(f"{where}: expected a,b,c or FIRST:LAST:COUNT, found {quoted(text)}")
    first, last = (series.number(part, where, "a number", lambda _: True) for part in parts[:2])
    if first == last:
        raise ProblemError(f"{where}: FIRST and LAST are equal in {text!r}; the form is FIRST:LAST:COUNT, not MATLAB's")
    grid = np.linspace(first, last, series.whole(parts[2], f"{where}, count", 1, ceilings.SWEEP_POINTS))
    return [int(value) if value.is_integer() else float(f"{value:.12g}") for value in grid]


def grid_of(texts: list[str]) -> dict[str, list[Any]]:
    pairs = [pair(text, "--vary") for text in texts]
    if len(dict(pairs)) < len(pairs):
        raise ProblemError("--vary: the same parameter is given twice")
    return {name: values_of(values, f"--vary {name}") for name, values in pairs}


# What each kind of output may end in. Any other known ending would put one format under another's name.
ENDINGS = {
    "design": (".npz",),
    "table": (".csv", ".txt"),
    "result_table": (".csv", ".txt", ".tex"),
    "program": (".dat-s",),
    "report": (".html", ".htm"),
    "plot": (".png", ".svg", ".pdf"),
    "export": (".mat", ".csv", ".c", ".h"),
}
_KNOWN = {ending for endings in ENDINGS.values() for ending in endings} | {".xlsx", ".xls", ".toml", ".json", ".npy"}


def _identity(path: Path) -> Any:
    """The same for every name of one file: links, and another case on a disk that ignores it."""
    try:
        found = path.stat()
    except (OSError, ValueError):
        return os.path.realpath(path)
    return found.st_dev, found.st_ino


def require_writable(inputs: list[Any], **outputs: Path | list[Path] | None) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    files = (each for source in inputs for each in (source.inputs if isinstance(source, ProblemFile) else [source]))
    taken = {_identity(Path(file)) for file in files if not isinstance(file, Design)}
    for kind, paths in outputs.items():
        for path in paths if isinstance(paths, list) else filter(None, [paths]):
            if _identity(path) in taken:
                raise ProblemError(f"{path} is also an input or another output of this command; choose another name")
            ending = path.suffix.lower()
            if ending not in ENDINGS[kind] and (ending in _KNOWN or kind in ("plot", "export")):
                hint = "; `rmi-design export` writes gains in other formats" if kind == "design" else ""
                raise ProblemError(f"{path}: expected a name ending in {', '.join(ENDINGS[kind])}{hint}")
            if not path.resolve().parent.is_dir():
                raise ProblemError(f"cannot write {path}: the folder {path.parent} does not exist")
            replaceable(path)
            taken.add(_identity(path))


def require_states(problem: Problem, plot: Path | None, states: list[str] | None) -> None:
    """Refuse, before any work, a state that the plot could not draw."""
    if plot and states:
        state_numbers(states, problem.state_names, "--state")


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError('--scheduler needs Dask: install this package with its "dask" extra') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ProblemError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
