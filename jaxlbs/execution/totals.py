"""A job's sums, spreads and counts by ζ, in memory that does not grow with the draws."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.core import Status
from jaxlbs.execution.runner import Solved


@dataclasses.dataclass(frozen=True)
class SolverSummary:
    """How the solves went.

    Attributes:
        replicates: How many were attempted.
        retried: How many went on to the safe solver.
        failed: How many failed there too, and are left out.
        passes: The mean number of passes over the data.
    """

    replicates: int
    retried: int
    failed: int
    passes: float

    @classmethod
    def of(cls, tally: NDArray) -> "SolverSummary":
        """From a tally of replicates, retries, failures and passes."""
        tried, retried, failed, passes = map(int, tally)
        return cls(tried, retried, failed, passes / tried)


class Totals:
    """Begins with the replicate at ζ = 0. ``tally`` has a row for it and for each further ζ."""

    def __init__(self, first: Solved, zetas: int) -> None:
        self.tally = np.pad(_tally(first), ((0, zetas), (0, 0)))
        self._sums = {
            name: np.concatenate([total, np.zeros((zetas, *total.shape[1:]))])
            for name, total in first.sums.items()
        }

    @property
    def counts(self) -> NDArray:
        """How many replicates were solved at each ζ."""
        return self.tally[:, 0] - self.tally[:, 2]

    def add(self, solved: Solved) -> None:
        self.tally[1:] += _tally(solved)
        for name, total in solved.sums.items():
            self._sums[name][1:] += total

    def means(self) -> dict[str, Floats]:
        return {name: (total.T / self.counts).T for name, total in self._sums.items()}


def _tally(solved: Solved) -> NDArray:
    failed = solved.status != Status.OK
    counted = [np.ones_like(solved.passes), solved.retried, failed, solved.passes]
    return np.stack(counted, axis=-1).sum(axis=1, dtype=np.int64)


class Moments:
    """Moments of the replicates' departures from the naive fit.

    The Monte Carlo error treats an antithetic pair as one draw, and uses the draws that were
    solved at every ζ.
    """

    def __init__(self, zetas: int, p: int, *, paired: bool) -> None:
        self._group = 2 if paired else 1
        self._sum, self._square = np.zeros((zetas, p)), np.zeros((zetas, p, p))
        self._joint = np.zeros((zetas * p + 1,) * 2)  # cross products of (1, a whole curve)
        self._waiting = np.zeros((0, zetas * p))

    def add(self, shifts: Floats, solved: NDArray[np.bool_]) -> None:
        kept = np.where(solved[..., None], shifts, 0)
        self._sum += kept.sum(axis=1)
        self._square += kept.swapaxes(1, 2) @ kept
        rows = np.where(solved[..., None], shifts, np.nan).swapaxes(0, 1).reshape(kept.shape[1], -1)
        rows = np.concatenate([self._waiting, rows])
        whole = len(rows) // self._group * self._group
        groups = rows[:whole].reshape(-1, self._group, rows.shape[1]).mean(axis=1)
        groups = np.insert(groups[np.isfinite(groups).all(axis=1)], 0, 1, axis=1)
        self._joint += groups.T @ groups
        self._waiting = rows[whole:]

    def finish(self, counts: NDArray) -> tuple[Floats, Floats, Floats | None]:
        """The mean and the covariance at each ζ, and the covariance of all the means."""
        p, count = self._sum.shape[1], counts[:, None, None]
        mean = self._sum / counts[:, None]
        spread = (self._square - count * mean[:, :, None] * mean[:, None]) / np.maximum(
            count - 1, 1
        )
        groups, total, monte_carlo = self._joint[0, 0], self._joint[0, 1:], None
        if groups > 1:
            centred = self._joint[1:, 1:] - np.outer(total, total) / groups
            monte_carlo = np.pad(centred / (groups * (groups - 1)), (p, 0))
        return np.insert(mean, 0, 0, axis=0), np.insert(spread, 0, 0, axis=0), monte_carlo
