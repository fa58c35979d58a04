"""The mean of an outcome's kernel over a skewed normal law: of one score, or of the true values.

Each integral gives its own gradient and Hessian from the same nodes. That is several times as fast
as autodiff through the nodes, and stays exact where a variance is 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlbs.core.likelihood.outcomes import Kernel
from jaxlbs.core.likelihood.triangles import inner

Expansion = tuple[Array, list[Array], list[list[Array]]]
"""A log integral, with its gradient and its Hessian in the leaves of its arguments."""


def log_integral(
    expand: Callable[[Kernel, Any], Expansion], kernel: Kernel, arguments: Any
) -> Array:
    """The value of ``expand``, whose own derivatives autodiff then uses.

    Derivatives in the kernel, such as in r, and those of third order go through the nodes.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def up_to(order: int, kernel: Kernel, arguments: Any) -> tuple:
        return expand(kernel, arguments)[: order + 1]

    @functools.partial(up_to.defjvp, symbolic_zeros=True)
    def _(order: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        moves = jax.tree.map(_written_out, tangents)
        kernel_moves = any(type(move) is not SymbolicZero for move in jax.tree.leaves(tangents[0]))
        if order == 2 or kernel_moves:
            return jax.jvp(lambda *given: expand(*given)[: order + 1], primals, moves)
        expansion = up_to(order + 1, *primals)
        direction = jax.tree.leaves(moves[1])
        changes = [inner(expansion[1], direction)]
        if order == 1:
            changes.append([inner(row, direction) for row in expansion[2]])
        return expansion[:-1], tuple(changes)

    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
    by_row = jax.tree.map(lambda part: jnp.broadcast_to(part, shape), arguments)
    return up_to(0, kernel, by_row)[0]


def _written_out(move: Any) -> Array:
    return jnp.zeros(move.shape, move.dtype) if type(move) is SymbolicZero else move


def with_node_axis(tree: Any) -> Any:
    """Each array by row with a first axis of length 1, along which the nodes will lie."""
    return jax.tree.map(lambda part: part[None] if jnp.ndim(part) else part, tree)


def sum_over_nodes(values: Array) -> Array:
    """The sum along the first axis, as a product: XLA's own sum is slower."""
    return jnp.tensordot(jnp.ones(len(values), values.dtype), values, axes=1)
