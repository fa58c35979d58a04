"""Sampling designs as intervals of event times.

Times are ranked here, on the host and in float64, because an outer ``jit`` could round them to
float32 without a word. What comes out is a pytree of indices that any transformation can take.
"""

import dataclasses
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxlbs.common import padding
from jaxlbs.common.arrays import AnyArray
from jaxlbs.common.constants import Kind, Ties
from jaxlbs.common.ties import distinct, reached, snap_times, snap_with_residuals
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.shapes import expect


class Censoring(NamedTuple):
    """Where subjects and event times fall among the steps of the censoring curve.

    The steps are 0 and the distinct censored residual times.
    """

    survives: AnyArray  # (n,) how many steps the subject outlasts
    censored: AnyArray  # (n,) whether it is censored at the next one
    gap: AnyArray  # (steps,) from each step to the next
    step: AnyArray  # (K,) the last step at or before each event time
    beyond: AnyArray  # (K,) from that step to the event time
    exit_step: AnyArray  # (n,) the same two for each subject's exit
    exit_beyond: AnyArray


class Efron(NamedTuple):
    """Each of d tied failures has a risk set of its own, from which part of them all has gone."""

    gone: AnyArray  # (n,) 0, 1/d, ..., (d - 1)/d among those failures
    share: AnyArray  # (n,) 1/d, and 0 for a subject without an event


TILE_ROWS = 16
TILE_TIMES = 32  # a loop over fewer times is unrolled, and then not vectorised


class Tiles(NamedTuple):
    """For each run of event times, the intervals that reach into it, a few to a tile."""

    rows: AnyArray  # (tiles, TILE_ROWS) which intervals
    times: AnyArray  # (tiles,) which run of `TILE_TIMES` event times
    at_risk: AnyArray  # (tiles, TILE_ROWS, TILE_TIMES) ones and zeros
    weight: AnyArray | None = (
        None  # if present, that of every interval that has any: sums are pooled
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Design:
    """Who is at risk when. Subject i's j-th interval holds event times ``start ≤ k < stop``.

    Event times are ordered by stratum, then by time. Padding has no events and empty intervals.
    ``delayed=False`` promises that every interval begins with its stratum, which saves work.
    """

    times: AnyArray  # (K,) for the caller's use; padding is infinite
    stratum: AnyArray  # (K,)
    stratum_start: AnyArray  # (strata,) the position of each stratum's first event time
    event: AnyArray  # (n,) the position of the subject's event time, or K if it has none
    start: AnyArray  # (intervals, n)
    stop: AnyArray  # (intervals, n)
    share: AnyArray  # (intervals, n) the interval's weight, before case weights
    time_weight: AnyArray | None  # (K,)
    censoring: Censoring | None  # if present, ρ is multiplied by w(t_k) / w(Y_i)
    parallel: bool = dataclasses.field(metadata={"static": True})  # scan in log depth
    delayed: bool = dataclasses.field(default=True, metadata={"static": True})
    tiles: Tiles | None = None  # if present, exact sums for r > 0 skip all other cells
    efron: Efron | None = None  # for proportional hazards only


def design(
    kind: Kind | Literal["length-biased"],
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    *,
    strata: ArrayLike | None = None,
    ties: Ties = "breslow",
    competing: ArrayLike | None = None,
) -> Design:
    """One of the built-in designs, by its ρ_ik (A is entry, Y exit, V = Y - A, δ the event).

    - ``weighted``, or ``length-biased`` as in `jaxlbs.fit`: δ·1(t ≤ Y)·w(t) / w(Y)
    - ``composite``: ½[1(A < t ≤ Y) + δ·1(V < t ≤ Y)]
    - ``as-printed``: the weighted ρ times 1(A ≤ t); biased
    - ``left-truncated``: 1(A < t ≤ Y)
    - ``right-censored``: 1(t ≤ Y)

    Args:
        strata: Integer codes from 0. Each stratum has its own H; w is shared.
        ties: ``"efron"`` serves the last two designs, under proportional hazards.
        competing: Nonzero for those who fail of another cause. They have δ = 1 in ρ and in w,
            since it is survival from all causes that gets a subject into the cohort.
    """
    kind = "weighted" if kind == "length-biased" else kind
    if kind not in get_args(Kind):
        raise ValueError(f"kind must be one of {get_args(Kind)}, not {kind!r}.")
    plain = kind in ("left-truncated", "right-censored")
    if ties != "breslow" and not (ties == "efron" and plain):
        raise ValueError(f"The {kind} design cannot take the rule {ties!r} for ties.")
    time = np.asarray(time, float)
    event = np.asarray(event, bool)
    expect(time.size, time=time, event=event, entry=None if np.isscalar(entry) else entry)
    expect(time.size, competing=competing)
    failed = event if competing is None else event | np.asarray(competing, bool)
    if entry is None and kind != "right-censored" and not (kind == "weighted" and failed.all()):
        raise ValueError(f"The {kind} design needs entry times.")
    entry = np.zeros_like(time) if entry is None else np.asarray(entry, float)
    if not np.all((entry >= 0) & (entry <= time) & np.isfinite(time)):
        raise ValueError("Times must be finite, with 0 <= entry <= time.")
    if plain:
        residual = time - entry
        entry, time = snap_times(entry, time)
    else:
        entry, time, residual = snap_with_residuals(entry, time)
    always = np.full_like(time, -np.inf)
    ones = np.ones_like(time)
    after, share = {
        "weighted": ([always], [ones * failed]),
        "composite": ([entry, residual], [ones / 2, failed / 2]),
        "as-printed": ([np.where(entry > 0, entry * (1 - 1e-14), always)], [ones * failed]),
        "left-truncated": ([entry], [ones]),
        "right-censored": ([always], [ones]),
    }[kind]
    built = custom_design(time, event, np.stack(after), time, np.stack(share), strata=strata)
    if kind in ("weighted", "as-printed"):
        return dataclasses.replace(built, censoring=_censoring(residual, failed, built.times, time))
    return dataclasses.replace(built, efron=_efron(built)) if ties == "efron" else built


def custom_design(
    time: ArrayLike,
    event: ArrayLike,
    after: ArrayLike,
    until: ArrayLike,
    weight: ArrayLike = 1.0,
    *,
    time_weight: Any = None,
    strata: ArrayLike | None = None,
) -> Design:
    """The design with ``ρ_ik = time_weight(t_k) · Σ_j weight_ji · 1(after_ji < t_k ≤ until_ji)``.

    Args:
        time, event: Each subject's exit time and event flag. Ties here are exact ties.
        after, until, weight: Broadcast to (intervals, n).
        time_weight: A positive function of a NumPy array of event times; 1 if omitted.
        strata: Integer codes from 0.
    """
    time = np.asarray(time, float)
    event = np.asarray(event, bool)
    expect(time.size, time=time, event=event, strata=strata)
    if not event.any():
        raise ValueError("There are no events.")
    codes = np.zeros(len(time), np.int64) if strata is None else np.asarray(strata, np.int64)
    after, until, weight, _ = np.broadcast_arrays(after, until, weight, time[None])
    expect(None, len(time), after=after)
    steps = distinct(time[event])

    def key(values: NDArray) -> NDArray:
        """Orders by stratum, then by the number of event times reached."""
        return codes * (len(steps) + 1) + reached(steps, values)

    exits = key(time)
    keys = distinct(exits[event])
    stratum, rank = np.divmod(keys, len(steps) + 1)

    def position(found: NDArray) -> NDArray:
        """How many event times, of any stratum, come no later in that order."""
        return found if strata is None else reached(keys, found)

    start = position(key(after))
    stop = position(exits if (until == time).all() else key(until))
    used = (stop > start) & (weight != 0)
    times = steps[rank - 1]
    by_time = None if time_weight is None else np.asarray(time_weight(times), float)
    expect(len(times), time_weight=by_time)
    return Design(
        times=times,
        stratum=stratum.astype(np.int32),
        stratum_start=np.searchsorted(stratum, np.arange(codes.max() + 1)).astype(np.int32),
        event=np.where(event, position(exits) - 1, len(keys)).astype(np.int32),
        start=np.where(used, start, 0).astype(np.int32),
        stop=np.where(used, stop, 0).astype(np.int32),
        share=np.where(used, weight, 0.0),
        time_weight=by_time,
        censoring=None,
        parallel=not on_cpu(),
    )


def pad(design: Any, rows: int, event_times: int | None = None) -> Any:
    """The same design with idle rows and event times added, so that cohorts share one shape.

    Give the added rows a case weight of 0 and any finite covariates. By default there are as many
    event times as rows, as there always are in a `spline_design`.
    """
    if not isinstance(design, Design):
        return design.padded(rows)
    event_times = rows if event_times is None else event_times
    curve = design.censoring
    weight = design.time_weight
    if curve is not None:
        curve = Censoring(
            padding.pad(curve.survives, rows, axis=-1),
            padding.pad(curve.censored, rows, axis=-1),
            padding.pad(curve.gap, rows, axis=-1),
            padding.repeat_last(curve.step, event_times, axis=-1),
            padding.repeat_last(curve.beyond, event_times, axis=-1),
            padding.repeat_last(curve.exit_step, rows, axis=-1),
            padding.repeat_last(curve.exit_beyond, rows, axis=-1),
        )
    event = np.where(design.event == len(design.times), event_times, design.event)
    return dataclasses.replace(
        design,
        times=padding.pad(design.times, event_times, fill=np.inf),
        stratum=padding.repeat_last(design.stratum, event_times, axis=-1),
        event=padding.pad(event, rows, fill=event_times),
        start=padding.pad(design.start, rows, axis=-1),
        stop=padding.pad(design.stop, rows, axis=-1),
        share=padding.pad(design.share, rows, axis=-1),
        time_weight=None if weight is None else padding.repeat_last(weight, event_times, axis=-1),
        censoring=curve,
        tiles=None,
        efron=design.efron and Efron(*(padding.pad(part, rows, axis=-1) for part in design.efron)),
    )


def tiles(design: Design, step: int) -> Tiles:
    """The tiles of a design padded to whole ones, with idle ones up to a multiple of ``step``."""
    k = np.arange(len(design.stratum)).reshape(-1, 1, TILE_TIMES)
    start = design.start.reshape(-1, 1)
    stop = design.stop.reshape(-1, 1)
    at_risk = (start <= k) & (k < stop)
    used = at_risk.any(axis=2)
    order = np.argsort(~used, axis=1, kind="stable").reshape(len(k), -1, TILE_ROWS)
    times, place = np.nonzero(np.arange(0, len(start), TILE_ROWS) < used.sum(axis=1)[:, None])
    rows = order[times, place]
    parts = rows.astype(np.int32), times.astype(np.int32), 1.0 * at_risk[times[:, None], rows]
    idle = -len(rows) % step
    return Tiles(*(np.pad(part, [(0, idle)] + [(0, 0)] * (part.ndim - 1)) for part in parts))


def _efron(design: Design) -> Efron:
    order = np.argsort(design.event, kind="stable")
    tied = np.bincount(design.event)
    share = (design.event < len(design.times)) / tied[design.event]
    return Efron((np.argsort(order) - (tied.cumsum() - tied)[design.event]) * share, share)


def _censoring(residual: NDArray, event: NDArray, times: NDArray, exits: NDArray) -> Censoring:
    if exits[event].min() <= 0:
        raise ValueError("Length-biased sampling cannot observe an event at time 0.")
    steps = np.unique(np.append(residual[~event], 0.0))
    exits = np.where(event, exits, times[-1])  # w is not read at the rest, which may be at 0
    step, exit_step = (reached(steps, own) - 1 for own in (times, exits))
    unit = np.median(times)  # only ratios of w matter, and float32 needs them near 1
    return Censoring(
        survives=(reached(steps, residual) - ~event).astype(np.int32),
        censored=~event,
        gap=np.diff(steps, append=steps[-1]) / unit,
        step=step.astype(np.int32),
        beyond=(times - steps[step]) / unit,
        exit_step=exit_step.astype(np.int32),
        exit_beyond=(exits - steps[exit_step]) / unit,
    )
