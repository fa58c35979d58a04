"""The methods of `Fit` that ask: does the model fit, and how well does it predict?"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.diagnostics import model_checks
from jaxlbs.effects.over_time import over_time
from jaxlbs.inference.independence import Independence
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.options import Model
from jaxlbs.prediction import predict
from jaxlbs.reporting.figures import effects, plots
from jaxlbs.reporting.performance import Performance
from jaxlbs.result.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Checks(Record):
    """Does the model fit, and how well does it predict?

    Martingale residuals and the tests of the model need each subject's covariates, and only the
    recorded ones are known. On a corrected fit they are those of ``naive``, and warn of it.
    """

    @property
    def stationarity(self) -> Stationarity | None:
        """The test's ``z`` and ``p_value``, if entry is known and no subject has several rows."""
        return self._state.stationarity

    def plot_stationarity(self, *, ax: "Axes | None" = None) -> "Axes":
        """Kaplan-Meier curves of entry and residual times, equal if sampling is length-biased."""
        return plots.durations(self._state, ax)

    @property
    def independence(self) -> Independence | None:
        """The ``z`` and ``p_value`` of the test that entry is independent of survival.

        It is None unless the fit is left-truncated, with entry times that its terms do not hold.
        """
        return self._state.independence

    def test_model(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether each effect is constant in time, on the scale that r sets.

        Under PH this tests proportional hazards, and under PO proportional odds. The table is as
        for `test_functional_form`. A small p-value calls for ``periods``, strata or
        another r, and is warned of.
        """
        return model_checks.test_model(self._state, resamples, seed)

    def plot_over_time(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """A coefficient against time: the fitted one, and a smooth of scaled Schoenfeld residuals.

        The residuals are those of the naive fit.

        Args:
            term: By default every term, each in a panel; or on your own axes, the first.
        """
        return effects.in_time(self._state, over_time(self._state, level), term, level, ax)

    def test_functional_form(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether residuals drift with each numeric variable, or with the linear predictor.

        The columns are ``statistic`` and ``p_value``; the row ``(overall)`` tests all at once. A
        small p-value calls for a transform, a spline or an interaction.
        """
        return model_checks.test_functional_form(self._state, resamples, seed)

    def compare_models(self, models: Sequence[Model | float] = (0, 0.5, 1, 2)) -> pd.DataFrame:
        """Refit at each r, and at the fit's own, and score how well each predicts who fails.

        The columns are the partial ``log_likelihood``, its ``difference`` from the best, and the
        sandwich ``se`` of that difference.
        """
        return model_checks.compare_models(self._state, models)

    def martingale_residuals(self) -> pd.Series:
        """Observed less expected events, in the order and with the index of the rows used.

        With ``subject`` there is one for each subject, under its label.
        They add up to 0 once multiplied by any case weights. Under the weighted estimator a
        censored row has no residual of its own, and gets 0. Where blanks were modelled, the
        expected events are averaged over the true values.
        """
        return model_checks.martingale_residuals(self._state)

    def influence_residuals(self) -> pd.DataFrame:
        """About how far each coefficient would fall without each row; ordered as the data.

        Summed within any clusters, their outer products make the sandwich variance, but for the
        part due to an external validation sample.
        """
        state = self._state
        return model_checks.in_table_order(state, state.estimate.by_row, state.terms)

    def performance(
        self,
        horizons: ArrayLike,
        data: Any = None,
        folds: int | None = None,
        *,
        cause: Any = None,
        level: float = 0.95,
    ) -> Performance:
        """Concordance, the Brier score and calibration, from the readings as they were taken.

        Censoring is taken not to depend on the covariates. Where they change, risks are predicted
        from those at entry.

        Args:
            horizons: Lengths of time, counted from each subject's entry.
            data: Another table with the fit's columns. By default the cohort, which flatters.
            folds: Cross-validate in so many parts, which keep subjects and clusters whole.
            cause: With competing causes, the one whose risk is meant. By default the fit's event.
        """
        return Performance(*predict.performance(self._state, horizons, data, folds, cause, level))
