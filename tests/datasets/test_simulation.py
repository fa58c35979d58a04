"""The simulator draws from the laws that it names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxlbs import DataError, simulate


def by_rejection(size, multiplier, window, r, covariates):
    """The designs as they are defined: draw a population, and keep those alive at entry."""
    rng = np.random.default_rng(1)
    if covariates == "normal":
        x1, x2 = rng.multivariate_normal([0, 0], [[4, 0.7], [0.7, 3]], size).T
    else:
        x2 = rng.integers(0, 2, size)
        x1 = rng.gamma(2, 2**0.5, size) + x2 - (2 * 2**0.5 + 0.5)
    hazard = rng.exponential(size=size)
    error = np.log(np.expm1(r * hazard) / r if r else hazard)
    time = np.exp((error - x1 - x2) / multiplier)
    frame = pd.DataFrame({"entry": rng.uniform(0, window, size), "time": time, "x1": x1, "x2": x2})
    return frame[frame.time > frame.entry]


@pytest.mark.parametrize("covariates", ["normal", "skewed"])
@pytest.mark.parametrize(("model", "r"), [("ph", 0), ("po", 1), (0.5, 0.5)])
@pytest.mark.parametrize(
    ("design", "multiplier", "window", "size"),
    [("paper", 1, 1, 30_000), ("stationary", 6, 20, 300_000)],
)
def test_the_law_is_the_designs(design, multiplier, window, size, model, r, covariates):
    cohort = simulate(20_000, design=design, model=model, covariates=covariates, censoring=0)
    expected = by_rejection(size, multiplier, window, r, covariates)
    assert cohort.event.all()
    assert (cohort.attrs["H_multiplier"], cohort.attrs["r"]) == (multiplier, r)
    error = f"{multiplier} * log(time) + x1 + x2"
    for quantity in ["entry", "time", "time - entry", "x1", "x2", "x1 + x2", error]:
        test = stats.ks_2samp(cohort.eval(quantity), expected.eval(quantity), method="asymp")
        assert test.pvalue > 1e-4, quantity


@pytest.mark.parametrize("covariates", ["normal", "skewed"])
@pytest.mark.parametrize(("design", "stationary"), [("stationary", True), ("paper", False)])
def test_entry_and_residual_share_a_law_only_under_stationarity(design, stationary, covariates):
    cohort = simulate(20_000, design=design, model=3, covariates=covariates, censoring=0)
    test = stats.ks_2samp(cohort.entry[::2], (cohort.time - cohort.entry)[1::2], method="asymp")
    assert (test.pvalue > 1e-4) == stationary


@pytest.mark.parametrize("design", ["stationary", "paper"])
@pytest.mark.parametrize(
    ("model", "covariates", "censoring"),
    [("ph", "normal", 0.25), ("po", "normal", 0.5), (2, "skewed", 0.9), (3, "normal", 0.02)],
)
def test_the_censoring_rate_is_calibrated(design, model, covariates, censoring):
    cohort = simulate(
        200_000, design=design, model=model, covariates=covariates, censoring=censoring
    )
    assert 1 - cohort.event.mean() == pytest.approx(censoring, abs=0.005)
    assert np.isfinite(cohort.to_numpy()).all()
    assert (cohort.entry < cohort.time).all()


def test_the_calibration_is_to_the_population_and_not_to_each_cohort():
    events = [simulate(seed=seed).event.sum() for seed in range(200)]
    assert np.std(events) == pytest.approx(np.sqrt(200 * 0.25 * 0.75), rel=0.2)


def test_a_seed_fixes_the_subjects():
    cohort = simulate(seed=3)
    pd.testing.assert_frame_equal(cohort, simulate(seed=3))
    assert list(cohort) == ["entry", "time", "event", "x1", "x2", "w1", "w2"]
    assert not np.isin(cohort.time, simulate(seed=4).time).any()
    exact = simulate(seed=3, error_var=0)
    pd.testing.assert_frame_equal(cohort.iloc[:, :5], exact.iloc[:, :5])
    np.testing.assert_array_equal(exact[["w1", "w2"]], exact[["x1", "x2"]])
    uncensored = simulate(seed=3, censoring=0)
    np.testing.assert_array_equal(cohort.time == uncensored.time, cohort.event == 1)


def test_the_errors_have_the_stated_variance_and_are_independent():
    cohort = simulate(100_000, error_var=0.75)
    covariance = np.cov([cohort.w1 - cohort.x1, cohort.w2 - cohort.x2, cohort.x1, cohort.x2])
    np.testing.assert_allclose(covariance[:2], 0.75 * np.eye(2, 4), atol=0.025)
    assert cohort.attrs["error_var"] == {"w1": 0.75, "w2": 0.75}
    assert cohort.attrs["coef"] == {"x1": 1, "x2": 1}


def test_skewed_covariates_have_one_error_free_binary():
    cohort = simulate(20_000, covariates="skewed")
    assert stats.skew(cohort.x1) > 1
    assert set(cohort.x2) == {0, 1}
    assert (cohort.w2 == cohort.x2).all()
    assert (cohort.w1 - cohort.x1).var() == pytest.approx(0.5, rel=0.05)
    assert cohort.attrs["error_var"] == {"w1": 0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must be a positive whole number"),
        ({"n": 2.5}, "n must be a positive whole number"),
        ({"design": "chen"}, 'design must be "stationary" or "paper"'),
        ({"model": "cox"}, "`model` must be 'ph', 'po' or a number"),
        ({"model": -1}, "`model` must be 'ph', 'po' or a number"),
        ({"model": 3.5}, "too heavy-tailed for the stationary design"),
        ({"censoring": 25}, "censoring must be a share"),
        ({"error_var": np.nan}, "error_var must be a number >= 0"),
        ({"covariates": "uniform"}, 'covariates must be "normal" or "skewed"'),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(DataError, match=message):
        simulate(**options)
