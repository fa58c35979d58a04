"""The terms' expectation given all that is recorded, and how it moves with what was estimated.

A *quantity* is one number that is calibrated: a variable, or the indicator of a category. The terms
are linear in the quantities, so their expectation is the terms of the quantities' expectations.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.regression import independent, regress
from jaxlbs.common.wording import count, listing, show
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.formula.checks import check_rank
from jaxlbs.inputs.measurement.records import AdditiveError, Validated, Validation


class Move(NamedTuple):
    """How the m calibrated terms of row i move with estimate b: ``terms[i] * factors[i, b]``."""

    terms: Floats  # (n, m)
    factors: Floats  # (n, b)
    influence: Floats | None = None  # (rows, b), on those estimates
    in_cov: Floats | None = None  # (b, q·q), their slopes in the error's covariance
    outside: bool = False  # whether the rows are those of an outside sample


class _Part(NamedTuple):
    """The calibration of c quantities.

    Attributes:
        moves: Makes them one at a time, since together they would fill the memory.
        variance: From a score's slopes (n, c) in them, to its variance about its expectation in
            each row (n,), the influences on the mean of that, and its slopes in the error's cov.
    """

    loading: Floats  # (n or 1, c, m), the terms' slopes in them
    change: Floats  # (n, c), their expectation less their value in the cohort
    moves: Callable[[], Iterator[Move]]
    variance: Callable[[Floats], tuple[Floats, Floats, Floats]]
    outside: bool = False


class Calibrated(NamedTuple):
    """A cohort with its terms calibrated, and how that was done."""

    cohort: Cohort  # its error is 0, and names the m terms that were changed
    columns: Indices  # of those terms
    parts: list[_Part]
    method: str

    def moves(self) -> Iterator[Move]:
        return itertools.chain.from_iterable(part.moves() for part in self.parts)

    def score_slopes(self, part: _Part, coef: Floats) -> Floats:
        return np.broadcast_to(part.loading @ coef[self.columns], part.change.shape)


@once
def calibrate(cohort: Cohort) -> Calibrated:
    sample = cohort.validation
    columns = _changed_terms(cohort)
    validated = sample.variables if sample and not sample.lacking else ()
    rest = [name for name in cohort.error_prone if name not in [v.variable for v in validated]]
    parts = [_from_validation(cohort, own) for own in validated]
    parts += [_from_moments(cohort, rest, validated)] if rest else []
    x = cohort.x.copy()
    outside = cohort.error_influences[1]
    m = len(columns)
    x[:, columns] += sum((part.change[:, None] @ part.loading)[:, 0] for part in parts)
    check_rank(x, cohort.terms.names, cohort.strata)
    changed = AdditiveError(
        variables=tuple(cohort.terms.names[j] for j in columns),
        cov=np.zeros((m, m)),
        row_scale=np.zeros((len(x), m)),
        columns=tuple(columns.tolist()),
        external_influence=None if outside is None else np.zeros((len(outside), m, m)),
    )
    ways = ["by least squares in the validation sample"] if validated else []
    ways += ["from the cohort's moments"] if rest else []
    inner = dataclasses.replace(cohort, x=x, additive=changed, misclassified=())
    return Calibrated(inner, columns, parts, " and ".join(ways))


def unknown_variances(cohort: Cohort, coef: Floats) -> Floats:
    """Each row's variance of the true score about the calibrated one."""
    found = calibrate(cohort)
    return np.sum([part.variance(found.score_slopes(part, coef))[0] for part in found.parts], 0)


def unknown_variance(cohort: Cohort, coef: Floats) -> tuple[float, Floats]:
    """The mean of those variances, and its influences at this β."""
    share = cohort.weights / cohort.weights.sum()
    size = sum(p.size for p in cohort.error_parts)
    each = unknown_variances(cohort, coef)
    calibrated = calibrate(cohort)
    by_row = 0 * share
    outside = np.zeros(0)
    slope = np.zeros((1, size))
    for part in calibrated.parts:
        _, influence, in_cov = part.variance(calibrated.score_slopes(part, coef))
        slope[0, : in_cov.size] += in_cov.ravel()
        if part.outside:
            outside = influence + (outside if len(outside) else 0)
        else:
            by_row += influence
    found = by_unit(cohort, (by_row + share * (each - share @ each))[:, None], slope)[:, 0]
    found[len(found) - len(outside) :] += outside
    return float(share @ each), found


def _changed_terms(cohort: Cohort) -> Indices:
    return np.delete(np.arange(cohort.x.shape[1]), cohort.terms_without(cohort.error_prone))


def _loading(cohort: Cohort, name: str) -> Floats:
    """(n or 1, c, m), the slopes of the terms in a variable, or in each category but the first."""
    frame = cohort.variables
    labels = _labels(cohort, name)
    step = 1.0 if labels else float(frame[name].std())
    frame = frame if (differ := cohort.error_is_nonlinear) else frame[:1]  # else all rows are alike
    values = labels or (frame[name], frame[name] + step)
    built = (cohort.terms.rebuild(frame.assign(**{name: value})) for value in values)
    first, *others = map(cohort.in_force, built) if differ else built
    return (np.stack(others, axis=1) - first[:, None])[..., _changed_terms(cohort)] / step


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
    parts.append((rows.x - cohort.centre)[:, columns])
    if cohort.offset is not None:
        parts.append(rows.offset)
    if cohort.predictors is not None:
        parts.append(rows.predictors)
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
    sample = cohort.validation
    name = own.variable
    outside = cohort.external_validation
    assert sample is not None
    recorded = {one.variable: one.pairs[:, 0] for one in sample.variables}
    design = _in_cohort(cohort, sample.variables, [])
    kept = independent(design)
    known = design
    weights = cohort.weights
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
    design = design[:, kept] * unseen
    loading = _loading(cohort, name)
    residual = np.nan_to_num(found.residual)
    counted = weights * ~np.isnan(found.residual[:, 0])
    counted = counted / counted.sum()
    share = cohort.weights / cohort.weights.sum()
    products = residual[:, :, None] * residual[:, None]
    cov = np.tensordot(counted, products, 1)

    def variance(slopes: Floats) -> tuple[Floats, Floats, Floats]:
        slopes = slopes * unseen
        influence = counted * np.tensordot(products - cov, (slopes.T * share) @ slopes)
        return np.sum(slopes @ cov * slopes, axis=1), influence, np.zeros(0)

    def moves() -> Iterator[Move]:
        for a in range(true.shape[1]):
            yield Move(loading[:, a], design, found.influence[:, :, a], outside=outside)

    change = design @ found.coef - unseen * _quantities(cohort, name, _current(cohort, name))
    return _Part(loading, change, moves, variance, outside)


def _from_moments(cohort: Cohort, names: list[str], validated: tuple[Validated, ...]) -> _Part:
    """The best linear predictor, W - Σ_i·(Ω + Σ_i)⁻¹·(W - m).

    Its estimates are the regression m, and the covariance Ω of the true values about it.
    """
    error = cohort.additive
    n = len(cohort.x)
    q = len(names)
    assert error is not None
    at = np.array([error.variables.index(name) for name in names])
    design = _in_cohort(cohort, validated, names)
    weights = cohort.moment_weights
    design = design[:, independent(design)]
    if (found := regress(design, cohort.variables[names].to_numpy(float), weights)) is None:
        raise DataError("There are too few rows for so many predictors. Use fewer.")
    share = weights / weights.sum()
    residual = found.residual
    cov = error.cov[np.ix_(at, at)]
    scale = error.row_scale[:, at]
    unbiased = residual * np.sqrt(n / (n - design.shape[1]))
    overlap = (scale.T * share) @ scale
    true_cov = (unbiased.T * share) @ unbiased - cov * overlap
    if np.linalg.eigvalsh(true_cov)[0] <= 0:
        raise DataError(
            f"The error of {listing(names)} is as large as all that its predictors leave "
            "unexplained, so the true values would have no variance of their own. Check the size "
            "of the error, and that no predictor shares it."
        )
    distinct = scale[:1] if (scale == scale[0]).all() else scale
    row_cov = cov * distinct[:, :, None] * distinct[:, None]
    gain = np.linalg.solve(true_cov + row_cov, row_cov).swapaxes(1, 2)
    shrinkage = (gain @ residual[..., None])[..., 0]
    pulled = np.linalg.solve(true_cov, (residual - shrinkage).T).T  # (Ω + Σ_i)⁻¹·(W - m)
    loading = np.concatenate([_loading(cohort, name) for name in names], axis=1)
    mean_share = cohort.weights / cohort.weights.sum()
    size = len(error.cov)

    def moves() -> Iterator[Move]:
        """For each variable: its regression, its row of Ω, and its row of Σ where Ω is held."""
        for a in range(q):
            terms = (gain[:, None, :, a] @ loading)[:, 0]
            row = np.zeros((q, size**2))
            row[np.arange(q), at[a] * size + at] = 1
            own = unbiased * unbiased[:, [a]] - cov[a] * scale * scale[:, [a]] - true_cov[a]
            yield Move(terms, design, found.influence[:, :, a])
            yield Move(terms, pulled, share[:, None] * own, -overlap[a, :, None] * row)
            yield Move(terms - loading[:, a], pulled * scale * scale[:, [a]], None, row)

    def variance(slopes: Floats) -> tuple[Floats, Floats, Floats]:
        shrunk = (slopes[:, None] @ gain)[:, 0]
        kept = (slopes - shrunk) * scale
        by_true = (shrunk.T * mean_share) @ shrunk
        by_cov = np.zeros_like(error.cov)
        by_cov[at[:, None], at] = (kept.T * mean_share) @ kept - by_true * overlap
        own = np.sum(unbiased @ by_true * unbiased - scale @ (cov * by_true) * scale, axis=1)
        each = np.sum(shrunk @ true_cov * slopes, axis=1)
        return each, share * (own - np.sum(true_cov * by_true)), by_cov

    return _Part(loading, -shrinkage, moves, variance)
