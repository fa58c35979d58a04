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
from jaxlbs.core.equations.risk import censoring_integral
from jaxlbs.corrections.protocol import KEPT_CELLS, Baseline
from jaxlbs.corrections.refits.baseline_influence import InfluenceSums, Replicates
from jaxlbs.corrections.refits.equations import GivenCoef
from jaxlbs.corrections.refits.solving import Refits
from jaxlbs.errors import warn
from jaxlbs.execution.packing import pad
from jaxlbs.execution.precision import on_host
from jaxlbs.execution.runner import Solved
from jaxlbs.execution.store import stored
from jaxlbs.execution.totals import SolverSummary, Totals
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState

_DRAWS = 4096
"""The most draws behind the rows' direct influences on H, which are summed on the host."""
_OUTPUTS_AT_ONCE = 8


def solved_baseline(
    refits: Refits, state: FitState, functionals: Floats | None, shares: Any = (1.0,)
) -> Baseline:
    """H and its influences. ``shares`` weigh the zetas, and so extrapolate H for SIMEX."""
    cohort, estimate, size = state.cohort, state.estimate, len(state.design.times)
    solves = _Solves(refits, state, np.asarray(shares))
    wanted = np.arange(size) if functionals is None else np.flatnonzero(functionals.any(axis=0))

    def chosen(by_time: Floats) -> Floats:
        return by_time if functionals is None else functionals @ by_time

    by_row = None
    if refits.equations.plain_baseline and len(wanted) * len(cohort.x) <= KEPT_CELLS:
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

    def __init__(self, refits: Refits, state: FitState, shares: Floats) -> None:
        self._refits, self._state, self._shares = refits, state, shares
        self._packed, self._start = refits.packed, (state.estimate.coef, state.details.start[1])
        self._draws = min(refits.draws, _DRAWS)

    def means(self) -> dict[str, Floats]:
        if not _kept_means(self._state):
            self._linearise(None)
        return _kept_means(self._state)

    def from_tables(self, wanted: Indices) -> Floats | None:
        """Influences (n, m) on H at these event times, with β held; None if rounding spoils any."""
        design, packed = self._state.design, self._packed
        weights = packed.data.weights[: packed.rows].astype(float)
        if not len(wanted):
            return np.zeros((packed.rows, 0))
        if design.censoring is not None:
            weights = weights / self._censoring(np.zeros((1, packed.rows)))[0]

        def total(counts: Floats) -> tuple[Floats, Floats]:
            sums, solved = InfluenceSums(design, weights, packed.r, wanted), np.zeros(len(counts))

            def gather(zetas: slice, draws: Indices, chunk: Solved) -> None:
                used = (chunk.status == core.Status.OK) & (draws < self._draws)
                solved[zetas] += used.sum(axis=1)
                share = np.repeat((self._shares / counts)[zetas], used.sum(axis=1))
                score, own, *by_time = (
                    chunk.each[name][used].astype(float) for name in Replicates._fields[1:]
                )
                sums.add(
                    Replicates(share, score, own, *(part[:, : packed.times] for part in by_time))
                )

            self._linearise(gather)
            return sums.total(), solved

        expected = np.append(1.0, np.full(len(self._shares) - 1, self._draws))
        direct, solved = total(expected)
        if not np.array_equal(solved, expected):  # those that were solved share the weight
            direct = total(solved)[0]
        # Scaling every weight changes nothing, so each column must add up to 0.
        rounding = 1e-7 if packed.dtype == np.float64 else 1e-2
        if not (np.abs(direct.sum(axis=0)) <= rounding * np.abs(direct).sum(axis=0) + 1e-13).all():
            return None
        if design.censoring is not None:
            direct -= self._censoring(direct.T)[1]
        return direct

    def from_autodiff(self, functionals: Floats) -> Floats:
        """The same for any linear functions of H, at a pull-back for each in every replicate."""
        packed, columns = self._packed, []
        for count, padded in _in_blocks(functionals, len(packed.data.design.stratum)):
            totals = self._run(padded.astype(packed.dtype), len(padded), self._draws, None)
            influence = np.tensordot(self._shares, totals.means()["influence"], 1)
            columns.append(influence[:count, : packed.rows].T)
        return np.hstack(columns)

    def _linearise(self, gather: Any) -> None:
        """Solve for H: on every draw the first time, and then on those that influences need."""
        kept, packed = _kept_means(self._state), self._packed
        totals = self._run(None, 1, self._draws if kept else self._refits.draws, gather)
        if kept:
            return
        if (solves := SolverSummary.of(totals.tally.sum(axis=0))).failed:
            counts = f"{solves.failed} of {solves.replicates}"
            warn(f"H was not found in {counts} replicates. They are left out.")
        means = {
            k: np.tensordot(self._shares, v, 1)[: packed.times] for k, v in totals.means().items()
        }
        inward = np.linalg.inv(packed.basis)
        kept |= means | {"coef_slope": means["coef_slope"][:, : len(inward)] @ inward}

    def _run(self, functionals: Floats | None, outputs: int, draws: int, gather: Any) -> Totals:
        given = GivenCoef(self._packed.inward(self._start)[0], functionals)
        job = dataclasses.replace(self._refits.job(outputs, given), size=draws)
        return self._refits.run(job, self._start, "H", gather)

    def _censoring(self, by_row: Floats) -> tuple[Floats, Floats]:
        """w at the rows' exits, and their influences (n, m) on ``by_row @ log(w)``."""
        packed, columns = self._packed, []
        design, weights = packed.data.design, packed.data.weights.astype(float)
        with on_host():
            for count, padded in _in_blocks(by_row, len(weights)):
                integral, influence = _censoring_influence(design, weights, padded)
                columns.append(np.asarray(influence)[:count, : packed.rows].T)
        return np.asarray(integral)[: packed.rows], np.hstack(columns)


def _in_blocks(values: Floats, width: int) -> Iterator[tuple[int, Floats]]:
    """Rows of values as padded blocks of one shape, each with its number of real rows."""
    size = _OUTPUTS_AT_ONCE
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
