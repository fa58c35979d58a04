"""The paper's heart-attack analysis, over admissible sizes of error: python bench/heart_attack.py

It needs the `datasets` extra, and writes bench/results/study-heart-attack.csv.
"""

import warnings
from pathlib import Path

import pandas as pd
from study_grid import extrapolated

import jaxlbs
from jaxlbs.datasets import whas500

TERMS = ["bmi", "diasbp"]
COLUMNS = {"time": "lenfol", "event": "fstat", "entry": "los"}
RELIABILITIES = (0.9, 0.8, 0.7, 0.6)
DRAWS = 100


def fits(data, model):
    """Each (reliability of both covariates, method, fit)."""
    options = {**COLUMNS, "model": model, "ties": "breslow", "variance": "sandwich"}
    for reliability in RELIABILITIES:
        error = {"reliability": dict.fromkeys(TERMS, reliability)}
        fit = jaxlbs.fit(data, TERMS, draws=DRAWS, extrapolant="quadratic", **options, **error)
        if reliability == RELIABILITIES[0]:
            yield 1.0, "naive", fit.naive
        yield reliability, "quadratic", fit
        yield reliability, "auto", extrapolated(fit, "auto")
        if model == "ph":
            score = jaxlbs.fit(data, TERMS, correction="conditional-score", **options, **error)
            yield reliability, "conditional score", score


def main():
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    data = whas500()
    test = jaxlbs.fit(data, TERMS, **COLUMNS).stationarity
    print(f"n = {len(data)}; stationarity: z = {test.z:.1f}, p = {test.p_value:.2g}")
    print(f"Standard deviations: {data[TERMS].std().round(2).to_dict()}")
    tables = {
        (model, reliability, method): fit.table()[["coef", "se", "lower", "upper", "p_value"]]
        for model in ("ph", "po")
        for reliability, method, fit in fits(data, model)
    }
    table = pd.concat(tables, names=["model", "reliability", "method"])
    table.to_csv(Path(__file__).parent / "results" / "study-heart-attack.csv", float_format="%.4g")
    print(table.to_string(float_format="%.4g"))


if __name__ == "__main__":
    main()
