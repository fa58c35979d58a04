"""A cohort's raw variables with further error, and how its terms move with them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.misclassification import power, power_scores


def perturbed(
    cohort: Cohort, zeta: float, errors: Floats, uniforms: Sequence[Floats]
) -> tuple[pd.DataFrame, Floats]:
    """Stacked copies of the variables, with further error; and the scores of that draw.

    The scores (copies · n, entries) are the derivatives of the log chance of each row's new
    categories in the entries of the estimated matrices. A mean over draws moves with those
    entries as it would if each row's weight grew by its score.

    Args:
        zeta: The power of each misclassification matrix.
        errors: (copies, n, q), to be added.
        uniforms: For each misclassified variable (copies, n), which pick its new categories.
    """
    frame = cohort.variables.iloc[np.tile(np.arange(len(cohort.x)), len(errors))]
    scores = [np.zeros((len(frame), 0))]
    frame = frame.reset_index(drop=True)
    for j, name in enumerate(cohort.additive.variables if cohort.additive else ()):
        frame[name] += errors[..., j].ravel()
    for number, (category, uniform) in enumerate(zip(cohort.misclassified, uniforms, strict=True)):
        edges, by_cell = chances_at(cohort, number, float(zeta))
        uniform = uniform if category.source is None else uniform[:, category.source]
        codes = (uniform[:, None] > edges[:, category.codes]).sum(axis=1)
        exact = np.zeros(len(cohort.x), bool) if category.exact is None else category.exact
        codes = np.where(exact, category.codes, codes)
        frame[category.variable] = pd.Series(category.labels).to_numpy()[codes.ravel()]
        own = by_cell[codes, category.codes] * ~exact[:, None]
        scores.append(own.reshape(len(frame), category.size))
    return frame, np.hstack(scores)


@once
def chances_at(cohort: Cohort, number: int, zeta: float) -> tuple[Floats, Floats]:
    """For one misclassified variable, with L categories, under this power of its matrix.

    Returns:
        The cumulative chances (L - 1, recorded) of a new category, and the scores (new, recorded,
        entries) of each.
    """
    category = cohort.misclassified[number]
    chances = power(category.matrix, zeta)
    scores = power_scores(category.matrix, zeta) if category.size else np.zeros((*chances.shape, 0))
    return np.cumsum(chances / chances.sum(axis=0), axis=0)[:-1], scores


def slopes(cohort: Cohort, build: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame) -> Floats:
    """The derivatives (q, ...) of what is built from the variables, in each with additive error."""
    found = []
    for name in cohort.additive.variables if cohort.additive else ():
        step = 1e-6 * float(cohort.variables[name].std())
        above, below = (build(frame.assign(**{name: frame[name] + h})) for h in (step, -step))
        found.append((above - below) / (2 * step))
    return np.array(found)
