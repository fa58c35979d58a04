import gc
import json
import os
import sys
import tempfile

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is limited too)
import threadpoolctl
from support import ANSWERS, COHORT, DATA, NOISE, fit

from jaxlbs.common import tuning

# Compiling is most of the suite's time. The workers of one run share what they compile.
os.environ.setdefault("JAXLBS_TEST_CACHE", tempfile.mkdtemp(prefix="jaxlbs-tests-"))
os.environ["JAXLBS_CACHE_DIR"] = os.environ["JAXLBS_TEST_CACHE"]
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they may share a card too
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
if jax.__version_info__ < (0, 11):  # these halve it, and later releases may not know them
    QUICK = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects, and few are garbage
threadpoolctl.threadpool_limits(1)  # each core has a worker of its own


def pytest_collection_modifyitems(items):
    """The manual's checks are the longest, and a worker that ended on one would end alone."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def optimised():
    """Programs compiled as a user's are: for the known answers, and for tests that run long."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(
    params=["cpu", pytest.param("accelerator", marks=[pytest.mark.slow, pytest.mark.card])]
)
def either_path(request, monkeypatch):
    """The code paths of a CPU, and then those of an accelerator, even on a CPU."""
    monkeypatch.setattr(tuning, "CPU_PATHS", request.param == "cpu")


@pytest.fixture
def x64():
    """float64 for tests of the core, with implicit rank promotion forbidden."""
    from jaxlbs.execution.precision import precision

    with precision("float64"), jax.numpy_rank_promotion("raise"):
        yield


# Fits that tests share, since each new kind of fit costs seconds of compiling.


@pytest.fixture(scope="session")
def data():
    """The reference cohort with the columns that survival-answers.R adds, and row labels."""
    i = np.arange(len(COHORT))
    extended = COHORT.assign(weight=0.5 + i * 7 % 11 / 4, family=i * 5 % 31, site=1 * (i % 3 == 0))
    return extended.set_axis([f"s{number}" for number in i[::-1]])


@pytest.fixture(scope="session")
def from_r():
    return json.loads((DATA / "survival-answers.json").read_text())


@pytest.fixture(scope="session")
def fit_case(data):
    """The left-truncated PH fit of one of R's cases."""
    named = {"weights": "weight", "cluster": "family", "strata": "site"}
    return lambda case: fit(data, **{key: named[key] for key in named if case in (key, "all")})


@pytest.fixture(scope="session")
def plain(fit_case):
    return fit_case("plain")


@pytest.fixture(scope="session")
def odds(data):
    return fit(data, design="weighted", model="po", weights="weight")


@pytest.fixture(scope="session")
def corrected(data):
    return fit(data, error_var=ANSWERS["error_var"], zetas=ANSWERS["zetas"], noise=NOISE)
