"""Saved designs: one .npz of plain arrays with a JSON header. Nothing in it is pickled."""

import json
import warnings
import zipfile
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .. import ceilings
from ..design.analysis import Analysis
from ..design.design import FORMS, NOT_MET, Design
from ..errors import DesignWarning, ProblemError
from ..methods.choose import METHODS
from ..numerics.blocks import BlockDiagonal, Grid, Layout, variances
from ..numerics.linalg import Array, outer
from ..numerics.rounding import rms
from ..system.problem import Problem, require_problem
from ..version import __version__
from .disk import FilePath, readable, replacing, require_unpackable
from .packing import HoldsCode, pack_problem, unpack_problem
from .schema import require_format

FORMAT = 1
KIND = "rmi_design design"
# This release made no allowance for rounding or clipping, so its designs are checked as they are read.
UNGUARDED = "0.1.0"
_FACTS = [field.name for field in fields(Design) if field.name not in ("gains", "bounds") and field.name[0] != "_"]


def save_design(design: Design, path: FilePath) -> None:
    header: dict[str, Any] = {"kind": KIND, "format": FORMAT, "version": __version__, "problem": None}
    header |= {name: getattr(design, name) for name in _FACTS} | {"gamma": design._required_gamma}
    arrays: dict[str, Any] = {}
    if design._problem is not None:
        try:
            header["problem"], arrays = pack_problem(design._problem)
        except HoldsCode as reason:
            warnings.warn(
                f"the problem holds {reason}, which is not saved; to run or re-check this design later, "
                "use load_design(path, problem=problem)",
                DesignWarning,
                stacklevel=3,
            )
    for name, matrices in (("gains", design.gains), ("bounds", design.bounds)):
        arrays[name] = matrices.blocks if isinstance(matrices, BlockDiagonal) else matrices
    if isinstance(design.gains, BlockDiagonal) and isinstance(design.bounds, BlockDiagonal):
        arrays["state_sizes"] = design.bounds.sizes()[0]
        arrays["output_sizes"] = design.gains.sizes()[1]
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), **arrays)


def _matrices(arrays: dict[str, Array]) -> tuple[Any, Any]:
    gains, bounds = arrays["gains"], arrays["bounds"]
    sound = gains.ndim == bounds.ndim == (4 if "state_sizes" in arrays else 3) and len(bounds) == len(gains) + 1
    if not (sound and np.isfinite(gains).all() and np.isfinite(bounds).all()):
        raise ValueError("its gains and bounds do not fit together")
    if gains.ndim == 3:
        return gains, bounds
    states, outputs = Layout.of_sizes(arrays["state_sizes"]), Layout.of_sizes(arrays["output_sizes"])
    stack = states.repeated(gains.shape[2] // states.width)
    return BlockDiagonal(gains, Grid(stack, outputs)), BlockDiagonal(bounds, Grid(states, states))


def _require_fit(design: Design, problem: Problem) -> None:
    system = problem.system
    expected = (problem.form, problem.horizon, system.states.total, system.outputs.total)
    found = (design.form, design.horizon, design.bounds.shape[-1], design.gains.shape[-1])
    if expected != found:
        raise ProblemError(
            f"the problem's form, horizon, states and outputs are {expected}, but the design's are {found}"
        )


def _understates(design: Design, analysis: Analysis, tolerance: float) -> bool:
    """Whether the design claims a variance or a gamma below what its gains are certified for."""
    stored, fresh = variances(design.bounds), variances(analysis.bounds)
    if (stored < 0).any() or (stored < (1 - tolerance) * fresh - 1e-12 * np.maximum.accumulate(fresh)).any():
        return True
    gamma = design._required_gamma
    return gamma is not None and analysis.problem.hinf is not None and not (analysis.gamma or 0) <= gamma * 1.001


def _is_same(design: Design, analysis: Analysis) -> bool:
    """Whether the design's claims are those that its gains have under this problem."""
    stored, fresh = (m.blocks if isinstance(m, BlockDiagonal) else m for m in (design.bounds, analysis.bounds))
    gamma = analysis.gamma if analysis.problem.hinf else None
    figures = [(design.margin, analysis.margin), (design._required_gamma, gamma)]
    return (
        design.guarantee == analysis.guarantee
        and bool((np.abs(stored - fresh) <= 1e-7 * outer(rms(fresh) + 1e-6 * rms(fresh).max(axis=0))).all())
        and all(a == b or (a is not None and b is not None and abs(a - b) <= 1e-6 * max(abs(b), 1)) for a, b in figures)
    )


def _certified_again(design: Design, analysis: Analysis, reason: str) -> Design:
    note = f"{reason}, so its gains were certified again."
    if not analysis.met:
        note += " They do not meet the requirements."
    warnings.warn(note, DesignWarning, stacklevel=4)
    kept = {name: getattr(design, name) for name in ("method", "solver", "sdp_steps", "active_steps", "refined")}
    status = "feasible" if analysis.met else NOT_MET
    return Design._certified(analysis, design.gains, status=status, notes=[note], weight=design.weight, **kept)


def _rechecked(design: Design, given: bool) -> Design:
    """The design, or its gains certified again where its stored claims do not hold for its problem."""
    if given:
        analysis = design.analyze()
        if _is_same(design, analysis):
            return design
        return _certified_again(design, analysis, "The design was saved for another problem")
    try:
        analysis = design.analyze()
    except ProblemError as error:
        note = f"Release {UNGUARDED} saved this design, and its claims cannot be certified: {error}"
        warnings.warn(note, DesignWarning, stacklevel=3)
        return replace(design, guarantee="conditional", notes=[*design.notes, note])
    if _understates(design, analysis, 0.02) or (design.status == "feasible" and not analysis.met):
        return _certified_again(
            design, analysis, f"Release {UNGUARDED} saved this design with a claim that is not true"
        )
    return design


def load_design(path: FilePath, problem: Problem | None = None) -> Design:
    """Read a saved design. `problem` is needed only if the original held Python code.

    If it is not the problem that the design was made for, the gains are certified again, with a warning.
    """
    given = problem is not None
    if given:
        require_problem(problem)
    file = readable(path, ceilings.DESIGN_BYTES)
    with open(file, "rb") as stream:
        if stream.read(2) != b"PK":
            raise ProblemError(f"{path}: this is not a design file written by rmi_design")
    try:
        require_unpackable(file, ceilings.DESIGN_BYTES)
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes()) if "header" in archive.files else None
            if not isinstance(header, dict) or header.get("kind") != KIND:
                raise ProblemError("this is an archive, but not a design file written by rmi_design")
            require_format(header["format"], FORMAT, "design file")
            arrays = dict(archive)
        if problem is None and header["problem"] is not None:
            problem = unpack_problem(header["problem"], arrays)
        gains, bounds = _matrices(arrays)
        facts = {name: header[name] for name in _FACTS}
        if facts["form"] not in FORMS or facts["method"] not in METHODS:
            raise ValueError("its form or method is unknown")
        design = Design(gains=gains, bounds=bounds, _problem=problem, _gamma=header["gamma"], **facts)
        if problem is not None:
            _require_fit(design, problem)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, EOFError) as error:
        raise ProblemError(f"{path}: the design file is truncated or damaged ({error})") from None
    except Exception as error:
        raise ProblemError(f"{path}: the design file is damaged ({error!r})") from None
    if given or (problem is not None and header.get("version") == UNGUARDED):
        return _rechecked(design, given)
    return design
