"""A whole analysis from a new process, step by step, beside one R loop of its SIMEX refits.

    python bench/analysis.py [COHORT ...]     # whas500, or a number of simulated rows

Each cohort is analysed twice: from an empty cache of programs, and again in a second process. The
loop is 4,001 `coxph` fits of the same rows and terms, with their dfbeta residuals.
"""

import importlib
import json
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

COHORTS = ["whas500", "200", "2000"]
FITS = 4001
RELIABILITY = 0.85
TARGETS = {"empty cache": 2.5, "second process": 1.0}


def cohort(name):
    """The columns entry, time and event; w1, which has error; w2 and w3; and a binary group."""
    import numpy as np

    import jaxlbs

    if name == "whas500":
        names = {"los": "entry", "lenfol": "time", "fstat": "event", "gender": "group"}
        names |= {"bmi": "w1", "diasbp": "w2", "age": "w3"}
        return (
            jaxlbs.datasets.whas500().rename(columns=names).query("time > entry")[[*names.values()]]
        )
    rng, frame = np.random.default_rng(0), jaxlbs.simulate(int(name), design="paper")
    return frame.assign(w3=rng.normal(size=len(frame)), group=rng.integers(2, size=len(frame)))


def steps(path):
    """Does each step, and then yields its name."""
    import pandas as pd

    from jaxlbs import FitWarning, fit

    yield "import"
    warnings.simplefilter("ignore", FitWarning)
    data, terms = pd.read_csv(path), "w1 + w2 + w3"
    options = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
    error = {"error_var": {"w1": (1 - RELIABILITY) * data["w1"].var()}}
    new, times = data[["w1", "w2", "w3"]].quantile([0.25, 0.75]), data["time"].quantile([0.3, 0.6])
    fit(data, "w1 + w2", **options)
    yield "a first uncorrected fit"
    fit(data, terms, **options)
    yield "add a term"
    fit(data[data["group"] == 1], terms, **options)
    yield "fit a subgroup"
    for model in ("PH", "PO"):
        corrected = fit(data, terms, model=model, **options, **error)
        yield f"{model}: SIMEX"
        corrected.predict_survival(new, times)
        yield f"{model}: survival at two times"
        corrected.predict_survival(new)
        yield f"{model}: curves"
        corrected.predict_quantile(new)
        yield f"{model}: a quantile"
        if model == "PH":
            corrected.test_model()
            yield "PH: `test_model`"
            corrected.compare_models()
            yield "PH: `compare_models`"
    importlib.import_module("matplotlib.figure")
    yield "import Matplotlib, as the first plot or report does"
    corrected.to_html()
    yield "PO: `to_html`"
    fit(data, "w1 * group + w2 + w3", **options, **error)
    yield "PH: SIMEX with an interaction"


def time_steps(path):
    seconds, last = {}, perf_counter()
    for name in steps(path):
        seconds[name], last = perf_counter() - last, perf_counter()
    return seconds


def measure(name):
    """Columns of seconds by step, for the two processes."""
    import peers

    frame, columns = cohort(name), {}
    error_var = [(1 - RELIABILITY) * frame["w1"].var(), 0, 0]
    loop = peers.time_loop("coxph", frame, error_var, FITS, timed=max(200_000 // len(frame), 40))
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "cohort.csv"), index=False)
        environment = peers.with_cache(Path(folder, "cache"))
        for run, target in TARGETS.items():
            child = peers.run_process([sys.executable, __file__, "--child", path], environment)
            column = {step: f"{seconds:.2f}" for step, seconds in json.loads(child.output).items()}
            column["**the whole process**"] = f"**{child.seconds:.1f}**"
            column["peak memory, GB"] = f"{child.peak / 1e9:.2f}"
            column["the R loop"] = f"{loop.seconds:.1f}" if loop else "not installed"
            if loop:
                ratio = child.seconds / loop.seconds
                column["**in R loops**"] = f"**{ratio:.2f}**"
                print(f"{name}, {run}: {ratio:.2f} loops, against {target}", file=sys.stderr)
            columns[f"{name if name == 'whas500' else f'n = {int(name):,}'}, {run}"] = column
    return columns


def main(names):
    columns = {}
    for name in names:
        columns |= measure(name)
    rows = [
        [step, *(own[step] for own in columns.values())] for step in next(iter(columns.values()))
    ]
    for row in [["seconds", *columns], ["---"] * (1 + len(columns)), *rows]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(time_steps(sys.argv[2])))
    else:
        main(sys.argv[1:] or COHORTS)
