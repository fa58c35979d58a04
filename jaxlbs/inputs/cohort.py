"""What the input layer hands on: a checked cohort and its measurement error, as arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from jaxlbs.inputs.formula import Terms

Floats = NDArray[np.float64]
Sampling = Literal["length-biased", "left-truncated", "right-censored"]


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
        levels: Its categories.
        codes: (n,), each row's recorded category as a position in ``levels``.
        matrix: ``matrix[recorded, true]`` is P(recorded | true), so columns sum to 1. Every
            fractional power of it is a stochastic matrix too.
    """

    variable: str
    levels: tuple[Hashable, ...]
    codes: NDArray[np.intp]
    matrix: Floats


@dataclass(frozen=True)
class Cohort:
    """The n rows used, sorted by stratum, exit and then content, so their order never matters.

    Attributes:
        time, entry, event: Exit and entry counted from the origin, and the event flag.
        sampling: The sampling design, with its default resolved.
        x: (n, p), the terms in the user's units; finite and of full rank.
        terms: Their names, and the recipe that builds them from variables.
        variables: The cleaned raw variables of the formula, in the cohort's row order.
        weights: Positive case weights; ones unless given.
        cluster, strata: Codes from 0, or None.
        strata_column, strata_labels: The column of the strata, and the label of each code.
        rows: Each row's position in the user's table.
        index: Each row's label in the user's table.
        additive, misclassified: The measurement error.
        notes: What was left out, recoded or doubted, to be warned of and reported.
        settings: How the input was read, as plain values that JSON can hold.
    """

    time: Floats
    entry: Floats | None
    event: NDArray[np.bool_]
    sampling: Sampling
    x: Floats
    terms: "Terms"
    variables: pd.DataFrame
    weights: Floats
    cluster: NDArray[np.intp] | None
    strata: NDArray[np.intp] | None
    strata_column: str | None
    strata_labels: tuple[Hashable, ...]
    rows: NDArray[np.intp]
    index: pd.Index
    additive: AdditiveError | None
    misclassified: tuple[Misclassification, ...]
    notes: tuple[str, ...]
    settings: Mapping[str, object]
