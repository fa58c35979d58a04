"""Each transform that a formula accepts, against what it means."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from support import COHORT

from jaxlbs import DataError
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

DATA = COHORT.assign(x=1 + COHORT["x2"] / 100 + np.sin(COHORT["x1"]))


def terms(formula, data=DATA):
    cohort, _ = prepare(data, Options(formula, time="time", event="event"))
    return cohort.x, cohort.variables["x"].to_numpy()


@pytest.mark.parametrize(
    ("formula", "meaning"),
    {
        "log(x)": np.log,
        "log2(x)": lambda x: np.log(x) / np.log(2),
        "log10(x)": lambda x: np.log(x) / np.log(10),
        "exp(x)": lambda x: np.e**x,
        "exp2(x)": lambda x: 2**x,
        "exp10(x)": lambda x: 10**x,
        "sqrt(x)": lambda x: x**0.5,
        "abs(x - 2)": lambda x: np.maximum(x - 2, 2 - x),
        "I(x^3)": lambda x: x * x * x,
        "I(1 * (x > 2) + 1 * (x > 2.5))": lambda x: np.digitize(x, [2, 2.5], right=True),
        "center(x)": lambda x: x - x.mean(),
        "scale(x)": lambda x: (x - x.mean()) / x.std(ddof=1),
        "standardize(x)": lambda x: (x - x.mean()) / x.std(),
    }.items(),
)
def test_plain_transforms(formula, meaning):
    found, x = terms(formula)
    np.testing.assert_allclose(found[:, 0], meaning(x), atol=1e-12)


def natural(x, kind="natural"):
    knots = np.quantile(np.unique(x), np.linspace(0, 1, 4 + (kind == "periodic")))
    return CubicSpline(knots, np.eye(4)[np.arange(len(knots)) % 4], bc_type=kind)(x)


def cubic_pieces(x):
    knots = np.quantile(x, [0, 0, 0, 0, 0.5, 1, 1, 1, 1])
    return BSpline.design_matrix(x, knots, 3).toarray()


@pytest.mark.parametrize(
    ("formula", "basis"),
    {
        "poly(x, 3)": lambda x: np.vander(x, 4),
        "bs(x, df=4)": cubic_pieces,
        "cr(x, df=3, constraints='center')": natural,
        "cs(x, df=3, constraints='center')": natural,
        "cc(x, df=3, constraints='center')": lambda x: natural(x, "periodic"),
    }.items(),
)
def test_a_basis_spans_what_it_should(formula, basis):
    found, x = terms(formula)
    expected = basis(x)
    assert found.shape[1] == expected.shape[1] - 1  # H holds the constant
    np.testing.assert_allclose(expected @ np.linalg.lstsq(expected, found)[0], found, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("lag(x)", "no order"),
        ("hashed(x, levels=3)", "Write C"),
        ("I((x > 2) + (x > 2.5))", "a count or an 'or'"),
        ("bs(np.maximum(x - 2.7, 0), df=5)", "knots fall together"),
    ],
)
def test_those_with_no_one_meaning_are_refused(formula, said):
    with pytest.raises(DataError, match=said):
        terms(formula)
