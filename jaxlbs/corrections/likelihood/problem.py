"""A cohort as the core's likelihood takes it, and the compiled searches of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.core.likelihood import causes, estimator, search, starts
from jaxlbs.core.likelihood.model import Data, Parameters
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import stored
from jaxlbs.inputs.cohort import Cohort

_LEAST_ROWS = 4096  # rows are padded to this, or to a power of two, so that cohorts share a program
_MISFIT = 12.0  # beyond this a mixture is tried, if the error leaves enough of the score unknown:
_UNKNOWN = 0.01  # a variance. Below it, the law of the true values hardly matters.


_standardise = stored(jax.jit(estimator.standardise, static_argnames="berkson"))
_begin, _maximise, _split, _misfit = (
    stored(jax.jit(function))
    for function in (estimator.begin, search.maximise, starts.split_start, starts.misfit)
)


class Problem:
    """The searches of one cohort's likelihood.

    Attributes:
        errors, terms: The order in which the core has them: classical errors, then Berkson's.
        design, data, scale: The follow-up; and all the data, padded and in standard units.
        without_error: The maximum were there no error.
        law_is_amiss: Whether `maximum` saw a mixture that fits better, but has no maximum.
    """

    def __init__(self, cohort: Cohort, r: float) -> None:
        error, self.n = cohort.additive, len(cohort.x)
        assert error is not None
        assert error.columns is not None
        self.errors = first = np.argsort(error.is_berkson, kind="stable")
        self.terms = np.append(np.take(error.columns, first), cohort.terms_without(error.variables))
        competing = np.zeros(self.n, int)
        for code, rival in enumerate(cohort.rivals(), 1):
            competing[rival.event] = code
        follow_up: Any = cohort.time, cohort.event, cohort.entry
        self.design = core.spline_design(*follow_up, strata=cohort.strata, competing=competing)
        self.law_is_amiss = False
        self._spare = max(_LEAST_ROWS, 1 << (self.n - 1).bit_length()) - self.n

        def padded(by_row: Any) -> Any:
            return np.concatenate([by_row, by_row[:1].repeat(self._spare, axis=0)])

        follow_up = jax.tree.map(lambda part: padded(part.T).T, self.design.follow_up)
        cov, row_scale = error.cov[np.ix_(first, first)], padded(error.row_scale[:, first])
        self.data, self.scale = _call(
            _standardise,
            np.array(r),
            self.design._replace(follow_up=follow_up, risk_sets=None),  # type: ignore[arg-type]
            padded(cohort.x[:, self.terms]),
            core.MeasurementError(cov, None, row_scale),  # type: ignore[arg-type]
            np.pad(cohort.weights, (0, self._spare)),
            None if cohort.offset is None else padded(cohort.offset),
            error.shift and padded(error.shift.slopes[:, first]),
            berkson=len(error.berkson),
            effort="least",
        )
        self.without_error, self._start = _call(_begin, self.data)

    def maximum(self, rivals: Sequence["Problem"]) -> Maximum:
        """With one component, or with two where one looks amiss and AIC prefers them."""
        self._start = causes.with_rivals(self._start, [one.without_error.at for one in rivals])
        best = _search(self._start, self.data)
        found, passes = best.status == core.Status.OK, int(best.passes)
        if len(best.at.law.skew) and (not found or self._looks_amiss(best)):
            start = _call(_split, best.at if found else self._start, self.data.rows, effort="least")
            mixture = _search(start, self.data)
            gain = (mixture.totals.value - best.totals.value) / (count(start) - count(best.at))
            passes += int(mixture.passes)
            if mixture.status == core.Status.OK and (not found or gain > 1):
                best = mixture
            elif gain > 1:
                self.law_is_amiss = True
        return best._replace(passes=np.int32(passes))  # type: ignore[arg-type]

    def confirmed(self, at: Parameters) -> Maximum:
        """The derivatives at a maximum that another cause's search has found."""
        return _search(at, self.data, near=True)

    def resampled(self, near: Parameters, counts: Floats) -> Floats:
        """β when each row counts so many times, or NaN."""
        weights = self.data.rows.weights * np.pad(counts, (0, self._spare))
        data = self.data._replace(rows=self.data.rows._replace(weights=weights))
        found = _search(near, data, near=True)
        return self.coef(found) * (1 if found.status == core.Status.OK else np.nan)

    def coef(self, found: Maximum) -> Floats:
        """β in the cohort's units and order."""
        return self.of_coef(found.at.coef)

    def of_coef(self, moves: Floats) -> Floats:
        """The changes (..., p) of β, from those (..., P) of the parameters."""
        return (moves[..., : len(self.terms)] / self.scale.unit)[..., np.argsort(self.terms)]

    def standardised(self, coef: Floats) -> Floats:
        """The reverse, for changes (..., p) of β."""
        return coef[..., self.terms] * self.scale.unit

    def influence(self, found: Maximum) -> Floats:
        """Each row's influence (n, P) on the parameters."""
        size, weights = count(found.at), self.data.rows.weights[: self.n]
        scores = found.by_row.scores[:size, : self.n]
        scores = scores - np.outer(scores.sum(axis=1), weights / weights.sum())
        return (np.linalg.inv(-found.totals.hessian[:size, :size]) @ scores).T

    def of_error(self, slopes: Floats) -> Floats:
        """Slopes (m, D) in the error, from the core's units and order to the cohort's."""
        q, back = len(self.errors), np.argsort(self.errors)
        in_cov = slopes[:, : q * q].reshape(-1, q, q) / np.outer(*[self.scale.unit[:q]] * 2)
        return np.hstack([in_cov[:, back][:, :, back].reshape(-1, q * q), slopes[:, q * q :]])

    def _looks_amiss(self, best: Maximum) -> bool:
        unknown = float(best.totals.widest)
        return unknown > _UNKNOWN and _call(_misfit, best.at, self.data, effort="least") > _MISFIT


def _search(start: Parameters, data: Data, *, near: bool = False) -> Maximum:
    return _call(_maximise, start, data, np.array(near))


def _call(program: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    with precision("float64"):
        return jax.device_get(program(*arguments, **static))


def count(at: Parameters) -> int:
    """How many parameters there are."""
    return sum(part.size for part in jax.tree.leaves(at))
