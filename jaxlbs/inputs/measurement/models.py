"""The stated measurement errors, joined to a cohort."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.additive import additive_error, check_error_fits, ordered_noise
from jaxlbs.inputs.measurement.evidence import Measured, validation_pairs
from jaxlbs.inputs.measurement.misclassification import misclassification_of
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.read_options import ReadOptions
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.table import Table
from jaxlbs.wording import count, option, show


def external_pairs(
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
        if (gaps := np.isnan(values[:, 0] - values[:, 1])).any():
            table.notes.append(
                f"Left out {count(int(gaps.sum()), 'row')} with missing values for {show(name)}: "
                f"{table.where(gaps)}."
            )
    notes += [f"In the validation data: {note}" for note in table.notes]
    return pairs


def with_errors(
    cohort: Cohort,
    table: Table,
    stated: list[Stated],
    measured: list[Measured],
    external: dict[str, Floats],
    noise: Any,
) -> Cohort:
    """The cohort with its checked error models."""
    terms = cohort.terms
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
    check_error_fits(cohort, additive)
    return replace(cohort, additive=additive, misclassified=misclassified)


def error_settings(cohort: Cohort, stated: list[Stated]) -> dict[str, dict[str, object]]:
    """Each error option again, in plain values."""
    settings: dict[str, dict[str, object]] = {}
    matrices = {one.variable: one for one in cohort.misclassified}
    for one in stated:
        value = one.value
        if one.way == "error_cov":
            names = [other.variable for other in stated if other.way == one.way]
            value = dict(zip(names, value.tolist(), strict=True))
        elif one.way == "misclassification":
            labels = [str(label) for label in matrices[one.variable].labels]
            value = pd.DataFrame(matrices[one.variable].matrix, labels, labels).to_dict()
        settings.setdefault(one.way, {})[one.variable] = value
    return settings
