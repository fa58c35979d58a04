"""The likelihood's study: python bench/likelihood.py [--rounds N | --alone N | --again N]

A round gives every correction 30 more cohorts of 200 rows, 10 of 1,000 and 5 of 4,000 in each
setting, and writes bench/results/likelihood.csv. `--alone` gives the likelihood N other cohorts of
every size, and writes study-likelihood.csv. `--again` repeats the cell of least coverage, and
writes study-again.csv. All can be stopped, and resume from bench/runs/study. No two cohorts share a
seed. `--tables` prints the manual's tables.
"""

import argparse
import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from study import RESULTS, RUNS, run, saved, write_summary
from study_grid import DRAWS, ZETAS, attempt, record

import jaxlbs

ERROR = 0.75
COHORTS = {200: 30, 1000: 10, 4000: 5}
SUMMARY = RESULTS / "likelihood.csv"


class Setting(NamedTuple):
    """A law of cohorts. The paper's design is put on a clock that makes H = log(exp(t) - 1)."""

    model: str
    design: str
    covariates: str  # "null" has x1 + x2 for its first covariate, so that the second has no effect

    @property
    def truth(self):
        return 1.0, float(self.covariates != "null")

    def cohort(self, n, seed):
        law = "skewed" if self.covariates == "skewed" else "normal"
        cohort = jaxlbs.simulate(
            n, design=self.design, model=self.model, covariates=law, error_var=ERROR, seed=seed
        )
        if self.covariates == "null":
            cohort["w1"] += cohort["x2"]
        if self.design == "paper":
            cohort[["entry", "time"]] = np.log1p(cohort[["entry", "time"]])
        return cohort

    def fits(self, n, seed):
        """Each method's fit of one cohort, or None."""
        cohort = self.cohort(n, seed)
        options = {name: name for name in ("time", "event", "entry")}
        options |= {"model": self.model, "error_var": cohort.attrs["error_var"], "seed": seed}
        paper = self.design == "paper"
        options |= {"sampling": "left-truncated"} if paper else {"estimator": "composite"}
        fit = functools.partial(attempt, jaxlbs.fit, cohort, ["w1", "w2"], **options)
        yield "likelihood", fit(correction="likelihood")
        simex = fit(draws=DRAWS[self.model], zetas=ZETAS)
        yield "naive", simex and simex.naive
        yield "quadratic", simex
        yield "auto", simex and simex.with_extrapolant("auto")
        if self.model == "ph":
            yield "conditional score", fit(correction="conditional-score", variance="small-sample")
        yield "calibration", fit(correction="calibration")

    def records(self, n, seed, methods=None):
        """Of all methods, or of so many: the likelihood is the first."""
        for method, fit in itertools.islice(self.fits(n, seed), methods):
            found = fit.table()[["coef", "se", "lower", "upper"]].values if fit else [(), ()]
            for term, truth, numbers in zip(("b1", "b2"), self.truth, found, strict=True):
                labels = {"n": n, **self._asdict(), "method": method, "target": term}
                yield record(labels, truth, *numbers)


SETTINGS = [
    Setting("ph", "stationary", "normal"),
    Setting("ph", "paper", "normal"),
    Setting("ph", "stationary", "null"),
    Setting("po", "paper", "null"),
    Setting("ph", "paper", "skewed"),
    Setting("po", "stationary", "skewed"),
]


def write_round(number, path):
    rows, seeds = [], itertools.count(1000 * number)
    for (n, cohorts), setting in itertools.product(COHORTS.items(), SETTINGS):
        for seed in itertools.islice(seeds, cohorts):
            rows += setting.records(n, seed)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.7g")


def compare(rounds):
    done = []
    for number in range(rounds):
        done.append(saved(f"likelihood-round-{number}.csv", functools.partial(write_round, number)))
        write_summary(done, SUMMARY)
        print(f"round {number}", flush=True)


def alone(number):
    for cell, (n, setting) in enumerate(itertools.product(COHORTS, SETTINGS)):
        yield from setting.records(n, 1_000_000 + 100 * number + cell, methods=1)


def again(number):
    return Setting("ph", "stationary", "null").records(4000, 2_000_000 + number, methods=1)


def pooled(summaries):
    """Of independent cohorts."""
    share = summaries["cohorts"] / summaries["cohorts"].sum()
    found = {name: share @ summaries[name] for name in ("bias", "coverage")}
    found |= {name: summaries[name].sum() for name in ("cohorts", "failed")}
    return pd.Series(found | {"bias_mc": np.linalg.norm(share * summaries["bias_mc"])})


def print_null_design(summary, single):
    """Mean squared errors under PH at n = 200, beside the bound that the largest cohorts imply."""
    paired, others = (
        own.query("model == 'ph' and covariates == 'null'") for own in (summary, single)
    )
    mse = paired.query("n == 200").groupby("method")["mse"].mean()
    found = {"auto": mse["auto"], "likelihood": mse["likelihood"]}
    found["on the other cohorts"] = others.query("n == 200")["mse"].mean()
    found["bound"] = (others.query("n == 4000")["median_se"] ** 2).mean() * 4000 / 200
    print(
        "MSE in the null design:", ", ".join(f"{k} {v:.3f}" for k, v in found.items()), end="\n\n"
    )


def print_tables():
    """The likelihood cell by cell on all its cohorts, then every method's range over the cells."""
    summary, single = (
        pd.read_csv(path, keep_default_na=False).eval("coverage = 100 * coverage")
        for path in (SUMMARY, RESULTS / "study-likelihood.csv")
    )
    cells, both = ["n", *Setting._fields], pd.concat([summary, single])
    both = both.query("method == 'likelihood'").groupby([*cells, "target"], sort=False)
    both, mse = both.apply(pooled).reset_index(), summary.groupby(["method", *cells])["mse"].mean()
    for cell, own in both.groupby(cells, sort=False):
        bias = ", ".join(f"{value:.3f}" for value in own["bias"])
        coverage = ", ".join(f"{value:.1f}" for value in own["coverage"])
        ratio = mse["likelihood", *cell] / mse["auto", *cell]
        parts = f"{cell[0]:,}", cell[1].upper(), *cell[2:], f"{bias} ({own['bias_mc'].max():.3f})"
        print("|", " | ".join([*parts, coverage, f"{ratio:.2f}", f"{own['failed'].max():g}"]), "|")
    null = pooled(both.query("covariates == 'null' and target == 'b2'"))
    print("\nCoverage:", both.groupby("n")["coverage"].mean().round(1).to_dict())
    print(f"Size: {100 - null['coverage']:.1f}% of {null['cohorts']:g} cohorts")
    print_null_design(summary, single)
    for (n, method), own in summary.groupby(["n", "method"], sort=False):
        error = own["mse"].median()
        bias = f"{own['bias'].min():.3f} to {own['bias'].max():.3f}"
        coverage = f"{own['coverage'].min():.0f} to {own['coverage'].max():.0f}"
        failed = f"{own['failed'].sum() // 2} of {own['cohorts'].sum() // 2:,}"
        print(f"| {n:,} | {method} | {bias} | {coverage} | {error:.4f} | {failed} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--alone", type=int, metavar="N")
    parser.add_argument("--again", type=int, metavar="N")
    parser.add_argument("--tables", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    if arguments.tables:
        print_tables()
    elif arguments.alone:
        run("likelihood", arguments.alone, alone)
    elif arguments.again:
        print(run("again", arguments.again, again).to_string())
    else:
        compare(arguments.rounds)


if __name__ == "__main__":
    main()
