"""Rubin's rules for estimates from m imputed tables. The first axis is that of the tables."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats
from jaxlbs.inference.estimate import Estimate
from jaxlbs.options import check_level


@dataclasses.dataclass(frozen=True)
class PooledEstimate:
    """It reads as an `Estimate` does.

    Attributes:
        each: The estimate from each table.
        most_df: The degrees of freedom that the events would allow with no blanks.
    """

    each: Sequence[Estimate]
    most_df: float
    monte_carlo = None

    @property
    def coef(self) -> Floats:
        return self._coefs.mean(axis=0)

    @property
    def cov(self) -> Floats:
        return np.add(*covariances(self._coefs, self._covs))

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.cov))

    @property
    def df(self) -> Floats:
        return self.table(0.95)["df"].to_numpy()

    def p_value(self) -> Floats:
        return self.table(0.95)["p_value"].to_numpy()

    def interval(self, level: float) -> tuple[Floats, Floats]:
        table = self.table(level)
        return table["lower"].to_numpy(), table["upper"].to_numpy()

    def contrasts(self, matrix: Floats) -> "PooledEstimate":
        return PooledEstimate([own.contrasts(matrix) for own in self.each], self.most_df)

    def table(self, level: float) -> pd.DataFrame:
        return combined(self._coefs, np.einsum("mjj->mj", self._covs), self._complete_df, level)

    def joint_test(self, null: Floats, rank: int) -> tuple[float, float]:
        return joint_test(self._coefs - null, self._covs, rank, self._complete_df.min())

    @property
    def _coefs(self) -> Floats:
        return np.array([own.coef for own in self.each])

    @property
    def _covs(self) -> Floats:
        return np.array([own.cov for own in self.each])

    @functools.cached_property
    def _complete_df(self) -> Floats:
        """The fits' own, where few clusters or few events leave them fewer."""
        return np.minimum(np.mean([own.df for own in self.each], axis=0), self.most_df)


def covariances(estimates: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The two parts of the mean's covariance: from within the tables, and from between them."""
    m = len(estimates)
    apart = estimates - estimates.mean(axis=0)
    return cov.mean(axis=0), (1 + 1 / m) * apart.T @ apart / (m - 1)


def combined(
    estimates: Floats, variances: Floats, df: Floats | float, level: float
) -> pd.DataFrame:
    """Each estimate by itself, on Barnard and Rubin's (1999) degrees of freedom.

    Args:
        df: Those that there would be with no blanks.
    """
    from scipy.special import stdtr, stdtrit

    check_level(level)
    m = len(estimates)
    mean = estimates.mean(axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    se = np.sqrt(variances.mean(axis=0) + between)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(se > 0, between / se**2, 0)
        z = mean / se
        freedom = 1 / (share**2 / (m - 1) + 1 / (_observed(df) * (1 - share)))
    reach = stdtrit(freedom, (1 + level) / 2) * se
    columns = {
        "coef": mean,
        "se": se,
        "z": z,
        "df": freedom,
        "p_value": 2 * stdtr(freedom, -abs(z)),
    }
    return pd.DataFrame(
        columns | {"lower": mean - reach, "upper": mean + reach, "missing_share": share}
    )


def joint_test(gaps: Floats, cov: Floats, rank: int, df: float) -> tuple[float, float]:
    """Rank times Li, Raghunathan and Rubin's (1991) F statistic, and its p-value.

    The denominator has Reiter's (2007) degrees of freedom, or where those fail, the original ones.
    """
    from scipy.special import fdtrc

    within, between = covariances(gaps, cov)
    mean = gaps.mean(axis=0)
    unit = np.outer(*[np.sqrt(np.diag(within))] * 2)
    inverse = np.linalg.pinv(within / unit, 1e-10) / unit
    increase = max(np.sum(between * inverse) / rank, 1e-12)
    statistic = mean @ inverse @ mean / (1 + increase)
    t = rank * (len(gaps) - 1)
    if t <= 4:
        freedom = min(t * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2, _observed(df))
    else:
        a = increase * t / (t - 2)
        two, four = (_observed(df) - k * (1 + a) for k in (2, 4))
        rest = two / (four * (1 + a) ** 2) + (8 * two / four + 4) / (four * (1 + a))
        rest += 4 / (two * four) + (16 * two / four + 8) / four**2
        freedom = 4 + 1 / (1 / four + a**2 * rest / (t - 4)) if four > 0 else min(4, df)
    return float(statistic), float(fdtrc(rank, freedom, statistic / rank))


def p_value_of_tests(p_values: ArrayLike) -> float:
    """Licht and Rubin's rule: the normal score of each p-value has a variance of 1 by itself."""
    from scipy.special import ndtri, stdtr

    scores = ndtri(np.clip(np.asarray(p_values, float), 1e-300, 1 - 1e-3))[:, None]
    pooled = combined(scores, np.ones_like(scores), np.inf, 0.95)
    return float(stdtr(pooled["df"].item(), pooled["z"].item()))


def _observed(df: Any) -> Any:
    return df * (1 - 2 / (df + 3))
