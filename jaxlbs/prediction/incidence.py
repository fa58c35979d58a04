"""A new row's risk from each cause, and its survival from all of them.

Without covariates these are the product limits: Aalen and Johansen's, and Kaplan and Meier's.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.corrections import naive
from jaxlbs.corrections.true_values.readings import Readings
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.measurement.new_readings import measured_rows
from jaxlbs.inputs.new_data import coded_rows, new_table
from jaxlbs.prediction.causes import FROM_THE_START, Causes, Exposure, Steps
from jaxlbs.prediction.curves import with_limits_between
from jaxlbs.prediction.measured import Possible, possible_values
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import check_scores, read_given
from jaxlbs.prediction.risk_curves import curve_of
from jaxlbs.prediction.summaries import check_horizons, check_probabilities
from jaxlbs.state import FitState

_EXACT_TIMES = 512  # beyond so many event times, limits are found at some, and interpolated
_COPIES = 256  # of a row that holds noisy readings


def cause_curve(
    causes: Causes,
    cause: int | None,
    failures: Callable[[Floats], tuple[Floats, Floats]],
    strata: Sequence[int],
    since: float,
    times: Floats,
    level: float,
    band: bool,
) -> pd.DataFrame:
    """`curve_of` for one cause, or for None all; with the column ``past_last_event``."""
    spans = {j: causes.spans(j, strata, since) for j in range(len(causes.models))}
    lead = max(spans, key=lambda j: sum(map(len, spans[j]))) if cause is None else cause
    if spans[lead]:
        frame = curve_of(causes.models[lead], failures, spans[lead], times, level, band, since)
    else:  # no such event is seen, so the data set no limit to its risk
        frame = pd.DataFrame({"time": times, "survival": 1.0, "lower": 0.0, "upper": 1.0})
    last = min(causes.event_times([code], since)[-1] for code in strata)
    return frame.assign(past_last_event=times > last * (1 + TIE_TOLERANCE))


def as_incidence(causes: Causes, curve: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
    """One less each cause's curve, one under another."""
    frames = []
    for cause, label in enumerate(causes.labels):
        own = curve(cause)
        risks = 1 - own[["survival", "upper", "lower"]].set_axis(
            ["incidence", "lower", "upper"], axis=1
        )
        frames.append(pd.concat([own["time"], risks, own["past_last_event"]], axis=1))
        frames[-1].insert(0, "cause", label)
    return pd.concat(frames, ignore_index=True)


@dataclasses.dataclass(frozen=True)
class Person:
    """A new row, as weighted copies with the true values that it may have; or as itself.

    Attributes:
        score: (C, copies).
    """

    causes: Causes
    stratum: int
    values: Possible
    score: Floats
    since: float

    @functools.cached_property
    def share(self) -> Floats:
        """Of each copy, among those who survive to ``since``."""
        lost = self._before.total[:, 0]
        weights = self.values.share[:, 0] * np.exp(lost.min() - lost)
        return weights / weights.sum()

    @functools.cached_property
    def _before(self) -> Exposure:
        strata, until = np.full(self.score.shape[1], self.stratum), np.array([self.since])
        return Exposure(self.causes, strata, self.score, self.values.since[0], until)

    @functools.cached_property
    def times(self) -> Floats:
        return self.causes.event_times([self.stratum], self.since)

    def incidence(self, times: Any, level: float, band: bool, whole: bool = False) -> pd.DataFrame:
        return as_incidence(self.causes, lambda j: self._curve(j, times, level, band, whole))

    def survival(self, times: Any, level: float, band: bool, whole: bool = False) -> pd.DataFrame:
        return self._curve(None, times, level, band, whole)

    def quantiles(self, probabilities: Any, level: float) -> pd.DataFrame:
        """As `summaries.quantiles`."""
        asked, curve = check_probabilities(probabilities), self.survival(None, level, False, True)
        times = np.append(self.times, np.inf)
        time, lower, upper = (
            times[np.searchsorted(np.maximum.accumulate(1 - curve[name]), asked - 1e-12)]
            for name in ("survival", "lower", "upper")
        )
        columns = {"probability": asked, "time": np.where(np.isinf(time), np.nan, time)}
        columns |= {"lower": np.minimum(lower, times[-2]), "upper": upper}
        return pd.DataFrame(columns).assign(past_last_event=np.isinf(time))

    def restricted_means(self, horizons: Any, level: float) -> pd.DataFrame:
        """As `summaries.restricted_means`."""
        from scipy.special import expit, logit

        start, steps = max(self.since, 0), self._steps(None)
        asked, some = check_horizons(horizons, start), thinned(self.times, _EXACT_TIMES)

        def widths(times: Floats) -> Floats:
            """(times, horizons): for how long the curve stays at each time's value."""
            return np.diff(np.minimum(np.append(times, np.inf)[:, None], asked), axis=0)

        share = 1 - self.share @ steps.failed[:, 1:] @ widths(self.times) / (asked - start)
        influence = self._failures(steps, some, -widths(some) / (asked - start))[1].T
        se = np.linalg.norm(influence, axis=0)
        pointwise = Pointwise(self.causes.models[0].estimate, level)
        reach = pointwise.reach(influence, se) / np.maximum(share * (1 - share), 1e-300)
        lower = np.where(se > 0, expit(logit(share) - reach), 0)
        shares = {"mean": share, "lower": lower, "upper": expit(logit(share) + reach)}
        columns = {"horizon": asked} | {k: v * (asked - start) for k, v in shares.items()}
        return pd.DataFrame(columns).assign(past_last_event=asked > self.times[-1])

    def failures(self, times: Floats, cause: int | None) -> tuple[Floats, Floats]:
        """The chance of failure from this cause, or from any, and its influences (m, units)."""
        return self._failures(self._steps(cause), times)

    def _curve(
        self, cause: int | None, times: Any, level: float, band: bool, whole: bool
    ) -> pd.DataFrame:
        """``whole`` asks by default for every event time, and not for a few."""
        kept = all(model.keeps_all for model in self.causes.models)
        default = thinned(self.times, _EXACT_TIMES if whole and kept else 64)
        at = default if times is None else check_times(times)
        failures = functools.partial(self.failures, cause=cause)
        found = cause_curve(
            self.causes, cause, failures, [self.stratum], self.since, at, level, band
        )
        if not whole or times is not None or len(at) == len(self.times):
            return found
        columns = with_limits_between(
            found, self.times, 1 - self.share[None] @ self._steps(cause).failed[:, 1:]
        )
        return pd.DataFrame({k: v.ravel() for k, v in columns.items()}).assign(
            past_last_event=False
        )

    def _steps(self, cause: int | None) -> Steps:
        plain = self.causes.cohort.has_no_covariates
        return Steps(self.causes, self.stratum, self.score, cause, self.since, self.times, plain)

    def _failures(self, steps: Steps, times: Floats, mix: Any = None) -> tuple[Floats, Floats]:
        """The chances by these times and their influences (m, units), or those of their mixes."""
        found, copies = steps.chances(times, self.share), self.values.copies
        values, in_score, in_heights = found if mix is None else (part @ mix for part in found)
        in_weights = self.share[:, None] * (values - self.share @ values)
        surviving, earlier = self._before.slopes(-in_weights)
        in_coef = self.causes.in_coef(self.values.x, in_score + surviving)
        influence = self.causes.influence(in_heights + earlier, in_coef)
        return self.share @ values, (
            influence + copies.influence @ (copies.scores.T @ in_weights)
        ).T


def people(state: FitState, new: Any, given: Any, measured: bool) -> Iterator[Person]:
    """``measured`` says that the rows hold noisy readings."""
    cohort, options = state.cohort, state.options
    if cohort.has_no_covariates and cohort.ties != "breslow":
        state = _by_breslow(state)  # whose jumps are the events over those at risk
    causes = Causes(Predictor(state))
    with new_table(new, cohort, options, given, measured=measured) as table:
        if measured:
            rows, scale = measured_rows(table, cohort, options)
        else:
            rows, scale = coded_rows(table, cohort, options), pd.DataFrame(index=range(len(table)))
        since = read_given(table, given, options) + FROM_THE_START * (given is None)
    for score in causes.scores(rows.x, rows.offset):
        check_scores(score, rows.table.index)
    readings = Readings(
        rows.variables, None if cohort.offset is None else rows.offset, scale, rows.strata
    )
    for i, one in enumerate(np.arange(len(since))[:, None]):
        if measured:
            values = possible_values(
                state, readings.take(one), rows.strata[one], since[one], _COPIES
            )
        else:
            values = Possible.exactly(state, rows.x[one], since[one])
        score = causes.scores(values.x, rows.offset[i])
        yield Person(causes, int(rows.strata[i]), values, score, float(since[i]))


@once
def _by_breslow(state: FitState) -> FitState:
    first, *rivals = map(naive.by_breslow, state.causes)
    return dataclasses.replace(first, rivals=tuple(rivals))
