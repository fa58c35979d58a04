"""Running a job's replicates chunk by chunk: warm starts, retries, and sums by level."""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs import core
from jaxlbs.core.fits import cold_start
from jaxlbs.execution import pseudo_data
from jaxlbs.execution.continuation import extension_weights
from jaxlbs.execution.devices import Placement
from jaxlbs.execution.plan import plan
from jaxlbs.execution.precision import precision
from jaxlbs.execution.program import Chunk, Held, Task, solve_chunk
from jaxlbs.execution.workers import in_order, progress_bar
from jaxlbs.execution.workspace import Workspace
from jaxlbs.inputs.cohort import Floats

Start = tuple[NDArray, NDArray]  # β and H in the solver's units


class Solved(NamedTuple):
    """Some draws at some levels. Arrays are (levels, draws, ...), and sums are (levels, ...)."""

    coef: NDArray
    transformation: NDArray
    status: NDArray
    passes: NDArray
    retried: NDArray
    sums: dict[str, Floats]


@dataclasses.dataclass(frozen=True)
class Job:
    """``draws`` replicates at each level, in each of ``resamples`` resamples if there are any."""

    space: Workspace
    task: Task
    zetas: tuple[float, ...] = ()
    draws: int = 1
    seed: int = 0
    resamples: int = 0
    held: Held | None = None

    @property
    def size(self) -> int:
        return self.draws * max(self.resamples, 1)


class Runner:
    """Solves a job. The fit with no pseudo-errors goes through the same compiled program."""

    def __init__(self, job: Job) -> None:
        self.job, self.space = job, job.space
        outputs = len(job.space.basis if job.held is None else job.held.functionals)
        self.plan = plan(job.space, job.size, len(job.zetas), outputs)
        self._placement = Placement(self.plan.devices)
        with precision(self.space.dtype):
            self._shared = self._placement.shared((self.space.data, job.held))

    def unperturbed(self, start: Start | None = None) -> Solved:
        """The one replicate at ζ = 0."""

        items = np.zeros(1, np.int32)

        def solve() -> Solved:
            begin = self._cold_start() if start is None else start
            return self._solve(items, np.zeros(1), begin, self._no_normals(), np.zeros((1, 1)))

        def work(step: Callable[[], Any], stop: threading.Event) -> Any:
            with precision(self.space.dtype):
                return step()

        # The draws are not needed yet; making some now lets the two programs compile side by side.
        solved, _ = in_order(work, [solve, lambda: self._normals(items)], self.plan.threads)
        return solved

    def replicates(self, start: Start, label: str) -> Iterator[Solved]:
        """Every level of successive groups of draws, in order. ``start`` solves ζ = 0."""
        job, zetas = self.job, np.array(self.job.zetas)
        weights = extension_weights(zetas)

        def work(first: int, stop: threading.Event) -> Solved:
            items = np.arange(first, min(first + self.plan.width, job.size), dtype=np.int32)
            parts: list[Solved] = []
            with precision(self.space.dtype):
                normals = self._normals(items)
                for low in range(0, len(zetas), self.plan.levels):
                    if stop.is_set():
                        raise InterruptedError
                    levels = slice(low, low + self.plan.levels)
                    below = weights[levels, : low + 1]
                    guess = _extend(start, parts, below) if self.plan.in_turn else start
                    extension = weights[:, 1:][levels, levels]
                    parts.append(self._solve(items, zetas[levels], guess, normals, extension))
                    advance(parts[-1].status.size)
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        with progress_bar(job.size * len(zetas), label, self.space.progress) as advance:
            yield from in_order(work, range(0, job.size, self.plan.width), self.plan.threads)

    def _solve(
        self, items: NDArray, zetas: Floats, start: Start, normals: Any, extension: Floats
    ) -> Solved:
        """One chunk, with whatever fails in it tried again on the safe solver."""
        shape = (self.plan.levels, self.plan.width)
        chunk = self._chunk(items, zetas, start, normals, shape)
        if self.plan.in_turn and shape[0] > 1:
            extension = np.pad(extension, (0, shape[0] - len(zetas)))
            chunk = chunk._replace(extension=extension.astype(self.space.dtype))
        solution, sums = solve_chunk(
            self._shared[0],
            self._placement.chunk(chunk),
            self._shared[1],
            task=self.job.task,
            solver=self.plan.solver,
            everywhere=self._placement.everywhere,
        )
        fields = [np.array(np.asarray(field)[: len(zetas), : len(items)]) for field in solution]
        totals = {name: np.array(total, float)[: len(zetas)] for name, total in sums.items()}
        retried = fields[2] != core.Status.OK
        for level, draw in zip(*np.nonzero(retried), strict=True):
            again, sums = self._retry(items[draw : draw + 1], zetas[level : level + 1])
            for field, value in zip(fields, again, strict=True):
                field[level, draw] = np.asarray(value)[0, 0]
            for name, total in sums.items():
                totals[name][level] += np.asarray(total)[0]
        coef, levels, status, passes = fields
        return Solved(coef, np.nan_to_num(levels, neginf=0), status, passes, retried, totals)

    def _retry(self, item: NDArray, zeta: Floats) -> tuple[tuple, dict[str, jax.Array]]:
        job = self.job
        normals = pseudo_data.normals(self.space, job.seed, item % job.draws)
        chunk = self._chunk(item, zeta, self._cold_start(), normals, (1, 1))
        solver = self.plan.safe_solver
        return solve_chunk(self.space.data, chunk, job.held, task=job.task, solver=solver)

    def _chunk(
        self, items: NDArray, zetas: Floats, start: Start, normals: Any, shape: tuple[int, int]
    ) -> Chunk:
        space, job = self.space, self.job
        wanted = np.zeros(shape, bool)
        wanted[: len(zetas), : len(items)] = True
        weights = rebuilt = slope = None
        if job.resamples:
            resampling = pseudo_data.Resampling(space.cohort, job.seed)
            resamples, which = np.unique(items // job.draws, return_inverse=True)
            counts = np.stack([resampling.counts(int(resample)) for resample in resamples])
            weights = space.padded(counts[_fill(which, shape[1])], axis=1) * space.data.weights
        if job.zetas and pseudo_data.needs_rebuilding(space.cohort):
            terms = pseudo_data.rebuild(
                space, job.seed, items % job.draws, zetas, slopes=job.task.error_slope
            )
            rebuilt, slope = jax.tree.map(lambda built: _fill(built, *shape), terms)
        begin = tuple(_fill(np.array(part, space.dtype, ndmin=3), *shape) for part in start)
        levels = _fill(zetas, shape[0]).astype(space.dtype)
        return Chunk(levels, normals, weights, wanted, begin, rebuilt, slope, None)

    def _normals(self, items: NDArray) -> Any:
        space, job = self.space, self.job
        draws = _fill(items % job.draws, self.plan.width)
        if not (job.zetas and any(job.zetas) and space.cohort.additive):
            return self._no_normals()
        if space.cohort.additive.noise is None:
            draws = self._placement.split(draws, 0)
        return pseudo_data.normals(space, job.seed, draws)

    def _no_normals(self) -> NDArray:
        """Zeros of the type that draws have, so that one program serves both."""
        space, additive = self.space, self.space.cohort.additive
        dtype = np.float32 if additive is None or additive.noise is None else space.dtype
        return np.zeros((self.plan.width, len(space.data.x), len(space.data.error.cov)), dtype)

    def _cold_start(self) -> Start:
        data = self.space.data
        if self.space.r == 0:
            return np.zeros(len(self.space.basis)), np.zeros(0)
        coef, levels = cold_start(data.law, data.design, data.x, data.weights)
        return np.asarray(coef), np.asarray(levels)


def _fill(values: NDArray, *sizes: int) -> NDArray:
    """``values`` with its last entry repeated along each leading axis, up to that size."""
    for axis, size in enumerate(sizes):
        if values.shape[axis] < size:
            values = np.take(values, np.arange(size), axis=axis, mode="clip")
    return values


def _extend(start: Start, solved: list[Solved], weights: Floats) -> Start:
    """``weights`` (levels, ...) applied to the solution at ζ = 0 and those of the levels so far."""
    guesses = []
    for field, origin in enumerate(start):
        guess = weights[:, :1, None] * origin
        if solved:
            good = np.concatenate([part.status == core.Status.OK for part in solved])
            roots = np.where(good[..., None], np.concatenate([p[field] for p in solved]), origin)
            guess = guess + np.einsum("lj,jwk->lwk", weights[:, 1:], roots)
        guesses.append(guess)
    return guesses[0], guesses[1]
