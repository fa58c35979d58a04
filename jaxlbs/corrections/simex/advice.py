"""Warnings about a SIMEX fit: lost replicates, too few draws, and extrapolants that disagree."""

from collections.abc import Iterator

import numpy as np

from jaxlbs.common.wording import listing
from jaxlbs.core.simex.extrapolation import LARGEST_ERROR_SHARE, error_share
from jaxlbs.corrections.likelihood.refusals import DECLARATION as LIKELIHOOD
from jaxlbs.corrections.requests import serves
from jaxlbs.corrections.simex.averages import about_powers
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.corrections.simex.extrapolants import extrapolate
from jaxlbs.inference.estimate import Estimate
from jaxlbs.state import FitState

ENOUGH = 0.1
"""A Monte Carlo error that is small enough, in standard errors."""
_GAP = 0.5  # in standard errors: a bias this large takes a 95% interval's coverage down to 92%


def monte_carlo_share(estimate: Estimate) -> float:
    """The largest Monte Carlo error, in standard errors; NaN if too few draws were solved."""
    if estimate.monte_carlo is None:
        return np.nan
    return float(np.max(estimate.monte_carlo / estimate.se))


def about_draws(state: FitState) -> Iterator[str]:
    solves = state.solver
    if solves.failed:
        yield (
            f"{solves.failed} of {solves.replicates} SIMEX replicates have no finite root, and are "
            "left out. The correction may be biased; use fewer terms or lower `zetas`."
        )
    if (share := monte_carlo_share(state.estimate)) > ENOUGH:
        yield (
            f"The Monte Carlo error is up to {share:.0%} of a standard error, so another seed "
            "would give other estimates. Raise `draws`, or add some with fit.with_draws(total)."
        )


def advice(state: FitState) -> Iterator[str]:
    """About the source paper's SIMEX."""
    yield from about_powers(state.cohort)
    yield from _about_basis(state)
    yield from _about_extrapolant(state) if len(state.options.zetas) >= 3 else ()


def _about_basis(state: FitState) -> Iterator[str]:
    """A polynomial is linear in the coefficients, so it alone is the same for any basis."""
    cohort = state.cohort
    chosen = state.options.extrapolant
    names = cohort.additive.variables if cohort.additive else ()
    if chosen in ("auto", "rational") and (bent := [k for k in names if cohort.terms.bends(k)]):
        yield (
            f"Extrapolant {chosen!r} cannot be trusted for the curve in {listing(bent)}. It takes "
            "each coefficient by itself, so the curve depends on the basis and can change much "
            f"with the seed. {_cure(state)}"
        )


def _about_extrapolant(state: FitState) -> Iterator[str]:
    """Every extrapolant is held against "auto", and that against the rational one."""
    estimate = state.estimate
    chosen = state.options.extrapolant
    dilution = Dilution.of(state.cohort)
    other = "rational" if chosen == "auto" else "auto"
    found = extrapolate(state.options.zetas, other, state.details.values, dilution)[0]
    gaps = np.abs(found - estimate.coef) / estimate.se
    if gaps.max() > _GAP:
        j = int(np.argmax(gaps))
        cure = _cure(state)
        yield (
            f"The extrapolants disagree: {state.terms[j]!r} is "
            f"{estimate.coef[j]:.3g} here and {found[j]:.3g} with {other!r}, {gaps[j]:.1f} "
            f"standard errors apart. {cure}"
        )
    share = 0.0 if dilution is None else error_share(*dilution.covariances())
    if share > LARGEST_ERROR_SHARE:
        yield (
            f"The stated error is {share:.0%} of the variance of a term, given the others. No "
            "extrapolant is reliable so far from the data. Check the size of the error, or drop "
            "a term that is closely correlated with an error-prone one."
        )


def _cure(state: FitState) -> str:
    bias = "SIMEX keeps a bias that more rows do not remove, so its intervals may miss."
    if serves(LIKELIHOOD, state.cohort, state.options):
        best = "likelihood-simex" if state.cohort.additive else "likelihood"
        return f"{bias} Prefer correction {best!r} (--correction {best}), with its own defaults."
    additive = state.cohort.additive
    bent = additive is None or any(map(state.cohort.terms.bends, additive.variables))
    if state.options.extrapolant == "auto" or bent:
        return f"{bias} Treat the size of the correction as uncertain, and report both."
    return (
        f"{bias} Prefer extrapolant 'auto': --extrapolant auto, or fit.with_extrapolant('auto'), "
        "which needs no refit."
    )
