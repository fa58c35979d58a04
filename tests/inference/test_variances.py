"""The small-sample, jackknife and bootstrap variances, against literal versions of each."""

import dataclasses
import json
import warnings

import literal
import numpy as np
import pytest
from scipy import integrate, stats
from support import ANSWERS, COHORT, NOISE, TERMS, arrays, fit

import jaxlbs
from jaxlbs import core
from jaxlbs.corrections.refits.solving import single_state
from jaxlbs.corrections.simex.variances import corrected_estimate
from jaxlbs.inference.bootstrap import Resampling
from jaxlbs.inference.small_sample import SmallSample

ZETAS = np.array([0.0, 1.0, 2.0])
ERROR = ANSWERS["error_var"]
SIMEX = {"error_var": ERROR, "noise": NOISE, "zetas": ZETAS}
MODEL = {"r": 0, "design": "left-truncated"}


def resampled_rows(result, resample):
    """The positions in the user's table that a resample draws."""
    cohort = result._state.cohort
    return np.repeat(cohort.rows, Resampling(cohort, 0).counts(resample))


def test_small_sample_variance_inflates_by_leverage_and_uses_t():
    plain, small = fit(), fit(variance="small-sample")
    influence = plain.influence_residuals().to_numpy()
    leverage = np.diag(influence @ np.linalg.inv(plain.cov) @ influence.T)
    inflated = influence / np.sqrt(1 - leverage)[:, None]
    squares = inflated**2
    df = np.minimum(2 * squares.sum(0) ** 2 / (len(COHORT) * squares.var(0)), len(COHORT) - 1)
    np.testing.assert_array_equal(small.coef, plain.coef)
    np.testing.assert_allclose(small.cov, inflated.T @ inflated)
    table = small.table(0.9)
    np.testing.assert_allclose(table["upper"], small.coef + stats.t.ppf(0.95, df) * small.se)
    np.testing.assert_allclose(table["lower"], small.coef - stats.t.ppf(0.95, df) * small.se)
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(table["z"]), df))
    np.testing.assert_allclose(table["df"], df)
    assert "small-sample, t intervals" in repr(small)


def test_small_sample_variance_counts_clusters_not_rows():
    data = COHORT.assign(family=np.arange(len(COHORT)) % 6)
    plain, small = (fit(data, cluster="family", variance=v) for v in ("sandwich", "small-sample"))
    assert (small.se > 1.1 * plain.se).all()
    assert (
        (small.conf_int()["upper"] - small.coef) / small.se >= stats.t.ppf(0.975, 5) - 1e-9
    ).all()


def test_skewed_limits_lie_a_t_quantile_away_in_units_of_the_local_error():
    influence, other = np.random.default_rng(0).normal(size=(2, 12)) / 10
    reference = SmallSample(influence[:, None], (influence + other) / 2)
    for (limit,) in reference.interval(np.array([1.0]), 0.95):
        distance, _ = integrate.quad(
            lambda d: 1 / np.linalg.norm(influence + d * reference.factor), 0, limit - 1
        )
        assert abs(distance) == pytest.approx(stats.t.ppf(0.975, reference.df[0]))


def test_a_variance_that_is_asked_for_is_the_one_used():
    for asked, used in [(None, "adjusted"), ("sandwich", "sandwich")]:
        direct = fit(extrapolant="auto", variance=asked, **SIMEX)
        with warnings.catch_warnings(action="ignore"):
            changed = fit(variance=asked, **SIMEX).with_extrapolant("auto")
        for result in (direct, changed):
            content = json.loads(result.to_json())
            assert content["variance"] == content["settings"]["variance"] == used
    influence = direct.influence_residuals()
    np.testing.assert_allclose(direct.cov, influence.T @ influence)


@pytest.mark.parametrize(
    "options",
    [
        {"extrapolant": "auto", **SIMEX},
        {"variance": "small-sample"},
        {"variance": "bootstrap", "resamples": 20},
    ],
    ids=["auto", "small-sample", "bootstrap"],
)
def test_a_term_has_one_p_value_and_one_interval(options):
    result = fit(**options)
    for term, row in result.table(0.9).iterrows():
        for hypothesis in (term, [term, term], {term: -2}):
            assert result.wald_test(hypothesis).p_value == pytest.approx(row["p_value"], rel=1e-9)
        limits = result.wald_test(term, level=0.9).table[["lower", "upper"]]
        np.testing.assert_allclose(limits.iloc[0], row[["lower", "upper"]])
        if "resamples" not in options:
            assert result.wald_test(term, row["upper"]).p_value == pytest.approx(0.1)


def test_the_joint_small_sample_test_holds_its_size():
    """For three normal means from thirty units, however the hypothesis is coded."""
    rng, rejected, mix = np.random.default_rng(0), [], np.array([[1, 2, 0], [0, 1, 5], [1, 0, 1.0]])
    for values in rng.normal(size=(3000, 30, 3)):
        mean = values.mean(axis=0)
        reference = SmallSample.of((values - mean) / len(values), None, None)
        rejected.append(reference.joint_p_value(mean) < 0.05)
    assert 0.035 < np.mean(rejected) < 0.065
    skewed = SmallSample(reference.influence, reference.influence[:, 0] / 2)
    assert skewed.contrasts(mix).joint_p_value(mix @ mean) == pytest.approx(
        skewed.joint_p_value(mean)
    )


def test_autos_intervals_p_values_and_report_agree():
    auto = fit(extrapolant="auto", **SIMEX)
    table = auto.table()
    np.testing.assert_array_equal(table[["lower", "upper"]], auto.conf_int())
    for term, row in table.iterrows():
        limits = auto.conf_int(1 - row["p_value"]).loc[term]
        assert limits.abs().min() < 1e-7 * row["se"]
        assert f"{np.exp(row['lower']):.4f} to {np.exp(row['upper']):.4f}" in repr(auto)
    strongest = table.loc[table["z"].idxmax()]
    assert strongest["upper"] - strongest["coef"] > strongest["coef"] - strongest["lower"]
    assert "small-sample, skewed t intervals" in repr(auto)


def test_jackknife_is_stefanski_and_cooks():
    levels = [fit().cov]
    for zeta in ZETAS[1:]:
        moved = COHORT[["x1", "x2"]].to_numpy() + np.sqrt(zeta) * NOISE / 3
        fits = [fit(COHORT.assign(x1=values[:, 0], x2=values[:, 1])) for values in moved]
        spread = np.cov([one.coef for one in fits], rowvar=False)
        levels.append(np.mean([one.cov for one in fits], axis=0) - spread)
    result = fit(variance="jackknife", **(SIMEX | {"noise": NOISE / 3}))
    np.testing.assert_allclose(result.cov, 3 * levels[0] - 3 * levels[1] + levels[2], rtol=1e-6)
    assert "jackknife" in repr(result)


def test_a_jackknife_that_is_not_positive_definite_gives_way_to_the_sandwich():
    state = fit(variance="jackknife", **SIMEX)._state
    curve = dataclasses.replace(state.details, covariance=-state.details.covariance)
    found = corrected_estimate(state.cohort, state.options, curve)
    assert found.variance == "sandwich"
    np.testing.assert_allclose(found.se, fit(**SIMEX).se)
    assert "not positive definite" in found.notes[0]


def test_a_jackknife_too_small_for_its_extrapolant_is_warned_of():
    options = {"error_var": ERROR, "draws": 100, "variance": "jackknife"}
    assert not any("misses the spread" in doubt for doubt in fit(**options).warnings)
    steep = fit(extrapolant=lambda zetas, values: 3 * values[0], **options)
    assert any("misses the spread" in doubt for doubt in steep.warnings)


def test_bootstrap_refits_each_resample_and_takes_percentiles():
    result = fit(variance="bootstrap", resamples=40)
    samples = result._state.estimate.samples
    for resample in (0, 39):
        drawn = arrays(COHORT.iloc[resampled_rows(result, resample)])
        np.testing.assert_allclose(samples[resample], literal.solve(*drawn, **MODEL)[0], atol=1e-7)
    np.testing.assert_allclose(result.cov, np.cov(samples.T))
    np.testing.assert_allclose(result.conf_int(0.8).T, np.quantile(samples, [0.1, 0.9], axis=0))
    assert "40 resamples, percentile intervals" in repr(result)
    other = fit(variance="bootstrap", resamples=40, seed=1)
    assert (other.se != result.se).all()


def test_bootstrap_repeats_the_whole_correction():
    result = fit(variance="bootstrap", resamples=20, **SIMEX)
    rows = resampled_rows(result, 7)
    drawn = COHORT.iloc[rows]
    expected = literal.simex(*arrays(drawn), noise=NOISE[:, rows], zetas=ZETAS, **MODEL)
    np.testing.assert_allclose(result._state.estimate.samples[7], expected.beta, atol=1e-6)
    np.testing.assert_allclose(
        result.naive._state.estimate.samples[7], expected.curve[0], atol=1e-6
    )
    moments = np.cov(drawn[TERMS].T, ddof=0), np.diag([*ERROR.values(), 0.0])
    auto = fit(variance="bootstrap", resamples=20, extrapolant="auto", **SIMEX)
    np.testing.assert_allclose(
        auto._state.estimate.samples[7], core.auto(ZETAS, expected.curve, *moments), atol=1e-5
    )


def test_bootstrap_on_fewer_draws_is_centred_on_the_full_curve(monkeypatch):
    options = {"variance": "bootstrap", "resamples": 20, **SIMEX}
    fewer = fit(**(options | {"noise": NOISE[:2]}))
    monkeypatch.setattr("jaxlbs.corrections.refits.driver.BOOTSTRAP_DRAWS", 2)
    full = fit(**options)
    np.testing.assert_allclose(
        full._state.estimate.samples - full._state.estimate.coef,
        fewer._state.estimate.samples - fewer._state.estimate.coef,
        atol=1e-8,
    )


def test_bootstrap_draws_whole_clusters():
    data = COHORT.assign(family=np.arange(len(COHORT)) // 2)
    result = fit(data, cluster="family", variance="bootstrap", resamples=20)
    rows = resampled_rows(result, 3)
    counts = np.bincount(rows, minlength=len(data))
    np.testing.assert_array_equal(counts[::2], counts[1::2])
    expected = literal.solve(*arrays(data.iloc[rows]), **MODEL)[0]
    np.testing.assert_allclose(result._state.estimate.samples[3], expected, atol=1e-7)


def test_failed_resamples_are_counted_or_refused():
    state = fit(variance="bootstrap", resamples=20)._state

    def with_failures(count):
        curves = state.details.resampled.copy()
        curves[:count] = np.nan
        curve = dataclasses.replace(state.details, resampled=curves)
        return single_state(state.cohort, state.options, curve).estimate

    assert len(with_failures(3).samples) == 17
    assert "3 of 20 bootstrap resamples have no finite root" in with_failures(3).notes[0]
    with pytest.raises(jaxlbs.ConvergenceError, match="11 of 20 bootstrap resamples"):
        with_failures(11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "jackknife"}, "needs a measurement error"),
        ({"variance": "jackknife", "error_var": ERROR, "draws": 1}, "at least 2 draws"),
        ({"variance": "bootstrap", "resamples": 5}, "`resamples` must be a whole number"),
        ({"variance": "robust"}, "`variance` must be one of"),
    ],
)
def test_unusable_variances_are_refused(options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(**options)
