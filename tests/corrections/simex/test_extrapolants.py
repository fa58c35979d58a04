"""The rational, automatic and user's extrapolants, and the warning when they disagree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import ANSWERS, COHORT, NOISE, TERMS, assert_same, fit

import jaxlbs
from jaxlbs import core
from jaxlbs.corrections.likelihood import refusals
from jaxlbs.corrections.simex import extrapolants

ZETAS = np.array(ANSWERS["zetas"])
ERROR = ANSWERS["error_var"]
COV = np.array([[2.0, 0.5, 0.3], [0.5, 1.5, -0.2], [0.3, -0.2, 0.25]])
ERROR_COV = np.diag([0.4, 0.3, 0.0])
BENT = np.array([1.0, -2.0, 0.3]) / (np.array([2.0, 1.6, 6.0]) + ZETAS[:, None]) ** 0.9


def simex(data=COHORT, **options):
    return fit(data, **({"error_var": ERROR, "noise": NOISE, "zetas": ZETAS} | options))


def doubts(result, words):
    return [warning for warning in result.warnings if words in warning]


def probit_curve(coef):
    """The exact curve of a probit regression on normal covariates."""
    signal, rows = COV - ERROR_COV, []
    for zeta in ZETAS:
        diluted = np.linalg.solve(COV + zeta * ERROR_COV, signal @ coef)
        rows.append(diluted / np.sqrt(1 + coef @ signal @ (coef - diluted)))
    return np.array(rows)


@pytest.mark.parametrize("pole", [1.3, 2.0, 30.0, -5.0])
def test_rational_recovers_its_own_form(pole):
    curve = 0.2 + np.array([1e-6, -1.0, 1e6]) / (pole + ZETAS[:, None])
    np.testing.assert_allclose(
        core.rational(ZETAS, curve) - 0.2, [1e-6, -1, 1e6] / np.array(pole - 1), rtol=1e-7
    )


def test_rational_is_least_squares():
    curve = BENT + 1e-4 * np.cos(7 * ZETAS)[:, None]
    for column, found in zip(curve.T, core.rational(ZETAS, curve), strict=True):
        a, b, c = optimize.least_squares(
            lambda p, column=column: p[0] + p[1] / (p[2] + ZETAS) - column,
            [0, column[0], 2],
            method="lm",
            xtol=1e-15,
            ftol=1e-15,
        ).x
        assert found == pytest.approx(a + b / (c - 1), rel=1e-6)


def test_rational_is_sane_on_flat_straight_and_ragged_curves():
    np.testing.assert_allclose(core.rational(ZETAS, np.c_[0 * ZETAS + 3, 1 - ZETAS]), [3, 2])
    ragged = np.random.default_rng(1).standard_normal((5, 2000))
    reach = np.abs(core.rational(ZETAS, ragged) - ragged[0]) / np.ptp(ragged, axis=0)
    assert reach.max() < 10
    near_pole = core.rational(ZETAS, 1 / (1.001 + ZETAS[:, None]))
    assert 1 < near_pole[0] < 6


@pytest.mark.parametrize("name", ["rational", "auto"])
def test_derivatives_match_differences(x64, name):
    rule = getattr(core, name)
    if name == "auto":
        rule = functools.partial(rule, cov=COV, error_cov=ERROR_COV)
    slope_at = jax.jit(jax.jacrev(lambda curve: rule(ZETAS, curve)))
    move = np.random.default_rng(2).standard_normal(BENT.shape)
    for curve in (BENT, 1 / (1.01 + np.tile(ZETAS, (3, 1)).T)):  # the second meets the bounds
        expected = (rule(ZETAS, curve + 1e-7 * move) - rule(ZETAS, curve - 1e-7 * move)) / 2e-7
        np.testing.assert_allclose(np.tensordot(slope_at(curve), move), expected, rtol=1e-5)
    for flat in (np.zeros_like(BENT), np.ones_like(BENT)):
        assert np.isfinite(slope_at(flat)).all()


def test_float32_agrees():
    single = [jnp.asarray(values, jnp.float32) for values in (ZETAS, BENT, COV, ERROR_COV)]
    found = jax.jit(lambda *inputs: (core.rational(*inputs[:2]), core.auto(*inputs)))(*single)
    assert {value.dtype.name for value in found} == {"float32"}
    np.testing.assert_allclose(found[0], core.rational(ZETAS, BENT), rtol=1e-3)
    np.testing.assert_allclose(found[1], core.auto(ZETAS, BENT, COV, ERROR_COV), rtol=1e-3)


def test_auto_undoes_pure_dilution_exactly():
    coef = np.array([0.7, 0.0, -1.2])
    curve = np.array(
        [np.linalg.solve(COV + z * ERROR_COV, (COV - ERROR_COV) @ coef) for z in ZETAS]
    )
    np.testing.assert_allclose(core.auto(ZETAS, curve, COV, ERROR_COV), coef, atol=1e-12)
    np.testing.assert_allclose(core.auto(ZETAS, 0 * curve + coef, COV, 0 * COV), coef, atol=1e-12)


def test_auto_nearly_undoes_a_frailty_where_the_quadratic_does_not():
    coef = np.array([1.0, 0.0, -1.0])
    curve = probit_curve(coef)
    np.testing.assert_allclose(core.auto(ZETAS, curve, COV, ERROR_COV), coef, atol=0.02)
    assert np.abs(core.quadratic(ZETAS, curve) - coef).max() > 0.1


def test_auto_does_not_depend_on_how_the_terms_are_coded():
    mix = np.array([[1.0, 2, 0], [0, 1, -1], [3, 0, 1]]) * [1e-6, 1, 1e6]
    recoded = core.auto(
        ZETAS, BENT @ np.linalg.inv(mix).T, mix.T @ COV @ mix, mix.T @ ERROR_COV @ mix
    )
    np.testing.assert_allclose(mix @ recoded, core.auto(ZETAS, BENT, COV, ERROR_COV), rtol=1e-8)


def test_auto_bears_exact_terms_that_are_collinear_up_to_rounding():
    twice = [0, 1, 2, 2]
    cov, error_cov = (matrix[np.ix_(twice, twice)] for matrix in (COV, ERROR_COV))
    found = core.auto(ZETAS, BENT[:, twice] * [1, 1, 0.5, 0.5], cov, error_cov)
    np.testing.assert_allclose(found[:2], core.auto(ZETAS, BENT, COV, ERROR_COV)[:2], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
@pytest.mark.parametrize("name", ["rational", "auto"])
def test_a_fit_applies_the_rule_to_its_curve_without_a_refit(name, monkeypatch):
    direct, first = simex(extrapolant=name, variance=None), simex(variance=None)
    monkeypatch.setattr("jaxlbs.execution.runner.Runner.__init__", None)
    changed = first.with_extrapolant(name)
    assert_same(changed, direct)
    assert_same(changed.naive, first.naive)
    assert_same(changed.with_extrapolant("quadratic"), first)
    assert changed.warnings == direct.warnings
    assert f"{name} extrapolant" in repr(changed)
    moments = (np.cov(COHORT[TERMS].T, ddof=0), np.diag([*ERROR.values(), 0.0]))
    expected = getattr(core, name)(ZETAS, first.curve.to_numpy(), *moments[: 2 * (name == "auto")])
    np.testing.assert_allclose(changed.coef, expected, rtol=1e-9)


def repeated():
    """The cohort with x1 measured twice, and a third time in half of the rows."""
    errors = 0.3 * np.random.default_rng(3).standard_normal((3, len(COHORT)))
    errors[2, ::2] = np.nan
    columns = {f"m{j}": COHORT["x1"] + error for j, error in enumerate(errors)}
    data = COHORT.drop(columns="x1").assign(**columns, site=np.arange(len(COHORT)) % 2)
    return data, {"repeats": {"x1": list(columns)}, "draws": 4, "zetas": ZETAS, "strata": "site"}


@pytest.mark.parametrize(
    ("rule", "estimated"),
    [
        ({"extrapolant": "rational"}, False),
        ({"extrapolant": "auto"}, False),
        ({"extrapolant": "auto"}, True),
        ({"correction": "conditional-score"}, True),
    ],
)
@pytest.mark.slow
def test_influence_is_the_derivative_in_the_weights(rule, estimated):
    data, options = repeated() if estimated else (COHORT, {"error_var": ERROR, "noise": NOISE})
    if "correction" in rule:
        options = {name: options[name] for name in ("repeats", "strata")}
    base, move = np.random.default_rng(4).uniform(0.5, 1.5, (2, len(data)))

    def at(step):
        weighted = data.assign(weight=base * np.exp(step * move**4))
        return fit(weighted, weights="weight", **rule, **options)

    expected = (at(1e-5).coef - at(-1e-5).coef) / 2e-5
    np.testing.assert_allclose(move**4 @ at(0).influence_residuals(), expected, rtol=1e-4)


def test_auto_falls_back_on_the_rational_where_terms_are_rebuilt():
    options = {"covariates": "x1 + np.log(x2) + group", "error_var": ERROR, "draws": 4}
    auto = fit(extrapolant="auto", **options)
    np.testing.assert_allclose(auto.coef, fit(extrapolant="rational", **options).coef)
    assert "auto (here the rational)" in repr(auto)


def test_the_users_function_gets_a_variance():
    own = simex(
        extrapolant=lambda zetas, values: jnp.polyfit(zetas, values, 3) @ jnp.array([-1, 1, -1, 1])
    )
    assert_same(own, simex(extrapolant="cubic"), 1e-8)
    assert "the user's extrapolant" in repr(own)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda values: values[0], "must be a function of"),
        (lambda zetas, values: values, "must be a function of"),
        (lambda zetas, values: np.polyfit(zetas, values, 1)[0], "written with jax.numpy"),
        (lambda zetas, values: values[0] / zetas[0], "not finite"),
        (lambda zetas, values: jnp.round(values[0]), "no standard error"),
        ("spline", "must be one of"),
    ],
)
def test_unusable_extrapolants_are_refused(function, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        simex().with_extrapolant(function)


def test_an_extrapolant_needs_a_curve_with_enough_levels():
    with pytest.raises(jaxlbs.DataError, match="no SIMEX curve"):
        fit().with_extrapolant("auto")
    with pytest.raises(jaxlbs.DataError, match="at least 3 levels"):
        simex(zetas=[0, 1], extrapolant="linear").with_extrapolant("auto")


@pytest.mark.filterwarnings("ignore:The Monte Carlo error")
def test_disagreement_is_warned_of_and_compiles_nothing(monkeypatch):
    auto = simex(extrapolant="auto")
    assert doubts(auto, "with 'rational'")
    with pytest.warns(jaxlbs.FitWarning, match="extrapolants disagree"):
        auto.with_extrapolant("linear")
    monkeypatch.setattr(extrapolants, "_value_and_slopes", None)
    linear = simex(extrapolant="linear")
    gaps = (auto.coef - linear.coef).abs() / linear.se
    (doubt,) = doubts(linear, "disagree")
    assert f"{gaps.idxmax()!r} is {linear.coef[gaps.idxmax()]:.3g} here" in doubt
    assert f"{gaps.max():.1f} standard errors apart" in doubt
    assert "more rows do not remove" in doubt
    assert "Prefer correction 'likelihood-simex'" in doubt
    small = simex(error_var={name: size / 100 for name, size in ERROR.items()}, noise=NOISE / 10)
    assert not doubts(small, "disagree")


def test_the_likelihood_is_advised_only_where_it_applies(monkeypatch):
    monkeypatch.setattr(refusals, "FEWEST_TIMES", 1000)
    assert doubts(simex(extrapolant="linear"), "with_extrapolant('auto')")
    assert doubts(simex(extrapolant="auto"), "report both")


def test_auto_is_not_advised_for_a_category_where_it_overshoots():
    matrix = pd.DataFrame([[0.7, 0.3], [0.3, 0.7]])
    rng = np.random.default_rng(0)
    true = rng.integers(2, size=1000)
    data = {"g": true ^ (rng.random(1000) < 0.3), "time": rng.exponential(np.exp(-2 * true))}
    options = {"misclassification": {"g": matrix}, "draws": 8, "extrapolant": "linear"}
    with pytest.warns(jaxlbs.FitWarning):
        (doubt,) = doubts(jaxlbs.fit(data, "g", time="time", **options), "disagree")
    assert "Prefer correction 'likelihood'" in doubt
    assert "Prefer extrapolant" not in doubt


def test_an_error_that_is_most_of_the_variance_is_warned_of():
    result = fit(reliability={"x1": 0.15, "x2": 0.9}, draws=8, extrapolant="auto")
    assert doubts(result, "No extrapolant is reliable")
    assert np.isfinite(result.table()[["coef", "se", "lower", "upper"]]).all(axis=None)
    assert not doubts(simex(extrapolant="auto"), "No extrapolant is reliable")
