"""The core's `Driver` on the host: each step is a stored program, and the mixture is chosen."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlbs.common import tuning
from jaxlbs.common.arrays import Floats
from jaxlbs.common.padding import pad, repeat_last
from jaxlbs.core import Status
from jaxlbs.core.likelihood import blocks, search, starts
from jaxlbs.core.likelihood.driver import Driver
from jaxlbs.core.likelihood.laws import listed, skew_normal
from jaxlbs.core.likelihood.outcomes.exact_times import ExactTimes
from jaxlbs.core.likelihood.records import Cause, Data, Parameters
from jaxlbs.core.likelihood.search import FROM_AFAR, FROM_NEAR, Maximum, Stop
from jaxlbs.corrections.likelihood import chunks, padding, passes, programs
from jaxlbs.corrections.likelihood.layout import Arrangement, Layout
from jaxlbs.corrections.likelihood.nodes import nodes_of
from jaxlbs.corrections.likelihood.passes import Version
from jaxlbs.execution.store import compile_ahead
from jaxlbs.inference.bootstrap import Resampling

# Where the uncorrected fit gives the readings a score with less variance than this, the true values
# are taken as normal. The correction is then linear in the readings. That is right to first order
# in β whatever their law, and also where the effect is not the straight line of the model. The rule
# does not read the error's size, so that estimates change smoothly with it.
_WEAK_EFFECT = 0.04
_FEW_UNKNOWNS = 2  # more than these have a skew only if a reading shows one
_MISFIT = 12.0  # beyond this a mixture is tried, if the error leaves enough of the score unknown:
_UNKNOWN = 0.01  # a variance. Below it, the law of the true values hardly matters.
_UNKNOWN_WITH_LINE = 0.2  # the same under SIMEX, whose line takes away most of a wrong law's bias
_MANY = 10_000  # beyond so many rows the bar rises, since no law is exact and a mixture is slow
_LAST_STEP = 0.1  # of any parameter, in a large cohort under SIMEX; 0.25 left an se 2% off
_LAST_MOVE = 0.01  # and of a row's score


class Searches(Driver):
    """The searches of one cohort. Its data and its maxima are padded.

    Attributes:
        is_large: Whether its data are searched in `chunks`.
        idle: How many terms the padding adds.
        of_runs: Maxima of SIMEX's runs of draws. Where H is smooth, they serve every cause.
    """

    def __init__(self, layout: Arrangement) -> None:
        unknowns = layout.unknowns
        cohort = layout.cohort
        self.layout = layout
        self.of_runs: dict[tuple, Maximum] = {}
        self.is_large = padding.is_large(cohort, len(layout.data.rows.weights))
        has_many_nodes = unknowns.listed and len(cohort.x) > tuning.COMMON_ROWS
        has_own_shape = has_many_nodes or cohort.visits or self.is_large
        self.idle = 0 if has_own_shape else padding.idle_terms(cohort.x.shape[1])
        super().__init__(padding.padded(layout.data, self.idle))
        self.complete = self.data.with_weights(self._counted(self.data, cohort.complete))
        if not isinstance(layout, Layout):
            return
        if unknowns.listed:
            whole = layout.whole_data
            self.listed_start = _listed_start(layout, padding.with_idle_terms(whole, self.idle))
            self.searched = padding.padded(whole, self.idle)._replace(nodes=nodes_of(layout))
            if unknowns.bends_berkson and layout.cohort.is_truncated:
                self.searched = _with_entry_undone(self.searched, layout.cohort.stratum)
        elif cohort.intervals is not None:
            self.searched = self.data._replace(nodes=nodes_of(layout))

    def start(self) -> Parameters:
        return super().start() if self.layout.cohort.has_unknowns else self._flat()

    def _flat(self) -> Parameters:
        """No effects, and crude hazards."""
        rows = self.data.rows
        causes = [Cause(np.zeros(len(rows.terms)), rates) for rates in self.data.shared.knots.crude]
        has_law = len(rows.error_scale) and rows.visits is None
        law = skew_normal.zeros(len(rows.shift), len(rows.predictors) if has_law else 1)
        return Parameters(
            *causes[0], law, tuple(causes[1:]), self.listed_start, self.layout.start()
        )

    def run(self, step: Callable[..., Any], *arguments: Any) -> Any:
        is_brief = step is not search.maximise and not self.is_large
        return programs.run(step, *arguments, effort="least" if is_brief else "some")

    def maximise(self, start: Parameters, data: Data, stop: Stop) -> Maximum:
        if self.is_large:
            return self.in_chunks(start, [Version(data)], stop)
        return super().maximise(start, data, stop)

    def in_chunks(self, start: Parameters, versions: list[Version], stop: Stop) -> Maximum:
        """The search of a large cohort. Under SIMEX it ends sooner, and may hold the skew."""
        cohort = self.layout.cohort
        stop = self._sooner(start, stop)
        if not self.layout.remeasures or len(cohort.x) <= chunks.SAMPLE or cohort.blanks:
            return chunks.maximise(start, versions, stop)

        # The skew takes most of the passes, and the line takes away what is wrong with it.
        free = start.with_vector(np.zeros(start.size, bool))
        law = free.law._replace(cut=~free.law.cut, skew=~free.law.skew)
        return chunks.maximise(start, versions, stop, free._replace(law=law).vector)

    def _sooner(self, like: Parameters, stop: Stop) -> Stop:
        """The stop for a large cohort under SIMEX; for any other, the one that is given.

        What a step leaves is of the order of its squared length over the root of the number of
        events. A term that rests on few of them needs more: no typical row's score may move far.
        """
        if not (self.is_large and self.layout.remeasures):
            return stop
        cohort = self.layout.cohort
        events = min(own.event.sum() for own in (cohort, *cohort.rivals()))
        loose = like.with_vector(np.full(like.size, _LAST_STEP))
        causes = [cause._replace(coef=_LAST_MOVE / self._reach) for cause in loose.causes]
        step = loose.with_causes(causes).vector
        return stop._replace(length=np.sqrt(4.0 * events), step=step, step_before=np.array(np.inf))

    @functools.cached_property
    def _reach(self) -> Floats:
        """The size of each term in the rows that give it its variance."""
        squares = np.square(self.layout.data.rows.terms)
        return np.sqrt(np.einsum("pn,pn->p", squares, squares) / squares.sum(axis=1))

    def compile_ahead(self) -> None:
        """The search takes longest to compile, so that goes on beside the fits that precede it."""
        like = self._flat()
        if self.is_large:
            passes.over(like, [Version(self.searched)]).prepare(like)
        else:
            compile_ahead(programs.compiled(search.maximise), like, self.searched, FROM_AFAR)

    def with_law(self, start: Parameters) -> Parameters:
        """Hold the skew at 0 where it can do little.

        That is so if the uncorrected effect is weak and no reading is blank; or if there are many
        unknowns and all look normal, for a search then wanders among the directions of the skew.
        """
        q = len(start.law.skew)
        normal = start._replace(law=start.law._replace(skew=0 * start.law.skew))
        is_weak = q and self.data.rows.blank is None and self._effect(start) < _WEAK_EFFECT
        if not (is_weak or (q > _FEW_UNKNOWNS and not self._misfits(normal))):
            return start
        self.searched = self.searched.with_normal_law()
        return normal

    def with_mixture(self, start: Parameters, best: Maximum) -> Maximum:
        """Try two components where one fails or looks amiss. Keep them if AIC prefers them."""
        converged = best.status == Status.OK
        if not start.law.skew.any() or (converged and not self._looks_amiss(best)):
            return best
        mixture = self.search(self.split(best.at if converged else start))
        rise = float(mixture.totals.value) - float(best.totals.value)
        gain = rise / (mixture.at.size - best.at.size)
        is_better = mixture.status == Status.OK and (gain > 1 or not converged)
        return (mixture if is_better else best)._replace(passes=best.passes + mixture.passes)

    def led_by(self, cause: int, best: Maximum) -> Maximum:
        """The maximum that was found, with another cause first and with the derivatives for it."""
        if not self.layout.cohort.has_unknowns:  # then none of them depend on which is first
            return self.reordered(best, cause)
        start = best.at.led_by(cause)
        return self.maximise(start, self.searched.led_by(cause), FROM_NEAR)

    def reordered(self, best: Maximum, cause: int) -> Maximum:
        """The same with another cause first. The rows' relative risks stay those of the old one."""
        size = best.at.size
        order = np.arange(len(best.totals.gradient))
        order[:size] = best.at.with_vector(order[:size]).led_by(cause).vector
        totals = best.totals._replace(
            gradient=best.totals.gradient[order],
            hessian=best.totals.hessian[np.ix_(order, order)],
            factor=best.totals.factor[order],
        )
        by_row = best.by_row._replace(scores=passes.in_this_order(best.by_row.scores, order))
        return best._replace(at=best.at.led_by(cause), totals=totals, by_row=by_row)

    def resampled(self, data: Data, near: Parameters, resampling: Resampling, size: int) -> Floats:
        """The core's β (size, terms) in so many resamples; NaN where a search fails."""
        counts = map(resampling.counts, range(size))
        width = blocks.searches_at_once(data, size)
        data = passes.held_for_passes(data) if self.is_large else programs.sent(data)
        solved = []
        while some := list(itertools.islice(counts, width)):
            weights = np.array([self._counted(self.searched, count) for count in some])
            if width == 1:  # the search's own program serves
                best = self.maximise(near, data.with_weights(weights[0]), FROM_NEAR)
                coef = best.at.coef[None]
                status = best.status[None]
            else:
                filled = np.resize(weights, (width, weights.shape[1]))
                stop = self._sooner(near, FROM_NEAR)
                coef, status = programs.run(search.reweighted, near, data, filled, stop)
            solved.append(np.where(status[:, None] == Status.OK, coef, np.nan)[: len(some)])
        return np.concatenate(solved)

    def _counted(self, data: Data, counts: np.ndarray) -> Floats:
        """The weights when each row counts so many times, in every copy of it that there is."""
        padded = pad(counts[self.layout.rows], len(self.data.rows.weights))
        return data.rows.weights * np.resize(padded, len(data.rows.weights))

    def _effect(self, uncorrected: Parameters) -> float:
        """The most variance that the readings give to any cause's score, given the predictors."""
        rows = self.data.rows
        q = len(uncorrected.law.skew)
        residual = rows.terms[:q] - uncorrected.law.mean @ rows.predictors
        scores = [cause.coef[:q] @ residual for cause in uncorrected.causes]
        return max(np.average(score**2, weights=rows.weights) for score in scores)

    def _looks_amiss(self, best: Maximum) -> bool:
        rows, stated, shared, _ = self.layout.data
        unknown = float(best.totals.widest)
        if rows.blank is not None:  # the widest score is then a blank's, however few they are
            q = len(rows.blank)
            variance = np.diag(stated.cov * shared.overlap)[:q] + rows.blank.mean(axis=1)
            unknown = np.max(best.at.coef[:q] ** 2 * variance)  # a mixture splits one variable
        is_remeasured = self.layout.remeasures and rows.blank is None
        matters = unknown > (_UNKNOWN_WITH_LINE if is_remeasured else _UNKNOWN)
        return matters and self._misfits(best.at)

    def _misfits(self, at: Parameters) -> bool:
        """Whether the readings' skewness or kurtosis speaks against this law."""
        bar = _MISFIT + 5 * np.log(max(len(self.layout.data.rows.weights) / _MANY, 1))
        return programs.run(starts.misfit, at, self.data, effort="least") > bar


def _with_entry_undone(data: Data, strata: np.ndarray) -> Data:
    """The data for a listed Berkson error, among whose values survival to entry selects.

    As in `laws.berkson`, a row's chance is a ratio of two averages. So each row is followed from
    the origin; and then a copy of it, with its weight negated, from the origin to its entry.
    """
    rows, _, shared, nodes = data
    assert nodes is not None
    size = len(rows.weights)
    first_piece = repeat_last(strata, size) * (shared.knots.at.shape[1] - 1)
    assert isinstance(rows.follow_up, ExactTimes)
    to_exit, to_entry = rows.follow_up.from_the_origin(first_piece)
    outcomes = rows._replace(follow_up=to_exit)
    entries = rows._replace(follow_up=to_entry, weights=-rows.weights)
    of_entries = nodes._replace(rows=np.where(nodes.rows < 0, nodes.rows, nodes.rows + size))

    def in_turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Blocks alternate, so that a thinned search meets both copies of a row."""
        return np.stack([first, second], axis=1).reshape(2 * len(first), *first.shape[1:])

    return data._replace(
        rows=jax.tree.map(lambda *both: np.concatenate(both, axis=-1), outcomes, entries),
        nodes=jax.tree.map(in_turn, nodes, of_entries),
    )


def _listed_start(layout: Layout, data: Data) -> listed.Laws:
    """Each listed variable's law as it was recorded, given the predictors and those before it."""
    readings = layout.readings.take(layout.subject_of)
    values = layout.values(readings.variables, layout.unknowns.bent)
    predictors = len(data.rows.predictors) - len(listed.features(values, layout.levels))
    categories = []
    for codes, levels in zip(values.codes, layout.levels, strict=True):
        log_counts = np.log(np.bincount(codes, minlength=levels) + 0.5)
        categories.append(pad((log_counts[1:] - log_counts[0])[:, None], predictors, axis=1))
        predictors += levels - 1
    if layout.unknowns.bends_berkson:  # such numbers have no law
        return listed.Laws(tuple(categories))

    assert data.stated.listed is not None
    assert data.shared.stretch_knots is not None
    numbers = []
    for j, name in enumerate(layout.unknowns.bent):
        seen = readings.scale[name].notna().to_numpy()
        regressors = data.rows.predictors[:predictors, seen]
        recorded = values.numbers[j, seen]
        mean = np.linalg.solve(
            regressors @ regressors.T + np.eye(predictors), regressors @ recorded
        )
        residual = np.var(recorded - mean @ regressors)
        error = data.stated.listed.cov[j, j] * np.mean(readings.scale[name] ** 2)
        log_scale = np.log([max(residual - error, residual / 10)]) / 2
        flat = np.zeros(data.shared.stretch_knots.shape[1])
        numbers.append(listed.NumberLaw(mean, pad(log_scale, predictors), 0 * mean, flat))
        predictors += 1
    return listed.Laws(tuple(categories), tuple(numbers))
