"""Tests of an uncorrected fit by cumulated residuals, and a comparison of values of r."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats
from jaxlbs.common.family import Family
from jaxlbs.common.wording import count, option, show
from jaxlbs.corrections import naive
from jaxlbs.corrections.true_values.readings import unknown_numbers
from jaxlbs.diagnostics import processes
from jaxlbs.diagnostics.cox_processes import CoxProcesses, has_closed_form
from jaxlbs.diagnostics.processes import Process, Processes
from jaxlbs.errors import ConvergenceError, DataError, warn
from jaxlbs.execution.workers import in_order
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inputs.follow_up.intervals import check_exact_times
from jaxlbs.options import MAX_SEED, model_parameter, whole_number
from jaxlbs.state import FitState

AnyProcesses = Processes | CoxProcesses

_ROUNDING = 1e-7
_FEW_UNITS = 30
_MAX_RESAMPLES = 20_000


def martingale_residuals(state: FitState) -> pd.Series:
    check_exact_times(state.cohort, "A martingale residual")
    values = (
        _with_blanks(state) if state.cohort.blanks else processes.martingale(_uncorrected(state))
    )
    return in_table_order(state, values[:, None], ["martingale"])["martingale"]


def _with_blanks(state: FitState) -> Floats:
    """Events less the hazard met, averaged over the true values given all that is seen."""
    cohort = state.cohort
    law = corrections.own_law(state)
    family = Family(state.options.r)
    assert law is not None
    whole = np.arange(len(cohort.x)) if cohort.whole is None else cohort.whole
    x = cohort.terms.anywhere(
        law.of_the_cohort(state).variables, cohort.variables[unknown_numbers(cohort)]
    )
    x = x.reshape(-1, whole.max() + 1, x.shape[1])[:, whole]
    score = (cohort.in_force(x.reshape(-1, x.shape[2])) @ state.estimate.coef).reshape(len(x), -1)
    score += 0 if cohort.offset is None else cohort.offset
    design = state.design
    heights = corrections.of(state).baseline(state, np.zeros((1, len(design.times)))).values
    first = np.searchsorted(design.stratum, cohort.stratum)
    at_entry, at_exit = (
        family.cumulative(score + np.where(edge > first, heights[edge - 1], -np.inf))
        for edge in (design.start[0], design.stop[0])
    )
    return cohort.event - np.mean(at_exit - at_entry, axis=0)


def in_table_order(state: FitState, by_row: Floats, columns: Any) -> pd.DataFrame:
    """A line for each row of the table that was used; or for each subject, with its rows' sum."""
    cohort = state.cohort
    first = np.unique(cohort.rows, return_index=True)[1]
    copies = np.bincount(cohort.rows[cohort.first_pieces])[cohort.rows]  # that a frequency made
    frame = pd.DataFrame(by_row / copies[:, None], columns=columns).groupby(cohort.rows).sum()
    if cohort.subject_labels is None:
        return frame.set_axis(cohort.index[first])
    labels = cohort.subject_labels[first].rename(state.options.subject)
    return frame.set_axis(labels).groupby(level=0, sort=False).sum()


def test_functional_form(state: FitState, resamples: int, seed: int) -> pd.DataFrame:
    nothing = "the model already gives each value of its variables a coefficient"
    return _supremum_tests(state, _form_processes, resamples, seed, nothing)


def test_model(state: FitState, resamples: int, seed: int) -> pd.DataFrame:
    nothing = "the events fall at too few distinct times"
    table = _supremum_tests(state, _model_processes, resamples, seed, nothing)
    if table["p_value"].iloc[-1] < 0.05 and table.index.isin(state.terms).any():
        worst = table["statistic"].filter(list(state.terms)).idxmax()
        warn(
            f"Constant effects are rejected, most clearly for {show(worst)}. "
            "See how each changes with plot_over_time(), and let it change with "
            f"{option('periods')}."
        )
    return table


def _uncorrected(state: FitState) -> FitState:
    check_exact_times(state.cohort, "This check of the model")
    if state.cohort.blanks:
        warn(
            "This checks the naive fit, of the complete rows alone. Measurement error, or blanks "
            "that depend on the outcome, can bend that model. Call it on `fit.naive` to avoid this "
            "warning."
        )
    elif state.naive is not None:
        warn(
            "This checks the naive fit, on the covariates as recorded. Measurement error alone "
            "bends that model, so a misfit need not be one for the true covariates. Call it "
            "on `fit.naive` to avoid this warning."
        )
    return state.naive or state


def _form_processes(state: FitState, of: AnyProcesses) -> Iterator[tuple[str, Process]]:
    """Residuals against each numeric variable that has a form to get wrong, and against x'β."""
    cohort = state.cohort
    for name, values in cohort.variables.items():
        if name not in cohort.terms.labels and values.nunique() > 2:
            yield str(name), of.over_values(values.to_numpy(float))
    if cohort.variables.shape[1] > 1:
        yield "(linear predictor)", of.over_values(cohort.score(state.estimate.coef))


def _model_processes(state: FitState, of: AnyProcesses) -> Iterator[tuple[str, Process]]:
    """Each term's estimating function over time, and that of x'β, which a wrong r bends most."""
    cohort = state.cohort
    for name, column in zip(cohort.terms.names, cohort.x.T, strict=True):
        yield name, of.over_time(column)
    if cohort.x.shape[1] > 1:
        yield "(linear predictor)", of.over_time(cohort.score(state.estimate.coef))


def _supremum_tests(
    state: FitState, named: Callable[..., Iterable], resamples: int, seed: int, nothing: str
) -> pd.DataFrame:
    """Each process's largest excursion against those of its copies, and all of them at once.

    Influences are widened for leverage, as in the HC2 variance of a regression.
    """
    resamples = whole_number("resamples", resamples, 100, _MAX_RESAMPLES)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    cluster = state.cohort.cluster
    if cluster is not None and cluster.max() + 1 < _FEW_UNITS:
        warn(f"With only {count(cluster.max() + 1, 'cluster')}, these p-values are rough.")
    if not len(state.terms):
        raise DataError("There is nothing to test: the fit has no covariates.")
    state = naive.by_breslow(_uncorrected(state))
    multipliers = Multipliers(state.estimate.influence, resamples, seed)
    largest = {}
    kind = CoxProcesses if has_closed_form(state) else Processes
    for name, (values, influence) in named(state, kind(state, multipliers)):
        scale = np.linalg.norm(influence, axis=0).max()
        if scale < _ROUNDING * np.sqrt(len(multipliers.group)):  # the fit forces it to be 0
            continue
        copies = multipliers.copies(influence.T / np.sqrt(1 - multipliers.leverage))
        largest[name] = np.abs(np.column_stack([values, copies])).max(axis=0) / scale
    if not largest:
        raise DataError(f"There is nothing to test: {nothing}.")
    largest["(overall)"] = np.max(list(largest.values()), axis=0)
    rows = [(own[0], np.mean(own >= own[0])) for own in largest.values()]
    return pd.DataFrame(rows, pd.Index(list(largest), name="term"), ["statistic", "p_value"])


def compare_models(state: FitState, models: Any) -> pd.DataFrame:
    """The partial log likelihood of an uncorrected fit at each r."""
    state = naive.by_breslow(_uncorrected(state))
    if not len(state.terms):
        raise DataError("Without covariates every r fits alike, so there is nothing to compare.")
    listed = list(models) if np.iterable(models) and not isinstance(models, str) else [models]
    values = sorted({state.options.r, *map(model_parameter, listed)})
    # Two at a time, so that any programs for r = 0 and r > 0 compile side by side.
    found = list(in_order(lambda r, _: _log_likelihood(state, r), values, 2))
    totals = np.array([own.values[0] for own in found])
    difference = totals - totals.max()
    influence = np.hstack([own.influence - found[totals.argmax()].influence for own in found])
    # A sum grows with every weight, so its influences are centred as a mean's would be.
    weights = state.cohort.weights[:, None]
    influence -= by_unit(state.cohort, weights / weights.sum()) * difference
    columns = {"log_likelihood": totals, "difference": difference}
    columns["se"] = np.linalg.norm(influence, axis=0)
    return pd.DataFrame(columns, pd.Index(values, name="r"))


def _log_likelihood(state: FitState, r: float) -> Process:
    try:
        return processes.log_likelihood(state.cohort, r)
    except ConvergenceError as error:
        failure = error
    # Where there is no root, a fit names the term at fault.
    naive.fit(state.cohort, dataclasses.replace(state.options, model=r, variance=None))
    raise failure
