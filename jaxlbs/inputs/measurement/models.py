"""The stated measurement errors, joined to a cohort."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.additive import ordered_noise, with_additive
from jaxlbs.inputs.measurement.evidence import Measured
from jaxlbs.inputs.measurement.misclassification import estimated_matrix, stated_matrix
from jaxlbs.inputs.measurement.records import AdditiveError
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.table import Table


def with_errors(
    cohort: Cohort, table: Table, stated: list[Stated], measured: list[Measured], noise: Any
) -> Cohort:
    """The cohort with its checked error models. ``measured`` is in its rows."""
    categories = {one.stated.variable: one for one in measured if one.labels}
    misclassified = [
        stated_matrix(cohort, one.variable, one.value, table.notes)
        for one in stated
        if one.way == "misclassification"
    ]
    misclassified += [
        estimated_matrix(cohort, own, categories[own.variable].scale == 0, table.notes)
        for own in (cohort.validation.variables if cohort.validation else ())
        if own.variable in categories
    ]
    cohort = replace(cohort, misclassified=tuple(misclassified))
    additive = [one for one in measured if not one.labels]
    if not additive:
        if noise is not None:
            raise DataError("noise needs error_var= or error_cov= to name its variables.")
        return cohort
    # Until its model is made, the cohort must know which of its terms are exact.
    names = tuple(one.stated.variable for one in additive)
    cohort = replace(cohort, additive=AdditiveError(names, np.zeros((0, 0)), cohort.x[:, :0], None))
    if noise is not None:
        noise = ordered_noise(noise, cohort.rows, len(table), len(additive))
    return with_additive(cohort, additive, noise, table.notes)


def error_settings(cohort: Cohort, stated: list[Stated]) -> dict[str, object]:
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
        if one.se:
            settings.setdefault("error_var_se", {})[one.variable] = one.se
    models = {one.variable: one.model for one in stated if one.model != "classical"}
    return {**settings, "error_model": models or "classical"}
