"""Products, and running sums along the event times, in the forms that XLA runs well."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common.tuning import FEW


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which is not the default on accelerators."""
    if 0 < a.shape[-1] <= FEW and b.ndim <= 2:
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
    if not 0 < x.shape[1] <= FEW:
        return dot(weights, x)
    return jnp.stack([jnp.sum(weights * column) for column in x.T])


def cross(x: Array, y: Array) -> Array:
    """``xᵀ·y``, likewise."""
    if not 0 < x.shape[1] <= FEW:
        return dot(x.T, y)
    return jnp.stack([column_sums(y, column) for column in x.T])


def gram(x: Array, weights: Array) -> Array:
    """``xᵀ·diag(weights)·x``, likewise."""
    if not 0 < x.shape[1] <= FEW:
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


def recurrence(carry: Array, values: Array, *, parallel: bool, reverse: bool = False) -> Array:
    """Solve ``y[k] = carry[k] * y[k - 1] + values[k]``, or with ``y[k + 1]`` if ``reverse``.

    A loop is fastest on the CPU. On an accelerator each step of it would launch a kernel, so
    ``parallel`` takes 2·log₂ K whole-array steps instead.
    """
    carry = along_rows(carry.astype(values.dtype), values)
    if parallel:

        def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
            return first[0] * then[0], then[0] * first[1] + then[1]

        return lax.associative_scan(compose, (carry, values), reverse=reverse)[1]

    def step(total: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        total = item[0] * total + item[1]
        return total, total

    return lax.scan(step, jnp.zeros_like(values[0]), (carry, values), reverse=reverse)[1]


def running_sum(values: Array, *, parallel: bool, reverse: bool = False) -> Array:
    """`recurrence` with a carry of 1, whose loop is lighter."""
    if parallel:
        return lax.associative_scan(jnp.add, values, reverse=reverse)
    first = jnp.zeros_like(values[0])
    return lax.scan(lambda total, value: (total + value,) * 2, first, values, reverse=reverse)[1]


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
