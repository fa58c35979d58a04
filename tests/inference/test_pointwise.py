"""The small-sample limits of predictions, where only the heaviest units are looked at."""

import numpy as np
import pytest
import small_samples
from numpy.testing import assert_allclose

from jaxlbs.corrections import naive
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inference.pointwise import Pointwise


@pytest.mark.parametrize("units", [5, 200, 2000])
def test_the_heaviest_units_give_the_limits_of_all(units):
    rng = np.random.default_rng(0)
    of_coef, influence = rng.standard_t(4, (units, 3)), rng.standard_t(3, (units, 2))
    influence[4:, 1] /= 100  # as at the first events
    pointwise = Pointwise(Estimate(np.zeros(3), of_coef.T @ of_coef, of_coef, of_coef), 0.95)
    for own, heavy in zip(influence.T, pointwise.heaviest(influence).T, strict=True):
        found = pointwise.reach(own[heavy, None], np.linalg.norm(own, keepdims=True), heavy)
        expected = small_samples.reach(own, of_coef)[1]
        assert_allclose(found, expected, rtol=1e-8 if len(heavy) == units else 2e-3)


def test_limits_of_h(plain):
    state, (found,) = plain._state, plain.transformation([20]).itertuples()
    influence = naive.baseline(state, None).influence[:, np.sum(state.design.times <= 20) - 1]
    expected = found.H + np.array(small_samples.reach(influence, state.estimate.influence))
    assert_allclose([found.lower, found.upper], expected)
