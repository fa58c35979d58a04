"""The likelihood with transforms, categories and blanks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, fit, public

import jaxlbs
from jaxlbs.prediction.population import Population
from jaxlbs.prediction.population.setting import Change

N, ERROR = 1500, 0.4
LIKELIHOOD = {"correction": "likelihood"}
WRONG = pd.DataFrame([[0.85, 0.1], [0.15, 0.9]], ["no", "yes"], ["no", "yes"])


def cohort(score, seed=0):
    """Entry selects on the score, x is skewed, and blanks are likelier in those who fail."""
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=4 * N)
    x = (rng.gamma(4, size=4 * N) - 4) / 2 + 0.5 * z
    end, entry = np.sqrt(rng.exponential(np.exp(-score(x, z)))), rng.uniform(0, 1, 4 * N)
    time = np.minimum(end, entry + rng.uniform(0, 1, 4 * N))
    data = pd.DataFrame({"x": x, "z": z, "entry": entry, "time": time, "event": time == end})
    data = data[end > entry][:N].reset_index(drop=True)
    words = np.array(["no", "yes"])
    said = words[1 * (rng.random(N) < WRONG.loc["yes"].to_numpy()[data["z"]])]
    seen = rng.random((2, N)) > np.where(data["event"], 0.5, 0.1)
    w, truth = data["x"] + rng.normal(0, ERROR**0.5, N), pd.Series(words[data["z"]])
    blanks = {"some_w": w.where(seen[0]), "some_said": pd.Series(said).where(seen[1])}
    return data.assign(w=w, said=said, truth=truth.where(rng.random(N) < 0.3), **blanks)


def assert_near(found, truth, within=3):
    assert (np.abs(found.coef - truth) < within * found.se).all(), found


@pytest.fixture(scope="module")
def linear():
    return cohort(lambda x, z: 0.7 * x - z)


@pytest.fixture(scope="module")
def with_blanks(linear):
    errors = {"error_var": {"some_w": ERROR}, "misclassification": {"some_said": WRONG}}
    return fit(linear, "some_w + some_said", missing="model", **errors, **LIKELIHOOD)


@pytest.mark.slow
def test_a_square_is_recovered_where_the_naive_fit_is_far_off():
    data, formula = cohort(lambda x, z: -0.3 * x + 0.4 * x**2 + 0.5 * z), "w + I(w**2) + z"
    found = fit(data, formula, error_var={"w": ERROR}, **LIKELIHOOD)
    assert_near(found, [-0.3, 0.4, 0.5])
    assert found.naive.coef.iloc[1] < 0.4 - 5 * found.naive.se.iloc[1]
    assert found.warnings == found.naive.warnings
    # With next to no error the law of x drops out, and so do the curves' averages over it.
    exact = fit(data, formula, error_var={"w": 1e-6}, **LIKELIHOOD)
    assert_allclose(exact.coef, exact.naive.coef, atol=1e-4)
    curves = (own.standardised_survival([0.5, 1]) for own in (exact, exact.naive))
    assert_allclose(*(curve[["survival", "lower", "upper"]] for curve in curves), atol=4e-3)


@pytest.mark.slow
def test_blanks_that_depend_on_the_outcome_are_kept_and_do_not_bias(linear, with_blanks):
    assert (with_blanks.n, with_blanks.events) == (N, linear["event"].sum())
    assert with_blanks.naive.n == len(linear.dropna(subset=["some_w", "some_said"]))
    assert_near(with_blanks, [0.7, -1])
    report = str(with_blanks)
    assert f"{linear['some_w'].isna().sum()} in some_w" in report
    assert "missing at random" in report
    true = fit(linear, "x + z")
    ours = with_blanks.standardised_survival([0.5, 1], at={"some_said": "yes"})
    theirs = true.standardised_survival([0.5, 1], at={"z": 1})["survival"]
    assert ((ours["lower"] < theirs) & (theirs < ours["upper"])).all()
    residuals = with_blanks.martingale_residuals()
    assert residuals.index.equals(linear.index)
    assert abs(residuals.mean()) < 0.005
    assert residuals.corr(true.martingale_residuals()) > 0.85


def test_stand_ins_leave_no_trace(linear, with_blanks, monkeypatch):
    monkeypatch.setattr("jaxlbs.inputs.blanks._GOLDEN", 0.4142)
    errors = {"error_var": {"some_w": ERROR}, "misclassification": {"some_said": WRONG}}
    other = fit(linear, "some_w + some_said", missing="model", **errors, **LIKELIHOOD)
    assert not np.array_equal(other._state.cohort.x, with_blanks._state.cohort.x)
    assert_allclose(other.coef, with_blanks.coef, atol=1e-3)


def test_a_fit_with_blanks_is_saved_whole(with_blanks, tmp_path):
    with_blanks.save(tmp_path / "fit")
    loaded, new = jaxlbs.load(tmp_path / "fit"), {"some_w": [1, None], "some_said": [None, "no"]}
    assert str(loaded) == str(with_blanks)
    for ask in (
        lambda own: own.standardised_survival([0.7]),
        lambda own: own.predict_survival(new, [0.7], given=0.2, measured=True),
        lambda own: own.describe(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(with_blanks))


@pytest.mark.slow
def test_influences_with_an_estimated_matrix_are_the_slopes_in_the_weights(linear):
    direction = np.random.default_rng(1).normal(size=N)

    def at(step):
        data = linear.assign(weight=1 + step * direction)
        options = {"validation": {"said": "truth"}, "weights": "weight", "variance": "sandwich"}
        state = fit(data, "x + said", **options, **LIKELIHOOD)._state
        failed, of_curve = Population(state, Change()).failures(np.array([0.7]))
        influence = np.hstack([state.estimate.influence, of_curve.T])
        return np.r_[state.estimate.coef, failed], direction[state.cohort.rows] @ influence

    (value, moved), slope = at(0), (at(0.05)[0] - at(-0.05)[0]) / 0.1
    assert_allclose(value[:2], [0.7, -1], atol=0.25)
    assert_allclose(moved, slope, atol=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "within"), [("classical", 0.02), ("berkson", 2e-3)])
def test_a_plain_term_comes_out_alike_when_its_values_are_listed(linear, model, within):
    options = {"error_var": {"w": 0.3}, "error_model": model, "variance": "sandwich", **LIKELIHOOD}
    plain, bent = (fit(linear, f"{term} + z", **options) for term in ("w", "I(1 * w)"))
    assert_allclose(bent.coef, plain.coef, atol=within)
    assert_allclose(bent.se, plain.se, rtol=0.05)
    assert_allclose(bent.error_derivative(), plain.error_derivative(), rtol=0.15)
    assert_allclose(*(own.transformation([0.8])["H"] for own in (plain, bent)), atol=2 * within)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_real_cohort_with_next_to_no_error_gives_the_uncorrected_spline():
    data = public("mgus2.csv").assign(
        entry=lambda d: d["age"], time=lambda d: d.age + d.futime / 12
    )
    formula, error = "bs(hgb, df=4) + sex * log(creat)", {"hgb": 1e-3, "creat": 1e-5}
    found = fit(data, formula, event="death", error_var=error, **LIKELIHOOD)
    assert (np.abs(found.coef - found.naive.coef) < 0.05 * found.naive.se).all()


@pytest.mark.slow
def test_a_count_that_is_mostly_zero_may_have_blanks():
    data = public("rotterdam.csv")
    options = {"covariates": "nodes + age", "design": "right-censored", "time": "dtime"}
    whole = fit(data, **options, event="death")
    data["nodes"] = data["nodes"].where(data.index % 4 > 0)
    found = fit(data, **options, event="death", missing="model")
    assert (abs(found.coef - whole.coef) < found.se).all()
    assert found.se["age"] < found.naive.se["age"]


@pytest.mark.slow
def test_the_survey_with_its_blanks():
    """The published analysis has a Weibull H, which lowers the coefficient of age by 0.03."""
    data, formula = public("nhanes_full.csv"), "sbp + sex + age + smoke + diabetes"
    options = {"time": "t", "event": "d", "repeats": {"sbp": ["sbp1", "sbp2"]}, **LIKELIHOOD}
    found = fit(data, formula, "right-censored", missing="model", **options)
    assert found.n == 6519
    cox_less_weibull = np.array([0.002, 0.007, 0.029, 0.009, 0.013])  # by R, on imputed tables
    assert_allclose(found.coef - cox_less_weibull, [0.121, 0.47, 1.02, 0.25, 0.68], atol=0.02)


def test_rows_that_lack_follow_up_are_still_left_out(linear):
    kept = fit(linear.assign(time=linear["time"][200:]), "x + z", missing="model")
    assert kept.n == N - 200


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("some_w", {"error_var": {"some_w": 0.1}, "correction": "simex"}, "use correction 'likel"),
        ("some_w", {"error_var": {"some_w": 0.1}, "error_model": "berkson"}, "cannot be blank"),
        ("a:b + c:d", {"error_var": dict.fromkeys("abcd", 0.1)}, "at most 3 numbers.*'d'"),
        ("some_w + C(gap)", {}, "complete rows, which are too few or too alike"),
        ("some_w + w", {"validation": {"w": "x"}, "error_model": "linear"}, "'some_w' is blank"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(linear, formula, options, said):
    more = dict(zip("abcd", np.random.default_rng(0).normal(size=(4, N)), strict=True))
    data = linear.assign(**more, gap=linear["some_w"].isna())
    with pytest.raises(jaxlbs.DataError, match=said):
        fit(data, formula, missing="model", **LIKELIHOOD | options)


def test_auto_says_that_it_cannot_be_trusted_with_a_curve():
    found = fit(COHORT, "x1 + I(x1**2)", error_var={"x1": 0.05}, draws=8)
    assert not any("cannot be trusted" in message for message in found.warnings)
    with pytest.warns(jaxlbs.FitWarning) as caught:
        found.with_extrapolant("auto")
    assert any("cannot be trusted for the curve in 'x1'" in str(one.message) for one in caught)
