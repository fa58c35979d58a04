"""Newton's method with damping, as a jaxopt solver. The only file that touches jaxopt."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.problem import Status, Step

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it announces that it is no longer maintained
    from jaxopt.base import IterativeSolver, OptStep


class _State(NamedTuple):
    iter_num: Array
    error: Array  # the size of the last accepted step
    anchor: Any  # where that step began
    step: Step
    length: Array  # the fraction of it being tried
    radius: Array  # the longest step to trust


@dataclasses.dataclass(eq=False)
class DampedNewton(IterativeSolver):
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
