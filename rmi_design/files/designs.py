"""Saved designs: one .npz of plain arrays with a JSON header. Nothing in it is pickled."""

import json
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import ceilings
from ..errors import DesignWarning, ProblemError
from ..numerics.blocks import BlockDiagonal, Grid, Layout, Matrices, stored
from ..numerics.linalg import Array
from ..system.problem import Problem
from ..version import __version__
from .disk import FilePath, readable, replacing, require_unpackable
from .packing import HoldsCode, pack_problem, unpack_problem
from .schema import require_format

FORMAT = 1
KIND = "rmi_design design"
OUTLOOK = "outlook_"


@dataclass(frozen=True)
class DesignData:
    """A design as plain data. `facts` holds what JSON can, and `problem` is None if it was not saved."""

    gains: Matrices
    bounds: Matrices
    facts: dict[str, Any]
    problem: Problem | None
    version: str = __version__
    claimed: Array | None = None  # the bounds that a user's method claims
    variances: Array | None = None  # the single states' bounds, where they are under the diagonal of `bounds`
    outlook: dict[str, Array] = field(default_factory=dict)  # what the steps' programs were built from
    traces: Array | None = None  # bounds on the mean-square error, where they are under the sum of the variances


def write_design(design: DesignData, path: FilePath) -> None:
    header: dict[str, Any] = {"kind": KIND, "format": FORMAT, "version": design.version, "problem": None}
    arrays: dict[str, Any] = {}
    if design.problem is not None:
        try:
            header["problem"], arrays = pack_problem(design.problem)
        except HoldsCode as reason:
            warnings.warn(
                f"the problem holds {reason}, which is not saved; to run or re-check this design later, "
                "use load_design(path, problem=problem)",
                DesignWarning,
                stacklevel=3,
            )
    arrays |= {"gains": stored(design.gains), "bounds": stored(design.bounds)}
    if isinstance(design.gains, BlockDiagonal) and isinstance(design.bounds, BlockDiagonal):
        arrays |= {"state_sizes": design.bounds.sizes()[0], "output_sizes": design.gains.sizes()[1]}
    arrays |= {
        name: array for name in ("claimed", "variances", "traces") if (array := getattr(design, name)) is not None
    }
    arrays |= {OUTLOOK + name: array for name, array in design.outlook.items()}
    text = json.dumps(header | design.facts)
    with replacing(path) as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def _matrices(arrays: dict[str, Array]) -> tuple[Matrices, Matrices]:
    gains, bounds = arrays["gains"], arrays["bounds"]
    dimensions = 4 if "state_sizes" in arrays else 3
    # Under Switching, the gains have an axis for the modes.
    fitting = gains.ndim in (dimensions, 4) and bounds.ndim == dimensions and len(bounds) == len(gains) + 1
    # A variance is infinite where a steady design leaves a state unbounded.
    if not (
        fitting
        and np.isfinite(gains).all()
        and (np.isfinite(bounds) | np.isposinf(bounds) * np.eye(bounds.shape[-1], dtype=bool)).all()
    ):
        raise ValueError("its gains and bounds do not fit together")
    if bounds.ndim == 3:
        return gains, bounds
    states, outputs = Layout.of_sizes(arrays["state_sizes"]), Layout.of_sizes(arrays["output_sizes"])
    stack = states.repeated(gains.shape[2] // states.width)
    return BlockDiagonal(gains, Grid(stack, outputs)), BlockDiagonal(bounds, Grid(states, states))


@contextmanager
def reading_design(path: FilePath) -> Iterator[None]:
    """Whatever goes wrong inside is blamed on the file."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, EOFError) as error:
        raise ProblemError(f"{path}: the design file is truncated or damaged ({error})") from None
    except Exception as error:
        raise ProblemError(f"{path}: the design file is damaged ({error!r})") from None


def read_design(path: FilePath, needs_problem: bool = True) -> DesignData:
    """Unless it `needs_problem`, a saved problem that cannot be built counts as none."""
    file = readable(path, ceilings.DESIGN_BYTES)
    with open(file, "rb") as stream:
        if stream.read(2) != b"PK":
            raise ProblemError(f"{path}: this is not a design file written by rmi_design")
    with reading_design(path):
        require_unpackable(file, ceilings.DESIGN_BYTES)
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes()) if "header" in archive.files else None
            if not isinstance(header, dict) or header.get("kind") != KIND:
                raise ProblemError("this is an archive, but not a design file written by rmi_design")
            require_format(header["format"], FORMAT, "design file")
            arrays = dict(archive)
        problem = None
        with nullcontext() if needs_problem else suppress(Exception):
            problem = header["problem"] and unpack_problem(header["problem"], arrays)
        gains, bounds = _matrices(arrays)
        for name, shape in (("variances", bounds.shape[:2]), ("traces", bounds.shape[:1])):
            if name in arrays and not (arrays[name].shape == shape and (arrays[name] >= 0).all()):
                raise ValueError(f"its {name} and bounds do not fit together")
        outlook = {name.removeprefix(OUTLOOK): array for name, array in arrays.items() if name.startswith(OUTLOOK)}
        if not all(np.isfinite(array).all() for array in outlook.values()):
            raise ValueError("its look-ahead is not finite")
        claimed, variances, traces = map(arrays.get, ("claimed", "variances", "traces"))
        return DesignData(gains, bounds, header, problem, header["version"], claimed, variances, outlook, traces)
