"""The covariance of additive errors, its uncertainty, and whether the data can hold it."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import AdditiveError, Cohort
from jaxlbs.inputs.formula.checks import centred
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.evidence import (
    Measured,
    repeat_deviations,
    sample_deviations,
    validation_deviations,
)
from jaxlbs.wording import listing, option, show


def additive_error(
    measured: Sequence[Measured],
    terms: Terms,
    weights: Floats,
    external: dict[str, Floats],
    noise: Floats | None,
    notes: list[str],
) -> AdditiveError:
    """The error model of the cohort's rows. ``external`` holds outside validation pairs."""
    q = len(measured)
    cov = np.zeros((q, q))
    # Variables measured again in the same rows share one estimate, covariances included.
    blocks: dict[tuple[str, object], list[tuple[int, Floats, Floats]]] = defaultdict(list)
    for j, one in enumerate(measured):
        name, way, value = one.stated.variable, one.stated.way, one.stated.value
        if way == "error_var":
            cov[j, j] = value
        elif way == "error_cov":
            cov[j, [other.stated.way == way for other in measured]] = value
        elif way == "error_sd":
            cov[j, j] = 1.0
        elif way == "reliability":
            deviations, freedom = sample_deviations(one.values, weights)
            blocks[way, j].append((j, np.sqrt(1 - value) * deviations, freedom))
        else:
            if way == "repeats":
                deviations, freedom = repeat_deviations(one, notes)
            else:
                pairs = external.get(name, one.evidence)
                own = np.ones(len(pairs)) if external else weights
                deviations, freedom = validation_deviations(one.stated, pairs, own, notes)
            blocks[way, np.isnan(deviations).tobytes()].append((j, deviations, freedom))
        if ((one.values == 0) | (one.values == 1)).all():
            notes.append(
                f"The variable {show(name)} is 0 or 1, which additive normal error does not "
                f"describe. Use {option('misclassification')} for it."
            )
    influences: dict[bool, Floats] = {}
    for (way, _), block in blocks.items():
        outside = way == "validation" and bool(external)
        at, freedom = np.array([j for j, _, _ in block]), block[0][2]
        own = np.ones(len(freedom)) if outside else weights
        part, influence = _pooled(np.stack([d for _, d, _ in block], axis=1), freedom, own)
        cov[at[:, None], at] = part
        influences.setdefault(outside, np.zeros((len(own), q, q)))[:, at[:, None], at] = influence
    for way in ("repeats", "validation"):
        if sum(key[0] == way for key in blocks) > 1:
            names = [one.stated.variable for one in measured if one.stated.way == way]
            notes.append(
                f"The variables {listing(names)} were not all measured again in the same rows. "
                "Where they were not, their errors are taken to be independent."
            )
    variables = tuple(one.stated.variable for one in measured)
    columns = [c for name in variables if (c := terms.column_of_variable(name)) is not None]
    return AdditiveError(
        variables=variables,
        cov=cov,
        row_scale=np.column_stack([one.scale for one in measured]),
        columns=tuple(columns) if len(columns) == q else None,
        influence=influences.get(False),
        external_influence=influences.get(True),
        noise=noise,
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
    inexact = [column for name in error.variables for column in cohort.terms.uses[name]]
    values, exact = (
        cohort.variables[list(error.variables)].to_numpy(float),
        np.delete(cohort.x, inexact, 1),
    )
    weights, strata = cohort.weights, cohort.strata
    n, share = len(values), weights / weights.sum()
    mean_cov = error.cov * ((error.row_scale.T * share) @ error.row_scale)
    root = np.sqrt(share)[:, None]
    spread = root * centred(values, None, weights)
    _check_within(error.variables, mean_cov, spread.T @ spread * n / (n - 1), "")
    spent = exact.shape[1] + (1 if strata is None else int(strata.max()) + 1)
    if 1 < spent < n:
        spread = root * centred(values, strata, weights)
        if exact.size:
            basis = np.linalg.qr(root * centred(exact, strata, weights))[0]
            spread -= basis @ (basis.T @ spread)
        given = " once the error-free covariates and any strata are accounted for"
        _check_within(error.variables, mean_cov, spread.T @ spread * n / (n - spent), given)


def _check_within(names: Sequence[str], error: Floats, observed: Floats, given: str) -> None:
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
    influence, external = error.influence, error.external_influence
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
    low, high = 0.0, 256.0  # logarithms to base 2
    while high - low > 1e-6:
        middle = (low + high) / 2
        try:
            resized(cohort, np.where(chosen, 2**middle, 1.0))
            low = middle
        except DataError:
            high = middle
    return 2**low
