"""Warnings for a cohort that can be fitted, but may not say what its owner means."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.wording import listing, show
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.placeholders import note_codes, note_labels, note_negative_reference
from jaxlbs.inputs.measurement.evidence import Measured
from jaxlbs.inputs.screening.repeated_rows import (
    note_copied_status,
    note_copies,
    note_shared_values,
)
from jaxlbs.inputs.screening.second_readings import note_second_readings
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options

_OUTLIER = 20
"""How many times the span of the central 90% of a term's values makes an outlier."""


def note_implausible(
    table: Table,
    cohort: Cohort,
    options: Options,
    times: Mapping[str, Floats],
    measured: Sequence[Measured],
    from_visits: Collection[str],
) -> None:
    """Note placeholders, outliers, copied readings and subjects that have several rows."""
    rows = cohort.rows
    columns = dict[Any, Any](cohort.inputs)
    for name in cohort.variables.columns.drop(list(from_visits)):
        column = cohort.variables[name]
        reference = dict(cohort.terms.references).get(name)
        if name not in cohort.terms.labels:
            columns[name] = np.where(cohort.blanks.get(name, False), np.nan, column)
        elif column.dtype.kind != "f":
            note_labels(table, name, cohort.terms.labels[name], reference)
        else:  # Any other code has a term of its own, for all to see.
            note_codes(table, name, column.to_numpy(), rows, among=[reference])
        if name in cohort.terms.labels and not table.warnings_about(name):
            note_negative_reference(table, name, column, reference)
    for one in (one for one in measured if not one.labels):
        stated = one.stated
        if stated.way == "repeats" and not stated.outside:
            del columns[stated.variable]
            columns |= zip(stated.value, one.evidence[rows].T, strict=True)
        elif stated.way == "error_sd":
            columns[stated.value] = one.scale[rows]
        elif stated.way == "validation" and one.evidence.size:
            columns |= zip((stated.variable, stated.value), one.evidence[rows].T, strict=True)
        elif stated.way == "reliability" and options.subject is None:
            note_shared_values(table, cohort, stated.variable, stated.value)
    if options.offset is not None:
        columns[options.offset] = cohort.offset
    true_zeros = [options.offset, *(options.error_sd or {}).values(), *cohort.computed]
    coded = np.zeros(len(rows), bool)
    for name, values in columns.items():
        coded |= note_codes(table, name, values, rows, zero=name not in true_zeros)
    for one in (one for one in measured if one.evidence.size and not one.labels):
        note_second_readings(table, one.stated, one.evidence, rows)
    if options.onset is None:
        for role, values in times.items():
            note_codes(table, getattr(options, role), values[rows], rows, time=True)
    _note_outliers(table, cohort, coded)
    if options.subject is None and options.frequency is None:
        note_copies(table, cohort, options.cluster)
    if options.subject is None and options.event is not None:
        note_copied_status(table, cohort, options.event)


def _note_outliers(table: Table, cohort: Cohort, explained: Mask) -> None:
    """Note a value so far from the rest that it may be a slip.

    A column of a spline or an interaction is near 0 in most rows, so its variable is looked at.
    """
    terms = cohort.terms
    n = len(cohort.x)
    if n < 10:
        return
    margin = max(n // 20, 1)
    for name in (name for name in terms.uses if name not in terms.labels):
        own = terms.curve_columns(name)
        term = terms.names[own[0]] if len(own) == 1 else name
        values = cohort.x[:, own[0]] if len(own) == 1 else cohort.variables[name].to_numpy()
        low, high = np.sort(values)[[margin, -margin - 1]]
        reach = _OUTLIER * (high - low)
        far = ((values > high + reach) | (values < low - reach)) & ~explained
        if reach > 0 and far.any():
            table.warn_about(
                name,
                f"The term {show(term)} has an extreme value in {table.where(cohort.rows[far])}: "
                f"{listing(values[far], 3)}, where most lie from {low:.4g} to {high:.4g}. It may "
                "decide the fit; check that it is no slip.",
            )
