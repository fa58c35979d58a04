"""The part of each influence that passes through the estimates behind the calibration."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.common.padding import pad
from jaxlbs.core.equations.jumps import linearised_jumps
from jaxlbs.core.simex.replicates import Chunk, Output
from jaxlbs.core.sums import dot
from jaxlbs.corrections.calibration.expectation import Move, calibrate
from jaxlbs.corrections.refits.equations import Equations
from jaxlbs.corrections.refits.solving import EquationRefits
from jaxlbs.execution.packing import Data
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.state import FitState

_COLUMNS = 16  # along which H is differentiated at once


class Indirect(NamedTuple):
    """The influences on k results, and their slopes in the error's covariance."""

    own: Floats  # (n, k)
    outside: Floats | None  # (rows, k), of an outside sample
    in_cov: Floats  # (k, q·q)


class InTerms(Equations):
    """The plain equations, differentiated in every row's value of each calibrated term."""

    def parameters(self, data: Data, item: Chunk) -> Array:
        return jnp.zeros(data.error.row_scale.size, data.x.dtype)  # type: ignore[union-attr]

    def moved(self, data: Data, item: Chunk, parameters: Array) -> Data:
        change = dot(parameters.reshape(len(data.x), -1), jnp.asarray(data.error.loading))
        return data._replace(x=data.x + change)


class _AlongColumns(Equations):
    """H at a given β, with its slopes as the score moves along given columns."""

    def __call__(self, data: Data, given: Any, item: Chunk, solver: core.Solver) -> Output:
        coef, columns = given
        fit = self.solve_given(coef, data, item, solver)
        score = self.score(coef, data, item)
        at_root = data.law, data.design, score, fit.transformation, jnp.asarray(data.weights)
        return Output(fit, {"slopes": linearised_jumps(*at_root, columns, solver).slopes}, {})


def on_coef(cohort: Cohort, in_terms: Floats) -> Indirect:
    """From the derivatives that `InTerms` gives."""
    found = calibrate(cohort)
    n = len(cohort.x)
    in_terms = in_terms.reshape(len(in_terms), -1, len(found.columns))[:, :n]

    def slope(move: Move) -> Floats:
        terms = np.broadcast_to(move.terms, in_terms.shape[1:])
        return np.einsum("kim,im->ki", in_terms, terms) @ move.factors

    return _added_up(cohort, len(in_terms), ((move, slope(move)) for move in found.moves()))


def on_baseline(state: FitState, functionals: Floats | None) -> Indirect:
    """On ``functionals @ H``, or on all of H, with β held."""
    found = calibrate(state.cohort)
    coef = state.estimate.coef
    refits = EquationRefits(found.cohort, state.options, _AlongColumns())
    packed = refits.packed
    start = (coef, state.details.start[1])

    def along(columns: Floats) -> Floats:
        given: Any = packed.inward(start)[0], packed.padded(pad(columns, _COLUMNS, 1))
        slopes = refits.means(refits.job(_COLUMNS, given), start)["slopes"]
        by_time = slopes[0, : packed.times, : columns.shape[1]]
        return by_time if functionals is None else functionals @ by_time

    def slopes() -> Iterator[tuple[Move, Floats]]:
        for moves in _in_batches(found.moves()):
            columns = np.hstack(
                [(m.terms @ coef[found.columns])[:, None] * m.factors for m in moves]
            )
            parts = np.split(columns, range(_COLUMNS, columns.shape[1], _COLUMNS), axis=1)
            ends = np.cumsum([move.factors.shape[1] for move in moves])[:-1]
            yield from zip(moves, np.hsplit(np.hstack([*map(along, parts)]), ends), strict=True)

    return _added_up(
        state.cohort, packed.times if functionals is None else len(functionals), slopes()
    )


def _in_batches(moves: Iterable[Move]) -> Iterator[list[Move]]:
    batch: list[Move] = []
    for move in moves:
        if batch and sum(one.factors.shape[1] for one in [*batch, move]) > _COLUMNS:
            yield batch
            batch = []
        batch.append(move)
    yield batch


def _added_up(cohort: Cohort, outputs: int, slopes: Iterable[tuple[Move, Floats]]) -> Indirect:
    """From each move, with the results' slopes (k, b) in its estimates."""
    of_error = cohort.error_influences
    size = cohort.additive.size if cohort.additive else 0
    rows = len(cohort.x), 0 if of_error[1] is None else len(of_error[1])
    totals = [np.zeros((own, outputs)) for own in rows]
    in_cov = np.zeros((outputs, size))
    for move, slope in slopes:
        if move.influence is not None:
            totals[move.outside] += move.influence @ slope.T
        if move.in_cov is not None:
            in_cov += slope @ move.in_cov
    for total, influence in zip(totals, of_error, strict=True):
        if influence is not None:
            total += influence[:, :size] @ in_cov.T
    return Indirect(totals[0], totals[1] if rows[1] else None, in_cov)
