"""Running a job's replicates chunk by chunk, with warm starts and retries."""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs import core
from jaxlbs.common import progress, tuning
from jaxlbs.common.arrays import Floats
from jaxlbs.common.padding import repeat_last
from jaxlbs.core.equations import fits
from jaxlbs.core.simex import replicates
from jaxlbs.core.simex.replicates import Chunk, Output
from jaxlbs.errors import DataError
from jaxlbs.execution.devices import Placement
from jaxlbs.execution.packing import Packed, Start
from jaxlbs.execution.plan import Job, Plan, plan
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import stored
from jaxlbs.execution.workers import in_order

_MAX_GAIN = 40  # beyond this total weight, the zetas are too uneven to extend so many

cold_start = stored(fits.cold_start)
solve_chunk = stored(replicates.solve_chunk)


@stored
@jax.jit
def _first(by_replicate: jax.Array) -> jax.Array:
    return by_replicate[:1, :1]


class Solved(NamedTuple):
    """Some draws at some zetas. Arrays are (zetas, draws, ...), and sums are (zetas, ...).

    ``transformation`` and ``each`` are large, so they may still be on the device, and still hold
    the replicates that only fill a chunk. `trimmed` mends both. What is too large to be copied
    in dividing it comes as ``means`` over the draws that were solved, and not as ``sums``.
    """

    coef: NDArray
    transformation: Any
    status: NDArray
    passes: NDArray
    retried: NDArray
    sums: dict[str, Floats]
    each: dict[str, Any]
    means: dict[str, Floats] | None = None

    def trimmed(self) -> "Solved":
        zetas, draws = self.status.shape
        transformation, each = jax.tree.map(
            lambda leaf: np.asarray(leaf)[:zetas, :draws], (self.transformation, self.each)
        )
        return self._replace(transformation=np.nan_to_num(transformation, neginf=0), each=each)

    def first_root(self) -> Start:
        """That of the first replicate. No other leaves the device."""
        heights = self.transformation
        if isinstance(heights, jax.Array) and heights.size:
            with precision(heights.dtype):
                heights = _first(heights)
        return self.coef[0, 0], np.nan_to_num(np.asarray(heights)[0, 0], neginf=0)


class Runner:
    """Solves a job. If memory runs out, its chunks are halved and the work goes on."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.plan = plan(job)
        self._placement = Placement(self.plan.devices)
        self._place(job.packed)

    def _place(self, packed: Packed) -> None:
        self._data = packed.data._replace(fixed=self.job.inputs.fixed)
        self.packed = packed
        with precision(self.packed.dtype):
            self._shared = self._placement.shared((self._data, self.job.shared))

    def unperturbed(self, start: Start | None = None) -> Solved:
        """The one replicate at ζ = 0. It fills a chunk, which saves compiling."""

        def solve(items: NDArray, plan: Plan) -> Solved:
            begin = self._cold_start if start is None else start
            by_draw = self.job.inputs.by_draw(_fill(items, plan.width))
            return self._solve(plan, items, np.zeros(1), begin, by_draw, np.zeros((1, 1)))

        first = next(in_order(lambda items, _: self._fitting(solve, items), [np.zeros(1, "i4")], 1))
        if first.retried.any():  # perhaps for the float32 of pooled sums; spare the others that
            self._place(self.packed.with_tile_weight(None))
        return first

    def replicates(self, start: Start, label: str) -> Iterator[Solved]:
        """Every ζ of successive groups of draws, in order. ``start`` solves ζ = 0."""
        job = self.job
        zetas = np.array(self.job.zetas)
        taken = self.plan.draws_in_a_call(job.size - job.first)
        weights = extension_weights(zetas)

        def solve(stop: threading.Event, items: NDArray, plan: Plan) -> Solved:
            parts: list[Solved] = []
            by_draw = job.inputs.by_draw(_fill(items, plan.width))
            for low in range(0, len(zetas), plan.zetas):
                if stop.is_set():
                    raise InterruptedError
                part = slice(low, low + plan.zetas)
                guess = _extend(start, parts, weights[part, : low + 1]) if plan.in_turn else start
                extension = weights[:, 1:][part, part]
                solved = self._solve(plan, items, zetas[part], guess, by_draw, extension)
                if plan.zetas >= len(zetas):
                    return solved
                parts.append(solved.trimmed())
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        def work(first: int, stop: threading.Event) -> Solved:
            items = np.arange(first, min(first + taken, job.size), dtype=np.int32)
            return self._fitting(functools.partial(solve, stop), items)

        show = job.options.progress if jax.process_index() == 0 else False
        with progress.counting(label, (job.size - job.first) * len(zetas), show) as advance:
            for solved in in_order(work, range(job.first, job.size, taken), self.plan.threads):
                advance(solved.status.size)
                yield solved

    def _fitting(self, solve: Callable[[NDArray, Plan], Solved], items: NDArray) -> Solved:
        """Solve these draws, as many at once as memory holds."""
        parts = []
        while len(items):
            tried = self.plan
            try:
                with precision(self.packed.dtype):
                    parts.append(solve(items[: tried.width], tried))
                items = items[tried.width :]
            except MemoryError as error:
                if (smaller := tried.halved()) is None:
                    raise DataError(
                        f"One fit of {self.packed.rows:,} rows does not fit in memory. Free the "
                        f"device of other work, use dtype float32, or drop terms. ({error})"
                    ) from None
                self.plan = smaller
        if len(parts) == 1:
            return parts[0]
        sums = jax.tree.map(lambda first, *rest: sum(rest, first), *(part.sums for part in parts))
        by_draw = (part.trimmed()._replace(sums={}) for part in parts)
        return jax.tree.map(lambda *leaves: np.hstack(leaves), *by_draw)._replace(sums=sums)

    def _solve(
        self, plan: Plan, items: NDArray, zetas: Floats, start: Start, by_draw: Any, weights: Floats
    ) -> Solved:
        """One chunk, with whatever fails in it tried again on the safe solver."""
        chunk = self._chunk(items, zetas, start, by_draw, (plan.zetas, plan.width))
        if plan.in_turn and plan.zetas > 1:
            extension = np.pad(weights, (0, plan.zetas - len(zetas)))
            chunk = chunk._replace(extension=extension.astype(self.packed.dtype))
        data = self._data
        shared = self.job.shared
        everywhere = None
        if plan.width >= len(plan.devices):
            chunk = self._placement.chunk(chunk)
            everywhere = self._placement.everywhere
            data, shared = self._shared
        static = {"replicate": self.job.replicate, "solver": plan.solver, "group": plan.group}
        solution, sums, each = solve_chunk(
            data, chunk, shared, **static, everywhere=everywhere, effort=plan.effort
        )
        small = jax.device_get((solution.coef, solution.status, solution.passes))
        coef, status, passes = (part[: len(zetas), : len(items)] for part in small)
        sums = {name: np.array(total, float)[: len(zetas)] for name, total in sums.items()}
        retried = status != core.Status.OK
        solved = Solved(coef, solution.transformation, status, passes, retried, sums, each)
        if retried.any():
            return self._mended(jax.tree.map(np.array, solved), items, zetas)
        return solved if self.packed.data.design.parallel else solved.trimmed()

    def _mended(self, solved: Solved, items: NDArray, zetas: Floats) -> Solved:
        """The same, with what the safe solver finds written over each replicate that failed."""
        fields = jax.tree.leaves((solved[:4], solved.each))
        for step, failed in enumerate(solved.retried):
            for draws, again in self._retries(items, np.flatnonzero(failed), zetas[[step]]):
                found = jax.tree.leaves((again.solution, again.each))
                for field, value in zip(fields, found, strict=True):
                    field[step, draws] = np.asarray(value)[0, : len(draws)]
                for name, total in again.sums.items():
                    solved.sums[name][step] += np.asarray(total)[0]
        return solved

    def _retries(
        self, items: NDArray, failed: NDArray, zeta: Floats
    ) -> Iterator[tuple[NDArray, Output]]:
        """Batches of the failed positions in ``items``, with the safe solver's output for each."""
        job = self.job
        static = {"replicate": self.job.replicate, "solver": self.plan.safe_solver}
        while len(failed):
            width = self.plan.retry_width
            some = items[failed[:width]]
            by_draw = job.inputs.by_draw(_fill(some, width))
            chunk = self._chunk(some, zeta, self._cold_start, by_draw, (1, width))
            try:
                output = solve_chunk(self._data, chunk, job.shared, **static)
            except MemoryError:
                if width == 1:
                    raise
                self.plan = self.plan._replace(retry_width=width // 2)
            else:
                yield failed[:width], output
                failed = failed[width:]

    def _chunk(
        self, items: NDArray, zetas: Floats, start: Start, by_draw: Any, shape: tuple[int, int]
    ) -> Chunk:
        dtype = self.packed.dtype
        wanted = np.zeros(shape, bool)
        wanted[: len(zetas), : len(items)] = True
        own = {k: _fill(v, *shape) for k, v in self.job.inputs.by_replicate(items, zetas).items()}
        begin = tuple(np.array(part, dtype, ndmin=3) for part in start)
        # On a CPU one program serves every call, and later calls have a start for each draw.
        shared = self.packed.data.design.parallel and begin[0].shape[1] == 1
        begin = tuple(_fill(part, shape[0], 1 if shared else shape[1]) for part in begin)
        return Chunk(_fill(zetas, shape[0]).astype(dtype), by_draw, own, wanted, begin, None)

    @functools.cached_property
    def _cold_start(self) -> Start:
        data = self.packed.data
        if self.packed.r == 0:
            return np.zeros(len(data.ridge)), np.zeros(0)
        coef, baseline = cold_start(data.law, data.design, data.x, data.weights, effort="least")
        return np.asarray(coef), np.asarray(baseline)


def _fill(values: NDArray, *sizes: int) -> NDArray:
    """``values`` with its last entry repeated along each leading axis, up to that size."""
    for axis, size in enumerate(sizes):
        if values.shape[axis] < size:
            values = repeat_last(values, size, axis)
    return values


def _extend(start: Start, solved: list[Solved], weights: Floats) -> Start:
    """``weights`` (zetas, ...) applied to the solution at ζ = 0 and those of the zetas so far."""
    guesses = []
    for field, origin in enumerate(start):
        guess = weights[:, :1, None] * origin
        if solved:
            good = np.concatenate([part.status == core.Status.OK for part in solved])
            roots = np.where(good[..., None], np.concatenate([p[field] for p in solved]), origin)
            guess = guess + np.einsum("lj,jwk->lwk", weights[:, 1:], roots)
        guesses.append(guess)
    return guesses[0], guesses[1]


def extension_weights(zetas: Floats) -> Floats:
    """Row l weighs the solutions at 0 and at ``zetas[:l]`` into a guess at ``zetas[l]``.

    A draw's solution is smooth in √ζ, so its last few extend.
    """
    nodes = [0.0, *map(math.sqrt, zetas)]
    weights = np.zeros((len(zetas), len(nodes)))
    for step, target in enumerate(nodes[1:]):
        latest = {node: j for j, node in enumerate(nodes[: step + 1])}  # a ζ may be 0 too
        for depth in range(1, tuning.EXTENDED_SOLUTIONS + 1):
            used = list(latest)[-depth:]
            row = [math.prod((target - b) / (a - b) for b in used if b != a) for a in used]
            if sum(map(abs, row)) <= _MAX_GAIN:
                weights[step, [latest[node] for node in used]] = row
    return weights
