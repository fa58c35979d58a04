"""The simulation study: python bench/study.py [PART ...] [--cohorts N]

It may be stopped at any time, and resumes from bench/runs/study; delete that folder to start
afresh. Each part's summary goes to bench/results/study-PART.csv. Cohort i has seed i.
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import pandas as pd
import study_parts

import jaxlbs

RUNS = Path(__file__).parent / "runs" / "study"
RESULTS = Path(__file__).parent / "results"
BLOCK = 50
COHORTS = {
    "grid": 1000,
    "conditional": 1000,
    "printed": 50,
    "draws": 500,
    "variances": 400,
    "transformation": 400,
}
MEASURES = ["error", "se", "covered", "width", "warned"]


def saved(name, make):
    """The path of a result, which ``make`` writes if it is not there. None is left half done."""
    path = RUNS / name
    if not path.exists():
        draft = RUNS / f"draft-{name}"
        make(draft)
        draft.replace(path)
    return path


def write_records(records, seeds, path):
    rows = [row for seed in seeds for row in records(seed)]
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.7g")


def summarise(records):
    """One cell's figures, over the fits that did not fail; ``_mc`` is a Monte Carlo error."""
    kept = records.dropna(subset="error")
    error = kept["error"]
    figures = {"cohorts": len(records), "failed": len(records) - len(kept)}
    averaged = {
        "bias": error,
        "variance": (error - error.mean()) ** 2 * len(kept) / (len(kept) - 1),
        "mse": error**2,
        "coverage": kept["covered"],
    }
    for name, values in averaged.items():
        figures |= {name: values.mean(), f"{name}_mc": values.sem()}
    if "warned" in kept:
        figures["warned"] = kept["warned"].mean()
    medians = {"median_bias": error, "median_se": kept["se"], "median_width": kept["width"]}
    return pd.Series(figures | {name: values.median() for name, values in medians.items()})


def write_summary(blocks, path):
    records = pd.concat(pd.read_csv(own, keep_default_na=False, na_values=[""]) for own in blocks)
    labels = [name for name in records if name not in MEASURES]
    summary = records.groupby(labels, sort=False)[records.columns.drop(labels)].apply(summarise)
    summary = summary.astype({"cohorts": int, "failed": int}).round(4)
    summary.to_csv(path)
    return summary


def run(part, cohorts, make_records):
    """The summary of ``make_records(seed)`` over so many seeds, which is also written out."""
    RUNS.mkdir(parents=True, exist_ok=True)
    blocks = []
    for first in range(0, cohorts, BLOCK):
        make = functools.partial(write_records, make_records, range(first, first + BLOCK))
        blocks.append(saved(f"{part}-{first}.csv", make))
        summary = write_summary(blocks, RESULTS / f"study-{part}.csv")
        print(f"{part}: {first + BLOCK} cohorts", file=sys.stderr, flush=True)
    return summary


def print_table(cells):
    """A frame of text, with its index, as Markdown."""
    cells = cells.fillna("").reset_index()
    for row in [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]:
        print(f"| {' | '.join(map(str, row))} |")
    print()


def bias_and_coverage(summary):
    """Each cell as '+0.012 (95.0%)', followed by any failed fits."""
    failed = summary["failed"].map(lambda count: f" ({count} failed)" if count else "")
    coverage = (100 * summary["coverage"]).map("({:.1f}%)".format)
    return summary["bias"].map("{:+.3f} ".format) + coverage + failed


def run_parts(parts, description):
    """From the command line. A part is its cohorts, its records, and what prints its summary."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--cohorts", type=int, help=f"rounded up to a multiple of {BLOCK}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    for name in arguments.parts or parts:
        cohorts, records, show = parts[name]
        show(run(name, arguments.cohorts or cohorts, records))


if __name__ == "__main__":
    run_parts({k: (n, getattr(study_parts, k), print) for k, n in COHORTS.items()}, __doc__)
