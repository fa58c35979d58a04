"""The likelihood's data with pseudo-errors on its readings, and the error stated as larger by them.

They go on readings with classical error alone. Blanks, exact values, categories and Berkson's
errors stay as they are. So do the units, the knots and the number of components.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.padding import pad
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.records import Data
from jaxlbs.corrections.likelihood import padding
from jaxlbs.corrections.likelihood.nodes import nodes_of
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.simex.pseudo_data import balanced, root_of
from jaxlbs.corrections.true_values.readings import error_places
from jaxlbs.execution.precision import precision


class Draw(NamedTuple):
    """The parts of `Rows` that differ from one replicate to the next."""

    terms: AnyArray
    shift: AnyArray
    readings: listed.Readings | None

    def within(self, data: Data) -> Data:
        return data._replace(rows=data.rows._replace(**self._asdict()))


class Remeasured:
    """One cause's data at each ζ, and the draws that go into them.

    Attributes:
        errors: How many variables get pseudo-errors.
    """

    def __init__(self, searches: Searches, cause: int, seed: int) -> None:
        layout = searches.layout
        error = layout.subjects.additive
        assert error is not None
        self._layout = layout
        self._data = searches.searched.led_by(cause)
        self._seed = seed
        self._on_the_device: dict[float, Data] = {}
        self._is_classical = ~error.is_berkson
        scale = layout.readings.numbers(list(error.variables))[1]
        self._scale = scale * self._is_classical
        self.errors = int(np.count_nonzero(self._scale.any(axis=0) * np.diag(error.cov)))
        with precision("float64"):
            self._root = root_of(error.cov)
        self._root_slopes = _root_slopes(self._root, layout.followed)

    def added(self, zeta: float) -> Floats:
        """How many times its own variance each error (q,) gains."""
        return np.where(self._is_classical, zeta, 0.0)

    def at(self, zeta: float) -> Data:
        """The data with the error stated as at this ζ, and with nodes that serve all its draws."""
        if zeta not in self._on_the_device:
            with precision("float64"):
                self._on_the_device[zeta] = jax.device_put(self._at(zeta))
        return self._on_the_device[zeta]

    def _at(self, zeta: float) -> Data:
        layout = self._layout
        stated = self._data.stated

        def grown(cov: Floats, names: list[str]) -> Floats:
            growth = np.sqrt(1 + self.added(zeta) @ error_places(layout.cohort, names))
            return cov * np.outer(growth, growth)

        stated = stated._replace(cov=grown(stated.cov, layout.unknowns.linear))
        if stated.listed is None or not layout.unknowns.bent:
            return self._data._replace(stated=stated)
        errors = stated.listed._replace(cov=grown(stated.listed.cov, layout.unknowns.bent))
        stated = stated._replace(listed=errors)
        return self._data._replace(stated=stated, nodes=nodes_of(layout, zeta))

    def normals(self, draw: int) -> Floats:
        """The standardised errors (subjects, q) of this draw, which serve at every ζ."""
        subjects, errors = self._scale.shape
        rows = padding.padded_length(subjects)
        return balanced(self._seed, np.array([draw], np.int32), rows, errors)[0, :subjects]

    def draw(self, number: int, zeta: float) -> Draw:
        layout = self._layout
        rows = self._data.rows
        normals = self.normals(number)
        # The errors come first, and then their slopes in each entry that is followed.
        roots = np.concatenate([self._root[None], self._root_slopes])
        moves = np.sqrt(zeta) * self._scale.T[None] * (roots @ normals.T)
        moves = pad(moves[..., layout.subject_of], len(rows.weights), axis=2)

        def moved(
            values: Floats, shift: Floats, names: list[str], unit: Floats
        ) -> tuple[Floats, Floats]:
            standard = (error_places(layout.cohort, names) / unit).T @ moves
            followed = standard[1:].swapaxes(0, 1)
            values = values.copy()
            values[: len(names)] += standard[0]
            others = shift.shape[1] - followed.shape[1]
            return values, np.concatenate([shift[:, :others], followed], axis=1)

        classical = layout.unknowns.classical
        terms, shift = moved(rows.terms, rows.shift, classical, layout.units.unit[: len(classical)])
        readings = rows.readings
        if readings is not None:
            bent = layout.unknowns.bent
            values, slopes = moved(readings.values, readings.shift, bent, layout.unit_of(bent))
            readings = readings._replace(values=values, shift=slopes)
        return Draw(terms, shift, readings)


def _root_slopes(root: Floats, followed: NDArray) -> Floats:
    """The slopes (entries, q, q) of a Cholesky factor in these entries below the diagonal.

    Each entry moves together with its mirror image.
    """
    inverse = np.linalg.pinv(root)
    slopes = np.zeros((followed.sum(), *root.shape))
    for slope, j, k in zip(slopes, *np.nonzero(followed), strict=True):
        change = np.zeros(root.shape)
        change[[j, k], [k, j]] = 1
        whitened = inverse @ change @ inverse.T
        slope[:] = root @ (np.tril(whitened) - np.diag(np.diag(whitened)) / 2)
    return slopes
