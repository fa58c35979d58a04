"""Frames and arrays in memory, as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.inputs.table import Table


def from_pandas(frame: pd.DataFrame) -> Table:
    """A frame's columns, and the named parts of its index."""
    labels = list(frame.columns)
    indexed = [name for name in frame.index.names if name is not None and name not in labels]

    def fetch(position: int) -> pd.Series:
        if position < len(labels):
            return frame.iloc[:, position]
        return pd.Series(frame.index.get_level_values(indexed[position - len(labels)]))

    return Table([_name(name) for name in labels + indexed], fetch, frame.index)


def _name(label: object) -> str:
    return label.decode("utf-8", "replace") if isinstance(label, bytes) else str(label)


def in_memory(data: Any) -> Table:
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    if isinstance(data, pd.Series):
        return from_pandas(data.to_frame().T)
    if isinstance(data, Mapping):
        return _from_arrays(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        return Table(
            frame.columns, lambda i: _from_polars(frame.to_series(i)), pd.RangeIndex(frame.height)
        )
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        return from_pandas(pd.DataFrame(data))
    if hasattr(data, "to_pandas"):
        return in_memory(data.to_pandas())
    if hasattr(data, "__array__"):
        array = np.asanyarray(data)
        if array.dtype.names:
            return _from_arrays({name: array[name] for name in array.dtype.names})
        if array.ndim == 2:
            return _from_arrays(dict(enumerate(array.T)))
    raise DataError(
        "The data must be a data frame, a dict of arrays, a structured or 2-D array, or a path, "
        f"not this {type(data).__name__}."
    )


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    if getattr(column.dtype, "time_zone", None) or (
        column.dtype.is_integer() and column.null_count()
    ):
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())


def _from_arrays(arrays: Mapping[Any, Any]) -> Table:
    columns = {name: _as_series(name, values) for name, values in arrays.items()}
    whole = {name: column for name, column in columns.items() if column is not None}
    first = next(iter(whole), None)
    size = len(whole[first]) if whole else min(len(columns), 1)
    for name, column in whole.items():
        if len(column) != size:
            raise DataError(
                f"The columns differ in length: {show(first)} has {size:,} values and "
                f"{show(name)} has {len(column):,}."
            )
    indexes = [values.index for values in arrays.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series have different indexes, so their rows may not match. Join them in one "
            "data frame."
        )
    filled = [whole[name] if name in whole else pd.Series([arrays[name]] * size) for name in arrays]
    index = indexes[0] if indexes else pd.RangeIndex(size)
    return Table([_name(name) for name in arrays], filled.__getitem__, index)


def _as_series(name: object, values: Any) -> pd.Series | None:
    """One column, or None for a single value that stands for every row."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if type(values).__module__.startswith("polars"):
        return _from_polars(values)
    array = np.asanyarray(values)
    if array.ndim == 0:
        return None
    if array.shape[1:] not in ((), (1,)):
        raise DataError(f"Column {show(name)} must have one dimension, not shape {array.shape}.")
    if array.dtype.kind == "S":
        array = array.astype(object)
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False).ravel())
