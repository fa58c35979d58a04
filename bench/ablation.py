"""The default with and without each part of its likelihood: python bench/ablation.py [COHORTS]

Each part is switched off in a process of its own, and the same cohorts are fitted with six draws.
The mixture is judged on large cohorts whose marker is far from normal, and the rest on cohorts of
200. It can be stopped and resumed, and prints the manual's table.
"""

import functools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from default import CELLS, volunteered
from study import RESULTS, RUNS, print_table, saved

import jaxlbs
from jaxlbs.core.likelihood import penalty
from jaxlbs.corrections.likelihood import searches

SMALL = {name: functools.partial(CELLS[name], 200) for name in ("PH, one noisy", "PH, skewed")}
SHAPES = ("log-normal", "bimodal", "heaped at 0")
LARGE = {shape: functools.partial(volunteered, shape, 2000) for shape in SHAPES}
PRIORS = ("bends of the log rate", "log rate", "mean", "spread", "cut", "skew")
PARTS = {"nothing": SMALL | LARGE, "mixture": LARGE} | dict.fromkeys(("bias", *PRIORS), SMALL)


def switch_off(part):
    bias, priors = penalty._bias, penalty.standard_normals

    def weakened(*given):
        """A hundred times as wide, since the parameters of the padding need some prior."""
        each = priors(*given)
        return each | {part: [values / 100 for values in each[part]]}

    searches._UNKNOWN_WITH_LINE = searches._UNKNOWN  # so that these cohorts have one to lose
    if part == "mixture":
        searches._MISFIT = np.inf
    elif part == "bias":
        penalty._bias = lambda *given: (0.0, bias(*given)[1])
    elif part in PRIORS:
        penalty.standard_normals = weakened


def child(part, cohorts, path):
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    switch_off(part)
    rows = []
    for cell, make in PARTS[part].items():
        for seed in range(int(cohorts) // (4 if cell in LARGE else 1)):
            data, formula, options, truth = make(seed)
            row = {"without": part, "cell": cell}
            try:
                fit = jaxlbs.fit(data, formula, **options, correction="likelihood-simex", draws=6)
                row |= {"error": fit.coef.iloc[0] - truth, "passes": fit.solver.passes}
                row["lost"] = fit.solver.failed
            except jaxlbs.ConvergenceError:
                pass
            rows.append(row)
    pd.DataFrame(rows).to_csv(path, index=False)


def write(part, cohorts, path):
    subprocess.run([sys.executable, __file__, "--child", part, cohorts, path], check=True)


def main(cohorts="40"):
    RUNS.mkdir(parents=True, exist_ok=True)
    paths = [
        saved(f"ablation-{part}-{cohorts}.csv", functools.partial(write, part, cohorts))
        for part in PARTS
    ]
    cells = pd.concat(map(pd.read_csv, paths)).groupby(["without", "cell"], sort=False)
    found = cells.agg(
        cohorts=("error", "size"),
        failed=("error", lambda error: error.isna().sum()),
        lost_draws=("lost", "sum"),
        bias=("error", "mean"),
        mse=("error", lambda error: (error**2).mean()),
        passes=("passes", "mean"),
    ).round(4)
    found.to_csv(RESULTS / "ablation.csv")
    print_table(found.astype(str))


if __name__ == "__main__":
    child(*sys.argv[2:]) if "--child" in sys.argv else main(*sys.argv[1:])
