"""A pandas table as typed columns. pandas is never imported: whoever has such a table has it loaded."""

from typing import Any

import numpy as np

from .table import Column, Table


def is_frame(values: Any) -> bool:
    """Whether it is a pandas DataFrame or Series."""
    return hasattr(values, "index") and hasattr(values, "iloc")


def _column(name: Any, values: Any) -> Column:
    """Of a Series or an Index."""
    heading, dtype = "" if name is None else str(name), values.dtype
    if str(dtype).startswith("period"):
        return Column.of_periods(heading, values.array.asi8, values.array.freqstr)
    if isinstance(dtype, np.dtype) and dtype.kind in "mMfiub":
        return Column(heading, values.to_numpy())
    if dtype.kind in "mM" and not str(dtype).startswith("date32"):
        zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
        return Column(heading, values.array.to_numpy(dtype=f"{dtype.kind}8[ns]"), zoned=zone is not None)
    blank = np.asarray(values.isna())
    if dtype.kind in "iu" and not blank.any():
        return Column(heading, values.to_numpy(dtype=np.int64))
    if dtype.kind in "fiub":
        return Column(heading, values.to_numpy(dtype=float, na_value=np.nan))
    return Column(heading, np.where(blank, np.asarray(None), values.to_numpy(dtype=object)))


def frame_table(frame: Any, name: str, first_row: int = 0) -> Table:
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    index = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [_column(label, column) for label, column in frame.items()]
    return Table(name, columns, [_column(level.name, level) for level in index], first_row=first_row)
