"""Saying why a fit has no finite root, or only a doubtful one, in terms of the user's columns."""

import numpy as np
from numpy.typing import NDArray

from jaxlbs.core import Status
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.program import Task
from jaxlbs.execution.workspace import Workspace
from jaxlbs.inputs.cohort import Floats


def typical_spread(x: Floats) -> Floats:
    """Each column's interquartile range; where that is 0, its typical departure from the median."""
    low, centre, high = np.quantile(x, [0.25, 0.5, 0.75], axis=0)
    spread = high - low
    for j in np.flatnonzero(spread == 0):
        departures = np.abs(x[:, j] - centre[j])
        spread[j] = np.median(departures[departures > 0])
    return spread


def huge_coefficients(space: Workspace, coef: Floats) -> list[str]:
    """A warning where a typical difference in a term multiplies the hazard by over 3,000."""
    huge = np.abs(coef) * typical_spread(space.cohort.x) > 8 * max(1, space.r)
    if not huge.any():
        return []
    return [
        f"The coefficient of {_names(space, huge)} is huge: the events are almost perfectly "
        "ordered by it, or it is almost collinear with other terms. Its estimate and standard "
        "error are unreliable. Merge rare categories or drop a term."
    ]


def explain_failure(
    space: Workspace, task: Task, status: Status, inner_coef: NDArray
) -> ConvergenceError:
    """The error for a solve that ended with ``status`` at ``inner_coef``."""
    if task.conditional:
        return ConvergenceError(
            "The conditional score has no root near the naive fit, which happens when the error "
            "is large for the number of events. Use correction 'simex'."
        )
    x, spread = space.cohort.x, typical_spread(space.cohort.x)
    reach = np.abs(np.nan_to_num(space.basis @ inner_coef)) * spread
    extreme = np.abs(x - space.centre).max(axis=0) / spread > 100
    float32 = ", or use dtype float64" if space.dtype != np.float64 else ""
    if extreme.any() and reach.max() < 5:
        return ConvergenceError(
            f"No root was found: {_names(space, extreme)} has a value so far from the rest that "
            f"its risk cannot be represented. Check that value, or transform the column{float32}."
        )
    if status == Status.IMPRECISE:
        return ConvergenceError(
            f"The risk scores span too wide a range to be summed accurately, mostly through "
            f"{_names(space, reach >= reach.max() / 2)}. Transform the column{float32}."
        )
    if reach.max() >= 5:
        return ConvergenceError(
            f"The coefficient of {_names(space, reach >= reach.max() / 3)} has no finite value: "
            "it separates those who fail from the others at risk, as when a category has no "
            f"events. Merge categories or drop the term{float32}."
        )
    return ConvergenceError(
        f"The coefficient of {_names(space, _least_informed(space))} cannot be estimated: among "
        "those at risk at each event it hardly varies, or varies only with other terms. Drop "
        f"the term or check the entry and exit times{float32}."
    )


def _least_informed(space: Workspace) -> NDArray[np.bool_]:
    """The terms in the direction that varies least among the subjects of each risk set."""
    design, x = space.data.design, space.data.x.astype(float)
    size = len(space.event_times)
    change = np.zeros((size + 1, x.shape[1] + 1))
    values = design.share[..., None] * np.insert(x, 0, 1, axis=1)
    np.add.at(change, design.start, values)
    np.add.at(change, design.stop, -values)
    sums = np.cumsum(change, axis=0)[:size]
    inverse = np.insert(np.cumsum(1 / sums[:, 0]), 0, 0)
    exposure = (design.share * (inverse[design.stop] - inverse[design.start])).sum(axis=0)
    means = sums[:, 1:] / sums[:, :1]
    direction = np.linalg.eigh((x.T * exposure) @ x - means.T @ means)[1][:, 0]
    loading = np.abs(space.basis @ direction) * space.cohort.x.std(axis=0)
    return loading >= loading.max() / 3


def _names(space: Workspace, chosen: NDArray[np.bool_]) -> str:
    return " and ".join(repr(space.cohort.terms.names[j]) for j in np.flatnonzero(chosen))
