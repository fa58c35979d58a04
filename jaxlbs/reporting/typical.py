"""The survival curves that a report shows unasked: those of a few typical subjects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.errors import held_warnings
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.strata import by_column
from jaxlbs.inputs.screening.derived import computed_from
from jaxlbs.prediction import predict
from jaxlbs.state import FitState

_MOST_CURVES = 4
_FEW_LEFT = 10


class Typical(NamedTuple):
    """A few made-up subjects whose curves stand for the cohort's."""

    rows: pd.DataFrame
    labels: list[str]  # what tells each from the others
    shared: str  # the values that they have in common, in words
    followed: np.ndarray  # the cohort's rows that are in their strata


def typical(state: FitState) -> Typical:
    """Medians and commonest categories, but for one variable: the first with error, or the first.

    They are in the stratum with the most events. Without covariates there is one for each stratum.
    """
    cohort = state.cohort
    options = state.options
    strata = cohort.stratum
    events = np.bincount(strata, cohort.failed if state.rivals else cohort.event)
    codes = np.argsort(-events, kind="stable")[
        : min(1 if len(state.terms) else _MOST_CURVES, np.count_nonzero(events))
    ]
    followed = np.isin(strata, codes)
    own = cohort.variables.iloc[np.intersect1d(np.flatnonzero(followed), cohort.first_pieces)]
    values = {
        str(name): _usual(column, name in cohort.terms.labels) for name, column in own.items()
    }
    if options.offset is not None:
        values[options.offset] = [cohort.offset_centre]
    columns = by_column(cohort.strata_labels, options.strata_columns)
    held = {name: [labels[code] for code in sorted(codes)] for name, labels in columns.items()}
    varied = [name for name in (*cohort.error_prone, *own) if name not in held][:1]
    values = {name: found if name in varied else found[:1] for name, found in values.items()} | held
    values |= {name: sorted(values[name]) for name in varied}
    if varied and computed_from(cohort, varied[0]):  # made-up values would contradict each other
        values |= _nearest_subjects(own, values, varied[0])
    differ = [name for name, found in values.items() if len(set(found)) > 1]
    rows = pd.DataFrame(
        {k: v if k in differ else v[0] for k, v in values.items()},
        range(max(map(len, values.values()), default=1)),
    )
    labels = [_in_words({name: rows[name][i] for name in differ}) for i in rows.index]
    shared = _in_words({name: found[0] for name, found in values.items() if name not in differ})
    rows = rows.astype({name: "category" for name in rows if name in {*cohort.terms.labels, *held}})
    return Typical(rows if values else pd.DataFrame({"row": [0]}), labels, shared, followed)


def _nearest_subjects(
    variables: pd.DataFrame, values: dict[str, list[Any]], varied: str
) -> dict[str, list[Any]]:
    """For each value of one variable, those of the subject who is nearest to it and to the rest."""

    def distance(name: str, value: Any) -> Floats:
        column = variables[name]
        if column.dtype.kind != "f":
            return 1.0 * (column != value).to_numpy()
        return ((column - value) / (column.std() or 1)).to_numpy() ** 2

    of_others = sum(
        distance(str(name), values[str(name)][0]) for name in variables.drop(columns=varied)
    )
    rows = [np.argmin(100 * distance(varied, value) + of_others) for value in values[varied]]
    return {str(name): column.iloc[rows].tolist() for name, column in variables.items()}


def _usual(column: pd.Series, category: bool) -> list[Any]:
    """The most usual value first."""
    if category or column.nunique() <= 2:
        return column.value_counts().loc[lambda sizes: sizes > 0].index[:_MOST_CURVES].tolist()
    quartiles = np.quantile(column, [0.5, 0.25, 0.75], method="inverted_cdf")
    digits = 2 - int(np.floor(np.log10(column.std())))
    rounded = np.round(quartiles, digits - 1).clip(column.min(), column.max())
    return list(dict.fromkeys(np.where(rounded * quartiles > 0, rounded, quartiles).tolist()))


def _in_words(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
    )


def curves(state: FitState, subjects: Typical, times: Any = None) -> tuple[pd.DataFrame, list[str]]:
    """The subjects' survival, or with competing causes their incidences; and any warnings."""
    curve = predict.incidence if state.rivals else predict.survival
    with held_warnings() as messages:
        found = curve(state, subjects.rows, times, to_draw=True)
    return found, [message for message in messages if message not in state.warnings]


def under_observation(cohort: Cohort, rows: np.ndarray | slice, times: Floats) -> list[int]:
    """How many of these rows have entered by each time, and have not left before it."""
    entry = 0 if cohort.entry is None else cohort.entry[rows]
    exit_ = cohort.time[rows]
    return [int(np.sum((entry < time if time else entry == 0) & (exit_ >= time))) for time in times]


def last_well_observed(cohort: Cohort, rows: np.ndarray) -> float:
    """When ten of these rows are left, or a hundredth of them; in a small cohort, a tenth."""
    exits = pd.Series(cohort.time[rows])
    exits = np.sort(exits if cohort.whole is None else exits.groupby(cohort.whole[rows]).max())
    return exits[-max(min(_FEW_LEFT, len(exits) // 10), len(exits) // 100, 1)]


def round_times(times: Floats) -> Floats:
    """About six round numbers within the range of these."""
    low, high = np.quantile(times, [0, 0.98], method="inverted_cdf")
    if low == high:
        return np.array([low])
    steps = 10 ** np.floor(np.log10((high - low) / 8)) * np.array([1, 2, 5, 10])
    step = steps[(high - low) / steps <= 8][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
