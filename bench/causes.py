"""Two competing causes in a length-biased cohort: python bench/causes.py [PART ...] [--cohorts N]

Onsets come at a constant rate. The hazards are t·exp(0.5x + 0.5z) and 2t·exp(0.7x - 0.5z), with x
standard normal and z a fair coin. About a quarter are censored. The three estimators see x, and the
likelihood sees it with an error of variance 0.5. It can be stopped and resumed, and prints the
manual's tables. `time` compares warm fits of two causes and of one.
"""

import functools
import sys
import timeit
import warnings

import numpy as np
import pandas as pd
from study import bias_and_coverage, print_table, run_parts
from study_grid import attempt, one_term, record

import jaxlbs

COEF, RATES, ERROR, WHEN = np.array([[0.5, 0.5], [0.7, -0.5]]), np.array([0.5, 1.0]), 0.5, 0.8
COLUMNS = {"time": "time", "event": "cause", "entry": "entry", "event_value": 1}
NOISY = {"covariates": "w + z", "error_var": {"w": ERROR}}
METHODS = {
    "weighted": {"covariates": "x + z", "estimator": "weighted"},
    "composite": {"covariates": "x + z", "estimator": "composite"},
    "left-truncated": {"covariates": "x + z", "sampling": "left-truncated"},
    "likelihood": NOISY | {"correction": "likelihood", "sampling": "length-biased"},
}


def cohort(n, seed):
    rng = np.random.default_rng([n, seed])
    terms = np.array([rng.normal(size=20 * n), rng.integers(2, size=20 * n)])
    ends = np.sqrt(rng.exponential(np.exp(-COEF @ terms) / RATES[:, None]))
    entry, end = rng.uniform(0, 10, 20 * n), ends.min(axis=0)
    time = np.minimum(end, entry + rng.uniform(0, 2.5, 20 * n))
    columns = {"x": terms[0], "z": terms[1], "entry": entry, "time": time}
    data = pd.DataFrame(columns).assign(cause=(1 + ends.argmin(axis=0)) * (time == end))
    return data[end > entry][:n].assign(w=lambda d: d["x"] + rng.normal(0, np.sqrt(ERROR), n))


def records(n, seed):
    data, risks = cohort(n, seed), RATES / RATES.sum() * (1 - np.exp(-RATES.sum() * WHEN**2))
    for method, options in METHODS.items():
        fit = attempt(jaxlbs.fit, data, **COLUMNS, competing=[2], **options)
        found = fit and fit.predict_incidence({"x": 0, "w": 0, "z": 0}, [WHEN])
        for j, cause in enumerate((1, 2)):
            for term, name in enumerate("xz"):
                labels = {"method": method, "target": f"{name}, cause {cause}"}
                yield one_term(labels, fit and fit.causes[cause], term, COEF[j, term])
            own = (
                (found["incidence"][j], np.nan, found["lower"][j], found["upper"][j]) if fit else ()
            )
            yield record({"method": method, "target": f"incidence {cause}"}, risks[j], *own)
        if method == "weighted":
            yield record({"method": "test", "target": "size"}, 0, fit.stationarity.p_value < 0.05)
    other_censored = attempt(
        jaxlbs.fit, data, **COLUMNS, **METHODS["weighted"], read={"checked": "cause"}
    )
    yield one_term(
        {"method": "weighted, cause 2 censored", "target": "x, cause 1"}, other_censored, 0, 0.5
    )


def show(summary):
    size, rest = summary.loc[("test", "size")], summary.drop("test")
    cells = bias_and_coverage(rest).unstack("target")
    print_table(cells.reindex(rest.index.unique("method"))[list(rest.index.unique("target"))])
    print(f"Stationarity is rejected in {size['bias']:.1%} ({size['bias_mc']:.1%}).")
    print("Largest Monte Carlo errors:", rest["bias_mc"].groupby("target").max().to_dict())


def times():
    """Two causes against the mean of each alone, as the least of five warm fits."""
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    simex = NOISY | {"estimator": "weighted", "extrapolant": "quadratic"}
    fits = {"naive": METHODS["weighted"], "SIMEX": simex, "likelihood": METHODS["likelihood"]}
    fits["SIMEX, PO"] = simex | {"model": "po", "draws": 50}
    for name, options in fits.items():
        for n in (300, 2000):
            fit = functools.partial(
                jaxlbs.fit, cohort(n, 0), **COLUMNS | options, read={"checked": "cause"}
            )
            calls = ({"competing": [2]}, {}, {"event_value": 2})
            two, *one = (min(timeit.repeat(functools.partial(fit, **c), number=1)) for c in calls)
            print(f"| {name} | {n:,} | {two:.3f} | {two / np.mean(one):.2f} |", flush=True)


PARTS = {
    "causes-300": (400, functools.partial(records, 300), show),
    "causes-2000": (300, functools.partial(records, 2000), show),
}

if __name__ == "__main__":
    times() if sys.argv[1:] == ["time"] else run_parts(PARTS, __doc__)
