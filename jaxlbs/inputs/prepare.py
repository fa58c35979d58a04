"""From the user's data and options to a checked cohort."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.arrays import Indices, Mask
from jaxlbs.constants import Kind, Sampling
from jaxlbs.errors import DataError
from jaxlbs.inputs.clock import closed_at_end, read_times
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.events import read_events
from jaxlbs.inputs.columns.variables import Values, covariate, used_rows
from jaxlbs.inputs.follow_up import check_clock, resolve_sampling, usable_times
from jaxlbs.inputs.formula.checks import check_events, check_rank
from jaxlbs.inputs.formula.coding import build_terms
from jaxlbs.inputs.formula.parsing import ParsedFormula, covariate_texts, parse_covariates
from jaxlbs.inputs.measurement.evidence import measure
from jaxlbs.inputs.measurement.models import error_settings, external_pairs, with_errors
from jaxlbs.inputs.measurement.stated import Stated, match_variables, stated_errors
from jaxlbs.inputs.plausibility import note_implausible
from jaxlbs.inputs.read_options import read_options
from jaxlbs.inputs.readers.files import load_table, note_unused_options
from jaxlbs.inputs.rows import RowsInUse, clusters_of, read_weights, strata_of
from jaxlbs.inputs.summary import read_as
from jaxlbs.inputs.table import Table
from jaxlbs.options import ERROR_OPTIONS, ROLES, Options
from jaxlbs.wording import count, option, show


def prepare(data: Any, options: Options) -> tuple[Cohort, Options]:
    """Read, check and sort the data. The options come back settled, as plain values.

    Raises:
        DataError: If the data or the options cannot be used. Lesser faults go to ``Cohort.notes``.
    """
    roles = _column_roles(options)
    sampling = resolve_sampling(options.sampling, options.entry is not None)
    options = replace(options, sampling=sampling)
    check_clock(options)
    stated = stated_errors(**{way: getattr(options, way) for way in ERROR_OPTIONS})
    texts, reading = covariate_texts(options.covariates), read_options(options.read)
    covariates = options.covariates if isinstance(options.covariates, str) else texts
    wanted = [*roles.values(), *texts, *(name for one in stated for name in one.columns)]
    table = load_table(data, wanted, reading)
    clock = read_times(table, options)
    events, coding = read_events(table, options, clock.blank)
    times = clock.columns | {"time": closed_at_end(table, options, clock, events)}
    made = [one.variable for one in stated if one.way == "repeats"]
    parsed = parse_covariates(covariates, table, made)
    stated = match_variables(stated, parsed.variables)
    _check_roles(table, roles, parsed, stated)
    external = external_pairs(options.validation_data, stated, reading, table.notes)
    measured = [measure(table, s, bool(external)) for s in stated if s.way != "misclassification"]
    known: dict[str, Values] = {one.stated.variable: one.values for one in measured}
    variables = {
        name: known[name] if name in known else covariate(table, name, name in parsed.declared)
        for name in parsed.variables
    }
    groups: dict[str, pd.Categorical] = {
        role: categories(table, roles[role]) for role in ("strata", "cluster") if role in roles
    }
    case_weights = read_weights(table, options.weights)

    in_use = RowsInUse(table)
    needed: dict[str, Values] = {"event": events, "weights": case_weights, **times, **groups}
    in_use.leave_out_missing(
        {_shown(roles, role): values for role, values in needed.items() if role in roles}
        | variables
        | {one.stated.value: one.scale for one in measured if one.stated.way == "error_sd"}
    )
    in_use.leave_out(case_weights == 0, "with weight 0")
    entries, exits = usable_times(times, clock.single, options, in_use)
    rows = in_use.sorted_rows(
        [*([groups["strata"]] if "strata" in groups else []), exits],
        [
            *(entries, events, *variables.values(), case_weights),
            *(column for one in measured for column in (one.scale, *one.evidence.T)),
            *groups.values(),
        ],
    )

    is_event = events[rows] == 1
    _check_censoring(table, options, is_event, rows)
    strata_codes, strata_labels = strata_of(groups.get("strata"), rows, is_event, table.notes)
    frame = pd.DataFrame({k: used_rows(table, k, v, rows) for k, v in variables.items()})
    terms, x = build_terms(parsed, frame, strata_codes, table.notes)
    terms.check_finite(x, frame, table, rows)
    check_events(int(is_event.sum()), len(terms.names), table.notes)
    check_rank(x, terms.names, strata_codes)
    paths = [one for one in (data, options.validation_data) if isinstance(one, str | os.PathLike)]
    cohort = Cohort(
        time=exits[rows],
        entry=None if options.entry is None else entries[rows],
        event=is_event,
        sampling=sampling,
        design_kind=_design_kind(options, sampling),
        x=x,
        terms=terms,
        variables=frame,
        weights=case_weights[rows],
        cluster=clusters_of(groups.get("cluster"), rows, table.notes),
        strata=strata_codes,
        strata_labels=strata_labels,
        rows=rows,
        index=table.index[rows],
        rows_read=len(table),
        files=tuple(p if p == "-" else os.path.abspath(os.path.expanduser(p)) for p in paths),
        external_validation=bool(external),
    )
    cohort = with_errors(cohort, table, stated, measured, external, options.noise)
    note_implausible(table, cohort, options, times, measured)
    note_unused_options(table)
    event_value, origin, end = options.event_value, options.origin, options.end_of_study
    settled: dict[str, Any] = {
        "covariates": covariates,
        **roles,
        "event_value": None if event_value is None else np.asarray(event_value, str).tolist(),
        "date_order": table.found.pop("date_order", None),
        "end_of_study": None if end is None else str(end).removesuffix(" 00:00:00"),
        "time_from_entry": bool(options.time_from_entry),
        "origin": None if origin is None else float(origin),
        **dict.fromkeys([*ERROR_OPTIONS, "validation_data", "noise"]),
        **error_settings(cohort, stated),
        "read": table.found | {k: v for k, v in asdict(reading).items() if v} or None,
    }
    options = replace(options, **settled)
    lines, notes = read_as(cohort, options, clock, coding), tuple(dict.fromkeys(table.notes))
    return replace(cohort, read_as=lines, notes=notes), options


def _design_kind(options: Options, sampling: Sampling) -> Kind:
    if sampling != "length-biased":
        if options.estimator is None:
            return sampling
        raise DataError(
            f"`estimator` applies to length-biased sampling only, and this is {sampling}. "
            "Leave it out, or change `sampling`."
        )
    if options.estimator in ("composite", "as-printed") and options.entry is None:
        raise DataError(f"The {options.estimator} estimator needs `entry`. Use 'weighted'.")
    return options.estimator or "weighted"


def _column_roles(options: Options) -> dict[str, str]:
    """The name of each column that plays a role."""
    names = {role: getattr(options, role) for role in ROLES}
    for role, name in names.items():
        if not isinstance(name, str | int | np.integer | None):
            raise DataError(
                f"{option(role)} must be the name of one column, not a {type(name).__name__}. "
                "Put the values in the table, and name their column."
            )
    return {role: str(name) for role, name in names.items() if name is not None}


def _shown(roles: dict[str, str], role: str) -> str:
    """The column to blame for a missing value: a duration from dates needs two."""
    dated = "onset" in roles and role in ("time", "entry")
    return f"{roles[role]} - {roles['onset']}" if dated else roles[role]


def _check_roles(
    table: Table, roles: dict[str, str], parsed: ParsedFormula, stated: list[Stated]
) -> None:
    """Refuse a column in two roles that exclude each other."""
    at = {role: table.position(name) for role, name in roles.items()}
    pairs = [("event", "time"), ("entry", "time"), ("onset", "time"), ("event", "entry")]
    for role, other in pairs:
        if role in at and at[role] == at.get(other):
            raise DataError(
                f"Column {show(roles[role])} is named by both {option(role)} and {option(other)}."
            )
    made = [one.variable for one in stated if one.way == "repeats"]
    for name in parsed.variables:
        if name not in made and table.position(name) in (at["time"], at.get("event")):
            raise DataError(f"Column {show(name)} is the outcome, so it cannot be a covariate.")
    for one in stated:
        if one.way != "misclassification" and one.variable in parsed.in_category:
            raise DataError(
                f"The variable {show(one.variable)} stands inside C(...), so it cannot have "
                f"additive error. For categories use {option('misclassification')}."
            )


def _check_censoring(table: Table, options: Options, is_event: Mask, rows: Indices) -> None:
    if not is_event.any():
        raise DataError(
            f"There are no events in the {count(len(rows), 'row')} used. Check the event column, "
            f"or name the event's value with {option('event_value')}."
        )
    if options.sampling == "length-biased" and options.entry is None and not is_event.all():
        censored = table.where(np.compress(~is_event, rows))
        raise DataError(
            f"A length-biased sample with censoring ({censored}) needs the entry times, "
            f"{option('entry')}."
        )
