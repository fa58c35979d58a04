"""A large cohort's paths, held to those of a small one."""

import collections

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlbs
from jaxlbs.common import tuning
from jaxlbs.core.likelihood import search
from jaxlbs.corrections.likelihood import chunks, closed_form, padding, passes, programs
from jaxlbs.corrections.likelihood.baseline import linearise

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
TWO_ERRORS = {"covariates": "w + x", "error_var": {"w": 0.2, "x": 0.05}}


def fit(covariates="m + z", rows=N, **options):
    return jaxlbs.fit(COHORT[:rows], covariates, time="time", event="event", **options)


def on_the_cpu(**options):
    with jax.default_device(jax.devices("cpu")[0]):
        return fit(**options)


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


def test_a_run_of_draws_in_one_search_gives_their_mean(monkeypatch):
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


def test_two_errors_keep_a_monte_carlo_error():
    found = fit(**TWO_ERRORS)
    assert 0 < (found.table()["mc_error"] / found.se).max() < 0.1


def calls_of(monkeypatch):
    """By program: the size of the largest array that each call takes from the host."""
    calls, on_device = collections.defaultdict(list), programs.on_device

    def watched(step, *arguments, **effort):
        from_host = [part.size for part in jax.tree.leaves(arguments) if type(part) is np.ndarray]
        calls[step].append(max(from_host, default=0))
        return on_device(step, *arguments, **effort)

    monkeypatch.setattr(programs, "on_device", watched)
    return calls


@pytest.mark.card
@pytest.mark.parametrize(
    ("rows", "options"),
    [(2500, REPEATS), (2500, TWO_ERRORS), (N, {"covariates": "x + seen"})],
    ids=["one error", "two errors", "nodes"],
)
def test_an_accelerator_gives_the_same_and_keeps_the_rows(monkeypatch, rows, options):
    monkeypatch.setattr(padding, "LEAST_ROWS", 512)
    monkeypatch.setattr(chunks, "SAMPLE", 1000)
    expected = on_the_cpu(rows=rows, **options)
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "LINES_AT_ONCE", 1024)
    calls = calls_of(monkeypatch)
    found = fit(rows=rows, **options)
    assert in_standard_errors(found, expected) < 1e-6
    assert_allclose(found.se, expected.se, rtol=1e-6)
    assert_allclose(found.transformation([1, 4]), expected.transformation([1, 4]), rtol=1e-6)
    assert calls[passes.dealt_pass]
    assert max(calls[passes.dealt_pass] + calls[linearise]) < rows


@pytest.mark.card
def test_an_accelerator_takes_the_resamples_side_by_side(monkeypatch):
    options = REPEATS | {"variance": "bootstrap", "resamples": 20, "rows": 600}
    options |= {"correction": "likelihood-simex", "draws": 2}
    monkeypatch.setattr(padding, "LEAST_ROWS", 512)
    expected = on_the_cpu(**options)
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "MANY_SEARCHES", 20)
    monkeypatch.setattr(tuning, "LINES_AT_ONCE", 20 * 1024)
    calls = calls_of(monkeypatch)
    assert_allclose(fit(**options).se, expected.se, rtol=1e-6)
    assert len(calls[search.reweighted]) == 3  # without added error, and for each draw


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
