"""A design with its case weights applied, and sums over its risk sets in linear time."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.core.designs import Censoring, Design, Efron, Tiles
from jaxlbs.core.shapes import expect
from jaxlbs.core.sums import (
    along_rows,
    following,
    net_totals,
    previous,
    recurrence,
    running_sum,
    split_for_summing,
    sum_rows,
    take,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RiskSets:
    """``ω_i·ρ_ik = time_weight[k] · Σ_j weight[j, i] · 1(start[j, i] ≤ k < stop[j, i])``."""

    start: Array  # (intervals, n)
    stop: Array  # (intervals, n)
    weight: Array  # (intervals, n)
    time_weight: Array | None  # (K,)
    events: Array  # (K,) d_k; where it is 0, H does not jump
    event_weight: Array  # (n,) ω_i·δ_i
    linked: Array  # (K,) whether an event precedes k in its stratum; if not, H_{k-1} = -∞
    stratum: Array  # (K,)
    tiles: Tiles | None
    event: Array  # (n,) the position of each subject's event time, or K
    efron: Efron | None
    strata: int = dataclasses.field(metadata={"static": True})
    parallel: bool = dataclasses.field(metadata={"static": True})
    delayed: bool = dataclasses.field(metadata={"static": True})  # if not, entries can be skipped

    @property
    def jumps(self) -> Array:
        """Whether H jumps at k."""
        return self.events > 0

    @property
    def started(self) -> Array:
        """Whether H is finite at k."""
        return self.linked | self.jumps

    @property
    def targets(self) -> Array:
        """What each jump of H must add to its risk set's summed Λ, time weights aside."""
        return self.events if self.time_weight is None else self.events / self.time_weight

    def accumulate(self, values: Array, *, reverse: bool = False) -> Array:
        """Cumulative sums along the event times, afresh in each stratum."""
        if self.strata > 1:
            linked = following(self.linked) if reverse else self.linked
            return recurrence(linked, values, parallel=self.parallel, reverse=reverse)
        started = along_rows(self.started, values)
        if reverse:
            return jnp.where(started, running_sum(values, parallel=self.parallel, reverse=True), 0)
        return running_sum(jnp.where(started, values, 0), parallel=self.parallel)


def case_weights(x: Array, weights: Array | None) -> Array:
    """The weights in the dtype of ``x``; ones if there are none."""
    return jnp.ones(x.shape[0], x.dtype) if weights is None else weights.astype(x.dtype)


def risk_sets(design: Design, weights: Array) -> RiskSets:
    """Apply case weights to the events, the intervals and the censoring curve."""
    expect(design.event.shape[0], weights=weights)
    dtype = weights.dtype
    size = design.stratum.shape[0]
    stratum = jnp.asarray(design.stratum)
    event_weight = jnp.where(design.event < size, weights, 0)
    events = jnp.zeros(size, dtype).at[design.event].add(weights, mode="drop")
    weight = jnp.asarray(design.share, dtype) * weights[None]
    time_weight = None if design.time_weight is None else jnp.asarray(design.time_weight, dtype)
    if design.censoring is not None:
        time_weight, at_exit = censoring_integral(design.censoring, weights, design.parallel)
        weight = weight / at_exit[None]

    # Weights of zero, as in a bootstrap, can remove a stratum's first events.
    position = jnp.arange(size, dtype=jnp.int32)
    strata = design.stratum_start.shape[0]
    candidates = jnp.where(events > 0, position, size)
    first = jnp.full(strata, size, jnp.int32).at[stratum].min(candidates)[stratum]
    start = jnp.maximum(design.start, first[design.start])
    used = start < design.stop
    return RiskSets(
        start=jnp.where(used, start, 0),
        stop=jnp.where(used, design.stop, 0),
        weight=jnp.where(used, weight, 0),
        time_weight=time_weight,
        events=events,
        event_weight=event_weight,
        linked=position > first,
        stratum=stratum,
        tiles=design.tiles,
        event=jnp.asarray(design.event),
        efron=jax.tree.map(lambda part: jnp.asarray(part, dtype), design.efron),
        strata=strata,
        parallel=design.parallel,
        delayed=design.delayed,
    )


def censoring_integral(curve: Censoring, weights: Array, parallel: bool) -> tuple[Array, Array]:
    """w at the event times and at the exits: the area under the residual censoring times' curve."""
    gap = jnp.asarray(curve.gap, weights.dtype)
    empty = jnp.zeros(gap.shape[0] + 1, gap.dtype)
    leaving = empty.at[curve.survives].add(weights)[1:]
    survivors = running_sum(leaving, parallel=parallel, reverse=True)
    censored = empty.at[curve.survives].add(jnp.where(curve.censored, weights, 0))[:-1]
    at_risk = survivors + censored
    kept = jnp.where(at_risk > 0, survivors / jnp.where(at_risk > 0, at_risk, 1), 1)
    survival = recurrence(kept, jnp.zeros_like(kept).at[0].set(kept[0]), parallel=parallel)
    area = previous(running_sum(survival * gap, parallel=parallel))

    def integral(step: Array, beyond: Array) -> Array:
        return take(area, step) + take(survival, step) * jnp.asarray(beyond, weights.dtype)

    return integral(curve.step, curve.beyond), integral(curve.exit_step, curve.exit_beyond)


def interval_sums(
    risk: RiskSets, start: Array, stop: Array, values: Array, *, compensated: bool
) -> Array:
    """At each event time, the sum of ``values[m]`` over the intervals m that hold it.

    The sum runs backwards in time, adding exits and taking away entries, so a late risk set is
    never the small difference of large sums. ``compensated`` protects the early ones as well.
    """
    if compensated:
        parts = jnp.stack(split_for_summing(values), axis=1)
        sums = interval_sums(risk, start, stop, parts, compensated=False)
        return sums[:, 0] + sums[:, 1]
    last, before = _edges(risk, start, stop)
    entries = before if risk.delayed else None
    change = net_totals(len(risk.events), values, last, entries, parallel=risk.parallel)
    return risk.accumulate(change, reverse=True)


def risk_set_sums(risk: RiskSets, values: Array, *, compensated: bool) -> Array:
    """``Σ_i ω_i·ρ_ik·values[i]`` at each k, time weights aside."""
    spread = along_rows(risk.weight, values[None]) * values[None]
    spread = spread.reshape(risk.weight.size, *values.shape[1:])
    start = risk.start.ravel()
    stop = risk.stop.ravel()
    return interval_sums(risk, start, stop, spread, compensated=compensated)


def subject_sums(risk: RiskSets, values: Array, *, compensated: bool) -> Array:
    """``Σ_k ω_i·ρ_ik·values[k]`` for each i, time weights aside."""
    if compensated:
        coarse, fine = (
            subject_sums(risk, part, compensated=False) for part in split_for_summing(values)
        )
        return coarse + fine
    total = risk.accumulate(values)
    last, before = (
        total.at[edge].get(mode="fill", fill_value=0)
        for edge in _edges(risk, risk.start, risk.stop)
    )
    return sum_rows(risk.weight * (last - before if risk.delayed else last))


def rounding_error(risk: RiskSets, values: Array, *, compensated: bool) -> Array:
    """About how far rounding can move ``risk_set_sums`` of one column of positive values."""
    spread = (risk.weight * values[None]).ravel()
    if compensated:
        spread = jnp.abs(split_for_summing(spread)[1])
    stop = risk.stop.ravel()
    undelayed = dataclasses.replace(risk, delayed=False)
    gross = interval_sums(undelayed, jnp.zeros_like(stop), stop, spread, compensated=False)
    return jnp.finfo(values.dtype).eps * gross


def _edges(risk: RiskSets, start: Array, stop: Array) -> tuple[Array, Array]:
    """The last event time in each interval, and the one before it began; K where there is none."""
    size = risk.events.shape[0]
    used = start < stop
    linked = risk.linked.at[start].get(mode="clip")
    return jnp.where(used, stop - 1, size), jnp.where(used & linked, start - 1, size)
