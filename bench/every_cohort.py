"""The default beside the fit to the true values: python bench/every_cohort.py [PART ...]

Each cohort has 2,000 subjects, and a marker whose true values are known. It is fitted twice, with
errors of opposite sign, and a figure is the mean gap from the fit to the true values, as a per cent
of that fit. The part `designs` has awkward follow-up, and `levels` an error that follows the true
value. It can be stopped and resumed, and prints the manual's tables.
"""

import argparse
import functools
import json
import warnings

import numpy as np
import pandas as pd
from study import RESULTS, RUNS, print_table, saved

import jaxlbs

N, COEF, ERROR = 2000, 0.7, 0.5
COLUMNS = {"covariates": "x + z", "time": "time", "event": "event"}


def plain(rng, x=None, log_rate=0.0):
    """About half fail within ten years. The marker is higher in those with z = 1."""
    z = rng.integers(2, size=N)
    x = 0.97 * rng.normal(size=N) + 0.5 * (z - 0.5) if x is None else x
    failure = 11 * rng.exponential(np.exp(-COEF * (x - x.mean()) - 0.5 * z - log_rate)) ** 0.7
    end = rng.uniform(5, 15, N)
    return pd.DataFrame({"x": x, "z": z, "time": np.minimum(failure, end), "event": failure < end})


def exits_at_zero(rng):
    data = plain(rng)
    return data.assign(time=data["time"].where(data["time"] > data["time"].quantile(0.01), 0)), {}


def rounded(per_year, rng):
    data = plain(rng)
    return data.assign(time=np.ceil(per_year * data["time"]) / per_year), {}


def whole_ages(rng):
    """Entry at a whole age, exits rounded up, and most failing within a few years."""
    data = plain(rng, log_rate=1.5)
    age = rng.integers(0, 4, N)
    data = data.assign(entry=age, time=np.ceil(data["time"])).query("time > entry")
    return data, {"entry": "entry"}


def strata(count, rng):
    site = rng.integers(count, size=N)
    return plain(rng, log_rate=rng.normal(0, 0.5, count)[site]).assign(site=site), {
        "strata": "site"
    }


def start_stop(read_again, rng):
    """A treatment z begins at one of four visits. The marker moves at each, or at none."""
    usual, begins, rows = rng.normal(size=N), rng.integers(6, size=N), []
    alive = np.ones(N, bool)
    for visit in range(4):
        x = 0.8 * usual + 0.6 * rng.normal(size=N) if read_again else usual
        z = 1 * (visit >= begins)
        wait = rng.exponential(7 * np.exp(-COEF * x - 0.5 * z))
        part = {"id": np.arange(N), "x": x, "z": z, "event": wait < 1}
        rows.append(pd.DataFrame(part | {"entry": visit, "time": visit + wait.clip(max=1)})[alive])
        alive &= wait >= 1
    return pd.concat(rows, ignore_index=True), {"entry": "entry", "subject": "id"}


DESIGNS = {
    "plain": lambda rng: (plain(rng), {}),
    "1% exit at time 0": exits_at_zero,
    "times in months": functools.partial(rounded, 12),
    "times in whole years": functools.partial(rounded, 1),
    "whole ages, most failing": whole_ages,
    "20 strata": functools.partial(strata, 20),
    "80 strata": functools.partial(strata, 80),
    "start-stop rows, one reading": functools.partial(start_stop, False),
    "start-stop rows, a reading at each": functools.partial(start_stop, True),
}


def design(name, rng):
    """The true cohort, its options, and a function from the errors' sign to a noisy one."""
    data, options = DESIGNS[name](rng)
    values, which = np.unique(data["x"], return_inverse=True)
    errors = rng.normal(0, np.sqrt(ERROR), len(values))[which]
    stated = {"error_var": {"x": ERROR}}
    return data, options, lambda sign: (data.assign(x=data["x"] + sign * errors), stated)


LEVELS = {  # the marker, and the standard deviation of its error
    "45% of a skewed marker": (lambda rng: rng.gamma(4, 0.5, N), lambda x: 0.45 * x),
    "less near a ceiling": (lambda rng: 6 * rng.beta(5, 1.5, N), lambda x: 0.15 + 0.4 * (6 - x)),
    "constant": (lambda rng: rng.gamma(4, 0.5, N), lambda x: 0.9),
}


def level(name, rng):
    way, law = name.split(": ")
    marker, spread = LEVELS[law]
    data = plain(rng, marker(rng))
    errors = rng.normal(size=(2, N)) * spread(data["x"].to_numpy())
    some = rng.random(N) < 0.25

    def noisy(sign):
        first, second = data["x"].to_numpy() + sign * errors
        if way == "validation":
            read = data.assign(true=data["x"].where(some), x=first)
            return read, {"validation": {"x": "true"}}
        second = second if way == "two readings" else np.where(some, second, np.nan)
        read = data.drop(columns="x").assign(first=first, second=second)
        return read, {"repeats": {"x": ["first", "second"]}}

    return data, {}, noisy


WAYS = ("two readings", "a quarter read twice", "validation")
PARTS = {
    "designs": (design, list(DESIGNS)),
    "levels": (level, [f"{way}: {law}" for law in LEVELS for way in WAYS]),
}


def write(part, seed, correction, path):
    make, names = PARTS[part]
    rows = []
    for number, name in enumerate(names):
        data, options, noisy = make(name, np.random.default_rng([number, seed]))
        true = jaxlbs.fit(data, **COLUMNS, **options).coef["x"]
        for sign in (1, -1):
            read, stated = noisy(sign)
            fit = jaxlbs.fit(read, **COLUMNS, **options, **stated, correction=correction, seed=seed)
            own = fit.table().loc["x"]
            rows.append(
                {
                    "case": name,
                    "seed": seed,
                    "chosen": json.loads(fit.to_json())["settings"]["correction"],
                    "naive": 100 * (own["naive_coef"] / true - 1),
                    "gap": 100 * (own["coef"] / true - 1),
                    "covers": 100.0 * (own["lower"] <= COEF <= own["upper"]),
                }
            )
    pd.DataFrame(rows).to_csv(path, index=False)


def summary(records):
    by_case = records.groupby("case", sort=False)
    found = by_case[["naive", "gap", "covers"]].mean()
    by_cohort = records.groupby(["case", "seed"])["gap"].mean().groupby("case")
    found = found.assign(gap_mc=by_cohort.sem(), cohorts=by_cohort.size()).round(1)
    return found.assign(chosen=by_case["chosen"].agg(lambda names: " or ".join(sorted({*names}))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--cohorts", type=int, default=8)
    parser.add_argument("--correction", default="auto")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    for part in given.parts:
        name = f"every-cohort-{part}"
        paths = [
            saved(
                f"{name}-{given.correction}-{seed}.csv",
                functools.partial(write, part, seed, given.correction),
            )
            for seed in range(given.cohorts)
        ]
        found = summary(pd.concat(map(pd.read_csv, paths)))
        if given.correction == "auto":
            found.to_csv(RESULTS / f"{name}.csv")
        print_table(found.astype(str))


if __name__ == "__main__":
    main()
