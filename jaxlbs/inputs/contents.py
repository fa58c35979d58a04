"""Every column that a fit uses, read for all rows of the table."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxlbs.common.arrays import Floats
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.events import Events, read_events
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.columns.variables import Values
from jaxlbs.inputs.follow_up import intervals
from jaxlbs.inputs.follow_up.clock import Times, closed_at_end, read_times
from jaxlbs.inputs.follow_up.exits import add_first_filled, check_dated, joined_name
from jaxlbs.inputs.follow_up.rows import read_frequencies, read_weights
from jaxlbs.inputs.follow_up.strata import combined
from jaxlbs.inputs.formula.parsing import as_formula, parse_covariates, texts
from jaxlbs.inputs.formula.reading import check_inputs, on_their_scales, read_variables
from jaxlbs.inputs.formula.years import with_years
from jaxlbs.inputs.measurement.evidence import measure
from jaxlbs.inputs.measurement.stated import (
    Stated,
    as_the_table_has_them,
    match_variables,
    stated_errors,
    with_models,
    with_standard_errors,
)
from jaxlbs.inputs.measurement.validation import outside_table, with_outside_repeats
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.readers.options import read_options
from jaxlbs.inputs.roles import check_roles, column_roles, several_names
from jaxlbs.inputs.screening.imputations import check_copied_outcomes, check_numbered_tables
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.visits.pieces import Visited
from jaxlbs.inputs.visits.reading import load_visits
from jaxlbs.options import ERROR_OPTIONS, Options


class FollowUp(NamedTuple):
    """When and how each row was followed.

    Attributes:
        as_named: The options, with their columns as the table spells them.
        options: The same with one column of exits, which is made if there were several.
        roles: The name of the column in each role.
        times: The exits, and any entries.
        seen: The intervals of events that were found at visits.
    """

    as_named: Options
    options: Options
    roles: dict[str, str]
    clock: Times
    times: dict[str, Floats]
    events: Events
    seen: intervals.Seen | None


class Contents:
    """What the table holds.

    Attributes:
        visited: Its visits, if it has any.
        stated, measured: Each error as it was stated; and the evidence on those that are additive.
        outside: A separate table of validation.
        inputs: For each expression with an error, the columns from which it was computed.
        parsed, variables: The formula, and the values that it reads.
        predicting, predictors: The same for the predictors of calibration.
        by_role, by_stratum: The weights, with any other roles; and the columns of the strata.
        stratum: Those columns as one.
    """

    def __init__(self, data: Any, options: Options, notes: list[str], to_fit: bool) -> None:
        roles = column_roles(options)
        self.reading = read_options(options.read)
        stated = stated_errors(**{way: getattr(options, way) for way in ERROR_OPTIONS})
        self.formula = as_formula(options.covariates)
        self.predictor_formula = as_formula(options.calibration_predictors)
        self._wanted = [
            *options.time_columns,
            *roles.values(),
            *options.strata_columns,
            *(options.death or ()),
            *texts(self.formula),
            *texts(self.predictor_formula),
        ]
        of_errors = [name for one in stated for name in one.columns]
        table = load_table(data, [*self._wanted, *of_errors], self.reading)
        table.notes += notes
        self.table = table
        self.visited = None
        if options.visits is not None:
            visits = load_visits(options.visits, options, self._wanted, self.reading)
            self.visited = Visited(visits, table, options)
            stated = self.visited.others(stated)
        stated = as_the_table_has_them(stated, table, options.validation_data is not None)
        formula = with_years(table, self.formula, options.date_order)
        formula, stated, self.inputs = on_their_scales(table, formula, stated)
        strata = several_names(table, options.strata_columns)

        self.follow_up = _follow_up(table, options, roles, strata, to_fit)
        self._read_covariates(formula, stated)
        self.by_role = _other_roles(table, self.follow_up.roles)
        exits = self.follow_up.times["time"]
        check_numbered_tables(table, exits)
        if not {"cluster", "subject", "frequency"} & set(roles):
            check_copied_outcomes(table, exits, self.variables)
        self.by_stratum = {name: categories(table, name) for name in strata}
        self.stratum = combined(list(self.by_stratum.values())) if strata else None

    def _read_covariates(self, formula: str | list[str], stated: list[Stated]) -> None:
        table = self.table
        visited = self.visited
        _, options, roles, clock, times, _, _ = self.follow_up
        made = [one.variable for one in stated if one.way == "repeats"]
        made += visited.offered if visited else []
        parsed = parse_covariates(formula, table, made)
        self.parsed = parsed
        self.predicting = parse_covariates(self.predictor_formula, table, [])

        is_outside = options.validation_data is not None
        stated = with_models(match_variables(stated, parsed.variables), options.error_model)
        self.stated = with_standard_errors(stated, options.error_var_se, is_outside)
        check_inputs(parsed, self.inputs)
        check_roles(table, roles, [parsed, self.predicting], self.stated, made)
        outside = outside_table(options, self.stated, self._wanted, self.reading)
        self.outside = outside
        self.measured = [
            with_outside_repeats(
                measure(table, one, parsed, outside is not None), outside, table.notes
            )
            for one in self.stated
            if one.way != "misclassification"
        ]

        known: dict[str, Values] = {one.stated.variable: one.values for one in self.measured}
        known |= visited.read(parsed, clock, times) if visited else {}
        self.variables = read_variables(table, parsed, known)
        self.predictors = read_variables(table, self.predicting, {})


def _follow_up(
    table: Table, options: Options, roles: dict[str, str], strata: list[str], to_fit: bool
) -> FollowUp:
    exits_in = several_names(table, options.time_columns)
    named: dict[str, Any] = {"time": _one_or_list(exits_in), "strata": _one_or_list(strata)}
    named |= roles
    as_named = replace(options, **named)
    source = add_first_filled(table, exits_in) if len(exits_in) > 1 else None
    roles = {"time": joined_name(exits_in)} | roles
    options = replace(as_named, time=roles["time"])

    clock = read_times(table, options)
    undated = clock.blank if source is None else source != 0
    events = read_events(table, as_named, undated, to_fit)
    if source is not None and options.event is not None:
        check_dated(table, exits_in, source, events.codes)
    times = clock.columns | {"time": closed_at_end(table, options, clock, events.codes)}
    seen = intervals.read_intervals(table, options, clock, times, events.codes)
    if seen is not None:
        times["time"] = seen.exit
    return FollowUp(as_named, options, roles, clock, times, events, seen)


def _one_or_list(names: list[str]) -> str | list[str] | None:
    return names if len(names) > 1 else next(iter(names), None)


def _other_roles(table: Table, roles: dict[str, str]) -> dict[str, Any]:
    readers: dict[str, Any] = {"cluster": categories, "subject": categories, "offset": numbers}
    readers["frequency"] = read_frequencies
    found = {role: read(table, roles[role]) for role, read in readers.items() if role in roles}
    return {"weights": read_weights(table, roles.get("weights")), **found}
