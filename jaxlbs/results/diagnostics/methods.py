"""Residuals and tests of a fit."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import FitWarning
from jaxlbs.options import Model
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.base import Estimates
from jaxlbs.results.diagnostics import checks, processes
from jaxlbs.results.diagnostics.wald import WaldTest, wald
from jaxlbs.results.estimate import estimate


class Diagnostics(Estimates):
    """Wald tests and influence residuals are those of the fit itself, corrected or not.

    The rest need each subject's covariates, and only the recorded ones are known. On a corrected
    fit they are those of ``naive``, and warn of it.
    """

    def wald_test(
        self, hypothesis: Any = None, value: Any = 0.0, *, level: float = 0.95
    ) -> WaldTest:
        """Test jointly that terms or contrasts equal ``value``, with the fit's own covariance.

        Args:
            hypothesis: A term such as ``"C(stage)"``, a contrast such as ``{"a": 1, "b": -1}``,
                a list of either, or a matrix with a column for each coefficient. By default,
                every term.
            value: One number, or one for each contrast.
            level: That of each contrast's own interval.
        """
        return wald(self._analysis.cohort.terms, self._estimate, hypothesis, value, level)

    def martingale_residuals(self) -> pd.Series:
        """Observed less expected events, in the order and with the index of the rows used.

        They add up to 0 once multiplied by any case weights. Under the weighted estimator a
        censored row has no residual of its own, and gets 0.
        """
        values = processes.martingale(self._uncorrected())
        return self._by_row(values[:, None], ["martingale"])["martingale"]

    def influence_residuals(self) -> pd.DataFrame:
        """About how far each coefficient would fall without each row; ordered as the data.

        Summed within any clusters, their outer products make the sandwich variance, but for the
        part due to an external validation sample.
        """
        analysis = self._analysis
        cohort = dataclasses.replace(analysis.cohort, cluster=None)
        space = dataclasses.replace(analysis.space, cohort=cohort)
        by_row = estimate(dataclasses.replace(analysis, space=space, resampled=None)).influence
        return self._by_row(by_row, self._terms)

    def test_functional_form(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether residuals drift with each numeric variable, or with the linear predictor.

        The columns are ``statistic`` and ``p_value``; the row ``(overall)`` tests all at once. A
        small p-value calls for a transform, a spline or an interaction.
        """
        analysis = self._uncorrected(*checks.about_units(self._analysis))
        nothing = "the model already gives each value of its variables a coefficient"
        named, of_coef = checks.form_processes(analysis), self.naive._estimate.influence
        return checks.supremum_tests(named, of_coef, resamples, seed, nothing)

    def test_model(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether each effect is constant in time, on the scale that r sets.

        Under PH this tests proportional hazards, and under PO proportional odds. The table is as
        for `test_functional_form`. A small p-value calls for another r, or for strata.
        """
        analysis = self._uncorrected(*checks.about_units(self._analysis))
        nothing = "the events fall at too few distinct times"
        named, of_coef = checks.model_processes(analysis), self.naive._estimate.influence
        return checks.supremum_tests(named, of_coef, resamples, seed, nothing)

    def compare_models(self, models: Sequence[Model | float] = (0, 0.5, 1, 2)) -> pd.DataFrame:
        """Refit at each r, and at the fit's own, and score how well each predicts who fails.

        The columns are the partial ``log_likelihood``, its ``difference`` from the best, and the
        sandwich ``se`` of that difference.
        """
        return checks.compare(self._uncorrected(), models)

    def _uncorrected(self, *doubts: str) -> Analysis:
        if self._naive is not None:
            doubts += (
                "This checks the naive fit, on the covariates as recorded. Measurement error alone "
                "bends that model, so a misfit need not be one for the true covariates. Call it "
                "on `fit.naive` to avoid this warning.",
            )
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return self.naive._analysis

    def _by_row(self, values: np.ndarray, columns: Any) -> pd.DataFrame:
        cohort = self._analysis.cohort
        order = np.argsort(cohort.rows)
        return pd.DataFrame(values[order], cohort.index[order], columns)
