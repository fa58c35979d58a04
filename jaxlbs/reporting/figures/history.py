"""One subject's readings, the path that they are likely on, and the curve that follows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.corrections.likelihood.histories import likely_path
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import normal_quantile
from jaxlbs.prediction import predict
from jaxlbs.prediction.sources import one_history
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.text import time_name
from jaxlbs.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 64


def history(
    state: FitState,
    new: Any,
    visits: Any,
    given: Any,
    until: float | None,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """A panel for each marker, above one for survival. They share the room of ``ax``."""
    subject, since = one_history(state, new, visits, given)
    assert state.cohort.visits is not None
    markers = [state.cohort.terms.uses[name][0] for name in state.cohort.visits.markers]
    followed = np.bincount(state.cohort.subject, state.cohort.time - state.cohort.entry)  # type: ignore[arg-type,operator]
    last = state.design.times[state.design.stratum == subject.stratum[0]].max()
    end = min(since + np.median(followed), last) if until is None else until
    if not end > since:
        raise DataError(f"`until` must lie after {since:g}, from which the curve counts.")
    curve = predict.survival(
        state, new, np.linspace(since, end, _POINTS), level=level, given=given, visits=visits
    )
    times = np.linspace(subject.entry[0], end, _POINTS)
    path = likely_path(state, subject, times)

    ax = drawing.axes(ax, 2.2 * (1 + len(markers)))
    ax.set_axis_off()
    share = 1 / (1 + len(markers))
    panels = [
        ax.inset_axes((0, 1 - share * (1 + k), 1, 0.9 * share)) for k in range(1 + len(markers))
    ]
    for panel, column, values, mean, sd in zip(
        panels, markers, subject.values.T, *path, strict=False
    ):
        (line,) = panel.plot(times, mean, label=f"likely path, with {100 * level:g}% limits")
        reach = normal_quantile(level) * sd
        drawing.shade(
            panel, times, pd.DataFrame({"lower": mean - reach, "upper": mean + reach}), line
        )
        panel.plot(subject.read.imag, values, "o", color="0.2", markersize=4, label="readings")
        panel.tick_params(labelbottom=False)
        drawing.finish(panel, "", state.terms[column])
    survival = panels[-1]
    drawing.steps(
        survival, curve[~curve["past_last_event"]], "survival", "", joined=True, whole=True
    )
    survival.set_ylim(0, 1.02)
    for panel in panels:
        panel.axvline(since, **drawing.GUIDE)
        panel.set_xlim(panels[0].get_xlim())
    drawing.finish(survival, time_name(state), "survival")
    return ax
