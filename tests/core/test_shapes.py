"""No public function of the core broadcasts an argument of the wrong shape."""

import jax
import numpy as np
import pytest
from support import arrays

from jaxlbs import core

ENTRY, TIME, EVENT, X = arrays()
N, P = X.shape
PH, ZETAS, ONE = core.logarithmic(0), np.arange(3.0), np.ones(1)
DESIGN = core.design("left-truncated", TIME, EVENT, ENTRY)
SPLINE = core.spline_design(TIME, EVENT, ENTRY)
SMALL, WHOLE = core.MeasurementError(np.eye(1)), core.MeasurementError(np.eye(P))
WRONG = [
    ("cov", lambda: core.simex(PH, DESIGN, X, SMALL, np.ones((2, N, 1)))),
    ("normals", lambda: core.simex(PH, DESIGN, X, WHOLE, np.ones((2, 1, P)))),
    ("cov", lambda: core.conditional_score(DESIGN, X, SMALL)),
    ("loading", lambda: core.conditional_score(DESIGN, X, SMALL._replace(loading=np.eye(1)))),
    ("row_scale", lambda: core.conditional_score(DESIGN, X, WHOLE._replace(row_scale=X[:, :1]))),
    ("offset", lambda: core.conditional_score(DESIGN, X, WHOLE, offset=ONE)),
    ("cov", lambda: SMALL.perturb(X, X[:, :1], 1.0)),
    ("cov", lambda: core.likelihood(0, SPLINE, X, core.MeasurementError(np.eye(P + 1)))),
    ("weights", lambda: core.likelihood(0, SPLINE, X, SMALL, ONE)),
    ("x", lambda: core.likelihood(0, SPLINE, X[:1], SMALL)),
    ("x", lambda: core.solve(PH, DESIGN, X[:, 0])),
    ("weights", lambda: core.solve(PH, DESIGN, X, ONE)),
    ("start", lambda: core.solve(PH, DESIGN, X, start=(ONE, ONE))),
    ("ridge", lambda: core.solve(PH, DESIGN, X, ridge=np.ones(P + 1))),
    ("r", lambda: core.solve(core.logarithmic(TIME), DESIGN, X)),
    ("score", lambda: core.solve_transformation(PH, DESIGN, ONE)),
    ("score", lambda: core.residuals(PH, DESIGN, X)),
    ("coef", lambda: core.estimating_function(PH, DESIGN, X, ONE)),
    ("offset", lambda: core.estimating_function(PH, DESIGN, X, X[0], offset=X[:, :1])),
    ("weights", lambda: core.influence(lambda weights: weights[0], X)),
    ("cluster", lambda: core.sandwich(X, np.zeros(1, int))),
    ("zetas", lambda: core.quadratic(ZETAS, X[:1])),
    ("zetas", lambda: core.rational(ZETAS, X[:1])),
    ("error_cov", lambda: core.auto(ZETAS, X[:3], np.eye(P), np.eye(1))),
    ("draws", lambda: core.standard_draws(jax.random.key(0), np.eye(2, dtype=int), (N, P))),
    ("entry", lambda: core.design("left-truncated", TIME, EVENT, 0 * ONE)),
    ("strata", lambda: core.design("right-censored", TIME, EVENT, strata=[0])),
    ("event", lambda: core.spline_design(TIME, [1])),
    ("time_weight", lambda: core.custom_design(TIME, EVENT, 0, TIME, time_weight=lambda t: ONE)),
]


@pytest.mark.parametrize(("name", "call"), WRONG, ids=[name for name, _ in WRONG])
def test_a_wrong_shape_is_refused_by_name(x64, name, call):
    with pytest.raises(ValueError, match=f"`{name}` must have shape"):
        call()


def test_too_few_zetas_give_no_number():
    assert np.isnan(core.cubic(ZETAS, X[:3])).all()


def test_length_biased_names_the_design_that_fit_gives_it():
    follow_up = [2, 3, 5], [1, 0, 1], [1, 1, 2]
    both = (core.design(kind, *follow_up) for kind in ("length-biased", "weighted"))
    np.testing.assert_equal(*map(jax.tree.leaves, both))
