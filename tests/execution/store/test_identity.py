"""A program serves only the code that it was traced from, and few stay loaded."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxlbs.fitting  # noqa: F401
from jaxlbs.core import laws, sums
from jaxlbs.core.equations import compression, cox
from jaxlbs.core.solvers import damping
from jaxlbs.execution import store
from jaxlbs.execution.store import identity


@pytest.mark.parametrize(
    ("owner", "name", "value", "lasting"),
    [
        (sums, "previous", sums.following, True),
        (cox, "_DENSE_CELLS", 3, True),
        (compression, "NODES", np.arange(3), True),
        (sums.previous, "__code__", sums.following.__code__, True),
        (laws.Logarithmic, "hazard", lambda self, s: s, False),
        (damping._Damping, "update", lambda *_: None, False),
        (jax.numpy, "exp", lambda s: s, False),
    ],
)
def test_any_patch_is_seen(monkeypatch, owner, name, value, lasting):
    clean = identity.Snapshot()
    assert clean.identity.lasting
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        patched = identity.Snapshot().identity
        assert not clean.is_current()
    assert (patched.digest != clean.identity.digest, patched.lasting) == (True, lasting)
    assert clean.is_current()
    assert identity.Snapshot().identity == clean.identity


def test_an_array_that_is_altered_in_place_is_seen(monkeypatch):
    monkeypatch.setattr(laws, "table", table := np.zeros(3), raising=False)
    before = identity.Snapshot()
    assert before.is_current()
    table[1] = 1
    assert not before.is_current()
    assert identity.Snapshot().identity != before.identity


def test_a_patch_changes_this_process_at_once_and_no_other(tmp_path):
    code = """
import sys, jax, numpy as np
from jaxlbs.core import measurement
from jaxlbs.execution import store
root, clean = store.stored(jax.jit(measurement.matrix_root)), measurement.jnp.sqrt
for word in sys.argv[1:]:
    measurement.jnp.sqrt = clean if word == "clean" else lambda x: clean(x) / 2
    print(root(np.float32([[9]]))[0, 0])
"""
    environment = os.environ | {"JAXLBS_CACHE_DIR": str(tmp_path / "programs")}
    for words in (["patched", "clean", "patched"], ["clean", "patched"]):
        found = subprocess.check_output([sys.executable, "-c", code, *words], env=environment)
        assert found.split() == [b"3.0" if word == "clean" else b"6.0" for word in words]


def test_programs_that_were_used_least_lately_are_let_go(monkeypatch):
    monkeypatch.setattr(store, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(store, "_slots", type(store._slots)())
    compiled, compile_ = [], store._compile
    monkeypatch.setattr(store, "_compile", lambda *a: compiled.append(a[3][0].size) or compile_(*a))
    doubled = store.stored(jax.jit(lambda values: 2 * values))
    for size in (1, 2, 3, 1, 4, 1, 2):
        assert doubled(np.ones(size, "f")).sum() == 2 * size
    assert (compiled, len(store._slots)) == ([1, 2, 3, 4, 2], 3)
