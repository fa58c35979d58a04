"""SIMEX of an average over the cohort's covariates, which serves a fit by any correction.

An average over recorded covariates is not one over true covariates. So with β and H held, it is
taken again with the error added once and twice, and a parabola is followed back to no error.
"""

import functools
import math

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import Stream
from jaxlbs.common.wording import show
from jaxlbs.core.simex.extrapolation import polynomial
from jaxlbs.corrections.true_values.readings import Copies, TrueCohort
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.measurement.misclassification import power_gap
from jaxlbs.inputs.measurement.perturbation import perturbed
from jaxlbs.state import FitState

_PSEUDO_ROWS = 6400


def true_cohort(state: FitState) -> TrueCohort:
    """Pseudo-data at ζ = 0, 1 and 2, with the weights that take their averages to ζ = -1."""
    cohort = uncut(state.cohort)
    weights = polynomial(np.arange(3.0), np.eye(3), 2) if cohort.has_error else np.ones(1)
    size = sum(part.size for part in cohort.error_parts)
    influence = by_unit(state.cohort, np.zeros((len(state.cohort.x), size)), np.eye(size))
    on_the_error = functools.partial(np.matmul, influence)
    samples: list[tuple[Copies, Floats | None]] = []
    for zeta in range(len(weights)):
        variables, scores, noise = pseudo_data(cohort, zeta, state.options.seed)
        samples.append((Copies(variables, scores, on_the_error), noise))
    return TrueCohort(samples, weights, about_powers(cohort))


def about_powers(cohort: Cohort) -> list[str]:
    return [
        f"The estimated misclassification matrix of {show(one.variable)} has no fractional powers. "
        f"SIMEX uses the nearest that has, which differs by up to {gap:.2g}."
        for one in cohort.misclassified
        if (gap := power_gap(one.matrix)) > 1e-3
    ]


def pseudo_data(cohort: Cohort, zeta: int, seed: int) -> tuple[pd.DataFrame, Floats, Floats]:
    """What `perturbed` gives, and Σ⁻¹·e for the unscaled pseudo-errors e.

    A Berkson error is no part of the recorded value, so it is added once whatever ζ is.
    """
    n = len(cohort.x)
    additive = cohort.additive
    pairs = min(max(_PSEUDO_ROWS // (2 * n), 1), 16)
    amounts = np.where(additive.is_berkson, 1, math.sqrt(zeta)) if additive else np.zeros(0)
    if zeta == 0 and not amounts.any():
        entries = sum(category.size for category in cohort.misclassified)
        return cohort.variables, np.zeros((n, entries)), np.zeros((n, len(amounts)))
    generator = np.random.default_rng([seed, Stream.POPULATION])
    normals = generator.standard_normal((pairs, n, len(amounts)))
    errors = normals = np.concatenate([normals, -normals])
    if additive:
        sd = np.sqrt(np.diag(additive.cov))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(additive.cov / np.outer(sd, sd))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        errors = amounts * (normals @ root * sd * additive.row_scale)
        normals = amounts * (normals @ np.linalg.pinv(root, 1e-7) / sd)
    copy = np.arange(2 * pairs)[:, None]
    uniforms = [(generator.random(n) + copy) / (2 * pairs) for _ in cohort.misclassified]
    return *perturbed(cohort, zeta, errors, uniforms), normals.reshape(2 * pairs * n, len(amounts))
