"""A small clean table, and the assertions that the tests of the input layer share."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxlbs import DataError
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

N = 40
COLUMNS = {"time": "time", "event": "event", "entry": "entry"}


def table(**changes):
    """Forty rows, with some columns added or replaced."""
    rng = np.random.default_rng(0)
    entry = rng.integers(1, 400, N)
    frame = pd.DataFrame(
        {
            "entry": entry,
            "time": entry + rng.integers(1, 1500, N),
            "event": (np.arange(N) % 4 > 0).astype(int),
            "bmi": rng.normal(27, 4, N).round(2),
            "z": rng.normal(0, 1, N).round(2),
            "group": np.resize(["a", "b", "c"], N),
        }
    )
    return frame.assign(**changes)


def with_cell(column, value, row=3, frame=None):
    """The table with one cell replaced."""
    frame = (table() if frame is None else frame).astype({column: object})
    frame.loc[row, column] = value
    return frame


def prepared(data=None, covariates="bmi + z + group", **options):
    """The cohort and its options. In so small a table any blank is many, so drop them by name."""
    options = {"missing": "drop"} | options
    return prepare(table() if data is None else data, Options(covariates, **(COLUMNS | options)))


def cohort(*arguments, **options):
    return prepared(*arguments, **options)[0]


def unsorted(found, values):
    """A cohort's values in the order of the user's table."""
    return values[np.argsort(found.rows)]


def assert_same(found, expected=None):
    expected = expected or cohort()
    for name in ("time", "entry", "event", "x", "weights", "strata", "cluster"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)


def refused(message, *args, **options):
    with pytest.raises(DataError, match=re.escape(message)):
        cohort(*args, **options)


def assert_noted(found, message):
    assert any(message in note for note in found.notes), found.notes


def assert_warned(message, column, *arguments, **options):
    """One note has the message, and vouching for the column, as it advises, silences it."""
    found = cohort(*arguments, **options)
    (note,) = (note for note in found.notes if message in note)
    assert f'read={{"checked": "{column}"}}' in note
    checked = cohort(*arguments, **options, read={"checked": column})
    assert set(checked.notes) == set(found.notes) - {note}
    assert_same(checked, found)
    return found


def assert_asked(message, column, *arguments, **options):
    """The fit stops with the message, and goes on if the column is vouched for, as it advises."""
    refused(message, *arguments, **options)
    refused(f'read={{"checked": "{column}"}}', *arguments, **options)
    checked = cohort(*arguments, **options, read={"checked": column})
    assert not any(message in note for note in checked.notes)


def dated(spell=lambda dates: dates):
    """The table with dates of onset, entry and exit."""
    onset = pd.Series(pd.date_range("1998-01-01", periods=N, freq="17D"))
    days = {name: pd.to_timedelta(table()[name], unit="D") for name in ("entry", "time")}
    return table(onset=spell(onset), **{name: spell(onset + days[name]) for name in days})
