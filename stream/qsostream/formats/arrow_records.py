"""Picks the same columns out of a row of Fink's Parquet as `avro_walk` does out of an Avro record."""

from typing import Any

import numpy as np
import pyarrow as pa

from qsostream.formats.avro_walk import TEXT_BYTES, Columns, Wanted
from qsostream.science.compiled import Array

# For each kind of column: its type in Arrow and in NumPy, and what stands for null.
_KINDS: dict[str, tuple[Any, Any, Any]] = {
    "f": (pa.float64(), float, np.nan),
    "i": (pa.int64(), np.int64, 0),
    "s": (pa.string(), f"S{TEXT_BYTES}", ""),
}


def _column(records: Any, name: str, kind: str) -> Array:
    arrow_type, dtype, empty = _KINDS[kind]
    if not pa.types.is_struct(records.type) or records.type.get_field_index(name) < 0:
        return np.full(len(records), empty, dtype)
    values = records.field(name).cast(arrow_type).fill_null(empty)
    return np.array([text.encode() for text in values.to_pylist()], dtype) if kind == "s" else values.to_numpy()


def _records(row: Any, group: str) -> Any:
    if not group:
        return row.to_struct_array()
    if group not in row.schema.names:
        return pa.nulls(0)
    is_list = pa.types.is_list(row[group].type) or pa.types.is_large_list(row[group].type)
    return (row[group].flatten() if is_list else row[group]).drop_null()


def arrow_columns(row: Any, wanted: Wanted) -> Columns:
    columns: Columns = {}
    for group, names in wanted.items():
        records = _records(row, group)
        columns[group] = {name: _column(records, name, kind) for name, kind in names.items()}
    return columns
