"""The costly half of the study: every refit of every cohort, saved block by block.

At n = 200 and a few draws, `jaxlbs.fit` spends most of its time on checks. So the refits go
straight to `jaxlbs.core`, and `study.py` confirms that `jaxlbs.fit` gives the same answers.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxlbs
from jaxlbs import core
from jaxlbs.core.fits import cold_start
from jaxlbs.core.influences import gradients
from jaxlbs.execution.precision import precision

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
    def name(self):
        return "-".join(map(str, self))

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


def _with_influence(solve):
    def estimate(weights):
        fit = solve(weights)
        return fit.coef, fit

    (slopes,), fit = gradients(estimate, jax.numpy.ones(N))
    return fit, slopes.T


@functools.partial(jax.jit, static_argnames="solver")
def _plain(law, design, xs, starts, solver):
    def one(x, start):
        return _with_influence(lambda w: core.solve(law, design, x, w, start=start, solver=solver))

    return jax.vmap(one)(xs, starts)


@jax.jit
def _conditional(design, xs, covs, starts):
    def one(x, cov, start):
        error = core.MeasurementError(cov)
        return _with_influence(lambda w: core.conditional_score(design, x, error, w, start=start))

    return jax.vmap(one)(xs, covs, starts)


def _finished(fit, influence):
    """β, H and the influences, with NaN for a β that was not found."""
    coef = np.where(np.asarray(fit.status)[:, None] == 0, fit.coef, np.nan)
    return coef, np.array(fit.transformation), np.array(influence)


def _solve(law, design, xs, starts):
    """A batch of fits. As in `jaxlbs.fit`, those that fail go on to the safe solver."""
    found = _finished(*_plain(law, design, xs, starts, core.Solver()))
    for i in np.flatnonzero(np.isnan(found[0][:, 0])):
        cold = tuple(np.asarray(part)[None] for part in cold_start(law, design, xs[i]))
        again = _finished(*_plain(law, design, xs[i : i + 1], cold, core.Solver(safe=True)))
        for field, value in zip(found, again, strict=True):
            field[i] = value[0]
    return found


def refit(setting, seed):
    """One cohort's estimates and influences. The first axis is the error variance."""
    cohort, law = setting.cohort(seed, 1.0), core.logarithmic(int(setting.model == "po"))
    x, unit = cohort[["x1", "x2"]].to_numpy(), cohort[["w1", "w2"]].to_numpy()
    recorded = np.stack([x + np.sqrt(variance) * (unit - x) for variance in VARIANCES])
    design = core.design(setting.estimator, cohort["time"], cohort["event"], cohort["entry"])
    size = next(size for size in (128, 176, N) if size >= len(design.times))
    design = jax.device_put(core.pad(design, N, size))
    normals = setting.normals(seed)
    width = len(normals)

    xs = np.resize(np.concatenate([x[None], recorded]), (width, N, 2))
    cold = tuple(np.tile(part, (width, 1)) for part in cold_start(law, design, x))
    coef, levels, influence = _solve(law, design, xs, cold)
    saved = {"recorded": recorded, "true": coef[0], "true_influence": influence[0]}
    curves, influences = [], []
    for j, variance in enumerate(VARIANCES):
        start = (np.tile(coef[j + 1], (width, 1)), np.tile(levels[j + 1], (width, 1)))
        curves.append([coef[j + 1]])
        influences.append([influence[j + 1]])
        for zeta in ZETAS[1:]:
            found = _solve(law, design, recorded[j] + np.sqrt(zeta * variance) * normals, start)
            start = found[:2]
            curves[j].append(found[0].mean(axis=0))
            influences[j].append(found[2].mean(axis=0))
    saved |= {"curve": np.array(curves), "curve_influence": np.array(influences)}
    if setting.model == "ph":
        covs = np.multiply.outer(VARIANCES, np.diag(setting.error_prone))
        found = _finished(*_conditional(design, recorded, covs, coef[1:4]))
        saved |= {"conditional": found[0], "conditional_influence": found[2]}
    return saved


def refit_block(setting, seeds):
    with precision("float64"):
        cohorts = [refit(setting, seed) for seed in seeds]
    return {name: np.array([one[name] for one in cohorts], np.float32) for name in cohorts[0]}
