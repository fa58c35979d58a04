"""H at a fit's β, and its influences, for any correction that solves the estimating equations."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.padding import pad
from jaxlbs.core.equations.risk import censoring_integral
from jaxlbs.corrections.protocol import KEPT_CELLS, Baseline
from jaxlbs.corrections.refits.baseline_influence import InfluenceSums
from jaxlbs.corrections.refits.curve import BaselineSums
from jaxlbs.corrections.refits.device_influence import DeviceSums
from jaxlbs.corrections.refits.equations import GivenCoef
from jaxlbs.corrections.refits.solving import EquationRefits
from jaxlbs.errors import warn
from jaxlbs.execution.machine import cores_are_scarce, one_blas_thread
from jaxlbs.execution.plan import Job
from jaxlbs.execution.precision import on_host, precision
from jaxlbs.execution.runner import Solved
from jaxlbs.execution.store import stored
from jaxlbs.execution.totals import SolverSummary, Totals
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState

_DRAWS = 4096
"""The most draws behind the rows' direct influences on H."""
_OUTPUTS_AT_ONCE = 8
_VALUES_AT_ONCE = 2**22  # rows × outputs, on an accelerator


def solved_baseline(
    refits: EquationRefits, state: FitState, functionals: Floats | None, shares: Any = (1.0,)
) -> Baseline:
    """H and its influences. ``shares`` weigh the zetas, and so extrapolate H for SIMEX."""
    cohort = state.cohort
    estimate = state.estimate
    size = len(state.design.times)
    solves = _Solves(refits, state, np.asarray(shares))
    wanted = np.arange(size) if functionals is None else np.flatnonzero(functionals.any(axis=0))

    def chosen(by_time: Floats) -> Floats:
        return by_time if functionals is None else functionals @ by_time

    by_row = None
    cells = len(wanted) * len(cohort.x)
    if refits.equations.plain_baseline and cells <= KEPT_CELLS:
        with one_blas_thread(cores_are_scarce()):
            by_row = solves.from_tables(wanted)
        if by_row is not None and functionals is not None:
            by_row = by_row @ functionals[:, wanted].T
    if by_row is None:
        by_row = solves.from_autodiff(np.eye(size) if functionals is None else functionals)

    means = solves.means()
    coef_slope = chosen(means["coef_slope"] - cohort.centre)
    error_slope = chosen(means["error_slope"]) if "error_slope" in means else None
    influence = by_unit(cohort, by_row, error_slope) + estimate.influence @ coef_slope.T
    return Baseline(
        means["baseline"] - cohort.centre @ estimate.coef - cohort.offset_centre, influence
    )


@once
def _kept_means(state: FitState) -> dict[str, Floats]:
    """H at the median covariates, and its slopes in β and in the error: rows by event time."""
    return {}


class _Solves:
    """The solves for H in every replicate, with β held at the fit's."""

    def __init__(self, refits: EquationRefits, state: FitState, shares: Floats) -> None:
        self._refits = refits
        self._state = state
        self._shares = shares
        self._packed = refits.packed
        self._start = (state.estimate.coef, state.details.start[1])
        self._draws = min(refits.draws, _DRAWS)

    def means(self) -> dict[str, Floats]:
        if not _kept_means(self._state):
            self._linearise(np.zeros(0, int), np.ones(len(self._shares)))
        return _kept_means(self._state)

    def from_tables(self, wanted: Indices) -> Floats | None:
        """Influences (n, m) on H at these event times, with β held; None if rounding spoils any."""
        design = self._state.design
        packed = self._packed
        if not len(wanted):
            return np.zeros((packed.rows, 0))
        expected = np.append(1.0, np.full(len(self._shares) - 1, self._draws))
        found = self._linearise(wanted, expected)
        if not np.array_equal(found.used, expected):  # those that were solved share the weight
            found = self._linearise(wanted, found.used)
        direct = found.influence.copy()
        # Scaling every weight changes nothing, so each column must add up to 0.
        rounding = 1e-7 if packed.dtype == np.float64 else 1e-2
        if not (np.abs(direct.sum(axis=0)) <= rounding * np.abs(direct).sum(axis=0) + 1e-13).all():
            return None
        if design.censoring is not None:
            direct -= self._censoring(direct.T)[1]
        return direct

    def from_autodiff(self, functionals: Floats) -> Floats:
        """The same for any linear functions of H, at a pull-back for each in every replicate."""
        packed = self._packed
        columns = []
        for count, padded in _in_blocks(
            functionals, _OUTPUTS_AT_ONCE, len(packed.data.design.stratum)
        ):
            job = self._job(padded.astype(packed.dtype), len(padded), self._draws)
            by_zeta = self._refits.means(job, self._start)["influence"]
            influence = np.tensordot(self._shares, by_zeta, 1)
            columns.append(influence[:count, : packed.rows].T)
        return np.hstack(columns)

    def _linearise(self, wanted: Indices, counts: Floats) -> BaselineSums:
        """Solve for H: on every draw the first time, and then on those that influences need.

        Args:
            counts: How many replicates share the weight of each ζ in the influences.
        """
        refits = self._refits
        kept = _kept_means(self._state)
        draws = self._draws if kept else refits.draws
        name = "later_baseline" if kept else "first_baseline"
        request = np.concatenate([self._start[0], self._shares, counts, [draws], wanted])
        earlier = getattr(refits.checkpoint, name, None)
        if earlier and not _same(earlier.request, request):
            earlier = None
        done = earlier.done if earlier else 0
        job = dataclasses.replace(self._job(None, 1, draws), first=done)
        _, first, later = refits.solve(job, self._start, "H")
        totals = Totals(first, len(job.zetas))
        tables = self._tables(wanted)
        used = earlier.used.copy() if earlier else np.zeros_like(counts)
        before = earlier.influence if earlier else 0.0

        def add(zetas: slice, first_draw: int, solved: Solved) -> None:
            numbers = first_draw + np.arange(solved.status.shape[1])
            counted = (solved.status == core.Status.OK) & (numbers < self._draws)
            used[zetas] += counted.sum(axis=1)
            if len(wanted) and counted.any():
                tables.add(solved.each, counted * (self._shares / counts)[zetas, None])

        def so_far() -> BaselineSums:
            influence = before + tables.total()
            return BaselineSums(request, done, totals.tally, totals.sums, influence, used)

        if earlier:
            totals.tally, totals.sums = jax.tree.map(np.array, (earlier.tally, earlier.sums))
        else:
            add(slice(0, 1), 0, first)
        for solved in later:
            totals.add(solved)
            add(slice(1, None), done, solved)
            done += solved.status.shape[1]
            if refits.checkpoint:
                refits.checkpoint.keep(name, so_far, last=done == draws)
        refits.check(totals.counts)
        if not kept:
            kept |= self._means(totals)
        return so_far()

    def _tables(self, wanted: Indices) -> InfluenceSums | DeviceSums:
        packed = self._packed
        design = self._state.design
        if design.parallel and len(wanted):
            return DeviceSums(packed, wanted)
        weights = packed.data.weights[: packed.rows].astype(float)
        if design.censoring is not None and len(wanted):
            weights = weights / self._censoring(np.zeros((1, packed.rows)))[0]
        return InfluenceSums(design, weights, packed.r, wanted)

    def _means(self, totals: Totals) -> dict[str, Floats]:
        if (solves := SolverSummary.of(totals.tally.sum(axis=0))).failed:
            counts = f"{solves.failed} of {solves.replicates}"
            warn(f"H was not found in {counts} replicates. They are left out.")
        times = self._packed.times
        inward = np.linalg.inv(self._packed.basis)
        means = {k: np.tensordot(self._shares, v, 1)[:times] for k, v in totals.means().items()}
        return means | {"coef_slope": means["coef_slope"][:, : len(inward)] @ inward}

    def _job(self, functionals: Floats | None, outputs: int, draws: int) -> Job:
        given = GivenCoef(self._packed.inward(self._start)[0], functionals)
        equations = dataclasses.replace(self._refits.equations, covariance=False)
        return dataclasses.replace(
            self._refits.job(outputs, given), replicate=equations, size=draws
        )

    def _censoring(self, by_row: Floats) -> tuple[Floats, Floats]:
        """w at the rows' exits, and their influences (n, m) on ``by_row @ log(w)``."""
        packed = self._packed
        columns = []
        design = packed.data.design
        weights = packed.data.weights.astype(float)
        size = _OUTPUTS_AT_ONCE
        if design.parallel:
            size = max(min(_VALUES_AT_ONCE // len(weights), len(design.stratum)), size)
        with precision(packed.dtype) if design.parallel else on_host():
            for count, padded in _in_blocks(by_row, size, len(weights)):
                integral, influence = _censoring_influence(design, weights, padded)
                columns.append(np.asarray(influence)[:count, : packed.rows].T)
        return np.asarray(integral)[: packed.rows], np.hstack(columns)


def _same(one: Floats, other: Floats) -> bool:
    """But for rounding, which differs between a run that was resumed and one that was not."""
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0)


def _in_blocks(values: Floats, size: int, width: int) -> Iterator[tuple[int, Floats]]:
    """Rows of values as padded blocks of one shape, each with its number of real rows."""
    for part in np.split(values, range(size, len(values), size)):
        yield len(part), pad(pad(part, size), width, 1)


@stored
@jax.jit
def _censoring_influence(design: core.Design, weights: Any, by_row: Any) -> tuple[Any, Any]:
    def at_exits(weights: Any) -> Any:
        assert design.censoring is not None
        return censoring_integral(design.censoring, weights, design.parallel)[1]

    integral, pull_back = jax.vjp(at_exits, weights)
    return integral, jax.vmap(pull_back)(by_row / integral[None])[0] * jnp.asarray(weights)[None]
