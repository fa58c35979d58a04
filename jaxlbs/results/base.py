"""The part of a fit that every other part builds on: coefficients, their table, and H."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.errors import FitWarning
from jaxlbs.execution.refits import SolverSummary
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.baseline import baseline, check_times, positions, selectors, thinned
from jaxlbs.results.estimate import Estimate, normal_quantile
from jaxlbs.results.stationarity import Stationarity
from jaxlbs.ties import TIE_TOLERANCE


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Attributes:
    stationarity: The test's ``z`` and ``p_value``; None unless sampling is length-biased and
        entry times are known.
    warnings: Every doubt about this fit, as it was warned of.
    """

    _analysis: Analysis
    _estimate: Estimate
    _naive: Self | None
    _settings: Mapping[str, Any]
    stationarity: Stationarity | None
    warnings: tuple[str, ...]

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._analysis.cohort.terms.names, name="term")

    @property
    def coef(self) -> pd.Series:
        """β by term. A positive coefficient means earlier failure, as in a Cox model."""
        return pd.Series(self._estimate.coef, self._terms, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors by term."""
        return pd.Series(self._estimate.se, self._terms, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of β."""
        return pd.DataFrame(self._estimate.cov, self._terms, self._terms, copy=True)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self._analysis.cohort.x)

    @property
    def events(self) -> int:
        """The number of them that end in an event."""
        return int(self._analysis.cohort.event.sum())

    @property
    def naive(self) -> Self:
        """The fit that ignores measurement error; this one, if none was stated."""
        return self._naive or self

    @property
    def curve(self) -> pd.DataFrame:
        """The mean of β at each level ζ of added error. Without SIMEX, the one level 0."""
        analysis = (self if self._analysis.is_simex else self.naive)._analysis
        levels = pd.Index(analysis.draws.zetas, name="zeta")
        return pd.DataFrame(analysis.curve.values, levels, self._terms, copy=True)

    @property
    def solver(self) -> SolverSummary:
        """Counts of ``replicates``, ``retried`` and ``failed``, and the mean ``passes``."""
        return SolverSummary.of(self._analysis.curve.tally.sum(axis=0))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, by term."""
        lower, upper = self._estimate.interval(level)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._terms)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each term.

        The columns are ``coef``, ``se``, ``z``, ``p_value``, ``lower`` and ``upper``; then
        ``ratio``, ``ratio_lower`` and ``ratio_upper``, their exponentials, which are hazard ratios
        under PH and odds ratios of failure under PO. A corrected fit adds ``naive_coef`` and
        ``naive_se``, and SIMEX adds ``mc_error``, the standard deviation of ``coef`` over seeds.

        ``z`` is ``coef / se``. With the small-sample variance, which ``"auto"`` implies, the
        p-value is not its normal tail: it is one less the level at which the interval reaches 0.
        """
        estimate = self._estimate
        z, (lower, upper) = estimate.coef / estimate.se, estimate.interval(level)
        columns = {"coef": estimate.coef, "se": estimate.se, "z": z}
        columns["p_value"] = estimate.p_value
        columns |= {"lower": lower, "upper": upper}
        with np.errstate(over="ignore"):
            columns["ratio"] = np.exp(estimate.coef)
            columns |= {"ratio_lower": np.exp(lower), "ratio_upper": np.exp(upper)}
        if self._naive is not None:
            naive = self._naive._estimate
            columns |= {"naive_coef": naive.coef, "naive_se": naive.se}
        if estimate.monte_carlo is not None:
            columns["mc_error"] = estimate.monte_carlo
        return pd.DataFrame(columns, self._terms)

    def transformation(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """H at x = 0, as the columns ``H``, ``se``, ``lower`` and ``upper``, with sandwich errors.

        The index is the time, or the stratum and the time. H is a step function: -∞ before the
        first event, with no standard error, and unknown after the last, where its last value is
        given. Either case is warned of. After SIMEX this solves every replicate again, so ask for
        all the times in one call.

        Args:
            times: By default each stratum's event times, thinned to at most 64.
        """
        analysis, reach = self._analysis, normal_quantile(level)
        cohort, space = analysis.cohort, analysis.space
        frames = []
        for code in range(max(len(cohort.strata_labels), 1)):
            own = space.event_times[space.event_strata == code]
            at = thinned(own) if times is None else check_times(times)
            index = positions(analysis, at, code)
            late = at > own.max(initial=0) * (1 + TIE_TOLERANCE)
            frames.append(pd.DataFrame({"code": code, "time": at, "index": index, "late": late}))
        wanted = pd.concat(frames)
        index = wanted["index"].to_numpy()
        if (index < 0).any() or wanted["late"].any():
            warnings.warn(
                "Some times lie outside the range of the events. Before the first, H is minus "
                "infinity and has no standard error; after the last, its last value is given.",
                FitWarning,
                stacklevel=2,
            )
        distinct, back = np.unique(index, return_inverse=True)
        values, influence = baseline(analysis, self._estimate, selectors(analysis, distinct))
        se = np.linalg.norm(influence, axis=0)[back]
        height = np.where(index < 0, -np.inf, values[index])
        columns = {"H": height, "se": np.where(index < 0, np.nan, se)}
        columns |= {"lower": height - reach * se, "upper": height + reach * se}
        rows = pd.Index(wanted["time"], name="time")
        if cohort.strata is not None:
            labels = [cohort.strata_labels[code] for code in wanted["code"]]
            rows = pd.MultiIndex.from_arrays([labels, rows], names=["stratum", "time"])
        return pd.DataFrame(columns, rows)
