"""The random part of a replicate, as a function of the seed and the draw's number alone."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs import core
from jaxlbs.common.arrays import AnyArray, Floats
from jaxlbs.common.constants import Stream
from jaxlbs.common.padding import pad
from jaxlbs.core.measurement import matrix_root
from jaxlbs.core.simex.replicates import Chunk
from jaxlbs.corrections.refits.equations import Equations
from jaxlbs.corrections.simex.term_tables import term_tables
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import Data, Packed
from jaxlbs.execution.plan import Inputs
from jaxlbs.execution.store import stored
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.perturbation import chances_at, perturbed, slopes

_LARGEST_NORMAL = 5.5  # a float32 draw cannot pass 5.42


class PerturbedEquations(Equations):
    def covariates(self, data: Data, item: Chunk) -> jax.Array:
        normals = item.by_draw["normals"]
        rebuilt = item.by_replicate
        if data.fixed is None and not rebuilt:
            return data.error.perturb(jnp.asarray(data.x), normals, item.zeta)
        if data.fixed is None and "slope" not in rebuilt:
            return rebuilt["terms"]
        errors = jnp.sqrt(item.zeta) * data.error.raw_errors(normals)
        errors = errors if data.moved is None else errors + data.moved
        if data.fixed is not None:
            combination = jnp.zeros(len(errors), jnp.int32)
            for codes, edges in _categories(data, item):
                combination = combination * (len(edges) + 1) + codes
            return data.fixed.terms(errors, combination)
        tangent = errors - jax.lax.stop_gradient(errors)  # zero, but with the errors' derivative
        return rebuilt["terms"] + jnp.sum(tangent[:, :, None] * rebuilt["slope"], axis=1)

    def chance_scores(self, data: Data, item: Chunk) -> jax.Array | None:
        if data.fixed is None:
            return item.by_replicate.get("scores")
        tables = data.fixed
        found = []
        for j, (codes, _) in enumerate(_categories(data, item)):
            if (by_cell := item.by_replicate.get(f"scores {j}")) is not None:
                found.append(by_cell[codes, tables.recorded[j]] * ~tables.validated[j, :, None])
        return jnp.hstack(found) if found else None


def _categories(data: Data, item: Chunk) -> Iterator[tuple[jax.Array, jax.Array]]:
    """The new codes (n,) of each misclassified variable, and the edges that chose them."""
    for j, recorded in enumerate(data.fixed.recorded):
        edges = item.by_replicate[f"edges {j}"]
        passed = item.by_draw["uniforms"][j][None] > edges[:, recorded]
        drawn = jnp.sum(passed, axis=0, dtype=jnp.int32)
        yield jnp.where(data.fixed.validated[j], recorded, drawn), edges


class PseudoErrors(Inputs):
    """Standard normals by draw; and tables or rebuilt values of terms not linear in the errors."""

    def __init__(self, cohort: Cohort, packed: Packed, seed: int, zeta: float) -> None:
        """``zeta`` is the largest that will be asked for."""
        self._cohort = cohort
        self._packed = packed
        self._seed = seed
        if cohort.error_is_nonlinear:
            self.fixed = term_tables(cohort, packed, np.sqrt(zeta) * self._largest_errors())
            self.columns = len(packed.basis) * (1 + len(packed.data.error.cov))
            self.columns += sum(category.size for category in cohort.misclassified)

    def by_draw(self, draws: NDArray) -> dict[str, Any]:
        drawn = {"normals": self._normals(draws)}
        categories = self._cohort.misclassified
        if self.fixed is not None and categories:
            pairs = zip(categories, self._uniforms(draws), strict=True)
            shared = [own if one.source is None else own[:, one.source] for one, own in pairs]
            drawn["uniforms"] = self._packed.padded(np.stack(shared, axis=1), axis=2)
        return drawn

    def _normals(self, draws: NDArray) -> Any:
        data = self._packed.data
        noise = self._cohort.noise
        additive = self._cohort.additive
        if noise is not None:
            return self._packed.padded(self._standardised(noise[draws]), axis=1)
        normals = _draw(key_of(self._seed), draws, shape=(len(data.x), len(data.error.cov)))
        if additive is None or additive.source is None:
            return normals
        return _shared(normals, pad(additive.source, len(data.x)).astype(np.int32))

    def _uniforms(self, draws: NDArray) -> list[Floats]:
        """(draws, n) for each misclassified variable."""
        return [
            np.stack([_uniform(self._seed, number, int(draw), self._packed.rows) for draw in draws])
            for number in range(len(self._cohort.misclassified))
        ]

    def by_replicate(self, draws: NDArray, zetas: Floats) -> dict[str, NDArray]:
        if self.fixed is not None:
            return self._chances(len(draws), zetas)
        return self._rebuilt(draws, zetas) if self._cohort.error_is_nonlinear else {}

    def _chances(self, draws: int, zetas: Floats) -> dict[str, NDArray]:
        """Those of `chances_at`, which the draws of a ζ share."""
        found = {}
        for j, category in enumerate(self._cohort.misclassified):
            edges, scores = zip(
                *(chances_at(self._cohort, j, float(z)) for z in zetas), strict=True
            )
            found[f"edges {j}"] = np.array(edges, self._packed.dtype)
            if category.size:
                found[f"scores {j}"] = np.array(scores, self._packed.dtype)
        return {name: np.repeat(own[:, None], draws, axis=1) for name, own in found.items()}

    def _rebuilt(self, draws: NDArray, zetas: Floats) -> dict[str, NDArray]:
        """The terms (zetas, draws, rows, p), and what their derivatives in the error need."""
        cohort = self._cohort
        packed = self._packed
        n, p = self._cohort.x.shape
        root, scale = self._error_shape()
        errors = np.asarray(self._normals(draws), float)[:, :n] @ root.T * scale
        uniforms = self._uniforms(draws)
        made = [perturbed(cohort, zeta, np.sqrt(zeta) * errors, uniforms) for zeta in zetas]
        frame = pd.concat([frame for frame, _ in made], ignore_index=True)

        def terms(frame: pd.DataFrame) -> Floats:
            x = cohort.in_force(cohort.terms.rebuild(frame)).reshape(len(zetas), len(draws), n, p)
            return (x - cohort.centre) @ packed.basis

        built = {"terms": terms(frame)}
        if (scores := np.array([scores for _, scores in made])).size:
            built["scores"] = scores.reshape(len(zetas), len(draws), n, -1)
        if cohort.error_is_estimated and cohort.additive:
            built["slope"] = np.moveaxis(slopes(cohort, terms, frame), 0, 3)
        return {name: packed.padded(values, axis=2) for name, values in built.items()}

    def _largest_errors(self) -> Floats:
        if self._cohort.noise is not None:
            return np.abs(self._cohort.noise).max(axis=(0, 1))
        root, scale = self._error_shape()
        return _LARGEST_NORMAL * np.abs(root).sum(axis=1) * scale.max(axis=0)

    def _standardised(self, noise: Floats) -> Floats:
        """The standard normals that would have given the caller's own pseudo-errors."""
        root, scale = self._error_shape()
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

    def _error_shape(self) -> tuple[Floats, Floats]:
        """The root of the error covariance, as the device has it, and the scale of each row."""
        error = self._packed.data.error
        return root_of(error.cov), np.asarray(error.row_scale, float)[: self._packed.rows]


_matrix_root = stored(jax.jit(matrix_root))


def root_of(cov: AnyArray) -> Floats:
    """The lower root with which the core makes errors of this covariance."""
    return np.asarray(_matrix_root(cov, effort="least"), float)


def balanced(seed: int, draws: NDArray, rows: int, errors: int) -> Floats:
    """The `core.balanced_draws` (draws, rows, errors) of a fit's seed."""
    drawn = _draw(key_of(seed), draws, shape=(rows, errors), rule="balanced_draws")
    return np.asarray(drawn, float)


@stored
@functools.partial(jax.jit, static_argnames=("shape", "rule"))
def _draw(
    seed: jax.Array, draws: jax.Array, shape: tuple[int, int], rule: str = "standard_draws"
) -> jax.Array:
    return getattr(core, rule)(jax.random.wrap_key_data(seed, impl="threefry2x32"), draws, shape)


@stored
@jax.jit
def _shared(normals: jax.Array, source: jax.Array) -> jax.Array:
    """Make the draws equal in the rows that share a measurement."""
    return jnp.take_along_axis(normals, source[None], axis=1)


def key_of(seed: int) -> NDArray:
    return np.array(divmod(seed, 2**32), np.uint32)


def _uniform(seed: int, number: int, draw: int, n: int) -> Floats:
    uniform = np.random.default_rng([seed, Stream.MISCLASSIFICATION, number, draw // 2]).random(n)
    return 1 - uniform if draw % 2 else uniform
