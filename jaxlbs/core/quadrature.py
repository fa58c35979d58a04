"""The chance of an outcome, averaged over a normal risk score.

With f(u) = λ(u)^δ·exp(-Λ(u)), this is F(m, v) = E f(m + √v·Z) for a standard normal Z. Its
derivatives need no further integrals. In the logarithmic family f' = (δ - (1 + δr)·λ)·f, so those
in m are moments of λ; and ∂F/∂v is half of ∂²F/∂m², which holds at v = 0 too.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlbs.core.laws import Logarithmic

WIDEST = 10.0
"""The largest √v that is trusted. Up to there log F is good to 1e-6."""

_NODES = 44
_REACH = 6.5  # standard deviations on each side of the integrand's peak
_BEND = 3.0  # the width of f's bend, on the scale of the score
_SPENT = 40.0  # a rise of Λ that leaves nothing to integrate


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def averaged(order: int, r: Array, event: Array, mean: Array, variance: Array) -> list[Array]:
    """log F, and then its first ``order`` derivatives in the mean, each divided by F."""
    return _trapezoid(order, r, event, mean, variance)


@functools.partial(averaged.defjvp, symbolic_zeros=True)
def _averaged_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    found = averaged(order + 2, *primals)
    changes = [jnp.zeros_like(found[0])] * (order + 1)
    for step, move in enumerate(tangents[2:], 1):
        if not isinstance(move, SymbolicZero):
            slopes = [found[k + step] - found[k] * found[step] for k in range(1, order + 1)]
            move = move / step
            changes = [c + s * move for c, s in zip(changes, [found[step], *slopes], strict=True)]
    if not isinstance(tangents[0], SymbolicZero):
        by_r = jax.jvp(lambda r: _trapezoid(order, r, *primals[1:]), primals[:1], tangents[:1])[1]
        changes = [c + more for c, more in zip(changes, by_r, strict=True)]
    return found[: order + 1], changes


def _trapezoid(order: int, r: Array, event: Array, mean: Array, variance: Array) -> list[Array]:
    sd, power = jnp.sqrt(jnp.maximum(variance, 1e-16)), 1 + event * r
    low, high, top = _range(*lax.stop_gradient((r, event, mean, sd)))
    z, width = _nodes(*lax.stop_gradient((r, mean, sd)), low, high)
    u = mean[..., None] + sd[..., None] * z
    cumulative, hazard = Logarithmic(r).tabulate(u, jnp.zeros_like(r))
    mass = width * jnp.exp(
        event[..., None] * u - power[..., None] * cumulative - z**2 / 2 - top[..., None]
    )
    total = mass.sum(axis=-1)
    moments = [(mass * hazard**k).sum(axis=-1) / total for k in range(order + 1)]
    found = [top + jnp.log(total / math.sqrt(2 * math.pi))]
    for left in range(order, 0, -1):
        moments = [(event + k) * moments[k] - (power + k * r) * moments[k + 1] for k in range(left)]
        found.append(moments[0])
    return found


def _nodes(r: Array, mean: Array, sd: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Values of Z and their widths: evenly spaced in asinh, so closest at the bend of f."""
    bend = jnp.clip((1 - jnp.log1p(r) - mean) / sd, low, high)[..., None]
    scale = (_BEND / jnp.maximum(sd, 0.1))[..., None]
    first, last = (jnp.arcsinh((end[..., None] - bend) / scale) for end in (low, high))
    step = (last - first) / (_NODES - 1)
    rise = jnp.exp(first + step * lax.broadcasted_iota(sd.dtype, (*sd.shape, _NODES), sd.ndim))
    return bend + scale / 2 * (rise - 1 / rise), step * scale / 2 * (rise + 1 / rise)


def _range(r: Array, event: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """The range of Z that holds the integrand, and about the logarithm of its peak.

    The peak is where Z = sd·(δ - (1 + δr)·λ). Under PH Lambert's W gives it, and λ < 1 / r.
    """
    r = jnp.maximum(r, 1e-18)
    pull = (1 + event * r) * sd**2
    log = jnp.log1p(
        pull * jnp.exp(jnp.minimum(mean + event * sd**2, math.log(jnp.finfo(sd.dtype).max) / 2))
    )
    lambert = log * (1 - jnp.log1p(log) / (2 + log))
    peak = event * sd - jnp.minimum(lambert, pull / r) / sd
    cumulative = Logarithmic(r).tabulate(mean + sd * peak, jnp.zeros_like(r))[0]
    spent = r * (cumulative + peak**2 / 2 + _SPENT)
    end = (spent + jnp.log(-jnp.expm1(-spent) / r) - mean) / sd
    top = event * (mean + sd * peak) - (1 + event * r) * cumulative - peak**2 / 2
    start = -jnp.sqrt(_REACH**2 - 2 * top)  # since f < 1
    return jnp.maximum(peak - _REACH, start), jnp.minimum(peak + _REACH, end), top
