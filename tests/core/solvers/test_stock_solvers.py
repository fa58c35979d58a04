"""jaxopt's own root-finders on our equation, and the core without `jit`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import arrays

from jaxlbs import core

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import jaxopt

ENTRY, TIME, EVENT, RAW = arrays()
X = (RAW - RAW.mean(axis=0)) / RAW.std(axis=0)
DIRECT = {"implicit_diff_solve": jaxopt.linear_solve.solve_lu}
BROYDEN = functools.partial(jaxopt.Broyden, tol=1e-10, **DIRECT)


def powell(function):
    return jaxopt.ScipyRootFinding("hybr", optimality_fun=function, tol=1e-12, **DIRECT)


@pytest.fixture(autouse=True)
def _float64():
    from jaxlbs.execution.precision import precision

    with precision("float64"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("r", "kind", "root_finder"),
    [(0, "left-truncated", BROYDEN), (1, "weighted", BROYDEN), (0, "weighted", powell)],
)
def test_a_stock_solver_reaches_our_root_and_our_sandwich(r, kind, root_finder):
    solve = functools.partial(
        core.solve, core.logarithmic(r), core.design(kind, TIME, EVENT, ENTRY), X
    )

    def with_sandwich(**options):
        def estimate(weights):
            return (found := solve(weights, **options)).coef, found

        slopes, found = jax.jacrev(estimate, has_aux=True)(jnp.ones(len(X)))
        return found, core.sandwich(slopes.T)

    (ours, cov), (theirs, their_cov) = with_sandwich(), with_sandwich(root_finder=root_finder)
    assert theirs.status == core.Status.OK
    assert theirs.passes > ours.passes
    np.testing.assert_allclose(theirs.coef, ours.coef, atol=1e-6)
    np.testing.assert_allclose(theirs.transformation, ours.transformation, atol=1e-6)
    np.testing.assert_allclose(their_cov, cov, rtol=1e-6)


@pytest.mark.slow
def test_a_stock_solver_that_stops_short_is_found_out():
    design = core.design("left-truncated", TIME, EVENT, ENTRY)
    hasty = functools.partial(jaxopt.Broyden, maxiter=1)
    found = core.solve(core.logarithmic(0), design, X, root_finder=hasty)
    assert found.status == core.Status.NOT_CONVERGED


def test_the_estimating_function_is_coxs_score():
    coef, design = np.array([0.3, -0.2, 0.1]), core.design("left-truncated", TIME, EVENT, ENTRY)
    hazard = ((ENTRY[None] < TIME[EVENT, None]) & (TIME[EVENT, None] <= TIME)) * np.exp(X @ coef)
    score = (X[EVENT] - hazard @ X / hazard.sum(axis=1, keepdims=True)).sum(axis=0)
    found = core.estimating_function(core.logarithmic(0), design, X, coef)
    np.testing.assert_allclose(found, score, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("r", "safe"), [(0, True), (1, False)])
def test_the_core_can_be_stepped_through(r, safe):
    design = core.design("weighted", TIME[:8], EVENT[:8], ENTRY[:8])
    x, law, solver = jnp.asarray(X[:8, :1]), core.logarithmic(r), core.Solver(safe=safe)

    def both():
        def coef(weights):
            return core.solve(law, design, x, weights, solver=solver).coef

        return jnp.append(coef(jnp.ones(8)), core.influence(coef, jnp.ones(8)))

    with jax.disable_jit():
        stepped = both()
    assert np.isfinite(stepped).all()
    np.testing.assert_allclose(stepped, both(), atol=1e-9)
