"""The study's main grid: every method on every cohort, through `jaxlbs.fit`."""

import dataclasses
from typing import NamedTuple

import numpy as np

import jaxlbs

N = 200
ZETAS = np.array([0, 0.5, 1, 1.5, 2])
VARIANCES = (0.01, 0.5, 0.75)
DRAWS = {"ph": 8, "po": 4}


class Setting(NamedTuple):
    """One law of cohorts and one estimator. Each error variance makes a cell of it."""

    estimator: str
    model: str
    censoring: float
    covariates: str = "normal"

    @property
    def error_prone(self):
        return np.array([1.0, self.covariates == "normal"])

    def cohort(self, seed, error_var, n=N):
        design = "paper" if self.estimator == "left-truncated" else "stationary"
        return jaxlbs.simulate(
            n,
            design=design,
            model=self.model,
            censoring=self.censoring,
            covariates=self.covariates,
            error_var=error_var,
            seed=seed,
        )

    def options(self):
        """The arguments of `jaxlbs.fit` that choose this estimator."""
        key = "sampling" if self.estimator == "left-truncated" else "estimator"
        columns = {name: name for name in ("time", "event", "entry")}
        return {**columns, "model": self.model, key: self.estimator}

    def normals(self, seed):
        """Standard pseudo-errors (draws, N, 2), in antithetic pairs."""
        half = np.random.default_rng([seed, 1]).standard_normal((DRAWS[self.model] // 2, N, 2))
        return np.concatenate([half, -half]) * self.error_prone


def simex_fit(setting, seed, error_var, **options):
    """The fit of a cohort of the grid, on the study's pseudo-errors."""
    prone = ["w1", "w2"][: int(setting.error_prone.sum())]
    return jaxlbs.fit(
        setting.cohort(seed, error_var),
        ["w1", "w2"],
        error_var=dict.fromkeys(prone, error_var),
        noise=np.sqrt(error_var) * setting.normals(seed)[..., : len(prone)],
        zetas=ZETAS,
        **setting.options(),
        **{"extrapolant": "quadratic"} | options,
    )


def attempt(fit, *arguments, **options):
    """The fit, or None if it or any of its replicates has no root.

    The studies take the small-sample variance for the likelihood and "auto", and else the sandwich.
    """
    skewed = options.get("correction") == "likelihood" or options.get("extrapolant") == "auto"
    options = {"variance": "small-sample" if skewed else "sandwich"} | options
    try:
        found = fit(*arguments, **options)
    except jaxlbs.ConvergenceError:
        return None
    return None if found.solver.failed else found


def extrapolated(simex, name):
    """The same draws by another extrapolant, with the variance that `attempt` would give it."""
    state = simex._state
    options = dataclasses.replace(
        state.options, variance="small-sample" if name == "auto" else "sandwich"
    )
    return jaxlbs.Fit(dataclasses.replace(state, options=options)).with_extrapolant(name)


def record(labels, truth, value=np.nan, se=np.nan, lower=np.nan, upper=np.nan):
    """One estimate, as it is summarised. With no value it is a failed fit."""
    covered = np.nan if np.isnan(value) else float(lower <= truth <= upper)
    return {**labels, "error": value - truth, "se": se, "covered": covered, "width": upper - lower}


def own_warning(fit):
    """1 if a corrected fit has a warning that its naive fit has not."""
    return np.nan if fit is None else float(len(fit.warnings) > len(fit.naive.warnings))


def one_term(labels, fit, term, truth):
    """The record of the coefficient at this position."""
    if fit is None:
        return record(labels, truth)
    return record(labels, truth, *fit.table()[["coef", "se", "lower", "upper"]].iloc[term])


def coefficients(labels, fit):
    """The records of a fit's two coefficients."""
    for term, name in enumerate(("b1", "b2")):
        yield one_term({**labels, "target": name}, fit, term, 1.0)


def methods(setting, seed):
    """Each (error variance, method, fit) for one cohort."""
    options, true = setting.options(), (setting.cohort(seed, 1.0), ["x1", "x2"])
    yield 0.0, "true", attempt(jaxlbs.fit, *true, **options)
    yield 0.0, "true, small-sample", attempt(jaxlbs.fit, *true, variance="small-sample", **options)
    for variance in VARIANCES:
        recorded = setting.cohort(seed, variance), ["w1", "w2"]
        yield variance, "naive", attempt(jaxlbs.fit, *recorded, **options)
        simex = attempt(simex_fit, setting, seed, variance)
        for name in ("quadratic", "rational", "auto"):
            yield variance, name, simex and extrapolated(simex, name)
        if setting.model == "ph":
            score = {"correction": "conditional-score", "variance": "small-sample"}
            score["error_var"] = recorded[0].attrs["error_var"]
            yield variance, "conditional score", attempt(jaxlbs.fit, *recorded, **score, **options)
