"""Rubin's rules for estimates from m imputed tables. The first axis is that of the tables."""

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.options import check_level


def covariances(estimates: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The two parts of the mean's covariance: from within the tables, and from between them."""
    m = len(estimates)
    apart = estimates - estimates.mean(axis=0)
    return cov.mean(axis=0), (1 + 1 / m) * apart.T @ apart / (m - 1)


def combined(estimates: Floats, variances: Floats, df: float, level: float) -> pd.DataFrame:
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


def _observed(df: float) -> float:
    return df * (1 - 2 / (df + 3))
