"""The record of a fit."""

import dataclasses
from typing import Any

import pandas as pd

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import Kind
from jaxlbs.execution.risk_sets import design_of, fine_steps
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inference.independence import Independence
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.inference.support import Support
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options


@dataclasses.dataclass(frozen=True, eq=False)
class FitState:
    """Arrays and settings: all that predictions, diagnostics and reports may read.

    Attributes:
        details: What the correction keeps for its own use. Nothing else reads it.
        naive: The uncorrected fit, whose cohort has no error; None if this is that fit.
        curve: (zetas, p), the mean of β at each of ``options.zetas``, if β was extrapolated.
        versions: Those that made the fit, if it has been through a file.
        design_kind: The form of the risk sets behind H, where that is not the cohort's own.
        rivals: The fits of the competing causes, which have none of their own.
        checkpoint: The file that keeps further draws, and the solves for H. A saved fit has none.
        why: The reason for this correction, if the user named none.
        product_limit: Whether its curves are Kaplan and Meier's, unless the user says otherwise.
    """

    cohort: Cohort
    options: Options
    estimate: Estimate
    solver: SolverSummary
    details: Any = None
    naive: "FitState | None" = None
    curve: Floats | None = None
    warnings: tuple[str, ...] = ()
    stationarity: Stationarity | None = None
    versions: dict[str, str] | None = None
    independence: Independence | None = None
    design_kind: Kind | None = None
    rivals: tuple["FitState", ...] = ()
    checkpoint: str | None = None
    why: str | None = None
    product_limit: bool = False

    @property
    def causes(self) -> tuple["FitState", ...]:
        return (self, *self.rivals)

    @property
    def competing(self) -> tuple["FitState", ...]:
        """Those of the causes that a subject is at risk of from the start."""
        return (self, *(rival for rival in self.rivals if not rival.cohort.is_after_illness))

    @property
    def design(self) -> core.Design:
        """Its times are those at which H steps."""
        if self.cohort.is_smooth:
            return fine_steps(self.cohort).design
        return design_of(self.cohort, self.design_kind)

    @property
    def terms(self) -> pd.Index:
        return pd.Index(self.cohort.terms.names, name="term")

    def support_for(self, cohort: Cohort) -> Support | None:
        """This fit's, if it serves that cohort too: it does not depend on any correction."""
        reference = self.estimate.reference
        is_alike = cohort.x is self.cohort.x and cohort.design_kind == self.cohort.design_kind
        return reference.support if reference is not None and is_alike else None
