"""What a fit by the likelihood keeps of a maximum, and the H that predictions get from that."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.padding import pad
from jaxlbs.core.likelihood import design, driver
from jaxlbs.core.likelihood.breslow import RiskSets
from jaxlbs.core.likelihood.derivatives import ByRow
from jaxlbs.core.likelihood.records import Parameters, Rows
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.corrections.likelihood.anchor import Anchor, on_parameters
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.protocol import Baseline
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.state import FitState

_VALUES_AT_ONCE = 2**18  # rows × functions of H whose influences are found together


@dataclasses.dataclass(frozen=True)
class Details:
    """For K event times, P parameters, p terms and D parameters of the error.

    The anchor's gap counts as p parameters more, after the others.

    Attributes:
        risk_sets: Breslow's, with each row's expected relative risk.
        heights: (K,), H at x = 0.
        slopes: (K, P + p), its derivatives in the parameters.
        error_slopes: (K, D), its derivatives in the error, directly and through the parameters.
        influence: (n, P + p), each row's on the parameters.
        knots, shares: (strata, knots), in log t; and (components,), of each part of the law.
        at, in_error: The parameters, and their derivatives (P, D) in the error.
    """

    risk_sets: RiskSets
    heights: Floats
    slopes: Floats
    error_slopes: Floats
    influence: Floats
    knots: Floats
    shares: Floats
    at: Parameters
    in_error: Floats


class _Linearised(NamedTuple):
    """The large arrays of `Details`, padded; with H's direct slopes in the core's `Stated`."""

    risk_sets: RiskSets
    heights: AnyArray
    slopes: AnyArray
    error_slopes: AnyArray
    influence: AnyArray


def details_of(cohort: Cohort, searches: Searches, best: Maximum, anchor: Anchor) -> Details:
    """The record of a maximum that this cohort's cause leads. The padding is trimmed here."""
    layout = searches.layout
    rows = searches.data.rows
    n, p = cohort.x.shape
    terms, size = rows.terms.shape
    entry = np.zeros(n) if cohort.entry is None else cohort.entry
    sets = design.risk_sets(cohort.time, cohort.event, entry, cohort.stratum)
    units = layout.units._replace(
        centre=pad(layout.units.centre, terms), unit=pad(layout.units.unit, terms, fill=1)
    )
    parameters = best.at.size
    inverse = np.linalg.inv(-best.totals.hessian[:parameters, :parameters])
    padded = programs.run(
        _linearise,
        best.at.coef,
        best.by_row,
        inverse,
        pad(layout.coef_inward(anchor.gap), terms),
        np.pad(layout.coef_inward(anchor.influence), ((0, size - n), (0, terms - p))),
        padding.padded_risk_sets(sets),
        # Only the terms and the weights are read, so the rest is not sent to the device.
        Rows(None, rows.terms, None, None, None, rows.weights, None),  # type: ignore[arg-type]
        units,
    )

    times = len(sets.stratum)
    live = padding.live(best.at, searches.idle)
    columns = np.append(live, np.arange(terms) < p) if searches.idle else slice(None)
    to_cohort = layout.error_map(layout.unknowns.bent)
    in_error = (inverse @ best.totals.hessian[:parameters, parameters:] @ to_cohort)[live]
    slopes = padded.slopes[:times, columns]
    through_parameters = slopes[:, : len(in_error)] @ in_error
    odds = np.exp(np.append(0, best.at.law.logit))
    return Details(
        risk_sets=sets._replace(events=padded.risk_sets.events[:n], risk=padded.risk_sets.risk[:n]),
        heights=padded.heights[:times],
        slopes=slopes,
        error_slopes=through_parameters + padded.error_slopes[:times] @ to_cohort,
        influence=padded.influence[:n, columns],
        knots=searches.data.shared.knots.at,
        shares=odds / odds.sum(),
        at=padding.trimmed(best.at, searches.idle),
        in_error=in_error,
    )


def _linearise(
    coef: Array,
    by_row: ByRow,
    inverse: Array,
    gap: Array,
    on_gap: Array,
    sets: RiskSets,
    rows: Rows,
    units: driver.Units,
) -> _Linearised:
    """H with its slopes, and the rows' influences. They are made where the search left its own."""
    terms, n = rows.terms.shape
    parameters = len(inverse)
    directions = len(by_row.scores)  # the parameters, and then what is stated of the error
    scores = by_row.scores[:parameters].reshape(parameters, -1, n).sum(axis=1)  # over any copies
    influence = jnp.hstack([on_parameters(scores, rows.weights, inverse), on_gap])

    def heights(coef: Array, risk: Array, gap: Array) -> tuple[Array, RiskSets]:
        expected = driver.expected_risk_sets(sets, rows, risk, gap)
        return driver.estimates(coef + gap, jnp.log(expected.cumulative()), units)[1], expected

    values, along, expected = jax.linearize(heights, coef, by_row.risk[:n], gap, has_aux=True)
    moves = directions + terms
    slopes = jax.vmap(along, in_axes=1, out_axes=1)(
        jnp.eye(terms, moves),
        jnp.pad(by_row.risk_slopes[:, :n].T, ((0, 0), (0, terms))),
        jnp.eye(terms, moves, directions),
    )
    in_parameters, in_error, in_gap = jnp.split(slopes, [parameters, directions], axis=1)
    return _Linearised(expected, values, jnp.hstack([in_parameters, in_gap]), in_error, influence)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    details: Details = state.details
    if functionals is None:
        functionals = np.eye(len(details.heights))
    by_row = _direct_influence(details.risk_sets, functionals)
    by_row += details.influence @ (functionals @ details.slopes).T
    influence = by_unit(state.cohort, by_row, functionals @ details.error_slopes)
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
