"""The variables of a .mat file as plain values: arrays, texts, dicts for structs, and DataFrames for tables."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError

OBJECTS = (
    "it holds an object, such as a timeseries or a Dataset, which only MATLAB can read. Save its numbers instead, as "
    "in t = ts.Time; y = ts.Data; save log.mat t y. In Simulink, the format Structure With Time will do too. For a "
    "table, a timetable, a datetime or a duration, install mat-io"
)
# No log nests deeper, and a file that refers to itself must end somewhere.
DEEPEST = 8


class Opaque:
    """In place of an object that could not be read."""


def _decoded(item: Any, depth: int = 0) -> Any:
    """A dataset or a group of a version 7.3 file."""
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_object_decode" in item.attrs or depth > DEEPEST:
        return Opaque()
    if "MATLAB_sparse" in item.attrs:
        parts = tuple(item[name][()] if name in item else np.zeros(0, dtype=int) for name in ("data", "ir", "jc"))
        return scipy.sparse.csc_array(parts, shape=(int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
    if hasattr(item, "keys"):
        fields = {name: _decoded(item[name], depth + 1) for name in item}
        # An array of structs has a list for each field.
        listed = fields and all(isinstance(own, list) for own in fields.values())
        return [dict(zip(fields, own, strict=True)) for own in zip(*fields.values(), strict=True)] if listed else fields
    ceilings.require_memory(item.name, item.size, "store a smaller matrix")
    if item.attrs.get("MATLAB_empty"):
        return "" if kind == "char" else np.zeros(0)
    values = np.asarray(item[()]).T
    if values.dtype.kind == "O":
        return [_decoded(item.file[reference], depth + 1) for reference in values.ravel()]
    return "".join(map(chr, values.ravel())) if kind == "char" else values


def hdf5_variables(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise ProblemError(
            f"{path} is a version 7.3 file; install h5py to read it, or in MATLAB save it again with the -v7 option"
        ) from None
    with h5py.File(path, "r") as file:
        return {name: _decoded(file[name]) for name in file if not name.startswith("#")}


def plain(value: Any, depth: int = 0) -> Any:
    """A variable as SciPy or mat-io load it, with its structs as dicts and its cells as lists."""
    if type(value).__name__.startswith("Matlab") or depth > DEEPEST:
        return Opaque()
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: plain(own[name], depth + 1) for name in value.dtype.names} for own in value.ravel()]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind in "UT":
        return "".join(value.ravel().tolist())
    return [plain(own, depth + 1) for own in value.ravel()] if value.dtype.kind == "O" else value


def has_objects(value: Any) -> bool:
    return isinstance(value, Opaque) or (isinstance(value, dict) and any(map(has_objects, value.values())))


def _merged(known: dict[str, Any], loaded: dict[str, Any]) -> dict[str, Any]:
    """Of an object that mat-io cannot decode it gives the numbers that point to it, which are no data."""
    merged = dict(known)
    for name, value in loaded.items():
        own = known.get(name, Opaque())
        if isinstance(own, dict) and isinstance(value, dict):
            merged[name] = _merged(own, value)
        elif isinstance(own, Opaque):
            merged[name] = value if is_decoded_object(value) else own
    return merged


def is_decoded_object(value: Any) -> bool:
    """Whether it is a table, or dates or durations."""
    return hasattr(value, "iloc") or (isinstance(value, np.ndarray) and value.dtype.kind in "mM")


def with_objects(path: Path, known: dict[str, Any]) -> dict[str, Any]:
    """The `known` variables, with the file's tables, dates and durations if mat-io is installed and can read them."""
    if not has_objects(known) or find_spec("matio") is None:
        return known
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about formats and time zones, which change no step
        try:
            from matio import load_from_mat

            loaded = load_from_mat(str(path))
        except Exception:  # the plain variables can still be read
            return known
    return _merged(known, {name: plain(value) for name, value in loaded.items() if not name.startswith("__")})
