"""A whole analysis from a new process, step by step, beside one R loop of its SIMEX refits.

    python bench/analysis.py [COHORT ...]     # whas500, or a number of simulated rows

Each cohort is analysed from an empty cache of programs, and again in a second process. A third
process fits by the default correction, from an empty cache. The loop is 4,001 `coxph` fits of the
same rows and terms, with their dfbeta residuals. All take turns, in rounds. Our times are the
medians, and the loop's is the least.
"""

import importlib
import itertools
import json
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median
from time import perf_counter

COHORTS = ["whas500"]
FITS = 4001
RELIABILITY = 0.85
RUNS = ("empty cache", "second process", "default")
IN_LOOPS = {"import and a first fit": ["import", "a first fit"], "add a term": ["add a term"]}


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


def steps(path, run):
    """Does each step, and then yields its name."""
    import pandas as pd

    from jaxlbs import FitWarning, fit

    yield "import"
    warnings.simplefilter("ignore", FitWarning)
    data, terms = pd.read_csv(path), "w1 + w2 + w3"
    options = {"time": "time", "event": "event", "entry": "entry", "ties": "breslow"}
    error = {"error_var": {"w1": (1 - RELIABILITY) * data["w1"].var()}}
    new, times = data[["w1", "w2", "w3"]].quantile([0.25, 0.75]), data["time"].quantile([0.3, 0.6])
    if run == "default":
        options |= error
    error |= {"correction": "simex", "extrapolant": "quadratic"}
    fit(data, "w1 + w2", **options)
    yield "a first fit"
    fit(data, terms, **options)
    yield "add a term"
    fit(data[data["group"] == 1], terms, **options)
    yield "fit a subgroup"
    if run == "default":
        yield from with_listed_values(fit, data, options)
        return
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


def with_listed_values(fit, data, options):
    """A spline in the marker, and a category with blanks."""
    data = data.assign(kind=data["group"].map({0: "a", 1: "b"}).mask(data.index % 4 == 0))
    formulas = {"a spline": "cr(w1, df=3, constraints='center') + w2", "blanks": "w1 + kind"}
    for name, formula in formulas.items():
        fit(data, formula, **options, missing="model")
        yield f"a first fit with {name}"
        fit(data, f"{formula} + w3", **options, missing="model")
        yield f"add a term to {name}"


def time_steps(path, run):
    """Seconds by step; and last, those in which XLA was compiling in any thread."""
    seconds, last, spans = {}, perf_counter(), []

    def note(event, start, end, **_):
        spans.extend([(start, end)] * event.endswith("backend_compile_duration"))

    for name in steps(path, run):
        seconds[name], last = perf_counter() - last, perf_counter()
        if name == "import":
            sys.modules["jax"].monitoring.register_event_time_span_listener(note)
    ends = itertools.accumulate((end for _, end in sorted(spans)), max, initial=0)
    pairs = zip(sorted(spans), ends, strict=False)
    compiling = sum(max(end - max(start, reached), 0) for (start, end), reached in pairs)
    return seconds | {"of all that, XLA compiling": compiling}


def one_round(frame):
    """The R loop, or None; and then the three processes."""
    import peers

    error_var = [(1 - RELIABILITY) * frame["w1"].var(), 0, 0]
    loop = peers.time_loop("coxph", frame, error_var, FITS, timed=max(200_000 // len(frame), 40))
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "cohort.csv"), index=False)
        command = [sys.executable, __file__, "--child", path]
        processes = [
            peers.run_process([*command, run], peers.with_cache(Path(folder, cache)))
            for run, cache in zip(RUNS, ["one", "one", "other"], strict=True)
        ]
    return loop, *processes


def measure(name):
    """Columns of seconds by step, for each process."""
    import peers

    frame, columns = cohort(name), {}
    loops, *processes = zip(*(one_round(frame) for _ in range(peers.ROUNDS)), strict=True)
    for run, children in zip(RUNS, processes, strict=True):
        times = [json.loads(child.output) for child in children]
        column = {step: f"{median(own[step] for own in times):.2f}" for step in times[0]}
        column["**the whole process**"] = f"**{median(child.seconds for child in children):.1f}**"
        column["peak memory, GB"] = f"{max(child.peak for child in children) / 1e9:.2f}"
        column["the R loop"] = "not installed"
        if all(loops):
            least = min(loop.seconds for loop in loops)
            ratio = peers.with_range([child.seconds / least for child in children])
            column |= {"the R loop": f"{least:.1f}", "**in R loops**": f"**{ratio}**"}
            for label, parts in IN_LOOPS.items():
                seconds = median(sum(own[step] for step in parts) for own in times)
                column[f"{label}, in R loops"] = f"{seconds / least:.2g}"
        if run != "default":
            share = median(own["PO: survival at two times"] / own["PO: SIMEX"] for own in times)
            column["PO: the first prediction over the fit"] = f"{share:.2f}"
        columns[f"{name if name == 'whas500' else f'n = {int(name):,}'}, {run}"] = column
    return columns


def main(names):
    columns = {}
    for name in names:
        columns |= measure(name)
    rows = [
        [step, *(own.get(step, "") for own in columns.values())]
        for step in dict.fromkeys(step for own in columns.values() for step in own)
    ]
    for row in [["seconds", *columns], ["---"] * (1 + len(columns)), *rows]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(time_steps(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or COHORTS)
