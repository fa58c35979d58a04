"""The likelihood's maximum for each cause, with its anchor, and the estimate that it gives."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.core import Status
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood import padding
from jaxlbs.corrections.likelihood.advice import advice, second_opinion
from jaxlbs.corrections.likelihood.anchor import anchor_of
from jaxlbs.corrections.likelihood.baseline import Details, Recorder
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.markers import MarkerLayout
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.protocol import about_cause
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.execution.workers import in_background
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import by_unit, sandwich
from jaxlbs.inputs.blanks import complete_rows
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.options import Options
from jaxlbs.state import FitState

_GROWTH = 3.0  # where β grows as the factor that undoes frailty, its error grows as the cube


class NoMaximum(ConvergenceError):
    """The search failed, though the uncorrected fit has a root."""


class Fitted:
    """One cause at the maximum.

    Attributes:
        cause: Its position among the causes.
        best: The maximum, with this cause first.
        plain: Its naive fit; None if nothing is corrected.
    """

    def __init__(
        self,
        cohort: Cohort,
        options: Options,
        searches: Searches,
        best: Maximum,
        plain: FitState | None,
    ) -> None:
        self.cohort = cohort
        self.cause = cohort.own_cause - 1
        self.searches = searches
        self.best = best.without_rows()
        self.plain = plain
        self.anchor = anchor_of(cohort, options, searches, plain)
        self.recorder = Recorder(cohort, searches, self.anchor)
        self.details = self.recorder.details(self.recorder.linearised(best), best.at)
        self.warnings = (*self.anchor.warnings, *advice(cohort, options))

    def state(self, options: Options) -> FitState:
        cohort = self.cohort
        estimate = sandwich(cohort, self.anchored(self.best.at.coef), *self.slopes(self.details))
        if options.variance == "bootstrap":
            resampling = Resampling(cohort, options.seed)
            data = self.searches.searched.led_by(self.cause)
            found = self.searches.resampled(data, self.best.at, resampling, options.resamples)
            solved = self.anchored(found)
            estimate = bootstrap(estimate, resampling, solved, estimate.error_slope)
        elif options.variance != "sandwich" and len(estimate.coef):
            support = None if self.plain is None else self.plain.support_for(cohort)
            estimate = estimate.small_sample(cohort, options, self.factor_influence(), support)
        return FitState(
            cohort,
            options,
            estimate,
            SolverSummary(1, 0, 0, float(self.best.passes)),
            self.details,
            self.plain,
            warnings=self.warnings,
            design_kind="left-truncated" if cohort.sampling == "length-biased" else None,
        )

    def anchored(self, coef: Floats) -> Floats:
        """β (..., p) as it is reported, from the core's."""
        return self.searches.layout.coef_outward(coef) + self.anchor.gap

    def slopes(self, details: Details) -> tuple[Floats, Floats]:
        """Each row's influence (n, p) on that β, and its slopes (p, D) in the error."""
        outward = self.searches.layout.coef_outward
        return outward(details.influence) + self.anchor.influence, outward(details.in_error.T).T

    def factor_influence(self) -> Floats:
        """The units' influences on the log of the factor by which a standard error grows with β."""
        layout = self.searches.layout
        details = self.details
        in_parameters, in_stated = np.split(self.best.totals.factor, [self.best.at.size])
        in_parameters = in_parameters[padding.live(self.best.at, self.searches.idle)]
        by_row = details.influence[:, : len(in_parameters)] @ in_parameters
        in_error = in_parameters @ details.in_error
        in_error += in_stated @ layout.error_map(layout.unknowns.bent)
        return _GROWTH * by_unit(self.cohort, by_row[:, None], in_error[None])[:, 0]


def fit_causes(
    cohorts: Sequence[Cohort], options: Options, remeasures: bool = False
) -> list[Fitted]:
    """One for each of these cohorts, which are the same rows with each cause as the event.

    Args:
        remeasures: Whether the searches are to go on with pseudo-errors.
    """
    leading = cohorts[0] if cohorts[0].own_cause == 1 else cohorts[0].rivals()[0]
    naive_fits = in_background(lambda: _naive_fits(cohorts, options))
    r = options.r
    searches = Searches(
        MarkerLayout(leading, r) if leading.visits else Layout(leading, r, remeasures)
    )
    searches.compile_ahead()
    found = searches.maximum()
    uncorrected = naive_fits()  # where both fail, these say why more plainly
    first = _reached(found, leading, options)
    each = []
    for cohort, plain in zip(cohorts, uncorrected, strict=True):
        cause = cohort.own_cause - 1
        best = _reached(searches.led_by(cause, first), cohort, options) if cause else first
        each.append(Fitted(cohort, options, searches, best, plain))
    searches.without_error = []  # it is large
    return each


def _naive_fits(cohorts: Sequence[Cohort], options: Options) -> Sequence[FitState | None]:
    if cohorts[0].intervals is None:
        return [_naive_fit(cohort, options) for cohort in cohorts]
    if not cohorts[0].has_unknowns:
        return [None] * len(cohorts)
    options = dataclasses.replace(options, correction="likelihood", checkpoint=None)
    as_recorded = [complete_rows(cohort.without_error()) for cohort in cohorts]
    return [cause.state(options) for cause in fit_causes(as_recorded, options)]


def _naive_fit(cohort: Cohort, options: Options) -> FitState:
    """It conditions on entry as the likelihood does, so that only the error sets the two apart."""
    if cohort.visits is not None:
        read = np.flatnonzero(cohort.visits.is_read)
        cohort = dataclasses.replace(take(cohort, read), visits=None)
    if cohort.sampling == "length-biased":
        cohort = dataclasses.replace(
            cohort, sampling="left-truncated", design_kind="left-truncated"
        )
    options = dataclasses.replace(
        options, sampling=cohort.sampling, estimator=None, checkpoint=None
    )
    with about_cause(cohort):
        return naive.fit(complete_rows(cohort.without_error()), options)


def _reached(best: Maximum, cohort: Cohort, options: Options) -> Maximum:
    if best.status != Status.OK:
        raise NoMaximum(
            "The likelihood has no maximum that could be found. That happens when the error is "
            "large for the number of events, or an error-prone variable has wild values. Check "
            f"both.{second_opinion(cohort, options)}"
        )
    return best
