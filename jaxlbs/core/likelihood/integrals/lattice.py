"""The mean of an outcome's kernel over the true values, where there are several causes.

Each cause has a risk score of its own, so the integral is over the covariates themselves: d
standard normals z, on an even lattice within a ball. Each link is linear in z, and so is the
argument of the probit that skews the covariates' law. A *line* is such a function's value at z = 0,
and then its d slopes.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.common.arrays import Floats
from jaxlbs.core.likelihood.integrals import Expansion, log_integral, sum_over_nodes, with_node_axis
from jaxlbs.core.likelihood.integrals.quadrature import WIDEST
from jaxlbs.core.likelihood.outcomes import Kernel
from jaxlbs.core.likelihood.triangles import Entry, Triangle, Vector, inner

STEPS = {1: 0.35, 2: 0.55, 3: 0.8}
"""The lattice's spacing, by its dimensions. There can be no more of them."""
_RADII = {1: 7.0, 2: 5.8, 3: 5.3}
_WIDEST_STEP = 1.3  # the most that a link may change between nodes: a relative error of about 5e-4


class _Arguments(NamedTuple):
    links: list[Vector]  # a line for each cause
    gaps: Vector
    probit: Vector  # a line


def line(known: Array, coef: Vector, mean: Vector, root: Triangle) -> Vector:
    """The line of ``known`` plus ``coef`` times the true values, which are ``mean + root·z``."""
    slopes = [inner(coef[k:], [row[k] for row in root[k:]]) for k in range(len(root))]
    return [known + inner(coef, mean), *slopes]


def log_average(kernel: Kernel, links: list[Vector], gaps: Vector, probit: Vector) -> Array:
    """The log of the mean of Φ(probit) times the kernel."""
    return log_integral(_expand, kernel, _Arguments(links, gaps, probit))


def widest(links: list[Vector]) -> Array:
    """The largest variance of these lines, on a scale on which `WIDEST` is the limit here too."""
    variances = [inner(slopes, slopes) for _, *slopes in links]
    coarseness = WIDEST * STEPS[len(links[0]) - 1] / _WIDEST_STEP
    return functools.reduce(jnp.maximum, variances) * coarseness**2


def size(dimensions: int) -> int:
    """How many nodes there are."""
    return len(ball(dimensions, STEPS[dimensions], _RADII[dimensions]))


@functools.cache
def ball(dimensions: int, step: float, radius: float) -> Floats:
    """The points (size, dimensions) of an even lattice that lie within a ball."""
    reach = int(radius / step)
    grid = itertools.product(range(-reach, reach + 1), repeat=dimensions)
    points = step * np.array(list(grid))
    return points[np.linalg.norm(points, axis=1) <= radius]


@jax.jit
def _expand(kernel: Kernel, arguments: _Arguments) -> Expansion:
    kernel, (links, gaps, probit) = with_node_axis((kernel, arguments))
    dimensions = len(probit) - 1
    nodes = ball(dimensions, STEPS[dimensions], _RADII[dimensions])
    log_density = -np.sum(nodes**2, axis=1, keepdims=True) / 2
    log_weights = log_density - np.log(np.exp(log_density).sum())
    basis = [1.0, *(z[:, None] for z in nodes.T)]

    chance = kernel.at([inner(link, basis) for link in links], gaps)
    t = jnp.maximum(inner(probit, basis), -30)
    kept = lax.erfc(-t / np.sqrt(2)) / 2
    mills = jnp.exp(-(t**2) / 2) / (np.sqrt(2 * np.pi) * kept)
    log = chance.value + log_weights
    top = lax.stop_gradient(log.max(axis=0, keepdims=True))
    mass = jnp.exp(log - top) * kept
    total = sum_over_nodes(mass)

    # The log integrand's derivatives, in the kernel's arguments and then in the probit's.
    in_probit = len(links) + len(gaps)

    def slope(a: int) -> Entry:
        return mills if a == in_probit else chance.derivative(a)

    def bend(a: int, b: int) -> Entry:
        if in_probit in (a, b):
            return -mills * (t + mills) if a == b else 0
        return chance.derivative(a, b)

    # Each leaf of the arguments moves one of those, by a multiple that depends on the node.
    leaves = [(a, z) for a in range(len(links)) for z in basis]
    leaves += [(a, 1.0) for a in range(len(links), in_probit)]
    leaves += [(in_probit, z) for z in basis]
    first = [sum_over_nodes(mass * slope(a) * z) / total for a, z in leaves]

    @functools.cache
    def second(i: int, j: int) -> Array:
        a, z = leaves[i]
        b, y = leaves[j]
        both = slope(a) * slope(b) + bend(a, b)
        return sum_over_nodes(mass * both * (z * y)) / total - first[i] * first[j]

    span = range(len(leaves))
    hessian = [[second(min(i, j), max(i, j)) for j in span] for i in span]
    return top[0] + jnp.log(total), first, hessian
