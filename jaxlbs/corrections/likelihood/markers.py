"""A cohort whose markers are read at visits, as the core's law of `paths` takes it.

The core has one row for each subject. Its terms are the markers, then the exact terms that change,
and then the rest.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.core.likelihood import design, driver, records
from jaxlbs.core.likelihood.laws.paths import BENDS, Paths
from jaxlbs.core.likelihood.outcomes.stretches import Stretches
from jaxlbs.core.likelihood.records import PathParameters, Rows
from jaxlbs.corrections.likelihood.early_readings import EarlyReadings, early_readings
from jaxlbs.corrections.likelihood.layout import Arrangement
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.inputs.cohort import Cohort

_STRETCHES = 12  # and one more for each change of an exact term
_LEAST_R = 1e-7
_FIRST_SKEW = 2.0  # well away from 0, where the likelihood is flat in it
_BEND_KNOTS = np.array([0.02, 0.35, 0.65, 0.95])  # as quantiles of the times since entry


class Histories(NamedTuple):
    """Some subjects, with their readings and the changes of their terms. Both are sorted.

    Attributes:
        x: (subjects, p), the terms at entry. Those of the markers are not read.
        read: A pair for each visit: its subject as the real part, and its time as the imaginary.
        values: (visits, M), on the scales of the markers' terms, with NaN for none.
        changed, changes: Such a pair for each subject's entry and for each later change; and the
            terms (changes, p) from then on.
    """

    x: Floats
    offset: Floats
    stratum: Indices
    entry: Floats
    read: np.ndarray
    values: Floats
    changed: np.ndarray
    changes: Floats


class MarkerLayout(Arrangement):
    """The data of such a cohort, and the way to put other subjects in the same form.

    Attributes:
        markers, changing: Their columns among the cohort's terms.
        time_unit: That in which the slopes are taken.
    """

    def __init__(self, cohort: Cohort, r: float) -> None:
        visits = cohort.visits
        assert visits is not None and cohort.subject is not None  # noqa: PT018
        uses = cohort.terms.uses
        self.cohort = cohort
        self.unknowns = Unknowns.of(cohort)
        self.markers = [uses[name][0] for name in visits.markers]
        self.changing = sorted({j for name in visits.paths for j in uses[name]} - {*self.markers})
        moving = self.markers + self.changing
        self._fixed = [j for j in range(cohort.x.shape[1]) if j not in moving]
        self.order = np.array(moving + self._fixed)

        in_turn = np.lexsort([cohort.time, cohort.subject])
        is_first = np.diff(cohort.subject[in_turn], prepend=-1) > 0
        self.rows = in_turn[is_first]
        last = in_turn[np.roll(is_first, -1)]
        own = _histories(cohort, in_turn, is_first, self.changing)
        exits = design.after_the_origin(cohort.time[last], own.entry)
        events = np.array([cause.event[last] for cause in (cohort, *cohort.rivals())])
        weights = cohort.weights[self.rows]
        knots, _ = design.exact_times(exits, events, own.entry, own.stratum)

        since_entry = own.read.imag - own.entry[own.read.real.astype(int)]
        self.time_unit = float(np.mean(exits - own.entry))
        self._bend_knots = np.quantile(since_entry, _BEND_KNOTS) / self.time_unit
        self._bend_knots += 1e-3 * np.arange(len(_BEND_KNOTS))
        self._entries, first = np.unique(own.entry, return_index=True)
        self._entry_terms = design.entry_terms(own.entry)[:, first]
        _, centre, unit = driver.in_standard_units(cohort.x.T[self.order], cohort.weights)
        self.units = driver.Units(centre, unit, np.average(own.offset, weights=weights))
        self._knots = knots
        self._subjects = own
        _, self._centre, self._unit = driver.in_standard_units(self._known(own), weights)

        share = weights / weights.sum()
        rows = self.lines(own, np.arange(len(exits)), exits, events)
        variances = np.pad(np.nan_to_num(visits.stated), (0, len(self.changing)))
        stated = records.Stated(np.diag(variances / unit[: len(moving)] ** 2), np.zeros(0))
        dimensions = 1 if len(events) == 1 else len(self.markers)
        law = Paths(
            moves=tuple(visits.paths[name] == "line" for name in visits.markers),
            is_stated=tuple(np.isfinite(visits.stated).tolist()),
            proportional=r < _LEAST_R,
            nodes=(4, 3) if dimensions > 1 else (9, 7) if r < _LEAST_R else (7, 5),
        )
        shared = records.Shared(np.array(r), law, knots, 0 * stated.cov)
        self.data = records.Data(rows._replace(weights=share / (share @ share)), stated, shared)

    def lines(self, subjects: Histories, whose: Indices, exits: Floats, events: np.ndarray) -> Rows:
        """Rows of the core, had these subjects these exits (lines,) and events (J, lines)."""
        moving = len(self.markers) + len(self.changing)
        stratum = subjects.stratum[whose]
        entry = subjects.entry[whose]
        at, edges, _ = map(np.asarray, self._knots)
        times = self._edges(
            subjects, whose, exits.clip(max=np.maximum(np.exp(at[stratum, -1]), entry))
        )
        piece, elapsed = design.located(self._knots, design.in_logs(times), stratum)
        read_at = np.vstack([(times[1:] + times[:-1]) / 2, exits])
        follow_up = Stretches(
            event=events.astype(float),
            stratum=stratum,
            at=at[stratum].T,
            edges=edges[stratum].T,
            piece=piece - stratum * (at.shape[1] - 1),
            elapsed=elapsed,
            since_entry=(read_at - entry) / self.time_unit,
        )
        terms = self.standard_terms(subjects.x)
        terms[:moving] = 0  # the law has those
        known = (self._known(subjects) - self._centre[:, None]) / self._unit[:, None]
        of_entry = [np.interp(subjects.entry, self._entries, own) for own in self._entry_terms]
        return Rows(
            follow_up,
            terms=terms[:, whose],
            predictors=np.vstack([np.ones(len(subjects.x)), known, *of_entry])[:, whose],
            error_scale=np.zeros((moving, len(whose))),
            offset=subjects.offset[whose] - self.units.offset,
            weights=np.ones(len(whose)),
            shift=np.zeros((0, 0, len(whose))),
            visits=records.Visits(
                self._sums(subjects)[..., whose], self.shape(subjects, whose, read_at)
            ),
        )

    def shape(self, subjects: Histories, whose: Indices, times: Floats) -> Floats:
        """The shape (F, ..., lines) of these subjects' mean paths at such times (..., lines)."""
        knots = self._bend_knots
        u = (times - subjects.entry[whose]) / self.time_unit
        cubes = [
            (np.maximum(u - k, 0) ** 3 - np.maximum(u - knots[-1], 0) ** 3) / (knots[-1] - k)
            for k in knots[:-1]
        ]
        bends = [(cube - cubes[-1]) / max(np.ptp(knots), 0.1) ** 2 for cube in cubes[:BENDS]]
        if not self.changing:
            return np.array(bends)
        latest = np.searchsorted(subjects.changed, whose + 1j * times) - 1
        latest += (latest < 0) | (subjects.changed[latest].real != whose)
        changing = self.standard_terms(subjects.changes)[len(self.markers) :][: len(self.changing)]
        return np.concatenate([bends, changing[:, latest]])

    def start(self) -> PathParameters:
        """Flat mean paths, with the spreads of the early readings, and any skew towards theirs."""
        markers = len(self.markers)
        early = list(map(self._early, range(markers)))
        level_sd, error_sd, _, z = np.transpose(early)
        root = np.diag(np.append(level_sd, np.full(markers, 0.3)))
        is_skewed = any(own.skew_matters for own in early) and z.any()
        return PathParameters(
            mean=np.zeros((2 * markers, len(self.data.rows.predictors))),
            shape=np.zeros((markers, BENDS + len(self.changing))),
            root=root[np.tril_indices(2 * markers)],
            log_error_sd=np.log(error_sd),
            skew=_FIRST_SKEW * z / np.linalg.norm(z) if is_skewed else None,
        )

    def _early(self, marker: int) -> EarlyReadings:
        centre, unit, _ = self.units
        values = (self._subjects.values[:, marker] - centre[marker]) / unit[marker]
        is_read = np.isfinite(values)
        whose = self._subjects.read.real[is_read].astype(np.intp)
        rows, stated, _, _ = self.data
        error_var = float(stated.cov[marker, marker])
        return early_readings(whose, values[is_read], rows.predictors, rows.weights, error_var)

    def _known(self, subjects: Histories) -> Floats:
        """What the mean paths follow, beside the time of entry."""
        strata = subjects.stratum == np.arange(1, len(self._knots.at))[:, None]
        offset = [subjects.offset] * (self.cohort.offset is not None)
        return np.vstack([subjects.x.T[self._fixed], strata, *offset]).astype(float)

    def _edges(self, subjects: Histories, whose: Indices, exits: Floats) -> Floats:
        """Those (Q + 1, lines) of the stretches: even ones, and any at which a term changes."""
        entry = subjects.entry[whose]
        first = np.searchsorted(subjects.changed.real, np.arange(len(subjects.x) + 1))
        changes = np.diff(first)[whose] - 1
        total = _STRETCHES + -(-changes.max() // 4) * 4  # so that few shapes are compiled
        place = np.arange(total + 1)[:, None]
        even = entry + (exits - entry) * place / (total - changes)
        of_change = subjects.changed.imag[first[whose] + (place - total + changes).clip(0)]
        return np.sort(
            np.where(place <= total - changes, even, of_change).clip(entry, exits), axis=0
        )

    def _sums(self, subjects: Histories) -> Floats:
        whose = subjects.read.real.astype(np.intp)
        time = subjects.read.imag
        u = (time - subjects.entry[whose]) / self.time_unit
        shape = self.shape(subjects, whose, time)
        size = len(shape) + 3
        sums = np.zeros((len(self.markers), size, size, len(subjects.x)))
        for m, values in enumerate(subjects.values.T):
            standard = (values - self.units.centre[m]) / self.units.unit[m]
            parts = np.where(np.isnan(values), 0, [np.ones(len(u)), u, *shape, standard])
            for j, k in zip(*np.tril_indices(size), strict=True):
                sums[m, j, k] = sums[m, k, j] = np.bincount(
                    whose, parts[j] * parts[k], len(subjects.x)
                )
        return sums


def _histories(
    cohort: Cohort, in_turn: Indices, is_first: np.ndarray, changing: list[int]
) -> Histories:
    """Those of the cohort's subjects, from its pieces in order of subject and time."""
    visits = cohort.visits
    assert visits is not None and cohort.subject is not None and cohort.entry is not None  # noqa: PT018
    first = in_turn[is_first]
    subject_in = np.zeros(cohort.rows_read, np.intp)
    subject_in[cohort.rows] = cohort.subject
    read = subject_in[visits.row] + 1j * visits.time
    by_subject = np.argsort(read)
    differs = np.diff(cohort.x[:, changing][in_turn], axis=0, prepend=0).any(axis=1)
    starts = in_turn[is_first | differs]
    return Histories(
        x=cohort.x[first],
        offset=np.zeros(len(first)) if cohort.offset is None else cohort.offset[first],
        stratum=cohort.stratum[first],
        entry=cohort.entry[first],
        read=read[by_subject],
        values=visits.values[by_subject],
        changed=cohort.subject[starts] + 1j * cohort.entry[starts],
        changes=cohort.x[starts],
    )
