"""The default correction in simulations: python bench/default.py [PART ...] [--cohorts N]

Each fit also gives the likelihood's own estimate, as the first point of its curve. The cohorts are
those of `likelihood.py` and `volunteers.py`, with a few harder ones. It can be stopped and resumed,
and prints the manual's tables.
"""

import functools

import numpy as np
import pandas as pd
import volunteers
from likelihood import ERROR, Setting
from study import bias_and_coverage, print_table, run_parts
from study_grid import one_term, record

import jaxlbs

COLUMNS = {"time": "time", "event": "event", "entry": "entry"}


def simulated(model, design, covariates, noisy, n, seed):
    data = Setting(model, design, covariates).cohort(n, seed)
    formula = "w1 + w2" if "w2" in noisy else "w1 + x2"
    options = COLUMNS | {"model": model, "error_var": dict.fromkeys(noisy, ERROR)}
    return data, formula, options, 1.0


def volunteered(law, n, seed):
    data = volunteers.cohort(np.random.default_rng([9, seed]), law).head(n)
    options = volunteers.COLUMNS | {"error_var": {"w": volunteers.ERROR}}
    return data, "w + group", options, volunteers.COEF[0]


def one_wild_reading(n, seed):
    """A slip puts one reading 10 standard deviations out, in a volunteer who lives on."""
    data, *rest = volunteered("normal", n, seed)
    data.loc[data["died"].idxmin(), "w"] = 10 * data["w"].std()
    return data, *rest


CELLS = {
    "PH, one noisy": functools.partial(simulated, "ph", "stationary", "normal", ["w1"]),
    "PH, two noisy": functools.partial(simulated, "ph", "stationary", "normal", ["w1", "w2"]),
    "PH, skewed": functools.partial(simulated, "ph", "paper", "skewed", ["w1"]),
    "PO, skewed": functools.partial(simulated, "po", "stationary", "skewed", ["w1"]),
    "heaped at 0": functools.partial(volunteered, "heaped at 0"),
    "bounded": functools.partial(volunteered, "bounded"),
    "one wild reading": one_wild_reading,
}


def records(n, seed):
    for name, cell in CELLS.items():
        data, formula, options, truth = cell(n, seed)
        try:
            fit = jaxlbs.fit(data, formula, **options, seed=seed)
        except jaxlbs.ConvergenceError:
            fit = None
        yield one_term({"cell": name, "method": "default"}, fit, 0, truth)
        is_line = fit is not None and len(fit.curve) == 2  # or the default chose otherwise
        alone = fit.curve.iloc[0, 0] if is_line else np.nan
        yield record({"cell": name, "method": "likelihood"}, truth, alone)


def show(summary):
    default, alone = (summary.xs(name, level="method") for name in ("default", "likelihood"))
    cells = {
        "default: bias (coverage)": bias_and_coverage(default),
        "its Monte Carlo error": default["bias_mc"].map("{:.3f}".format),
        "likelihood: bias": alone["bias"].map("{:+.3f}".format),
        "MSE over the likelihood's": (default["mse"] / alone["mse"]).map("{:.2f}".format),
        "by another correction": alone["failed"].astype(str),
    }
    print_table(pd.DataFrame(cells))


PARTS = {
    "default-200": (150, functools.partial(records, 200), show),
    "default-2000": (100, functools.partial(records, 2000), show),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
