"""The spread of the replicates, gathered as they come."""

import numpy as np
from numpy.typing import NDArray

from jaxlbs.inputs.cohort import Floats


class Moments:
    """Moments of the replicates' departures from the naive fit.

    The Monte Carlo error treats an antithetic pair as one draw, and uses the draws that were
    solved at every level.
    """

    def __init__(self, levels: int, p: int, *, paired: bool) -> None:
        self._group = 2 if paired else 1
        self._sum, self._square = np.zeros((levels, p)), np.zeros((levels, p, p))
        self._joint = np.zeros((levels * p + 1,) * 2)  # cross products of (1, a whole curve)
        self._waiting = np.zeros((0, levels * p))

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
        """The mean and the covariance at each level, and the covariance of all the means."""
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
