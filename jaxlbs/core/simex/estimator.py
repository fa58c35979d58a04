"""SIMEX as one pure function: every replicate in a single vmapped solve.

`jaxlbs.fit` runs the same pieces chunk by chunk: `MeasurementError.perturb`, `solve`,
`solve_transformation`, `sum_solved` and the extrapolants.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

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
from jaxlbs.core.solvers.problem import DEFAULT_SOLVER, Solution, Solver, Status, sum_solved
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
    draw = jax.vmap(jax.vmap(error.perturb, (None, 0, None)), (None, None, 0))
    pseudo = draw(x, normals, added[1:])

    refit = functools.partial(solve, law, design, weights=weights, offset=offset, solver=solver)
    naive = refit(x)
    fits = jax.vmap(jax.vmap(functools.partial(refit, start=naive[:2])))(pseudo)
    curve, failed = _average(naive.coef, naive.status, fits.coef, fits.status)
    coef = jnp.where(added[0] == 0, extrapolant(added, curve), jnp.nan)

    def profile(x: Array, start: Array) -> Solution:
        score = dot(x, coef) + (0 if offset is None else offset)
        return solve_transformation(law, design, score, weights, start=start, solver=solver)

    first = profile(x, naive.transformation)
    rest = jax.vmap(jax.vmap(functools.partial(profile, start=first.transformation)))(pseudo)
    started = first.transformation > -jnp.inf
    baselines, baselines_failed = _average(
        jnp.where(started, first.transformation, 0),
        first.status,
        jnp.where(started[None, None], rest.transformation, 0),
        rest.status,
    )
    corrected = jnp.where(started, transformation_extrapolant(added, baselines), -jnp.inf)
    return Simex(coef, corrected, curve, naive, failed, baselines_failed)


def _average(first: Array, first_status: Array, rest: Array, status: Array) -> tuple[Array, Array]:
    solved = status == Status.OK.value
    means = jax.vmap(sum_solved)(rest, solved) / jnp.sum(solved, axis=1, dtype=rest.dtype)[:, None]
    failed = jnp.append(jnp.sum(first_status != Status.OK.value), jnp.sum(~solved, axis=1))
    return jnp.concatenate([first[None], means]), failed
