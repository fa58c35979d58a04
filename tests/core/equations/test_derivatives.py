"""First and second derivatives against finite differences, on padded shapes.

Designs of one structure are padded to one shape, and the direction is an argument, so a single
compiled program serves several designs and every input.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from support import COHORT, DESIGNS, arrays, fit

from jaxlbs import core
from jaxlbs.core.designs import Censoring

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

ROWS, TIMES = 80, 48
ZETAS = (0.0, 1.0, 2.0)
COV = np.array([[0.09, 0.02], [0.02, 0.06]])
NORMALS = np.random.default_rng(0).standard_normal((2, ROWS, 2))
STEP = 1e-3


def cohort(kind, r=0.0, data=COHORT, rows=ROWS, times=TIMES):
    """A padded design, and every input that can be differentiated."""
    entry, time, event, x = arrays(data, ["x1", "x2"])
    design = core.design(kind, time, event, entry)
    assert len(design.times) < times
    idle = rows - len(x)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, len(x))
    inputs = {
        "x": np.pad((x - x.mean(axis=0)) / x.std(axis=0), ((0, idle), (0, 0))),
        "weights": np.pad(weights, (0, idle)),
        "cov": COV,
        "r": np.float64(r),
    }
    return core.pad(design, rows, times), inputs


def in_one_structure(design):
    """The same design with two intervals and a censoring curve; where it had none, w = 1."""
    spare = ((0, 2 - len(design.start)), (0, 0))
    intervals = {name: np.pad(getattr(design, name), spare) for name in ("start", "stop", "share")}
    rows, times = np.zeros(ROWS, np.int32), np.zeros(TIMES, np.int32)
    at_times, at_exits = (times, np.ones(TIMES)), (rows, np.ones(ROWS))
    level = Censoring(rows + 1, rows > 0, np.zeros(ROWS), *at_times, *at_exits)
    return dataclasses.replace(design, **intervals, censoring=design.censoring or level)


def plain(law, design, inputs):
    found = core.solve(law(inputs["r"]), design, inputs["x"], inputs["weights"])
    return jnp.append(found.coef, found.transformation), found.status


def corrected(law, design, inputs):
    error = core.MeasurementError(inputs["cov"])
    found = core.simex(
        law(inputs["r"]), design, inputs["x"], error, NORMALS, inputs["weights"], zetas=ZETAS
    )
    failed = found.failed.sum() + found.transformation_failed.sum()
    return jnp.append(found.coef, found.transformation), failed


def closed_form(r):
    return core.logarithmic(0)


def probit(r):
    """A user's law, with r as a parameter of its scale."""
    return core.custom_law(_log_normal, r)


def _log_normal(scale, s):
    return -jax.scipy.stats.norm.logcdf(-s / scale)


@functools.partial(jax.jit, static_argnums=(0, 1))
def along(estimator, law, design, inputs, direction, t):
    """The estimate at ``inputs + t·direction``, its first two derivatives in t, and its status."""

    def value(t):
        return estimator(law, design, jax.tree.map(lambda a, b: a + t * b, inputs, direction))

    def slope(t):
        estimate, first, status = jax.jvp(value, (t,), (1.0,), has_aux=True)
        return first, (estimate, status)

    first, second, (estimate, status) = jax.jvp(slope, (t,), (1.0,), has_aux=True)
    return estimate, first, second, status


def direction_in(inputs, names):
    generator = np.random.default_rng(2)
    moves = {
        "x": generator.uniform(-1, 1, inputs["x"].shape),
        "weights": generator.uniform(-1, 1, ROWS) * inputs["weights"],
        "cov": np.array([[0.1, -0.03], [-0.03, 0.05]]),
        "r": np.float64(1),
    }
    return {name: move * (name in names) for name, move in moves.items()}


def check_along(estimator, law, design, inputs, names):
    """Differences of the values alone, on one side only, so that r = 0 can be checked too."""
    direction, nodes = direction_in(inputs, names), np.arange(6)
    results = [along(estimator, law, design, inputs, direction, STEP * float(j)) for j in nodes]
    assert not any(status for *_, status in results)
    values = np.array([result[0] for result in results])
    taylor = np.linalg.solve(np.vander(nodes, increasing=True), values - values[0])
    _, first, second, _ = results[0]
    assert np.abs(first).max() > 1e-3
    assert np.abs(second).max() > 1e-3
    np.testing.assert_allclose(first, taylor[1] / STEP, rtol=1e-6, atol=1e-7, equal_nan=False)
    np.testing.assert_allclose(
        second, 2 * taylor[2] / STEP**2, rtol=1e-4, atol=1e-4, equal_nan=False
    )


MODELS = {"ph": (closed_form, 0), "r=0": (core.logarithmic, 0), "po": (core.logarithmic, 1)}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "kind", [*(pytest.param(kind, marks=slow) for kind in DESIGNS[:3]), *DESIGNS[3:]]
)
def test_solve(model, kind):
    law, r = MODELS[model]
    names = ["x", "weights"] + ["r"] * (model != "ph")
    for moving in (*([name] for name in names), names):
        check_along(plain, law, *cohort(kind, r), moving)


@slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", DESIGNS)
def test_simex(model, kind):
    law, r = MODELS[model]
    names = ["x", "weights", "cov"] + ["r"] * (model != "ph")
    design, inputs = cohort(kind, r)
    for moving in (["cov"], names):
        check_along(corrected, law, in_one_structure(design), inputs, moving)


@slow
def test_a_custom_law_and_its_parameter():
    check_along(plain, probit, *cohort("left-truncated", 1), ["x", "weights", "r"])


@slow
@pytest.mark.parametrize("model", ["ph", "po"])
@pytest.mark.parametrize("estimator", [plain, corrected])
def test_reverse_mode_agrees_with_the_checked_forward_mode(estimator, model):
    """The whole gradient, and for one solve a Hessian-vector product. Padding must get no NaN."""
    law, r = MODELS[model]
    mix = np.random.default_rng(3).standard_normal(2 + TIMES)

    @jax.jit
    def reverse(design, inputs, direction):
        gradient = jax.grad(lambda inputs: mix @ estimator(law, design, inputs)[0])
        if estimator is corrected:
            return (gradient(inputs),)
        return jax.jvp(gradient, (inputs,), (direction,))

    for kind in DESIGNS if estimator is corrected else ["weighted", "as-printed"]:
        for at in {0, r}:
            design, inputs = cohort(kind, at)
            design = in_one_structure(design) if estimator is corrected else design
            direction = direction_in(inputs, list(inputs))
            expected = along(estimator, law, design, inputs, direction, 0.0)
            for order, found in enumerate(reverse(design, inputs, direction), 1):
                flat = ravel_pytree(found)[0]
                assert np.isfinite(flat).all()
                assert not found["x"][len(COHORT) :].any()
                moved = flat @ ravel_pytree(direction)[0]
                assert moved == pytest.approx(float(mix @ expected[order]), rel=1e-7)


@slow
def test_jacfwd_and_hessian_under_vmap_over_r():
    design, inputs = cohort("left-truncated")

    def first_coefficient(theta):
        moved = inputs | {"r": theta[0], "x": inputs["x"] * theta[1]}
        return plain(core.logarithmic, design, moved)[0][0]

    def derivatives(theta):
        return jax.jacfwd(first_coefficient)(theta), jax.hessian(first_coefficient)(theta)

    levels = [0.0, 1.0, 2.5]
    found = jax.jit(jax.vmap(derivatives))(jnp.array([[r, 1.0] for r in levels]))
    for r, slope, hessian in zip(levels, *found, strict=True):
        at = inputs | {"r": np.float64(r)}
        coef, first, second, _ = along(
            plain, core.logarithmic, design, at, direction_in(at, ["r"]), 0.0
        )
        # Multiplying x by c divides β by c.
        np.testing.assert_allclose(slope, [first[0], -coef[0]], rtol=1e-7)
        expected = [[second[0], -first[0]], [-first[0], 2 * coef[0]]]
        np.testing.assert_allclose(hessian, expected, rtol=1e-7)


@slow
def test_vmap_over_padded_cohorts_gives_each_its_own_answer():
    cohorts = [cohort("weighted", data=COHORT[:size]) for size in (70, 55, 41)]
    designs, inputs = jax.tree.map(lambda *leaves: np.stack(leaves), *cohorts)
    study = jax.jit(jax.vmap(functools.partial(corrected, closed_form)))
    estimates, failed = study(designs, inputs)
    assert not failed.any()
    for (design, own), estimate in zip(cohorts, estimates, strict=True):
        alone = along(corrected, closed_form, in_one_structure(design), own, own, 0.0)[0]
        np.testing.assert_allclose(estimate, alone, atol=1e-8)

    x, weights = inputs["x"][0, : len(COHORT)], inputs["weights"][0, : len(COHORT)]
    expected = fit(
        COHORT.assign(x1=x[:, 0], x2=x[:, 1], w=weights),
        ["x1", "x2"],
        "weighted",
        weights="w",
        error_cov=pd.DataFrame(COV, ["x1", "x2"], ["x1", "x2"]),
        noise=NORMALS[:, : len(COHORT)] @ np.linalg.cholesky(COV).T,
        zetas=ZETAS,
    )
    levels = expected.transformation()["H"]
    np.testing.assert_allclose(
        estimates[0, : 2 + len(levels)], [*expected.coef, *levels], atol=1e-7
    )
