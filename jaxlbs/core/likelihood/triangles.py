"""Small vectors and symmetric matrices as lists, with one array over the rows for each entry.

XLA then has nothing but elementwise arithmetic, which is several times as fast as its small
reductions.
"""

from typing import Any

import jax.numpy as jnp

from jaxlbs.common.arrays import AnyArray

Entry = Any  # an array over the rows, or a number that holds for all of them
Vector = list[Entry]
Triangle = list[list[Entry]]  # row j holds columns 0 to j of a symmetric matrix


def inner(one: Vector, other: Vector) -> Entry:
    """The sum of products, as far as the shorter goes."""
    return sum(a * b for a, b in zip(one, other, strict=False))


def entries(vector: AnyArray) -> Vector:
    """As a list, whose derivative is one operation and not one for each entry."""
    return list(jnp.unstack(vector)) if len(vector) else []


def lower(matrix: AnyArray, start: int, stop: int) -> Triangle:
    """The triangle of these rows and columns, made exactly symmetric first."""
    block = matrix[start:stop, start:stop]
    flat = entries((block + block.T).ravel() / 2)
    return [flat[j * len(block) :][: j + 1] for j in range(len(block))]


def scaled(cov: Triangle, scale: Vector) -> Triangle:
    """The covariance of variables that are multiplied by these scales."""
    return [
        [scale[j] * scale[k] * entry for k, entry in enumerate(row)] for j, row in enumerate(cov)
    ]


def quadratic_form(cov: Triangle, coef: Vector) -> Entry:
    """The variance of the combination with these coefficients."""
    return sum(
        (1 if j == k else 2) * entry * coef[j] * coef[k]
        for j, row in enumerate(cov)
        for k, entry in enumerate(row)
    )


def cholesky(cov: Triangle) -> Triangle:
    """The lower factor of a covariance that may be singular, as a validated row's is."""
    root: Triangle = []
    for j, row in enumerate(cov):
        root.append([])
        for k in range(j):
            root[j].append((row[k] - inner(root[j], root[k])) / root[k][k])
        root[j].append(jnp.sqrt(jnp.maximum(row[j] - inner(root[j], root[j]), 0) + 1e-9))
    return root


def forward(root: Triangle, values: Vector) -> Vector:
    """The solution x of root·x = values."""
    solved: Vector = []
    for row, value in zip(root, values, strict=True):
        solved.append((value - inner(row, solved)) / row[-1])
    return solved
