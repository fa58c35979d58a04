"""What only a fresh process can show: clean imports, several devices, several hosts."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from support import ANSWERS, DATA, fit

OPTIONS = {
    "error_var": ANSWERS["error_var"],
    "draws": 300,
    "model": "po",
    "extrapolant": "quadratic",
}
OPTIONS |= {"variance": "sandwich"}
FIT = f"""
import json, jax, jaxlbs
fit = jaxlbs.fit({str(DATA / "cohort.csv")!r}, "x1 + x2 + group", time="time", event="event",
                 entry="entry", sampling="left-truncated", **{OPTIONS!r})
print(json.dumps([jax.device_count(), *fit.coef, *fit.se]))
"""
JOIN = """
import sys, jax
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
"""


def start(code, *arguments, **environment):
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_PLATFORMS": "cpu"}
    environment = os.environ | quick | environment
    command = [sys.executable, "-c", code, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def finish(process, devices):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    expected = fit(**OPTIONS)
    printed = next(line for line in output.splitlines() if line.endswith("]"))
    np.testing.assert_allclose(json.loads(printed), [devices, *expected.coef, *expected.se], 1e-9)
    return errors


@pytest.mark.slow
def test_four_devices_agree_and_leave_settings_and_standard_error_alone():
    before = (
        "import warnings, jax\nwarnings.simplefilter('error')\nbefore = dict(jax.config.values)"
    )
    after = "assert {k: jax.config.values[k] for k in before} == before"
    process = start(before + FIT + after, JAX_NUM_CPU_DEVICES="4")
    assert finish(process, 4) == ""


@pytest.mark.slow
def test_two_devices_agree_by_an_accelerators_paths():
    before = "from jaxlbs.common import tuning\ntuning.CPU_PATHS = False\ntuning.FULL_CARD = 2**12"
    se = float(fit(**OPTIONS).transformation([20])["se"].item())
    after = f"assert abs(fit.transformation([20])['se'].item() - {se}) < 1e-8"
    finish(start(before + FIT + after, JAX_NUM_CPU_DEVICES="2"), 2)


@pytest.mark.slow
def test_a_chosen_device_does_all_the_work():
    watch = """
import jax
from jaxlbs.execution import runner
used, solve = set(), runner.solve_chunk
def watched(*arguments, **options):
    used.update((found := solve(*arguments, **options)).solution.coef.devices())
    return found
runner.solve_chunk = watched
(chosen := jax.default_device(jax.devices()[1])).__enter__()
"""
    after = "fit.transformation([1.0])\nassert used == {jax.devices()[1]}, used"
    finish(start(watch + FIT + after, JAX_NUM_CPU_DEVICES="2"), 2)


@pytest.mark.slow
def test_two_hosts_agree_and_one_that_works_alone_keeps_its_own_checkpoint(tmp_path):
    alone = f"""
with jax.default_device(jax.local_devices()[0]):
    own = {str(tmp_path)!r} + "/" + sys.argv[2]
    jaxlbs.fit({str(DATA / "cohort.csv")!r}, "x1", time="time", event="event", checkpoint=own,
               error_var=dict(x1=0.05), draws=2 + 2 * jax.process_index())
"""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [start(JOIN + FIT + alone, address, host, GLOO_SOCKET_IFNAME="lo") for host in "01"]
    try:
        for host in hosts:
            finish(host, 2)
    finally:
        for host in hosts:
            host.kill()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]
