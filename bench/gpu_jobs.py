"""The work of bench/gpu.py, each piece in a process of its own, which prints one JSON object:

python gpu_jobs.py FUNCTION JSON_ARGUMENTS [--rehearse]
"""

import contextlib
import io
import json
import statistics
import sys
import warnings
from pathlib import Path
from time import perf_counter

STARTED = perf_counter()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import jaxlbs  # noqa: E402
from jaxlbs.common import tuning  # noqa: E402

ERROR_VAR = 0.25
COLUMNS = {"time": "time", "event": "event", "entry": "entry", "progress": False}
NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "2-large-simex.ipynb"
_compilations = []


def cohort(rows, terms, model):
    """The terms beyond the second are exact, and have no effect."""
    frame = jaxlbs.simulate(rows, model=model, error_var=ERROR_VAR)
    rng = np.random.default_rng(1)
    frame = frame.assign(**{f"w{j}": rng.normal(size=rows) for j in range(3, terms + 1)})
    return frame, [f"w{j + 1}" for j in range(terms)]


def stated(errors):
    return {f"w{j + 1}": ERROR_VAR for j in range(errors)}


def device():
    own = jax.devices()[0]
    return {"platform": own.platform, "name": own.device_kind, "jax": jax.__version__}


def write_cohort(rows, terms, path):
    cohort(rows, terms, "ph")[0].to_csv(path, index=False)


def answers(rows, options, misclassified=False, on_cpu=False, errors=2):
    """The coefficients and H at three times, with their standard errors."""
    data, terms = cohort(rows, 5, options.get("model", "ph"))
    if misclassified:
        data["w3"] = 1 * (data["w3"] > 0)
        options = options | {"misclassification": {"w3": pd.DataFrame([[0.9, 0.2], [0.1, 0.8]])}}
    if "resamples" in options:  # so that these few go side by side, as many would
        tuning.MANY_SEARCHES = options["resamples"]
    if on_cpu:
        tuning.CPU_PATHS = True
    fit = jaxlbs.fit(data, terms, error_var=stated(errors), **COLUMNS, **options)
    heights = fit.transformation(data["time"].quantile([0.2, 0.5, 0.8]))
    return {
        "values": [*fit.coef, *heights["H"]],
        "se": [*fit.se, *heights["se"]],
        "compiled": len(_compilations),
    }


def timings(rows, terms, options, predict, repeats, errors=2):
    """Seconds: from the start of this process, and then the median of warm calls."""
    imported = perf_counter() - STARTED
    data, names = cohort(rows, terms, options["model"])
    fits, predictions = [], []
    for seed in range(1 + repeats):
        start = perf_counter()
        fit = jaxlbs.fit(data, names, error_var=stated(errors), seed=seed, **COLUMNS, **options)
        fits.append(perf_counter() - start)
        if predict:
            start = perf_counter()
            fit.predict_survival(data[:3])
            predictions.append(perf_counter() - start)
    found = {"first fit": imported + fits[0], "fit": statistics.median(fits[1:])}
    if predict:
        found |= {"first prediction": predictions[0]}
        found |= {"prediction": statistics.median(predictions[1:])}
    return found | {"failed": fit.solver.failed, "naive": list(fit.naive.coef)}


def command(arguments):
    """The command's JSON, and the seconds that it took with its imports."""
    from jaxlbs.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = main([*arguments, "--json"])
    if status:
        sys.exit(status)
    return json.loads(output.getvalue()) | {"seconds": perf_counter() - STARTED}


def notebook(brief):
    """Its table of timings. The cell that installs jaxlbs is left out."""
    cells = [c for c in json.loads(NOTEBOOK.read_text())["cells"] if c["cell_type"] == "code"]
    names = {}
    exec("import tempfile; from pathlib import Path", names)
    for cell in cells[1:]:
        source = "".join(cell["source"])
        exec(cell["metadata"].get("brief", source) if brief else source, names)
    return {"rows": names["timings"].to_dict("records"), "seconds": perf_counter() - STARTED}


def _count(event, _seconds, **_details):
    if event.endswith("backend_compile_duration"):
        _compilations.append(event)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    jax.monitoring.register_event_duration_secs_listener(_count)
    if "--rehearse" in sys.argv:
        tuning.CPU_PATHS = False
        tuning.FULL_CARD = 2**13  # so that a small job is cut up as a large one is
        tuning.LINES_AT_ONCE = 2**13
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
