"""Terms that are not linear in an error-prone variable, in a form that the device can evaluate.

An interaction, a polynomial or a spline is a product of something exact and one smooth function of
each error-prone variable. Those functions are tabulated once, as piecewise cubics, by evaluating
the formula. The exact part is tabulated for each combination of the misclassified categories. A
formula that the tables do not reproduce is rebuilt on the host for each replicate.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlbs.common.arrays import Floats
from jaxlbs.core.sums import dot
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import Packed
from jaxlbs.inputs.cohort import Cohort

_PIECES = 1024
_SHORT_ROWS = 2**14
_MOST_COMBINATIONS = 64
_MOST_VALUES = 2**26
_NODES = np.array([0, 1 / 3, 2 / 3, 1])
_PROBES = np.array([0.13, 0.5, 0.87])
_TOLERANCE = 1e-7  # of a term's standard deviation; only a piece that holds a knot comes near it


class TermTables(NamedTuple):
    exact: Any  # (combinations, n, p) each term's factor that has no additive error
    place: Any  # (n, q) each variable, counted in pieces from the start of its table
    per_unit: Any  # (q,) pieces in one unit of the variable
    pieces: Any  # (q, pieces, 4, p) coefficients, the highest power first
    centre: Any  # (n, p) the cohort's, and 0 in idle rows
    basis: Any  # (p, p)
    recorded: Any = None  # (m, n) the code of each misclassified category
    validated: Any = None  # (m, n) whether that is known to be true

    def raw_terms(self, errors: Any, combination: Any, xp: Any = jnp) -> Any:
        """The terms (n, p) in the user's units.

        Args:
            errors: (n, q), on the variables.
            combination: (n,), of the categories, numbered with the last changing fastest.
        """
        x = (
            self.exact[0]
            if len(self.exact) == 1
            else self.exact[combination, xp.arange(len(errors))]
        )
        for j, pieces in enumerate(self.pieces):
            place = self.place[:, j] + errors[:, j] * self.per_unit[j]
            piece = xp.clip(place.astype(xp.int32), 0, _PIECES - 1)
            own = pieces[piece]
            within = (place - piece.astype(place.dtype))[:, None]
            x = x * (((own[:, 0] * within + own[:, 1]) * within + own[:, 2]) * within + own[:, 3])
        return x

    def terms(self, errors: Array, combination: Array) -> Array:
        """The same, as the solver has them."""
        return dot(self.raw_terms(errors, combination) - self.centre, self.basis)


def term_tables(cohort: Cohort, packed: Packed, reach: Floats) -> TermTables | None:
    """Tables for errors of up to ``reach`` (q,) either way; None if they cannot serve."""
    categories = cohort.misclassified
    combinations = math.prod(len(one.labels) for one in categories)
    if categories and combinations > min(_MOST_COMBINATIONS, _MOST_VALUES / cohort.x.size):
        return None
    tables = None
    with contextlib.suppress(DataError), np.errstate(all="ignore"):
        tables = _tabulate(cohort, reach)
    if tables is None:
        return None
    tables = tables._replace(
        exact=packed.padded(tables.exact, axis=1),
        place=packed.padded(tables.place),
        centre=packed.padded(tables.centre),
        basis=packed.basis,
    )
    recorded = np.zeros((len(categories), len(packed.data.x)), np.int32)
    validated = np.ones(recorded.shape, bool)
    for j, one in enumerate(categories):
        recorded[j, : packed.rows] = one.codes
        validated[j, : packed.rows] = False if one.exact is None else one.exact
    tables = jax.tree.map(lambda part: part.astype(packed.dtype), tables)
    return tables._replace(recorded=recorded, validated=validated)


def _tabulate(cohort: Cohort, reach: Floats) -> TermTables | None:
    names = list(cohort.additive.variables) if cohort.additive else []
    frame = cohort.variables
    n, p = cohort.x.shape
    values = frame[names].to_numpy(float)
    allowed = _TOLERANCE * cohort.x.std(axis=0)
    low = values.min(axis=0) - reach
    width = (np.ptp(values, axis=0) + 2 * reach) / _PIECES
    # Each term is followed in the row where it is largest, so that no factor of it is 0.
    model_rows = np.abs(cohort.x).argmax(axis=0)
    frames = _combinations(cohort)
    columns = sorted({column for name in names for column in cohort.terms.uses[name]})
    exact = np.stack([cohort.in_force(x) for x in _evaluated(cohort, iter(frames))])
    for column in columns:
        model = dict(zip(names, values[model_rows[column]], strict=True))
        fixed = _evaluated(cohort, (own.assign(**model) for own in frames))
        exact[:, :, column] = [cohort.in_force(x)[:, column] for x in fixed]

    pieces = np.zeros((len(names), _PIECES, len(_NODES), p))
    pieces[:, :, -1] = 1
    points = np.arange(_PIECES)[:, None] + np.append(_NODES, _PROBES)
    for j, name in enumerate(names):
        used = list(cohort.terms.uses[name])
        grid = {name: low[j] + width[j] * points.ravel()}
        along = (frame.iloc[np.full(points.size, row)].assign(**grid) for row in model_rows[used])
        for column, x in zip(used, _evaluated(cohort, along), strict=True):
            found = x[:, column].reshape(points.shape)
            cubics = np.linalg.solve(np.vander(_NODES), found[:, : len(_NODES)].T).T
            misfit = cubics @ np.vander(_PROBES, len(_NODES)).T - found[:, len(_NODES) :]
            if not np.abs(misfit).max() <= allowed[column]:
                return None
            pieces[j, :, :, column] = cubics / cohort.x[model_rows[column], column]

    tables = TermTables(
        exact, (values - low) / width, 1 / width, pieces, np.tile(cohort.centre, (n, 1)), None
    )
    # Is every term such a product? Any other shows in some row, at one of these errors.
    scattered = np.cos(np.arange(values.size)).reshape(values.shape)
    signs = np.sign(scattered)
    errors = [reach * share for share in (0 * scattered, scattered, signs, -signs)]
    cases = list(itertools.product(range(len(frames)), errors if names else errors[:1]))
    moved = (
        frames[c].assign(**dict(zip(names, (values + own).T, strict=True))) for c, own in cases
    )
    for (combination, own), x in zip(cases, _evaluated(cohort, moved), strict=True):
        misfit = tables.raw_terms(own, combination, np) - cohort.in_force(x)
        if not (np.abs(misfit) <= 4 * allowed).all():
            return None
    return tables


def _combinations(cohort: Cohort) -> list[pd.DataFrame]:
    """The variables, with every row in each combination of the misclassified categories."""
    names = [one.variable for one in cohort.misclassified]
    columns = [
        [
            pd.Series(one.labels).to_numpy()[np.full(len(one.codes), k)]
            for k in range(len(one.labels))
        ]
        for one in cohort.misclassified
    ]
    each = itertools.product(*columns)
    return [cohort.variables.assign(**dict(zip(names, own, strict=True))) for own in each]


def _evaluated(cohort: Cohort, frames: Iterator[pd.DataFrame]) -> Iterator[Floats]:
    """The terms of frames of one length. Short ones share a call, whose fixed cost is large."""
    for first in frames:
        together = [first, *itertools.islice(frames, _SHORT_ROWS // len(first))]
        x = cohort.terms.evaluate(pd.concat(together, ignore_index=True))
        yield from np.split(x, len(together))
