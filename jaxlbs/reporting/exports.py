"""A fit as plain data, with what is needed to repeat it."""

import dataclasses
import json
import math
import os
import platform
from importlib import metadata
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs._version import __version__
from jaxlbs.core.platform import current_device
from jaxlbs.options import ERROR_OPTIONS, ROLES, Estimator
from jaxlbs.reporting.tables import coefficient_table
from jaxlbs.state import FitState

_KEYS = ["coef", "se", "z", "p_value", "lower", "upper", "mc_error", "df"]
_PACKAGES = ("jax", "jaxlib", "jaxopt", "numpy", "scipy", "pandas", "formulaic")
_READING = (
    "sampling",
    "event_value",
    "competing",
    "date_order",
    "end_of_study",
    "time_from_entry",
    "time_unit",
    "origin",
)


def to_dict(state: FitState) -> dict[str, Any]:
    cohort = state.cohort
    test = state.stationarity
    terms = state.terms
    curve = None
    if corrections.offers(state, "curve"):
        values = dict(zip(terms, np.asarray(state.curve).T.tolist(), strict=True))
        curve = {"zetas": list(state.options.zetas), "coef": values}
    causes = {
        str(own.cohort.cause_label): to_dict(dataclasses.replace(own, rivals=()))
        for own in state.causes
        if state.rivals
    }
    return {
        "n": cohort.subjects,
        "events": int(cohort.event.sum()),
        **_columns(state),
        "cov": _plain(pd.DataFrame(state.estimate.cov, terms, terms)),
        "variance": state.estimate.variance,
        "naive": None if state.naive is None else _columns(state.naive),
        "curve": curve,
        "stationarity": None if test is None else dataclasses.asdict(test),
        "independence": state.independence and dataclasses.asdict(state.independence),
        "failed_replicates": state.solver.failed,
        "warnings": list(state.warnings),
        "version": state.versions["jaxlbs"] if state.versions else __version__,
    } | ({"causes": causes} if causes else {})


def to_json(state: FitState) -> str:
    made = {"settings": settings(state), "versions": versions(state)}
    return json.dumps(to_dict(state) | made, indent=2) + "\n"


def _columns(state: FitState) -> dict[str, dict[str, float | None]]:
    table = coefficient_table(state)
    return _plain(table[table.columns.intersection(_KEYS, sort=False)])


def _plain(table: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    return {
        str(name): {str(term): v if math.isfinite(v) else None for term, v in column.items()}
        for name, column in table.items()
    }


def settings(state: FitState) -> dict[str, object]:
    """The options that had an effect, as plain values. Files are named without their folders."""
    options = state.options
    found: dict[str, object] = {}
    if state.cohort.files:
        found["files"] = [os.path.basename(path) for path in state.cohort.files]
    for name in (
        "covariates",
        *ROLES,
        *_READING,
        *ERROR_OPTIONS,
        "error_var_se",
        "ties",
        "periods",
        "visit_time",
        "path",
        "death",
        "read",
    ):
        if (value := getattr(options, name)) is not None and value is not False:
            found[name] = value
    if state.cohort.ties == "efron":
        found["ties"] = "efron"
    if options.missing != "drop" or state.cohort.left_out:
        found["missing"] = options.missing
    if options.error_model != "classical":
        found["error_model"] = options.error_model
    made: dict[str, object] = (
        {"external_validation": True} if state.cohort.external_validation else {}
    )
    made["rows_read"] = state.cohort.rows_read
    made["model"] = {0.0: "ph", 1.0: "po"}.get(options.r, options.r)
    if state.cohort.design_kind in get_args(Estimator):
        made["estimator"] = state.cohort.design_kind
    made |= corrections.of(state).describe(state).settings
    made["variance"] = options.variance or state.estimate.variance
    if options.variance == "bootstrap":
        made["resamples"] = options.resamples
    return found | made | {"seed": options.seed, "dtype": options.dtype}


def versions(state: FitState) -> dict[str, str]:
    if state.versions:
        return state.versions
    found = {"jaxlbs": __version__, "python": platform.python_version()}
    found |= {name: metadata.version(name) for name in _PACKAGES}
    return found | {"device": current_device().device_kind}
