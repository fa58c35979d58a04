"""Saying why a fit has no finite root, or only a doubtful one, in terms of the user's columns."""

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.constants import Kind
from jaxlbs.common.wording import count, show
from jaxlbs.core import Status
from jaxlbs.execution.packing import Packed
from jaxlbs.execution.risk_sets import at_risk, design_of, exposures, passed, totals
from jaxlbs.inputs.cohort import Cohort

_FEW_ROWS = 3
_FEW_AT_RISK = 3
_MANY_TO_COME = 20


def typical_spread(cohort: Cohort) -> Floats:
    """Each term's interquartile range; where that is 0, its typical departure from the median."""
    spread = cohort.percentiles[75] - cohort.percentiles[25]
    for j in np.flatnonzero(spread == 0):
        departures = np.abs(cohort.x[:, j] - cohort.centre[j])
        spread[j] = np.median(departures[departures > 0])
    return spread


def huge_coefficients(cohort: Cohort, r: float, coef: Floats) -> list[str]:
    """A warning where a typical difference in a term multiplies the hazard by over 3,000."""
    huge = np.abs(coef) * typical_spread(cohort) > 8 * max(1, r)
    if not huge.any():
        return []
    return [
        f"The coefficient of {_names(cohort, huge)} is huge: the events are almost perfectly "
        "ordered by it, or it is almost collinear with other terms. Its estimate and standard "
        "error are unreliable. Merge rare categories or drop a term."
        + _thin_categories(cohort, huge)
    ]


def thin_start(
    cohort: Cohort, r: float, kind: Kind | None = None, among: Mask | bool = True
) -> list[str]:
    """A warning if, ``among`` the event times, one has few at risk and most yet to enter."""
    design = design_of(cohort, kind)
    strata = design.stratum
    entered = passed(design, design.start)
    size = at_risk(design)
    last = np.bincount(strata).cumsum()[strata] - 1
    to_come = entered[last] - entered
    thin = np.flatnonzero(among & (size <= _FEW_AT_RISK) & (to_come >= _MANY_TO_COME))
    if not len(thin):
        return []
    worst = thin[size[thin].argmin()]
    labels = cohort.strata_labels
    where = "" if cohort.strata is None else f" in stratum {show(labels[strata[worst]])}"
    effect = "H and survival curves" if r == 0 else "H, survival curves and the coefficients"
    return [
        f"An early risk set is nearly empty: at time {design.times[worst]:.4g}{where} an "
        f"event falls among only {count(int(np.ceil(size[worst])), 'subject')}, before most have "
        f"entered. {effect} rest on it. Move `origin` later, or predict with `given`."
    ]


def explain_failure(cohort: Cohort, r: float, packed: Packed, status: Status, coef: Floats) -> str:
    """Why a solve ended with ``status`` at ``coef``. For r > 0 a thin start alone can do it."""
    early = thin_start(cohort, r) if r > 0 else []
    return " There is another possible cause. ".join([_cause(cohort, packed, status, coef), *early])


def _cause(cohort: Cohort, packed: Packed, status: Status, coef: Floats) -> str:
    x = cohort.x
    spread = typical_spread(cohort)
    reach = np.abs(np.nan_to_num(coef)) * spread
    extreme = np.abs(x - cohort.centre).max(axis=0) / spread > 100
    float32 = ", or use dtype float64" if packed.dtype != np.float64 else ""
    if extreme.any() and reach.max() < 5:
        return (
            f"No root was found: {_names(cohort, extreme)} has a value so far from the rest that "
            f"its risk cannot be represented. Check that value, or transform the column{float32}."
        )
    if status == Status.IMPRECISE:
        return (
            f"The risk scores span too wide a range to be summed accurately, mostly through "
            f"{_names(cohort, reach >= reach.max() / 2)}. Transform the column{float32}."
        )
    if reach.max() >= 5:
        runaway = reach >= reach.max() / 3
        return (
            f"The coefficient of {_names(cohort, runaway)} has no finite value: "
            "it separates those who fail from the others at risk, as when a category has no "
            f"events. Merge categories or drop the term{float32}."
            + _thin_categories(cohort, runaway)
        )
    least = _least_informed(cohort, packed)
    return (
        f"The coefficient of {_names(cohort, least)} cannot be estimated: among "
        "those at risk at each event it hardly varies, or varies only with other terms. Drop "
        f"the term or check the entry and exit times{float32}.{_thin_categories(cohort, least)}"
    )


def _thin_categories(cohort: Cohort, chosen: Mask) -> str:
    """The categories behind these terms that have no events or few rows. One may have no term."""
    terms = cohort.terms
    sentences = []
    for name in terms.labels:
        if chosen[list(terms.uses[name])].any():
            codes, labels = cohort.variables[name].factorize()
            sizes = np.bincount(codes)
            events = np.bincount(codes, cohort.event).astype(int)
            for i in np.flatnonzero((events == 0) | (sizes <= _FEW_ROWS)).tolist():
                role = "reference category" if (name, labels[i]) in terms.references else "category"
                sentences.append(
                    f" In column {show(name)}, the {role} {show(labels[i])} has "
                    f"{count(sizes[i], 'row')} and {count(events[i], 'event')}"
                    + (": check its spelling." if sizes[i] <= _FEW_ROWS else ".")
                )
    return "".join(sentences[:5])


def _least_informed(cohort: Cohort, packed: Packed) -> Mask:
    """The terms in the direction that varies least among the subjects of each risk set."""
    design = packed.data.design
    x = packed.data.x[:, : len(packed.basis)].astype(float)
    start = design.start.ravel()
    stop = design.stop.ravel()
    share = design.share
    values = (share * np.insert(x, 0, 1, axis=1).T[:, None]).reshape(-1, share.size)
    sums = totals(start, stop, packed.times, values).T
    exposure = (share * exposures(design.start, design.stop, 1 / sums.T[:1])[0]).sum(axis=0)
    means = sums[:, 1:] / sums[:, :1]
    direction = np.linalg.eigh((x.T * exposure) @ x - means.T @ means)[1][:, 0]
    loading = np.abs(packed.basis @ direction) * cohort.x.std(axis=0)
    return loading >= loading.max() / 3


def _names(cohort: Cohort, chosen: Mask) -> str:
    return " and ".join(repr(cohort.terms.names[j]) for j in np.flatnonzero(chosen))
