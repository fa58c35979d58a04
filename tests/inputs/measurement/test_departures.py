"""The signs that an error is not normal are rare when it is."""

import numpy as np
import pytest

from jaxlbs.inputs.measurement import level
from jaxlbs.inputs.measurement.departures import among_repeats, in_validation


@pytest.mark.parametrize("rows", [20, 60, 500])
def test_normal_errors_of_a_skewed_variable_are_seldom_reported(rows):
    rng, reported = np.random.default_rng(rows), []
    for _ in range(500):
        true, errors = rng.lognormal(size=rows), rng.normal(size=(rows, 2))
        found = among_repeats("w", true[:, None] + errors), in_validation("w", errors[:, 0], true)
        reported.append(list(map(any, found)))
    assert np.mean(reported, axis=0).max() <= 0.02


def test_any_two_repeats_of_a_row_serve():
    rng = np.random.default_rng(0)
    repeats = rng.lognormal(rng.normal(size=(300, 1)), 0.3, (300, 3))
    repeats[np.arange(300), np.arange(300) % 2] = np.nan
    low, high = among_repeats("w", repeats).by_level.curve.at(np.array([0.5, 3]))
    assert high > 10 * low


@pytest.mark.parametrize("spread", [lambda x: 0.45 * x, lambda x: 0.2 + 0.15 * (9 - x)])
def test_the_size_is_found_as_a_function_of_the_true_value(spread):
    rng = np.random.default_rng(0)
    true = rng.gamma(4, 0.5, 6000).clip(max=8)
    errors = rng.normal(size=(6000, 2)) * spread(true)[:, None]
    at = np.quantile(true, [0.1, 0.5, 0.9])
    expected = spread(at) ** 2 / np.mean(spread(true) ** 2)
    for found in among_repeats("w", true[:, None] + errors), in_validation("w", errors[:, 0], true):
        np.testing.assert_allclose(found.by_level.curve.at(at), expected, rtol=0.15)


@pytest.mark.parametrize("way", ["repeats", "validation"])
def test_the_influences_give_the_spread_of_the_curve(way):
    rng, at = np.random.default_rng(1), np.array([1.0, 2.0, 3.5])
    values, variances = [], []
    for _ in range(100):
        true = rng.gamma(4, 0.5, 400)
        errors = rng.normal(size=(400, 2)) * np.hypot(0.3, 0.4 * true)[:, None]
        if way == "repeats":
            curve, influence = level.from_repeats(true[:, None] + errors)
        else:
            curve, influence = level.from_validation(errors[:, 0], true)
        values.append(curve.at(at))
        powers = at ** np.arange(3)[:, None]
        variances.append(np.sum((influence @ curve.basis(0, 1).T @ powers) ** 2, axis=0))
    ratio = np.sqrt(np.mean(variances, axis=0)) / np.std(values, axis=0)
    assert ((ratio > 0.8) & (ratio < 1.5)).all(), ratio
