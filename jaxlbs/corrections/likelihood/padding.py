"""Idle terms, so that small cohorts share their programs whatever their formulas.

An idle term is a row of zeros, and so is the predictor that goes with it. The priors hold their
parameters at 0, where they change nothing. They exist only within a compiled call.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlbs.common.arrays import Mask
from jaxlbs.core.likelihood.derivatives import Totals
from jaxlbs.core.likelihood.model import Data, Parameters, Rows
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.execution.packing import pad


def padded(arguments: Any, idle: int) -> Any:
    """Any `Data`, `Rows` and `Parameters` among these, with so many idle terms."""

    def longer(values: Any, axis: int = 0) -> Any:
        return pad(values, values.shape[axis] + idle, axis) if idle else values

    def one(part: Any) -> Any:
        if isinstance(part, Data):
            flags = 1.0 * (np.arange(len(part.rows.terms) + idle) >= len(part.rows.terms))
            return part._replace(rows=one(part.rows), shared=part.shared._replace(idle=flags))
        if isinstance(part, Rows):
            return part._replace(terms=longer(part.terms), predictors=longer(part.predictors))
        return _resized(part, longer) if isinstance(part, Parameters) else part

    return jax.tree.map(one, arguments, is_leaf=_is_record)


def trimmed(results: Any, idle: int) -> Any:
    """Any `Parameters` and `Maximum` among these, without their idle terms.

    What the rows give stays as it is, on the device: see `live`.
    """

    def shorter(values: Any, axis: int = 0) -> Any:
        return np.take(values, range(values.shape[axis] - idle), axis)

    def one(part: Any) -> Any:
        if not isinstance(part, Maximum):
            return _resized(part, shorter) if isinstance(part, Parameters) else part
        at, totals = one(part.at), part.totals
        own = live(at, idle)
        kept = np.flatnonzero(np.pad(own, (0, len(totals.gradient) - len(own)), constant_values=1))
        hessian = totals.hessian[np.ix_(kept, kept)]
        totals = Totals(
            totals.value, totals.gradient[kept], hessian, totals.widest, totals.factor[kept]
        )
        return part._replace(at=at, totals=totals)

    return jax.tree.map(one, results, is_leaf=_is_record)


def live(at: Parameters, idle: int) -> Mask:
    """Which of the padded parameters are these."""
    flags = padded(jax.tree.map(np.ones_like, at), idle)
    return np.concatenate([own.ravel() for own in jax.tree.leaves(flags)]) > 0


def _resized(at: Parameters, resize: Callable[..., Any]) -> Parameters:
    law, rivals = at.law, tuple(own._replace(coef=resize(own.coef)) for own in at.rivals)
    if len(law.cut) > 1:  # a fit with no error has no predictors
        law = law._replace(
            mean=resize(law.mean, 1), spread=resize(law.spread, 1), cut=resize(law.cut)
        )
    return at._replace(coef=resize(at.coef), law=law, rivals=rivals)


def _is_record(part: Any) -> bool:
    return isinstance(part, Data | Rows | Parameters | Maximum)
