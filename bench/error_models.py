"""Each model of error under each correction: python bench/error_models.py [PART ...]

Cohorts are left-truncated. x is standard normal, group is a fair coin, both coefficients are 0.7,
and about three quarters fail. The error on x has a variance of 0.25 on average. It can be stopped
and resumed, and prints the manual's tables.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from study import bias_and_coverage, print_table, run_parts
from study_grid import ZETAS, attempt, extrapolated, one_term, record

import jaxlbs

COEF, SD, DRAWS = 0.7, 0.5, 16
MATRIX = pd.DataFrame([[0.92, 0.12], [0.08, 0.88]])
COLUMNS = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}


def cohort(rng, n, coef=COEF, interaction=0.0, sd=SD, follow_up=3.0, r=0):
    assigned, group = rng.normal(0, np.sqrt(1 - SD**2), 3 * n), rng.integers(0, 2, 3 * n)
    x = assigned + rng.normal(0, SD, 3 * n)
    failure = rng.exponential(np.exp(-coef * x - COEF * group - interaction * x * group))
    failure /= rng.exponential(size=3 * n) if r else 1
    entry = rng.uniform(0, min(0.2, follow_up), 3 * n)
    time = np.minimum(failure, entry + rng.uniform(0, follow_up, 3 * n))
    columns = {"entry": entry, "time": time, "event": failure == time, "x": x, "group": group}
    data = pd.DataFrame(columns).assign(assigned=assigned)[failure > entry].head(n)
    sizes, seen = sd * np.sqrt(rng.uniform(0.2, 1.8, n)), rng.random(n) < 0.25
    return data.assign(
        w=data["x"] + rng.normal(0, sd, n),
        again=(data["x"] + rng.normal(0, sd, n)).where(rng.random(n) < 0.4),
        true=data["x"].where(seen),
        sd=sizes,
        uneven=data["x"] + rng.normal(0, sizes),
        hint=data["x"] + rng.normal(size=n),
        biased=1 + 0.6 * (data["x"] + rng.normal(0, sd, n)) + 0.2 * data["group"],
        local=(rng.random(n) < MATRIX.loc[1].to_numpy()[data["group"]]).astype(int),
        central=data["group"].where(seen),
        by_outcome=data["group"].where(rng.random(n) < np.where(data["event"], 0.2, 0.7)),
    )


def cases(outside):
    """Each one's formula, its options, and the corrections that are tried."""
    plain, inside = "w + group", {"validation": {"w": "true"}}
    external = {"validation_data": outside}
    linear, category = {"error_model": "linear"}, "local + x"
    two, three = ("simex", "calibration"), ("simex", "calibration", "likelihood")
    berkson = {"error_var": {"assigned": SD**2}, "error_model": "berkson"}
    return {
        "a known variance": (plain, {"error_var": {"w": SD**2}}, three),
        "a reliability": (plain, {"reliability": {"w": 0.8}}, two),
        "repeats on 40% of rows": ("m + group", {"repeats": {"m": ["w", "again"]}}, two),
        "a variance for each row": ("uneven + group", {"error_sd": {"uneven": "sd"}}, two),
        "internal validation": (plain, inside, two),
        "external validation": (plain, {"validation": {"w": "x"}} | external, two),
        "a further predictor": (plain, inside | {"calibration_predictors": "hint"}, two[1:]),
        "inside an interaction": ("w * group", {"error_var": {"w": SD**2}}, two),
        "linear, internal": ("biased + group", {"validation": {"biased": "true"}} | linear, three),
        "linear, external": (
            "biased + group",
            {"validation": {"biased": "x"}} | linear | external,
            three,
        ),
        "Berkson": ("assigned + group", berkson, three[2:]),
        "category, stated": (category, {"misclassification": {"local": MATRIX}}, two[:1]),
        "category, internal": (category, {"validation": {"local": "central"}}, two),
        "category, external": (category, {"validation": {"local": "group"}} | external, two),
        "category, by outcome": (category, {"validation": {"local": "by_outcome"}}, two[:1]),
    }


def models(n, seed):
    rng = np.random.default_rng([n, seed])
    plain, interacting = cohort(rng, n), cohort(rng, n, interaction=COEF)
    for name, (formula, options, corrections) in cases(cohort(rng, n // 2)).items():
        data, term = (interacting, -1) if "*" in formula else (plain, 0)
        fits = {}
        for correction in corrections:
            own = {"draws": DRAWS, "zetas": ZETAS, "seed": seed} if correction == "simex" else {}
            own |= {"extrapolant": "quadratic"} if correction == "simex" else {}
            own |= {"variance": "small-sample"} if correction == "calibration" else {}
            try:
                fit = attempt(
                    jaxlbs.fit, data, formula, correction=correction, **COLUMNS, **options, **own
                )
            except jaxlbs.DataError:
                fit = None
            fits |= {"naive": fit.naive} if fit else {}
            fits["quadratic" if correction == "simex" else correction] = fit
            if correction == "simex":
                fits["auto"] = fit and extrapolated(fit, "auto")
        for method, fit in fits.items():
            yield one_term({"case": name, "method": method}, fit, term, COEF)


def show_models(summary):
    cells = bias_and_coverage(summary).unstack("method")
    print_table(cells.reindex(index=summary.index.unique("case"), columns=METHODS))
    print(
        "Largest Monte Carlo errors of a bias:",
        summary["bias_mc"].groupby("method").max().to_dict(),
    )


def rule(seed):
    """Where calibration warns, and how biased it is there, in cohorts of 2,000."""
    rng = np.random.default_rng([1, seed])
    for r, follow_up, (coef, sd) in itertools.product((0, 1), (0.2, 3), SIZES):
        data = cohort(rng, 2000, coef, 0, sd, follow_up, r)
        options = {"model": r, "error_var": {"w": sd**2}, "correction": "calibration"}
        fit = jaxlbs.fit(data, "w + group", **COLUMNS, **options)
        labels = {"r": r, "follow-up": follow_up, "β": coef, "error variance": sd**2}
        found = {
            "failing, %": data["event"].mean(),
            "bias, %": fit.coef["w"] / coef - 1,
            "coverage, %": np.prod(fit.conf_int().loc["w"] - coef) < 0,
            "warned, %": any("too large for calibration" in message for message in fit.warnings),
        }
        yield from (record(labels | {"target": k}, 0, 100.0 * v) for k, v in found.items())


def show_rule(summary):
    cells = summary["bias"].map("{:.1f}".format).unstack("target")
    print_table(cells[list(summary.index.unique("target"))].droplevel("follow-up"))
    print("Largest Monte Carlo errors:", summary["bias_mc"].groupby("target").max().to_dict())


METHODS = ["naive", "quadratic", "auto", "calibration", "likelihood"]
SIZES = [(0.4, 0.5), (0.7, 0.5), (0.7, 1.0), (1.2, 1.0)]
PARTS = {
    "errors-200": (500, functools.partial(models, 200), show_models),
    "errors-2000": (200, functools.partial(models, 2000), show_models),
    "calibration-rule": (100, rule, show_rule),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
