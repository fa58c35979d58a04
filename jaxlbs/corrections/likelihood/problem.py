"""The compiled searches of one cohort's likelihood."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.core.likelihood import (
    blocks,
    causes,
    covariates,
    estimator,
    listed,
    model,
    search,
    starts,
)
from jaxlbs.core.likelihood.model import Data, Parameters, Rows
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.corrections.likelihood.influences import (
    Moves,
    Steps,
    influences_and_slopes,
    on_parameters,
)
from jaxlbs.corrections.likelihood.layout import Layout, call, padded_length
from jaxlbs.corrections.likelihood.nodes import nodes_of
from jaxlbs.corrections.likelihood.padding import live, padded, trimmed
from jaxlbs.execution.packing import bucket, pad
from jaxlbs.execution.precision import precision
from jaxlbs.execution.store import compile_ahead, stored
from jaxlbs.inputs.cohort import Cohort

_MISFIT = 12.0  # beyond this a mixture is tried, if the error leaves enough of the score unknown:
_UNKNOWN = 0.01  # a variance. Below it, the law of the true values hardly matters.
_MANY = 10_000  # beyond so many rows the bar rises, since no law is exact and a mixture is slow
_LARGE = 2**15

_reweighted = stored(jax.jit(search.reweighted))
_begin, _maximise, _split, _misfit = (
    stored(jax.jit(function))
    for function in (estimator.begin, search.maximise, starts.split_start, starts.misfit)
)


class Problem(Layout):
    """A `Layout` with its nodes and its start.

    Attributes:
        law_is_amiss: Whether `maximum` saw a mixture that fits better, but has no maximum.
    """

    def __init__(self, cohort: Cohort, r: float) -> None:
        super().__init__(cohort, r)
        self.law_is_amiss, self._laws, rows, own = (
            False,
            listed.Laws(),
            self.data.rows,
            self.unknowns,
        )
        self._searched, self._doubled = self.data, own.bends_berkson and cohort.is_truncated
        if own.listed:
            readings = self.readings.take(np.pad(self.whole, (0, self.spare)))
            data = self.with_listed(rows, readings, own.bent)
            self._laws = self._listed_start(data)
            self._searched = data._replace(
                rows=self._with_entry_undone(data.rows) if self._doubled else data.rows,
                nodes=nodes_of(self, len(rows.weights) * self._doubled),
            )

    @property
    def without_error(self) -> Maximum:
        """The maximum over the complete rows, were there no error."""
        return self._begun[0]

    def compile_ahead(self) -> None:
        """The search takes longest to compile, so that goes on beside the fits that precede it."""
        own = model.Rival(np.zeros(len(self.terms)), self.design.knots.crude)
        q, k = len(self.unknowns.classical), len(self.data.rows.predictors)
        law = covariates.zeros(q, k if self.unknowns.linear else 1)
        like = Parameters(*own, law, (own,) * len(self.design.knots.rival_crude), self._laws)
        compile_ahead(_maximise, *padded((like, self._searched, np.array(False)), self.idle))

    def maximum(self, rivals: Sequence["Problem"]) -> Maximum:
        """With one component, or with two where one looks amiss and AIC prefers them."""
        first = self._begun[1]._replace(listed=self._laws)
        first = causes.with_rivals(first, [one.without_error.at for one in rivals])
        best = self._search(first, self._searched)
        found, passes = best.status == core.Status.OK, int(best.passes)
        if len(best.at.law.skew) and (not found or self._looks_amiss(best)):
            start = self._call(_split, best.at if found else first, self.data.rows, effort="least")
            mixture = self._search(start, self._searched)
            gain = (mixture.totals.value - best.totals.value) / (count(start) - count(best.at))
            passes += int(mixture.passes)
            if mixture.status == core.Status.OK and (not found or gain > 1):
                best = mixture
            elif gain > 1:
                self.law_is_amiss = True
        return best._replace(passes=np.int32(passes))  # type: ignore[arg-type]

    def confirmed(self, at: Parameters) -> Maximum:
        """The derivatives at a maximum that another cause's search has found."""
        return self._search(at, self._searched, near=True)

    def resampled(self, near: Parameters, counts: Iterator[Floats]) -> Floats:
        """β (resamples, p) when each row counts so many times in each, or NaN."""
        width, found = blocks.searches_at_once(self._searched), []
        with precision("float64"):
            start, data = jax.device_put(padded((near, self._searched), self.idle))
        while some := list(itertools.islice(counts, width)):
            weights = np.array([self._counted(self._searched, own).rows.weights for own in some])
            if width == 1:  # the search's own program serves
                rows = data.rows._replace(weights=weights[0])
                best = call(_maximise, start, data._replace(rows=rows), np.array(True))
                coef, status = best.at.coef[None], best.status[None]
            else:
                weights = np.resize(weights, (width, weights.shape[1]))
                coef, status = call(_reweighted, start, data, weights)
            found.append(np.where(status[:, None] == core.Status.OK, coef, np.nan)[: len(some)])
        return self.of_coef(np.concatenate(found))

    def coef(self, found: Maximum) -> Floats:
        """β in the cohort's units and order."""
        return self.of_coef(found.at.coef)

    def of_coef(self, moves: Floats) -> Floats:
        """The changes (..., p) of β, from those (..., P) of the parameters."""
        return (moves[..., : len(self.terms)] / self.scale.unit)[..., np.argsort(self.terms)]

    def standardised(self, coef: Floats) -> Floats:
        """The reverse, for changes (..., p) of β."""
        return coef[..., self.terms] * self.scale.unit

    def influence_without_error(self) -> Floats:
        """Each row's influence (n, p) on the β of `without_error`."""
        found, p = self.without_error, len(self.terms)
        weights = self.data.rows.weights[: self.n] * self.cohort.complete
        scores = np.asarray(found.by_row.scores)[:, : self.n]
        return self.of_coef(on_parameters(scores, weights, self._inverse(found)[:p]))

    def influences_and_slopes(
        self, best: Maximum, steps: Steps, moves: Moves
    ) -> tuple[Floats, Floats, Floats]:
        """See `influences.influences_and_slopes`. Here nothing is padded."""
        weights, times = self.data.rows.weights, len(steps.fall)
        n, p, size = len(weights), len(self.terms) + self.idle, _result_length(times)
        steps = Steps(
            pad(steps.start, n),
            pad(steps.stop, n),
            pad(steps.linked, size),
            pad(steps.fall, size),
            np.pad(steps.cumulative, (0, size - times), "edge"),
        )
        moves = Moves(
            pad(moves.weights, n),
            pad(moves.terms, p) if self.idle else moves.terms,
            np.pad(moves.influence, ((0, self.spare), (0, self.idle))),
            pad(moves.to_zero, p),
        )
        given = best.by_row, weights, self._inverse(best), steps, moves
        influence, slopes, in_error = call(
            influences_and_slopes, *given, rows=_result_length(self.n)
        )
        kept = np.append(live(best.at, self.idle), np.arange(p) < len(self.terms))
        columns = kept if self.idle else slice(None)
        return influence[: self.n, columns], slopes[:times, columns], in_error[:times]

    def _inverse(self, found: Maximum) -> Floats:
        """The inverse of the information, with zeros for idle parameters and for the error's."""
        own, size = live(found.at, self.idle), count(found.at)
        inverse = np.zeros((len(own), len(found.by_row.scores)))
        place = np.flatnonzero(own)
        inverse[np.ix_(place, place)] = np.linalg.inv(-found.totals.hessian[:size, :size])
        return inverse

    def of_error(self, slopes: Floats) -> Floats:
        """Slopes (m, D) in the error, from the core's units and order to the cohort's."""
        return slopes @ self._error_map

    def _call(self, program: Any, *arguments: Any, **static: Any) -> Any:
        return trimmed(call(program, *padded(arguments, self.idle), **static), self.idle)

    @functools.cached_property
    def _error_map(self) -> Floats:
        return self.error_map(self.data.stated, self.unknowns.bent)

    @functools.cached_property
    def _begun(self) -> tuple[Maximum, Parameters]:
        return self._call(_begin, self._counted(self.data, self.cohort.complete))

    def _search(self, start: Parameters, data: Data, *, near: bool = False) -> Maximum:
        return self._call(_maximise, start, data, np.array(near))

    def _counted(self, data: Data, counts: np.ndarray) -> Data:
        counts = np.resize(np.pad(counts, (0, self.spare)), len(data.rows.weights))
        return data._replace(rows=data.rows._replace(weights=data.rows.weights * counts))

    def _with_entry_undone(self, rows: Rows) -> Rows:
        """Berkson errors are normal in the population, and survival to entry selects among them.

        So each row is followed from the origin; and then, with its weight negated, to its entry.
        """
        own, pieces = rows.follow_up, self.design.knots.at.shape[1] - 1

        def from_the_origin(end: int) -> Rows:
            piece = np.stack([own.piece[end], own.stratum * pieces])
            elapsed = np.stack([own.elapsed[end], 0 * own.elapsed[end]])
            events = {"event": own.event * (1 - end), "rival_event": own.rival_event * (1 - end)}
            follow_up = own._replace(piece=piece, elapsed=elapsed, **events)
            return rows._replace(follow_up=follow_up, weights=rows.weights * (1 - 2 * end))

        return jax.tree.map(lambda *both: np.concatenate(both, -1), *map(from_the_origin, (0, 1)))

    def _listed_start(self, data: Data) -> listed.Laws:
        """Each variable as recorded, given the predictors and the variables before it."""
        predictors, rows = data.rows.predictors[:, : self.n], self.readings.take(self.whole)
        values = self.values(rows.variables, self.unknowns.bent)
        levels = [len(labels) for labels in self.law.categories.values()]
        k, categories, numbers = len(predictors) - len(listed.features(values, levels)), [], []
        for codes, size in zip(values.codes, levels, strict=True):
            counts = np.log(np.bincount(codes, minlength=size) + 0.5)
            categories.append(np.pad((counts[1:] - counts[0])[:, None], ((0, 0), (0, k - 1))))
            k += size - 1
        for j, name in enumerate(self.unknowns.bent * (not self.unknowns.bends_berkson)):
            seen = ~np.isnan(rows.scale[name].to_numpy())
            design, own = predictors[: k + j, seen], values.numbers[j, seen]
            mean = np.linalg.solve(design @ design.T + np.eye(k + j), design @ own)
            left = np.var(own - mean @ design)
            error = data.stated.listed.cov[j, j] * np.mean(rows.scale[name] ** 2)  # type: ignore[union-attr]
            log_scale = np.pad([np.log(max(left - error, left / 10)) / 2], (0, k + j - 1))
            flat = np.zeros(data.shared.stretch_knots.shape[1])
            numbers.append(listed.NumberLaw(mean, log_scale, 0 * mean, flat))
        return listed.Laws(tuple(categories), tuple(numbers))

    def _looks_amiss(self, best: Maximum) -> bool:
        unknown, rows = float(best.totals.widest), self.data.rows
        if rows.blank is not None:  # the widest score is then a blank's, however few they are
            error = np.diag(self.data.stated.cov * self.data.shared.overlap)[: len(rows.blank)]
            unknown = best.at.coef[: len(error)] ** 2 @ (error + rows.blank[:, : self.n].mean(1))
        bar = _MISFIT + 5 * np.log(max(self.n / _MANY, 1))
        return unknown > _UNKNOWN and self._call(_misfit, best.at, self.data, effort="least") > bar


def _result_length(size: int) -> int:
    """Small cohorts share a program. For large ones, padding costs more than compiling."""
    return bucket(size) if size > _LARGE else padded_length(size)


def count(at: Parameters) -> int:
    """How many parameters there are."""
    return sum(part.size for part in jax.tree.leaves(at))
