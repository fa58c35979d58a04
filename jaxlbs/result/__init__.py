"""The fit that users hold: thin methods over one `FitState`, in a file for each question."""

import functools
from collections.abc import Callable
from typing import Any

from jaxlbs import corrections
from jaxlbs.diagnostics.warnings import after_change, uncorrected
from jaxlbs.errors import warn
from jaxlbs.options import Extrapolant
from jaxlbs.reporting import page, text
from jaxlbs.result.checks import Checks
from jaxlbs.result.correction import Correction
from jaxlbs.result.effects import Effects
from jaxlbs.result.estimates import Estimates
from jaxlbs.result.exports import Exports
from jaxlbs.result.predictions import Predictions
from jaxlbs.result.problem import Problem
from jaxlbs.state import FitState


class Fit(Estimates, Effects, Predictions, Checks, Correction, Exports):
    """A fitted transformation model, as `jaxlbs.fit` returns it. Print it for a report.

    With competing causes, its coefficients, H, residuals and tests are those of the event. A plot
    draws on ``ax``, or on a new figure, and returns the axes.
    """

    @functools.cached_property
    def naive(self) -> "Fit":
        """The fit that ignores measurement error; this one, if none was stated."""
        return self if self._state.naive is None else Fit(uncorrected(self._state))

    @functools.cached_property
    def causes(self) -> dict[Any, "Fit"]:
        """The fit of each cause's hazard, by its code or label. The first is this one."""
        first, *rivals = self._state.causes
        return {first.cohort.cause_label: self} | {r.cohort.cause_label: Fit(r) for r in rivals}

    @functools.cached_property
    def problem(self) -> Problem:
        """The law, design, terms, weights and error of this fit, as `jaxlbs.core` takes them."""
        return Problem(self._state)

    def with_extrapolant(self, extrapolant: Extrapolant) -> "Fit":
        """The same replicates under another extrapolant. Nothing is refitted."""
        corrections.require(self._state, "curve")
        return self._changed(lambda state: corrections.with_extrapolant(state, extrapolant))

    def with_draws(self, total: int) -> "Fit":
        """The fit with this many draws in all, as one run would give it. It solves the new ones."""
        corrections.require(self._state, "draws")
        return self._changed(lambda state: corrections.with_draws(state, total))

    def __repr__(self) -> str:
        return text.report(self._state)

    def _repr_html_(self) -> str:
        return page.summary(self._state)

    def _changed(self, change: Callable[[FitState], FitState]) -> "Fit":
        state = after_change(self._state, change)
        warn(*(message for message in state.warnings if message not in self.warnings))
        return Fit(state)
