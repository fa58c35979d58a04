"""The test that entry tells nothing of survival, given the covariates, as left truncation assumes.

It is the score for the entry time as one more term (Jones and Crowley 1992), over a small-sample
standard error. Every left-truncated fit runs it, so it is written out in NumPy, where nothing is
compiled. Autodiff is the definition, and the tests hold this to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.family import Family
from jaxlbs.common.interpolation import cubic
from jaxlbs.execution.risk_sets import design_of, exposures, totals
from jaxlbs.inference.small_sample import degrees_of_freedom, leverage
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.subjects import first_entries

_STEP = 0.25  # cubic interpolation of Λ in the score is good to 1e-4 on this grid


@dataclass(frozen=True)
class Independence:
    """A test that the time of entry is independent of survival, given the covariates.

    Attributes:
        z: Nearly standard normal under independence. Positive where later entrants fail sooner.
        p_value: Two-sided, by a t law. A small value speaks against the left-truncated fit.
    """

    z: float
    p_value: float


def independence(cohort: Cohort, r: float, coef: Floats, baseline: Floats) -> Independence | None:
    """None if entry times do not vary beyond what the terms and strata hold.

    Args:
        baseline: H at the median covariates. Under proportional hazards it is not read.
    """
    from scipy.special import stdtr

    entry = first_entries(cohort)
    columns = np.array([*cohort.centred.T, entry - np.median(entry)])
    if not (size := np.abs(columns).max(axis=1))[-1]:
        return None
    with np.errstate(all="ignore"):
        residual, hidden, slope = _residuals(cohort, r, coef, baseline, columns / size[:, None])
    if not np.isfinite(slope).all():
        return None
    if cohort.cluster is not None:
        residual = np.array([np.bincount(cohort.cluster, row) for row in residual])
    projection = np.append(-np.linalg.lstsq(slope[:-1].T, slope[-1])[0], 1)
    own = projection @ residual
    if not np.linalg.norm(own) > 1e-5 * np.linalg.norm(cohort.weights):
        return None
    terms = residual[:-1][residual[:-1].any(axis=1)].T
    squares = own**2 / np.maximum(1 - leverage(terms), 1 / len(own))
    z = float(own.sum() / np.sqrt(squares.sum() + np.sum((projection @ hidden) ** 2)))
    return Independence(z, float(2 * stdtr(degrees_of_freedom(squares / squares.sum()), -abs(z))))


def _residuals(
    cohort: Cohort, r: float, coef: Floats, baseline: Floats, columns: Floats
) -> tuple[Floats, Floats, Floats]:
    """For the columns (p + 1, n): score residuals, what those hide, and their sums' slopes in β.

    A residual is ``ω·Σ_k (v - μ_k)·dM_k``, where μ leaves the sum unmoved by any change of H. Each
    jump of H is fitted to its own event, which hides the failing row's share of its variance.
    """
    design = design_of(cohort)
    weights = cohort.weights
    score = cohort.score(coef)
    values = np.vstack([np.ones(len(score)), columns])
    first = np.diff(design.stratum, prepend=-1) > 0
    start = design.start[0]
    stop = design.stop[0]
    size = len(first)
    if r == 0:
        share = weights * np.exp(score - score.max())
        sums = totals(start, stop, size, values * share)
        jump = np.bincount(design.event, weights)[:size] / sums[0]
        means = np.vstack([np.ones_like(jump), sums[1:] / sums[0]])
        expected = moved = share * exposures(start, stop, jump * means)
        part_of_jump = share / sums[0].take(design.event, mode="clip")
    else:
        nodes = list(_nodes(family := Family(r), score, weights))
        now, before = np.zeros((2, len(values), size))
        for rows, share, link in nodes:
            sums = totals(start[rows], stop[rows], size, values[:, rows] * share)
            hazard = link(baseline)[1]
            now = now + sums * hazard
            before = before + sums * _earlier(hazard, first)
        after = np.pad(before[:, 1:], ((0, 0), (0, 1)))
        means = _backwards(after[0] / now[0], (now - after) / now[0])
        expected, moved = np.zeros((2, *values.shape))
        for rows, share, link in nodes:
            for total, part in zip((expected, moved), link(baseline), strict=True):
                rises = (part - _earlier(part, first)) * means
                total[:, rows] += share * exposures(start[rows], stop[rows], rises)
        at_event = family.cumulative(score + baseline.take(design.event, mode="clip"))
        part_of_jump = weights * family.hazard(at_event) / now[0].take(design.event, mode="clip")
    seen = weights * cohort.event * (columns - means[1:].take(design.event, axis=1, mode="clip"))
    slope = (columns * moved[0] - moved[1:]) @ columns[:-1].T
    hidden = seen * np.sqrt(part_of_jump.clip(0, 1))
    return seen - (columns * expected[0] - expected[1:]), hidden, slope


def _nodes(family: Family, score: Floats, weights: Floats) -> Iterator[tuple]:
    """For each node of a grid of scores: the rows near it, their shares, and H → (Λ, λ) there."""
    nodes, positions, shares = cubic(score, _STEP)
    order = np.argsort(positions.ravel(), kind="stable")
    parts = np.split(order, np.bincount(positions.ravel()).cumsum()[:-1])
    for node, part in zip(nodes, parts, strict=True):

        def link(baseline: Floats, node: float = node) -> tuple[Floats, Floats]:
            return (cumulative := family.cumulative(node + baseline)), family.hazard(cumulative)

        rows = part // positions.shape[1]
        yield rows, weights[rows] * shares.ravel()[part], link


def _earlier(values: Floats, first: np.ndarray) -> Floats:
    return np.where(first, 0, np.roll(values, 1))


def _backwards(carry: Floats, values: Floats) -> Floats:
    """Solves ``y_k = carry_k·y_{k+1} + values_k`` in log₂ K whole-array steps."""
    for step in 2 ** np.arange(len(carry).bit_length()):
        values[:, :-step] += carry[:-step] * values[:, step:]
        carry[:-step] *= carry[step:].copy()
    return values
