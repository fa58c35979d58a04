"""From the user's data and options to a checked cohort."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Indices
from jaxlbs.errors import DataError
from jaxlbs.inputs.blanks import measured_with_blanks, with_stand_ins
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.events import about_other_exits, labels_in, read_events
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.follow_up import intervals
from jaxlbs.inputs.follow_up.clock import closed_at_end, read_times
from jaxlbs.inputs.follow_up.exits import add_first_filled, check_dated, joined_name
from jaxlbs.inputs.follow_up.periods import checked_periods, given_entry, with_periods
from jaxlbs.inputs.follow_up.rows import (
    RowsInUse,
    clusters_of,
    read_frequencies,
    read_weights,
    repeated,
)
from jaxlbs.inputs.follow_up.strata import combined, strata_of
from jaxlbs.inputs.follow_up.subjects import join_rows, successive, with_subjects
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.follow_up.times import (
    check_censoring,
    check_clock,
    design_kind,
    resolve_sampling,
    usable_times,
)
from jaxlbs.inputs.formula.checks import check_events, check_rank
from jaxlbs.inputs.formula.parsing import as_formula, parse_covariates, texts
from jaxlbs.inputs.formula.reading import (
    check_inputs,
    coded,
    count_terms,
    on_their_scales,
    read_variables,
)
from jaxlbs.inputs.formula.years import with_years
from jaxlbs.inputs.measurement.evidence import Measured, measure
from jaxlbs.inputs.measurement.models import error_settings, with_errors
from jaxlbs.inputs.measurement.stated import (
    Stated,
    as_the_table_has_them,
    match_variables,
    stated_errors,
    with_models,
    with_standard_errors,
)
from jaxlbs.inputs.measurement.validation import (
    outside_table,
    with_outside_repeats,
    with_validation,
)
from jaxlbs.inputs.readers.files import load_table, note_unused_options
from jaxlbs.inputs.readers.options import read_options
from jaxlbs.inputs.roles import check_names, check_roles, column_roles, several_names, shown
from jaxlbs.inputs.screening.derived import check_derived
from jaxlbs.inputs.screening.equal_readings import is_always_fresh
from jaxlbs.inputs.screening.imputations import check_copied_outcomes, check_numbered_tables
from jaxlbs.inputs.screening.plausibility import note_implausible
from jaxlbs.inputs.summary import read_as
from jaxlbs.inputs.table import Table, as_label
from jaxlbs.inputs.visits.pieces import Spans, Visited
from jaxlbs.inputs.visits.reading import check_visit_options, load_visits
from jaxlbs.options import ERROR_OPTIONS, Options


def prepare(data: Any, options: Options, *, to_fit: bool = True) -> tuple[Cohort, Options]:
    """Read, check and sort the data. The options come back settled, as plain values.

    Args:
        to_fit: False for rows that a fit is only judged on, among which a cause may be lacking.

    Raises:
        DataError: If the data or the options cannot be used. Lesser faults go to ``Cohort.notes``.
    """
    check_names(options)
    roles = column_roles(options)
    sampling = resolve_sampling(options)
    periods = checked_periods(options.periods)
    first_notes = list[str]()
    if periods and sampling == "length-biased":
        options = given_entry(options, first_notes)
        sampling = "left-truncated"
    options = replace(options, sampling=sampling, periods=periods)
    check_clock(options)
    intervals.check_options(options)
    check_visit_options(options)
    kind = design_kind(options, sampling)
    reading = read_options(options.read)
    stated = stated_errors(**{way: getattr(options, way) for way in ERROR_OPTIONS})
    covariates, predictor_formula = map(
        as_formula, (options.covariates, options.calibration_predictors)
    )
    wanted = [
        *options.time_columns,
        *roles.values(),
        *options.strata_columns,
        *(options.death or ()),
        *texts(covariates),
        *texts(predictor_formula),
    ]
    table = load_table(data, [*wanted, *(name for one in stated for name in one.columns)], reading)
    table.notes += first_notes
    visited = None
    if options.visits is not None:
        visited = Visited(load_visits(options.visits, options, wanted, reading), table, options)
        stated = visited.others(stated)
    stated = as_the_table_has_them(stated, table, options.validation_data is not None)
    formula = with_years(table, covariates, options.date_order)
    formula, stated, inputs = on_their_scales(table, formula, stated)
    strata = several_names(table, options.strata_columns)
    exits_in = several_names(table, options.time_columns)
    named: dict[str, Any] = {"time": _one_or_list(exits_in), "strata": _one_or_list(strata)}
    named |= roles
    as_named = replace(options, **named)

    # From here on the exit is one column, which is made if it was several.
    source = add_first_filled(table, exits_in) if len(exits_in) > 1 else None
    roles = {"time": joined_name(exits_in)} | roles
    options = replace(as_named, time=roles["time"])
    clock = read_times(table, options)
    undated = clock.blank if source is None else source != 0
    events, coding, other_exits, causes = read_events(table, as_named, undated, to_fit)
    if source is not None and options.event is not None:
        check_dated(table, exits_in, source, events)
    times = clock.columns | {"time": closed_at_end(table, options, clock, events)}
    seen = intervals.read_intervals(table, options, clock, times, events)
    if seen is not None:
        times["time"] = seen.exit
    made = [one.variable for one in stated if one.way == "repeats"]
    made += visited.offered if visited else []
    parsed = parse_covariates(formula, table, made)
    predicting = parse_covariates(predictor_formula, table, [])
    stated = with_models(match_variables(stated, parsed.variables), options.error_model)
    stated = with_standard_errors(stated, options.error_var_se, options.validation_data is not None)
    check_inputs(parsed, inputs)
    check_roles(table, roles, [parsed, predicting], stated, made)
    outside = outside_table(options, stated, wanted, reading)
    measured = [
        with_outside_repeats(measure(table, one, parsed, outside is not None), outside, table.notes)
        for one in stated
        if one.way != "misclassification"
    ]
    known: dict[str, Values] = {one.stated.variable: one.values for one in measured}
    known |= visited.read(parsed, clock, times) if visited else {}
    variables = read_variables(table, parsed, known)
    predictors = read_variables(table, predicting, {})
    by_role = _other_roles(table, roles)
    check_numbered_tables(table, times["time"])
    if not {"cluster", "subject", "frequency"} & set(roles):
        check_copied_outcomes(table, times["time"], variables)
    by_stratum = {name: categories(table, name) for name in strata}
    stratum = [combined(list(by_stratum.values()))] if strata else []

    follow_up = times["time"] - (0 if options.time_from_entry else times.get("entry", 0))
    in_use = RowsInUse(table, events, follow_up, by_role.get("subject"))
    needed: dict[str, Values] = {"event": events, **times, **by_role}
    needed = {shown(roles, role): values for role, values in needed.items() if role in roles}
    needed |= by_stratum | predictors | (seen.needed if seen else {})
    sizes = [one for one in measured if one.stated.way == "error_sd"]
    needed |= {  # a blank reading has no error, so it needs no size for one
        one.stated.value: np.where(np.isnan(one.values), 1, one.scale) for one in sizes
    }
    counts = (by_role["weights"] != 0) * by_role.get("frequency", 1.0)
    with table.recalling(table.doubts):
        in_use.leave_out_missing(needed, variables, options.missing, counts)
    in_use.leave_out(by_role["weights"] == 0, "with weight 0")
    if "frequency" in roles:
        in_use.leave_out(by_role["frequency"] == 0, "with frequency 0")
    entries, exits = usable_times(times, clock.single, options, in_use)
    content = [*variables.values(), by_role["weights"]]
    content += [column for one in measured for column in (one.scale, *one.evidence.T)]
    content += [*predictors.values(), *stratum, *by_role.values()]
    content += [seen.after, seen.end, seen.died] if seen else []
    fresh: tuple[str, ...] = ()
    if "subject" in roles and not visited:
        pairs = successive(in_use, by_role["subject"], entries, exits)
        fresh = _read_afresh(table, stated, measured, variables, pairs)
        fixed = {roles[role]: by_role[role] for role in ("cluster", "frequency") if role in roles}
        changing = [*content, entries] if fresh else content
        entries = join_rows(in_use, options, by_role["subject"], entries, exits, fixed, changing)
    rows = in_use.sorted_rows([*stratum, exits], [entries, 1.0 * (events == 1), *content, events])
    copy: Indices | int = 0
    if "frequency" in roles:
        width = count_terms(table, parsed, variables, rows)
        rows, copy = repeated(rows, by_role["frequency"][rows], width)

    spans = Spans(rows, entries[rows], exits[rows], events[rows].astype(np.intp))
    if visited:
        spans = visited.cut(spans, next(iter(stratum), None))
    rows = spans.rows
    cause = spans.cause
    variables, blanks = with_stand_ins(variables, rows)
    is_event = cause == 1
    with table.recalling(in_use.notes):
        if to_fit:
            check_censoring(table, options, cause, rows)
        strata_codes, strata_labels = strata_of(
            next(iter(stratum), None), rows, is_event, table.notes
        )
        frame, terms, x = coded(table, parsed, variables, rows, strata_codes, spans.carried)
        for code, label in enumerate(causes if len(causes) > 1 else [None], 1):
            if to_fit:
                check_events(int(np.sum(cause == code)), len(terms.names), table.notes, label)
        check_rank(x, terms.names, strata_codes)
        _, predictor_terms, predictor_x = coded(table, predicting, predictors, rows, None)
    sources = data, options.visits, options.validation_data
    paths = [one for one in sources if isinstance(one, str | os.PathLike)]
    cohort = Cohort(
        time=spans.exit,
        entry=None if options.entry is None and not visited else spans.entry,
        event=is_event,
        sampling=sampling,
        design_kind=kind,
        x=x,
        terms=terms,
        variables=frame,
        weights=by_role["weights"][rows],
        cluster=clusters_of(by_role.get("cluster"), rows, table.notes if to_fit else []),
        strata=strata_codes,
        strata_labels=strata_labels,
        rows=rows,
        index=table.index[rows],
        rows_read=len(table),
        files=tuple(p if p == "-" else os.path.abspath(os.path.expanduser(p)) for p in paths),
        external_validation=outside is not None,
        offset=by_role["offset"][rows] if "offset" in roles else None,
        ties=options.ties or "breslow",
        other_exits=other_exits,
        cause=cause if len(causes) > 1 else None,
        cause_labels=causes,
        predictors=predictor_x if predictor_formula else None,
        blanks=blanks,
        left_out=in_use.blanks,
        computed={name: tuple(own) for name, own in inputs.items()},
        inputs={name: values[rows] for own in inputs.values() for name, values in own.items()},
        time_unit=clock.named_unit,
        fresh=fresh,
        value_labels=_value_labels(table, [*parsed.variables, *strata], options.event),
    )
    if other_exits and (sampling == "length-biased" or cohort.has_no_covariates):
        raise DataError(about_other_exits(other_exits, options.event))
    if "subject" in roles:
        cohort = with_subjects(cohort, by_role["subject"][rows], copy)
    if seen is not None:
        cohort = intervals.with_intervals(cohort, seen, options, rows)
    note_implausible(table, cohort, options, times, measured, spans.carried)
    measured = [measured_with_blanks(cohort, one.take(rows)) for one in measured]
    cohort = with_validation(cohort, options, measured, predictor_terms, outside, table.notes)
    with table.recalling(table.doubts):
        cohort = with_errors(cohort, table, stated, measured, options.noise)
    if cohort.has_error:
        kept = np.flatnonzero(cohort.complete)
        whole = take(cohort, kept) if blanks else cohort
        check_derived(table, whole, options, [one.take(kept) for one in measured])
    cohort = visited.attached(cohort) if visited else cohort
    note_unused_options(table)
    event_value = options.event_value
    origin = options.origin
    end = options.end_of_study
    settled: dict[str, Any] = {
        "covariates": covariates,
        "calibration_predictors": predictor_formula or None,
        "event_value": None if event_value is None else np.asarray(event_value, str).tolist(),
        "competing": [str(label) for label in causes[1:]] or None,
        "date_order": table.found.pop("date_order", None),
        "end_of_study": None if end is None else str(end).removesuffix(" 00:00:00"),
        "time_from_entry": bool(options.time_from_entry),
        "origin": None if origin is None else float(origin),
        **dict.fromkeys([*ERROR_OPTIONS, "error_var_se", "validation_data", "noise", "visits"]),
        **error_settings(cohort, stated),
        "path": visited.paths if visited else None,
        "death": options.death and [str(name) for name in options.death],
        "read": table.found | {k: v for k, v in asdict(reading).items() if v} or None,
    }
    if visited and visited.stated:
        settled["error_var"] = visited.stated
    options = replace(as_named, **settled)
    lines = read_as(cohort, options, clock, coding)
    notes = tuple(dict.fromkeys(table.notes))
    cohort = replace(cohort, read_as=lines, notes=notes)
    return with_periods(cohort, periods, options.r) if periods else cohort, options


def _one_or_list(names: list[str]) -> str | list[str] | None:
    return names if len(names) > 1 else next(iter(names), None)


def _value_labels(table: Table, names: list[str], event: str | None) -> dict[str, dict]:
    found = {name: table.labels_of(name) for name in names if table.has(name)}
    if event is not None:
        found[event] = labels_in(table, event)
    return {
        name: {as_label(code): label for code, label in labels.items()}
        for name, labels in found.items()
        if labels
    }


def _read_afresh(
    table: Table,
    stated: list[Stated],
    measured: list[Measured],
    variables: dict[str, Values],
    pairs: Indices,
) -> tuple[str, ...]:
    """The error-prone variables that have a new reading in each of a subject's rows."""
    by_name = {one.stated.variable: one for one in measured}
    found = []
    for name in (one.variable for one in stated):
        own = by_name.get(name)
        repeats = own is not None and own.stated.way == "repeats" and own.evidence.size
        columns = list(own.evidence.T) if own and repeats else [as_numbers(variables[name])]
        is_category = own is None or bool(own.labels)
        if is_always_fresh(table, name, columns, pairs, is_category=is_category):
            found.append(name)
    return tuple(found)


def _other_roles(table: Table, roles: dict[str, str]) -> dict[str, Any]:
    readers: dict[str, Any] = {"cluster": categories, "subject": categories, "offset": numbers}
    readers["frequency"] = read_frequencies
    found = {role: read(table, roles[role]) for role, read in readers.items() if role in roles}
    return {"weights": read_weights(table, roles.get("weights")), **found}
