"""The estimating equations under proportional hazards, where H has a closed form."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core import kernels
from jaxlbs.core.problem import Linearised, Problem, Solver, invert_information, status_of
from jaxlbs.core.risk import RiskSets, risk_set_sums, rounding_error, subject_sums
from jaxlbs.core.scans import dot


class _Breslow(NamedTuple):
    total: Array  # (K,) each risk set's summed relative hazard; 1 where H does not jump
    means: Array  # (K, C) its hazard-weighted means of the columns
    expected: Array  # (n,) ω_i·Σ_k ρ_ik·ΔΛ_ik


_DENSE_CELLS = 2**16


def _is_dense(risk: RiskSets, solver: Solver) -> bool:
    """For a small cohort one matrix product is as quick as running sums, and cannot cancel."""
    return solver.exact or risk.start.size * risk.events.size <= _DENSE_CELLS


def _breslow(risk: RiskSets, score: Array, columns: Array, solver: Solver) -> _Breslow:
    hazard = _relative_hazard(score)
    values = hazard[:, None] * jnp.concatenate([jnp.ones_like(score)[:, None], columns], axis=1)
    if _is_dense(risk, solver):
        idle = jnp.zeros(score.shape, score.dtype)
        by_time = kernels.exact_kernel(
            lambda *_: jnp.ones((), score.dtype), idle, risk.events, risk
        )
        by_subject = functools.partial(kernels.transposed, by_time, score.shape[0])
    else:
        compensated = solver.compensates(score)
        by_time = functools.partial(risk_set_sums, risk, compensated=compensated)
        by_subject = functools.partial(subject_sums, risk, compensated=compensated)
    sums = by_time(values)
    total = jnp.where(risk.jumps, sums[:, 0], 1)
    return _Breslow(total, sums[:, 1:] / total[:, None], hazard * by_subject(risk.events / total))


def _middle(score: Array) -> Array:
    """A shift that keeps ``exp`` and its square in range: the top score, less some headroom."""
    return lax.stop_gradient(jnp.max(score)) - (200 if score.dtype == jnp.float64 else 15)


def _relative_hazard(score: Array) -> Array:
    return jnp.exp(score - _middle(score))


def expected_events(risk: RiskSets, score: Array, solver: Solver) -> Array:
    """Each subject's weighted compensator, with H solved for this score."""
    return _breslow(risk, score, score[:, None][:, :0], solver).expected


def transformation(risk: RiskSets, score: Array, solver: Solver) -> tuple[Array, Array]:
    """H, the logarithm of Breslow's estimator, and whether rounding has spared its sums."""
    total = _breslow(risk, score, score[:, None][:, :0], solver).total
    cumulative = risk.accumulate(risk.targets / total)
    baseline = jnp.log(jnp.where(risk.started, cumulative, 1)) - _middle(score)
    if _is_dense(risk, solver):
        return baseline, jnp.asarray(True)
    hazard = lax.stop_gradient(_relative_hazard(score))
    error = rounding_error(risk, hazard, compensated=solver.compensates(score)) / jnp.abs(total)
    limit = 1e-8 if score.dtype == jnp.float64 else 1e-4
    return baseline, jnp.sum(risk.events * error) < limit * jnp.sum(risk.events)


def residual(problem: Problem, coef: Array, solver: Solver) -> Array:
    """Minus the estimating function for β."""
    expected = expected_events(problem.risk, problem.score(coef), solver)
    return _residual(problem, coef, expected)


def _residual(problem: Problem, coef: Array, expected: Array) -> Array:
    return dot(expected - problem.risk.event_weight, problem.x) + problem.ridge * coef


def linearise(problem: Problem, coef: Array, solver: Solver) -> Linearised:
    return linearise_with_loss(problem, coef, solver)[0]


def linearise_with_loss(problem: Problem, coef: Array, solver: Solver) -> tuple[Linearised, Array]:
    """The residual is the gradient of a convex loss, minus the log partial likelihood."""
    risk, x, score = problem.risk, problem.x, problem.score(coef)
    total, means, expected = _breslow(risk, score, x, solver)
    gross = dot(x.T * expected[None], x) + jnp.diag(problem.ridge)
    inverse, flat = invert_information(gross - dot(means.T * risk.events[None], means), gross)
    linearised = Linearised(
        _residual(problem, coef, expected), lambda v: dot(inverse, v), status_of(flat, True)
    )
    loss = dot(risk.events, jnp.log(total)) - dot(risk.event_weight, score - _middle(score))
    return linearised, loss + dot(problem.ridge * coef, coef) / 2
