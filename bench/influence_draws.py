"""How far the standard errors of H move because its direct influences use only the first draws."""

import warnings
from unittest.mock import patch

import numpy as np

import jaxlbs
from jaxlbs.corrections.refits import baseline

CASES = [(200, "po", "paper", 16_384), (200, "ph", "stationary", 16_384)]


def standard_errors(n, model, design, draws):
    cohort = jaxlbs.simulate(n, model=model, design=design, error_var=0.5)
    options = {"time": "time", "event": "event", "entry": "entry", "model": model, "draws": draws}
    options |= {"estimator": "weighted", "extrapolant": "quadratic"}
    options["sampling"] = "left-truncated" if design == "paper" else "length-biased"
    fit = jaxlbs.fit(cohort, "w1 + w2", error_var=cohort.attrs["error_var"], **options)
    return fit.transformation()["se"].to_numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    for case in CASES:
        capped = standard_errors(*case)
        with patch.object(baseline, "_DRAWS", case[-1]):
            gap = np.abs(capped / standard_errors(*case) - 1)
        print(*case, f"median {np.median(gap):.2%}, largest {gap.max():.2%}", flush=True)
