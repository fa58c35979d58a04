"""How long other programs take over the refits of a SIMEX analysis.

Each peer runs in its own process and times itself there, after one untimed fit, so neither its
start-up nor reading the cohort is counted. The Python peers are the packages lifelines,
survival and coxdev.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter

import pandas as pd

PEERS = {
    "coxph": "R `coxph`, Breslow ties, with dfbeta residuals",
    "agreg.fit": "R `agreg.fit`, bare: no residuals",
    "prop.odds": "R `timereg::prop.odds`, `n.sim=0`, no delayed entry",
    "lifelines": "lifelines `CoxPHFitter`, model-based errors only",
    "rust": "`survival` (Rust), bare: model-based errors only",
    "rust-robust": "`survival` (Rust), with robust errors",
    "coxdev": "`coxdev`, Newton steps and dfbeta residuals",
    "core": "`jaxlbs.core` alone: the design, the solve and the influences",
}
R_PEERS = ("coxph", "agreg.fit", "prop.odds")
ROUNDS = 5
"""A shared machine's speed drifts, so we and a peer take turns. Its quickest round counts."""


@dataclass(frozen=True)
class Process:
    """A finished process: its standard output, wall and processor time, and peak resident bytes."""

    output: str
    seconds: float
    processor_seconds: float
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
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Process(output, seconds, usage.ru_utime + usage.ru_stime, peak)


def with_range(ratios: list[float]) -> str:
    """The median of the rounds, then the least and the most."""
    middle = median(ratios)
    digits = 2 if middle < 3 else 1 if middle < 30 else 0
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(middle, min(ratios), max(ratios), d=digits)


def with_cache(folder: Path | str) -> dict[str, str]:
    """An environment with this cache of programs alone: the user's would flatter first calls."""
    own = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    return own | {"JAXLBS_CACHE_DIR": str(folder)}


def time_loop(
    peer: str,
    cohort: pd.DataFrame,
    error_vars: list[float],
    fits: int,
    *,
    timed: int | None = None,
    repeats: int = 3,
    env: dict[str, str] | None = None,
) -> Loop | None:
    """The least time of `fits` refits with fresh pseudo-errors, or None if the peer is absent.

    `cohort` has columns entry, time and event, and w1, w2 and so on for each error variance.
    With `timed`, only that many fits are run.
    """
    if peer not in PEERS:
        raise ValueError(f"peer must be one of {list(PEERS)}, not {peer!r}")
    command = [sys.executable, Path(__file__).with_name("python_peers.py"), peer]
    if peer in R_PEERS:
        if not shutil.which("Rscript"):
            return None
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer]

    timed = min(timed or fits, fits)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        terms = [f"w{j + 1}" for j in range(len(error_vars))]
        cohort[["entry", "time", "event", *terms]].to_csv(path, index=False)
        process = run_process([*command, path, ",".join(map(str, error_vars)), timed, repeats], env)
    if (found := json.loads(process.output.splitlines()[-1])) is None:
        return None
    seconds = found["seconds"] * fits / timed
    return Loop(seconds, timed, process.peak, found["coef"], found["version"])
