"""The study's parts. Each yields the records of one seed, through `jaxlbs.fit`."""

import numpy as np
from study_grid import (
    ZETAS,
    Setting,
    attempt,
    coefficients,
    extrapolated,
    methods,
    record,
    simex_fit,
)

import jaxlbs

ESTIMATORS = ("left-truncated", "weighted", "composite")
GRID = [
    Setting(estimator, model, censoring)
    for estimator in ESTIMATORS
    for model in ("ph", "po")
    for censoring in (0.25, 0.5)
]
SKEWED = [Setting("composite", model, 0.25, "skewed") for model in ("ph", "po")]


def grid(seed):
    """Every method, in every cell."""
    for setting in GRID + SKEWED:
        for variance, method, fit in methods(setting, seed):
            yield from coefficients(
                {**setting._asdict(), "error_var": variance, "method": method}, fit
            )


def conditional(seed):
    """The conditional score at n = 5,000 and error variance 0.5, with either variance."""
    for estimator in ESTIMATORS:
        setting = Setting(estimator, "ph", 0.25)
        cohort, options = setting.cohort(seed, 0.5, n=5000), setting.options()
        options |= {"error_var": cohort.attrs["error_var"], "correction": "conditional-score"}
        for variance in ("sandwich", "small-sample"):
            fit = attempt(jaxlbs.fit, cohort, ["w1", "w2"], variance=variance, **options)
            yield from coefficients({"estimator": estimator, "errors": variance}, fit)


def printed(seed):
    """Every estimator on true covariates, where it is valid and where it is not."""
    cases = [("stationary", n, e) for n in (200, 2000, 20000) for e in ("weighted", "as-printed")]
    cases += [("paper", 2000, estimator) for estimator in (*ESTIMATORS, "as-printed")]
    for design, n, estimator in cases:
        cohort = jaxlbs.simulate(n, design=design, seed=seed)
        fit = attempt(jaxlbs.fit, cohort, ["x1", "x2"], **Setting(estimator, "ph", 0.25).options())
        yield from coefficients({"design": design, "n": n, "estimator": estimator}, fit)


def draws(seed):
    """The hardest cell of the grid again, with 128 draws in place of 8."""
    setting = Setting("weighted", "ph", 0.5)
    fit = attempt(
        jaxlbs.fit,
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
    yield from coefficients(labels, fit)


def variances(seed):
    """The bootstrap on true covariates, and the jackknife at an error variance of 0.1."""
    setting = Setting("weighted", "ph", 0.5)
    cohort, options = setting.cohort(seed, 0.1), {"seed": seed, **setting.options()}
    for variance in ("sandwich", "small-sample", "bootstrap"):
        fit = attempt(jaxlbs.fit, cohort, ["x1", "x2"], variance=variance, **options)
        yield from coefficients({"method": "true", "errors": variance}, fit)
    options |= {
        "error_var": {"w1": 0.1, "w2": 0.1},
        "draws": 128,
        "zetas": (0, 1, 2),
        "extrapolant": "quadratic",
    }
    for variance in ("sandwich", "jackknife"):
        fit = attempt(jaxlbs.fit, cohort, ["w1", "w2"], variance=variance, **options)
        yield from coefficients({"method": "quadratic", "errors": variance}, fit)


def transformation(seed):
    """H at three times, at error variance 0.5, on the stationary design: H = 6 log t."""
    times = np.array([0.9, 1.2, 1.6])
    for setting in (Setting("composite", "ph", 0.5), Setting("composite", "po", 0.5)):
        quadratic = simex_fit(setting, seed, 0.5)
        fits = {
            "true": jaxlbs.fit(setting.cohort(seed, 0.5), ["x1", "x2"], **setting.options()),
            "naive": quadratic.naive,
            "quadratic": quadratic,
            "auto": extrapolated(quadratic, "auto"),
        }
        for method, fit in fits.items():
            for time, numbers in zip(times, fit.transformation(times).to_numpy(), strict=True):
                labels = {"model": setting.model, "method": method, "target": f"H({time})"}
                yield record(labels, 6 * np.log(time), *numbers)
