"""What a fit by the likelihood keeps of a maximum, and the H that predictions get from that."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.padding import pad, repeat_last
from jaxlbs.core.likelihood import design, driver
from jaxlbs.core.likelihood.breslow import RiskSets
from jaxlbs.core.likelihood.records import Parameters, Rows
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.core.likelihood.spline import Grid, Knots
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.sums import dot
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.corrections.likelihood.anchor import Anchor
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.protocol import Baseline
from jaxlbs.execution.risk_sets import fine_steps
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.state import FitState

_VALUES_AT_ONCE = 2**18  # rows × functions of H whose influences are found together
_MOVES_AT_ONCE = 8  # in a large cohort, H's slopes are found in so many parameters together


@dataclasses.dataclass(frozen=True)
class Details:
    """For K event times, P parameters, p terms and D parameters of the error.

    The anchor's gap counts as p parameters more, after the others.

    Attributes:
        risk_sets: Breslow's, with each row's expected relative risk; None if H is smooth.
        heights: (K,), H at x = 0.
        slopes: (K, P + p), its derivatives in the parameters.
        error_slopes: (K, D), its derivatives in the error, directly and through the parameters.
        influence: (n, P + p), each row's on the parameters.
        knots, shares: (strata, knots), in log t; and (components,), of each part of the law.
        at, in_error: The parameters, and their derivatives (P, D) in the error.
    """

    risk_sets: RiskSets | None
    heights: Floats
    slopes: Floats
    error_slopes: Floats
    influence: Floats
    knots: Floats
    shares: Floats
    at: Parameters
    in_error: Floats

    def blended(self, other: Self, share: float) -> Self:
        """The mean of two means over draws, of which this one has the given share."""

        def mean(mine: Floats, theirs: Floats) -> Floats:
            return share * mine + (1 - share) * theirs

        names = "heights", "slopes", "error_slopes", "influence", "in_error"
        means: Any = {name: mean(getattr(self, name), getattr(other, name)) for name in names}
        if self.risk_sets and other.risk_sets:
            risk = mean(self.risk_sets.risk, other.risk_sets.risk)
            means["risk_sets"] = self.risk_sets._replace(risk=risk)
        return dataclasses.replace(self, **means)


class Linearised(NamedTuple):
    """What `Details` needs of one maximum: padded, and with slopes in the core's `Stated`."""

    coef: AnyArray
    risk: AnyArray
    heights: AnyArray
    slopes: AnyArray
    error_slopes: AnyArray
    influence: AnyArray
    in_error: AnyArray


class Frame(NamedTuple):
    """What `linearise` needs of one cause, beside a maximum. All of it is padded."""

    gap: AnyArray  # the anchor's, in standard units
    on_gap: AnyArray  # (terms, n), each row's influence on it
    sets: RiskSets | Grid  # the times at which H is wanted
    rows: Rows  # with the terms and the weights alone, so that no more is sent to the device
    units: driver.Units


class Recorder:
    """Makes the `Details` of maxima that this cohort's cause leads. It trims their padding."""

    def __init__(self, cohort: Cohort, searches: Searches, anchor: Anchor) -> None:
        layout = searches.layout
        rows = searches.data.rows
        terms = len(rows.terms)
        entry = np.zeros(len(cohort.x)) if cohort.entry is None else cohort.entry
        self._searches = searches
        self._sets = None
        times: RiskSets | Grid
        if cohort.is_smooth:
            self._times = len(fine_steps(cohort).edges)
            times = _grid(cohort, layout.data.shared.knots)
        else:
            self._sets = design.risk_sets(cohort.time, cohort.event, entry, cohort.stratum)
            self._times = len(self._sets.stratum)
            times = padding.padded_risk_sets(self._sets)
        units = layout.units._replace(
            centre=pad(layout.units.centre, terms), unit=pad(layout.units.unit, terms, fill=1)
        )
        on_gap = layout.coef_inward(anchor.influence[layout.rows]).T
        frame = Frame(
            gap=pad(layout.coef_inward(anchor.gap), terms),
            on_gap=pad(pad(on_gap, len(rows.weights), axis=1), terms),
            sets=times,
            rows=Rows(None, rows.terms, None, None, None, rows.weights, None),  # type: ignore[arg-type]
            units=units,
        )
        self.frame = programs.sent(frame)

    def linearised(self, best: Maximum) -> Linearised:
        return programs.run(linearise, best, self.frame)

    def details(self, padded: Linearised, at: Parameters, added: Floats | float = 0.0) -> Details:
        """The record of one maximum, or of the mean of several that had so much error added."""
        searches = self._searches
        layout = searches.layout
        n, p = layout.cohort.x.shape
        times = self._times
        live = padding.live(at, searches.idle)
        with_gap = np.append(live, np.arange(p + searches.idle) < p)
        kept = with_gap if searches.idle else slice(None)  # a mask makes a copy
        to_cohort = layout.error_map(layout.unknowns.bent, added)
        weights = searches.data.rows.weights[:n]
        sets = self._sets
        influence = padded.influence[: len(layout.data.rows.weights), kept]
        if layout.cohort.visits:  # a subject's is in the row of its entry
            by_subject = influence
            influence = np.zeros((n, by_subject.shape[1]), by_subject.dtype)
            influence[layout.rows] = by_subject
        odds = np.exp(np.append(0, at.law.logit))
        return Details(
            risk_sets=sets and sets._replace(events=sets.events * weights, risk=padded.risk[:n]),
            heights=padded.heights[:times],
            slopes=padded.slopes[:times, kept],
            error_slopes=padded.error_slopes[:times] @ to_cohort,
            influence=influence,
            knots=searches.data.shared.knots.at,
            shares=odds / odds.sum(),
            at=padding.trimmed(at, searches.idle),
            in_error=padded.in_error[live] @ to_cohort,
        )


def linearise(best: Maximum, frame: Frame) -> Linearised:
    """H with its slopes, and the rows' influences. They are made where the search left its own."""
    scores = jnp.asarray(best.by_row.scores)
    parameters = best.at.size
    directions = len(scores)  # the parameters, and then what is stated of the error
    inverse = jnp.linalg.inv(-best.totals.hessian[:parameters, :parameters])
    in_error = dot(inverse, best.totals.hessian[:parameters, parameters:])
    values, slopes, risk = (_smooth if isinstance(frame.sets, Grid) else _steps)(best, frame)
    in_parameters, directly, in_gap = jnp.split(slopes, [parameters, directions], axis=1)
    return Linearised(
        coef=best.at.coef,
        risk=risk,
        heights=values,
        slopes=jnp.hstack([in_parameters, in_gap]),
        error_slopes=directly + dot(in_parameters, in_error),
        influence=_influences(scores, inverse, frame),
        in_error=in_error,
    )


def _steps(best: Maximum, frame: Frame) -> tuple[Array, Array, Array]:
    """Breslow's H; its slopes in the parameters, the error and the gap; and the expected risks."""
    gap, _, sets, rows, units = frame
    assert isinstance(sets, RiskSets)
    by_row = jax.tree.map(jnp.asarray, best.by_row)
    terms, n = rows.terms.shape
    directions = len(by_row.scores)

    def heights(coef: Array, risk: Array, gap: Array) -> tuple[Array, Array]:
        expected = driver.expected_risk_sets(sets, rows, risk, gap)
        return driver.estimates(coef + gap, jnp.log(expected.cumulative()), units)[1], expected.risk

    values, along, risk = jax.linearize(heights, best.at.coef, by_row.risk[:n], gap, has_aux=True)
    moves = directions + terms

    def slope(move: Array) -> Array:
        of_risk = (move < directions) * by_row.risk_slopes[move, :n]
        of_coef, of_gap = (1.0 * (jnp.arange(terms) == move - first) for first in (0, directions))
        return along(of_coef, of_risk.astype(risk.dtype), of_gap)

    at_once = moves if n == padding.LEAST_ROWS or not on_cpu() else _MOVES_AT_ONCE
    slopes = lax.map(slope, jnp.arange(-(-moves // at_once) * at_once), batch_size=at_once)
    return values, slopes[:moves].T, risk


def _smooth(best: Maximum, frame: Frame) -> tuple[Array, Array, Array]:
    """The same for the spline, which only the first cause's own parameters move."""
    grid = frame.sets
    assert isinstance(grid, Grid)

    def heights(coef: AnyArray, log_rate: AnyArray) -> Array:
        return driver.estimates(coef, grid.heights(log_rate), frame.units)[1]

    own = best.at.coef, best.at.log_rate
    values = heights(*own)
    slopes = jnp.hstack(
        [part.reshape(len(values), -1) for part in jax.jacfwd(heights, (0, 1))(*own)]
    )
    others = len(best.by_row.scores) + len(frame.gap) - slopes.shape[1]
    return values, jnp.pad(slopes, ((0, 0), (0, others))), values[:0]


def _grid(cohort: Cohort, knots: Knots) -> Grid:
    steps = fine_steps(cohort)
    placed = design.located(knots, np.log(steps.edges), np.asarray(steps.design.stratum))
    size = padding.padded_length(len(steps.edges))
    return Grid(knots, *(repeat_last(part, size) for part in placed))


def _influences(scores: Array, inverse: Array, frame: Frame) -> Array:
    """On the parameters and the gap. They are made a chunk at a time, which spares large copies."""
    parameters = len(inverse)
    terms, n = frame.on_gap.shape
    copies = scores.shape[1] // n
    shares = frame.rows.weights / frame.rows.weights.sum()
    kept_type = padding.kept_type((n, parameters + terms))

    def chunk(values: AnyArray, first: Array) -> Array:
        part = lax.dynamic_slice_in_dim(jnp.asarray(values), first, padding.LEAST_ROWS, axis=-1)
        return part.astype(inverse.dtype)

    def of_chunk(first: Array) -> Array:
        own = sum(chunk(scores, copy * n + first) for copy in range(copies))
        # The scores do not add up to 0, for the penalty has a share. Each row bears its part.
        own = (own - total[:, None] * chunk(shares, first)[None])[:parameters]
        return jnp.vstack([dot(inverse, own), chunk(frame.on_gap, first)]).T.astype(kept_type)

    total = dot(scores, jnp.ones(scores.shape[1], scores.dtype)).astype(inverse.dtype)
    return lax.map(of_chunk, jnp.arange(0, n, padding.LEAST_ROWS)).reshape(n, -1)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    return baseline_of(state.cohort, state.details, functionals)


def baseline_of(cohort: Cohort, details: Details, functionals: Floats | None) -> Baseline:
    if functionals is None:
        functionals = np.eye(len(details.heights))
    in_parameters = (functionals @ details.slopes).astype(details.influence.dtype)
    by_row = (in_parameters @ details.influence.T).T.astype(float, copy=False)  # by columns
    if details.risk_sets is not None:
        by_row += _direct_influence(details.risk_sets, functionals)
    influence = by_unit(cohort, by_row, functionals @ details.error_slopes)
    return Baseline(details.heights, influence)


def _direct_influence(sets: RiskSets, functionals: Floats) -> Floats:
    """Each row's influence (n, m) on ``functionals @ H``, with the relative risks held."""
    influence = np.zeros((len(functionals), len(sets.start)))
    padded = padding.padded_risk_sets(sets)
    size = max(_VALUES_AT_ONCE // len(padded.start), 4)
    for first in range(0, len(functionals), size):
        block = functionals[first : first + size]
        if block.any():
            filled = pad(pad(block, size), len(padded.stratum), axis=1)
            pulled = programs.run(_pull_back, padded, filled)
            influence[first : first + size] = pulled[: len(block), : len(sets.start)]
    return influence.T


def _pull_back(sets: RiskSets, functionals: Array) -> Array:
    def heights(weights: Array) -> Array:
        return jnp.log(sets.reweighted(weights).cumulative())

    _, pull = jax.vjp(heights, jnp.ones_like(sets.risk))
    return jax.vmap(pull)(functionals)[0]
