"""Solving a correction's equations, in the user's units."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.padding import pad
from jaxlbs.core import Status
from jaxlbs.corrections.refits.checkpoint import Checkpoint
from jaxlbs.corrections.refits.curve import Curve, Moments, Resampled
from jaxlbs.corrections.refits.equations import Equations, GivenCoef
from jaxlbs.corrections.refits.failures import explain_failure
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.packing import Packed, Start, pack
from jaxlbs.execution.plan import Inputs, Job
from jaxlbs.execution.runner import Runner, Solved
from jaxlbs.execution.store import stored
from jaxlbs.execution.totals import SolverSummary, Totals
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import sandwich
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

BOOTSTRAP_DRAWS = 50
"""Each resample repeats at most this many draws, and is then centred on the full curve."""


@dataclasses.dataclass(frozen=True)
class Refits:
    """The equations at ζ = 0, and for ``draws`` of the inputs at each further ζ."""

    cohort: Cohort
    options: Options
    equations: Equations
    inputs: Inputs = dataclasses.field(default_factory=Inputs)
    zetas: tuple[float, ...] = (0.0,)
    draws: int = 1
    checkpoint: Checkpoint | None = None

    @property
    def packed(self) -> Packed:
        options, single = self.options, len(self.zetas) == 1 and not self.cohort.has_error
        return pack(self.cohort, options.r, options.dtype, single and (options.memory or 1) >= 1)

    def coefficients(self, start: Start | None = None, earlier: Curve | None = None) -> Curve:
        """β(ζ) and its influences, and the bootstrap if the options ask for it.

        Args:
            earlier: The same for fewer draws, which are not solved again.
        """
        done = filter(None, [earlier, self.checkpoint.curve if self.checkpoint else None])
        curve = self._curve(start, max(done, key=lambda own: own.draws, default=None))
        if self.options.variance != "bootstrap":
            return curve
        if earlier and earlier.resampled is not None and earlier.draws >= BOOTSTRAP_DRAWS:
            resampled = earlier.resampled + (curve.values - earlier.values)
            return dataclasses.replace(curve, resampled=resampled)
        fewer = dataclasses.replace(self, draws=min(self.draws, BOOTSTRAP_DRAWS))
        resampled = fewer._resampled(curve.start)
        if fewer.draws < self.draws:
            centre = dataclasses.replace(fewer, checkpoint=None)._curve(curve.start, None)
            resampled += curve.values - centre.values
        return dataclasses.replace(curve, resampled=resampled)

    def at_zero(self) -> Curve:
        """The curve's first point alone, from the program that serves the whole of it."""
        p = len(self.packed.basis)
        root, totals, *_ = next(self.chunks(self.job(max(p, 1)), None, "SIMEX"))
        return self._in_user_units(root, totals, Moments.empty(0, p, paired=False)).at_zero()

    def _curve(self, start: Start | None, earlier: Curve | None) -> Curve:
        curve, basis = earlier, self.packed.basis
        if curve is None or curve.draws < self.draws:
            job = dataclasses.replace(
                self.job(max(len(basis), 1)), first=earlier.draws if earlier else 0
            )
            moments = Moments.empty(len(job.zetas), len(basis), paired=self.cohort.noise is None)
            moments = earlier.moments if earlier else moments
            chunks = self.chunks(job, start, "SIMEX")
            root, totals, _, first = next(chunks)

            def so_far() -> Curve:
                found = self._in_user_units(root, totals, moments)
                return found.after(earlier) if earlier else found

            for *_, draws, solved in chunks:
                shifts = (solved.coef.astype(float) - first.coef)[..., : len(basis)] @ basis.T
                moments = moments.adding(shifts, solved.status == Status.OK)
                if self.checkpoint:
                    self.checkpoint.keep("curve", so_far, last=draws[-1] + 1 == job.size)
            curve = so_far()
        self.check(curve.counts)
        return curve

    def _in_user_units(self, root: Start, totals: Totals, moments: Moments) -> Curve:
        basis, means = self.packed.basis, totals.means()
        influence = means["influence"][:, : len(basis), : self.packed.rows]
        slope, own = means.get("error_slope"), means.get("covariance")
        return Curve(
            root,
            totals.tally.copy(),
            moments,
            np.einsum("jk,zkn->znj", basis, influence),
            None if slope is None else basis @ slope,
            None if own is None else basis @ own @ basis.T,
        )

    def _resampled(self, start: Start) -> Floats:
        packed = pack(self.cohort, self.options.r, self.options.dtype, False).with_tile_weight(None)
        resamples, p = self.options.resamples, len(packed.basis)
        inputs = _Resamples(self, packed, Resampling(self.cohort, self.options.seed))
        equations, size = type(self.equations)(influence=False), resamples * self.draws
        found = self.checkpoint.resampled if self.checkpoint else None
        if found is None or found.draws != self.draws:
            found = Resampled(self.draws, 0, np.zeros((resamples, len(self.zetas), p)))
        job = Job(packed, self.options, equations, inputs, p, self.zetas, size, first=found.done)
        for solved in Runner(job).replicates(packed.inward(start), "Bootstrap"):
            coef = np.where((solved.status == Status.OK)[..., None], solved.coef, np.nan)
            which = (found.done + np.arange(coef.shape[1])) // self.draws
            np.add.at(found.total, which, coef.swapaxes(0, 1)[..., :p] @ packed.basis.T)
            found = found._replace(done=found.done + len(which))
            if self.checkpoint:
                self.checkpoint.keep("resampled", found._replace, last=found.done == size)
        return found.total / self.draws

    def job(self, outputs: int, given: GivenCoef | None = None) -> Job:
        parts = self.packed, self.options, self.equations, self.inputs
        return Job(*parts, outputs, self.zetas[1:], self.draws, given)

    def run(self, job: Job, start: Start) -> Totals:
        """The sums of a job for H."""
        ((_, totals, *_),) = collections.deque(self.chunks(job, start, "H"), maxlen=1)
        self.check(totals.counts)
        return totals

    def chunks(
        self, job: Job, start: Start | None, label: str
    ) -> Iterator[tuple[Start, Totals, Indices, Solved]]:
        """The solution at ζ = 0 and the sums so far, with each chunk. The first is that at 0."""
        runner = Runner(job)
        first = runner.unperturbed(start and job.packed.inward(start))
        origin = first.first_root()
        root = job.packed.outward(origin)
        if (status := Status(int(first.status[0, 0]))) != Status.OK:
            reason = self.equations.no_root or explain_failure(
                self.cohort, self.options.r, job.packed, status, root[0]
            )
            raise ConvergenceError(reason)
        totals, done = Totals(first, len(job.zetas)), job.first
        yield root, totals, np.arange(1), first
        for solved in runner.replicates(origin, label) if job.zetas else ():
            totals.add(solved)
            yield root, totals, done + np.arange(solved.status.shape[1]), solved
            done += solved.status.shape[1]

    def check(self, counts: NDArray) -> None:
        """Refuse to go on if any ζ has no solved replicate."""
        if not counts.all():
            raise ConvergenceError(
                f"No SIMEX replicate at zeta = {self.zetas[int(np.argmin(counts))]:g} has a finite "
                "root. There are too few events for this much added error: use fewer terms or "
                "lower `zetas`."
            )


class _Resamples(Inputs):
    """Every draw of the refits in each resample, whose counts multiply the case weights."""

    def __init__(self, refits: Refits, packed: Packed, resampling: Resampling) -> None:
        self._packed, self.fixed = packed, refits.inputs.fixed
        self._refits, self._resampling, self.columns = refits, resampling, refits.inputs.columns

    def by_draw(self, draws: NDArray) -> dict[str, Any]:
        refits, packed = self._refits, self._packed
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
