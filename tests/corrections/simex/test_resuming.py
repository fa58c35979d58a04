"""More draws, and a run that goes on from its checkpoint, give the numbers of one run."""

import errno
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ANSWERS, COHORT, DATA, NOISE, as_in_the_paper, fit

import jaxlbs
from jaxlbs.corrections.refits import checkpoint
from jaxlbs.execution import runner

SIMEX = {"error_var": ANSWERS["error_var"]}
REPEATS = {"data": COHORT.assign(again=COHORT["x1"] + np.sin(COHORT.index) / 4)}
REPEATS |= {"repeats": {"x1": ["x1", "again"]}, "variance": "jackknife"}
BOOTSTRAP = SIMEX | {"variance": "bootstrap", "resamples": 20, "zetas": (0, 1, 2)}


def assert_one_run(found, expected):
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-10, atol=1e-12)
    assert (found.solver, found.warnings) == (expected.solver, expected.warnings)


@pytest.fixture
def solved(monkeypatch):
    """How many draws each chunk holds. With `stop_at` set, that chunk is an interruption."""

    class Sizes(list):
        stop_at = None

    sizes, replicates = Sizes(), runner.Runner.replicates

    def counted(*arguments):
        for chunk in replicates(*arguments):
            if len(sizes) == sizes.stop_at:
                raise KeyboardInterrupt
            sizes.append(chunk.status.shape[1])
            yield chunk

    monkeypatch.setattr(runner.Runner, "replicates", counted)
    monkeypatch.setattr(checkpoint, "_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
    return sizes


@pytest.mark.parametrize(
    "options",
    [
        SIMEX | {"extrapolant": "auto"},
        SIMEX | {"model": "po"},
        BOOTSTRAP,
        REPEATS,
    ],
)
@pytest.mark.slow
def test_more_draws_are_one_run(solved, options):
    few, expected = fit(**options, draws=51), fit(**options, draws=200)
    solved.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxlbs.result, "warn", lambda *_: None)
        more = few.with_draws(52).with_draws(52).with_draws(200)
    assert sum(solved) == 149
    assert_one_run(more, expected)
    np.testing.assert_allclose(more.transformation([20]), expected.transformation([20]), 1e-10)


@pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
def test_a_bootstrap_of_few_draws_is_done_again():
    assert_one_run(fit(**BOOTSTRAP, draws=3).with_draws(6), fit(**BOOTSTRAP, draws=6))


def test_draws_that_cannot_be_added_to():
    for result, message in [
        (fit(**SIMEX, draws=11), "`total` must be a whole number from 11"),
        (fit(), "no SIMEX draws"),
        (fit(**SIMEX, noise=NOISE), "your own `noise`"),
    ]:
        with pytest.raises(jaxlbs.DataError, match=message):
            result.with_draws(10)


def test_a_monte_carlo_error_over_a_tenth_is_told_of():
    for draws in (4, 8, 16, 32, 64, 500):
        result = fit(**SIMEX, draws=draws)
        large = (result.table()["mc_error"] > result.se / 10).any()
        assert ("The Monte Carlo error is" in str(result)) == large
        assert large or draws > 4
    assert not large


@pytest.mark.parametrize("options", [SIMEX | {"draws": 301}, BOOTSTRAP | {"draws": 140}])
@pytest.mark.slow
def test_a_run_stopped_at_any_chunk_goes_on(tmp_path, solved, options):
    expected, chunks, whole = fit(**options), len(solved), sum(solved)
    for stop_at in range(0, chunks, -(-chunks // 6)):
        solved.clear()
        solved.stop_at, path = stop_at, tmp_path / str(stop_at)
        with pytest.raises(KeyboardInterrupt):
            fit(**options, checkpoint=path)
        solved.stop_at = None
        assert_one_run(fit(**options, checkpoint=path), expected)
        assert sum(solved) == whole
    assert chunks > 2


@pytest.mark.parametrize("design", ["left-truncated", "weighted"])
def test_a_prediction_stopped_at_any_chunk_goes_on(tmp_path, solved, design):
    options = SIMEX | {"draws": 301, "design": design}
    expected = fit(**options).transformation([10, 20])
    for stop_at in (1, 2):
        stopped = fit(**options, checkpoint=(path := tmp_path / str(stop_at)))
        solved.clear()
        solved.stop_at = stop_at
        with pytest.raises(KeyboardInterrupt):
            stopped.transformation([10, 20])
        solved.stop_at = None
        for _ in range(2):  # the second finds it all done
            found = fit(**options, checkpoint=path).transformation([10, 20])
            np.testing.assert_allclose(found, expected, 1e-10)
            assert sum(solved) == 301
    other = fit(**options, checkpoint=path, extrapolant="linear").transformation([10, 20])
    assert sum(solved) == 602
    np.testing.assert_allclose(other, fit(**options, extrapolant="linear").transformation([10, 20]))


def test_a_finished_checkpoint_serves_more_draws_and_another_extrapolant(tmp_path, solved):
    path, changed = tmp_path / "run", SIMEX | {"draws": 11, "extrapolant": "linear"}
    fit(**SIMEX, draws=5, checkpoint=path)
    found = [fit(COHORT[::-1], **changed, checkpoint=path) for _ in range(2)]
    assert solved == [5, 6]
    assert_one_run(found[1], fit(**changed))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "differs in 'seed'"),
        ({"model": 0.5}, "differs in 'model'"),
        ({"zetas": (0, 1, 2)}, "differs in 'zetas'"),
        ({"design": "composite"}, "differs in 'sampling'"),
        ({"error_var": ANSWERS["error_var"] | {"x1": 0.0900001}}, "differs in 'error'"),
        ({"data": COHORT.assign(x2=COHORT["x2"] + 1e-4 * (COHORT.index == 7))}, "the covariates"),
        ({"data": COHORT[1:]}, "'time'"),
        ({"draws": 3}, "already holds 4 draws"),
        ({"error_var": None, "draws": None, "zetas": None}, "this fit has none"),
        ({"correction": "conditional-score", "draws": None, "zetas": None}, "this fit has none"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left(tmp_path, change, message):
    options = SIMEX | {"draws": 4, "checkpoint": tmp_path / "run"}
    fit(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(jaxlbs.DataError, match=message):
        fit(**options | change)
    assert (tmp_path / "run").read_bytes() == before


def test_a_file_of_another_kind_is_refused_and_left(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(jaxlbs.DataError, match="Cannot read .* as a jaxlbs checkpoint"):
        fit(**SIMEX, checkpoint=path)
    assert path.read_text() == "mine"


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    fit(**SIMEX, draws=4, checkpoint=(path := tmp_path / "run"))
    before, columns = path.read_bytes(), {"time": "time", "event": "event", "entry": "entry"}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    options = SIMEX | {"draws": 500, "checkpoint": path}
    options = as_in_the_paper(options)
    with pytest.warns(jaxlbs.FitWarning, match="No space left on device. The run goes on"):
        found = jaxlbs.fit(COHORT, ANSWERS["terms"], **columns, **options)
    assert_one_run(found, fit(**SIMEX))
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.slow
def test_a_killed_run_goes_on_with_another_number_of_devices(tmp_path, solved):
    command = [sys.executable, "-m", "jaxlbs", "fit", DATA / "cohort.csv", "--time=time"]
    command += ["--covariates=x1 + x2 + group", "--event=event", "--entry=entry"]
    command += ["--ties=breslow", "--error-var=x1=0.09", "--error-var=x2=25"]
    command += ["--draws=1000000", "--checkpoint", path := tmp_path / "run"]
    alike = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # or the float32 draws are rounded otherwise
    with subprocess.Popen(command, env=os.environ | alike | {"JAX_NUM_CPU_DEVICES": "3"}) as child:
        while child.poll() is None and not (path.exists() and path.stat().st_size > 10_000):
            time.sleep(0.02)
        child.kill()
    found = fit(**SIMEX, draws=3000, checkpoint=path)
    assert 0 < sum(solved) < 3000
    assert_one_run(found, fit(**SIMEX, draws=3000))


@pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
def test_more_draws_go_to_the_checkpoint_and_come_from_it(solved, tmp_path):
    few = fit(**SIMEX, draws=51, checkpoint=tmp_path / "run")
    more = few.with_extrapolant("quadratic").with_draws(200)
    solved.clear()
    assert_one_run(fit(**SIMEX, draws=200, checkpoint=tmp_path / "run"), more)
    assert_one_run(few.with_draws(200), more)
    assert not solved
    with pytest.warns(jaxlbs.FitWarning, match="not kept in the checkpoint"):
        assert_one_run(few.with_draws(60), fit(**SIMEX, draws=60))
