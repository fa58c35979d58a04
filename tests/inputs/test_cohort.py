"""What a cohort knows of its own terms."""

import dataclasses

import numpy as np
import pytest
from inputs.cohorts import cohort


@pytest.mark.parametrize("rows", [1, 2, 21, 138])
def test_percentiles_are_numpys(rows):
    x = np.column_stack([np.random.default_rng(0).normal(size=rows), np.full(rows, 0.1)])
    for percent, found in dataclasses.replace(cohort(), x=x).percentiles.items():
        np.testing.assert_allclose(found, np.percentile(x, percent, axis=0), rtol=1e-13)
        assert found[1] == 0.1
