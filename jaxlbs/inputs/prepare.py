"""From the user's data and options to a checked cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.categories import categories
from jaxlbs.inputs.cohort import Cohort, Floats
from jaxlbs.inputs.design_checks import check_events, check_rank, note_outliers
from jaxlbs.inputs.error_models import error_settings, external_pairs, with_errors
from jaxlbs.inputs.error_options import Stated, match_variables, stated_errors
from jaxlbs.inputs.events import read_events
from jaxlbs.inputs.follow_up import Clock, read_times, resolve_sampling, usable_times
from jaxlbs.inputs.formula import Terms, build_terms
from jaxlbs.inputs.groups import clusters_of, read_weights, strata_of
from jaxlbs.inputs.measurements import Measured, measure
from jaxlbs.inputs.read_options import read_options
from jaxlbs.inputs.recipe import Recipe, covariate_texts, parse_covariates
from jaxlbs.inputs.selection import Selection
from jaxlbs.inputs.sources import load_table
from jaxlbs.inputs.table import Codes, Mask, Table
from jaxlbs.inputs.variables import Values, covariate, used_rows
from jaxlbs.inputs.wording import count, option, show


def prepare(
    data: Any,
    covariates: str | Sequence[str],
    *,
    time: str,
    event: str | None = None,
    entry: str | None = None,
    sampling: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    error_var: Mapping[str, float] | None = None,
    error_cov: Any = None,
    reliability: Mapping[str, float] | None = None,
    repeats: Mapping[str, Sequence[str]] | None = None,
    error_sd: Mapping[str, str] | None = None,
    validation: Mapping[str, str] | None = None,
    validation_data: Any = None,
    misclassification: Mapping[str, Any] | None = None,
    noise: Any = None,
    event_value: Any = None,
    onset: str | None = None,
    date_order: str | None = None,
    time_from_entry: bool = False,
    origin: float | None = None,
    read: Mapping[str, Any] | None = None,
) -> Cohort:
    """Read, check and sort the data. The options are those of ``jaxlbs.fit``.

    Raises:
        DataError: If the data or the options cannot be used. Lesser doubts go to ``Cohort.notes``.
    """
    roles = _column_roles(
        time=time, event=event, entry=entry, onset=onset,
        weights=weights, cluster=cluster, strata=strata,
    )  # fmt: skip
    design = resolve_sampling(sampling, entry is not None)
    clock = Clock(time, entry, onset, design, date_order, time_from_entry, origin)
    stated = stated_errors(
        error_var=error_var, error_cov=error_cov, reliability=reliability, repeats=repeats,
        error_sd=error_sd, validation=validation, misclassification=misclassification,
    )  # fmt: skip
    texts, options = covariate_texts(covariates), read_options(read)
    wanted = [*roles.values(), *texts, *(name for one in stated for name in one.columns)]
    table = load_table(data, wanted, options)
    times = read_times(table, clock)
    events = read_events(table, event, event_value)
    made = [one.variable for one in stated if one.way == "repeats"]
    recipe = parse_covariates(covariates if isinstance(covariates, str) else texts, table, made)
    stated = match_variables(stated, recipe.variables)
    _check_roles(table, roles, recipe, stated)
    external = external_pairs(validation_data, stated, options, table.notes)
    measured = [measure(table, s, bool(external)) for s in stated if s.way != "misclassification"]
    variables = _read_variables(table, recipe, measured)
    groups: dict[str, pd.Categorical] = {
        role: categories(table, roles[role]) for role in ("strata", "cluster") if role in roles
    }
    case_weights = read_weights(table, weights)

    selection = Selection(table)
    needed: dict[str, Values] = {"event": events, "weights": case_weights, **times, **groups}
    selection.leave_out_missing(
        {_shown(roles, role): values for role, values in needed.items() if role in roles}
        | variables
        | {one.stated.value: one.scale for one in measured if one.stated.way == "error_sd"}
    )
    selection.leave_out(case_weights == 0, "with weight 0")
    entries, exits = usable_times(times, clock, selection)
    rows = selection.sorted_rows(
        [*([groups["strata"]] if "strata" in groups else []), exits],
        [
            *(entries, events, *variables.values(), case_weights),
            *(column for one in measured for column in (one.scale, *one.evidence.T)),
            *groups.values(),
        ],
    )

    is_event = events[rows] == 1
    _check_censoring(table, clock, is_event, rows)
    strata_codes, strata_labels = strata_of(groups.get("strata"), rows, is_event, table.notes)
    frame = pd.DataFrame({k: used_rows(k, v, rows, table.notes) for k, v in variables.items()})
    terms, x = _checked_terms(recipe, frame, table, rows, strata_codes, int(is_event.sum()))
    cohort = Cohort(
        time=exits[rows],
        entry=None if entry is None else entries[rows],
        event=is_event,
        sampling=design,
        x=x,
        terms=terms,
        variables=frame,
        weights=case_weights[rows],
        cluster=clusters_of(groups.get("cluster"), rows, table.notes),
        strata=strata_codes,
        strata_column=roles.get("strata"),
        strata_labels=strata_labels,
        rows=rows,
        index=table.index[rows],
        additive=None,
        misclassified=(),
        notes=(),
        settings={},
    )
    cohort = with_errors(cohort, table, stated, measured, external, noise)
    settings = {
        "covariates": covariates if isinstance(covariates, str) else texts,
        **roles,
        "sampling": design,
        "event_value": None if event_value is None else np.asarray(event_value, str).tolist(),
        "date_order": table.found.pop("date_order", None),
        "time_from_entry": bool(time_from_entry) or None,
        "origin": None if origin is None else float(origin),
        **error_settings(cohort, stated),
        "external_validation": bool(external) or None,
        "read": table.found | {k: v for k, v in asdict(options).items() if v} or None,
        "rows_read": len(table),
    }
    settings = {key: value for key, value in settings.items() if value is not None}
    return replace(cohort, notes=tuple(dict.fromkeys(table.notes)), settings=settings)


def _column_roles(**names: object) -> dict[str, str]:
    """The name of each column that plays a role."""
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


def _check_roles(table: Table, roles: dict[str, str], recipe: Recipe, stated: list[Stated]) -> None:
    """Refuse a column in two roles that exclude each other."""
    at = {role: table.position(name) for role, name in roles.items()}
    for role, other in (
        ("event", "time"),
        ("entry", "time"),
        ("onset", "time"),
        ("event", "entry"),
    ):
        if role in at and at[role] == at.get(other):
            raise DataError(
                f"Column {show(roles[role])} is named by both {option(role)} and {option(other)}."
            )
    made = [one.variable for one in stated if one.way == "repeats"]
    for name in recipe.variables:
        if name not in made and table.position(name) in (at["time"], at.get("event")):
            raise DataError(f"Column {show(name)} is the outcome, so it cannot be a covariate.")
    for one in stated:
        if one.way != "misclassification" and one.variable in recipe.in_category:
            raise DataError(
                f"The variable {show(one.variable)} stands inside C(...), so it cannot have "
                f"additive error. For categories use {option('misclassification')}."
            )


def _read_variables(table: Table, recipe: Recipe, measured: list[Measured]) -> dict[str, Values]:
    known = {one.stated.variable: one.values for one in measured}
    return {
        name: known[name]
        if name in known
        else covariate(table, name, declared=name in recipe.declared)
        for name in recipe.variables
    }


def _check_censoring(table: Table, clock: Clock, is_event: Mask, rows: Codes) -> None:
    if not is_event.any():
        raise DataError(
            f"There are no events in the {count(len(rows), 'row')} used. Check the event column, "
            f"or name the event's value with {option('event_value')}."
        )
    if clock.sampling == "length-biased" and clock.entry is None and not is_event.all():
        censored = table.where(np.compress(~is_event, rows))
        raise DataError(
            f"A length-biased sample with censoring ({censored}) needs the entry times, "
            f"{option('entry')}."
        )


def _checked_terms(
    recipe: Recipe,
    frame: pd.DataFrame,
    table: Table,
    rows: Codes,
    strata: Codes | None,
    events: int,
) -> tuple[Terms, Floats]:
    terms, x = build_terms(recipe, frame)
    terms.check_finite(x, frame, table, rows)
    check_events(events, len(terms.names), table.notes)
    check_rank(x, terms.names, strata)
    note_outliers(x, terms.names, table, rows)
    return terms, x
