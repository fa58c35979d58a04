"""Terms from tables on the device are those that the formula builds."""

import numpy as np
import pandas as pd
import pytest
from support import COHORT, assert_same, fit

from jaxlbs.corrections.simex import pseudo_data
from jaxlbs.corrections.simex.term_tables import term_tables
from jaxlbs.execution.packing import pack
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

REACH = np.array([2.0, 30.0])


def tabulated(formula):
    options = Options(formula, time="time", event="event", error_var={"x1": 0.09, "x2": 25})
    cohort = prepare(COHORT.assign(stage=np.arange(len(COHORT)) % 3), options)[0]
    return cohort, term_tables(cohort, pack(cohort, 0, "float64", False), REACH)


@pytest.mark.parametrize(
    "formula",
    [
        "x1 * x2 * group",
        "poly(x1, 4) + log(x2):C(stage)",
        "bs(x1, df=5, extrapolation='extend') + x2",
        "cr(x1, df=3, constraints='center'):group + scale(x2)",
        "I(x1 * group) + exp(x2 / 50)",
    ],
)
def test_products_of_smooth_functions_are_tabulated(formula):
    cohort, tables = tabulated(formula)
    errors = REACH * np.random.default_rng(0).uniform(-1, 1, (len(tables.place), 2))
    moved = cohort.variables.copy()
    moved[["x1", "x2"]] += errors[: len(moved)]
    found, expected = tables.raw_terms(errors, 0, np)[: len(moved)], cohort.terms.rebuild(moved)
    np.testing.assert_allclose(
        found / cohort.x.std(axis=0), expected / cohort.x.std(axis=0), atol=1e-7
    )


@pytest.mark.parametrize(
    "term", ["I(x1 > 0.2)", "abs(x1)", "I((x1 + group)**2)", "log(x1 + x2)", "sqrt(x1 + 3)"]
)
def test_other_terms_are_left_to_the_host(term):
    assert tabulated(f"{term} + x2")[1] is None


ROW = np.arange(len(COHORT))
GRADED = COHORT.assign(
    grade=np.array(["low", "mid", "high"])[ROW * 5 % 7 % 3],
    true=(COHORT["group"] ^ (ROW % 10 == 0)).where(ROW % 2 == 0),
)
GRADES = pd.DataFrame(0.1 + 0.7 * np.eye(3), *[["low", "mid", "high"]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "x1 + I(x1**2) + x1:group", "reliability": {"x1": 0.8}},
        {"covariates": "x2 + grade", "misclassification": {"grade": GRADES}},
        {
            "covariates": "x1 * C(group) + grade",
            "reliability": {"x1": 0.8},
            "validation": {"group": "true"},
            "misclassification": {"grade": GRADES},
            "periods": {"x1": [20]},
        },
    ],
    ids=["bent", "misclassified", "both, and an estimated matrix"],
)
def test_the_fit_is_the_same_either_way_and_the_host_builds_nothing(
    monkeypatch, options, either_path
):
    options = options | {"data": GRADED, "draws": 4, "zetas": (0, 1, 2)}
    with monkeypatch.context() as patch:
        patch.setattr(pseudo_data, "perturbed", None)
        tables = fit(**options)
        baseline = tables.transformation([20])
    monkeypatch.setattr(pseudo_data, "term_tables", lambda *_: None)
    assert_same(host := fit(**options), tables, 1e-8)
    np.testing.assert_allclose(host.transformation([20]), baseline, 1e-8)
