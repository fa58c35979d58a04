"""The likelihood with no error, and the anchoring of the corrected estimate to Cox's.

A smooth H alone can move β from Cox's by most of a standard error, in a small or coarsely timed
cohort. That gap is measured with no error, and taken off the corrected estimate. So as the error
vanishes, the estimate under PH becomes Cox's exactly.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlbs.core.likelihood import covariates
from jaxlbs.core.likelihood.model import Data, Parameters, Shared, Stated


def without_error(data: Data) -> tuple[Parameters, Data]:
    """A point to start from, and the same data with every term taken as exact."""
    rows, shared, empty = data.rows, data.shared, jnp.zeros((0, 0))
    rows = rows._replace(predictors=rows.predictors[:1], error_scale=rows.error_scale[:0])
    rows = rows._replace(shift=rows.shift[:0, :0], blank=None, readings=None)
    no_law = jax.tree.map(jnp.asarray, covariates.zeros(0, 1))
    start = Parameters(jnp.zeros(len(rows.terms)), jnp.asarray(shared.knots.crude), no_law)
    shared = Shared(shared.r, shared.knots, empty, idle=shared.idle)
    return start, Data(rows, Stated(empty, jnp.zeros(0)), shared)


def anchoring(r: Any) -> Any:
    """The share of the gap that is taken off: 1 under PH, falling smoothly to 0 at r = 0.1."""
    return (r < 0.1) * (1 - 100 * r**2) ** 2
