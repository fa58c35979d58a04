"""Stretches of time in which nobody is under observation, so that no failure could be seen."""

import numpy as np

from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.wording import count, show
from jaxlbs.results.analysis import Analysis, design_kind
from jaxlbs.ties import TIE_TOLERANCE

_LATE_START = 0.05
"""A first entry before this share of the median exit time passes for the origin."""


def about_unseen(analysis: Analysis, stratum: int, since: float, until: float) -> list[str]:
    """Warnings for a prediction that runs from ``since`` to ``until``."""
    cohort = analysis.cohort
    kind = design_kind(cohort, analysis.options)
    if cohort.entry is None or kind in ("weighted", "right-censored") or until <= since:
        return []
    own = slice(None) if cohort.strata is None else cohort.strata == stratum
    entry, time = cohort.entry[own], cohort.time[own]
    if kind == "composite":
        entry = np.where(cohort.event[own], np.minimum(entry, time - entry), entry)
    opens, closes = _gaps(entry[entry < time], time[entry < time])
    where = "" if cohort.strata is None else f" in stratum {show(cohort.strata_labels[stratum])}"
    doubts = []
    if closes[0] - since > _LATE_START * np.median(time):
        doubts.append(
            f"Nobody{where} is observed before time {closes[0]:.6g}, so nothing is known of "
            "survival until then: these predictions are for those who survive to that time."
        )
    crossed = 1 + np.flatnonzero((closes[1:] > since) & (opens[1:] < until))
    if len(crossed):
        first, others = crossed[0], len(crossed) - 1
        more = f" (and in {count(others, 'later gap')})" if others else ""
        doubts.append(
            f"Nobody{where} is at risk from time {opens[first]:.6g} to {closes[first]:.6g}{more}. "
            "The predictions assume that nobody fails there, so later survival may be too high. "
            "Predict survival given a time after the gap."
        )
    return doubts


def _gaps(entry: Floats, time: Floats) -> tuple[Floats, Floats]:
    """Where each gap opens and closes. The first runs from 0 to the first entry."""
    order = np.argsort(entry)
    covered = np.append(0, np.maximum.accumulate(time[order])[:-1])
    gap = entry[order] > covered * (1 + TIE_TOLERANCE)
    gap[0] = True
    return covered[gap], entry[order][gap]
