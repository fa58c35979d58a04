"""How long other programs take over the refits of a SIMEX analysis.

Each peer runs in its own process and times itself there, after one untimed fit, so neither its
start-up nor reading the cohort is counted. `speed.py` sets these times beside those of jaxlbs.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

PEERS = {
    "coxph": "R `coxph`, Breslow ties, with dfbeta residuals",
    "agreg.fit": "R `agreg.fit`, bare: no residuals",
    "prop.odds": "R `timereg::prop.odds`, `n.sim=0`, no delayed entry",
    "lifelines": "lifelines `CoxPHFitter`, model-based errors only",
}


@dataclass(frozen=True)
class Process:
    """A finished process: its standard output, wall time and peak resident bytes."""

    output: str
    seconds: float
    peak: int


@dataclass(frozen=True)
class Loop:
    """A peer's loop: `seconds` is for all the fits asked for, scaled up from `timed` of them."""

    seconds: float
    timed: int
    peak: int
    naive_coef: list[float]
    version: str


def run_process(command: list, env: dict[str, str] | None = None) -> Process:
    """Run a command to its end, on Linux or macOS. If it fails, raise with its standard error.

    Linux starts a child's peak memory at its parent's, so callers must stay small.
    """
    with tempfile.TemporaryFile("w+") as errors:
        start = perf_counter()
        with subprocess.Popen(
            [str(part) for part in command],
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            env=env,
        ) as child:
            output = child.stdout.read()
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        seconds = perf_counter() - start
        if child.returncode:
            errors.seek(0)
            raise RuntimeError(f"{child.args} exited with {child.returncode}:\n{errors.read()}")
    return Process(output, seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def time_loop(
    peer: str,
    cohort: pd.DataFrame,
    error_var: float,
    fits: int,
    *,
    timed: int | None = None,
    repeats: int = 3,
) -> Loop | None:
    """The median time of `fits` refits with fresh pseudo-errors, or None if the peer is absent.

    `cohort` has columns entry, time, event, w1 and w2. With `timed`, only that many are run.
    """
    if peer not in PEERS:
        raise ValueError(f"peer must be one of {list(PEERS)}, not {peer!r}")
    if peer == "lifelines":
        present, command = find_spec("lifelines"), [sys.executable, __file__]
    else:
        present = shutil.which("Rscript")
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer]
    if not present:
        return None

    timed = min(timed or fits, fits)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        cohort[["entry", "time", "event", "w1", "w2"]].to_csv(path, index=False)
        process = run_process([*command, path, error_var, timed, repeats])
    if (found := json.loads(process.output.splitlines()[-1])) is None:
        return None
    seconds = found["seconds"] * fits / timed
    return Loop(seconds, timed, process.peak, found["coef"], found["version"])


def _lifelines_loop(cohort: pd.DataFrame, error_var: float, fits: int, repeats: int) -> dict:
    import lifelines

    rng = np.random.default_rng(0)

    def refit(zeta: float) -> list[float]:
        data = cohort.copy()
        data[["w1", "w2"]] += rng.normal(0, np.sqrt(zeta * error_var), (len(data), 2))
        return (
            lifelines.CoxPHFitter().fit(data, "time", "event", entry_col="entry").params_.tolist()
        )

    naive, seconds = refit(0), []
    for _ in range(repeats):
        start = perf_counter()
        for zeta in np.resize(np.arange(1, 9) / 4, fits):
            refit(zeta)
        seconds.append(perf_counter() - start)
    version = f"lifelines {lifelines.__version__}"
    return {"seconds": statistics.median(seconds), "coef": naive, "version": version}


if __name__ == "__main__":
    path, error_var, fits, repeats = sys.argv[1:]
    print(json.dumps(_lifelines_loop(pd.read_csv(path), float(error_var), int(fits), int(repeats))))
