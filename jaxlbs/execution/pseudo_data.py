"""The random part of a replicate, as a function of the seed and the draw's number alone."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs import core
from jaxlbs.core.measurement import matrix_root
from jaxlbs.errors import DataError
from jaxlbs.execution.store import stored
from jaxlbs.execution.workspace import Workspace
from jaxlbs.inputs.cohort import Cohort, Floats, Misclassification

_MISCLASSIFICATION, _BOOTSTRAP = 1, 2  # streams of random numbers on the host


def needs_rebuilding(cohort: Cohort) -> bool:
    """Whether the terms are not linear in the pseudo-errors, and must be built again each time."""
    return bool(cohort.misclassified or (cohort.additive and cohort.additive.columns is None))


def normals(space: Workspace, seed: int, draws: Any) -> Any:
    """(draws, rows, q) standard normals, made on the device that holds ``draws``."""
    additive = space.cohort.additive
    shape = (len(space.data.x), len(space.data.error.cov))
    if additive is None or additive.noise is None:
        return _draw(np.array(divmod(seed, 2**32), np.uint32), draws, shape=shape)
    return space.padded(_standardised(space, additive.noise[np.asarray(draws)]), axis=1)


@stored
@functools.partial(jax.jit, static_argnames="shape")
def _draw(seed: jax.Array, draws: jax.Array, shape: tuple[int, int]) -> jax.Array:
    return core.standard_draws(jax.random.wrap_key_data(seed, impl="threefry2x32"), draws, shape)


def _standardised(space: Workspace, noise: Floats) -> Floats:
    """The standard normals that would have given the caller's own pseudo-errors."""
    root, scale = _error_shape(space)
    size = np.linalg.norm(root, axis=1)
    size[size == 0] = 1
    unscaled = noise / np.where(scale > 0, scale, 1) / size
    found = unscaled @ np.linalg.pinv(root / size[:, None]).T
    if not np.allclose((found @ root.T) * scale / size, noise / size, atol=1e-4):
        raise DataError(
            "`noise` moves a variable, a row or a combination of variables whose stated error "
            "variance is 0. State the error that the noise was drawn from."
        )
    return found


def _error_shape(space: Workspace) -> tuple[Floats, Floats]:
    """The root of the error covariance, as the device has it, and the scale of each row."""
    root = np.asarray(_matrix_root(space.data.error.cov), float)
    return root, np.asarray(space.data.error.row_scale, float)[: len(space.cohort.x)]


_matrix_root = jax.jit(matrix_root)


def rebuild(
    space: Workspace, seed: int, draws: NDArray, zetas: Floats, *, slopes: bool
) -> tuple[NDArray, NDArray | None]:
    """The terms (levels, draws, rows, p) of each replicate, and their slopes in the raw values."""
    cohort, (n, p) = space.cohort, space.cohort.x.shape
    shape = (len(zetas), len(draws), n)
    frame = cohort.variables.iloc[np.tile(np.arange(n), shape[0] * shape[1])].reset_index(drop=True)
    for number, category in enumerate(cohort.misclassified):
        uniform = np.stack([_uniform(seed, number, int(draw), n) for draw in draws])
        codes = np.stack([_misclassify(category, zeta, uniform) for zeta in zetas])
        frame[category.variable] = pd.Series(category.levels).to_numpy()[codes.ravel()]
    names = cohort.additive.variables if cohort.additive else ()
    if names:
        root, scale = _error_shape(space)
        errors = np.asarray(normals(space, seed, draws), float)[:, :n] @ root.T * scale
        for j, name in enumerate(names):
            frame[name] = frame[name] + np.multiply.outer(np.sqrt(zetas), errors[..., j]).ravel()

    def terms(frame: pd.DataFrame) -> Floats:
        return (cohort.terms.rebuild(frame).reshape(*shape, p) - space.centre) @ space.basis

    def slope(name: str) -> Floats:
        step = 1e-6 * float(cohort.variables[name].std())
        above, below = (terms(frame.assign(**{name: frame[name] + h})) for h in (step, -step))
        return (above - below) / (2 * step)

    x = space.padded(terms(frame), axis=2)
    if not (slopes and names):
        return x, None
    return x, space.padded(np.stack([slope(name) for name in names], axis=3), axis=2)


def _uniform(seed: int, number: int, draw: int, n: int) -> Floats:
    uniform = np.random.default_rng([seed, _MISCLASSIFICATION, number, draw // 2]).random(n)
    return 1 - uniform if draw % 2 else uniform


def _misclassify(category: Misclassification, zeta: float, uniform: Floats) -> NDArray:
    """Codes misclassified again by the matrix to the power ζ."""
    from scipy.linalg import fractional_matrix_power

    power = np.real(fractional_matrix_power(category.matrix, zeta)).clip(0)
    edges = np.cumsum(power / power.sum(axis=0), axis=0)[:-1, category.codes]
    return (uniform[:, None] > edges).sum(axis=1)


@dataclasses.dataclass(frozen=True)
class Resampling:
    """Bootstrap resamples of the rows, or of the clusters where there are any."""

    cohort: Cohort
    seed: int

    def counts(self, resample: int) -> NDArray:
        """How often each row is drawn."""
        cluster = self.cohort.cluster
        if cluster is None:
            return self._multinomial(resample, 0, len(self.cohort.x))
        return self._multinomial(resample, 0, int(cluster.max()) + 1)[cluster]

    def external_counts(self, resample: int, size: int) -> NDArray:
        """The same for an external validation sample."""
        return self._multinomial(resample, 1, size)

    def _multinomial(self, resample: int, stream: int, size: int) -> NDArray:
        generator = np.random.default_rng([self.seed, _BOOTSTRAP, stream, resample])
        return np.bincount(generator.integers(size, size=size), minlength=size)
