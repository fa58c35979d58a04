"""Each plot draws the fit's own numbers, on the axes that it is given."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from support import COHORT, fit

from jaxlbs import DataError

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")


@pytest.fixture(scope="module")
def corrected():
    return fit(error_var={"x1": 0.09, "x2": 25.0}, draws=32)


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_each_extrapolant_ends_at_its_own_estimate(corrected, ax):
    assert corrected.plot_simex("x2", ax=ax) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(drawn["mean over draws"], corrected.curve["x2"].reset_index())
    for name in ("linear", "quadratic", "cubic", "rational"):
        expected = corrected.with_extrapolant(name).coef["x2"]
        np.testing.assert_allclose(drawn[name][0], [-1, expected])
        through = np.interp(corrected.curve.index, *drawn[name].T)
        np.testing.assert_allclose(through, corrected.curve["x2"], rtol=0.05)
    (interval,) = ax.collections[0].get_segments()
    np.testing.assert_allclose(interval[:, 1], corrected.conf_int().loc["x2"])


def test_coefficients_are_drawn_with_their_intervals(corrected, ax):
    corrected.plot_coefficients(level=0.8, per_sd=True, ax=ax)
    scale = np.array([*COHORT[["x1", "x2"]].std(), 1])  # the third term is binary
    shown = {"naive": corrected.naive, "corrected": corrected}
    for (label, each), bars in zip(shown.items(), ax.collections, strict=True):
        np.testing.assert_allclose(lines(ax)[label][:, 0], each.coef * scale)
        limits = np.array(bars.get_segments())[:, :, 0]
        np.testing.assert_allclose(limits, each.conf_int(0.8) * scale[:, None])


def test_survival_is_crossed_past_the_last_event(corrected, ax):
    naive, new, times = corrected.naive, COHORT[:2], [10, 20, 30, 1e4]
    naive.plot_survival(new, times, labels=["_low", "high"], ax=ax)
    expected = naive.predict_survival(new, times).query("row == 1")[["time", "survival"]]
    np.testing.assert_allclose(lines(ax)["high"], expected[:3])
    assert ax.lines[-1].get_marker() == "x"
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected[3:])
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["_low", "high"]


def test_only_many_times_are_joined_as_steps(corrected, ax):
    for times in ([10, 20], range(10, 30)):
        corrected.naive.plot_survival(COHORT[:1], times, ax=ax)
    few, many = ax.lines
    assert (few.get_linestyle(), many.get_drawstyle()) == ("None", "steps-post")


def test_h_has_a_line_for_each_stratum(ax):
    stratified = fit(covariates=["x1", "x2"], strata="group")
    stratified.plot_transformation([30, 0, 20], ax=ax)
    expected = stratified.transformation([20, 30])["H"].to_numpy().reshape(2, 2)
    for group, heights in enumerate(expected):
        np.testing.assert_allclose(lines(ax)[f"group = {group}"].T, [[20, 30], heights])


def test_stationarity_draws_kaplan_meier_curves(corrected, ax):
    corrected.plot_stationarity(ax=ax)
    residual = stats.CensoredData.right_censored(
        COHORT["time"] - COHORT["entry"], COHORT["event"] == 0
    )
    for label, sample in {"origin to entry": COHORT["entry"], "entry to event": residual}.items():
        at, height = lines(ax)[label][1:].T
        np.testing.assert_allclose(height, stats.ecdf(sample).sf.evaluate(at), atol=1e-12)
    assert "z = -0.46" in ax.get_title()


def test_a_name_is_never_mathematics():
    name = r"$\nonsense{$ cost"
    odd = fit(COHORT.rename(columns={"x1": name}), [name, "x2", "group"])
    pyplot.switch_backend("agg")
    ax = odd.plot_coefficients()
    ax.figure.canvas.draw()  # mathtext would raise here
    pyplot.close(ax.figure)
    assert name in ax.get_yticklabels()[0].get_text().replace(r"\$", "$")


def test_plots_that_cannot_be_drawn_say_why(corrected):
    for call, message in [
        (corrected.naive.plot_simex, "no SIMEX curve"),
        (lambda: corrected.plot_simex("x3"), "no term 'x3'"),
        (fit(design="right-censored").plot_stationarity, "needs entry times"),
        (
            lambda: corrected.naive.plot_survival(COHORT[:2], [9], labels=["a"]),
            "each of the 2 rows",
        ),
    ]:
        with pytest.raises(DataError, match=message):
            call()
    assert not pyplot.get_fignums()


def test_curves_by_group_start_at_one_and_have_their_own_numbers_at_risk():
    rows = COHORT[:24]
    for result, new in (
        (fit(rows, (), "right-censored", strata="group"), None),
        (fit(rows, "group", "right-censored"), {"group": [0, 1]}),
    ):
        ax = result.plot_survival(new, at_risk=True)
        assert [line.get_xydata()[0].tolist() for line in ax.lines] == [[0, 1], [0, 1]]
        assert ax.lines[0].get_drawstyle() == "steps-post"
        numbers = [text for text in ax.texts if text.get_horizontalalignment() == "center"]
        at_zero = [text.get_text() for text in numbers if text.xy[0] == 0]
        assert at_zero == rows.groupby("group").size().astype(str).tolist()
