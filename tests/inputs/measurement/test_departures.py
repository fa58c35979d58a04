"""The signs that an error is not normal are rare when it is."""

import numpy as np
import pytest

from jaxlbs.inputs.measurement.departures import among_repeats, in_validation


@pytest.mark.parametrize("rows", [20, 60, 500])
def test_normal_errors_of_a_skewed_variable_are_seldom_reported(rows):
    rng, reported = np.random.default_rng(rows), []
    for _ in range(500):
        true, errors = rng.lognormal(size=rows), rng.normal(size=(rows, 2))
        found = among_repeats("w", true[:, None] + errors), in_validation("w", errors[:, 0], true)
        reported.append(list(map(bool, found)))
    assert np.mean(reported, axis=0).max() <= 0.02


def test_any_two_repeats_of_a_row_serve():
    rng = np.random.default_rng(0)
    repeats = rng.lognormal(rng.normal(size=(300, 1)), 0.3, (300, 3))
    repeats[np.arange(300), np.arange(300) % 2] = np.nan
    assert "grows with the level" in among_repeats("w", repeats)[0]
