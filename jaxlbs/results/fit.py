"""The fit that users hold, put together from its parts."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from jaxlbs.errors import DataError, FitWarning
from jaxlbs.options import Extrapolant
from jaxlbs.results import doubts
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.diagnostics.methods import Diagnostics
from jaxlbs.results.error_size.robustness import Robustness
from jaxlbs.results.estimate import estimate
from jaxlbs.results.prediction.methods import Prediction
from jaxlbs.results.presentation.exports import Exports
from jaxlbs.results.presentation.plotting import Plots
from jaxlbs.results.presentation.report import report
from jaxlbs.results.risk_doubts import about_risk_sets
from jaxlbs.results.stationarity import stationarity


class Fit(Exports, Plots, Diagnostics, Robustness, Prediction):
    """A fitted transformation model, as `jaxlbs.fit` returns it. Print it for a report."""

    def with_extrapolant(self, extrapolant: Extrapolant) -> "Fit":
        """The same replicates under another extrapolant. Nothing is refitted."""
        if not self._analysis.is_simex:
            raise DataError(
                "This fit has no SIMEX curve to extrapolate. State an error to get one."
            )
        options = dataclasses.replace(self._analysis.options, extrapolant=extrapolant)
        analysis = dataclasses.replace(self._analysis, options=options)
        changed = _corrected(self.naive, analysis, {**self._settings, "extrapolant": extrapolant})
        for doubt in changed.warnings:
            if doubt not in self.warnings:
                warnings.warn(doubt, FitWarning, stacklevel=2)
        return changed

    def __repr__(self) -> str:
        return report(self)


def assemble(naive: Analysis, corrected: Analysis | None, settings: Mapping[str, Any]) -> Fit:
    """The fit of these analyses. ``settings`` are the arguments that would repeat it."""
    cohort, test = naive.cohort, None
    if cohort.sampling == "length-biased" and cohort.entry is not None:
        test = stationarity(cohort.entry, cohort.time, cohort.event, cohort.weights, cohort.cluster)
    found = estimate(naive)
    warned = (
        *doubts.about_cohort(naive, test),
        *about_risk_sets(naive.space),
        *doubts.about_estimate(naive, found),
    )
    plain = Fit(naive, found, None, settings, test, warned)
    return plain if corrected is None else _corrected(plain, corrected, settings)


def _corrected(naive: Fit, analysis: Analysis, settings: Mapping[str, Any]) -> Fit:
    found = estimate(analysis)
    warned = dict.fromkeys((*naive.warnings, *doubts.about_estimate(analysis, found)))
    return Fit(analysis, found, naive, settings, naive.stationarity, tuple(warned))
