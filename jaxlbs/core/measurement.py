"""Additive measurement error, and the pseudo-errors that SIMEX adds to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.shapes import expect
from jaxlbs.core.sums import dot

BALANCED = 6
"""How many of the `balanced_draws` make up one whole rule."""


class MeasurementError(NamedTuple):
    """Row i's covariates are off by ``(row_scale[i] * e) @ loading``, with e ~ N(0, cov).

    Attributes:
        cov: (q, q), positive semi-definite.
        loading: (q, p). If omitted, q = p and error j falls on covariate j.
        row_scale: (n, q). If omitted, every row has the same error.
    """

    cov: Array
    loading: Array | None = None
    row_scale: Array | None = None

    def check_shapes(self, x: Array, *, leading: bool = False) -> None:
        """Refuse parts that do not fit ``x`` (n, p). ``leading`` lets q be less than p."""
        expect(None, None, x=x, cov=self.cov)
        n, p = x.shape
        q = len(self.cov)
        size = q if self.loading is not None or (leading and q <= p) else p
        expect(size, size, cov=self.cov)
        expect(q, p, loading=self.loading)
        rows = 1 if self.row_scale is not None and len(self.row_scale) == 1 and not leading else n
        expect(rows, q, row_scale=self.row_scale)

    def raw_errors(self, normals: Array) -> Array:
        """Errors (n, q) on the error-prone variables, made from standard normal draws (n, q)."""
        errors = dot(normals.astype(self.cov.dtype), matrix_root(self.cov).T)
        return errors if self.row_scale is None else errors * self.row_scale

    def perturb(self, x: Array, normals: Array, zeta: Array) -> Array:
        """``x`` with ζ times its error covariance added."""
        self.check_shapes(x)
        expect(len(x), len(self.cov), normals=normals)
        return x + jnp.sqrt(zeta) * self._load(self.raw_errors(normals))

    def times(self, coef: Array) -> Array:
        """Σ_i·β for each row, (n, p); or (1, p) where rows do not differ."""
        loaded = (coef if self.loading is None else dot(self.loading, coef))[None]
        if self.row_scale is None:
            return self._load(dot(loaded, self.cov))
        return self._load(dot(loaded * self.row_scale, self.cov) * self.row_scale)

    def _load(self, errors: Array) -> Array:
        return errors if self.loading is None else dot(errors, self.loading)


def standard_draws(key: Array, draws: Array, shape: tuple[int, int]) -> Array:
    """Standard normals of ``shape`` for each draw number; draws 2j and 2j + 1 are (e, -e).

    A draw depends on the key and its number alone, not on the batch that it is in or on rows
    padded after it. Draws are made in float32, so that they are the same at either precision.
    """
    expect(None, draws=draws)
    expect(2, shape=shape)

    def one(draw: Array) -> Array:
        normals = jax.random.normal(jax.random.fold_in(key, draw // 2), shape, jnp.float32)
        return jnp.where(draw % 2 == 0, normals, -normals)

    return jax.vmap(one)(draws)


def balanced_draws(key: Array, draws: Array, shape: tuple[int, int]) -> Array:
    """Stand-ins for `standard_draws` that leave far less Monte Carlo error in a smooth estimator.

    In each run of six draws, every entry is √3 once, -√3 once, and 0 four times. That is Gauss and
    Hermite's rule of three points, so it has the first five moments of the standard normal law.
    Entries take their turns independently, and draws 2j and 2j + 1 are (e, -e).
    """
    expect(None, draws=draws)
    expect(2, shape=shape)

    def one(draw: Array) -> Array:
        run, turn = jnp.divmod(draw, BALANCED)
        uniform = jax.random.uniform(jax.random.fold_in(key, run), shape, jnp.float32)
        rises_at = (BALANCED * uniform).astype(turn.dtype)
        sign = jnp.where(rises_at == turn, 1, -1) * (rises_at // 2 == turn // 2)
        return sign.astype(jnp.float32) * 3**0.5

    return jax.vmap(one)(draws)


def matrix_root(cov: Array) -> Array:
    """The lower Cholesky factor, with a zero column wherever ``cov`` is singular.

    There the root is not differentiable, and the derivative is taken as 0.
    """
    cov = (cov + cov.T) / 2
    negligible = 100 * jnp.finfo(cov.dtype).eps * jnp.diag(cov)
    position = jnp.arange(cov.shape[0], dtype=jnp.int32)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = rest[j, j] > negligible[j]
        column = rest[j] / jnp.sqrt(jnp.where(usable, rest[j, j], 1))
        column = jnp.where(usable & (position >= j), column, 0)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, cov, position)[1].T if cov.size else cov
