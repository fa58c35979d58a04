"""Absolute effects, and curves from a noisy reading: python bench/effects.py [PART ...]

The cohorts are those of `formulas.py`, with the score 0.7x + 0.5z and an error variance of 0.5.
The truth is found from a million people. It can be stopped and resumed, and prints the manual's
tables. `time` shows how the time that `performance` takes grows with the rows.
"""

import functools
import sys
import timeit
import warnings

import numpy as np
from formulas import COLUMNS, NOISY, cohort, people
from study import bias_and_coverage, print_table, run_parts
from study_grid import attempt, record

import jaxlbs

WHEN, GIVEN, READINGS = 0.8, 0.4, (-1.5, 1.5)
EFFECTS = {
    "risk difference, x": {"at": {"w": 1}, "reference": {"w": 0}},
    "restricted mean, x": {"at": {"w": 1}, "reference": {"w": 0}, "measure": "restricted-mean"},
    "risk difference, z": {"at": {"z": 1}, "reference": {"z": 0}},
    "risk difference, z, in the cohort": {"at": {"z": 1}, "reference": {"z": 0}}
    | {"given": GIVEN, "population": "cohort"},
}


def score(x, z):
    return 0.7 * x + 0.5 * z


@functools.cache
def truths(skewed):
    from scipy.special import erf

    x, z = people(1_000_000, skewed, np.random.default_rng(0))

    def survival(x, z, until=WHEN, since=0.0):
        return np.exp((since**2 - until**2) * np.exp(score(x, z)))

    def lived(x, z, until):
        return np.sqrt(np.pi) / 2 * erf(until * (rate := np.exp(score(x, z) / 2))) / rate

    later = survival(x, 0, since=GIVEN) - survival(x, 1, since=GIVEN)
    values = [
        np.mean(survival(0, z) - survival(1, z)),
        np.mean(lived(1, z, WHEN) - lived(0, z, WHEN)),
        np.mean(survival(x, 0) - survival(x, 1)),
        np.average(later, weights=lived(x, z, 1.5)),
    ]
    found = dict(zip(EFFECTS, values, strict=True))
    for since in (0, GIVEN):
        for w in READINGS:
            chance = np.exp(-((w - x) ** 2)) * (z == 1) * survival(x, 1, since)
            found[f"reading {w:g}, from {since:g}"] = np.average(
                survival(x, 1, since=since), weights=chance
            )
    return found


def records(n, skewed, seed):
    data, truth = cohort(n, score, skewed, np.random.default_rng([n, skewed, seed])), truths(skewed)
    fit = functools.partial(attempt, jaxlbs.fit, data, "w + z", **COLUMNS, **NOISY)
    ours = fit(correction="likelihood")
    fits = {"naive": ours and ours.naive, "conditional score": fit(correction="conditional-score")}
    for method, own in (fits | {"likelihood": ours}).items():
        found = {name: () for name in truth}
        for name, asked in EFFECTS.items() if own else ():
            found[name] = own.standardised_contrast([WHEN], **asked).iloc[0, 1:4]
        for since in (0, GIVEN) if own else ():
            curves = own.predict_survival(
                {"w": READINGS, "z": 1}, [WHEN], given=since, measured=True
            )
            for w, row in zip(READINGS, curves.iloc[:, 2:5].to_numpy(), strict=True):
                found[f"reading {w:g}, from {since:g}"] = row
        for name, row in found.items():
            values = np.insert(np.array(row, float), 1, np.nan) if len(row) else ()
            yield record({"target": name, "method": method}, truth[name], *values)


def show(summary):
    cells = bias_and_coverage(summary).unstack("method")
    print_table(cells.loc[summary.index.unique("target"), summary.index.unique("method")])
    print("Largest Monte Carlo error:", summary["bias_mc"].max())


def times():
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    for n in (20_000, 200_000):
        fit = jaxlbs.fit(cohort(n, score, False, np.random.default_rng(0)), "w + z", **COLUMNS)
        seconds = timeit.repeat(functools.partial(fit.performance, [0.5]), number=1, repeat=3)
        print(f"| {n:,} | {seconds[0]:.2f} | {min(seconds):.2f} |")


PARTS = {
    f"effects-{n}{'-skewed' * skewed}": (cohorts, functools.partial(records, n, skewed), show)
    for n, skewed, cohorts in [(1000, 0, 300), (1000, 1, 100)]
}

if __name__ == "__main__":
    times() if sys.argv[1:] == ["time"] else run_parts(PARTS, __doc__)
