"""A job, and how it is cut up: which solver, how many replicates at once, how many threads."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
from numpy.typing import NDArray

from jaxlbs.common import tuning
from jaxlbs.common.arrays import Floats
from jaxlbs.common.tuning import FEW
from jaxlbs.core import Solver
from jaxlbs.core.influences import pulled_at_once
from jaxlbs.core.platform import current_device
from jaxlbs.core.simex.replicates import Replicate
from jaxlbs.errors import DataError
from jaxlbs.execution import machine
from jaxlbs.execution.devices import available, on_every_host
from jaxlbs.execution.packing import Packed
from jaxlbs.execution.store import Effort
from jaxlbs.options import Options

PANELS = 32
_CACHE_BYTES = 8e6  # about the working set of a group of draws on the CPU
_MAX_CPU_WIDTH = 128
_MAX_CPU_ZETAS = 8
_FEWEST_GROUPS = 4  # that repay compiling a loop over them
_MAX_CPU_RETRIES = 8
_MAX_RETRIES = 128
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
        first: The draws before this one are left out.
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
    first: int = 0


class Plan(NamedTuple):
    """A chunk holds ``zetas`` × ``width`` replicates: all at once, or the zetas in turn.

    Attributes:
        retry_width: How many failed replicates the safe solver takes at once.
        group: If set, a chunk's draws go up the zetas so many at a time.
    """

    solver: Solver
    safe_solver: Solver
    devices: tuple[jax.Device, ...]
    effort: Effort
    zetas: int = 1
    width: int = 1
    threads: int = 1
    in_turn: bool = True
    retry_width: int = 1
    group: int | None = None

    def draws_in_a_call(self, draws: int) -> int:
        """Of so many in all. A group with none is skipped, so threads can have equal shares."""
        if self.group is None or not draws:
            return self.width
        calls = self.threads * math.ceil(draws / (self.threads * self.width))
        return min(self.group * math.ceil(draws / (calls * self.group)), self.width)

    def halved(self) -> "Plan | None":
        """The plan that needs about half the memory, if there is one."""
        if self.width > len(self.devices):
            return self._replace(width=self.width // 2)
        return self._replace(zetas=1, in_turn=True) if self.zetas > 1 else None


def plan(job: Job) -> Plan:
    """Cut a job's replicates to fit the devices and their memory."""
    packed = job.packed
    draws = job.size
    devices = available() if draws > 1 else (current_device(),)
    solver, safe_solver = solvers(packed, batched=draws > 1)
    each = replicate_bytes(job, solver)
    budget = _budget(job.options, devices)
    if each > budget:
        n = packed.rows
        p = len(packed.basis)
        raise DataError(
            f"One fit of {n:,} rows and {p} terms needs about {each / 1e9:.3g} GB, and the memory "
            f"budget is {budget / 1e9:.3g} GB. Raise `memory`, use dtype float32, or drop terms."
        )
    single = Plan(
        solver, safe_solver, devices, "least" if packed.common_shape and packed.r == 0 else "some"
    )
    if draws == 1:
        return single
    if packed.data.design.parallel:
        return _on_accelerator(job, single, budget)
    return _on_cpu(job, single, budget)


def _on_accelerator(job: Job, single: Plan, budget: float) -> Plan:
    """One call takes some draws through every ζ.

    A small job is solved all at once. A large one fills the card with the draws of one ζ, so it
    takes the zetas in turn, where each starts near its root and needs fewer passes.
    """
    zetas = len(job.zetas)
    devices = len(single.devices)
    each = replicate_bytes(job, single.solver)
    draws = _power_below(2 * math.ceil(job.size / devices) - 1)
    full = tuning.FULL_CARD / len(job.packed.data.x)
    retry_width = min(budget / replicate_bytes(job, single.safe_solver), _MAX_RETRIES)
    batched = single._replace(effort="full", retry_width=_power_below(retry_width))
    if zetas * draws <= min(full, budget / each):
        return batched._replace(zetas=zetas, width=draws * devices, in_turn=False)
    if job.inputs.columns and job.inputs.fixed is None:
        full /= zetas  # the host builds the terms of a whole call, and must have room for them
    each_draw = each + zetas * _kept_bytes(job)
    width = _power_below(min(draws, full, budget / each_draw))
    return batched._replace(zetas=zetas if each_draw <= budget else 1, width=width * devices)


def _on_cpu(job: Job, single: Plan, budget: float) -> Plan:
    """A group of draws, which fits the cache, is taken up the zetas in turn.

    Each call pays for Python and for fresh pages of scratch memory. So it takes as many zetas as
    still let Ctrl-C through, and several groups if one would be brief. The program depends on
    neither ``draws`` nor ``zetas``.
    """
    packed = job.packed
    solver = single.solver
    devices = len(single.devices)
    each, each_retry = (replicate_bytes(job, one) for one in (solver, single.safe_solver))
    room = int(budget // each)
    work = _work(packed, solver, job.outputs)
    threads = min(machine.cores(), room) if devices == 1 else 1
    tuned = job.shared is None  # a solve for H, which is given its β, does not repay the compiling
    # Running sums gain less when each takes several columns: compensated ones, or many terms.
    several = solver.compensates(packed.data.x) or packed.data.x.shape[1] > FEW
    running = (
        tuned and packed.r == 0 and _cells(packed) > tuning.RUNNING_CELLS * (4 if several else 1)
    )
    widest = min(_MAX_CPU_WIDTH, room / threads)
    width = group = _power_below(min(_CACHE_BYTES / each, widest))
    if tuned and devices == 1:
        group = min(group, tuning.RUNNING_WIDTH) if running else group
        wider = _power_below(min(tuning.BRIEF_WORK / (_MAX_CPU_ZETAS * work), widest))
        width = wider if wider >= _FEWEST_GROUPS * group else width
    spare = (budget / (threads * width) - each) / _kept_bytes(job)
    return single._replace(
        solver=Solver(panels=PANELS) if running else solver,
        effort="full" if solver.panels else "some",
        zetas=_power_below(min(_MAX_CPU_ZETAS, 1 + spare, _CALL_WORK / (width * work))),
        width=width * devices,
        group=group if group < width else None,
        threads=threads,
        retry_width=_power_below(min(_CACHE_BYTES / each_retry, _MAX_CPU_RETRIES, group)),
    )


def _budget(options: Options, devices: tuple[jax.Device, ...]) -> float:
    """By default half of the device's memory. All hosts must plan alike, so they take the least."""
    budget = 1e9 * options.memory if options.memory else machine.memory(current_device()) / 2
    return 1e3 * on_every_host(int(min(budget / 1e3, 2e9)), devices).min()


def solvers(packed: Packed, *, batched: bool) -> tuple[Solver, Solver]:
    """The solver to try first, and the one for what it cannot solve."""
    design = packed.data.design
    cells = _cells(packed)
    # Compression has a fixed cost in each pass, and takes longer to compile than a single fit runs.
    worthwhile = (300_000 if batched else 4_000_000) + 20_000 * len(design.stratum_start)
    compress = packed.r > 0 and design.tiles is None and cells > worthwhile
    affordable = cells <= (2**22 if packed.r > 0 else 2**26)
    return (
        Solver(panels=PANELS if compress else 0),
        Solver(safe=True, panels=0 if affordable else 4 * PANELS),
    )


def _cells(packed: Packed) -> int:
    return len(packed.data.design.event) * len(packed.data.design.stratum)


def replicate_bytes(job: Job, solver: Solver) -> float:
    """An estimate of the memory that one replicate works in."""
    packed = job.packed
    outputs = job.outputs
    intervals, rows = packed.data.design.start.shape
    size = len(packed.data.design.stratum)
    p = packed.data.x.shape[1]
    pulled = pulled_at_once(rows, outputs)
    values = rows * (intervals * (6 * (p + 2) + 10 * pulled) + 4 * outputs) + 2 * p * p
    values += 4 * rows * job.inputs.columns
    if solver.panels:
        values += (150 + 110 * pulled) * rows * intervals
        values += (50 + 50 * pulled) * solver.panels**2 * len(packed.data.design.stratum_start)
    elif (tiles := packed.data.design.tiles) is not None and not solver.safe:
        values += 4 * tiles.at_risk.size
    elif packed.r > 0 or solver.exact:
        values += 4 * intervals * min(rows * size, 2**20)
    return float(values * packed.dtype.itemsize)


def _kept_bytes(job: Job) -> float:
    """What a replicate holds while the other zetas are solved: its start, inputs and results."""
    values = len(job.packed.data.x) * (2 * job.outputs + 2 * job.inputs.columns + 4)
    return float(values * job.packed.dtype.itemsize)


def _work(packed: Packed, solver: Solver, outputs: int) -> float:
    """Roughly how long a replicate takes: the values that a pass and the influences sum."""
    design = packed.data.design
    columns = 2 + packed.data.x.shape[1] + outputs
    if packed.r == 0:
        return design.start.size * columns
    return design.start.size * columns * (10 if solver.panels else len(design.stratum) / 20)


def _power_below(limit: float) -> int:
    return 1 << (max(int(limit), 1).bit_length() - 1)
