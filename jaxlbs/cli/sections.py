"""The further results that flags ask for, each as a table with a title."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.cli.request import Request
from jaxlbs.common.wording import named, show
from jaxlbs.effects import contrasts
from jaxlbs.errors import DataError, warn
from jaxlbs.pooling import Pooled
from jaxlbs.reporting import markup
from jaxlbs.reporting.figures import drawing, effects, survival
from jaxlbs.reporting.tables import with_references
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
    panels: Callable[[], list[Callable[..., Any]]] | None = None  # makes several such
    height: float = markup.HEIGHT


def _tests(fit: Fit | Pooled, request: Request, level: float, limits: str) -> Iterator[Section]:
    if request.level is not None:
        table = fit.table(level)
        table = table.loc[:, :"ratio_upper"].assign(df=table["df"])
        yield Section("coefficients", f"Coefficients, with {limits}", table)
    for hypothesis in (*(request.wald or ()), *map(dict, request.contrast or ())):
        test = fit.wald_test(hypothesis, level=level)
        numbers = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
        yield Section("wald", f"{repr(test).splitlines()[0]}; {limits}", test.table, numbers)


def requested_sections(fit: Any, request: Request) -> Iterator[Section]:
    """Of a `Fit`, or of a `Pooled`, whose command has no flag for what it lacks."""
    level = request.level or 0.95
    limits = f"{100 * level:g}% limits"
    if request.describe is not None:
        yield Section("describe", "The cohort", fit.describe(request.describe or None))
    yield from _tests(fit, request, level, limits)
    yield from _terms(fit, request, level, limits)
    yield from _effects(fit, request, level, limits)
    if request.sensitivity:
        grid = over_grid(fit, request.sensitivity)
        table = grid.table(level).loc[:, :"upper"]
        draw = functools.partial(grid.plot, level=level)
        yield Section("sensitivity", f"Sensitivity, with {limits}", table, draw=draw)
    if request.compare_corrections:
        table = fit.compare_corrections(level)
        draw = functools.partial(fit.plot_corrections, level=level)
        yield Section("corrections", f"Corrections side by side, with {limits}", table, draw=draw)
    yield from _predictions(fit, request, level, limits)
    yield from _diagnostics(fit, request, level)
    if request.performance:
        found = fit.performance(
            request.performance, request.test_data, request.folds, cause=request.cause, level=level
        )
        where = ""
        if request.folds:
            where = f" in {request.folds} folds"
        elif request.test_data:
            where = " on other data"
        yield Section(
            "concordance", f"Concordance{where}", pd.DataFrame({"concordance": [found.concordance]})
        )
        yield Section("brier", f"Brier score{where}", found.brier)
        yield Section(
            "calibration", f"Calibration{where}, with {limits}", found.calibration, draw=found.plot
        )


def of_cause(fit: Any, request: Request) -> tuple[Any, str]:
    """The fit of the cause that is asked for, and words for it."""
    labels = {str(label): own for label, own in fit.causes.items()}
    state = fit._state
    code = state.cohort.code_of(state.options.event, request.cause)
    label = next(iter(labels)) if code is None else named(code, labels, "cause")
    return labels[label], (f" of cause {label}" if len(labels) > 1 else "")


def _terms(fit: Fit, request: Request, level: float, limits: str) -> Iterator[Section]:
    if not (
        request.test_terms or request.test_strata or request.effect or request.forest is not None
    ):
        return
    fit, of = of_cause(fit, request)
    if request.test_terms:
        yield Section("terms", f"Tests of the terms{of}", fit.test_terms())
    if request.test_strata:
        test = pd.DataFrame([dataclasses.asdict(fit.test_strata())])
        yield Section("strata", f"Test that the strata's curves{of} are alike", test)
    if request.forest is not None:
        per = dict(request.forest)
        state = fit._state
        draw = functools.partial(fit.plot_coefficients, level=level, ratios=True, per=per)
        steps, labels = effects.steps(state, False, per)
        table = fit.table(level)[["ratio", "ratio_lower", "ratio_upper"]].pow(steps, axis=0)
        table = table.set_axis(pd.Index(labels, name="term"))
        ones = {"ratio": 1.0, "ratio_lower": np.nan, "ratio_upper": np.nan}
        table = with_references(table, state.cohort.terms, ones)
        height = effects.forest_height(state, True)
        yield Section("forest", f"Ratios{of}, with {limits}", table, draw=draw, height=height)
    if request.effect:
        others = dict(request.reference or {})
        reference = others.pop(request.effect, None)
        at = (request.at if not (request.measure or request.standardise) else None) or {}
        at = {name: value for name, value in {**others, **at}.items() if name != request.effect}
        table, name, reference = contrasts.along(fit._state, request.effect, reference, at, level)
        draw = functools.partial(fit.plot_effect, name, reference, at=at, level=level)
        title = f"Ratios{of} along {name}, against {show(reference)}, with {limits}"
        values = table["value"].unique()
        shown = table["value"].isin(values[:: 5 if len(values) == contrasts.POINTS else 1])
        yield Section("effect", title, table[shown].reset_index(drop=True), draw=draw)


def _effects(fit: Fit | Pooled, request: Request, level: float, limits: str) -> Iterator[Section]:
    against = _in_words(request.reference) or "the covariates as they are"
    if request.ratios is not None:
        own, of = of_cause(fit, request)
        table = own.contrast(request.ratios, request.reference, level=level)
        yield Section("ratios", f"Ratios{of} against {against}, with {limits}", table)
    if request.measure is not None:
        names = "at", "shift", "reference", "measure", "given", "from_entry", "cause", "population"
        asked = {name: value for name in names if (value := getattr(request, name)) is not None}
        table = fit.standardised_contrast(request.times or (), **asked, level=level)
        title = f"Standardised {request.measure}: {_changes(request)} against {against}"
        title += ", from entry" if request.from_entry else ""
        yield Section("standardised_contrast", f"{title}, with {limits}", table)


def _in_words(values: Mapping[str, Any] | None) -> str:
    return ", ".join(f"{name} = {value}" for name, value in (values or {}).items())


def _changes(request: Request) -> str:
    moved = [f"{name} moved by {amount}" for name, amount in (request.shift or {}).items()]
    return ", ".join(filter(None, [_in_words(request.at), *moved]))


def _predictions(fit: Any, request: Request, level: float, limits: str) -> Iterator[Section]:
    readings = {"measured": bool(request.measured), "visits": request.predict_visits}
    new = request.predict
    band = bool(request.band)
    given = request.given
    curve_limits = f"{'simultaneous' if band else 'pointwise'} {limits}"
    of_all = " from all causes" if len(fit.causes) > 1 else ""
    time = f"{given:g}" if isinstance(given, float) else given
    since = "" if given is None else f", given survival to {time}"
    if new is not None or request.curve_only or request.predict_visits is not None:
        asked: dict[str, Any] = {"given": given, "band": band, "path": request.path}
        asked |= {"level": level, "product_limit": request.product_limit, **readings}
        table = fit.predict_survival(new, request.times, **asked)
        curves = table["row"].nunique()
        height, _ = survival.room_for(curves)

        def drawn(plot: Callable[..., Any], asked: dict[str, Any]) -> Callable[..., Any] | None:
            """The whole curves, whatever times the table has."""
            counts = not (request.path or request.predict_visits)
            few = curves <= drawing.LONGEST_LEGEND
            return functools.partial(plot, new, **asked, at_risk=counts) if few else None

        title = f"Survival{of_all}{since}, with {curve_limits}"
        yield Section("survival", title, table, draw=drawn(fit.plot_survival, asked), height=height)
        if of_all and request.path is None:
            asked = {"given": given, "band": band, "level": level, **readings}
            table = fit.predict_incidence(new, request.times, **asked)
            draw = drawn(fit.plot_incidence, asked)
            title = f"Cumulative incidence{since}, with {curve_limits}"
            yield Section("incidence", title, table, draw=draw, height=height)
    if request.quantiles:
        table = fit.predict_quantile(new, request.quantiles, level=level, given=given, **readings)
        yield Section("quantiles", f"Quantiles{since}, with {limits}", table)
    if request.horizons:
        table = fit.predict_restricted_mean(
            new, request.horizons, level=level, given=given, **readings
        )
        yield Section("restricted_means", f"Restricted means{since}, with {limits}", table)
    if request.standardise:
        yield from _standardised(fit, request, level, curve_limits)


def _standardised(fit: Any, request: Request, level: float, limits: str) -> Iterator[Section]:
    given = request.given
    if isinstance(given, str):
        if not request.from_entry:
            warn(
                "--given names a column, so the standardised curve counts from the origin. To "
                "count from each subject's entry, add --from-entry."
            )
        given = None
    asked = {"at": request.at, "shift": request.shift, "given": given, "level": level}
    asked |= {"band": bool(request.band), "from_entry": bool(request.from_entry)}
    since = f"given survival to {given:g}" if given else "from entry" * bool(request.from_entry)
    about = ", ".join(filter(None, [_changes(request), since, f"with {limits}"]))
    curves = {"standardised": ("survival", fit.standardised_survival)}
    if len(fit.causes) > 1:
        curves["standardised"] = "survival from all causes", fit.standardised_survival
        curves["standardised_incidence"] = "incidence", fit.standardised_incidence
    for key, (name, method) in curves.items():
        table = method(request.times, **asked, population=request.population)
        draw = functools.partial(survival.average, fit._state, table, given or 0.0)
        yield Section(key, f"Standardised {name}, {about}", table, draw=draw)


def _diagnostics(fit: Fit, request: Request, level: float) -> Iterator[Section]:
    naive = fit.naive
    seed = fit._state.options.seed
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
        panels = functools.partial(effects.panels_in_time, fit._state, level)
        has_panels = key == "model_test" and isinstance(fit, Fit)
        yield Section(key, title + whose, table, panels=panels if has_panels else None)
    if request.compare_models:
        table = naive.compare_models(request.compare_models)
        yield Section("models", f"Comparison of models{whose}", table)


def own_table(fit: Fit, name: str, level: float | None) -> pd.DataFrame | None:
    """One of the tables that every fit has, or None if this is another."""
    if name == "residuals":
        influence = fit.influence_residuals().add_prefix("influence of row on ")
        own = fit if fit._state.cohort.blanks else fit.naive
        martingale = own.martingale_residuals()
        martingale.name = "martingale" if own is fit else "naive martingale"
        table = pd.concat([martingale, influence], axis=1)
        rows = pd.Index(sorted(set(fit._state.cohort.rows)), name="row")
        return table.set_axis(rows) if fit._state.cohort.subject is None else table
    return fit.curve if name == "curve" else estimate_tables(fit, level).get(name)


def estimate_tables(fit: Fit | Pooled, level: float | None) -> dict[str, pd.DataFrame]:
    """Those that a pooled fit has too."""
    by_cause = {label: own.table(level or 0.95) for label, own in fit.causes.items()}
    tables = {"coefficients": fit.table(level or 0.95), "covariance": fit.cov}
    return tables | {"causes": pd.concat(by_cause, names=["cause"])}
