"""Left-truncated PH against R's coxph and survfit, as tests/data/survival-answers.R ran them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlbs.inference.pointwise import Pointwise

pytestmark = pytest.mark.filterwarnings("ignore:Nobody in stratum")

NEW = {"x1": [0.5, -1], "x2": [125, 105], "group": [1, 0], "site": [0, 1]}
TIMES = [12, 18.5, 26.5]
Z = 1.959963984540054


@pytest.mark.parametrize("case", ["plain", "weights", "cluster", "strata", "all"])
def test_coefficients(fit_case, from_r, case):
    result, answer = fit_case(case), from_r[case]
    assert_allclose(result.coef, answer["coef"], rtol=1e-6)
    assert_allclose(np.ravel(result.cov), answer["cov"], rtol=1e-6)
    assert_allclose(result.wald_test().statistic, answer["wald"], rtol=1e-6)
    assert_allclose(result.influence_residuals()["x1"], answer["dfbeta_x1"], atol=1e-8)


@pytest.mark.parametrize("case", ["plain", "weights", "all"])
def test_predictions_and_their_errors(monkeypatch, fit_case, from_r, case):
    """R's errors come from the influences alone, so limits are formed here without widening."""
    monkeypatch.setattr(Pointwise, "reach", lambda self, influence, se, units: Z * se)
    result, answer = fit_case(case), from_r[case]
    values, se = (np.split(np.array(answer[key]), [12]) for key in ("predictions", "prediction_se"))

    curves = [result.predict_survival(NEW, TIMES, given=given) for given in (None, 10)]
    assert_allclose(np.ravel([own["survival"] for own in curves]), values[0], rtol=1e-6)
    widening = np.exp(-Z * se[0] / (values[0] * np.log(values[0])))
    assert_allclose(np.ravel([own["lower"] for own in curves]), values[0] ** widening, atol=1e-6)
    assert_allclose(np.ravel([c["upper"] for c in curves]), values[0] ** (1 / widening), atol=1e-6)

    means, horizon = result.predict_restricted_mean(NEW, TIMES[-1]), TIMES[-1]
    assert_allclose(means["mean"], values[1], rtol=1e-6)
    odds = values[1] / (horizon - values[1])
    widening = np.exp(Z * se[1] * horizon / (values[1] * (horizon - values[1])))
    assert_allclose(means["lower"] / (horizon - means["lower"]), odds / widening, rtol=1e-6)
    assert_allclose(means["upper"] / (horizon - means["upper"]), odds * widening, rtol=1e-6)

    assert result.predict_quantile(NEW)["time"].tolist() == answer["median"]


@pytest.mark.parametrize("case", ["plain", "weights", "all"])
def test_martingale_residuals(fit_case, from_r, data, case):
    residuals = fit_case(case).martingale_residuals()
    assert residuals.index.equals(data.index)
    assert_allclose(residuals, from_r[case]["martingale"], atol=1e-7)


@pytest.mark.parametrize("case", ["plain", "weights"])
def test_partial_likelihood(fit_case, from_r, case):
    table = fit_case(case).compare_models(["ph"])
    assert_allclose(table["log_likelihood"], from_r[case]["log_likelihood"], rtol=1e-8)
