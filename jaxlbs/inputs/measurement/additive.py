"""The covariance of additive errors, its uncertainty, and whether the data can hold it."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats
from jaxlbs.common.padding import pad
from jaxlbs.common.regression import triangle
from jaxlbs.common.wording import listing, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.subjects import measurements
from jaxlbs.inputs.formula.checks import centred
from jaxlbs.inputs.measurement.departures import Departures, among_repeats, in_validation
from jaxlbs.inputs.measurement.evidence import (
    Measured,
    repeat_deviations,
    sample_deviations,
    validation_deviations,
)
from jaxlbs.inputs.measurement.level import Estimated
from jaxlbs.inputs.measurement.linear import Instrument, instrument, note_dependence
from jaxlbs.inputs.measurement.records import AdditiveError, Shift

_OUTSIDE_UNITS = 200


def with_additive(
    cohort: Cohort, measured: Sequence[Measured], noise: Floats | None, notes: list[str]
) -> Cohort:
    """The cohort with the model of these errors, and its variables on the true scale."""
    n = len(cohort.x)
    q = len(measured)
    names = tuple(one.stated.variable for one in measured)
    validated = (
        {own.variable: own for own in cohort.validation.variables} if cohort.validation else {}
    )
    sources = [
        measurements(cohort, name, [one.values, one.scale, *one.evidence.T])
        for name, one in zip(names, measured, strict=True)
    ]
    source = np.column_stack([np.arange(n) if own is None else own for own in sources])
    cov = np.zeros((q, q))
    instruments = {}
    departures: dict[str, Departures] = {}
    # Variables measured again in the same rows share one estimate, covariances included.
    blocks: dict[tuple[str, object], list[tuple[int, Floats, Floats]]] = defaultdict(list)
    for j, one in enumerate(measured):
        name = one.stated.variable
        way = one.stated.way
        value = one.stated.value
        once = np.where(source[:, j] == np.arange(n), 1, np.nan)
        if way == "error_var":
            cov[j, j] = value
        elif way == "error_cov":
            cov[j, [other.stated.way == way for other in measured]] = value
        elif way == "error_sd":
            cov[j, j] = 1.0
        elif way == "reliability":
            deviations, freedom = sample_deviations(one.values * once, cohort.weights)
            blocks[way, j].append((j, np.sqrt(1 - value) * deviations, freedom))
        else:
            if way == "repeats":
                counted = _repeats_of(one, once)
                deviations, freedom = repeat_deviations(counted, notes)
                departures[name] = among_repeats(name, counted.evidence)
            elif one.stated.model == "linear":
                instruments[j] = instrument(cohort, one, validated[name], notes)
                deviations, freedom = instruments[j].deviations
            else:
                pairs = validated[name].pairs
                own = np.ones(len(pairs)) if cohort.external_validation else cohort.weights
                deviations, freedom = validation_deviations(one.stated, pairs, own, notes)
                note_dependence(cohort, validated[name], notes)
            if way == "validation":
                departures[name] = in_validation(
                    name, deviations[:, 0], validated[name].pairs[:, 1]
                )
            rows = np.isnan(deviations).tobytes(), source[:, j].tobytes(), one.stated.outside
            blocks[way, rows].append((j, deviations, freedom))
        if ((one.values == 0) | (one.values == 1)).all() and one.stated.model != "berkson":
            notes.append(
                f"The variable {show(name)} is 0 or 1, which additive normal error does not "
                f"describe. Use {option('misclassification')} for it."
            )
    influences: dict[bool, Floats] = {}
    for block in blocks.values():
        at = np.array([j for j, _, _ in block])
        freedom = block[0][2]
        outside = _is_outside(cohort, measured[at[0]])
        own = np.ones(len(freedom)) if outside else cohort.weights
        part, influence = _pooled(np.stack([d for _, d, _ in block], axis=1), freedom, own)
        cov[at[:, None], at] = part
        influences.setdefault(outside, np.zeros((len(own), q, q)))[:, at[:, None], at] = influence
    for way in ("repeats", "validation"):
        if sum(key[0] == way for key in blocks) > 1:
            together = [one.stated.variable for one in measured if one.stated.way == way]
            notes.append(
                f"The variables {listing(together)} were not all measured again in the same rows. "
                "Where they were not, their errors are taken to be independent."
            )
    for j, found in instruments.items():  # the error was divided by the slope
        moved = np.outer(found.influence[:, -1] / found.coef[-1], cov[j])
        influences[cohort.external_validation][:, j] -= moved
        influences[cohort.external_validation][:, :, j] -= moved
    if any(one.stated.se for one in measured):
        influences[True] = _of_stated_variances([one.stated.se for one in measured])
    columns = [c for name in names if (c := cohort.terms.column_of_variable(name)) is not None]
    error = AdditiveError(
        variables=names,
        cov=cov,
        row_scale=np.column_stack([one.scale for one in measured]),
        columns=tuple(columns) if len(columns) == q else None,
        influence=influences.get(False),
        external_influence=influences.get(True),
        source=source if (source != np.arange(n)[:, None]).any() else None,
        berkson=tuple(one.stated.variable for one in measured if one.stated.model == "berkson"),
        departures=tuple(warning for seen in departures.values() for warning in seen.warnings),
    )
    _check_correlations(error)
    error = dataclasses.replace(error, noise=None if noise is None else error.shared(noise))
    cohort = dataclasses.replace(cohort, additive=error)
    cohort = _rescaled(cohort, error, instruments) if instruments else cohort
    for one in measured:
        if by_level := departures.get(one.stated.variable, Departures()).by_level:
            cohort = _with_curve(cohort, one.stated.variable, by_level, _is_outside(cohort, one))
    check_error_fits(cohort, error)
    return cohort


def _is_outside(cohort: Cohort, one: Measured) -> bool:
    """Whether the evidence on this error comes from another sample."""
    return one.stated.outside or (one.stated.way == "validation" and cohort.external_validation)


def _with_curve(cohort: Cohort, name: str, found: Estimated, outside: bool) -> Cohort:
    """The cohort with this error's size following its level, as three more parameters."""
    error = cohort.additive
    assert error is not None
    earlier = error.shift or Shift(np.zeros((*error.row_scale.shape, 0)))

    def joined(influence: Floats | None, is_source: bool) -> Floats | None:
        if not is_source:
            return None if influence is None else pad(influence, earlier.size + 3, axis=1)
        none = np.zeros((len(found.influence), earlier.size))
        return np.hstack([none if influence is None else influence, found.influence])

    shift = Shift(
        slopes=pad(earlier.slopes, earlier.size + 3, axis=2),
        influence=joined(earlier.influence, not outside),
        external_influence=joined(earlier.external_influence, outside),
    )
    by_level = error.by_level | {name: dataclasses.replace(found.curve, place=earlier.size)}
    error = dataclasses.replace(error, shift=shift, by_level=by_level)
    return dataclasses.replace(cohort, additive=error)


def _repeats_of(one: Measured, once: Floats) -> Measured:
    """With each measurement's repeats as evidence just once, and their means as the values."""
    if one.outside is None:
        return dataclasses.replace(one, evidence=one.evidence * once[:, None])
    counts = np.maximum(np.sum(~np.isnan(one.outside), axis=1), 1)
    return dataclasses.replace(one, values=np.nansum(one.outside, 1) / counts, evidence=one.outside)


def _of_stated_variances(standard_errors: Sequence[float]) -> Floats:
    """Influences (m, q, q) of outside units that give the variances these standard errors.

    Each variance has many units of its own, so that none has leverage and they can be resampled.
    """
    signs = np.resize([1.0, -1.0], _OUTSIDE_UNITS) / np.sqrt(_OUTSIDE_UNITS)
    q = len(standard_errors)
    cells = [se * np.diag(np.eye(q)[j]) for j, se in enumerate(standard_errors) if se]
    return np.concatenate([signs[:, None, None] * cell for cell in cells])


def _rescaled(cohort: Cohort, error: AdditiveError, found: dict[int, Instrument]) -> Cohort:
    own = np.eye(len(error.cov))[:, :, None]
    slopes = np.concatenate([own[j] * one.slopes[:, None] for j, one in found.items()], axis=2)
    influence = np.hstack([one.influence for one in found.values()])
    shift = (
        Shift(slopes, None, influence) if cohort.external_validation else Shift(slopes, influence)
    )
    named = {error.variables[j]: one for j, one in found.items()}
    ends = {name: (float(one.coef[0]), float(one.coef[-1])) for name, one in named.items()}
    return cohort.with_values(
        {name: one.values for name, one in named.items()},
        additive=dataclasses.replace(error, instruments=ends, shift=shift),
        recorded={name: one.recorded for name, one in named.items()},
    )


def _check_correlations(error: AdditiveError) -> None:
    for j, k in np.argwhere(np.triu(error.cov, 1)).tolist():
        if error.is_berkson[j] != error.is_berkson[k]:
            reason = "only one of them is Berkson"
        elif error.source is not None and (error.source[:, j] != error.source[:, k]).any():
            reason = "they are not always measured at the same visits"
        else:
            continue
        raise DataError(
            f"The errors of {show(error.variables[j])} and {show(error.variables[k])} cannot be "
            f"correlated, since {reason}. Give them a covariance of 0."
        )


def _pooled(deviations: Floats, freedom: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Σ w d d' / Σ w f from deviations (rows, variables, repeats), and w ∂/∂w of it by row."""
    deviations = np.nan_to_num(deviations)
    products = np.einsum("iak,ibk->iab", deviations, deviations)
    share = weights / (weights @ freedom)
    cov = np.einsum("i,iab->ab", share, products)
    return cov, share[:, None, None] * (products - freedom[:, None, None] * cov)


def check_error_fits(cohort: Cohort, error: AdditiveError) -> None:
    """Refuse errors that vary more than the variables do, alone or given the exact terms."""
    if not (own := ~error.is_berkson).any():
        return
    names = np.array(error.variables)[own].tolist()
    values = cohort.variables[names].to_numpy(float)
    exact = cohort.x[:, cohort.terms_without(names)]
    weights = cohort.moment_weights
    strata = cohort.strata
    n = len(values)
    share = weights / weights.sum()
    mean_cov = (error.cov * ((error.row_scale.T * share) @ error.row_scale))[np.ix_(own, own)]
    root = np.sqrt(share)[:, None]
    spread = root * centred(values, None, weights)
    check_within(names, mean_cov, spread.T @ spread * n / (n - 1))
    spent = exact.shape[1] + (1 if strata is None else int(strata.max()) + 1)
    if 1 < spent < n:
        both = root * centred(np.hstack([exact, values]), strata, weights)
        spread = triangle(both)[exact.shape[1] :, exact.shape[1] :]
        given = " once the error-free covariates and any strata are accounted for"
        check_within(names, mean_cov, spread.T @ spread * n / (n - spent), given)


def check_within(names: Sequence[str], error: Floats, observed: Floats, given: str = "") -> None:
    """Refuse an error covariance that is not less than the observed one."""
    cure = (
        "No additive error can do that, as it leaves the true values no variance. Check the "
        "units, and that variances are not confused with standard deviations."
    )
    noisy = np.flatnonzero(np.diag(error) > 0).tolist()
    for j in noisy:
        if error[j, j] >= observed[j, j]:
            raise DataError(
                f"The error variance of {show(names[j])}, {error[j, j]:.4g}, exceeds its variance "
                f"in the data{given}, {observed[j, j]:.4g}. {cure}"
            )
    scale = np.sqrt(np.diag(observed))
    scale = np.where(scale > 0, scale, 1.0)
    if len(noisy) and np.linalg.eigvalsh((observed - error) / np.outer(scale, scale))[0] < -1e-12:
        raise DataError(
            f"The error covariance of {listing(names)} exceeds their covariance in the "
            f"data{given}, for some combination of them. {cure}"
        )


def ordered_noise(noise: Any, rows: NDArray[np.intp], table_rows: int, q: int) -> Floats:
    """The caller's pseudo-errors in the cohort's row order."""
    try:
        draws = np.asarray(noise, dtype=np.float64)
    except (TypeError, ValueError):
        raise DataError("noise must be an array of numbers.") from None
    if draws.shape[1:] not in ((table_rows, q), (len(rows), q)) or not len(draws):
        sizes = " or ".join(f"(draws, {n}, {q})" for n in dict.fromkeys([table_rows, len(rows)]))
        raise DataError(
            f"noise must have shape {sizes}: draws, rows and error-prone variables. It has "
            f"shape {draws.shape}."
        )
    draws = draws[:, rows if draws.shape[1] == table_rows else np.argsort(np.argsort(rows))]
    if not np.isfinite(draws).all():
        raise DataError("noise must be finite in every row that is used.")
    return draws


def resized(cohort: Cohort, multiples: Floats) -> Cohort:
    """Each error variance times its multiple (q,), with the errors' correlations kept.

    Raises:
        DataError: The errors would vary more than the variables do.
    """
    error = cohort.additive
    assert error is not None
    root = np.sqrt(multiples)
    both = np.sqrt(np.outer(multiples, multiples))
    influence = error.influence
    external = error.external_influence
    error = dataclasses.replace(
        error,
        cov=error.cov * both,
        influence=None if influence is None else influence * both,
        external_influence=None if external is None else external * both,
        noise=None if error.noise is None else error.noise * root,
    )
    check_error_fits(cohort, error)
    return dataclasses.replace(cohort, additive=error)


def largest_multiple(cohort: Cohort, chosen: NDArray[np.bool_]) -> float:
    """How far the errors flagged in ``chosen`` (q,) can grow together, to six digits."""
    assert cohort.additive is not None
    unbounded = cohort.additive.is_berkson[chosen].all()  # so it is followed to 16 times its size
    # The bounds are logarithms to base 2.
    low = 0.0
    high = 4.0 if unbounded else 256.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        try:
            resized(cohort, np.where(chosen, 2**middle, 1.0))
            low = middle
        except DataError:
            high = middle
    return 2**low
