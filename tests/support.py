"""The reference cohort, and ways of fitting it that several test files share."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxlbs

DATA = Path(__file__).parent / "data"
PUBLIC = Path(__file__).parents[2] / "shared" / "reference" / "data"
COHORT = pd.read_csv(DATA / "cohort.csv")
ANSWERS = json.loads((DATA / "cohort-answers.json").read_text())
TERMS = ANSWERS["terms"]
NOISE = pd.read_csv(DATA / "cohort-noise.csv")[["x1", "x2"]].to_numpy().reshape(3, -1, 2)
DESIGNS = ["weighted", "composite", "as-printed", "left-truncated", "right-censored"]


def design_options(design):
    """The arguments of `fit` that choose a design."""
    if design == "right-censored":
        return {}
    if design == "left-truncated":
        return {"entry": "entry", "sampling": design}
    return {"entry": "entry", "estimator": design}


def fit(data=COHORT, covariates=TERMS, design="left-truncated", **options):
    """`jaxlbs.fit`, with its warnings left in `fit.warnings` only."""
    columns = {"time": "time", "event": "event", **design_options(design)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxlbs.FitWarning)
        return jaxlbs.fit(data, covariates, **(columns | options))


def arrays(data=COHORT, terms=TERMS):
    """Entry, time, event and x, as the literal solution takes them."""
    times = (data[name].to_numpy(float) for name in ("entry", "time"))
    return *times, data["event"].to_numpy(bool), data[terms].to_numpy(float)


def public(name):
    """A public data set that the project may not ship."""
    if not (PUBLIC / name).exists():
        pytest.skip(f"{name} is under another licence, and is not in the repository")
    return pd.read_csv(PUBLIC / name)


def assert_same(one, other, tolerance=1e-9):
    np.testing.assert_allclose(one.coef, other.coef, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(one.se, other.se, rtol=tolerance)
