"""The methods of `Fit` that ask: how much rests on the correction?"""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxlbs import corrections
from jaxlbs.diagnostics import comparison, error_size
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.reporting.figures import plots
from jaxlbs.result.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Correction(Record):
    """How much rests on the correction?"""

    def compare_corrections(self, level: float = 0.95) -> pd.DataFrame:
        """The naive fit and every correction that applies, by correction and term.

        The columns are ``coef``, ``se``, ``lower``, ``upper``, ``p_value`` and what the correction
        ``assumes``. The table's ``attrs["left_out"]`` says why each other one is not there. They
        are fitted once, with their default settings, and kept.
        """
        return comparison.compare_corrections(self._state, level)

    def plot_corrections(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """One term of `compare_corrections`; by default the first that has measurement error."""
        return plots.corrections(self._state, self.compare_corrections(level), term, level, ax)

    def error_derivative(self) -> pd.DataFrame:
        """∂β/∂σ² by autodiff: a row for each term, a column for each error-prone variable.

        The draws and the errors' correlations are held fixed. With ``repeats`` σ² is the variance
        of one measurement; with ``error_sd`` it is a multiplier of every row's variance, now 1.
        """
        return error_size.error_derivative(self._state)

    def tipping_point(
        self, term: str, *, variable: str | None = None, level: float = 0.95
    ) -> error_size.TippingPoint:
        """The error size at which this term's interval starts or ceases to exclude 0.

        Sizes from no error to 99% of the largest that the data admit are scanned in 16 steps, and
        a change is then located to four digits. Each size is a whole refit with the same draws.
        A change that is undone within one step is missed.

        Args:
            variable: The one variable whose error changes. By default all change in proportion.
        """
        return error_size.tipping_point(self._state, term, variable, level)

    @property
    def curve(self) -> pd.DataFrame:
        """The mean of β at each amount ζ of added error. Without SIMEX, at ζ = 0 alone."""
        state = self._state
        values: Any = state.curve
        if not corrections.offers(state, "curve"):
            values = (state.naive or state).estimate.coef[None]
        zetas = pd.Index(state.options.zetas[: len(values)], name="zeta")
        return pd.DataFrame(values, zetas, state.terms, copy=True)

    def plot_simex(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """A term's SIMEX curve, its extrapolants, and the corrected estimate with its interval.

        Args:
            term: By default the first that has measurement error.
        """
        return plots.simex(self._state, term, level, ax)

    @property
    def solver(self) -> SolverSummary:
        """Counts of ``replicates``, ``retried`` and ``failed``, and the mean ``passes``."""
        return self._state.solver
