"""What a cohort keeps of its measurement error, and of the evidence for it."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Shift:
    """How q variables move with d parameters that were estimated in order to compute them.

    Attributes:
        slopes: (n, q, d).
        influence, external_influence: (n, d) and (m, d), as for `AdditiveError`.
    """

    slopes: Floats
    influence: Floats | None = None
    external_influence: Floats | None = None

    @property
    def size(self) -> int:
        return self.slopes.shape[2]


@dataclass(frozen=True)
class ErrorByLevel:
    """An error's variance at the true value x, over its mean: floor² + t².

    Here t = slope·x - cross. The curve's *coefficients* are those of 1, t and t².

    Attributes:
        place: Where those three begin among the parameters of the `Shift`, which holds the
            influences on them. They move no reading. None if the curve is taken as known.
    """

    floor: float
    slope: float
    cross: float
    place: int | None = None

    @property
    def coef(self) -> Floats:
        return np.array([self.floor**2, 0, 1])

    def at(self, x: Floats) -> Floats:
        return self.floor**2 + (self.slope * x - self.cross) ** 2

    def basis(self, centre: float, unit: float) -> Floats:
        """From its coefficients to those of 1, s and s², where x = centre + unit·s."""
        start = self.slope * centre - self.cross
        rise = self.slope * unit
        return np.array([[1, start, start**2], [0, rise, 2 * start * rise], [0, 0, rise**2]])


@dataclass(frozen=True)
class AdditiveError:
    """Normal errors on q raw variables: row i's are ``row_scale[i] * e`` with e ~ N(0, cov).

    Attributes:
        variables: The error-prone variables, in the order given.
        cov: (q, q), positive semi-definite.
        row_scale: (n, q). Ones unless rows differ; 0 where a row's value is exact.
        columns: Each variable's column of ``Cohort.x``, or None if any of them stands inside a
            transform or an interaction, so that the terms must be rebuilt.
        influence: (n, q, q), each row's influence on ``cov``; None if no row has any.
        external_influence: (m, q, q), the same for an external validation sample, or None.
        noise: (draws, n, q), the caller's own pseudo-errors in the cohort's row order, or None.
        source: (n, q), the first of the rows that share each measurement; None if no rows do.
        berkson: The variables whose true value is the recorded one plus the error.
        instruments: The offset and slope of each variable that was brought to the true scale.
        shift: How the variables move with those estimates.
        departures: What repeats or validation rows show against one normal law, in sentences.
        by_level: The errors whose size they show to follow the true value.
    """

    variables: tuple[str, ...]
    cov: Floats
    row_scale: Floats
    columns: tuple[int, ...] | None
    influence: Floats | None = None
    external_influence: Floats | None = None
    noise: Floats | None = None
    source: Indices | None = None
    berkson: tuple[str, ...] = ()
    instruments: dict[str, tuple[float, float]] = field(default_factory=dict)
    shift: Shift | None = None
    departures: tuple[str, ...] = ()
    by_level: dict[str, ErrorByLevel] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.cov.size

    @property
    def is_berkson(self) -> Mask:
        return np.isin(self.variables, self.berkson)

    def shared(self, by_row: NDArray) -> NDArray:
        """Values (..., n, q), made equal in the rows that share a measurement."""
        if self.source is None:
            return by_row
        return by_row[..., self.source, np.arange(len(self.variables))]


@dataclass(frozen=True)
class Misclassification:
    """A misclassified category.

    Attributes:
        variable: Its name.
        labels: Its categories.
        codes: (n,), each row's recorded category as a position in ``labels``.
        matrix: ``matrix[recorded, true]`` is P(recorded | true), so columns sum to 1.
        exact: (n,), the rows that hold their true category; None if none does.
        influence, external_influence: On ``matrix`` if it is estimated, as for `AdditiveError`.
        source: (n,), as for `AdditiveError`.
    """

    variable: str
    labels: tuple[Hashable, ...]
    codes: Indices
    matrix: Floats
    exact: Mask | None = None
    influence: Floats | None = None
    external_influence: Floats | None = None
    source: Indices | None = None

    @property
    def size(self) -> int:
        known = self.influence is None and self.external_influence is None
        return 0 if known else self.matrix.size


@dataclass(frozen=True)
class Validated:
    """A variable whose true value was seen in some rows. A category's values are its codes.

    Attributes:
        recorded: (n,), in the cohort, whether or not the true value has taken its place.
        pairs: (rows, 2), the recorded and the true value in the validation sample, or NaN.
        by_outcome: Whether a row's chance of being validated depends on its event.
    """

    variable: str
    recorded: Floats
    pairs: Floats
    by_outcome: bool = False


@dataclass(frozen=True)
class Validation:
    """The validation sample: the cohort's own n rows, or m outside ones.

    Attributes:
        x, strata, predictors, offset: Its values of those of `Cohort`. Terms that hold a validated
            variable mean nothing here. ``x`` is None if outside rows lack any of them.
        lacking: What they lack, in a sentence.
    """

    variables: tuple[Validated, ...]
    x: Floats | None = None
    strata: Indices | None = None
    predictors: Floats | None = None
    offset: Floats | None = None
    lacking: str = ""
