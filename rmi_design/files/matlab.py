"""MATLAB's structs and its version 7.3 files, as plain arrays and dicts."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .. import ceilings
from ..errors import ProblemError

OBJECTS = (
    "it holds an object, such as a timeseries, a Dataset or a table, which only MATLAB can read. Save its numbers "
    "instead, as in t = ts.Time; y = ts.Data; save log.mat t y. In Simulink, the format Structure With Time will do too"
)


def _decoded(item: Any, depth: int = 0) -> Any:
    """A dataset or a group. None for an object."""
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_object_decode" in item.attrs or depth > 8:
        return None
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


def fields_of(struct: dict[str, Any]) -> dict[str, Any]:
    """Its arrays. Simulink's signals go by their labels, and side by side as Y."""
    found = {
        name: np.asarray(own)
        for name, own in struct.items()
        if isinstance(own, np.ndarray | float | int) and np.size(own)
    }
    signals = struct.get("signals", [])
    signals = [
        own
        for own in (signals if isinstance(signals, list) else [signals])
        if isinstance(own, dict) and "values" in own
    ]
    columns = []
    for signal in signals:
        # A signal that is a matrix has its time last.
        values = np.asarray(signal["values"], dtype=float)
        values = np.moveaxis(values, -1, 0) if values.ndim == 3 else np.atleast_1d(values.squeeze())
        steps = np.size(struct.get("time", ()))
        values = values.T if values.ndim == 2 and len(values) != steps == values.shape[1] else values
        columns.append(values.reshape(len(values), -1))
        if isinstance(label := signal.get("label"), str) and label.strip():
            found[label.strip("<> ")] = columns[-1]
    return found | {"Y": np.hstack(columns)} if columns else found
