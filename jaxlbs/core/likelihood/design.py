"""Follow-up as the likelihood reads it. Built on the host, like any design."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.constants import Ties
from jaxlbs.common.ties import snap_times
from jaxlbs.core.designs import Design, Leaf, design, pad
from jaxlbs.core.shapes import expect

FEWEST_TIMES = 5
JUMP = 1e-5
"""Knots nearer than this, in log time, stand for a step in the hazard."""
_KNOTS = {0: 3, 30: 6, 1000: 10}  # by the least events in an average stratum
_NORMAL_SCORES = np.linspace(-2.5, 2.5, 101)


class Knots(NamedTuple):
    """The straight pieces of each stratum's log hazard, in log time.

    Attributes:
        at: (strata, knots), from the first event to the last.
        edges: (strata, knots), where the pieces begin and end. Hazard counts from the first edge.
        crude: (strata, knots), the log of the events over the exposure about each knot.
        rival_crude: (causes - 1, strata, knots), the same for the competing causes.
    """

    at: Leaf
    edges: Leaf
    crude: Leaf
    rival_crude: Leaf


class FollowUp(NamedTuple):
    """Each row's follow-up. The last axis is that of the rows.

    Attributes:
        event, stratum: (n,), 1 for an event; and a code from 0.
        piece, elapsed: (2, n), at exit and at entry: which piece of all strata's the time falls
            in, and the log time since that began.
        entry: (3, n), standardised: the entry time, its normal score, and the square of that.
        start, stop: (n,), the row is at risk at the event times with ``start ≤ position < stop``.
        first: (n,), the position of its stratum's first event time.
        rival_event: (causes - 1, n), 1 for an event of each competing cause.
    """

    event: Leaf
    stratum: Leaf
    piece: Leaf
    elapsed: Leaf
    entry: Leaf
    start: Leaf
    stop: Leaf
    first: Leaf
    rival_event: Leaf


class SplineDesign(NamedTuple):
    knots: Knots
    follow_up: FollowUp
    risk_sets: Design  # of a Cox fit, padded to one event time a row

    def padded(self, rows: int) -> "SplineDesign":
        """What `jaxlbs.core.pad` gives: copies of the last row, to be given no weight."""
        risk_sets, n = pad(self.risk_sets, rows, rows), len(self.follow_up.event)
        follow_up = FollowUp(
            *(part[..., np.minimum(range(rows), n - 1)] for part in self.follow_up)
        )
        return SplineDesign(self.knots, follow_up, risk_sets)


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
    """The design for `likelihood`. Exit times are positive.

    Args:
        strata: Codes from 0.
        competing: 1, 2, … for a failure from each competing cause, and else 0. The causes are
            fitted together, on the same knots.
        breaks: Times at which the hazard may jump, as it must where coefficients do.
        knots: Those of another design. With the same strata and knots, and `pad` to the same
            rows, designs have one shape and can be stacked for `jax.vmap`.
        ties: The rule of the Cox fit to which β is anchored.
    """
    time, event = np.asarray(time, float), np.asarray(event, bool)
    expect(time.size, time=time, event=event, entry=entry, strata=strata, competing=competing)
    entry = np.zeros_like(time) if entry is None else np.asarray(entry, float)
    codes = np.zeros(len(time), int) if strata is None else np.asarray(strata, int)
    if not ((time > 0) & (entry >= 0) & (entry <= time)).all():
        raise ValueError("Every exit time must be positive, and every entry from 0 to its exit.")
    with np.errstate(divide="ignore"):
        ends = np.log([time, entry])
    rival = np.zeros_like(codes) if competing is None else np.asarray(competing, int)
    rivals = rival == np.arange(1, rival.max() + 1)[:, None]
    if knots is None:
        at = _with_breaks(_place_knots(ends[0], event | (rival > 0), codes), np.log(breaks))
    else:
        at = np.array(knots.at)
        if codes.max() >= len(at):
            raise ValueError("`knots` must come from a design with as many strata.")
        last = [
            ends[0, (event | (rival > 0)) & (codes == code)].max(initial=-np.inf)
            for code in range(len(at))
        ]
        at[:, -1] = np.maximum(last, at[:, -2] + np.diff(at)[:, -1] / 10)
    # Hazard counts from the first entry, or from so long before any event that none is lost.
    first_entry = np.array([ends[1, codes == code].min(initial=np.inf) for code in range(len(at))])
    begin = np.clip(first_entry, 2 * at[:, 0] - at[:, -1], at[:, -1])[:, None]
    edges = np.hstack([begin, np.maximum(at[:, 1:], begin)])
    own = edges[codes]
    ends = ends.clip(own[:, 0], own[:, -1])
    piece = (ends[..., None] > own[:, 1:-1]).sum(axis=-1)
    start, stop, first = _positions(*snap_times(entry, time), event, codes)
    follow_up = FollowUp(
        event.astype(float),
        codes,
        piece + codes * (at.shape[1] - 1),
        ends - edges[codes, piece],
        entry_terms(entry),
        start,
        stop,
        first,
        rivals.astype(float),
    )
    risk_sets = pad(
        design("left-truncated", time, event, entry, strata=codes, ties=ties), len(time), len(time)
    )
    crude = np.array([_crude(at, ends, own, codes) for own in (event, *rivals)])
    return SplineDesign(Knots(at, edges, crude[0], crude[1:]), follow_up, risk_sets)


def _place_knots(log_time: Floats, event: Mask, codes: Indices) -> Floats:
    """(strata, knots): quantiles of the distinct event times, closer together in the tails.

    A stratum with too few times of its own borrows the whole cohort's.
    """
    pooled = np.unique(log_time[event])
    if len(pooled) < FEWEST_TIMES:
        raise ValueError(f"A spline for H needs at least {FEWEST_TIMES} distinct event times.")
    own = [np.unique(log_time[event & (codes == code)]) for code in range(codes.max() + 1)]
    size = max(knots for least, knots in _KNOTS.items() if event.sum() >= least * len(own))
    shares = np.sin(np.linspace(0, np.pi / 2, min(size, len(pooled) // 2 + 1))) ** 2
    return np.array([np.quantile(t if len(t) >= FEWEST_TIMES else pooled, shares) for t in own])


def _with_breaks(at: Floats, breaks: Floats) -> Floats:
    """Two more knots just after each break, across which the log hazard can change by any step."""
    if not len(breaks):
        return at
    inside = np.clip(breaks, at[:, :1] + 10 * JUMP, at[:, -1:] - 10 * JUMP)
    joined = np.sort(np.hstack([at, inside, inside]), axis=1)
    return joined + np.cumsum(np.diff(joined, prepend=-np.inf) < JUMP, axis=1) * JUMP / 100 + 1e-9


def _positions(entry: Floats, time: Floats, event: Mask, codes: Indices) -> list[Indices]:
    """How many event times, ordered by stratum, come up to each entry, exit and stratum's start."""
    distinct = np.unique(time[event])
    keys = codes * (len(distinct) + 1) + np.searchsorted(distinct, [entry, time, 0 * time], "right")
    start, stop, first = np.searchsorted(np.unique(keys[1, event]), keys, "right")
    return [np.minimum(start, stop - event), stop, first]  # even an event at entry is at risk


def _crude(at: Floats, ends: Floats, event: Mask, codes: Indices) -> Floats:
    """Log rates of events, from halfway to the knot before to halfway to the next."""
    halfway = np.pad((at[:, 1:] + at[:, :-1]) / 2, ((0, 0), (1, 1)), constant_values=(-1e9, 1e9))
    (exit, entry), (events, exposure) = ends, np.zeros((2, *at.shape))
    for knot in range(at.shape[1]):
        below, above = halfway[codes, knot], halfway[codes, knot + 1]
        inside = exit.clip(below, above) - entry.clip(below, above)
        events[:, knot] = np.bincount(codes, event & (below < exit) & (exit <= above), len(at))
        exposure[:, knot] = np.bincount(codes, inside, len(at))
    return np.log((events + 0.5) / (exposure + np.gradient(at, axis=1) / 2))


def entry_terms(entry: Floats) -> Floats:
    """Functions of the entry time on which the law of the true covariates may depend."""
    _, place, counts = np.unique(entry, return_inverse=True, return_counts=True)
    share = (np.cumsum(counts) - counts / 2) / len(entry)
    score = np.interp(share, list(map(NormalDist().cdf, _NORMAL_SCORES)), _NORMAL_SCORES)[place]
    terms = np.stack([entry.clip(*np.quantile(entry, [0.01, 0.99])), score, score**2])
    varies = np.ptp(terms, axis=1, keepdims=True) > 1e-9 * np.abs(terms).max(axis=1, keepdims=True)
    spread = np.where(varies, terms.std(axis=1, keepdims=True), np.inf)
    return (terms - terms.mean(axis=1, keepdims=True)) / spread
