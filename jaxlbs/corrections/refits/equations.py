"""One replicate of the estimating equations, with its influences by autodiff."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs import core
from jaxlbs.core.equations.jumps import linearised_jumps
from jaxlbs.core.influences import gradients
from jaxlbs.core.simex.replicates import Chunk, Output
from jaxlbs.core.sums import dot
from jaxlbs.execution.packing import Data


class GivenCoef(NamedTuple):
    """Asks for H at this β: linearised, or else with the influences of ``functionals @ H``."""

    coef: Any  # (p,)
    functionals: Any  # (outputs, K), or None


@dataclasses.dataclass(frozen=True)
class Equations:
    """The plain equations. A correction changes their covariates, or how they are solved.

    Attributes:
        influence: Differentiate with respect to the case weights.
        error_slope: And with respect to the error's parameters.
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

    def score(self, coef: Array, data: Data, item: Chunk) -> Array:
        score = dot(self.covariates(data, item), coef)
        return score if data.offset is None else score + data.offset

    def chance_scores(self, data: Data, item: Chunk) -> Array | None:
        """(n, entries) of a draw of categories, in any estimated matrices: see `perturbed`."""
        return None

    def parameters(self, data: Data, item: Chunk) -> Array:
        """Those of `Cohort.error_parts`: the covariance, then zeros that stand for changes."""
        changes = (data.shift, self.chance_scores(data, item))
        size = sum(part.shape[-1] for part in changes if part is not None)
        return jnp.pad(jnp.ravel(data.error.cov), (0, size))

    def moved(self, data: Data, item: Chunk, parameters: Array) -> Data:
        """The data at other values of them."""
        cov, rest = jnp.split(parameters, [data.error.cov.size])
        data = data._replace(error=data.error._replace(cov=cov.reshape(data.error.cov.shape)))
        if data.shift is not None:
            change, rest = jnp.split(rest, [data.shift.shape[-1]])
            moved = dot(jnp.asarray(data.shift), change)
            data = data._replace(
                moved=moved, x=data.x + dot(moved, jnp.asarray(data.error.loading))
            )
        if (scores := self.chance_scores(data, item)) is not None:
            data = data._replace(weights=data.weights * (1 + dot(scores, rest)))
        return data

    def solve(self, data: Data, item: Chunk, solver: core.Solver) -> core.Solution:
        x = self.covariates(data, item)
        options = {"offset": data.offset, "ridge": data.ridge, "start": item.start}
        return core.solve(data.law, data.design, x, data.weights, **options, solver=solver)

    def solve_given(
        self, coef: Array, data: Data, item: Chunk, solver: core.Solver
    ) -> core.Solution:
        score = self.score(coef, data, item)
        return core.solve_transformation(
            data.law, data.design, score, data.weights, start=item.start[1], solver=solver
        )._replace(coef=coef)

    def linearise_given(self, coef: Array, data: Data, item: Chunk, solver: core.Solver) -> Output:
        """H with its slopes, and what `InfluenceSums` needs of a replicate."""
        fit = self.solve_given(coef, data, item, solver)
        columns = self.covariates(data, item)
        score = self.score(coef, data, item)
        error = self.parameters(data, item)
        reweighted = self.chance_scores(data, item) is not None
        if self.error_slope and not reweighted:  # it acts through the score alone, as β does
            moved = jax.jacfwd(lambda at: self.score(coef, self.moved(data, item, at), item))
            columns = jnp.concatenate([columns, moved(error)], axis=1)
        law = data.law
        design = data.design
        weights = jnp.asarray(data.weights)
        jumps = linearised_jumps(law, design, score, fit.transformation, weights, columns, solver)
        sums = {"baseline": fit.transformation, "coef_slope": jumps.slopes[:, : len(coef)]}
        if self.error_slope:
            sums["error_slope"] = jumps.slopes[:, len(coef) :]
        if self.error_slope and reweighted:
            sums["error_slope"] = self.baseline_slopes(coef, data, item, solver)[1]
        each = {"score": score, "baseline": fit.transformation, "own": jumps.own}
        return Output(fit, sums, each | {"diagonal": jumps.diagonal, "carry": jumps.carry})

    def baseline_slopes(
        self, coef: Array, data: Data, item: Chunk, solver: core.Solver
    ) -> tuple[Array, Array]:
        """The derivatives of H in β and in the error's parameters, by autodiff."""

        def found(coef: Array, error: Array) -> Array:
            moved = self.moved(data, item, error)
            return self.solve_given(coef, moved, item, solver).transformation

        error = self.parameters(data, item)
        return jax.jacfwd(found, 0)(coef, error), jax.jacfwd(found, 1)(coef, error)

    def __call__(
        self, data: Data, given: GivenCoef | None, item: Chunk, solver: core.Solver
    ) -> Output:
        if given is not None and given.functionals is None:
            return self.linearise_given(given.coef, data, item, solver)

        def estimate(weights: Array, also: dict[str, Array]) -> tuple[Array, core.Solution]:
            moved = data._replace(weights=weights)
            moved = self.moved(moved, item, also["error_slope"]) if also else moved
            if given is None:
                fit = self.solve(moved, item, solver)
                return fit.coef, fit
            fit = self.solve_given(given.coef, moved, item, solver)
            return dot(given.functionals, fit.transformation), fit

        weights = jnp.asarray(item.by_draw.get("weights", data.weights))
        if not self.influence:
            return Output(estimate(weights, {})[1], {}, {})
        wanted = self.error_slope and given is None
        also = {"error_slope": self.parameters(data, item)} if wanted else {}
        (slopes, sums), fit = gradients(estimate, weights, also)
        sums["influence"] = slopes * weights[None]
        if self.covariance:
            sums["covariance"] = core.sandwich(sums["influence"].T, data.cluster)
        return Output(fit, sums, {})
