import jax
import numpy as np

from jaxlbs.core.logarithms import log, log1p
from jaxlbs.execution.precision import precision

SIZES = np.append(np.exp(np.linspace(-700, 700, 4001)), np.linspace(0.3, 3, 4001))


def test_they_are_numpys_at_every_size():
    with precision("float64"):
        np.testing.assert_allclose(jax.jit(log)(SIZES), np.log(SIZES), rtol=1e-14)
        np.testing.assert_allclose(jax.jit(log1p)(SIZES), np.log1p(SIZES), rtol=1e-14)
        assert jax.grad(log)(jax.numpy.asarray(4.0)) == 0.25


def test_a_sum_that_has_cancelled_or_overflowed_has_no_logarithm():
    with precision("float64"):
        assert not np.isfinite(jax.jit(log)(np.array([0, -1e-9, np.inf, np.nan]))).any()
