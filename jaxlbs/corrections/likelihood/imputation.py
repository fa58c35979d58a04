"""True values drawn from the likelihood's own law, given all that is seen of each row.

Values are proposed by a normal law with long tails, and weighted by the fitted model.
"""

import jax
import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.core.likelihood import derivatives
from jaxlbs.corrections.likelihood.layout import Layout, call
from jaxlbs.corrections.likelihood.nodes import MOST_SHRINKAGE, stretched
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.corrections.true_values.readings import Copies, Readings
from jaxlbs.execution.store import stored
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState

_LINES = 4096  # at once, always, so that one program serves
_PROPOSALS = 32  # for each row of the cohort; twice as many if several variables are unknown
_KEPT = 32_000  # about so many copies of rows in all

_log_densities = stored(jax.jit(derivatives.log_densities))
_layout = once(lambda state: Layout(state.cohort, state.options.r))


@once
def of_the_cohort(state: FitState) -> Copies:
    """Copies of equal chance, of the rows as they were before any cut into periods."""
    layout = _layout(state)
    n, several = len(layout.readings.rows), layout.readings.scale.shape[1] > 1
    size, kept = _PROPOSALS * (1 + several), int(np.clip(_KEPT // n, 2, _PROPOSALS))
    steps = (np.arange(kept)[:, None] + evenly_spread(n, 2)[:, 1]) / kept
    frames, scores = [], []
    for some in np.array_split(np.arange(n), -(-n * size // (8 * _LINES))):
        frame, share, own = _weighted(state, layout.readings.take(some), size, followed=True)
        chosen = (share.cumsum(axis=0)[:-1, None] < steps[:, some]).sum(axis=0)
        chosen = (chosen * len(some) + np.arange(len(some))).T.ravel()
        frames.append(frame.iloc[chosen])
        scores.append(own[chosen])
    order = np.arange(n * kept).reshape(n, kept).T.ravel()
    frame = pd.concat(frames).iloc[order].reset_index(drop=True)
    return Copies(frame, np.concatenate(scores)[order], _influence(state))


def of_new_rows(state: FitState, readings: Readings, size: int) -> Copies:
    """Weighted copies of people who enter as their rows of the cohort did, and are not followed."""
    frame, share, scores = _weighted(state, readings, size, followed=False)
    return Copies(frame, scores, _influence(state), share)


@once
def _influence(state: FitState) -> Floats:
    """On the parameters, and then on the error's."""
    cohort, (size, errors) = state.cohort, (slopes := state.details.in_error).shape
    by_row = np.pad(state.details.influence[:, :size], ((0, 0), (0, errors)))
    return by_unit(cohort, by_row, np.vstack([slopes, np.eye(errors)]))


def _weighted(
    state: FitState, readings: Readings, size: int, followed: bool
) -> tuple[pd.DataFrame, Floats, Floats]:
    """So many copies; their shares (size, n); and their scores, less each row's mean."""
    layout, n = _layout(state), len(readings.rows)
    copies = readings.take(np.tile(np.arange(n), size))
    frame, log_weight = _proposed(layout, readings, size)
    x = layout.evaluate(frame)
    impossible = ~np.isfinite(x).all(axis=1)
    frame.loc[impossible] = copies.variables.loc[impossible].astype(frame.dtypes)
    x[impossible], log_weight[impossible] = layout.cohort.centre, -np.inf
    log, scores = _modelled(state, copies, frame, x, followed)
    log = (log + log_weight + layout.stated_chances(copies, layout.values(frame, []))).reshape(
        size, n
    )
    share = np.exp(log - log.max(axis=0))
    share, scores = share / share.sum(axis=0), scores.reshape(size, n, -1)
    return frame, share, (scores - np.einsum("ki,kim->im", share, scores)).reshape(size * n, -1)


def _proposed(layout: Layout, readings: Readings, size: int) -> tuple[pd.DataFrame, Floats]:
    """Copies of the rows, and minus the log of their chance, but for each row's constant."""
    from scipy.special import ndtri

    law, n, m = layout.law, len(readings.rows), len(layout.law.numbers)
    d = m + len(law.categories)
    points = np.column_stack([np.arange(size) / size, evenly_spread(size, d)[:, 1:]])
    shifts = evenly_spread(readings.rows.max() + 1, d)[readings.rows]
    shifts[:, 0] /= size  # so that the first variable rises from copy to copy
    points = ((points[:, None] + shifts) % 1).clip(1e-9, 1 - 1e-9)
    (mean, root), (_, scale, blank) = (
        law.given(readings, MOST_SHRINKAGE),
        readings.numbers(law.numbers),
    )
    normals = 1.15 * ndtri(points[..., :m]) * ((scale > 0) | blank)
    moves, log_weight = stretched(normals, blank)
    log_weight += np.sum(normals**2, axis=-1) / (2 * 1.15**2)
    values = mean + (root @ moves[..., None])[..., 0]
    frame = readings.take(np.tile(np.arange(n), size)).variables
    frame = frame.assign(**{name: values[..., j].ravel() for j, name in enumerate(law.numbers)})
    for j, (name, labels) in enumerate(law.categories.items(), m):
        chances = law.chances(layout.cohort, readings, name) ** 0.5
        chances /= chances.sum(axis=1, keepdims=True)
        codes = (chances.cumsum(axis=1)[:, :-1] < points[..., j, None]).sum(axis=-1)
        log_weight -= np.log(chances[np.arange(n), codes])
        frame[name] = pd.Series(labels).to_numpy()[codes.ravel()]
    return frame, log_weight.ravel()


def _modelled(
    state: FitState, copies: Readings, frame: pd.DataFrame, x: Floats, followed: bool
) -> tuple[Floats, Floats]:
    """The log density of each copy's true values, readings and outcome; and its gradient."""
    layout, (size, _) = _layout(state), state.details.in_error.shape
    numbers = [*layout.unknowns.bent, *layout.unknowns.linear]
    copy, row, leads = _pieces(layout, copies.rows)
    log, scores = np.zeros(len(x)), np.zeros((len(x), sum(state.details.in_error.shape)))
    for first in range(0, len(copy), _LINES):
        some = np.arange(first, first + _LINES).clip(max=len(copy) - 1)
        own, true = copies.take(copy[some]), frame.iloc[copy[some]]
        rows = jax.tree.map(lambda part, at=row[some]: part[..., at], layout.data.rows)
        active = (
            1
            if (period := layout.cohort.period) is None
            else layout.cohort.terms.active[period[row[some]]]
        )
        rows = rows._replace(
            terms=layout.standard_terms(x[copy[some]] * active),
            predictors=layout.predictors(own, true),
            error_scale=0 * rows.error_scale,
            shift=0 * rows.shift,
            blank=None,
        )
        if not followed:
            ends = {k: getattr(rows.follow_up, k)[[1, 1]] for k in ("piece", "elapsed")}
            events = {k: 0 * getattr(rows.follow_up, k) for k in ("event", "rival_event")}
            rows = rows._replace(follow_up=rows.follow_up._replace(**ends, **events))
        data = layout.with_listed(rows, own, numbers)
        found = call(
            _log_densities, state.details.at, data, layout.values(true, numbers), leads[some]
        )
        values, slopes = (part.T[: len(copy) - first] for part in found)
        slopes = np.hstack(
            [slopes[:, :size], slopes[:, size:] @ layout.error_map(data.stated, numbers)]
        )
        np.add.at(log, copy[first : first + _LINES], values)
        np.add.at(scores, copy[first : first + _LINES], slopes)
    return log, scores


def _pieces(layout: Layout, subjects: Indices) -> tuple[Indices, Indices, np.ndarray]:
    """For each piece of these subjects' follow-up: which it is of, its row, and if it is first."""
    sizes, order = np.bincount(layout.whole), np.argsort(layout.whole, kind="stable")
    copy = np.repeat(np.arange(len(subjects)), sizes[subjects])
    piece = np.arange(len(copy)) - np.searchsorted(copy, copy)
    return copy, order[(sizes.cumsum() - sizes)[subjects[copy]] + piece], piece == 0
