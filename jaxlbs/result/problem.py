"""The way from a fit to `jaxlbs.core`."""

import functools
from typing import Any

import numpy as np

from jaxlbs import core, corrections
from jaxlbs.common.wording import listing
from jaxlbs.core.likelihood.design import SplineDesign
from jaxlbs.errors import DataError
from jaxlbs.execution.risk_sets import design_of, spline_design_of
from jaxlbs.state import FitState


class Problem:
    """A fit's inputs as the core takes them. In float64, each call gives that kind of fit's β::

        core.solve(p.law, p.design, p.x, p.weights, **p.settings)
        core.simex(p.law, p.design, p.x, p.error, weights=p.weights, **p.settings)
        core.likelihood(p.r, p.spline_design, p.x, p.error, p.weights, **p.settings)
        core.likelihood_simex(p.r, p.spline_design, p.x, p.error, weights=p.weights, **p.settings)

    The last searches further than `fit` does, which moves β by a thousandth of its error or so.

    Attributes:
        law, r, design, weights: The model, the risk sets and the case weights.
        x, centre: The terms (n, p) less their medians, and those. The core gives H at the medians.
        error: A `core.MeasurementError`, with any Berkson errors last; or None.
        rows: The label in your table of each row. They are sorted by stratum and exit.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state
        cohort = state.cohort
        if cohort.is_smooth:
            raise DataError(
                "The core takes exact times and fixed covariates: no visits or intervals."
            )
        cut = cohort.has_error and cohort.whole is not None
        if cohort.blanks or cohort.error_is_nonlinear or cut:
            raise DataError(
                "The core takes errors that add to plain terms: no blanks, misclassification, "
                "periods, or error inside a transform or an interaction. This fit has one of those "
                f"in {listing([*dict.fromkeys([*cohort.error_prone, *cohort.blanks])])}. "
                "`fit.naive.problem` has the terms as recorded."
            )
        self.law = core.logarithmic(state.options.r)
        self.r = state.options.r
        self.design = design_of(cohort)
        self.weights = cohort.weights.copy()
        self.x = cohort.centred
        self.centre = cohort.centre.copy()
        self.rows = cohort.index
        self.error = None
        if own := cohort.additive:
            order = np.argsort(own.is_berkson, kind="stable")
            loading = np.eye(len(self.centre))[np.array(own.columns)[order]]
            parts: Any = own.cov[np.ix_(order, order)], loading, own.row_scale[:, order]
            self.error = core.MeasurementError(*parts)

    @functools.cached_property
    def spline_design(self) -> SplineDesign:
        """The design for `core.likelihood` and `core.log_likelihood`."""
        return spline_design_of(self._state.cohort)

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """The other arguments, by name: any offset less its median, and the correction's own.

        SIMEX has its draws, zetas and extrapolants here, and the likelihood its components.
        """
        state = self._state
        offset = self._state.cohort.offset
        own = corrections.of(state).DECLARATION.core_settings(state)
        return own if offset is None else own | {"offset": offset - state.cohort.offset_centre}
