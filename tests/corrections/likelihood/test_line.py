"""SIMEX over the likelihood."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlbs
from jaxlbs import core, corrections
from jaxlbs.common import tuning
from jaxlbs.core.likelihood import search
from jaxlbs.corrections.likelihood import fitted, searches
from jaxlbs.corrections.likelihood_simex import refits
from jaxlbs.corrections.simex.pseudo_data import balanced
from jaxlbs.execution.precision import precision

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ROW = np.arange(240)
COHORT = jaxlbs.simulate(240, error_var=0.25, seed=1).assign(weight=1.0)
AGAIN = COHORT["x1"] + np.random.default_rng(0).normal(0, 0.5, 240)
COHORT = COHORT.assign(
    again=AGAIN.where(ROW % 2 == 0),
    true=COHORT["x1"].where(ROW % 3 == 0),
    seen=COHORT["x2"].where(ROW % 5 > 0),
    cause=COHORT["event"] * (1 + (ROW % 3 == 0)),
)
COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
ERROR = {"error_var": {"w1": 0.25, "w2": 0.25}}
ONE = {"error_var": {"w1": 0.25}}
NEW = {"w1": [0.0, -1.0], "w2": 0.5, "x2": 0.5, "seen": 0.5}


def fit(data=COHORT, covariates="w1 + w2", **options):
    return jaxlbs.fit(data, covariates, **COLUMNS | {"correction": "likelihood-simex"} | options)


def numbers(result):
    predicted = result.predict_survival(NEW, [0.5, 0.9])[["survival", "lower", "upper"]]
    return np.append(result.table(), predicted)


@pytest.fixture(scope="module")
def result():
    return fit(**ERROR, draws=12)


@pytest.fixture
def exact_searches(monkeypatch):
    """Finite differences need searches that go on to the end."""
    exact = search.Stop(np.array(True), np.array(1e-12), np.array(1e-7))
    monkeypatch.setattr(search, "for_a_draw", lambda start: exact)


def test_six_balanced_draws_have_the_moments_of_the_normal_law():
    drawn = np.asarray(core.balanced_draws(jax.random.key(0), np.arange(12), (500, 2)), float)
    assert_allclose(drawn[::2], -drawn[1::2])
    for power, moment in enumerate([0, 1, 0, 3, 0], 1):
        assert_allclose((drawn**power).reshape(2, 6, -1).mean(axis=1), moment, atol=1e-6)
    assert np.abs(drawn.mean(axis=1)).max() < 0.15
    assert abs(np.mean(drawn[..., 0] ** 2 * drawn[..., 1] ** 2) - 1) < 0.15
    assert (drawn[:6] != drawn[6:]).any()


def test_the_line_goes_from_the_likelihood_through_its_refits(result):
    assert_allclose(result.curve.loc[0], fit(**ERROR, correction="likelihood").coef, rtol=1e-12)
    assert_allclose(result.coef, 2 * result.curve.loc[0] - result.curve.loc[1])

    # Fits from afresh have their own units and anchor, so they agree only roughly.
    rows = COHORT.loc[result.problem.rows]
    doubled = {"error_var": {"w1": 0.5, "w2": 0.5}, "correction": "likelihood"}
    noisier = (rows[["w1", "w2"]] + 0.5 * draw for draw in balanced(0, np.arange(12), 240, 2))
    literal = np.mean([fit(rows.assign(**draw), **doubled).coef for draw in noisier], axis=0)
    assert_allclose(result.curve.loc[1], literal, atol=0.1 * result.se.min())


def test_by_default_draws_go_on_until_their_error_is_small(monkeypatch):
    default = fit(**ERROR, correction="auto")
    assert "SIMEX over the likelihood, 24 draws" in str(default)
    assert (default.table()["mc_error"] < default.se / 10).all()
    monkeypatch.setattr("jaxlbs.corrections.simex.ENOUGH", 0.03)
    longer = fit(**ERROR)
    assert longer.solver.replicates > default.solver.replicates
    assert_allclose(longer.table(), default.with_draws(longer.solver.replicates - 1).table())


def test_one_draw_with_huge_influences_brings_more_draws(monkeypatch):
    def replicate(run, level, start, number, frame, solve=refits._replicate):
        status, passes, found = solve(run, level, start, number, frame)
        multiple = -30 if number == 1 else 1
        return status, passes, found._replace(influence=multiple * np.asarray(found.influence))

    assert fit(**ONE).solver.replicates < 48
    monkeypatch.setattr(refits, "_replicate", replicate)
    assert fit(**ONE).solver.replicates > 48


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    each = [fit(**ERROR, draws=12, seed=seed).table() for seed in range(12)]
    spread = np.std([table["coef"] for table in each], axis=0, ddof=1)
    stated = np.sqrt(np.mean([table["mc_error"] ** 2 for table in each], axis=0))
    assert_allclose(np.log(stated), np.log(spread), atol=np.log(2))


def test_with_next_to_no_error_it_is_coxs_fit():
    found = fit(error_var={"w1": 1e-8, "w2": 0}, draws=2)
    assert_allclose(found.coef, found.naive.coef, rtol=1e-4)
    curves = [one.predict_survival(NEW, [0.5, 0.9])["survival"] for one in (found, found.naive)]
    assert_allclose(*curves, atol=1e-3)


def test_added_draws_a_checkpoint_and_a_saved_fit_give_one_runs_numbers(result, tmp_path):
    few = fit(**ERROR, draws=5, checkpoint=tmp_path / "run")
    assert np.isfinite(few.table()["mc_error"]).all()
    few.save(tmp_path / "fit")
    loaded = jaxlbs.load(tmp_path / "fit")
    assert_allclose(numbers(loaded), numbers(few), rtol=1e-12)
    assert str(loaded) == str(few)
    for more in loaded.with_draws(12), fit(**ERROR, draws=12, checkpoint=tmp_path / "run"):
        assert_allclose(numbers(more), numbers(result), rtol=1e-9)
    assert_allclose(numbers(fit(**ERROR, checkpoint=tmp_path / "run")), numbers(fit(**ERROR)), 1e-9)
    with pytest.raises(jaxlbs.DataError, match="differs in 'correction'"):
        fit(**ERROR, correction="simex", zetas=(0, 1), checkpoint=tmp_path / "run")


def test_a_draw_that_fails_is_counted_and_left_out(monkeypatch):
    def replicate(*given, solve=refits._replicate):
        status, passes, found = solve(*given)
        calls.append(None)
        if len(calls) <= 2:
            return status, passes, found
        return (
            0 * status + core.Status.NOT_FINITE,
            passes,
            jax.tree.map(lambda x: x * np.nan, found),
        )

    calls = []
    expected = fit(**ERROR, draws=2)
    monkeypatch.setattr(refits, "_replicate", replicate)
    monkeypatch.setattr(refits, "cores", lambda: 1)
    found = fit(**ERROR, draws=4)
    assert found.solver.failed == 2
    assert any("2 of 5" in warning for warning in found.warnings)
    assert_allclose(numbers(found), numbers(expected))


def test_another_extrapolant_gets_the_zetas_that_it_needs_and_keeps_the_curves_level():
    bent = fit(**ERROR, draws=6, extrapolant="quadratic")
    assert list(bent.curve.index) == [0, 0.5, 1, 1.5, 2]
    assert_allclose(bent.with_extrapolant("auto").coef, bent.with_extrapolant("linear").coef)
    assert bent.plot_simex().get_xlabel() == "added error ζ"
    far = bent.with_extrapolant(lambda zetas, values: 2 * values[0])
    middle = COHORT[["w1", "w2"]].median().to_frame().T
    assert_allclose(*(one.predict_survival(middle, [0.9])["survival"] for one in (far, bent)))


@pytest.mark.usefixtures("exact_searches")
def test_influences_on_beta_and_on_h_are_slopes_in_the_weights():
    options = ERROR | {"draws": 6, "variance": "sandwich", "weights": "weight"}
    found = fit(**options)
    moved = [fit(COHORT.assign(weight=1 + step * (ROW < 40)), **options) for step in (0.02, -0.02)]
    slope = (moved[0].coef - moved[1].coef) / 0.04
    assert_allclose(found.influence_residuals()[:40].sum(), slope, atol=0.05 * found.se.min())
    heights = [jaxlbs.corrections.of(f._state).baseline(f._state, None) for f in (found, *moved)]
    on_heights = heights[0].influence[found._state.cohort.rows < 40].sum(axis=0)
    se = np.linalg.norm(heights[0].influence, axis=0)
    assert_allclose(on_heights / se, (heights[1].values - heights[2].values) / 0.04 / se, atol=0.05)


def test_the_report_says_when_the_likelihood_alone_would_have_misled(result):
    assert "no sign that the likelihood alone would have misled" in str(result)
    large = jaxlbs.simulate(3000, error_var=1.0, seed=2)
    found = fit(large, error_var={"w1": 1.0}, covariates="w1 + x2", draws=6)
    assert "the likelihood alone would have misled: w1 would be" in " ".join(str(found).split())
    true = fit(large, "x1 + x2", correction="auto").coef.iloc[0]
    assert abs(found.coef["w1"] - true) < abs(found.curve["w1"][0] - true)


def test_a_weak_effect_that_bends_gets_a_normal_law_and_its_answer_from_before_the_noise():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 0.5**0.5, 4000)
    time = rng.exponential(np.exp(-0.25 * x - 1.2 * np.exp(-3 * x)))
    data = pd.DataFrame(
        {"w1": x, "w2": rng.normal(size=4000), "time": time, "entry": 0, "event": 1}
    )
    before = fit(data, correction="auto")
    noise = rng.normal(0, 0.5**0.5, 4000)
    error = {"error_var": {"w1": 0.5, "w2": 0}, "draws": 2}
    both = [fit(data.assign(w1=x + sign * noise), **error) for sign in (1, -1)]
    assert "true w1, w2: normal," in str(both[0])
    assert abs(np.mean([one.coef["w1"] for one in both]) - before.coef["w1"]) < before.se["w1"] / 2


def test_exits_at_time_zero_are_taken_as_the_earliest():
    early = COHORT["time"] < COHORT["time"].quantile(0.05)
    data = COHORT.assign(time=COHORT["time"].mask(early, 0))
    found = fit(data, entry=None, error_var={"w1": 1e-8, "w2": 0}, draws=2, ties="breslow")
    assert_allclose(found.coef, found.naive.coef, rtol=1e-4)
    curves = [one.predict_survival(NEW, [0, 0.9])["survival"] for one in (found, found.naive)]
    assert_allclose(*curves, atol=2e-3)


class TestTheDefaultGivesWay:
    def test_to_simex_where_times_are_coarse(self):
        coarse = COHORT.assign(time=np.ceil(COHORT["time"] * 2) / 2)
        found = fit(coarse, **ERROR, correction="auto")
        assert "takes times as exact" in " ".join(str(found).split())
        assert_allclose(found.table(), fit(coarse, **ERROR, correction="simex").table())
        assert any("as exact" in warning for warning in fit(coarse, **ERROR, draws=2).warnings)

    def test_to_simex_where_the_likelihood_has_no_maximum(self, monkeypatch):
        def fails(self, start, search=searches.Searches.search):
            return search(self, start)._replace(status=core.Status.NOT_CONVERGED)

        monkeypatch.setattr(searches.Searches, "search", fails)
        monkeypatch.setattr(searches.Searches, "with_mixture", lambda self, start, best: best)
        assert "has no maximum" in " ".join(str(fit(**ERROR, correction="auto")).split())
        with pytest.raises(fitted.NoMaximum):
            fit(**ERROR)

    def test_to_the_likelihood_where_there_is_no_error_to_add_to(self):
        with pytest.raises(jaxlbs.DataError, match=r"there is none.*'likelihood'"):
            fit(**ERROR, error_model="berkson")


@pytest.mark.slow
@pytest.mark.usefixtures("exact_searches")
@pytest.mark.parametrize("covariates", ["w1 + w2", "w1 + I(w1**2) + w2"])
def test_the_slope_in_the_error_moves_the_pseudo_errors_too(covariates):
    def at(variance):
        cov = pd.DataFrame([[variance, 0], [0, 0.25]], ["w1", "w2"], ["w1", "w2"])
        return fit(covariates=covariates, error_cov=cov, draws=4)

    slope = (at(0.26).coef - at(0.24).coef) / 0.02
    assert_allclose(at(0.25).error_derivative()["w1"], slope, rtol=0.02, atol=0.005)


@pytest.mark.slow
def test_the_twin_in_the_core_gives_the_fit_and_its_slope(result):
    p = result.problem

    def coef(multiple):
        error = p.error._replace(cov=multiple * p.error.cov)
        twin = core.likelihood_simex(p.r, p.spline_design, p.x, error, **p.settings)
        return twin.coef[0], twin

    with precision("float64"):
        slope, twin = jax.grad(coef, has_aux=True)(1.0)
    assert not twin.failed.any()
    assert_allclose(twin.curve, result.curve, atol=0.005 * result.se.min())
    assert_allclose(slope, 0.25 * result.error_derivative().loc["w1"].sum(), rtol=0.03)
    rows = COHORT.loc[p.rows]
    failed = rows["event"].to_numpy(bool)
    heights = result.transformation(rows["time"][failed])["H"] + p.centre @ result.coef
    assert_allclose(np.asarray(twin.transformation)[failed], heights, atol=0.01)


@pytest.mark.slow
@pytest.mark.card
@pytest.mark.parametrize("many", [2, 200], ids=["side by side", "in turn"])
def test_draws_on_an_accelerator_are_those_of_a_cpu(monkeypatch, many):
    with jax.default_device(jax.devices("cpu")[0]):
        expected = numbers(fit(**ERROR, draws=6))
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "MANY_SEARCHES", many)
    monkeypatch.setattr(tuning, "LINES_AT_ONCE", 2**14)
    assert_allclose(numbers(fit(**ERROR, draws=6)), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    options = ERROR | {"draws": 2}
    resampled = fit(**options, variance="bootstrap", resamples=60)
    assert_allclose(resampled.coef, fit(**options).coef)
    assert_allclose(resampled.se, fit(**options, variance="sandwich").se, rtol=0.35)


KINDS = {
    "odds, length bias": ONE | {"model": "po", "sampling": "length-biased"},
    "repeats": {"repeats": {"w1": ["w1", "again"]}},
    "linear": {"validation": {"w1": "true"}, "error_model": "linear"},
    "blanks": ONE | {"covariates": "w1 + seen"},
    "periods": ONE | {"periods": {"w1": [0.9]}},
    "causes": ONE | {"event": "cause", "event_value": 1, "competing": [2]},
    "beside Berkson's": ERROR | {"covariates": "w1 + w2", "error_model": {"w2": "berkson"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_where_its_model_holds_it_stays_near_the_likelihood(kind, tmp_path):
    by = functools.partial(fit, **{"covariates": "w1 + x2"} | KINDS[kind])
    found, alone = by(correction="auto"), by(correction="likelihood")
    assert "SIMEX over the likelihood" in found.to_html()
    assert not found.solver.failed
    found.save(tmp_path / "fit")
    found = jaxlbs.load(tmp_path / "fit").with_draws(48)
    for cause, other in zip(found.causes.values(), alone.causes.values(), strict=True):
        assert_allclose(cause.curve.loc[0], other.coef, atol=1e-8)
        assert_allclose(cause.coef, other.coef, atol=other.se.max())
        assert_allclose(cause.se, other.se, rtol=0.35)
    predictions = [lambda one: one.predict_survival(NEW, [0.9], given=0.3)]
    if "Berkson" not in kind:
        predictions.append(lambda one: one.predict_survival(NEW, [0.9], measured=True))
        predictions.append(lambda one: one.standardised_survival([0.9], population="source"))
    for predict in predictions:
        assert_allclose(*(predict(one)[["lower", "upper"]] for one in (found, alone)), atol=0.08)


def start_stop_rows():
    """A treatment that begins at the time 0.8 in half of the subjects, and does nothing."""
    data = COHORT.assign(id=ROW)
    cut = (data["entry"] < 0.8) & (data["time"] > 0.8) & (ROW % 2 == 0)
    before = data.assign(time=data["time"].mask(cut, 0.8), event=data["event"] * ~cut, treated=0)
    return pd.concat([before, data[cut].assign(entry=0.8, treated=1)], ignore_index=True)


@pytest.mark.slow
def test_start_stop_rows_share_their_subjects_true_value():
    rows = start_stop_rows()
    options = {"covariates": "w1 * treated + x2", "subject": "id"}
    exact = fit(rows, **options, error_var={"w1": 1e-6}, draws=2)
    assert_allclose(exact.coef, exact.naive.coef, atol=1e-3)
    found = fit(rows, **options, **ONE, correction="auto")
    assert "SIMEX over the likelihood" in str(found)
    uncut = fit(covariates="w1 + x2", **ONE)
    assert_allclose(found.coef[["w1", "x2"]], uncut.coef, atol=uncut.se.max() / 2)
    path = {"from": [0, 0.8], "treated": [0, 1], "w1": 0, "x2": 0}
    assert found.predict_survival(path, [0.9], path="from")["survival"].between(0, 1).all()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_an_error_that_follows_the_level_is_modelled():
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, 3000)
    data = pd.DataFrame({"time": rng.exponential(np.exp(-0.8 * x)), "event": 1, "entry": 0, "x": x})
    true = fit(data, "x", correction="auto").coef["x"]
    errors = 0.45 * x * rng.normal(size=(2, 3000))
    read = [data.assign(first=x + s * errors[0], second=x + s * errors[1]) for s in (1, -1)]
    by = functools.partial(fit, covariates="w", repeats={"w": ["first", "second"]})
    both = [by(one, draws=6) for one in read]
    assert "the error of w follows its level" in str(both[0])
    assert_allclose(np.mean([one.coef["w"] for one in both]), true, rtol=0.04)

    # Among those with one reading, the curve is the survival that was seen.
    near = read[0].query("3.3 < (first + second) / 2 < 3.7")
    new = {"first": [3.5], "second": [3.5]}
    predicted = both[0].predict_survival(new, [0.1], measured=True)["survival"]
    assert_allclose(predicted, np.mean(near["time"] > 0.1), atol=0.07)
    with pytest.raises(jaxlbs.DataError, match="size does not follow"):
        _ = both[0].problem.settings
    other = by(read[0], correction="calibration")
    assert any("takes it to be constant" in warning for warning in other.warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_shape_of_such_an_error_counts_in_the_standard_errors():
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, 600)
    first, second = x + np.hypot(0.3, 0.4 * x) * rng.normal(size=(2, 600))
    data = pd.DataFrame({"time": rng.exponential(np.exp(-0.8 * x)), "event": 1, "entry": 0})
    data = data.assign(first=first, second=np.where(np.arange(600) % 2, second, np.nan))
    state = fit(data, "w", repeats={"w": ["first", "second"]}, draws=2)._state
    error = state.cohort.additive
    curve = error.by_level["w"]

    def coef(change):
        moved = dataclasses.replace(curve, floor=np.sqrt(curve.floor**2 + change))
        additive = dataclasses.replace(error, by_level={"w": moved})
        cohort = dataclasses.replace(state.cohort, additive=additive)
        return corrections.fit(cohort, state.options).estimate.coef[0]

    slope = state.estimate.error_slope[0, 1 + curve.place]
    assert_allclose(slope, (coef(0.005) - coef(-0.005)) / 0.01, rtol=0.05)
    assert error.shift.influence[:, curve.place].any()
