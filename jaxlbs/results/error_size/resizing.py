"""The same cohort with a larger or smaller additive error."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxlbs.errors import DataError
from jaxlbs.inputs.additive import check_error_fits
from jaxlbs.inputs.cohort import Cohort, Floats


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
    inexact = [column for name in error.variables for column in cohort.terms.uses[name]]
    values = cohort.variables[list(error.variables)].to_numpy(float)
    exact = np.delete(cohort.x, inexact, axis=1)
    check_error_fits(error, values, exact, cohort.weights, cohort.strata)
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
