"""Start-stop rows: the follow-up of one subject, in pieces between which covariates may change."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.follow_up.rows import RowsInUse
from jaxlbs.options import Options


def join_rows(
    in_use: RowsInUse,
    options: Options,
    subject: pd.Categorical,
    entry: Floats,
    time: Floats,
    fixed: dict[str, Values],
    changing: Sequence[Values],
) -> Floats:
    """Check each subject's rows, and join those between which nothing changes. Returns the entries.

    A joined row takes the place of its last piece, so that no way of cutting it leaves a trace.

    Args:
        entry, time: The entry and exit of each row of the table.
        fixed: By name, the columns that must not change within a subject.
    """
    event = in_use.events
    rows = _in_turn(in_use, subject, entry, time)
    before = rows[:-1]
    after = rows[1:]
    same = subject.codes[before] == subject.codes[after]

    def refuse(bad: Mask, problem: str, cure: str) -> None:
        if (bad := same & bad).any():
            who = subject[before[bad][0]]
            pairs = in_use.table.where(np.union1d(before[bad], after[bad]))
            raise DataError(
                f"Subject {show(who)} of column {show(options.subject)} {problem}. See {pairs}. "
                + cure
            )

    dependent = f"For rows that are only dependent, use {option('cluster')}."
    runs = f"Each row runs from {option('entry')} to {option('time')}."
    refuse(entry[after] < time[before], "has rows that overlap", f"{runs} {dependent}")
    ends = "An event ends it: keep a final status in the last row alone. For events that recur, use"
    refuse(event[before] > 0, "has an event before its last row", f"{ends} {option('cluster')}.")
    for name, values in fixed.items():
        refuse(~_unchanged([values], rows), f"has several values of {show(name)}", "Give it one.")
    joined = same & (entry[after] == time[before]) & _unchanged(changing, rows)
    if options.sampling == "length-biased":
        refuse(
            ~joined,
            "has covariates that change, or a gap in its follow-up",
            "A length-biased estimator would need its covariates from before entry. Use "
            'sampling="left-truncated".',
        )
    entry = entry.copy()
    entry[rows] = entry[rows[_run_starts(joined)]]
    in_use.kept[before[joined]] = False
    return entry


def successive(in_use: RowsInUse, subject: pd.Categorical, entry: Floats, time: Floats) -> Indices:
    """(2, m): each row of the table that has a later one of its subject's, and that later one."""
    rows = _in_turn(in_use, subject, entry, time)
    pairs = np.stack([rows[:-1], rows[1:]])
    return pairs[:, np.equal(*subject.codes[pairs])]


def _in_turn(in_use: RowsInUse, subject: pd.Categorical, entry: Floats, time: Floats) -> Indices:
    rows = np.flatnonzero(in_use.kept)
    return rows[np.lexsort([time[rows], entry[rows], subject.codes[rows]])]


def with_subjects(cohort: Cohort, labels: pd.Categorical, copy: Indices | int) -> Cohort:
    """Each copy that a frequency makes of a subject is another subject."""
    codes = pd.factorize(labels.codes + len(labels.categories) * np.asarray(copy))[0]
    cohort = replace(cohort, subject=codes, subject_labels=labels.categories[labels.codes])
    if cohort.subjects == 1:
        raise DataError(f"All rows are of one subject. Check the column of {option('subject')}.")
    return replace(cohort, cluster=codes) if cohort.has_paths and cohort.cluster is None else cohort


def measurements(cohort: Cohort, name: str, columns: Sequence[Values]) -> Indices | None:
    """For each row, the first of its subject's successive rows that carry the same reading."""
    if not cohort.has_paths or name in cohort.fresh:
        return None
    assert cohort.subject is not None
    rows = np.lexsort([cohort.time, cohort.subject])
    source = np.empty_like(rows)
    source[rows] = rows[_run_starts(_unchanged([cohort.subject, *columns], rows))]  # type: ignore[list-item]
    return source


def people_of(cohort: Cohort) -> Indices:
    """Whose each row is. Without subjects, a cluster is one person if its rows follow on."""
    if cohort.subject is not None and (cohort.has_paths or cohort.cluster is None):
        return cohort.subject
    if cohort.cluster is not None and cohort.entry is not None:
        rows = np.lexsort([cohort.time, cohort.entry, cohort.cluster])
        same = np.diff(cohort.cluster[rows]) == 0
        pauses = (cohort.entry[rows[1:]] - cohort.time[rows[:-1]])[same]
        if len(pauses) and pauses.min() >= 0 and np.mean(pauses == 0) > 0.5:
            return cohort.cluster
    return np.arange(len(cohort.x))


def first_entries(cohort: Cohort) -> Floats:
    """For each row, the time at which its subject entered."""
    assert cohort.entry is not None
    if not cohort.has_paths:
        return cohort.entry
    return pd.Series(cohort.entry).groupby(cohort.subject).transform("min").to_numpy()


def first_rows(cohort: Cohort) -> Indices:
    """The earliest row of each subject, in the order of their codes."""
    assert cohort.subject is not None
    rows = np.lexsort([cohort.time, cohort.subject])
    return rows[np.unique(cohort.subject[rows], return_index=True)[1]]


def outcomes(cohort: Cohort) -> Mask:
    """For each row, whether its subject ends in an event."""
    if cohort.subject is None:
        return cohort.event
    return (np.bincount(cohort.subject, cohort.event) > 0)[cohort.subject]


def _unchanged(columns: Sequence[Values], rows: Indices) -> Mask:
    """Whether each of these rows but the first is equal to the one before it."""
    equal = np.ones(len(rows) - 1, bool)
    for values in (as_numbers(column)[rows] for column in columns):
        equal &= (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    return equal


def _run_starts(continues: Mask) -> Indices:
    return np.maximum.accumulate(np.arange(len(continues) + 1) * np.append(False, ~continues))
