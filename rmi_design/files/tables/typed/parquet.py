"""A Parquet file as typed columns, with the index that pandas stored in it. It needs pyarrow, and no pandas."""

from pathlib import Path
from typing import Any

import numpy as np

from .... import ceilings
from ....errors import ProblemError
from ....numerics.linalg import Array
from .table import Column, Table

PARQUET = (".parquet", ".pq")


def _ticks(column: Any, kind: str) -> Array:
    """Dates or durations as NumPy's, from the whole numbers that they are stored as."""
    import pyarrow

    whole = column.cast(pyarrow.int32() if column.type.bit_width == 32 else pyarrow.int64()).cast(pyarrow.int64())
    # NumPy's "not a time" is the least whole number.
    return np.asarray(whole.fill_null(np.iinfo(np.int64).min).to_numpy()).view(f"{kind}8[{column.type.unit}]")


def _column(heading: str, column: Any, pandas_type: str) -> Column:
    import pyarrow
    from pyarrow import types

    column = column.combine_chunks()
    column = column.storage if isinstance(column, pyarrow.ExtensionArray) else column
    column = column.dictionary_decode() if types.is_dictionary(column.type) else column
    column = column.cast(pyarrow.timestamp("s")) if types.is_date(column.type) else column
    kind = column.type
    if pandas_type.startswith("period["):
        return Column.of_periods(heading, column.to_numpy(zero_copy_only=False), pandas_type[len("period[") : -1])
    if types.is_timestamp(kind):
        return Column(heading, _ticks(column, "M"), zoned=kind.tz is not None)
    if types.is_duration(kind):
        return Column(heading, _ticks(column, "m"))
    if types.is_time(kind):  # as text, since a time of day may pass midnight
        column = column.cast(pyarrow.string())
    if types.is_integer(kind) or types.is_floating(kind):
        return Column(heading, column.to_numpy(zero_copy_only=False))
    if types.is_boolean(kind) or types.is_decimal(kind):
        return Column(heading, column.cast(pyarrow.float64()).to_numpy(zero_copy_only=False))
    if types.is_nested(kind):
        return Column(heading, np.full(len(column), str(kind), dtype=object))
    return Column(heading, np.array(column.to_pylist(), dtype=object))


def _table(name: str, stored: Any) -> Table:
    """pandas lists the fields that are its index, or describes a range, in the file's metadata."""
    metadata = stored.schema.pandas_metadata or {}
    described = {own.get("field_name"): own for own in metadata.get("columns", ())}
    levels = metadata.get("index_columns", ())
    table = Table(name, [])
    for field, column in zip(stored.column_names, stored.columns, strict=True):
        own, in_index = described.get(field, {}), field in levels
        heading = "" if in_index and field.startswith("__index_level_") and not own.get("name") else field
        heading = str(own.get("name") or heading) if in_index else heading
        (table.index if in_index else table.columns).append(_column(heading, column, str(own.get("numpy_type"))))
    for level in levels:
        # A tool that drops rows may leave the range as it was.
        if isinstance(level, dict) and len(range(level["start"], level["stop"], level["step"])) == stored.num_rows:
            table.index.append(
                Column(str(level["name"] or ""), np.arange(level["start"], level["stop"], level["step"]))
            )
    return table


def parquet_table(path: Path) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ProblemError(f"{path}: install pyarrow to read Parquet, or save the table as CSV") from None
    try:
        with parquet.ParquetFile(path) as file:
            # Arrow's copy, NumPy's, and a text's own room.
            ceilings.require_memory(
                str(path), 10 * file.metadata.num_rows * file.metadata.num_columns, "split the file"
            )
            return _table(str(path), file.read())
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(f"{path}: this is not a readable Parquet file ({error})") from None
