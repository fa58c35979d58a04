"""H itself, at x = 0, with its standard errors and limits."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import warn
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.follow_up.strata import stratum_name
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.state import FitState

_MOST_DRAWN = 400  # points in a picture, unless each would need a solve


def transformation(
    state: FitState, times: ArrayLike | None, level: float, to_draw: bool = False
) -> pd.DataFrame:
    """`Fit.transformation`. ``to_draw`` asks by default for more of the event times."""
    pointwise = Pointwise(state.estimate, level)
    model = Predictor(state)
    wanted = _wanted(state, times, _MOST_DRAWN if to_draw and model.keeps_all else 64)
    index = wanted["index"].to_numpy()
    early = index < 0
    if early.any() or wanted["late"].any():
        warn(
            "Some times lie outside the range of the events. Before the first, H is minus "
            "infinity and has no standard error; after the last, its last value is given."
        )
    distinct, back = np.unique(index, return_inverse=True)
    se, below, above = np.where(early, 0, _errors(model, distinct, pointwise)[:, back])
    height = np.where(early, -np.inf, model.unsmoothed[index])
    columns = {
        "H": height,
        "se": np.where(early, np.nan, se),
        "lower": height + below,
        "upper": height + above,
    }
    rows = pd.Index(wanted["time"], name="time")
    if state.cohort.strata is not None:
        labels = [stratum_name(state.cohort.strata_labels[code]) for code in wanted["stratum"]]
        rows = pd.MultiIndex.from_arrays([labels, rows], names=["stratum", "time"])
    return pd.DataFrame(columns, rows)


def _wanted(state: FitState, times: ArrayLike | None, most: int) -> pd.DataFrame:
    """A line for each stratum and time: its index in H, and whether it is after the last event."""
    design = state.design
    frames = []
    for code in range(max(len(state.cohort.strata_labels), 1)):
        event_times = design.times[design.stratum == code]
        asked = thinned(event_times, most) if times is None else check_times(times)
        index = positions(design, asked, code)
        late = asked > event_times.max(initial=0) * (1 + TIE_TOLERANCE)
        frames.append(pd.DataFrame({"stratum": code, "time": asked, "index": index, "late": late}))
    return pd.concat(frames)


def _errors(model: Predictor, index: Indices, pointwise: Pointwise) -> Floats:
    """The standard errors of these entries of H at x = 0, and their limits less H, as (3, m)."""
    to_zero = model.estimate.influence @ model.cohort.centre
    parts = []
    for block in model.blocks(index):
        influence = model.influence_at(block) - to_zero[:, None]
        se = np.linalg.norm(influence, axis=0)
        parts.append([se, *pointwise.limits(np.zeros_like(se), influence)])
    return np.hstack(parts)
