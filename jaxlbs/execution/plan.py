"""How a job is cut up: which solver, how many replicates at once, on how many threads."""

import os
from typing import NamedTuple

import jax

from jaxlbs.core import Solver
from jaxlbs.core.influences import pulled_at_once
from jaxlbs.errors import DataError
from jaxlbs.execution.pseudo_data import needs_rebuilding
from jaxlbs.execution.workspace import Workspace

_PANELS = 32
_CACHE_BYTES = 8e6  # about the working set of a chunk on the CPU
_MAX_CPU_WIDTH = 128
_MAX_CPU_LEVELS = 8
_CALL_WORK = 3e7  # a second or two of one core, in the units of `_work`


class Plan(NamedTuple):
    """A chunk holds ``levels`` × ``width`` replicates: all at once, or the levels in turn."""

    solver: Solver
    safe_solver: Solver
    levels: int
    width: int
    threads: int
    devices: tuple[jax.Device, ...]
    in_turn: bool


def plan(space: Workspace, draws: int, levels: int, outputs: int) -> Plan:
    """Cut ``draws`` × ``levels`` replicates, each with ``outputs`` influences, to fit.

    On the CPU a chunk is a few draws, which fit the cache, taken up the levels in turn. Each call
    pays for fresh pages of scratch memory, so it takes as many levels as still let Ctrl-C through.
    The shape depends on neither ``draws`` nor ``levels``, so nor does the compiled code. On an
    accelerator a chunk is everything that fits.
    """
    devices = tuple(jax.devices()) if draws > 1 else (jax.local_devices()[0],)
    solver, safe_solver = solvers(space, batched=draws > 1)
    each = replicate_bytes(space, solver, outputs)
    budget = space.memory or device_memory(devices[0])
    if each > budget:
        n, p = space.cohort.x.shape
        raise DataError(
            f"One fit of {n:,} rows and {p} terms needs about {each / 1e9:.3g} GB, and the memory "
            f"budget is {budget / 1e9:.3g} GB. Raise `memory`, use dtype float32, or drop terms."
        )
    room = int(budget // each)
    if draws == 1:
        return Plan(solver, safe_solver, 1, 1, 1, devices, True)
    if devices[0].platform == "cpu" and not space.data.design.parallel:
        # Exact sums for r > 0 make many short calls, and spare threads fill the gaps between them.
        per_core = 2 if space.r > 0 and not solver.panels else 1
        threads = min(per_core * _cores(), room) if len(devices) == 1 else 1
        width = _power_below(min(_CACHE_BYTES / each, _MAX_CPU_WIDTH, room / threads))
        spare = (budget / (threads * width) - each) / _kept_bytes(space, outputs)
        brief = _CALL_WORK / (width * _work(space, solver, outputs))
        in_turn = _power_below(min(_MAX_CPU_LEVELS, 1 + spare, brief))
        return Plan(solver, safe_solver, in_turn, width * len(devices), threads, devices, True)
    together = levels if room >= levels else 1
    width = min(_power_below(room // together), _power_below(2 * -(-draws // len(devices)) - 1))
    return Plan(solver, safe_solver, together, width * len(devices), 1, devices, together == 1)


def solvers(space: Workspace, *, batched: bool) -> tuple[Solver, Solver]:
    """The solver to try first, and the one for what it cannot solve."""
    design = space.data.design
    cells = len(design.event) * len(design.stratum)
    # Compression has a fixed cost in each pass, and takes longer to compile than a lone fit runs.
    worthwhile = (300_000 if batched else 4_000_000) + 20_000 * len(design.stratum_start)
    compress = space.r > 0 and cells > worthwhile
    affordable = cells <= (2**22 if space.r > 0 else 2**26)
    return (
        Solver(panels=_PANELS if compress else 0),
        Solver(safe=True, panels=0 if affordable else 4 * _PANELS),
    )


def replicate_bytes(space: Workspace, solver: Solver, outputs: int) -> float:
    """An estimate of the memory that one replicate works in."""
    intervals, rows = space.data.design.start.shape
    size, p = len(space.data.design.stratum), space.data.x.shape[1]
    pulled = pulled_at_once(rows, outputs)
    values = rows * (intervals * (6 * (p + 2) + 10 * pulled) + 4 * outputs) + 2 * p * p
    if needs_rebuilding(space.cohort):
        values += 4 * rows * p * (1 + len(space.data.error.cov))
    if solver.panels:
        values += (150 + 110 * pulled) * rows * intervals
        values += (50 + 50 * pulled) * solver.panels**2 * len(space.data.design.stratum_start)
    elif space.r > 0:
        values += 4 * intervals * min(rows * size, 2**20)
    return float(values * space.dtype.itemsize)


def _kept_bytes(space: Workspace, outputs: int) -> float:
    """What a replicate holds while the other levels are solved: its start, terms and results."""
    rows, p = space.data.x.shape
    terms = p * (1 + len(space.data.error.cov)) if needs_rebuilding(space.cohort) else 0
    return float(rows * (2 * outputs + 2 * terms + 4) * space.dtype.itemsize)


def _work(space: Workspace, solver: Solver, outputs: int) -> float:
    """Roughly how long a replicate takes: the values that a pass and the influences sum."""
    design, columns = space.data.design, 2 + space.data.x.shape[1] + outputs
    if space.r == 0:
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
