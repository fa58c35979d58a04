"""How well a fit predicts, as its user holds it."""

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd

from jaxlbs.reporting import markup
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.tables import frame_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """What `Fit.performance` returns.

    Attributes:
        concordance: Among pairs at risk together, the share in which the one who fails has the
            higher score. Equal scores count half.
        brier: By ``horizon``: the ``brier`` score; the ``null`` one, of one risk for all; and the
            share of that which is ``explained``.
        calibration: By ``horizon`` and ``group`` of predicted risk: its size ``n``, the mean risk
            ``predicted``, and the risk ``observed`` with its ``lower`` and ``upper`` limits.
    """

    concordance: float
    brier: pd.DataFrame
    calibration: pd.DataFrame

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Observed against predicted risks, with a line for each horizon."""
        ax = drawing.axes(ax)
        for horizon, own in self.calibration.groupby("horizon"):
            (line,) = ax.plot(own["predicted"], own["observed"], "o-", label=f"within {horizon:g}")
            ax.vlines(
                own["predicted"], own["lower"], own["upper"], color=line.get_color(), alpha=0.5
            )
        ax.axline((0, 0), slope=1, **drawing.GUIDE)
        return drawing.finish(ax, "predicted risk", "observed risk")

    def __repr__(self) -> str:
        tables = map(frame_text, (self.brier, self.calibration))
        return "\n\n".join([f"Concordance: {self.concordance:.4f}", *tables])

    def _repr_html_(self) -> str:
        head = markup.pairs({"Concordance": f"{self.concordance:.4f}"})
        return head + markup.table(self.brier) + markup.table(self.calibration)
