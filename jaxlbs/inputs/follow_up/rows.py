"""Which rows are used, in what order, and with what weights, frequencies and clusters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import count, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.limits import MAX_ROWS, check_cells, check_limit
from jaxlbs.inputs.table import Table
from jaxlbs.options import Missing

_FEW_CLUSTERS = 20
_FEW_BLANKS = 0.05  # a share of the rows or of the events, from which none is dropped unasked


class RowsInUse:
    """The rows of a table that are still in use. None is left out without a note.

    Attributes:
        events, follow_up, subject: By row: the event's code, the time followed, and whose it is.
        notes: Those of the table's notes that are about rows left out.
        blanks: By column, how many were left out for a blank in it.
    """

    def __init__(
        self, table: Table, events: Floats, follow_up: Floats, subject: pd.Categorical | None
    ) -> None:
        self.table = table
        self.events = events
        self.subject = subject
        self.follow_up = np.nan_to_num(follow_up).clip(0)
        self.kept: Mask = np.ones(len(table), bool)
        self.notes: list[str] = []
        self.blanks: dict[str, int] = {}

    def leave_out(self, rows: Mask, reason: str, cure: str = "") -> None:
        """Leave out rows, and say what is lost. The reason completes 'Left out 3 rows ...'."""
        rows = rows & self.kept
        if not rows.any():
            return
        self.kept = self.kept & ~rows
        if not self.kept.any():
            raise DataError(f"No rows are left after leaving out those {reason}.")
        note = f"Left out {count(int(rows.sum()), 'row')} {reason}: {self.table.where(rows)}."
        self.notes.append(" ".join(filter(None, [note, self._loss(rows), cure])))
        self.table.notes.append(self.notes[-1])

    def _loss(self, rows: Mask) -> str:
        events = int(np.sum(self.events[rows] > 0))
        followed = self.follow_up[rows].sum()
        lost = [f"{events:,} of {count(int(np.sum(self.events > 0)), 'event')}"] if events else []
        if followed:
            lost.append(f"{100 * followed / self.follow_up.sum():.2g}% of the follow-up")
        return f"That loses {' and '.join(lost)}." if lost else ""

    def leave_out_missing(
        self,
        needed: Mapping[str, Values],
        covariates: Mapping[str, Values],
        missing: Missing,
        counts: Floats,
    ) -> None:
        """Leave out rows that lack a needed value; or a covariate, unless those are modelled.

        Args:
            counts: For how many rows each stands.
        """
        gaps = {
            name: blank
            for name, values in {**needed, **covariates}.items()
            if (blank := pd.isna(values)).any()
        }
        for name, blank in gaps.items():
            if blank.all():
                raise DataError(f"Column {show(name)} has no values.")
        if missing == "model" or (missing == "auto" and self._too_many(gaps, counts)):
            gaps = {name: blank for name, blank in gaps.items() if name in needed}
        if not gaps:
            return
        self.blanks = {name: int(blank.sum()) for name, blank in gaps.items()}
        listed = ", ".join(f"{size:,} in {show(name)}" for name, size in self.blanks.items())
        rows = np.logical_or.reduce(list(gaps.values()))
        if missing == "auto" and self._too_many(gaps, counts):
            raise DataError(
                f"{count(int(rows.sum()), 'row')} of {len(rows):,} have missing values that no "
                f"model can fill ({listed}): {self.table.where(rows)}. Dropping so many can bias "
                "the fit. Fill them in; if a blank date of exit means that the subject is still "
                f"followed, name {option('end_of_study')}. To drop them all the same, set "
                f"{option('missing')} to 'drop', or to 'model', which keeps blank covariates."
            )
        self.leave_out(rows, f"with missing values ({listed})", self._about_subjects(rows))

    def _too_many(self, gaps: Mapping[str, Mask], counts: Floats) -> bool:
        """Whether the rows with a blank hold too large a share of the rows, or of the events."""
        if not gaps:
            return False
        rows = np.logical_or.reduce(list(gaps.values()))
        counts = np.nan_to_num(counts, nan=1)
        shares = (
            own[rows].sum() / max(own.sum(), 1) for own in (counts, counts * (self.events > 0))
        )
        return max(shares) >= _FEW_BLANKS

    def _about_subjects(self, rows: Mask) -> str:
        if self.subject is None:
            return ""
        codes = self.subject.codes
        cut = np.intersect1d(codes[rows & (codes >= 0)], codes[self.kept & ~rows])
        if not len(cut):
            return ""
        return (
            f"Part of the follow-up of {count(len(cut), 'subject')} goes with them. If a blank "
            "means that a value has not changed, carry the last one forward."
        )

    def sorted_rows(self, first: Sequence[Values], then: Sequence[Values]) -> Indices:
        """The rows in use, sorted by the first keys and, if those leave ties, by the others."""
        rows = np.flatnonzero(self.kept)
        tied = np.arange(len(rows))  # the positions that are still open
        group = np.zeros(len(rows), int)  # of each, a number that its equals share
        for column in [*first, *then]:
            key = as_numbers(column)[rows[tied]]
            order = np.lexsort([key, group])
            rows[tied] = rows[tied][order]
            key = key[order]
            same = (key[1:] == key[:-1]) | (np.isnan(key[1:]) & np.isnan(key[:-1]))
            same &= group[1:] == group[:-1]
            goes_on = np.append(same, False) | np.append(False, same)
            group = np.append(0, np.cumsum(~same))[goes_on]
            if not len(tied := tied[goes_on]):
                break
        return rows


def read_weights(table: Table, name: str | None) -> Floats:
    """The case weights; ones unless a column is named."""
    if name is None:
        return np.ones(len(table))
    weights = numbers(table, name)
    table.refuse(weights < 0, name, "is negative", "Weights must be 0 or more.")
    return weights


def read_frequencies(table: Table, name: str) -> Floats:
    counts = numbers(table, name)
    cure = f"It counts rows. For sampling weights use {option('weights')}."
    table.refuse((counts < 0) | (counts % 1 > 0), name, "is not a whole number from 0 up", cure)
    return counts


def repeated(rows: Indices, counts: Floats, terms: int) -> tuple[Indices, Indices]:
    """Each row as often as it counts, and the number of each copy."""
    cure = f"A frequency counts as that many rows. With {option('weights')}, the estimates of a "
    cure += "naive fit are the same, but not their standard errors."
    check_limit(int(counts.sum()), MAX_ROWS, "rows", cure)
    check_cells(int(counts.sum()), terms, cure)
    sizes = counts.astype(np.intp)
    return rows.repeat(sizes), np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)


def clusters_of(labels: pd.Categorical | None, rows: Indices, notes: list[str]) -> Indices | None:
    """The code of each row, numbered in order of appearance."""
    if labels is None:
        return None
    codes, found = pd.factorize(labels.codes[rows])
    if len(found) == 1:
        raise DataError(
            f"All rows are in one cluster, which leaves no variance. Leave out {option('cluster')}."
        )
    if len(found) < _FEW_CLUSTERS:
        notes.append(f"With only {len(found)} clusters, the standard errors are uncertain.")
    return codes.astype(np.intp)
