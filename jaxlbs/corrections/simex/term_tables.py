"""Terms that are not linear in an error-prone variable, in a form that the device can evaluate.

An interaction, a polynomial or a spline is a product of something exact and one smooth function of
each error-prone variable. Those functions are tabulated once, as piecewise cubics, by evaluating
the formula. A formula that the tables do not reproduce is rebuilt on the host for each replicate.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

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
_NODES = np.array([0, 1 / 3, 2 / 3, 1])
_PROBES = np.array([0.13, 0.5, 0.87])
_TOLERANCE = 1e-7  # of a term's standard deviation; only a piece that holds a knot comes near it


class TermTables(NamedTuple):
    exact: Any  # (n, p) each term's factor that has no error
    place: Any  # (n, q) each variable, counted in pieces from the start of its table
    per_unit: Any  # (q,) pieces in one unit of the variable
    pieces: Any  # (q, pieces, 4, p) coefficients, the highest power first
    centre: Any  # (n, p) the cohort's, and 0 in idle rows
    basis: Any  # (p, p)

    def raw_terms(self, errors: Any, xp: Any = jnp) -> Any:
        """The terms (n, p) in the user's units, with these errors (n, q) on the variables."""
        x = self.exact
        for j, pieces in enumerate(self.pieces):
            place = self.place[:, j] + errors[:, j] * self.per_unit[j]
            piece = xp.clip(place.astype(xp.int32), 0, _PIECES - 1)
            own, within = pieces[piece], (place - piece.astype(place.dtype))[:, None]
            x = x * (((own[:, 0] * within + own[:, 1]) * within + own[:, 2]) * within + own[:, 3])
        return x

    def terms(self, errors: Array) -> Array:
        """The same, as the solver has them."""
        return dot(self.raw_terms(errors) - self.centre, self.basis)


def term_tables(cohort: Cohort, packed: Packed, reach: Floats) -> TermTables | None:
    """Tables for errors of up to ``reach`` (q,) either way; None if they cannot serve."""
    with contextlib.suppress(DataError), np.errstate(all="ignore"):
        if tables := _tabulate(cohort, reach):
            by_row = {k: packed.padded(getattr(tables, k)) for k in ("exact", "place", "centre")}
            tables = tables._replace(**by_row, basis=packed.basis)
            return TermTables(*(part.astype(packed.dtype) for part in tables))
    return None


def _tabulate(cohort: Cohort, reach: Floats) -> TermTables | None:
    assert cohort.additive is not None
    names, frame, (n, p) = list(cohort.additive.variables), cohort.variables, cohort.x.shape
    values, allowed = frame[names].to_numpy(float), _TOLERANCE * cohort.x.std(axis=0)
    low, width = values.min(axis=0) - reach, (np.ptp(values, axis=0) + 2 * reach) / _PIECES
    # Each term is followed in the row where it is largest, so that no factor of it is 0.
    model_rows, exact = np.abs(cohort.x).argmax(axis=0), cohort.x.copy()
    columns = sorted({column for name in names for column in cohort.terms.uses[name]})
    fixed = (frame.assign(**dict(zip(names, values[model_rows[c]], strict=True))) for c in columns)
    for column, x in zip(columns, _evaluated(cohort, fixed), strict=True):
        exact[:, column] = cohort.in_force(x)[:, column]

    pieces = np.zeros((len(names), _PIECES, len(_NODES), p))
    pieces[:, :, -1] = 1
    points = np.arange(_PIECES)[:, None] + np.append(_NODES, _PROBES)
    for j, name in enumerate(names):
        used, grid = list(cohort.terms.uses[name]), {name: low[j] + width[j] * points.ravel()}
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
    moved = (frame.assign(**dict(zip(names, (values + own).T, strict=True))) for own in errors)
    for own, x in zip(errors, _evaluated(cohort, moved), strict=True):
        if not (np.abs(tables.raw_terms(own, np) - cohort.in_force(x)) <= 4 * allowed).all():
            return None
    return tables


def _evaluated(cohort: Cohort, frames: Iterator[pd.DataFrame]) -> Iterator[Floats]:
    """The terms of frames of one length. Short ones share a call, whose fixed cost is large."""
    for first in frames:
        together = [first, *itertools.islice(frames, _SHORT_ROWS // len(first))]
        x = cohort.terms.evaluate(pd.concat(together, ignore_index=True))
        yield from np.split(x, len(together))
