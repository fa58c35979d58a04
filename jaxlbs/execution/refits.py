"""The jobs of an analysis, in the user's units: the curve of β, the curve of H, the bootstrap."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxlbs.core import Status
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.failures import explain_failure
from jaxlbs.execution.moments import Moments
from jaxlbs.execution.program import Held, Task
from jaxlbs.execution.runner import Job, Runner, Solved, Start
from jaxlbs.execution.workspace import Workspace
from jaxlbs.inputs.cohort import Floats

_FUNCTIONALS_AT_ONCE = (8, 64)  # the padded counts, so that few programs are compiled


class Draws(NamedTuple):
    """Which replicates to solve. With the one level 0 there is no SIMEX."""

    zetas: tuple[float, ...] = (0.0,)
    count: int = 1  # type: ignore[assignment]
    seed: int = 0


@dataclasses.dataclass(frozen=True)
class SolverSummary:
    """How the solves went.

    Attributes:
        replicates: How many were attempted.
        retried: How many went on to the safe solver.
        failed: How many failed there too, and are left out.
        passes: The mean number of passes over the data.
    """

    replicates: int
    retried: int
    failed: int
    passes: float

    @classmethod
    def of(cls, tally: NDArray) -> "SolverSummary":
        """From a tally of replicates, retries, failures and passes."""
        tried, retried, failed, passes = map(int, tally)
        return cls(tried, retried, failed, passes / tried)


@dataclasses.dataclass(frozen=True)
class Curve:
    """Means over the draws at each of Z levels, of an estimate with m entries.

    Attributes:
        values: (Z, p) for β; (Z, K) for H at ``x = 0``.
        influence: (Z, n, m), through the case weights with the error covariance held fixed.
        error_slope: (Z, m, q, q), the derivative in the error covariance, if asked for.
        coef_slope: (Z, m, p), the derivative in the β that is held; for H only.
        jackknife: (Z, p, p), mean sandwich less the covariance of the estimates, if asked for.
        monte_carlo: (Z·p, Z·p), the covariance of ``values`` over seeds; None for too few draws.
        tally: (Z, 4), the counts of replicates, retries, failures and passes.
        start: The solution at ζ = 0, from which other jobs begin.
    """

    values: Floats
    influence: Floats
    error_slope: Floats | None
    tally: NDArray
    start: Start
    coef_slope: Floats | None = None
    jackknife: Floats | None = None
    monte_carlo: Floats | None = None


def coefficient_curve(
    space: Workspace, draws: Draws, task: Task, start: Start | None = None
) -> Curve:
    """Stages one and two of SIMEX: β(ζ) and its influences."""
    runner = Runner(Job(space, task, draws.zetas[1:], draws.count, draws.seed))
    totals = _Totals(runner, start)
    additive, basis, levels = space.cohort.additive, space.basis, len(draws.zetas)
    origin = totals.start[0].astype(float)
    moments = Moments(levels - 1, len(basis), paired=not additive or additive.noise is None)
    for solved in totals.gather("SIMEX"):
        moments.add((solved.coef - origin) @ basis.T, solved.status == Status.OK)
    means = totals.means()
    shift, spread, monte_carlo = moments.finish(totals.counts[1:])
    return Curve(
        values=basis @ origin + shift,
        influence=np.einsum("jk,zkn->znj", basis, means["influence"])[:, : len(space.cohort.x)],
        error_slope=np.einsum("jk,zkab->zjab", basis, means["error_slope"])
        if task.error_slope
        else None,
        tally=totals.tally,
        start=totals.start,
        jackknife=basis @ means["covariance"] @ basis.T - spread if task.covariance else None,
        monte_carlo=monte_carlo,
    )


def transformation_curves(
    space: Workspace, draws: Draws, task: Task, start: Start, coef: Floats, functionals: Floats
) -> Iterator[Curve]:
    """Stage four: H(ζ) with β held at ``coef``, and the influences of ``functionals @ H``.

    Functionals (m, K) are taken a block at a time, one curve for each block.
    """
    few, many = _FUNCTIONALS_AT_ONCE
    block = few if len(functionals) <= 2 * few or len(space.data.x) > 20_000 else many
    inner, size = space.inner_coef(coef), len(space.event_times)
    for low in range(0, len(functionals), block):
        part = functionals[low : low + block]
        padded = np.zeros((block, len(space.data.design.stratum)), space.dtype)
        padded[: len(part), :size] = part
        job = Job(space, task, draws.zetas[1:], draws.count, draws.seed, held=Held(inner, padded))
        totals = _Totals(Runner(job), (inner, start[1]))
        for _ in totals.gather("H"):
            pass
        means = totals.means()
        coef_slope = means["coef_slope"][:, : len(part)] @ np.linalg.inv(space.basis)
        yield Curve(
            values=means["transformation"][:, :size] - space.centre @ coef,
            influence=means["influence"][:, : len(part), : len(space.cohort.x)].swapaxes(1, 2),
            error_slope=means["error_slope"][:, : len(part)] if task.error_slope else None,
            tally=totals.tally,
            start=totals.start,
            coef_slope=coef_slope - np.outer(part.sum(axis=1), space.centre),
        )


def bootstrap_curves(
    space: Workspace, draws: Draws, task: Task, start: Start, resamples: int
) -> Floats:
    """β(ζ) in each resample, (resamples, Z, p); NaN where any of its solves failed."""
    task = Task(conditional=task.conditional, influence=False)
    job = Job(space, task, draws.zetas, draws.count, draws.seed, resamples)
    sums, done = np.zeros((resamples, len(draws.zetas), len(space.basis))), 0
    for solved in Runner(job).replicates(start, "Bootstrap"):
        coef = np.where((solved.status == Status.OK)[..., None], solved.coef, np.nan).swapaxes(0, 1)
        np.add.at(sums, (done + np.arange(len(coef))) // draws.count, coef)
        done += len(coef)
    return sums @ space.basis.T / draws.count


class _Totals:
    """Sums by level, ζ = 0 first, in memory that does not grow with the number of draws."""

    def __init__(self, runner: Runner, start: Start | None) -> None:
        self._runner = runner
        first = runner.unperturbed(start)
        status = Status(int(first.status[0, 0]))
        if status != Status.OK:
            raise explain_failure(runner.space, runner.job.task, status, first.coef[0, 0])
        self.start: Start = (first.coef[0, 0], first.transformation[0, 0])
        levels = len(runner.job.zetas)
        self._sums = {
            name: np.concatenate([total, np.zeros((levels, *total.shape[1:]))])
            for name, total in first.sums.items()
        }
        self.tally = np.pad(_tally(first), ((0, levels), (0, 0)))

    @property
    def counts(self) -> NDArray:
        """How many replicates were solved at each level."""
        return self.tally[:, 0] - self.tally[:, 2]

    def gather(self, label: str) -> Iterator[Solved]:
        if not self._runner.job.zetas:
            return
        for solved in self._runner.replicates(self.start, label):
            self.tally[1:] += _tally(solved)
            for name, total in solved.sums.items():
                self._sums[name][1:] += total
            yield solved

    def means(self) -> dict[str, Floats]:
        if not self.counts.all():
            zeta = self._runner.job.zetas[int(np.argmin(self.counts)) - 1]
            raise ConvergenceError(
                f"No SIMEX replicate at zeta = {zeta:g} has a finite root. There are too few "
                "events for this much added error: use fewer terms or lower `zetas`."
            )
        return {name: (total.T / self.counts).T for name, total in self._sums.items()}


def _tally(solved: Solved) -> NDArray:
    counted = [
        np.ones_like(solved.passes),
        solved.retried,
        solved.status != Status.OK,
        solved.passes,
    ]
    return np.stack(counted, axis=-1).sum(axis=1, dtype=np.int64)
