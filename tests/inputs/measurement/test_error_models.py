import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import COLUMNS, N, assert_noted, cohort, refused, table, unsorted
from support import public

import jaxlbs

ROW = np.arange(N)
E = np.random.default_rng(1).normal(size=(6, N))
MEASURED = table(
    w=1 + ROW % 3 / 2,
    b1=lambda d: d["bmi"] + E[0],
    b2=lambda d: (d["bmi"] + E[1]).where(ROW % 2 == 0),
    b3=lambda d: (d["bmi"] + E[2]).where(ROW % 4 == 0),
    z1=lambda d: d["z"] + 0.1 * (E[0] + E[3]),
    z2=lambda d: (d["z"] + 0.1 * (E[1] + E[4])).where(ROW % 2 == 0),
    true_bmi=lambda d: (d["bmi"] - E[5]).where(ROW < 15),
    true_z=lambda d: (d["z"] - 0.1 * (E[5] + E[4])).where(ROW < 15),
    sd=0.5 + ROW / N,
    smoke=ROW % 2,
)
SWAP = {0: {0: 0.9, 1: 0.1}, 1: {0: 0.2, 1: 0.8}}


def test_stated_variances_and_covariances():
    error = cohort(error_var={"z": 0, "BMI": 4.0}).additive
    assert (error.variables, error.columns) == (("z", "bmi"), (1, 0))
    assert error.cov.tolist() == [[0, 0], [0, 4]]
    assert (error.row_scale == 1).all()
    assert error.influence is None
    matrix = pd.DataFrame([[0.2, 0.1], [4, 0.2]], index=["z", "bmi"], columns=["bmi", "z"])
    for given in (matrix, matrix.to_dict()):
        assert cohort(error_cov=given).additive.cov.tolist() == [[4, 0.2], [0.2, 0.1]]
    assert cohort(error_var={}).additive is None


@pytest.mark.parametrize(
    "formula", ["log(bmi)", "bmi + I(bmi**2)", "bmi*z", "center(bmi)", "2:bmi"]
)
def test_a_variable_in_a_transform_has_no_column(formula):
    assert cohort(covariates=formula, error_var={"bmi": 1}).additive.columns is None


def test_reliability():
    error = cohort(reliability={"bmi": 0.8}).additive
    assert error.cov.item() == pytest.approx(0.2 * table()["bmi"].var())


def test_repeats():
    found = cohort(MEASURED, "b + z", repeats={"b": ["b1", "b2", "b3"]})
    repeats = MEASURED[["b1", "b2", "b3"]]
    freedom = repeats.count(axis=1) - 1
    pooled = (repeats.var(axis=1) * freedom).sum() / freedom.sum()
    assert found.additive.cov.item() == pytest.approx(pooled)
    np.testing.assert_allclose(unsorted(found, found.x[:, 0]), repeats.mean(axis=1))
    scale = unsorted(found, found.additive.row_scale[:, 0])
    np.testing.assert_allclose(scale, (freedom + 1) ** -0.5)
    assert_noted(cohort(MEASURED, repeats={"bmi": ["b1", "b2"]}), "in place of the column")


def test_variables_repeated_together_get_a_covariance():
    found = cohort(MEASURED, repeats={"bmi": ["b1", "b2"], "z": ["z1", "z2"]})
    d = MEASURED.eval("db = b1 - b2\ndz = z1 - z2")[["db", "dz"]].dropna().to_numpy()
    np.testing.assert_allclose(found.additive.cov, d.T @ d / 2 / len(d))
    found = cohort(MEASURED, repeats={"bmi": ["b1", "b3"], "z": ["z1", "z2"]})
    assert found.additive.cov[0, 1] == 0
    assert_noted(found, "their errors are taken to be independent")


def test_a_column_of_standard_deviations():
    frame = MEASURED.assign(sd=MEASURED["sd"].where(ROW > 0))
    found = cohort(frame, error_sd={"bmi": "sd"}, error_var={"z": 0.1})
    assert found.additive.cov.tolist() == [[0.1, 0], [0, 1]]
    np.testing.assert_array_equal(found.additive.row_scale[:, 1], frame["sd"][found.rows])
    assert_noted(found, "(1 in 'sd'): row 0")


def test_internal_validation():
    found = cohort(MEASURED, validation={"bmi": "true_bmi"})
    assert found.additive.cov.item() == pytest.approx(E[5, :15].var(ddof=1))
    best = MEASURED["true_bmi"].fillna(MEASURED["bmi"])
    np.testing.assert_array_equal(unsorted(found, found.x[:, 0]), best)
    np.testing.assert_array_equal(unsorted(found, found.additive.row_scale[:, 0]), ROW >= 15)
    assert found.notes == ()


def test_external_validation(tmp_path):
    MEASURED.to_csv(tmp_path / "outside.csv")
    found = cohort(validation={"bmi": "true_bmi"}, validation_data=tmp_path / "outside.csv")
    error = found.additive
    assert error.cov.item() == pytest.approx(E[5, :15].var(ddof=1))
    assert error.influence is None
    assert (error.row_scale == 1).all()
    assert_noted(found, "In the validation data: Left out 25 rows")
    inside = cohort(MEASURED, validation={"bmi": "true_bmi"})
    np.testing.assert_allclose(
        error.external_influence, unsorted(inside, inside.additive.influence)
    )


def test_a_validation_sample_that_contradicts_classical_error_is_noted():
    for true, note in (
        (MEASURED["bmi"] - 3 + E[0], "differs from 'true' by +"),
        (MEASURED["bmi"] + 4 * E[0] * 0.9, "correlated with the true value"),
    ):
        outside = MEASURED.assign(true=true)
        assert_noted(cohort(validation={"bmi": "true"}, validation_data=outside), note)


@pytest.mark.parametrize(
    "options",
    [
        {"reliability": {"bmi": 0.8, "z": 0.9}},
        {"repeats": {"bmi": ["b1", "b2", "b3"]}, "error_var": {"z": 0.1}},
        {"repeats": {"bmi": ["b1", "b2"], "z": ["z1", "z2"]}},
        {"validation": {"bmi": "true_bmi", "z": "true_z"}},
        {"validation": {"z": "true_z"}, "reliability": {"bmi": 0.7}},
    ],
)
def test_influence_is_the_derivative_in_the_log_weight(options):
    def error(row=0, step=0.0):
        frame = MEASURED.assign(w=MEASURED["w"] * np.exp(step * (row == ROW)))
        return cohort(frame, "bmi + z", weights="w", **options)

    found = error()
    slopes = [(error(i, 1e-5).additive.cov - error(i, -1e-5).additive.cov) / 2e-5 for i in ROW[::3]]
    assert np.abs(slopes).max() > 0.01
    np.testing.assert_allclose(unsorted(found, found.additive.influence)[::3], slopes, atol=1e-8)


def test_noise_follows_its_rows():
    frame = table(z=lambda d: d["z"].where(ROW != 3))
    noise = np.stack([frame[["z", "bmi"]].to_numpy()] * 2)
    for given in (noise, np.delete(noise, 3, axis=1)):
        found = cohort(frame, error_var={"z": 0.1, "bmi": 1}, noise=given)
        np.testing.assert_array_equal(found.additive.noise[1], found.x[:, [1, 0]])


def test_additive_error_in_a_flag_points_to_misclassification():
    assert_noted(cohort(MEASURED, "smoke", error_var={"smoke": 0.01}), "Use misclassification=")


@pytest.mark.parametrize("formula", ["smoke", "C(smoke)"])
def test_misclassification_is_ordered_as_the_categories(formula):
    text = pd.DataFrame([[0.2, 0.9], [0.8, 0.1]], index=["0", "1"], columns=["1", "0"])
    for given in (SWAP, text):
        found = cohort(MEASURED, formula, misclassification={"smoke": given})
        (smoke,) = found.misclassified
        assert smoke.matrix.tolist() == [[0.9, 0.2], [0.1, 0.8]]
        flipped = found.variables.assign(smoke=np.array(smoke.labels)[1 - smoke.codes])
        np.testing.assert_array_equal(found.terms.rebuild(flipped), 1 - found.x)


def three_by_three(values):
    return {"group": pd.DataFrame(values, list("abc"), list("abc"))}


def test_a_rounded_matrix_is_rescaled():
    found = cohort(misclassification=three_by_three(0.067 + 0.8 * np.eye(3)))
    np.testing.assert_allclose(found.misclassified[0].matrix.sum(axis=0), 1)
    assert found.misclassified[0].labels == ("a", "b", "c")
    assert_noted(found, "was rescaled")


def pair(bmi, between, z):
    return {"bmi": {"bmi": bmi, "z": between}, "z": {"bmi": between, "z": z}}


NEIGHBOURS = [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_var": 4.0}, "must name its variables"),
        ({"error_var": {"bmi": -1}}, "must be a variance"),
        ({"error_var": {"bmi": "x"}}, "must be a variance"),
        ({"error_var": {"bmj": 1}}, "not a variable of the covariates. Did you mean 'bmi'?"),
        ({"error_var": {"group": 1}}, "Additive error needs numbers"),
        ({"error_var": {"smoke": 0.1}, "covariates": "C(smoke)"}, "stands inside C(...)"),
        ({"error_var": {"z": 0.1}, "covariates": "C(z > 0)"}, "stands inside C(...)"),
        ({"error_var": {"bmi": 1}, "reliability": {"bmi": 0.9}}, "'bmi' is stated twice"),
        ({"error_var": {"bmi": 99}}, "of 'bmi', 99, exceeds its variance in the data, "),
        ({"error_var": {"bmi": 4}, "covariates": "bmi + b1"}, "once the error-free covariates"),
        ({"error_sd": {"z": "sd"}}, "exceeds its variance"),
        ({"error_var": {"bmi": 2, "b1": 2}, "covariates": "bmi + b1"}, "for some combination"),
        ({"error_cov": np.eye(2)}, "must be a labelled matrix"),
        ({"error_cov": {"bmi": {"z": 1}}}, "must have the same labels"),
        ({"error_cov": pair(1, np.nan, 1)}, "a finite number in every cell"),
        ({"error_cov": {"bmi": {"bmi": 1, "z": 0.1}, "z": {"z": 0.1}}}, "must be symmetric"),
        ({"error_cov": pair(1, 0.5, 0.1)}, "not positive semi-definite"),
        ({"error_cov": pair(1, 1e-9, 0)}, "not positive semi-definite"),
        ({"error_cov": pair(1, 0, -1e-12)}, "not positive semi-definite"),
        ({"reliability": {"bmi": 80}}, "above 0 and at most 1"),
        ({"repeats": {"bmi": "b1"}}, "must list two or more columns"),
        ({"repeats": {"bmi": ["b1", "B1"]}}, "uses one column twice"),
        ({"repeats": {"bmi": ["b1", "blank"]}}, "No row used has two of 'b1' and 'blank'"),
        ({"error_sd": {"bmi": [0.5]}}, "error_sd"),
        ({"error_sd": {"bmi": "z"}}, "It holds standard deviations"),
        ({"validation": {"bmi": "blank"}}, "has 0 rows with both 'bmi' and 'blank'"),
        ({"validation_data": table()}, "needs validation="),
        ({"validation": {"bmi": "t"}, "validation_data": table()}, "In the validation data: There"),
        ({"noise": np.zeros((2, N, 1))}, "noise needs error_var="),
        ({"error_var": {"z": 0.1}, "noise": np.zeros((2, N))}, "must have shape (draws, 40, 1)"),
        ({"error_var": {"z": 0.1}, "noise": "x"}, "an array of numbers"),
        ({"error_var": {"z": 0.1}, "noise": np.full((1, N, 1), np.nan)}, "must be finite"),
        ({"misclassification": {"group": SWAP}}, "but the rows used hold 'a', 'b' and 'c'"),
        ({"misclassification": three_by_three(np.ones((3, 3)))}, "Its columns sum to 3, 3 and 3."),
        ({"misclassification": three_by_three([[1, 0, 0]] * 3)}, "transpose it"),
        ({"misclassification": three_by_three(np.eye(3)[::-1])}, "has no fractional powers"),
    ],
)
def test_unusable_error_models(options, message):
    refused(message, MEASURED.assign(blank=np.nan), **options)


def test_simex_refuses_a_matrix_whose_powers_are_not_probabilities():
    with pytest.raises(jaxlbs.DataError, match="fractional powers that are not.*'likelihood'"):
        jaxlbs.fit(
            MEASURED,
            "group",
            **COLUMNS,
            misclassification=three_by_three(NEIGHBOURS),
            correction="simex",
        )


def test_nhanes_repeats_pool_to_half_the_mean_squared_difference():
    frame = public("nhanes_survival.csv")
    columns = {"time": "t", "event": "d", "entry": None}
    found = cohort(frame, "sbp + age", **columns, repeats={"sbp": ["sbp1", "sbp2"]})
    expected = ((frame["sbp1"] - frame["sbp2"]) ** 2).mean() / 2
    assert found.additive.cov.item() == pytest.approx(expected)
