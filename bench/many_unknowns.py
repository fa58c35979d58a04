"""Many errors, and blanks in many columns, from a new process: python bench/many_unknowns.py

Each cohort has 2,000 rows and correlated covariates, of which one more is exact. It is fitted by
the default, from an empty cache of programs and then in a second process. A tenth of each column is
blank, or each error has a quarter of the true variance.
"""

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd

N = 2000
JOBS = {"six errors": 6, "blanks in seven columns": 7}


def fit(job, law):
    import jaxlbs

    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(JOBS[job] + 1)]
    shape = N, len(names)
    own = rng.normal(size=shape) if law == "normal" else (rng.gamma(2, size=shape) - 2) / 2**0.5
    data = pd.DataFrame(0.8 * own + 0.6 * rng.normal(size=(N, 1)), columns=names)
    failure = rng.exponential(np.exp(-0.25 * data.sum(axis=1)))
    data = data.assign(time=failure.clip(max=1.5), event=failure < 1.5)
    unknown = names[1:]
    error = {}
    if job == "six errors":
        data[unknown] += rng.normal(0, 0.5, data[unknown].shape)
        error = {"error_var": dict.fromkeys(unknown, 0.25)}
    else:
        data[unknown] = data[unknown].mask(rng.random(data[unknown].shape) < 0.1)
    jaxlbs.fit(data, names, time="time", event="event", **error)


def main():
    import peers

    print("| job | covariates | empty cache, s | second process, s | peak GB |")
    print("|---|---|---|---|---|")
    for job in JOBS:
        with tempfile.TemporaryDirectory() as folder:
            for law in ("normal", "skewed"):
                cache = peers.with_cache(f"{folder}/{law}")
                command = [sys.executable, __file__, job, law]
                cold, second = (peers.run_process(command, cache) for _ in range(2))
                cells = f"{cold.seconds:.0f} | {second.seconds:.0f} | {cold.peak / 1e9:.1f}"
                print(f"| {job} | {law} | {cells} |", flush=True)


if __name__ == "__main__":
    fit(*sys.argv[1:]) if sys.argv[1:] else main()
