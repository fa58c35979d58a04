"""How a corrected estimate depends on the size of the error."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxlbs.errors import ConvergenceError, DataError, FitWarning
from jaxlbs.execution.refits import coefficient_curve
from jaxlbs.inputs.cohort import AdditiveError
from jaxlbs.inputs.wording import show
from jaxlbs.results import doubts
from jaxlbs.results.analysis import analyse
from jaxlbs.results.base import Estimates
from jaxlbs.results.error_size.resizing import largest_multiple, resized
from jaxlbs.results.estimate import Estimate, estimate
from jaxlbs.results.extrapolants import extrapolate
from jaxlbs.results.names import named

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


class Robustness(Estimates):
    def error_derivative(self) -> pd.DataFrame:
        """∂β/∂σ² by autodiff: a row for each term, a column for each error-prone variable.

        The draws and the errors' correlations are held fixed. With ``repeats`` σ² is the variance
        of one measurement; with ``error_sd`` it is a multiplier of every row's variance, now 1.
        """
        analysis, error = self._analysis, self._additive_error()
        _check_positive(error, np.ones(len(error.cov), bool))
        curve = analysis.curve
        if curve.error_slope is None:
            task = dataclasses.replace(analysis.task, error_slope=True, covariance=False)
            curve = coefficient_curve(analysis.space, analysis.draws, task, curve.start)
        assert curve.error_slope is not None
        slope = extrapolate(analysis, analysis.curve.values).error_slope(curve.error_slope)
        moved = slope * error.cov
        derivative = (moved.sum(axis=1) + moved.sum(axis=2)) / (2 * np.diag(error.cov))
        return pd.DataFrame(derivative, self._terms, pd.Index(error.variables, name="variable"))

    def tipping_point(
        self, term: str, *, variable: str | None = None, level: float = 0.95
    ) -> TippingPoint:
        """The error size at which this term's interval starts or ceases to exclude 0.

        Sizes from no error to 99% of the largest that the data admit are scanned in 16 steps, and
        a change is then located to four digits. Each size is a whole refit with the same draws.
        A change that is undone within one step is missed.

        Args:
            variable: The one variable whose error changes. By default all change in proportion.
        """
        error, cohort = self._additive_error(), self._analysis.cohort
        term = named(term, self._terms, "term")
        j, chosen = self._terms.get_loc(term), np.diag(error.cov) > 0
        if variable is not None:
            variable = named(variable, error.variables, "error-prone variable")
            chosen = np.array(error.variables) == variable
        _check_positive(error, chosen if chosen.any() else ~chosen)
        lower, upper = (limit[j] for limit in self._estimate.interval(level))
        conclusion = "above 0" if lower > 0 else "below 0" if upper < 0 else "around 0"

        @functools.cache
        def refit(multiple: float) -> tuple[Estimate, list[str]]:
            if multiple == 1:
                return self._estimate, []
            changed = resized(cohort, np.where(chosen, multiple, 1.0))
            analysis = analyse(changed, self._analysis.options)[1]
            assert analysis is not None
            found = estimate(analysis)
            return found, doubts.about_estimate(analysis, found)

        def margin(multiple: float) -> float:
            """Positive while the conclusion holds."""
            low, high = (limit[j] for limit in refit(multiple)[0].interval(level))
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
            for doubt in refit(multiple)[1]:
                warnings.warn(f"At the tipping point: {doubt}", FitWarning, stacklevel=2)
        return TippingPoint(term, level, conclusion, multiple, sizes, (least, most))

    def _additive_error(self) -> AdditiveError:
        error = self._analysis.cohort.additive
        if error is None or self._naive is None:
            raise DataError(
                "This fit corrects for no additive error, so there is no size to vary. State one, "
                "as in `error_var`, and use the corrected fit."
            )
        return error


def _check_positive(error: AdditiveError, chosen: np.ndarray) -> None:
    absent = (np.diag(error.cov) == 0) | ~error.row_scale.any(axis=0)
    for name in itertools.compress(error.variables, chosen & absent):
        raise DataError(
            f"The error variance of {show(name)} is 0, so it cannot be varied in proportion. "
            "State a positive one, or use jaxlbs.sensitivity."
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
