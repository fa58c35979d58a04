"""The search in a large cohort, whose rows go through one small program a chunk at a time.

So every core works, memory stays small, and no size of cohort has a program of its own. The rows
are dealt into *parts*, each a fair sample, so that the search can be thinned to the first few. A
CPU's chunk is one part and an accelerator's several, and both take the same steps.
"""

import functools
import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.padding import pad
from jaxlbs.core.likelihood import search
from jaxlbs.core.likelihood.derivatives import ByRow, Totals, whole_pass
from jaxlbs.core.likelihood.laws.listed import Nodes
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.likelihood.search import Maximum, Stop
from jaxlbs.core.platform import on_cpu
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.execution.machine import cores
from jaxlbs.execution.store import compile_ahead
from jaxlbs.execution.workers import in_order

_RUN = 8  # neighbouring rows that stay together, as they do in the processor's cache
_BLOCKS = 64  # of nodes, in a part
_WIDER = 16  # an accelerator's chunks are so many times as large
_PINNED = 1e13
SAMPLE = 2**16
"""The most rows from which parameters that are to be held are found."""


class Version(NamedTuple):
    """The data as one draw has them, and its share in a mean over draws."""

    data: Data
    share: float = 1.0


class _Chunk(NamedTuple):
    rows: Indices  # -1 where it is only filled
    parts: Indices  # that of each row
    nodes: Nodes | None = None

    def of(self, data: Data, taken: int) -> Data:
        """Its rows, of which only those in the first so many parts have weight."""
        rows = jax.tree.map(lambda part: np.asarray(part).take(self.rows, axis=-1), data.rows)
        nodes = self.nodes
        if nodes is not None:
            own = np.arange(len(self.rows), dtype=np.int32).reshape(nodes.rows.shape)
            nodes = nodes._replace(rows=np.where(nodes.rows < 0, -1, own))
        counts = (self.rows >= 0) & (self.parts < taken)
        return data._replace(rows=rows, nodes=nodes).with_weights(rows.weights * counts)

    def write(self, part: Floats, whole: Floats) -> None:
        """Put values by row in their places, a run at a time."""
        run = _RUN if self.nodes is None else 1
        first = self.rows[::run]
        real = slice(np.count_nonzero(first >= 0)) if self.nodes is None else first >= 0
        runs = part.astype(whole.dtype).view(f"V{run * whole.itemsize}")
        whole.view(runs.dtype)[..., first[real] // run] = runs[..., real]


def maximise(
    start: Parameters, versions: Sequence[Version], stop: Stop, held: Mask | None = None
) -> Maximum:
    """`search.maximise`, of the mean log-likelihood over these versions of the same rows.

    Args:
        held: The parameters that move only while the search is thinned to a `SAMPLE`. They count
            as known.
    """
    like = versions[0].data
    chunks = _chunks(like)
    directions = start.size + sum(np.size(part) for part in jax.tree.leaves(like.stated))
    rows = len(like.rows.weights)
    shapes = (directions, rows), (rows,), (directions * like.has_steps, rows)
    by_row = ByRow(*(np.zeros(shape, padding.kept_type(shape)) for shape in shapes))

    parts = 1 + int(chunks[-1].parts.max())
    thinnings = 0 if stop.near else int(np.log(parts + 0.5) / np.log(search.THINNING))
    now = search.Climb.begun(start.vector, thinnings)
    while now.goes_on():
        at = start.with_vector(np.asarray(now.best.at + now.step))
        taken = parts // search.THINNING ** int(now.thinnings)
        wanted = by_row if now.may_end(stop) else None
        work = functools.partial(_of_chunk, at, versions, taken, wanted)
        each = list(in_order(work, [one for one in chunks if one.parts[0] < taken], cores()))
        totals = Totals(*(np.sum(field, axis=0) for field in zip(*each, strict=True)))
        totals = totals._replace(widest=np.max([own.widest for own in each]))
        is_sample = now.thinnings > 0 and rows * taken / parts <= SAMPLE
        if held is not None and not is_sample:
            totals = _holding(totals, np.flatnonzero(held))
        now = programs.run(search.Climb.advanced, now, totals, stop, effort="least")

    # The last step is taken without another pass, so the value and the risks follow it.
    step = np.asarray(now.step)
    rise = step @ totals.gradient[: start.size] / 2
    if like.has_steps:
        moved = step.astype(by_row.risk_slopes.dtype) @ by_row.risk_slopes[: start.size]
        by_row = by_row._replace(risk=by_row.risk + moved)
    return Maximum(
        at=start.with_vector(now.best.at + step),
        status=np.asarray(now.verdict(totals)),
        passes=now.passes,
        totals=totals._replace(value=totals.value + rise),
        by_row=by_row,
    )


def _holding(totals: Totals, held: Indices) -> Totals:
    """The totals under a prior that pins these parameters."""
    gradient = np.array(totals.gradient)
    hessian = np.array(totals.hessian)
    gradient[held] = hessian[held] = hessian[:, held] = 0
    hessian[held, held] = -_PINNED
    return totals._replace(gradient=gradient, hessian=hessian)


def prepare(like: Parameters, data: Data) -> None:
    """Have another thread compile the pass for these shapes."""
    chunk = _chunks(data)[0].of(data, 1)
    compile_ahead(programs.compiled(whole_pass), like, chunk, np.array(True), np.array(1.0))


def _of_chunk(
    at: Parameters,
    versions: Sequence[Version],
    taken: int,
    by_row: ByRow | None,
    chunk: _Chunk,
    _: threading.Event,
) -> Totals:
    """A chunk's totals, with the penalty in the first alone. It writes its part of ``by_row``."""
    wanted = np.array(by_row is not None)
    penalties = np.array(1.0 * (chunk.parts[0] == 0))
    found = [
        programs.on_device(whole_pass, at, chunk.of(version.data, taken), wanted, penalties)
        for version in versions
    ]
    shares = [version.share for version in versions]

    def mean(*parts: Floats) -> Floats:
        return np.tensordot(shares, parts, 1) if len(parts) > 1 else np.asarray(parts[0])

    totals, of_rows = zip(*found, strict=True)
    if by_row is not None:
        for whole, part in zip(by_row, map(mean, *of_rows), strict=True):
            chunk.write(part, whole)
    widest = np.max([np.asarray(own.widest) for own in totals])
    return Totals(*map(mean, *totals))._replace(widest=widest)


def _chunks(data: Data) -> list[_Chunk]:
    if data.nodes is not None:
        return _of_nodes(data.nodes)
    weights = np.asarray(data.rows.weights)
    used = 1 + np.flatnonzero(weights)[-1]
    runs = np.random.default_rng(0).permutation(-(-used // _RUN))
    dealt = np.array_split(runs, -(-len(runs) * _RUN // padding.LEAST_ROWS))
    parts = [np.ravel(_RUN * np.sort(own)[:, None] + np.arange(_RUN)) for own in dealt]
    together = 1 if on_cpu() else _WIDER
    size = min(padding.LEAST_ROWS * together, len(weights))
    chunks = []
    for first in range(0, len(parts), together):
        own = parts[first : first + together]
        numbers = np.repeat(first + np.arange(len(own)), list(map(len, own)))
        chunks.append(_Chunk(pad(np.concatenate(own), size, fill=-1), pad(numbers, size)))
    return chunks


def _of_nodes(nodes: Nodes) -> list[_Chunk]:
    """Nodes come in blocks that are fair samples already."""
    blocks, slots = nodes.rows.shape
    used = int(np.count_nonzero(nodes.rows[:, 0] >= 0))
    in_a_part = _BLOCKS if nodes.follow_up is None else _BLOCKS // 4  # theirs cost more
    numbers = np.arange(blocks).clip(max=used - 1) // in_a_part
    size = in_a_part if on_cpu() else _BLOCKS * _WIDER
    chunks = []
    for first in range(0, used, size):
        some = slice(first, first + size)
        own = jax.tree.map(lambda part, at=some: part[at], nodes)
        chunks.append(_Chunk(own.rows.ravel(), np.repeat(numbers[some], slots), own))
    return chunks
