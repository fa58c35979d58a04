"""How a corrected estimate depends on the size of the error."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.wording import named, show
from jaxlbs.diagnostics.warnings import about_estimate
from jaxlbs.errors import ConvergenceError, DataError, warn
from jaxlbs.inputs.measurement.additive import largest_multiple, resized
from jaxlbs.inputs.measurement.records import AdditiveError
from jaxlbs.state import FitState

_STEPS = 16  # of the scan from no error to the largest admissible one
_NEAR_LIMIT = 0.99


@dataclasses.dataclass(frozen=True, repr=False)
class TippingPoint:
    """The error size, nearest the stated one, at which a term's conclusion changes.

    Attributes:
        conclusion: Whether the interval lies ``"above 0"``, ``"below 0"`` or ``"around 0"``.
        multiple: The size as a multiple of the stated variances; None if it never changes.
        error_var: The variances there, by variable; None if it never changes.
        searched: The least and the greatest multiple that could be fitted.
    """

    term: str
    level: float
    conclusion: str
    multiple: float | None
    error_var: dict[str, float] | None
    searched: tuple[float, float]

    def __repr__(self) -> str:
        now = f"The {100 * self.level:g}% interval of {self.term} lies {self.conclusion}."
        if self.error_var is None:
            return (
                f"{now} That never changes from {self.searched[0]:.3g} to {self.searched[1]:.3g} "
                "times the stated error variance, the whole range that can be fitted."
            )
        sizes = ", ".join(f"{name}: {size:.4g}" for name, size in self.error_var.items())
        return f"{now} That changes at {self.multiple:.3g} times the stated variance ({sizes})."


def error_derivative(state: FitState) -> pd.DataFrame:
    error = _additive_error(state)
    slope = state.estimate.error_slope
    _check_used(state, np.ones(len(error.cov), bool))
    if slope is None:  # a correction finds it for any error that it takes to be estimated
        estimated = dataclasses.replace(error, external_influence=np.zeros((0, *error.cov.shape)))
        cohort = dataclasses.replace(state.cohort, additive=estimated)
        options = dataclasses.replace(state.options, variance="sandwich")
        slope = corrections.fit(cohort, options).estimate.error_slope
    moved = np.asarray(slope)[:, : error.size].reshape(-1, *error.cov.shape) * error.cov
    derivative = (moved.sum(axis=1) + moved.sum(axis=2)) / (2 * np.diag(error.cov))
    return pd.DataFrame(derivative, state.terms, pd.Index(error.variables, name="variable"))


def tipping_point(state: FitState, term: str, variable: str | None, level: float) -> TippingPoint:
    error = _additive_error(state)
    cohort = state.cohort
    term = named(term, state.terms, "term")
    j = state.terms.get_loc(term)
    chosen = np.diag(error.cov) > 0
    if variable is not None:
        variable = named(variable, error.variables, "error-prone variable")
        chosen = np.array(error.variables) == variable
    _check_used(state, chosen if chosen.any() else ~chosen)
    lower, upper = (limit[j] for limit in state.estimate.interval(level))
    conclusion = "above 0" if lower > 0 else "below 0" if upper < 0 else "around 0"

    @functools.cache
    def refit(multiple: float) -> FitState:
        if multiple == 1:
            return state
        return corrections.fit(resized(cohort, np.where(chosen, multiple, 1.0)), state.options)

    def margin(multiple: float) -> float:
        """Positive while the conclusion holds."""
        low, high = (limit[j] for limit in refit(multiple).estimate.interval(level))
        return {"above 0": low, "below 0": -high, "around 0": min(-low, high)}[conclusion]

    grid = np.linspace(0, _NEAR_LIMIT * largest_multiple(cohort, chosen), _STEPS + 1)
    least, below = _first_change(margin, grid[grid < 1][::-1].tolist())
    most, above = _first_change(margin, grid[grid > 1].tolist())
    changes = [change for change in (below, above) if change is not None]
    multiple = min(changes, key=lambda change: abs(change - 1), default=None)
    sizes = None
    if multiple is not None:
        variances = zip(error.variables, np.diag(error.cov) * multiple, strict=True)
        sizes = {name: float(size) for name, size in itertools.compress(variances, chosen)}
        warn(*(f"At the tipping point: {one}" for one in about_estimate(refit(multiple))))
    return TippingPoint(term, level, conclusion, multiple, sizes, (least, most))


def _additive_error(state: FitState) -> AdditiveError:
    error = state.cohort.additive
    if error is None:
        raise DataError(
            "This fit corrects for no additive error, so there is no size to vary. State one, "
            "as in `error_var`, and use the corrected fit."
        )
    return error


def _check_used(state: FitState, chosen: np.ndarray) -> None:
    error = _additive_error(state)
    slope = state.estimate.error_slope
    absent = (np.diag(error.cov) == 0) | ~error.row_scale.any(axis=0)
    for name in itertools.compress(error.variables, chosen & absent):
        raise DataError(
            f"The error variance of {show(name)} is 0, so it cannot be varied in proportion. "
            "State a positive one, or use jaxlbs.sensitivity."
        )
    for j, name in enumerate(error.variables):
        if chosen[j] and slope is not None and not slope[:, j * (len(error.cov) + 1)].any():
            raise DataError(
                f"This fit does not use the error variance of {show(name)}, so there is no size "
                "to vary. State it with `error_var` in place of `validation`."
            )


def _first_change(
    margin: Callable[[float], float], outward: list[float]
) -> tuple[float, float | None]:
    """Going from 1 through ``outward``: the last multiple fitted, and where ``margin`` is 0."""
    from scipy.optimize import brentq

    reached = 1.0
    for multiple in outward:
        try:
            holds = margin(multiple) > 0
        except (ConvergenceError, DataError):
            break
        if not holds:
            return multiple, float(brentq(margin, reached, multiple, xtol=1e-8, rtol=1e-5))
        reached = multiple
    return reached, None
