"""Changes to the data that must change nothing, or only the units."""

import numpy as np
import pandas as pd
import pytest
from support import ANSWERS, COHORT, assert_same, fit

SIMEX = {"error_var": ANSWERS["error_var"], "draws": 6, "design": "weighted"}
models = pytest.mark.parametrize("model", ["ph", "po"])


@models
@pytest.mark.slow
def test_row_order_even_with_random_draws(model):
    shuffled = COHORT.sample(frac=1, random_state=0)
    assert_same(fit(shuffled, model=model, **SIMEX), fit(model=model, **SIMEX), 1e-12)


@pytest.mark.parametrize("design", ["weighted", "composite", "as-printed", "left-truncated"])
@pytest.mark.parametrize("unit", [1e-10, 0.1, 1 / 365.25, 86_400 * 365.25])
def test_unit_of_time(design, unit):
    scaled = COHORT.assign(time=COHORT["time"] * unit, entry=COHORT["entry"] * unit)
    one, other = fit(scaled, design=design), fit(design=design)
    assert_same(one, other)
    assert one.stationarity == other.stationarity
    levels = one.transformation([12 * unit]), other.transformation([12])
    np.testing.assert_allclose(*levels, rtol=1e-9)


def test_ties_that_differ_by_rounding():
    jitter = 1 + np.random.default_rng(0).integers(-4, 5, (2, len(COHORT))) * 1e-15
    blurred = COHORT.assign(time=COHORT["time"] * jitter[0], entry=COHORT["entry"] * jitter[1])
    for design in ("left-truncated", "composite", "weighted"):
        assert_same(fit(blurred, design=design), fit(design=design))


@models
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e7)])
def test_shift_and_scale_of_a_covariate(model, scale, shift):
    moved = COHORT.assign(x1=COHORT["x1"] * scale + shift)
    options = SIMEX | {"error_var": {"x1": 0.09 * scale**2, "x2": 25.0}}
    one, other = fit(moved, model=model, **options), fit(model=model, **SIMEX)
    units = np.array([scale, 1, 1])
    np.testing.assert_allclose(one.coef * units, other.coef, atol=1e-7)
    np.testing.assert_allclose(one.se * units, other.se, rtol=1e-7)


@models
@pytest.mark.slow
def test_no_error_is_the_naive_fit(model):
    zero = fit(model=model, **SIMEX | {"error_var": {"x1": 0.0, "x2": 0.0}})
    plain = fit(model=model, design="weighted")
    assert_same(zero, plain)
    np.testing.assert_allclose(zero.transformation([20]), plain.transformation([20]), rtol=1e-9)


@models
def test_weights_are_repeated_rows_in_clusters(model):
    counts = np.ones(len(COHORT), int)
    counts[::7] = 2
    data = COHORT.assign(count=counts, id=range(len(COHORT)))
    repeated = fit(
        data.loc[data.index.repeat(counts)], design="weighted", model=model, cluster="id"
    )
    weighted = fit(data, design="weighted", model=model, weights="count")
    assert_same(weighted, repeated)
    assert_same(
        weighted,
        fit(data.assign(count=counts * 1e8), design="weighted", model=model, weights="count"),
    )


def test_a_diagonal_covariance_is_the_variances():
    matrix = pd.DataFrame(np.diag([0.09, 25.0]), ["x1", "x2"], ["x1", "x2"])
    assert_same(fit(design="weighted", draws=6, error_cov=matrix), fit(**SIMEX), 1e-12)
