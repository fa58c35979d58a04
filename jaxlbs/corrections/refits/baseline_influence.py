"""Every row's influence on H at many times, summed over many replicates.

With β held and c_k the running product of the carries, row i's influence at t_k is

    c_k · Σ_{l ≤ k} (dN_il - W_il·ΔΛ(η_i, l)) / (a_l·c_l),

where W is its weight in the risk set and a the diagonal. The sum depends on the row through η_i and
the ends of its intervals alone, and is smooth in η. So it is tabulated once for a replicate, at
a few nodes in η for each span of times, and the sum over the replicates is a matrix product. Under
proportional hazards one node is enough. Autodiff is the definition; the tests hold this to it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.family import Family
from jaxlbs.common.interpolation import rational
from jaxlbs.core import Design
from jaxlbs.execution.workers import in_background

_ACCURACY = 1e-11  # of the interpolation, relative to each term of a table
FLAT = 30  # beyond this distance from every -H, a table no longer changes with η
WIDEST = 12  # of a span, in H; from about 30 on, rounding would spoil the interpolation
_BATCH_VALUES = 2**22


class Replicates(NamedTuple):
    """Each field has a row for each replicate."""

    share: Floats  # (R,) its weight in the sum
    score: Floats  # (R, n)
    own: Floats  # (R, n) what stands for dN under Efron's rule, or (R, 0)
    baseline: Floats  # (R, K)
    diagonal: Floats  # (R, K)
    carry: Floats  # (R, K)


class InfluenceSums:
    """Takes replicates as they come, and gives the influences (n, m) at m sorted event times.

    They are derivatives in the logarithm of ``weights``: the rows' case weights, divided by any
    time weights at their own exits.
    """

    def __init__(self, design: Design, weights: Floats, r: float, wanted: Indices) -> None:
        self._shape = len(weights), len(wanted)
        self._waiting: list[Replicates] = []
        self._finish: Callable[[], None] = lambda: None
        # A small batch starts sooner, but each has to be added to the sums at every time wanted.
        self._batch = min(max(_BATCH_VALUES // len(weights), 1), 32 + 4 * len(wanted), 512)
        codes = np.unique(design.stratum[wanted])
        self._strata = [_Stratum(design, weights, r, wanted, int(code)) for code in codes]

    def add(self, each: dict[str, Floats], shares: Floats) -> None:
        """Add replicates (zetas, draws) with these weights. Those of weight 0 are not read."""
        counted = np.nonzero(shares)
        parts = (each[name][counted].astype(float) for name in Replicates._fields[1:])
        self._waiting.append(Replicates(shares[counted], *parts))
        if sum(len(part.share) for part in self._waiting) >= self._batch:
            self._flush()

    def total(self) -> Floats:
        self._flush()
        self._finish()
        influence = np.zeros(self._shape)
        for stratum in self._strata:
            influence[stratum.rows, stratum.columns] = stratum.total()
        return influence

    def _flush(self) -> None:
        """The sums go on in a thread of their own, while further replicates are solved."""
        if self._waiting:
            batch = Replicates(*map(np.concatenate, zip(*self._waiting, strict=True)))
            self._waiting.clear()
            self._finish()
            self._finish = in_background(functools.partial(self._add, batch))

    def _add(self, batch: Replicates) -> None:
        with np.errstate(all="ignore"):  # the caller checks the total
            for stratum in self._strata if len(batch.share) else ():
                stratum.add(batch)


class _Stratum:
    """The rows that count in one stratum. Its event times are numbered from 0."""

    def __init__(
        self, design: Design, weights: Floats, r: float, wanted: Indices, code: int
    ) -> None:
        low, high = np.searchsorted(design.stratum, [code, code + 1])
        self._times = slice(low, high)
        self._r = r
        self.columns = slice(*np.searchsorted(wanted, [low, high]))
        self._wanted = wanted[self.columns] - low
        inside = (design.stop > low) & (design.stop <= high)
        fails = (design.event >= low) & (design.event < high)
        self.rows = rows = np.flatnonzero(inside.any(axis=0) | fails)
        self._start, self._stop = (
            np.where(inside, e - low, 0)[:, rows] for e in (design.start, design.stop)
        )
        self._in_risk_set = (design.share * inside * weights)[:, rows]
        self._event = np.where(fails, design.event - low, 0)[rows]
        self._event_weight = (fails * weights)[rows]
        # Sums (rows, m): of the tables at the times wanted, then of each thing that an edge adds.
        self._table = np.zeros((len(rows), len(self._wanted)))
        self._sums: dict[object, Floats] = {}
        self._edges = {("stop", j): stop for j, stop in enumerate(self._stop)}
        self._edges |= {("start", j): start for j, start in enumerate(self._start) if start.any()}

    def add(self, batch: Replicates) -> None:
        """From here on, every array has a column for each replicate."""
        baseline, diagonal, carry = (part[:, self._times].T.copy() for part in batch[3:])
        # A carry is at least exp(-ΔH), but it is a difference, which rounding can spoil.
        log_carry = np.maximum(np.log(np.maximum(carry[1:], 0)), -np.diff(baseline, axis=0))
        log_product = np.pad(np.cumsum(log_carry, axis=0), ((1, 0), (0, 0)))
        product = np.exp(log_product - log_product[-1] / 2)
        scale = 1 / (diagonal * product)
        later = batch.share * product[self._wanted]
        own = batch.own.T[self.rows] if batch.own.size else 1
        self._accumulate("event", scale[self._event] * own, later)
        score = batch.score.T[self.rows]
        for name, values in self._tabulate(score, baseline, scale, later).items():
            self._accumulate(name, values, later)

    def _tabulate(
        self, score: Floats, baseline: Floats, scale: Floats, later: Floats
    ) -> dict[tuple[str, int], Floats]:
        """Add the tables at the times wanted to the sum. Give their values (rows, R) at edges."""
        so_far = Family(self._r).cumulative(score + baseline[0]) * scale[0]
        at_edges = {name: so_far * (edge > 0)[:, None] for name, edge in self._edges.items()}
        if self._wanted[0] == 0:
            self._table[:, 0] += so_far @ later[0]
        odds_against = np.exp(-score)
        for low, high in self._spans(baseline):
            # A table is read only until a row leaves, and the rows are in order of exit.
            rows = slice(np.argmax(self._stop.max(axis=0) > low), None)
            columns = slice(*np.searchsorted(self._wanted, [low, high]))
            self._table[rows, columns] += so_far[rows] @ later[columns].T
            series = _Interpolation(odds_against[rows], baseline[low - 1 : high], self._r)
            size = max(min(1024, _BATCH_VALUES // len(self.rows)) // series.terms, 1)
            for part in (slice(first, first + size) for first in range(0, score.shape[1], size)):
                basis = series.basis(part)
                table = series.table(part, scale[low:high, part])
                before = so_far[rows, part]
                for name, edge in self._edges.items():
                    here = np.flatnonzero((low < edge[rows]) & (edge[rows] <= high))
                    rise = np.einsum("imb,imb->ib", basis[here], table[edge[rows][here] - low - 1])
                    at_edges[name][rows, part][here] = before[here] + rise
                before += np.einsum("imb,mb->ib", basis, table[-1])
                at_wanted = table[self._wanted[columns] - low] * later[columns, None, part]
                by_time = at_wanted.reshape(-1, basis[0].size)
                self._table[rows, columns] += basis.reshape(len(basis), -1) @ by_time.T
        return at_edges

    def _spans(self, baseline: Floats) -> Iterator[tuple[int, int]]:
        """The times after the first, up to the last that is wanted.

        A short span needs few nodes, but each has its own basis.
        """
        end = min(self._stop.max(initial=1), self._wanted[-1] + 1)
        if self._r == 0:
            return itertools.pairwise(sorted({1, 1 + end // 2, end}))
        spans = 1 + math.isqrt(max(len(self._wanted), min(end, 256))) // 4
        even = np.linspace(1, end, spans + 1).astype(int)
        rise = (baseline[:end] - baseline[0]).max(axis=1)
        return itertools.pairwise(np.union1d(even, 1 + np.flatnonzero(np.diff(rise // WIDEST))))

    def total(self) -> Floats:
        def reached(edge: Indices) -> np.ndarray:
            return edge[:, None] <= self._wanted

        if not self._sums:
            return self._table
        total = self._sums["event"] * reached(self._event) * self._event_weight[:, None]
        for j, weight in enumerate(self._in_risk_set):
            until = np.where(reached(self._stop[j]), self._sums["stop", j], self._table)
            until -= self._sums.get(("start", j), 0)
            total -= np.where(reached(self._start[j]), until, 0) * weight[:, None]
        return total

    def _accumulate(self, name: object, by_row: Floats, by_time: Floats) -> None:
        product = by_row @ by_time.T
        if name in self._sums:
            self._sums[name] += product
        else:
            self._sums[name] = product


class _Interpolation:
    """What a span of times adds to the tables: integrals of λ(η + h) over h from H_0 to H_K.

    In z = exp(-η - H_K), λ has one pole, at -r·exp(h - H_K). A sum of 1 / (z - pole) over a few
    poles in that range follows them all, with far fewer terms than a polynomial in η would need.
    """

    def __init__(self, odds_against: Floats, baseline: Floats, r: float) -> None:
        top = baseline[-1]
        span = np.ptp(baseline, 0).max()
        self._z = odds_against * np.exp(-top)
        self._growth = np.exp(baseline - top)
        self._r = r
        self._nodes = np.ones(1)
        self._poles = np.zeros(1)
        if r > 0:
            ends = np.nan_to_num(np.log([self._z.max() / r, self._z.min() / r]))
            near = ends.clip(-FLAT - span, FLAT)
            self._nodes, self._poles = rational(
                r * np.exp(crowded_grid(*near)), -r * np.exp(crowded_grid(0, -span)), _ACCURACY
            )
        self.terms = len(self._nodes)
        # The inverse of so ill-conditioned a matrix is accurate only as two factors.
        size = self._nodes[:, None] + r
        q, upper = np.linalg.qr(size / (self._nodes[:, None] - self._poles))
        pivots = np.diag(upper)[:, None]
        self._factors = np.linalg.inv(upper / pivots), (q * size).T / pivots

    def basis(self, part: slice) -> Floats:
        """1 / (z - pole), as (rows, poles, replicates)."""
        basis = self._z[:, None, part] - self._poles[:, None]
        return np.reciprocal(basis, out=basis)

    def table(self, part: slice, scale: Floats) -> Floats:
        """Its coefficients (times, poles, replicates) in the running sums of scale_l·ΔΛ(η, l)."""
        cells = self._growth[:, None, part] * ((self._r or 1) / self._nodes[:, None])
        if self._r > 0:
            np.log1p(cells, out=cells)
        table = np.diff(cells, axis=0)
        table *= scale[:, None] / (self._r or 1)
        for last, row in itertools.pairwise(table):  # `cumsum` is slower along this axis
            row += last
        return self._factors[0] @ (self._factors[1] @ table) if self._r else table


def crowded_grid(first: float, last: float) -> Floats:
    """Far finer than any nodes will be, which crowd towards the ends."""
    angles = np.linspace(0, np.pi, 128 + 32 * math.ceil(abs(last - first)))
    return first + (last - first) * (1 - np.cos(angles)) / 2
