"""The unknowns whose possible values are listed: categories, and numbers that the formula bends.

A *node* is one set of values that a subject's listed variables may have. Its likelihood is that of
a subject who has them, times their chance, times the chance of what was recorded. The chance is
built one variable at a time, each given the predictors and the variables before it. None of it
involves β, so with no error and no blanks β owes nothing to it.

A category has a logistic model. A number x is first stretched by an increasing spline g, which can
take up any skew or second mode that all rows share. Then t = (g(x) - mean) / scale is skewed again:
sinh(asinh(t) - skew) is standard normal (Jones and Pewsey 2009, Biometrika). The mean, the log
scale and the skew are linear in the predictors.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood.forms import inverse_forms
from jaxlbs.core.likelihood.triangles import Vector, inner, lower, scaled


class NumberLaw(NamedTuple):
    mean: AnyArray  # (k,), for the first k predictors
    log_scale: AnyArray  # (k,)
    skew: AnyArray  # (k,)
    stretch: AnyArray  # (knots,), the log of g's slope at each


class Laws(NamedTuple):
    """Those of the categories, each (levels - 1, k); and then of the numbers, but for Berkson's."""

    categories: tuple[AnyArray, ...] = ()
    numbers: tuple[NumberLaw, ...] = ()


class Errors(NamedTuple):
    """What is known of how the listed variables are recorded."""

    cov: AnyArray  # (v, v), of the numbers' errors in a row whose scale is 1
    matrices: tuple[AnyArray | None, ...]  # each category's P(recorded | true), if it is estimated
    # (v, 3), the multiple of each variance at the true value x, in 1, x and x²; None if all are 1
    curves: AnyArray | None = None


class Readings(NamedTuple):
    """What was recorded, with the rows along the last axis."""

    values: AnyArray  # (v, n)
    scale: AnyArray  # (v, n), 0 where a value is exact or blank
    shift: AnyArray  # (v, d, n), as for `records.Rows`
    codes: AnyArray  # (c, n), -1 where a category is exact or blank


class Values(NamedTuple):
    """Those that each node gives to the listed variables."""

    numbers: AnyArray  # (v, nodes)
    codes: AnyArray  # (c, nodes)


class Nodes(NamedTuple):
    """The lines of each block: all the nodes of some rows. The first axis is that of the blocks.

    A subject's follow-up may be cut into several rows. Each node then has a line for each of them.

    Attributes:
        rows: (slots,), the row in each slot, or -1.
        slot, subject: (lines,), the slots of the line's row and of its subject's first row. A line
            that only fills the block has one past the last.
        node: (lines,), the first line of its node; None if no follow-up is cut.
        log_weight: (lines,), of the quadrature, and of any stated matrix of misclassification.
        terms: (m, lines), those that hold a listed variable.
        follow_up: Each line's own, if the time of an event is among the unknowns; or None.
    """

    rows: AnyArray
    slot: AnyArray
    subject: AnyArray
    node: AnyArray | None
    log_weight: AnyArray
    terms: AnyArray
    values: Values
    follow_up: Any = None

    @property
    def leads(self) -> Array:
        """Whether each line is the first of its node."""
        return self.slot == self.subject


class Factor(NamedTuple):
    """A factor of each node's likelihood. Its log depends on the parameters through a few indices.

    Each index is a vector of coefficients times a matrix with a column for each node.
    """

    regressors: list[Array]  # one for each index
    log: Callable[[Vector], Any]


def features(values: Values, levels: Sequence[int]) -> list[Array]:
    """What the variables add to the predictors: the categories' indicators, then the numbers."""
    pairs = zip(values.codes, levels, strict=True)
    indicators = [1.0 * (codes == level) for codes, size in pairs for level in range(1, size)]
    return [*indicators, *values.numbers]


def coefficients(laws: Laws, errors: Errors, shift: Array) -> list[Vector]:
    """For each of `factors`, the coefficients of each index."""
    each: list[Vector] = [list(logits) for logits in laws.categories]
    for law in laws.numbers:
        slopes = jnp.exp(law.stretch - law.stretch.mean())  # they give g, and its slope too
        each.append([law.mean, law.log_scale, law.skew, slopes, slopes])
    each += [[matrix.ravel()] for matrix in errors.matrices if matrix is not None]
    if numbers := len(errors.cov):
        cov = [entry for row in lower(errors.cov, 0, numbers) for entry in row]
        moves = list(jnp.kron(jnp.eye(numbers), shift[None])) if len(shift) else []
        curves = [] if errors.curves is None else list(errors.curves)
        each.append(curves + cov + moves)
    return each


def factors(
    laws: Laws,
    errors: Errors,
    knots: Array,
    readings: Readings,
    values: Values,
    predictors: tuple[Array, Array],
) -> list[Factor]:
    """The chance of each true category and number, and then of what was recorded of them.

    Args:
        knots: (v, knots), those of each g.
        predictors: As they stand, and bounded.
    """
    free, bounded = predictors
    each = []
    for logits, codes in zip(laws.categories, values.codes, strict=True):
        regressors = [free[: logits.shape[1]]] * len(logits)
        each.append(Factor(regressors, functools.partial(_logistic, codes)))
    for law, x, its_knots in zip(laws.numbers, values.numbers, knots, strict=False):
        within = bounded[: len(law.mean)]
        each.append(Factor([free[: len(law.mean)], within, within, *_hats(x, its_knots)], _skewed))
    for matrix, recorded, true in zip(errors.matrices, readings.codes, values.codes, strict=True):
        if matrix is not None:
            cell = (recorded * len(matrix) + true)[None] == jnp.arange(matrix.size)[:, None]
            each.append(Factor([1.0 * cell], functools.partial(_misclassified, recorded >= 0)))
    if numbers := len(errors.cov):
        curved = errors.curves is not None
        regressors = [jnp.stack([free[0], x, x**2]) for x in values.numbers if curved]
        regressors += [free[:1]] * (numbers * (numbers + 1) // 2)
        if readings.shift.size:
            regressors += [readings.shift.reshape(-1, free.shape[1])] * numbers
        log = functools.partial(_measured, readings.values - values.numbers, readings.scale, curved)
        each.append(Factor(regressors, log))
    return each


def _logistic(codes: Array, logits: Vector) -> Array:
    chosen = inner(logits, [codes == 1 + level for level in range(len(logits))])
    return chosen - functools.reduce(jnp.logaddexp, logits, jnp.zeros_like(chosen))


def _hats(x: Array, knots: Array) -> tuple[Array, Array]:
    """g and its slope are these (knots, nodes) times the slopes at the knots."""
    gaps = jnp.diff(knots)[:, None]

    def rises(at: Array) -> tuple[Array, Array]:
        """The integrals of 1 and of functions that rise from 0 to 1 across each gap; and those."""
        share = jnp.clip((at[None] - knots[:-1, None]) / gaps, 0, 1)
        area = gaps * share**2 / 2 + jnp.maximum(at[None] - knots[1:, None], 0)
        return jnp.concatenate([at[None], area]), jnp.concatenate([1 + 0 * at[None], share])

    area, height = rises(x)
    area -= rises(jnp.zeros(1, x.dtype))[0]
    return -jnp.diff(area, axis=0, append=0.0), -jnp.diff(height, axis=0, append=0.0)


def _skewed(indices: Vector) -> Array:
    mean, log_scale, skew, stretched, slope = indices
    t = (stretched - mean) * jnp.exp(-log_scale)
    growth = jnp.exp(skew)
    cosh = (growth + 1 / growth) / 2
    sinh = (growth - 1 / growth) / 2
    root = jnp.sqrt(1 + t**2)
    normal = t * cosh - root * sinh
    return jnp.log(slope * (cosh - t * sinh / root)) - log_scale - normal**2 / 2


def _misclassified(counts: Array, indices: Vector) -> Array:
    return jnp.log(jnp.where(counts, indices[0], 1) + 1e-100)


def _measured(errors: Array, scale: Array, curved: bool, indices: Vector) -> Array:
    """The normal density of the errors. A variable without a reading stands apart, as a 0."""
    v = len(scale)
    read = list(scale > 0)
    entries = iter(indices)
    multiples = [jnp.where(is_read, next(entries), 1) for is_read in read if curved]
    cov = [
        [jnp.where(read[j] & read[k], next(entries), 1.0 * (j == k)) for k in range(j + 1)]
        for j in range(v)
    ]
    cov = scaled(cov, list(map(jnp.sqrt, multiples))) if curved else cov
    unit = jnp.where(scale > 0, scale, jnp.inf)
    residual = [(errors[j] + next(entries, 0)) / unit[j] for j in range(v)]
    log_determinant, ((distance,),) = inverse_forms(cov, [residual])
    return -(log_determinant + distance) / 2


def standard_normals(laws: Laws) -> list[Array]:
    """Weak priors, for directions of which a cohort may say almost nothing."""
    parts = [law / 3 for law in laws.categories]
    for law in laws.numbers:
        parts += [law.mean / 2, law.log_scale[:1] / 2, law.log_scale[1:] / 0.15]
        parts += [law.skew[:1] / 0.5, law.skew[1:] / 0.1]
        parts += [law.stretch, jnp.diff(law.stretch, 2) / 0.5]
    return parts
