"""Each piece of tuning, with and without: python bench/tuning.py [ROUNDS [PIECE ...]]

A piece is switched off in `jaxlbs.common.tuning`, in a new process with no stored programs. The two
take turns, and a time is the least over the rounds. It can be stopped and resumed.
"""

import functools
import json
import os
import subprocess
import sys

import pandas as pd
from speed import Job, time_job
from study import RESULTS, RUNS, print_table, saved

from jaxlbs.common import tuning

NEVER = 2**62
PIECES = {  # what switches it off, the job that it serves, and which of the job's times
    "FEW": (0, Job(), "warm"),
    "TILED_CELLS": (range(0), Job("po"), "warm"),
    "POOLED_R": (0, Job("po"), "warm"),
    "OWN_LOGARITHMS": (False, Job("po"), "warm"),
    "RUNNING_CELLS": (NEVER, Job(), "warm"),
    "RUNNING_WIDTH": (NEVER, Job(), "warm"),
    "BRIEF_WORK": (0, Job("po"), "warm"),
    "EXTENDED_SOLUTIONS": (1, Job("po"), "warm"),
    "SCARCE_CORES": (0, Job(n=100_000, draws=0), "warm"),
    "COMMON_ROWS": (0, Job(draws=0), "subgroup"),
    "WIDE_VECTORS": ({}, Job("po"), "warm"),
    "PAUSE_COLLECTION": (False, Job("po", repeats=0), "first"),
    "OLD_EMITTERS": ({}, Job(repeats=0), "first"),
}


def child(name, state):
    off, job, which = PIECES[name]
    if state == "without":
        setattr(tuning, name, off)
    found = time_job(job)
    if which == "subgroup":
        found["subgroup"] = time_job(Job(n=120, draws=0, repeats=0))["first"]
    print(json.dumps(found))


def write(name, state, path):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, __file__, "--child", name, state]
    path.write_bytes(subprocess.check_output(command, env=environment))


def seconds(name, state, number):
    _, job, which = PIECES[name]
    label = f"{name}-{state}" if state == "without" or which == "subgroup" else f"{job!r}"
    path = saved(f"tuning-{label}-{number}.json", functools.partial(write, name, state))
    return {"piece": name, "job": f"{job}: {which}", state: json.loads(path.read_text())[which]}


def main(rounds=3, *names):
    RUNS.mkdir(parents=True, exist_ok=True)
    rows = [
        seconds(name, state, number)
        for number in range(int(rounds))
        for name in names or PIECES
        for state in ("with", "without")
    ]
    found = pd.DataFrame(rows).groupby(["piece", "job"], sort=False).min()
    found = found.assign(ratio=found["without"] / found["with"]).round(3)
    if not names:
        found.to_csv(RESULTS / "tuning.csv")
    print_table(found)


if __name__ == "__main__":
    child(*sys.argv[2:]) if "--child" in sys.argv else main(*sys.argv[1:])
