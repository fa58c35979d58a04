"""True values drawn from the likelihood's own law, given all that is seen of each row.

Values are proposed by a normal law with long tails, and weighted by the fitted model.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.memo import once
from jaxlbs.core.likelihood import derivatives
from jaxlbs.core.likelihood.records import Rows
from jaxlbs.corrections.likelihood import closed_form, programs
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.nodes import MOST_SHRINKAGE, counting, stretched
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.corrections.true_values.readings import Copies, Readings
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState

_LINES = 4096  # at once, always, so that one program serves
_PROPOSALS = 32  # for each row of the cohort; twice as many if several variables are unknown
_KEPT = 32_000  # about so many copies of rows in all
_SCORED = 4096  # rows, where `closed_form` gives the values
_WIDER = 1.15  # the proposals' spread, over that of the normal law


@once
def of_the_cohort(state: FitState) -> Copies:
    """Copies of equal chance, of the rows as they were before any cut into periods."""
    from scipy import sparse

    layout = _layout(state)
    n = len(layout.readings.rows)
    if not closed_form.serves(layout):
        kept = int(np.clip(_KEPT // n, 2, _PROPOSALS))
        return Copies(*_resampled(state, np.arange(n), kept), _influence(state))

    # The scores only give slopes, for which a sample of the rows is enough.
    some = np.sort(np.argsort(evenly_spread(n, 1)[:, 0])[:_SCORED])
    scored, scores = _resampled(state, some, 2)
    values = closed_form.pairs(layout, state.details.at)
    for j, name in enumerate(layout.unknowns.linear):
        values[:, j, some] = scored[name].to_numpy().reshape(2, -1)
    places = np.append(some, n + some), np.arange(len(scores))
    to_all = sparse.csr_array((np.full(len(scores), n / len(some)), places), (2 * n, len(scores)))
    frame = _with_values(layout, layout.readings, values)
    return Copies(frame, to_all @ sparse.csr_array(scores), _influence(state))


def of_new_rows(state: FitState, readings: Readings, size: int) -> Copies:
    """Weighted copies of people who enter as their rows of the cohort did, and are not followed.

    Several rows at once may have fewer copies, and no scores.
    """
    layout = _layout(state)
    if len(readings.rows) > 1 and closed_form.serves(layout):
        values, share = closed_form.rule(layout, state.details.at, readings)
        return Copies.unscored(_with_values(layout, readings, values), share)
    frame, share, scores = _weighted(state, readings, size, followed=False)
    return Copies(frame, scores, _influence(state), share)


def _resampled(state: FitState, rows: Indices, kept: int) -> tuple[pd.DataFrame, Floats]:
    """So many copies of these rows, with their scores."""
    layout = _layout(state)
    n = len(rows)
    proposals = _PROPOSALS if layout.readings.scale.shape[1] == 1 else 2 * _PROPOSALS
    quantiles = (np.arange(kept)[:, None] + evenly_spread(n, 2)[:, 1]) / kept
    followed = layout.intervals is None  # an average needs no outcome, which would take nodes
    frames = []
    scores = []
    for some in np.array_split(np.arange(n), -(-n * proposals // (8 * _LINES))):
        readings = layout.readings.take(rows[some])
        frame, share, all_scores = _weighted(state, readings, proposals, followed)
        copy = (share.cumsum(axis=0)[:-1, None] < quantiles[:, some]).sum(axis=0)
        chosen = (copy * len(some) + np.arange(len(some))).T.ravel()
        frames.append(frame.iloc[chosen])
        scores.append(all_scores[chosen])
    by_copy = np.arange(n * kept).reshape(n, kept).T.ravel()
    return pd.concat(frames).iloc[by_copy].reset_index(drop=True), np.concatenate(scores)[by_copy]


def _with_values(layout: Layout, readings: Readings, values: Floats) -> pd.DataFrame:
    """Copies of the rows, with these values (copies, q, n) of the plain unknown terms."""
    frame = pd.concat([readings.variables] * len(values), ignore_index=True)
    return frame.assign(**{k: values[:, j].ravel() for j, k in enumerate(layout.unknowns.linear)})


@once
def _layout(state: FitState) -> Layout:
    return Layout(state.cohort, state.options.r)


def _influence(state: FitState) -> Callable[[Floats], Floats]:
    """The units' influences on what has such slopes in the parameters, and then in the error's."""
    cohort = state.cohort
    in_error = state.details.in_error
    by_row = state.details.influence[:, : len(in_error)]

    def through(slopes: Floats) -> Floats:
        in_parameters, directly = np.split(slopes, [len(in_error)])
        moved = by_row @ in_parameters.astype(by_row.dtype)
        return by_unit(cohort, moved.astype(float), in_parameters.T @ in_error + directly.T)

    return through


def _weighted(
    state: FitState, readings: Readings, size: int, followed: bool
) -> tuple[pd.DataFrame, Floats, Floats]:
    """So many copies of n rows; their shares (size, n); and their scores, less each row's mean."""
    layout = _layout(state)
    n = len(readings.rows)
    copies = readings.take(np.tile(np.arange(n), size))
    frame, log_weight = _proposed(layout, readings, size)
    x = layout.evaluate(frame)

    # A value outside a transform's domain gets no weight, and harmless numbers in its place.
    impossible = ~np.isfinite(x).all(axis=1)
    frame.loc[impossible] = copies.variables.loc[impossible].astype(frame.dtypes)
    x[impossible] = layout.cohort.centre
    log_weight[impossible] = -np.inf

    log_density, scores = _modelled(state, copies, frame, x, followed)
    log = log_density + log_weight + layout.stated_chances(copies, layout.values(frame, []))
    log = log.reshape(size, n)
    share = np.exp(log - log.max(axis=0))
    share /= share.sum(axis=0)
    scores = scores.reshape(size, n, -1)
    centred = scores - np.einsum("ki,kim->im", share, scores)
    return frame, share, centred.reshape(size * n, -1)


def _proposed(layout: Layout, readings: Readings, size: int) -> tuple[pd.DataFrame, Floats]:
    """Copies of the rows, and minus the log of their chance, but for each row's constant."""
    from scipy.special import ndtri

    law = layout.rough_law
    n = len(readings.rows)
    numbers = len(law.numbers)
    uniforms = _uniforms(readings.rows, size, numbers + len(law.categories))
    mean, root = law.given(layout.widened(readings), MOST_SHRINKAGE)
    _, scale, blank = readings.numbers(law.numbers)
    normals = _WIDER * ndtri(uniforms[..., :numbers]) * ((scale > 0) | blank)
    moves, log_weight = stretched(normals, blank)
    log_weight += np.sum(normals**2, axis=-1) / (2 * _WIDER**2)
    values = mean + (root @ moves[..., None])[..., 0]
    frame = readings.take(np.tile(np.arange(n), size)).variables
    frame = frame.assign(**{name: values[..., j].ravel() for j, name in enumerate(law.numbers)})
    for j, (name, labels) in enumerate(law.categories.items(), numbers):
        chances = law.chances(layout.cohort, readings, name) ** 0.5
        chances /= chances.sum(axis=1, keepdims=True)
        codes = (chances.cumsum(axis=1)[:, :-1] < uniforms[..., j, None]).sum(axis=-1)
        log_weight -= np.log(chances[np.arange(n), codes])
        frame[name] = pd.Series(labels).to_numpy()[codes.ravel()]
    return frame, log_weight.ravel()


def _uniforms(rows: Indices, size: int, dimensions: int) -> Floats:
    """Points (size, rows, dimensions) that fill the unit cube evenly, shifted for each row."""
    points = np.column_stack([np.arange(size) / size, evenly_spread(size, dimensions)[:, 1:]])
    shifts = evenly_spread(rows.max() + 1, dimensions)[rows]
    shifts[:, 0] /= size  # so that the first variable rises from copy to copy
    return ((points[:, None] + shifts) % 1).clip(1e-9, 1 - 1e-9)


def _modelled(
    state: FitState, copies: Readings, frame: pd.DataFrame, x: Floats, followed: bool
) -> tuple[Floats, Floats]:
    """The log density of each copy's true values, readings and outcome; and its gradient.

    Every unknown number is treated as a listed one, at the copy's value.
    """
    layout = _layout(state)
    parameters, errors = state.details.in_error.shape
    numbers = [*layout.unknowns.bent, *layout.unknowns.linear]
    to_cohort = layout.error_map(numbers)
    copy, row, leads = _pieces(layout, copies.rows)
    log = np.zeros(len(x))
    scores = np.zeros((len(x), parameters + errors))
    for first in range(0, len(copy), _LINES):
        lines = np.arange(first, first + _LINES).clip(max=len(copy) - 1)
        readings = copies.take(copy[lines])
        true = frame.iloc[copy[lines]]
        rows = _as_known(layout, row[lines], x[copy[lines]], layout.predictors(readings, true))
        if not followed:
            follow_up: Any = rows.follow_up
            rows = rows._replace(follow_up=follow_up.until_entry())
        data = layout.with_listed(rows, readings, numbers)
        values = layout.values(true, numbers)
        by_line, slopes = programs.run(
            derivatives.log_densities, state.details.at, data, values, leads[lines]
        )
        whose = copy[first : first + _LINES]
        in_parameters, in_error = np.hsplit(slopes.T[: len(whose)], [parameters])
        np.add.at(log, whose, by_line[: len(whose)])
        np.add.at(scores, whose, np.hstack([in_parameters, in_error @ to_cohort]))
    return log, scores


def _as_known(layout: Layout, chosen: Indices, x: Floats, predictors: Floats) -> Rows:
    """These rows of the cohort, had their terms and predictors these values without error."""
    cohort = layout.cohort
    rows = jax.tree.map(lambda part: part[..., chosen], layout.data.rows)
    if cohort.period is not None:
        x = x * cohort.terms.active[cohort.period[chosen]]
    return rows._replace(
        terms=layout.standard_terms(x),
        predictors=predictors,
        error_scale=0 * rows.error_scale,
        shift=0 * rows.shift,
        blank=None,
    )


def _pieces(layout: Layout, subjects: Indices) -> tuple[Indices, Indices, Mask]:
    """For each piece of these subjects' follow-up: which it is of, its row, and if it is first."""
    pieces = np.bincount(layout.subject_of)
    by_subject = np.argsort(layout.subject_of, kind="stable")
    copy = np.repeat(np.arange(len(subjects)), pieces[subjects])
    piece = counting(pieces[subjects])
    first = (pieces.cumsum() - pieces)[subjects[copy]]
    return copy, by_subject[first + piece], piece == 0
