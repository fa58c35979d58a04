"""Markers that are read at visits, and move along a line of each subject's own.

With u the time since entry, a reading is its marker's mean path, plus b₀ + b₁·u, plus a normal
error. The b of all M markers are normal together among those who entered. The mean path has a level
and a slope that follow the predictors, and a *shape* that all share: its bends, and the effects of
any exact terms that change.

Given the readings, b is normal again. The outcome is averaged over that by Gauss and Hermite's
rule. With one cause the markers act through one line, so two dimensions serve for any number.

The levels may be skewed, as in `skew_normal`: b is kept only where a correlated normal U is high.
Readings take most of that skew away, so given them b is taken as normal, with its exact mean and
covariance.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import Floats
from jaxlbs.core.likelihood.laws.skew_normal import mills_ratio
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.outcomes.stretches import Line
from jaxlbs.core.likelihood.records import Link, Parameters, Regressors, Rows, Shared, Stated
from jaxlbs.core.likelihood.triangles import (
    Entry,
    Triangle,
    Vector,
    cholesky,
    entries,
    forward,
    inner,
)
from jaxlbs.core.platform import written_out
from jaxlbs.core.sums import dot

BENDS = 2
"""So many entries of the shape come before the terms that change."""

_CUT = -2.0  # U is kept above 2, so the levels' skewness may reach 1.5
_LEAST_CUT = -30.0  # the chance of a lower one underflows


class Indices(NamedTuple):
    """What a row's law depends on. The b are in the order: each marker's level, then each slope."""

    mean: Vector  # of the levels, and then of the slopes
    shape: list[Vector]  # for each marker
    root: Triangle  # of the covariance of b
    log_error_sd: Vector
    link: Vector  # with b = root·z, the correlations of U with the first M of z; none without skew


class Posterior(NamedTuple):
    """The law of b = root·z given the readings, in the coordinates t = precision_root'·z.

    Attributes:
        y: The mean of t.
        narrowed: A vector v, such that I - v·v' is a root of the covariance of t. Without a skew
            that covariance is I, and v is empty.
    """

    log_density: Entry  # of the readings, but for a constant
    root: Triangle
    precision_root: Triangle
    y: Vector
    narrowed: Vector

    def of_sum(self, c: Vector) -> tuple[Entry, Vector]:
        """The mean of c·b, and its weights on independent standard normals."""
        weights = forward(self.precision_root, _times_root(c, self.root))
        mean = inner(weights, self.y)
        if self.narrowed:
            along = inner(weights, self.narrowed)
            weights = [w - along * part for w, part in zip(weights, self.narrowed, strict=True)]
        return mean, weights


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Paths:
    """The law of the markers. They are the first terms, and those that change come next.

    Attributes:
        moves, is_stated: For each marker, whether it has a slope, and whether its error is stated.
        proportional: Whether r is 0, which spares most of the work.
        nodes: How many there are for each slope, and for each level.
    """

    moves: tuple[bool, ...]
    is_stated: tuple[bool, ...]
    proportional: bool
    nodes: tuple[int, int]

    def coefficients(self, at: Parameters, stated: Stated, shared: Shared) -> Indices:
        assert at.paths is not None
        mean, shape, root, log_error_sd, skew = jax.tree.map(jnp.asarray, at.paths)
        is_free = np.array([True] * len(self.moves) + list(self.moves))
        size = len(is_free)
        in_turn = iter(root)
        normal = Indices(
            mean=list(mean * is_free[:, None]),
            shape=[list(own * moves) for own, moves in zip(shape, self.moves, strict=True)],
            root=[[next(in_turn) * is_free[j] for _ in range(j + 1)] for j in range(size)],
            log_error_sd=[
                jnp.log(stated.cov[j, j]) / 2 if is_stated else log_error_sd[j]
                for j, is_stated in enumerate(self.is_stated)
            ],
            link=[],
        )
        return normal if skew is None else _before_the_cut(normal, skew)

    def regressors(self, regressors: Regressors) -> Indices:
        one = regressors.one
        return Indices(regressors.predictors, one, one, one, one)  # type: ignore[arg-type]

    def log_average(
        self, indices: Indices, rows: Rows, links: list[Link], outcome: Outcome
    ) -> tuple[Array, Array]:
        assert rows.visits is not None
        markers = len(self.moves)
        found = given_readings(indices, rows)

        # The integral is over the markers' own lines, or over the one line of their score.
        is_projected = len(links) == 1 and markers > 1
        mixes: list[Vector] = (
            [links[0].coef[:markers]] if is_projected else np.eye(markers).tolist()
        )
        none = [0.0] * markers
        sums = [none + mix for mix in mixes] + [mix + none for mix in mixes]  # slopes first
        means, weights = zip(*map(found.of_sum, sums), strict=True)
        centre = [inner(c, indices.mean) + mean for c, mean in zip(sums, means, strict=True)]
        root = cholesky([[inner(w, v) for v in weights[: j + 1]] for j, w in enumerate(weights)])
        kernel: Any = outcome.kernel
        centre, root = written_out((centre, root), kernel.r >= 0)
        normals, log_weights = _rule(len(mixes), *self.nodes)
        values = [
            mean[None, None] + inner([entry[None, None] for entry in row], normals)
            for mean, row in zip(centre, root, strict=True)
        ]

        shape = list(rows.visits.shape)
        lines = []
        for link in links:
            of_shape = [
                inner(link.coef, list(column)) for column in zip(*indices.shape, strict=True)
            ]
            for j, coef in enumerate(link.coef[markers:], BENDS):
                of_shape[j] += coef
            known = link.known[None] + inner([coef[None] for coef in of_shape], shape)
            loads = [1.0] if is_projected else [coef[None, None] for coef in link.coef[:markers]]
            slope = inner(loads, values[: len(mixes)])
            lines.append(Line(known, inner(loads, values[len(mixes) :]), slope[:, 0]))
        log = kernel.along(lines, outcome.gaps, proportional=self.proportional) + log_weights
        average = jax.nn.logsumexp(log.reshape(-1, log.shape[-1]), axis=0)
        return found.log_density + average, jnp.zeros_like(average)


def given_readings(indices: Indices, rows: Rows) -> Posterior:
    """Write b = root·z. Given the readings, the precision of z is I + root'·A·root."""
    assert rows.visits is not None
    markers = len(indices.shape)
    size = 2 * markers
    precision: Triangle = [[1.0 * (j == k) for k in range(j + 1)] for j in range(size)]
    pulls: Vector = [0.0] * size
    log_density = 0.0
    for m, sums in enumerate(rows.visits.sums):
        # With these weights on 1, u, the shape and the reading, a visit gives its residual.
        to_residual = [-indices.mean[m], -indices.mean[markers + m]]
        to_residual += [*(-coef for coef in indices.shape[m]), 1.0]
        with_residual = [inner(list(row), to_residual) for row in sums]
        weight = jnp.exp(-2 * indices.log_error_sd[m])
        log_density -= sums[0, 0] * indices.log_error_sd[m]
        log_density -= weight * inner(with_residual, to_residual) / 2
        pulls[m] = weight * with_residual[0]
        pulls[markers + m] = weight * with_residual[1]
        own = indices.root[m], indices.root[markers + m]
        for (a, first), (b, second) in itertools.product(enumerate(own), repeat=2):
            for j, entry in enumerate(first):
                scaled = weight * sums[a, b] * entry
                for k, other in enumerate(second[: j + 1]):
                    precision[j][k] += scaled * other
    precision_root = cholesky(precision)
    y = forward(precision_root, _times_root(pulls, indices.root))
    log_determinant = jnp.log(functools.reduce(jnp.multiply, (row[-1] for row in precision_root)))
    log_density += inner(y, y) / 2 - log_determinant
    normal = Posterior(log_density, indices.root, precision_root, y, [])
    return _after_the_cut(normal, indices.link) if indices.link else normal


def _before_the_cut(wanted: Indices, skew: Array) -> Indices:
    """The normal law that has this mean and this root once it is cut."""
    markers = len(skew)
    mills = mills_ratio(jnp.asarray(_CUT, skew.dtype))[0]
    lost = mills * (_CUT + mills)  # what the cut takes from U's variance
    signs = jnp.array([jnp.where(row[-1] < 0, -1, 1) for row in wanted.root[:markers]])
    skew = skew * signs  # a column of the root may change its sign, and the law must not
    with_u = entries(skew * jax.lax.rsqrt((1 - lost) * (1 + dot(skew, skew))))
    wider = cholesky(
        [[(j == k) + lost * with_u[j] * with_u[k] for k in range(j + 1)] for j in range(markers)]
    )
    return wanted._replace(
        mean=[
            mean.at[0].add(-mills * inner(row, with_u))
            for mean, row in zip(wanted.mean, wanted.root, strict=True)
        ],
        root=[_times_root(row[:markers], wider[: len(row)]) + row[markers:] for row in wanted.root],
        link=forward(wider, with_u),
    )


def _after_the_cut(normal: Posterior, link: Vector) -> Posterior:
    """The normal law with the mean and the covariance that the cut gives to this one."""
    of_u = forward(normal.precision_root, link + [0.0] * len(link))
    unit = jax.lax.rsqrt(1 - inner(link, link) + inner(of_u, of_u))
    of_u = [unit * weight for weight in of_u]
    cut = jnp.maximum(unit * _CUT + inner(of_u, normal.y), _LEAST_CUT)
    mills, log_chance = mills_ratio(cut)
    lost = mills * (cut + mills)
    shrunk = lost / (1 + jnp.sqrt(1 - lost * inner(of_u, of_u)))
    return normal._replace(
        log_density=normal.log_density + log_chance,
        y=[y + mills * weight for y, weight in zip(normal.y, of_u, strict=True)],
        narrowed=[jnp.sqrt(shrunk + 1e-30) * weight for weight in of_u],
    )


def _times_root(c: Vector, root: Triangle) -> Vector:
    return [inner(c[k:], [row[k] for row in root[k:]]) for k in range(len(root))]


def _rule(lines: int, for_slopes: int, for_levels: int) -> tuple[list[Floats], Floats]:
    """The normals of so many slopes (S, 1, 1) and levels (1, L, 1), and their log weights."""
    normals = []
    log_weights = np.zeros((1, 1, 1))
    for size, shape in (for_slopes, (-1, 1, 1)), (for_levels, (1, -1, 1)):
        points, weights = np.polynomial.hermite_e.hermegauss(size)
        grid = np.array(list(itertools.product(range(size), repeat=lines)))
        normals += [points[column].reshape(shape) for column in grid.T]
        log_weights = log_weights + np.log(weights / weights.sum())[grid].sum(axis=1).reshape(shape)
    return normals, log_weights
