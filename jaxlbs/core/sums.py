"""Products, and running sums along the event times, in the forms that XLA runs well."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common import tuning
from jaxlbs.core.platform import are_few


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default on accelerators."""
    if are_few(a.shape[-1]) and b.ndim <= 2:
        parts = [
            a[..., j] * b[j]
            if b.ndim == 1
            else a[..., j, None] * lax.broadcast_to_rank(b[j], a.ndim)
            for j in range(len(b))
        ]
        return sum(parts[1:], parts[0])
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def column_sums(x: Array, weights: Array) -> Array:
    """``weights·x``. A sum for each entry runs sooner than `dot`, and compiles more slowly."""
    if not are_few(x.shape[1]):
        return dot(weights, x)
    return jnp.stack([jnp.sum(weights * column) for column in x.T])


def cross(x: Array, y: Array) -> Array:
    """``xᵀ·y``, likewise."""
    if not are_few(x.shape[1]):
        return dot(x.T, y)
    return jnp.stack([column_sums(y, column) for column in x.T])


def gram(x: Array, weights: Array) -> Array:
    """``xᵀ·diag(weights)·x``, likewise."""
    if not are_few(x.shape[1]):
        return dot(x.T * weights[None], x)
    entry = functools.cache(lambda i, j: jnp.sum(weights * x[:, i] * x[:, j]))
    columns = range(x.shape[1])
    return jnp.stack([jnp.stack([entry(*sorted((i, j))) for j in columns]) for i in columns])


def sum_rows(values: Array) -> Array:
    """The sum along a short first axis, written out so that it fuses with its neighbours."""
    first, *rest = jnp.unstack(values)
    return sum(rest, first)


def along_rows(vector: Array, like: Array) -> Array:
    """``vector`` with trailing axes added, so that it broadcasts against ``like``."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def take(values: Array, indices: Array) -> Array:
    """``values[indices]`` for indices known to be in range, which saves a check of each."""
    return (
        jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def previous(values: Array) -> Array:
    """``values[k - 1]`` at k, and 0 at the front."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def following(values: Array) -> Array:
    """``values[k + 1]`` at k, and 0 at the back."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def net_totals(
    size: int, values: Array, added_at: Array, taken_at: Array | None, *, parallel: bool
) -> Array:
    """Totals in so many slots. Each value is added to one slot, and taken away from another.

    A slot past the last is ignored.
    """
    totals = jnp.zeros((size, *values.shape[1:]), values.dtype)
    if not parallel:
        totals = totals.at[added_at].add(values, mode="drop")
        return totals if taken_at is None else totals.at[taken_at].add(-values, mode="drop")
    # On a GPU a second scatter, of the negated values, takes several times as long as the first.
    slots = added_at
    if taken_at is not None:
        slots = jnp.concatenate([added_at, taken_at])
        values = jnp.concatenate([values, -values])
    # Under vmap this zero gives each replicate slots of its own, so that threads go along its rows.
    zero = jnp.sum(lax.stop_gradient(values)[:0]).astype(slots.dtype)
    return totals.at[slots + zero].add(values, mode="drop")


def recurrence(carry: Array, values: Array, *, parallel: bool, reverse: bool = False) -> Array:
    """Solve ``y[k] = carry[k] * y[k - 1] + values[k]``, or with ``y[k + 1]`` if ``reverse``.

    A loop is fastest on the CPU. On an accelerator each step of it would launch a kernel, so
    ``parallel`` takes a few whole-array steps instead.
    """
    carry = along_rows(carry.astype(values.dtype), values)
    if parallel:
        return _parallel_recurrence(carry, values, reverse)

    def step(total: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        total = item[0] * total + item[1]
        return total, total

    return lax.scan(step, jnp.zeros_like(values[0]), (carry, values), reverse=reverse)[1]


def running_sum(values: Array, *, parallel: bool, reverse: bool = False) -> Array:
    """`recurrence` with a carry of 1, whose loop is lighter."""
    if parallel:
        return _parallel_recurrence(None, values, reverse)
    first = jnp.zeros_like(values[0])
    return lax.scan(lambda total, value: (total + value,) * 2, first, values, reverse=reverse)[1]


@functools.partial(jax.jit, static_argnames="reverse")
def _parallel_recurrence(carry: Array | None, values: Array, reverse: bool) -> Array:
    """It is the solve of a bidiagonal system, so its transpose is the recurrence the other way."""
    before, after = (following, previous) if reverse else (previous, following)

    def system(y: Array) -> Array:
        return y - (before(y) if carry is None else carry * before(y))

    def solve(_: object, right: Array) -> Array:
        return _by_blocks(carry, right, reverse)

    def solve_transposed(_: object, right: Array) -> Array:
        return _by_blocks(None if carry is None else after(carry), right, not reverse)

    return lax.custom_linear_solve(system, values, solve, solve_transposed)


def _by_blocks(carry: Array | None, values: Array, reverse: bool) -> Array:
    """Solve the recurrence between the ends of short blocks, and then within each block."""
    size = tuning.SCAN_BLOCK
    if len(values) <= 1:
        return values

    def in_blocks(part: Array) -> Array:
        padded = jnp.pad(part, [(0, -len(part) % size)] + [(0, 0)] * (part.ndim - 1))
        return padded.reshape(len(padded) // size, size, *part.shape[1:])

    # Without barriers XLA fuses the levels into one kernel, which works each value out many times.
    carry, values = lax.optimization_barrier((carry, values))
    blocks = in_blocks(values)
    carries = None if carry is None else in_blocks(carry)
    steps = range(size)[::-1] if reverse else range(size)

    def stepped(y: Array, step: int) -> Array:
        return (y if carries is None else carries[:, step, None] * y) + blocks[:, step, None]

    ends = functools.reduce(stepped, steps, jnp.zeros_like(blocks[:, :1]))[:, 0]
    across = None if carries is None else math.prod(jnp.unstack(carries, axis=1))
    ends = lax.optimization_barrier(_by_blocks(across, ends, reverse))  # type: ignore[arg-type]

    solved = (following(ends) if reverse else previous(ends))[:, None]
    place = along_rows(jnp.arange(size)[None], blocks)
    for step in steps:
        is_reached = place <= step if reverse else place >= step
        solved = jnp.where(is_reached, stepped(solved, step), solved)
    return solved.reshape(len(blocks) * size, *values.shape[1:])[: len(values)]


def split_for_summing(values: Array) -> tuple[Array, Array]:
    """``values`` as coarse + fine, where sums of coarse down a column are exact in any order.

    The coarse part lies on a grid that no partial sum can leave, so whatever is added and later
    taken away cancels without trace. Only the much smaller fine part is rounded.
    """
    frozen = lax.stop_gradient(values)
    info = jnp.finfo(values.dtype)
    total = jnp.maximum(jnp.sum(jnp.abs(frozen), axis=0, keepdims=True), info.tiny / info.eps)
    grid = jnp.ldexp(jnp.full_like(total, info.eps), jnp.frexp(total)[1] + 1)
    coarse = jnp.round(frozen / grid) * grid
    return coarse, values - coarse
