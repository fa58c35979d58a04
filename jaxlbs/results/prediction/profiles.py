"""New rows by stratum, and the error of their survival curves from that of β and H together."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.new_data import prepare_new
from jaxlbs.inputs.wording import listing
from jaxlbs.results.baseline import check_times, positions
from jaxlbs.results.multipliers import Multipliers
from jaxlbs.results.prediction.fitted import Fitted, Indices
from jaxlbs.ties import TIE_TOLERANCE

_LARGEST_SCORE = 300


@dataclasses.dataclass(frozen=True)
class Profiles:
    """The new rows of one stratum.

    Attributes:
        rows: Their positions in the new data.
        x, score: Their centred terms, and x'β.
        since: The time that they are known to have survived to.
        anchor: The index of H at that time, or -1.
        later: The indices of the stratum's event times after it.
    """

    stratum: int
    rows: Indices
    x: Floats
    score: Floats
    since: float
    anchor: int
    later: Indices


def profiles(fitted: Fitted, new: Any, given: float | None) -> list[Profiles]:
    x, strata, labels = prepare_new(fitted.analysis.cohort, new)
    x = x - fitted.centre
    score = check_scores(x @ fitted.estimate.coef, labels)
    since = _check_given(given)
    strata = np.zeros(len(x), np.intp) if strata is None else strata
    groups = []
    for code in np.unique(strata).tolist():
        rows, own = np.flatnonzero(strata == code), fitted.span(code)
        anchor = (
            -1 if given is None else int(positions(fitted.analysis, np.array([since]), code)[0])
        )
        if anchor == own[-1]:
            raise DataError(
                f"`given` is {since:g}, and no event is seen after {fitted.times[anchor]:g}, so "
                "nothing is known of survival from then on. Give an earlier time."
            )
        groups.append(Profiles(code, rows, x[rows], score[rows], since, anchor, own[own > anchor]))
    return groups


def check_scores(score: Floats, labels: Any) -> Floats:
    if (far := np.abs(score) > _LARGEST_SCORE).any():
        raise DataError(
            f"The covariates of the rows labelled {listing(labels[far])} lie absurdly far from "
            f"the cohort's: x'β differs by {np.abs(score).max():.3g}. Check their units."
        )
    return score


def _check_given(given: float | None) -> float:
    try:
        (since,) = check_times(0 if given is None else given)
    except ValueError:
        raise DataError(f"`given` must be one time of at least 0, not {given!r}.") from None
    return float(since)


def past_last_event(fitted: Fitted, stratum: int, times: Floats) -> np.ndarray:
    return times > fitted.times[fitted.span(stratum)[-1]] * (1 + TIE_TOLERANCE)


class Errors(NamedTuple):
    """The joint error of H at the anchor (first) and at m later event times, and of β."""

    variance: Floats  # (1 + m,)
    with_anchor: Floats  # (1 + m,) covariances
    with_coef: Floats  # (1 + m, p) covariances
    condensed: Floats  # (1 + m, groups) influences, if there are multipliers


def errors(
    fitted: Fitted,
    groups: Sequence[Profiles],
    grids: Sequence[Indices],
    multipliers: Multipliers | None = None,
) -> Iterator[Errors]:
    """Each group's errors at its grid of event times, from one shared run of refits."""
    wanted = [np.append(group.anchor, grid) for group, grid in zip(groups, grids, strict=True)]
    columns, of_coef = fitted.influences_at(np.concatenate(wanted)), fitted.estimate.influence
    for indices in wanted:
        moments, condensed = [], []
        for number, column in zip(range(len(indices)), columns, strict=False):
            if number == 0:
                anchor = column
            moments.append([column @ column, column @ anchor, *(column @ of_coef)])
            if multipliers:
                condensed.append(multipliers.condense(column))
        table = np.array(moments)
        yield Errors(table[:, 0], table[:, 1], table[:, 2:], np.array(condensed))


class Levels(NamedTuple):
    """Λ⁻¹(-log survival), (rows, times), and its slopes in H now and in H at the anchor.

    With no anchor it is x'β + H. It is -∞, with slopes of NaN, where survival is 1.
    """

    values: Floats
    now: Floats
    anchor: Floats


def levels(fitted: Fitted, score: Floats, anchor: int, grid: Indices) -> Levels:
    family = fitted.family
    now, then = (family.cumulative(score[:, None] + fitted.levels[at]) for at in (grid, [anchor]))
    since = np.maximum(now - then, 0)
    scale = np.where(since > 0, family.hazard(since), np.nan)
    return Levels(family.level(since), family.hazard(now) / scale, -family.hazard(then) / scale)


def standard_errors(fitted: Fitted, x: Floats, level: Levels, error: Errors) -> Floats:
    """The sandwich errors of the levels, (rows, times)."""
    _, now, then = level
    of_coef = fitted.estimate.influence
    own = np.sum(x @ (of_coef.T @ of_coef) * x, axis=1, keepdims=True)
    shared = x @ error.with_coef.T
    variances = error.variance + 2 * shared + own
    covariances = error.with_anchor[1:] + shared[:, 1:] + shared[:, :1] + own
    total = now**2 * variances[:, 1:] + 2 * now * then * covariances + then**2 * variances[:, :1]
    return np.sqrt(np.maximum(total, 0))
