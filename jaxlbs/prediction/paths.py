"""Survival along a path of covariates: the hazard at each time is that of the values then."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.new_data import NewRows, on_the_clock
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options
from jaxlbs.prediction.causes import FROM_THE_START, Causes, Exposure
from jaxlbs.prediction.estimates import Estimates
from jaxlbs.prediction.source import OneCurve


class Piece(NamedTuple):
    """A stretch of time in which nothing changes."""

    stratum: int
    start: float
    end: float
    x: Floats  # (1, p)
    score: Floats  # (C, 1)


class Path(OneCurve):
    """Pieces in order of time, of which the last holds for ever. Survival is from all causes."""

    def __init__(self, causes: Causes, row: int, pieces: list[Piece]) -> None:
        strata = sorted({piece.stratum for piece in pieces})
        super().__init__(causes, np.array([row]), strata, pieces[0].start)
        self._pieces = [piece for piece in pieces if piece.start < piece.end]

    @functools.cached_property
    def times(self) -> Floats:
        """One of its strata may have no events left, so long as another has."""
        for code in self.strata:
            self.causes.models[0].span(code)  # which refuses a stratum without any
        each = [self.causes.times_after(code, self.since) for code in self.strata]
        times = np.unique(np.concatenate(each))
        if not len(times):
            raise DataError(
                f"A path begins at {self.start:g}, and no event is seen after that, so nothing is "
                "known of survival along it. Begin it earlier."
            )
        return times

    def cumulative_hazard(self, times: Floats, cause: int | None) -> Iterator[Estimates]:
        """It is summed as it stands, which stays exact where survival is next to nothing."""
        for block in self.causes.models[0].blocks(times):
            yield Estimates.of_one(self._total(block), self._influence(block))

    def risk(self, times: Floats, cause: int | None) -> Floats:
        return -np.expm1(-self._total(times))

    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        risk = self.risk(times, cause)
        influence = self._influence(times) * (1 - risk)[:, None]
        return (risk, influence) if weights is None else (risk @ weights, weights.T @ influence)

    def past_last_event(self, times: Floats) -> Mask:
        late = np.zeros(len(times), bool)
        for piece in self._pieces:
            beyond = self.causes.past_last_event(piece.stratum, np.minimum(times, piece.end))
            late |= (times > piece.start) & beyond
        return late

    def stretches(self, until: float) -> list[tuple[int, float, float]]:
        first, *later = self._pieces
        reached = [first, *(piece for piece in later if piece.start < until)]
        return [(piece.stratum, max(piece.start, 0), min(piece.end, until)) for piece in reached]

    def _total(self, times: Floats) -> Floats:
        return np.sum([self._exposure(piece, times).total[0] for piece in self._pieces], axis=0)

    def _influence(self, times: Floats) -> Floats:
        """The influences (m, units) on the cumulative hazard."""
        in_heights = []
        in_coef = []
        for piece in self._pieces:
            in_score, of_piece = self._exposure(piece, times).slopes(np.ones((1, len(times))))
            in_heights.append(of_piece)
            in_coef.append(self.causes.in_coef(piece.x, in_score))
        return self.causes.influence(np.sum(in_heights, axis=0), np.sum(in_coef, axis=0)).T

    def _exposure(self, piece: Piece, times: Floats) -> Exposure:
        strata = np.array([piece.stratum])
        return Exposure(self.causes, strata, piece.score, piece.start, np.minimum(times, piece.end))


def read_paths(table: Table, column: str, options: Options) -> tuple[Floats, Indices]:
    """The time at which each new row begins to hold, and a code for the path that it is part of.

    There is a path for each subject if the rows have the fit's column of subjects, and else one.
    """
    subject = options.subject
    start = on_the_clock(table, column, options)
    table.refuse(start < 0, column, "is negative", "It holds the time at which a row begins.")
    whose = np.zeros(len(table), np.intp)
    if subject is not None and table.has(subject):
        whose = np.asarray(categories(table, subject).codes)
        table.refuse(whose < 0, subject, "is missing", "Say whose each row is.")
    cure = f"Give each path its own {show(subject)}." if subject else "Give one path at a time."
    twice = pd.DataFrame({"whose": whose, "start": start}).duplicated().to_numpy()
    table.refuse(twice, column, "repeats a time within a path", cure)
    return start, whose


def paths(
    causes: Causes, rows: NewRows, since: Floats, column: str, start: Floats, whose: Indices
) -> Iterator[Path]:
    """The paths that `read_paths` found in this column, each from ``since`` if that is given."""
    score = causes.scores(rows.x, rows.offset)
    for members in pd.Series(whose).groupby(whose).indices.values():
        ordered = np.asarray(members)[np.argsort(start[members])]
        given = since[ordered[0]]
        if np.ptp(since[ordered]) or FROM_THE_START < given < start[ordered[0]]:
            raise DataError(
                f"`given` must be one time for a path, and not before its first {show(column)}. "
                f"See {rows.table.where(ordered)}."
            )
        starts = np.maximum(np.where(start[ordered] > 0, start[ordered], FROM_THE_START), given)
        ends = np.append(starts[1:], np.inf)
        pieces = [
            Piece(int(rows.strata[row]), begin, end, rows.x[[row]], score[:, [row]])
            for row, begin, end in zip(ordered, starts, ends, strict=True)
        ]
        yield Path(causes, int(ordered[0]), pieces)
