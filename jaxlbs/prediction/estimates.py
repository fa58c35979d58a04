"""Estimates for many rows and times, with influences that are never written out row by row.

A row's prediction at a time depends on the data through β and through a few quantities that all
rows share, such as H at that time. So its influences are a combination of theirs:

    influence[row, time] = slopes[row, time] @ basis[time] + in_score[row, time] · of_coef @ x[row]

A single curve is the special case of one row, whose basis is its own influences.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inference.pointwise import Pointwise

_AT_ONCE = 1024  # pairs of a row and a time: few enough to stay in the processor's cache


@dataclasses.dataclass(frozen=True)
class Estimates:
    """The values of some rows at m times, and the factors of their influences.

    Attributes:
        values: (rows, m).
        basis: (m, J, units), the influences on the J shared quantities at each time.
        slopes: (rows, m, J), the derivatives of the values in those quantities.
        in_score: (rows, m), their derivatives in the row's own score.
        x: (rows, p), the rows' centred terms.
        of_coef: (units, p), the influences on β.
        typical: Influences (units, m) like those of any row. They tell which units matter most,
            and only those widen the limits. If there are none, every unit is looked at.
        stray: (rows, m), how far a smooth curve strays from the step that stands for it; or 0.
    """

    values: Floats
    basis: Floats
    slopes: Floats
    in_score: Floats
    x: Floats
    of_coef: Floats
    typical: Sequence[Floats] = ()
    stray: Floats | float = 0.0

    @classmethod
    def of_one(cls, values: Floats, influence: Floats) -> Self:
        """Those of a single curve, from its values (m,) and their influences (m, units)."""
        times, units = influence.shape
        return cls(
            values=values[None],
            basis=influence[:, None],
            slopes=np.ones((1, times, 1)),
            in_score=np.zeros((1, times)),
            x=np.zeros((1, 0)),
            of_coef=np.zeros((units, 0)),
        )

    def mapped(self, values: Floats, derivative: Floats) -> Self:
        """The estimates of a function of these, which has these values and this derivative."""
        return dataclasses.replace(
            self,
            values=values,
            slopes=self.slopes * derivative[..., None],
            in_score=self.in_score * derivative,
            stray=self.stray * derivative,
        )

    def influence(self, row: int = 0) -> Floats:
        """One row's influences (m, units), written out."""
        through_basis = np.einsum("mj,mju->mu", self.slopes[row], self.basis)
        return through_basis + np.outer(self.in_score[row], self.of_coef @ self.x[row])

    def covariance_with(self, influence: Floats) -> Floats:
        """The covariances (rows, m) with another estimate, which has these influences (units,)."""
        through_basis = np.einsum("rmj,mj->rm", self.slopes, self.basis @ influence)
        through_coef = self.x @ (influence @ self.of_coef)
        return through_basis + self.in_score * through_coef[:, None]

    @functools.cached_property
    def se(self) -> Floats:
        """The sandwich standard errors (rows, m)."""
        by_time = self.slopes.swapaxes(0, 1)
        basis_cov = self.basis @ self.basis.swapaxes(1, 2)
        of_basis = np.sum(by_time @ basis_cov * by_time, axis=2).T
        with_score = np.tensordot(self.basis, self.of_coef, 1) @ self.x.T  # (m, J, rows)
        between = np.einsum("rmj,mjr->rm", self.slopes, with_score)
        of_score = np.sum(self.x @ (self.of_coef.T @ self.of_coef) * self.x, axis=1, keepdims=True)
        variance = of_basis + 2 * self.in_score * between + self.in_score**2 * of_score
        return np.sqrt(np.maximum(variance, 0))

    def sides(self, pointwise: Pointwise) -> Floats:
        """How far pointwise limits lie below and above the values, as (2, rows, m)."""
        with_factor = self.covariance_with(pointwise.factor)
        return pointwise.sides(self._half_widths(pointwise), self.se, with_factor)

    def condensed(self, multipliers: Multipliers) -> Self:
        """The same with the units added up in the multipliers' groups, to be kept for a band."""
        times, size, units = self.basis.shape
        basis = multipliers.condense(self.basis.reshape(-1, units).T).reshape(times, size, -1)
        of_coef = multipliers.of_coef.T[:, : self.x.shape[1]]
        return dataclasses.replace(self, basis=basis, of_coef=of_coef, typical=())

    def _half_widths(self, pointwise: Pointwise) -> Floats:
        rows, times = self.values.shape
        if not self.typical:
            each = (pointwise.reach(self.influence(row).T, self.se[row]) for row in range(rows))
            return np.array(list(each))
        heavy = pointwise.heaviest(*self.typical).T  # (m, k)
        widths = np.empty((rows, times))
        for when in _runs(times, max(_AT_ONCE // rows, 1)):
            units = heavy[when]
            of_basis = np.take_along_axis(self.basis[when], units[:, None], axis=2)
            of_all = np.concatenate([of_basis.swapaxes(1, 2), self.of_coef[units]], axis=2)
            for who in _runs(rows, _AT_ONCE):
                in_coef = self.in_score[who, when, None] * self.x[who, None]
                in_all = np.concatenate([self.slopes[who, when], in_coef], axis=2)
                influence = (of_all @ in_all.transpose(1, 2, 0)).swapaxes(0, 1)
                widths[who, when] = pointwise.reach(influence, self.se[who, when].T, units.T).T
        return widths


def _runs(size: int, length: int) -> list[slice]:
    return [slice(first, first + length) for first in range(0, size, length)]
