"""The test that strata have one curve."""

import numpy as np
import pandas as pd
import pytest
from support import COHORT, fit

import jaxlbs

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

TIED, DELAYED = 0.309870345035, 0.385067812796
ROWS = COHORT.assign(g=np.arange(len(COHORT)) % 3, whole=np.ceil(COHORT["time"] / 5))


def test_without_covariates_it_is_the_log_rank_test_of_r():
    """From survdiff with tied times, and from coxph's score test with delayed entry."""
    tied = fit(ROWS, (), "right-censored", time="whole", strata="g")
    assert (tied.test_strata().statistic, tied.test_strata().df) == (pytest.approx(TIED), 2)
    assert f"chi-squared = {TIED:.2f}, df = 2" in str(tied)
    assert fit(ROWS, (), strata="g").test_strata().statistic == pytest.approx(DELAYED)


def confounded(seed, effect, n=400):
    rng = np.random.default_rng(seed)
    g = rng.integers(3, size=n)
    x = rng.normal(g, 1)
    time = rng.exponential(np.exp(-0.7 * x - effect * g))
    end = rng.uniform(0, 2, n)
    return pd.DataFrame({"g": g, "x": x, "time": np.minimum(time, end), "event": time < end})


def test_covariates_are_allowed_for():
    def p_value(seed, effect, covariates="x"):
        data = confounded(seed, effect)
        return fit(data, covariates, "right-censored", strata="g").test_strata().p_value

    assert p_value(0, 0, ()) < 1e-6
    assert p_value(0, 0.6) < 1e-3
    null = np.array([p_value(seed, 0) for seed in range(100)])
    assert np.mean(null < 0.05) <= 0.1
    assert 0.4 < null.mean() < 0.6


def test_copies_of_a_row_in_one_cluster_add_nothing():
    data = confounded(1, -0.55).rename_axis("id").reset_index()
    once, twice = (
        fit(rows, (), "right-censored", strata="g", cluster="id").test_strata()
        for rows in (data, pd.concat([data, data]))
    )
    assert twice.statistic == pytest.approx(once.statistic)
    log_rank = fit(data, (), "right-censored", strata="g").test_strata()
    assert once.statistic == pytest.approx(log_rank.statistic, rel=0.2)


def test_it_needs_strata():
    with pytest.raises(jaxlbs.DataError, match="compares strata"):
        fit().test_strata()
