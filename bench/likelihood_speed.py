"""Time and memory of a warm fit by the likelihood: python bench/likelihood_speed.py [N ...]

Prints a Markdown table. Each row has a process of its own. A fit is the whole call of `jaxlbs.fit`,
with the naive fit and the standard errors; memory is the peak of the whole process. The work varies
with the cohort, so a row gives the median and the slowest of 15 (3 from 10,000 rows). Unix only.
"""

import multiprocessing
import resource
import statistics
import sys
import timeit
import warnings

import jaxlbs

SIZES = (200, 1_000, 10_000, 100_000)
CASES = [("ph", "normal"), ("po", "normal"), ("ph", "skewed")]


def first_and_warm(n, model, covariates, seed):
    cohort = jaxlbs.simulate(n, model=model, covariates=covariates, seed=seed)
    options = {name: name for name in ("time", "event", "entry")}
    options |= {"model": model, "error_var": cohort.attrs["error_var"], "correction": "likelihood"}
    return timeit.repeat(lambda: jaxlbs.fit(cohort, "w1 + w2", **options), number=1, repeat=2)


def measure(n, *case):
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    seeds = range(15 if n < 10_000 else 3)
    first, warm = zip(*(first_and_warm(n, *case, seed) for seed in seeds), strict=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, megabytes = statistics.median(warm), peak / (1e6 if sys.platform == "darwin" else 1e3)
    times = f"{first[0]:.1f} | {seconds:.3f} | {max(warm):.3f}"
    return f"{times} | {1e6 * seconds / n:.0f} | {megabytes:,.0f}"


def main():
    print("| model | covariates | n | first call, s | warm, s | slowest, s | µs a row | peak MB |")
    print("|---|---|---|---|---|---|---|---|")
    for model, covariates in CASES:
        for n in map(int, sys.argv[1:] or SIZES):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                found = pool.apply(measure, (n, model, covariates))
            print(f"| {model.upper()} | {covariates} | {n:,} | {found} |", flush=True)


if __name__ == "__main__":
    main()
