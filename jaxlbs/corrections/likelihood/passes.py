"""One pass of the search over a large cohort, on a CPU or on an accelerator.

The rows are dealt into *parts*, each a fair sample, so that a pass can be thinned to the first few.
A CPU takes a part at a time through one small program. So every core works, memory stays small, and
no size of cohort has a program of its own. An accelerator holds all of the data and of what the
rows give, and only the totals come back. Both find the same sums.
"""

import functools
import operator
import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray, Floats, Indices
from jaxlbs.common.padding import pad
from jaxlbs.core.likelihood.derivatives import ByRow, Totals, whole_pass
from jaxlbs.core.likelihood.laws.listed import Nodes
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.platform import Arrays, on_cpu
from jaxlbs.core.sums import dot
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.execution.machine import cores
from jaxlbs.execution.store import compile_ahead
from jaxlbs.execution.workers import in_order

_RUN = 8  # neighbouring rows that stay together, as they do in the processor's cache
_BLOCKS = 64  # of nodes, in a part


class Version(NamedTuple):
    """The data as one draw has them, and its share in a mean over draws."""

    data: Data
    share: float = 1.0


class _Deal(NamedTuple):
    """Some parts, one after another. With nodes, each row here is a slot of a block."""

    rows: AnyArray  # -1 where it is only filled
    parts: AnyArray  # that of each row

    def of(self, data: Data, taken: AnyArray | int) -> Data:
        """Its rows, of which those in the first so many parts count. Any nodes must be its own.

        NumPy's arrays stay NumPy's.
        """
        rows = jax.tree.map(lambda part: part.take(self.rows, axis=-1), data.rows)
        counts = (self.rows >= 0) & (self.parts < taken)
        nodes = data.nodes
        if nodes is not None:
            places = counts * np.arange(1, 1 + len(counts), dtype=np.int32) - 1
            nodes = nodes._replace(rows=places.reshape(nodes.rows.shape))
        return data._replace(rows=rows, nodes=nodes).with_weights(rows.weights * counts)


class OnCpu:
    """The passes over some versions of the same rows.

    Attributes:
        parts: How many there are.
    """

    def __init__(self, like: Parameters, versions: Sequence[Version]) -> None:
        self._versions = [own._replace(data=jax.tree.map(np.asarray, own.data)) for own in versions]
        self._deals = _parts(self._versions[0].data)
        shapes = _shapes(like, versions[0].data)
        self._by_row = ByRow(*(np.zeros(shape, padding.kept_type(shape)) for shape in shapes))
        self.parts = len(self._deals)

    def prepare(self, like: Parameters) -> None:
        """Have another thread compile the pass."""
        part = self._part(self._versions[0].data, 0)
        compile_ahead(programs.compiled(whole_pass), like, part, np.array(True), np.array(1.0))

    def totals(self, at: Parameters, taken: int, keeps_rows: bool) -> Totals:
        """Those of the first so many parts, as a mean over the versions."""
        work = functools.partial(self._of_part, at, keeps_rows)
        return _added(list(in_order(work, range(taken), cores())), np.ones(taken))

    def by_row(self, step: Floats) -> ByRow:
        """What the rows last gave, with their risks as they are after this step."""
        scores, risk, slopes = self._by_row
        if len(slopes):
            risk = risk + step.astype(slopes.dtype) @ slopes[: len(step)]
        return ByRow(scores, risk, slopes)

    def _part(self, data: Data, number: int) -> Data:
        if data.nodes is not None:
            own = _blocks_of(data.nodes, number)
            data = data._replace(nodes=jax.tree.map(lambda part: part[own], data.nodes))
        return self._deals[number].of(data, 1 + number)

    def _of_part(self, at: Parameters, keeps_rows: bool, number: int, _: threading.Event) -> Totals:
        """Its totals, with the penalty in the first part alone."""
        settings = np.array(keeps_rows), np.array(1.0 * (number == 0))
        found = [
            programs.on_device(whole_pass, at, self._part(version.data, number), *settings)
            for version in self._versions
        ]
        totals, of_rows = zip(*found, strict=True)
        shares = np.array([version.share for version in self._versions])
        if keeps_rows:
            for whole, *each in zip(self._by_row, *of_rows, strict=True):
                mean = np.tensordot(shares, each, 1) if len(each) > 1 else np.asarray(each[0])
                self._write(mean, whole, self._deals[number].rows)
        return _added(totals, shares)

    def _write(self, values: Floats, whole: AnyArray, rows: AnyArray) -> None:
        """Put the values of these rows in their places, a run at a time."""
        has_runs = self._versions[0].data.nodes is None
        run = _RUN if has_runs else 1
        first = rows[::run]
        real = slice(np.count_nonzero(first >= 0)) if has_runs else first >= 0
        runs = values.astype(whole.dtype).view(f"V{run * whole.itemsize}")
        whole.view(runs.dtype)[..., first[real] // run] = runs[..., real]


class OnAccelerator:
    """The same methods. A pass is one call for each version, in which the rows are dealt."""

    def __init__(self, versions: Sequence[Version]) -> None:
        like = versions[0].data
        deals = _parts(like)
        rows = np.concatenate([deal.rows for deal in deals])
        parts = np.concatenate([deal.parts for deal in deals])
        if like.nodes is None:  # rows without weight cost no time at the end alone
            size = len(like.rows.weights)
            rows, parts = rows[rows >= 0], parts[rows >= 0]
        else:
            size = like.nodes.rows.size
        self._deal = programs.sent(_Deal(pad(rows, size, fill=-1), pad(parts, size)))
        self._versions = versions
        self._sent: list[Data] = []
        self._by_row: ByRow | None = None
        self.parts = len(deals)

    def prepare(self, like: Parameters) -> None:
        data = self._versions[0].data
        compile_ahead(programs.compiled(dealt_pass), like, data, self._deal, np.array(1))

    def totals(self, at: Parameters, taken: int, keeps_rows: bool) -> Totals:
        self._sent = self._sent or [programs.sent(version.data) for version in self._versions]
        shares = np.array([version.share for version in self._versions])
        each = []
        self._by_row = None
        for count, data in enumerate(self._sent, 1):
            totals, by_row = programs.run(dealt_pass, at, data, self._deal, np.array(taken))
            each.append(totals)
            if keeps_rows and count > 1:
                share = np.array(shares[count - 1] / shares[:count].sum())
                by_row = programs.on_device(blended, self._by_row, by_row, share)
            self._by_row = by_row
        return _added(each, shares)

    def by_row(self, step: Floats) -> ByRow:
        assert self._by_row is not None
        _, risk, slopes = self._by_row
        if len(slopes):
            risk = programs.on_device(_after_a_step, risk, slopes, step)
        return self._by_row._replace(risk=risk)


def over(like: Parameters, versions: Sequence[Version]) -> OnCpu | OnAccelerator:
    return OnCpu(like, versions) if on_cpu() else OnAccelerator(versions)


def held_for_passes(arrays: Arrays) -> Arrays:
    """The same where passes read them, for what several searches will share."""
    return arrays if on_cpu() else programs.sent(arrays)


def in_this_order(scores: AnyArray, order: Indices) -> AnyArray:
    """The scores with their parameters in another order, made where they are."""
    if on_cpu():
        return np.asarray(scores)[order]
    return programs.on_device(operator.getitem, scores, order)


def dealt_pass(at: Parameters, data: Data, deal: _Deal, taken: Array) -> tuple[Totals, ByRow]:
    """`whole_pass` over the first so many parts, with its rows back in their order."""
    totals, dealt = whole_pass(at, deal.of(data, taken), True)
    rows = jnp.where(deal.rows < 0, len(data.rows.weights), deal.rows)

    def in_place(values: AnyArray, shape: tuple[int, ...]) -> Array:
        room = jnp.zeros(shape, padding.kept_type(shape))
        return room.at[..., rows].set(values.astype(room.dtype), mode="drop")

    return totals, ByRow(*map(in_place, dealt, _shapes(at, data)))


def blended(one: Arrays, other: Arrays, share: Array) -> Arrays:
    """The mean of two records, in which the second has this share."""
    return jax.tree.map(lambda a, b: a + share.astype(a.dtype) * (b - a), one, other)


def _after_a_step(risk: Array, slopes: Array, step: Array) -> Array:
    return risk + dot(step.astype(slopes.dtype), slopes[: len(step)])


def _shapes(at: Parameters, data: Data) -> tuple[tuple[int, ...], ...]:
    """Those of the cohort's `ByRow`."""
    directions = at.size + sum(np.size(part) for part in jax.tree.leaves(data.stated))
    rows = len(data.rows.weights)
    return (directions, rows), (rows,), (directions * data.has_steps, rows)


def _added(each: Sequence[Totals], times: Floats) -> Totals:
    """The sum in which each counts so many times."""
    fields = Totals(*map(np.array, zip(*each, strict=True)))
    sums = Totals(*(np.tensordot(times, field, 1) for field in fields))
    return sums._replace(widest=fields.widest.max())


def _parts(data: Data) -> list[_Deal]:
    if data.nodes is None:
        weights = np.asarray(data.rows.weights)
        used = 1 + np.flatnonzero(weights)[-1]
        runs = np.random.default_rng(0).permutation(-(-used // _RUN))
        dealt = np.array_split(runs, -(-len(runs) * _RUN // padding.LEAST_ROWS))
        rows = [np.ravel(_RUN * np.sort(own)[:, None] + np.arange(_RUN)) for own in dealt]
        rows = [pad(own, padding.LEAST_ROWS, fill=-1) for own in rows]
    else:  # nodes come in blocks that are fair samples already
        in_slots = np.asarray(data.nodes.rows)
        used = np.count_nonzero(in_slots[:, 0] >= 0)
        numbers = range(-(-used // _blocks_of(data.nodes, 0).stop))
        rows = [in_slots[_blocks_of(data.nodes, number)].ravel() for number in numbers]
    return [_Deal(own, np.full(len(own), number)) for number, own in enumerate(rows)]


def _blocks_of(nodes: Nodes, part: int) -> slice:
    size = _BLOCKS if nodes.follow_up is None else _BLOCKS // 4  # theirs cost more
    return slice(part * size, (part + 1) * size)
