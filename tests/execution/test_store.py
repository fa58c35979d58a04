"""Compiled programs outlast the process, and no fault of their folder does more than cost time."""

import functools
import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxlbs.fitting  # noqa: F401
from jaxlbs.core import laws, sums
from jaxlbs.core.equations import compression, cox
from jaxlbs.core.solvers import damping
from jaxlbs.execution import disk_cache as cache
from jaxlbs.execution import store

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLBS_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(power=2):
    """Whether a new process would, with nothing left in memory. Its answer must be right."""
    traces = []

    @store.stored
    @functools.partial(jax.jit, static_argnames="power")
    def raised(values, *, power):
        traces.append(power)
        return {"sum": jax.lax.fori_loop(0, 2, lambda _, total: total + values**power, 0 * values)}

    assert raised(np.float32([2, 3]), power=power)["sum"].tolist() == [2 * 2**power, 2 * 3**power]
    return bool(traces)


def test_only_a_compiler_option_that_is_unknown_is_dropped():
    lowered, tried = jax.jit(lambda x: x + 1).lower(1.0), []

    class Watched:
        def compile(self, options):
            tried.append(options)
            return lowered.compile(options)

    known = {"xla_backend_optimization_level": 0}
    assert store._with_known_options(Watched(), known | {"xla_of_another_release": True})(1.0) == 2
    assert tried[-1] == known
    renamed = {"xla_cpu_experimental_ynn_fusion_type": "A_VALUE_OF_ANOTHER_RELEASE"}
    assert store._with_known_options(Watched(), known | renamed)(1.0) == 2
    assert tried[-1] == known


def test_programs_are_reused_and_a_cut_one_is_replaced(folder):
    assert [compiles(2), compiles(2), compiles(3)] == [True, False, True]
    for length in (-1, 10, 0):
        for path in folder.iterdir():
            path.write_bytes(path.read_bytes()[:length])
        assert [compiles(), compiles()] == [True, False]


def test_a_file_serves_no_other_program_than_its_own(folder):
    compiles(2), compiles(3)
    one, other = folder.iterdir()
    other.write_bytes(one.read_bytes())
    assert sorted([compiles(2), compiles(3)]) == [False, True]


def test_any_change_of_the_package_or_its_surroundings_compiles_again(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_surroundings", lambda: "another source")
    assert compiles()


def test_a_program_in_jaxs_own_cache_is_stored_whole(folder, monkeypatch, tmp_path):
    def configure(**settings):
        before = {name: jax.config.values[name] for name in settings}
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        return before

    own = tmp_path / "jax"
    before = configure(
        jax_compilation_cache_dir=str(own), jax_persistent_cache_min_compile_time_secs=0
    )
    try:
        compiles(5)
        assert any(own.iterdir())
        monkeypatch.setenv("JAXLBS_CACHE_DIR", str(folder / "another"))
        assert [compiles(5), compiles(5)] == [True, False]
    finally:
        configure(**before)


def test_garbage_is_collected_as_before_once_tracing_ends(folder):
    with pytest.raises(TypeError):
        store.stored(jax.jit(lambda values: values @ values[:1]))(np.ones(2))
    assert gc.isenabled()
    gc.disable()
    try:
        assert compiles(6)
        assert not gc.isenabled()
    finally:
        gc.enable()


def test_those_used_least_lately_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    folder.mkdir(mode=0o700)
    (folder / "the user's own").write_bytes(bytes(9000))
    for age, key in enumerate("ab"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.jaxlbs-program", (age, age))
    cache.read("a")
    cache.write("c", bytes(1000))
    assert [key for key in "abc" if cache.read(key)] == ["a", "c"]
    assert (folder / "the user's own").exists()


def test_writers_at_once_leave_a_whole_file(folder):
    def write_and_read(byte):
        cache.write("key", bytes([byte]) * 300_000)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(write_and_read, range(40)))
    assert {(len(content), len(set(content))) for content in found} == {(300_000, 1)}
    assert len(list(folder.iterdir())) == 1


@posix
def test_only_what_is_private_is_used(folder):
    compiles()
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    folder.chmod(0o777)
    assert [compiles(), compiles(3), len(list(folder.iterdir()))] == [True, True, 1]


@posix
def test_anothers_folder_is_not_used(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


def test_a_folder_that_cannot_be_made_or_written_costs_only_time(folder, monkeypatch):
    folder.touch()
    assert [compiles(), compiles()] == [True, True]
    folder.unlink()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [compiles(), compiles(), list(folder.iterdir())] == [True, True, []]


def test_the_switch_turns_it_off(folder):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert [compiles(), compiles(), folder.exists()] == [True, True, False]
    finally:
        jax.config.update("jax_enable_compilation_cache", True)


@posix
def test_where_the_cache_goes(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    assert cache.folder() == folder
    monkeypatch.delenv("JAXLBS_CACHE_DIR")
    assert cache.folder() == tmp_path / "jax"
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.folder().is_relative_to(tmp_path)


@pytest.mark.slow
def test_a_program_that_calls_lapack_can_be_the_first_that_a_process_loads(tmp_path):
    code = """
import jax, numpy as np
from jaxlbs.execution import disk_cache, store
if any(disk_cache.folder().iterdir()):
    del store._compile
print(store.stored(jax.numpy.linalg.inv)(4 * np.eye(5, dtype="f"))[0, 0])
"""
    environment = os.environ | {"JAXLBS_CACHE_DIR": str(tmp_path / "programs")}
    for _ in range(2):
        found = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert (found.returncode, found.stdout) == (0, b"0.25\n"), found.stderr


@pytest.mark.parametrize(
    ("owner", "name", "value", "kept"),
    [
        (sums, "previous", sums.following, True),
        (cox, "_DENSE_CELLS", 3, True),
        (compression, "NODES", np.arange(3), True),
        (laws.Logarithmic, "hazard", lambda self, s: s, False),
        (damping._Damping, "update", lambda *_: None, False),
        (jax.numpy, "exp", lambda s: s, False),
    ],
)
def test_patched_code_has_another_name_or_none(folder, monkeypatch, owner, name, value, kept):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # later tests would trace again
    clean = cache.name_for("a program")
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        patched = cache.name_for("a program")
    assert (patched != clean, patched is not None) == (True, kept)
    assert cache.name_for("a program") == clean is not None


def test_a_patched_process_neither_leaves_its_program_nor_loads_a_clean_one(tmp_path):
    code = """
import sys, jax, numpy as np
from jaxlbs.core import measurement
from jaxlbs.execution import store
inner, clean = jax.jit(measurement.matrix_root), measurement.jnp.sqrt
for number, word in enumerate(sys.argv[1:]):
    measurement.jnp.sqrt = clean if word == "clean" else lambda x: clean(x) / 2
    root = store.stored(jax.jit(lambda cov, unused: inner(cov)))
    print(root(np.float32([[9]]), np.zeros(number))[0, 0])
"""
    environment = os.environ | {"JAXLBS_CACHE_DIR": str(tmp_path / "programs")}
    for words in (["patched", "clean"], ["clean", "clean"], ["patched", "patched"]):
        found = subprocess.check_output([sys.executable, "-c", code, *words], env=environment)
        assert found.split() == [b"3.0" if word == "clean" else b"6.0" for word in words]


def test_programs_that_were_used_least_lately_are_let_go(monkeypatch):
    monkeypatch.setattr(store, "_slot", functools.lru_cache(3)(store._Slot))
    loaded, load = [], store._load
    monkeypatch.setattr(store, "_load", lambda name: loaded.append(size) or load(name))
    doubled = store.stored(jax.jit(lambda values: 2 * values))
    for size in (1, 2, 3, 1, 4, 1, 2):
        assert doubled(np.ones(size, "f")).sum() == 2 * size
    assert loaded == [1, 2, 3, 4, 2]
