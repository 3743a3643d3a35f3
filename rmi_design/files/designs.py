"""Saved designs: one .npz of plain arrays with a JSON header. Nothing in it is pickled."""

import json
import warnings
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from .. import ceilings
from ..errors import DesignWarning, ProblemError
from ..linalg import Array
from ..methods.choose import METHODS
from ..model.blocks import BlockDiagonal, Grid, Layout
from ..model.problem import Problem
from ..version import __version__
from ..workflows.design import FORMS, Design
from .disk import FilePath, readable, replacing, require_unpackable
from .packing import HoldsCode, pack_problem, unpack_problem
from .schema import require_format

FORMAT = 1
KIND = "rmi_design design"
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


def load_design(path: FilePath, problem: Problem | None = None) -> Design:
    """Read a saved design. `problem` is needed only if the original held Python code."""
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
    return design
