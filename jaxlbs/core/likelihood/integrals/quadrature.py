"""The mean of an outcome's kernel over a row's unknown link, where there is one cause.

The link u is normal, and a standard normal U that is correlated with it is kept above -cut. So the
mean is F = E[f(u)·1(U > -cut)] for the kernel f, which is one integral over u.

Its derivatives are integrals at the same nodes. A derivative in a covariance is one in each of the
two means (Price's theorem), so none divides by a variance, which may be 0.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.likelihood.integrals import Expansion, log_integral, sum_over_nodes, with_node_axis
from jaxlbs.core.likelihood.outcomes import Kernel, LogChance
from jaxlbs.core.likelihood.triangles import Entry, Vector

WIDEST = 6.0
"""The largest standard deviation of a score that is trusted."""

_NODES = 32
_DROP = 21.0  # the nodes reach to where the log of the integrand has fallen this far
_LEAST_CHANCE = 1e-200
_LINK = 0  # its position among the kernel's arguments


class Skewed(NamedTuple):
    """The law of u."""

    mean: Entry
    variance: Entry
    cut: Entry
    covariance: Entry  # with U


class _Rule(NamedTuple):
    """A derivative of F, as a multiple of one in the kernel's arguments and in the cut."""

    multiple: float
    in_kernel: tuple[int, ...]
    in_cut: int


def log_average(kernel: Kernel, law: Skewed, gaps: Vector) -> Array:
    """log F."""
    return log_integral(_expand, kernel, (law, gaps))


@jax.jit
def _expand(kernel: Kernel, arguments: tuple[Skewed, Vector]) -> Expansion:
    """By the trapezoid rule, over the range in which the integrand counts."""
    kernel = with_node_axis(kernel)
    law, gaps = jax.tree.map(lambda part: part[None], arguments)
    sd = jnp.sqrt(jnp.maximum(law.variance, 1e-14))
    correlation = jnp.clip(law.covariance / sd, -0.9999, 0.9999)
    sharpness = lax.rsqrt(1 - correlation**2)

    def at(z: Array) -> tuple[LogChance, Array]:
        """The kernel at z standard deviations, and the probit of passing the cut there."""
        return kernel.at([law.mean + sd * z], gaps), (law.cut + correlation * z) * sharpness

    def outline(z: Array) -> tuple[Array, Array]:
        """Roughly the log of the whole integrand, and its slope."""
        chance, probit = at(z)
        below = jnp.minimum(probit, 0)
        log = chance.value - z**2 / 2 - below**2 / 2
        slope = sd * chance.derivative(_LINK) - z - below * correlation * sharpness
        return lax.stop_gradient((log, slope))

    top, low, high = _reach(outline, lax.stop_gradient(law.mean))
    step = (high - low) / (_NODES - 1)
    z = low + step * lax.broadcasted_iota(low.dtype, (_NODES, *low.shape[1:]), 0)
    chance, probit = at(z)
    mass = jnp.exp(jnp.minimum(chance.value - z**2 / 2 - top, 400))
    kept = mass * (lax.erfc(-probit / math.sqrt(2)) / 2 + _LEAST_CHANCE)
    density = mass * jnp.exp(-(probit**2) / 2) * sharpness / math.sqrt(2 * math.pi)
    by_order_in_cut = [kept, density, -density * probit * sharpness]
    total = sum_over_nodes(kept)
    relative = _relative_derivatives(chance)

    @functools.cache
    def moment(in_kernel: tuple[int, ...], in_cut: int) -> Array:
        return sum_over_nodes(relative(in_kernel) * by_order_in_cut[in_cut]) / total

    def of_f(*rules: _Rule) -> Array:
        """The derivative of F by all of these rules, over F."""
        in_kernel = sorted(position for rule in rules for position in rule.in_kernel)
        in_cut = sum(rule.in_cut for rule in rules)
        return math.prod(rule.multiple for rule in rules) * moment(tuple(in_kernel), in_cut)

    of_law = Skewed(
        mean=_Rule(1, (_LINK,), 0),
        variance=_Rule(0.5, (_LINK, _LINK), 0),
        cut=_Rule(1, (), 1),
        covariance=_Rule(1, (_LINK,), 1),
    )
    rules = [*of_law, *(_Rule(1, (1 + gap,), 0) for gap in range(len(gaps)))]
    first = {rule: of_f(rule) for rule in rules}
    second = [[of_f(one, other) - first[one] * first[other] for other in rules] for one in rules]
    log = top[0] + jnp.log(total * step[0] / math.sqrt(2 * math.pi))
    return log, list(first.values()), second


def _relative_derivatives(chance: LogChance) -> Callable[[tuple[int, ...]], Entry]:
    """From sorted positions of the kernel's arguments to f's derivative in them, over f.

    It follows from f' = f·(log f)' by Leibniz's rule.
    """

    @functools.cache
    def relative(positions: tuple[int, ...]) -> Entry:
        if not positions:
            return 1.0
        *rest, last = positions
        splits: collections.Counter[tuple[tuple[int, ...], tuple[int, ...]]] = collections.Counter()
        for to_log in itertools.product((True, False), repeat=len(rest)):
            on_log = tuple(itertools.compress(rest, to_log))
            on_f = tuple(
                position for position, taken in zip(rest, to_log, strict=True) if not taken
            )
            splits[on_log, on_f] += 1
        terms = [
            ways * chance.derivative(*on_log, last) * relative(on_f)
            for (on_log, on_f), ways in splits.items()
        ]
        return sum(terms[1:], terms[0])

    return relative


def _reach(outline: Callable[[Array], tuple[Array, Array]], like: Array) -> tuple[Array, ...]:
    """The height of a log integrand's peak, and where on each side it has fallen by `_DROP`."""
    peak = _bisect(lambda z: outline(z)[1] > 0, jnp.zeros_like(like), reach=32, steps=9)
    top, _ = outline(peak)

    def edge(side: Array) -> Array:
        def is_inside(away: Array) -> Array:
            return outline(peak + side * away)[0] > top - _DROP

        away = _bisect(is_inside, jnp.full_like(like, 5), reach=5, steps=5)
        return peak + side * (away + 5 / 32)  # one last step, so as to be outside

    return top, *jax.vmap(edge)(jnp.array([-1, 1], like.dtype))


def _bisect(is_below: Callable[[Array], Array], centre: Array, reach: float, steps: int) -> Array:
    """The point within ``reach`` of the centre at which ``is_below`` turns false."""

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        at, move = state
        return (at + jnp.where(is_below(at), move, -move), move / 2), None

    (point, _), _ = lax.scan(halve, (centre, jnp.asarray(reach / 2, centre.dtype)), length=steps)
    return point
