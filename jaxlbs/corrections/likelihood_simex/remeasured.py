"""The likelihood's data with pseudo-errors on its readings, and the error stated as larger by them.

They go on readings with classical error alone. Blanks, exact values, categories and Berkson's
errors stay as they are. So do the units, the knots and the number of components.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.padding import pad, repeat_last
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.records import Data, Rows
from jaxlbs.core.measurement import BALANCED, balanced_draws
from jaxlbs.core.sums import dot
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.nodes import nodes_of
from jaxlbs.corrections.likelihood.passes import Version, held_for_passes
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.simex.pseudo_data import key_of, root_of
from jaxlbs.corrections.true_values.readings import error_places
from jaxlbs.execution.precision import precision

_IN_STEP = np.sqrt(3) * np.array([1, -1, 0, 0, 0, 0])


class Draw(NamedTuple):
    """The parts of `Rows` that differ from one replicate to the next."""

    terms: AnyArray
    shift: AnyArray
    readings: listed.Readings | None

    def within(self, data: Data) -> Data:
        return data._replace(rows=data.rows._replace(**self._asdict()))


class Noise(NamedTuple):
    """What all draws share, for q errors.

    Attributes:
        roots: (1 + entries, q, q), that of the errors' covariance; and then its slopes in each
            entry that is followed.
        scale: (q, subjects), each error's multiple.
        subject_of: (n,), whose errors each row has.
        in_step: Whether every row takes the same turn, as it may if a whole run is one search.
        to_terms, to_readings: From the errors to the linear and the bent numbers, in their units.
    """

    key: AnyArray
    roots: AnyArray
    scale: AnyArray
    subject_of: AnyArray
    in_step: AnyArray
    to_terms: AnyArray
    to_readings: AnyArray


def drawn(rows: Rows, noise: Noise, number: Array, zeta: Array) -> Draw:
    """The draw of this number. Its standardised errors serve at every ζ."""
    errors, subjects = noise.scale.shape
    key = jax.random.wrap_key_data(noise.key, impl="threefry2x32")
    (normals,) = balanced_draws(key, number[None], (subjects, errors)).astype(noise.scale.dtype)
    normals = jnp.where(noise.in_step, jnp.asarray(_IN_STEP)[number % BALANCED], normals)
    moves = jnp.sqrt(zeta) * noise.scale[None] * dot(jnp.asarray(noise.roots), normals.T)
    moves = moves[..., noise.subject_of]

    def moved(values: AnyArray, shift: AnyArray, to_standard: AnyArray) -> tuple[Array, Array]:
        standard = jnp.einsum("mq,eqn->men", to_standard, moves, precision="highest")
        others = shift.shape[1] - (len(moves) - 1)
        values = jnp.asarray(values).at[: len(standard)].add(standard[:, 0])
        return values, jnp.concatenate([shift[:, :others], standard[:, 1:]], axis=1)

    terms, shift = moved(rows.terms, rows.shift, noise.to_terms)
    readings = rows.readings
    if readings is not None:
        values, slopes = moved(readings.values, readings.shift, noise.to_readings)
        readings = readings._replace(values=values, shift=slopes)
    return Draw(terms, shift, readings)


class Level(NamedTuple):
    """The data with the error stated as at one ζ, and with nodes that serve all of its draws."""

    zeta: AnyArray
    data: Data
    noise: Noise

    def draw(self, number: AnyArray, run: Callable[..., Any] = programs.on_device) -> Data:
        return run(drawn, self.data.rows, self.noise, number, self.zeta).within(self.data)

    def versions(self, run: int) -> list[Version]:
        """A whole run of the balanced draws. In step, the last four are alike."""
        shares = np.array([1, 1, 4] if self.noise.in_step else [1] * BALANCED) / BALANCED
        draws = BALANCED * run + np.arange(len(shares))
        return list(map(Version, map(self.draw, draws), shares))


class Remeasured:
    """One cause's data at each ζ. The draws are made on the device.

    Attributes:
        errors: How many variables get pseudo-errors.
        by_run: Whether each run of balanced draws is one search, as in a large cohort.
    """

    def __init__(self, searches: Searches, cause: int, seed: int) -> None:
        layout = searches.layout
        assert isinstance(layout, Layout)
        error = layout.subjects.additive
        assert error is not None
        self._layout = layout
        self._data = searches.searched
        self._cause = cause
        self._levels: dict[float, Level] = {}
        self.by_run = searches.is_large
        self._is_classical = ~error.is_berkson
        scale = layout.readings.numbers(list(error.variables))[1] * self._is_classical
        self.errors = int(np.count_nonzero(scale.any(axis=0) * np.diag(error.cov)))
        with precision("float64"):
            root = root_of(error.cov)
        classical = layout.unknowns.classical
        bent = layout.unknowns.bent
        units = layout.units.unit[: len(classical)]
        self._noise = Noise(
            key=key_of(seed),
            roots=np.concatenate([root[None], _root_slopes(root, layout.followed)]),
            scale=pad(scale.T, padding.padded_length(len(scale)), axis=1),
            subject_of=repeat_last(layout.subject_of, len(self._data.rows.weights)),
            in_step=np.array(self.by_run and self.errors == 1),
            to_terms=(error_places(layout.cohort, classical) / units).T,
            to_readings=(error_places(layout.cohort, bent) / layout.unit_of(bent)).T,
        )

    def added(self, zeta: float) -> Floats:
        """How many times its own variance each error (q,) gains."""
        return np.where(self._is_classical, zeta, 0.0)

    def at(self, zeta: float) -> Level:
        if zeta not in self._levels:
            level = Level(np.array(zeta, float), self._at(zeta).led_by(self._cause), self._noise)
            self._levels[zeta] = held_for_passes(level) if self.by_run else programs.sent(level)
        return self._levels[zeta]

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
        if errors.curves is not None:  # the pseudo-errors have one size at every level
            added = (self.added(zeta) @ error_places(layout.cohort, layout.unknowns.bent))[:, None]
            errors = errors._replace(curves=(errors.curves + added * np.eye(1, 3)) / (1 + added))
        stated = stated._replace(listed=errors)
        return self._data._replace(stated=stated, nodes=nodes_of(layout, zeta))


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
