"""An accelerator's code paths give the CPU's answers, and leave their large arrays on the device.

They run on a card where there is one, and else on the CPU.
"""

import csv
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ANSWERS, NOISE, REGISTRY, assert_same, fit

import jaxlbs
from jaxlbs.common import tuning
from jaxlbs.core.likelihood import search
from jaxlbs.corrections.likelihood import padding, programs
from jaxlbs.corrections.refits import baseline
from jaxlbs.corrections.simex import pseudo_data
from jaxlbs.execution import plan, runner
from jaxlbs.execution.precision import precision

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")]

SIMEX = {"error_var": ANSWERS["error_var"], "draws": 11, "correction": "simex"}
BOOTSTRAP = {"variance": "bootstrap", "resamples": 20}
LARGER = {"covariates": "w1 + w2", "error_var": {"w1": 0.5}}
ANALYSES = {
    "PO, length-biased": SIMEX | {"model": "po", "design": "weighted"},
    "periods, bootstrap": SIMEX | BOOTSTRAP | {"periods": {"x1": [20]}},
    "strata, offset": SIMEX | {"data": REGISTRY, "strata": "site", "offset": "shift"},
    "compressed": SIMEX | LARGER | {"data": jaxlbs.simulate(900, model="po"), "model": "po"},
}
SOLVE_CHUNK = runner.solve_chunk


def on_the_cpu(**options):
    """It takes any card's draws, since two devices round their float32 normals differently."""
    card, draw = jax.devices()[0], pseudo_data._draw

    def the_cards(*arguments, **static):
        with jax.default_device(card):
            return np.asarray(draw(*arguments, **static))

    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        if card.platform != "cpu":
            patch.setattr(pseudo_data, "_draw", the_cards)
        result = fit(**options)
        return result, result.transformation()


def assert_same_as(expected, found, tolerance):
    assert_same(found, expected[0], tolerance)
    numbers = ["H", "se"]
    np.testing.assert_allclose(
        found.transformation()[numbers], expected[1][numbers], rtol=tolerance, atol=tolerance
    )


@pytest.mark.card
@pytest.mark.parametrize("name", ANALYSES)
def test_simex_is_the_same_and_no_replicate_comes_back(monkeypatch, name):
    expected = on_the_cpu(**ANALYSES[name])
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(runner.Solved, "trimmed", None)
    monkeypatch.setattr(runner.Runner, "_mended", None)
    monkeypatch.setattr(baseline, "InfluenceSums", None)
    monkeypatch.setattr(baseline._Solves, "from_autodiff", None)
    assert_same_as(expected, fit(**ANALYSES[name]), 1e-8)


@pytest.mark.card
@pytest.mark.parametrize(
    ("full", "calls"), [(2**22, [(1, 128), (88, 128)]), (800, [(1, 64), (64, 64), (24, 64)])]
)
def test_a_small_job_is_one_call_and_a_large_one_takes_zetas_in_turn(monkeypatch, full, calls):
    expected, made = on_the_cpu(**SIMEX), []

    def record(data, chunk, *rest, **options):
        made.append((chunk.wanted.sum(), chunk.wanted.size))
        return SOLVE_CHUNK(data, chunk, *rest, **options)

    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "FULL_CARD", full)
    monkeypatch.setattr(runner, "solve_chunk", record)
    found = fit(**SIMEX)
    assert made == calls
    assert_same_as(expected, found, 1e-9)


@pytest.mark.card
def test_replicates_that_are_retried_count_in_the_fit_and_in_h(monkeypatch):
    options = SIMEX | {"model": "po", "noise": NOISE, "draws": 3}
    expected, make = on_the_cpu(**options), runner.Runner._chunk

    def overflowing(self, items, zetas, start, by_draw, shape):
        spoilt = shape[0] > 1 and zetas.any()
        return make(self, items, zetas, (start[0], start[1] + 1e4 * spoilt), by_draw, shape)

    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(runner.Runner, "_chunk", overflowing)
    found = fit(**options)
    assert (found.solver.retried, found.solver.failed) == (24, 0)
    assert_same_as(expected, found, 1e-8)


@pytest.mark.card
@pytest.mark.parametrize(
    "options", [BOOTSTRAP, {"covariates": "w1 + I(w1**2) + w2"}], ids=["bootstrap", "nodes"]
)
def test_the_likelihood_is_the_same_and_its_resamples_are_one_call(monkeypatch, options):
    options = LARGER | {"data": jaxlbs.simulate(400), "correction": "likelihood"} | options
    expected, calls, compiled = on_the_cpu(**options), [], programs.compiled
    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(tuning, "MANY_SEARCHES", 20)
    monkeypatch.setattr(padding, "LEAST_ROWS", 512)
    monkeypatch.setattr(programs, "compiled", lambda step: calls.append(step) or compiled(step))
    monkeypatch.setattr(tuning, "LINES_AT_ONCE", 20 * 512 if "resamples" in options else 2**12)
    assert_same_as(expected, fit(**options), 1e-6)
    assert calls.count(search.reweighted) == ("resamples" in options)


def test_a_brief_rehearsal_of_the_benchmark(tmp_path):
    script = Path(__file__).parents[2] / "bench" / "gpu.py"
    arguments = ["answers", "--only", "SIMEX, PH", "--rehearse", "--out", tmp_path]
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader((tmp_path / "gpu.csv").read_text().splitlines()))
    assert [row["met"] for row in rows] == ["yes"] * 3
    assert 0 < float(rows[0]["value"]) < float(rows[1]["value"])


class _RecordedError(Exception):
    pass


def first_call(monkeypatch, data, terms, model, dtype):
    """What an accelerator's program would be called with. It is not compiled."""

    def stop(*arguments, **options):
        del options["effort"]
        raise _RecordedError(arguments, options)

    monkeypatch.setattr(tuning, "CPU_PATHS", False)
    monkeypatch.setattr(runner, "solve_chunk", stop)
    with pytest.raises(_RecordedError) as caught:
        fit(data, terms, "weighted", model=model, dtype=dtype, error_var={"w1": 0.5})
    return caught.value.args


@pytest.mark.parametrize("model", ["ph", "po"])
def test_the_program_fits_its_memory_budget(monkeypatch, model):
    extra = np.random.default_rng(1).normal(size=(10, 4000))
    data = jaxlbs.simulate(4000).assign(**{f"w{j + 3}": column for j, column in enumerate(extra)})
    monkeypatch.setattr(plan.machine, "memory", lambda _: 2e9)
    terms = [f"w{j + 1}" for j in range(12)]
    arguments, options = first_call(monkeypatch, data, terms, model, "float64")
    with precision("float64"):
        compiled = SOLVE_CHUNK.__wrapped__.lower(*arguments, **options).compile()
    assert 1e8 < compiled.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.parametrize(
    ("model", "dtype", "n"),
    [
        ("ph", "float32", 2000),
        ("po", "float32", 100),
        ("po", "float32", 2000),
        ("po", "float64", 2000),
    ],
)
def test_the_solve_and_its_variance_lower_for_accelerators(monkeypatch, model, dtype, n):
    arguments, options = first_call(monkeypatch, jaxlbs.simulate(n), "w1 + w2", model, dtype)
    platforms = ["cuda", "tpu"] if dtype == "float32" else ["cuda"]
    with precision(dtype):
        text = jax.export.export(SOLVE_CHUNK.__wrapped__, platforms=platforms)(
            *arguments, **options
        )
    text = text.mlir_module()
    assert "callback" not in text
    assert ("xf64>" in text) == (dtype == "float64")
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
