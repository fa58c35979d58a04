"""Events that are found at visits, with and without death."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import assert_same, public

import jaxlbs
from jaxlbs import DataError
from jaxlbs.cli import main
from jaxlbs.common import tuning
from jaxlbs.corrections.likelihood import padding

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

COLUMNS = {"time": "found", "event": "ill", "entry": "entry", "event_after": "well"}
DEATH = {"death": ("end", "died")}
NEW = {"x": [0.0], "z": [0]}


def cohort(n=1500, gap=2.0, mortality=1.0, seed=0):
    """Hazards are constant: 0.1 to the illness, 0.05 to death without it and 0.3 after it."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    z = rng.integers(0, 2, n)
    entry = rng.uniform(1, 3, n)
    rates = [0.1 * np.exp(0.7 * x - 0.4 * z), 0.05 * np.exp(0.3 * x), 0.3 * np.exp(0.5 * z)]
    onset, without, after = rng.exponential(1 / np.array(rates))
    death = np.where(onset < without / mortality, onset + after / mortality, without / mortality)
    end = death.clip(max=8.001)
    ill = np.ceil(onset / gap) * gap < end
    well = np.floor(np.minimum(onset, end) / gap) * gap
    times = {"well": well, "found": well + gap * ill, "end": end, "onset": np.minimum(onset, end)}
    flags = {"ill": ill, "died": death == end, "w": x + 0.7 * rng.normal(size=n)}
    return pd.DataFrame({k: entry + v for k, v in times.items()} | flags).assign(
        entry=entry, x=x, z=z
    )


MORTAL = cohort()
IMMORTAL = cohort(mortality=1e-9)


def fit(data=IMMORTAL, covariates="x + z", **options):
    return jaxlbs.fit(data, covariates, **COLUMNS | options)


@pytest.fixture(scope="module")
def with_death():
    return fit(MORTAL, **DEATH)


def weibull(data, r=0.0):
    """β by a plain maximum of the intervals' likelihood, with H linear in log time."""

    def loss(at):
        score = data[["x", "z"]].to_numpy() @ at[:2] + at[2]
        odds = np.exp(score) * data[["entry", "well", "found"]].to_numpy().T ** np.exp(at[3])
        entry, well, found = np.exp(-odds) if r == 0 else (1 + r * odds) ** (-1 / r)
        return -np.log((well - data["ill"] * found) / entry).sum()

    return optimize.minimize(loss, [0, 0, -2, 0]).x[:2]


def test_it_is_near_the_weibull_fit_where_that_holds():
    found = fit()
    assert (np.abs(found.coef - weibull(IMMORTAL)) < found.se / 5).all()
    assert found.naive is found


def test_one_look_is_enough():
    look = IMMORTAL["entry"] + np.linspace(0.5, 7.5, len(IMMORTAL))
    data = IMMORTAL.assign(found=look, ill=IMMORTAL["onset"] < look)
    data["well"] = data["entry"].where(data["ill"], look)
    found = fit(data)
    assert (np.abs(found.coef - weibull(data)) < found.se / 5).all()


def test_proportional_odds_are_near_the_log_logistic_fit():
    rng = np.random.default_rng(1)
    onset = 5 * np.exp((rng.logistic(size=len(IMMORTAL)) - IMMORTAL["x"]) / 2)
    well = np.floor(onset.clip(upper=9))
    data = IMMORTAL.assign(entry=0.0, ill=onset < 9, well=well, found=well + (onset < 9))
    found = fit(data, model="po", entry=None)
    assert (np.abs(found.coef - weibull(data, 1.0)) < found.se / 5).all()


def test_as_the_intervals_shrink_it_comes_to_the_fit_with_exact_times():
    data = cohort(gap=0.01, mortality=1e-9)
    exact = fit(data, time="onset", event_after=None)
    half_exact = data.assign(well=data["well"].where(data["z"] == 0, data["found"]))
    for found in fit(data), fit(half_exact):
        assert (np.abs(found.coef - exact.coef) < exact.se / 10).all()
        np.testing.assert_allclose(found.se, exact.se, rtol=0.02)
    curves = (own.predict_survival(NEW, [4, 7], given=2) for own in (found, exact))
    np.testing.assert_allclose(*(own[["survival", "lower"]] for own in curves), atol=0.015)
    assert_same(fit(data.assign(well=data["onset"]), time="onset"), exact)


def test_each_route_has_its_coefficients_and_the_risks_are_right(with_death):
    truth = {1: [0.7, -0.4], "death": [0.3, 0], "death after": [0, 0.5]}
    assert list(with_death.causes) == list(truth)
    for label, own in with_death.causes.items():
        assert (np.abs(own.coef - truth[label]) < 3 * own.se).all()
    risks = with_death.predict_incidence(NEW, [8], given=3, level=0.997)
    expected = np.array([2, 1]) / 3 * -np.expm1(-0.15 * 5)
    assert list(risks["cause"]) == [1, "death"]
    assert ((risks["lower"] < expected) & (expected < risks["upper"])).all()
    well = with_death.predict_survival(NEW, [8], given=3)["survival"].item()
    assert well + risks["incidence"].sum() == pytest.approx(1)
    ill = with_death.causes["death after"].predict_survival(NEW, [8], given=5, level=0.997)
    assert ill["lower"].item() < np.exp(-0.3 * 3) < ill["upper"].item()


def test_a_standardised_risk_is_the_mean_of_the_subjects_own():
    some = MORTAL.head(200)
    found = fit(some, **DEATH)
    each = found.predict_incidence(some, [8], given=3).groupby("cause", sort=False)["incidence"]
    mean = found.standardised_incidence([8], given=3, population="cohort")
    np.testing.assert_allclose(mean["incidence"], each.mean(), atol=1e-6)


def test_it_matches_the_weibull_illness_death_model_of_paquid():
    columns = {"time": "r", "event": "dementia", "entry": "e", "event_after": "l"}
    found = fit(public("paq1000.csv"), "certif + gender", **columns, death=("t", "death"))
    coef = np.concatenate([own.coef for own in found.causes.values()])
    gaps = coef - [-0.519, -0.123, 0.127, 0.537, -0.208, 0.578]
    assert (np.abs(gaps) < np.array([0.202, 0.16, 0.126, 0.12, 0.232, 0.186]) / 3).all()
    risks = found.predict_incidence({"certif": [0], "gender": [0]}, [90], given=70)
    assert risks["incidence"][0] == pytest.approx(0.417, abs=0.03)


@pytest.mark.slow
def test_a_curve_without_covariates_has_the_true_risk():
    found = fit(MORTAL.assign(far=MORTAL["z"]), (), **DEATH, strata="far")
    risks = found.predict_incidence(None, [8], given=3)
    assert len(risks) == 4
    assert risks["incidence"][0] > risks["incidence"][2]
    assert risks["incidence"][0] == pytest.approx(0.34, abs=0.06)
    assert "incidence" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "death"), [(IMMORTAL, {}), (MORTAL, DEATH)], ids=["alone", "death"]
)
def test_the_default_correction_gives_back_the_fit_before_the_noise(data, death, tmp_path):
    exact = fit(data, **death)
    found = fit(data.assign(x=data["w"]), **death, error_var={"x": 0.49})
    assert "SIMEX over the likelihood" in repr(found)
    assert found.naive.coef["x"] < exact.coef["x"] - 3 * exact.se["x"]
    for label, own in found.causes.items():
        assert (np.abs(own.coef - exact.causes[label].coef) < 2 * own.se).all()
    found.save(tmp_path / "fit")
    asked = {"times": [8], "given": 3, "population": "cohort"}
    risks = jaxlbs.load(tmp_path / "fit").standardised_incidence(**asked)["incidence"]
    np.testing.assert_allclose(risks, exact.standardised_incidence(**asked)["incidence"], atol=0.02)


@pytest.mark.slow
def test_blanks_are_kept():
    found = fit(IMMORTAL.assign(z=IMMORTAL["z"].mask(IMMORTAL.index % 4 == 0)))
    assert (found.n, found.naive.n) == (1500, 1125)
    assert (np.abs(found.coef - fit().coef) < found.se).all()
    assert found.se["x"] < found.naive.se["x"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"event": "why", "event_value": 1, "competing": [2]},
        {"covariates": "w + I(w**2) + z", "error_var": {"w": 0.49}},
        {"error_var": {"x": 0.2}, "error_model": "berkson"},
    ],
    ids=["causes", "a bend", "berkson"],
)
def test_short_intervals_give_the_exact_fit_with_any_law(options):
    data = cohort(600, gap=0.01, mortality=1e-9)
    data["why"] = data["ill"] * (1 + data.index % 2)
    options = options | ({"correction": "likelihood"} if "error_var" in options else {})
    found, exact = fit(data, **options), fit(data, **options, time="onset", event_after=None)
    for label, own in exact.causes.items():
        assert (np.abs(found.causes[label].coef - own.coef) < own.se / 4).all()
        np.testing.assert_allclose(found.causes[label].se, own.se, rtol=0.05)


@pytest.mark.slow
@pytest.mark.card
def test_an_accelerator_gives_the_same_for_a_large_cohort(monkeypatch):
    monkeypatch.setattr(padding, "LEAST_ROWS", 512)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = fit(MORTAL, **DEATH)
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "LINES_AT_ONCE", 1024)
    for label, own in fit(MORTAL, **DEATH).causes.items():
        assert_same(own, expected.causes[label], 1e-6)


def test_order_dates_and_the_clock_change_nothing(with_death):
    times = ["entry", "well", "found", "end"]
    born = pd.Timestamp("2000-01-01")
    dates = {name: born + pd.to_timedelta(MORTAL[name] * 365.25, "D") for name in times}
    dated = MORTAL.assign(born=born, **dates)
    dated["well"] = dated["well"].where(dated["ill"])
    assert_same(fit(dated[::-1], **DEATH, onset="born", time_unit="years"), with_death, 1e-5)
    since = MORTAL.assign(**{name: MORTAL[name] - MORTAL["entry"] for name in times[1:]})
    assert_same(fit(since, **DEATH, time_from_entry=True), with_death, 1e-6)


def test_the_command_fits_and_saves(with_death, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MORTAL.to_csv("d.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in COLUMNS.items()]
    flags += ["--covariates=x+z", "--death=end,died", "--report=r.html", "--save=f"]
    assert main(["fit", "d.csv", *flags]) == 0
    assert "death after" in capsys.readouterr().out
    loaded = jaxlbs.load("f")
    assert_same(loaded.causes["death after"], with_death.causes["death after"], 1e-7)
    risks = (own.predict_incidence(NEW, [8], given=3) for own in (loaded, with_death))
    pd.testing.assert_frame_equal(*(own.drop(columns="cause") for own in risks), rtol=1e-6)


UNDATED = MORTAL.assign(found=MORTAL["found"].mask(MORTAL.index == MORTAL["ill"].argmin()))
UNTIL_THE_END = MORTAL.assign(found=MORTAL["found"].where(MORTAL["ill"], MORTAL["end"]))
ROW = int(MORTAL["ill"].argmax())


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("well", 50, "is after 'found'"),
        ("well", 0.5, "is before entry"),
        ("well", np.nan, "is blank for an event"),
        ("end", MORTAL["well"][ROW], "is before the diagnosis"),
    ],
)
def test_an_impossible_row_is_named(column, value, message):
    data = MORTAL.copy()
    data.loc[ROW, column] = value
    with pytest.raises(DataError, match=f"'{column}' {message}.* row {ROW}"):
        fit(data, **DEATH)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": MORTAL.eval("died = died & ~ill"), **DEATH}, "to death after it has 0 events"),
        ({"data": UNDATED, **DEATH}, "'found' is blank in row"),
        ({"data": UNTIL_THE_END, **DEATH}, "known to be well when they died"),
        ({"event_after": None, **DEATH}, "needs event_after"),
        ({"death": "end"}, "names two columns"),
        ({"periods": {"x": [4]}}, "cannot be used together"),
        ({"error_var": {"x": 0.1}, "correction": "simex"}, "SIMEX needs exact times"),
        ({"error_var": {"x": 0.1}, "correction": "calibration"}, "needs exact times"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(DataError, match=message):
        fit(**changes)


@pytest.mark.parametrize(
    "check", ["test_model", "test_functional_form", "compare_models", "martingale_residuals"]
)
def test_checks_that_need_exact_times_are_refused(with_death, check):
    with pytest.raises(DataError, match="needs the exact times"):
        getattr(with_death, check)()
