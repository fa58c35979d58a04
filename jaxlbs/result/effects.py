"""The methods of `Fit` that ask: what is the effect of a variable?"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.effects import contrasts, strata_test, term_tests
from jaxlbs.inference.wald import WaldTest, wald
from jaxlbs.prediction import predict
from jaxlbs.prediction.population.setting import Change
from jaxlbs.reporting.figures import effects
from jaxlbs.result.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effects(Record):
    """What is the effect of a variable?"""

    def contrast(self, new: Any, reference: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The ratio of each row of ``new`` to the reference, through any splines and interactions.

        The columns are ``row``; the ``estimate`` of the log ratio and its ``se``; and the ``ratio``
        with its ``lower`` and ``upper`` limits. If it changes with time, there is a line for each
        ``period``. A variable that one side omits has the other's value. One that both omit is held
        at its median or commonest value, with a warning if that matters. An offset counts, and
        both sides must lie in one stratum.

        Args:
            new: A frame, a dict or a path, as in ``{"bmi": [30, 35]}``.
            reference: One row, as in ``{"bmi": 25}``, or one for each of ``new``.
        """
        return contrasts.contrast(self._state, new, reference, level)

    def plot_effect(
        self,
        variable: str,
        reference: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The `contrast` along one variable, corrected beside naive, over its recorded values.

        Args:
            reference: By default its median, or its reference category.
            at: The values of variables with which it interacts.
        """
        return effects.effect(self._state, variable, reference, at, level, ax)

    def test_terms(self) -> pd.DataFrame:
        """A Wald test of each term of the formula as a whole: ``statistic``, ``df``, ``p_value``.

        A spline or a polynomial in x adds the row ``x: bend``, which tests it against a line. A
        term with ``periods`` adds ``term: periods alike``.
        """
        return term_tests.test_terms(self._state.cohort, self.wald_test)

    def test_strata(self) -> strata_test.StrataTest:
        """Whether the strata's curves are alike: the ``statistic``, its ``df`` and ``p_value``.

        Without covariates or length bias it is the log-rank test, made robust if there are weights
        or clusters. Otherwise it compares the fitted hazards at the same covariates.
        """
        return strata_test.test_strata(self._state)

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

    def standardised_contrast(
        self,
        times: ArrayLike,
        *,
        at: Mapping[str, Any] | None = None,
        shift: Mapping[str, float] | None = None,
        reference: Mapping[str, Any] | None = None,
        measure: str = "risk-difference",
        given: float | None = None,
        from_entry: bool = False,
        cause: Any = None,
        population: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """One `standardised_survival` against another, as an absolute effect.

        The columns are ``time``, ``estimate``, ``lower`` and ``upper``; and ``at`` and
        ``reference``, the two risks or means themselves.

        Args:
            at, shift: What is set or moved on the first side, as in `standardised_survival`.
            reference: By default the covariates as they are.
            measure: ``"risk-difference"``, ``"risk-ratio"``, or ``"restricted-mean"``: the
                difference in the mean time without the event, from ``given`` to each time.
            cause: With competing causes, the one whose risk is meant, or ``"any"``. By default the
                fit's event.
        """
        whom = predict.Whom(given, population, from_entry)
        return predict.standardised_contrast(
            self._state, times, Change(at, shift), reference, measure, cause, whom, level
        )
