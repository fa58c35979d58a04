"""SIMEX as one pure function: every replicate in a single vmapped solve.

`jaxlbs.fit` runs the same solve, that of `replicates`, chunk by chunk.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.common.constants import ZETAS
from jaxlbs.core.designs import Design
from jaxlbs.core.equations.fits import solve, solve_transformation
from jaxlbs.core.laws import Law
from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.shapes import expect
from jaxlbs.core.simex.extrapolation import Extrapolant, quadratic
from jaxlbs.core.simex.replicates import Chunk, Output, Replicate, solve_chunk
from jaxlbs.core.solvers.problem import DEFAULT_SOLVER, Solution, Solver, Status
from jaxlbs.core.sums import dot


class Simex(NamedTuple):
    """The corrected β and H, the curve (Z, p), the naive solve, and failures by ζ.

    Failed replicates are left out of the averages, but can make derivatives NaN.
    """

    coef: Array
    transformation: Array
    curve: Array
    naive: Solution
    failed: Array  # (Z,) solves for β that did not end OK
    transformation_failed: Array  # (Z,) the same for H


@functools.partial(jax.jit, static_argnames=("extrapolant", "transformation_extrapolant"))
def simex(
    law: Law,
    design: Design,
    x: Array,
    error: MeasurementError,
    normals: Array,
    weights: Array | None = None,
    *,
    offset: Array | None = None,
    zetas: Sequence[float] | Array = ZETAS,
    extrapolant: Extrapolant = quadratic,
    transformation_extrapolant: Extrapolant = quadratic,
    solver: Solver = DEFAULT_SOLVER,
) -> Simex:
    """The four stages of SIMEX (Chen 2018, section 3.1).

    Solve on ``x + √ζ·e_b``, average over b, and extrapolate to ζ = -1; then hold β there and do
    the same for H.

    Args:
        normals: (draws, n, q) standard normals, as from `standard_draws`.
        offset: (n,), added to x'β.
        zetas: The first is the naive fit, solved once; unless it is 0, β is NaN.
    """
    error.check_shapes(x)
    expect(None, len(x), len(error.cov), normals=normals)
    expect(None, zetas=zetas)
    added = jnp.asarray(zetas, x.dtype)
    data = _Data(law, design, x, error, weights, offset)

    naive = solve(law, design, x, weights, offset=offset, solver=solver)
    curve, failed = refitted(_coef, data, None, normals, added, naive, naive.coef, solver)
    coef = jnp.where(added[0] == 0, extrapolant(added, curve), jnp.nan)

    first = _given(data, x, coef, naive.transformation, solver)
    started = first.transformation > -jnp.inf
    at_zero = jnp.where(started, first.transformation, 0)
    shared = coef, started
    heights, heights_failed = refitted(
        _heights, data, shared, normals, added, first, at_zero, solver
    )
    corrected = jnp.where(started, transformation_extrapolant(added, heights), -jnp.inf)
    return Simex(coef, corrected, curve, naive, failed, heights_failed)


def refitted(
    replicate: Replicate,
    data: Any,
    shared: Any,
    normals: Array,
    zetas: Array,
    first: Solution,
    at_zero: Array,
    solver: Solver,
) -> tuple[Array, Array]:
    """Any estimator's means (Z, m) over the draws, and how many replicates failed at each ζ.

    Args:
        replicate: It finds its draw under "normals", and gives what is to be averaged as "value".
        first, at_zero: Its solution at ζ = 0, from which the others start; and its value there.
    """
    wanted = jnp.ones((len(zetas) - 1, len(normals)), bool)
    start = first.coef[None, None], first.transformation[None, None]
    chunk = Chunk(zetas[1:], {"normals": normals}, {}, wanted, start, None)
    solutions, sums, _ = solve_chunk(data, chunk, shared, replicate=replicate, solver=solver)
    solved = solutions.status == Status.OK.value
    means = sums["value"] / jnp.sum(solved, axis=1, dtype=at_zero.dtype)[:, None]
    failed = jnp.append(jnp.sum(first.status != Status.OK.value), jnp.sum(~solved, axis=1))
    return jnp.concatenate([at_zero[None], means]), failed


class _Data(NamedTuple):
    law: Law
    design: Design
    x: Array
    error: MeasurementError
    weights: Array | None
    offset: Array | None

    def perturbed(self, item: Chunk) -> Array:
        return self.error.perturb(self.x, item.by_draw["normals"], item.zeta)


def _coef(data: _Data, shared: None, item: Chunk, solver: Solver) -> Output:
    x = data.perturbed(item)
    fit = solve(
        data.law, data.design, x, data.weights, offset=data.offset, start=item.start, solver=solver
    )
    return Output(fit, {"value": fit.coef}, {})


def _heights(data: _Data, shared: tuple[Array, Array], item: Chunk, solver: Solver) -> Output:
    coef, started = shared
    fit = _given(data, data.perturbed(item), coef, item.start[1], solver)
    return Output(fit, {"value": jnp.where(started, fit.transformation, 0)}, {})


def _given(data: _Data, x: Array, coef: Array, start: Array, solver: Solver) -> Solution:
    """The solve for H, with β held."""
    score = dot(x, coef) + (0 if data.offset is None else data.offset)
    return solve_transformation(
        data.law, data.design, score, data.weights, start=start, solver=solver
    )
