"""What an accelerator, a container or another host would do to a run, shown on the CPU."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import ANSWERS, DATA, assert_same, fit

import jaxlbs
from jaxlbs import cli
from jaxlbs.execution import machine, plan, runner, store

SIMEX = {"error_var": ANSWERS["error_var"], "draws": 11}
SOLVE_CHUNK = runner.solve_chunk


def with_room_for(monkeypatch, replicates):
    """Returns the sizes of the chunks that are tried."""
    tried = []

    def solve(data, chunk, *arguments, **options):
        tried.append(chunk.wanted.size)
        if chunk.wanted.size > replicates:
            raise MemoryError("RESOURCE_EXHAUSTED")
        return SOLVE_CHUNK(data, chunk, *arguments, **options)

    monkeypatch.setattr(runner, "solve_chunk", solve)
    return tried


def test_out_of_memory_the_chunk_is_halved_and_the_work_goes_on(monkeypatch):
    expected, tried = fit(**SIMEX), with_room_for(monkeypatch, 1)
    found = fit(**SIMEX)
    assert tried[1] == tried[0] / 2
    assert_same(found, expected, 1e-12)
    assert found.solver == expected.solver
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-9)


def test_a_chunk_in_hand_is_split_when_memory_runs_out_midway(monkeypatch):
    expected, replicates = fit(**SIMEX), runner.Runner.replicates

    def squeezed(*arguments):
        with_room_for(monkeypatch, 1)
        return replicates(*arguments)

    monkeypatch.setattr(runner.Runner, "replicates", squeezed)
    np.testing.assert_allclose(fit(**SIMEX).table(), expected.table(), rtol=1e-9)


def test_no_room_for_one_replicate_is_a_plain_error(monkeypatch, capsys):
    with_room_for(monkeypatch, 0)
    with pytest.raises(jaxlbs.DataError, match="One fit of 70 rows does not fit in memory"):
        fit(**SIMEX)
    monkeypatch.setattr(runner.Runner, "__init__", lambda *_: np.empty(2**55))
    flags = ["--time", "time", "--event", "event", "--covariates", "x1"]
    assert cli.main(["fit", str(DATA / "cohort.csv"), *flags]) == 2
    assert capsys.readouterr().err.startswith("error: Out of memory.")


def test_the_devices_own_error_is_known_for_what_it_is():
    huge = store.stored(jax.jit(lambda value: jax.numpy.full((2**24, 2**24), value)))
    with pytest.raises(MemoryError):
        huge(np.float32(1))


def test_failed_replicates_are_retried_together(monkeypatch):
    expected = fit(**SIMEX)
    monkeypatch.setattr(runner, "_extend", lambda start, *_: (start[0] * np.nan, start[1]))
    tried = with_room_for(monkeypatch, np.inf)
    found = fit(**SIMEX)
    assert (found.solver.retried, found.solver.failed) == (88, 0)
    assert tried[2:] == [8] * 16
    assert_same(found, expected)


def test_only_a_device_of_this_process_is_asked_for_its_memory(monkeypatch):
    def card(process):
        stats = (lambda: {"bytes_limit": 8e9}) if process else None
        return SimpleNamespace(platform="gpu", process_index=process, memory_stats=stats)

    monkeypatch.setattr(plan, "current_device", lambda: card(1))
    monkeypatch.setattr(plan, "on_every_host", lambda own, _: np.array([own, own * 3 // 4]))
    assert plan._budget(SimpleNamespace(memory=None), (card(0), card(1))) == 3e9


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "1000000"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1000000"}),
        ("3:cpu,cpuacct:/job\n2:memory:/hidden", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
)
def test_a_containers_limits_are_kept(monkeypatch, tmp_path, membership, files):
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    assert machine.memory(jax.devices("cpu")[0]) > 1e8
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert machine.memory(jax.devices("cpu")[0]) == 1e6
