"""Running a job's replicates chunk by chunk, with warm starts and retries."""

import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs import core, progress
from jaxlbs.arrays import Floats
from jaxlbs.core import fits
from jaxlbs.execution.devices import Placement
from jaxlbs.execution.packing import Start
from jaxlbs.execution.plan import Job, plan
from jaxlbs.execution.precision import precision
from jaxlbs.execution.program import Chunk, Output, solve_chunk
from jaxlbs.execution.store import stored
from jaxlbs.execution.workers import in_order

_DEPTH = 4  # the most solutions that are extended
_MAX_GAIN = 40  # beyond this total weight, the zetas are too uneven to extend so many

cold_start = stored(fits.cold_start)


class Solved(NamedTuple):
    """Some draws at some zetas. Arrays are (zetas, draws, ...), and sums are (zetas, ...)."""

    coef: NDArray
    transformation: NDArray
    status: NDArray
    passes: NDArray
    retried: NDArray
    sums: dict[str, Floats]
    each: dict[str, NDArray]


class Runner:
    """Solves a job. Its replicate at ζ = 0 goes through the same compiled program."""

    def __init__(self, job: Job) -> None:
        self.job, self.packed, self.plan = job, job.packed, plan(job)
        self._data = job.packed.data._replace(fixed=job.inputs.fixed)
        self._placement = Placement(self.plan.devices)
        with precision(self.packed.dtype):
            self._shared = self._placement.shared((self._data, job.shared))

    def unperturbed(self, start: Start | None = None) -> Solved:
        """The one replicate at ζ = 0."""

        def work(items: NDArray, stop: threading.Event) -> Solved:
            with precision(self.packed.dtype):
                begin = self._cold_start() if start is None else start
                by_draw = self.job.inputs.by_draw(_fill(items, self.plan.width))
                return self._solve(items, np.zeros(1), begin, by_draw, np.zeros((1, 1)))

        return next(in_order(work, [np.zeros(1, np.int32)], 1))

    def replicates(self, start: Start, label: str) -> Iterator[Solved]:
        """Every ζ of successive groups of draws, in order. ``start`` solves ζ = 0."""
        job, zetas = self.job, np.array(self.job.zetas)
        weights = extension_weights(zetas)

        def work(first: int, stop: threading.Event) -> Solved:
            items = np.arange(first, min(first + self.plan.width, job.size), dtype=np.int32)
            parts: list[Solved] = []
            with precision(self.packed.dtype):
                by_draw = job.inputs.by_draw(_fill(items, self.plan.width))
                for low in range(0, len(zetas), self.plan.zetas):
                    if stop.is_set():
                        raise InterruptedError
                    part = slice(low, low + self.plan.zetas)
                    below = weights[part, : low + 1]
                    guess = _extend(start, parts, below) if self.plan.in_turn else start
                    extension = weights[:, 1:][part, part]
                    parts.append(self._solve(items, zetas[part], guess, by_draw, extension))
                    advance(parts[-1].status.size)
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        advance = progress.counting(label, job.size * len(zetas))
        yield from in_order(work, range(0, job.size, self.plan.width), self.plan.threads)

    def _solve(
        self, items: NDArray, zetas: Floats, start: Start, by_draw: Any, extension: Floats
    ) -> Solved:
        """One chunk, with whatever fails in it tried again on the safe solver."""
        shape = (self.plan.zetas, self.plan.width)
        chunk = self._chunk(items, zetas, start, by_draw, shape)
        if self.plan.in_turn and shape[0] > 1:
            extension = np.pad(extension, (0, shape[0] - len(zetas)))
            chunk = chunk._replace(extension=extension.astype(self.packed.dtype))
        solution, sums, each = solve_chunk(
            self._shared[0],
            self._placement.chunk(chunk),
            self._shared[1],
            replicate=self.job.replicate,
            solver=self.plan.solver,
            everywhere=self._placement.everywhere,
            effort=self.plan.effort,
        )
        used = slice(len(zetas)), slice(len(items))
        solution, each = jax.tree.map(
            lambda leaf: np.array(np.asarray(leaf)[used]), (solution, each)
        )
        totals = {name: np.array(total, float)[used[0]] for name, total in sums.items()}
        retried = solution.status != core.Status.OK
        for step, draw in zip(*np.nonzero(retried), strict=True):
            again = self._retry(items[draw : draw + 1], zetas[step : step + 1])
            found = jax.tree.leaves((again.solution, again.each))
            for field, value in zip(jax.tree.leaves((solution, each)), found, strict=True):
                field[step, draw] = np.asarray(value)[0, 0]
            for name, total in again.sums.items():
                totals[name][step] += np.asarray(total)[0]
        coef, baseline, status, passes = solution
        return Solved(
            coef, np.nan_to_num(baseline, neginf=0), status, passes, retried, totals, each
        )

    def _retry(self, item: NDArray, zeta: Floats) -> Output:
        job, solver = self.job, self.plan.safe_solver
        chunk = self._chunk(item, zeta, self._cold_start(), job.inputs.by_draw(item), (1, 1))
        return solve_chunk(self._data, chunk, job.shared, replicate=job.replicate, solver=solver)

    def _chunk(
        self, items: NDArray, zetas: Floats, start: Start, by_draw: Any, shape: tuple[int, int]
    ) -> Chunk:
        dtype, wanted = self.packed.dtype, np.zeros(shape, bool)
        wanted[: len(zetas), : len(items)] = True
        own = {k: _fill(v, *shape) for k, v in self.job.inputs.by_replicate(items, zetas).items()}
        begin = tuple(_fill(np.array(part, dtype, ndmin=3), *shape) for part in start)
        return Chunk(_fill(zetas, shape[0]).astype(dtype), by_draw, own, wanted, begin, None)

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
            values = np.take(values, np.arange(size), axis=axis, mode="clip")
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
        for depth in range(1, _DEPTH + 1):
            used = list(latest)[-depth:]
            row = [math.prod((target - b) / (a - b) for b in used if b != a) for a in used]
            if sum(map(abs, row)) <= _MAX_GAIN:
                weights[step, [latest[node] for node in used]] = row
    return weights
