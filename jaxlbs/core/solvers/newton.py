"""Roots of the estimating equations, and their implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlbs.core.solvers.damping import damped_newton
from jaxlbs.core.solvers.problem import Linearised, Status, Step


class Root(NamedTuple):
    unknowns: Any
    status: Array
    passes: Array


def tolerance(dtype: Any) -> float:
    """A Newton step so small that, once taken, it leaves about its square as error."""
    return 1e-5 if dtype == jnp.float64 else 1e-3


def find_root(propose: Callable[[Any], Step], start: Any, max_passes: int) -> Root:
    small = tolerance(jax.tree.leaves(start)[0].dtype)
    unknowns, state = damped_newton(propose, max_passes, small).run(start)
    unfinished = jnp.where(
        jnp.isfinite(state.error), Status.NOT_CONVERGED.value, Status.NOT_FINITE.value
    )
    explained = (state.error <= small) | (state.step.status != Status.OK.value)
    status = jnp.where(explained, state.step.status, unfinished.astype(jnp.int32))
    return Root(unknowns, status, state.iter_num)


def implicit_root(
    search: Callable[[Any, Any], Root],
    residual: Callable[[Any, Any], Any],
    linearise: Callable[[Any, Any], Linearised],
) -> Callable[[Any, Any], Root]:
    """``search(problem, start)``, differentiable to any order and in either mode.

    The derivative is ``-J⁻¹·∂residual``, by autodiff of the residual and a direct solve; no
    iteration is differentiated. jaxopt's own rule is reverse mode only and solves by conjugate
    gradients, which an ill-conditioned system defeats.
    """
    root = jax.custom_jvp(jax.jit(search))  # jit, so that the derivative does not trace it again

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
        found = root(*primals)
        leaves, structure = jax.tree.flatten(primals[0])
        moves = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
        moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

        def at(moved: dict[int, Array]) -> Any:
            placed = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
            return residual(jax.tree.unflatten(structure, placed), found.unknowns)

        push = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))[1]
        # The solve is linear, so it is its own jvp. JAX 0.7 can transpose its scan only as such.
        solve = linearise(primals[0], found.unknowns).solve
        change = jax.jvp(solve, (jax.tree.map(jnp.zeros_like, found.unknowns),), (push,))[1]
        still: Any = np.zeros((), jax.dtypes.float0)
        return found, Root(jax.tree.map(jnp.negative, change), still, still)

    root.defjvp(differentiate, symbolic_zeros=True)
    return root
