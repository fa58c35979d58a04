"""The study's smaller experiments. Each yields the records of one seed, through `jaxlbs.fit`."""

from dataclasses import replace
from unittest import mock

import numpy as np
from study_refits import DRAWS, ZETAS, Setting
from study_scores import record, simex_fit

import jaxlbs
from jaxlbs.results.estimate import estimate

ESTIMATORS = ("left-truncated", "weighted", "composite")


def narrow_chunks(model):
    """Chunks as wide as the study's few draws, so that no work goes on filling them."""
    return mock.patch("jaxlbs.execution.plan._MAX_CPU_WIDTH", DRAWS[model])


def _fit(*arguments, **options):
    try:
        return jaxlbs.fit(*arguments, **options)
    except jaxlbs.ConvergenceError:
        return None


def _coefficients(labels, fit):
    columns = ["coef", "se", "lower", "upper"]
    found = np.full((2, 4), np.nan) if fit is None else fit.table()[columns].to_numpy()
    for term, numbers in zip(("b1", "b2"), found, strict=True):
        yield record({**labels, "target": term}, 1.0, *numbers)


def conditional(seed):
    """The conditional score at n = 5,000 and error variance 0.5, with either variance."""
    for estimator in ESTIMATORS:
        setting = Setting(estimator, "ph", 0.25)
        fit = _fit(
            setting.cohort(seed, 0.5, n=5000),
            ["w1", "w2"],
            error_var={"w1": 0.5, "w2": 0.5},
            correction="conditional-score",
            **setting.options(),
        )
        yield from _coefficients({"estimator": estimator, "errors": "sandwich"}, fit)
        if fit is not None:  # the other variance needs no refit
            options = replace(fit._analysis.options, variance="small-sample")
            fit = replace(fit, _estimate=estimate(replace(fit._analysis, options=options)))
        yield from _coefficients({"estimator": estimator, "errors": "small-sample"}, fit)


def printed(seed):
    """Every estimator on true covariates, where it is valid and where it is not."""
    cases = [("stationary", n, e) for n in (200, 2000, 20000) for e in ("weighted", "as-printed")]
    cases += [("paper", 2000, estimator) for estimator in (*ESTIMATORS, "as-printed")]
    for design, n, estimator in cases:
        cohort = jaxlbs.simulate(n, design=design, seed=seed)
        fit = _fit(cohort, ["x1", "x2"], **Setting(estimator, "ph", 0.25).options())
        yield from _coefficients({"design": design, "n": n, "estimator": estimator}, fit)


def draws(seed):
    """The hardest cell of the grid again, with 128 draws in place of 8."""
    setting = Setting("weighted", "ph", 0.5)
    fit = _fit(
        setting.cohort(seed, 0.75),
        ["w1", "w2"],
        error_var={"w1": 0.75, "w2": 0.75},
        extrapolant="auto",
        draws=128,
        zetas=ZETAS,
        seed=seed,
        **setting.options(),
    )
    labels = {**setting._asdict(), "error_var": 0.75, "method": "auto", "draws": 128}
    yield from _coefficients(labels, fit)


def variances(seed):
    """The bootstrap on true covariates, and the jackknife at an error variance of 0.1."""
    setting = Setting("weighted", "ph", 0.5)
    cohort, options = setting.cohort(seed, 0.1), {"seed": seed, **setting.options()}
    for variance in ("sandwich", "small-sample", "bootstrap"):
        fit = _fit(cohort, ["x1", "x2"], variance=variance, **options)
        yield from _coefficients({"method": "true", "errors": variance}, fit)
    options |= {"error_var": {"w1": 0.1, "w2": 0.1}, "draws": 128, "zetas": (0, 1, 2)}
    for variance in ("sandwich", "jackknife"):
        fit = _fit(cohort, ["w1", "w2"], variance=variance, **options)
        yield from _coefficients({"method": "quadratic", "errors": variance}, fit)


def transformation(seed):
    """H at three times, at error variance 0.5, on the stationary design: H = 6 log t."""
    times = np.array([0.9, 1.2, 1.6])
    for setting in (Setting("composite", "ph", 0.5), Setting("composite", "po", 0.5)):
        with narrow_chunks(setting.model):
            quadratic = simex_fit(setting, seed, 0.5)
            fits = {
                "true": jaxlbs.fit(setting.cohort(seed, 0.5), ["x1", "x2"], **setting.options()),
                "naive": quadratic.naive,
                "quadratic": quadratic,
                "auto": quadratic.with_extrapolant("auto"),
            }
            for method, fit in fits.items():
                for time, numbers in zip(times, fit.transformation(times).to_numpy(), strict=True):
                    labels = {"model": setting.model, "method": method, "target": f"H({time})"}
                    yield record(labels, 6 * np.log(time), *numbers)
