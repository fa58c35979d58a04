"""Values as JSON, and back. Only the kinds listed here, and the format's records, can be built."""

import copy
import datetime
import decimal
import math
import pkgutil
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.storage import format1

_NAMES = {record.home: name for name, record in format1.RECORDS.items()}
_Kind = tuple[Any, Callable[[Any], list], Callable[..., Any]]


def _is_numeric(values: Any) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def _cells(index: pd.Index) -> list:
    kept = str(index.dtype) if index.dtype.kind in "biufmM" or index.dtype == object else None
    return [index.to_numpy() if _is_numeric(index) else index.tolist(), kept, index.name]


# Each kind's type, its parts, and how it is built from them. A subclass stands before its base.
_KINDS: dict[str, _Kind] = {
    "float": (float, lambda v: [repr(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set, lambda v: sorted(v, key=str), lambda *items: set(items)),
    "dict": (Mapping, lambda v: [list(pair) for pair in v.items()], lambda *pairs: dict(pairs)),
    "missing": (type(pd.NA) | type(pd.NaT), lambda v: [], lambda: pd.NA),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "timestamp": (datetime.datetime, lambda v: [v.isoformat()], pd.Timestamp),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "categorical": (
        pd.Categorical,
        lambda v: [v.codes, v.categories, v.ordered],
        pd.Categorical.from_codes,
    ),
    "levels": (
        pd.MultiIndex,
        lambda v: [v.get_level_values(level) for level in range(v.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": (
        pd.Index,
        _cells,
        lambda cells, dtype, name: pd.Index(cells, dtype, name=name, tupleize_cols=False),
    ),
    "columns": (
        pd.DataFrame,
        lambda v: [{k: c.to_numpy() if _is_numeric(c) else c.array for k, c in v.items()}],
        pd.DataFrame,
    ),
}


def encode(value: Any, keep: Callable[[NDArray], str]) -> Any:
    """``keep`` stores an array, and returns its name."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if isinstance(value, str | int | None) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray) and _is_numeric(value):
            return {"array": keep(value)}
        if name := _NAMES.get(f"{type(value).__module__}:{type(value).__qualname__}"):
            fields = format1.RECORDS[name].fields.items()
            stored = {in_file: plain(getattr(value, in_class)) for in_file, in_class in fields}
            return {"record": name, "fields": stored}
        for name, (kind, parts, _) in _KINDS.items():
            if isinstance(value, kind) and not hasattr(value, "_fields"):
                return {name: plain(parts(value))}
        raise DataError(
            f"Cannot save {value!r:.100}, which is a {type(value).__name__}. If it labels a row or "
            "a category, turn those labels into text."
        )

    return plain(value)


def decode(content: Any, fetch: Callable[[str], NDArray]) -> Any:
    """The reverse. ``fetch`` gives the array of a name."""

    def built(item: Any) -> Any:
        if isinstance(item, list):
            return [built(part) for part in item]
        if not isinstance(item, dict):
            return item
        if "record" in item:
            return record_of(item["record"], item["fields"])
        ((kind, parts),) = item.items()
        return fetch(parts) if kind == "array" else _KINDS[kind][2](*built(parts))

    def record_of(name: str, stored: dict[str, Any]) -> Any:
        record = format1.RECORDS[name]
        values = copy.deepcopy(dict(record.later))
        values |= {field: built(item) for field, item in format1.upgraded(name, stored).items()}
        kind = pkgutil.resolve_name(record.home)
        return kind(**{record.fields[field]: value for field, value in values.items()})

    return built(content)
