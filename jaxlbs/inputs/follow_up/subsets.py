"""A cohort made of some rows of another, or of copies of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Indices, Mask
from jaxlbs.inputs.cohort import Cohort

_BY_ROW = (
    *("time", "entry", "event", "x", "weights", "rows", "index", "subject_labels", "offset"),
    *("predictors", "cause", "period"),
)


def take(cohort: Cohort, rows: Indices, first: Mask | None = None) -> Cohort:
    """These rows, in this order, with the error as it was estimated from them all.

    Args:
        first: Of the copies of a row, the one that carries its evidence on the error.
    """
    first = np.ones(len(rows), bool) if first is None else first
    place = np.zeros(len(cohort.x), np.intp)
    place[rows[first]] = np.flatnonzero(first)

    def taken(record: Any, *names: str, **changes: Any) -> Any:
        parts = {name: getattr(record, name) for name in names}
        return replace(record, **{k: v[rows] for k, v in parts.items() if v is not None} | changes)

    def evidence(values: Any, otherwise: float = 0.0) -> Any:
        return None if values is None else np.where(first, values[rows].T, otherwise).T

    def with_error(part: Any, *names: str, **changes: Any) -> Any:
        return part and taken(part, *names, influence=evidence(part.influence), **changes)

    def sources(source: Indices | None, own: Indices) -> Indices | None:
        found = own if source is None else place[source[rows]]
        return found if (np.arange(len(rows)) != found.T).any() else None

    changes: dict[str, Any] = {"variables": cohort.variables.iloc[rows].reset_index(drop=True)}
    for name in ("recorded", "blanks", "inputs"):
        changes[name] = {key: values[rows] for key, values in getattr(cohort, name).items()}
    for name in ("cluster", "subject", "whole"):
        if (codes := getattr(cohort, name)) is not None:
            changes[name] = pd.factorize(codes[rows])[0]
    if cohort.strata is not None:
        found, changes["strata"] = np.unique(cohort.strata[rows], return_inverse=True)
        changes["strata_labels"] = tuple(cohort.strata_labels[code] for code in found)
    if own := cohort.intervals:
        known = {name: part[rows] for name, part in own._asdict().items() if part is not None}
        changes["intervals"] = own._replace(**known)
    if error := cohort.additive:
        changes["additive"] = with_error(
            error,
            "row_scale",
            noise=None if error.noise is None else error.noise[:, rows],
            source=sources(error.source, np.tile(place[rows, None], len(error.cov))),
            shift=with_error(error.shift, "slopes"),
        )
    changes["misclassified"] = tuple(
        with_error(one, "codes", "exact", source=sources(one.source, place[rows]))
        for one in cohort.misclassified
    )
    if sample := cohort.validation:
        pairs = (lambda p: p) if cohort.external_validation else (lambda p: evidence(p, np.nan))
        each = tuple(taken(one, "recorded", pairs=pairs(one.pairs)) for one in sample.variables)
        changes["validation"] = replace(sample, variables=each)
    return taken(cohort, *_BY_ROW, **changes)
