"""Speed, scale and memory of jaxlbs beside its peers, as Markdown tables.

    python bench/speed.py                # every section
    python bench/speed.py warm process   # some of them
    python bench/speed.py --quick        # tiny sizes: checks the script, and measures nothing

Standard errors are included in every time. Each measurement has a process of its own, on
whichever device JAX finds there. Absent peers are skipped.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
import pandas as pd
import peers

import jaxlbs

ERROR_VAR = 0.5
LEVELS = 8  # of zeta, beside the naive fit
MODELS = ("ph", "po")
GB = 1e9
AVX512 = Path("/proc/cpuinfo").exists() and "avx512f" in Path("/proc/cpuinfo").read_text()
# Each peer's model, the fits timed (a slow peer is scaled up from fewer) and the ratio to reach.
PEER_PLAN = {
    "coxph": ("ph", 1000, 150 if AVX512 else 110),
    "agreg.fit": ("ph", None, 5),
    "lifelines": ("ph", 24, None),
    "rust": ("ph", None, 10),
    "rust-robust": ("ph", None, None),
    "prop.odds": ("po", 40, 400 if AVX512 else 280),
}


@dataclass(frozen=True)
class Job:
    """One call of `jaxlbs.fit`, by default the paper's job. With no draws it is a naive fit."""

    model: str = "ph"
    n: int = 200
    p: int = 2
    draws: int = 500
    design: str = "paper"
    sampling: str = "left-truncated"
    dtype: str = "float64"
    repeats: int = 7
    formula: str | None = None  # of w1, which then alone has error, and w2

    @property
    def fits(self) -> int:
        return 1 + LEVELS * self.draws

    def cohort(self) -> pd.DataFrame:
        """The simulated cohort; covariates beyond the second are exact and have no effect."""
        frame = jaxlbs.simulate(self.n, design=self.design, model=self.model, error_var=ERROR_VAR)
        rng = np.random.default_rng(1)
        return frame.assign(**{f"w{j}": rng.normal(size=self.n) for j in range(3, self.p + 1)})

    def __str__(self) -> str:
        size = f"n = {self.n:,}" + (f", p = {self.p}" if self.p != 2 else "")
        simex = f"B = {self.draws:,}" if self.draws else "one fit"
        terms = f"`{self.formula}`" if self.formula else self.sampling
        return f"{self.model.upper()}, {terms}, {size}, {simex}"


def time_job(job: Job) -> dict:
    """In a child process: the first call, then the median of warm calls with other seeds."""
    import jax

    cohort, fit = job.cohort(), jaxlbs.fit
    covariates = job.formula or " + ".join(f"w{j + 1}" for j in range(job.p))
    options = {"time": "time", "event": "event", "entry": "entry", "progress": False}
    options |= {"model": job.model, "sampling": job.sampling, "dtype": job.dtype}
    options |= {"estimator": "weighted"} if job.sampling == "length-biased" else {}
    if job.draws:
        error_prone = ["w1"] if job.formula else ["w1", "w2"]
        options |= {"error_var": dict.fromkeys(error_prone, ERROR_VAR), "draws": job.draws}
        options |= {"extrapolant": "quadratic"}
    seconds, found = [], {}
    with warnings.catch_warnings(record=True) as caught:
        for seed in range(1 + job.repeats):
            start = perf_counter()
            result = fit(cohort, covariates, seed=seed, **options)
            coef, se = result.coef.tolist(), result.se.tolist()
            seconds.append(perf_counter() - start)
            if seed == 0:
                found = {"coef": coef, "se": se, "passes": float(result.solver.passes)}
                found["naive"] = result.naive.coef.tolist() if job.draws else coef
    return found | {
        "first": seconds[0],
        "warm": median(seconds[1:]) if job.repeats else None,
        "quickest": min(seconds[1:], default=None),
        "device_peak": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "warnings": sorted({str(warning.message) for warning in caught}),
    }


def probe_device() -> dict:
    """In a child process, so that this one never starts JAX."""
    import jax

    return {"device": f"{jax.device_count()} × {jax.devices()[0].device_kind}"}


RUNS: dict[Job | None, list[dict]] = defaultdict(list)


def run(job: Job | None) -> dict:
    """Time a job in a fresh process, or with None probe the device."""
    request = json.dumps(job and asdict(job))
    command = [sys.executable, __file__, "--child", request]
    with tempfile.TemporaryDirectory() as folder:
        child = peers.run_process(command, peers.with_cache(folder))
    found = json.loads(child.output.splitlines()[-1]) | {"peak": child.peak}
    for warning in [] if RUNS[job] else found.get("warnings", []):
        print(f"warning: {job}: {warning}", file=sys.stderr)
    RUNS[job].append(found)
    return found


def measure(job: Job | None) -> dict:
    """A job's result, with the median times of its runs. It is run if it has not been."""
    runs = RUNS[job] or [run(job)]
    timed = [call for call in ("first", "warm") if runs[0].get(call)]
    return runs[0] | {call: median(own[call] for own in runs) for call in timed}


def memory(found: dict) -> str:
    device = f" (device {found['device_peak'] / GB:.2f} GB)" if found["device_peak"] else ""
    return f"{found['peak'] / GB:.2f} GB{device}"


def duration(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


def table(title: str, header: str, rows: list[list[str]]) -> None:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    print(
        f"\n## {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True
    )


class Benchmark:
    """The sections. They share measurements."""

    SECTIONS = ("warm", "terms", "lone", "process", "scale", "memory", "float32")

    def __init__(self, quick: bool) -> None:
        self.quick, self.rounds = quick, 1 if quick else peers.ROUNDS

    def paper(self, model: str, **changes) -> Job:
        return replace(Job(model, draws=8, repeats=1) if self.quick else Job(model), **changes)

    def large(self, model: str, n: int, draws: int = 4, repeats: int = 3, **changes) -> Job:
        """A fit on the stationary design, by default with the weighted estimator."""
        if self.quick:
            n, repeats = max(n // 100, 500), min(repeats, 1)
        job = Job(model, n, design="stationary", sampling="length-biased")
        return replace(job, draws=draws, repeats=repeats, **changes)

    def loop(self, peer: str) -> peers.Loop | None:
        model, timed, _ = PEER_PLAN[peer]
        job, timed = self.paper(model), 8 if self.quick else timed
        return peers.time_loop(peer, job.cohort(), [ERROR_VAR] * job.p, job.fits, timed=timed)

    def race(self, job: Job, targets: dict[str, int | None], loop: Callable) -> None:
        """A table of the job beside each peer's ``loop``. A ratio over 1 is in our favour.

        A target holds our median against the peer's quickest, so a machine's swings count against
        us. Our quickest against the peer's is nearer to what a quiet machine would show.
        """
        ours, theirs = [], {peer: [] for peer in targets}
        for _ in range(self.rounds):
            ours.append(run(job))
            for peer, loops in theirs.items():
                loops.append(loop(peer))
        rows, found = [], measure(job)
        for peer, loops in theirs.items():
            if (one := loops[0]) is None:
                rows.append([peers.PEERS[peer], "not installed", *[""] * 8])
                continue
            least = min(their.seconds for their in loops)
            first, warm = ([least / own[call] for own in ours] for call in ("first", "warm"))
            gap, target = np.abs(np.subtract(one.naive_coef, found["naive"])).max(), targets[peer]
            rows.append([
                peers.PEERS[peer],
                one.version,
                f"{job.fits:,}" + (f", scaled from {one.timed:,}" if one.timed < job.fits else ""),
                duration(least),
                f"{one.peak / GB:.2f} GB",
                f"{gap:.0e}" if job.model == "ph" else "another estimator",
                f"{median(first):.2f}",
                f"{least / min(own['quickest'] for own in ours):.3g}",
                peers.with_range(warm),
                self.verdict(f"≥ {target}", median(warm) >= target) if target else "",
            ])  # fmt: skip
        header = "peer | version | fits | time | peak memory | gap in naive β | "
        header += "ratio to a first call | to our quickest | ratio when warm | target"
        table(f"{job}: {duration(found['warm'])} when warm ({self.rounds} rounds)", header, rows)

    def verdict(self, target: str, met: bool) -> str:
        return target if self.quick else f"{target}: {'met' if met else '**missed**'}"

    def warm(self) -> None:
        jobs = [self.paper(model) for model in MODELS]
        for job in jobs:
            plans = PEER_PLAN.items()
            targets = {peer: target for peer, (model, _, target) in plans if model == job.model}
            self.race(job, targets, self.loop)
        jobs += [replace(job, design="stationary", sampling="length-biased") for job in jobs]
        self.times("The paper's job (length-biased rows: weighted, stationary design)", jobs)

    def terms(self) -> None:
        formulas = ["w1 + w2", "w1 * w2", "poly(w1, 2) + w2"]
        formulas.append("bs(w1, df=3, extrapolation='extend') + w2")
        jobs = [self.paper("ph", formula=formula) for formula in formulas]
        warm = np.array([[run(job)["warm"] for job in jobs] for _ in range(self.rounds)])
        targets = {
            job: self.verdict(f"{peers.with_range(own)} times the first row, ≤ 3", median(own) <= 3)
            for job, own in zip(jobs[1:], warm.T[1:] / warm.T[0], strict=True)
        }
        self.times("Terms built from the error-prone variable", jobs, targets)

    def lone(self) -> None:
        job = self.large("ph", 100_000, draws=0, repeats=5, sampling="left-truncated")

        def loop(peer: str) -> peers.Loop | None:
            return peers.time_loop(peer, job.cohort(), [0] * job.p, 1, repeats=job.repeats)

        self.race(job, {"coxdev": 1, "rust-robust": None, "core": None}, loop)

    def process(self) -> None:
        job, repeats = self.paper("ph"), 1 if self.quick else 3
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "cohort.csv"
            job.cohort().to_csv(path, index=False)
            command = [sys.executable, "-m", "jaxlbs", "fit", path, "--covariates", "w1 + w2"]
            command += ["--time", "time", "--event", "event", "--entry", "entry", "--json"]
            command += ["--sampling", job.sampling, "--draws", job.draws]
            command += ["--error-var", f"w1={ERROR_VAR}", "--error-var", f"w2={ERROR_VAR}"]
            caches = [peers.with_cache(f"{folder}/cache-{i}") for i in range(repeats)]
            empty, full = (
                [peers.run_process(command, cache) for cache in caches] for _ in range(2)
            )
        rows, loop = [], self.loop("coxph")
        for name, runs, target in [("empty", empty, 2), ("full", full, 4)]:
            seconds = median(run.seconds for run in runs)
            row = [name, duration(seconds), f"{max(run.peak for run in runs) / GB:.2f} GB"]
            if loop is None:
                rows.append([*row, "not installed", "", ""])
                continue
            ratio = loop.seconds / seconds
            verdict = self.verdict(f"≥ {target}×", ratio >= target)
            rows.append([*row, duration(loop.seconds), f"{ratio:.1f}×", verdict])
        table(
            f"A whole `jaxlbs fit` process: {job} (median of {repeats})",
            "compilation cache | time | peak memory | `coxph` loop | speed-up | target",
            rows,
        )

    def scale(self) -> None:
        pairs = [
            [self.large(model, n, sampling=sampling) for n in (10_000, 100_000)]
            for model in MODELS
            for sampling in ("length-biased", "left-truncated")
        ]
        targets = {}
        for small, big in pairs:
            ratio = measure(big)["warm"] / measure(small)["warm"]
            targets[big] = self.verdict(f"{ratio:.1f}× the row above, ≤ 13×", ratio <= 13)
        biggest = [self.large("ph", 1_000_000, 0, repeats=0), self.large("po", 100_000, 20, 0)]
        for job in biggest:
            targets[job] = self.verdict("< 4 GB", measure(job)["peak"] < 4 * GB)
        wide = [self.large(model, 2_000, draws=20, repeats=1, p=50) for model in MODELS]
        self.times("Scale", [*chain(*pairs), *biggest, *wide], targets)

    def memory(self) -> None:
        sizes = (10, 1_000) if self.quick else (1_000, 100_000)
        few, many = (self.paper("ph", draws=draws, repeats=0) for draws in sizes)
        ratio = measure(many)["peak"] / measure(few)["peak"]
        target = self.verdict(f"{ratio:.2f}× the memory above, ≤ 1.25×", ratio <= 1.25)
        self.times("Memory against B", [few, many], {many: target})

    def float32(self) -> None:
        rows = []
        for job in [*map(self.paper, MODELS), *(self.large(model, 100_000) for model in MODELS)]:
            double = measure(job)
            single = measure(replace(job, dtype="float32", repeats=1))
            gap = np.max(np.abs(np.subtract(single["coef"], double["coef"])) / double["se"])
            se_gap = np.max(np.abs(np.divide(single["se"], double["se"]) - 1))
            rows.append([
                str(job), duration(double["warm"]), duration(single["warm"]), memory(single),
                f"{100 * se_gap:.2g}%", f"{100 * gap:.2g}%", self.verdict("≤ 1%", gap <= 0.01),
            ])  # fmt: skip
        header = (
            "job | float64 | float32, one run | peak memory | gap in se | gap in β / se | target"
        )
        table("float32 against float64, warm", header, rows)

    def times(self, title: str, jobs: list[Job], targets: dict[Job, str] | None = None) -> None:
        rows = []
        for job in jobs:
            found = measure(job)
            warm = f"{duration(found['warm'])} ({job.repeats})" if job.repeats else ""
            rows.append([str(job), duration(found["first"]), warm, memory(found)])
            rows[-1] += [targets.get(job, "")] if targets else []
        header = "job | first call | warm (median of) | peak memory"
        table(title, header + (" | target" if targets else ""), rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(Benchmark.SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        request = json.loads(arguments.child)
        print(json.dumps(time_job(Job(**request)) if request else probe_device()))
        return
    if unknown := sorted(set(arguments.sections) - set(Benchmark.SECTIONS)):
        parser.error(f"no section {', '.join(unknown)}: choose from {Benchmark.SECTIONS}")

    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    versions = f"jaxlbs {jaxlbs.__version__}, "
    versions += ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "pandas"))
    print("# Speed" + (" (quick run: these figures mean nothing)" if arguments.quick else ""))
    print(
        f"\nDevice: {measure(None)['device']}. Host: {cores} {platform.machine()} cores, ", end=""
    )
    print(f"{platform.system()}. Python {platform.python_version()}, {versions}.", flush=True)
    benchmark = Benchmark(arguments.quick)
    for section in arguments.sections or Benchmark.SECTIONS:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
