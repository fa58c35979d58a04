"""Follow-up as the likelihood reads it. It is built on the host, like any design."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import AnyArray, Floats, Indices, Mask
from jaxlbs.common.constants import Ties
from jaxlbs.common.padding import repeat_last
from jaxlbs.common.ties import distinct, reached, snap_times
from jaxlbs.core.designs import Design, design, pad
from jaxlbs.core.likelihood.breslow import RiskSets
from jaxlbs.core.likelihood.outcomes.exact_times import ExactTimes
from jaxlbs.core.likelihood.spline import JUMP, Knots
from jaxlbs.core.shapes import expect

FEWEST_TIMES = 5
_KNOTS = {0: 3, 30: 6, 1000: 10}  # by the least events in an average stratum
_NORMAL_SCORES = np.linspace(-2.5, 2.5, 101)


class SplineDesign(NamedTuple):
    """All that `likelihood` needs of follow-up. Both kinds of risk set have an event time a row.

    Attributes:
        stratum, entry_terms: (n,) and (3, n), which predict the true values.
        risk_sets: Those of Breslow's H, without weights.
        for_cox: The design of the Cox fit to which β is anchored.
    """

    knots: Knots
    follow_up: ExactTimes
    stratum: AnyArray
    entry_terms: AnyArray
    risk_sets: RiskSets
    for_cox: Design

    def padded(self, rows: int) -> "SplineDesign":
        """What `jaxlbs.core.pad` gives: copies of the last row, to be given no weight."""
        for_cox = pad(self.for_cox, rows, rows)
        by_row = self.follow_up, self.stratum, self.entry_terms, self.risk_sets
        longer = jax.tree.map(lambda part: repeat_last(part, rows, axis=-1), by_row)
        return SplineDesign(self.knots, *longer, for_cox=for_cox)  # type: ignore[misc]


def spline_design(
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    *,
    strata: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    breaks: ArrayLike = (),
    knots: Knots | None = None,
    ties: Ties = "breslow",
) -> SplineDesign:
    """The design for `likelihood`.

    Args:
        strata: Codes from 0.
        competing: 1, 2, … for a failure from each competing cause, and else 0. The causes are
            fitted together, on the same knots.
        breaks: Times at which the hazard may jump, as it must where coefficients do.
        knots: Those of another design. With the same strata and knots, and `pad` to the same
            rows, designs have one shape and can be stacked for `jax.vmap`.
        ties: The rule of the Cox fit to which β is anchored.
    """
    time = np.asarray(time, float)
    event = np.asarray(event, bool)
    n = time.size
    expect(n, time=time, event=event, entry=entry, strata=strata, competing=competing)
    entry = np.zeros(n) if entry is None else np.asarray(entry, float)
    codes = np.zeros(n, int) if strata is None else np.asarray(strata, int)
    rival = np.zeros(n, int) if competing is None else np.asarray(competing, int)
    if not ((entry >= 0) & (entry <= time)).all():
        raise ValueError("Every entry must lie from 0 to its exit.")
    time = after_the_origin(time, entry)
    events = np.vstack([event, rival == np.arange(1, rival.max() + 1)[:, None]])
    placed, follow_up = exact_times(time, events, entry, codes, breaks, knots)
    sets = risk_sets(time, event, entry, codes)
    cox = design("left-truncated", time, event, entry, strata=codes, ties=ties)
    return SplineDesign(
        placed,
        follow_up,
        codes,
        entry_terms(entry),
        sets._replace(stratum=repeat_last(sets.stratum, n)),
        pad(cox, n, n),
    )


def after_the_origin(time: Floats, entry: Floats) -> Floats:
    """The exits, with any at 0 put halfway to the first other time. The spline is in log time."""
    both = np.append(time, entry)
    return np.where(time > 0, time, both[both > 0].min(initial=1) / 2)


def exact_times(
    time: Floats,
    events: Mask,
    entry: Floats,
    strata: Indices,
    breaks: ArrayLike = (),
    like: Knots | None = None,
) -> tuple[Knots, ExactTimes]:
    """The knots for these events (causes, n), and each row's follow-up on their pieces."""
    spans = in_logs([after_the_origin(time, entry), entry])
    failed = np.logical_or.reduce(events)
    if like is None:
        at = _with_breaks(place_knots(spans[0], failed, strata), np.log(breaks))
    else:
        at = _borrow_knots(like, spans[0], failed, strata)
    knots = with_rates(at, [spans] * len(events), events, strata)
    return knots, ExactTimes(events.astype(float), *located(knots, spans, strata))


def in_logs(times: ArrayLike) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(times)


def with_rates(at: Floats, spans: list[Floats], events: Mask, strata: Indices) -> Knots:
    """The pieces between these knots, given each cause's log exits and entries (2, n)."""
    # Hazard counts from the first entry, or from so long before any event that none is lost.
    first_entry = [spans[0][1, strata == code].min(initial=np.inf) for code in range(len(at))]
    begin = np.clip(first_entry, 2 * at[:, 0] - at[:, -1], at[:, -1])[:, None]
    edges = np.hstack([begin, np.maximum(at[:, 1:], begin)])
    within = (own.clip(edges[strata, 0], edges[strata, -1]) for own in spans)
    crude = [_crude_log_rates(at, *own, strata) for own in zip(within, events, strict=True)]
    return Knots(at, edges, np.array(crude))


def located(knots: Knots, log_times: Floats, strata: Indices) -> tuple[Indices, Floats]:
    """For times (..., n): which piece of all strata's each is in, and how far into it."""
    edges = np.asarray(knots.edges)
    within = log_times.clip(edges[strata, 0], edges[strata, -1])
    piece = np.zeros(within.shape, int)
    for inner in edges.T[1:-1]:
        piece += within > inner[strata]
    return piece + strata * (edges.shape[1] - 1), within - edges[strata, piece]


def risk_sets(time: Floats, event: Mask, entry: Floats, strata: Indices) -> RiskSets:
    """Who is at risk at each event time, with the times in order of stratum; without weights."""
    entry, time = snap_times(entry, after_the_origin(time, entry))
    event_times = distinct(time[event])
    stride = len(event_times) + 1
    keys = strata * stride + reached(event_times, np.stack([entry, time]))
    event_keys = distinct(keys[1, event])
    start, stop = reached(event_keys, keys)
    start = np.minimum(start, stop - event)  # even an event at entry is at risk
    return RiskSets(event_keys // stride, start, stop, event.astype(float), np.ones(len(time)))


def place_knots(log_time: Floats, event: Mask, strata: Indices) -> Floats:
    """Knots (strata, knots) at quantiles of the distinct event times, closer in the tails.

    A stratum with too few times of its own borrows the whole cohort's.
    """
    pooled = np.unique(log_time[event])
    if len(pooled) < FEWEST_TIMES:
        raise ValueError(f"A spline for H needs at least {FEWEST_TIMES} distinct event times.")
    each = [np.unique(log_time[event & (strata == code)]) for code in range(strata.max() + 1)]
    size = max(knots for least, knots in _KNOTS.items() if event.sum() >= least * len(each))
    shares = np.sin(np.linspace(0, np.pi / 2, min(size, len(pooled) // 2 + 1))) ** 2
    usable = [times if len(times) >= FEWEST_TIMES else pooled for times in each]
    return np.array([np.quantile(times, shares) for times in usable])


def _borrow_knots(like: Knots, log_time: Floats, event: Mask, strata: Indices) -> Floats:
    """Another design's knots, with the last moved to this cohort's last event."""
    at = np.array(like.at)
    if strata.max() >= len(at):
        raise ValueError("`knots` must come from a design with as many strata.")
    last = [log_time[event & (strata == code)].max(initial=-np.inf) for code in range(len(at))]
    at[:, -1] = np.maximum(last, at[:, -2] + np.diff(at)[:, -1] / 10)
    return at


def _with_breaks(at: Floats, breaks: Floats) -> Floats:
    """Two more knots just after each break, across which the log hazard can change by any step."""
    if not len(breaks):
        return at
    inside = np.clip(breaks, at[:, :1] + 10 * JUMP, at[:, -1:] - 10 * JUMP)
    joined = np.sort(np.hstack([at, inside, inside]), axis=1)
    too_near = np.diff(joined, prepend=-np.inf) < JUMP
    return joined + np.cumsum(too_near, axis=1) * JUMP / 100 + 1e-9


def _crude_log_rates(at: Floats, ends: Floats, event: Mask, strata: Indices) -> Floats:
    """Events over exposure, from halfway to the knot before to halfway to the next."""
    halfway = np.pad((at[:, 1:] + at[:, :-1]) / 2, ((0, 0), (1, 1)), constant_values=(-1e9, 1e9))
    log_exit, log_entry = ends
    events = np.zeros(at.shape)
    exposure = np.zeros(at.shape)
    for knot in range(at.shape[1]):
        below = halfway[strata, knot]
        above = halfway[strata, knot + 1]
        fails_here = event & (below < log_exit) & (log_exit <= above)
        time_here = log_exit.clip(below, above) - log_entry.clip(below, above)
        events[:, knot] = np.bincount(strata, fails_here, len(at))
        exposure[:, knot] = np.bincount(strata, time_here, len(at))
    return np.log((events + 0.5) / (exposure + np.gradient(at, axis=1) / 2))


def entry_terms(entry: Floats) -> Floats:
    """The entry time, its normal score, and the square of that, each standardised."""
    _, place, counts = np.unique(entry, return_inverse=True, return_counts=True)
    share = (np.cumsum(counts) - counts / 2) / len(entry)
    score = np.interp(share, list(map(NormalDist().cdf, _NORMAL_SCORES)), _NORMAL_SCORES)[place]
    terms = np.stack([entry.clip(*np.quantile(entry, [0.01, 0.99])), score, score**2])
    varies = np.ptp(terms, axis=1, keepdims=True) > 1e-9 * np.abs(terms).max(axis=1, keepdims=True)
    spread = np.where(varies, terms.std(axis=1, keepdims=True), np.inf)
    return (terms - terms.mean(axis=1, keepdims=True)) / spread
