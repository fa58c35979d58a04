"""From the user's new rows, and any visits of theirs, to the sources of their curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import option
from jaxlbs.corrections.likelihood.markers import Histories
from jaxlbs.errors import DataError
from jaxlbs.inputs.measurement.new_readings import measured_rows
from jaxlbs.inputs.new_data import NewRows, coded_rows, new_table, on_the_clock
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.visits import new_subjects
from jaxlbs.inputs.visits.new_subjects import NewVisits
from jaxlbs.options import Options
from jaxlbs.prediction.causes import FROM_THE_START, Causes, check_scores
from jaxlbs.prediction.histories import from_histories, histories_of
from jaxlbs.prediction.paths import paths, read_paths
from jaxlbs.prediction.people import people
from jaxlbs.prediction.predictor import check_times
from jaxlbs.prediction.scored_rows import scored_rows
from jaxlbs.prediction.source import Source
from jaxlbs.state import FitState


def new_rows(
    state: FitState,
    new: Any,
    given: Any = None,
    measured: bool = False,
    product_limit: bool = False,
    path: str | None = None,
    visits: Any = None,
) -> Iterator[Source]:
    """The user's rows, as the quickest kind of source that can give their curves."""
    cohort = state.cohort
    options = state.options
    if visits is not None:
        if path is not None or measured:
            other = option("measured" if measured else "path")
            raise DataError(f"A prediction from {option('visits')} takes no {other}.")
        return _from_visits(state, new, visits, given)
    if measured and cohort.visits is not None:
        raise DataError(f"Give the readings of a marker with their times, as {option('visits')}.")
    subject = None if path is None else options.subject
    noisy = measured and cohort.has_unknowns
    with new_table(new, cohort, options, given, path, subject, measured=noisy) as table:
        if noisy:
            rows, scale = measured_rows(table, cohort, options)
        else:
            rows = coded_rows(table, cohort, options)
            scale = None
        since = _read_given(table, given, options)
        pieces = None if path is None else (path, *read_paths(table, path, options))
    causes = Causes(state)
    check_scores(causes.scores(rows.x, rows.offset), table.index)
    if pieces is not None:
        return paths(causes, rows, since, *pieces)
    if product_limit or noisy or state.rivals or cohort.terms.periods:
        return people(state, rows, since, scale)
    return scored_rows(causes, rows, since)


def one_history(state: FitState, new: Any, visits: Any, given: Any) -> tuple[Histories, float]:
    """A lone subject's, and the time that it is known to be alive at."""
    if state.cohort.visits is None:
        raise DataError(f"A history needs a fit to markers in {option('visits')}.")
    rows, seen = _with_visits(state, new, visits, given)
    if len(rows.x) > 1:
        raise DataError(f"A history is that of one subject, and here are {len(rows.x):,}.")
    return histories_of(state, rows, seen), float(seen.since[0])


def _from_visits(state: FitState, new: Any, visits: Any, given: Any) -> Iterator[Source]:
    rows, seen = _with_visits(state, new, visits, given)
    if state.cohort.visits is not None:
        return from_histories(state, histories_of(state, rows, seen), seen.since)
    if state.rivals or state.cohort.terms.periods:
        return people(state, rows, seen.since, None)
    return scored_rows(Causes(state), rows, seen.since)


def _with_visits(state: FitState, new: Any, visits: Any, given: Any) -> tuple[NewRows, NewVisits]:
    """The rows have the last value of each exact variable. Those of markers are stand-ins."""
    cohort = state.cohort
    options = state.options
    visits = new_subjects.load(visits, options)
    new = new_subjects.subjects_of(visits, options) if new is None else new
    with new_table(new, cohort, options, given, options.subject, options.entry) as table:
        since = None if given is None else _read_given(table, given, options)
        seen = new_subjects.new_visits(visits, table, cohort, options, since)
        fixed = {
            name: seen.in_force(name, np.arange(len(table)), seen.since)
            if path == "last"
            else cohort.variables[name].median()
            for name, path in (options.path or {}).items()
        }
        rows = coded_rows(table, cohort, options, fixed)
    check_scores(Causes(state).scores(rows.x, rows.offset), table.index)
    return rows, seen


def _read_given(table: Table, given: Any, options: Options) -> Floats:
    """A time survived to for each row, from one for all, one for each, or the name of a column."""
    if given is None:
        return np.full(len(table), FROM_THE_START)
    is_column = isinstance(given, str) and table.has(given)
    values = on_the_clock(table, given, options) if is_column else given
    try:
        return np.broadcast_to(check_times(values), len(table))
    except ValueError:
        raise DataError(
            "`given` must be one time of at least 0, one for each row, or the name of a column of "
            f"them, not {given!r:.60}."
        ) from None
