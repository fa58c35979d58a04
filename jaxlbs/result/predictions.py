"""The methods of `Fit` that ask: what will happen to someone, or to the population?"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.prediction import predict
from jaxlbs.prediction.population.setting import Change
from jaxlbs.prediction.transformation import transformation
from jaxlbs.reporting.figures import history, plots, survival
from jaxlbs.result.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Predictions(Record):
    """What will happen to someone, or to the population?

    Predictions are for the population that the cohort was drawn from, with limits from the sandwich
    variance of β and H together, widened for small samples. After a correction, new rows'
    covariates are true values, unless they are ``measured``. With competing causes, survival is
    from all of them, as a column ``cause`` says.
    """

    def predict_survival(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        band: bool = False,
        path: str | None = None,
        product_limit: bool | None = None,
        measured: bool = False,
        visits: Any = None,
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
            product_limit: For a fit without covariates, Kaplan and Meier's curve or else Nelson and
                Aalen's. They differ where events are tied, or few are at risk. By default it is the
                first, unless the fit named its ``ties``.
            measured: Whether ``new`` holds noisy readings, taken as the cohort's were, and not true
                values. It may hold their ``repeats``, and any blanks that the fit modelled. The
                curve is the mean over the true values of those with such readings who are alive at
                ``given``.
            visits: For a fit with ``visits``, those of the new subjects so far. The curve is the
                mean over the paths that their markers may be on. It counts from ``given``, after
                which no visit is read; by default from the last visit.
        """
        return predict.survival(
            self._state,
            new,
            times,
            level=level,
            given=given,
            band=band,
            path=path,
            product_limit=product_limit,
            measured=measured,
            visits=visits,
        )

    def predict_incidence(
        self,
        new: Any = None,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        band: bool = False,
        measured: bool = False,
        visits: Any = None,
    ) -> pd.DataFrame:
        """The chance of having failed from each cause, with a line for each row, cause and time.

        The columns are ``row``, ``cause``, ``time``, ``incidence``, ``lower``, ``upper`` and
        ``past_last_event``. With competing causes, the incidences and `predict_survival` add up
        to 1. Without covariates they are Aalen and Johansen's. The arguments are those of
        `predict_survival`.
        """
        return predict.incidence(
            self._state,
            new,
            times,
            level=level,
            given=given,
            band=band,
            measured=measured,
            visits=visits,
        )

    def predict_quantile(
        self,
        new: Any = None,
        probabilities: ArrayLike = 0.5,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        measured: bool = False,
        visits: Any = None,
    ) -> pd.DataFrame:
        """The times by which these shares have failed; by default the median.

        The columns are ``row``, ``probability``, ``time``, ``lower``, ``upper`` and
        ``past_last_event``. Times are counted from the origin, with ``given`` too. A quantile
        that the curve does not reach is NaN and marked, and an open upper limit is infinite.
        """
        return predict.quantiles(self._state, new, given, measured, visits, probabilities, level)

    def predict_restricted_mean(
        self,
        new: Any,
        horizons: ArrayLike,
        *,
        level: float = 0.95,
        given: ArrayLike | None = None,
        measured: bool = False,
        visits: Any = None,
    ) -> pd.DataFrame:
        """The mean time survived from the origin, or from ``given``, up to each horizon.

        The columns are ``row``, ``horizon``, ``mean``, ``lower``, ``upper`` and
        ``past_last_event``, which marks a horizon to which the curve's last value is carried.
        """
        return predict.restricted_means(self._state, new, given, measured, visits, horizons, level)

    def standardised_survival(
        self,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        shift: Mapping[str, float] | None = None,
        given: float | None = None,
        from_entry: bool = False,
        population: str | None = None,
        level: float = 0.95,
        band: bool = False,
    ) -> pd.DataFrame:
        """The survival curve averaged over the population's covariates.

        A corrected fit averages over the true covariates. The columns are those of
        `predict_survival`, without ``row``.

        Args:
            at: Variables to set to one value for everyone, such as ``{"treated": 1}``.
            shift: Variables to move by one amount for everyone, such as ``{"sbp": -10}``.
            given: A time already survived to. The curves count from it.
            from_entry: Whether ``times`` count from each subject's own entry. The curve is then
                that of the cohort's subjects.
            population: ``"source"`` is those of the population who survive to ``given``: each
                subject is weighted by its chance of that, over its chance of being sampled. Under
                left truncation this takes entry not to depend on the covariates, which is seldom
                true of age. ``"cohort"`` is the subjects as they are. It assumes nothing, and with
                delayed entry needs ``given``. The default is the source, unless entry is seen to
                depend on the covariates: you must then choose.
        """
        whom = predict.Whom(given, population, from_entry)
        return predict.standardised(self._state, times, Change(at, shift), whom, level, band)

    def standardised_incidence(
        self,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        shift: Mapping[str, float] | None = None,
        given: float | None = None,
        from_entry: bool = False,
        population: str | None = None,
        level: float = 0.95,
        band: bool = False,
    ) -> pd.DataFrame:
        """Each cause's incidence, averaged over the population as in `standardised_survival`.

        The columns are those of `predict_incidence`, without ``row``.
        """
        whom = predict.Whom(given, population, from_entry)
        return predict.standardised(
            self._state, times, Change(at, shift), whom, level, band, by_cause=True
        )

    def transformation(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """H at x = 0, as the columns ``H``, ``se``, ``lower`` and ``upper``, with sandwich errors.

        The index is the time, or the stratum and the time. H is a step function: -∞ before the
        first event, with no standard error, and unknown after the last, where its last value is
        given. Either case is warned of. Under PH, a term with ``periods`` is at its median.

        Args:
            times: By default each stratum's event times, thinned to at most 64.
        """
        return transformation(self._state, times, level)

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
            at_risk: Write the numbers under observation below the axis, in a line for each curve's
                stratum and categories.
        """
        curves = predict.survival(self._state, new, times, **options, to_draw=True)
        return survival.curves(self._state, curves, new, labels, at_risk, times is None, ax)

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
        return survival.curves(self._state, curves, new, labels, at_risk, times is None, ax)

    def plot_history(
        self,
        new: Any = None,
        *,
        visits: Any,
        given: ArrayLike | None = None,
        until: float | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """One subject's readings, the likely path of each marker, and the curve that follows.

        Args:
            until: The last time shown. By default the curve is as long as the median follow-up.
        """
        return history.history(self._state, new, visits, given, until, level, ax)

    def plot_transformation(
        self, times: ArrayLike | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """H at x = 0 with pointwise intervals, a line for each stratum. See `transformation`."""
        heights = transformation(self._state, times, level, to_draw=True)
        return plots.baseline(self._state, heights, ax)
