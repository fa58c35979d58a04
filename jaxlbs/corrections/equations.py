"""One replicate of the estimating equations, with its influences by autodiff."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs import core
from jaxlbs.core.influences import gradients
from jaxlbs.core.jumps import linearised_jumps
from jaxlbs.core.scans import dot
from jaxlbs.execution.packing import Data
from jaxlbs.execution.program import Chunk, Output


class GivenCoef(NamedTuple):
    """Asks for H at this β: linearised, or else with the influences of ``functionals @ H``."""

    coef: Any  # (p,)
    functionals: Any  # (outputs, K), or None


@dataclasses.dataclass(frozen=True)
class Equations:
    """The plain equations. A correction changes their covariates, or how they are solved.

    Attributes:
        influence: Differentiate with respect to the case weights.
        error_slope: And with respect to the error covariance.
        covariance: Form each replicate's own sandwich, for the jackknife.
        plain_baseline: Whether H solves the plain equations for the score.
        no_root: What to say when there is no root, in place of looking for the term at fault.
    """

    influence: bool = True
    error_slope: bool = False
    covariance: bool = False
    plain_baseline: ClassVar[bool] = True
    no_root: ClassVar[str | None] = None

    def covariates(self, data: Data, item: Chunk) -> Array:
        return jnp.asarray(data.x)

    def solve(self, data: Data, item: Chunk, solver: core.Solver) -> core.Solution:
        x = self.covariates(data, item)
        options = {"ridge": data.ridge, "start": item.start, "solver": solver}
        return core.solve(data.law, data.design, x, data.weights, **options)

    def solve_given(
        self, coef: Array, data: Data, item: Chunk, solver: core.Solver
    ) -> core.Solution:
        score = dot(self.covariates(data, item), coef)
        return core.solve_transformation(
            data.law, data.design, score, data.weights, start=item.start[1], solver=solver
        )._replace(coef=coef)

    def linearise_given(self, coef: Array, data: Data, item: Chunk, solver: core.Solver) -> Output:
        """H with its slopes, and what `InfluenceSums` needs of a replicate."""
        fit, x = self.solve_given(coef, data, item, solver), self.covariates(data, item)
        columns, score = x, dot(x, coef)
        if self.error_slope:
            moved = jax.jacfwd(lambda cov: dot(self.covariates(with_error(data, cov), item), coef))
            columns = jnp.concatenate([x, moved(data.error.cov).reshape(len(x), -1)], axis=1)
        law, design, weights = data.law, data.design, jnp.asarray(data.weights)
        jumps = linearised_jumps(law, design, score, fit.transformation, weights, columns, solver)
        sums = {"baseline": fit.transformation, "coef_slope": jumps.slopes[:, : len(coef)]}
        sums |= {"error_slope": jumps.slopes[:, len(coef) :]} if self.error_slope else {}
        each = {"score": score, "baseline": fit.transformation}
        return Output(fit, sums, each | {"diagonal": jumps.diagonal, "carry": jumps.carry})

    def __call__(
        self, data: Data, given: GivenCoef | None, item: Chunk, solver: core.Solver
    ) -> Output:
        if given is not None and given.functionals is None:
            return self.linearise_given(given.coef, data, item, solver)

        def estimate(weights: Array, also: dict[str, Array]) -> tuple[Array, core.Solution]:
            moved = with_error(data._replace(weights=weights), also.get("error_slope"))
            if given is None:
                fit = self.solve(moved, item, solver)
                return fit.coef, fit
            fit = self.solve_given(given.coef, moved, item, solver)
            return dot(given.functionals, fit.transformation), fit

        weights = jnp.asarray(item.by_draw.get("weights", data.weights))
        if not self.influence:
            return Output(estimate(weights, {})[1], {}, {})
        also = {"error_slope": data.error.cov} if self.error_slope and given is None else {}
        (slopes, sums), fit = gradients(estimate, weights, also)
        sums["influence"] = slopes * weights[None]
        if self.covariance:
            sums["covariance"] = core.sandwich(sums["influence"].T, data.cluster)
        return Output(fit, sums, {})


def with_error(data: Data, cov: Array | None) -> Data:
    return data if cov is None else data._replace(error=data.error._replace(cov=cov))
