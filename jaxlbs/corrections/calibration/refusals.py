"""What calibration cannot take."""

import numpy as np

from jaxlbs.common.arrays import Mask
from jaxlbs.common.wording import listing, option, show
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options

_MOST_STRATA = 50
NEEDS_COVARIATES = "Calibration by least squares needs every covariate in the validation sample."


def obstacle(cohort: Cohort, options: Options) -> str | None:
    sample = cohort.validation
    if stated := [one.variable for one in cohort.misclassified if not one.size]:
        return (
            f"Calibration cannot use the stated misclassification matrix of {listing(stated)}. "
            f"It needs the true categories, from {option('validation')}."
        )
    if len(cohort.strata_labels) > _MOST_STRATA:
        return f"Calibration gives each stratum a mean, so it takes at most {_MOST_STRATA} strata."
    if sample and (chosen := [own.variable for own in sample.variables if own.by_outcome]):
        return (
            f"The chance that {listing(chosen)} was validated depends on the outcome, as in a "
            "case-cohort study. Calibration is then biased, since cases and others would differ "
            "in how their values were made."
        )
    if cohort.error_is_nonlinear and (bent := _bent_terms(cohort)).any():
        return (
            "Calibration needs terms that are linear in the error-prone variables, and "
            f"{show(cohort.terms.names[int(bent.argmax())])} is not. For a transform, make its "
            "column first and state the error on that scale."
        )
    if sample and sample.lacking and cohort.misclassified:
        return f"{NEEDS_COVARIATES} {sample.lacking}"
    return None


def _bent_terms(cohort: Cohort) -> Mask:
    """A mean does not pass through a transform, or a product of two error-prone variables."""
    frame = cohort.variables
    terms = cohort.terms
    held = [j for name in cohort.error_prone for j in set(terms.uses[name])]
    bent = np.bincount(held, minlength=len(terms.names)) > 1
    for name in cohort.additive.variables if cohort.additive else ():
        for step in frame[name].std() * np.array([0.37, -1.3]):
            near, far = (
                terms.evaluate(frame.assign(**{name: frame[name] + k * step})) for k in (1, 2)
            )
            curvature = np.abs(cohort.in_force(far - 2 * near) + cohort.x).max(axis=0)
            bent |= ~(curvature <= 1e-8 * np.abs(cohort.x).max(axis=0))
    return bent
