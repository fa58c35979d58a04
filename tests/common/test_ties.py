"""When two times count as one."""

import numpy as np
import pytest

from jaxlbs.common.ties import snap_times, snap_with_residuals


@pytest.mark.parametrize("snap", [snap_times, snap_with_residuals])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize("rows", [5, 3000])
def test_times_that_differ_by_rounding_take_the_least_of_them(snap, unit, rows):
    rng = np.random.default_rng(0)
    exact = unit * np.sort(rng.integers(1, rows, size=(2, rows)), axis=0)
    blurred = exact * (1 + 1e-12 * rng.integers(-2, 3, size=exact.shape))
    least = {value: blurred[exact == value].min() for value in np.unique(exact)}
    np.testing.assert_array_equal(snap(*blurred)[:2], np.vectorize(least.get)(exact))


def test_times_that_differ_by_more_stay_apart():
    entry, time = np.array([0, 1e-300, 1, 1]), np.array([1 + 1e-8, 1e12, 1e12 + 1e4, 1 + 2e-8])
    np.testing.assert_array_equal(snap_times(entry, time), [entry, time])
