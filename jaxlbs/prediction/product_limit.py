"""Kaplan and Meier's curve: the product of the chances of surviving each event time."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.wording import option
from jaxlbs.corrections import naive
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import Profiles
from jaxlbs.prediction.risk_curves import curve_of
from jaxlbs.state import FitState

_ALL_FAIL = 1 - 1e-9  # a jump of the cumulative hazard beyond this is 1, but for rounding


def product_limits(
    model: Predictor, group: Profiles, times: Any, level: float, band: bool
) -> pd.DataFrame:
    """As `curves.survival_curves`, for a fit without covariates."""
    if model.cohort.x.size or model.cohort.offset is not None:
        raise DataError(
            "Kaplan and Meier's curve has no covariates and no offset. Leave out "
            f"{option('product_limit')}, or fit without them, with `strata` for groups."
        )
    model = model if model.cohort.ties == "breslow" else Predictor(_by_breslow(model.state))
    steps = np.append(group.anchor, group.later)
    cumulative = model.family.cumulative(model.baseline[steps])
    jumps = np.diff(cumulative)
    surviving = np.where(jumps < _ALL_FAIL, 1 - jumps, 0)

    def failures(times: Floats) -> tuple[Floats, Floats]:
        reached = group.later <= positions(model.design, times, group.stratum)[:, None]
        survival = np.prod(np.where(reached, surviving, 1), axis=1)
        in_jumps = reached * survival[:, None] / np.where(surviving > 0, surviving, 1)
        slopes = np.zeros((len(times), len(model.baseline)))
        slopes[:, steps] = -np.diff(in_jumps, prepend=0, append=0) * model.family.hazard(cumulative)
        return 1 - survival, model.influence(slopes[:, :-1]).T

    at = thinned(model.times[group.later]) if times is None else check_times(times)
    curve = curve_of(model, failures, [group.later], at, level, band, group.since)
    curve["past_last_event"] = model.past_last_event(group.stratum, at)
    return pd.merge(pd.DataFrame({"row": group.rows}), curve, how="cross")


@once
def _by_breslow(state: FitState) -> FitState:
    return naive.by_breslow(state)
