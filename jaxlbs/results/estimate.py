"""From the curve to the estimate: stage three of SIMEX, and the variances."""

import dataclasses
import math
from statistics import NormalDist

import numpy as np

from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.pseudo_data import Resampling
from jaxlbs.inputs.cohort import Floats
from jaxlbs.options import check_level
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.dilution import Dilution, term_covariance
from jaxlbs.results.extrapolants import DEGREES, extrapolate, level_weights, value_at
from jaxlbs.results.small_sample import Reference, size_influence, small_sample


@dataclasses.dataclass(frozen=True)
class Estimate:
    """β and its uncertainty.

    Attributes:
        influence: (units, p); their outer products sum to the sandwich variance.
        variance: Where ``cov`` comes from.
        monte_carlo: The standard deviation of ``coef`` over seeds, or None.
        samples: (resamples, p), the bootstrap estimates, or None.
        reference: What small-sample intervals and p-values come from, or None.
    """

    coef: Floats
    cov: Floats
    influence: Floats
    variance: str = "sandwich"
    monte_carlo: Floats | None = None
    samples: Floats | None = None
    notes: tuple[str, ...] = ()
    reference: Reference | None = None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov))

    @property
    def p_value(self) -> Floats:
        if self.reference is not None:
            return self.reference.p_value(self.coef, self.se)
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in self.coef / self.se])

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Percentile limits after a bootstrap; otherwise the reference's, or normal ones."""
        reach = normal_quantile(level) * self.se
        if self.reference is not None:
            return self.reference.interval(self.coef, self.se, level)
        if self.samples is None:
            return self.coef - reach, self.coef + reach
        lower, upper = np.quantile(self.samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper


def normal_quantile(level: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def estimate(analysis: Analysis) -> Estimate:
    curve, options = analysis.curve, analysis.options
    found = extrapolate(analysis, curve.values)
    by_row = found.influence(curve.influence)
    error_slope = None if curve.error_slope is None else found.error_slope(curve.error_slope)
    influence = analysis.by_unit(by_row, error_slope)
    monte_carlo = None
    if analysis.is_simex and curve.monte_carlo is not None:
        flat = found.slope.reshape(len(found.value), -1)
        monte_carlo = np.sqrt(np.abs(np.diag(flat @ curve.monte_carlo @ flat.T)))
    sandwich = Estimate(found.value, influence.T @ influence, influence, monte_carlo=monte_carlo)
    if curve.jackknife is not None:
        return _jackknife(analysis, sandwich, curve.jackknife, analysis.by_unit(by_row, None))
    if analysis.resampled is not None:
        return _bootstrap(analysis, sandwich, analysis.resampled)
    if analysis.is_simex and options.extrapolant == "auto":
        return _small_sample(sandwich, _factor_influence(analysis, sandwich))
    return _small_sample(sandwich, None) if options.variance == "small-sample" else sandwich


def _small_sample(sandwich: Estimate, of_factor: Floats | None) -> Estimate:
    cov, reference = small_sample(sandwich.influence, of_factor)
    return dataclasses.replace(sandwich, cov=cov, variance="small-sample", reference=reference)


def _factor_influence(analysis: Analysis, corrected: Estimate) -> Floats:
    """The influences on the logarithm of the factor by which the correction enlarges β."""
    cohort, curve = analysis.cohort, analysis.curve
    cov = term_covariance(cohort)
    still = None if curve.error_slope is None else np.zeros_like(curve.error_slope[0])
    naive = size_influence(curve.values[0], analysis.by_unit(curve.influence[0], still), cov)
    return size_influence(corrected.coef, corrected.influence, cov) - naive


def _jackknife(analysis: Analysis, sandwich: Estimate, levels: Floats, known: Floats) -> Estimate:
    """Stefanski and Cook's variance, plus what estimating the error adds to the sandwich."""
    cov = np.tensordot(level_weights(analysis), levels, 1) + sandwich.cov - known.T @ known
    relative = cov / np.outer(sandwich.se, sandwich.se)
    if not np.linalg.eigvalsh(relative).min() > 0:
        note = (
            "The jackknife variance is not positive definite, so the sandwich variance is "
            "reported instead. More draws may cure it."
        )
        return dataclasses.replace(sandwich, notes=(note,))
    notes: tuple[str, ...] = ()
    chosen, least = analysis.options.extrapolant, np.sqrt(np.diag(relative).min())
    if (callable(chosen) or chosen not in DEGREES) and least < 0.8:
        notes = (
            "The jackknife variance is extrapolated by a quadratic, and misses the spread that "
            f"this extrapolant adds: a standard error is {least:.0%} of the sandwich's. Leave "
            "`variance` out, or use 'bootstrap'.",
        )
    return dataclasses.replace(sandwich, cov=cov, variance="jackknife", notes=notes)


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
    samples = np.array([_resampled(analysis, int(i), curves[i]) for i in solved])
    cov = np.atleast_2d(np.cov(samples, rowvar=False))
    return dataclasses.replace(
        sandwich, cov=cov, variance="bootstrap", samples=samples, notes=notes
    )


def _resampled(analysis: Analysis, resample: int, curve: Floats) -> Floats:
    """One resample's estimate. Its own estimate of the error moves its curve, to first order."""
    cohort, slope = analysis.cohort, analysis.curve.error_slope
    additive, chosen = cohort.additive, analysis.options.extrapolant
    if additive is None:
        return value_at(analysis, chosen, curve, None)
    resampling, change = Resampling(cohort, analysis.draws.seed), np.zeros_like(additive.cov)
    counts = resampling.counts(resample)
    if additive.influence is not None:
        change += np.tensordot(counts - 1, additive.influence, 1)
    if (external := additive.external_influence) is not None:
        change += np.tensordot(resampling.external_counts(resample, len(external)) - 1, external, 1)
    if slope is not None:
        curve = curve + np.tensordot(slope, change)
    dilution = Dilution.of(cohort, counts, change) if chosen == "auto" else None
    return value_at(analysis, chosen, curve, dilution)
