"""Survival in the population, from a fit."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.errors import FitWarning
from jaxlbs.results.base import Estimates
from jaxlbs.results.baseline import check_times, thinned
from jaxlbs.results.prediction.curves import survival_curves
from jaxlbs.results.prediction.fitted import Fitted
from jaxlbs.results.prediction.population import Population
from jaxlbs.results.prediction.profiles import Profiles, profiles
from jaxlbs.results.prediction.summaries import quantiles, restricted_means
from jaxlbs.results.prediction.unseen import about_unseen


class Prediction(Estimates):
    """Predictions for the population that the cohort was drawn from, not for the biased sample.

    Limits come from the sandwich variance of β and H together, whatever ``variance`` the fit has.
    After a correction, the covariates of new rows are taken as true values. After SIMEX a call
    solves every replicate again, so ask for all rows and times at once.
    """

    @functools.cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self._analysis, self._estimate)

    def predict_survival(
        self,
        new: Any,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        given: float | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """Survival curves, with a line for each new row and time.

        The columns are ``row`` (the position in ``new``, from 0), ``time``, ``survival``,
        ``lower``, ``upper`` and ``past_last_event``. Where that is true the curve is unknown, and
        its last value is given.

        Args:
            new: A frame, a dict of arrays or a path, with the formula's variables and any strata.
            times: By default the event times of the row's stratum, thinned to at most 64.
            given: A time already survived to: the curve is then S(t) / S(given).
            band: Whether each row's limits hold at all of ``times`` at once.
        """
        fitted = self._fitted
        groups = profiles(fitted, new, given)
        at = [
            thinned(fitted.times[group.later]) if times is None else check_times(times)
            for group in groups
        ]
        curves = survival_curves(fitted, groups, at, level, band)
        _warn(self._unseen(groups, curves, "time"))
        return curves

    def predict_quantile(
        self,
        new: Any,
        probabilities: ArrayLike = 0.5,
        *,
        level: float = 0.95,
        given: float | None = None,
    ) -> pd.DataFrame:
        """The times by which these shares have failed; by default the median.

        The columns are ``row``, ``probability``, ``time``, ``lower``, ``upper`` and
        ``past_last_event``. Times are counted from the origin, with ``given`` too. A quantile
        that the curve does not reach is NaN and marked, and an open upper limit is infinite.
        """
        groups = profiles(self._fitted, new, given)
        result = quantiles(self._fitted, groups, probabilities, level)
        _warn(self._unseen(groups, result, "time"))
        return result

    def predict_restricted_mean(
        self, new: Any, horizons: ArrayLike, *, level: float = 0.95, given: float | None = None
    ) -> pd.DataFrame:
        """The mean time survived from the origin, or from ``given``, up to each horizon.

        The columns are ``row``, ``horizon``, ``mean``, ``lower``, ``upper`` and
        ``past_last_event``, which marks a horizon to which the curve's last value is carried.
        """
        groups = profiles(self._fitted, new, given)
        result = restricted_means(self._fitted, groups, horizons, level)
        _warn(self._unseen(groups, result, "horizon"))
        return result

    def standardised_survival(
        self,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        band: bool = False,
    ) -> pd.DataFrame:
        """The survival curve averaged over the population's covariates.

        Each subject is weighted by the inverse of its chance of being sampled. Under left
        truncation this takes entry times not to depend on the covariates or the strata. A
        corrected fit averages over the true covariates. The columns are those of
        `predict_survival`, without ``row``.

        Args:
            at: Variables to set to one value for everyone, such as ``{"treated": 1}``.
        """
        fitted = self._fitted
        asked = None if times is None else check_times(times)
        population = Population(fitted, at, corrected=self._naive is not None)
        if asked is None:
            own = np.isin(self._analysis.space.event_strata, population.strata)
            asked = thinned(np.unique(fitted.times[own]))
        curve = population.curve(asked, level, band)
        _warn(population.doubts())
        for code in population.strata:
            _warn(about_unseen(self._analysis, code, 0, asked.max()))
        return curve

    def _unseen(self, groups: list[Profiles], result: pd.DataFrame, column: str) -> Iterable[str]:
        """Doubts about the time up to the latest value in that column."""
        latest = result[column].fillna(np.inf).groupby(result["row"]).max().to_numpy()
        for group in groups:
            until = latest[group.rows].max()
            yield from about_unseen(self._analysis, group.stratum, group.since, until)


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
