"""The hazards of all of a fit's causes, and the chance of failing from some of them.

At an event time the cumulative hazard of cause j jumps by d_j, and all jump by D together. The
chance of failing from j then is S·(d_j / D)·(1 - exp(-D)), with S the survival until then. In the
product limit of Kaplan, Meier, Aalen and Johansen it is S·d_j, and S falls by the factor 1 - D.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.prediction.predictor import Predictor, nothing_after

FROM_THE_START = -1.0
"""A time survived to that is before any event, even one at 0."""


class Chances(NamedTuple):
    """The chances of failure by m times, and their slopes times each row's share."""

    values: Floats  # (rows, m)
    in_score: Floats  # (C, rows, m)
    in_heights: Floats  # (heights, m), summed over the rows


class Causes:
    """The J causes of a fit; without competing ones, J = 1.

    A cause has a hazard for each period, if effects change with time. That makes C hazards in all.

    Attributes:
        cohort: With its follow-up uncut.
        cause_of: (C,), the cause of each hazard.
        heights: For one cause after another: -∞, and then its H at each of its event times.
    """

    def __init__(self, model: Predictor) -> None:
        self.models = [model, *map(Predictor, model.state.rivals)]
        self.family, self.cohort = model.family, uncut(model.cohort)
        self.labels = [own.cohort.cause_label for own in self.models]
        self.heights = np.concatenate([np.roll(own.baseline, 1) for own in self.models])
        self._starts = np.cumsum([0, *(len(own.baseline) for own in self.models)])
        self._active, self._edges = (
            model.cohort.terms.active,
            np.r_[-1, model.cohort.terms.cuts, np.inf],
        )
        self.cause_of = np.repeat(np.arange(len(self.models)), len(self._active))

    def scores(self, x: Floats, offset: Floats | float) -> Floats:
        """(C, rows), from terms (rows, p) and an offset, each less the cohort's median."""
        cohort = self.models[0].cohort
        coef = (model.estimate.coef for model in self.models)
        found = [
            np.sum((x * own - cohort.centre) * b, axis=1) for b in coef for own in self._active
        ]
        return np.array(found) + (offset - cohort.offset_centre)

    def in_coef(self, x: Floats, in_score: Floats) -> Floats:
        """Slopes (J, p, m), from those (C, rows, m) in the scores of these terms."""
        centred = (x * self._active[:, None] - self.models[0].cohort.centre).swapaxes(1, 2)
        return np.sum(centred @ in_score.reshape(-1, len(centred), *in_score.shape[1:]), axis=1)

    def positions(self, times: Floats, stratum: int) -> Indices:
        """(C, m), where each hazard's H stands in ``heights``. It is flat outside its period."""
        within = times.clip(self._edges[:-1, None], self._edges[1:, None])
        own = [positions(model.design, within, stratum) for model in self.models]
        return (self._starts[:-1, None, None] + 1 + np.array(own)).reshape(-1, len(times))

    def positions_by_row(self, times: Floats, strata: Indices) -> Indices:
        """The same, where each time has a stratum of its own."""
        found = np.zeros((len(self.cause_of), len(times)), np.intp)
        for code in np.unique(strata):
            found[:, strata == code] = self.positions(times[strata == code], code)
        return found

    def index(self, label: object) -> int | None:
        """That of the cause with this label. None is the fit's own event, and 'any' is None."""
        if label is None:
            return 0 if len(self.models) > 1 else None
        if (found := find_labels([label], self.labels)[0]) >= 0:
            return found if len(self.models) > 1 else None
        if label != "any":
            known = listing([*self.labels, "any"], 10)
            raise DataError(f"The fit has no cause {show(label)}. Choose from {known}.")
        return None

    def spans(self, cause: int, strata: Iterable[int], since: float) -> list[Indices]:
        """By stratum, the indices of this cause's event times after ``since``, if it has any."""
        model, after = self.models[cause], since * (1 + TIE_TOLERANCE)
        found = (
            np.flatnonzero((model.design.stratum == s) & (model.times > after)) for s in strata
        )
        return [own for own in found if len(own)]

    def event_times(self, strata: Iterable[int], since: float) -> Floats:
        """Those of any cause after ``since``. Each stratum must have one."""
        found = []
        for code in strata:
            each = [
                (j, own) for j in range(len(self.models)) for own in self.spans(j, [code], since)
            ]
            if not each and since == FROM_THE_START:
                self.models[0].span(code)  # which refuses
            if not each:
                raise nothing_after(since)
            found += [self.models[j].times[own] for j, own in each]
        return np.unique(np.concatenate(found))

    def influence(self, in_heights: Floats, in_coef: Floats) -> Floats:
        """(units, m), from slopes (heights, m) and (J, p, m)."""
        parts = zip(self.models, np.split(in_heights, self._starts[1:-1]), in_coef, strict=True)
        return np.sum(
            [m.influence(h[1:].T) + m.estimate.influence @ b for m, h, b in parts], axis=0
        )


class Exposure:
    """The hazard from all causes that rows meet, from ``since`` to each of m times.

    Args:
        score: (C, rows).

    Attributes:
        total: (rows, m).
    """

    def __init__(
        self, causes: Causes, strata: Indices, score: Floats, since: float, times: Floats
    ) -> None:
        codes, self._strata = np.unique(strata, return_inverse=True)
        at, self._causes = np.append(since, np.maximum(times, since)), causes
        self._index = np.stack([causes.positions(at, code) for code in codes], axis=1)
        link = score[..., None] + causes.heights[self._index][:, self._strata]
        self._cumulative = causes.family.cumulative(link)
        self.total = np.sum(self._cumulative[..., 1:] - self._cumulative[..., :1], axis=0)

    def slopes(self, in_total: Floats) -> tuple[Floats, Floats]:
        """Those in the scores (C, rows, m) and the heights, from those (rows, m) in ``total``."""
        from scipy import sparse

        hazard, each = self._causes.family.hazard(self._cumulative), np.arange(in_total.shape[1])
        now, then, rows = in_total * hazard[..., 1:], in_total * hazard[..., :1], len(in_total)
        by_stratum = sparse.csr_array((np.ones(rows), (self._strata, np.arange(rows))))
        heights = np.zeros((len(self._causes.heights), len(each)))
        for index, later, earlier in zip(self._index, now, then, strict=True):
            np.add.at(heights, (index[:, 1:], each), by_stratum @ later)
            np.subtract.at(heights, (index[:, :1], each), by_stratum @ earlier)
        return now - then, heights


class Steps:
    """The curves of some rows of one stratum, from ``since`` through these event times.

    Args:
        score: (C, rows).
        cause: That whose failures are counted, or None for all.

    Attributes:
        failed: (rows, 1 + times), the chance of such a failure by ``since`` and by each time.
    """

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
        chosen = (causes.cause_of == cause) | (cause is None)
        self._causes, self._chosen, self.times = causes, chosen, times
        self._index = causes.positions(np.append(since, times), stratum)
        link = score[..., None] + causes.heights[self._index][:, None]
        self._cumulative = causes.family.cumulative(link)
        jumps = np.diff(self._cumulative)
        total, self._own = jumps.sum(axis=0), jumps[chosen].sum(axis=0)
        if product_limit:
            left = np.where(total < 1 - 1e-9, 1 - total, 0)  # where all fail, but for rounding
            self._kept, self._kept_slope = np.ones_like(total), np.zeros_like(total)
            self._carry = 1 / np.where(left > 0, left, 1)  # minus the slope of log(left)
        else:
            left, small, safe = np.exp(-total), total < 1e-5, np.maximum(total, 1e-5)
            self._kept = np.where(small, 1 - total / 2 + total**2 / 6, -np.expm1(-total) / safe)
            self._kept_slope = np.where(small, total / 3 - 1 / 2, (left - self._kept) / safe)
            self._carry = np.ones_like(total)
        self._alive = np.cumprod(np.insert(left[:, :-1], 0, 1, axis=1), axis=1)
        self.failed = _from_zero(self._alive * self._own * self._kept)

    def at(self, times: Floats) -> Floats:
        """The chances (rows, m) by these times."""
        return self.failed[:, np.searchsorted(self.times, times * (1 + TIE_TOLERANCE), "right")]

    def chances(self, at: Floats, share: Floats) -> Chances:
        """At these times. The slope in a jump before one is ``direct - carry * value``."""
        reached = np.searchsorted(self.times, at * (1 + TIE_TOLERANCE), "right")
        values, carry = self.failed[:, reached], self._carry
        before = np.arange(len(self.times))[:, None] < reached
        common = self._alive * self._own * self._kept_slope + carry * self.failed[:, 1:]
        in_score, in_heights = [], np.zeros((len(self._causes.heights), len(at)))
        for counts, index, cumulative in zip(
            self._chosen, self._index, self._cumulative, strict=True
        ):
            direct = common + counts * self._alive * self._kept
            hazard = share[:, None] * self._causes.family.hazard(cumulative)
            moved, lost = (
                _from_zero(part * np.diff(hazard))[:, reached] for part in (direct, carry)
            )
            in_score.append(moved - lost * values)
            for sign, side in (1, slice(1, None)), (-1, slice(-1)):  # a jump's end, and its start
                own = hazard[:, side]
                slopes = np.sum(own * direct, axis=0)[:, None] - (own * carry).T @ values
                np.add.at(in_heights, index[side], sign * before * slopes)
        return Chances(values, np.array(in_score), in_heights)


def _from_zero(rises: Floats) -> Floats:
    return np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))
