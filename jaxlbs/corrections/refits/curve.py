"""What a run of refits has found, in a form to which further draws can be added."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.execution.packing import Start
from jaxlbs.execution.totals import solved_counts


class Moments(NamedTuple):
    """Sums of the replicates' departures from the naive fit, at each of L zetas above 0.

    The Monte Carlo error treats each group of draws, such as an antithetic pair, as one. It uses
    the groups that were solved at every ζ.
    """

    group: int  # how many draws count as one
    total: Floats  # (L, p)
    square: Floats  # (L, p, p)
    joint: Floats  # (L·p + 1, L·p + 1), the cross products of 1 and a group's whole curve
    waiting: Floats  # (draws, L·p), those that do not yet fill a group
    pairs: Any = None  # where a group is several pairs, the same moments pair by pair

    @classmethod
    def empty(cls, zetas: int, p: int, *, paired: bool) -> "Moments":
        shapes = (zetas, p), (zetas, p, p), (zetas * p + 1,) * 2, (0, zetas * p)
        return cls(2 if paired else 1, *map(np.zeros, shapes))

    def adding(self, shifts: Floats, solved: Mask) -> "Moments":
        kept = np.where(solved[..., None], shifts, 0)
        rows = np.where(solved[..., None], shifts, np.nan).swapaxes(0, 1).reshape(kept.shape[1], -1)
        rows = np.concatenate([self.waiting, rows])
        whole = len(rows) // self.group * self.group
        groups = rows[:whole].reshape(-1, self.group, rows.shape[1]).mean(axis=1)
        groups = np.insert(groups[np.isfinite(groups).all(axis=1)], 0, 1, axis=1)
        return self._replace(
            total=self.total + kept.sum(axis=1),
            square=self.square + kept.swapaxes(1, 2) @ kept,
            joint=self.joint + groups.T @ groups,
            waiting=rows[whole:],
            pairs=self.pairs and self.pairs.adding(shifts, solved),
        )

    def finish(self, counts: NDArray) -> tuple[Floats, Floats, Floats | None]:
        """The mean and the covariance at each ζ from 0, and the covariance of all the means."""
        p = self.total.shape[1]
        count = counts[:, None, None]
        mean = self.total / counts[:, None]
        spread = (self.square - count * mean[:, :, None] * mean[:, None]) / np.maximum(count - 1, 1)
        monte_carlo = self._monte_carlo()
        if monte_carlo is not None:
            monte_carlo = np.pad(monte_carlo, (p, 0))
        return np.insert(mean, 0, 0, axis=0), np.insert(spread, 0, 0, axis=0), monte_carlo

    def _monte_carlo(self) -> Floats | None:
        """Pairs that are in no whole group count as independent, which overstates their error."""
        groups = self.joint[0, 0]
        of_pairs = self.pairs and self.pairs._monte_carlo()
        if groups < 2:
            return of_pairs
        total = self.joint[0, 1:]
        centred = self.joint[1:, 1:] - np.outer(total, total) / groups
        of_groups = centred / (groups * (groups - 1))
        if of_pairs is None:
            return of_groups
        in_groups = groups * self.group / (2 * self.pairs.joint[0, 0])
        return in_groups**2 * of_groups + (1 - in_groups) * of_pairs


@dataclasses.dataclass(frozen=True)
class Curve:
    """Means over the draws at each of Z zetas. A correction that adds no error has Z = 1.

    Attributes:
        start: The solution at ζ = 0, from which other jobs begin.
        tally: (Z, 4), the counts of replicates, retries, failures and passes.
        influence: (Z, n, p), through the case weights with the error covariance held fixed.
        error_slope: (Z, p, D), the derivative in the error's parameters, if asked for.
        covariance: (Z, p, p), the replicates' own sandwich variance, if asked for.
        resampled: (resamples, Z, p), the values in each bootstrap resample; NaN if a solve failed.
        records: Whatever else the estimator keeps at each ζ. Each has the method ``blended``.
        factor: (units,), the influences on the log of any factor that standard errors grow with.
        doubts: The estimator's own warnings, which no further draw can change.
        unsuited: Why another estimator would suit this cohort better, if one would.
    """

    start: Start
    tally: NDArray
    moments: Moments
    influence: Floats
    error_slope: Floats | None = None
    covariance: Floats | None = None
    resampled: Floats | None = None
    records: tuple[Any, ...] = ()
    factor: Floats | None = None
    doubts: tuple[str, ...] = ()
    unsuited: str = ""

    @property
    def draws(self) -> int:
        return int(self.tally[-1, 0])

    @property
    def counts(self) -> NDArray:
        return solved_counts(self.tally)

    @property
    def values(self) -> Floats:
        """β, (Z, p)."""
        return self.start[0] + self._spread[0]

    @property
    def jackknife(self) -> Floats | None:
        """(Z, p, p), the mean sandwich less the covariance of the estimates."""
        return None if self.covariance is None else self.covariance - self._spread[1]

    @property
    def monte_carlo(self) -> Floats | None:
        """(Z·p, Z·p), the covariance of ``values`` over seeds; None for too few draws."""
        return self._spread[2]

    @property
    def _spread(self) -> tuple[Floats, Floats, Floats | None]:
        return self.moments.finish(self.counts[1:])

    def at_zero(self) -> "Curve":
        """The part that is the naive fit."""
        nothing = Moments.empty(0, len(self.start[0]), paired=False)
        resampled = None if self.resampled is None else self.resampled[:, :1]
        return Curve(self.start, self.tally[:1], nothing, self.influence[:1], resampled=resampled)

    def after(self, earlier: "Curve") -> "Curve":
        """The means over these draws and the earlier ones, whose moments these already hold."""
        tally = np.vstack([self.tally[:1], self.tally[1:] + earlier.tally[1:]])
        own = self.counts / np.maximum(solved_counts(tally), 1)
        means = {}
        for name in ("influence", "error_slope", "covariance"):
            if (new := getattr(self, name)) is not None:
                means[name] = (new.T * own + getattr(earlier, name).T * (1 - own)).T
        both = zip(self.records, earlier.records, own, strict=False)
        records = tuple(mine.blended(theirs, share) for mine, theirs, share in both)
        return dataclasses.replace(self, tally=tally, records=records, **means)


class Resampled(NamedTuple):
    """A bootstrap under way: β (resamples, Z, p), summed over the replicates that are done."""

    draws: int  # in each resample
    done: int
    total: Floats


class BaselineSums(NamedTuple):
    """Solves for H under way."""

    request: Floats  # all that they depend on, beyond the checkpoint's data and settings
    done: int  # draws
    tally: NDArray
    sums: dict[str, Floats]  # by ζ
    influence: Floats  # (n, m), the rows' direct influences at the m times wanted
    used: Floats  # (Z,), how many replicates are in that
