"""Solving a correction's equations, in the user's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlbs.arrays import Floats, Indices
from jaxlbs.core import Status
from jaxlbs.corrections.equations import Equations, GivenCoef
from jaxlbs.corrections.failures import explain_failure
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.packing import Packed, Start, pack
from jaxlbs.execution.plan import Inputs, Job
from jaxlbs.execution.runner import Runner, Solved
from jaxlbs.execution.totals import Moments, SolverSummary, Totals
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import sandwich
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

BOOTSTRAP_DRAWS = 50
"""Each resample repeats at most this many draws, and is then centred on the full curve."""


@dataclasses.dataclass(frozen=True)
class Curve:
    """Means over the draws at each of Z zetas. A correction that adds no error has Z = 1.

    Attributes:
        values: (Z, p).
        influence: (Z, n, p), through the case weights with the error covariance held fixed.
        tally: (Z, 4), the counts of replicates, retries, failures and passes.
        start: The solution at ζ = 0, from which other jobs begin.
        error_slope: (Z, p, q, q), the derivative in the error covariance, if asked for.
        jackknife: (Z, p, p), mean sandwich less the covariance of the estimates, if asked for.
        monte_carlo: (Z·p, Z·p), the covariance of ``values`` over seeds; None for too few draws.
        resampled: (resamples, Z, p), the values in each bootstrap resample; NaN if a solve failed.
    """

    values: Floats
    influence: Floats
    tally: NDArray
    start: Start
    error_slope: Floats | None = None
    jackknife: Floats | None = None
    monte_carlo: Floats | None = None
    resampled: Floats | None = None


@dataclasses.dataclass(frozen=True)
class Refits:
    """The equations at ζ = 0, and for ``draws`` of the inputs at each further ζ."""

    cohort: Cohort
    options: Options
    equations: Equations
    inputs: Inputs = dataclasses.field(default_factory=Inputs)
    zetas: tuple[float, ...] = (0.0,)
    draws: int = 1

    @property
    def packed(self) -> Packed:
        options, lone = self.options, len(self.zetas) == 1 and not self.cohort.has_error
        return pack(self.cohort, options.r, options.dtype, lone and (options.memory or 1) >= 1)

    def coefficients(self, start: Start | None = None) -> Curve:
        """β(ζ) and its influences, and the bootstrap if the options ask for it."""
        curve = self._curve(start)
        if self.options.variance != "bootstrap":
            return curve
        fewer = dataclasses.replace(self, draws=min(self.draws, BOOTSTRAP_DRAWS))
        resampled = fewer._resampled(curve.start)
        if fewer.draws < self.draws:
            resampled += curve.values - fewer._curve(curve.start).values
        return dataclasses.replace(curve, resampled=resampled)

    def _curve(self, start: Start | None) -> Curve:
        packed, basis = self.packed, self.packed.basis
        moments = Moments(len(self.zetas) - 1, len(basis), paired=self.cohort.noise is None)

        origin: list[Floats] = []

        def gather(zetas: slice, draws: Indices, solved: Solved) -> None:
            coef = solved.coef[..., : len(basis)].astype(float)
            if zetas.start:
                moments.add((coef - origin[0]) @ basis.T, solved.status == Status.OK)
            else:
                origin.append(coef[0, 0])

        root, totals = self.run(self.job(len(basis)), start, "SIMEX", gather)
        means, (shift, spread, monte_carlo) = totals.means(), moments.finish(totals.counts[1:])
        slope, own = means.get("error_slope"), means.get("covariance")
        return Curve(
            values=root[0] + shift,
            influence=np.einsum("jk,zkn->znj", basis, means["influence"][:, : len(basis)])[
                :, : packed.rows
            ],
            tally=totals.tally,
            start=root,
            error_slope=None if slope is None else np.einsum("jk,zkab->zjab", basis, slope),
            jackknife=None if own is None else basis @ own @ basis.T - spread,
            monte_carlo=monte_carlo,
        )

    def _resampled(self, start: Start) -> Floats:
        packed = pack(self.cohort, self.options.r, self.options.dtype, False)
        resamples, basis = self.options.resamples, packed.basis
        inputs = _Resamples(self, packed, Resampling(self.cohort, self.options.seed))
        equations, size = type(self.equations)(influence=False), resamples * self.draws
        job = Job(packed, self.options, equations, inputs, len(basis), self.zetas, size)
        sums, done = np.zeros((resamples, len(self.zetas), len(basis))), 0
        for solved in Runner(job).replicates(packed.inward(start), "Bootstrap"):
            coef = np.where((solved.status == Status.OK)[..., None], solved.coef, np.nan)
            np.add.at(sums, (done + np.arange(coef.shape[1])) // self.draws, coef.swapaxes(0, 1))
            done += coef.shape[1]
        return sums @ basis.T / self.draws

    def job(self, outputs: int, given: GivenCoef | None = None) -> Job:
        parts = self.packed, self.options, self.equations, self.inputs
        return Job(*parts, outputs, self.zetas[1:], self.draws, given)

    def run(
        self, job: Job, start: Start | None, label: str, gather: Callable[..., None] | None = None
    ) -> tuple[Start, Totals]:
        """The solution at ζ = 0, and the sums. ``gather`` gets each chunk, with its place."""
        runner = Runner(job)
        first = runner.unperturbed(start and job.packed.inward(start))
        origin = first.coef[0, 0], first.transformation[0, 0]
        root = job.packed.outward(origin)
        if (status := Status(int(first.status[0, 0]))) != Status.OK:
            reason = self.equations.no_root or explain_failure(
                self.cohort, job.packed, status, root[0]
            )
            raise ConvergenceError(reason)
        totals, done = Totals(first, len(job.zetas)), 0
        gather = gather or (lambda *_: None)
        gather(slice(0, 1), np.arange(1), first)
        for solved in runner.replicates(origin, label) if job.zetas else ():
            totals.add(solved)
            gather(slice(1, None), done + np.arange(solved.status.shape[1]), solved)
            done += solved.status.shape[1]
        if not totals.counts.all():
            raise ConvergenceError(
                f"No SIMEX replicate at zeta = {self.zetas[int(np.argmin(totals.counts))]:g} has a "
                "finite root. There are too few events for this much added error: use fewer terms "
                "or lower `zetas`."
            )
        return root, totals


class _Resamples(Inputs):
    """Every draw of the refits in each resample, whose counts multiply the case weights."""

    def __init__(self, refits: Refits, packed: Packed, resampling: Resampling) -> None:
        self._packed, self.fixed = packed, refits.inputs.fixed
        self._refits, self._resampling, self.columns = refits, resampling, refits.inputs.columns

    def by_draw(self, draws: NDArray) -> dict[str, Any]:
        refits, packed = self._refits, self._packed
        resamples, which = np.unique(draws // refits.draws, return_inverse=True)
        counts = np.stack([self._resampling.counts(int(resample)) for resample in resamples])
        weights = packed.padded(counts[which], axis=1) * packed.data.weights
        return refits.inputs.by_draw(draws % refits.draws) | {"weights": weights}

    def by_replicate(self, draws: NDArray, zetas: Floats) -> dict[str, NDArray]:
        return self._refits.inputs.by_replicate(draws % self._refits.draws, zetas)


def single_state(cohort: Cohort, options: Options, curve: Curve) -> FitState:
    """The fit that is the curve's solution at ζ = 0."""
    slope = None if curve.error_slope is None else curve.error_slope[0]
    estimate = sandwich(cohort, curve.values[0], curve.influence[0], slope)
    if curve.resampled is not None:
        resampling = Resampling(cohort, options.seed)
        estimate = bootstrap(estimate, resampling, curve.resampled[:, 0], slope)
    elif options.variance == "small-sample":
        estimate = estimate.small_sample()
    return FitState(cohort, options, estimate, SolverSummary.of(curve.tally[0]), curve)
