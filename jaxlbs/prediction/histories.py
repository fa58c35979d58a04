"""A new subject's curve, given the readings of its markers so far.

Its survival from ``since`` to t is the likelihood of its readings and of being alive at t, over
the same at ``since``. So it averages over the paths that the subject may be on, with those that
are risky thinned by its having survived. That is found at some times, and is smooth between them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.corrections.likelihood import histories
from jaxlbs.corrections.likelihood.markers import Histories
from jaxlbs.errors import errors_in
from jaxlbs.inputs.new_data import NewRows
from jaxlbs.inputs.visits.new_subjects import NewVisits
from jaxlbs.inputs.visits.pieces import on_their_scales
from jaxlbs.prediction.causes import Causes
from jaxlbs.prediction.source import OneCurve
from jaxlbs.state import FitState

_PLACES = np.linspace(0, 1, 32)  # the roots of the shares of the time that is left
_SUBJECTS_AT_ONCE = 512


class _Chances(NamedTuple):
    """Log-likelihoods at `_PLACES`, with their gradients: alive, and failing of each cause."""

    log: Floats  # (1 + causes, places)
    slopes: Floats  # (1 + causes, places, P)


class History(OneCurve):
    """One new subject. With one cause, ``chances`` need only have those of being alive."""

    def __init__(
        self, causes: Causes, row: int, stratum: int, span: tuple[float, float], chances: _Chances
    ) -> None:
        super().__init__(causes, np.array([row]), [stratum], span[0])
        self._length = span[1] - span[0]
        self._chances = chances

    def risk(self, times: Floats, cause: int | None) -> Floats:
        return self._with_slopes(times, cause)[0]

    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        risk, slopes = self._with_slopes(times, cause)
        if weights is not None:
            risk = risk @ weights
            slopes = weights.T @ slopes
        return risk, slopes @ histories.influence(self.causes.models[0].state).T

    def _with_slopes(self, times: Floats, cause: int | None) -> tuple[Floats, Floats]:
        """The risks (m,), and their slopes (m, P) in the parameters."""
        from scipy.interpolate import CubicSpline
        from scipy.special import softmax

        log, slopes = self._chances
        places = np.sqrt(((times - self.since) / self._length).clip(0, 1))

        def between(values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
            found = CubicSpline(_PLACES, np.column_stack([values, slopes]))(places)
            return found[:, 0].clip(0), found[:, 1:]

        def as_risk(cumulative: Floats, slopes: Floats) -> tuple[Floats, Floats]:
            return -np.expm1(-cumulative), np.exp(-cumulative)[:, None] * slopes

        met = log[0, 0] - log[0], slopes[0, 0] - slopes[0]
        if cause is None or len(log) == 1:
            return as_risk(*between(*met))

        # Of those who fail between two times, this cause takes its share of the hazard there.
        shares = softmax(log[1:], axis=0)
        in_share = shares[cause, :, None] * (
            slopes[1 + cause] - np.einsum("jt,jtp->tp", shares, slopes[1:])
        )
        share, in_share = ((part[1:] + part[:-1]) / 2 for part in (shares[cause], in_share))
        rise, in_rise = (np.diff(part, axis=0) for part in as_risk(*met))
        in_gain = in_share * rise[:, None] + share[:, None] * in_rise
        return between(
            np.append(0, np.cumsum(share * rise)), np.pad(in_gain.cumsum(axis=0), ((1, 0), (0, 0)))
        )


def histories_of(state: FitState, rows: NewRows, visits: NewVisits) -> Histories:
    """The new rows with their visits, as the likelihood takes them."""
    cohort = state.cohort
    assert cohort.visits is not None
    markers = cohort.visits.markers
    carried = [name for name in cohort.visits.paths if name not in markers]
    with errors_in("the visits"):
        values = on_their_scales(cohort, visits.values[markers], visits.source, visits.places)
    read = visits.whose + 1j * visits.time
    may_change = visits.values[carried].notna().any(axis=1) & (
        visits.time > visits.entry[visits.whose]
    )
    changed = np.unique(np.append(np.arange(len(rows.x)) + 1j * visits.entry, read[may_change]))
    whose = changed.real.astype(np.intp)
    then: dict[str, Any] = {name: visits.in_force(name, whose, changed.imag) for name in carried}
    changes = cohort.terms.rebuild(rows.variables.iloc[whose].reset_index(drop=True).assign(**then))
    return Histories(rows.x, rows.offset, rows.strata, visits.entry, read, values, changed, changes)


def from_histories(state: FitState, subjects: Histories, since: Floats) -> Iterator[History]:
    causes = Causes(state)
    outcomes = np.eye(1 + len(causes.models), len(causes.models), -1)
    outcomes = outcomes if len(causes.models) > 1 else outcomes[:1]
    ends = np.zeros(len(since))
    for code, own in pd.Series(since).groupby(subjects.stratum):
        ends[own.index] = causes.event_times([int(code)], own.max())[-1]  # type: ignore[call-overload]
    for first in range(0, len(since), _SUBJECTS_AT_ONCE):
        some = np.arange(first, min(first + _SUBJECTS_AT_ONCE, len(since)))
        shape = len(some), len(outcomes), len(_PLACES)
        whose, outcome, place = (part.ravel() for part in np.indices(shape))
        whose = some[whose]
        exits = since[whose] + (ends - since)[whose] * _PLACES[place] ** 2
        log, slopes = histories.log_chances(state, subjects, whose, exits, outcomes[outcome].T)
        for row, *chances in zip(some, log.reshape(shape), slopes.reshape(*shape, -1), strict=True):
            span = float(since[row]), float(ends[row])
            yield History(causes, int(row), int(subjects.stratum[row]), span, _Chances(*chances))
