"""Covariates that change, the test of entry, and curves without covariates.

    python bench/registries.py [PART ...]

It can be stopped and resumed, and prints the manual's tables.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from study import bias_and_coverage, print_table, run_parts
from study_grid import ZETAS, attempt, extrapolated, one_term, record

import jaxlbs

COEF, ERROR = 0.7, 0.25
COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
TRUNCATED = COLUMNS | {"sampling": "left-truncated"}
DESIGNS = {
    "left-truncated": TRUNCATED,
    "weighted": COLUMNS | {"estimator": "weighted"},
    "composite": COLUMNS | {"estimator": "composite"},
}


def visits(rng, n, r):
    """A standard normal x that moves every 0.4, when it is measured anew; H is log t."""
    size, edges = 3 * n, np.arange(6) * 0.4
    x = 0.8 * rng.normal(size=(size, 1)) + 0.6 * rng.normal(size=(size, 5))
    group = rng.integers(2, size=(size, 1))
    rate, rise = np.exp(COEF * (x + group)), rng.exponential(size=x.shape)
    # Each interval draws its own time of failure, given survival to its start.
    failure = ((1 + rate * edges[:-1]) * np.exp(rise) - 1) / rate if r else edges[:-1] + rise / rate
    failure = np.where(failure < edges[1:], failure, np.inf).min(axis=1)
    entry = rng.uniform(0, 0.4, size)
    time = np.minimum(failure, entry + rng.uniform(0.4, 1.6, size))
    alive = np.flatnonzero(failure > entry)[:n]
    who, visit = np.repeat(alive, 5), np.tile(np.arange(5), n)
    stop = np.minimum(time[who], edges[visit + 1])
    rows = {"id": who, "entry": np.maximum(entry[who], edges[visit]), "time": stop}
    rows |= {"event": stop == failure[who], "x": x[who, visit], "group": group[who, 0]}
    data = pd.DataFrame(rows).query("time > entry")
    return data.assign(w=data["x"] + rng.normal(0, np.sqrt(ERROR), len(data)))


def changing(n, seed):
    for r in (0, 1):
        data = visits(np.random.default_rng([n, r, seed]), n, r)
        fit = functools.partial(attempt, jaxlbs.fit, data, model=r, subject="id", **TRUNCATED)
        corrected = functools.partial(fit, "w + group", error_var={"w": ERROR})
        simex = corrected(draws=8, zetas=ZETAS, seed=seed, extrapolant="quadratic")
        fits = {"true values": fit("x + group"), "naive": simex and simex.naive, "quadratic": simex}
        fits["auto"] = simex and extrapolated(simex, "auto")
        fits["calibration"] = corrected(correction="calibration", variance="small-sample")
        if r == 0:
            fits["conditional score"] = corrected(
                correction="conditional-score", variance="small-sample"
            )
        for method, own in fits.items():
            yield one_term({"n": n, "r": r, "method": method}, own, 0, COEF)


def show_by(column, cells=bias_and_coverage):
    def show(summary):
        print_table(cells(summary).unstack(column)[list(summary.index.unique(column))])
        print("Largest Monte Carlo error of a mean:", summary["bias_mc"].max())

    return show


def entry(n, seed):
    """The test's rejections. The error variance is 0.5 on both covariates."""
    for design, r in itertools.product(("paper", "stationary"), (0, 1)):
        data = jaxlbs.simulate(n, design=design, model=r, seed=seed)
        later = data["entry"].rank(pct=True)
        sooner = data["entry"] + (data["time"] - data["entry"]) * np.exp(1 - 2 * later)
        cohorts = {"no error": (data, "x1 + x2"), "error ignored": (data, "w1 + w2")}
        if seed % 10 == 0:
            cohorts["dependent entry"] = data.assign(time=sooner), "x1 + x2"
        for name, own in cohorts.items():
            test = jaxlbs.fit(*own, model=r, **TRUNCATED).independence
            labels = {"n": n, "design": design, "r": r, "case": name}
            yield record(labels, 0, 100.0 * (test.p_value < 0.05))


def curves(seed):
    """A Weibull law of shape 2, fitted with no covariates, at the times when S is 0.8, 0.5, 0.2."""
    rng, levels = np.random.default_rng(seed), np.array([0.8, 0.5, 0.2])
    for design, options in (
        DESIGNS | {"right-censored": {"time": "time", "event": "event"}}
    ).items():
        failure = np.sqrt(rng.gamma(1.5 if "entry" in options else 1, size=200))
        start = failure * rng.random(200) * ("entry" in options)
        time = np.minimum(failure, start + rng.uniform(0, 3, 200))
        fit = jaxlbs.fit(
            {"entry": start, "time": time, "event": time == failure}, **options, ties="breslow"
        )
        found = fit.predict_survival(times=np.sqrt(-np.log(levels)))
        for truth, own in zip(levels, found.itertuples(), strict=True):
            labels = {"design": design, "target": f"S = {truth}"}
            yield record(labels, truth, own.survival, np.nan, own.lower, own.upper)


REJECTED = show_by("case", lambda summary: summary["bias"].map("{:.1f}".format))
PARTS = {
    "changing-200": (500, functools.partial(changing, 200), show_by("method")),
    "changing-4000": (100, functools.partial(changing, 4000), show_by("method")),
    "entry-200": (2000, functools.partial(entry, 200), REJECTED),
    "entry-4000": (300, functools.partial(entry, 4000), REJECTED),
    "curves": (500, curves, show_by("target")),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
