"""The structs in which Simulink and dSPACE's ControlDesk log signals, as typed columns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....numerics.linalg import Array
from ..columns import likeness, resembles
from .table import Column


def _structs(value: Any, field: str) -> list[dict[str, Any]]:
    """An array of structs with this field. One struct alone is stored as no list."""
    listed = value if isinstance(value, list | np.ndarray) and np.ndim(value) else [value]
    return [own for own in listed if isinstance(own, dict) and field in own]


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _by_step(values: Any, steps: int) -> Array:
    """[step, entry]. A signal that is a matrix has its time last."""
    values = np.asarray(values, dtype=float)
    values = np.moveaxis(values, -1, 0) if values.ndim == 3 else np.atleast_1d(values.squeeze())
    values = values.T if values.ndim == 2 and len(values) != steps == values.shape[1] else values
    return values.reshape(1 if steps == 1 else len(values), -1)


def _simulink(struct: dict[str, Any]) -> list[Column]:
    """A label is its signal's heading, numbered if the signal is a vector."""
    time = np.ravel(struct.get("time", ()))
    columns: list[Column] = []
    for signal in _structs(struct["signals"], "values"):
        values = _by_step(signal["values"], len(time))
        label = (_text(signal.get("label")) or _text(signal.get("title"))).strip("<> ")
        for j, column in enumerate(values.T, start=1):
            heading = label if values.shape[1] == 1 else f"{label} {j}"
            columns.append(Column(heading if label else f"Y column {len(columns) + 1}", column))
    return [Column("time", time), *columns] if len(time) else columns


def _dspace(struct: dict[str, Any], wanted: Sequence[str]) -> list[Column]:
    """X has the times of each raster, and Y(i).XIndex names a signal's. A slower raster leaves samples missing."""
    rasters, signals = _structs(struct["X"], "Data"), _structs(struct["Y"], "Data")
    names = [_text(signal.get("Name")) for signal in signals]
    repeated = Counter(names)
    headings = [
        f"{_text(signal.get('Path'))}/{name}".strip("/") if repeated[name] > 1 else name
        for name, signal in zip(names, signals, strict=True)
    ]
    raster_of = [int(np.ravel(signal.get("XIndex", 1))[0]) - 1 for signal in signals]
    # A raster that nobody reads must not add times of its own.
    read = [any(likeness(heading, name) or resembles(heading, name) for name in wanted) for heading in headings]
    used = {raster for raster, is_read in zip(raster_of, read, strict=True) if is_read} or set(raster_of)
    times = {raster: np.ravel(rasters[raster]["Data"]) for raster in sorted(used)}
    if len(times) == 1:
        (every,) = times.values()
        places = dict.fromkeys(times, np.arange(len(every)))
    else:
        # Two rasters' stamps for one instant differ by rounding, which is far below a nanosecond.
        times = {raster: own.round(9) for raster, own in times.items()}
        every = np.unique(np.concatenate(list(times.values())))
        places = {raster: np.searchsorted(every, own) for raster, own in times.items()}
    columns = [Column("time", every, unit=_text(rasters[min(used)].get("Unit")))]
    for heading, signal, raster in zip(headings, signals, raster_of, strict=True):
        if raster in used:
            columns.append(Column(heading, np.full(len(every), np.nan)))
            columns[-1].values[places[raster]] = np.ravel(signal["Data"])
    return columns


def _is_dspace(struct: dict[str, Any]) -> bool:
    return bool(_structs(struct.get("X"), "Data") and _structs(struct.get("Y"), "Data"))


def is_log(value: Any) -> bool:
    return isinstance(value, dict) and (_is_dspace(value) or bool(_structs(value.get("signals"), "values")))


def logged_columns(struct: dict[str, Any], wanted: Sequence[str]) -> list[Column]:
    """Of a struct that `is_log`. `wanted` are the headings that will be looked for."""
    return _dspace(struct, wanted) if _is_dspace(struct) else _simulink(struct)
