"""Effects by period: follow-up is cut at stated times, and a term gets a column for each period.

The pieces of a row are one subject, with one measurement. Under PH such a term counts from its
median. That changes no estimate, and keeps one period's baseline from swamping another's.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import listing, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.formula.checks import check_rank
from jaxlbs.inputs.formula.terms import Periods, Terms, spans
from jaxlbs.inputs.limits import check_cells
from jaxlbs.options import Options

_MOST_PERIODS = 20


def checked_periods(given: Any) -> dict[str, list[float]] | None:
    """The option, as plain values."""
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if not isinstance(given, Mapping):
        raise DataError(f'{option("periods")} must name its terms, as in {{"karno": [90, 180]}}.')
    found = {}
    for name, times in given.items():
        try:
            cuts = np.sort(np.array(times, float, ndmin=1))
        except (TypeError, ValueError):
            cuts = np.zeros(0)
        usable = cuts.ndim == 1 and 0 < len(cuts) < _MOST_PERIODS and np.isfinite(cuts).all()
        if not (usable and (np.diff(cuts, prepend=0) > 0).all()):
            raise DataError(
                f"{option('periods')} for {show(name)} must be 1 to {_MOST_PERIODS - 1} different "
                f"times after 0, at which its effect may change, not {times!r:.60}."
            )
        found[str(name)] = cuts.tolist()
    return found


def given_entry(options: Options, notes: list[str]) -> Options:
    """Periods are fitted given entry, which is valid for a length-biased cohort too."""
    if options.entry is None or options.estimator is not None:
        raise DataError(
            f"Effects by period are fitted given entry, so they need {option('entry')}, and take "
            f"no {option('estimator')}."
        )
    notes.append(
        "Effects by period are fitted given entry, as for sampling 'left-truncated'. That is valid "
        "for a length-biased cohort too, and does not assume stationarity."
    )
    return replace(options, sampling="left-truncated")


def with_periods(cohort: Cohort, periods: Mapping[str, Sequence[float]], r: float) -> Cohort:
    """The cohort cut into pieces, with a column for each period of the terms named."""
    terms = _by_period(cohort.terms, periods, cohort.centre * (r == 0))
    assert terms.periods is not None
    cuts, base, active, _, origin = terms.periods
    n = len(cohort.x)
    entry = np.zeros(n) if cohort.entry is None else cohort.entry
    last = np.searchsorted(cuts * (1 + TIE_TOLERANCE), cohort.time)
    first = np.minimum(np.searchsorted(cuts * (1 - TIE_TOLERANCE), entry, "right"), last)
    pieces = int(np.sum(last - first + 1))
    check_cells(
        pieces, len(base), f"Each period has rows of its own. Name fewer {option('periods')}."
    )
    rows, period = np.nonzero(
        (first[:, None] <= (k := np.arange(len(active)))) & (k <= last[:, None])
    )
    edges = np.r_[0, cuts, np.inf]
    time = np.where(period == last[rows], cohort.time[rows], edges[period + 1])
    order = np.lexsort([time] + ([] if cohort.strata is None else [cohort.strata[rows]]))
    rows = rows[order]
    period = period[order]
    time = time[order]
    opens = period == first[rows]
    ends = period == last[rows]
    own = np.arange(n)
    subject = own if cohort.subject is None else cohort.subject
    cluster = subject if cohort.cluster is None else cohort.cluster
    cut = take(replace(cohort, subject=subject, cluster=cluster, whole=own), rows, opens)
    cut = replace(
        cut,
        time=time,
        entry=np.where(opens, entry[rows], edges[period]),
        event=cut.event & ends,
        cause=None if cut.cause is None else cut.cause * ends,
        design_kind="left-truncated",
        terms=terms,
        period=period,
        x=(cut.x[:, base] - origin) * active[period],
    )
    if error := cut.additive:
        columns = [
            c for name in error.variables if (c := terms.column_of_variable(name)) is not None
        ]
        linear = len(columns) == len(error.variables)
        cut = replace(cut, additive=replace(error, columns=tuple(columns) if linear else None))
    if cut.validation and cut.validation.x is not None:
        lacking = "Rows from outside the cohort have no periods."
        cut = replace(cut, validation=replace(cut.validation, x=None, lacking=lacking))
    for own_cause in (cut, *cut.rivals()):
        _check_events(own_cause)
    check_rank(cut.x, terms.names, cut.strata)
    varied = np.unique(base[~active.all(axis=0)])
    far = varied[cohort.x.min(axis=0)[varied] * cohort.x.max(axis=0)[varied] > 0]
    note = (
        "Unless hazards are proportional, effects by period depend on where a term is 0, and "
        f"{listing(cohort.terms.names[j] for j in far)} never is. Centre it, as with center(...)."
    )
    return replace(cut, notes=cut.notes + ((note,) if r and len(far) else ()))


def _by_period(terms: Terms, periods: Mapping[str, Sequence[float]], centre: Floats) -> Terms:
    cuts_of: dict[int, Sequence[float]] = {}
    for name, times in periods.items():
        for column in terms.columns_of(name):
            if cuts_of.setdefault(column, times) is not times:
                raise DataError(f"{option('periods')} names {show(terms.names[column])} twice.")
    cuts = np.unique([*itertools.chain(*periods.values())])
    names = []
    base = []
    active = []
    for column, name in enumerate(terms.names):
        own = cuts_of.get(column, [])
        for span, (low, high) in zip(
            spans(own), itertools.pairwise([0, *own, np.inf]), strict=True
        ):
            names.append(f"{name} {span}" if own else name)
            base.append(column)
            active.append((low <= np.append(0, cuts)) & (np.append(0, cuts) < high))

    def spread(columns: Mapping[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
        return {k: tuple(j for j, b in enumerate(base) if b in own) for k, own in columns.items()}

    origin = centre[base] * np.isin(base, list(cuts_of))
    found = Periods(cuts, np.array(base), np.transpose(active), terms.names, origin)
    changes: dict[str, Any] = {"groups": spread(terms.groups), "uses": spread(terms.uses)}
    return replace(terms, names=tuple(names), periods=found, **changes)


def _check_events(cohort: Cohort) -> None:
    assert cohort.terms.periods is not None
    assert cohort.period is not None
    seen = cohort.terms.periods.active[cohort.period[cohort.event]].any(axis=0)
    if not seen.all():
        of = "" if cohort.cause is None else f" of cause {show(cohort.cause_label)}"
        times = cohort.time[cohort.event]
        raise DataError(
            f"The period of {show(cohort.terms.names[int(seen.argmin())])} has no events{of}, "
            f"which fall from {times.min():.6g} to {times.max():.6g}. Drop a time from "
            f"{option('periods')}. They count from the origin."
        )


def uncut(cohort: Cohort) -> Cohort:
    """The rows as they were, in the order of their first pieces, with the first period's terms."""
    return cohort if cohort.whole is None else _joined(cohort)


@once
def _joined(cohort: Cohort) -> Cohort:
    assert cohort.whole is not None
    first = cohort.first_pieces
    last = len(cohort.x) - 1 - np.unique(cohort.whole[::-1], return_index=True)[1]
    joined = replace(take(cohort, first), whole=None, period=np.zeros(len(first), np.intp))
    return replace(
        joined,
        time=cohort.time[last],
        entry=None if cohort.sampling == "right-censored" else joined.entry,
        event=cohort.event[last],
        cause=None if cohort.cause is None else cohort.cause[last],
        x=joined.in_force(cohort.terms.evaluate(joined.variables)),
    )
