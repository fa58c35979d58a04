"""The likelihood as an estimator that SIMEX refits. Each search starts from the maximum at ζ = 0.

On an accelerator many draws are searched side by side, and only their sums come back. A CPU's cache
holds one search, so there each core takes a draw at a time, with the programs of the first fit.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxlbs.common import progress
from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.padding import power_of_two
from jaxlbs.core import Status
from jaxlbs.core.likelihood import blocks, search
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.measurement import BALANCED
from jaxlbs.core.platform import current_device, on_cpu
from jaxlbs.core.solvers.problem import sum_solved
from jaxlbs.corrections.likelihood import programs
from jaxlbs.corrections.likelihood.advice import about_coarse_times
from jaxlbs.corrections.likelihood.baseline import Frame, Linearised, linearise
from jaxlbs.corrections.likelihood.fitted import Fitted
from jaxlbs.corrections.likelihood_simex.remeasured import Draw, Remeasured
from jaxlbs.corrections.refits.curve import Moments
from jaxlbs.corrections.refits.driver import Batches, Refits
from jaxlbs.execution.machine import cores, memory
from jaxlbs.execution.packing import Start
from jaxlbs.execution.runner import Solved
from jaxlbs.execution.workers import in_order
from jaxlbs.inference.bootstrap import Resampling

_COPIES = 8  # a search and its results take about so many times the memory of its rows' scores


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
        return Batches((coef, np.zeros(0)), first, self._later(first_draw))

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

        def solved(data: Data) -> Floats:
            counts = map(resampling.counts, range(self.options.resamples))
            return fitted.anchored(fitted.searches.resampled(data, fitted.best.at, counts))

        curve = [solved(fitted.searches.searched.led_by(fitted.cause))]
        for zeta in self.zetas[1:]:
            data = self.remeasured.at(zeta)
            draws = (self.remeasured.draw(number, zeta) for number in range(self.draws))
            curve.append(np.mean([solved(draw.within(data)) for draw in draws], axis=0))
        return np.stack(curve, axis=1)

    def _later(self, first_draw: int) -> Iterator[Solved]:
        zetas = self.zetas[1:]
        device = current_device()
        levels = [self.remeasured.at(zeta) for zeta in zetas]
        width = min(blocks.searches_at_once(levels[0]), power_of_two(self.draws - first_draw, 8))
        firsts = range(first_draw, self.draws, width)
        chunks = [range(first, min(first + width, self.draws)) for first in firsts]

        def solve(draws: range, _: threading.Event) -> Solved:
            with jax.default_device(device):
                pairs = zip(zetas, levels, strict=True)
                by_zeta = [self._solve(zeta, data, draws, width) for zeta, data in pairs]
            coef, status, passes, sums = jax.tree.map(lambda *parts: np.stack(parts), *by_zeta)
            coef = self.fitted.anchored(coef)
            return Solved(coef, None, status, passes, np.zeros_like(status), sums._asdict(), {})

        fits = (self.draws - first_draw) * len(zetas)
        with progress.counting("SIMEX", fits, self.options.progress) as advance:
            for solved in in_order(solve, chunks, self._threads()):
                advance(solved.status.size)
                yield solved

    def _threads(self) -> int:
        """One for each core, as far as half of the memory allows."""
        if not on_cpu():
            return 1
        stated = self.options.memory
        budget = memory(current_device()) / 2 if stated is None else 1e9 * stated
        each = _COPIES * self.fitted.best.by_row.scores.nbytes
        return int(np.clip(budget // each, 1, cores()))

    def _solve(
        self, zeta: float, data: Data, draws: Sequence[int], width: int
    ) -> tuple[AnyArray, AnyArray, AnyArray, Linearised]:
        """These draws' β, statuses and passes; and the sum of what those that were solved give."""
        start = self.fitted.best.at
        frame = self.fitted.recorder.frame
        drawn = [self.remeasured.draw(number, zeta) for number in draws]
        if width == 1:
            status, passes, found = _replicate(programs.run, start, data, drawn[0], frame)
            total = found if status == Status.OK else jax.tree.map(np.zeros_like, found)
            return found.coef[None], status[None], passes[None], total
        drawn += drawn[:1] * (width - len(drawn))
        filled = jax.tree.map(lambda *parts: np.stack(parts), *drawn)
        wanted = np.arange(width) < len(draws)
        coef, status, passes, total = programs.run(
            _side_by_side, start, data, filled, frame, wanted
        )
        return coef[wanted], status[wanted], passes[wanted], total


def _replicate(
    run: Callable[..., Any], start: Parameters, data: Data, draw: Draw, frame: Frame
) -> tuple[Array, Array, Linearised]:
    best = run(search.maximise, start, draw.within(data), search.for_a_draw(start))
    return best.status, best.passes, run(linearise, best, frame)


def _side_by_side(
    start: Parameters, data: Data, draws: Draw, frame: Frame, wanted: Array
) -> tuple[Array, Array, Array, Linearised]:
    def replicate(draw: Draw) -> tuple[Array, Array, Linearised]:
        return _replicate(lambda step, *given: step(*given), start, data, draw, frame)

    status, passes, found = jax.vmap(replicate)(draws)
    solved = wanted & (status == Status.OK.value)
    total = jax.tree.map(lambda part: sum_solved(part, solved), found)
    return jnp.asarray(found.coef), status, passes, total
