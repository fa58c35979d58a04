"""Error that is not classical: a biased instrument, Berkson's, and a validated category."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from support import REGISTRY, assert_same, fit, influence_check

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.inputs.measurement.misclassification import power

FEW = {"draws": 4, "zetas": (0, 1, 2)}
pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


def cohort(n, effect=0.5, seed=0):
    """Left-truncated, with coefficients (effect, 0.3) for x and z, and 0.8 for g."""
    rng = np.random.default_rng(seed)
    assigned, z, g = rng.normal(0, 0.7, 2 * n), rng.normal(size=2 * n), rng.integers(2, size=2 * n)
    x = assigned + rng.normal(0, 0.7, 2 * n)
    failure, entry = (
        rng.exponential(60 * np.exp(-effect * x - 0.3 * z - 0.8 * g)),
        rng.uniform(0, 10, 2 * n),
    )
    time = np.minimum(failure, entry + rng.uniform(0, 100, 2 * n))
    data = pd.DataFrame(
        {"entry": entry, "time": time, "event": time == failure, "x": x, "z": z, "g": g}
    )
    data = data.assign(assigned=assigned)[failure > entry].head(n)
    seen = rng.random(n) < 0.3
    return data.assign(
        w=1 + 0.6 * data["x"] + 0.2 * data["z"] + rng.normal(0, 0.3, n),
        true=data["x"].where(seen),
        local=data["g"] ^ 1 * (rng.random(n) < 0.12),
        central=data["g"].where(seen),
    )


SMALL = cohort(len(REGISTRY))
LINEAR = {"validation": {"w": "true"}, "error_model": "linear"}
ASSIGNED = {"assigned": 0.49}
BERKSON = {"error_model": {"assigned": "berkson"}, "correction": "likelihood"}


def test_a_linear_error_is_a_classical_one_on_the_true_scale():
    outside = cohort(80, seed=1)
    design = np.column_stack([np.ones(80), outside[["x", "z", "g"]]])
    (a, b, *c), (squares,), *_ = np.linalg.lstsq(design, outside["w"])
    rescaled = SMALL.assign(w=(SMALL["w"] - a - SMALL[["z", "g"]] @ c) / b)
    known = fit(rescaled, "w + z + g", error_var={"w": squares / 76 / b**2}, **FEW)
    options = {"validation": {"w": "x"}, "validation_data": outside, "error_model": "linear"}
    found = fit(SMALL, "w + z + g", **options, **FEW)
    np.testing.assert_allclose(found.coef, known.coef, rtol=1e-8)
    assert (found.se > known.se).all()
    assert_same(found.naive, fit(SMALL, "w + z + g"))
    assert f"slope {b:.4g}" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"correction": "calibration"},
        {"correction": "likelihood"},
        {"correction": "conditional-score"},
        {"extrapolant": "auto", "draws": 8},
    ],
    ids=str,
)
def test_each_correction_recovers_the_truth_from_a_biased_instrument(options, tmp_path):
    result = fit(cohort(20_000), "w + z + g", **LINEAR, **options)
    assert (np.abs(result.coef - [0.5, 0.3, 0.8]) < 3 * result.se).all()
    assert abs(result.naive.coef["w"] - 0.5) > 0.1 > 8 * result.se["w"]
    result.save(tmp_path / "fit")
    assert str(jaxlbs.load(tmp_path / "fit")) == str(result)


@pytest.mark.slow
def test_the_likelihoods_influences_hold_the_instrument():
    data = cohort(3000)
    influence_check(data, "w + z + g", **LINEAR, correction="likelihood", rtol=0.05, jumps=True)


def test_the_warnings_name_the_cure_and_it_silences_them():
    def cures(data, **options):
        result = fit(
            data, "w + z + g", validation={"w": "true"}, correction="calibration", **options
        )
        return [message for message in result.warnings if 'error_model="linear"' in message]

    data = cohort(600)
    assert len(cures(data)) == 3
    assert "depends on 'z'" in cures(data.eval("w = w - 1 + 0.4 * x"))[0]
    assert not cures(data, error_model="linear")


@pytest.mark.slow
def test_the_likelihood_corrects_berkson_error():
    result = fit(cohort(8000, effect=1.0), "z + assigned + g", error_var=ASSIGNED, **BERKSON)
    assert (np.abs(result.coef - [0.3, 1, 0.8]) < 3 * result.se).all()
    assert result.naive.coef["assigned"] < 1 - 4 * result.se["assigned"]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_likelihood_corrects_berkson_error_beside_classical():
    data = cohort(8000, effect=1.0)
    data["noisy"] = data["z"] + np.random.default_rng(1).normal(0, 0.6, len(data))

    def fitted(rows, change=0):
        sizes = {"assigned": ASSIGNED["assigned"] + change, "noisy": 0.36}
        return fit(rows, "noisy + assigned + g", error_var=sizes, **BERKSON)

    result = fitted(data)
    assert (np.abs(result.coef - [0.3, 1, 0.8]) < 3 * result.se).all()
    assert result.naive.coef["assigned"] < 1 - 4 * result.se["assigned"]
    at, above, below = (fitted(data[:500], change) for change in (0, 1e-3, -1e-3))
    slope = (above.coef - below.coef) / 2e-3
    np.testing.assert_allclose(at.error_derivative()["assigned"], slope, 0.01)
    assert "(Berkson)" in str(result)
    with pytest.raises(jaxlbs.DataError, match="With Berkson error and delayed entry"):
        result.standardised_survival()


@pytest.mark.slow
def test_a_berkson_error_may_exceed_the_variable_and_counts_in_the_population():
    data = cohort(1000, effect=1.0).eval("assigned = assigned / 2")
    options = {"error_var": {"assigned": 0.2}, "error_model": "berkson", "correction": "likelihood"}
    result = fit(data, "assigned", "right-censored", **options)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    true = (data["assigned"].to_numpy()[:, None] + 0.2**0.5 * nodes).ravel()
    curves = result.predict_survival({"assigned": true}, [20])["survival"].to_numpy()
    by_node = curves.reshape(-1, 9).mean(axis=0)
    found = result.standardised_survival([20])["survival"].item()
    assert found == pytest.approx(by_node @ weights / weights.sum(), abs=2e-3)
    assert abs(found - by_node[4]) > 0.01


def test_validation_of_a_category_estimates_its_matrix_and_keeps_true_categories():
    data = SMALL.assign(
        **{k: (1.0 * SMALL[k]).map({0: "no", 1: "yes"}) for k in ("local", "central")}
    )
    matrix = pd.crosstab(data["local"], data["central"], normalize="columns")
    inside = fit(data, "x + z + local", validation={"local": "central"}, **FEW)
    np.testing.assert_allclose(inside._state.cohort.misclassified[0].matrix, matrix)
    assert_same(
        inside.naive, fit(data.assign(local=data["central"].fillna(data["local"])), "x + z + local")
    )
    assert_same(fit(SMALL, "x + z + local", validation={"local": "central"}, **FEW), inside)
    everyone = fit(SMALL, "x + z + local", validation={"local": "g"}, **FEW)
    assert_same(everyone, fit(SMALL, "x + z + g"), 1e-7)


@pytest.mark.slow
def test_the_matrixs_uncertainty_is_that_of_refitting_with_other_matrices():
    data, outside = cohort(1000), cohort(150, seed=1)
    options = {"covariates": "local + x", "draws": 1000, "zetas": (0, 1, 2)}
    result = fit(data, validation={"local": "g"}, validation_data=outside, **options)
    matrix = pd.crosstab(outside["local"], outside["g"], normalize="columns")

    def numbers(found):
        link, curve = found.transformation([20]), found.standardised_survival([20], at={"local": 1})
        width = np.log(np.log(curve["lower"]) / np.log(curve["upper"])).item() / 3.92
        values = [found.coef["local"], link["H"].item(), np.log(-np.log(curve["survival"].item()))]
        return np.array([values, [found.se["local"], link["se"].item(), width]])

    def stated(change):
        return numbers(fit(data, misclassification={"local": matrix + change}, **options))

    added = 0
    for true, size in outside["g"].value_counts().items():
        sd = np.sqrt(matrix[true].prod() / size) * np.outer([1, -1], np.eye(2)[true])
        added += ((stated(sd)[0] - stated(-sd)[0]) / 2) ** 2
    (values, se), (same, known) = numbers(result), stated(0)
    np.testing.assert_allclose(values, same)
    np.testing.assert_allclose(se**2 - known**2, added, rtol=0.3)


def test_validation_by_outcome_is_weighted_or_refused():
    data = cohort(600)
    chosen = data["event"] | data["central"].notna()
    data["central"] = data["g"].where(chosen)
    result = fit(data, "x + z + local", validation={"local": "central"}, **FEW)
    rest = data[~data["event"]]
    matrix = pd.crosstab(rest["local"], rest["central"], normalize="columns")
    np.testing.assert_allclose(result._state.cohort.misclassified[0].matrix, matrix, atol=1e-6)
    assert any("as in a case-cohort study" in message for message in result.warnings)
    with pytest.raises(jaxlbs.DataError, match="no row without an event was"):
        fit(
            data.assign(central=data["g"].where(data["event"])),
            "local",
            validation={"local": "central"},
        )


def test_powers_of_an_estimated_matrix_are_probabilities():
    rates = np.array([[-0.2, 0.1, 0.05], [0.15, -0.3, 0.1], [0.05, 0.2, -0.15]])
    np.testing.assert_allclose(power(expm(rates), 0.25), expm(rates / 4))
    chain = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])  # which has no square root
    np.testing.assert_allclose(power(chain, 0.5).sum(axis=0), 1)
    np.testing.assert_allclose(power(chain, 1), chain, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_var": {"w": 0.1}, "error_model": "linear"}, "State it with validation="),
        ({"reliability": {"w": 0.9}, "error_model": "berkson"}, "cannot be known from reliability"),
        ({"error_model": "berkson"}, "needs a stated error"),
        ({"error_var": {"w": 0.1}, "error_model": {"z": "berkson"}}, "no error-prone variable 'z'"),
        ({"error_var": {"w": 0.1}, "error_model": "berkson"}, "SIMEX cannot correct the Berkson"),
        (
            {"error_var": {"w": 0.1}, "error_model": "berkson", "correction": "conditional-score"},
            "reverse",
        ),
        (LINEAR | {"validation_data": SMALL[["w", "true"]]}, "data need them too.*no column 'z'"),
        (LINEAR | {"validation_data": SMALL.dropna()[:3]}, "estimated from 3 validated rows"),
        (LINEAR | {"validation": {"w": "noise"}}, "It may be 0"),
        ({"validation": {"local": "flipped"}}, "not mostly recorded as its true category"),
        ({"validation": {"local": "ones"}}, "has 0 rows whose true 'local' is 0"),
        ({"covariates": "C(local)", "validation": {"local": "true"}}, "has another category"),
        (
            {"error_var": {"w": 0.1}, "calibration_predictors": "x"},
            "needs correction 'calibration'",
        ),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    data = SMALL.eval("flipped = 1 - central").assign(ones=SMALL["central"].where(SMALL["g"] == 1))
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(
            data.assign(noise=np.arange(len(data)) % 3), **{"covariates": "w + z + local"} | options
        )


@pytest.mark.slow
def test_the_comparison_holds_each_corrections_own_fit(tmp_path, capsys):
    options = {"covariates": "x + z + local", "validation": {"local": "central"}, "variance": None}
    result = fit(SMALL, **options, **FEW)
    table = result.compare_corrections()
    own = {
        "naive": result.naive,
        "simex, quadratic": result,
        "simex, auto": result.with_extrapolant("auto"),
    }
    own |= {name: fit(SMALL, **options, correction=name) for name in ("likelihood", "calibration")}
    assert list(table.index.unique("correction")) == list(own)
    for name, one in own.items():
        pd.testing.assert_frame_equal(table.loc[name].iloc[:, :5], one.table()[table.columns[:5]])
    assert set(table.attrs["left_out"]) == {"conditional-score", "likelihood-simex"}
    assert table["assumes"].nunique() == 5
    assert [tick.get_text() for tick in result.plot_corrections().get_yticklabels()] == list(own)

    result.save(saved := str(tmp_path / "fit"))
    assert (
        main(["load", saved, "--compare-corrections", "--json", "--report", saved + ".html"]) == 0
    )
    rows = json.loads(capsys.readouterr().out)["corrections"]
    assert [row["coef"] for row in rows] == pytest.approx(table["coef"].tolist())
    with pytest.raises(jaxlbs.DataError, match="no error to correct"):
        result.naive.compare_corrections()
