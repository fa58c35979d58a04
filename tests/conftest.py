import os
import tempfile

import jax
import pytest

# Compiling is most of the suite's time. The workers of one run share what they compile.
os.environ.setdefault("JAXLBS_TEST_CACHE", tempfile.mkdtemp(prefix="jaxlbs-tests-"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAXLBS_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    """float64 for tests of the core, with implicit rank promotion forbidden."""
    from jaxlbs.execution.precision import precision

    with precision("float64"), jax.numpy_rank_promotion("raise"):
        yield
