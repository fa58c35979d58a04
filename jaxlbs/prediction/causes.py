"""The hazards of all of a fit's causes, and the chance of failing from some of them.

At an event time the cumulative hazard of cause j jumps by d_j, and all jump by D together. The
chance of failing from j then is S·(d_j / D)·(1 - exp(-D)), with S the survival until then. In the
product limit of Kaplan, Meier, Aalen and Johansen it is S·d_j, and S falls by the factor 1 - D.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.state import FitState

FROM_THE_START = -1.0
"""A time survived to that is before any event, even one at 0."""
_LARGEST_SCORE = 300


class Chances(NamedTuple):
    """The chances of failure by m times, and their slopes times each row's share."""

    values: Floats  # (rows, m)
    in_score: Floats  # (C, rows, m)
    in_heights: Floats  # (heights, m), summed over the rows

    def weighted(self, weights: Floats) -> "Chances":
        """The same for sums over the times, with these weights (m, sums)."""
        return Chances(*(part @ weights for part in self))


class Causes:
    """The J causes of a fit; without competing ones, J = 1.

    A cause has a hazard for each period, if effects change with time. That makes C hazards in all.

    Attributes:
        cohort: The fit's, with its follow-up uncut.
        cause_of: (C,), the cause of each hazard.
        heights: For one cause after another: -∞, and then its H at each of its event times.
        keeps_all: Whether every cause keeps the influences on all of its H.
    """

    def __init__(self, state: FitState) -> None:
        self.models = [Predictor(cause) for cause in state.competing]
        self.family = self.models[0].family
        self.cohort = uncut(state.cohort)
        self.labels = [model.cohort.cause_label for model in self.models]
        self.keeps_all = all(model.keeps_all for model in self.models)
        self.heights = np.concatenate([np.roll(model.baseline, 1) for model in self.models])
        self._starts = np.cumsum([0, *(len(model.baseline) for model in self.models)])
        self._active = state.cohort.terms.active  # (periods, p)
        self._edges = np.r_[FROM_THE_START, state.cohort.terms.cuts, np.inf]
        self.cause_of = np.repeat(np.arange(len(self.models)), len(self._active))

    def scores(self, x: Floats, offset: Floats | float) -> Floats:
        """The scores (C, rows) of terms (rows, p) and an offset, less those of the medians."""
        cohort = self.models[0].cohort
        scores = [
            np.sum((x * active - cohort.centre) * model.estimate.coef, axis=1)
            for model in self.models
            for active in self._active
        ]
        return np.array(scores) + (offset - cohort.offset_centre)

    def in_coef(self, x: Floats, in_score: Floats) -> Floats:
        """Slopes (J, p, m) in β, from those (C, rows, m) in the scores of these terms."""
        centred = (x * self._active[:, None] - self.models[0].cohort.centre).swapaxes(1, 2)
        by_period = in_score.reshape(-1, len(self._active), *in_score.shape[1:])
        return np.sum(centred @ by_period, axis=1)

    def positions(self, times: Floats, stratum: int) -> Indices:
        """Where (C, m) each hazard's H stands in ``heights``. It is flat outside its period."""
        within = times.clip(self._edges[:-1, None], self._edges[1:, None])
        by_cause = [positions(model.design, within, stratum) for model in self.models]
        return (self._starts[:-1, None, None] + 1 + np.array(by_cause)).reshape(-1, len(times))

    def positions_by_row(self, times: Floats, strata: Indices) -> Indices:
        """The same, where each time has a stratum of its own."""
        places = np.zeros((len(self.cause_of), len(times)), np.intp)
        for code in np.unique(strata):
            places[:, strata == code] = self.positions(times[strata == code], code)
        return places

    def index(self, label: object) -> int | None:
        """The index of the cause with this label, by default the fit's event; None for any."""
        code = self.cohort.code_of(self.models[0].options.event, label)
        place = 0 if label is None else find_labels([code], self.labels)[0]
        if place >= 0:
            return place if len(self.models) > 1 else None
        if label != "any":
            known = listing([*self.labels, "any"], 10)
            raise DataError(f"The fit has no cause {show(label)}. Choose from {known}.")
        return None

    def spans(self, cause: int, strata: Iterable[int], since: float) -> list[Indices]:
        """By stratum, the indices of this cause's event times after ``since``, if it has any."""
        model = self.models[cause]
        later = model.times > since * (1 + TIE_TOLERANCE)
        spans = (np.flatnonzero(later & (model.design.stratum == code)) for code in strata)
        return [span for span in spans if len(span)]

    def times_after(self, stratum: int, since: float) -> Floats:
        """A stratum's event times after ``since``, one cause's after another's."""
        times = [
            model.times[span]
            for cause, model in enumerate(self.models)
            for span in self.spans(cause, [stratum], since)
        ]
        return np.concatenate([[], *times])

    def event_times(self, strata: Iterable[int], since: float) -> Floats:
        """The distinct event times of any cause after ``since``. Each stratum must have one."""
        times = []
        for code in strata:
            times.append(self.times_after(code, since))
            if len(times[-1]):
                continue
            if not len(self.times_after(code, FROM_THE_START)):
                self.models[0].span(code)  # which refuses a stratum without events
            raise DataError(
                f"`given` is {since:g}, and no event is seen after that, so nothing is known of "
                "survival from then on. Give an earlier time."
            )
        return np.unique(np.concatenate(times))

    def past_last_event(self, stratum: int, times: Floats) -> Mask:
        return times > self.times_after(stratum, FROM_THE_START).max() * (1 + TIE_TOLERANCE)

    def influence(self, in_heights: Floats, in_coef: Floats) -> Floats:
        """The influences (units, m) of what has these slopes (heights, m) and (J, p, m)."""
        by_cause = np.split(in_heights, self._starts[1:-1])
        parts = [
            model.influence(in_own_heights[1:].T) + model.estimate.influence @ in_own_coef
            for model, in_own_heights, in_own_coef in zip(
                self.models, by_cause, in_coef, strict=True
            )
        ]
        return np.sum(parts, axis=0)


def check_scores(score: Floats, labels: pd.Index) -> None:
    """Refuse rows whose scores (C, rows) are beyond any use."""
    size = np.abs(score).max(axis=0)
    if (far := size > _LARGEST_SCORE).any():
        raise DataError(
            f"The covariates of the rows labelled {listing(labels[far])} lie absurdly far from "
            f"the cohort's: x'β differs by {size.max():.3g}. Check their units."
        )


class Exposure:
    """The hazard from all causes that rows with scores (C, rows) meet, from ``since`` to m times.

    Attributes:
        total: (rows, m).
    """

    def __init__(
        self, causes: Causes, strata: Indices, score: Floats, since: float, times: Floats
    ) -> None:
        self._causes = causes
        codes, self._strata = np.unique(strata, return_inverse=True)
        edges = np.append(since, np.maximum(times, since))
        self._index = np.stack([causes.positions(edges, code) for code in codes], axis=1)
        link = score[..., None] + causes.heights[self._index][:, self._strata]
        self._cumulative = causes.family.cumulative(link)
        self.total = np.sum(self._cumulative[..., 1:] - self._cumulative[..., :1], axis=0)

    def slopes(self, in_total: Floats) -> tuple[Floats, Floats]:
        """The slopes in the scores (C, rows, m) and the heights, from those in ``total``."""
        from scipy import sparse

        rows, times = in_total.shape
        hazard = self._causes.family.hazard(self._cumulative)
        at_end = in_total * hazard[..., 1:]
        at_start = in_total * hazard[..., :1]
        by_stratum = sparse.csr_array((np.ones(rows), (self._strata, np.arange(rows))))
        in_heights = np.zeros((len(self._causes.heights), times))
        for index, end, start in zip(self._index, at_end, at_start, strict=True):
            np.add.at(in_heights, (index[:, 1:], np.arange(times)), by_stratum @ end)
            np.subtract.at(in_heights, (index[:, :1], np.arange(times)), by_stratum @ start)
        return at_end - at_start, in_heights


class Jumps:
    """The curves of some rows, as their hazards jump from each value of H to the next.

    Args:
        index: (C, rows, 1 + steps), where those values stand in `Causes.heights`. The second axis
            has length 1 if the rows share them.
        score: (C, rows).
        cause: The one whose failures are counted, or None for all.

    Attributes:
        failed: (rows, 1 + steps), the chance of such a failure by the start and by each step.
    """

    def __init__(
        self,
        causes: Causes,
        index: Indices,
        score: Floats,
        cause: int | None,
        product_limit: bool = False,
    ) -> None:
        self._causes = causes
        self._counted = (causes.cause_of == cause) | (cause is None)
        self.index = index
        link = score[..., None] + causes.heights[index]
        self._cumulative = causes.family.cumulative(link)
        jumps = np.diff(self._cumulative)
        total = jumps.sum(axis=0)
        self._jump = jumps[self._counted].sum(axis=0)

        # Of those alive before a jump, the share `left` survive it, and `kept` times the counted
        # jump fail. `carry` is minus the slope of log(left) in the total.
        if product_limit:
            left = np.where(total < 1 - 1e-9, 1 - total, 0)  # where all fail, but for rounding
            self._kept = np.ones_like(total)
            self._kept_slope = np.zeros_like(total)
            self._carry = 1 / np.where(left > 0, left, 1)
        else:
            left = np.exp(-total)
            small = total < 1e-5
            safe = np.maximum(total, 1e-5)
            self._kept = np.where(small, 1 - total / 2 + total**2 / 6, -np.expm1(-total) / safe)
            self._kept_slope = np.where(small, total / 3 - 1 / 2, (left - self._kept) / safe)
            self._carry = np.ones_like(total)
        self._alive = np.cumprod(np.insert(left[:, :-1], 0, 1, axis=1), axis=1)
        self.failed = _from_zero(self._alive * self._jump * self._kept)

    def last_in_links(self) -> Floats:
        """The slopes (C, rows, 1 + steps) of the last chances in each sum of a score and H."""
        in_jumps = [
            self._direct(is_counted) - self._carry * self.failed[:, -1:]
            for is_counted in self._counted
        ]
        in_cumulative = -np.diff(in_jumps, prepend=0, append=0)
        return in_cumulative * self._causes.family.hazard(self._cumulative)

    def _direct(self, is_counted: bool) -> Floats:
        """The slope of a chance in any earlier jump is this, less ``carry`` times that chance."""
        in_any = self._alive * self._jump * self._kept_slope + self._carry * self.failed[:, 1:]
        return in_any + is_counted * self._alive * self._kept


class Steps(Jumps):
    """The curves of some rows of one stratum, from ``since`` through these event times."""

    def __init__(
        self,
        causes: Causes,
        stratum: int,
        score: Floats,
        cause: int | None,
        since: float,
        times: Floats,
        product_limit: bool = False,
    ) -> None:
        index = causes.positions(np.append(since, times), stratum)
        super().__init__(causes, index[:, None], score, cause, product_limit)
        self._times = times

    def at(self, times: Floats) -> Floats:
        """The chances (rows, m) by these times."""
        return self.failed[:, self._reached(times)]

    def chances(self, times: Floats, share: Floats) -> Chances:
        """The same with their slopes."""
        reached = self._reached(times)
        values = self.failed[:, reached]
        earlier = np.arange(len(self._times))[:, None] < reached
        in_score = []
        in_heights = np.zeros((len(self._causes.heights), len(times)))
        for j, is_counted in enumerate(self._counted):
            direct = self._direct(is_counted)
            hazard = share[:, None] * self._causes.family.hazard(self._cumulative[j])
            gained = _from_zero(direct * np.diff(hazard))[:, reached]
            lost = _from_zero(self._carry * np.diff(hazard))[:, reached]
            in_score.append(gained - lost * values)
            for sign, side in (1, slice(1, None)), (-1, slice(-1)):  # a jump's end, and its start
                in_side = np.sum(hazard[:, side] * direct, axis=0)[:, None]
                in_side = in_side - (hazard[:, side] * self._carry).T @ values
                np.add.at(in_heights, self.index[j, 0, side], sign * earlier * in_side)
        return Chances(values, np.array(in_score), in_heights)

    def _reached(self, times: Floats) -> Indices:
        return np.searchsorted(self._times, times * (1 + TIE_TOLERANCE), "right")


def _from_zero(rises: Floats) -> Floats:
    return np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
