"""The pooled fit that users hold."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.effects.over_time import over_time
from jaxlbs.effects.strata_test import StrataTest
from jaxlbs.effects.term_tests import test_terms
from jaxlbs.errors import DataError, held_warnings, warn
from jaxlbs.inference import rubin
from jaxlbs.inference.wald import WaldTest, contrasts
from jaxlbs.pooling import tables
from jaxlbs.pooling.likeness import basis
from jaxlbs.prediction import predict
from jaxlbs.prediction.transformation import transformation
from jaxlbs.reporting import markup
from jaxlbs.reporting.figures import effects, plots, survival
from jaxlbs.reporting.tables import frame_text, with_references
from jaxlbs.reporting.text import model_name
from jaxlbs.result import Fit
from jaxlbs.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ["coef", "se", "df", "p_value", "ratio", "ratio_lower", "ratio_upper", "missing_share"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Fits to imputed tables, combined by Rubin's rules, as `jaxlbs.pool` returns them.

    Its methods take the arguments of the `Fit` methods of the same names, but no ``band``. Curves
    are pooled on the log of the cumulative hazard, and times and ratios on their logs, with each
    fit's standard error read off its limits. Tests other than Wald's are pooled on the normal
    scores of their p-values. To keep the result, save its fits.

    Attributes:
        fits: Those that were pooled.
    """

    fits: tuple[Fit, ...]

    @property
    def coef(self) -> pd.Series:
        """The mean of β over the fits."""
        return self.table()["coef"]

    @property
    def se(self) -> pd.Series:
        """Its standard errors, from the variance within the fits and that between them."""
        return self.table()["se"]

    @property
    def cov(self) -> pd.DataFrame:
        """Its covariance."""
        return self._as_a_fit.cov

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of any of the fits."""
        return tuple(dict.fromkeys(message for fit in self.fits for message in fit.warnings))

    @functools.cached_property
    def causes(self) -> dict[Any, "Pooled"]:
        """The pooled fit of each cause. The first is this one."""
        first, *others = self.fits[0].causes
        rivals = {label: Pooled(tuple(fit.causes[label] for fit in self.fits)) for label in others}
        return {first: self} | rivals

    @functools.cached_property
    def naive(self) -> "Pooled":
        """The pool of the fits that ignore measurement error; this one, if none was stated."""
        is_naive = self.fits[0]._state.naive is None
        return self if is_naive else Pooled(tuple(fit.naive for fit in self.fits))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.table`, with Barnard and Rubin's ``df``, and the ``missing_share`` of each
        variance that is due to the blanks.
        """
        table = self._estimate.table(level)
        limits = table[["coef", "lower", "upper"]]
        with np.errstate(over="ignore"):
            table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(limits)
        return table.set_axis(self.fits[0].coef.index)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, by term."""
        return self.table(level)[["lower", "upper"]]

    def contrast(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled ratios between two sets of values."""
        return self._as_a_fit.contrast(*arguments, **named)

    def wald_test(
        self, hypothesis: Any = None, value: Any = 0.0, *, level: float = 0.95
    ) -> WaldTest:
        """As `Fit.wald_test`, by the rule D₁. The statistic over ``df`` has an F law."""
        own = self.fits[0].wald_test(hypothesis, value, level=level)
        estimate = self._estimate.contrasts(contrasts(self._state.cohort.terms, hypothesis))
        each = estimate.table(level).rename(columns={"coef": "estimate"})
        statistic, p_value = estimate.joint_test(np.asarray(value, float), own.df)
        return WaldTest(
            statistic, own.df, p_value, each[own.table.columns].set_axis(own.table.index)
        )

    def test_terms(self) -> pd.DataFrame:
        """A pooled Wald test of each term of the formula."""
        return test_terms(self._state.cohort, self.wald_test)

    def test_strata(self) -> StrataTest:
        """The pooled test that the strata's curves are alike."""
        tests = self._each(Fit.test_strata)
        statistic = float(np.mean([test.statistic for test in tests]))
        p_value = rubin.p_value_of_tests([test.p_value for test in tests])
        return StrataTest(statistic, tests[0].df, p_value)

    def test_model(self, **named: Any) -> pd.DataFrame:
        """The pooled test that each effect is constant in time."""
        return tables.tests(self._each(Fit.test_model, **named))

    def test_functional_form(self, **named: Any) -> pd.DataFrame:
        """The pooled test of each variable's form."""
        return tables.tests(self._each(Fit.test_functional_form, **named))

    def predict_survival(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled survival curves."""
        return self._predicted(Fit.predict_survival, "survival", arguments, named)

    def predict_incidence(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled cumulative incidences."""
        return self._predicted(Fit.predict_incidence, "incidence", arguments, named)

    def predict_quantile(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled quantiles."""
        return self._predicted(Fit.predict_quantile, "time", arguments, named)

    def predict_restricted_mean(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled restricted means."""
        return self._predicted(Fit.predict_restricted_mean, "mean", arguments, named)

    def standardised_survival(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """The pooled curve of the population."""
        return self._predicted(Fit.standardised_survival, "survival", arguments, named)

    def standardised_incidence(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """The pooled incidences of the population."""
        return self._predicted(Fit.standardised_incidence, "incidence", arguments, named)

    def standardised_contrast(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled absolute effects."""
        return self._predicted(Fit.standardised_contrast, "estimate", arguments, named)

    def plot_coefficients(self, **named: Any) -> "Axes":
        """The pooled coefficients with their intervals."""
        return self._as_a_fit.plot_coefficients(**named)

    def plot_effect(self, *arguments: Any, **named: Any) -> "Axes":
        """The pooled ratio along one variable, over its values in the first table."""
        return self._as_a_fit.plot_effect(*arguments, **named)

    def plot_survival(self, *arguments: Any, **named: Any) -> "Axes":
        """Pooled survival curves. Any numbers at risk are those of the first table."""
        return self._drawn(predict.survival, "survival", *arguments, **named)

    def plot_incidence(self, *arguments: Any, **named: Any) -> "Axes":
        """Pooled cumulative incidences."""
        return self._drawn(predict.incidence, "incidence", *arguments, **named)

    def plot_transformation(
        self, times: Any = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """The pooled H at x = 0."""
        each = self._each(lambda fit: transformation(fit._state, times, level, to_draw=True))
        return plots.baseline(self._state, tables.estimates(each, "H", tables.PLAIN, level), ax)

    def plot_over_time(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """The pooled smooth of a coefficient against time, over the first table's residuals."""
        each = self._each(lambda fit: over_time(fit._state, level))
        return effects.in_time(self._state, tables.over_time(each, level), term, level, ax)

    def plot_stationarity(self, **named: Any) -> "Axes":
        """That of the first table, since it reads no covariates."""
        return self.fits[0].plot_stationarity(**named)

    def plot_simex(self, *arguments: Any, **named: Any) -> "Axes":
        """The mean of the fits' SIMEX curves, with the pooled interval."""
        curves = [fit.curve for fit in self.fits]
        if not all(curve.index.equals(curves[0].index) for curve in curves):
            raise DataError("The fits have different `zetas`. Draw this for each of `fits`.")
        pairs = zip(curves, self._bases, strict=True)
        mean = np.mean([curve.to_numpy() @ own.T for curve, own in pairs], axis=0)
        return Fit(dataclasses.replace(self._state, curve=mean)).plot_simex(*arguments, **named)

    def plot_corrections(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """The pooled estimate by each correction that applies to every fit."""
        each = self._each(Fit.compare_corrections, level)
        shared = functools.reduce(pd.Index.intersection, (own.index for own in each))
        table = tables.estimates([own.loc[shared] for own in each], "coef", tables.PLAIN, level)
        return plots.corrections(self._state, table, term, level, ax)

    def __repr__(self) -> str:
        return "\nWarning: ".join([f"{self._title}\n{frame_text(self._shown)}", *self.warnings])

    def _repr_html_(self) -> str:
        table = markup.table(self._shown)
        return markup.element("strong", self._title) + table + markup.warnings(self.warnings)

    @property
    def _title(self) -> str:
        return f"{model_name(self.fits[0]._state)}, pooled over {len(self.fits)} imputed tables"

    @property
    def _shown(self) -> pd.DataFrame:
        by_cause = {label: own.table()[_SHOWN] for label, own in self.causes.items()}
        table = pd.concat(by_cause, names=["cause"]).reset_index("cause").loc[self.coef.index]
        table = table if len(by_cause) > 1 else table[_SHOWN]
        return with_references(table, self._state.cohort.terms, {"ratio": 1})

    @functools.cached_property
    def _bases(self) -> list[np.ndarray]:
        cohorts = [fit._state.cohort for fit in self.fits]
        return [basis(cohorts[0], own, number) for number, own in enumerate(cohorts, 1)]

    @functools.cached_property
    def _estimate(self) -> rubin.PooledEstimate:
        pairs = zip(self.fits, self._bases, strict=True)
        each = [fit._state.estimate.contrasts(own) for fit, own in pairs]
        return rubin.PooledEstimate(each, max(self.fits[0].events - len(each[0].coef), 1))

    @functools.cached_property
    def _state(self) -> FitState:
        """The first fit with the pooled β. It serves what reads β alone, and no prediction."""
        changes: dict[str, Any] = {"estimate": self._estimate}
        changes["naive"] = None if self.naive is self else self.naive._state
        return dataclasses.replace(self.fits[0]._state, **changes)

    @property
    def _as_a_fit(self) -> Fit:
        return Fit(self._state)

    def _each(self, method: Callable[..., Any], *arguments: Any, **named: Any) -> list[Any]:
        """What each fit gives. A warning that several give is given once."""
        with held_warnings() as messages:
            results = [method(fit, *arguments, **named) for fit in self.fits]
        warn(*messages)
        return results

    def _predicted(
        self, method: Callable[..., pd.DataFrame], column: str, arguments: Any, named: Any
    ) -> pd.DataFrame:
        if named.get("band"):
            raise DataError("Rubin's rules give pointwise limits, so a pooled curve has no `band`.")
        scales = {"survival": tables.SURVIVAL, "incidence": tables.RISK, "estimate": tables.PLAIN}
        is_ratio = named.get("measure") == "risk-ratio"
        scale = tables.LOG if is_ratio else scales.get(column, tables.LOG)
        each = self._each(method, *arguments, **named)
        return tables.estimates(each, column, scale, named.get("level", 0.95))

    def _drawn(
        self,
        curves: Callable[..., pd.DataFrame],
        column: str,
        new: Any = None,
        times: Any = None,
        *,
        labels: Sequence[object] | None = None,
        at_risk: bool = False,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        def of_one(fit: Fit, **named: Any) -> pd.DataFrame:
            return curves(fit._state, new, times, **named, to_draw=True)

        table = self._predicted(of_one, column, (), options)
        return survival.curves(self._state, table, new, labels, at_risk, times is None, ax)
