"""A job, and how it is cut up: which solver, how many replicates at once, how many threads."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.core import Solver
from jaxlbs.core.influences import pulled_at_once
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import Packed
from jaxlbs.execution.program import Replicate
from jaxlbs.execution.store import Effort
from jaxlbs.options import Options

PANELS = 32
_CACHE_BYTES = 8e6  # about the working set of a chunk on the CPU
_MAX_CPU_WIDTH = 128
_MAX_CPU_ZETAS = 8
_CALL_WORK = 3e7  # a second or two of one core, in the units of `_work`


class Inputs:
    """What sets a job's replicates apart, as a function of their numbers alone. Here, nothing."""

    fixed: Any = None  # arrays that hold for every replicate
    columns = 0  # how many values a row has in `by_replicate`

    def by_draw(self, draws: NDArray) -> dict[str, Any]:
        """Arrays (draws, ...) that hold at every ζ."""
        return {}

    def by_replicate(self, draws: NDArray, zetas: Floats) -> dict[str, NDArray]:
        """Arrays (zetas, draws, ...)."""
        return {}


@dataclasses.dataclass(frozen=True)
class Job:
    """``size`` draws, each solved at every one of ``zetas``, in whose root it must be smooth.

    Attributes:
        outputs: How many estimates a replicate finds the influences of.
        shared: Arrays that every replicate gets beside the cohort.
    """

    packed: Packed
    options: Options
    replicate: Replicate
    inputs: Inputs
    outputs: int
    zetas: tuple[float, ...] = ()
    size: int = 1
    shared: Any = None


class Plan(NamedTuple):
    """A chunk holds ``zetas`` × ``width`` replicates: all at once, or the zetas in turn."""

    solver: Solver
    safe_solver: Solver
    zetas: int
    width: int
    threads: int
    devices: tuple[jax.Device, ...]
    in_turn: bool
    effort: Effort


def plan(job: Job) -> Plan:
    """Cut a job's replicates to fit.

    On the CPU a chunk is a few draws, which fit the cache, taken up the zetas in turn. Each call
    pays for fresh pages of scratch memory, so it takes as many zetas as still let Ctrl-C through.
    The shape depends on neither ``draws`` nor ``zetas``, so nor does the compiled code. On an
    accelerator a chunk is everything that fits.
    """
    packed, draws, zetas = job.packed, job.size, len(job.zetas)
    devices = tuple(jax.devices()) if draws > 1 else (jax.local_devices()[0],)
    solver, safe_solver = solvers(packed, batched=draws > 1)
    each = _replicate_bytes(job, solver)
    budget = 1e9 * job.options.memory if job.options.memory else device_memory(devices[0])
    if each > budget:
        n, p = packed.rows, len(packed.basis)
        raise DataError(
            f"One fit of {n:,} rows and {p} terms needs about {each / 1e9:.3g} GB, and the memory "
            f"budget is {budget / 1e9:.3g} GB. Raise `memory`, use dtype float32, or drop terms."
        )
    room = int(budget // each)
    if draws == 1:
        return Plan(
            solver,
            safe_solver,
            1,
            1,
            1,
            devices,
            True,
            "least" if packed.roomy and packed.r == 0 else "some",
        )
    if devices[0].platform == "cpu" and not packed.data.design.parallel:
        # Exact sums for r > 0 make many short calls, and spare threads fill the gaps between them.
        per_core = 2 if packed.r > 0 and not solver.panels else 1
        threads = min(per_core * _cores(), room) if len(devices) == 1 else 1
        width = _power_below(min(_CACHE_BYTES / each, _MAX_CPU_WIDTH, room / threads))
        spare = (budget / (threads * width) - each) / _kept_bytes(job)
        brief = _CALL_WORK / (width * _work(packed, solver, job.outputs))
        steps = _power_below(min(_MAX_CPU_ZETAS, 1 + spare, brief))
        effort: Effort = "full" if packed.r > 0 else "some"
        return Plan(
            solver, safe_solver, steps, width * len(devices), threads, devices, True, effort
        )
    together = zetas if room >= zetas else 1
    width = min(_power_below(room // together), _power_below(2 * -(-draws // len(devices)) - 1))
    return Plan(
        solver, safe_solver, together, width * len(devices), 1, devices, together == 1, "full"
    )


def solvers(packed: Packed, *, batched: bool) -> tuple[Solver, Solver]:
    """The solver to try first, and the one for what it cannot solve."""
    design = packed.data.design
    cells = len(design.event) * len(design.stratum)
    # Compression has a fixed cost in each pass, and takes longer to compile than a lone fit runs.
    worthwhile = (300_000 if batched else 4_000_000) + 20_000 * len(design.stratum_start)
    compress = packed.r > 0 and cells > worthwhile
    affordable = cells <= (2**22 if packed.r > 0 else 2**26)
    return (
        Solver(panels=PANELS if compress else 0),
        Solver(safe=True, panels=0 if affordable else 4 * PANELS),
    )


def _replicate_bytes(job: Job, solver: Solver) -> float:
    """An estimate of the memory that one replicate works in."""
    packed, outputs = job.packed, job.outputs
    intervals, rows = packed.data.design.start.shape
    size, p = len(packed.data.design.stratum), packed.data.x.shape[1]
    pulled = pulled_at_once(rows, outputs)
    values = rows * (intervals * (6 * (p + 2) + 10 * pulled) + 4 * outputs) + 2 * p * p
    values += 4 * rows * job.inputs.columns
    if solver.panels:
        values += (150 + 110 * pulled) * rows * intervals
        values += (50 + 50 * pulled) * solver.panels**2 * len(packed.data.design.stratum_start)
    elif (tiles := packed.data.design.tiles) is not None:
        values += 4 * tiles.at_risk.size
    elif packed.r > 0:
        values += 4 * intervals * min(rows * size, 2**20)
    return float(values * packed.dtype.itemsize)


def _kept_bytes(job: Job) -> float:
    """What a replicate holds while the other zetas are solved: its start, inputs and results."""
    values = len(job.packed.data.x) * (2 * job.outputs + 2 * job.inputs.columns + 4)
    return float(values * job.packed.dtype.itemsize)


def _work(packed: Packed, solver: Solver, outputs: int) -> float:
    """Roughly how long a replicate takes: the values that a pass and the influences sum."""
    design, columns = packed.data.design, 2 + packed.data.x.shape[1] + outputs
    if packed.r == 0:
        return design.start.size * columns
    return design.start.size * columns * (10 if solver.panels else len(design.stratum) / 20)


def device_memory(device: jax.Device) -> float:
    """The default budget: half of an accelerator's memory, or of the machine's."""
    limit = (device.memory_stats() or {}).get("bytes_limit") if device.platform != "cpu" else None
    if not limit and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (limit or 8e9) / 2


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _power_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)
