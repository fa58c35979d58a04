"""Survival curves from any source, with pointwise limits or a simultaneous band.

Limits are formed on the model's own scale, the *link* Λ⁻¹(-log survival). That is x'β + H(t) for
a row with one score, so it is log(-log S) under PH and the logit under PO.

A curve's *steps* are numbered from 1, one for each event time. Step 0 is its start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.execution.risk_sets import at_risk
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inference.small_sample import degrees_of_freedom
from jaxlbs.prediction.predictor import Predictor, spread
from jaxlbs.prediction.source import Source

Columns = dict[str, np.ndarray]
"""The columns of a table, each of which broadcasts to (rows, m)."""

_BAND_RESAMPLES = 2000
_ENOUGH = 10  # events so far, and subjects still at risk, for a band to rest on normality


class Curve(NamedTuple):
    """Values on the scale of the link, which rise with time, and limits that rise too."""

    link: Floats
    low: Floats
    high: Floats


def survival_at(
    source: Source, times: Floats, level: float, band: bool, cause: int | None = None
) -> Columns:
    """Survival from all causes, or one less the incidence of this one."""
    steps = np.searchsorted(source.times, times * (1 + TIE_TOLERANCE), "right")
    errors = _Errors(source, cause, level, band)
    # Beside the steps asked for, those that lend limits to steps with none of their own.
    grid = np.union1d(steps, steps.clip(errors.first, errors.last))
    curve = _with_limits(*errors.at(grid))
    columns = _as_survival(
        source, Curve(*(part[:, np.searchsorted(grid, steps)] for part in curve))
    )
    not_begun = (times <= source.start) & (columns["survival"] == 1)
    columns["lower"] = np.where(not_begun, 1, columns["lower"])
    return {"time": times, **columns, "past_last_event": source.past_last_event(times)}


def whole_survival(source: Source, level: float, band: bool, cause: int | None = None) -> Columns:
    """The same at the start and at every event time, for a picture: fewer would draw cliffs."""
    curve = Curve(*map(np.array, zip(*whole_curves(source, level, band, cause), strict=True)))
    from_one = Curve(*(np.insert(part, 0, -np.inf, axis=1) for part in curve))
    times = np.append(source.first_seen, source.times)
    return {"time": times, **_as_survival(source, from_one), "past_last_event": np.array(False)}


def whole_curves(source: Source, level: float, band: bool, cause: int | None) -> Iterator[Curve]:
    """Each row's curve at every step. The limits' width is interpolated where it costs too much."""
    errors = _Errors(source, cause, level, band)
    steps = 1 + np.arange(len(source.times))
    knots = np.union1d(spread(steps, source.exact_steps), [errors.first, errors.last])
    _, sides = errors.at(knots)
    for row, cumulative in enumerate(source.at_every_step(cause)):
        link = source.causes.family.inverse(_rising(cumulative))
        between = [np.interp(np.log(steps), np.log(knots), side) for side in sides[:, row]]
        yield _with_limits(link, np.array(between))


class _Errors:
    """How far the limits of a source's curves lie from them.

    Attributes:
        first, last: The range of steps that can have limits of their own.
    """

    def __init__(self, source: Source, cause: int | None, level: float, band: bool) -> None:
        causes = source.causes
        counted = range(len(causes.models)) if cause is None else [cause]
        spans = {j: causes.spans(j, source.strata, source.since) for j in counted}
        commonest = max(spans, key=lambda j: sum(map(len, spans[j])))
        model = causes.models[commonest]
        self._source = source
        self._cause = cause
        self._level = level
        self._pointwise = Pointwise(model.estimate, level)
        self._multipliers = None
        if band:
            influence = model.estimate.influence
            self._multipliers = Multipliers(influence, _BAND_RESAMPLES, model.options.seed)

        ends = [_trusted(model, span) if band else span[[0, -1]] for span in spans[commonest]]
        on_the_clock = ends and not source.counts_from_entry
        times = model.times[np.concatenate(ends)] if on_the_clock else source.times
        self.first, self.last = 1 + np.searchsorted(source.times, [times.min(), times.max()])

    def at(self, steps: Indices) -> tuple[Floats, Floats]:
        """The links (rows, m) at these steps, and the reach (2, rows, m) below and above them.

        The reach is NaN at a step that has no limits of its own.
        """
        source = self._source
        times = np.append(source.since, source.times)[steps]
        if self._multipliers is None:
            blocks = source.cumulative_hazard(times, self._cause)
            parts = [(block.values, block.sides(self._pointwise)) for block in blocks]
            cumulative, sides = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
        else:
            trusted = (self.first <= steps) & (steps <= self.last)
            cumulative, sides = self._band(times, trusted, self._multipliers)
        cumulative = _rising(cumulative)
        family = source.causes.family
        slope = np.where(cumulative > 0, family.hazard(cumulative), np.nan)
        return family.inverse(cumulative), sides / slope

    def _band(
        self, times: Floats, trusted: Mask, multipliers: Multipliers
    ) -> tuple[Floats, Floats]:
        """The cumulative hazards, and how far a band reaches below and above them."""
        blocks = []
        parts = []
        for block in self._source.cumulative_hazard(times, self._cause):
            with_factor = block.covariance_with(self._pointwise.factor)
            parts.append(np.broadcast_arrays(block.values, block.se, with_factor, block.stray))
            blocks.append(block.condensed(multipliers))
        cumulative, se, with_factor, stray = np.concatenate(parts, axis=2)
        widths = np.empty_like(se)
        for row in range(len(se)):
            condensed = np.concatenate([block.influence(row) for block in blocks])
            widths[row] = band_reach(multipliers, condensed, se[row], trusted, self._level)
        # A band has to hold at the ends of the steps too, where a smooth curve has left them.
        return cumulative, self._pointwise.sides(widths, se, with_factor) + stray


def band_reach(
    multipliers: Multipliers, condensed: Floats, se: Floats, trusted: Mask, level: float
) -> Floats:
    """The half-widths of an equal-precision band, from condensed influences (times, groups).

    A band reaches far into the tails, where it matters that standard errors are estimated. So they
    are widened for leverage (HC3), and the critical value is read off Satterthwaite's t law.
    """
    from scipy.special import ndtr, stdtrit

    usable = trusted & (se > 0)
    reach = np.full_like(se, np.nan)
    if usable.any():
        unit = condensed[usable] / np.linalg.norm(condensed[usable], axis=1, keepdims=True)
        critical = np.quantile(np.abs(multipliers.copies(unit)).max(axis=0), level)
        df = degrees_of_freedom(unit.T**2)
        widening = np.linalg.norm(unit / (1 - multipliers.leverage), axis=1)
        reach[usable] = stdtrit(df, ndtr(critical)) * widening * se[usable]
    return reach


def _trusted(model: Predictor, indices: Indices) -> Indices:
    """The first and last of these successive event times at which a band can rest on normality.

    That takes ten events so far and ten subjects still at risk; in a tiny cohort, half of each.
    """
    events = np.bincount(model.design.event)[indices].cumsum()
    size = at_risk(model.design)[indices]
    first = np.argmax(events >= min(_ENOUGH, events[-1] / 2))
    last = np.flatnonzero(size >= min(_ENOUGH, size.max() / 2))[-1]
    return indices[[first, max(first, last)]]


def _rising(cumulative: Floats) -> Floats:
    """An average that SIMEX has extrapolated can dip, or start below 0."""
    return np.maximum.accumulate(np.maximum(cumulative, 0), axis=-1)


def _with_limits(link: Floats, sides: Floats) -> Curve:
    """The truth rises, so a lower limit holds at all later times, and an upper at all earlier."""
    known = np.isfinite(link) & np.isfinite(sides).all(axis=0)
    below, above = np.where(known, sides, 0)
    low = np.where(known, link - below, -np.inf)
    high = np.where(known, link + above, np.inf)
    rising_low = np.maximum.accumulate(low, axis=-1)
    rising_high = np.minimum.accumulate(high[..., ::-1], axis=-1)[..., ::-1]
    return Curve(link, rising_low, rising_high)


def _as_survival(source: Source, curve: Curve) -> Columns:
    survival = source.causes.family.survival
    return {
        "survival": survival(curve.link),
        "lower": survival(curve.high),
        "upper": survival(curve.low),
    }
