"""One replicate of the estimating equations, with its influences by autodiff."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlbs import core
from jaxlbs.core.influences import gradients
from jaxlbs.core.scans import dot
from jaxlbs.execution.packing import Data
from jaxlbs.execution.program import Chunk, Output


class GivenCoef(NamedTuple):
    """Asks for H at this β, and for the influences of ``functionals @ H``."""

    coef: Any  # (p,)
    functionals: Any  # (outputs, K)


@dataclasses.dataclass(frozen=True)
class Equations:
    """The plain equations. A correction changes their covariates, or how they are solved.

    Attributes:
        influence: Differentiate with respect to the case weights.
        error_slope: And with respect to the error covariance.
        covariance: Form each replicate's own sandwich, for the jackknife.
        no_root: What to say when there is no root, in place of looking for the term at fault.
    """

    influence: bool = True
    error_slope: bool = False
    covariance: bool = False
    no_root: ClassVar[str | None] = None

    def covariates(self, data: Data, item: Chunk) -> Array:
        return jnp.asarray(data.x)

    def solve(self, data: Data, item: Chunk, solver: core.Solver) -> core.Solution:
        x = self.covariates(data, item)
        return core.solve(data.law, data.design, x, data.weights, start=item.start, solver=solver)

    def solve_given(
        self, coef: Array, data: Data, item: Chunk, solver: core.Solver
    ) -> core.Solution:
        score = dot(self.covariates(data, item), coef)
        return core.solve_transformation(
            data.law, data.design, score, data.weights, start=item.start[1], solver=solver
        )._replace(coef=coef)

    def __call__(
        self, data: Data, given: GivenCoef | None, item: Chunk, solver: core.Solver
    ) -> Output:
        def estimate(weights: Array, also: dict[str, Array]) -> tuple[Array, core.Solution]:
            error = data.error._replace(cov=also.get("error_slope", data.error.cov))
            moved = data._replace(weights=weights, error=error)
            if given is None:
                fit = self.solve(moved, item, solver)
                return fit.coef, fit
            fit = self.solve_given(also["coef_slope"], moved, item, solver)
            return dot(given.functionals, fit.transformation), fit

        weights = jnp.asarray(item.by_draw.get("weights", data.weights))
        if not self.influence:
            return estimate(weights, {})[1], {}
        also = {"error_slope": data.error.cov} if self.error_slope else {}
        also |= {} if given is None else {"coef_slope": given.coef}
        (slopes, results), fit = gradients(estimate, weights, also)
        results["influence"] = slopes * weights[None]
        if self.covariance:
            results["covariance"] = core.sandwich(results["influence"].T, data.cluster)
        if given is not None:
            results["transformation"] = fit.transformation
        return fit, results
