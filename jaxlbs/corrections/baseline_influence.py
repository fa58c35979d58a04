"""Every row's influence on H at many times, summed over many replicates.

With β held and c_k the running product of the carries, row i's influence at t_k is

    c_k · Σ_{l ≤ k} (dN_il - W_il·ΔΛ(η_i, l)) / (a_l·c_l),

where W is its weight in the risk set and a the diagonal. The sum depends on the row through η_i and
the ends of its intervals alone, and is smooth in η. So it is tabulated once for a replicate, at
Chebyshev nodes in η, and the sum over the replicates is a matrix product. Under proportional
hazards one node is enough. Autodiff is the definition, and the tests hold this to it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlbs.arrays import Floats, Indices
from jaxlbs.core import Design

_ACCURACY = 1e-11  # of the interpolation
_NUDGE = 1e-100  # moves a score that is on a node off it, and no other
_FLAT = 30  # beyond this distance from every -H, a table no longer changes with η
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
        self._batch = min(max(_BATCH_VALUES // len(weights), 1), 512)
        codes = np.unique(design.stratum[wanted])
        self._strata = [_Stratum(design, weights, r, wanted, int(code)) for code in codes]

    def add(self, replicates: Replicates) -> None:
        self._waiting.append(replicates)
        if sum(len(part.share) for part in self._waiting) >= self._batch:
            self._flush()

    def total(self) -> Floats:
        self._flush()
        influence = np.zeros(self._shape)
        for stratum in self._strata:
            influence[stratum.rows, stratum.columns] = stratum.total()
        return influence

    def _flush(self) -> None:
        if self._waiting:
            batch = Replicates(*map(np.concatenate, zip(*self._waiting, strict=True)))
            self._waiting.clear()
            with np.errstate(all="ignore"):  # the caller checks the total
                for stratum in self._strata if len(batch.share) else ():
                    stratum.add(batch)


class _Stratum:
    """The rows that count in one stratum. Its event times are numbered from 0."""

    def __init__(
        self, design: Design, weights: Floats, r: float, wanted: Indices, code: int
    ) -> None:
        low, high = np.searchsorted(design.stratum, [code, code + 1])
        self._times, self._r = slice(low, high), r
        self.columns = slice(*np.searchsorted(wanted, [low, high]))
        self._wanted = wanted[self.columns] - low
        inside = (design.stop > low) & (design.stop <= high)
        fails = (design.event >= low) & (design.event < high)
        self.rows = rows = np.flatnonzero(inside.any(axis=0) | fails)
        self._start, self._stop = (
            np.where(inside, e - low, 0)[:, rows] for e in (design.start, design.stop)
        )
        self._in_risk_set = (design.share * inside * weights)[:, rows]
        self._event, self._event_weight = (
            np.where(fails, design.event - low, 0)[rows],
            (fails * weights)[rows],
        )
        # Sums (rows, m): of the tables at the times wanted, then of each thing that an edge adds.
        # A table is read only until a row leaves, and the rows are in order of exit.
        self._table, size = np.zeros((len(rows), len(self._wanted))), max(len(rows) // 8, 64)
        blocks = (slice(first, first + size) for first in range(0, len(rows), size))
        self._at_risk = [
            (block, slice(np.searchsorted(self._wanted, self._stop[:, block].max())))
            for block in blocks
        ]
        self._sums: dict[object, Floats] = {}

    def add(self, batch: Replicates) -> None:
        score = batch.score[:, self.rows]
        baseline, diagonal, carry = (part[:, self._times] for part in batch[3:])
        # A carry is at least exp(-ΔH), but it is a difference, which rounding can spoil.
        log_carry = np.maximum(np.log(np.maximum(carry[:, 1:], 0)), -np.diff(baseline))
        log_product = np.pad(np.cumsum(log_carry, axis=1), ((0, 0), (1, 0)))
        product = np.exp(log_product - log_product[:, -1:] / 2)
        scale, later = 1 / (diagonal * product), batch.share[:, None] * product[:, self._wanted]
        edges = {("stop", j): stop for j, stop in enumerate(self._stop)}
        edges |= {("start", j): start for j, start in enumerate(self._start) if start.any()}
        at_edges = {name: np.empty_like(score) for name in edges}

        series = _Interpolation(score, baseline, self._r)
        size = max(min(512, 4 * _BATCH_VALUES // len(self.rows)) // series.terms, 1)
        for part in (slice(low, low + size) for low in range(0, len(score), size)):
            basis, table = series.basis(part), series.table(part, scale[part])
            for name, edge in edges.items():
                at_edges[name][part] = np.einsum("ibm,ibm->bi", basis, table[edge])
            at_wanted = table[self._wanted + 1]
            at_wanted *= later[part].T[..., None]
            by_row = basis.reshape(len(self.rows), -1)
            by_time = at_wanted.reshape(len(self._wanted), -1)
            for rows, times in self._at_risk:
                self._table[rows, times] += by_row[rows] @ by_time[times].T
        own = batch.own[:, self.rows] if batch.own.size else 1
        self._accumulate("event", scale[:, self._event] * own, later)
        for name, values in at_edges.items():
            self._accumulate(name, values, later)

    def total(self) -> Floats:
        def reached(edge: Indices) -> np.ndarray:
            return edge[:, None] <= self._wanted

        total = self._sums["event"] * reached(self._event) * self._event_weight[:, None]
        for j, weight in enumerate(self._in_risk_set):
            until = np.where(reached(self._stop[j]), self._sums["stop", j], self._table)
            until -= self._sums.get(("start", j), 0)
            total -= np.where(reached(self._start[j]), until, 0) * weight[:, None]
        return total

    def _accumulate(self, name: object, by_row: Floats, by_time: Floats) -> None:
        product = by_row.T @ by_time
        if name in self._sums:
            self._sums[name] += product
        else:
            self._sums[name] = product


class _Interpolation:
    """Functions of η that grow as Λ does, as λ(η + H_K) times a polynomial through some nodes."""

    def __init__(self, score: Floats, baseline: Floats, r: float) -> None:
        top = baseline[:, -1:]
        self._score, self._growth, self._r = score + top, np.exp(baseline - top), r
        self.terms, low, high = 1, 0.0, 0.0
        if r > 0:
            lowest, highest = -math.log(r) - _FLAT, -math.log(r) + _FLAT + np.ptp(baseline, 1).max()
            low, high = np.clip([self._score.min(), self._score.max()], lowest, highest)
            high = max(high, low + 2e-3)
            # Λ is analytic within π of the real line, which sets how fast the error falls.
            digits = -math.log(_ACCURACY * min(r, 1))
            self.terms = math.ceil(digits / math.asinh(2 * math.pi / (high - low))) + 1
        angles = np.pi * (np.arange(self.terms) + 0.5) / self.terms
        self._range, self._nodes = (low, high), (low + high + (high - low) * np.cos(angles)) / 2
        self._weights = np.sin(angles) * (-1.0) ** np.arange(self.terms)

    def basis(self, part: slice) -> Floats:
        """What each node's value counts for (rows, replicates, nodes), by the barycentric rule."""
        score = np.ascontiguousarray(self._score[part].T)[..., None]
        if self.terms == 1:
            return self._hazard(score) / self._hazard(self._nodes)
        basis = score.clip(*self._range) - self._nodes
        basis += _NUDGE
        at_nodes = self._hazard(self._nodes)
        np.divide(self._weights / at_nodes, basis, out=basis)
        total = basis.reshape(-1, self.terms) @ at_nodes
        basis *= self._hazard(score) / total.reshape(score.shape)
        return basis

    def table(self, part: slice, scale: Floats) -> Floats:
        """``Σ_{l < k} scale_l·ΔΛ(η, l)`` at the nodes, (1 + K, replicates, nodes)."""
        growth = np.ascontiguousarray(self._growth[part].T)[..., None]
        cells = growth * (np.exp(self._nodes) * (self._r or 1))
        if self._r > 0:
            np.log1p(cells, out=cells)
        table = np.empty((1 + len(cells), *cells.shape[1:]))
        table[0], table[1] = 0, cells[0]
        np.subtract(cells[1:], cells[:-1], out=table[2:])
        table[1:] *= scale.T[..., None] / (self._r or 1)
        return np.cumsum(table, axis=0, out=table)

    def _hazard(self, s: Floats) -> Floats:
        return 1 / (np.exp(-s) + self._r)
