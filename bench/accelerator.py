"""Compile every program of a whole analysis for Colab's T4, and read what each holds.

    pip install . "jax[cuda13]==0.11.2"     # 3 GB; the script uses private parts of this version
    python bench/accelerator.py [ROWS ...]

No GPU is needed, and no replicate is solved: each chunk returns made-up numbers of the right shape,
so that the analysis goes on to its next program. The exit status is 1 if XLA assigns a program more
memory than was planned, or than the card has. Rows are kept in results/accelerator.csv, and a run
resumes from them: delete the file to start again. To run the programs on a card, see gpu.py.

A *wait* is a branch, or the test of a loop of unknown length, whose answer the host must fetch.
Kernels and waits are counted in the program's text, so those in a loop count once.
"""

import contextlib
import csv
import itertools
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from time import process_time
from unittest.mock import patch

WORKSPACE = 1e8  # the bytes that its libraries take, outside the budget
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import jaxlbs  # noqa: E402
from jaxlbs.common import tuning  # noqa: E402
from jaxlbs.core.simex.replicates import solve_chunk  # noqa: E402
from jaxlbs.corrections.likelihood import passes, searches  # noqa: E402
from jaxlbs.execution import machine, plan, runner, store  # noqa: E402

RESULTS = Path(__file__).with_name("results") / "accelerator.csv"
CARD = 15_828_320_256
JAX_SHARE = 0.75  # of the card, which JAX takes for itself by default
T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 64 * 1024,
    "shared_memory_per_core": 64 * 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 320_064_000_000,
    "l2_cache_size": 2**22,
    "device_memory_size": CARD,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}
MISTAKES = pd.DataFrame([[0.9, 0.2], [0.1, 0.8]])
ANALYSES = {
    "the default correction": {"correction": "auto", "sampling": "left-truncated"},
    "PO, B = 500": {"model": "po", "sampling": "left-truncated"},
    "PH, B = 100,000": {"draws": 100_000, "variance": "bootstrap"},
    "PO, B = 100,000": {"model": "po", "draws": 100_000, "variance": "bootstrap"},
    "PH, conditional score": {"correction": "conditional-score", "sampling": "left-truncated"},
    "PH, calibration": {"correction": "calibration", "sampling": "left-truncated", "ties": "efron"},
    "PO, calibration": {"model": "po", "correction": "calibration"},
    "PH, likelihood": {"correction": "likelihood"},
    "PO, likelihood": {"model": "po", "correction": "likelihood"},
    "PH, likelihood, bootstrap": {"correction": "likelihood", "variance": "bootstrap"},
    "PH, misclassified": {"sampling": "left-truncated", "misclassification": {"group": MISTAKES}},
}
COLUMNS = ["n", "analysis", "program", "replicates", "planned GB", "assigned GB"]
COLUMNS += ["kernels", "waits", "MB from the host", "MB of results", "compile CPU s"]


def analyse(n, options):
    cohort = jaxlbs.simulate(n, design="stationary", model=options.get("model", "ph"))
    columns = {"time": "time", "event": "event", "entry": "entry", "progress": False}
    options = {"sampling": "length-biased", "correction": "simex"} | options
    options |= {"estimator": "weighted"} if options["sampling"] == "length-biased" else {}
    cohort["group"] = np.arange(n) % 2
    terms = ["w1", "w2", *options.get("misclassification", ())]
    fit = jaxlbs.fit(cohort, terms, error_var={"w1": 0.25, "w2": 0.25}, **columns, **options)
    return fit, fit.transformation(cohort["time"].quantile([0.3, 0.6]))


def card():
    """A device that can only be compiled for."""
    from jax._src import xla_bridge

    xla_bridge._discover_and_register_pjrt_plugins()
    facts = " ".join(f"{name}: {value}" for name, value in T4.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "T4" '
    target += "dnn_version_info { major: 9 minor: 10 }"
    topology = xla_bridge._topology_factories["cuda"]("t4", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])


def kernels_and_waits(text):
    launches = re.findall(r" (?:fusion|custom-call|copy|sort)\(", text)
    branches = re.findall(r" (?:while|conditional)\(.*", text)
    return len(launches), sum("known_trip_count" not in line for line in branches)


def megabytes(leaves):
    return f"{sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) / 1e6:.2f}"


class Compiler:
    """Stands in for an accelerator. `rows` gets a line for each program that is new to it."""

    def __init__(self):
        self.card, self.seen, self.rows, self.job = card(), set(), [], None

    def compile(self, name, function, arguments, replicates="", planned=None):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype), arguments
        )
        if (key := (name, repr(shapes), repr(function))) in self.seen:
            return
        self.seen.add(key)
        lowered = jax.jit(function, in_shardings=self.card).lower(*shapes)
        with tempfile.TemporaryDirectory() as folder:
            start = process_time()
            lowered.compile({"xla_dump_to": folder, "xla_dump_hlo_as_text": True})
            seconds = process_time() - start
            text, buffers = (
                next(Path(folder).glob(f"*after_optimizations{end}.txt")).read_text()
                for end in ("", "-buffer-assignment")
            )
        assigned = sum(map(int, re.findall(r"^allocation \d+: size (\d+)", buffers, re.M)))
        planned = "" if planned is None else f"{planned / 1e9:.3f}"
        sent = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray)]
        row = [name, replicates, planned, f"{assigned / 1e9:.3f}", *kernels_and_waits(text)]
        row += [megabytes(sent), megabytes(jax.tree.leaves(lowered.out_info)), f"{seconds:.0f}"]
        self.rows.append(row)
        print(*row, sep=" | ", file=sys.stderr, flush=True)

    def plan(self, job):
        self.job = job
        return plan.plan(job)

    def solve_chunk(self, data, chunk, shared, effort=None, **static):
        job, solver, size = self.job, static["solver"], chunk.wanted.size
        direct = getattr(shared, "functionals", ()) is None
        name = "β" if shared is None else "H" if direct else "H, by autodiff"
        name = "resamples" if "weights" in chunk.by_draw else name
        function = jax.tree_util.Partial(solve_chunk, **static)
        at_once = size if chunk.extension is None else chunk.wanted.shape[1]
        planned = WORKSPACE + at_once * plan.replicate_bytes(job, solver)
        planned += 0 if chunk.extension is None else size * plan._kept_bytes(job)
        self.compile(name + ", retry" * solver.safe, function, (data, chunk, shared), size, planned)
        rng = np.random.default_rng(0)
        output = jax.tree.map(
            lambda like: rng.uniform(0.1, 0.2, like.shape).astype(like.dtype),
            jax.eval_shape(function, data, chunk, shared),
        )
        output.solution.status[0, 0] = name == "β" and chunk.wanted.sum() > 1 and not solver.safe
        return jax.device_put(output)

    @contextlib.contextmanager
    def installed(self):
        replicates, for_cpu = runner.Runner.replicates, store._compile

        def other(_, flat, leaves, effort):
            name = flat.__name__
            if jax.config.jax_default_device is None:  # else it is meant for the host
                self.compile(name.strip("_").replace("_", " "), flat, leaves)
            if name == "reweighted":  # its searches would take minutes on a CPU
                coef, status = jax.eval_shape(flat, *leaves)
                return lambda near, *_: (near * np.ones(coef.shape), np.zeros(status.shape))
            if name == "_add_chunk":  # so would these sums; and now autodiff is compiled
                return lambda total, *_: total + 1
            return for_cpu(None, flat, leaves, "some")

        with contextlib.ExitStack() as stack:
            for where, name, value in [
                (tuning, "CPU_PATHS", False),
                (machine, "memory", lambda _: JAX_SHARE * CARD),
                (runner, "plan", self.plan),
                (runner, "solve_chunk", self.solve_chunk),
                (runner.Runner, "replicates", lambda *a: itertools.islice(replicates(*a), 1)),
                (searches, "compile_ahead", lambda *_: None),
                (passes, "compile_ahead", lambda *_: None),
                (store, "_load", lambda *_: None),
                (store, "_compile", other),
            ]:
                stack.enter_context(patch.object(where, name, value))
            yield


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, row))} |")


def compile_all(sizes):
    rows = list(csv.reader(RESULTS.read_text().splitlines()))[1:] if RESULTS.exists() else []
    compiler = Compiler()
    for n, name in itertools.product(sizes, ANALYSES):
        if not any(row[:2] == [str(n), name] for row in rows):
            with compiler.installed():
                analyse(n, ANALYSES[name])
            rows += [[str(n), name, *row] for row in compiler.rows]
            compiler.rows.clear()
            with RESULTS.open("w", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
    table(COLUMNS, rows)
    return all(float(row[5]) <= min(float(row[4] or "inf"), JAX_SHARE * CARD / 1e9) for row in rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sizes = [int(size) for size in sys.argv[1:]] or [200, 20_000]
    sys.exit(int(not compile_all(sizes)))
