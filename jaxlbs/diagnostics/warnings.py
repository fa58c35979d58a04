"""What a user should know before trusting a fit, whatever its correction."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import Sampling
from jaxlbs.common.ties import snap_with_residuals
from jaxlbs.common.wording import option, show
from jaxlbs.corrections.naive import root
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.corrections.refits.failures import huge_coefficients, thin_start
from jaxlbs.diagnostics.outliers import deciding_rows
from jaxlbs.execution.risk_sets import at_risk, design_of
from jaxlbs.inference.independence import Independence, independence
from jaxlbs.inference.stationarity import Stationarity, kaplan_meier, stationarity
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.state import FitState

_TIMES_THE_MEAN = 10
_HEAVY_TIES = 0.04
_TIES_IN_ERRORS = 0.25


def with_warnings(state: FitState) -> FitState:
    """A correction's fit, with the test of its design and every warning."""
    return _gathered([_checked(one) for one in state.causes])


def after_change(before: FitState, change: Callable[[FitState], FitState]) -> FitState:
    """The same for a checked fit, to each of whose causes this change is made."""
    causes = [_beside_naive(change(one), one.naive or one) for one in before.causes]
    return dataclasses.replace(_gathered(causes), why=before.why)


def uncorrected(state: FitState) -> FitState:
    """The naive fit of every cause, from a checked fit."""
    return _gathered([one.naive or one for one in state.causes])


def _gathered(causes: list[FitState]) -> FitState:
    """The first cause's fit, which also gives the others' own warnings."""
    first, *rivals = causes
    named = [
        f"For cause {show(rival.cohort.cause_label)}: {message}"
        for rival in rivals
        for message in rival.warnings
        if message not in first.warnings
    ]
    return dataclasses.replace(first, rivals=tuple(rivals), warnings=(*first.warnings, *named))


def _checked(state: FitState) -> FitState:
    naive = state.naive or state
    r = state.options.r
    cohort = naive.cohort
    if cohort.intervals is not None:  # the tests of the design need exact times
        found = (*cohort.notes, *_case_weight(cohort), *about_estimate(naive))
    else:
        naive = _with_tests(state, naive)
        found = (
            *_about_design(naive, state.cohort.sampling),
            *about_risk_sets(cohort, r),
            *_ties(naive, corrections.of(state).DECLARATION),
            *deciding_rows(state),
            *about_estimate(naive),
        )
    naive = dataclasses.replace(naive, warnings=found)
    return naive if state.naive is None else _beside_naive(state, naive)


def _with_tests(state: FitState, naive: FitState) -> FitState:
    cohort = naive.cohort
    r = state.options.r
    if cohort.sampling == "left-truncated":
        naive = dataclasses.replace(naive, independence=independence(cohort, r, *root(naive)))
    own = uncut(state.cohort)  # blanks do not matter
    if own.is_truncated and own.entry is not None and not own.has_paths:
        test = stationarity(own.entry, own.time, own.failed, own.weights, own.cluster)
        naive = dataclasses.replace(naive, stationarity=test)
    return naive


def _beside_naive(state: FitState, naive: FitState) -> FitState:
    """A corrected fit with its warnings, whose naive one has been checked."""
    found = tuple(dict.fromkeys((*naive.warnings, *about_estimate(state))))
    tests = {"stationarity": naive.stationarity, "independence": naive.independence}
    return dataclasses.replace(state, naive=naive, warnings=found, **tests)  # type: ignore[arg-type]


def about_estimate(state: FitState) -> list[str]:
    huge = huge_coefficients(state.cohort, state.options.r, state.estimate.coef)
    return [*state.estimate.notes, *huge, *state.warnings]


def about_risk_sets(cohort: Cohort, r: float) -> list[str]:
    return [*_case_weight(cohort), *_length_weight(cohort), *thin_start(cohort, r)]


def _about_design(state: FitState, sampling: Sampling) -> Iterator[str]:
    """``sampling`` is the one that was asked for, which the naive fit may not assume."""
    cohort = state.cohort
    yield from cohort.notes
    if cohort.design_kind == "as-printed":
        yield (
            "The as-printed estimator is biased even in large samples, and is kept only for "
            "comparison with the paper. Use estimator 'weighted' or 'composite'."
        )
    if sampling == "length-biased" and (test := state.stationarity) and test.p_value < 0.05:
        yield (
            f"Stationarity is rejected ({_shown(test)}): the cohort is not length-biased, so "
            'estimates that assume it are biased. Use sampling="left-truncated".'
        )
    if (entry := state.independence) is not None and entry.p_value < 0.05:
        yield (
            f"Independent entry is rejected ({_shown(entry)}): at a given time, those who entered "
            f"later fail {'sooner' if entry.z > 0 else 'later'}. Survival curves are then biased, "
            "and the coefficients may be. Add the entry time, or what explains it, as a covariate."
        )


def _shown(test: Stationarity | Independence) -> str:
    return f"z = {test.z:.2f}, p " + (
        f"= {test.p_value:.3f}" if test.p_value >= 1e-3 else "< 0.001"
    )


def _ties(state: FitState, correction: Declaration) -> list[str]:
    """Breslow's rule shrinks β by about half the share of a risk set that fails with each event."""
    cohort = state.cohort
    options = state.options
    estimate = state.estimate
    if options.ties or "efron" in correction.takes:
        return []
    if options.r > 0 or cohort.sampling == "length-biased" or not len(state.terms):
        return []
    tied = np.bincount(state.design.event)[: len(state.design.times)]
    if tied.max() == 1:
        return []
    share = tied @ ((tied - 1) / np.maximum(at_risk(state.design), 1)) / (2 * tied.sum())
    if share < _HEAVY_TIES and share * np.abs(estimate.coef / estimate.se).max() < _TIES_IN_ERRORS:
        return []
    cure = f"{correction.title} has Breslow's alone: accept it with {option('ties')} 'breslow'."
    return [
        f"Events are heavily tied, so the rule for ties matters: Breslow's, used here, puts the "
        f"coefficients roughly {share:.1%} nearer to 0 than Efron's, which is R's default. {cure}"
    ]


def _case_weight(cohort: Cohort) -> list[str]:
    """One row with most of the summed squared weight, which the variance is made of."""
    weights = cohort.weights / cohort.weights.max()
    row = int(weights.argmax())
    ratio = 1 / weights.mean()
    if weights @ weights >= 2 or (ratio < _TIMES_THE_MEAN and weights.sum() >= 4):
        return []
    return [
        f"One weight dominates: {_row(cohort, row)} has {ratio:.3g} times the mean weight, which "
        f"leaves an effective sample size of {weights.sum() ** 2 / (weights @ weights):.0f}. The "
        "standard errors may be too small. Check that weight, or trim it."
    ]


def _length_weight(cohort: Cohort) -> list[str]:
    """One failure so early that, weighted by 1/w(Y), it is a quarter of the population."""
    if design_of(cohort).censoring is None:
        return []
    failed = np.flatnonzero(cohort.failed)
    mass = cohort.weights[failed] / _censoring_integral(cohort)[failed]
    share = mass.max() / mass.sum()
    row = int(failed[mass.argmax()])
    heavy_anyway = cohort.weights[row] > share / 2 * cohort.weights[failed].sum()
    if share < max(0.25, _TIMES_THE_MEAN / len(failed)) or heavy_anyway:
        return []
    return [
        f"One short survival time dominates: {_row(cohort, row)}, which fails at "
        f"{cohort.time[row]:.4g}, has {share:.0%} of the weight 1/w(Y) that undoes length bias. "
        "Survival curves rest on it. Check that time, and compare with estimator 'composite'."
    ]


def _censoring_integral(cohort: Cohort) -> Floats:
    """w at each exit time, without a program to compile."""
    entry = 0 * cohort.time if cohort.entry is None else cohort.entry
    residual = snap_with_residuals(entry, cohort.time)[2]
    steps, survival = kaplan_meier(residual, ~cohort.failed, cohort.weights)
    steps = np.append(steps, cohort.time.max())
    return np.interp(cohort.time, steps, np.append(0, np.cumsum(survival * np.diff(steps))))


def _row(cohort: Cohort, row: int) -> str:
    return f"the row labelled {show(cohort.index[row])}"
