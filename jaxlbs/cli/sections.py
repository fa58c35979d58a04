"""The further results that flags ask for, each as a table with a title."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from jaxlbs.cli.request import Request
from jaxlbs.errors import DataError, warn
from jaxlbs.reporting import drawing
from jaxlbs.result import Fit
from jaxlbs.sensitivity_analysis import over_grid


@dataclasses.dataclass(frozen=True)
class Section:
    """One result, as the command prints it and the report shows it."""

    key: str  # its name in JSON and for --table
    title: str
    table: pd.DataFrame
    test: dict[str, float] | None = None  # a joint test's statistic, df and p-value
    draw: Callable[..., Any] | None = None  # takes ax=


def requested_sections(fit: Fit, request: Request) -> Iterator[Section]:
    level = request.level or 0.95
    limits = f"{100 * level:g}% limits"
    if request.level is not None:
        table = fit.table(level).loc[:, :"ratio_upper"]
        yield Section("coefficients", f"Coefficients, with {limits}", table)
    for hypothesis in (*(request.wald or ()), *map(dict, request.contrast or ())):
        test = fit.wald_test(hypothesis, level=level)
        numbers = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
        yield Section("wald", f"{repr(test).splitlines()[0]}; {limits}", test.table, numbers)
    if request.sensitivity:
        grid = over_grid(fit, request.sensitivity)
        table, draw = grid.table(level).loc[:, :"upper"], functools.partial(grid.plot, level=level)
        yield Section("sensitivity", f"Sensitivity, with {limits}", table, draw=draw)
    if request.compare_corrections:
        table = fit.compare_corrections(level)
        draw = functools.partial(fit.plot_corrections, level=level)
        yield Section("corrections", f"Corrections side by side, with {limits}", table, draw=draw)
    yield from _predictions(fit, request, level, limits)
    yield from _diagnostics(fit, request)


def _predictions(fit: Fit, request: Request, level: float, limits: str) -> Iterator[Section]:
    new, band, given = request.predict, bool(request.band), request.given
    curve_limits = f"{'simultaneous' if band else 'pointwise'} {limits}"
    of_all = " from all causes" * (len(fit.causes) > 1)
    time = f"{given:g}" if isinstance(given, float) else given
    since = "" if given is None else f", given survival to {time}"
    if new is not None or request.curve_only:
        asked: dict[str, Any] = {"given": given, "band": band, "path": request.path}
        asked |= {"level": level, "product_limit": bool(request.product_limit)}
        table = fit.predict_survival(new, request.times, **asked)
        few = table["row"].nunique() <= drawing.LONGEST_LEGEND
        draw = functools.partial(fit.plot_survival, new, request.times, **asked) if few else None
        title = f"Survival{of_all}{since}, with {curve_limits}"
        yield Section("survival", title, table, draw=draw)
        if of_all and request.path is None:
            asked = {"given": given, "band": band, "level": level}
            table = fit.predict_incidence(new, request.times, **asked)
            draw = draw and functools.partial(fit.plot_incidence, new, request.times, **asked)
            title = f"Cumulative incidence{since}, with {curve_limits}"
            yield Section("incidence", title, table, draw=draw)
    if request.quantiles:
        table = fit.predict_quantile(new, request.quantiles, level=level, given=given)
        yield Section("quantiles", f"Quantiles{since}, with {limits}", table)
    if request.horizons:
        table = fit.predict_restricted_mean(new, request.horizons, level=level, given=given)
        yield Section("restricted_means", f"Restricted means{since}, with {limits}", table)
    if request.standardise:
        if isinstance(given, str):
            warn("--given names a column, so the standardised curve counts from the origin.")
            given, since = None, ""
        asked = {"at": request.at, "given": given, "level": level, "band": band}
        at = "".join(f", {name} = {value}" for name, value in (request.at or {}).items())
        curves: dict[str, Any] = {"standardised": (f"survival{of_all}", fit.standardised_survival)}
        if of_all:
            curves["standardised_incidence"] = "incidence", fit.standardised_incidence
        for key, (name, method) in curves.items():
            table = method(request.times, **asked)
            draw = functools.partial(drawing.curves, table.assign(row=0), joined=True)
            title = f"Standardised {name}{at}{since}, with {curve_limits}"
            yield Section(key, title, table, draw=draw)


def _diagnostics(fit: Fit, request: Request) -> Iterator[Section]:
    naive, seed = fit.naive, fit._state.options.seed
    whose = "" if naive is fit else " (naive fit: measurement error alone can cause misfit)"
    tests = [
        ("functional_form", "Test of functional form", naive.test_functional_form),
        ("model_test", "Test that effects are constant in time", naive.test_model),
    ]
    for key, title, test in tests if request.diagnostics else ():
        try:
            table = test(seed=seed)
        except DataError as error:
            warn(f"{title}: {error}")
            table = pd.DataFrame(columns=["statistic", "p_value"])
        yield Section(key, title + whose, table)
    if request.compare_models:
        table = naive.compare_models(request.compare_models)
        yield Section("models", f"Comparison of models{whose}", table)


def own_table(fit: Fit, name: str, level: float | None) -> pd.DataFrame | None:
    """One of the tables that every fit has, or None if this is another."""
    if name == "residuals":
        influence = fit.influence_residuals().add_prefix("influence of row on ")
        martingale = fit.naive.martingale_residuals()
        martingale.name = "martingale" if fit.naive is fit else "naive martingale"
        table = pd.concat([martingale, influence], axis=1)
        rows = pd.Index(sorted(set(fit._state.cohort.rows)), name="row")
        return table.set_axis(rows) if fit._state.cohort.subject is None else table
    by_cause = {label: own.table(level or 0.95) for label, own in fit.causes.items()}
    tables = {"coefficients": fit.table(level or 0.95), "covariance": fit.cov, "curve": fit.curve}
    tables["causes"] = pd.concat(by_cause, names=["cause"])
    return tables.get(name)
