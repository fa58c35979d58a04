"""NHANES III with its blanks, beside R's smcfcs: python bench/blanks.py FILE [TABLES ITERATIONS]

FILE is Keogh and Bartlett's extract with its blanks: the 6,519 rows of sbp1, sbp2, sex, age, smoke,
diabetes, d and t. Each analysis has a new process. smcfcs has its default of 5 tables and 10
iterations, and is skipped where R lacks it. Last, the rows are drawn again, to show time and
memory.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

FORMULA = "sbp + sex + age + smoke + diabetes"


def child(path, rows):
    import pandas as pd

    import jaxlbs

    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    survey = pd.read_csv(path)
    survey = survey.sample(int(rows), replace=True, random_state=0) if int(rows) else survey
    options = {
        "repeats": {"sbp": ["sbp1", "sbp2"]},
        "correction": "likelihood",
        "variance": "small-sample",
    }
    fit = jaxlbs.fit(survey, FORMULA, time="t", event="d", ties="breslow", **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps(f"{fit.coef.round(3).tolist()}, se {fit.se['sbp']:.3f}, {peak:.2f} GB"))


def complete_rows(path):
    """Pressure's coefficient in the rows without blanks: naive, and calibrated."""
    import pandas as pd

    import jaxlbs

    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    options = {"repeats": {"sbp": ["sbp1", "sbp2"]}, "correction": "calibration", "missing": "drop"}
    fit = jaxlbs.fit(
        pd.read_csv(path).dropna(subset="sbp1"),
        FORMULA,
        time="t",
        event="d",
        ties="breslow",
        **options,
    )
    print(f"{fit.n:,} complete rows: {fit.naive.coef['sbp']:.3f}, and {fit.coef['sbp']:.3f}")


def timed(label, command, **environment):
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    said = done.stdout.strip() if done.returncode == 0 else f"failed: {done.stderr.strip()[-200:]}"
    print(f"| {label} | {time.perf_counter() - began:.1f} | {said} |", flush=True)


def main(path, tables="5", iterations="10"):
    with tempfile.TemporaryDirectory() as cache:
        runs = [("empty cache", 0), ("second process", 0)]
        runs += [(f"{n:,} rows, {own}", n) for n in (25_000, 100_000) for own in ("first", "again")]
        for label, rows in runs:
            command = [sys.executable, __file__, "--child", path, str(rows)]
            timed(f"jaxlbs, {label}", command, JAXLBS_CACHE_DIR=cache)
    if shutil.which("Rscript"):
        timed("smcfcs", ["Rscript", Path(__file__).with_suffix(".R"), path, tables, iterations])
    complete_rows(path)


if __name__ == "__main__":
    child(*sys.argv[2:]) if "--child" in sys.argv else main(*sys.argv[1:])
