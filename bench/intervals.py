"""Coverage of predictions, and size and power of tests, by simulation.

    python bench/intervals.py [predictions] [standardised] [tests] [--cohorts 400]

Prints Markdown tables. Cohort i of every setting has the seed i. Power is measured on a fifth as
many cohorts as size.
"""

import argparse
import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxlbs

N = 200
ERROR = 0.25
SCORE_SD = np.sqrt(4 + 3 + 2 * 0.7)  # of x1 + x2 in the population
DESIGNS = {
    "weighted": {"estimator": "weighted"},
    "composite": {"estimator": "composite"},
    "left-truncated": {"sampling": "left-truncated"},
}


def survival(r, score, time, power=6):
    """The truth behind `jaxlbs.simulate`, whose H is ``power * log(time)``."""
    odds = np.exp(score) * np.asarray(time, float) ** power
    return np.exp(-odds) if r == 0 else (1 + r * odds) ** (-1 / r)


def averaged(r, time, mean, sd, power):
    """The same over a normal score."""
    nodes = np.linspace(-8, 8, 2001)
    density = np.exp(-(nodes**2) / 2)
    return density @ survival(r, mean + sd * nodes[:, None], time, power) / density.sum()


def fit(cohort, design, r, terms="x1 + x2", **options):
    columns = {"time": "time", "event": "event", "entry": "entry"}
    return jaxlbs.fit(cohort, terms, model=r, **columns, **DESIGNS[design], **options)


def simulated_fit(seed, design, r, error, simulation=None):
    """A fit on the true covariates, or on recorded ones, corrected or not."""
    cohort = jaxlbs.simulate(N, model=r, error_var=ERROR, seed=seed, **(simulation or {}))
    if error == "none":
        return fit(cohort, design, r)
    cohort = cohort.assign(x1=cohort["w1"], x2=cohort["w2"])
    stated = {"error_var": {"x1": ERROR, "x2": ERROR}, "seed": seed}
    options = {
        "ignored": {},
        "SIMEX": stated | {"draws": 8, "zetas": (0, 1, 2), "extrapolant": "quadratic"},
        "likelihood": stated | {"correction": "likelihood"},
    }
    return fit(cohort, design, r, **options[error])


def covers(frame, truth):
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def predictions(seed, design, r, error):
    result, new = simulated_fit(seed, design, r, error), {"x1": [0.5], "x2": [0.5]}
    curve = functools.partial(survival, r, 1.0)
    times = np.array([brentq(lambda t, s=s: curve(t) - s, 0, 9) for s in (0.8, 0.5, 0.2)])
    grid = np.linspace(0.3, 1.5, 49)
    points = covers(result.predict_survival(new, times), curve(times))
    later = result.predict_survival(new, times[2:], given=times[0])
    mean = result.predict_restricted_mean(new, times[2])
    return {
        **dict(zip(["S = 0.8", "S = 0.5", "S = 0.2"], points, strict=True)),
        "given": covers(later, 0.2 / 0.8)[0],
        "band": covers(result.predict_survival(new, grid, band=True), curve(grid)).all(),
        "median": covers(result.predict_quantile(new), times[1])[0],
        "restricted mean": covers(mean, quad(curve, 0, times[2])[0])[0],
    }


def standardised(seed, cohort, design, r, error):
    result = simulated_fit(seed, design, r, error, {"design": cohort})
    power = 6 if cohort == "stationary" else 1
    whole = functools.partial(averaged, r, mean=0, sd=SCORE_SD, power=power)
    times, grid = np.exp(np.array([-2, 0, 2]) / power), np.exp(np.linspace(-3, 3, 13) / power)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxlbs.FitWarning)
        curve = result.standardised_survival(times)
    fixed = result.standardised_survival([1.0], at={"x1": 1})
    return {
        **dict(zip(["H = -2", "H = 0", "H = 2"], covers(curve, whole(times)), strict=True)),
        "band": covers(result.standardised_survival(grid, band=True), whole(grid)).all(),
        "x1 set to 1": covers(fixed, averaged(r, [1.0], 1, np.sqrt(3), power))[0],
        "bias at H = 0": curve["survival"][1] - whole([1.0])[0],
        "warned": len(caught) > 0,
    }


def tests(seed, truth, design, r):
    """Rejections at 5%, where ``truth`` says how the cohort departs from the fitted model."""
    simulation = {"model": 1 - r if truth == "the other model" else r}
    simulation |= PAPER if truth == "not stationary" else {}
    cohort = jaxlbs.simulate(N, error_var=ERROR, seed=seed, **simulation)
    if truth == "error ignored":
        cohort = cohort.assign(x1=cohort["w1"], x2=cohort["w2"])
    if truth == "x1 as exp(x1 / 3)":
        cohort["x1"] = np.exp(cohort["x1"] / 3)
    result = fit(cohort, design, r)
    found = {}
    if truth == "as fitted":
        found["Wald"] = result.wald_test(value=[1, 1]).p_value
        found["Wald, 0.3 off"] = result.wald_test({"x1": 1, "x2": -1}, 0.3).p_value
    if truth != "not stationary":
        found["form"] = result.test_functional_form(seed=seed)["p_value"]["(overall)"]
        found["model"] = result.test_model(seed=seed)["p_value"]["(overall)"]
    if result.stationarity and truth in ("as fitted", "not stationary"):
        found["stationarity"] = result.stationarity.p_value
    rejected = {name: p_value < 0.05 for name, p_value in found.items()}
    if design == "left-truncated" and truth in ("as fitted", "the other model"):
        scores = result.compare_models([0, 1])["log_likelihood"]
        rejected["prefers the other r"] = scores.idxmax() != r
    return rejected


PAPER = {"design": "paper"}
FITS = [("weighted", 0), ("left-truncated", 0), ("composite", 1)]
CORRECTED = [("weighted", 0, error) for error in ("ignored", "SIMEX", "likelihood")]
CORRECTED += [("composite", 1, "likelihood")]
STUDIES = {
    predictions: (["design", "r", "error"], [*((*own, "none") for own in FITS), *CORRECTED]),
    standardised: (
        ["cohort", "design", "r", "error"],
        [
            *(("stationary", *own, "none") for own in FITS),
            *(("stationary", *own) for own in CORRECTED),
            ("paper", "left-truncated", 0, "none"),
        ],
    ),
    tests: (
        ["cohort", "design", "r"],
        [
            *(("as fitted", *own) for own in FITS),
            *(("x1 as exp(x1 / 3)", *own) for own in FITS),
            *(("the other model", *own) for own in FITS),
            ("error ignored", "weighted", 0),
            ("not stationary", "weighted", 0),
        ],
    ),
}


def cell(values):
    """A mean with its Monte Carlo standard error; a share in per cent."""
    mean, se = values.astype(float).mean(), values.astype(float).sem()
    return (
        f"{100 * mean:.1f} ({100 * se:.1f})" if values.dtype == bool else f"{mean:.3f} ({se:.3f})"
    )


def run(study, cohorts):
    names, settings = STUDIES[study]
    rows = []
    for setting in settings:
        found = []
        departs = study is tests and setting[0] != "as fitted"
        for seed in range(cohorts // 5 if departs else cohorts):
            try:
                found.append(study(seed, *setting))
            except jaxlbs.ConvergenceError as error:
                print(f"Left out: {setting}, seed {seed}: {error}")
        cells = {name: cell(values) for name, values in pd.DataFrame(found).items()}
        rows.append(dict(zip(names, map(str, setting), strict=True)) | cells)
        print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).fillna("")
    for line in [table.columns, ["---"] * table.shape[1], *table.to_numpy()]:
        print(f"| {' | '.join(line)} |")
    print(flush=True)


def main():
    by_name = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(by_name))
    parser.add_argument("--cohorts", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    for name in arguments.studies:
        run(by_name[name], arguments.cohorts)


if __name__ == "__main__":
    main()
