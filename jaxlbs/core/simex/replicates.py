"""The batched solve of SIMEX: any estimator, mapped over a chunk of draws and zetas.

`core.simex` gives it all of its replicates at once. `jaxlbs.fit` gives it one chunk after another,
each cut to fit a cache or a device.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.solvers.problem import Solution, Solver, Status, sum_solved
from jaxlbs.core.sums import along_rows, sum_rows


class Chunk(NamedTuple):
    """W draws at each of L zetas. One replicate gets the same without those two axes.

    Attributes:
        zeta: (L,).
        by_draw, by_replicate: Arrays by name, (W, ...) and (L, W, ...).
        wanted: (L, W). The other replicates only fill the shape.
        start: β (L, W, p), and what else the estimator starts from, (L, W, K). An axis of length 1
            stands for all.
        extension: (L, L), what each ζ adds to its start from the solutions below it. Without it
            the zetas are solved all at once.
    """

    zeta: AnyArray
    by_draw: Any
    by_replicate: Any
    wanted: AnyArray
    start: Any
    extension: AnyArray | None


class Output(NamedTuple):
    """The solution, arrays to be summed over the draws, and arrays wanted of every replicate."""

    solution: Solution
    sums: dict[str, Array]
    each: dict[str, Array]


Replicate = Callable[[Any, Any, Chunk, Solver], Output]
"""An estimator. It solves one replicate, given the data and whatever else all replicates share.

It is static, so it must be hashable, and have a stable repr.
"""

DRAW_AXES = Chunk(zeta=None, by_draw=0, by_replicate=1, wanted=1, start=1, extension=None)
_BY_ZETA = Chunk(zeta=0, by_draw=None, by_replicate=0, wanted=0, start=0, extension=0)
_BY_DRAW = Chunk(zeta=None, by_draw=0, by_replicate=0, wanted=0, start=0, extension=None)


@functools.partial(jax.jit, static_argnames=("replicate", "solver", "group", "everywhere"))
def solve_chunk(
    data: Any,
    chunk: Chunk,
    shared: Any,
    *,
    replicate: Replicate,
    solver: Solver,
    group: int | None = None,
    everywhere: NamedSharding | None = None,
) -> Output:
    """Every replicate's output, with each ζ's sums taken over the wanted that were solved.

    Args:
        group: If the zetas go in turn, how many draws go up them together. By default, all.
        everywhere: With several devices, the sharding that gives each of them the results.
    """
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
    """Solve so many draws at a time, where ``size`` divides their number."""

    def solve_from(first: Array) -> Output:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return solve(_along(cut, chunk, DRAW_AXES))

    firsts = jnp.arange(0, chunk.wanted.shape[1], size, dtype=jnp.int32)
    solution, sums, each = lax.map(solve_from, firsts)
    solution, each = jax.tree.map(lambda leaf: jnp.hstack(jnp.unstack(leaf)), (solution, each))
    return Output(solution, jax.tree.map(sum_rows, sums), each)


def _in_turn(at_zeta: Callable[[Chunk], Output], chunk: Chunk) -> Output:
    """Solve the wanted zetas one after another, each started from those below it."""

    def advance(index: Array, state: tuple[Any, Output]) -> tuple[Any, Output]:
        item = _take(chunk, _BY_ZETA, index)

        def extended(base: Array, below: Array) -> Array:
            return base + sum_rows(along_rows(jnp.asarray(item.extension), below) * below)

        start = jax.tree.map(extended, item.start, state[0])
        output = at_zeta(item._replace(start=start))
        solved = (output.solution.status == Status.OK.value)[:, None]
        roots = jax.tree.map(
            lambda root, guess: jnp.where(solved & jnp.isfinite(root), root, guess),
            (output.solution.coef, output.solution.transformation),
            start,
        )
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), state, (roots, output))

    shapes = jax.eval_shape(at_zeta, _take(chunk, _BY_ZETA, 0))
    empty = jax.tree.map(lambda row: jnp.zeros((len(chunk.zeta), *row.shape), row.dtype), shapes)
    count = jnp.sum(chunk.wanted[:, 0], dtype=jnp.int32)
    no_roots = jax.tree.map(jnp.zeros_like, chunk.start)
    _, outputs = lax.fori_loop(jnp.int32(0), count, advance, (no_roots, empty))
    return outputs


@functools.partial(jax.jit, static_argnames=("replicate", "solver"))  # so that it is traced once
def _solve_draws(
    data: Any, shared: Any, draws: Chunk, *, replicate: Replicate, solver: Solver
) -> Output:
    def solve(item: Chunk) -> Output:
        fit, sums, each = replicate(data, shared, item, solver)
        finite = jnp.all(jnp.asarray([jnp.isfinite(jnp.sum(value)) for value in sums.values()]))
        status = jnp.where(finite | (fit.status != 0), fit.status, Status.NOT_FINITE.value)
        carried = fit.transformation[: item.start[1].shape[0]]  # no more than a start needs
        return Output(fit._replace(transformation=carried, status=status), sums, each)

    solutions, by_draw, each = _vmap(solve, _BY_DRAW, draws)
    counted = draws.wanted & (solutions.status == Status.OK.value)
    sums = {name: sum_solved(values, counted) for name, values in by_draw.items()}
    return Output(solutions, sums, each)


def _vmap(function: Callable[[Chunk], Output], axes: Chunk, chunk: Chunk) -> Output:
    if len(chunk.wanted) == 1:  # an axis of length one would stop XLA's CPU backend from fusing
        return jax.tree.map(lambda leaf: leaf[None], function(_take(chunk, axes, 0)))
    return jax.vmap(function, (axes,))(chunk)


def _take(chunk: Chunk, axes: Chunk, index: Array | int) -> Chunk:
    return _along(lambda leaf, axis: leaf[index], chunk, axes)


def _along(function: Callable[..., Array], chunk: Chunk, axes: Chunk) -> Chunk:
    """Apply ``function(array, axis=axis)`` to each field's arrays, unless its axis is None."""
    fields = [
        field if axis is None else jax.tree.map(functools.partial(function, axis=axis), field)
        for field, axis in zip(chunk, axes, strict=True)
    ]
    return Chunk(*fields)
