"""The values at which each subject's listed variables are tried, packed into blocks.

A category takes each of its levels. The unknown numbers lie on an even lattice within a ball, about
where a normal law would have them, and stretched in the tails. Each subject's lattice is shifted by
a fraction of a step, so that the errors of the sums cancel over the subjects.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.padding import bucket, power_of_two
from jaxlbs.core.likelihood.blocks import BLOCK
from jaxlbs.core.likelihood.integrals.lattice import ball
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.onsets import Onsets
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.true_values.normal import evenly_spread
from jaxlbs.corrections.true_values.readings import Readings, unknown_categories
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut

LATTICES = {1: (0.42, 4.3), 2: (0.75, 3.8), 3: (1.0, 3.8)}
"""The step and the radius, by the number of dimensions. There can be no more of them."""
_FOR_A_LEVEL = (0.3, 5.4)  # in one dimension, where the error's size follows the true value
MOST_SHRINKAGE = 1.5  # so that a reading far out in a long tail keeps nodes about it
_STRETCH_FOR_A_READING = 0.25
_STRETCH_FOR_A_BLANK = 0.45
_AT_ONCE = 2**17  # nodes whose terms are evaluated together
_MANY_BLOCKS = 4096  # beyond so many, a power of two would waste too much memory


class _Listing(NamedTuple):
    """Nodes, subject by subject. They are along the last axis."""

    subject: Indices
    log_weight: Floats
    terms: Floats  # those that hold a listed variable
    numbers: Floats
    codes: Indices


class _Packing(NamedTuple):
    """Each subject's block, with its first line and its first slot there."""

    block: Indices
    line: Indices
    slot: Indices


def stretched(points: Floats, blank: Mask) -> tuple[Floats, Floats]:
    """Points (..., m) with their tails drawn out, and the log of the volume that each gains."""
    rate = np.where(blank, _STRETCH_FOR_A_BLANK, _STRETCH_FOR_A_READING)
    return np.sinh(rate * points) / rate, np.log(np.cosh(rate * points)).sum(axis=-1)


def node_counts(cohort: Cohort, readings: Readings, unknowns: Unknowns) -> Floats:
    """For each row, how many points of the lattice it has, and how many levels of each category."""
    sizes = [1] + [len(ball(d, *_lattice(unknowns, d))) for d in range(1, len(unknowns.bent) + 1)]
    dimensions = (readings.scale[unknowns.bent] != 0).sum(axis=1).astype(int)
    counts = [np.array(sizes)[dimensions]]
    for name, labels in unknown_categories(cohort).items():
        counts.append(np.where(readings.scale[name] != 0, len(labels), 1))
    return np.column_stack(counts).astype(float)


def nodes_of(layout: Layout, zeta: float = 0.0) -> listed.Nodes:
    """Every subject's nodes, with a line for each piece of its follow-up at each of them.

    With ``zeta`` they reach far enough to serve every draw that adds so much error to the readings.
    """
    listing = _all_nodes(layout, zeta) if layout.unknowns.listed else _alone(len(layout.cohort.x))
    follow_up = None
    if layout.intervals is not None:
        listing, follow_up = _with_onsets(listing, layout.intervals.onsets)
    pieces = np.bincount(layout.subject_of)
    lines = np.bincount(listing.subject, minlength=len(pieces)) * pieces
    width = power_of_two(lines.max(), BLOCK)
    packing = _packed(lines, pieces, width)
    used = int(packing.block.max()) + 1
    blocks = power_of_two(used, 64) if used <= _MANY_BLOCKS else bucket(used)
    slots = power_of_two((packing.slot + pieces).max(), 16)

    rows = np.full((blocks, slots), -1, np.int32)
    by_subject = np.argsort(layout.subject_of, kind="stable")
    whose = layout.subject_of[by_subject]
    rows[packing.block[whose], packing.slot[whose] + counting(pieces)] = by_subject

    # From here on, arrays run over the lines: by subject, then by node, and then by piece.
    node = np.repeat(np.arange(len(listing.subject)), pieces[listing.subject])
    subject = listing.subject[node]
    piece = counting(lines) % pieces[subject]
    block = packing.block[subject]
    line = packing.line[subject] + counting(lines)
    first_slot = packing.slot[subject]
    row = rows[block, first_slot + piece]
    values = listed.Values(listing.numbers[:, node], listing.codes[:, node])
    terms = listing.terms[:, node]
    if uncut(layout.cohort).has_paths:  # an exact variable in an interaction may have changed
        terms = layout.terms_in(row, values)[:, layout.listed_terms].T
    terms = _in_force(layout, terms, row)

    def in_blocks(by_line: np.ndarray, spare: int = 0) -> np.ndarray:
        values = np.full((blocks, *by_line.shape[:-1], width), spare, by_line.dtype)
        values[block, ..., line] = np.moveaxis(by_line, -1, 0)
        return values

    return listed.Nodes(
        rows=rows,
        slot=in_blocks((first_slot + piece).astype(np.int32), slots),
        subject=in_blocks(first_slot.astype(np.int32), slots),
        node=in_blocks((line - piece).astype(np.int32), -1) if pieces.max() > 1 else None,
        log_weight=in_blocks(listing.log_weight[node]),
        terms=in_blocks(terms),
        values=listed.Values(*map(in_blocks, values)),
        follow_up=jax.tree.map(in_blocks, follow_up),
    )


def _alone(n: int) -> _Listing:
    """One node for each subject, where no variable is listed."""
    nothing = np.zeros((0, n))
    return _Listing(np.arange(n), np.zeros(n), nothing, nothing, nothing.astype(np.int32))


def _with_onsets(listing: _Listing, onsets: Onsets) -> tuple[_Listing, Any]:
    """Each node at each of its subject's onsets; and the follow-up that goes with each of those."""
    sizes = np.bincount(onsets.row)
    each = sizes[listing.subject]
    listing = jax.tree.map(lambda part: np.repeat(part, each, axis=-1), listing)
    onset = (sizes.cumsum() - sizes)[listing.subject] + counting(each)
    listing = listing._replace(log_weight=listing.log_weight + onsets.log_weight[onset])
    return listing, jax.tree.map(lambda part: part[..., onset], onsets.follow_up)


def _in_force(layout: Layout, terms: Floats, rows: np.ndarray) -> Floats:
    """The listed terms (m, lines) as they count in these rows' periods, in standard units."""
    cohort = layout.cohort
    if cohort.period is not None:
        terms = terms * cohort.terms.active[:, layout.listed_terms][cohort.period[rows]].T
    place = len(layout.unknowns.linear) + np.arange(len(terms))[:, None]
    return (terms - layout.units.centre[place]) / layout.units.unit[place]


def _all_nodes(layout: Layout, zeta: float) -> _Listing:
    counts = node_counts(layout.cohort, layout.readings, layout.unknowns).astype(int)
    shifts = evenly_spread(len(counts), max(len(layout.unknowns.bent), 1)) - 0.5
    ends = np.flatnonzero(np.diff(counts.prod(axis=1).cumsum() // _AT_ONCE)) + 1
    groups = np.split(np.arange(len(counts)), ends)
    parts = [_nodes(layout, group, counts[group], shifts[group], zeta) for group in groups]
    return _Listing(*map(np.hstack, zip(*parts, strict=True)))


def _nodes(
    layout: Layout, subjects: Indices, counts: Indices, shifts: Floats, zeta: float
) -> _Listing:
    """The nodes of these subjects, but for those at which a term or a chance is impossible."""
    law = layout.rough_law
    bent = layout.unknowns.bent
    sizes = counts.prod(axis=1)
    owner = np.repeat(np.arange(len(subjects)), sizes)
    readings = layout.readings.take(subjects[owner])

    # A node's number within its subject has a digit for the lattice, and one for each category.
    rest, point = np.divmod(counting(sizes), counts[owner, 0])
    _, scale, blank = readings.numbers(bent)
    points = _points(layout.unknowns, point, (scale > 0) | blank, shifts[owner])
    normals, log_weight = stretched(points, blank)
    as_read = layout.readings.take(subjects)
    # Over the draws, the true value may lie as far off as if the error had been added twice.
    mean, _ = law.given(layout.widened(as_read, zeta), MOST_SHRINKAGE)
    _, root = law.given(layout.widened(as_read, 2 * zeta))
    places = [law.numbers.index(name) for name in bent]
    moves = _root_of_part(root[:, places])[owner] @ normals[..., None]
    values = mean[:, places][owner] + moves[..., 0]
    frame = readings.variables.assign(**dict(zip(bent, values.T, strict=True)))
    for (name, labels), levels in zip(law.categories.items(), counts[owner, 1:].T, strict=True):
        rest, level = np.divmod(rest, levels)
        level = np.where(levels > 1, level, readings.codes(name, labels))
        frame[name] = pd.Series(labels).to_numpy()[level]

    terms = layout.evaluate(frame)[:, layout.listed_terms].T
    true = layout.values(frame, bent)
    log_weight += layout.stated_chances(readings, true)
    possible = np.isfinite(terms.sum(axis=0) + log_weight)
    parts: tuple[np.ndarray, ...] = subjects[owner], log_weight, terms, *true
    return _Listing(*(part[..., possible] for part in parts))


def _lattice(unknowns: Unknowns, dimensions: int) -> tuple[float, float]:
    return _FOR_A_LEVEL if unknowns.by_level and dimensions == 1 else LATTICES[dimensions]


def _points(unknowns: Unknowns, point: Indices, unknown: Mask, shifts: Floats) -> Floats:
    """Each node's point of the lattice in as many dimensions as it has unknown numbers."""
    points = np.zeros(unknown.shape)
    for dimensions in range(1, unknown.shape[1] + 1):
        step, radius = _lattice(unknowns, dimensions)
        chosen = unknown.sum(axis=1) == dimensions
        shifted = ball(dimensions, step, radius)[point[chosen]] + step * shifts[chosen, :dimensions]
        points[unknown & chosen[:, None]] = shifted.ravel()
    return points


def _root_of_part(rows: Floats) -> Floats:
    """A square root of some variables' covariance, from their rows of one for all."""
    cov = rows @ rows.swapaxes(1, 2)
    known = np.eye(cov.shape[1]) * (cov == 0)
    return np.linalg.cholesky(cov + known) - known


def _packed(lines: Indices, rows: Indices, width: int) -> _Packing:
    """Pack subjects with so many lines and rows, scattered so that few blocks are a fair sample."""
    order = np.argsort(evenly_spread(len(lines), 1)[:, 0])
    places = []
    block = line = slot = 0
    for more_lines, more_rows in zip(lines[order].tolist(), rows[order].tolist(), strict=True):
        if line + more_lines > width or slot + more_rows > BLOCK:
            block += 1
            line = slot = 0
        places.append((block, line, slot))
        line += more_lines
        slot += more_rows
    return _Packing(*np.array(places)[np.argsort(order)].T)


def counting(sizes: Indices) -> Indices:
    """0, 1, … up to each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
