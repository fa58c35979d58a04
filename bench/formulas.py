"""The likelihood on any formula, categories and blanks: python bench/formulas.py [PART ...]

In the population z is a fair coin, and x has variance 1 and is 0.5 higher where z is 1. It is
normal, or skewed (gamma with shape 3). The hazard is 2t·exp(score). Entry is uniform from 0 to 1.5,
so about half die unseen and selection reshapes x; about a third are censored. The error of x has
variance 0.5. Blanks fall on 20% of those who are censored and 45% of those who fail, in both x and
z. It can be stopped and resumed, and prints the manual's tables.
"""

import functools

import numpy as np
import pandas as pd
from study import bias_and_coverage, print_table, run_parts
from study_grid import attempt, own_warning, record

import jaxlbs

COLUMNS = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
NOISY = {"error_var": {"w": 0.5}}
WRONG = pd.DataFrame([[0.88, 0.12], [0.12, 0.88]], [0, 1], [0, 1])
SPLINE = "cr(w, knots=[-0.5, 0.5], lower_bound=-1.5, upper_bound=1.5, constraints='center')"


def hockey_stick(x):
    """A natural cubic spline on those knots, flat below and rising above."""
    cubes = np.maximum(x[..., None] - np.array([-0.5, 0.5, 1.5]), 0) ** 3
    return cubes @ np.array([1, -2, 1]) * 0.15


CASES = {  # the score, the formula and the options
    "square": (lambda x, z: 0.5 * x + 0.4 * x**2 + 0.5 * z, "w + I(w**2) + z", NOISY),
    "spline": (lambda x, z: hockey_stick(x) + 0.5 * z, f"{SPLINE} + z", NOISY),
    "interaction": (lambda x, z: 0.3 * x + 0.5 * z + 0.5 * x * z, "w * z", NOISY),
    "misclassified": (
        lambda x, z: 0.5 * x + 0.7 * z,
        "x + said",
        {"misclassification": {"said": WRONG}},
    ),
    "blanks": (lambda x, z: 0.5 * x + 0.7 * z, "some_w + some_z", {"error_var": {"some_w": 0.5}}),
}
TARGETS = {  # a coefficient's position, or for the spline a value of x to set against 0
    "square": {"x": 0, "x²": 1},
    "spline": {"x = -1": -1.0, "x = 1": 1.0},
    "interaction": {"x": 0, "x·z": 2},
    "misclassified": {"x": 0, "z": 1},
    "blanks": {"x": 0, "z": 1},
}
TRUTH = {"square": (0.5, 0.4), "interaction": (0.3, 0, 0.5)}


def people(size, skewed, rng):
    z = rng.integers(2, size=size)
    x = (rng.gamma(3, size=size) - 3) / np.sqrt(3) if skewed else rng.normal(size=size)
    return 0.968 * x + 0.5 * (z - 0.5), z


def cohort(n, score, skewed, rng):
    x, z = people(8 * n, skewed, rng)
    end, entry = np.sqrt(rng.exponential(np.exp(-score(x, z)))), rng.uniform(0, 1.5, 8 * n)
    time = np.minimum(end, entry + rng.uniform(0, 1.5, 8 * n))
    data = pd.DataFrame({"x": x, "z": z, "entry": entry, "time": time, "event": time == end})
    data = data[end > entry][:n].assign(w=lambda d: d["x"] + rng.normal(0, np.sqrt(0.5), n))
    seen = rng.random((2, n)) > np.where(data["event"], 0.45, 0.2)
    said = data["z"] ^ (rng.random(n) < 0.12)
    return data.assign(said=said, some_w=data["w"].where(seen[0]), some_z=data["z"].where(seen[1]))


def estimate(fit, case, target):
    """The truth; and the estimate with its standard error and limits, if there is a fit."""
    if case == "spline":
        truth = hockey_stick(np.array(target)) - hockey_stick(np.array(0.0))
        found = fit and fit.contrast({"w": target}, {"w": 0}).iloc[0]
        return truth, *(() if fit is None else [*found[1:3], *np.log(found[["lower", "upper"]])])
    row = fit and fit.table()[["coef", "se", "lower", "upper"]].iloc[target]
    return TRUTH.get(case, (0.5, 0.7))[target], *(() if fit is None else row)


def records(n, skewed, seed):
    for number, (case, (score, formula, options)) in enumerate(CASES.items()):
        data = cohort(n, score, skewed, np.random.default_rng([n, skewed, number, seed]))
        options = COLUMNS | options | {"correction": "likelihood", "missing": "model"}
        fit = attempt(jaxlbs.fit, data, formula, **options)
        for method, own in {"naive": fit and fit.naive, "likelihood": fit}.items():
            for name, target in TARGETS[case].items():
                labels = {"case": case, "target": name, "method": method}
                yield record(labels, *estimate(own, case, target)) | {"warned": own_warning(fit)}


def show(summary):
    cells = bias_and_coverage(summary).unstack("method")[["naive", "likelihood"]]
    own = summary.xs("likelihood", level="method")
    print_table(cells.loc[own.index].assign(warned=(100 * own["warned"]).map("{:.1f}".format)))
    print("Largest Monte Carlo error:", own["bias_mc"].max())


PARTS = {
    f"formulas-{n}{'-skewed' * skewed}": (cohorts, functools.partial(records, n, skewed), show)
    for n, skewed, cohorts in [(2000, 0, 300), (300, 0, 200), (2000, 1, 100)]
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
