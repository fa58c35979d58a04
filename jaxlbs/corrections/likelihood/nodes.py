"""The values at which each subject's listed variables are tried, packed into blocks.

A category takes each of its levels. The unknown numbers lie on an even lattice within a ball, about
where a normal law would have them, and stretched in the tails. Each subject's lattice is shifted by
a fraction of a step, so that the errors of the sums cancel over the subjects.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.core.likelihood import listed
from jaxlbs.core.likelihood.blocks import BLOCK, Nodes
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.corrections.true_values.readings import Readings, unknown_categories
from jaxlbs.inputs.cohort import Cohort

LATTICES = {1: (0.42, 4.3), 2: (0.75, 3.8), 3: (1.0, 3.8)}
"""The step and the radius, by the number of dimensions. There can be no more of them."""
MOST_SHRINKAGE = 1.5  # so that a reading far out in a long tail keeps nodes about it
_STRETCH = 0.25, 0.45  # for a reading, and for a blank
_AT_ONCE = 2**17


@functools.cache
def _lattice(d: int) -> Floats:
    if not d:
        return np.zeros((1, 0))
    step, radius = LATTICES[d]
    reach = range(-int(radius / step), int(radius / step) + 1)
    points = step * np.array(list(itertools.product(reach, repeat=d)))
    return points[np.linalg.norm(points, axis=1) <= radius]


def stretched(points: Floats, blank: np.ndarray) -> tuple[Floats, Floats]:
    """Points (..., m) with their tails drawn out, and the log of the volume that each gains."""
    rate = np.where(blank, _STRETCH[1], _STRETCH[0])
    return np.sinh(rate * points) / rate, np.log(np.cosh(rate * points)).sum(axis=-1)


def node_counts(cohort: Cohort, readings: Readings, unknowns: Unknowns) -> Floats:
    """(n, 1 + categories): how many points of the lattice each row has, and how many levels."""
    sizes = np.array([len(_lattice(d)) for d in range(len(unknowns.bent) + 1)])
    counts = [sizes[(readings.scale[unknowns.bent] != 0).sum(axis=1).astype(int)]]
    for name, labels in unknown_categories(cohort).items():
        counts.append(np.where(readings.scale[name] != 0, len(labels), 1))
    return np.column_stack(counts).astype(float)


def nodes_of(layout: Layout, second_rows: int = 0) -> Nodes:
    """Given ``second_rows``, the rows from there on repeat the first, and get the same nodes."""
    subject, log_weight, terms, numbers, codes = map(np.hstack, zip(*_listed(layout), strict=True))
    pieces, order = np.bincount(layout.whole), np.argsort(layout.whole, kind="stable")
    sizes = np.bincount(subject, minlength=len(pieces))
    block, line, slot, width = _packed(sizes * pieces, pieces)
    node = np.repeat(np.arange(len(subject)), pieces[subject])
    owner, within = subject[node], _counting(sizes * pieces)
    piece, count = within % pieces[owner], _padded(block.max() + 1, 64)
    slots = _padded((slot + pieces).max(), 16)

    def blocked(by_line: np.ndarray, spare: float = 0) -> np.ndarray:
        found = np.full((count, *by_line.shape[:-1], width), spare, by_line.dtype)
        found[block[owner], ..., line[owner] + within] = by_line.T
        return found

    rows, whose = np.full((count, slots), -1, np.int32), layout.whole[order]
    rows[block[whose], slot[whose] + _counting(pieces)] = order
    terms, (centre, unit, _) = terms[:, node], layout.scale
    if layout.cohort.period is not None:
        period = layout.cohort.period[rows[block[owner], slot[owner] + piece]]
        terms = terms * layout.cohort.terms.active[:, layout.listed_terms][period].T
    own = len(layout.unknowns.linear) + np.arange(len(terms))[:, None]
    found = Nodes(
        rows,
        blocked(np.asarray(slot[owner] + piece, np.int32), slots),
        blocked(np.asarray(slot[owner], np.int32), slots),
        blocked(np.asarray(line[owner] + within - piece, np.int32), -1)
        if pieces.max() > 1
        else None,
        blocked(log_weight[node]),
        blocked((terms - centre[own]) / unit[own]),
        listed.Values(blocked(numbers[:, node]), blocked(codes[:, node])),
    )
    if not second_rows:
        return found
    second = found._replace(rows=np.where(rows < 0, rows, rows + second_rows))
    return jax.tree.map(
        lambda *both: np.stack(both, 1).reshape(2 * count, *both[0].shape[1:]), found, second
    )


def _listed(layout: Layout) -> Iterator[tuple]:
    """For some subjects at a time, by node: whose it is, its log weight, terms and values."""
    law, bent = layout.law, layout.unknowns.bent
    counts = node_counts(layout.cohort, layout.readings, layout.unknowns).astype(int)
    sizes, at = counts.prod(axis=1), [law.numbers.index(name) for name in bent]
    shifts = evenly_spread(len(sizes), max(len(bent), 1)) - 0.5
    ends = np.flatnonzero(np.diff(sizes.cumsum() // _AT_ONCE)) + 1
    for some in np.split(np.arange(len(sizes)), ends):
        mean, root = law.given(layout.readings.take(some), MOST_SHRINKAGE)
        owner, rest = np.repeat(some, sizes[some]), _counting(sizes[some])
        readings = layout.readings.take(owner)
        rest, point = np.divmod(rest, counts[owner, 0])
        _, scale, blank = readings.numbers(bent)
        unknown, points = (scale > 0) | blank, np.zeros(scale.shape)
        for d in range(1, len(bent) + 1):
            chosen = unknown.sum(axis=1) == d
            own = _lattice(d)[point[chosen]] + LATTICES[d][0] * shifts[owner[chosen], :d]
            points[unknown & chosen[:, None]] = own.ravel()
        points, log_weight = stretched(points, blank)
        root, local = _root_of_part(root[:, at]), owner - some[0]
        values = mean[:, at][local] + (root[local] @ points[..., None])[..., 0]
        frame = readings.variables.assign(**dict(zip(bent, values.T, strict=True)))
        for (name, labels), levels in zip(law.categories.items(), counts[owner, 1:].T, strict=True):
            rest, level = np.divmod(rest, levels)
            level = np.where(levels > 1, level, readings.codes(name, labels))
            frame[name] = pd.Series(labels).to_numpy()[level]
        terms, true = layout.evaluate(frame)[:, layout.listed_terms].T, layout.values(frame, bent)
        log_weight += layout.stated_chances(readings, true)
        possible = np.isfinite(terms.sum(axis=0) + log_weight)
        yield tuple(part[..., possible] for part in (owner, log_weight, terms, *true))


def _root_of_part(rows: Floats) -> Floats:
    """A square root for some of the variables, from their rows of one for all."""
    cov = rows @ rows.swapaxes(1, 2)
    known = np.eye(cov.shape[1]) * (cov == 0)
    return np.linalg.cholesky(cov + known) - known


def _packed(lines: Indices, rows: Indices) -> tuple[Indices, Indices, Indices, int]:
    """Each subject's block, first line and first slot; and the width of a block.

    They are packed in a scattered order, so that any few blocks are a fair sample.
    """
    width, found, (block, line, slot) = _padded(lines.max(), BLOCK), [], (0, 0, 0)
    order = np.argsort(evenly_spread(len(lines), 1)[:, 0])
    for more_lines, more_rows in zip(lines[order].tolist(), rows[order].tolist(), strict=True):
        if line + more_lines > width or slot + more_rows > BLOCK:
            block, line, slot = block + 1, 0, 0
        found.append((block, line, slot))
        line, slot = line + more_lines, slot + more_rows
    blocks, first_lines, first_slots = np.array(found)[np.argsort(order)].T
    return blocks, first_lines, first_slots, width


def _counting(sizes: Indices) -> Indices:
    """0, 1, … up to each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)


def _padded(size: int, least: int) -> int:
    """Rounded up, so that like cohorts share a program: to a power of two, or finer if large."""
    step = max(least, 1 << (int(size) - 1).bit_length())
    step = step if size <= 4096 else step // 8
    return -(-int(size) // step) * step
