"""The likelihood's data in a shape that many cohorts share, so that they share its programs.

The data are padded once, before the first search, and the results are trimmed once, after the last.
An idle row has no weight. An idle term is a row of zeros, and so is the predictor that goes with
it. The priors hold their parameters at 0, where they change nothing.
"""

import math

import jax
import numpy as np

from jaxlbs.common import tuning
from jaxlbs.common.arrays import AnyArray, Floats, Mask
from jaxlbs.common.padding import bucket, pad, repeat_last
from jaxlbs.core.likelihood.breslow import RiskSets
from jaxlbs.core.likelihood.laws.listed import Laws, NumberLaw
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.inputs.cohort import Cohort

LEAST_ROWS = 4096
_MOST_IN_FLOAT64 = 2**24


def is_large(cohort: Cohort, rows: int) -> bool:
    """With death and an error, each of so many rows takes as long as twenty others."""
    has_death = cohort.intervals is not None and cohort.intervals.end is not None
    return rows > (LEAST_ROWS // 20 if has_death and cohort.has_unknowns else LEAST_ROWS)


def padded_length(size: int) -> int:
    """A whole number of chunks."""
    return -(-bucket(size) // LEAST_ROWS) * LEAST_ROWS


def kept_type(shape: tuple[int, ...]) -> type:
    """That of an array of scores or influences. Seven digits serve, where it is huge."""
    return np.float64 if math.prod(shape) <= _MOST_IN_FLOAT64 else np.float32


def idle_terms(terms: int) -> int:
    """How many to add. Large cohorts get none, since there they cost more than compiling does."""
    return -terms % tuning.COMMON_TERMS


def padded(data: Data, idle: int) -> Data:
    """The data with idle rows, and with so many idle terms."""
    size = padded_length(len(data.rows.weights))
    rows = jax.tree.map(lambda part: repeat_last(np.ascontiguousarray(part), size, -1), data.rows)
    rows = rows._replace(weights=pad(data.rows.weights, size))
    return with_idle_terms(data._replace(rows=rows), idle)


def with_idle_terms(data: Data, idle: int) -> Data:
    """They come last. Their predictors follow the first, since the listed variables' are last."""
    rows = data.rows
    terms = len(rows.terms)
    if idle:
        predictors = np.insert(rows.predictors, [1] * idle, 0, axis=0)
        rows = rows._replace(terms=pad(rows.terms, terms + idle), predictors=predictors)
    shared = data.shared._replace(idle=pad(np.zeros(terms), terms + idle, fill=1))
    return data._replace(rows=rows, shared=shared)


def padded_risk_sets(sets: RiskSets) -> RiskSets:
    stratum, *by_row = sets
    rows = padded_length(len(sets.start))
    longer = repeat_last(stratum, padded_length(len(stratum)))
    return RiskSets(longer, *(pad(part, rows) for part in by_row))


def trimmed(at: Parameters, idle: int) -> Parameters:
    """The parameters without those of the idle terms."""

    def shorter(by_predictor: AnyArray, first: int = 1) -> Floats:
        return np.delete(by_predictor, slice(first, first + idle), axis=-1)

    law = at.law
    if len(law.cut) > 1:  # a fit with no error has no predictors
        spread = shorter(law.spread, first=0)
        law = law._replace(mean=shorter(law.mean), spread=spread, cut=shorter(law.cut))
    numbers = [
        NumberLaw(shorter(own.mean), shorter(own.log_scale), shorter(own.skew), own.stretch)
        for own in at.listed.numbers
    ]
    listed = Laws(tuple(map(shorter, at.listed.categories)), tuple(numbers))
    causes = [cause._replace(coef=cause.coef[: len(cause.coef) - idle]) for cause in at.causes]
    return at.with_causes(causes)._replace(law=law, listed=listed)


def live(at: Parameters, idle: int) -> Mask:
    """Which entries of the vector of these parameters `trimmed` keeps."""
    positions = np.arange(at.size)
    return np.isin(positions, trimmed(at.with_vector(positions), idle).vector)
