"""Decides how each field of a stream is shown in Tiled: as a column of its table, or as an array."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..journal.codec import ArrayRef, Document
from ..journal.run import Columns, Run
from ..strict_json import plain_json, plain_text
from .nodes import Rows

TABLE = "internal"
# SQL takes 63 bytes, of which "ts_" needs three. Tiled hides data whose name begins like a timestamp's.
_COLUMN_NAME = re.compile(r"(?!ts_)[A-Za-z][A-Za-z0-9_]{0,59}", re.IGNORECASE | re.ASCII)
# With their timestamps these stay under PostgreSQL's 8 kB row.
_MOST_COLUMNS = 400
# Tiled's SQLite driver takes a column's type from its first rows, and NaN has none.
_ROWS_THAT_SET_A_TYPE = 1000


@dataclass
class StreamLayout:
    """Keyed by the names used in Tiled."""

    table: pa.Table
    arrays: dict[str, Rows] = field(default_factory=dict)
    files: dict[str, ArrayRef] = field(default_factory=dict)
    """The first row of each array that is simply one of the run's files."""
    data_keys: dict[str, Document] = field(default_factory=dict)


def node_name(key: str) -> str:
    name = re.sub(r"[./\\?#%]", "_", plain_text(key))
    return f"{name}_" if name in ("", "time", "seq_num", TABLE) else name


def lay_out(run: Run, stream: Columns, elsewhere: set[str]) -> StreamLayout:
    """Place every field, but for those whose data are ``elsewhere``."""
    # Counted afresh: a seq_num that repeats after a pause would hide a shot from databroker.
    columns = {"seq_num": np.arange(1, len(stream.times) + 1), "time": np.array(stream.times, float)}
    layout = StreamLayout(pa.table({}))
    specs = stream.data_keys
    for key in specs | stream.data:
        name = node_name(key)
        while name in layout.data_keys or (name != key and name in specs):
            name += "_"
        spec = layout.data_keys[name] = dict(specs.get(key) or {"source": "", "dtype": "string", "shape": []})
        if key in elsewhere or key not in stream.data:
            continue
        values = stream.data[key]
        fits = bool(_COLUMN_NAME.fullmatch(name)) and len(columns) < 2 * _MOST_COLUMNS
        fits = fits and name.lower() not in map(str.lower, columns)
        if fits:
            stamps = stream.timestamps.get(key) or stream.times
            columns[f"ts_{name}"] = _numbers(stamps) if _are_numbers(stamps) else columns["time"]
        if rows := _stacked(run, values):
            dims = list(spec.get("dims") or ())
            named = len(dims) == len(rows.shape) - 1
            layout.arrays[name] = rows._replace(dims=["time", *dims]) if named else rows
            spec |= {"dtype_numpy": rows.dtype.str, "shape": list(rows.shape[1:])}
            if _is_one_file(values):
                layout.files[name] = values[0]
                # As for any detector's images, table() leaves these out unless asked to fill.
                if len(rows.shape) > 2:
                    spec["external"] = "STREAM:"
            continue
        column = _column(values, spec)
        if fits and not _starts_blank(column):
            columns[name] = column
        else:
            layout.arrays[name] = _rows_in_memory(column)
    layout.table = pa.table(columns)
    return layout


def _rows_in_memory(array: Any) -> Rows:
    array = array.astype(str) if array.dtype.hasobject else array
    return Rows(array.dtype, array.shape, lambda start, count: array[start : start + count])


def rows_in_file(run: Run, first: ArrayRef, length: int) -> Rows:
    shape = (length, *first.shape)
    return Rows(
        np.dtype(first.dtype), shape, lambda row, count: run.read_rows(first._replace(row=row), count)
    )


def _is_one_file(values: list[Any]) -> bool:
    first = values[0]
    return all(
        isinstance(v, ArrayRef) and (v.file, v.row) == (first.file, row) for row, v in enumerate(values)
    )


def _stacked(run: Run, values: list[Any]) -> Rows | None:
    """Return the values as one array, if they are arrays of one shape."""
    if not all(isinstance(value, list | tuple | np.ndarray) for value in values):
        return None
    if _is_one_file(values):
        return rows_in_file(run, values[0], len(values))
    try:
        each = [value if isinstance(value, ArrayRef) else np.asarray(value) for value in values]
        dtypes = {np.dtype(array.dtype) for array in each}
        (shape,) = {array.shape for array in each}
    except ValueError:
        return None
    kinds = {dtype.kind for dtype in dtypes}
    if 0 in shape or not (kinds <= set("biufc") or kinds == {"U"}):
        return None
    dtype = np.result_type(*dtypes)

    def read(start: int, count: int) -> Any:
        return np.array([run.load(value) for value in values[start : start + count]], dtype)

    return Rows(dtype, (len(values), *shape), read)


def _column(values: list[Any], spec: Document) -> Any:
    """Return the narrowest type that holds all the values, whatever the first of them was."""
    kinds = set(map(type, values))
    if kinds == {bool}:
        return np.array(values)
    if kinds == {int}:
        largest = max(map(abs, values))
        if largest < 2**63 and (spec.get("dtype") != "number" or largest > 2**53):
            return np.array(values, np.int64)
    if _are_numbers(values):
        return _numbers(values)
    texts = [plain_text(value) if isinstance(value, str) else _as_text(value) for value in values]
    return np.array(texts, object)


def _are_numbers(values: list[Any]) -> bool:
    return all(v is None or isinstance(v, float) or (isinstance(v, int) and abs(v) <= 2**53) for v in values)


def _numbers(values: list[Any]) -> Any:
    return np.array([np.nan if value is None else value for value in values], float)


def _as_text(value: Any) -> str:
    if isinstance(value, ArrayRef):
        return f"{value.type_name} array of shape {value.shape}; replay the run to read it"
    return json.dumps(plain_json(value), ensure_ascii=False)


def _starts_blank(column: Any) -> bool:
    head = column[:_ROWS_THAT_SET_A_TYPE]
    return column.dtype.kind == "f" and len(column) > len(head) and bool(np.isnan(head).all())
