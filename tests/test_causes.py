"""Competing causes, from the column of events to the report."""

import json
import warnings

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, DATA, NOISE, arrays, assert_same, fit, public

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.execution import store
from jaxlbs.prediction.population import Population, sample, sampling
from jaxlbs.prediction.population.setting import Change
from jaxlbs.prediction.predict import new_rows

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
ANSWERS = json.loads((DATA / "causes-answers.json").read_text())
ROWS = COHORT.assign(
    event=COHORT["event"] * (1 + (COHORT.index % 5 < 2)),
    weight=0.5 + COHORT.index * 7 % 11 / 4,
    site=COHORT.index % 2,
    id=COHORT.index,
)
NEW, TIMES = {"x1": [0.5, -1], "x2": 125, "group": 1, "site": [0, 1]}, [12, 20, 30]
SIMEX = {"error_var": {"x1": 0.09}, "draws": 4, "zetas": (0, 1, 2)}


def both(data=ROWS, *arguments, **options):
    return fit(data, *arguments, **({"event_value": 1, "competing": [2]} | options))


@pytest.mark.parametrize(("design", "r"), [("weighted", 0), ("composite", 0), ("weighted", 1)])
def test_any_failure_counts_in_the_risk_sets_and_in_w(design, r):
    found, (entry, time, failed, x) = both(design=design, model=r, weights="weight"), arrays(ROWS)
    model = {"r": r, "design": design, "weights": ROWS["weight"], "failed": failed}
    assert list(found.causes) == [1, 2]
    assert found.causes[1] is found
    for code, own in found.causes.items():
        coef, times, heights = literal.solve(entry, time, ROWS["event"] == code, x, **model)
        assert_allclose(own.coef, coef, atol=1e-8)
        assert_allclose(own.transformation(times)["H"], heights, atol=1e-7)
    any_cause = fit(ROWS.assign(event=failed), design=design, weights="weight")
    assert found.stationarity.z == pytest.approx(any_cause.stationarity.z)


@pytest.mark.parametrize(
    "options",
    [
        SIMEX | {"draws": 3, "noise": NOISE[..., :1]},
        {"error_var": {"x1": 0.09}, "correction": "calibration"},
        {"ties": "efron"},
    ],
    ids=["simex", "calibration", "efron"],
)
def test_under_left_truncation_another_cause_is_as_censoring(options):
    for code, own in both(**options).causes.items():
        assert_same(own, fit(ROWS, event_value=code, **options))


def test_r_on_mgus2():
    data, answer = public("mgus2.csv"), ANSWERS["incidence_mgus2"]
    data = data.assign(
        time=data["ptime"].where(data["pstat"] == 1, data["futime"]),
        event=np.where(data["pstat"] == 1, 1, 2 * data["death"]),
        male=data["sex"] == "M",
    )
    found = both(data, "age + male", "right-censored")
    table = pd.concat(own.table() for own in found.causes.values())
    assert_allclose(table[["coef", "se"]].T, [answer["coef"], answer["se"]], atol=1e-6)
    risks = found.predict_incidence({"age": 60, "male": True}, [60, 120, 240])
    assert_allclose(risks["incidence"], answer["cause_1"] + answer["cause_2"], atol=1e-6)


def test_r_on_pregnancies_with_delayed_entry():
    data, answer = public("abortion.csv"), ANSWERS["incidence_abortion"]
    options = {"time": "exit", "event": "cause", "strata": "group"}
    found = both(data, (), **options, event_value=3, competing=[1, 2])
    risks = found.predict_incidence(times=[10, 20, 43]).query("cause == 3")
    assert_allclose(risks["incidence"], answer["incidence"], atol=1e-7)
    persons, times = new_rows(found._state, None), np.array([10.0, 20, 43])
    errors = [np.linalg.norm(one.failures(times, 0)[1], axis=1) for one in persons]
    assert_allclose(np.ravel(errors), answer["se"], rtol=1e-5)


@pytest.mark.parametrize("ties", [None, "efron"])
def test_without_covariates_it_is_aalen_and_johansens_estimator(ties):
    alive, risks = 1.0, np.zeros(2)
    for t in np.unique(ROWS.query("time <= 30")["time"]):
        at_risk = ROWS[(ROWS["entry"] < t) & (ROWS["time"] >= t)]
        jumps = np.bincount(at_risk["event"] * (at_risk["time"] == t), minlength=3)[1:] / len(
            at_risk
        )
        alive, risks = alive * (1 - jumps.sum()), risks + alive * jumps
    found = both(ROWS, (), ties=ties)
    assert_allclose(found.predict_incidence(times=[30])["incidence"], risks)
    assert_allclose(found.predict_survival(times=[30])["survival"], alive)


@pytest.mark.parametrize("given", [None, 10])
@pytest.mark.parametrize("options", [SIMEX, {"model": "po", "design": "weighted"}], ids=str)
def test_the_incidences_and_the_survival_add_up_to_one(options, given):
    found = both(**options)
    for risks, survival in [
        (
            found.predict_incidence(NEW, TIMES, given=given),
            found.predict_survival(NEW, TIMES, given=given),
        ),
        (
            found.standardised_incidence(TIMES, given=given),
            found.standardised_survival(TIMES, given=given),
        ),
    ]:
        assert (survival["cause"] == "any").all()
        total = risks.groupby(risks.columns.intersection(["row", "time"]).tolist())[
            "incidence"
        ].sum()
        assert_allclose(total + survival["survival"].to_numpy(), 1)
        assert risks.eval("0 <= lower < incidence < upper <= 1").all()


def test_survival_and_its_summaries_are_from_all_causes():
    found, times = both(), np.unique(ROWS.query("event > 0")["time"])
    fits = (fit(ROWS, event_value=j, read={"checked": "event"}) for j in (1, 2))
    alone = [one.predict_survival(NEW, times)["survival"] for one in fits]
    curves = (alone[0] * alone[1]).to_numpy().reshape(2, -1)
    assert_allclose(found.predict_survival(NEW, times)["survival"], curves.ravel(), atol=1e-12)
    path = found.predict_survival(
        {"x1": 0.5, "x2": 125, "group": 1, "from": [0, 15]}, times, path="from"
    )
    assert_allclose(path["survival"], curves[0], atol=1e-12)
    assert_allclose(found.predict_quantile(NEW)["time"], times[np.argmax(curves <= 0.5, axis=1)])
    widths, means = np.diff(times.clip(max=25)), found.predict_restricted_mean(NEW, 25)
    assert_allclose(means["mean"], times[0] + curves[:, :-1] @ widths)
    assert means.eval("lower < mean < upper").all()
    with pytest.warns(jaxlbs.FitWarning, match="the fit of one cause.*predict_incidence"):
        assert_allclose(found.causes[2].predict_survival(NEW, times)["survival"], alone[1])
    with pytest.raises(jaxlbs.DataError, match="needs every cause"):
        found.causes[2].predict_incidence(NEW)


def test_with_one_cause_the_incidence_is_one_less_the_survival(plain):
    risks, survival = plain.predict_incidence(NEW, TIMES), plain.predict_survival(NEW, TIMES)
    assert_allclose(risks[["incidence", "lower"]], 1 - survival[["survival", "upper"]])


@pytest.mark.parametrize(
    ("covariates", "options", "since"),
    [
        ("x1 + group", {"design": "weighted", "strata": "site"}, -1.0),
        ("x1 + group", {"design": "composite", "model": "po"}, 10.0),
        ("x1 + group", {"reliability": {"x1": 0.8}, "draws": 2, "zetas": (0, 1, 2)}, 10.0),
        ((), {}, 10.0),
    ],
    ids=["weighted", "odds", "simex", "no covariates"],
)
@pytest.mark.slow
def test_influences_match_a_change_of_weights(covariates, options, since):
    change, times = np.random.default_rng(0).normal(size=len(ROWS)), np.array([15.0, 25])

    def at(step):
        data = ROWS.assign(weight=ROWS["weight"] * np.exp(step * change))
        state = both(data, covariates, weights="weight", **options)._state
        whole = Population(state, Change({"x1": 0.5} if covariates else None), since)
        parts = [
            own.failures(times, cause)
            for own in (whole, [*new_rows(state, NEW, None if since < 0 else since, False)][1])
            for cause in (0, 1, None)
        ]
        values, influence = map(np.concatenate, zip(*parts, strict=True))
        return values, influence @ change[state.cohort.rows]

    assert_allclose(at(0)[1], (at(1e-4)[0] - at(-1e-4)[0]) / 2e-4, rtol=1e-4, atol=1e-7)


def test_a_large_cohorts_merged_steps_change_next_to_nothing(monkeypatch):
    data = jaxlbs.simulate(600).eval("event = event * (1 + (x2 > 0.3 * x1))")
    found = both(data, "x1", "composite")
    exact = found.standardised_incidence([0.8, 1.2]).iloc[:, 2:5]
    monkeypatch.setattr(sampling, "_MOST_CELLS", 600 * 100)
    monkeypatch.setattr(sample, "_MOST_CELLS", 0)
    merged = found.standardised_incidence([0.8, 1.2]).iloc[:, 2:5]
    assert 0 < (merged - exact).abs().max(axis=None) < 1e-3


def test_cutting_follow_up_into_rows_changes_nothing():
    middle = (ROWS["entry"] + ROWS["time"]) / 2
    cut = pd.concat([ROWS.assign(time=middle, event=0), ROWS.assign(entry=middle)])
    risks = (own.predict_incidence(NEW, TIMES) for own in (both(cut, subject="id"), both()))
    pd.testing.assert_frame_equal(*risks)


def test_causes_may_be_labels():
    names = np.array(["alive", "cancer", "other"])[ROWS["event"]]
    found = both(ROWS.assign(event=names), event_value="Cancer", competing="other")
    assert_same(found.causes["other"], both().causes[2])
    assert found.predict_incidence(NEW, [20])["cause"].tolist() == ["cancer", "other"] * 2
    assert_same(both(event_value=None), found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"competing": [3]}, "competing cause 3 is not in column 'event'"),
        ({"competing": [2, 1]}, "1 would be both the event and a competing cause"),
        ({"competing": [2, "2"]}, "names 2 twice"),
        ({"event": None, "event_value": None}, "competing=.* needs the column"),
        (
            {"data": ROWS.eval("event = event + (id == 5)"), "competing": [2, 3]},
            "events of cause 3 .* merge",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxlbs.DataError, match=message):
        both(**options)


def test_a_fit_without_the_option_points_to_it():
    for options in ({"design": "weighted"}, {"covariates": ()}):
        with pytest.raises(jaxlbs.DataError, match="competing="):
            fit(ROWS, event_value=1, **options)
    found = fit(ROWS, event_value=1)
    for risk in (lambda: found.predict_survival(NEW), found.standardised_survival):
        with pytest.raises(jaxlbs.DataError, match="Is event = 2 a competing cause.*competing="):
            risk()
    assert "Is event = 2 a competing cause" in found.to_html()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        both(design="weighted").predict_incidence(NEW, TIMES)


@pytest.mark.parametrize("model", ["ph", "po"])
@pytest.mark.slow
def test_the_causes_share_their_programs(monkeypatch, model):
    data, keys, slot = jaxlbs.simulate(170), [], store._slot
    data["event"] *= 1 + (data.index % 4 == 0)
    monkeypatch.setattr(store, "_slot", lambda *key: keys.append(key) or slot(*key))
    both(data, "w1", model=model, **SIMEX | {"error_var": {"w1": 0.5}})
    assert set(keys[: len(keys) // 2]) == set(keys[len(keys) // 2 :])


def test_it_is_saved_and_goes_on_for_every_cause(tmp_path):
    few = both(**SIMEX | {"draws": 2}, checkpoint=tmp_path / "run")
    few.save(tmp_path / "fit")
    expected = both(**SIMEX)
    for found in (
        jaxlbs.load(tmp_path / "fit").with_draws(4),
        both(**SIMEX, checkpoint=tmp_path / "run"),
    ):
        for own, other in (found, expected), (found.naive, expected.naive):
            pd.testing.assert_frame_equal(own.predict_incidence(NEW), other.predict_incidence(NEW))
    assert_same(
        expected.with_extrapolant("linear").causes[2], both(**SIMEX, extrapolant="linear").causes[2]
    )


def test_the_reports_show_every_cause(tmp_path, capsys):
    found = both()
    lines = [line.split()[:3] for line in str(found).splitlines() if line.startswith("x1")]
    assert lines == [["x1", str(j), f"{own.coef['x1']:.6f}"] for j, own in found.causes.items()]
    assert "Cumulative incidence" in found.to_html()
    assert "incidence" in str(both(ROWS, ()))
    ax = found.plot_incidence(NEW, labels=["a", "b"], at_risk=True)
    assert ax.get_legend_handles_labels()[1] == [f"{r}, cause {j}" for r in "ab" for j in (1, 2)]

    ROWS.to_csv(tmp_path / "rows.csv")
    pd.DataFrame(NEW).to_csv(tmp_path / "new.csv")
    flags = "--covariates x1+x2+group --time time --event event --entry entry --competing 2 --json"
    flags += " --ties breslow --standardise --given 10 --times 20,30"
    files = [
        f"--predict={tmp_path}/new.csv",
        f"--report={tmp_path}/page",
        f"--table=causes={tmp_path}/t",
    ]
    assert main(["fit", str(tmp_path / "rows.csv"), *flags.split(), *files]) == 0
    content = json.loads(capsys.readouterr().out)
    assert content["causes"]["2"]["coef"] == pytest.approx(found.causes[2].coef.to_dict())
    for key, table in {
        "incidence": found.predict_incidence(NEW, [20, 30], given=10),
        "standardised": found.standardised_survival([20, 30], given=10),
        "standardised_incidence": found.standardised_incidence([20, 30], given=10),
    }.items():
        pd.testing.assert_frame_equal(pd.DataFrame(content[key]), table, check_dtype=False)
    assert pd.read_csv(tmp_path / "t")["cause"].tolist() == [1, 1, 1, 2, 2, 2]


@pytest.mark.slow
class TestTheLikelihood:
    @pytest.fixture
    def cohort(self):
        rng = np.random.default_rng(0)
        x, entry = rng.normal(size=12_000), rng.uniform(0, 1.5, 12_000)
        ends = np.sqrt(rng.exponential(np.exp(np.outer([-0.5, -1.0], x))))
        data = pd.DataFrame(
            {"x": x, "entry": entry, "time": ends.min(0), "event": 1 + ends.argmin(0)}
        )
        data = data.query("time > entry")[:4000]
        return data.assign(w=data["x"] + rng.normal(0, 0.5**0.5, len(data)))

    def test_with_next_to_no_error_each_cause_is_coxs(self, cohort):
        found = both(
            cohort, "x", error_var={"x": 1e-6}, correction="likelihood", variance="sandwich"
        )
        for own in found.causes.values():
            assert_same(own, own.naive, 1e-3)
        risks = (
            own.predict_incidence({"x": 1}, [0.5, 1]).iloc[:, 3:6] for own in (found, found.naive)
        )
        assert_allclose(*risks, atol=1e-4)

    def test_the_causes_together_undo_the_error_in_either_order(self, cohort, tmp_path):
        error = {"error_var": {"w": 0.5}, "correction": "likelihood"}
        found, true = both(cohort, "w", **error), both(cohort, "x")
        swapped = both(cohort, "w", **error, event_value=2, competing=[1])
        found.save(tmp_path / "fit")
        for code, own in jaxlbs.load(tmp_path / "fit").causes.items():
            assert abs(own.coef["w"] - true.causes[code].coef["x"]) < 2 * own.se["w"]
            assert_same(own, swapped.causes[code], 1e-3)
