"""The validation sample, inside the cohort or outside it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.wording import count, listing, option, show
from jaxlbs.errors import DataError, errors_in
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.columns.placeholders import note_codes
from jaxlbs.inputs.follow_up.subjects import measurements, outcomes
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.evidence import CLEAR, Measured, repeat_columns, validation_pairs
from jaxlbs.inputs.measurement.misclassification import coded
from jaxlbs.inputs.measurement.records import Validated, Validation
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.new_data import coded_rows, coded_terms
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.screening.second_readings import note_second_readings
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options


def outside_table(
    options: Options, stated: list[Stated], wanted: list[str], reading: ReadOptions
) -> Table | None:
    if options.validation_data is None:
        return None
    names = [name for s in stated if s.way == "validation" for name in (s.variable, s.value)]
    names += [name for one in stated if one.outside for name in one.value]
    if not names:
        raise DataError(
            f"{option('validation_data')} needs {option('validation')} to name its columns, or "
            f"{option('repeats')} that the cohort lacks."
        )
    with errors_in("the validation data"):
        shared = replace(reading, sheet=None, encoding=None, separator=None, header=None)
        return load_table(options.validation_data, [*names, *wanted], shared)


def with_outside_repeats(one: Measured, outside: Table | None, notes: list[str]) -> Measured:
    if outside is None or not one.stated.outside:
        return one
    with errors_in("the validation data"):
        repeats = repeat_columns(outside, one.stated)
        rows = np.arange(len(outside))
        for column, values in zip(one.stated.value, repeats.T, strict=True):
            note_codes(outside, column, values, rows)
        note_second_readings(outside, one.stated, repeats, rows)
    notes += [f"In the validation data: {note}" for note in outside.notes]
    return replace(one, outside=repeats)


def with_validation(
    cohort: Cohort,
    options: Options,
    measured: Sequence[Measured],
    predictor_terms: Terms,
    outside: Table | None,
    notes: list[str],
) -> Cohort:
    """The cohort with its validation sample. ``measured`` is in the cohort's rows."""
    validated = [one for one in measured if one.stated.way == "validation"]
    if not validated:
        return cohort
    if outside is None:
        return replace(cohort, validation=Validation(tuple(_inside(cohort, v) for v in validated)))
    with errors_in("the validation data"):
        found = Validation(tuple(_outside(cohort, one, outside) for one in validated))
    fixed = {one.variable: cohort.variables[one.variable].iloc[0] for one in found.variables}
    try:  # Not every correction needs these, so those that do are left to refuse.
        x, offset, strata, *_ = coded_rows(outside, cohort, options, fixed)
        predictors = coded_terms(outside, predictor_terms)
        found = replace(found, x=x, strata=strata, predictors=predictors, offset=offset)
    except DataError as error:
        found = replace(found, lacking=f"In the validation data: {error}")
    notes += [f"In the validation data: {note}" for note in outside.notes]
    return replace(cohort, validation=found)


def _inside(cohort: Cohort, one: Measured) -> Validated:
    pairs = _recoded(cohort, one, one.evidence)
    source = measurements(cohort, one.stated.variable, [*one.evidence.T])
    first = np.ones(len(pairs), bool) if source is None else source == np.arange(len(pairs))
    seen = one.scale[first] == 0
    by_outcome = any(_depends(seen, outcomes(own)[first]) for own in (cohort, *cohort.rivals()))
    return Validated(
        one.stated.variable, pairs[:, 0], np.where(first[:, None], pairs, np.nan), by_outcome
    )


def _outside(cohort: Cohort, one: Measured, table: Table) -> Validated:
    name = one.stated.variable
    pairs = _recoded(cohort, one, validation_pairs(table, one.stated, one.labels))
    if not one.labels:
        rows = np.arange(len(table))
        for column, values in zip((name, one.stated.value), pairs.T, strict=True):
            note_codes(table, column, values, rows)
        note_second_readings(table, one.stated, pairs, rows)
    if (gaps := np.isnan(pairs.sum(axis=1))).any():
        table.notes.append(
            f"Left out {count(int(gaps.sum()), 'row')} with missing values for {show(name)}: "
            f"{table.where(gaps)}."
        )
    return Validated(
        name, coded(cohort, name)[0].astype(float) if one.labels else one.values, pairs
    )


def _recoded(cohort: Cohort, one: Measured, pairs: Floats) -> Floats:
    """A category's pairs as codes of the categories that the rows used have."""
    if not one.labels:
        return pairs
    name = one.stated.variable
    known = np.append(find_labels(one.labels, coded(cohort, name)[1]), np.nan)
    before = np.nan_to_num(pairs, nan=-1).astype(int)
    if len(lost := np.unique(before[known[before] < 0])):
        raise DataError(
            f"The category {listing(one.labels[i] for i in lost)} of {show(name)} is in the "
            "validation sample, but in no row that the fit uses. Merge it with another."
        )
    return known[before]


def _depends(one: Mask, other: Mask) -> bool:
    if one.all() or other.all() or not one.any():
        return False
    return bool(abs(np.corrcoef(one, other)[0, 1]) * np.sqrt(len(one)) > CLEAR)
