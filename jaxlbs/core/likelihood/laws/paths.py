"""Markers that are read at visits, and move along a line of each subject's own.

With u the time since entry, a reading is its marker's mean path, plus b₀ + b₁·u, plus a normal
error. The b of all M markers are normal together among those who entered. The mean path has a level
and a slope that follow the predictors, and a *shape* that all share: its bends, and the effects of
any exact terms that change.

Given the readings, b is normal again. The outcome is averaged over that by Gauss and Hermite's
rule. With one cause the markers act through one line, so two dimensions serve for any number.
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
from jaxlbs.core.likelihood.outcomes import Outcome
from jaxlbs.core.likelihood.outcomes.stretches import Line
from jaxlbs.core.likelihood.records import Link, Parameters, Regressors, Rows, Shared, Stated
from jaxlbs.core.likelihood.triangles import Entry, Triangle, Vector, cholesky, forward, inner
from jaxlbs.core.platform import written_out

BENDS = 2
"""So many entries of the shape come before the terms that change."""


class Indices(NamedTuple):
    """What a row's law depends on. The b are in the order: each marker's level, then each slope."""

    mean: Vector  # of the levels, and then of the slopes
    shape: list[Vector]  # for each marker
    root: Triangle  # of the covariance of b
    log_error_sd: Vector


class Posterior(NamedTuple):
    """Any sum c·b is normal given the readings, with the mean w·y and the variance w·w.

    Its weights w are `whitened`.
    """

    log_density: Entry  # of the readings, but for a constant
    root: Triangle
    precision_root: Triangle
    y: Vector

    def whitened(self, c: Vector) -> Vector:
        return forward(self.precision_root, _times_root(c, self.root))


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
        mean, shape, root, log_error_sd = map(jnp.asarray, at.paths)
        is_free = np.array([True] * len(self.moves) + list(self.moves))
        size = len(is_free)
        entries = iter(root)
        return Indices(
            mean=list(mean * is_free[:, None]),
            shape=[list(own * moves) for own, moves in zip(shape, self.moves, strict=True)],
            root=[[next(entries) * is_free[j] for _ in range(j + 1)] for j in range(size)],
            log_error_sd=[
                jnp.log(stated.cov[j, j]) / 2 if is_stated else log_error_sd[j]
                for j, is_stated in enumerate(self.is_stated)
            ],
        )

    def regressors(self, regressors: Regressors) -> Indices:
        one = regressors.one
        return Indices(regressors.predictors, one, one, one)  # type: ignore[arg-type]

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
        weights = [found.whitened(c) for c in sums]
        centre = [
            inner(c, indices.mean) + inner(w, found.y) for c, w in zip(sums, weights, strict=True)
        ]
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
    return Posterior(
        log_density + inner(y, y) / 2 - log_determinant, indices.root, precision_root, y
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
