"""What a user should know before trusting a prediction."""

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import FROM_ONSET
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import count, option, show, way_out
from jaxlbs.corrections.refits.failures import thin_start
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.events import about_other_exits
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.state import FitState

_LATE_START = 0.05  # a first entry before this share of the median exit passes for the origin
_FEW_DAYS = 28
_TIES_GAP = 0.01  # in survival


def about_span(state: FitState, stratum: int, since: float, until: float) -> list[str]:
    """Warnings about a stratum's curve from ``since`` to ``until``."""
    if until <= since and since > 0:
        return [
            "No time asked for is after `given`, or the start of the path, so survival is 1. Times "
            "count from the origin, not from `given`: add it to them."
        ]
    found = _about_unit(state, until) + _about_unseen(state, stratum, since, until)
    for own in () if state.cohort.is_smooth else state.causes:
        design = own.design
        used = (design.stratum == stratum) & (since < design.times) & (design.times <= until)
        found += thin_start(own.cohort, own.options.r, own.design_kind, used)
    return found


def _about_unit(state: FitState, until: float) -> list[str]:
    """A warning if the times asked for are so early that they may be in a longer unit."""
    cohort = state.cohort
    first = (cohort.intervals.after if cohort.intervals else cohort.time)[cohort.failed].min()
    last = cohort.time.max()
    few_days = cohort.time_unit == "days" and until < min(_FEW_DAYS, last / 50)
    if not until or not (until < first * (1 - TIE_TOLERANCE) or few_days or until < last / 150):
        return []
    unit = f" {cohort.time_unit}" if cohort.time_unit else ""
    cure = "Check the unit of the times."
    if state.options.onset is not None:
        cure = f"Ask in that unit, or fit with another {option('time_unit')}."
    return [
        f"The times asked for end at {until:g}{unit}, when next to nobody has failed: the events "
        f"run from {first:.6g}, and follow-up to {last:.6g}{unit}. {cure}"
    ]


def about_ties(model: Predictor) -> list[str]:
    """A warning if ties put a curve without covariates far from Kaplan and Meier's."""
    cohort = model.cohort
    tied = np.bincount(model.design.event)[: len(model.times)]
    if not cohort.has_product_limit or cohort.ties == "efron" or tied.max() == 1:
        return []
    gap = 0.0
    for code in np.unique(model.design.stratum):
        own = model.span(code)
        jumps = np.diff(model.family.cumulative(model.baseline[own]), prepend=0).clip(max=1)
        # Were the d events a moment apart, each would meet a smaller risk set than the last.
        step = np.repeat(jumps / tied[own], tied[own])
        before = np.arange(len(step)) - np.repeat(tied[own].cumsum() - tied[own], tied[own])
        untied = np.cumsum(step / (1 - before * step))[tied[own].cumsum() - 1]
        gap = max(gap, np.max(np.exp(-jumps.cumsum()) - np.exp(-untied)))
    if gap <= _TIES_GAP:
        return []
    return [
        f"Events are heavily tied, which puts this curve, Nelson and Aalen's, up to {gap:.2f} "
        f"above Kaplan and Meier's. For theirs, predict survival with {option('product_limit')}."
    ]


def open_question(state: FitState) -> str | None:
    """What must be settled before this fit gives any risk."""
    cohort = state.cohort
    if cohort.other_exits and cohort.stops_in_doubt:
        return about_other_exits(cohort.other_exits, state.options.event)
    return None


def about_causes(state: FitState) -> list[str]:
    if question := open_question(state):
        raise DataError(question)
    cohort = state.cohort
    found = []
    overstate = (
        "these curves are not the chance of staying free of the event, and overstate its risk: "
        "they count as still at risk those whom"
    )
    if cohort.cause is not None and not state.rivals and not cohort.is_after_illness:
        found.append(
            f"This is the fit of one cause, so {overstate} another has taken. For its risk, use "
            "predict_incidence on the fit of all causes."
        )
    if cohort.other_exits:
        found.append(
            f"If {cohort.other_exits} is a competing cause, {overstate} that cause has taken. Name "
            f"it with {option('competing')}. {way_out(state.options.event)}"
        )
    return found


def _about_unseen(state: FitState, stratum: int, since: float, until: float) -> list[str]:
    """Warnings if nobody is under observation at some time from ``since`` to ``until``."""
    cohort = state.cohort
    kind = state.design_kind or state.cohort.design_kind
    if cohort.entry is None or kind in FROM_ONSET or until <= since:
        return []
    own = cohort.stratum == stratum
    entry = cohort.entry[own]
    time = cohort.time[own]
    if kind == "composite":
        entry = np.where(cohort.failed[own], np.minimum(entry, time - entry), entry)
    opens, closes = _gaps(entry[entry < time], time[entry < time])
    where = "" if cohort.strata is None else f" in stratum {show(cohort.strata_labels[stratum])}"
    messages = []
    if closes[0] - since > _LATE_START * np.median(time):
        messages.append(
            f"Nobody{where} is observed before time {closes[0]:.6g}, so nothing is known of "
            "survival until then: these predictions are for those who survive to that time."
        )
    crossed = 1 + np.flatnonzero((closes[1:] > since) & (opens[1:] < until))
    if len(crossed):
        first = crossed[0]
        others = len(crossed) - 1
        more = f" (and in {count(others, 'later gap')})" if others else ""
        messages.append(
            f"Nobody{where} is at risk from time {opens[first]:.6g} to {closes[first]:.6g}{more}. "
            "The predictions assume that nobody fails there, so later survival may be too high. "
            "Predict survival given a time after the gap."
        )
    return messages


def _gaps(entry: Floats, time: Floats) -> tuple[Floats, Floats]:
    """Where each gap opens and closes. The first runs from 0 to the first entry."""
    order = np.argsort(entry)
    covered = np.append(0, np.maximum.accumulate(time[order])[:-1])
    gap = entry[order] > covered * (1 + TIE_TOLERANCE)
    gap[0] = True
    return covered[gap], entry[order][gap]
