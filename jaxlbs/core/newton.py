"""A damped Newton root-finder with implicit derivatives. The only file that touches jaxopt."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlbs.core.problem import Linearised, Status

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it announces that it is no longer maintained
    from jaxopt.base import IterativeSolver, OptStep


class Step(NamedTuple):
    """A full Newton step from some point."""

    direction: Any
    size: Array  # the most that it moves any score or H, so it has no unit
    merit: Array  # must fall from one point to the next, or the step there is halved
    status: Array


class Root(NamedTuple):
    unknowns: Any
    status: Array
    passes: Array


class _State(NamedTuple):
    iter_num: Array
    error: Array  # the size of the last accepted step
    anchor: Any  # where that step began
    step: Step
    length: Array  # the fraction of it being tried
    radius: Array  # the longest step to trust


@dataclasses.dataclass(eq=False)
class _DampedNewton(IterativeSolver):
    """One pass over the data per iteration: a trial point is judged by the pass that leaves it."""

    propose: Callable[[Any], Step]
    maxiter: int
    tol: float
    jit: bool = False  # the caller compiles

    def init_state(self, init_params: Any) -> _State:
        one = jnp.ones((), jax.tree.leaves(init_params)[0].dtype)
        zeros = jax.tree.map(jnp.zeros_like, init_params)
        step = Step(zeros, one * jnp.nan, one * jnp.inf, jnp.int32(0))
        return _State(jnp.int32(0), one * jnp.inf, init_params, step, one, 3 * one)

    def update(self, params: Any, state: _State) -> OptStep:
        step = self.propose(params)
        rounding = 16 * jnp.finfo(step.size.dtype).eps * jnp.abs(state.step.merit)
        better = (step.merit <= state.step.merit + rounding) | (step.size < 1e-2)
        accept = jnp.isfinite(step.size) & better
        anchor, step = jax.tree.map(
            functools.partial(jnp.where, accept), (params, step), (state.anchor, state.step)
        )
        length = jnp.where(accept, jnp.minimum(1, state.radius / step.size), state.length / 2)
        radius = jnp.where(accept, 1.5 * state.radius, length * step.size)
        length = jnp.where(jnp.isfinite(length), length, 0)
        params = jax.tree.map(lambda at, by: at + length * by, anchor, step.direction)
        return OptStep(params, _State(state.iter_num + 1, step.size, anchor, step, length, radius))

    def run(self, init_params: Any) -> OptStep:
        """As jaxopt's, but without its peeled first iteration, which doubles the compile time."""

        def going(now: OptStep) -> Array:
            hopeful = now.state.step.status != Status.FLAT.value
            return hopeful & (now.state.error > self.tol) & (now.state.iter_num < self.maxiter)

        first = OptStep(init_params, self.init_state(init_params))
        return lax.while_loop(going, lambda now: self.update(*now), first)


def find_root(propose: Callable[[Any], Step], start: Any, max_passes: int) -> Root:
    """Iterate until a step is so small that, once taken, it leaves about its square as error."""
    tolerance = 1e-5 if jax.tree.leaves(start)[0].dtype == jnp.float64 else 1e-3
    unknowns, state = _DampedNewton(propose, max_passes, tolerance).run(start)
    unfinished = jnp.where(
        jnp.isfinite(state.error), Status.NOT_CONVERGED.value, Status.NOT_FINITE.value
    )
    explained = (state.error <= tolerance) | (state.step.status != Status.OK.value)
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
    root = jax.custom_jvp(search)

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
        found = root(*primals)
        leaves, structure = jax.tree.flatten(primals[0])
        moves = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
        moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

        def at(moved: dict[int, Array]) -> Any:
            problem = structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return residual(problem, found.unknowns)

        push = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))[1]
        change = linearise(primals[0], found.unknowns).solve(push)
        still = np.zeros((), jax.dtypes.float0)
        return found, Root(jax.tree.map(jnp.negative, change), still, still)

    root.defjvp(differentiate, symbolic_zeros=True)
    return root
