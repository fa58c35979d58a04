"""From the user's data and options to a checked cohort."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxlbs.common.constants import Kind
from jaxlbs.errors import DataError
from jaxlbs.inputs.blanks import measured_with_blanks, with_stand_ins
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.events import about_other_exits, labels_in
from jaxlbs.inputs.contents import Contents
from jaxlbs.inputs.follow_up import intervals
from jaxlbs.inputs.follow_up.periods import checked_periods, given_entry, with_periods
from jaxlbs.inputs.follow_up.rows import clusters_of
from jaxlbs.inputs.follow_up.strata import strata_of
from jaxlbs.inputs.follow_up.subjects import with_subjects
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.follow_up.times import (
    check_censoring,
    check_clock,
    design_kind,
    resolve_sampling,
)
from jaxlbs.inputs.formula.checks import check_events, check_rank
from jaxlbs.inputs.formula.reading import coded
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.models import error_settings, with_errors
from jaxlbs.inputs.measurement.validation import with_validation
from jaxlbs.inputs.readers.files import note_unused_options
from jaxlbs.inputs.roles import check_names
from jaxlbs.inputs.screening.derived import check_derived
from jaxlbs.inputs.screening.plausibility import note_implausible
from jaxlbs.inputs.selection import Selection, select
from jaxlbs.inputs.summary import read_as
from jaxlbs.inputs.table import Table, as_label
from jaxlbs.inputs.visits.reading import check_visit_options
from jaxlbs.options import ERROR_OPTIONS, Options


def prepare(data: Any, options: Options, *, to_fit: bool = True) -> tuple[Cohort, Options]:
    """Read, check and sort the data. The options come back settled, as plain values.

    Args:
        to_fit: False for rows that a fit is only judged on, among which a cause may be lacking.

    Raises:
        DataError: If the data or the options cannot be used. Lesser faults go to ``Cohort.notes``.
    """
    notes: list[str] = []
    options, kind = _with_design(options, notes)
    contents = Contents(data, options, notes, to_fit)
    selection = select(contents)
    cohort, predictor_terms = _as_recorded(contents, selection, kind, _files(data, options), to_fit)
    cohort = _with_errors(cohort, contents, predictor_terms)
    cohort = contents.visited.attached(cohort) if contents.visited else cohort
    note_unused_options(contents.table)

    options = _settled(cohort, contents)
    follow_up = contents.follow_up
    lines = read_as(cohort, options, follow_up.clock, follow_up.events.coding)
    cohort = replace(cohort, read_as=lines, notes=tuple(dict.fromkeys(contents.table.notes)))
    if options.periods:
        cohort = with_periods(cohort, options.periods, options.r)
    return cohort, options


def _with_design(options: Options, notes: list[str]) -> tuple[Options, Kind]:
    """The options with their sampling and periods settled; and the kind of design."""
    check_names(options)
    sampling = resolve_sampling(options)
    periods = checked_periods(options.periods)
    if periods and sampling == "length-biased":
        options = given_entry(options, notes)
        sampling = "left-truncated"
    options = replace(options, sampling=sampling, periods=periods)
    check_clock(options)
    intervals.check_options(options)
    check_visit_options(options)
    return options, design_kind(options, sampling)


def _files(data: Any, options: Options) -> tuple[str, ...]:
    sources = data, options.visits, options.validation_data
    paths = [one for one in sources if isinstance(one, str | os.PathLike)]
    return tuple(p if p == "-" else os.path.abspath(os.path.expanduser(p)) for p in paths)


def _as_recorded(
    contents: Contents, selection: Selection, kind: Kind, files: tuple[str, ...], to_fit: bool
) -> tuple[Cohort, Terms]:
    """The cohort with every value taken as exact; and the terms of calibration's predictors."""
    _, options, roles, clock, times, events, seen = contents.follow_up
    table = contents.table
    by_role = contents.by_role
    spans = selection.spans
    rows = spans.rows
    causes = events.causes
    variables, blanks = with_stand_ins(contents.variables, rows)
    is_event = spans.cause == 1
    with table.recalling(selection.in_use.notes):
        if to_fit:
            check_censoring(table, options, spans.cause, rows)
        strata, strata_labels = strata_of(contents.stratum, rows, is_event, table.notes)
        frame, terms, x = coded(table, contents.parsed, variables, rows, strata, spans.carried)
        for code, label in enumerate(causes if len(causes) > 1 else [None], 1):
            if to_fit:
                check_events(int(np.sum(spans.cause == code)), len(terms.names), table.notes, label)
        check_rank(x, terms.names, strata)
        _, predictor_terms, predictors = coded(
            table, contents.predicting, contents.predictors, rows, None
        )
    inputs = contents.inputs
    labelled = [*contents.parsed.variables, *contents.by_stratum]
    cohort = Cohort(
        time=spans.exit,
        entry=None if options.entry is None and not contents.visited else spans.entry,
        event=is_event,
        sampling=resolve_sampling(options),
        design_kind=kind,
        x=x,
        terms=terms,
        variables=frame,
        weights=by_role["weights"][rows],
        cluster=clusters_of(by_role.get("cluster"), rows, table.notes if to_fit else []),
        strata=strata,
        strata_labels=strata_labels,
        rows=rows,
        index=table.index[rows],
        rows_read=len(table),
        files=files,
        external_validation=contents.outside is not None,
        offset=by_role["offset"][rows] if "offset" in roles else None,
        ties=options.ties or "breslow",
        other_exits=events.other_exits,
        cause=spans.cause if len(causes) > 1 else None,
        cause_labels=causes,
        predictors=predictors if contents.predictor_formula else None,
        blanks=blanks,
        left_out=selection.in_use.blanks,
        computed={name: tuple(own) for name, own in inputs.items()},
        inputs={name: values[rows] for own in inputs.values() for name, values in own.items()},
        time_unit=clock.named_unit,
        fresh=selection.fresh,
        value_labels=_value_labels(table, labelled, options.event),
    )
    if events.other_exits and (cohort.sampling == "length-biased" or cohort.has_no_covariates):
        raise DataError(about_other_exits(events.other_exits, options.event))
    if "subject" in roles:
        cohort = with_subjects(cohort, by_role["subject"][rows], selection.copy)
    if seen is not None:
        cohort = intervals.with_intervals(cohort, seen, options, rows)
    note_implausible(table, cohort, options, times, contents.measured, spans.carried)
    return cohort, predictor_terms


def _with_errors(cohort: Cohort, contents: Contents, predictor_terms: Terms) -> Cohort:
    table = contents.table
    options = contents.follow_up.options
    measured = [measured_with_blanks(cohort, one.take(cohort.rows)) for one in contents.measured]
    cohort = with_validation(
        cohort, options, measured, predictor_terms, contents.outside, table.notes
    )
    with table.recalling(table.doubts):
        cohort = with_errors(cohort, table, contents.stated, measured, options.noise)
    if cohort.has_error:
        kept = np.flatnonzero(cohort.complete)
        whole = take(cohort, kept) if cohort.blanks else cohort
        check_derived(table, whole, options, [one.take(kept) for one in measured])
    return cohort


def _settled(cohort: Cohort, contents: Contents) -> Options:
    """The options as plain values, with what was found in the data, and without any data."""
    options = contents.follow_up.as_named
    found = contents.table.found
    visited = contents.visited
    event_value = options.event_value
    end = options.end_of_study
    settled: dict[str, Any] = {
        "covariates": contents.formula,
        "calibration_predictors": contents.predictor_formula or None,
        "event_value": None if event_value is None else np.asarray(event_value, str).tolist(),
        "competing": [str(label) for label in contents.follow_up.events.causes[1:]] or None,
        "date_order": found.pop("date_order", None),
        "end_of_study": None if end is None else str(end).removesuffix(" 00:00:00"),
        "time_from_entry": bool(options.time_from_entry),
        "origin": None if options.origin is None else float(options.origin),
        **dict.fromkeys([*ERROR_OPTIONS, "error_var_se", "validation_data", "noise", "visits"]),
        **error_settings(cohort, contents.stated),
        "path": visited.paths if visited else None,
        "death": options.death and [str(name) for name in options.death],
        "read": found | {k: v for k, v in asdict(contents.reading).items() if v} or None,
    }
    if visited and visited.stated:
        settled["error_var"] = visited.stated
    return replace(options, **settled)


def _value_labels(table: Table, names: list[str], event: str | None) -> dict[str, dict]:
    found = {name: table.labels_of(name) for name in names if table.has(name)}
    if event is not None:
        found[event] = labels_in(table, event)
    return {
        name: {as_label(code): label for code, label in labels.items()}
        for name, labels in found.items()
        if labels
    }
