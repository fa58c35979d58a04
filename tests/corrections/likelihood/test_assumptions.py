"""The likelihood on cohorts that were not drawn from its own model, and its checks of itself."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA, fit, public

import jaxlbs
from jaxlbs.datasets import channing, whas500

LAWS = {
    "normal": lambda rng, age: rng.normal(size=len(age)),
    "skewed": lambda rng, age: (rng.gamma(2, size=len(age)) - 2) / 2**0.5,
    "very skewed": lambda rng, age: rng.lognormal(0, 0.8, len(age)) / 1.3,
    "bimodal": lambda rng, age: rng.normal(rng.choice([-0.95, 0.95], len(age)), 0.3),
    "bounded": lambda rng, age: rng.uniform(-1.7, 1.7, len(age)),
    "drifting": lambda rng, age: rng.normal(np.sin(age / 8), 0.3 + (age - 40) / 50),
}


def volunteers(law="normal", n=1000, seed=0):
    """Age is the time scale, and β = (-0.6, 0.5). The error of w has a variance of 0.5."""
    rng = np.random.default_rng(seed)
    age, z = rng.uniform(40, 85, n), rng.integers(2, size=n)
    x = LAWS[law](rng, age) + 0.4 * z
    x -= x.mean()
    death = 74 + 10 * np.log(np.exp((age - 74) / 10) + rng.exponential(np.exp(0.6 * x - 0.5 * z)))
    time = np.minimum(death, age + rng.uniform(5, 20, n))
    columns = {"entry": age, "time": time, "event": time == death, "x": x, "z": z}
    return pd.DataFrame(columns).assign(w=x + rng.normal(0, 0.5**0.5, n))


def fitted(data, formula="x + z", **options):
    stated = {"repeats", "validation"} & set(options)
    defaults = {} if stated else {"error_var": {formula.split()[0]: 0.001}}
    return fit(data, formula, correction="likelihood", **defaults | options)


def own_warnings(result):
    return [message for message in result.warnings if message not in result.naive.warnings]


def assert_is_coxs(result, data, warnings=0):
    assert (abs(result.coef - result.naive.coef) < 0.1 * result.naive.se).all()
    times, given = data["time"].quantile([0.3, 0.6, 0.9]), data["entry"].quantile(0.2)
    ours, cox = (
        one.predict_survival(data[:9], times, given=given) for one in (result, result.naive)
    )
    assert_allclose(ours["survival"], cox["survival"], atol=0.005)
    assert len(own_warnings(result)) == warnings


@pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
class TestWithNextToNoError:
    @pytest.mark.parametrize("law", LAWS)
    def test_it_is_coxs_fit_whatever_the_law(self, law):
        result = fitted(data := volunteers(law), variance="sandwich")
        assert_is_coxs(result, data)
        assert_allclose(result.se, result.naive.se, rtol=0.03)
        assert_allclose(result.transformation()["se"], result.naive.transformation()["se"], 0.05)

    def test_it_is_coxs_fit_in_whole_years(self):
        data = volunteers().assign(
            entry=lambda c: c["entry"] // 1, time=lambda c: c["time"] // 1 + 1
        )
        assert_is_coxs(result := fitted(data), data, warnings=1)
        assert "takes times as exact" in own_warnings(result)[0]

    def test_it_is_coxs_fit_of_the_heart_attack_study(self):
        data = whas500().eval("entry = los\ntime = lenfol\nevent = fstat\nx = bmi / 5\nz = age")
        assert_is_coxs(fitted(data := data.query("time > entry")), data)

    def test_it_is_coxs_fit_with_age_at_entry_as_a_term(self):
        data = channing().query("exit > entry").eval("time = exit\nevent = cens\nx = entry / 70")
        assert_is_coxs(fitted(data := data.assign(z=data["sex"] == "Male")), data)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("name", "x", "years"), [("mgus2", "hgb", 12), ("flchain", "log(kappa + lam)", 365.25)]
    )
    def test_it_is_coxs_fit_of_cohorts_on_the_age_scale(self, name, x, years):
        data = public(f"{name}.csv").rename(columns={"lambda": "lam", "death": "event"})
        data = data.eval(f"entry = age\ntime = age + futime / {years}\nx = {x}\nz = sex == 'M'")
        data = data.query("futime > 0").dropna(subset="x")
        assert_is_coxs(fitted(data := data.assign(x=data["x"] / data["x"].std())), data)


@pytest.mark.parametrize("design", ["left-truncated", "weighted"])
def test_curves_count_from_the_first_entry_and_say_so(design):
    result, cox = fitted(data := volunteers(), design=design), fit(data, "x + z")
    with pytest.warns(jaxlbs.FitWarning, match="Nobody is observed before time 40") as caught:
        ours, theirs = (
            one.predict_survival({"x": 0, "z": 0}, [39, 50, 70]) for one in (result, cox)
        )
    assert str(caught[0].message) == str(caught[1].message)
    assert ours["survival"][0] == 1
    assert_allclose(ours["survival"], theirs["survival"], atol=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("law", "parts"), [("normal", 1), ("skewed", None), ("very skewed", 2), ("drifting", None)]
)
def test_it_undoes_noise_whatever_the_law(law, parts):
    data = volunteers(law, 30_000)
    result, truth = fitted(data, "w + z", error_var={"w": 0.5}), fit(data, "x + z")
    assert_allclose(result.coef, truth.coef, atol=0.04)
    assert result.naive.coef["w"] - truth.coef["x"] > 0.15
    assert parts in (None, json.loads(result.to_json())["settings"]["components"])


def test_a_refit_with_no_error_that_is_far_from_the_naive_fit_is_warned_of():
    """Hazards are proportional here, and two estimators of one wrong model need not agree."""
    (message,) = own_warnings(fitted(volunteers(n=1500, seed=1).eval("entry = 0"), model=8))
    assert "Refitted with no error" in message
    assert "compare_models" in message


class TestTheErrorsOwnLaw:
    @staticmethod
    def warned(error, way):
        data, rng = volunteers(), np.random.default_rng(5)
        data = data.assign(**{name: data["x"] + error(rng, data["x"]) for name in ("w", "again")})
        if way == "repeats":
            return own_warnings(fitted(data, "mean + z", repeats={"mean": ["w", "again"]}))
        data["x"] = data["x"].where(data.index % 2 == 0)
        return own_warnings(fitted(data, "w + z", validation={"w": "x"}))

    @pytest.mark.parametrize("way", ["repeats", "validation"])
    @pytest.mark.usefixtures("one_component")
    def test_heavy_tails_are_reported(self, way):
        (found,) = self.warned(lambda rng, x: 0.3 * rng.standard_t(3, len(x)), way)
        assert "heavy tails" in found

    @pytest.mark.parametrize("way", ["repeats", "validation"])
    def test_a_normal_error_is_not(self, way):
        assert not self.warned(lambda rng, x: rng.normal(0, 0.5, len(x)), way)

    @pytest.fixture
    def one_component(self, monkeypatch):
        """The warnings come from the readings alone, and a mixture is slow to compile."""
        monkeypatch.setattr("jaxlbs.corrections.likelihood.searches._MISFIT", np.inf)


def test_an_older_fit_with_delayed_entry_says_that_it_should_be_fitted_again(tmp_path):
    with pytest.warns(jaxlbs.FitWarning, match="should be fitted again"):
        loaded = jaxlbs.load(DATA / "format-1" / "likelihood.jaxlbs")
    assert "true x1: normal, with a mean linear in" in str(loaded)
    loaded.save(tmp_path / "again")
    fitted(volunteers()).save(tmp_path / "new")
    with warnings.catch_warnings(action="ignore"):
        again, new = (jaxlbs.load(tmp_path / name) for name in ("again", "new"))
    assert again.warnings == loaded.warnings
    assert not any("fitted again" in message for message in new.warnings)
