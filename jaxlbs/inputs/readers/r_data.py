"""R's .rds and .RData files. They are parsed as data: nothing in them is run."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.inputs.readers.layout import Wanted
from jaxlbs.inputs.readers.libraries import library
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.readers.workbooks import best_sheet, sheets_to_try
from jaxlbs.inputs.table import Table

SIGNATURE = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
_UNITS = {"secs": "seconds", "mins": "minutes"}


class _Classed:
    """An R object with a class, before it is given a meaning."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        self.values = values
        self.attributes = attributes
        self.classes = set(attributes["class"])


class _EveryClass(dict[str, Any]):
    """rdata would return a class that it does not know, such as a date, as bare numbers."""

    def get(self, key: str, default: Any = None) -> Any:
        return _Classed


def _reading() -> AbstractContextManager[Any]:
    cure = "It may be damaged, or hold more than data; save the data frame alone with saveRDS()."
    return library("rdata", "an R data file", "stats", cure)


def read_r(content: bytes, wanted: Wanted, options: ReadOptions) -> Table:
    """The data frame in the file or, of several, the one with the wanted names."""
    with _reading() as rdata:
        extension = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(content, extension=extension)
        found = rdata.conversion.convert(
            parsed,
            _EveryClass(),
            default_encoding=options.encoding or parsed.extra.encoding or "utf-8",
            force_default_encoding=bool(options.encoding),
        )
    objects = found if isinstance(found, Mapping) else {"": found}
    frames = {
        str(name): one.values
        for name, one in objects.items()
        if isinstance(one, _Classed)
        and "data.frame" in one.classes
        and isinstance(one.values, Mapping)
    }
    if not frames:
        raise DataError("The R data file holds no data frame. Save one with saveRDS().")
    headers = {name: [list(frames[name])] for name in sheets_to_try(list(frames), options)}
    chosen = best_sheet(headers, wanted, "data frames")
    table = _table({str(name): column for name, column in frames[chosen].items()})
    table.found |= {k: v for k, v in {"sheet": chosen, "encoding": options.encoding}.items() if v}
    return table


def _table(columns: Mapping[str, Any]) -> Table:
    names = list(columns)
    bare = (getattr(one, "values", one) for one in columns.values())
    size = next((len(values) for values in bare if isinstance(values, np.ndarray)), 0)

    def fetch(position: int) -> pd.Series:
        with _reading():
            return _column(names[position], columns[names[position]])

    table = Table(names, fetch, pd.RangeIndex(size))
    table.places = np.arange(1, size + 1)
    table.value_labels = {
        name: dict(zip(labels.values.tolist(), labels[labels.dims[0]].values, strict=True))
        for name, one in columns.items()
        if isinstance(one, _Classed) and hasattr(labels := one.attributes.get("labels", ()), "dims")
    }
    return table


def _column(name: str, column: Any) -> pd.Series:
    classed = isinstance(column, _Classed)
    values, classes = (column.values, column.classes) if classed else (column, set())
    values = values.values if hasattr(values, "dims") else values
    if not isinstance(values, np.ndarray) or values.shape[1:] not in ((), (1,)):
        raise DataError(f"Column {show(name)} must hold one plain value in each row.")
    if "integer64" in classes:  # Whole numbers, in the bits of doubles.
        values = np.ma.masked_equal(values.astype(float).view(np.int64), np.iinfo(np.int64).min)
    series = pd.Series(values.astype(values.dtype.newbyteorder("=")).ravel())
    if "factor" in classes:
        levels = dict(enumerate(column.attributes["levels"].tolist(), 1))
        known = [level for level in dict.fromkeys(levels.values()) if level is not None]
        return series.map(levels).astype(pd.CategoricalDtype(known))
    if "Date" in classes:
        return pd.Series(np.floor(series.to_numpy(float)).astype("datetime64[D]"))
    if "POSIXct" in classes:
        zone = next(iter(column.attributes.get("tzone", ())), "") or "UTC"
        return pd.to_datetime(series, unit="s", utc=True).dt.tz_convert(str(zone))
    if "difftime" in classes:
        unit = str(column.attributes["units"][0])
        return series * pd.Timedelta(timedelta(**{_UNITS.get(unit, unit): 1}))
    return series
