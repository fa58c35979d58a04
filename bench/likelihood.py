"""The likelihood on the cohorts of `jaxlbs.simulate`: python bench/likelihood.py [--others]

A round is 30 more cohorts of 200 rows, 10 of 1,000 and 5 of 4,000 in each setting. The likelihood's
summary goes to bench/results/likelihood.csv. `--others` fits the same cohorts by every other
correction, for other-corrections.csv. Both can be stopped, and resume from bench/runs/study.
`--tables` prints the manual's tables.
"""

import argparse
import functools
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from study import RESULTS, RUNS, saved, write_summary
from study_grid import DRAWS, ZETAS, attempt, extrapolated, own_warning, record

import jaxlbs

ERROR = 0.75
COHORTS = {200: 30, 1000: 10, 4000: 5}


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

    def fits(self, n, seed, part):
        """The likelihood's fit of one cohort, or those of the other corrections; or None."""
        cohort = self.cohort(n, seed)
        options = {name: name for name in ("time", "event", "entry")}
        options |= {"model": self.model, "error_var": cohort.attrs["error_var"], "seed": seed}
        paper = self.design == "paper"
        options |= {"sampling": "left-truncated"} if paper else {"estimator": "composite"}
        fit = functools.partial(attempt, jaxlbs.fit, cohort, ["w1", "w2"], **options)
        if part == "likelihood":
            yield "likelihood", fit(correction="likelihood")
            return
        simex = fit(draws=DRAWS[self.model], zetas=ZETAS, extrapolant="quadratic")
        yield "naive", simex and simex.naive
        yield "quadratic", simex
        yield "auto", simex and extrapolated(simex, "auto")
        if self.model == "ph":
            yield "conditional score", fit(correction="conditional-score", variance="small-sample")
        yield "calibration", fit(correction="calibration")

    def records(self, n, seed, part):
        for method, fit in self.fits(n, seed, part):
            found = fit.table()[["coef", "se", "lower", "upper"]].values if fit else [(), ()]
            for term, truth, numbers in zip(("b1", "b2"), self.truth, found, strict=True):
                labels = {"n": n, **self._asdict(), "method": method, "target": term}
                yield record(labels, truth, *numbers) | {"warned": own_warning(fit)}


SETTINGS = [
    Setting("ph", "stationary", "normal"),
    Setting("ph", "paper", "normal"),
    Setting("ph", "stationary", "null"),
    Setting("po", "paper", "null"),
    Setting("ph", "paper", "skewed"),
    Setting("po", "stationary", "skewed"),
]


def write_round(part, number, path):
    rows, seeds = [], itertools.count(1000 * number)
    for (n, cohorts), setting in itertools.product(COHORTS.items(), SETTINGS):
        for seed in itertools.islice(seeds, cohorts):
            rows += setting.records(n, seed, part)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.7g")


def run_rounds(part, rounds):
    done = []
    for number in range(rounds):
        make = functools.partial(write_round, part, number)
        done.append(saved(f"{part}-round-{number}.csv", make))
        write_summary(done, RESULTS / f"{part}.csv")
        print(f"round {number}", flush=True)


def print_tables():
    """The likelihood cell by cell, and then every method's range over the cells."""
    own, others = (
        pd.read_csv(RESULTS / f"{part}.csv", keep_default_na=False).eval(
            "coverage = 100 * coverage"
        )
        for part in ("likelihood", "other-corrections")
    )
    cells, summary = ["n", *Setting._fields], pd.concat([own, others])
    mse = summary.groupby(["method", *cells])["mse"].mean()
    for cell, rows in own.groupby(cells, sort=False):
        bias = ", ".join(f"{value:.3f}" for value in rows["bias"])
        coverage = ", ".join(f"{value:.1f}" for value in rows["coverage"])
        ratio = mse["likelihood", *cell] / mse["auto", *cell]
        parts = f"{cell[0]:,}", cell[1].upper(), *cell[2:], f"{bias} ({rows['bias_mc'].max():.3f})"
        print("|", " | ".join([*parts, coverage, f"{ratio:.2f}", f"{rows['failed'].max():g}"]), "|")
    print("\nCoverage:", own.groupby("n")["coverage"].mean().round(1).to_dict())
    null = own.query("covariates == 'null' and target == 'b2'")
    size = 100 - np.average(null["coverage"], weights=null["cohorts"])
    print(f"Size: {size:.1f}% of {null['cohorts'].sum()} cohorts")
    print(f"Warned: {np.average(own['warned'], weights=own['cohorts']):.1%}\n")
    for (n, method), rows in summary.sort_values("n", kind="stable").groupby(
        ["n", "method"], sort=False
    ):
        bias = f"{rows['bias'].min():.3f} to {rows['bias'].max():.3f}"
        coverage = f"{rows['coverage'].min():.0f} to {rows['coverage'].max():.0f}"
        failed = f"{rows['failed'].sum() // 2} of {rows['cohorts'].sum() // 2:,}"
        print(f"| {n:,} | {method} | {bias} | {coverage} | {rows['mse'].median():.4f} | {failed} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--others", action="store_true")
    parser.add_argument("--tables", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    if arguments.tables:
        print_tables()
    else:
        run_rounds("other-corrections" if arguments.others else "likelihood", arguments.rounds)


if __name__ == "__main__":
    main()
