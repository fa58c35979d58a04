"""The chance of a row's outcome under several causes, averaged over its unknown covariates.

Each cause has a risk score of its own, so the integral is over the covariates themselves: d
standard normals z, on an even lattice within a ball. Each score is linear in z, and so is the
argument of the probit that skews the covariates' law.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlbs.core.laws import Logarithmic
from jaxlbs.core.likelihood.covariates import Triangle, Vector, inner
from jaxlbs.core.likelihood.integrals.quadrature import differentiable

STEPS = {1: 0.35, 2: 0.55, 3: 0.8}
"""The lattice's spacing, by its dimensions. There can be no more of them."""
WIDEST_STEP = 1.3
"""The most that a score may change from node to node: a relative error of about 5e-4."""
_RADII = {1: 7.0, 2: 5.8, 3: 5.3}


class Linear(NamedTuple):
    """The arguments of the integral. A line is its value at z = 0, and then its d slopes."""

    scores: list[Vector]  # a line for each cause: its score plus its H at exit
    gaps: Vector  # each cause's H at entry less its H at exit
    probit: Vector  # a line


def log_average(r: Array, events: Array, at: Linear) -> Array:
    """log E[Φ(probit)·Π f], with f as in `quadrature` for each cause's row of ``events``."""
    return differentiable(_sum)(r, events, at)


def cholesky(cov: Triangle) -> Triangle:
    """The lower factor of a covariance that may be singular, as a validated row's is."""
    root: Triangle = []
    for j, row in enumerate(cov):
        root.append([])
        for k in range(j):
            root[j].append((row[k] - inner(root[j], root[k])) / root[k][k])
        root[j].append(jnp.sqrt(jnp.maximum(row[j] - inner(root[j], root[j]), 0) + 1e-9))
    return root


def size(d: int) -> int:
    """How many nodes there are in so many dimensions."""
    return len(_nodes(d)[1])


@functools.cache
def _nodes(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (d, N), and the logarithms of their weights."""
    reach = int(_RADII[d] / STEPS[d])
    z = STEPS[d] * np.array(list(itertools.product(range(-reach, reach + 1), repeat=d)))
    z = z[np.linalg.norm(z, axis=1) <= _RADII[d]]
    log_density = -np.sum(z**2, axis=1) / 2
    return z.T, log_density - np.log(np.exp(log_density).sum())


@jax.jit
def _sum(r: Array, events: Array, at: Linear) -> tuple[Array, list, list]:
    """The log of the integral, with its gradient and Hessian in the leaves of ``at``."""
    nodes, log_weights = _nodes(len(at.probit) - 1)
    basis = [1.0, *(z[:, None] for z in nodes)]
    at = jax.tree.map(lambda part: part[None], at)
    log, causes = jnp.asarray(log_weights)[:, None], range(len(at.gaps))
    # The derivatives of the log integrand in each cause's score and gap, and in the probit.
    slope, bend = {}, {}
    for c, event, line, gap in zip(causes, events[:, None], at.scores, at.gaps, strict=True):
        u, power = jnp.minimum(inner(line, basis), 100), 1 + event * r
        (at_exit, exit_rate), (at_entry, entry_rate) = (
            Logarithmic(r).tabulate(u, height) for height in (jnp.zeros_like(gap), gap)
        )
        log = log + event * u - power * at_exit + at_entry
        slope["score", c], slope["gap", c] = event - power * exit_rate + entry_rate, entry_rate
        of_entry = entry_rate * (1 - r * entry_rate)
        bend["score", "score", c] = of_entry - power * exit_rate * (1 - r * exit_rate)
        bend["score", "gap", c] = bend["gap", "gap", c] = of_entry
    t = jnp.maximum(inner(at.probit, basis), -30)
    chance = lax.erfc(-t / np.sqrt(2)) / 2
    slope["probit", -1] = mills = jnp.exp(-(t**2) / 2) / (np.sqrt(2 * np.pi) * chance)
    bend["probit", "probit", -1] = -mills * (t + mills)

    top = lax.stop_gradient(log.max(axis=0, keepdims=True))
    mass = jnp.exp(log - top) * chance
    add_up = functools.partial(jnp.tensordot, jnp.ones(len(log), log.dtype), axes=1)
    total = add_up(mass)
    leaves = [("score", c, z) for c in causes for z in basis] + [("gap", c, 1.0) for c in causes]
    leaves += [("probit", -1, z) for z in basis]
    first = [add_up(mass * slope[kind, c] * z) / total for kind, c, z in leaves]

    @functools.cache
    def second(a: int, b: int) -> Array:
        (kind, c, z), (other, k, y) = leaves[a], leaves[b]
        both = slope[kind, c] * slope[other, k] + (bend[kind, other, c] if c == k else 0)
        return add_up(mass * both * (z * y)) / total - first[a] * first[b]

    span = range(len(leaves))
    return top[0] + jnp.log(total), first, [[second(*sorted((a, b))) for b in span] for a in span]
