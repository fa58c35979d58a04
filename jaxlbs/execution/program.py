"""The compiled program: one vmapped solve of a chunk of replicates, with their influences."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxlbs import core
from jaxlbs.core.conditional import conditional_transformation
from jaxlbs.core.influences import gradients
from jaxlbs.core.scans import along_rows, dot
from jaxlbs.execution.store import stored
from jaxlbs.execution.workspace import Data


@dataclasses.dataclass(frozen=True)
class Task:
    """What each replicate computes.

    Attributes:
        conditional: Solve the conditional score instead of the plain equations.
        influence: Differentiate with respect to the case weights.
        error_slope: And with respect to the error covariance.
        covariance: Form each replicate's own sandwich, for the jackknife.
    """

    conditional: bool = False
    influence: bool = True
    error_slope: bool = False
    covariance: bool = False


class Held(NamedTuple):
    """Stage four: hold β at ``coef``, solve for H, and differentiate ``functionals @ H``."""

    coef: Any  # (p,)
    functionals: Any  # (outputs, K)


class Chunk(NamedTuple):
    """L levels of W draws."""

    zetas: Any  # (L,)
    normals: Any  # (W, n, q)
    weights: Any  # (W, n) for a bootstrap, or None
    wanted: Any  # (L, W); the rest only fill the shape
    start: Any  # β (L, W, p) and H (L, W, K), or (L, W, 0) where H has a closed form
    rebuilt: Any  # (L, W, n, p) terms built on the host, or None
    rebuilt_slope: Any  # (L, W, n, q, p) their derivatives in the raw variables, or None
    extension: Any  # (L, L) what each level adds to its start from those below; None: all at once


Output = tuple[core.Solution, dict[str, Array]]
_BY_LEVEL = Chunk(0, None, None, 0, 0, 0, 0, 0)
_BY_DRAW = Chunk(None, 0, 0, 0, 0, 0, 0, None)


@stored
@functools.partial(jax.jit, static_argnames=("task", "solver", "everywhere"))
def solve_chunk(
    data: Data,
    chunk: Chunk,
    held: Held | None,
    *,
    task: Task,
    solver: core.Solver,
    everywhere: NamedSharding | None = None,
) -> tuple[tuple[Array, ...], dict[str, Array]]:
    """The fields of every solution, and each level's sums over the wanted that were solved."""
    level = functools.partial(_solve_level, data, held, task=task, solver=solver)
    if chunk.extension is None:
        solutions, sums = _vmap(level, _BY_LEVEL, chunk)
    else:
        solutions, sums = _in_turn(level, chunk)
    output = tuple(solutions), sums
    return output if everywhere is None else lax.with_sharding_constraint(output, everywhere)


def _in_turn(level: Callable[[Chunk], Output], chunk: Chunk) -> Output:
    """The wanted levels one after another, each started from those below it."""

    def advance(index: Array, state: tuple[Any, Output]) -> tuple[Any, Output]:
        known, item = state[0], _take(chunk, _BY_LEVEL, index)
        start = jax.tree.map(
            lambda base, below: base + jnp.sum(along_rows(item.extension, below) * below, axis=0),
            item.start,
            known,
        )
        solution, _ = output = level(item._replace(start=start))
        solved = (solution.status == core.Status.OK.value)[:, None]
        found = jax.tree.map(
            lambda root, guess: jnp.where(solved & jnp.isfinite(root), root, guess),
            (solution.coef, solution.transformation),
            start,
        )
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), state, (found, output))

    shapes = jax.eval_shape(level, _take(chunk, _BY_LEVEL, 0))
    empty = jax.tree.map(lambda row: jnp.zeros((len(chunk.zetas), *row.shape), row.dtype), shapes)
    count = jnp.sum(chunk.wanted[:, 0], dtype=jnp.int32)
    first = jax.tree.map(jnp.zeros_like, chunk.start), empty
    return lax.fori_loop(jnp.int32(0), count, advance, first)[1]


@functools.partial(jax.jit, static_argnames=("task", "solver"))  # so that it is traced once
def _solve_level(
    data: Data, held: Held | None, level: Chunk, *, task: Task, solver: core.Solver
) -> Output:
    one = functools.partial(_replicate, data, held, task, solver)
    solutions, results = _vmap(one, _BY_DRAW, level)
    counted = level.wanted & (solutions.status == core.Status.OK.value)
    return solutions, {
        name: jnp.sum(jnp.where(along_rows(counted, values), values, 0), axis=0)
        for name, values in results.items()
    }


def _vmap(function: Callable[[Chunk], Output], axes: Chunk, chunk: Chunk) -> Output:
    if len(chunk.wanted) == 1:  # an axis of length one would stop XLA's CPU backend from fusing
        return jax.tree.map(lambda leaf: leaf[None], function(_take(chunk, axes, 0)))
    return jax.vmap(function, (axes,))(chunk)


def _take(chunk: Chunk, axes: Chunk, index: Array | int) -> Chunk:
    return Chunk(
        *(
            field if axis is None else jax.tree.map(lambda leaf: leaf[index], field)
            for field, axis in zip(chunk, axes, strict=True)
        )
    )


def _replicate(
    data: Data, held: Held | None, task: Task, solver: core.Solver, item: Chunk
) -> Output:
    law, design = data.law, data.design

    def estimate(weights: Array, also: dict[str, Array]) -> tuple[Array, core.Solution]:
        error = data.error._replace(cov=also.get("error_slope", data.error.cov))
        x = _covariates(data, error, item)
        if held is None:
            if task.conditional:
                fit = core.conditional_score(
                    design, x, error, weights, start=item.start[0], solver=solver
                )
            else:
                fit = core.solve(law, design, x, weights, start=item.start, solver=solver)
            return fit.coef, fit
        coef = also.get("coef_slope", held.coef)
        if task.conditional:
            levels = conditional_transformation(design, x, error, coef, weights)
            fit = core.Solution(coef, levels, jnp.int32(0), jnp.int32(1))
        else:
            fit = core.solve_transformation(
                law, design, dot(x, coef), weights, start=item.start[1], solver=solver
            )
        return dot(held.functionals, fit.transformation), fit._replace(coef=coef)

    weights = jnp.asarray(data.weights if item.weights is None else item.weights)
    if task.influence:
        also = {"error_slope": data.error.cov} if task.error_slope else {}
        also |= {} if held is None else {"coef_slope": held.coef}
        (slopes, results), fit = gradients(estimate, weights, also)
        results["influence"] = slopes * weights[None]
    else:
        results, fit = {}, estimate(weights, {})[1]
    if task.covariance:
        results["covariance"] = core.sandwich(results["influence"].T, data.cluster)
    if held is not None:
        results["transformation"] = fit.transformation
    finite = jnp.all(jnp.asarray([jnp.isfinite(jnp.sum(value)) for value in results.values()]))
    status = jnp.where(finite | (fit.status != 0), fit.status, core.Status.NOT_FINITE.value)
    carried = fit.transformation[: item.start[1].shape[0]]
    return fit._replace(transformation=carried, status=status), results


def _covariates(data: Data, error: core.MeasurementError, item: Chunk) -> Array:
    if item.rebuilt is None:
        return error.perturb(jnp.asarray(data.x), item.normals, item.zetas)
    if item.rebuilt_slope is None:
        return item.rebuilt
    errors = jnp.sqrt(item.zetas) * error.raw_errors(item.normals)
    tangent = errors - lax.stop_gradient(errors)  # zero, but with the errors' derivative
    return item.rebuilt + jnp.sum(tangent[:, :, None] * item.rebuilt_slope, axis=1)
