"""The likelihood and SIMEX over it, as pure functions that can be differentiated and mapped."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.equations.profiled import solve
from jaxlbs.core.equations.risk import case_weights
from jaxlbs.core.laws import ProportionalHazards
from jaxlbs.core.likelihood import derivatives, driver
from jaxlbs.core.likelihood.design import SplineDesign
from jaxlbs.core.likelihood.integrals import lattice
from jaxlbs.core.likelihood.records import Data, Parameters, Rows
from jaxlbs.core.likelihood.search import FROM_NEAR, differentiable, maximise
from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.shapes import expect
from jaxlbs.core.simex.estimator import Simex, refitted
from jaxlbs.core.simex.extrapolation import Extrapolant, linear
from jaxlbs.core.simex.replicates import Chunk, Output
from jaxlbs.core.solvers.newton import Root
from jaxlbs.core.solvers.problem import Solution, Solver, Status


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
        components: The number of skew-normal parts in the law of the true covariates; or 0, for
            a normal law.
        berkson: How many of the q errors, the last ones, are Berkson's.
        offset: (n,), added to x'β.
        with_parameters: Return a pair: the solution, and the maximum of `log_likelihood`.
    """
    data, units, order = standard_data(r, design, x, error, weights, berkson, offset)
    data = _with_law(data, components)
    root, gap = _anchored_maximum(design, data, components)
    at = root.unknowns
    solution = _solution(design, data, root, gap, units, order)
    back = jnp.argsort(order)
    if with_parameters:
        return solution, _with_coef(at, lambda coef: (coef / units.unit)[back])
    return solution


@functools.partial(
    jax.jit, static_argnames=("components", "berkson", "extrapolant", "transformation_extrapolant")
)
def likelihood_simex(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    normals: Array,
    weights: Array | None = None,
    *,
    components: int = 1,
    berkson: int = 0,
    offset: Array | None = None,
    zetas: Sequence[float] | Array = (0.0, 1.0),
    extrapolant: Extrapolant = linear,
    transformation_extrapolant: Extrapolant = linear,
) -> Simex:
    """SIMEX over the `likelihood`, whose arguments it shares. Every refit is in one vmapped solve.

    Each refit has ``√ζ·e`` on the readings, and the error stated as 1 + ζ times as large. In the
    result, ``naive`` is the likelihood's own solution, and H is at each exit.

    Args:
        normals: (draws, n, q), as from `balanced_draws`. Those of Berkson's errors are not used.
        zetas: The first is 0; unless it is, β is NaN.
    """
    expect(None, len(x), len(error.cov), normals=normals)
    expect(None, zetas=zetas)
    added = jnp.asarray(zetas, x.dtype)
    data, units, order = standard_data(r, design, x, error, weights, berkson, offset)
    data = _with_law(data, components)
    root, gap = _anchored_maximum(design, data, components)
    first = _solution(design, data, root, gap, units, order)
    classical = len(error.cov) - berkson
    start = lax.stop_gradient(root.unknowns)

    def replicate(_: None, __: None, item: Chunk, solver: Solver) -> Output:
        noisier = _remeasured(data, item.by_draw["normals"][:, :classical], item.zeta)
        best = maximise(start, lax.stop_gradient(noisier), FROM_NEAR)
        refit = differentiable(best, noisier)
        found = _solution(design, noisier, refit, gap, units, order, data.rows)
        return Output(found, {"value": jnp.append(found.coef, found.transformation)}, {})

    at_zero = jnp.append(first.coef, first.transformation)
    means, failed = refitted(replicate, None, None, normals, added, first, at_zero, Solver())
    curve, heights = jnp.split(means, [x.shape[1]], axis=1)
    coef = jnp.where(added[0] == 0, extrapolant(added, curve), jnp.nan)
    return Simex(coef, transformation_extrapolant(added, heights), curve, first, failed, failed)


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
    data, units, order = standard_data(r, design, x, error, weights, berkson, offset)
    expect(x.shape[1], coef=parameters.coef)
    at = _with_coef(parameters, lambda coef: jnp.asarray(coef)[order] * units.unit)
    return derivatives.objective(at, data, penalised=penalised)


def _with_law(data: Data, components: int) -> Data:
    if components < 0:
        raise ValueError("`components` is at least 0.")
    return data if components else data.with_normal_law()


def _anchored_maximum(design: SplineDesign, data: Data, components: int) -> tuple[Root, Array]:
    """The maximum, with its derivatives; and the anchor's gap."""
    searches = driver.Driver(lax.stop_gradient(data), components)
    root = differentiable(searches.maximum(), data)
    smooth = differentiable(searches.without_error[0], driver.without_error(data))
    return root, _anchor_gap(design, data, smooth)


def _solution(
    design: SplineDesign,
    data: Data,
    root: Root,
    gap: Array,
    units: driver.Units,
    order: Array,
    as_read: Rows | None = None,
) -> Solution:
    """A maximum in the user's units. The gap acts on the rows as read, without pseudo-errors."""
    at, status, passes = root
    at_exits = _at_exits(design, at, data, gap, as_read or data.rows)
    coef, heights = driver.estimates(at.coef + gap, at_exits, units)
    return Solution(coef[jnp.argsort(order)], heights, status, passes)


def _remeasured(data: Data, normals: Array, zeta: Array) -> Data:
    """The data with ζ times their classical errors added to the readings, and to what is stated."""
    rows, stated, _, _ = data
    classical = normals.shape[1]
    cov = jnp.asarray(stated.cov)
    error = MeasurementError(cov[:classical, :classical], None, rows.error_scale[:classical].T)
    terms = jnp.asarray(rows.terms).at[:classical].add(jnp.sqrt(zeta) * error.raw_errors(normals).T)
    grown = cov.at[:classical, :classical].multiply(1 + zeta)
    return data._replace(rows=rows._replace(terms=terms), stated=stated._replace(cov=grown))


def _anchor_gap(design: SplineDesign, data: Data, smooth: Root) -> Array:
    """The gap in standard units; none unless both of the uncorrected fits were found."""
    rows = data.rows
    in_linear_time = Solver(panels=1)
    cox = solve(
        ProportionalHazards(),
        design.for_cox,
        jnp.asarray(rows.terms).T,
        jnp.asarray(rows.weights),
        offset=jnp.asarray(rows.offset),
        solver=in_linear_time,
    )
    known = (cox.status == Status.OK.value) & (smooth.status == Status.OK.value)
    return jnp.where(known, driver.anchor_gap(data.shared.r, cox.coef, smooth.unknowns.coef), 0)


def _at_exits(design: SplineDesign, at: Parameters, data: Data, gap: Array, rows: Rows) -> Array:
    """H at each row's exit, in standard units: its stratum's last step, or else the smooth H."""
    risk = derivatives.relative_risk(at, data)
    sets = driver.expected_risk_sets(design.risk_sets, rows, risk, gap)
    last_step = jnp.maximum(sets.stop - 1, 0)
    stepped = (sets.stop > 0) & (sets.stratum[last_step] == design.stratum)
    steps = jnp.log(jnp.where(stepped, sets.cumulative()[last_step], 1))
    at_exit = derivatives.indices(at, data).causes[0].pieces[0]
    return jnp.where(stepped, steps, at_exit.height(design.follow_up.elapsed[0]))


def _with_coef(at: Parameters, change: Callable[[AnyArray], AnyArray]) -> Parameters:
    return at.with_causes([cause._replace(coef=change(cause.coef)) for cause in at.causes])


def standard_data(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None,
    berkson: int,
    offset: Array | None,
) -> tuple[Data, driver.Units, Array]:
    """The checked data, their units, and the order that puts the error-prone columns first."""
    _check(r, design, x, error, weights, berkson, offset)
    n, p = x.shape
    errors = len(error.cov)
    classical = errors - berkson
    order = jnp.arange(p)
    if (loading := error.loading) is not None:
        rank = (errors + order).at[jnp.argmax(loading, axis=1)].set(jnp.arange(errors))
        order = jnp.argsort(rank)
        x = jnp.where(jnp.all(loading[:, order] == jnp.eye(errors, p)), x[:, order], jnp.nan)
    weights = case_weights(x, weights)

    # The true values follow the other terms, the stratum, the offset and the entry time.
    strata = jax.nn.one_hot(design.stratum, len(design.knots.at), dtype=x.dtype, axis=0)
    known = [x.T[classical:], strata[1:]] + ([] if offset is None else [offset[None]])
    standard, _, _ = driver.in_standard_units(jnp.concatenate(known), weights)
    rows = Rows(
        design.follow_up,
        terms=x.T,
        predictors=jnp.concatenate([jnp.ones((1, n)), standard, design.entry_terms]),
        error_scale=jnp.ones((errors, n)) if error.row_scale is None else error.row_scale.T,
        offset=jnp.zeros(n) if offset is None else offset,
        weights=weights,
        shift=jnp.zeros((classical, 0, n)),
    )
    return *driver.standardise(jnp.asarray(r, x.dtype), design.knots, rows, error.cov), order


def _check(
    r: ArrayLike,
    design: SplineDesign,
    x: Array,
    error: MeasurementError,
    weights: Array | None,
    berkson: int,
    offset: Array | None,
) -> None:
    if x.dtype != jnp.float64 or not isinstance(design, SplineDesign):
        raise ValueError("The likelihood takes a `spline_design`, and `x` in float64.")
    error.check_shapes(x, leading=True)
    expect(len(design.stratum), None, x=x)
    expect(len(x), weights=weights, offset=offset)
    expect(r=r)
    errors = len(error.cov)
    if not 0 <= berkson <= errors:
        raise ValueError("`berkson` is at most the number of errors.")
    has_rivals = len(design.knots.crude) > 1
    if has_rivals and (errors not in lattice.STEPS or 0 < berkson < errors):
        raise ValueError("Competing causes take 1 to 3 errors, all classical or all Berkson's.")
