"""Time a loop of SIMEX refits by one Python peer, and print one JSON object. Run by peers.py as

    python python_peers.py PEER COHORT.csv ERROR_VARS FITS REPEATS

Prints null if the peer's package is not installed.
"""

import json
import sys
from importlib.metadata import PackageNotFoundError, version
from time import perf_counter

import numpy as np
import pandas as pd


def lifelines(entry, time, event):
    from lifelines import CoxPHFitter

    def refit(w):
        data = pd.DataFrame(w).rename(columns=str).assign(entry=entry, time=time, event=event)
        return CoxPHFitter().fit(data, "time", "event", entry_col="entry").params_

    return refit


def rust(entry, time, event, robust=False):
    from survival.regression import coxph_fit

    options = {"entry": entry, "method": "breslow"}
    options |= {"robust": True, "cluster": np.arange(len(time), dtype=np.int32)} if robust else {}
    return lambda w: coxph_fit(time, event, w, **options).coefficients


def coxdev(entry, time, event):
    """It gives derivatives, so the Newton steps are ours. Its set-up is repeated for each fit."""
    from coxdev import CoxDeviance

    def refit(w):
        deviance = CoxDeviance(time, event, start=entry, tie_breaking="breslow")
        coef, step = np.zeros(w.shape[1]), np.inf
        while np.abs(step).max() > 1e-8:
            score = w @ coef
            gradient = w.T @ deviance(score).gradient / 2
            inverse = np.linalg.inv(w.T @ (deviance.information(score) @ w))
            coef = coef - (step := inverse @ gradient)
        deviance.score_residuals(w @ coef, w) @ inverse
        return coef

    return refit


def bare_core(entry, time, event):
    """Our own core, doing just what `coxdev` does: no checks of the data, and no test of entry."""
    import jax

    from jaxlbs import core
    from jaxlbs.core.influences import gradients

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def with_influences(design, x):
        def coef(weights):
            return (core.solve(core.logarithmic(0), design, x, weights).coef,) * 2

        return gradients(coef, np.ones(len(x)))

    def refit(w):
        rows = np.argsort(time)
        design = core.design("left-truncated", time[rows], event[rows], entry[rows])
        return jax.block_until_ready(with_influences(design, w[rows]))[1]

    return refit


PEERS = {
    "lifelines": ("lifelines", lifelines),
    "rust": ("survival", rust),
    "rust-robust": ("survival", lambda *outcome: rust(*outcome, robust=True)),
    "coxdev": ("coxdev", coxdev),
    "core": ("jaxlbs", bare_core),
}


def main(peer, path, error_vars, fits, repeats):
    package, prepare = PEERS[peer]
    try:
        installed = f"{package} {version(package)}"
    except PackageNotFoundError:
        return None
    cohort, rng = pd.read_csv(path), np.random.default_rng(0)
    entry, time, event = (cohort.pop(name).to_numpy() for name in ("entry", "time", "event"))
    refit, w = prepare(entry, time, event.astype(np.int32)), np.ascontiguousarray(cohort, float)
    sd, naive, seconds = np.sqrt(np.array(error_vars.split(","), float)), refit(w), []
    for _ in range(int(repeats)):
        start = perf_counter()
        for zeta in np.resize(np.arange(1, 9) / 4, int(fits)):
            refit(w + np.sqrt(zeta) * sd * rng.standard_normal(w.shape) if sd.any() else w)
        seconds.append(perf_counter() - start)
    return {"seconds": min(seconds), "coef": list(map(float, naive)), "version": installed}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
