"""The compiled program: one vmapped solve of a chunk of replicates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxlbs import core
from jaxlbs.core.solvers.problem import sum_solved
from jaxlbs.core.sums import along_rows, sum_rows
from jaxlbs.execution.packing import Data
from jaxlbs.execution.store import stored


class Chunk(NamedTuple):
    """W draws at each of L zetas. One replicate gets the same without those two axes."""

    zeta: Any  # (L,)
    by_draw: Any  # arrays (W, ...) by name
    by_replicate: Any  # arrays (L, W, ...) by name
    wanted: Any  # (L, W); the rest only fill the shape
    start: Any  # β (L, W, p) and H (L, W, K), with K = 0 under PH, and W = 1 if the draws share it
    extension: Any  # (L, L) what each ζ adds to its start from those below; None: all at once


class Output(NamedTuple):
    """The solution, arrays to be summed over the draws, and arrays wanted of every replicate."""

    solution: core.Solution
    sums: dict[str, Array]
    each: dict[str, Array]


Replicate = Callable[[Data, Any, Chunk, core.Solver], Output]
"""Solves one replicate. It is hashable, with a stable repr."""

DRAW_AXES = Chunk(zeta=None, by_draw=0, by_replicate=1, wanted=1, start=1, extension=None)
_BY_ZETA = Chunk(0, None, 0, 0, 0, 0)
_BY_DRAW = Chunk(None, 0, 0, 0, 0, None)


@stored
@functools.partial(jax.jit, static_argnames=("replicate", "solver", "group", "everywhere"))
def solve_chunk(
    data: Data,
    chunk: Chunk,
    shared: Any,
    *,
    replicate: Replicate,
    solver: core.Solver,
    group: int | None = None,
    everywhere: NamedSharding | None = None,
) -> Output:
    """Every replicate's output, with each ζ's sums taken over the wanted that were solved."""
    at_zeta = functools.partial(_solve_draws, data, shared, replicate=replicate, solver=solver)
    shape = chunk.wanted.shape
    start = tuple(jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in chunk.start)
    chunk = chunk._replace(start=start)
    if chunk.extension is None:
        output = _vmap(at_zeta, _BY_ZETA, chunk)
    elif group is None or group >= chunk.wanted.shape[1]:
        output = _in_turn(at_zeta, chunk)
    else:
        output = _in_groups(functools.partial(_in_turn, at_zeta), chunk, group)
    return output if everywhere is None else lax.with_sharding_constraint(output, everywhere)


def _in_groups(solve: Callable[[Chunk], Output], chunk: Chunk, size: int) -> Output:
    """So many draws at a time, where ``size`` divides their number."""

    def solve_from(first: Array) -> Output:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return solve(_along(cut, chunk, DRAW_AXES))

    firsts = jnp.arange(0, chunk.wanted.shape[1], size, dtype=jnp.int32)
    solution, sums, each = lax.map(solve_from, firsts)
    solution, each = jax.tree.map(lambda leaf: jnp.hstack(jnp.unstack(leaf)), (solution, each))
    return Output(solution, jax.tree.map(sum_rows, sums), each)


def _in_turn(at_zeta: Callable[[Chunk], Output], chunk: Chunk) -> Output:
    """The wanted zetas one after another, each started from those below it."""

    def advance(index: Array, state: tuple[Any, Output]) -> tuple[Any, Output]:
        known, item = state[0], _take(chunk, _BY_ZETA, index)
        start = jax.tree.map(
            lambda base, below: base + sum_rows(along_rows(item.extension, below) * below),
            item.start,
            known,
        )
        solution, *_ = output = at_zeta(item._replace(start=start))
        solved = (solution.status == core.Status.OK.value)[:, None]
        found = jax.tree.map(
            lambda root, guess: jnp.where(solved & jnp.isfinite(root), root, guess),
            (solution.coef, solution.transformation),
            start,
        )
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), state, (found, output))

    shapes = jax.eval_shape(at_zeta, _take(chunk, _BY_ZETA, 0))
    empty = jax.tree.map(lambda row: jnp.zeros((len(chunk.zeta), *row.shape), row.dtype), shapes)
    count = jnp.sum(chunk.wanted[:, 0], dtype=jnp.int32)
    first = jax.tree.map(jnp.zeros_like, chunk.start), empty
    return lax.fori_loop(jnp.int32(0), count, advance, first)[1]


@functools.partial(jax.jit, static_argnames=("replicate", "solver"))  # so that it is traced once
def _solve_draws(
    data: Data, shared: Any, draws: Chunk, *, replicate: Replicate, solver: core.Solver
) -> Output:
    def one(item: Chunk) -> Output:
        fit, results, each = replicate(data, shared, item, solver)
        finite = jnp.all(jnp.asarray([jnp.isfinite(jnp.sum(value)) for value in results.values()]))
        status = jnp.where(finite | (fit.status != 0), fit.status, core.Status.NOT_FINITE.value)
        carried = fit.transformation[: item.start[1].shape[0]]
        return Output(fit._replace(transformation=carried, status=status), results, each)

    solutions, results, each = _vmap(one, _BY_DRAW, draws)
    counted = draws.wanted & (solutions.status == core.Status.OK.value)
    return Output(
        solutions, {name: sum_solved(values, counted) for name, values in results.items()}, each
    )


def _vmap(function: Callable[[Chunk], Output], axes: Chunk, chunk: Chunk) -> Output:
    if len(chunk.wanted) == 1:  # an axis of length one would stop XLA's CPU backend from fusing
        return jax.tree.map(lambda leaf: leaf[None], function(_take(chunk, axes, 0)))
    return jax.vmap(function, (axes,))(chunk)


def _take(chunk: Chunk, axes: Chunk, index: Array | int) -> Chunk:
    return _along(lambda leaf, axis: leaf[index], chunk, axes)


def _along(function: Callable[..., Array], chunk: Chunk, axes: Chunk) -> Chunk:
    """``function(array, axis=axis)`` of each field's arrays, unless its axis is None."""
    return Chunk(
        *(
            field if axis is None else jax.tree.map(functools.partial(function, axis=axis), field)
            for field, axis in zip(chunk, axes, strict=True)
        )
    )
