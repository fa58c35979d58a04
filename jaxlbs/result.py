"""The fit that users hold: thin methods over one `FitState`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs import corrections
from jaxlbs.common import progress
from jaxlbs.corrections.simex import with_draws, with_extrapolant
from jaxlbs.diagnostics import comparison, error_size, model_checks
from jaxlbs.diagnostics.warnings import after_change, uncorrected
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.independence import Independence
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.inference.wald import WaldTest, wald
from jaxlbs.options import Extrapolant, Model
from jaxlbs.prediction import predict
from jaxlbs.reporting import exports, page, plots, text
from jaxlbs.reporting.spreadsheets import csv_text
from jaxlbs.reporting.tables import coefficient_table
from jaxlbs.state import FitState
from jaxlbs.storage import fits
from jaxlbs.storage.files import Destination, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Method = TypeVar("Method", bound=Callable[..., Any])


def _may_be_long(method: Method) -> Method:
    @functools.wraps(method)
    def shown(self: "Fit", *arguments: Any, **named: Any) -> Any:
        with progress.waiting(method.__name__, self._state.options.progress):
            return method(self, *arguments, **named)

    return cast(Method, shown)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted transformation model, as `jaxlbs.fit` returns it. Print it for a report.

    Predictions are for the population that the cohort was drawn from, with limits from the sandwich
    variance of β and H together, widened for small samples. After a correction, new rows'
    covariates are taken as true values. With competing causes, survival is from all of them, as a
    column ``cause`` says; the coefficients, H, residuals and tests are those of the event.

    Martingale residuals and the checks of the model need each subject's covariates, and only the
    recorded ones are known. On a corrected fit they are those of ``naive``, and warn of it.

    A plot draws on ``ax``, or on a new figure, and returns the axes. Given a path, an export writes
    that file, whole or not at all; else it returns text.
    """

    _state: FitState

    @property
    def coef(self) -> pd.Series:
        """β by term. A positive coefficient means earlier failure, as in a Cox model."""
        return pd.Series(self._state.estimate.coef, self._state.terms, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors by term."""
        return pd.Series(self._state.estimate.se, self._state.terms, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of β."""
        terms = self._state.terms
        return pd.DataFrame(self._state.estimate.cov, terms, terms, copy=True)

    @property
    def n(self) -> int:
        """The number of subjects: without ``subject`` or ``frequency``, of the rows used."""
        return self._state.cohort.subjects

    @property
    def events(self) -> int:
        """The number of them that end in an event."""
        return int(self._state.cohort.event.sum())

    @functools.cached_property
    def naive(self) -> "Fit":
        """The fit that ignores measurement error; this one, if none was stated."""
        return self if self._state.naive is None else Fit(uncorrected(self._state))

    @functools.cached_property
    def causes(self) -> dict[Any, "Fit"]:
        """The fit of each cause's hazard, by its code or label. The first is this one."""
        first, *rivals = self._state.causes
        return {first.cohort.cause_label: self} | {r.cohort.cause_label: Fit(r) for r in rivals}

    @property
    def curve(self) -> pd.DataFrame:
        """The mean of β at each amount ζ of added error. Without SIMEX, at ζ = 0 alone."""
        state = self._state
        values: Any = state.curve
        if not corrections.offers(state, "curve"):
            values = (state.naive or state).estimate.coef[None]
        zetas = pd.Index(state.options.zetas[: len(values)], name="zeta")
        return pd.DataFrame(values, zetas, state.terms, copy=True)

    @property
    def solver(self) -> SolverSummary:
        """Counts of ``replicates``, ``retried`` and ``failed``, and the mean ``passes``."""
        return self._state.solver

    @property
    def stationarity(self) -> Stationarity | None:
        """The test's ``z`` and ``p_value``, if sampling is length-biased and entry is known."""
        return self._state.stationarity

    @property
    def independence(self) -> Independence | None:
        """The ``z`` and ``p_value`` of the test that entry is independent of survival.

        It is None unless the fit is left-truncated, with entry times that its terms do not hold.
        """
        return self._state.independence

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning that was given about this fit."""
        return self._state.warnings

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, by term."""
        return self.table(level)[["lower", "upper"]]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each term.

        The columns are ``coef``, ``se``, ``z``, ``p_value``, ``lower`` and ``upper``; then
        ``ratio``, ``ratio_lower`` and ``ratio_upper``, their exponentials, which are hazard ratios
        under PH and odds ratios of failure under PO. A corrected fit adds ``naive_coef`` and
        ``naive_se``, and SIMEX adds ``mc_error``, the standard deviation of ``coef`` over seeds.

        ``z`` is ``coef / se``. With the small-sample variance, the default with ``"auto"`` and the
        likelihood, the p-value is one less the level at which the interval reaches 0.
        """
        return coefficient_table(self._state, level)

    @_may_be_long
    def with_extrapolant(self, extrapolant: Extrapolant) -> "Fit":
        """The same replicates under another extrapolant. Nothing is refitted."""
        corrections.require(self._state, "curve")
        return self._changed(lambda state: with_extrapolant(state, extrapolant))

    @_may_be_long
    def with_draws(self, total: int) -> "Fit":
        """The fit with this many draws in all, as one run would give it. It solves the new ones."""
        corrections.require(self._state, "draws")
        return self._changed(lambda state: with_draws(state, total))

    @_may_be_long
    def transformation(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """H at x = 0, as the columns ``H``, ``se``, ``lower`` and ``upper``, with sandwich errors.

        The index is the time, or the stratum and the time. H is a step function: -∞ before the
        first event, with no standard error, and unknown after the last, where its last value is
        given. Either case is warned of.

        Args:
            times: By default each stratum's event times, thinned to at most 64.
        """
        return predict.transformation(self._state, times, level)

    @_may_be_long
    def predict_survival(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        band: bool = False,
        path: str | None = None,
        product_limit: bool = False,
    ) -> pd.DataFrame:
        """Survival curves, with a line for each new row and time.

        The columns are ``row`` (the position in ``new``, from 0), ``time``, ``survival``,
        ``lower``, ``upper`` and ``past_last_event``. Where that is true the curve is unknown, and
        its last value is given.

        Args:
            new: A frame, a dict of arrays or a path, with the formula's variables, any strata and
                any offset. A fit without covariates needs none, and has a row for each stratum.
            times: By default the event times of the row's stratum, thinned to at most 64.
            given: A time already survived to: the curve is then S(t) / S(given). It may be one
                time for each row, or the name of their column. The fit's own entry column is read
                as the fit read it, so from any ``onset`` and less any ``origin``.
            band: Whether each row's limits hold at all of ``times`` at once.
            path: A column of ``new`` that holds the time from which each row's values hold. The
                rows then make one curve, or one for each subject if they have the fit's
                ``subject`` column. It counts from its earliest row, whose position is ``row``.
            product_limit: For a fit without covariates, give Kaplan and Meier's curve in place of
                Nelson and Aalen's. They differ where events are tied, or few are at risk.
        """
        asked: dict[str, Any] = {"band": band, "path": path, "product_limit": product_limit}
        return predict.survival(self._state, new, times, level=level, given=given, **asked)

    @_may_be_long
    def predict_incidence(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """The chance of having failed from each cause, with a line for each row, cause and time.

        The columns are ``row``, ``cause``, ``time``, ``incidence``, ``lower``, ``upper`` and
        ``past_last_event``. With competing causes, the incidences and `predict_survival` add up
        to 1. Without covariates they are Aalen and Johansen's. The arguments are those of
        `predict_survival`.
        """
        return predict.incidence(self._state, new, times, level=level, given=given, band=band)

    @_may_be_long
    def predict_quantile(
        self,
        new: Any = None,
        probabilities: ArrayLike = 0.5,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The times by which these shares have failed; by default the median.

        The columns are ``row``, ``probability``, ``time``, ``lower``, ``upper`` and
        ``past_last_event``. Times are counted from the origin, with ``given`` too. A quantile
        that the curve does not reach is NaN and marked, and an open upper limit is infinite.
        """
        return predict.quantiles(self._state, new, given, probabilities, level)

    @_may_be_long
    def predict_restricted_mean(
        self, new: Any, horizons: ArrayLike, *, level: float = 0.95, given: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The mean time survived from the origin, or from ``given``, up to each horizon.

        The columns are ``row``, ``horizon``, ``mean``, ``lower``, ``upper`` and
        ``past_last_event``, which marks a horizon to which the curve's last value is carried.
        """
        return predict.restricted_means(self._state, new, given, horizons, level)

    @_may_be_long
    def standardised_survival(
        self,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        given: float | None = None,
        level: float = 0.95,
        band: bool = False,
    ) -> pd.DataFrame:
        """The survival curve averaged over the population's covariates.

        Each subject is weighted by the inverse of its chance of being sampled. Under left
        truncation this takes entry times not to depend on the covariates or the strata. A
        corrected fit averages over the true covariates. The columns are those of
        `predict_survival`, without ``row``.

        Args:
            at: Variables to set to one value for everyone, such as ``{"treated": 1}``.
            given: A time already survived to. The average is then over those who survive to it.
        """
        return predict.standardised(self._state, times, at, given, level, band)

    @_may_be_long
    def standardised_incidence(
        self,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        given: float | None = None,
        level: float = 0.95,
        band: bool = False,
    ) -> pd.DataFrame:
        """Each cause's incidence, averaged over the population as in `standardised_survival`.

        The columns are those of `predict_incidence`, without ``row``.
        """
        return predict.standardised(self._state, times, at, given, level, band, by_cause=True)

    def wald_test(
        self, hypothesis: Any = None, value: Any = 0.0, *, level: float = 0.95
    ) -> WaldTest:
        """Test jointly that terms or contrasts equal ``value``, with the fit's own covariance.

        Args:
            hypothesis: A term such as ``"C(stage)"``, a contrast such as ``{"a": 1, "b": -1}``,
                a list of either, or a matrix with a column for each coefficient. By default,
                every term.
            value: One number, or one for each contrast.
            level: That of each contrast's own interval.
        """
        return wald(self._state.cohort.terms, self._state.estimate, hypothesis, value, level)

    @_may_be_long
    def martingale_residuals(self) -> pd.Series:
        """Observed less expected events, in the order and with the index of the rows used.

        With ``subject`` there is one for each subject, under its label.
        They add up to 0 once multiplied by any case weights. Under the weighted estimator a
        censored row has no residual of its own, and gets 0.
        """
        return model_checks.martingale_residuals(self._state)

    def influence_residuals(self) -> pd.DataFrame:
        """About how far each coefficient would fall without each row; ordered as the data.

        Summed within any clusters, their outer products make the sandwich variance, but for the
        part due to an external validation sample.
        """
        state = self._state
        return model_checks.in_table_order(state, state.estimate.by_row, state.terms)

    @_may_be_long
    def test_functional_form(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether residuals drift with each numeric variable, or with the linear predictor.

        The columns are ``statistic`` and ``p_value``; the row ``(overall)`` tests all at once. A
        small p-value calls for a transform, a spline or an interaction.
        """
        return model_checks.test_functional_form(self._state, resamples, seed)

    @_may_be_long
    def test_model(self, *, resamples: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Test whether each effect is constant in time, on the scale that r sets.

        Under PH this tests proportional hazards, and under PO proportional odds. The table is as
        for `test_functional_form`. A small p-value calls for another r, or for strata.
        """
        return model_checks.test_model(self._state, resamples, seed)

    @_may_be_long
    def compare_models(self, models: Sequence[Model | float] = (0, 0.5, 1, 2)) -> pd.DataFrame:
        """Refit at each r, and at the fit's own, and score how well each predicts who fails.

        The columns are the partial ``log_likelihood``, its ``difference`` from the best, and the
        sandwich ``se`` of that difference.
        """
        return model_checks.compare_models(self._state, models)

    @_may_be_long
    def compare_corrections(self, level: float = 0.95) -> pd.DataFrame:
        """The naive fit and every correction that applies, by correction and term.

        The columns are ``coef``, ``se``, ``lower``, ``upper``, ``p_value`` and what the correction
        ``assumes``. The table's ``attrs["left_out"]`` says why each other one is not there. They
        are fitted once, with their default settings, and kept.
        """
        return comparison.compare_corrections(self._state, level)

    @_may_be_long
    def error_derivative(self) -> pd.DataFrame:
        """∂β/∂σ² by autodiff: a row for each term, a column for each error-prone variable.

        The draws and the errors' correlations are held fixed. With ``repeats`` σ² is the variance
        of one measurement; with ``error_sd`` it is a multiplier of every row's variance, now 1.
        """
        return error_size.error_derivative(self._state)

    @_may_be_long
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

    def plot_simex(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """A term's SIMEX curve, its extrapolants, and the corrected estimate with its interval.

        Args:
            term: By default the first that has measurement error.
        """
        return plots.simex(self._state, term, level, ax)

    def plot_coefficients(
        self, *, level: float = 0.95, per_sd: bool = False, ax: "Axes | None" = None
    ) -> "Axes":
        """Each coefficient with its interval; after a correction, the naive one above it.

        Args:
            per_sd: Multiply each by its term's standard deviation, to put all on one scale.
        """
        return plots.coefficients(self._state, level, per_sd, ax)

    def plot_corrections(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """One term of `compare_corrections`; by default the first that has measurement error."""
        return plots.corrections(self._state, self.compare_corrections(level), term, level, ax)

    @_may_be_long
    def plot_survival(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        labels: Sequence[object] | None = None,
        at_risk: bool = False,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """The survival curve of each row of ``new``. Other options are `predict_survival`'s.

        Args:
            times: By default every event time.
            at_risk: Write the cohort's numbers under observation below the axis.
        """
        curves = predict.survival(self._state, new, times, **options, to_draw=True)
        return plots.curves(self._state, curves, new is None, labels, at_risk, ax)

    @_may_be_long
    def plot_incidence(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        labels: Sequence[object] | None = None,
        at_risk: bool = False,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Each cause's incidence for each row of ``new``, with the options of `plot_survival`."""
        curves = predict.incidence(self._state, new, times, **options, to_draw=True)
        return plots.curves(self._state, curves, new is None, labels, at_risk, ax)

    @_may_be_long
    def plot_transformation(
        self, times: ArrayLike | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """H at x = 0 with pointwise intervals, a line for each stratum. See `transformation`."""
        return plots.baseline(self._state, times, level, ax)

    def plot_stationarity(self, *, ax: "Axes | None" = None) -> "Axes":
        """Kaplan-Meier curves of entry and residual times, equal if sampling is length-biased."""
        return plots.durations(self._state, ax)

    def to_dict(self) -> dict[str, Any]:
        """The fit as plain values that JSON can hold; what ``jaxlbs fit --json`` prints."""
        return exports.to_dict(self._state)

    def to_csv(
        self, path: Destination | None = None, *, table: pd.DataFrame | pd.Series | None = None
    ) -> str | None:
        """`table()`, or any other ``table`` such as a prediction, as CSV at full precision.

        Text that a spreadsheet would run as a formula is given a leading apostrophe.
        """
        table = table.to_frame() if isinstance(table, pd.Series) else table
        if not isinstance(table, pd.DataFrame | None):
            raise DataError("`table` must be a data frame or a series, such as fit.cov or fit.se.")
        return self._deliver(csv_text(self.table() if table is None else table), path)

    def to_json(self, path: Destination | None = None) -> str | None:
        """`to_dict()`, with the ``settings`` and ``versions`` needed to repeat the run."""
        return self._deliver(exports.to_json(self._state), path)

    @_may_be_long
    def to_html(self, path: Destination | None = None) -> str | None:
        """One self-contained page: the table, warnings, typical curves, plots and settings."""
        return self._deliver(page.report(self._state), path)

    @_may_be_long
    def save(self, path: Destination) -> None:
        """Write the whole fit, for `jaxlbs.load`. The file holds the cohort's rows."""
        fits.save(self._state, path)

    def __repr__(self) -> str:
        return text.report(self._state)

    def _repr_html_(self) -> str:
        return page.summary(self._state)

    def _changed(self, change: Callable[[FitState], FitState]) -> "Fit":
        state = after_change(self._state, change)
        warn(*(message for message in state.warnings if message not in self.warnings))
        return Fit(state)

    def _deliver(self, content: str, path: Destination | None) -> str | None:
        if path is None:
            return content
        write(path, content, self._state.cohort.files)
        return None
