"""Newton's method with damping, as a jaxopt solver. The only file that touches jaxopt."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common.silence import filtered
from jaxlbs.core.solvers.problem import Status, Step


@functools.cache
def _jaxopt() -> Any:
    """It takes half a second to import, and a process that loads its programs never needs it."""
    with filtered("ignore"):  # it announces that it is no longer maintained
        from jaxopt import base
    return base


def damped_newton(propose: Callable[[Any], Step], maxiter: int, tol: float) -> Any:
    """The jaxopt solver that takes the steps of ``propose``."""
    return type("DampedNewton", (_Damping, _jaxopt().IterativeSolver), {})(propose, maxiter, tol)


class _State(NamedTuple):
    iter_num: Array
    error: Array  # the size of the last accepted step
    anchor: Any  # where that step began
    step: Step
    length: Array  # the fraction of it being tried
    radius: Array  # the longest step to trust


@dataclasses.dataclass(eq=False)
class _Damping:
    """One pass over the data per iteration: a trial point is judged by the pass that leaves it."""

    propose: Callable[[Any], Step]
    maxiter: int
    tol: float
    jit: bool = False  # the caller compiles

    def init_state(self, init_params: Any) -> _State:
        # Under vmap an empty sum is batched from the start, which saves tracing the loop again.
        zero = jnp.sum(jax.tree.leaves(init_params)[0].ravel()[:0])
        one = zero + 1
        count = zero.astype(jnp.int32)
        zeros = jax.tree.map(lambda leaf: jnp.broadcast_to(zero, leaf.shape), init_params)
        step = Step(zeros, one * jnp.nan, one * jnp.inf, count)
        return _State(count, one * jnp.inf, init_params, step, one, 3 * one)

    def update(self, params: Any, state: _State) -> Any:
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
        state = _State(state.iter_num + 1, step.size, anchor, step, length, radius)
        return _jaxopt().OptStep(params, state)

    def run(self, init_params: Any) -> Any:
        """As jaxopt's, but without its peeled first iteration, which doubles the compile time."""

        def going(now: Any) -> Array:
            hopeful = now.state.step.status != Status.FLAT.value
            return hopeful & (now.state.error > self.tol) & (now.state.iter_num < self.maxiter)

        first = _jaxopt().OptStep(init_params, self.init_state(init_params))
        return lax.while_loop(going, lambda now: self.update(*now), first)
