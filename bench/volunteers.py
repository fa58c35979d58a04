"""The likelihood where its assumptions fail: python bench/volunteers.py [PART ...] [--cohorts N]

Volunteers enter at 40 to 85 years of age, which is the time scale, and are followed for 5 to 20.
Mortality is Gompertz's, and about 55% die. A marker x with a coefficient of -0.6 rises with age, is
higher in group 1, whose coefficient is 0.5, and has a variance of about 1. Its error has a variance
of 0.5. It can be stopped and resumed, and prints the manual's tables.
"""

import functools

import numpy as np
import pandas as pd
from study import bias_and_coverage, print_table, run_parts
from study_grid import attempt, one_term, own_warning

import jaxlbs

N, COEF, ERROR = 2000, (-0.6, 0.5), 0.5
COLUMNS = {"time": "exit", "event": "died", "entry": "age", "sampling": "left-truncated"}
LAWS = {  # of x given age and group, with variance about 1; age is standardised
    "normal": lambda rng, age, group: rng.normal(size=N),
    "gamma": lambda rng, age, group: (rng.gamma(2, size=N) - 2) / np.sqrt(2),
    "log-normal": lambda rng, age, group: (rng.lognormal(0, 0.6, N) - 1.197) / 0.788,
    "bimodal": lambda rng, age, group: rng.normal(rng.choice([-0.9, 0.9], N), 0.436),
    "spread by group": lambda rng, age, group: rng.normal(0, np.where(group, 1.3, 0.6)),
    "spread by age": lambda rng, age, group: rng.normal(0, np.exp(0.35 * age - 0.12)),
}
AWKWARD = {  # for `default.py`
    "heaped at 0": lambda rng, age, group: (
        (rng.gamma(2, size=N) * rng.integers(2, size=N) - 1) / 2**0.5
    ),
    "bounded": lambda rng, age, group: (rng.beta(5, 1, N) - 5 / 6) / 0.141,
}


def cohort(rng, law):
    age, group = rng.uniform(40, 85, N), rng.integers(2, size=N)
    standard = (age - 62.5) / 13
    x = 0.9 * (LAWS | AWKWARD)[law](rng, standard, group) + 0.35 * standard + 0.4 * (group - 0.5)
    waited = rng.exponential(np.exp(-COEF[0] * x - COEF[1] * (group - 0.5)))
    death = 74 + 10 * np.log(np.exp((age - 74) / 10) + waited)
    leaves = np.minimum(death, age + rng.uniform(5, 20, N))
    first, second = x + rng.normal(0, np.sqrt(ERROR), (2, N))
    data = pd.DataFrame({"age": age, "exit": leaves, "died": leaves == death, "group": group})
    some = rng.random(N) < 0.25
    return data.assign(w=first, again=np.where(some, second, np.nan), x=np.where(some, x, np.nan))


def records(case, data, formula="w + group", **error):
    fit = attempt(jaxlbs.fit, data, formula, **COLUMNS, **error, correction="likelihood")
    for term, name in enumerate(("x", "group")):
        found = one_term({"case": case, "target": name}, fit, term, COEF[term])
        yield found | {"warned": own_warning(fit)}


def laws(names, seed):
    """Each law of x, with a known error variance."""
    for name in names:
        data = cohort(np.random.default_rng([list(LAWS).index(name), seed]), name)
        yield from records(name, data, error_var={"w": ERROR})


def ways(seed):
    """Each way to estimate the error, with a normal x. A quarter of rows are measured again."""
    data = cohort(np.random.default_rng([len(LAWS), seed]), "normal")
    variance = 0.9**2 + (0.35 * 45 / 13) ** 2 / 12 + 0.2**2
    yield from records("reliability", data, reliability={"w": variance / (variance + ERROR)})
    yield from records("repeats", data, "mean + group", repeats={"mean": ["w", "again"]})
    yield from records("validation", data, validation={"w": "x"})


def show(summary):
    cells = bias_and_coverage(summary).unstack("target").loc[summary.index.unique("case")]
    warned = (100 * summary["warned"]).groupby("case").max().map("{:.1f}".format)
    print_table(cells[["x", "group"]].assign(warned=warned))
    print("Largest Monte Carlo errors:", summary["bias_mc"].groupby("target").max().to_dict())


PARTS = {
    "shapes": (300, functools.partial(laws, ["gamma", "bimodal"]), show),
    "log-normal": (1200, functools.partial(laws, ["log-normal"]), show),
    "spreads": (600, functools.partial(laws, ["normal", "spread by group", "spread by age"]), show),
    "ways": (300, ways, show),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
