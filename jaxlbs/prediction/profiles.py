"""New rows by stratum, and the error of their curves from that of β and H together."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.multipliers import Multipliers
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.new_data import NewRows, coded_rows, new_table, on_the_clock
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options
from jaxlbs.prediction.predictor import Predictor, check_times, nothing_after

_LARGEST_SCORE = 300
_AT_ONCE = 128  # pairs of a new row and a time: few enough to stay in the processor's cache


@dataclasses.dataclass(frozen=True)
class Profiles:
    """The new rows of one stratum, that are known to have survived to the same time.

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


def profiles(model: Predictor, new: Any, given: Any) -> list[Profiles]:
    with new_table(new, model.cohort, model.options, given) as table:
        rows = coded_rows(table, model.cohort, model.options)
        since = read_given(table, given, model.options)
    x, score = scores(model, rows)
    groups = []
    alike = pd.DataFrame({"stratum": rows.strata, "since": since}).groupby(["stratum", "since"])
    for at in alike.indices.values():
        code, time = int(rows.strata[at[0]]), float(since[at[0]])
        own = model.span(code)
        anchor = -1 if given is None else int(positions(model.design, np.array([time]), code)[0])
        if anchor == own[-1]:
            raise nothing_after(time)
        groups.append(
            Profiles(code, np.asarray(at), x[at], score[at], time, anchor, own[own > anchor])
        )
    return groups


def scores(model: Predictor, rows: NewRows) -> tuple[Floats, Floats]:
    """The centred terms, and their product with β plus the centred offset."""
    x, offset = rows.x - model.cohort.centre, rows.offset - model.cohort.offset_centre
    return x, check_scores(x @ model.estimate.coef + offset, rows.table.index[rows.variables.index])


def check_scores(score: Floats, labels: Any) -> Floats:
    if (far := np.abs(score) > _LARGEST_SCORE).any():
        raise DataError(
            f"The covariates of the rows labelled {listing(labels[far])} lie absurdly far from "
            f"the cohort's: x'β differs by {np.abs(score).max():.3g}. Check their units."
        )
    return score


def read_given(table: Table, given: Any, options: Options) -> Floats:
    """A time for each row, from one for all, one for each, or the name of a column."""
    named = isinstance(given, str) and table.has(given)
    values = on_the_clock(table, given, options) if named else given
    try:
        return np.broadcast_to(check_times(0 if given is None else values), len(table))
    except ValueError:
        raise DataError(
            "`given` must be one time of at least 0, one for each row, or the name of a column of "
            f"them, not {given!r:.60}."
        ) from None


class Errors(NamedTuple):
    """The joint error of H at the anchor (first) and at m later event times, and of β."""

    variance: Floats  # (1 + m,)
    with_anchor: Floats  # (1 + m,) covariances
    with_coef: Floats  # (1 + m, p) covariances
    with_factor: Floats  # (1 + m,) covariances; see `Pointwise`
    condensed: Floats  # (1 + m, groups) influences, if there are multipliers
    heavy: Indices  # (1 + m, k), the units that matter most at each time
    of_heavy: Floats  # (1 + m, 2, k), their influences on H then, and at the anchor


def errors(
    model: Predictor,
    anchor: int,
    grid: Indices,
    pointwise: Pointwise,
    multipliers: Multipliers | None = None,
) -> Errors:
    of_anchor, parts = None, []
    for block in model.influence_at(np.append(anchor, grid)):
        of_anchor = block[:, 0] if of_anchor is None else of_anchor
        condensed = multipliers.condense(block) if multipliers else block.T[:, :0]
        moments = np.sum(block**2, axis=0), of_anchor @ block, block.T @ model.estimate.influence
        heavy = pointwise.heaviest(block, of_anchor[:, None])
        of_heavy = np.stack([np.take_along_axis(block, heavy, 0).T, of_anchor[heavy.T]], axis=1)
        parts.append((*moments, pointwise.factor @ block, condensed, heavy.T, of_heavy))
    return Errors(*map(np.concatenate, zip(*parts, strict=True)))


class Linked(NamedTuple):
    """The link Λ⁻¹(-log survival), (rows, times), and its slopes in H now and in H at the anchor.

    With no anchor it is x'β + H. It is -∞, with slopes of NaN, where survival is 1.
    """

    values: Floats
    now: Floats
    anchor: Floats


def linked(model: Predictor, score: Floats, anchor: int, grid: Indices) -> Linked:
    family = model.family
    now, then = (family.cumulative(score[:, None] + model.baseline[at]) for at in (grid, [anchor]))
    since = np.maximum(now - then, 0)
    scale = np.where(since > 0, family.hazard(since), np.nan)
    return Linked(family.inverse(since), family.hazard(now) / scale, -family.hazard(then) / scale)


def standard_errors(model: Predictor, x: Floats, curve: Linked, error: Errors) -> Floats:
    """The sandwich errors of a curve on the model's scale, (rows, times)."""
    _, now, then = curve
    of_coef = model.estimate.influence
    own = np.sum(x @ (of_coef.T @ of_coef) * x, axis=1, keepdims=True)
    shared = x @ error.with_coef.T
    variances = error.variance + 2 * shared + own
    covariances = error.with_anchor[1:] + shared[:, 1:] + shared[:, :1] + own
    total = now**2 * variances[:, 1:] + 2 * now * then * covariances + then**2 * variances[:, :1]
    return np.sqrt(np.maximum(total, 0))


def pointwise_reach(
    model: Predictor, x: Floats, curve: Linked, error: Errors, pointwise: Pointwise
) -> Floats:
    """How far pointwise intervals reach below and above a curve, (2, rows, times)."""
    se = standard_errors(model, x, curve, error)
    reach, step = np.empty_like(se), 1 + _AT_ONCE // len(x)
    for first in range(0, se.shape[1], step):
        at = slice(first, first + step)
        units, now, then = error.heavy[1:][at], curve.now.T[at], curve.anchor.T[at]
        slopes = np.hstack([now[:, None], then[:, None], (now + then)[:, None] * x.T])
        of_all = np.dstack([error.of_heavy[1:][at].swapaxes(1, 2), model.estimate.influence[units]])
        reach.T[at] = pointwise.reach((of_all @ slopes).swapaxes(0, 1), se.T[at], units.T)
    return pointwise.sides(reach, se, with_factor(model, x, curve, error, pointwise))


def with_factor(
    model: Predictor, x: Floats, curve: Linked, error: Errors, pointwise: Pointwise
) -> Floats:
    """The covariances (rows, times) of a curve with `Pointwise.factor`."""
    moved = error.with_factor + (x @ (pointwise.factor @ model.estimate.influence))[:, None]
    return curve.now * moved[:, 1:] + curve.anchor * moved[:, :1]
