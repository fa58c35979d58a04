"""The test of stationarity, against its definition over all pairs and the reference values."""

import json

import literal
import numpy as np
import pytest
from scipy import stats
from support import ANSWERS, COHORT, DATA, public

from jaxlbs import simulate
from jaxlbs.inference.stationarity import stationarity

TIMES = [COHORT[name].to_numpy() for name in ["entry", "time", "event"]]


@pytest.mark.parametrize("unit", [1, 365.25, 1e-7, 1e11 / 3])
def test_the_reference_cohort_in_any_unit_of_time(unit):
    expected = ANSWERS["stationarity_z"]
    found = stationarity(COHORT.entry / unit, COHORT.time / unit, COHORT.event)
    assert found.z == pytest.approx(expected, rel=1e-9)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(expected)), rel=1e-9)


@pytest.mark.parametrize(
    "answer",
    [a for a in json.loads((DATA / "public-answers.json").read_text()) if "stationarity_z" in a],
    ids=lambda answer: answer["file"],
)
def test_public_data(answer):
    frame = public(answer["file"])
    if answer["file"] == "channing.csv":
        frame = frame.query("780 <= entry < exit").eval("entry = entry - 780\nexit = exit - 780")
    elif answer["rows"] != "all":
        frame = frame.query(answer["rows"])
    found = stationarity(*(frame[answer[role]] for role in ["entry", "time", "event"]))
    assert found.z == pytest.approx(answer["stationarity_z"], rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_sorting_equals_all_pairs(seed):
    rng = np.random.default_rng(seed)
    entry, residual = rng.integers(0, 8, (2, 40)) / 10
    times = entry, entry + residual, rng.random(40) < 0.6
    assert stationarity(*times).z == pytest.approx(literal.stationarity_z(*times), rel=1e-10)


def test_weights_and_clusters_give_the_sandwich_of_the_weighted_mean():
    weights = np.random.default_rng(0).uniform(50, 400, len(COHORT))
    cluster = np.arange(len(COHORT)) % 23
    pairs = literal.stationarity_pairs(*TIMES)

    def mean(weights):
        return weights @ pairs @ weights / weights.sum() ** 2

    se = np.linalg.norm(np.bincount(cluster, literal.weight_influence(mean, weights)))
    assert stationarity(*TIMES, weights, cluster).z == pytest.approx(mean(weights) / se, rel=1e-7)


def test_copies_within_a_cluster_add_no_evidence():
    copies = [np.repeat(values, 3) for values in TIMES]
    found = stationarity(*copies, cluster=np.repeat(np.arange(len(COHORT)), 3))
    assert found.z == pytest.approx(stationarity(*TIMES).z)


@pytest.mark.parametrize(
    ("design", "low", "high"), [("stationary", 0.02, 0.08), ("paper", 0.95, 1)]
)
def test_size_and_power(design, low, high):
    cohorts = (simulate(design=design, seed=seed) for seed in range(500))
    rejected = [stationarity(c.entry, c.time, c.event).p_value < 0.05 for c in cohorts]
    assert low <= np.mean(rejected) <= high


def test_entries_all_shorter_than_every_residual_reject():
    found = stationarity(np.linspace(0, 1, 100), np.linspace(5, 9, 100), np.ones(100))
    assert found.z == pytest.approx(-5)


def test_undefined_cases():
    assert stationarity([1.0], [3.0], [1]) is None
    assert stationarity(*TIMES, cluster=np.full(len(COHORT), 7)) is None
    assert stationarity([1, 1, 1], [2, 2, 2], [1, 0, 1]) is None
