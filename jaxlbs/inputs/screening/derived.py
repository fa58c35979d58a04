"""Columns that were computed from others before the fit, such as a square or a product.

One that a noisy reading determines, alone or with other columns, shares its error and is not exact.
And none can be held at one value while a variable that determines it is moved.
"""

from collections.abc import Iterable, Iterator, Sequence, Set

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.wording import fold, show, way_out
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.evidence import Measured
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options

_FEWEST_ROWS = 30
_MOST_ROWS = 1000
_MOST_CATEGORIES = 10
_MOST_PAIRS = 400  # of a reading and another column, whose products are tried
_LEFT_OVER = 2e-3  # the share of a column's variance that rounding may leave unexplained


def check_derived(
    table: Table, cohort: Cohort, options: Options, measured: Sequence[Measured]
) -> None:
    """``measured`` is in the cohort's rows."""
    exact = {str(k): v for k, v in cohort.variables.items() if k not in cohort.error_prone}
    exact |= {} if options.offset is None else {options.offset: pd.Series(cohort.offset)}
    if len(options.strata_columns) == 1:
        exact[options.strata_columns[0]] = pd.Series(cohort.strata, dtype="category")
    if not exact or len(cohort.x) < _FEWEST_ROWS:
        return
    some = slice(None, None, 1 + len(cohort.x) // _MOST_ROWS)
    columns = {name: _numbers(column[some]) for name, column in exact.items()}
    readings = [(name, _numbers(cohort.variables[name][some])) for name in cohort.error_prone]
    for one in measured:
        own = one.evidence.T[: None if one.stated.way == "repeats" else 1]
        readings += [(one.stated.variable, v[some, None]) for v in own if np.isfinite(v).all()]
    for variable, reading in readings:
        for names in _derived(columns, reading, _MOST_PAIRS // len(readings)):
            if not any(map(table.is_checked, names)):
                table.ask_about(
                    names[-1],
                    f"Column {' or '.join(map(show, names))} seems to be computed from "
                    f"{show(variable)}, so it shares that error and cannot be taken as exact. "
                    f"Compute it in the formula instead, as in {variable}:other, I({variable}**2) "
                    f"or I({variable} > 30), so that it is corrected.",
                )


@once
def computed_from(cohort: Cohort, variable: str) -> list[list[str]]:
    """The variables that this one determines; several together, where each gives the others."""
    rows = np.intersect1d(cohort.first_pieces, np.flatnonzero(cohort.complete))
    if len(rows) < _FEWEST_ROWS or cohort.variables.shape[1] < 2:
        return []
    some = cohort.variables.iloc[rows[:: 1 + len(rows) // _MOST_ROWS]]
    columns = {str(name): _numbers(column) for name, column in some.items()}
    own = columns.pop(variable)
    return list(_derived(columns, own, _MOST_PAIRS))


def check_held(cohort: Cohort, options: Options, moved: Iterable[str], given: Set[str]) -> None:
    """Refuse to move variables while one that was computed from them is not ``given`` too."""
    checked = (options.read or {}).get("checked", ())
    for variable in moved:
        for names in computed_from(cohort, variable):
            if not any(name in given or fold(name) in checked for name in names):
                raise DataError(
                    f"Column {' or '.join(map(show, names))} seems to be computed from "
                    f"{show(variable)}, so it cannot stay as it is while that changes. Set it too; "
                    f"or fit again with it computed in the formula, as in {variable}:other or "
                    f"I({variable}**2). {way_out(names[-1])}"
                )


def _numbers(column: pd.Series) -> Floats:
    """(n, 1) for numbers; for a category, the indicators of its commonest values."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float)[:, None]
    labels = column.value_counts().index[:_MOST_CATEGORIES]
    return np.column_stack([column == label for label in labels]).astype(float)


def _derived(columns: dict[str, Floats], reading: Floats, partners: int) -> Iterator[list[str]]:
    """Each column that is derived; or several, where any could be had from the others."""
    order = np.argsort(reading[:, 0])
    if reading.shape[1] == 1 and len(np.unique(reading)) >= 10:
        yield from ([k] for k, v in columns.items() if _follows(v, reading[:, 0], order))
    numbers = {k: v for k, v in columns.items() if v.shape[1] == 1 and _varies(v)}
    if not numbers:
        return
    names = np.array(list(numbers))
    values = np.hstack(list(numbers.values()))
    if len(np.unique(reading, axis=0)) >= 2:
        for other in list(columns.values())[:partners]:
            products = (reading[:, :, None] * other[:, None]).reshape(len(other), -1)
            settled = _needs(values, other, np.hstack([reading, products]))
            yield from names[settled, None].tolist()
    # A product of powers, as a body mass index or a kidney's filtration rate is
    positive = np.flatnonzero((values > 0).all(axis=0))[:_MOST_CATEGORIES]
    tied = []
    for j in positive if reading.shape[1] == 1 and (reading > 0).all() else ():
        rest = [own for name, own in columns.items() if name != names[j]][:_MOST_CATEGORIES]
        logs = [np.log(own) if (own > 0).all() else own for own in rest]
        others = np.hstack([reading[:, :0], *logs, *rest])
        if _needs(np.log(values[:, [j]]), others, np.log(reading))[0]:
            tied.append(str(names[j]))
    if tied:
        yield tied


def _varies(values: Floats) -> bool:
    return len(values) - np.unique(values, return_counts=True)[1].max() >= 10


def _follows(values: Floats, reading: Floats, order: Indices) -> bool:
    """Whether a column is a smooth function of the reading, or cuts it into groups."""
    groups = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    if (sizes := np.bincount(groups)).size <= _MOST_CATEGORIES:
        ranges = pd.Series(reading).groupby(groups).agg(["min", "max"]).sort_values(["min", "max"])
        apart = (ranges["min"].to_numpy()[1:] >= ranges["max"].to_numpy()[:-1]).all()
        return bool(apart and len(values) - sizes.max() >= 5)
    ranks = pd.Series(values[:, 0]).rank().to_numpy()[order]
    return bool(np.mean(np.diff(ranks) ** 2) < (_LEFT_OVER + (10 / len(ranks)) ** 2) * ranks.var())


def _needs(outcomes: Floats, others: Floats, added: Floats) -> np.ndarray:
    """Which outcomes the other columns leave open, and the added ones then settle."""

    def left_over(design: Floats) -> Floats:
        design = design - design.mean(axis=0)
        design /= np.maximum(np.abs(design).max(axis=0, initial=0), 1e-300)
        centred = outcomes - outcomes.mean(axis=0)
        residual = centred - design @ np.linalg.lstsq(design, centred)[0]
        return residual.var(axis=0) / centred.var(axis=0)

    before = left_over(others)
    after = left_over(np.hstack([others, added]))
    spare_rows = len(outcomes) > 2 * (others.shape[1] + added.shape[1])
    return spare_rows & (before > 1e-6) & (after < 5 * _LEFT_OVER * before)
