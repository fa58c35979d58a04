"""Frames and arrays in memory, as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.table import Table, from_arrow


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
    """The table in a frame of any library, a dict of arrays, a list of rows or an array."""
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    if isinstance(data, pd.Series):
        return from_pandas(data.to_frame().T)
    if isinstance(data, Mapping):
        return from_pandas(_from_columns(data))
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect()  # its own `to_pandas` would need pyarrow
        rows = pd.RangeIndex(frame.height)
        return Table(frame.columns, lambda i: _from_polars(frame.to_series(i)), rows)
    if (
        type(data).__module__.startswith("pyarrow")
        and hasattr(data, "column_names")
        and not data.schema.pandas_metadata
    ):
        rows = pd.RangeIndex(data.num_rows)
        return Table(data.column_names, lambda i: from_arrow(data.column(i)), rows)
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        return from_pandas(pd.DataFrame(data))
    if hasattr(data, "to_pandas"):
        return in_memory(data.to_pandas())
    if hasattr(data, "__array__"):
        array = np.asanyarray(data)
        if array.dtype.names or array.ndim == 2:
            return from_pandas(pd.DataFrame(array.astype(array.dtype.newbyteorder("="))))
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


def _from_columns(given: Mapping[Any, Any]) -> pd.DataFrame:
    """A single value stands for every row."""
    indexes = [values.index for values in given.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "The Series have different indexes, so their rows may not match. Join them in one "
            "data frame."
        )
    columns = {name: _plain(values) for name, values in given.items()}
    several = {name: values for name, values in columns.items() if is_list_like(values)}
    try:
        return pd.DataFrame(columns, index=None if several or not columns else [0], copy=False)
    except (TypeError, ValueError):
        shapes = (f"{show(name)} has shape {np.shape(values)}" for name, values in several.items())
        raise DataError(
            f"The columns must have one dimension and one length: {listing(shapes, 12, spell=str)}."
        ) from None


def _plain(values: Any) -> Any:
    """A column of another library's, or an array of one column, as pandas takes it."""
    if type(values).__module__.startswith("polars"):
        return _from_polars(values).array
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "to_pandas"):
        return from_arrow(values).array
    if type(values).__module__.startswith("pandas") or not hasattr(values, "__array__"):
        return values
    array = np.asanyarray(values)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    return array.astype(array.dtype.newbyteorder("="), copy=False)[()]
