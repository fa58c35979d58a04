"""Doubts about the risk sets: a weight that dominates, and too few at risk early on."""

import numpy as np

from jaxlbs.execution.workspace import Workspace
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.wording import count, show

_TIMES_THE_MEAN = 10
_FEW_AT_RISK = 3
_MANY_TO_COME = 20


def about_risk_sets(space: Workspace) -> list[str]:
    """Warnings as text, in time linear in n."""
    return [*_case_weight(space), *_length_weight(space), *_thin_start(space)]


def at_risk(space: Workspace) -> Floats:
    """How many subjects are at risk at each event time, whatever their weights."""
    design = space.data.design
    return _reached(space, design.start) - _reached(space, design.stop)


def _reached(space: Workspace, edges: np.ndarray) -> Floats:
    """How many subjects have an edge of their interval at or before each event time."""
    size = len(space.event_times)
    return np.bincount(edges.ravel(), space.data.design.share.ravel(), size)[:size].cumsum()


def _case_weight(space: Workspace) -> list[str]:
    """One row with most of the summed squared weight, which the variance is made of."""
    weights = space.cohort.weights / space.cohort.weights.max()
    row, ratio = int(weights.argmax()), 1 / weights.mean()
    if weights @ weights >= 2 or (ratio < _TIMES_THE_MEAN and weights.sum() >= 4):
        return []
    return [
        f"One weight dominates: {_row(space, row)} has {ratio:.3g} times the mean weight, which "
        f"leaves an effective sample size of {weights.sum() ** 2 / (weights @ weights):.0f}. The "
        "standard errors may be too small. Check that weight, or trim it."
    ]


def _length_weight(space: Workspace) -> list[str]:
    """One failure so early that, weighted by 1/w(Y), it is a quarter of the population."""
    design, cohort = space.data.design, space.cohort
    if design.censoring is None:
        return []
    failed = np.flatnonzero(cohort.event)
    mass = cohort.weights[failed] / _censoring_integral(space)[design.event[failed]]
    share = mass.max() / mass.sum()
    row = int(failed[mass.argmax()])
    heavy_anyway = cohort.weights[row] > share / 2 * cohort.weights[failed].sum()
    if share < max(0.25, _TIMES_THE_MEAN / len(failed)) or heavy_anyway:
        return []
    return [
        f"One short survival time dominates: {_row(space, row)}, which fails at "
        f"{cohort.time[row]:.4g}, has {share:.0%} of the weight 1/w(Y) that undoes length bias. "
        "Survival curves rest on it. Check that time, and compare with estimator 'composite'."
    ]


def _censoring_integral(space: Workspace) -> Floats:
    """w at each event time, as the core has it, without a program to compile."""
    curve, weights = space.data.design.censoring, space.data.weights.astype(float)
    assert curve is not None
    steps = len(curve.gap) + 1
    survivors = np.bincount(curve.survives, weights, steps)[:0:-1].cumsum()[::-1]
    exposed = survivors + np.bincount(curve.survives, weights * curve.censored, steps)[:-1]
    survival = np.divide(survivors, exposed, np.ones(steps - 1), where=exposed > 0).cumprod()
    area = np.append(0, (survival * curve.gap).cumsum())
    return area[curve.step] + survival[curve.step] * curve.beyond


def _thin_start(space: Workspace) -> list[str]:
    """An event among very few, with most of its stratum yet to enter."""
    strata, design = space.event_strata, space.data.design
    entered = _reached(space, design.start)
    size = entered - _reached(space, design.stop)
    last = np.bincount(strata).cumsum()[strata] - 1
    thin = np.flatnonzero((size <= _FEW_AT_RISK) & (entered[last] - entered >= _MANY_TO_COME))
    if not len(thin):
        return []
    worst, labels = thin[size[thin].argmin()], space.cohort.strata_labels
    where = "" if space.cohort.strata is None else f" in stratum {show(labels[strata[worst]])}"
    effect = "H and survival curves" if space.r == 0 else "H, survival curves and the coefficients"
    return [
        f"An early risk set is nearly empty: at time {space.event_times[worst]:.4g}{where} an "
        f"event falls among only {count(int(np.ceil(size[worst])), 'subject')}, before most have "
        f"entered. {effect} rest on it. Move `origin` later, or predict with `given`."
    ]


def _row(space: Workspace, row: int) -> str:
    return f"the row labelled {show(space.cohort.index[row])}"
