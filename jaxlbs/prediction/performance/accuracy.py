"""Predicted risks against what happened within a horizon from each subject's entry."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import normal_quantile

_MOST_GROUPS = 10
_EVENTS_A_GROUP = 10


class Outcomes(NamedTuple):
    """Of each subject."""

    followed: Floats  # the time from entry to exit
    failed: Mask  # from any cause
    event: Mask  # from the cause whose risk was predicted
    weights: Floats

    def check(self, horizons: Floats) -> None:
        if horizons.min() <= 0 or horizons.max() > self.followed.max() * (1 + TIE_TOLERANCE):
            raise DataError(
                "`horizons` count from each subject's entry, so they must lie above 0 and within "
                f"the longest follow-up, {self.followed.max():.6g}."
            )

    def at(self, horizon: float) -> tuple[Mask, Floats]:
        """Who has had the event; and weights by which those whose fate is known stand for all.

        They are the inverse of Kaplan and Meier's curve of censoring. At a tie, failures go first.
        """
        times, place = np.unique(
            self.followed.round(12 - int(np.log10(horizon))), return_inverse=True
        )
        leaving, lost = (np.bincount(place, self.weights * part) for part in (1, ~self.failed))
        left = np.append(leaving[::-1].cumsum()[-2::-1], 0) + lost
        kept = np.append(1, np.cumprod(1 - lost / np.where(left > 0, left, 1)))
        reached = np.searchsorted(times, horizon * (1 - TIE_TOLERANCE))
        within = self.followed <= horizon * (1 + TIE_TOLERANCE)
        known = self.failed | (place >= reached)
        return self.event & within, self.weights * known / kept[np.minimum(place, reached)]


def brier(outcomes: Outcomes, horizon: float, risk: Floats) -> dict[str, float]:
    happened, weights = outcomes.at(horizon)
    overall = np.average(happened, weights=weights)
    score = np.average((happened - risk) ** 2, weights=weights)
    null = overall * (1 - overall)
    if not null:
        raise DataError(f"All have the same outcome at horizon {horizon:g}. Choose another.")
    return {"horizon": horizon, "brier": score, "null": null, "explained": 1 - score / null}


def calibration(outcomes: Outcomes, horizon: float, risk: Floats, level: float) -> pd.DataFrame:
    """In groups of equal size by predicted risk. The limits are Wilson's, for weighted rows."""
    happened, weights = outcomes.at(horizon)
    groups = int(np.clip(happened.sum() // _EVENTS_A_GROUP, 2, _MOST_GROUPS))
    edges = np.quantile(risk, np.arange(1, groups) / groups, method="inverted_cdf")
    group = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
    parts = outcomes.weights, outcomes.weights * risk, weights, weights * happened, weights**2
    size, predicted, known, events, squares = (np.bincount(group, part) for part in parts)
    with np.errstate(invalid="ignore", divide="ignore"):  # a group may all be censored
        observed = events / known
        pull = normal_quantile(level) ** 2 * squares / known**2
        reach = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4)
        lower, upper = ((observed + pull / 2 + side * reach) / (1 + pull) for side in (-1, 1))
    columns = {"horizon": horizon, "group": 1 + np.arange(len(size)), "n": np.bincount(group)}
    columns |= {"predicted": predicted / size, "observed": observed, "lower": lower, "upper": upper}
    return pd.DataFrame(columns)
