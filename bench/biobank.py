"""A cohort of volunteers, like a biobank's, with as many rows as are asked for.

They enter at 40 to 70 years of age, which is the time scale, and about 7% fail in twelve years.
There are 16 terms. The marker's error has half its variance, and 4% have a second reading: in a
small cohort, at least 100.
"""

import numpy as np
import pandas as pd

NUMBERS = [f"z{k}" for k in range(1, 8)]
FLAGS = [f"b{k}" for k in range(1, 5)]
OTHERS = " + ".join(["sex", "C(smoking)", "deprived", *NUMBERS, *FLAGS])
COLUMNS = {"entry": "age_in", "time": "age_out", "event": "died"}
ERROR = {"repeats": {"marker": ["marker", "marker_again"]}}
COEF = 0.4


def cohort(n, seed=None, skewed=True, events=0.07):
    rng = np.random.default_rng(seed)
    age = rng.uniform(40, 70, n)
    data = pd.DataFrame(rng.normal(size=(n, len(NUMBERS))).round(3), columns=NUMBERS)
    data[FLAGS] = 1 * (rng.random((n, len(FLAGS))) < [0.5, 0.3, 0.2, 0.1])
    data["sex"] = rng.integers(2, size=n)
    data["smoking"] = rng.choice(["never", "former", "current"], n, p=[0.55, 0.33, 0.12])
    data["deprived"] = rng.gamma(3, 1, n).round(2)
    own = (rng.gamma(2, 1, n) - 2) / np.sqrt(2) if skewed else rng.normal(size=n)
    true = 5 + 0.9 * own + 0.03 * (age - 55) + 0.4 * data["sex"] + 0.2 * data["z1"]

    score = COEF * true + 0.4 * data["sex"] + 0.7 * (data["smoking"] == "current")
    score += data[NUMBERS + FLAGS] @ rng.normal(0, 0.1, len(NUMBERS + FLAGS))
    rate = np.exp(score + 0.09 * age)  # Gompertz's law, from entry on
    rate *= 1.15 * events / np.mean(rate * np.expm1(0.09 * 12) / 0.09)
    wait = np.log1p(0.09 * rng.exponential(size=n) / rate) / 0.09
    followed = rng.uniform(10, 14, n)
    data["age_in"] = np.round(age * 365.25) / 365.25
    data["age_out"] = data["age_in"] + np.ceil(365.25 * np.minimum(wait, followed)) / 365.25
    data["died"] = 1 * (wait < followed)

    first, second = true.to_numpy() + rng.normal(0, np.sqrt(0.5), (2, n))
    data["marker"] = first.round(3)
    data["marker_again"] = np.where(rng.random(n) < max(0.04, 100 / n), second.round(3), np.nan)
    return data
