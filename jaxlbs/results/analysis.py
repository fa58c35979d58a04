"""The refits behind a fit: all that is expensive, before any extrapolant is chosen."""

import dataclasses

import numpy as np

from jaxlbs.core.designs import Kind
from jaxlbs.execution.program import Task
from jaxlbs.execution.refits import Curve, Draws, bootstrap_curves, coefficient_curve
from jaxlbs.execution.workspace import Workspace, workspace
from jaxlbs.inputs.cohort import Cohort, Floats
from jaxlbs.options import Options

BOOTSTRAP_DRAWS = 50
"""Each resample repeats SIMEX on at most this many draws, and is then centred on the full curve."""


@dataclasses.dataclass(frozen=True)
class Analysis:
    """One estimator's refits.

    Attributes:
        resampled: (resamples, Z, p), the curve in each bootstrap resample, or None.
    """

    space: Workspace
    options: Options
    draws: Draws
    task: Task
    curve: Curve
    resampled: Floats | None

    @property
    def cohort(self) -> Cohort:
        return self.space.cohort

    @property
    def is_simex(self) -> bool:
        return len(self.draws.zetas) > 1

    def by_unit(self, by_row: Floats, error_slope: Floats | None) -> Floats:
        """Influences (units, m) of the independent units: clusters or rows, then external rows.

        Args:
            by_row: (n, m), with the error covariance held fixed.
            error_slope: (m, q, q), the derivative in it, through which its estimation enters.
        """
        additive, cluster = self.cohort.additive, self.cohort.cluster
        external = np.zeros((0, by_row.shape[1]))
        if additive is not None and error_slope is not None:
            if additive.influence is not None:
                by_row = by_row + np.tensordot(additive.influence, error_slope, ([1, 2], [1, 2]))
            if additive.external_influence is not None:
                external = np.tensordot(additive.external_influence, error_slope, ([1, 2], [1, 2]))
        if cluster is not None:
            totals = np.zeros((cluster.max() + 1, by_row.shape[1]))
            np.add.at(totals, cluster, by_row)
            by_row = totals
        return np.concatenate([by_row, external])


def design_kind(cohort: Cohort, options: Options) -> Kind:
    if cohort.sampling == "length-biased":
        return options.estimator or "weighted"
    return cohort.sampling


def analyse(cohort: Cohort, options: Options) -> tuple[Analysis, Analysis | None]:
    """The naive analysis, and the corrected one if the cohort has measurement error."""
    memory = None if options.memory is None else options.memory * 1e9
    kind = design_kind(cohort, options)
    space = workspace(cohort, options.r, kind, options.dtype, memory, options.progress)
    plain, additive = Draws(seed=int(options.seed)), cohort.additive
    estimated = additive is not None and not (
        additive.influence is None and additive.external_influence is None
    )
    if additive is None and not cohort.misclassified:
        return _run(space, options, plain, Task()), None
    if options.correction == "conditional-score":
        naive = _run(space, options, plain, Task())
        task = Task(conditional=True, error_slope=estimated)
        return naive, _run(space, options, plain, task, naive)
    draws = Draws(options.zetas, int(options.draws), int(options.seed))
    task = Task(error_slope=estimated, covariance=options.variance == "jackknife")
    corrected = _run(space, options, draws, task)
    return _level_zero(corrected), corrected


def _run(
    space: Workspace, options: Options, draws: Draws, task: Task, naive: Analysis | None = None
) -> Analysis:
    curve = coefficient_curve(space, draws, task, naive.curve.start if naive else None)
    resampled = None
    if options.variance == "bootstrap":
        fewer = draws._replace(count=min(draws.count, BOOTSTRAP_DRAWS))
        resampled = bootstrap_curves(space, fewer, task, curve.start, int(options.resamples))
        if fewer != draws:
            resampled += curve.values - coefficient_curve(space, fewer, task, curve.start).values
    return Analysis(space, options, draws, task, curve, resampled)


def _level_zero(simex: Analysis) -> Analysis:
    curve = simex.curve
    first = Curve(curve.values[:1], curve.influence[:1], None, curve.tally[:1], curve.start)
    resampled = None if simex.resampled is None else simex.resampled[:, :1]
    return Analysis(
        simex.space, simex.options, Draws(seed=simex.draws.seed), Task(), first, resampled
    )
