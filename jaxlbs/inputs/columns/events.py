"""Which rows are events."""

from typing import Any

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories, label_key
from jaxlbs.inputs.numerals import read_number
from jaxlbs.inputs.table import Table
from jaxlbs.wording import fold, listing, option, show

_DEATH = ("dead", "died", "death", "deceased")
_EVENT = ("yes", "y", "true", "t", *_DEATH, "event", "failed", "failure")
_LOST = ("lost", "lost to follow-up", "lost to follow up")
_NO_EVENT = ("no", "n", "false", "f", "alive", "living", "survived", "censored", "censor")
_WORDS = dict.fromkeys(_EVENT, 1.0) | dict.fromkeys((*_NO_EVENT, "no event", *_LOST), 0.0)
_REVERSED_NAMES = {"censor", "censored", "censoring", "is_censored", "cnsr", "alive", "survived"}


def read_events(table: Table, name: object, event_value: Any) -> Floats:
    """1 for an event, 0 for a censored row and NaN for a missing one."""
    if name is None:
        if event_value is not None:
            raise DataError(f"{option('event_value')} needs the column, {option('event')}.")
        table.notes.append("No event column was named, so every row counts as an event.")
        return np.ones(len(table))
    column = table.column(name)
    if column.dtype.kind in "biuf" and not table.options.missing:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        found, codes = np.unique(values, return_inverse=True)
        distinct, codes = found[~np.isnan(found)].tolist(), np.where(np.isnan(values), -1, codes)
    else:
        before = len(table.notes)
        labels = categories(table, name).remove_unused_categories()
        del table.notes[before:]  # Spellings that look alike mean the same here.
        distinct, codes = labels.categories.tolist(), labels.codes
    if event_value is None:
        flags = _usual_coding(table, name, distinct)
    else:
        flags = _named_coding(table, name, distinct, event_value)
    if None in flags:
        unclear = np.isin(codes, [i for i, flag in enumerate(flags) if flag is None])
        raise DataError(
            f"The event column {show(name)} holds {listing(distinct, 8)}, so it is not clear which "
            f"rows are events (see {table.where(unclear)}). Name the event's value with "
            f"{option('event_value')}; every other value then counts as censored."
        )
    return np.array([*flags, np.nan], dtype=np.float64)[codes]


def _word(value: object) -> str:
    return fold(value).rstrip(".")


def _usual_coding(table: Table, name: object, distinct: list[Any]) -> list[float | None]:
    labels = table.labels_of(name)
    labelled = [_WORDS.get(_word(labels.get(value, ""))) for value in distinct]
    codes = [read_number(value, ".") for value in distinct]
    codes = [read_number(v, ",") if c is None else c for c, v in zip(codes, distinct, strict=True)]
    if labels and None not in labelled:
        flags = labelled
    elif set(codes) == {1, 2}:
        table.notes.append(
            f"The event column {show(name)} holds 1 and 2, and was read as R reads it: 2 is an "
            f"event and 1 is censored. If 1 is the event, say so with {option('event_value')}."
        )
        return [float(code == 2) for code in codes]
    else:
        flags = [
            code if code in (0, 1) else _WORDS.get(_word(value))
            for code, value in zip(codes, distinct, strict=True)
        ]
    if fold(name) in _REVERSED_NAMES and None not in flags:
        events = [value for value, flag in zip(distinct, flags, strict=True) if flag]
        table.notes.append(
            f"In column {show(name)}, {listing(events)} was read as an event, though the name "
            f"suggests the opposite. Settle it with {option('event_value')}."
        )
    return flags


def _named_coding(
    table: Table, name: object, distinct: list[Any], named: Any
) -> list[float | None]:
    labels = table.labels_of(name)
    events: set[int] = set()
    for wanted in named if isinstance(named, list | tuple | set | np.ndarray) else [named]:
        found = {
            i
            for i, value in enumerate(distinct)
            if label_key(value) == label_key(wanted)
            or _word(wanted) in (_word(value), _word(labels.get(value, value)))
        }
        if not found:
            raise DataError(
                f"The event's value {show(wanted)} is not in column {show(name)}, which holds "
                f"{listing(distinct, 8)}."
            )
        events |= found
    others = [value for i, value in enumerate(distinct) if i not in events]
    if len(others) > 1:
        table.notes.append(f"In column {show(name)}, {listing(others, 8)} all count as censored.")
    return [float(i in events) for i in range(len(distinct))]
