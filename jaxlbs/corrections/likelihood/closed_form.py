"""True values given the readings alone, where every unknown is a plain term with classical error.

They are then skew-normal: a normal law, plus a multiple of a standard normal U that is kept above
-cut. So none need be proposed and weighted, which in a large cohort is slow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.core.likelihood import derivatives
from jaxlbs.core.likelihood.laws import classical, skew_normal
from jaxlbs.core.likelihood.records import Data, Parameters, Rows
from jaxlbs.core.likelihood.triangles import cholesky
from jaxlbs.corrections.likelihood import programs
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.padding import LEAST_ROWS
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.corrections.true_values.readings import Readings


class Law(NamedTuple):
    """In each of C components, X is ``centre + root @ (U, normals)``. The rows are last."""

    share: AnyArray  # (C, n)
    cut: AnyArray  # (C, n)
    centre: AnyArray  # (C, q, n)
    root: AnyArray  # (C, q, 1 + q, n)
    moments: AnyArray  # (C, 3, n), the mean, the variance and the third cumulant of U

    def at(self, variates: Floats) -> Floats:
        """The values (C, points, q, n) for variates (C, points, 1 + q, n)."""
        return self.centre[:, None] + np.einsum("cqvn,cpvn->cpqn", self.root, variates)


def serves(layout: Layout) -> bool:
    unknowns = layout.unknowns
    is_plain = not (unknowns.listed or unknowns.berkson or layout.cohort.blanks)
    return is_plain and len(layout.cohort.x) > LEAST_ROWS and layout.intervals is None


def pairs(layout: Layout, at: Parameters) -> Floats:
    """Two antithetic draws (2, q, n) for each row of the cohort."""
    from scipy.special import ndtr, ndtri

    law = _law(layout, at, layout.data.rows)
    _, q, n = law.centre.shape
    uniform, *others = evenly_spread(n, 2 + q).T.clip(1e-9, 1 - 1e-9)
    both = np.array([others, 1 - np.array(others)])
    variates = np.repeat(ndtri(both)[None], len(law.cut), axis=0)
    variates[:, :, 0] = -ndtri(both[:, 0] * ndtr(law.cut.clip(-30))[:, None])
    component = (law.share.cumsum(axis=0)[:-1] < uniform).sum(axis=0)
    return np.take_along_axis(law.at(variates), component[None, None, None], axis=0)[0]


def rule(layout: Layout, at: Parameters, readings: Readings) -> tuple[Floats, Floats]:
    """A few points (points, q, n) for each of these rows, and their shares (points, n).

    They have the law's first three moments: two for U, times some along each axis of the rest.
    """
    rows = jax.tree.map(lambda part: part[..., readings.rows], layout.data.rows)
    values, scale, _ = readings.numbers(layout.unknowns.linear)
    q = values.shape[1]
    standard = (values - layout.units.centre[:q]) / layout.units.unit[:q]
    rows = rows._replace(
        terms=np.vstack([standard.T, rows.terms[q:]]),  # the law reads only the first q
        predictors=layout.predictors(readings, readings.variables),
        error_scale=scale.T,
    )
    law = _law(layout, at, rows)
    components, _, n = law.centre.shape
    mean, variance, third = law.moments.swapaxes(0, 1)[:, :, None]
    lean = third / (2 * variance)
    sides = np.array([[1], [-1]]) * np.sqrt(variance + lean**2)
    reach = max(q, 3)
    normals = np.sqrt(reach) * np.vstack([np.eye(q), -np.eye(q), np.zeros((int(q < 3), q))])
    of_normals = np.where(normals.any(axis=1), 1 / (2 * reach), 1 - q / reach)

    variates = np.empty((components, 2, len(normals), 1 + q, n))
    variates[..., 0, :] = (mean + lean + sides)[:, :, None]
    variates[..., 1:, :] = normals[..., None]
    share = (law.share[:, None] * (1 - lean / sides) / 2)[:, :, None] * of_normals[:, None]
    points = law.at(variates.reshape(components, -1, 1 + q, n))
    return points.reshape(-1, q, n), share.reshape(-1, n)


def _law(layout: Layout, at: Parameters, rows: Rows) -> Law:
    """In the variables' own units."""
    n = len(rows.weights)
    parts = []
    for first in range(0, n, LEAST_ROWS):
        some = np.arange(first, first + LEAST_ROWS).clip(max=n - 1)
        data = layout.data._replace(rows=jax.tree.map(lambda part, at=some: part[..., at], rows))
        parts.append(programs.run(_given_readings, at, data))
    law = Law(*(np.concatenate(field, axis=-1)[..., :n] for field in zip(*parts, strict=True)))
    q = law.centre.shape[1]
    unit = layout.units.unit[:q, None]
    centre = layout.units.centre[:q, None] + unit * law.centre
    return law._replace(centre=centre, root=unit[:, None] * law.root)


def _given_readings(at: Parameters, data: Data) -> Law:
    q = len(at.law.skew)
    along = classical.given_readings(derivatives.indices(at, data).law, data.rows)

    def of_component(score: skew_normal.Score, mean: list[Array], cov: list[list[Array]]) -> Law:
        *of_values, with_cut = cov
        zero = 0 * score.cut
        _, *root = cholesky([[1.0], *([with_cut[j], *row] for j, row in enumerate(of_values))])
        filled = [[*row, *[zero] * (1 + q - len(row))] for row in root]
        cut = jnp.maximum(score.cut, -30)
        mills, log_chance = skew_normal.mills_ratio(cut)
        second, third, _ = skew_normal.cut_cumulants(cut)
        moments = jnp.array([mills, 1 + second, third])
        return Law(score.log_density + log_chance, cut, jnp.array(mean), jnp.array(filled), moments)

    each = [of_component(*parts) for parts in skew_normal.true_values(along, q)]
    law = Law(*map(jnp.stack, zip(*each, strict=True)))
    return law._replace(share=jax.nn.softmax(law.share, axis=0))
