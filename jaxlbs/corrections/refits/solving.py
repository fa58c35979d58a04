"""Refits of the estimating equations, for any correction that solves them."""

import dataclasses
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats
from jaxlbs.common.padding import pad
from jaxlbs.core import Status
from jaxlbs.corrections.refits.curve import Curve, Resampled
from jaxlbs.corrections.refits.driver import Batches, Refits
from jaxlbs.corrections.refits.equations import Equations, GivenCoef
from jaxlbs.corrections.refits.failures import explain_failure
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.packing import Packed, Start, pack
from jaxlbs.execution.plan import Inputs, Job
from jaxlbs.execution.runner import Runner
from jaxlbs.execution.store import stored
from jaxlbs.execution.totals import SolverSummary, Totals
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import sandwich
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True)
class EquationRefits(Refits):
    """The refits of any `Equations`. The solver works in units of its own: see `Packed`."""

    equations: Equations
    inputs: Inputs = dataclasses.field(default_factory=Inputs)

    @property
    def packed(self) -> Packed:
        options = self.options
        is_single = len(self.zetas) == 1 and not self.cohort.has_error
        has_room = options.memory is None or options.memory >= 1
        return pack(self.cohort, options.r, options.dtype, is_single and has_room)

    def batches(self, first_draw: int, start: Start | None) -> Batches:
        job = self.job(outputs=max(len(self.packed.basis), 1))
        return self.solve(dataclasses.replace(job, first=first_draw), start, "SIMEX")

    def coef_outward(self, coef: NDArray) -> Floats:
        basis = self.packed.basis
        return coef[..., : len(basis)] @ basis.T

    def means_outward(self, means: dict[str, Floats]) -> dict[str, Floats]:
        basis = self.packed.basis
        influence = means["influence"][:, : len(basis), : self.packed.rows]
        outward = {"influence": (basis @ influence).swapaxes(1, 2)}
        if "error_slope" in means:
            outward["error_slope"] = basis @ means["error_slope"]
        if "covariance" in means:
            outward["covariance"] = basis @ means["covariance"] @ basis.T
        return outward

    def resampled(self, start: Start) -> Floats:
        options = self.options
        packed = pack(self.cohort, options.r, options.dtype, False).with_tile_weight(None)
        p = len(packed.basis)
        size = options.resamples * self.draws
        so_far = self.checkpoint.resampled if self.checkpoint else None
        if so_far is None or so_far.draws != self.draws:
            so_far = Resampled(self.draws, 0, np.zeros((options.resamples, len(self.zetas), p)))
        inputs = _Resamples(self, packed, Resampling(self.cohort, options.seed))
        equations = type(self.equations)(influence=False)
        job = Job(packed, options, equations, inputs, p, self.zetas, size, first=so_far.done)
        for solved in Runner(job).replicates(packed.inward(start), "Bootstrap"):
            coef = np.where((solved.status == Status.OK)[..., None], solved.coef, np.nan)
            resample = (so_far.done + np.arange(coef.shape[1])) // self.draws
            np.add.at(so_far.total, resample, self.coef_outward(coef.swapaxes(0, 1)))
            so_far = so_far._replace(done=so_far.done + len(resample))
            if self.checkpoint:
                self.checkpoint.keep("resampled", so_far._replace, last=so_far.done == size)
        return so_far.total / self.draws

    def job(self, outputs: int, given: GivenCoef | None = None) -> Job:
        """The job of every draw: for β, or for H if β is given."""
        return Job(
            self.packed,
            self.options,
            self.equations,
            self.inputs,
            outputs,
            self.zetas[1:],
            self.draws,
            given,
        )

    def solve(self, job: Job, start: Start | None, label: str) -> Batches:
        """A job's replicates. It is an error if the one at ζ = 0 has no root."""
        runner = Runner(job)
        first = runner.unperturbed(start and job.packed.inward(start))
        origin = first.first_root()
        root = job.packed.outward(origin)
        status = Status(int(first.status[0, 0]))
        if status != Status.OK:
            reason = self.equations.no_root or explain_failure(
                self.cohort, self.options.r, job.packed, status, root[0]
            )
            raise ConvergenceError(reason)
        return Batches(root, first, runner.replicates(origin, label) if job.zetas else iter(()))

    def means(self, job: Job, start: Start) -> dict[str, Floats]:
        """The means by ζ of what a job for H sums."""
        _, first, later = self.solve(job, start, "H")
        totals = Totals(first, len(job.zetas))
        for solved in later:
            totals.add(solved)
        self.check(totals.counts)
        return totals.means()


class _Resamples(Inputs):
    """Every draw of the refits in each resample, whose counts multiply the case weights."""

    def __init__(self, refits: EquationRefits, packed: Packed, resampling: Resampling) -> None:
        self._packed = packed
        self.fixed = refits.inputs.fixed
        self._refits = refits
        self._resampling = resampling
        self.columns = refits.inputs.columns

    def by_draw(self, draws: NDArray) -> dict[str, Any]:
        refits = self._refits
        packed = self._packed
        resamples, which = np.unique(draws // refits.draws, return_inverse=True)
        counts = np.stack([self._resampling.counts(int(resample)) for resample in resamples])
        weights = packed.padded(counts, axis=1) * packed.data.weights
        if packed.data.design.parallel:  # each resample's go to the device once
            most = len(draws) // refits.draws + 2
            weights = _rows_of(pad(weights, most), which.astype(np.int32))
        else:
            weights = weights[which]
        return refits.inputs.by_draw(draws % refits.draws) | {"weights": weights}

    def by_replicate(self, draws: NDArray, zetas: Floats) -> dict[str, NDArray]:
        return self._refits.inputs.by_replicate(draws % self._refits.draws, zetas)


@stored
@jax.jit
def _rows_of(table: jax.Array, rows: jax.Array) -> jax.Array:
    return table[rows]


def single_state(cohort: Cohort, options: Options, curve: Curve) -> FitState:
    """The fit that is the curve's solution at ζ = 0."""
    slope = None if curve.error_slope is None else curve.error_slope[0]
    estimate = sandwich(cohort, curve.values[0], curve.influence[0], slope)
    if curve.resampled is not None:
        resampling = Resampling(cohort, options.seed)
        estimate = bootstrap(estimate, resampling, curve.resampled[:, 0], slope)
    elif options.variance in ("adjusted", "small-sample") and len(estimate.coef):
        estimate = estimate.small_sample(cohort, options)
    return FitState(cohort, options, estimate, SolverSummary.of(curve.tally[0]), curve)
