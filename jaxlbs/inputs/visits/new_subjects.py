"""The visits of subjects who are to be predicted for, read as the cohort's were."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import option, show
from jaxlbs.errors import DataError, errors_in
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.new_data import far_outside, on_the_clock, read_variable, shared_reading
from jaxlbs.inputs.readers.frames import in_memory
from jaxlbs.inputs.readers.options import read_options
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.visits import reading
from jaxlbs.inputs.visits.reading import VisitTable
from jaxlbs.options import Options


class NewVisits(NamedTuple):
    """The visits of the rows of a table, in order of row and time.

    Attributes:
        entry, since: For each row: when it entered, and the time that it is known to be alive at.
        values: A column for each variable of the visits, with blanks.
        source, places: The table of visits, and where each stands in it.
    """

    entry: Floats
    since: Floats
    whose: Indices
    time: Floats
    values: pd.DataFrame
    source: Table
    places: Indices

    def in_force(self, name: str, whose: Indices, time: Floats) -> Any:
        """The last value of a variable by each time; or if there is none, its subject's first."""
        has = self.values[name].notna().to_numpy()
        keys = (self.whose + 1j * self.time)[has]
        latest = np.searchsorted(keys, whose + 1j * time, "right") - 1
        latest += (latest < 0) | (keys[latest].real != whose)
        return self.values[name].to_numpy()[has][latest]


def load(visits: Any, options: Options) -> Table:
    if not options.path:
        raise DataError(f"This fit was made without {option('visits')}, so it has no use for any.")
    wanted = [*options.path, *filter(None, [options.onset])]
    return reading.load_visits(visits, options, wanted, read_options(shared_reading(options)))


def subjects_of(visits: Table, options: Options) -> pd.DataFrame:
    """The new rows, where the visits hold all that is needed of them."""
    name = str(options.subject)
    if not visits.has(name):
        return pd.DataFrame({"row": [0]})
    return visits.column(name).drop_duplicates().to_frame(name).reset_index(drop=True)


def new_visits(
    visits: Table, table: Table, cohort: Cohort, options: Options, given: Floats | None
) -> NewVisits:
    """Those up to the times ``given``, which by default are each row's last."""
    joined = _joined(visits, table, str(options.subject))
    with errors_in("the visits"):
        time = reading.visit_times(joined, table, options, None)
        values = pd.DataFrame({name: _values(visits, cohort, name) for name in options.path or {}})
        reading.check_readings(joined, str(options.visit_time), time, dict(values.items()))  # type: ignore[arg-type]
    has_entry = options.entry is not None and (options.time_from_entry or table.has(options.entry))
    entry = on_the_clock(table, str(options.entry), options) if has_entry else np.zeros(len(table))
    time = time + entry[joined.whose] if options.time_from_entry else time - (options.origin or 0)

    used = (joined.whose >= 0) & values.notna().any(axis=1).to_numpy()
    if given is not None:
        used &= time <= given[joined.whose] * (1 + TIE_TOLERANCE)
    places = np.flatnonzero(used)[np.lexsort([time[used], joined.whose[used]])]
    spans = pd.Series(time[places]).groupby(joined.whose[places]).agg(["min", "max"])
    first, last = spans.reindex(range(len(table))).to_numpy().T
    if options.entry is not None and not has_entry:
        if (unknown := np.isnan(first)).any():
            raise DataError(
                f"There is no visit yet for {table.where(unknown)}, and no column "
                f"{show(options.entry)} to say when they entered. Add one of them."
            )
        entry = first.clip(0)
    since = np.fmax(entry, last) if given is None else given
    if (early := since < entry * (1 - TIE_TOLERANCE)).any():
        raise DataError(f"`given` is before entry in {table.where(early)}. Give a later time.")

    kept = values.iloc[places].reset_index(drop=True)
    for name, path in (options.path or {}).items():
        unread = np.bincount(joined.whose[places], kept[name].notna(), len(table)) == 0
        if unread.any() and path == "last":
            raise DataError(
                f"The visits have no value of {show(name)} yet for {table.where(unread)}."
            )
        if unread.any():
            table.warn_about(
                name,
                f"The visits have no reading of {show(name)} yet for {table.where(unread)}, so "
                "there it is that of anyone with the same covariates.",
            )
    table.notes += [f"In the visits: {note}" for note in visits.notes]
    return NewVisits(entry, since, joined.whose[places], time[places], kept, visits, places)


def _joined(visits: Table, table: Table, name: str) -> VisitTable:
    """The visits of a lone row need not say whose they are."""
    if len(table) > 1 or (table.has(name) and visits.has(name)):
        return reading.joined(visits, table, name)
    if visits.has(name) and len(visits.distinct_cells(name)[1]) > 1:
        raise DataError(f"The visits are of several subjects. Add the column {show(name)}.")
    label = in_memory({name: [1]}) if not table.has(name) else table
    return VisitTable(visits, pd.Categorical(label.column(name)), np.zeros(len(visits), np.intp))


def _values(visits: Table, cohort: Cohort, name: str) -> Any:
    values = read_variable(visits, cohort.terms, name, may_be_blank=True)
    if name in cohort.terms.labels:
        return pd.Series(values, dtype=object).mask(categories(visits, name).codes < 0)
    if doubt := far_outside(values, cohort.variables[name].to_numpy(), visits.where):
        visits.warn_about(name, f"Column {show(name)} has {doubt}")
    return values
