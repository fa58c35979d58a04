"""Markers that are read at visits."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import assert_same, public

import jaxlbs
from jaxlbs import DataError
from jaxlbs.cli import main
from jaxlbs.common import tuning
from jaxlbs.core.likelihood.derivatives import whole_pass
from jaxlbs.core.likelihood.laws import paths
from jaxlbs.core.likelihood.records import PathParameters, Visits
from jaxlbs.corrections.likelihood import early_readings, histories
from jaxlbs.execution.precision import precision
from jaxlbs.prediction.sources import one_history

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

COLUMNS = {"time": "exit", "event": "died", "entry": "entry", "subject": "id", "visit_time": "age"}


def cohort(n=300, error=0.5, seed=0, skewed=False):
    """With a constant baseline, the hazard along a line has an integral in closed form."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(50, 60, n)
    z = rng.integers(0, 2, n)
    level = 0.3 * z + rng.exponential(size=n) - 1 if skewed else rng.normal(0.3 * z)
    slope = rng.normal(0.1, 0.1, n)
    growth = 1 + rng.exponential(size=n) * 0.7 * slope / (0.08 * np.exp(0.7 * level - 0.5 * z))
    lived = np.where(growth > 0, np.log(np.abs(growth)) / (0.7 * slope), np.inf)
    subjects = pd.DataFrame({"id": np.arange(n), "entry": entry, "z": z, "died": lived < 8})
    subjects = subjects.assign(exit=entry + lived.clip(max=8), level=level, slope=slope)
    visits = subjects.merge(pd.DataFrame({"u": [0.0, 1, 2.5, 4, 6]}), how="cross")
    visits = visits.eval("age = entry + u").query("age < exit").reset_index(drop=True)
    visits["w"] = visits.eval("level + slope * u") + error * rng.normal(size=len(visits))
    visits["drug"] = np.where(visits["u"] > visits["id"] % 5, "on", "off")
    return subjects, visits[["id", "age", "w", "drug"]]


SUBJECTS, VISITS = cohort()
NEW = {"id": [7], "z": [1], "entry": [55.0]}
SO_FAR = pd.DataFrame({"id": 7, "age": [55, 56, 58.0], "w": [0.2, 0.9, 1.1], "drug": "on"})


def fit(subjects=SUBJECTS, visits=VISITS, covariates="w + z", **options):
    return jaxlbs.fit(subjects, covariates, **COLUMNS | options, visits=visits)


@pytest.fixture(scope="module")
def result():
    return fit()


def by_hand(subjects=SUBJECTS, visits=VISITS):
    rows = visits.merge(subjects)
    stop = rows.groupby("id")["age"].shift(-1)
    return rows.assign(stop=stop.fillna(rows["exit"]), died=rows["died"] & stop.isna())


def from_rows(rows, covariates, **options):
    columns = {"entry": "age", "time": "stop", "event": "died", "subject": "id"}
    return jaxlbs.fit(rows, covariates, **columns, **options)


def test_the_naive_fit_and_the_last_path_are_those_of_rows_built_by_hand(result):
    assert_same(result.naive, from_rows(by_hand(), "w + z"))
    carried = fit(covariates="drug + z", path={"drug": "last"})
    assert_same(carried, from_rows(by_hand(), "drug + z"))
    pd.testing.assert_frame_equal(
        carried.predict_survival(NEW, [62], visits=SO_FAR),
        carried.predict_survival(NEW | {"drug": ["on"]}, [62], given=58),
    )


@pytest.mark.slow
def test_an_error_in_a_fixed_covariate_is_corrected_beside_a_last_path():
    error = {"error_var": {"level": 0.1}, "correction": "likelihood"}
    carried = fit(covariates="level + drug", path={"drug": "last"}, **error)
    assert_same(carried, from_rows(by_hand(), "level + drug", **error), 1e-4)


def test_it_finds_the_effect_and_the_spreads_of_a_large_cohort():
    large = fit(*cohort(4000, seed=1))
    assert (np.abs(large.coef - [0.7, -0.5]) < 3 * large.se).all()
    assert large.naive.coef["w"] < 0.7 - 3 * large.se["w"]
    spreads = json.loads(large.to_json())["settings"]["markers"]["w"]
    np.testing.assert_allclose(list(spreads.values()), [0.5, 1, 0.1], rtol=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_skewed_levels_do_not_swell_the_effect(monkeypatch, tmp_path):
    subjects, visits = cohort(12_000, error=0.9, skewed=True)
    found = fit(subjects, visits)
    assert "skew-normal levels" in repr(found)
    assert abs(found.coef["w"] - 0.7) < 2 * found.se["w"]
    np.testing.assert_allclose(histories.spreads(found._state), [[0.9, 1, 0.1]], rtol=0.15)
    found.save(tmp_path / "fit")
    curves = (
        own.predict_survival(NEW, [62], visits=SO_FAR)
        for own in (found, jaxlbs.load(tmp_path / "fit"))
    )
    pd.testing.assert_frame_equal(*curves)
    monkeypatch.setattr(early_readings, "_TOLERATED", np.inf)
    assert fit(subjects, visits).coef["w"] > 0.7 + 3 * found.se["w"]


def test_a_skewed_law_has_its_stated_moments_and_those_given_the_readings(x64):
    """By weighting draws of two markers' levels and slopes."""
    rng = np.random.default_rng(0)
    root = np.tril(rng.normal(0, 0.3, (4, 4)), -1) + np.diag([1, 0.8, 0.3, 0.2])
    skew = np.array([2.0, -1.0])
    at = PathParameters(
        np.zeros((4, 1)), np.zeros((2, 2)), root[np.tril_indices(4)], np.zeros(2), skew
    )
    law = paths.Paths((True, True), (False, False), True, (9, 7))
    indices = law.coefficients(SimpleNamespace(paths=at), None, None)

    u = stats.truncnorm(2, np.inf)
    along = np.append(skew, [0, 0]) / np.sqrt(1 + skew @ skew)
    z = rng.multivariate_normal(np.zeros(4), np.eye(4) - np.outer(along, along), 10**6)
    b = (z + np.outer((u.rvs(len(z), rng) - u.mean()) / u.std(), along)) @ root.T

    def found_and_drawn(readings):
        """Each marker is read at u = 0 and u = 1, or not at all."""
        parts = np.array([[[1, 1], [0, 1], [0, 0], [0, 0], own] for own in np.nan_to_num(readings)])
        is_read = np.isfinite(readings).all()
        sums = np.einsum("mav,mbv->mab", parts, parts)[..., None] * is_read
        found = paths.given_readings(indices, SimpleNamespace(visits=Visits(sums, None)))
        means, weights = (
            np.squeeze(own) for own in zip(*map(found.of_sum, np.eye(4)), strict=True)
        )
        true = np.stack([b[:, :2], b[:, :2] + b[:, 2:]], axis=-1)
        density = np.exp(-np.nansum((readings - true) ** 2, axis=(1, 2)) / 2)
        expected = np.average(b, 0, density)
        np.testing.assert_allclose(means + np.ravel(indices.mean), expected, atol=0.01)
        np.testing.assert_allclose(weights @ weights.T, np.cov(b.T, aweights=density), atol=0.01)
        return found.log_density.item() - np.log(density.mean())

    cases = [np.full((2, 2), np.nan), [[1.5, 2], [-1, 0]], [[-1.5, -1], [1, 0.5]]]
    assert np.ptp([found_and_drawn(np.array(own)) for own in cases]) < 0.01


def test_with_next_to_no_error_it_is_the_fit_to_the_true_paths():
    subjects, visits = cohort(error=0.01)
    rows = subjects.merge(pd.DataFrame({"u": np.arange(0, 8, 0.05)}), how="cross")
    rows = rows.eval("age = entry + u").eval("w = level + slope * (u + 0.025)").query("age < exit")
    exact = from_rows(by_hand(subjects, rows[["id", "age", "w"]]), "w + z")
    assert (np.abs(fit(subjects, visits).coef - exact.coef) < exact.se / 3).all()


def test_it_matches_jm_on_bilirubin():
    visits = public("pbcseq.csv")
    patients = visits.groupby("id", as_index=False)[["futime", "status", "trt"]].first()
    columns = {"time": "futime", "event": "died", "entry": None, "visit_time": "day"}
    patients["died"] = patients["status"] == 2
    found = fit(patients, visits[["id", "day", "bili"]], "log(bili) + trt", **columns)
    assert (np.abs(found.coef - [1.2426, 0.0745]) < np.array([0.0945, 0.181]) / 3).all()
    assert histories.spreads(found._state)["error_sd"].item() == pytest.approx(0.3471, rel=0.02)


def test_order_files_dates_and_readings_after_exit_change_nothing(result, tmp_path):
    late = pd.DataFrame({"id": [0, 1], "age": 99.0, "w": 3.0})
    pd.concat([VISITS, late]).sample(frac=1, random_state=0).to_csv(tmp_path / "v.csv", index=False)
    again = fit(SUBJECTS[::-1], tmp_path / "v.csv")
    assert_same(again, result, 1e-7)
    assert "2 more after exit" in repr(again)

    born = pd.Timestamp("1950-01-01")
    dated = SUBJECTS.assign(born=born)
    for name in "entry", "exit":
        dated[name] = born + pd.to_timedelta(dated[name] * 365.25, "D")
    visits = VISITS.assign(age=born + pd.to_timedelta(VISITS["age"] * 365.25, "D"))
    assert_same(fit(dated, visits, onset="born", time_unit="years"), result, 1e-5)


def test_a_subject_without_a_reading_still_counts(result):
    found = fit(visits=VISITS.query("id >= 10"))
    assert (found.n, found.naive.n) == (300, 290)
    assert "10 subjects with none" in repr(found)


def test_a_prediction_is_the_mean_over_the_paths_given_the_readings(result):
    """By quadrature over the level and the slope, with the fit's own H and law."""
    state = result._state
    subject, _ = one_history(state, NEW, SO_FAR, None)
    ages = np.linspace(55, 62, 141)
    mean, sd = (part[0] for part in histories.likely_path(state, subject, ages))
    ends = sd[[0, -1]]
    share = np.linspace(0, 1, len(ages))
    cross = (4 * sd[70] ** 2 - ends @ ends) / 2  # a line's variance is quadratic in time
    law = stats.multivariate_normal(cov=[[ends[0] ** 2, cross], [cross, ends[1] ** 2]])
    grid = np.stack(np.meshgrid(*(np.linspace(-5, 5, 41) * end for end in ends)), axis=-1)
    paths = mean + grid[..., :1] * (1 - share) + grid[..., 1:] * share
    baseline = np.exp(result.transformation(ages)["H"].to_numpy())
    risk = np.exp(result.coef["w"] * paths + result.coef["z"])
    met = integrate.cumulative_trapezoid(risk, baseline, initial=0)
    alive = np.einsum("ij,ijt->t", law.pdf(grid), np.exp(-met))
    predicted = result.predict_survival(NEW, ages[[100, 140]], visits=SO_FAR)
    np.testing.assert_allclose(predicted["survival"], alive[[100, 140]] / alive[60], atol=0.004)
    assert (predicted.eval("lower < survival < upper")).all()


def test_no_visit_after_given_is_read(result):
    pd.testing.assert_frame_equal(
        result.predict_survival(NEW, [60], given=57, visits=SO_FAR),
        result.predict_survival(NEW, [60], given=57, visits=SO_FAR.head(2)),
    )


def test_the_plot_shows_the_readings(result):
    marker, survival = result.plot_history(NEW, visits=SO_FAR).child_axes
    np.testing.assert_allclose(marker.lines[1].get_ydata(), SO_FAR["w"])
    assert survival.get_ylabel() == "survival"


def test_the_command_fits_saves_and_predicts(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in {"s": SUBJECTS, "v": VISITS, "n": NEW, "p": SO_FAR}.items():
        pd.DataFrame(table).to_csv(f"{name}.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in COLUMNS.items()]
    flags += ["--covariates=w+z", "--visits=v.csv", "--path=w=line", "--report=r.html"]
    assert main(["fit", "s.csv", *flags, "--save=f"]) == 0
    assert "sd of error" in capsys.readouterr().out
    asked = "--predict n.csv --predict-visits p.csv --times 62 --table survival=t.csv"
    assert main(["load", "f", *asked.split(), "--figure=history=h.png"]) == 0
    expected = result.predict_survival(NEW, [62], visits=SO_FAR)[["survival", "lower"]]
    np.testing.assert_allclose(pd.read_csv("t.csv")[expected.columns], expected, rtol=1e-6)
    assert (tmp_path / "h.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_two_causes_share_the_risk_and_the_scale_of_weights_changes_nothing():
    subjects = SUBJECTS.assign(
        why=SUBJECTS["died"] * (1 + SUBJECTS["id"] % 2), site=SUBJECTS["id"] % 3 > 0
    )
    options = {"event": "why", "event_value": 1, "competing": [2], "strata": "site"}
    options |= {"covariates": "w + drug + z", "path": {"drug": "last"}, "model": "po"}
    found = fit(subjects, **options, error_var={"w": 0.25})
    assert "sd of error 0.5," in repr(found)
    new = NEW | {"site": [True]}
    risks = found.predict_incidence(new, [62], visits=SO_FAR)["incidence"]
    alive = found.predict_survival(new, [62], visits=SO_FAR)["survival"].item()
    assert risks.sum() + alive == pytest.approx(1, abs=1e-4)
    assert_same(
        fit(subjects.assign(k=3), **options, error_var={"w": 0.25}, weights="k"), found, 1e-6
    )


@pytest.mark.slow
def test_a_second_marker_without_an_effect_leaves_the_first_alone():
    subjects, visits = cohort(1000, seed=2)
    rng = np.random.default_rng(0)
    visits = visits.assign(other=rng.normal(size=1000)[visits["id"]] + rng.normal(size=len(visits)))
    both = fit(subjects, visits, "w + other + z", path={"other": "level"})
    alone = fit(subjects, visits)
    assert abs(both.coef["other"]) < 3 * both.se["other"]
    assert abs(both.coef["w"] - alone.coef["w"]) < alone.se["w"] / 3
    assert histories.spreads(both._state).loc["other", "error_sd"] == pytest.approx(1, rel=0.05)


@pytest.mark.slow
@pytest.mark.card
def test_an_accelerator_gives_the_same_with_no_loop_over_subjects(monkeypatch):
    with jax.default_device(jax.devices("cpu")[0]):
        expected = fit()
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    assert_same(fit(), expected, 1e-6)
    data = histories.layout_of(expected._state).data
    with precision("float64"):
        traced = jax.jit(whole_pass).trace(expected._state.details.at, data, True)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.while") == 1  # over the turns, each of which fills the card


def filled_in(missed):
    return VISITS.assign(w=VISITS["w"].mask(missed).groupby(VISITS["id"]).ffill())


@pytest.mark.parametrize(
    "readings", [VISITS["w"].round(), VISITS["w"].clip(lower=0.5)], ids=["coarse", "a floor"]
)
def test_new_readings_that_are_often_equal_are_not_taken_for_copies(readings):
    assert (readings.diff() == 0).mean() > 0.25
    assert fit(visits=VISITS.assign(w=readings)).coef["w"] > 0


def test_equal_readings_that_the_user_vouches_for_are_all_used(result):
    vouched = fit(visits=filled_in(VISITS.index % 3 == 0).bfill(), read={"checked": "w"})
    assert f"{len(VISITS):,} readings" in repr(vouched)
    assert vouched.warnings == result.warnings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"visits": VISITS.replace({"id": {3: 1000}})}, "subject 1,?000 .* no row for them"),
        ({"visits": pd.concat([VISITS, VISITS.head(1)])}, "two values of 'w' .* subject 0"),
        ({"visits": VISITS.assign(age=VISITS["age"] * 12)}, "another clock"),
        (
            {"visits": VISITS.assign(age=VISITS["age"].mask(VISITS["id"] == 4))},
            "blank for subject 4",
        ),
        ({"visits": VISITS.groupby("id").head(2)}, "error of 'w' cannot be found"),
        ({"error_var": {"w": 5}}, "error variance of 'w', 5, exceeds its variance"),
        ({"visits": filled_in(VISITS.index % 3 == 0)}, "'w' repeats the subject's last reading"),
        ({"visits": filled_in(VISITS.index % 2 == 0).round({"w": 1})}, "'w' repeats"),
        ({"visits": filled_in(VISITS["id"].duplicated())}, "'w' repeats"),
        ({"subjects": pd.concat([SUBJECTS, SUBJECTS.head(1)])}, "one row for each subject"),
        ({"covariates": "drug"}, "cannot move along a line"),
        ({"covariates": "w * z"}, "one term of its own"),
        ({"covariates": "z"}, "No variable of the formula is in the visits"),
        ({"path": {"w": "curve"}}, "'line', 'level', 'last'"),
        ({"visit_time": None}, "needs its column"),
        ({"correction": "simex"}, "no model of the markers"),
        ({"error_var": {"z": 0.01}}, "other covariates must be exact"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(DataError, match=message):
        fit(**changes)


def test_an_identifier_that_is_typed_differently_is_named():
    subjects = SUBJECTS.assign(id="P" + SUBJECTS["id"].astype(str))
    visits = VISITS.assign(id=("P" + VISITS["id"].astype(str)).replace("P5", "p5"))
    with pytest.raises(DataError, match=r"'p5'.*'P5'"):
        fit(subjects, visits)
