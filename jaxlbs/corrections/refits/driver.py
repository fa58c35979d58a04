"""The driver of refits, for any estimator: it gathers batches of replicates into a curve.

It counts the failures, keeps the moments behind the Monte Carlo error, writes the checkpoint, and
goes on from earlier draws. An estimator is a subclass that says how a batch is solved.
"""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats
from jaxlbs.core import Status
from jaxlbs.corrections.refits.checkpoint import Checkpoint
from jaxlbs.corrections.refits.curve import Curve, Moments
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.packing import Start
from jaxlbs.execution.runner import Solved
from jaxlbs.execution.totals import Totals
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options

BOOTSTRAP_DRAWS = 50
"""Each resample repeats at most this many draws, and is then centred on the full curve."""


class Batches(NamedTuple):
    """An estimator's replicates. Those at ζ > 0 are solved only as they are asked for.

    Attributes:
        root: The solution at ζ = 0, with β in the user's units.
        first: That replicate.
        later: Successive groups of draws, each at every ζ > 0.
    """

    root: Start
    first: Solved
    later: Iterator[Solved]


@dataclasses.dataclass(frozen=True)
class Refits(abc.ABC):
    """An estimator at ζ = 0, and for so many draws at each further ζ."""

    cohort: Cohort
    options: Options
    _: dataclasses.KW_ONLY
    zetas: tuple[float, ...] = (0.0,)
    draws: int = 1
    checkpoint: Checkpoint | None = None

    @abc.abstractmethod
    def batches(self, first_draw: int, start: Start | None) -> Batches:
        """The replicates from this draw on. A draw must depend on the seed and its number alone."""

    @abc.abstractmethod
    def coef_outward(self, coef: NDArray) -> Floats:
        """The replicates' β (..., p) in the user's units."""

    @abc.abstractmethod
    def means_outward(self, means: dict[str, Floats]) -> dict[str, Any]:
        """From the means of the replicates' sums to `Curve`'s influence, and any of its others."""

    @abc.abstractmethod
    def resampled(self, start: Start) -> Floats:
        """The curve (resamples, Z, p) in each bootstrap resample; NaN where a solve fails."""

    @property
    def fewest_draws(self) -> int:
        """How many to begin with, where their number is left open."""
        return 0

    def no_moments(self, terms: int) -> Moments:
        """Those before any draw. They say how many draws make up an independent group."""
        return Moments.empty(len(self.zetas) - 1, terms, paired=self.cohort.noise is None)

    def coefficients(self, start: Start | None = None, earlier: Curve | None = None) -> Curve:
        """β(ζ) and its influences, and the bootstrap if the options ask for it.

        Args:
            earlier: The same for fewer draws, which are not solved again.
        """
        curve = self.drawn(start, earlier)
        if self.options.variance != "bootstrap":
            return curve
        return dataclasses.replace(curve, resampled=self._bootstrap(curve, earlier))

    def drawn(self, start: Start | None = None, earlier: Curve | None = None) -> Curve:
        """The same without the bootstrap."""
        kept = self.checkpoint.curve if self.checkpoint else None
        furthest = max(filter(None, [earlier, kept]), key=lambda curve: curve.draws, default=None)
        is_done = furthest is not None and furthest.draws >= self.draws
        curve = furthest if furthest and is_done else self._curve(start, furthest)
        self.check(curve.counts)
        return curve

    def at_zero(self) -> Curve:
        """The curve's first point alone, from the program that serves the whole of it."""
        root, first, _ = self.batches(0, None)
        nothing = Moments.empty(0, len(root[0]), paired=False)
        return self._as_curve(root, Totals(first, 0), nothing).at_zero()

    def check(self, counts: NDArray) -> None:
        """Refuse to go on if any ζ has no solved replicate."""
        if not counts.all():
            raise ConvergenceError(
                f"No SIMEX replicate at zeta = {self.zetas[int(np.argmin(counts))]:g} has a finite "
                "root. There are too few events for this much added error: use fewer terms or "
                "lower `zetas`."
            )

    def _curve(self, start: Start | None, earlier: Curve | None) -> Curve:
        done = earlier.draws if earlier else 0
        root, first, later = self.batches(done, start)
        totals = Totals(first, len(self.zetas) - 1)
        moments = earlier.moments if earlier else self.no_moments(len(root[0]))

        def so_far() -> Curve:
            curve = self._as_curve(root, totals, moments)
            return curve.after(earlier) if earlier else curve

        for solved in later:
            totals.add(solved)
            shifts = self.coef_outward(solved.coef.astype(float) - first.coef)
            moments = moments.adding(shifts, solved.status == Status.OK)
            done += solved.status.shape[1]
            if self.checkpoint:
                self.checkpoint.keep("curve", so_far, last=done == self.draws)
        return so_far()

    def _as_curve(self, root: Start, totals: Totals, moments: Moments) -> Curve:
        return Curve(root, totals.tally.copy(), moments, **self.means_outward(totals.means()))

    def _bootstrap(self, curve: Curve, earlier: Curve | None) -> Floats:
        if earlier and earlier.resampled is not None and earlier.draws >= BOOTSTRAP_DRAWS:
            return earlier.resampled + (curve.values - earlier.values)
        if self.draws <= BOOTSTRAP_DRAWS:
            return self.resampled(curve.start)
        fewer = dataclasses.replace(self, draws=BOOTSTRAP_DRAWS)
        resampled = fewer.resampled(curve.start)  # first, since the checkpoint keeps only this
        centre = dataclasses.replace(fewer, checkpoint=None)._curve(curve.start, None)
        self.check(centre.counts)
        return resampled + (curve.values - centre.values)
