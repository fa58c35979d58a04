"""Time SIMEX refits by survivalGPU, and print one JSON object. Run by gpu.py as

    python gpu_peer.py COHORT.csv ERROR_VARS BATCH [BATCH ...]

It fits a batch of Cox models at once, with model-based errors only. Only its `fit` is timed, after
one that is not. The batch size with the least time a fit counts. Prints null if it is absent.
"""

import json
import sys
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from time import perf_counter
from unittest.mock import MagicMock

import numpy as np
import pandas as pd


def main(path, error_vars, *batches):
    try:
        installed = f"survivalGPU {version('survivalgpu')}"
    except PackageNotFoundError:
        return None
    if find_spec("pykeops") is None:  # it is imported, but only another model uses it
        sys.modules |= {"pykeops": MagicMock(), "pykeops.torch": MagicMock()}
    from survivalgpu import CoxPHSurvivalAnalysis

    cohort, rng = pd.read_csv(path), np.random.default_rng(0)
    sd = np.sqrt(np.array(error_vars.split(","), float))
    w = cohort[[f"w{j + 1}" for j in range(len(sd))]].to_numpy()
    # It takes whole times. Only the event times' order matters, so we give it the fewest.
    times, event = np.unique(cohort["time"][cohort["event"] == 1]), cohort["event"].to_numpy(int)
    start, stop = (np.searchsorted(times, cohort[name], "right") for name in ("entry", "time"))
    used = start < stop

    def refit(fits):
        zetas = np.resize(np.arange(9) / 4, fits)[:, None, None]
        moved = (w + np.sqrt(zetas) * sd * rng.standard_normal((fits, *w.shape)))[:, used]
        rows = {"start": start, "stop": stop, "event": event}
        rows = {name: np.tile(column[used], fits) for name, column in rows.items()}
        model = CoxPHSurvivalAnalysis(ties="breslow", dtype=np.float64)
        began = perf_counter()
        model.fit(np.vstack(moved), **rows, batch=np.repeat(np.arange(fits), used.sum()))
        return (perf_counter() - began) / fits, model.coef_[0]

    naive = refit(2)[1]
    each = {int(fits): refit(int(fits))[0] for fits in batches}
    best = min(each, key=each.get)
    return {"seconds a fit": each[best], "batch": best, "coef": list(naive), "version": installed}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:]), default=float))
