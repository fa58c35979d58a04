"""From the curve to the estimate: stage three of SIMEX, and the three variances."""

import dataclasses
from statistics import NormalDist

import numpy as np

from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.pseudo_data import Resampling
from jaxlbs.inputs.cohort import Floats
from jaxlbs.options import check_level
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.extrapolants import extrapolate, level_weights


@dataclasses.dataclass(frozen=True)
class Estimate:
    """β and its uncertainty.

    Attributes:
        influence: (units, p); their outer products sum to the sandwich variance.
        variance: Where ``cov`` comes from.
        monte_carlo: The standard deviation of ``coef`` over seeds, or None.
        samples: (resamples, p), the bootstrap estimates, or None.
    """

    coef: Floats
    cov: Floats
    influence: Floats
    variance: str = "sandwich"
    monte_carlo: Floats | None = None
    samples: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Percentile limits after a bootstrap, and normal ones otherwise."""
        reach = normal_quantile(level) * self.se
        if self.samples is None:
            return self.coef - reach, self.coef + reach
        lower, upper = np.quantile(self.samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper


def normal_quantile(level: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def estimate(analysis: Analysis) -> Estimate:
    curve = analysis.curve
    coef, slope = extrapolate(analysis, curve.values)
    by_row = np.tensordot(curve.influence, slope, ([0, 2], [1, 2]))
    error_slope = None if curve.error_slope is None else np.tensordot(slope, curve.error_slope)
    influence = analysis.by_unit(by_row, error_slope)
    monte_carlo = None
    if analysis.is_simex and curve.monte_carlo is not None:
        flat = slope.reshape(len(coef), -1)
        monte_carlo = np.sqrt(np.abs(np.diag(flat @ curve.monte_carlo @ flat.T)))
    sandwich = Estimate(coef, influence.T @ influence, influence, monte_carlo=monte_carlo)
    if curve.jackknife is not None:
        return _jackknife(analysis, sandwich, curve.jackknife, analysis.by_unit(by_row, None))
    if analysis.resampled is not None:
        return _bootstrap(analysis, sandwich, analysis.resampled)
    return sandwich


def _jackknife(analysis: Analysis, sandwich: Estimate, levels: Floats, known: Floats) -> Estimate:
    """Stefanski and Cook's variance, plus what estimating the error adds to the sandwich."""
    cov = np.tensordot(level_weights(analysis), levels, 1) + sandwich.cov - known.T @ known
    if np.linalg.eigvalsh(cov / np.outer(sandwich.se, sandwich.se)).min() > 0:
        return dataclasses.replace(sandwich, cov=cov, variance="jackknife")
    note = (
        "The jackknife variance is not positive definite, so the sandwich variance is reported "
        "instead. More draws may cure it."
    )
    return dataclasses.replace(sandwich, notes=(*sandwich.notes, note))


def _bootstrap(analysis: Analysis, sandwich: Estimate, curves: Floats) -> Estimate:
    solved = np.flatnonzero(np.isfinite(curves).all(axis=(1, 2)))
    failed, notes = len(curves) - len(solved), sandwich.notes
    if failed > len(curves) / 2:
        raise ConvergenceError(
            f"{failed} of {len(curves)} bootstrap resamples have no finite root. Merge rare "
            "categories, or use variance 'sandwich'."
        )
    if failed:
        notes += (
            f"{failed} of {len(curves)} bootstrap resamples have no finite root and are left "
            "out, so the intervals may be too narrow.",
        )
    samples = np.array(
        [extrapolate(analysis, curves[i] + _error_shift(analysis, int(i))).value for i in solved]
    )
    cov = np.atleast_2d(np.cov(samples, rowvar=False))
    return dataclasses.replace(
        sandwich, cov=cov, variance="bootstrap", samples=samples, notes=notes
    )


def _error_shift(analysis: Analysis, resample: int) -> Floats | float:
    """How a resample moves the curve through its estimate of the error, to first order."""
    additive, slope = analysis.cohort.additive, analysis.curve.error_slope
    if additive is None or slope is None:
        return 0.0
    resampling, change = (
        Resampling(analysis.cohort, analysis.draws.seed),
        np.zeros_like(additive.cov),
    )
    if additive.influence is not None:
        change += np.tensordot(resampling.counts(resample) - 1, additive.influence, 1)
    if (external := additive.external_influence) is not None:
        change += np.tensordot(resampling.external_counts(resample, len(external)) - 1, external, 1)
    return np.tensordot(slope, change)
