"""From the curve to the estimate: stage three of SIMEX, and its variances."""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.corrections.simex.extrapolants import DEGREES, extrapolate, zeta_weights
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import Estimate, by_unit, sandwich
from jaxlbs.inference.support import Support
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.formula.checks import centred
from jaxlbs.options import Options


def corrected_estimate(
    cohort: Cohort, options: Options, curve: Curve, support: Support | None = None
) -> Estimate:
    rule = (options.zetas, options.extrapolant)
    auto = options.extrapolant == "auto"
    dilution = Dilution.of(cohort) if auto else None
    coef, (slope, *others) = extrapolate(*rule, curve.values, dilution, slopes=True)
    by_row, by_error = dilution.pull_back(*others) if dilution else (0, 0)
    by_row = by_row + np.matmul(curve.influence, slope.transpose(1, 2, 0)).sum(axis=0)
    error_slope = (
        None if curve.error_slope is None else np.tensordot(slope, curve.error_slope) + by_error
    )
    estimate = sandwich(cohort, coef, by_row, error_slope)
    if curve.monte_carlo is not None:
        flat = slope.reshape(len(coef), -1)
        spread = np.sqrt(np.abs(np.diag(flat @ curve.monte_carlo @ flat.T)))
        estimate = dataclasses.replace(estimate, monte_carlo=spread)
    if curve.jackknife is not None:
        return _jackknife(options, estimate, curve.jackknife, by_unit(cohort, by_row))
    if curve.resampled is not None:

        def value(resampled: Floats, counts: Floats, change: Floats) -> Floats:
            own = dilution and Dilution.of(cohort, counts, change)
            return extrapolate(*rule, resampled, own)[0]

        resampling = Resampling(cohort, options.seed)
        return bootstrap(estimate, resampling, curve.resampled, curve.error_slope, value)
    if options.variance in ("adjusted", "small-sample") or (auto and options.variance is None):
        of_factor = _factor_influence(cohort, curve, estimate) if auto else curve.factor
        return estimate.small_sample(cohort, options, of_factor, support)
    return estimate


def _factor_influence(cohort: Cohort, curve: Curve, corrected: Estimate) -> Floats:
    """The influences on the logarithm of the factor by which the correction enlarges β."""
    terms = centred(cohort.x, cohort.strata, cohort.weights)
    cov = (terms.T * cohort.weights) @ terms / cohort.weights.sum()

    def on_size(coef: Floats, influence: Floats) -> Floats:
        """On log √(1 + β'·cov·β): the size of β, unless β is near 0."""
        return influence @ (cov @ coef) / (1 + coef @ cov @ coef)

    naive = on_size(curve.values[0], by_unit(cohort, curve.influence[0]))
    return on_size(corrected.coef, corrected.influence) - naive


def _jackknife(options: Options, plain: Estimate, by_zeta: Floats, known: Floats) -> Estimate:
    """Stefanski and Cook's variance, plus what estimating the error adds to the sandwich."""
    cov = np.tensordot(zeta_weights(options), by_zeta, 1) + plain.cov - known.T @ known
    relative = cov / np.outer(plain.se, plain.se)
    if not np.linalg.eigvalsh(relative).min() > 0:
        note = (
            "The jackknife variance is not positive definite, so the sandwich variance is "
            "reported instead. More draws may cure it."
        )
        return dataclasses.replace(plain, notes=(note,))
    notes: tuple[str, ...] = ()
    chosen = options.extrapolant
    least = np.sqrt(np.diag(relative).min())
    if (callable(chosen) or chosen not in DEGREES) and least < 0.8:
        notes = (
            "The jackknife variance is extrapolated by a quadratic, and misses the spread that "
            f"this extrapolant adds: a standard error is {least:.0%} of the sandwich's. Leave "
            "`variance` out, or use 'bootstrap'.",
        )
    return dataclasses.replace(plain, cov=cov, variance="jackknife", notes=notes)
