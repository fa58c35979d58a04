"""The cohort's follow-up, cut at its visits, with the last value of each variable carried forward.

That is the cohort of the naive fit. The likelihood joins each subject's pieces again, and reads the
markers from `Visits`.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE, snap_times
from jaxlbs.common.wording import count, listing, matches, named, option, show
from jaxlbs.errors import DataError, errors_in
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.placeholders import note_codes
from jaxlbs.inputs.columns.variables import Values, as_numbers, covariate, used_rows
from jaxlbs.inputs.follow_up.clock import Times
from jaxlbs.inputs.follow_up.records import Visits
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.additive import check_within
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.screening.equal_readings import check_not_filled_in
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.visits import reading
from jaxlbs.options import Options

_FEWEST_SPARE = 10  # readings beyond those that each subject's own line takes up


class Spans(NamedTuple):
    """The cohort's rows: each one's row of the table, its entry and exit, and how it ends."""

    rows: Indices
    entry: Floats
    exit: Floats
    cause: Indices
    carried: Mapping[str, Values] = {}


class Visited:
    """The visits of one cohort, while that is being prepared.

    Attributes:
        offered: The columns that its formula may take from them.
        paths: Once `read` has run, how each of those that it does take moves.
    """

    def __init__(self, visits: Table, table: Table, options: Options) -> None:
        self._table = table
        self._options = options
        self._visits = reading.joined(visits, table, str(options.subject))
        self._stated: dict[str, Stated] = {}
        self.offered = reading.offered(visits, table, options)
        self.paths: dict[str, str] = {}

    def others(self, stated: list[Stated]) -> list[Stated]:
        """The stated errors that are not of these columns, or of a scale such as log(x) of one."""
        for one in stated:
            inside = [
                name for name in self.offered if re.search(rf"\b{re.escape(name)}\b", one.variable)
            ]
            own = [self.offered[k] for k in matches(one.variable, self.offered)]
            if own := own or inside * ("(" in one.variable and not self._table.has(one.variable)):
                self._stated[own[0]] = one
        return [one for one in stated if one not in self._stated.values()]

    def read(
        self, parsed: ParsedFormula, clock: Times, times: dict[str, Floats]
    ) -> dict[str, Values]:
        """Read the formula's variables. Each gets a stand-in, blank where a subject lacks it."""
        options = self._options
        visits = self._visits
        names = [name for name in parsed.variables if matches(name, self.offered)]
        self._check_names(parsed, names)
        given = {
            named(k, names, "variable of the visits"): v for k, v in (options.path or {}).items()
        }
        self.paths = {name: given.get(name, "line") for name in names}
        with errors_in("the visits"):
            reading.check_strangers(visits, str(options.subject))
            self._values = {k: covariate(visits.table, k, k in parsed.declared) for k in names}
            time = reading.visit_times(visits, self._table, options, clock)
            reading.check_readings(visits, str(options.visit_time), time, self._values)
            for name, values in self._values.items():
                self._check_values(name, values, name in parsed.in_category)

            entry = times.get("entry", 0 * times["time"])[visits.whose]
            start = entry if options.time_from_entry else 0
            spans = np.stack([entry, start + times["time"][visits.whose]])
            any_read = np.any([pd.notna(values) for values in self._values.values()], axis=0)
            self._used = any_read & (visits.whose >= 0) & ~np.isnan(spans.sum(axis=0))
            moves = "line" in self.paths.values()
            reading.check_clock(visits, options, self._used, start + time, spans, moves)
        self._time = start + time - (options.origin or 0)
        in_time = self._used & (start + time < spans[1] * (1 - TIE_TOLERANCE))
        return {name: self._stand_in(name, in_time) for name in names}

    def cut(self, whole: Spans, strata: Values | None) -> Spans:
        """Each subject's pieces, in order of stratum and exit."""
        visits = self._visits
        n = len(whole.rows)
        place = np.full(len(self._table), -1)
        place[whole.rows] = np.arange(n)
        subject = np.where(self._used, place[visits.whose], -1)
        used = np.flatnonzero(subject >= 0)
        edges, self._time[used] = snap_times(np.append(whole.entry, whole.exit), self._time[used])
        entry, exit_ = np.split(edges, 2)
        late = self._time[used] > exit_[subject[used]]
        self._after_exit = sum(
            int(pd.notna(self._values[k][used[late]]).sum()) for k in self.markers
        )
        used = used[~late]
        self._kept = used[np.lexsort([self._time[used], subject[used]])]
        entry = self._once_known(entry, subject)

        # A complex number is a pair that sorts by subject, and then by time.
        keys = subject[self._kept] + 1j * self._time[self._kept]
        inside = (keys.imag > entry[subject[self._kept]]) & (keys.imag < exit_[subject[self._kept]])
        starts = np.unique(np.append(np.arange(n) + 1j * entry, keys[inside]))
        whose = starts.real.astype(np.intp)
        is_last = np.diff(whose, append=n) > 0
        ends = np.where(is_last, exit_[whose], np.roll(starts.imag, -1))
        by_stratum = [] if strata is None else [as_numbers(strata)[whole.rows[whose]]]
        order = np.lexsort([ends, *by_stratum])
        starts = starts[order]
        whose = whose[order]

        carried = {}
        self._is_read = np.ones(len(starts), bool)
        for name, values in self._values.items():
            has = pd.notna(values[self._kept])
            if not has.any():
                raise DataError(f"In the visits: column {show(name)} has no values in follow-up.")
            latest = np.searchsorted(keys[has], starts, "right") - 1
            known = (latest >= 0) & (keys[has][latest].real == whose)
            self._is_read &= known
            source = self._kept[has][np.minimum(latest + ~known, has.sum() - 1)]
            with errors_in("the visits"):
                carried[name] = used_rows(visits.table, name, values, source)
        cause = whole.cause[whose] * is_last[order]
        return Spans(whole.rows[whose], starts.imag, ends[order], cause, carried)

    @property
    def markers(self) -> list[str]:
        return [name for name, path in self.paths.items() if path != "last"]

    def attached(self, cohort: Cohort) -> Cohort:
        """The cohort of pieces, with the readings of any markers."""
        visits = self._visits
        cohort = replace(cohort, design_kind="left-truncated")
        if exact := [name for name in self._stated if name not in self.markers]:
            raise DataError(
                f"An error is stated for {listing(exact)}, but only a marker of the formula can "
                "have one: a variable with the path 'last' is exact."
            )
        if self.markers:
            self._check_combinations(cohort)
            frame = pd.DataFrame({name: self._values[name][self._kept] for name in self.markers})
            with errors_in("the visits"):
                values = on_their_scales(cohort, frame, visits.table, self._kept)
                whose = visits.whose[self._kept]
                for name in self.markers:
                    check_not_filled_in(
                        visits.table, name, frame[name].to_numpy(), whose, self._kept
                    )
            record = Visits(
                paths=self.paths,
                stated=np.array([self._variance(cohort.terms, name) for name in self.markers]),
                row=whose,
                time=self._time[self._kept],
                values=values,
                after_exit=self._after_exit,
                is_read=self._is_read,
            )
            _check_enough(record)
            _check_stated(record)
            cohort = replace(cohort, visits=record)
        self._table.notes += [f"In the visits: {note}" for note in visits.table.notes]
        return cohort

    def _check_names(self, parsed: ParsedFormula, names: list[str]) -> None:
        visits = self._visits
        cure = (
            f"To take it from the visits, name it with {option('path')}, or drop it from the data."
        )
        for name in parsed.variables:
            is_clock = matches(name, [str(self._options.visit_time)])
            if name in names or is_clock or not visits.table.has(name):
                continue
            codes, _ = visits.table.distinct_cells(name)
            seen = pd.Series(codes[codes >= 0]).groupby(visits.whose[codes >= 0])
            if (seen.min() < seen.max()).any():
                both = f"Column {show(name)} is in the data, and also changes in the visits."
                self._table.ask_about(name, f"{both} {cure}")
        if not names:
            raise DataError(f"No variable of the formula is in the visits alone. {cure}")

    def _check_values(self, name: str, values: Values, is_category: bool) -> None:
        if isinstance(values, pd.Categorical):
            is_category = True
        else:
            note_codes(self._visits.table, name, values, np.arange(len(values)))
            is_category |= len(np.unique(values[~np.isnan(values)])) <= 2
        if is_category and self.paths[name] != "last":
            raise DataError(
                f"Column {show(name)} holds categories, or only two values, so it cannot move "
                f"along a line. To carry it forward, set its {option('path')} to 'last'."
            )

    def _stand_in(self, name: str, in_time: Mask) -> Floats:
        """A subject counts without a reading of a marker, but not without any exact value."""
        values = np.full(len(self._table), np.nan if self.paths[name] == "last" else 0.0)
        values[self._visits.whose[in_time & pd.notna(self._values[name])]] = 0
        return values

    def _once_known(self, entry: Floats, subject: Indices) -> Floats:
        """Follow-up begins once every exact variable has a value."""
        begins = entry.copy()
        for name in (name for name in self.paths if name not in self.markers):
            own = self._kept[pd.notna(self._values[name][self._kept])]
            whose, first = np.unique(subject[own], return_index=True)
            begins[whose] = np.maximum(begins[whose], self._time[own[first]])
            if len(late := own[first][self._time[own[first]] > entry[whose]]):
                self._visits.table.warn_about(
                    name,
                    f"The first value of {show(name)} comes after entry for "
                    f"{self._visits.who(late)}, so their follow-up begins with it. If an earlier "
                    "value is known, add a row at entry.",
                )
        return begins

    def _check_combinations(self, cohort: Cohort) -> None:
        options = self._options
        terms = cohort.terms
        for name in self.markers:
            if len(terms.uses[name]) > 1 or not terms.curve_columns(name):
                raise DataError(
                    f"The marker {show(name)} must stand in one term of its own, such as {name} or "
                    f"log({name}): in no spline and no interaction. Or set its {option('path')} "
                    "to 'last'."
                )
        for other in ("periods", "error_var_se"):
            if getattr(options, other) is not None:
                raise DataError(f"A fit to markers in {option('visits')} takes no {option(other)}.")
        if cohort.has_error:
            raise DataError(
                f"Beside markers in {option('visits')}, the other covariates must be exact, but an "
                f"error is stated for {listing(cohort.error_prone)}. Put its readings in the "
                "visits too, with the path 'level'."
            )
        if cohort.blanks:
            raise DataError(
                f"Beside markers in {option('visits')}, no other covariate can be blank, as "
                f"{listing(cohort.blanks)} is. Fill it in, or set {option('missing')} to 'drop'."
            )

    def _variance(self, terms: Terms, name: str) -> float:
        """That of a marker's error, on the scale of its term; NaN unless it is stated."""
        found = [one for column, one in self._stated.items() if matches(name, [column])]
        if not found:
            return np.nan
        (one,) = found
        term = terms.names[terms.uses[name][0]]
        is_number = one.way == "error_var" and one.value > 0
        if not is_number or self._options.error_model != "classical":
            raise DataError(
                f"The error of the marker {show(name)} is classical, and is found from its "
                f"readings. To state it, give a positive number as {option('error_var')} or "
                f"{option('error_sd')}."
            )
        spelled = (re.sub(r"\s|np\.|^I\((.*)\)$", r"\1", text) for text in (one.variable, term))
        if len({text.casefold() for text in spelled}) > 1:
            raise DataError(
                f"State the error of {show(name)} on the scale of its term, {show(term)}."
            )
        return one.value

    @property
    def stated(self) -> dict[str, float]:
        """The stated variances, as the option that would give them."""
        return {one.variable: one.value for one in self._stated.values()}


def on_their_scales(cohort: Cohort, readings: pd.DataFrame, table: Table, rows: Indices) -> Floats:
    """The markers' terms (visits, M) at these readings, which are in these rows of a table."""
    usual = cohort.variables.iloc[np.zeros(len(readings), int)].reset_index(drop=True)
    frame = usual.assign(**{str(k): own.fillna(usual[k]) for k, own in readings.items()})
    x = cohort.terms.evaluate(frame)
    cohort.terms.check_finite(x, frame, table, rows)
    return np.where(readings.isna(), np.nan, x[:, [cohort.terms.uses[k][0] for k in readings]])


def _check_enough(visits: Visits) -> None:
    for name, values, stated in zip(visits.markers, visits.values.T, visits.stated, strict=True):
        taken_up = 1 + (visits.paths[name] == "line")
        spare = int(np.sum((np.bincount(visits.row[~np.isnan(values)]) - taken_up).clip(0)))
        if np.isnan(stated) and spare < _FEWEST_SPARE:
            or_level = f", or set its {option('path')} to 'level'" * (taken_up > 1)
            raise DataError(
                f"The error of {show(name)} cannot be found from {count(spare, 'reading')} beyond "
                f"each subject's first {taken_up}. State it with {option('error_var')}{or_level}."
            )


def _check_stated(visits: Visits) -> None:
    observed = np.nanvar(visits.values, axis=0)
    check_within(visits.markers, np.diag(np.nan_to_num(visits.stated)), np.diag(observed))
