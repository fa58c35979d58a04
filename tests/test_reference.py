"""Known answers: estimates to 1e-6, standard errors to a relative 1e-5."""

import json

import numpy as np
import pytest
from support import ANSWERS, DATA, NOISE, fit, public

import jaxlbs


@pytest.fixture(autouse=True)
def _as_a_user_compiles(request):
    """Each kind of program once, under left truncation. The rest share those of other tests."""
    if "left-truncated" in request.node.name:
        request.getfixturevalue("optimised")


def design_of(answer):
    return answer.get("estimator", answer["sampling"])


def name(answer):
    return f"{answer.get('file', 'cohort')}-{design_of(answer)}-{answer['model']}"


def check(result, answer):
    np.testing.assert_allclose(result.coef, answer["coef"], atol=1e-6, rtol=0)
    if "se" in answer:
        np.testing.assert_allclose(result.se, answer["se"], rtol=1e-5)
    if "H" in answer:
        levels = result.transformation(ANSWERS["H_times"])
        np.testing.assert_allclose(levels["H"], answer["H"], atol=1e-6, rtol=0)
        np.testing.assert_allclose(levels["se"], answer["H_se"], rtol=1e-5)


@pytest.mark.parametrize("answer", ANSWERS["fits"], ids=name)
def test_cohort(answer):
    result = fit(design=design_of(answer), model=answer["model"])
    check(result, answer)
    if answer["sampling"] != "right-censored":
        assert result.stationarity.z == pytest.approx(ANSWERS["stationarity_z"], abs=1e-6)
    else:
        assert result.stationarity is None


@pytest.mark.parametrize("answer", ANSWERS["simex"], ids=name)
def test_simex(answer):
    options = {"error_var": ANSWERS["error_var"], "zetas": ANSWERS["zetas"], "noise": NOISE}
    result = fit(design=design_of(answer), model=answer["model"], **options)
    check(result, answer)
    np.testing.assert_allclose(result.curve, answer["curve"], atol=1e-6, rtol=0)
    naive = next(a for a in ANSWERS["fits"] if name(a) == name(answer))
    np.testing.assert_allclose(result.naive.coef, naive["coef"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(result.naive.se, naive["se"], rtol=1e-5)


def rows_of(answer):
    file, rows = answer["file"], answer["rows"]
    if file == "channing.csv":
        data = jaxlbs.datasets.channing().query("exit > entry")
        data = data.assign(male=data["sex"] == "Male")
        if rows.startswith("entry >= 780"):
            return data.query("entry >= 780").eval("entry = entry - 780\nexit = exit - 780")
        return data
    if rows == "dstat == 0 and los < lenfol":
        return jaxlbs.datasets.whas500()
    data = public(file)
    if file == "veteran.csv":
        cells = {cell: data["celltype"] == cell for cell in answer["terms"][1:]}
        return data.assign(**cells).query("prior == 0")
    return data if rows == "all" else data.query(rows)


@pytest.mark.parametrize("answer", json.loads((DATA / "public-answers.json").read_text()), ids=name)
def test_public(answer):
    options = {key: answer[key] for key in ("entry", "time", "event", "model")}
    result = fit(rows_of(answer), answer["terms"], design_of(answer), **options)
    check(result, answer)
    if "stationarity_z" in answer:
        assert result.stationarity.z == pytest.approx(answer["stationarity_z"], abs=1e-6)
        rejected = any('sampling="left-truncated"' in doubt for doubt in result.warnings)
        assert rejected == (abs(answer["stationarity_z"]) > 1.96)


@pytest.mark.slow
def test_the_likelihood_with_next_to_no_error():
    answer = next(a for a in ANSWERS["fits"] if name(a) == "cohort-left-truncated-0")
    result = fit(error_var={"x1": 1e-8}, correction="likelihood", variance="sandwich")
    np.testing.assert_allclose((result.coef - answer["coef"]) / answer["se"], 0, atol=1e-3)
    np.testing.assert_allclose(result.se, answer["se"], rtol=1e-3)
