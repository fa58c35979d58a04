"""What the input layer hands on: a checked cohort and its measurement error, as arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.constants import Kind, Sampling
from jaxlbs.inputs.formula.terms import Terms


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
    """

    variables: tuple[str, ...]
    cov: Floats
    row_scale: Floats
    columns: tuple[int, ...] | None
    influence: Floats | None = None
    external_influence: Floats | None = None
    noise: Floats | None = None


@dataclass(frozen=True)
class Misclassification:
    """A misclassified category.

    Attributes:
        variable: Its name.
        labels: Its categories.
        codes: (n,), each row's recorded category as a position in ``labels``.
        matrix: ``matrix[recorded, true]`` is P(recorded | true), so columns sum to 1. Every
            fractional power of it is a stochastic matrix too.
    """

    variable: str
    labels: tuple[Hashable, ...]
    codes: NDArray[np.intp]
    matrix: Floats


@dataclass(frozen=True, eq=False)
class Cohort:
    """The n rows used, sorted by stratum, exit and then content, so their order never matters.

    Attributes:
        time, entry, event: Exit and entry counted from the origin, and the event flag.
        sampling, design_kind: The sampling design, and the form of its risk sets.
        x: (n, p), the terms in the user's units; finite and of full rank.
        terms: Their names, and the formula that builds them from variables.
        variables: The cleaned raw variables of the formula, in the cohort's row order.
        weights: Positive case weights; ones unless given.
        cluster, strata: Codes from 0, or None.
        strata_labels: The label of each stratum's code.
        rows, rows_read: Each row's position in the user's table, and that table's length.
        index: Each row's label in the user's table.
        files, external_validation: The paths read, and whether an outside sample was given.
        additive, misclassified: The measurement error.
        read_as: What the columns were taken to mean, as labelled lines of the report.
        notes: What was left out, recoded or suspect, to be warned of and reported.
    """

    time: Floats
    entry: Floats | None
    event: NDArray[np.bool_]
    sampling: Sampling
    design_kind: Kind
    x: Floats
    terms: Terms
    variables: pd.DataFrame
    weights: Floats
    cluster: NDArray[np.intp] | None
    strata: NDArray[np.intp] | None
    strata_labels: tuple[Hashable, ...]
    rows: NDArray[np.intp]
    index: pd.Index
    rows_read: int
    files: tuple[str, ...]
    external_validation: bool
    additive: AdditiveError | None = None
    misclassified: tuple[Misclassification, ...] = ()
    read_as: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @cached_property
    def centre(self) -> Floats:
        """The median of each term."""
        return np.median(self.x, axis=0)

    @property
    def has_error(self) -> bool:
        return bool(self.additive or self.misclassified)

    @property
    def error_is_nonlinear(self) -> bool:
        """Whether an error does more than add to a term, so that terms must be built again."""
        return bool(self.misclassified or (self.additive and self.additive.columns is None))

    @property
    def error_is_estimated(self) -> bool:
        error = self.additive
        return bool(error and not (error.influence is None and error.external_influence is None))

    @property
    def noise(self) -> Floats | None:
        return self.additive.noise if self.additive else None

    def without_error(self) -> "Cohort":
        return replace(self, additive=None, misclassified=()) if self.has_error else self
