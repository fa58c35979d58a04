"""The literal solution, which other tests trust, gives the reference answers."""

import json
from pathlib import Path

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

DATA = Path(__file__).parent / "data"
ANSWERS = json.loads((DATA / "cohort-answers.json").read_text())
COHORT = pd.read_csv(DATA / "cohort.csv")
ARRAYS = [COHORT[name].to_numpy() for name in ["entry", "time", "event", ANSWERS["terms"]]]


def model_of(answer):
    return {"r": answer["model"], "design": answer.get("estimator", answer["sampling"])}


def reported(event_times):
    return np.searchsorted(event_times, ANSWERS["H_times"], side="right") - 1


@pytest.mark.parametrize("answer", ANSWERS["fits"], ids=lambda answer: str(model_of(answer)))
def test_estimates(answer):
    beta, event_times, H = literal.solve(*ARRAYS, **model_of(answer))
    assert_allclose(beta, answer["coef"], rtol=0, atol=1e-8)
    assert_allclose(H[reported(event_times)], answer["H"], rtol=0, atol=1e-7)
    assert_allclose(literal.transformation(beta, *ARRAYS, **model_of(answer))[1], H)


def test_standard_errors():
    answer = ANSWERS["fits"][0]
    on_beta, on_H = literal.influence(*ARRAYS, **model_of(answer))
    event_times = np.unique(COHORT.time[COHORT.event == 1])
    assert_allclose(np.linalg.norm(on_beta, axis=0), answer["se"], rtol=1e-6)
    assert_allclose(np.linalg.norm(on_H, axis=0)[reported(event_times)], answer["H_se"], rtol=1e-6)


def test_simex():
    answer = ANSWERS["simex"][1]
    noise = pd.read_csv(DATA / "cohort-noise.csv")[["x1", "x2"]].to_numpy().reshape(3, -1, 2)
    found = literal.simex(*ARRAYS, noise=noise, zetas=ANSWERS["zetas"], **model_of(answer))
    assert_allclose(found.curve, answer["curve"], rtol=0, atol=1e-8)
    assert_allclose(found.beta, answer["coef"], rtol=0, atol=1e-8)
    assert_allclose(found.H[reported(found.event_times)], answer["H"], rtol=0, atol=1e-7)


def test_stationarity():
    assert literal.stationarity_z(*ARRAYS[:3]) == pytest.approx(ANSWERS["stationarity_z"])


def test_weights_are_repeated_rows_and_the_unit_of_time_is_free():
    weights = 1 + np.arange(len(COHORT)) % 3
    entry, time, event, x = (np.repeat(array, weights, axis=0) for array in ARRAYS)
    repeated = literal.solve(entry / 365.25, time / 365.25, event, x, r=1, design="weighted")
    weighted = literal.solve(*ARRAYS, r=1, design="weighted", weights=weights)
    assert_allclose(weighted[0], repeated[0], rtol=1e-8)
    assert_allclose(weighted[2], repeated[2], rtol=1e-8)


def test_a_stratum_that_copies_another_with_shifted_covariates_shifts_its_own_H():
    beta, event_times, H = literal.solve(*ARRAYS, r=1, design="weighted")
    entry, time, event, x = (np.concatenate([array, array]) for array in ARRAYS)
    strata = np.repeat([1, 0], len(COHORT))
    x[strata == 1, 0] += 1
    found = literal.solve(entry, time, event, x, r=1, design="weighted", strata=strata)
    assert_allclose(found[0], beta, rtol=1e-8)
    assert_allclose(found[1], np.tile(event_times, 2))
    assert_allclose(found[2], np.concatenate([H, H - beta[0]]), rtol=1e-8)
