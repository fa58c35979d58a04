"""`fit` and `core.simex` are one method."""

import jax
import numpy as np
import pytest
from support import ANSWERS, COHORT, TERMS, fit

from jaxlbs import core
from jaxlbs.execution.precision import precision


@pytest.mark.parametrize(
    ("kind", "r"), [("left-truncated", 0), pytest.param("weighted", 1, marks=pytest.mark.slow)]
)
def test_they_agree_on_the_same_seed(kind, r):
    result = fit(design=kind, model=r, error_var=ANSWERS["error_var"], draws=6, seed=7)
    rows = COHORT.iloc[result._state.cohort.rows]  # a draw follows the cohort's own order
    x, centre = rows[TERMS].to_numpy(float), rows[TERMS].mean().to_numpy()
    design = core.design(kind, rows["time"], rows["event"], rows["entry"])
    error = core.MeasurementError(np.diag(list(ANSWERS["error_var"].values())), np.eye(2, 3))
    with precision("float64"):
        normals = core.standard_draws(jax.random.key(7), np.arange(6), (len(x), 2))
        found = core.simex(core.logarithmic(r), design, x - centre, error, normals)
    np.testing.assert_allclose(result.curve, found.curve, atol=1e-9)
    np.testing.assert_allclose(result.coef, found.coef, atol=1e-9)
    expected = np.asarray(found.transformation) - centre @ result.coef
    np.testing.assert_allclose(result.transformation(design.times)["H"], expected, atol=1e-8)
