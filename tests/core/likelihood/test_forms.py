"""Determinants and quadratic forms, with their derivatives, against JAX's linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlbs.core.likelihood.forms import inverse_forms
from jaxlbs.core.likelihood.triangles import lower

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("q", [2, 3])
def test_values_and_two_derivatives(q):
    def parts(point):
        root, vectors = point[:q], point[q:]
        return root @ root.T + jnp.eye(q), vectors

    def ours(point):
        cov, vectors = parts(point)
        log, ((first,), (both, second)) = inverse_forms(lower(cov, 0, q), list(map(list, vectors)))
        return log * first + jnp.sin(both) * second

    def literal(point):
        cov, vectors = parts(point)
        forms = vectors @ jnp.linalg.solve(cov, vectors.T)
        return jnp.linalg.slogdet(cov)[1] * forms[0, 0] + jnp.sin(forms[1, 0]) * forms[1, 1]

    def with_derivatives(function):
        return jax.jit(lambda at: (function(at), jax.grad(function)(at), jax.hessian(function)(at)))

    point = np.random.default_rng(q).normal(size=(q + 2, q))
    pairs = zip(with_derivatives(ours)(point), with_derivatives(literal)(point), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-10)
