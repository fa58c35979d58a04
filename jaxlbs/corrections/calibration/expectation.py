"""The terms' expectation given all that is recorded, and how it moves with what was estimated.

A *quantity* is one number that is calibrated: a variable, or the indicator of a category. The terms
are linear in the quantities, so their expectation is the terms of the quantities' expectations.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.regression import independent, regress
from jaxlbs.common.wording import count, listing, option, show
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import AdditiveError, Cohort, Shift, Validated, Validation
from jaxlbs.inputs.formula.checks import check_rank

_MOST_STRATA = 50


class _Part(NamedTuple):
    """The calibration of c quantities, by d parameters.

    Attributes:
        variance: From a score's slopes (n, c) in them, to its variance about its expectation in
            each row (n,), the influences on the mean of that, and its slopes in the error's cov.
    """

    loading: Floats  # (n, c, p), the terms' slopes in them
    change: Floats  # (n, c), their expectation less their value in the cohort
    slopes: Floats  # (n, c, d)
    influence: Floats  # (n, d), or that of the outside rows
    variance: Callable[[Floats], tuple[Floats, Floats, Floats]]
    outside: bool = False


class Calibrated(NamedTuple):
    """A cohort with its terms calibrated, and how that was done."""

    cohort: Cohort  # its shift begins with the entries of the error covariance
    parts: list[_Part]
    method: str
    notes: tuple[str, ...]


@once
def calibrate(cohort: Cohort) -> Calibrated:
    sample, notes = cohort.validation, _check(cohort)
    validated = sample.variables if sample and not sample.lacking else ()
    error, (n, p) = cohort.additive, cohort.x.shape
    rest = [name for name in cohort.error_prone if name not in [v.variable for v in validated]]
    parts = [_from_validation(cohort, own) for own in validated]
    in_cov = np.zeros((n, p, error.size if error else 0))
    if rest:
        part, by_cov = _from_moments(cohort, rest, validated)
        parts, in_cov = [*parts, part], part.loading.swapaxes(1, 2) @ by_cov
    x = cohort.x + sum(np.einsum("icp,ic->ip", part.loading, part.change) for part in parts)
    check_rank(x, cohort.terms.names, cohort.strata)

    def influence(outside: bool, rows: int) -> Floats:
        of_error, size = cohort.error_influences[outside], in_cov.shape[2]
        found = [np.zeros((rows, size)) if of_error is None else of_error[:, :size]]
        for part in parts:
            none = np.zeros((rows, part.slopes.shape[2]))
            found.append(part.influence if part.outside == outside else none)
        return np.hstack(found)

    external = cohort.error_influences[1]
    influences = influence(False, n), None if external is None else influence(True, len(external))
    columns = np.delete(np.arange(p), cohort.terms_without(cohort.error_prone))
    slopes = [in_cov, *(part.loading.swapaxes(1, 2) @ part.slopes for part in parts)]
    moving = AdditiveError(
        variables=tuple(cohort.terms.names[j] for j in columns),
        cov=np.zeros((len(columns), len(columns))),
        row_scale=np.zeros((n, len(columns))),
        columns=tuple(columns.tolist()),
        shift=Shift(np.concatenate([own[:, columns] for own in slopes], axis=2), *influences),
    )
    ways = ["by least squares in the validation sample"] * bool(validated)
    ways += ["from the cohort's moments"] * bool(rest)
    inner = dataclasses.replace(cohort, x=x, additive=moving, misclassified=())
    return Calibrated(inner, parts, " and ".join(ways), notes)


def unknown_variances(cohort: Cohort, coef: Floats) -> Floats:
    """Each row's variance of the true score about the calibrated one."""
    return np.sum([part.variance(part.loading @ coef)[0] for part in calibrate(cohort).parts], 0)


def unknown_variance(cohort: Cohort, coef: Floats) -> tuple[float, Floats]:
    """The mean of those variances, and its influences at this β."""
    share, size = cohort.weights / cohort.weights.sum(), sum(p.size for p in cohort.error_parts)
    each = unknown_variances(cohort, coef)
    by_row, outside, slope = 0 * share, np.zeros(0), np.zeros((1, size))
    for part in calibrate(cohort).parts:
        _, influence, in_cov = part.variance(part.loading @ coef)
        slope[0, : in_cov.size] += in_cov.ravel()
        if part.outside:
            outside = influence + (outside if len(outside) else 0)
        else:
            by_row += influence
    found = by_unit(cohort, (by_row + share * (each - share @ each))[:, None], slope)[:, 0]
    found[len(found) - len(outside) :] += outside
    return float(share @ each), found


def _check(cohort: Cohort) -> tuple[str, ...]:
    """Refuse what cannot be calibrated, and note what is done in its place."""
    sample, simex = cohort.validation, "or use correction 'simex'."
    if stated := [one.variable for one in cohort.misclassified if not one.size]:
        raise DataError(
            f"Calibration cannot use the stated misclassification matrix of {listing(stated)}. "
            f"Give its true categories with {option('validation')}, {simex}"
        )
    if len(cohort.strata_labels) > _MOST_STRATA:
        raise DataError(
            f"Calibration gives each stratum a mean, so it takes at most {_MOST_STRATA} strata. "
            f"Merge some, {simex}"
        )
    if sample and (chosen := [own.variable for own in sample.variables if own.by_outcome]):
        raise DataError(
            f"The chance that {listing(chosen)} was validated depends on the outcome, as in a "
            "case-cohort study. Calibration is then biased, since cases and others would differ "
            "in how their values were made. Use correction 'likelihood' or 'simex'."
        )
    _check_linear(cohort)
    if not (sample and sample.lacking):
        return ()
    needs = "Calibration by least squares needs every covariate in the validation sample."
    if cohort.misclassified:
        raise DataError(f"{needs} {sample.lacking}")
    return (
        f"{needs} {sample.lacking} It uses only the error's variance, so assumes it classical.",
    )


def _check_linear(cohort: Cohort) -> None:
    """A mean does not pass through a transform, or a product of two error-prone variables."""
    if not cohort.error_is_nonlinear:
        return
    frame, terms = cohort.variables, cohort.terms
    held = np.bincount(
        [j for name in cohort.error_prone for j in set(terms.uses[name])],
        minlength=len(terms.names),
    )
    bent = held > 1
    for name in cohort.additive.variables if cohort.additive else ():
        for step in frame[name].std() * np.array([0.37, -1.3]):
            near, far = (
                terms.evaluate(frame.assign(**{name: frame[name] + k * step})) for k in (1, 2)
            )
            curvature = np.abs(far - 2 * near + cohort.x).max(axis=0)
            bent |= ~(curvature <= 1e-8 * np.abs(cohort.x).max(axis=0))
    if bent.any():
        raise DataError(
            f"Calibration needs terms that are linear in the error-prone variables, and "
            f"{show(terms.names[int(bent.argmax())])} is not. Transform the column first and state "
            "the error on that scale, or use correction 'simex'."
        )


def _loading(cohort: Cohort, name: str) -> Floats:
    """(n, c, p), the slopes of the terms in a variable, or in each category but the first."""
    frame, labels = cohort.variables, _labels(cohort, name)
    step = 1.0 if labels else float(frame[name].std())
    values = labels or (frame[name], frame[name] + step)
    first, *others = (cohort.terms.rebuild(frame.assign(**{name: value})) for value in values)
    return (np.stack(others, axis=1) - first[:, None]) / step


def _labels(cohort: Cohort, name: str) -> tuple:
    return next((one.labels for one in cohort.misclassified if one.variable == name), ())


def _quantities(cohort: Cohort, name: str, values: Floats) -> Floats:
    if not (labels := _labels(cohort, name)):
        return values[:, None]
    return (values[:, None] == np.arange(1, len(labels))) + 0 * values[:, None]


def _current(cohort: Cohort, name: str) -> Floats:
    """The variable as the terms have it: with its true value where that is known."""
    codes = [one.codes for one in cohort.misclassified if one.variable == name]
    return codes[0].astype(float) if codes else cohort.variables[name].to_numpy(float)


def _predictors(
    cohort: Cohort, rows: Cohort | Validation, columns: Indices, recorded: dict[str, Floats]
) -> Floats:
    """The strata, these terms, any offset and further predictors, and these recorded values."""
    assert rows.x is not None
    strata = np.zeros(len(rows.x), int) if rows.strata is None else rows.strata
    parts = [strata[:, None] == np.arange(max(len(cohort.strata_labels), 1))]
    parts += [(rows.x - cohort.centre)[:, columns]]
    parts += [rows.offset] * (cohort.offset is not None)
    parts += [rows.predictors] * (cohort.predictors is not None)
    return np.column_stack([*parts, *(_quantities(cohort, k, v) for k, v in recorded.items())])


def _in_cohort(cohort: Cohort, validated: tuple[Validated, ...], skipped: list[str]) -> Floats:
    """A row that has only its true value lends that to the calibration of other variables."""
    recorded = {
        own.variable: np.where(np.isnan(own.recorded), _current(cohort, own.variable), own.recorded)
        for own in validated
    }
    return _predictors(cohort, cohort, cohort.terms_without([*skipped, *recorded]), recorded)


def _from_validation(cohort: Cohort, own: Validated) -> _Part:
    """Least squares of the true values, which assumes nothing of the recorded ones given them."""
    sample, name, outside = cohort.validation, own.variable, cohort.external_validation
    assert sample is not None
    recorded = {one.variable: one.pairs[:, 0] for one in sample.variables}
    design = _in_cohort(cohort, sample.variables, [])
    kept, known, weights = independent(design), design, cohort.weights
    if outside:
        known = _predictors(cohort, sample, cohort.terms_without(recorded), recorded)
        weights = np.ones(len(known))
    true = _quantities(cohort, name, own.pairs[:, 1] + 0 * own.pairs[:, 0])
    if (found := regress(known[:, kept], true, weights)) is None:
        rows = count(int(np.sum(~np.isnan(true[:, 0]))), "validated row")
        raise DataError(
            f"The true {show(name)} cannot be predicted from {rows}. That takes at least "
            f"{len(kept) + 2}, which hold every stratum, and among which every term varies."
        )
    exact = [one.exact for one in cohort.misclassified if one.variable == name]
    if not exact:
        assert cohort.additive is not None
        exact = [cohort.additive.row_scale[:, cohort.additive.variables.index(name)] == 0]
    unseen = 1.0 - np.asarray(exact[0])[:, None]
    design, size = design[:, kept] * unseen, true.shape[1]
    residual, counted = np.nan_to_num(found.residual), weights * ~np.isnan(found.residual[:, 0])
    counted, share = counted / counted.sum(), cohort.weights / cohort.weights.sum()
    products = residual[:, :, None] * residual[:, None]
    cov = np.tensordot(counted, products, 1)

    def variance(slopes: Floats) -> tuple[Floats, Floats, Floats]:
        slopes = slopes * unseen
        influence = counted * np.tensordot(products - cov, (slopes.T * share) @ slopes)
        return np.sum(slopes @ cov * slopes, axis=1), influence, np.zeros(0)

    return _Part(
        _loading(cohort, name),
        design @ found.coef - unseen * _quantities(cohort, name, _current(cohort, name)),
        np.einsum("ik,ab->iakb", design, np.eye(size)).reshape(len(design), size, -1),
        found.influence.reshape(len(known), -1),
        variance,
        outside,
    )


def _from_moments(
    cohort: Cohort, names: list[str], validated: tuple[Validated, ...]
) -> tuple[_Part, Floats]:
    """The best linear predictor, W - Σ_i·(Ω + Σ_i)⁻¹·(W - m); and its slopes in the error's cov.

    Its parameters are the regression m, and the covariance C = Ω + mean Σ_i about it.
    """
    error, n, q = cohort.additive, len(cohort.x), len(names)
    assert error is not None
    at = np.array([error.variables.index(name) for name in names])
    design, weights = _in_cohort(cohort, validated, names), cohort.moment_weights
    design = design[:, independent(design)]
    if (found := regress(design, cohort.variables[names].to_numpy(float), weights)) is None:
        raise DataError("There are too few rows for so many predictors. Use fewer.")
    share, residual = (weights / weights.sum())[:, None, None], found.residual
    cov, scale = error.cov[np.ix_(at, at)], error.row_scale[:, at]
    overlap = scale[:, :, None] * scale[:, None]
    each = residual[:, :, None] * residual[:, None] * n / (n - design.shape[1]) - cov * overlap
    true_cov = np.sum(share * each, axis=0)
    if np.linalg.eigvalsh(true_cov)[0] <= 0:
        raise DataError(
            f"The error of {listing(names)} is as large as all that its predictors leave "
            "unexplained, so the true values would have no variance of their own. Check the size "
            "of the error, and that no predictor shares it."
        )
    inverse = np.linalg.inv(true_cov + cov * overlap)
    gain, pulled = cov * overlap @ inverse, np.einsum("iab,ib->ia", inverse, residual)
    in_true = np.einsum("iab,ic->iabc", gain, pulled)
    in_own = in_true - np.einsum("ab,ic->iabc", np.eye(q), pulled)
    in_cov = np.zeros((n, q, *error.cov.shape))
    in_cov[:, :, at[:, None], at] = in_own * overlap[:, None] - in_true * np.sum(share * overlap, 0)
    slopes = np.einsum("iab,ik->iakb", gain, design), in_true
    influence = found.influence, share * (each - true_cov)
    mean_share = cohort.weights / cohort.weights.sum()

    def variance(slopes: Floats) -> tuple[Floats, Floats, Floats]:
        shrunk = np.einsum("iab,ia->ib", gain, slopes)
        kept, by_true = slopes - shrunk, (shrunk.T * mean_share) @ shrunk
        by_cov, own = np.zeros_like(error.cov), kept * scale
        by_cov[at[:, None], at] = (own.T * mean_share) @ own - by_true * np.sum(share * overlap, 0)
        return (
            np.sum(shrunk @ true_cov * slopes, axis=1),
            np.tensordot(influence[1], by_true),
            by_cov,
        )

    part = _Part(
        np.concatenate([_loading(cohort, name) for name in names], axis=1),
        -np.einsum("iab,ib->ia", gain, residual),
        np.concatenate([own.reshape(n, q, -1) for own in slopes], axis=2),
        np.hstack([own.reshape(n, -1) for own in influence]),
        variance,
    )
    return part, in_cov.reshape(n, q, -1)
