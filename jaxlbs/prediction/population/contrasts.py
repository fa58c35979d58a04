"""Absolute effects: one standardised risk against another, over the same people."""

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import DataError
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.predictor import thinned

MEASURES = ("risk-difference", "risk-ratio", "restricted-mean")
_STEPS_FOR_ERRORS = 48
_MOST_CELLS, _FEWEST_STEPS = 2**27, 512  # beyond so many rows × event times, steps are merged


def contrast(
    pair: tuple[Population, Population],
    times: Floats,
    measure: str,
    cause: int | None,
    level: float,
) -> pd.DataFrame:
    """The first against the second, for failure from this cause or, given None, from any."""
    first = pair[0]
    model, since = first.causes.models[cause or 0], max(first.since, 0)
    _check_times(first, times, since)
    summary = _means if measure == "restricted-mean" else Population.failures
    parts = []
    for block in model.blocks(times):
        (one, on_one), (other, on_other) = (summary(own, block, cause) for own in pair)
        if measure != "risk-ratio":
            value, influence = one - other, (on_one - on_other).T
        elif (none := np.minimum(one, other) <= 0).any():
            raise DataError(
                f"No event is seen by time {block[none].max():g}, so the risks have no ratio. Ask "
                "for later times."
            )
        else:
            value, influence = np.log(one / other), on_one.T / one - on_other.T / other
        parts.append(
            [value, *Pointwise(model.estimate, level).limits(value, influence), one, other]
        )
    estimate, lower, upper, one, other = np.hstack(parts)
    back = np.exp if measure == "risk-ratio" else np.asarray
    columns = {"time": times, "estimate": back(estimate), "lower": back(lower)}
    return pd.DataFrame(columns | {"upper": back(upper), "at": one, "reference": other})


def _check_times(population: Population, times: Floats, since: float) -> None:
    cohort = population.causes.cohort
    strata = cohort.stratum
    last = min(cohort.time[strata == code].max() for code in population.strata)
    if times.min() <= since or times.max() > last * (1 + TIE_TOLERANCE):
        where = "" if cohort.strata is None else " in some stratum"
        raise DataError(
            f"`times` must lie after {since:g} and within the follow-up, which{where} ends at "
            f"{last:.6g}. They count from the time origin."
        )


def _means(population: Population, horizons: Floats, cause: int | None) -> tuple[Floats, Floats]:
    """The mean time without such a failure up to each horizon, and its influences (m, units)."""
    every = population.times[population.times < horizons.max()]
    if not len(every):
        raise DataError(f"No event is seen before time {horizons.max():g}. Ask for later times.")

    def stretches(most: int) -> tuple[Floats, Floats]:
        """An event time in the middle of each, and its length (stretches, horizons)."""
        starts = np.searchsorted(every, thinned(every, most))
        middle = (starts + np.append(starts[1:], len(every)) - 1) // 2
        edges = np.minimum(np.append(every[starts], np.inf)[:, None], horizons)
        return every[middle], np.diff(edges, axis=0)

    times, widths = stretches(max(_MOST_CELLS // population.size, _FEWEST_STEPS))
    lost = population.failed(times, cause) @ widths
    times, widths = stretches(_STEPS_FOR_ERRORS)
    influence = population.failures(times, cause)[1]
    return horizons - max(population.since, 0) - lost, -widths.T @ influence
