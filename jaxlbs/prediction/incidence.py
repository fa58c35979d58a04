"""A new row's risk from each cause, and its survival from all of them.

Without covariates these are the product limits: Aalen and Johansen's, and Kaplan and Meier's.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.corrections import naive
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.prediction.causes import FROM_THE_START, Causes, Steps
from jaxlbs.prediction.curves import with_limits_between
from jaxlbs.prediction.predictor import Predictor, check_times, thinned
from jaxlbs.prediction.profiles import read_rows, scores
from jaxlbs.prediction.risk_curves import curve_of
from jaxlbs.prediction.summaries import check_horizons, check_probabilities
from jaxlbs.state import FitState

_EXACT_TIMES = 512  # beyond so many event times, limits are found at some, and interpolated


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
    """A new row, with its centred terms and its score (J,) for each cause."""

    causes: Causes
    stratum: int
    x: Floats
    score: Floats
    since: float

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

        share = 1 - steps.failed[0, 1:] @ widths(self.times) / (asked - start)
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
        columns = with_limits_between(found, self.times, 1 - self._steps(cause).failed[:, 1:])
        return pd.DataFrame({k: v.ravel() for k, v in columns.items()}).assign(
            past_last_event=False
        )

    def _steps(self, cause: int | None) -> Steps:
        codes, plain = np.arange(len(self.score)), self.causes.cohort.has_no_covariates
        chosen = codes >= 0 if cause is None else codes == cause
        score = self.score[:, None]
        return Steps(self.causes, self.stratum, score, chosen, self.since, self.times, plain)

    def _failures(self, steps: Steps, times: Floats, mix: Any = None) -> tuple[Floats, Floats]:
        """The chances by these times and their influences (m, units), or those of their mixes."""
        found = steps.chances(times, np.ones(1))
        values, in_score, in_heights = found if mix is None else (part @ mix for part in found)
        return values[0], self.causes.influence(in_heights, self.x[:, None] * in_score).T


def people(state: FitState, new: Any, given: Any) -> list[Person]:
    if state.cohort.has_no_covariates and state.cohort.ties != "breslow":
        state = _by_breslow(state)  # whose jumps are the events over those at risk
    causes = Causes(Predictor(state))
    rows, since = read_rows(causes.models[0], new, given)
    x, score = zip(*(scores(model, rows) for model in causes.models), strict=True)
    since = np.full(len(since), FROM_THE_START) if given is None else since
    each = zip(rows.strata.tolist(), x[0], np.transpose(score), since.tolist(), strict=True)
    return [Person(causes, *own) for own in each]


@once
def _by_breslow(state: FitState) -> FitState:
    first, *rivals = map(naive.by_breslow, state.causes)
    return dataclasses.replace(first, rivals=tuple(rivals))
