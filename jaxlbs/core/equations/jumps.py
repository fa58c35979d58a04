"""The equations for H at a given score, linearised: all that H's derivatives are made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlbs.core.designs import Design
from jaxlbs.core.equations import cox, joint
from jaxlbs.core.equations.risk import risk_sets
from jaxlbs.core.laws import Law, ProportionalHazards
from jaxlbs.core.solvers.problem import Solver


class Jumps(NamedTuple):
    """An excess e_k of observed events moves H by ``dH_k = carry_k·dH_{k-1} + e_k / diagonal_k``.

    Time weights are set aside, as in `RiskSets.targets`.
    """

    diagonal: Array  # (K,)
    carry: Array  # (K,)
    slopes: Array  # (K, C) the derivatives of H as the score moves along each column
    own: Array  # (n,) under Efron's rule, the excess that a subject's event makes; else (0,)


def linearised_jumps(
    law: Law,
    design: Design,
    score: Array,
    baseline: Array,
    weights: Array,
    columns: Array,
    solver: Solver,
) -> Jumps:
    """At the H that solves the equations for this score."""
    risk = risk_sets(design, weights)
    if isinstance(law, ProportionalHazards):
        return Jumps(*cox.jumps(risk, score, columns, solver))
    baseline = jnp.where(risk.started, baseline, 0)
    return Jumps(*joint.jumps(law, risk, score, baseline, columns, solver), score[:0])
