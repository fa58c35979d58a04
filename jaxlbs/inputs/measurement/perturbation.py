"""A cohort's raw variables with further error, and how its terms move with them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxlbs.arrays import Floats
from jaxlbs.inputs.cohort import Cohort


def perturbed(
    cohort: Cohort, zeta: float, errors: Floats, uniforms: Sequence[Floats]
) -> pd.DataFrame:
    """Stacked copies of the variables, with ζ times their error added.

    Args:
        errors: (copies, n, q), draws of the additive errors.
        uniforms: For each misclassified variable (copies, n), which pick its new categories.
    """
    frame = cohort.variables.iloc[np.tile(np.arange(len(cohort.x)), len(errors))]
    frame = frame.reset_index(drop=True)
    for j, name in enumerate(cohort.additive.variables if cohort.additive else ()):
        frame[name] += np.sqrt(zeta) * errors[..., j].ravel()
    for category, uniform in zip(cohort.misclassified, uniforms, strict=True):
        from scipy.linalg import fractional_matrix_power

        power = np.real(fractional_matrix_power(category.matrix, zeta)).clip(0)
        edges = np.cumsum(power / power.sum(axis=0), axis=0)[:-1, category.codes]
        codes = (uniform[:, None] > edges).sum(axis=1).ravel()
        frame[category.variable] = pd.Series(category.labels).to_numpy()[codes]
    return frame


def slopes(cohort: Cohort, build: Callable[[pd.DataFrame], Floats], frame: pd.DataFrame) -> Floats:
    """The derivatives (q, ...) of what is built from the variables, in each with additive error."""
    found = []
    for name in cohort.additive.variables if cohort.additive else ():
        step = 1e-6 * float(cohort.variables[name].std())
        above, below = (build(frame.assign(**{name: frame[name] + h})) for h in (step, -step))
        found.append((above - below) / (2 * step))
    return np.array(found)
