"""The likelihood correction as a pure function, with the steps that `jaxlbs.fit` shares."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.core.equations.profiled import solve
from jaxlbs.core.equations.risk import case_weights
from jaxlbs.core.laws import ProportionalHazards
from jaxlbs.core.likelihood import baseline, causes, derivatives
from jaxlbs.core.likelihood.design import SplineDesign
from jaxlbs.core.likelihood.integrals import lattice
from jaxlbs.core.likelihood.model import Data, Parameters, Rows, Shared, Stated
from jaxlbs.core.likelihood.search import Maximum, differentiable_maximum, maximise
from jaxlbs.core.likelihood.starts import first_start, split_start
from jaxlbs.core.likelihood.uncorrected import anchoring, without_error
from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.shapes import expect
from jaxlbs.core.solvers.problem import Solution, Solver, Status
from jaxlbs.core.sums import dot


@functools.partial(jax.jit, static_argnames=("components", "berkson", "with_parameters"))
def likelihood(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None = None,
    *,
    components: int = 1,
    berkson: int = 0,
    offset: Array | None = None,
    with_parameters: bool = False,
) -> Any:
    """The `Solution` at the penalised likelihood's maximum, with H at each exit. It needs float64.

    H is a step function that counts from the first entry. Before its first step, a smooth curve
    stands in for it. The knots count rows that have no weight, unless `pad` added them.

    Args:
        r: The member of the logarithmic family.
        design: From `spline_design`. With competing causes, the result is that of its event.
        x: (n, p). The q errors fall on its first columns, or each on the one that a 1 in its row
            of ``loading`` marks. Any other loading gives NaN.
        components: The number of skew-normal parts in the law of the true covariates.
        berkson: How many of the q errors, the last ones, are Berkson's.
        offset: (n,), added to x'β.
        with_parameters: Return a pair: the solution, and the maximum of `log_likelihood`.
    """
    if components < 1:
        raise ValueError("`components` is at least 1.")
    data, scale, order = _checked(r, design, x, error, weights, berkson, offset)
    plain, held = differentiable_maximum(*without_error(data)), lax.stop_gradient(data)
    start = first_start(lax.stop_gradient(plain.unknowns), held)
    rivals = (causes.data_of(held, j) for j in range(1, 1 + len(design.follow_up.rival_event)))
    start = causes.with_rivals(start, [maximise(*without_error(own)).at for own in rivals])
    for _ in range(1, components):
        start = split_start(maximise(start, held).at, held.rows)
    at, status, passes = differentiable_maximum(start, data)
    rows, follow_up = data.rows, design.follow_up
    law, linear_time = ProportionalHazards(), Solver(panels=1)
    cox = solve(
        law, design.risk_sets, rows.terms.T, rows.weights, offset=rows.offset, solver=linear_time
    )
    known = (cox.status == Status.OK.value) & (plain.status == Status.OK.value)
    gap = jnp.where(known, anchoring(data.shared.r) * (cox.coef - plain.unknowns.coef), 0)
    risk = derivatives.relative_risk(at, data) * jnp.exp(dot(gap, rows.terms))
    stepped, steps = follow_up.stop > follow_up.first, baseline.steps(follow_up, rows.weights, risk)
    early = derivatives.indices(at, data).exit.height(follow_up.elapsed[0])
    heights = jnp.where(stepped, jnp.log(jnp.where(stepped, steps, 1)), early)
    coef = (at.coef + gap) / scale.unit
    heights, back = heights - dot(scale.centre, coef) - scale.offset, jnp.argsort(order)
    found = Solution(coef[back], heights, status, passes)
    if with_parameters:
        return found, _with_coef(at, lambda coef: (coef / scale.unit)[back])
    return found


@functools.partial(jax.jit, static_argnames=("berkson", "penalised"))
def log_likelihood(
    parameters: Parameters,
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None = None,
    *,
    berkson: int = 0,
    offset: Array | None = None,
    penalised: bool = True,
) -> Array:
    """The log density of follow-up and readings given entry, which `likelihood` maximises.

    It omits a constant that depends on neither the parameters nor the error's covariance, so a
    sampler may move both. The other arguments are those of `likelihood`.

    Args:
        parameters: A pytree of unconstrained arrays, from ``likelihood(with_parameters=True)``.
            Its ``coef`` is β. The spline ``log_rate`` for H, and the ``law`` of the true
            covariates, are in standard units. Under PH `likelihood` moves this β a little, by
            the gap between a smooth H and Cox's when there is no error.
        penalised: Add the weak priors that keep those two in bounds, and the term that takes
            the small-sample bias from β. Without them the density may be improper.
    """
    data, scale, order = _checked(r, design, x, error, weights, berkson, offset)
    expect(x.shape[1], coef=parameters.coef)
    at = _with_coef(parameters, lambda coef: jnp.asarray(coef)[order] * scale.unit)
    return derivatives.objective(at, data, penalised=penalised)


def _with_coef(at: Parameters, change: Callable[[Array], Array]) -> Parameters:
    rivals = tuple(rival._replace(coef=change(rival.coef)) for rival in at.rivals)
    return at._replace(coef=change(at.coef), rivals=rivals)


def _checked(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None,
    berkson: int,
    offset: Array | None,
) -> tuple[Data, "Scale", Array]:
    """As `standardise`, with the order of the columns that puts the error-prone ones first."""
    if x.dtype != jnp.float64 or not isinstance(design, SplineDesign):
        raise ValueError("The likelihood takes a `spline_design`, and `x` in float64.")
    error.check_shapes(x, leading=True)
    expect(design.follow_up.event.shape[0], None, x=x)
    expect(len(x), weights=weights, offset=offset)
    expect(r=r)
    q, p = len(error.cov), x.shape[1]
    if not 0 <= berkson <= q:
        raise ValueError("`berkson` is at most the number of errors.")
    if len(design.follow_up.rival_event) and (q not in lattice.STEPS or 0 < berkson < q):
        raise ValueError("Competing causes take 1 to 3 errors, all classical or all Berkson's.")
    order = jnp.arange(p)
    if (loading := error.loading) is not None:
        order = jnp.argsort((q + order).at[jnp.argmax(loading, axis=1)].set(jnp.arange(q)))
        x = jnp.where(jnp.all(loading[:, order] == jnp.eye(q, p)), x[:, order], jnp.nan)
    weights = case_weights(x, weights)
    return *standardise(r, design, x, error, weights, offset, berkson=berkson), order


def begin(data: Data) -> tuple[Maximum, Parameters]:
    """The maximum were there no error, and the start that it gives to the search with error."""
    plain = maximise(*without_error(data))
    return plain, first_start(plain.at, data)


class Scale(NamedTuple):
    """The terms are taken less ``centre`` and over ``unit``, and the offset less ``offset``."""

    centre: Any
    unit: Any
    offset: Any


def standardise(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array,
    offset: Array | None,
    shift: Array | None = None,
    *,
    berkson: int,
) -> tuple[Data, Scale]:
    """The arguments of `likelihood` in standard units, in which the penalty is stated.

    The weights are scaled to sum to the effective sample size.

    Args:
        shift: (n, q, d), the slopes of the readings in d estimated parameters.
    """
    (n, p), prone, share = x.shape, len(error.cov), weights / weights.sum()
    q, follow_up = prone - berkson, design.follow_up
    strata = jax.nn.one_hot(follow_up.stratum, len(design.knots.at), dtype=x.dtype, axis=0)[1:]
    known = jnp.concatenate([x.T, strata, *([] if offset is None else [offset[None]])])
    centre = dot(known, share)
    centred = known - centre[:, None]
    unit = jnp.sqrt(dot(centred**2, share) + (1e-10 * centre) ** 2 + 1e-200)  # if it is constant
    known = centred / unit[:, None]
    scale = jnp.ones((prone, n)) if error.row_scale is None else error.row_scale.T
    shift = jnp.zeros((n, q, 0)) if shift is None else shift[:, :q]
    rows = Rows(
        follow_up,
        terms=known[:p],
        predictors=jnp.concatenate([jnp.ones((1, n)), known[q:], follow_up.entry]),
        error_scale=scale,
        offset=jnp.zeros(n) if offset is None else centred[-1],
        weights=share / dot(share, share),
        shift=jnp.moveaxis(shift, 0, -1) / unit[:q, None, None],
    )
    stated = Stated(error.cov / jnp.outer(unit[:prone], unit[:prone]), jnp.zeros(shift.shape[2]))
    shared = Shared(jnp.asarray(r, x.dtype), design.knots, dot(scale * share[None], scale.T))
    undone = Scale(centre[:p], unit[:p], 0.0 if offset is None else centre[-1])
    return Data(rows, stated, shared), undone
