"""Survival in the population, from a fit."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.errors import FitWarning
from jaxlbs.results.base import Estimates
from jaxlbs.results.baseline import check_times
from jaxlbs.results.curves import survival_curves, thinned
from jaxlbs.results.fitted import Fitted
from jaxlbs.results.profiles import Profiles, profiles
from jaxlbs.results.unseen import about_unseen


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

    def _unseen(self, groups: list[Profiles], result: pd.DataFrame, column: str) -> Iterable[str]:
        """Doubts about the time up to the latest value in that column."""
        latest = result[column].fillna(float("inf")).groupby(result["row"]).max().to_numpy()
        for group in groups:
            until = latest[group.rows].max()
            yield from about_unseen(self._analysis, group.stratum, group.since, until)


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
