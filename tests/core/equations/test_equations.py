"""The core against paper, against the literal solution, and against its own exact path."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest
from support import COHORT, arrays

import jaxlbs
from jaxlbs import core
from jaxlbs.common.constants import FROM_ONSET
from jaxlbs.core import designs, laws
from jaxlbs.core.equations import compression, kernels
from jaxlbs.core.equations.risk import risk_set_sums, risk_sets
from jaxlbs.core.sums import recurrence, running_sum

pytestmark = pytest.mark.usefixtures("x64")
PH, PO = core.logarithmic(0), core.logarithmic(1)


def as_fitted(kind, *cohort, **options):
    """The design with its entries skipped wherever `fit` skips them."""
    design = core.design(kind, *cohort, **options)
    return dataclasses.replace(design, delayed=kind not in FROM_ONSET)


def test_cox_on_paper():
    # Failures at 1, 2, 3 with x = 1, 0, 1, unsorted. With u = exp(β) the score is
    # 1 / (2u + 1) - u / (u + 1), so u = 1/√2; the jumps are 1 / (2u + 1), 1 / (u + 1) and 1 / u.
    design = core.design("right-censored", [3, 1, 2], [1, 1, 1])
    fit = core.solve(PH, design, jnp.array([[1.0], [1.0], [0.0]]))
    u = 2**-0.5
    assert fit.status == core.Status.OK
    chex.assert_trees_all_close(fit.coef, jnp.log(jnp.array([u])), atol=1e-12)
    jumps = jnp.array([1 / (2 * u + 1), 1 / (u + 1), 1 / u])
    chex.assert_trees_all_close(jnp.exp(fit.transformation), jnp.cumsum(jumps), atol=1e-12)


@pytest.mark.parametrize("parallel", [False, True])
def test_running_sums_begin_at_the_first_event_that_has_weight(parallel):
    design = core.design("right-censored", [1, 2, 3, 4], [1, 1, 1, 1])
    risk = risk_sets(dataclasses.replace(design, parallel=parallel), jnp.array([0.0, 1, 0, 1]))
    values = jnp.array([1.0, 2, 4, 8])
    np.testing.assert_array_equal(risk.accumulate(values), [0, 2, 6, 14])
    np.testing.assert_array_equal(risk.accumulate(values, reverse=True), [0, 14, 12, 8])


def test_weighted_design_on_paper():
    # V = 4, 1, 2, 1, and the second is censored: of four at risk one goes, so the censoring
    # curve is 1 up to 1 and 3/4 after. Then w(2) = 7/4 and w(5) = 4.
    design = core.design("weighted", [5, 3, 2, 2], [1, 0, 1, 1], entry=[1, 2, 0, 1])
    risk = risk_sets(design, jnp.ones(4))
    assert risk.time_weight[1] / risk.time_weight[0] == pytest.approx(16 / 7)
    at_risk = risk.time_weight * risk_set_sums(risk, jnp.ones(4), compensated=False)
    np.testing.assert_allclose(at_risk, [2 + 7 / 16, 1])
    # With a score of 0, Λ(H) rises by d / Σρ: 32/39, then 1. Under PO, Λ = log(1 + exp(H)).
    levels = core.solve_transformation(PO, design, jnp.zeros(4)).transformation
    np.testing.assert_allclose(levels, np.log(np.expm1([32 / 39, 71 / 39])), atol=1e-11)


@pytest.mark.parametrize(
    ("kind", "r", "solver"),
    [
        ("weighted", 0, core.Solver()),
        ("composite", 0, core.Solver(safe=True)),
        ("composite", 0.7, core.Solver()),
        ("weighted", 0.7, core.Solver(safe=True)),
        ("weighted", 3, core.Solver(panels=32)),
        ("left-truncated", 0.7, core.Solver(safe=True, panels=32)),
        ("as-printed", 1, core.Solver(panels=32)),
    ],
)
@pytest.mark.slow
def test_strata_and_zero_weights_match_the_literal_solution(kind, r, solver):
    entry, time, event, x = arrays(terms=["x1", "x2"])
    x, strata = x - x.mean(axis=0), COHORT["group"].to_numpy()
    weights = np.random.default_rng(0).integers(0, 3, len(x)).astype(float)
    weights[time <= 8] = 0  # takes away each stratum's first events
    design = as_fitted(kind, time, event, entry, strata=strata)
    fit = core.solve(core.logarithmic(r), design, x, weights, solver=solver)
    kept = weights > 0
    rows = (part[kept] for part in (entry, time, event, x))
    coef, _, levels = literal.solve(
        *rows, r=r, design=kind, weights=weights[kept], strata=strata[kept]
    )
    assert fit.status == core.Status.OK
    np.testing.assert_allclose(fit.coef, coef, atol=1e-8)
    jumps = np.unique(design.event[kept & event])
    np.testing.assert_allclose(fit.transformation[jumps], levels, atol=1e-8)
    assert fit.transformation[0] == -np.inf


def test_split_intervals_equal_whole_ones():
    entry, time, event, x = arrays()
    middle = (entry + time) / 2
    split = core.custom_design(time, event, [entry, middle], [middle, time])
    whole = core.design("left-truncated", time, event, entry)
    fits = [core.solve(PO, design, x - x.mean(axis=0))[:2] for design in (split, whole)]
    chex.assert_trees_all_close(*fits, atol=1e-10)


@pytest.mark.parametrize(
    "kind", ["left-truncated", "weighted", "composite", "as-printed", "right-censored"]
)
@pytest.mark.slow
def test_compression_keeps_estimates_and_errors_to_1e_8(kind):
    data = jaxlbs.simulate(1200, design="paper", model="po", seed=3)
    entry, time, event, x = arrays(data, ["x1", "x2"])
    cohort, ones = (kind, time, event, entry), jnp.ones(len(x))

    @jax.jit
    def estimates(design, solver):
        def estimator(weights):
            fit = core.solve(PO, design, x, weights, solver=solver)
            both = jnp.append(fit.coef, fit.transformation[::300])
            return both, (both, fit.status)

        slopes, (both, status) = jax.jacrev(estimator, has_aux=True)(ones)
        return both, jnp.linalg.norm(slopes, axis=1), status

    exact = estimates(core.design(*cohort), core.Solver())
    compressed = estimates(as_fitted(*cohort), core.Solver(panels=32))
    assert exact[2] == compressed[2] == core.Status.OK
    np.testing.assert_allclose(compressed[0], exact[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(compressed[1], exact[1], rtol=1e-8)


@pytest.mark.parametrize("kind", ["weighted", "composite"])
@pytest.mark.slow
def test_compression_matches_the_exact_kernel(kind):
    entry, time, event, x = arrays(terms=["x1", "group"])
    design = as_fitted(kind, time, event, entry, strata=COHORT["group"].to_numpy())
    risk = risk_sets(design, jnp.ones(len(x)))
    levels = jnp.linspace(-6, 4, len(design.times))

    def sums_and_slopes(make, **options):
        def sums(score, values):
            return make(lambda s, h: PO.tabulate(s, h)[0], score, levels, risk, **options)(values)

        found, pull_back = jax.vjp(sums, x[:, 0], 1 + x**2)
        return found, pull_back(jnp.ones_like(found))

    exact = jax.jit(lambda: sums_and_slopes(kernels.exact_kernel))()
    options = {"panels": 32, "compensated": False}
    compressed = jax.jit(lambda: sums_and_slopes(compression.compressed_kernel, **options))()
    chex.assert_trees_all_close(compressed, exact, rtol=1e-9)


@pytest.mark.parametrize("r", [1e-6, 1, 50])
@pytest.mark.parametrize(
    ("nodes", "error"), [(compression.NODES, 1e-9), (compression.ROUGH_NODES, 3e-3)]
)
def test_interpolation_error_at_the_widest_panel(r, nodes, error):
    law, width = core.logarithmic(r), compression.MAX_PANEL_WIDTH
    low, place = jnp.linspace(-20, 20, 401)[:, None], jnp.linspace(0, 1, 101)
    weights = compression.lagrange_weights(place, nodes)
    for function in (law.cumulative_hazard, law.hazard):
        at_nodes = function(low + width * compression._chebyshev(nodes)[None])
        expected = function(low + width * place[None])
        np.testing.assert_allclose(at_nodes @ weights.T, expected, rtol=error)


def test_too_few_panels_are_reported():
    entry, time, event, x = arrays()
    design = core.design("left-truncated", time, event, entry)
    fit = core.solve(PO, design, x - x.mean(axis=0), solver=core.Solver(panels=4))
    assert fit.status == core.Status.IMPRECISE


def test_separation_is_reported():
    design = core.design("right-censored", [3, 1, 2], [1, 1, 1])
    assert core.solve(PH, design, jnp.array([[0.0], [2.0], [1.0]])).status != core.Status.OK


@pytest.mark.parametrize("r", [0.0, 1e-9, 1.0, 30.0])
def test_fast_tables_equal_the_plain_law(r):
    law, s = core.logarithmic(jnp.asarray(r)), jnp.linspace(-40, 40 if r else 1, 4001)
    expected = literal.cumulative_hazard(np.asarray(s), r), 1 / (r + np.exp(-s))
    plain = law.cumulative_hazard(s), law.hazard(s)
    for found in (plain, jax.jit(law.tabulate)(s / 2, s / 2)):
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    inverse = laws.inverse_cumulative_hazard(law, plain[0])
    np.testing.assert_allclose(inverse, s, atol=1e-4)


@pytest.mark.parametrize("size", [1, 16, 21])
@pytest.mark.parametrize("reverse", [False, True])
def test_parallel_scan_equals_the_loop_and_so_do_its_derivatives(reverse, size):
    carry, values = np.random.default_rng(0).random((2, size))

    def results(parallel):
        def solved(carry, values):
            way = {"parallel": parallel, "reverse": reverse}
            return running_sum(recurrence(carry, values[:, None], **way) ** 2, **way)

        modes = jax.jacfwd(solved, (0, 1)), jax.jacrev(solved, (0, 1)), jax.hessian(solved)
        return jax.jit(lambda *given: [own(*given) for own in (solved, *modes)])(carry, values)

    chex.assert_trees_all_close(results(False), results(True), rtol=1e-13)


def test_compensation_saves_a_risk_set_that_cancels():
    # The first risk set holds two light subjects; a far heavier one enters later.
    design = core.custom_design([1, 3, 3], [1, 1, 0], [0, 2, 0], [1, 3, 3])
    risk, values = (
        risk_sets(design, jnp.ones(3, "float32")),
        jnp.array([1e-3, 1e6, 1e-3], "float32"),
    )
    plain, careful = (risk_set_sums(risk, values, compensated=c)[0] for c in (False, True))
    assert abs(plain / 2e-3 - 1) > 0.1
    assert careful == pytest.approx(2e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.logarithmic(-1), "at least 0"),
        (lambda: core.design("biased", [1], [1]), "must be one of"),
        (lambda: core.design("weighted", [1, 2], [1, 0]), "needs entry"),
        (lambda: core.design("composite", [1], [1], [2]), "entry <= time"),
        (lambda: core.design("weighted", [0, 1], [1, 1]), "at time 0"),
        (lambda: core.design("right-censored", [1], [0]), "no events"),
        (lambda: core.pad(core.design("right-censored", [1, 2], [1, 1]), 1, 2), "Cannot pad"),
    ],
)
def test_builders_refuse_what_they_cannot_build(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_pooled_sum_is_exact_until_its_product_overflows(x64):
    score = np.array([[-30.0, 2.0, 5.0], [300.0, 300.0, 0.0], [300.0, 300.0, 300.0]])[..., None]
    found = laws.Logarithmic(2.0).pooled(score, np.zeros((3, 1, 1)), None, np.ones((3, 3, 1)))
    expected = np.logaddexp(0, score + np.log(2)).sum(axis=1) / 2
    np.testing.assert_allclose(found, [*expected[:2], [np.nan]], rtol=1e-13)


@pytest.mark.parametrize("kind", ["composite", "weighted"])
def test_tiles_leave_out_only_idle_cells(x64, kind):
    cohort = jaxlbs.simulate(150, model="po").sort_values("time")
    design = core.pad(core.design(kind, cohort["time"], cohort["event"], cohort["entry"]), 160, 128)
    tiled = dataclasses.replace(design, tiles=designs.tiles(design, 4))
    assert tiled.tiles.at_risk.size < 0.8 * design.start.size * 128
    rng = np.random.default_rng(0)
    score, values = rng.normal(size=160), rng.normal(size=(160, 5))
    weights, baseline = (cohort["time"] > cohort["time"].iloc[3]).to_numpy(), rng.normal(size=128)

    @jax.jit
    def sums(design):
        risk = risk_sets(design, jnp.pad(1.0 * weights, (0, 10)))
        kernel = kernels.exact_kernel(
            lambda *cell: laws.Logarithmic(1.0).tabulate(*cell)[0], score, baseline, risk
        )
        return kernel(values), kernel(values[:, :2]), kernels.transposed(kernel, 160, baseline)

    for found, expected in zip(sums(tiled), sums(design), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)
