"""Wald tests of linear hypotheses about β."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import count, listing, show
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inputs.formula.terms import Terms

_NEGLIGIBLE = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class WaldTest:
    """A joint test of one or more contrasts.

    Attributes:
        statistic: Chi-squared on ``df`` degrees of freedom under the hypothesis.
        p_value: From the law behind the fit's own p-values, which by default is not the
            chi-squared. For one term it is that of the fit's table.
        df: The number of linearly independent contrasts.
        table: Each contrast's ``estimate``, ``se``, ``lower`` and ``upper``.
    """

    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        head = f"Wald test: chi-squared = {self.statistic:.4g}, df = {self.df}"
        p_value = f"= {self.p_value:.3g}" if self.p_value >= 1e-16 else "< 1e-16"
        return f"{head}, p {p_value}\n{self.table}"


def wald(terms: Terms, estimate: Estimate, hypothesis: Any, value: Any, level: float) -> WaldTest:
    from scipy.special import chdtrc

    if not terms.names:
        raise DataError("There is nothing to test: the fit has no covariates.")
    matrix = contrasts(terms, hypothesis)
    null = _numbers(value, "`value`")
    if null.shape not in ((), (1,), (len(matrix),)):
        raise DataError(f"`value` must be one number, or one for each of {len(matrix)} contrasts.")
    found = matrix @ estimate.coef
    scaled = matrix * estimate.se
    length = np.linalg.norm(scaled, axis=1)
    left, sizes, right = np.linalg.svd(scaled / length[:, None], full_matrices=False)
    df = int((sizes > _NEGLIGIBLE).sum())
    left = left[:, :df]
    sizes = sizes[:df]
    right = right[:df]
    target = null / length
    if np.abs(target - left @ (left.T @ target)).max() > 1e-8 * np.abs(target).max():
        raise DataError("The contrasts contradict each other: no β gives them all their `value`.")
    cov = right @ (estimate.cov / np.outer(estimate.se, estimate.se)) @ right.T
    if np.linalg.eigvalsh(cov).min() < _NEGLIGIBLE:
        units = count(len(estimate.influence), "independent unit")
        raise DataError(
            f"The covariance of these {df} contrasts is singular, with only {units} behind it. "
            "Test fewer at once."
        )
    distance = left.T @ (found / length - target) / sizes
    statistic = float(distance @ np.linalg.solve(cov, distance))
    p_value = float(chdtrc(df, statistic))
    each = estimate.contrasts(matrix)
    if estimate.reference is not None:
        p_value = estimate.reference.contrasts(right / estimate.se).joint_p_value(distance)
    lower, upper = each.interval(level)
    columns = {"estimate": found, "se": each.se, "lower": lower, "upper": upper}
    names = pd.Index([_name(terms, row) for row in matrix], name="contrast")
    return WaldTest(statistic, df, p_value, pd.DataFrame(columns, names))


def contrasts(terms: Terms, hypothesis: Any) -> Floats:
    """The (m, p) matrix that a hypothesis stands for."""
    identity = np.eye(len(terms.names))
    if hypothesis is None:
        return identity
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = hypothesis.to_dict("records")
    if isinstance(hypothesis, str | Mapping | pd.Series) or not np.iterable(hypothesis):
        hypothesis = [hypothesis]
    items = list(hypothesis)
    if all(np.isscalar(item) and not isinstance(item, str) for item in items):
        items = [items]
    rows: list[Floats] = []
    for item in items:
        if isinstance(item, str):
            rows += list(identity[terms.columns_of(item)])
        elif isinstance(item, Mapping | pd.Series):
            rows.append(_from_names(terms, dict(item)))
        else:
            rows.append(_numbers(item, "A contrast"))
        if rows[-1].shape != (len(identity),) or not rows[-1].any():
            raise DataError(
                f"A contrast needs a number for each of the {len(identity)} terms "
                f"({listing(terms.names)}), not all of them 0; or name them, as in "
                f"{{{terms.names[0]!r}: 1}}."
            )
    return np.array(rows)


def _from_names(terms: Terms, weights: dict[str, Any]) -> Floats:
    row = np.zeros(len(terms.names))
    values = _numbers(list(weights.values()), "A contrast")
    if values.ndim != 1:
        raise DataError("A contrast gives each name one number. For several, pass a list of dicts.")
    for name, weight in zip(weights, values, strict=True):
        columns = terms.columns_of(name)
        if len(columns) > 1:
            raise DataError(
                f"The term {show(name)} has {len(columns)} columns. In a contrast, name one of "
                f"{listing(terms.names[j] for j in columns)}."
            )
        row[columns[0]] += weight
    return row


def _numbers(values: Any, what: str) -> Floats:
    try:
        found = np.asarray(values, float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not np.isfinite(found).all():
        raise DataError(f"{what} must hold finite numbers, not {values!r}.")
    return found


def _name(terms: Terms, row: Floats) -> str:
    """Such as 'a - 2 b'."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in zip(terms.names, row, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
