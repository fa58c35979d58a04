"""A job's sums and counts by ζ, in memory that does not grow with the draws."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats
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
        tried, retried, failed, passes = map(int, tally)
        return cls(tried, retried, failed, passes / tried)


class Totals:
    """Running sums by ζ, from 0. ``tally`` counts replicates, retries, failures and passes."""

    def __init__(self, first: Solved, zetas: int) -> None:
        self.tally = np.pad(_tally(first), ((0, zetas), (0, 0)))
        self.sums = {
            name: np.concatenate([total, np.zeros((zetas, *total.shape[1:]))])
            for name, total in first.sums.items()
        }
        self._means: dict[str, Floats] = {}  # of the zetas above 0

    @property
    def counts(self) -> NDArray:
        return solved_counts(self.tally)

    def add(self, solved: Solved) -> None:
        self.tally[1:] += _tally(solved)
        for name, total in solved.sums.items():
            self.sums[name][1:] += total
        share = solved_counts(_tally(solved)) / np.maximum(self.counts[1:], 1)
        for name, mean in (solved.means or {}).items():
            if (earlier := self._means.get(name)) is not None:
                mean = earlier + (share * (mean - earlier).T).T
            self._means[name] = mean

    def means(self) -> dict[str, Floats]:
        counts = np.maximum(self.counts, 1)
        return {name: (total.T / counts).T for name, total in self.sums.items()} | self._means


def solved_counts(tally: NDArray) -> NDArray:
    """How many replicates were solved at each ζ."""
    return tally[:, 0] - tally[:, 2]


def _tally(solved: Solved) -> NDArray:
    failed = solved.status != Status.OK
    counted = [np.ones_like(solved.passes), solved.retried, failed, solved.passes]
    return np.stack(counted, axis=-1).sum(axis=1, dtype=np.int64)
