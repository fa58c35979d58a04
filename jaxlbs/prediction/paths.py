"""Survival along a path of covariates: the hazard at each time is that of the values then."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.new_data import NewRows, coded_rows, new_table, on_the_clock
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import read_given, scores
from jaxlbs.prediction.risk_curves import curve_of


@dataclasses.dataclass(frozen=True)
class Path:
    """Pieces in order of time. Each holds from its start to the next one's, and the last for ever.

    Attributes:
        row: The position of its earliest row in the new data.
        x, score: The pieces' centred terms, and their scores.
        rivals: The same path under each competing cause. Survival is then from all causes.
    """

    model: Predictor
    row: int
    start: Floats
    x: Floats
    score: Floats
    strata: Indices
    rivals: tuple["Path", ...] = ()

    @property
    def end(self) -> Floats:
        return np.append(self.start[1:], np.inf)

    def curve(self, times: Any, level: float, band: bool) -> pd.DataFrame:
        model, since = self.model, self.start[0]
        spans = [model.span(code) for code in np.unique(self.strata)]
        spans = [later for own in spans if len(later := own[model.times[own] > since])]
        if not spans:
            raise DataError(
                f"A path begins at {since:g}, and no event is seen after that, so nothing is "
                "known of survival along it. Begin it earlier."
            )
        others = [rival.model.times[rival.model.times > since] for rival in self.rivals]
        own = np.unique(np.concatenate([model.times[np.concatenate(spans)], *others]))
        at = thinned(own) if times is None else check_times(times)
        frame = curve_of(model, self._failures, spans, at, level, band, since)
        frame.insert(0, "row", self.row)
        pieces = zip(self.strata, self.start, self.end, strict=True)
        late = [
            (at > start) & model.past_last_event(code, at.clip(max=end))
            for code, start, end in pieces
        ]
        return frame.assign(past_last_event=np.any(late, axis=0))

    def _failures(self, times: Floats) -> tuple[Floats, Floats]:
        parts = zip(*(path._hazard(times) for path in (self, *self.rivals)), strict=True)
        total, influence = (np.sum(part, axis=0) for part in parts)
        return -np.expm1(-total), (influence * np.exp(-total)).T

    def _hazard(self, times: Floats) -> tuple[Floats, Floats]:
        """This cause's cumulative hazard by each time, and its influences (units, m)."""
        model, each = self.model, np.arange(len(times))
        total, in_coef = np.zeros(len(times)), np.zeros((len(times), self.x.shape[1]))
        in_baseline = np.zeros((len(times), len(model.baseline)))
        for j, (start, end) in enumerate(zip(self.start, self.end, strict=True)):
            for sign, edge in (1, times.clip(start, end)), (-1, np.full_like(times, start)):
                index = np.where(edge > 0, positions(model.design, edge, self.strata[j]), -1)
                cumulative = model.family.cumulative(self.score[j] + model.baseline[index])
                slope = sign * model.family.hazard(cumulative) * (times > start)
                total += sign * cumulative * (times > start)
                in_baseline[each, index] += slope
                in_coef += np.outer(slope, self.x[j])
        return total, model.influence(in_baseline[:, :-1]) + model.estimate.influence @ in_coef.T


def paths(model: Predictor, new: Any, column: str, given: Any) -> list[Path]:
    """One for each subject if the new rows have the fit's column of subjects, and else one."""
    subject = model.options.subject
    with new_table(new, model.cohort, model.options, column, given, subject) as table:
        rows = coded_rows(table, model.cohort, model.options)
        start = on_the_clock(table, column, model.options)
        since, whose = read_given(table, given, model.options), np.zeros(len(table), int)
        table.refuse(start < 0, column, "is negative", "It holds the time at which a row begins.")
        if subject is not None and table.has(subject):
            whose = categories(table, subject).codes
            table.refuse(whose < 0, subject, "is missing", "Say whose each row is.")
        cure = f"Give each path its own {show(subject)}." if subject else "Give one path at a time."
        twice = pd.DataFrame({"whose": whose, "start": start}).duplicated().to_numpy()
        table.refuse(twice, column, "repeats a time within a path", cure)
    models, found = [model, *map(Predictor, model.state.rivals)], []
    source, start, rows = _cut(model.cohort.terms, rows, start, whose)
    since, whose, scored = since[source], whose[source], [scores(own, rows) for own in models]
    for at in pd.Series(whose).groupby(whose).indices.values():
        at = np.asarray(at)[np.argsort(start[at])]
        if np.ptp(since[at]) or (given is not None and since[at[0]] < start[at[0]]):
            raise DataError(
                f"`given` must be one time for a path, and not before its first {show(column)}. "
                f"See {table.where(source[at])}."
            )
        begins = np.maximum(start[at], since[at])
        first, *rivals = (
            Path(own, int(source[at[0]]), begins, x[at], score[at], rows.strata[at])
            for own, (x, score) in zip(models, scored, strict=True)
        )
        found.append(dataclasses.replace(first, rivals=tuple(rivals)))
    return found


def _cut(
    terms: Terms, rows: NewRows, start: Floats, whose: Indices
) -> tuple[Indices, Floats, NewRows]:
    """A piece for each row in each period that it reaches: its row, its start, and its terms."""
    end = pd.Series(start).sort_values().groupby(pd.Series(whose)).shift(-1).sort_index()
    edges = np.r_[0, terms.cuts, np.inf]
    source, period = np.nonzero(
        (start[:, None] < edges[1:]) & ~(end.to_numpy()[:, None] <= edges[:-1])
    )
    pieces: dict[str, Any] = {
        "x": rows.x[source] * terms.active[period],
        "offset": rows.offset[source],
    }
    cut = rows._replace(**pieces, strata=rows.strata[source], variables=rows.variables.iloc[source])
    return source, np.maximum(start[source], edges[period]), cut
