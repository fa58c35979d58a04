"""β with its uncertainty, from its influences."""

import dataclasses
import functools
import math
from statistics import NormalDist

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.inference.small_sample import MAX_LEVERAGE, SmallSample, leverage
from jaxlbs.inference.support import Support
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options, check_level


@dataclasses.dataclass(frozen=True)
class Estimate:
    """β and its uncertainty.

    Attributes:
        influence: (units, p); their outer products sum to the sandwich variance.
        by_row: (n, p), the same for each row of the cohort, whatever its cluster.
        error_slope: (p, D), the derivative in the parameters of an estimated error, or None.
        variance: Where ``cov`` comes from.
        monte_carlo: The standard deviation of ``coef`` over seeds, or None.
        samples: (resamples, p), the bootstrap estimates, or None.
        reference: What small-sample intervals and p-values come from, or None.
    """

    coef: Floats
    cov: Floats
    influence: Floats
    by_row: Floats
    error_slope: Floats | None = None
    variance: str = "sandwich"
    monte_carlo: Floats | None = None
    samples: Floats | None = None
    notes: tuple[str, ...] = ()
    reference: SmallSample | None = None

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov))

    @property
    def df(self) -> Floats:
        """Those of each t law; infinite where the law is normal."""
        return np.full(len(self.coef), np.inf) if self.reference is None else self.reference.df

    @functools.cached_property
    def leverage(self) -> Floats:
        """(units,), each one's share of the sandwich."""
        return np.minimum(leverage(self.influence), MAX_LEVERAGE)

    def p_value(self, null: Floats | float = 0.0) -> Floats:
        if self.reference is not None:
            return self.reference.p_value(self.coef - null)
        return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in (self.coef - null) / self.se])

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Percentile limits after a bootstrap; otherwise the reference's, or normal ones."""
        reach = normal_quantile(level) * self.se
        if self.reference is not None:
            return self.reference.interval(self.coef, level)
        if self.samples is None:
            return self.coef - reach, self.coef + reach
        lower, upper = np.quantile(self.samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper

    def small_sample(
        self,
        cohort: Cohort,
        options: Options,
        of_factor: Floats | None = None,
        support: Support | None = None,
    ) -> "Estimate":
        """The same with the adjusted or the small-sample variance: see `SmallSample.of`.

        Args:
            support: That of this cohort, if it has been found already.
        """
        name = options.variance or "small-sample"
        if name == "adjusted" and support is None:
            support = Support.of(
                cohort, self.coef, options.r, clustered=options.cluster is not None
            )
        reference = SmallSample.of(self.influence, of_factor, support)
        cov = reference.influence.T @ reference.influence
        return dataclasses.replace(self, cov=cov, variance=name, reference=reference)

    def contrasts(self, matrix: Floats) -> "Estimate":
        """The estimate of ``matrix @ β``, with intervals and p-values of the same kind."""
        samples = self.samples
        reference = self.reference
        return Estimate(
            matrix @ self.coef,
            matrix @ self.cov @ matrix.T,
            self.influence @ matrix.T,
            self.by_row @ matrix.T,
            variance=self.variance,
            samples=None if samples is None else samples @ matrix.T,
            reference=None if reference is None else reference.contrasts(matrix),
        )


def normal_quantile(level: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def sandwich(
    cohort: Cohort, coef: Floats, by_row: Floats, error_slope: Floats | None = None
) -> Estimate:
    """The estimate with the sandwich variance. The last two arguments are as for `by_unit`."""
    influence = by_unit(cohort, by_row, error_slope)
    by_row = by_row + _through(cohort.error_influences[0], error_slope)
    return Estimate(coef, influence.T @ influence, influence, by_row, error_slope)


def by_unit(cohort: Cohort, by_row: Floats, error_slope: Floats | None = None) -> Floats:
    """Influences (units, m) of the independent units: clusters or rows, then external rows.

    Args:
        by_row: (n, m), with the error's parameters held fixed.
        error_slope: (m, D), the derivative in them, through which their estimation enters.
    """
    own, external = cohort.error_influences
    by_row = by_row + _through(own, error_slope)
    if cohort.cluster is not None:
        totals = np.zeros((cohort.cluster.max() + 1, by_row.shape[1]))
        np.add.at(totals, cohort.cluster, by_row)
        by_row = totals
    if external is None:
        return by_row
    return np.vstack(
        [by_row, np.zeros((len(external), by_row.shape[1])) + _through(external, error_slope)]
    )


def _through(influence: Floats | None, slope: Floats | None) -> Floats | float:
    """The influences (n, m), column by column in memory like those that they are added to."""
    return 0.0 if influence is None or slope is None else (slope @ influence.T).T
