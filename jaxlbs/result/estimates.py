"""The methods of `Fit` that ask: what was estimated?"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jaxlbs.reporting.figures import effects
from jaxlbs.reporting.tables import coefficient_table
from jaxlbs.result.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimates(Record):
    """What was estimated?"""

    @property
    def coef(self) -> pd.Series:
        """β by term. A positive coefficient means earlier failure, as in a Cox model."""
        return pd.Series(self._state.estimate.coef, self._state.terms, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors by term."""
        return pd.Series(self._state.estimate.se, self._state.terms, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of β."""
        terms = self._state.terms
        return pd.DataFrame(self._state.estimate.cov, terms, terms, copy=True)

    @property
    def n(self) -> int:
        """The number of subjects: without ``subject`` or ``frequency``, of the rows used."""
        return self._state.cohort.subjects

    @property
    def events(self) -> int:
        """The number of them that end in an event."""
        return int(self._state.cohort.event.sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning that was given about this fit."""
        return self._state.warnings

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, by term."""
        return self.table(level)[["lower", "upper"]]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each term.

        The columns are ``coef``, ``se``, ``z``, ``p_value``, ``lower`` and ``upper``; then
        ``ratio``, ``ratio_lower`` and ``ratio_upper``, their exponentials, which are hazard ratios
        under PH and odds ratios of failure under PO. A corrected fit adds ``naive_coef`` and
        ``naive_se``, and SIMEX adds ``mc_error``, the standard deviation of ``coef`` over seeds.
        The last, ``df``, has the degrees of freedom of each t law, or infinity for a normal one.

        ``z`` is ``coef / se``. By default the p-value is one less the level at which the interval
        reaches 0.
        """
        return coefficient_table(self._state, level)

    def plot_coefficients(
        self,
        *,
        level: float = 0.95,
        per_sd: bool = False,
        ratios: bool = False,
        per: Mapping[str, float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Each coefficient with its interval; after a correction, the naive one above it.

        Args:
            per_sd: Multiply each by its term's standard deviation, unless that has two values.
            ratios: Show ratios on a log axis, with the reference categories.
            per: For terms, the step to show the effect of, as in ``{"sbp": 10}``.
        """
        return effects.forest(self._state, level, per_sd, ratios, per, ax)
