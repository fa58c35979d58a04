"""What the likelihood is given and what it estimates, in standard units.

There are n rows, p terms and J causes. Of the terms, the first q have classical error and the next
b have Berkson's. Results are those of the first cause, so each cause takes a turn in that place.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.laws.listed import Errors, Laws, Nodes, Readings
from jaxlbs.core.likelihood.laws.skew_normal import CovariateLaw
from jaxlbs.core.likelihood.outcomes import FollowUp, Outcome
from jaxlbs.core.likelihood.outcomes.exact_times import ExactTimes
from jaxlbs.core.likelihood.spline import Knots
from jaxlbs.core.likelihood.triangles import Vector


class Visits(NamedTuple):
    """What a row's visits show of M markers, whose paths have a shape of F entries. See `paths`."""

    sums: AnyArray  # (M, F + 3, F + 3, n), of the products of 1, u, the shape and the reading
    shape: AnyArray  # (F, Q + 1, n), at the middle of each stretch of follow-up, and at the exit


class Rows(NamedTuple):
    """The data of each row. The rows are along the last axis."""

    follow_up: FollowUp
    terms: AnyArray  # (p, n)
    predictors: AnyArray  # (k, n), of the true values: 1 first, and `listed.features` last
    error_scale: AnyArray  # (q + b, n)
    offset: AnyArray  # (n,)
    weights: AnyArray  # (n,)
    shift: AnyArray  # (q, d, n), the slopes of the readings in d estimated parameters
    blank: AnyArray | None = None  # (q, n), where a reading was not taken
    readings: Readings | None = None
    visits: Visits | None = None


class Shared(NamedTuple):
    """What all rows have in common."""

    r: AnyArray
    law: "Law"
    knots: Knots
    overlap: AnyArray  # (q + b, q + b), the mean over rows of the products of their scales
    stretch_knots: AnyArray | None = None  # (v, knots), for the laws of the listed numbers
    blur: AnyArray | None = None  # (q,), the least variance of a component, where there are blanks
    idle: AnyArray | None = None  # (p,), 1 for each term that only fills a shape
    skewed: AnyArray = np.array(1.0)  # or 0, to hold the skew of the true values at 0


class Stated(NamedTuple):
    """What is known of the error, and so is an input. Estimates are differentiated in it."""

    cov: AnyArray  # (q + b, q + b), of a row whose scale is 1
    shift: AnyArray  # (d,), how far the parameters behind the readings are moved: not at all
    listed: Errors | None = None


class Data(NamedTuple):
    rows: Rows
    stated: Stated
    shared: Shared
    nodes: Nodes | None = None

    @property
    def has_steps(self) -> bool:
        """Whether every exit is known and no score moves, so that H can be Breslow's steps."""
        has_onsets = self.nodes is not None and self.nodes.follow_up is not None
        return isinstance(self.rows.follow_up, ExactTimes) and not has_onsets

    def with_weights(self, weights: AnyArray) -> "Data":
        return self._replace(rows=self.rows._replace(weights=weights))

    def with_normal_law(self) -> "Data":
        return self._replace(shared=self.shared._replace(skewed=np.array(0.0)))

    def led_by(self, cause: int) -> "Data":
        """The same with this cause first."""
        knots = self.shared.knots
        order = np.array(led_by(cause, len(knots.crude)))
        rows = self.rows._replace(follow_up=self.rows.follow_up.in_order(order))
        shared = self.shared._replace(knots=knots._replace(crude=knots.crude[order]))
        nodes = self.nodes
        if nodes is not None and nodes.follow_up is not None:
            by_cause = jax.tree.map(lambda part: np.moveaxis(part, 0, -1), nodes.follow_up)
            by_block = jax.tree.map(lambda part: np.moveaxis(part, -1, 0), by_cause.in_order(order))
            nodes = nodes._replace(follow_up=by_block)
        return self._replace(rows=rows, shared=shared, nodes=nodes)


class Cause(NamedTuple):
    """The parameters of one cause."""

    coef: AnyArray  # (p,)
    log_rate: AnyArray  # (strata, knots); see `spline`


class PathParameters(NamedTuple):
    """Those of `laws.paths`, for M markers, k predictors and a shape of F entries."""

    mean: AnyArray  # (2M, k), of the levels and then of the slopes
    shape: AnyArray  # (M, F)
    root: AnyArray  # the lower triangle of a root of their covariance, row by row
    log_error_sd: AnyArray  # (M,)
    skew: AnyArray | None = None  # (M,), of the levels; None where they are normal


class Parameters(NamedTuple):
    """Those of the first cause, the law of the true values, the other causes, and other laws."""

    coef: AnyArray
    log_rate: AnyArray
    law: CovariateLaw
    rivals: tuple[Cause, ...] = ()
    listed: Laws = Laws()
    paths: PathParameters | None = None

    @property
    def causes(self) -> list[Cause]:
        return [Cause(self.coef, self.log_rate), *self.rivals]

    def with_causes(self, causes: list[Cause]) -> "Parameters":
        first, *rivals = causes
        return self._replace(coef=first.coef, log_rate=first.log_rate, rivals=tuple(rivals))

    def led_by(self, cause: int) -> "Parameters":
        """The same with this cause first."""
        return self.with_causes([self.causes[j] for j in led_by(cause, len(self.causes))])

    @property
    def size(self) -> int:
        """How many parameters there are."""
        return sum(part.size for part in jax.tree.leaves(self))

    @property
    def vector(self) -> np.ndarray:
        """All of them in a row, on the host."""
        return np.concatenate([np.ravel(part) for part in jax.tree.leaves(self)])

    def with_vector(self, vector: np.ndarray) -> "Parameters":
        leaves, structure = jax.tree.flatten(self)
        parts = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
        shaped = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)


def led_by(cause: int, causes: int) -> list[int]:
    """The order of so many causes that puts this one first."""
    return [cause, *range(cause), *range(cause + 1, causes)]


class Regressors(NamedTuple):
    """The matrices of which a law's indices may be products. Each has a column for each row."""

    one: Array
    predictors: Array
    bounded: Array  # the predictors, kept within bounds so that no row's law is wild
    shift: Array  # the slopes of one reading after another


class Link(NamedTuple):
    """A cause's link, as a function of the true values: ``known`` plus ``coef`` times those."""

    known: Array  # H at exit, the offset, and the terms without classical error times their β
    coef: Vector  # of the q + b terms with error


class Law(Protocol):
    """The law of the true values that enter the score linearly. It is static: see `laws`.

    A row depends on the law's parameters through a few numbers alone, its *indices*. Each index is
    a vector of coefficients times one of the row's regressors.
    """

    def coefficients(self, at: Parameters, stated: Stated, shared: Shared) -> Any:
        """A pytree with the coefficients of each index."""

    def regressors(self, regressors: Regressors) -> Any:
        """The same pytree with their regressors. One matrix may stand for a whole branch."""

    def log_average(
        self, indices: Any, rows: Rows, links: list[Link], outcome: Outcome
    ) -> tuple[Array, Array]:
        """The log of the readings' density times the mean of the outcome's kernel, by row.

        With it comes the variance of the widest score that was integrated over.
        """
