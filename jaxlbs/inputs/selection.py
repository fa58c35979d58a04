"""The rows of the cohort: those of the table that can be used, joined, sorted, repeated and cut."""

from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Indices
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.contents import Contents
from jaxlbs.inputs.follow_up.rows import RowsInUse, repeated
from jaxlbs.inputs.follow_up.subjects import join_rows, successive
from jaxlbs.inputs.follow_up.times import usable_times
from jaxlbs.inputs.formula.reading import count_terms
from jaxlbs.inputs.roles import shown
from jaxlbs.inputs.screening.equal_readings import is_always_fresh
from jaxlbs.inputs.visits.pieces import Spans


class Selection(NamedTuple):
    """The rows, with what was learnt in choosing them.

    Attributes:
        copy: Which of its frequency's copies each row is.
        fresh: The error-prone variables that have a new reading in each of a subject's rows.
    """

    spans: Spans
    in_use: RowsInUse
    copy: Indices | int
    fresh: tuple[str, ...]


def select(contents: Contents) -> Selection:
    _, options, roles, clock, times, (events, *_), _ = contents.follow_up
    by_role = contents.by_role
    in_use = _with_all_that_is_needed(contents)
    entries, exits = usable_times(times, clock.single, options, in_use)
    stratum = [] if contents.stratum is None else [contents.stratum]
    content = _content(contents, stratum)

    fresh: tuple[str, ...] = ()
    if "subject" in roles and not contents.visited:
        fresh = _read_afresh(contents, successive(in_use, by_role["subject"], entries, exits))
        fixed = {roles[role]: by_role[role] for role in ("cluster", "frequency") if role in roles}
        changing = [*content, entries] if fresh else content
        entries = join_rows(in_use, options, by_role["subject"], entries, exits, fixed, changing)
    rows = in_use.sorted_rows([*stratum, exits], [entries, 1.0 * (events == 1), *content, events])
    copy: Indices | int = 0
    if "frequency" in roles:
        width = count_terms(contents.table, contents.parsed, contents.variables, rows)
        rows, copy = repeated(rows, by_role["frequency"][rows], width)

    spans = Spans(rows, entries[rows], exits[rows], events[rows].astype(np.intp))
    if contents.visited:
        spans = contents.visited.cut(spans, contents.stratum)
    return Selection(spans, in_use, copy, fresh)


def _with_all_that_is_needed(contents: Contents) -> RowsInUse:
    """The rows that have weight, and no blank that the fit cannot take."""
    _, options, roles, _, times, (events, *_), seen = contents.follow_up
    table = contents.table
    by_role = contents.by_role
    followed = times["time"] - (0 if options.time_from_entry else times.get("entry", 0))
    in_use = RowsInUse(table, events, followed, by_role.get("subject"))
    needed: dict[str, Values] = {"event": events, **times, **by_role}
    needed = {shown(roles, role): values for role, values in needed.items() if role in roles}
    needed |= contents.by_stratum | contents.predictors | (seen.needed if seen else {})
    sizes = [one for one in contents.measured if one.stated.way == "error_sd"]
    needed |= {  # a blank reading has no error, so it needs no size for one
        one.stated.value: np.where(np.isnan(one.values), 1, one.scale) for one in sizes
    }
    counts = (by_role["weights"] != 0) * by_role.get("frequency", 1.0)
    with table.recalling(table.doubts):
        in_use.leave_out_missing(needed, contents.variables, options.missing, counts)
    in_use.leave_out(by_role["weights"] == 0, "with weight 0")
    if "frequency" in roles:
        in_use.leave_out(by_role["frequency"] == 0, "with frequency 0")
    return in_use


def _content(contents: Contents, stratum: list[Any]) -> list[Values]:
    """All that tells two rows with the same times apart."""
    seen = contents.follow_up.seen
    content = [*contents.variables.values(), contents.by_role["weights"]]
    content += [column for one in contents.measured for column in (one.scale, *one.evidence.T)]
    content += [*contents.predictors.values(), *stratum, *contents.by_role.values()]
    return content + ([seen.after, seen.end, seen.died] if seen else [])


def _read_afresh(contents: Contents, pairs: Indices) -> tuple[str, ...]:
    by_name = {one.stated.variable: one for one in contents.measured}
    found = []
    for name in (one.variable for one in contents.stated):
        own = by_name.get(name)
        if own is not None and own.stated.way == "repeats" and own.evidence.size:
            columns = list(own.evidence.T)
        else:
            columns = [as_numbers(contents.variables[name])]
        is_category = own is None or bool(own.labels)
        if is_always_fresh(contents.table, name, columns, pairs, is_category=is_category):
            found.append(name)
    return tuple(found)
