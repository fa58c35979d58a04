"""The likelihood as an estimator that SIMEX refits. Each search starts from the maximum at ζ = 0.

On an accelerator many draws are searched side by side, and only their mean comes back.
A CPU's cache holds one search, so there each core takes a draw at a time. A lone search is by the
programs of the first fit.

In a large cohort each run of six draws is one search, for the maximum of their mean likelihood.
That differs from the mean of their maxima by the order of 1/n. With one error all runs are alike.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxlbs.common import progress
from jaxlbs.common.arrays import AnyArray, Floats, Indices
from jaxlbs.core import Status
from jaxlbs.core.likelihood import blocks, search
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.measurement import BALANCED
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.solvers.problem import sum_solved
from jaxlbs.corrections.likelihood import programs
from jaxlbs.corrections.likelihood.advice import about_coarse_times
from jaxlbs.corrections.likelihood.baseline import Frame, Linearised, linearise
from jaxlbs.corrections.likelihood.fitted import Fitted
from jaxlbs.corrections.likelihood.passes import blended
from jaxlbs.corrections.likelihood_simex.remeasured import Level, Remeasured
from jaxlbs.corrections.refits.curve import Moments
from jaxlbs.corrections.refits.driver import Batches, Refits
from jaxlbs.execution.machine import cores
from jaxlbs.execution.packing import Start
from jaxlbs.execution.runner import Solved
from jaxlbs.execution.workers import in_order
from jaxlbs.inference.bootstrap import Resampling

_SHARED = 8  # so many runs' maxima are kept for the other causes
_AVERAGED = 48  # an accelerator averages so many draws before their mean comes back


class _Found(NamedTuple):
    """Some draws' β, statuses and passes; and the mean of what those that were solved give."""

    coef: AnyArray
    status: AnyArray
    passes: AnyArray
    mean: Linearised

    def joined(self, other: "_Found") -> "_Found":
        coef, status, passes = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        solved = int(np.count_nonzero(status == Status.OK))
        share = np.array(np.count_nonzero(other.status == Status.OK) / max(solved, 1))
        mean = programs.on_device(blended, self.mean, other.mean, share)
        return _Found(coef, status, passes, mean)


@dataclasses.dataclass(frozen=True)
class LikelihoodRefits(Refits):
    """The refits of one cause. Their β is in the user's units, and anchored as at ζ = 0."""

    fitted: Fitted
    remeasured: Remeasured

    @property
    def fewest_draws(self) -> int:
        """Two whole rules show their own error. The products of two errors are not balanced."""
        return BALANCED * (2 if self.remeasured.errors == 1 else 4)

    def no_moments(self, terms: int) -> Moments:
        pairs = super().no_moments(terms)
        return pairs._replace(group=BALANCED, pairs=pairs)

    def batches(self, first_draw: int, start: Start | None) -> Batches:
        best = self.fitted.best
        coef = self.fitted.anchored(best.at.coef)
        one = np.ones((1, 1), int)
        passes = int(best.passes) * one
        first = Solved(coef[None, None], None, Status.OK * one, passes, 0 * one, {}, {})
        later = self._by_run if self.remeasured.by_run else self._by_draw
        return Batches((coef, np.zeros(0)), first, later(first_draw))

    def coef_outward(self, coef: NDArray) -> Floats:
        return coef

    def means_outward(self, means: dict[str, Floats]) -> dict[str, Any]:
        fitted = self.fitted
        records = [fitted.details]
        for level, zeta in enumerate(self.zetas[1:]):
            mean = Linearised(**{name: by_zeta[level] for name, by_zeta in means.items()})
            added = self.remeasured.added(zeta)
            records.append(fitted.recorder.details(mean, fitted.best.at, added))
        influence, error_slope = map(np.array, zip(*map(fitted.slopes, records), strict=True))
        return {
            "influence": influence,
            # Only then do the slopes take in how the pseudo-errors move with their covariance.
            "error_slope": error_slope if self.cohort.error_is_estimated else None,
            "records": tuple(records),
            "factor": fitted.factor_influence(),
            "doubts": fitted.warnings,
            "unsuited": about_coarse_times(self.cohort) or fitted.anchor.unsuited,
        }

    def resampled(self, start: Start) -> Floats:
        fitted = self.fitted
        resampling = Resampling(self.cohort, self.options.seed)
        resamples = self.options.resamples

        def solved(data: Data) -> Floats:
            found = fitted.searches.resampled(data, fitted.best.at, resampling, resamples)
            return fitted.anchored(found)

        curve = [solved(fitted.searches.searched.led_by(fitted.cause))]
        for zeta in self.zetas[1:]:
            draws = map(self.remeasured.at(zeta).draw, np.arange(self.draws))
            curve.append(np.mean([solved(data) for data in draws], axis=0))
        return np.stack(curve, axis=1)

    def _by_run(self, first_draw: int) -> Iterator[Solved]:
        numbers = np.arange(first_draw, self.draws)
        runs = numbers // BALANCED * (self.remeasured.errors > 1)
        levels = [self.remeasured.at(zeta) for zeta in self.zetas[1:]]
        fits = len(numbers) * len(levels)
        averaged = 1 if on_cpu() else _AVERAGED // BALANCED
        each = list(zip(*np.unique(runs, return_counts=True), strict=True))

        def solve(level: Level, some: list[tuple[int, int]]) -> _Found:
            found = None
            for run, size in some:
                more = self._solve_run(level, run, size)
                found = found.joined(more) if found else more
                advance(size)
            return jax.device_get(found)

        with progress.counting("SIMEX", fits, self.options.progress) as advance:
            for first in range(0, len(each), averaged):
                some = each[first : first + averaged]
                yield self._solved([solve(level, some) for level in levels])

    def _solve_run(self, level: Level, run: int, size: int) -> _Found:
        """So many draws of this run. Each has the result of the whole."""
        fitted = self.fitted
        shared = fitted.searches.of_runs
        key = self.options.seed, float(level.zeta), int(run)
        if key in shared:
            best = fitted.searches.reordered(shared[key], fitted.cause)
        else:
            best = fitted.searches.in_chunks(fitted.best.at, level.versions(run), search.FROM_NEAR)
            serves_others = self.cohort.is_smooth and self.cohort.rivals() and fitted.cause == 0
            if serves_others and len(shared) < _SHARED:
                shared[key] = best
        found = _or_nothing(programs.on_device(linearise, best, fitted.recorder.frame), best.status)
        coef = np.tile(best.at.coef, (size, 1))
        return _Found(coef, np.full(size, best.status), np.full(size, best.passes), found)

    def _solved(self, by_zeta: list[_Found]) -> Solved:
        coef, status, passes, means = jax.tree.map(_stacked, *by_zeta)
        coef = self.fitted.anchored(coef)
        return Solved(coef, None, status, passes, 0 * status, {}, {}, means._asdict())

    def _by_draw(self, first_draw: int) -> Iterator[Solved]:
        levels = [self.remeasured.at(zeta) for zeta in self.zetas[1:]]
        numbers = np.arange(first_draw, self.draws)
        width = blocks.searches_at_once(levels[0].data, len(numbers) * len(levels))
        averaged = 1 if on_cpu() else max(width, _AVERAGED)
        groups = np.split(numbers, range(averaged, len(numbers), averaged))

        def solve(draws: Indices, stop: threading.Event) -> Solved:
            by_zeta = []
            for level in levels:
                found = None
                for some in np.split(draws, range(width, len(draws), width)):
                    if stop.is_set():
                        raise InterruptedError
                    more = self._solve(level, some, width)
                    found = found.joined(more) if found else more
                    advance(len(some))
                by_zeta.append(jax.device_get(found))
            return self._solved(by_zeta)

        fits = len(numbers) * len(levels)
        with progress.counting("SIMEX", fits, self.options.progress) as advance:
            yield from in_order(solve, groups, cores() if on_cpu() else 1)

    def _solve(self, level: Level, draws: Indices, width: int) -> _Found:
        start = self.fitted.best.at
        frame = self.fitted.recorder.frame
        if width == 1:
            status, passes, found = _replicate(programs.on_device, level, start, draws[0], frame)
            coef, status, passes = jax.device_get((found.coef, status, passes))
            return _Found(coef[None], status[None], passes[None], _or_nothing(found, status))
        wanted = np.arange(width) < len(draws)
        *each, mean = programs.on_device(
            _side_by_side, level, start, np.resize(draws, width), frame, wanted
        )
        coef, status, passes = jax.device_get(each)
        return _Found(coef[wanted], status[wanted], passes[wanted], mean)


def _or_nothing(found: Linearised, status: AnyArray) -> Linearised:
    if status == Status.OK:
        return found
    return jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), found)


def _replicate(
    run: Callable[..., Any], level: Level, start: Parameters, number: AnyArray, frame: Frame
) -> tuple[Array, Array, Linearised]:
    best = run(search.maximise, start, level.draw(number, run), search.for_a_draw(start))
    return best.status, best.passes, run(linearise, best, frame)


def _side_by_side(
    level: Level, start: Parameters, numbers: Array, frame: Frame, wanted: Array
) -> _Found:
    def replicate(number: Array) -> tuple[Array, Array, Linearised]:
        return _replicate(lambda step, *given: step(*given), level, start, number, frame)

    status, passes, found = jax.vmap(replicate)(numbers)
    solved = wanted & (status == Status.OK.value)
    count = jnp.maximum(solved.sum(), 1)
    mean = jax.tree.map(lambda part: sum_solved(part, solved) / count, found)
    return _Found(found.coef, status, passes, mean)


def _stacked(*by_zeta: NDArray) -> NDArray:
    """A lone array is not copied, since it may take a gigabyte."""
    return np.stack(by_zeta) if len(by_zeta) > 1 else by_zeta[0][None]
