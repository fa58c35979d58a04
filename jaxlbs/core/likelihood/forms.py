"""The log determinant of a covariance A, and the quadratic forms u'A⁻¹v of some vectors.

These are all that conditioning on normal readings needs. For one or two readings they are written
out entry by entry, which is fastest. For more, XLA would repeat that work in each second
derivative, so they are found from whole matrices, with derivatives of their own.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs.core.likelihood.triangles import Entry, Triangle, Vector

_FEW = 2


def inverse_forms(cov: Triangle, vectors: list[Vector]) -> tuple[Entry, Triangle]:
    """log|A|, and the forms of each pair of the vectors."""
    q = len(cov)
    if q <= _FEW:
        return _by_elimination(cov, vectors)
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((cov, vectors))))

    def stacked(entries: Vector) -> Array:
        return jnp.stack([jnp.broadcast_to(entry, shape) for entry in entries])

    entries = [cov[max(j, k)][min(j, k)] for j in range(q) for k in range(q)]
    matrix = stacked(entries).reshape(q, q, *shape)
    inverse, log_determinant = _inverse(matrix)
    return log_determinant, _forms(matrix, inverse, list(map(stacked, vectors)))


def _by_elimination(cov: Triangle, vectors: list[Vector]) -> tuple[Entry, Triangle]:
    """One reading after another."""
    left = [list(row) for row in cov]
    vectors = [list(vector) for vector in vectors]
    log_determinant: Entry = 0.0
    forms: Triangle = [[0.0] * (1 + a) for a in range(len(vectors))]
    for j in range(len(cov)):
        precision = 1 / left[j][j]
        log_determinant -= jnp.log(precision)
        for a, vector in enumerate(vectors):
            gain = vector[j] * precision
            for b in range(1 + a):
                forms[a][b] += gain * vectors[b][j]
        for k in range(j + 1, len(cov)):
            slope = left[k][j] * precision
            for vector in vectors:
                vector[k] = vector[k] - slope * vector[j]
            for i in range(j + 1, k + 1):
                left[k][i] = left[k][i] - slope * left[i][j]
    return log_determinant, forms


def _times(matrix: Array, vector: Array) -> Array:
    """A symmetric matrix (q, q, ...) times a vector (q, ...)."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def _inner(one: Array, other: Array) -> Array:
    return jnp.sum(one * other, axis=0)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and the log determinant."""
    by_row = jnp.moveaxis(matrix, (0, 1), (-2, -1))
    inverse = jnp.moveaxis(jnp.linalg.inv(by_row), (-2, -1), (0, 1))
    return inverse, jnp.linalg.slogdet(by_row)[1]


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverse, log_determinant = _inverse(*primals)
    (move,) = tangents
    times_each = jax.vmap(_times, in_axes=(None, 0), out_axes=1)
    change = -times_each(inverse, times_each(inverse, move))
    return (inverse, log_determinant), (change, jnp.sum(inverse * move, axis=(0, 1)))


# The next two are differentiated through the matrix, which costs less than through its inverse.


@jax.custom_jvp
def _solved(matrix: Array, inverse: Array, vector: Array) -> Array:
    return _times(inverse, vector)


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, inverse, _ = primals
    of_matrix, _, of_vector = tangents
    solved = _solved(*primals)
    return solved, _times(inverse, of_vector - _times(of_matrix, solved))


@jax.custom_jvp
def _forms(matrix: Array, inverse: Array, vectors: list[Array]) -> Triangle:
    solved = [_solved(matrix, inverse, vector) for vector in vectors]
    return [[_inner(u, v) for v in vectors[: 1 + a]] for a, u in enumerate(solved)]


@_forms.defjvp
def _forms_jvp(primals: tuple, tangents: tuple) -> tuple[Triangle, Triangle]:
    matrix, inverse, vectors = primals
    of_matrix, _, of_vectors = tangents
    solved = [_solved(matrix, inverse, vector) for vector in vectors]
    moved = [move - _times(of_matrix, u) / 2 for move, u in zip(of_vectors, solved, strict=True)]
    changes = [
        [_inner(solved[a], moved[b]) + _inner(solved[b], moved[a]) for b in range(1 + a)]
        for a in range(len(vectors))
    ]
    return _forms(*primals), changes
