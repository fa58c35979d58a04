"""The estimating equations under proportional hazards, where H has a closed form.

There is a risk set for each event time or, under Efron's rule, for each subject who fails.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.core.equations import kernels
from jaxlbs.core.equations.risk import RiskSets, risk_set_sums, rounding_error, subject_sums
from jaxlbs.core.logarithms import log
from jaxlbs.core.platform import are_few
from jaxlbs.core.solvers.problem import Linearised, Problem, Solver, invert_information, status_of
from jaxlbs.core.sums import along_rows, column_sums, dot, gram, previous

Unknowns = tuple[Array, Array]  # β, and each risk set's events over its summed relative hazard

_DENSE_CELLS = 2**16


def _is_dense(risk: RiskSets, solver: Solver) -> bool:
    """For a small cohort a matrix product compiles sooner than running sums, and cannot cancel."""
    return not solver.panels and (solver.safe or risk.start.size * risk.events.size <= _DENSE_CELLS)


def _to_sets(risk: RiskSets, by_time: Array) -> Array:
    return by_time if risk.efron is None else by_time.at[risk.event].get(mode="fill", fill_value=0)


def _to_times(risk: RiskSets, by_set: Array) -> Array:
    if risk.efron is None:
        return by_set
    empty = jnp.zeros((len(risk.events), *by_set.shape[1:]), by_set.dtype)
    return empty.at[risk.event].add(by_set, mode="drop")


def _shared(risk: RiskSets, by_time: Array) -> Array:
    """An event time's total, in equal parts for its risk sets."""
    return by_time if risk.efron is None else _to_sets(risk, by_time) * risk.efron.share


def _among_tied(risk: RiskSets, weights: Array, values: Array) -> Array:
    """For each subject who fails, the weighted sum over those who fail at the same time."""
    return _to_sets(risk, _to_times(risk, along_rows(weights, values) * values))


class _Sums:
    """Sums of the relative hazards, over each risk set and over each subject's event times."""

    def __init__(self, risk: RiskSets, score: Array, solver: Solver) -> None:
        self.risk = risk
        self.hazard = _relative_hazard(score)
        self.events = _shared(risk, risk.events)
        if _is_dense(risk, solver):
            idle = jnp.zeros(score.shape, score.dtype)
            one = jnp.ones((), score.dtype)
            kernel = kernels.exact_kernel(lambda *_: one, idle, risk.events, risk)
            self._by_time = lambda v: kernel(v) if v.ndim == 2 else kernel(v[:, None])[:, 0]
            self._by_subject = functools.partial(kernels.transposed, kernel, len(score))
        else:
            compensated = solver.compensates(score)
            self._by_time = functools.partial(risk_set_sums, risk, compensated=compensated)
            self._by_subject = functools.partial(subject_sums, risk, compensated=compensated)

    @functools.cached_property
    def total(self) -> Array:
        """For each risk set; 1 where it has no events."""
        return jnp.where(self.events > 0, self._by_set(self.hazard), 1)

    def _by_set(self, values: Array) -> Array:
        risk = self.risk
        sums = _to_sets(self.risk, self._by_time(values))
        if risk.efron is None:
            return sums
        tied = _among_tied(risk, risk.event_weight, values)
        return sums - along_rows(risk.efron.gone, tied) * tied

    def by_set(self, columns: Array) -> Array:
        """(sets, C), each risk set's sums of the columns times the hazards."""
        if not columns.shape[1]:
            return self.events[:, None][:, :0]
        if are_few(columns.shape[1]):
            return jnp.stack([self._by_set(self.hazard * own) for own in columns.T], axis=1)
        return self._by_set(self.hazard[:, None] * columns)

    def expected(self, rates: Array | None = None) -> Array:
        """(n,) ω_i·Σ_k ρ_ik·ΔΛ_ik, by default with the H that solves its equations."""
        risk = self.risk
        rates = self.events / self.total if rates is None else rates
        exposure = self._by_subject(_to_times(risk, rates))
        if risk.efron is not None:
            exposure -= risk.event_weight * _among_tied(risk, risk.efron.gone, rates)
        return self.hazard * exposure


def _middle(score: Array) -> Array:
    """A shift that keeps ``exp`` and its square in range: the top score, less some headroom."""
    return lax.stop_gradient(jnp.max(score)) - (200 if score.dtype == jnp.float64 else 15)


def _relative_hazard(score: Array) -> Array:
    return jnp.exp(score - _middle(score))


def expected_events(risk: RiskSets, score: Array, solver: Solver) -> Array:
    """Each subject's weighted compensator, with H solved for this score."""
    return _Sums(risk, score, solver).expected()


def transformation(
    risk: RiskSets, score: Array, rates: Array, solver: Solver
) -> tuple[Array, Array]:
    """H, the logarithm of Breslow's estimator, and whether rounding has spared its sums."""
    rises = _to_times(risk, rates)
    cumulative = risk.accumulate(rises if risk.time_weight is None else rises / risk.time_weight)
    baseline = jnp.log(jnp.where(risk.started, cumulative, 1)) - _middle(score)
    if _is_dense(risk, solver):
        return baseline, jnp.asarray(True)
    hazard = lax.stop_gradient(_relative_hazard(score))
    error = rounding_error(risk, hazard, compensated=solver.compensates(score))
    error = _to_sets(risk, error) * jnp.abs(rates)
    limit = 1e-8 if score.dtype == jnp.float64 else 1e-4
    return baseline, jnp.sum(error) < limit * jnp.sum(risk.events)


def jumps(
    risk: RiskSets, score: Array, columns: Array, solver: Solver
) -> tuple[Array, Array, Array, Array]:
    """How H responds to events and to the score: see `jumps.Jumps`."""
    breslow = _Sums(risk, score, solver)
    total = breslow.total
    means = breslow.by_set(columns) / breslow.total[:, None]
    rises = _shared(risk, risk.targets) / total
    values = jnp.pad(means, ((0, 0), (1, 0)), constant_values=1)
    sums = risk.accumulate(_to_times(risk, rises[:, None] * values))
    own = score[:0]
    if risk.efron is not None:  # a failure adds to its time's events, and stays in part at risk
        rise, fall, events = (
            jnp.where(risk.jumps, part, 1)
            for part in (_to_times(risk, rises), _to_times(risk, rises / total), risk.events)
        )
        spared = breslow.hazard * _among_tied(risk, risk.efron.gone, rises / total)
        total = rise / fall
        own = _to_sets(risk, total) * (_to_sets(risk, rise / events) + spared)
    cumulative = jnp.where(risk.started, sums[:, 0], 1)
    carry = jnp.where(risk.linked, previous(cumulative) / cumulative, 0)
    return total * cumulative, carry, -sums[:, 1:] / cumulative[:, None], own


def profile(problem: Problem, coef: Array, solver: Solver) -> Unknowns:
    sums = _Sums(problem.risk, problem.score(coef), solver)
    return coef, sums.events / sums.total


def residual(problem: Problem, unknowns: Unknowns, solver: Solver) -> Unknowns:
    """Minus the estimating function for β, and expected less observed events at each time.

    With H among the unknowns, a pull-back takes one sum over the risk sets instead of two.
    """
    coef, rates = unknowns
    risk = problem.risk
    sums = _Sums(risk, problem.score(coef), solver)
    return _in_coef(problem, coef, sums.expected(rates)), rates * sums.total - sums.events


def _in_coef(problem: Problem, coef: Array, expected: Array) -> Array:
    return column_sums(problem.x, expected - problem.risk.event_weight) + problem.ridge * coef


def linearise(problem: Problem, unknowns: Unknowns, solver: Solver) -> Linearised:
    """The equations and their Jacobian, at a point where H solves its own."""
    coef, rates = unknowns
    risk = problem.risk
    x = problem.x
    sums = _Sums(risk, problem.score(coef), solver)
    events = sums.events
    used = sums.events > 0
    reciprocal = rates / jnp.where(used, events, 1)  # of each risk set's total
    means = sums.by_set(x) * reciprocal[:, None]
    expected = sums.expected(rates)
    gross = gram(x, expected) + jnp.diag(problem.ridge)
    inverse, flat = invert_information(gross - gram(means, events), gross)

    def solve(right: Unknowns) -> Unknowns:
        step = dot(inverse, right[0] - column_sums(means, right[1]))
        return step, right[1] * jnp.where(used, reciprocal, 1) - rates * dot(means, step)

    in_coef = _in_coef(problem, coef, expected)
    return Linearised((in_coef, jnp.zeros_like(rates)), solve, status_of(flat, True))


def loss(problem: Problem, unknowns: Unknowns) -> Array:
    """Minus the log partial likelihood, up to a constant. Its gradient is the residual."""
    coef, rates = unknowns
    risk = problem.risk
    score = problem.score(unknowns[0])
    events = _shared(risk, risk.events)
    in_total = -jnp.sum(events * log(jnp.where(events > 0, rates, 1)))
    return (
        in_total
        - dot(risk.event_weight, score - _middle(score))
        + dot(problem.ridge * coef, coef) / 2
    )
