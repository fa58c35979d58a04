"""From the user's data and options to a checked cohort."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.additive import additive_error, check_error_fits, ordered_noise
from jaxlbs.inputs.cohort import Cohort, Floats
from jaxlbs.inputs.columns import Values, categories, covariate, numbers
from jaxlbs.inputs.design_checks import Codes, check_events, check_rank, note_outliers
from jaxlbs.inputs.error_options import Stated, match_variables, stated_errors
from jaxlbs.inputs.events import read_events
from jaxlbs.inputs.follow_up import Clock, read_times, resolve_sampling, usable_times
from jaxlbs.inputs.formula import Terms, build_terms
from jaxlbs.inputs.measurements import Measured, measure, validation_pairs
from jaxlbs.inputs.misclassification import misclassification_of
from jaxlbs.inputs.read_options import ReadOptions, read_options
from jaxlbs.inputs.recipe import Recipe, covariate_texts, parse_covariates
from jaxlbs.inputs.selection import Selection
from jaxlbs.inputs.sources import load_table
from jaxlbs.inputs.table import Mask, Table
from jaxlbs.inputs.wording import count, listing, option, show

_FEW_CLUSTERS = 20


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
    external = _external_pairs(validation_data, stated, options, table.notes)
    measured = [measure(table, s, bool(external)) for s in stated if s.way != "misclassification"]
    variables = _read_variables(table, recipe, measured)
    groups = {
        role: categories(table, roles[role]) for role in ("strata", "cluster") if role in roles
    }
    case_weights = _read_weights(table, weights)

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
    strata_codes, strata_labels = _strata(groups.get("strata"), rows, is_event, table.notes)
    frame = pd.DataFrame({k: _used(k, v, rows, table.notes) for k, v in variables.items()})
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
        cluster=_clusters(groups.get("cluster"), rows, table.notes),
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
    cohort = _with_errors(cohort, table, stated, measured, external, noise)
    settings = {
        "covariates": covariates if isinstance(covariates, str) else texts,
        **roles,
        "sampling": design,
        "event_value": None if event_value is None else np.asarray(event_value, str).tolist(),
        "date_order": table.found.pop("date_order", None),
        "time_from_entry": bool(time_from_entry) or None,
        "origin": None if origin is None else float(origin),
        **_error_settings(cohort, stated),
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


def _external_pairs(
    data: Any, stated: list[Stated], options: ReadOptions, notes: list[str]
) -> dict[str, Floats]:
    """Recorded and true values from an outside validation sample, by variable."""
    if data is None:
        return {}
    validated = [one for one in stated if one.way == "validation"]
    if not validated:
        raise DataError(
            f"{option('validation_data')} needs {option('validation')} to name its columns."
        )
    wanted = [name for one in validated for name in (one.variable, one.value)]
    try:
        shared = ReadOptions(decimal=options.decimal, missing=options.missing)
        table = load_table(data, wanted, shared)
        pairs = {one.variable: validation_pairs(table, one) for one in validated}
    except DataError as error:
        raise DataError(f"In the validation data: {error}") from None
    for name, values in pairs.items():
        if (gaps := np.isnan(values).any(axis=1)).any():
            table.notes.append(
                f"Left out {count(int(gaps.sum()), 'row')} with missing values for {show(name)}: "
                f"{table.where(gaps)}."
            )
    notes += [f"In the validation data: {note}" for note in table.notes]
    return pairs


def _read_variables(table: Table, recipe: Recipe, measured: list[Measured]) -> dict[str, Values]:
    known = {one.stated.variable: one.values for one in measured}
    return {
        name: known[name]
        if name in known
        else covariate(table, name, declared=name in recipe.declared)
        for name in recipe.variables
    }


def _read_weights(table: Table, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(table))
    weights = numbers(table, name)
    table.refuse(weights < 0, name, "is negative", "Weights must be 0 or more.")
    return weights


def _check_censoring(table: Table, clock: Clock, is_event: Mask, rows: Codes) -> None:
    if not is_event.any():
        raise DataError(
            f"There are no events in the {count(len(rows), 'row')} used. Check the event column, "
            f"or name the event's value with {option('event_value')}."
        )
    if clock.sampling == "length-biased" and clock.entry is None and not is_event.all():
        raise DataError(
            f"A length-biased sample with censoring ({table.where(rows[~is_event])}) needs the "
            f"entry times, {option('entry')}."
        )


def _used(name: str, values: Values, rows: Codes, notes: list[str]) -> Values:
    """A variable in the cohort's rows, less the categories that none of them has."""
    if not isinstance(values, pd.Categorical):
        return values[rows]
    used = values[rows].remove_unused_categories()
    if unused := [level for level in values.categories if level not in used.categories]:
        notes.append(f"No row used has {listing(unused)} in {show(name)}, so it gets no term.")
    return used


def _strata(
    labels: pd.Categorical | None, rows: Codes, is_event: Mask, notes: list[str]
) -> tuple[Codes | None, tuple[Hashable, ...]]:
    if labels is None:
        return None, ()
    used = labels[rows].remove_unused_categories()
    codes = used.codes.astype(np.intp)
    if (empty := np.bincount(codes, is_event) == 0).any():
        notes.append(
            f"These strata have no events, and say nothing about the coefficients: "
            f"{listing(used.categories[empty])}."
        )
    return codes, tuple(used.categories.tolist())


def _clusters(labels: pd.Categorical | None, rows: Codes, notes: list[str]) -> Codes | None:
    if labels is None:
        return None
    codes, found = pd.factorize(labels.codes[rows])
    if len(found) == 1:
        raise DataError(
            f"All rows are in one cluster, which leaves no variance. Leave out {option('cluster')}."
        )
    if len(found) < _FEW_CLUSTERS:
        notes.append(f"With only {len(found)} clusters, the standard errors may be too small.")
    return codes.astype(np.intp)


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


def _with_errors(
    cohort: Cohort,
    table: Table,
    stated: list[Stated],
    measured: list[Measured],
    external: dict[str, Floats],
    noise: Any,
) -> Cohort:
    terms = cohort.terms
    for one in stated:
        if not terms.uses[one.variable]:
            raise DataError(f"{option(one.way)} names {show(one.variable)}, which is in no term.")
    misclassified = tuple(
        misclassification_of(one.variable, cohort.variables[one.variable], one.value, table.notes)
        for one in stated
        if one.way == "misclassification"
    )
    if not measured:
        if noise is not None:
            raise DataError("noise needs error_var= or error_cov= to name its variables.")
        return replace(cohort, misclassified=misclassified)
    if noise is not None:
        noise = ordered_noise(noise, cohort.rows, len(table), len(measured))
    measured = [one.take(cohort.rows) for one in measured]
    additive = additive_error(measured, terms, cohort.weights, external, noise, table.notes)
    inexact = [column for name in additive.variables for column in terms.uses[name]]
    values = np.column_stack([one.values for one in measured])
    exact = np.delete(cohort.x, inexact, axis=1)
    check_error_fits(additive, values, exact, cohort.weights, cohort.strata)
    return replace(cohort, additive=additive, misclassified=misclassified)


def _error_settings(cohort: Cohort, stated: list[Stated]) -> dict[str, dict[str, object]]:
    """Each error option again, in plain values."""
    settings: dict[str, dict[str, object]] = {}
    matrices = {one.variable: one for one in cohort.misclassified}
    for one in stated:
        value = one.value
        if one.way == "error_cov":
            names = [other.variable for other in stated if other.way == one.way]
            value = dict(zip(names, value.tolist(), strict=True))
        elif one.way == "misclassification":
            labels = [str(level) for level in matrices[one.variable].levels]
            value = pd.DataFrame(matrices[one.variable].matrix, labels, labels).to_dict()
        settings.setdefault(one.way, {})[one.variable] = value
    return settings
