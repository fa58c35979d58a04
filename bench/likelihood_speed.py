"""Time and memory of the likelihood and the default: python bench/likelihood_speed.py [N ...]

Prints a Markdown table. Each row has a process of its own. A fit is the whole call of `jaxlbs.fit`,
with the naive fit and the standard errors; memory is the peak of the whole process. The work varies
with the cohort, so a row gives the median of 15 warm fits (3 from 10,000 rows). Unix only.
"""

import functools
import multiprocessing
import resource
import statistics
import sys
import timeit
import warnings

import jaxlbs

SIZES = (200, 1_000, 10_000, 100_000)
CASES = [("ph", "normal"), ("po", "normal"), ("ph", "skewed")]


def in_turn(n, model, covariates, seed):
    """The seconds that the likelihood takes, and then SIMEX over it."""
    cohort = jaxlbs.simulate(n, model=model, covariates=covariates, seed=seed)
    options = {name: name for name in ("time", "event", "entry")}
    options |= {"model": model, "error_var": cohort.attrs["error_var"]}
    fit = functools.partial(jaxlbs.fit, cohort, "w1 + w2", **options)
    names = "likelihood", "likelihood-simex"
    return [timeit.timeit(functools.partial(fit, correction=name), number=1) for name in names]


def measure(n, *case):
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    _, *warm = (in_turn(n, *case, seed) for seed in range(16 if n < 10_000 else 4))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    alone, default = map(statistics.median, zip(*warm, strict=True))
    ratio = statistics.median(default / alone for alone, default in warm)
    return f"{alone:.3f} | {default:.3f} | {ratio:.1f} | {gigabytes:.1f}"


def main():
    print("| model | covariates | n | likelihood, s | default, s | ratio | peak GB |")
    print("|---|---|---|---|---|---|---|")
    for model, covariates in CASES:
        for n in map(int, sys.argv[1:] or SIZES):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                found = pool.apply(measure, (n, model, covariates))
            print(f"| {model.upper()} | {covariates} | {n:,} | {found} |", flush=True)


if __name__ == "__main__":
    main()
