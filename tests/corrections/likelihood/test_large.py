"""A large cohort's paths, held to those of a small one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlbs
from jaxlbs.corrections.likelihood import chunks, closed_form, padding

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning"),
    pytest.mark.usefixtures("optimised"),
]

N = 17_000
RNG = np.random.default_rng(0)
Z = RNG.integers(2, size=N)
X = RNG.gamma(3, 0.6, N) + 0.4 * Z
FAILURE = RNG.exponential(30 * np.exp(-0.6 * X - 0.4 * Z))
COHORT = pd.DataFrame({"time": FAILURE.clip(max=5), "event": FAILURE < 5, "x": X, "z": Z}).assign(
    w=X + RNG.normal(0, 0.6, N),
    again=np.where(np.arange(N) % 10, np.nan, X + RNG.normal(0, 0.6, N)),
    seen=np.where(np.arange(N) % 7, Z, np.nan),
)
REPEATS = {"repeats": {"m": ["w", "again"]}}


def fit(covariates="m + z", **options):
    return jaxlbs.fit(COHORT, covariates, time="time", event="event", **options)


def in_standard_errors(one, other):
    return ((one.coef - other.coef) / other.se).abs().max()


@pytest.mark.parametrize(
    "options", [REPEATS | {"correction": "likelihood"}, {"covariates": "x + seen"}]
)
def test_a_search_in_chunks_finds_what_one_program_does(monkeypatch, options):
    chunked = fit(**options)
    monkeypatch.setattr(padding, "is_large", lambda *_: False)
    whole = fit(**options)
    assert in_standard_errors(chunked, whole) < 1e-3
    assert_allclose(chunked.se, whole.se, rtol=1e-3)
    assert_allclose(chunked.transformation([1, 4]), whole.transformation([1, 4]), rtol=1e-3)


def test_a_run_of_draws_in_one_search_gives_their_mean(monkeypatch, either_path):
    by_run = fit(**REPEATS)
    assert by_run.table()["mc_error"].max() < 1e-6
    assert_allclose(by_run.with_draws(30).coef, by_run.coef, rtol=1e-9)
    monkeypatch.setattr(chunks, "SAMPLE", 5000)
    held = fit(**REPEATS)
    monkeypatch.setattr(padding, "is_large", lambda *_: False)
    by_draw = fit(**REPEATS)
    assert in_standard_errors(by_run, by_draw) < 0.1
    assert_allclose(by_run.se, by_draw.se, rtol=0.01)
    assert in_standard_errors(held, by_draw) < 0.3
    assert_allclose(held.se, by_draw.se, rtol=0.05)


@pytest.mark.parametrize("options", [REPEATS, {"covariates": "x + seen"}])
def test_an_accelerators_wide_chunks_give_the_same_answer(monkeypatch, options):
    monkeypatch.setattr(chunks, "SAMPLE", 5000)
    narrow = fit(**options)
    monkeypatch.setattr(chunks, "on_cpu", lambda: False)
    wide = fit(**options)
    assert in_standard_errors(wide, narrow) < 1e-6
    assert_allclose(wide.se, narrow.se, rtol=1e-6)


def test_two_errors_keep_a_monte_carlo_error():
    found = fit("w + x", error_var={"w": 0.2, "x": 0.05})
    assert 0 < (found.table()["mc_error"] / found.se).max() < 0.1


def test_true_values_in_closed_form_are_those_of_the_weighted_proposals(monkeypatch):
    def results():
        found = fit(**REPEATS, correction="likelihood")
        judged = found.performance([4])
        contrast = found.standardised_contrast([4], shift={"m": -1}).iloc[0]
        return contrast, judged.calibration["predicted"], judged.concordance

    contrast, risks, concordance = results()
    monkeypatch.setattr(closed_form, "serves", lambda layout: False)
    expected, by_proposals, ordered = results()
    width = expected["upper"] - expected["lower"]
    assert_allclose(contrast[["lower", "upper"]], expected[["lower", "upper"]], atol=0.02 * width)
    assert_allclose(contrast["reference"], expected["reference"], atol=1e-3)
    assert_allclose(risks, by_proposals, atol=2e-3)
    assert_allclose(concordance, ordered, atol=1e-3)
