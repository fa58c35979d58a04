"""However the work is cut up, retried or rounded, the answer is the same."""

import dataclasses
import signal
import threading

import jax
import numpy as np
import pytest
from support import ANSWERS, COHORT, NOISE, assert_same, fit

import jaxlbs
from jaxlbs import core, corrections
from jaxlbs.common import tuning
from jaxlbs.execution import packing, plan, runner, store, workers
from jaxlbs.execution.packing import pack
from jaxlbs.execution.precision import precision

SIMEX = {"error_var": ANSWERS["error_var"], "draws": 11}


def test_the_seed_fixes_the_draws():
    assert fit(**SIMEX).coef.equals(fit(**SIMEX).coef)
    assert not np.allclose(fit(**SIMEX).coef, fit(**SIMEX, seed=2**40).coef)


def test_draws_are_antithetic_and_ignore_batch_and_padding():
    with precision("float64"):
        draws = core.standard_draws(jax.random.key(0), np.arange(4), (4000, 2))
        alone = core.standard_draws(jax.random.key(0), np.array([3]), (5, 2))
    np.testing.assert_array_equal(draws[0], -draws[1])
    np.testing.assert_array_equal(draws[3, :5], alone[0])
    np.testing.assert_allclose(np.cov(np.hstack(draws[::2]).T), np.eye(4), atol=0.08)


@pytest.mark.parametrize("cov", [[[4.0, -1], [-1, 1]], [[4.0, 2], [2, 1]], [[0.0, 0], [0, 1e-12]]])
def test_pseudo_errors_have_the_stated_covariance(x64, cov):
    errors = core.MeasurementError(np.array(cov)).raw_errors(np.eye(2))
    np.testing.assert_allclose(errors.T @ errors, cov, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_monte_carlo_error_is_the_spread_over_seeds():
    first = fit(**SIMEX | {"draws": 40, "zetas": (0, 1, 2)})._state
    seeded = (dataclasses.replace(first.options, seed=seed) for seed in range(400))
    tables = [jaxlbs.Fit(corrections.fit(first.cohort, options)).table() for options in seeded]
    spread = np.std([table["coef"] for table in tables], axis=0, ddof=1)
    stated = np.sqrt(np.mean([table["mc_error"] ** 2 for table in tables], axis=0))
    np.testing.assert_allclose(stated, spread, rtol=0.12)  # about three standard errors


@pytest.mark.parametrize("model", ["ph", pytest.param("po", marks=pytest.mark.slow)])
def test_groups_of_draws_and_running_sums_change_nothing(monkeypatch, model):
    plans, data = [], jaxlbs.simulate(200, error_var=0.5)
    monkeypatch.setattr(runner, "plan", lambda job: plans.append(plan.plan(job)) or plans[-1])
    options = {"model": model, "error_var": {"w1": 0.5}, "draws": 37}  # the last group is short
    grouped = fit(data, "w1 + w2", **options)
    monkeypatch.setattr(tuning, "RUNNING_CELLS", np.inf)
    monkeypatch.setattr(tuning, "BRIEF_WORK", 0)
    whole = fit(data, "w1 + w2", **options)
    assert [own.group is None for own in plans] == [False, True]
    assert [own.solver.panels > 0 for own in plans] == [model == "ph", False]
    assert_same(grouped, whole, 1e-11)
    np.testing.assert_allclose(grouped.table()["mc_error"], whole.table()["mc_error"], rtol=1e-8)


@pytest.mark.parametrize(
    ("draws", "threads", "expected"),
    [(500, 2, 128), (300, 2, 80), (50, 2, 32), (500, 8, 64), (3, 2, 8), (10**6, 2, 128)],
)
def test_wide_calls_leave_no_thread_without_draws(draws, threads, expected):
    wide = plan.Plan(core.Solver(), core.Solver(), (), "some", width=128, threads=threads, group=8)
    assert wide.draws_in_a_call(draws) == expected
    assert wide._replace(group=None).draws_in_a_call(draws) == 128


def test_a_small_memory_budget_changes_nothing(monkeypatch):
    plans = []
    monkeypatch.setattr(runner, "plan", lambda job: plans.append(plan.plan(job)) or plans[-1])
    tight, ample = fit(**SIMEX, memory=5e-5), fit(**SIMEX)
    assert plans[0].width == 1
    assert plans[0].zetas < 8
    assert_same(tight, ample, 1e-12)
    np.testing.assert_allclose(tight.table()["mc_error"], ample.table()["mc_error"], rtol=1e-9)


def test_too_small_a_budget_is_refused():
    with pytest.raises(jaxlbs.DataError, match="memory budget is 1e-06 GB"):
        fit(memory=1e-6)


@pytest.fixture
def compiled(monkeypatch):
    """The programs that are compiled, or loaded from disk, from here on."""
    found, load = [], store._load
    monkeypatch.setattr(store, "_load", lambda *key: found.append(key) or load(*key))

    def count(event, _duration, **_details):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    return found


@pytest.mark.parametrize(("model", "design"), [("ph", "left-truncated"), ("po", "weighted")])
def test_one_program_serves_every_small_uncorrected_fit(compiled, model, design):
    extra = np.random.default_rng(0).normal(size=(6, 1024))
    data = jaxlbs.simulate(1024, model=model).assign(**{f"z{j}": z for j, z in enumerate(extra)})
    fit(data[:300], "w1", design, model=model).transformation([1.0])
    compiled.clear()
    for rows, terms, options in [
        (data, "w1 + w2 + z0 + z1 + z2 + z3 + z4 + z5", {}),
        (data.query("z0 > 1"), "w1 * w2", {"variance": "small-sample"}),
        (data[:40].assign(w=2), "w2", {"weights": "w"}),
        (data.assign(c=np.arange(1024) % 30), "w1", {"strata": "c", "cluster": "c"}),
    ]:
        fit(rows, terms, design, model=model, **options).transformation([1.0])
    assert compiled == []
    jax.jit(lambda value: value + 0.123)(1.0)
    assert len(compiled) == 1


@pytest.mark.parametrize("model", ["ph", "po"])
def test_a_roomy_fit_is_the_tight_one(model):
    assert_same(fit(model=model), fit(model=model, memory=0.5), 1e-10)


@pytest.mark.parametrize("model", ["ph", "po"])
def test_nothing_is_traced_again_for_a_similar_job(model):
    fit(**SIMEX, model=model)
    traces = []

    def count(event, _duration, **_details):
        traces.extend([event] * event.endswith("jaxpr_trace_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    fit(COHORT[5:], model=model, error_var={"x1": 0.2, "x2": 4.0}, draws=300, seed=7)
    fit(**SIMEX, model=0 if model == "ph" else 0.35)
    quiet = len(traces)
    jax.jit(lambda value: value)(1.0)
    assert (quiet, len(traces)) == (0, 1)


@pytest.mark.parametrize("model", ["ph", "po"])
@pytest.mark.slow
def test_float32_is_within_a_hundredth_of_a_standard_error(model):
    double, single = (fit(**SIMEX, model=model, dtype=dtype) for dtype in ("float64", "float32"))
    assert 0 < (abs(single.coef - double.coef) / double.se).max() < 0.01
    np.testing.assert_allclose(single.se, double.se, rtol=0.01)


@pytest.mark.slow
def test_large_cohorts_are_compressed_and_agree_with_the_exact_path(monkeypatch):
    data = jaxlbs.simulate(900, model="po")
    options = {"model": "po", "error_var": {"w1": 0.5}, "draws": 2, "zetas": (0, 1, 2)}
    compressed = fit(data, "w1 + w2", "weighted", **options)
    levels = compressed.transformation([1, 2])
    assert plan.solvers(pack(compressed._state.cohort, 1, "float64", False), batched=True)[0].panels
    monkeypatch.setattr(plan, "solvers", lambda *_, **__: (core.Solver(), core.Solver(safe=True)))
    exact = fit(data, "w1 + w2", "weighted", **options)
    assert_same(compressed, exact, 1e-8)
    np.testing.assert_allclose(levels, exact.transformation([1, 2]), atol=1e-8)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("left-truncated", {"error_var": {"w1": 0.5}, "draws": 2, "variance": "bootstrap"}),
        ("composite", {"error_var": {"w1": 0.5}, "draws": 2, "strata": "site"}),
    ],
)
@pytest.mark.slow
def test_a_tiles_shared_logarithm_changes_nothing(monkeypatch, design, options):
    data = jaxlbs.simulate(200, model="po").assign(site=np.arange(200) % 2)
    options = options | {"model": 1.5} | ({"resamples": 20} if "variance" in options else {})
    monkeypatch.setattr(runner.Runner, "_retries", no_retries)
    pooled = fit(data, "w1 + w2", design, **options)
    levels, cohort = pooled.transformation([1, 2]), pooled._state.cohort
    assert pack(cohort, 1.5, "float64", False).data.design.tiles.weight > 0
    uneven = dataclasses.replace(cohort, weights=1.0 + np.arange(200) % 2)
    assert pack(uneven, 1.5, "float64", False).data.design.tiles.weight is None
    monkeypatch.setattr(packing, "POOLED_R", 0)
    apart = fit(data, "w1 + w2", design, **options)
    assert_same(pooled, apart, 1e-10)
    np.testing.assert_allclose(levels, apart.transformation([1, 2]), atol=1e-10)


@pytest.mark.slow
def test_what_float32_cannot_steer_is_solved_in_float64(monkeypatch):
    data = jaxlbs.simulate(200, model="po").assign(site=np.arange(200) % 2)
    data["w2"] = data["site"] + 1e-3 * np.sin(np.arange(200))  # strata leave little information
    options = {"error_var": {"w1": 0.5}, "draws": 2, "strata": "site", "model": 1.5}
    found = fit(data, "w1 + w2", "composite", **options)
    assert (found.solver.retried, found.solver.failed) == (1, 0)
    monkeypatch.setattr(packing, "POOLED_R", 0)
    assert_same(found, fit(data, "w1 + w2", "composite", **options), 1e-6)


def no_retries(self, items, failed, zeta):
    assert not len(failed)
    return ()


def test_a_replicate_that_overflows_is_retried_on_the_safe_solver(monkeypatch):
    expected = fit(**SIMEX | {"draws": 2}, model="po")
    monkeypatch.setattr(runner, "_extend", lambda start, *_: (start[0], start[1] + 1e4))
    retried = fit(**SIMEX | {"draws": 2}, model="po")
    assert (retried.solver.retried, retried.solver.failed) == (16, 0)
    assert_same(retried, expected)


def separating_noise(draws):
    """Pseudo-errors that at ζ = 1 make x1 order the events perfectly in these draws."""
    noise = NOISE.copy()
    noise[draws, :, 0] = -COHORT["time"] / 10 - COHORT["x1"]
    return {
        "error_var": ANSWERS["error_var"],
        "noise": noise,
        "zetas": (0, 1),
        "extrapolant": "linear",
    }


def test_a_replicate_with_no_root_is_counted_and_left_out():
    options = separating_noise([1])
    result = fit(**options)
    assert result.solver.failed == result.to_dict()["failed_replicates"] == 1
    assert "1 of 4 SIMEX replicates have no finite root" in str(result)
    assert_same(result, fit(**options | {"noise": NOISE[[0, 2]]}))


def test_a_level_with_no_root_is_an_error():
    with pytest.raises(jaxlbs.ConvergenceError, match="No SIMEX replicate at zeta = 1"):
        fit(**separating_noise([0, 1, 2]))


def test_ctrl_c_does_not_wait_for_work_in_hand(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # off in the background
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    release, told = threading.Event(), []

    def work(_, stop):
        told.append(stop)
        signal.raise_signal(signal.SIGINT)
        release.wait(20)

    with pytest.raises(KeyboardInterrupt):
        list(workers.in_order(work, range(3), 1))
    assert [stop.is_set() for stop in told] == [True]
    release.set()
