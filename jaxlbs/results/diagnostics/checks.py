"""Tests of an uncorrected fit by cumulated residuals, and a comparison of values of r."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.wording import count
from jaxlbs.options import model_parameter
from jaxlbs.results.analysis import Analysis, analyse
from jaxlbs.results.diagnostics import processes
from jaxlbs.results.diagnostics.processes import Process
from jaxlbs.results.multipliers import Multipliers

_ROUNDING = 1e-7
_FEW_UNITS = 30
_MAX_RESAMPLES = 20_000


def form_processes(analysis: Analysis) -> Iterator[tuple[str, Process]]:
    """Residuals against each numeric variable that has a form to get wrong, and against x'β."""
    cohort = analysis.cohort
    for name, values in cohort.variables.items():
        if name not in cohort.terms.levels and values.nunique() > 2:
            yield str(name), processes.over_values(analysis, values.to_numpy(float))
    if cohort.variables.shape[1] > 1:
        yield "(linear predictor)", processes.over_values(analysis, _score(analysis))


def model_processes(analysis: Analysis) -> Iterator[tuple[str, Process]]:
    """Each term's estimating function over time, and that of x'β, which a wrong r bends most."""
    cohort = analysis.cohort
    for name, column in zip(cohort.terms.names, cohort.x.T, strict=True):
        yield name, processes.over_time(analysis, column)
    if cohort.x.shape[1] > 1:
        yield "(linear predictor)", processes.over_time(analysis, _score(analysis))


def _score(analysis: Analysis) -> Floats:
    """x'β, with equal rows exactly tied, which a matrix product does not promise."""
    return np.sum(analysis.cohort.x * analysis.curve.values[0], axis=1)


def supremum_tests(
    named: Iterable[tuple[str, Process]], of_coef: Floats, resamples: int, seed: int, nothing: str
) -> pd.DataFrame:
    """Each process's largest excursion against those of its copies, and all of them at once.

    Influences are widened for leverage, as in the HC2 variance of a regression.
    """
    for name, value, low, high in (
        ("resamples", resamples, 100, _MAX_RESAMPLES),
        ("seed", seed, 0, 2**64 - 1),
    ):
        if not (isinstance(value, numbers.Integral) and low <= value <= high):
            raise DataError(
                f"`{name}` must be a whole number from {low} to {high:,}, not {value!r}."
            )
    multipliers, largest = Multipliers(of_coef, resamples, seed), {}
    for name, (values, influence) in named:
        scale = np.linalg.norm(influence, axis=0).max()
        if scale < _ROUNDING * np.sqrt(len(influence)):  # the fit forces this process to be 0
            continue
        condensed = np.array([multipliers.condense(part) for part in influence.T])
        copies = multipliers.copies(condensed / np.sqrt(1 - multipliers.leverage))
        largest[name] = np.abs(np.column_stack([values, copies])).max(axis=0) / scale
    if not largest:
        raise DataError(f"There is nothing to test: {nothing}.")
    largest["(overall)"] = np.max(list(largest.values()), axis=0)
    rows = [(own[0], np.mean(own >= own[0])) for own in largest.values()]
    return pd.DataFrame(rows, pd.Index(list(largest), name="term"), ["statistic", "p_value"])


def about_units(analysis: Analysis) -> list[str]:
    cluster = analysis.cohort.cluster
    if cluster is None or cluster.max() + 1 >= _FEW_UNITS:
        return []
    return [f"With only {count(cluster.max() + 1, 'cluster')}, these p-values are rough."]


def compare(analysis: Analysis, models: Any) -> pd.DataFrame:
    """The partial log likelihood of an uncorrected fit at each r."""
    listed = list(models) if np.iterable(models) and not isinstance(models, str) else [models]
    values = sorted({analysis.options.r, *map(model_parameter, listed)})
    found = [processes.log_likelihood(_refit(analysis, r)) for r in values]
    totals = np.array([own.values[0] for own in found])
    difference = totals - totals.max()
    influence = np.hstack([own.influence - found[totals.argmax()].influence for own in found])
    # A sum grows with every weight, so its influences are centred as a mean's would be.
    weights = analysis.cohort.weights[:, None]
    influence -= analysis.by_unit(weights / weights.sum(), None) * difference
    columns = {"log_likelihood": totals, "difference": difference}
    columns["se"] = np.linalg.norm(influence, axis=0)
    return pd.DataFrame(columns, pd.Index(values, name="r"))


def _refit(analysis: Analysis, r: float) -> Analysis:
    if r == analysis.options.r:
        return analysis
    cohort = dataclasses.replace(analysis.cohort, additive=None, misclassified=())
    options = dataclasses.replace(analysis.options, r=r, correction="simex", variance="sandwich")
    return analyse(cohort, options)[0]
