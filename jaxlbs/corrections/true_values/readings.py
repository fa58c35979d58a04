"""A cohort's unknown variables, and what its rows or new ones record of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.inputs.cohort import Cohort

_MOST_LEVELS = 5  # a number with blanks and so few values is summed over, like a category


def unknown_categories(cohort: Cohort) -> dict[str, list[Any]]:
    """The labels of each category that is misclassified or has blanks."""
    found = {one.variable: list(one.labels) for one in cohort.misclassified}
    for name in (name for name in cohort.blanks if name not in cohort.error_prone):
        labels = cohort.terms.labels.get(name) or np.unique(cohort.seen(name)).tolist()
        if name in cohort.terms.labels or len(labels) <= _MOST_LEVELS:
            found[name] = list(labels)
    return found


def unknown_numbers(cohort: Cohort) -> list[str]:
    """The other variables that have error or blanks."""
    categories = unknown_categories(cohort)
    return [k for k in dict.fromkeys([*cohort.error_prone, *cohort.blanks]) if k not in categories]


def error_places(cohort: Cohort, names: list[str]) -> Floats:
    """(q, names), 1 where a name is that of an additive error."""
    own = cohort.additive.variables if cohort.additive else ()
    return 1.0 * (np.array(own, object)[:, None] == np.array(names, object))


def error_cov(cohort: Cohort, names: list[str]) -> Floats:
    """That of these numbers' errors in a row whose scale is 1; 0 for one that only has blanks."""
    places = error_places(cohort, names)
    return places.T @ (cohort.additive.cov if cohort.additive else np.zeros((0, 0))) @ places


class Readings(NamedTuple):
    """Rows of the cohort, or new rows that stand where these rows of it do.

    Attributes:
        variables, offset: As recorded; a blank holds any value.
        scale: For each unknown variable, the size of each row's error. 0 is exact, and NaN blank.
        rows: Those of the cohort whose stratum and entry time they have.
    """

    variables: pd.DataFrame
    offset: Floats | None
    scale: pd.DataFrame
    rows: Indices

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        rows = np.arange(len(cohort.x))
        scale: dict[str, Any] = dict.fromkeys(cohort.blanks, 0.0)
        if error := cohort.additive:
            scale |= zip(
                error.variables, (error.row_scale * (np.diag(error.cov) > 0)).T, strict=True
            )
        scale |= {
            o.variable: 1.0 if o.exact is None else 1.0 - o.exact for o in cohort.misclassified
        }
        scale |= {k: np.where(blank, np.nan, scale[k]) for k, blank in cohort.blanks.items()}
        return cls(cohort.variables, cohort.offset, pd.DataFrame(scale, rows), rows)

    def take(self, rows: Indices) -> "Readings":
        variables, scale = (part.iloc[rows].reset_index(drop=True) for part in (self[0], self[2]))
        offset = None if self.offset is None else self.offset[rows]
        return Readings(variables, offset, scale, self.rows[rows])

    def numbers(self, names: list[str]) -> tuple[Floats, Floats, Mask]:
        """Each (n, names): the values, the scales with 0 for a blank, and the blanks."""
        scale = self.scale[names].to_numpy(float)
        return self.variables[names].to_numpy(float), np.nan_to_num(scale), np.isnan(scale)

    def codes(self, name: str, labels: list[Any]) -> Indices:
        return pd.Index(labels, tupleize_cols=False).get_indexer(pd.Index(self.variables[name]))

    def chances(self, cohort: Cohort, name: str, labels: list[Any]) -> Floats:
        """(n, levels), of what each row records, were each of the categories its true one."""
        scale = self.scale[[name]].to_numpy(float)
        codes = self.codes(name, labels)
        exact = np.eye(len(labels))
        matrix = next((one.matrix for one in cohort.misclassified if one.variable == name), exact)
        return np.where(np.isnan(scale), 1.0, np.where(scale > 0, matrix[codes], exact[codes]))


class Copies(NamedTuple):
    """Rows with possible true values: one copy of all the rows after another.

    Attributes:
        scores: (copies · n, m), the slopes of each one's log chance in m estimates.
        influence: From slopes (m, k) in those to the influences (units, k).
        share: (copies, n), each copy's chance; None if all are alike.
    """

    variables: pd.DataFrame
    scores: Any  # dense or sparse
    influence: Callable[[Floats], Floats]
    share: Floats | None = None

    @classmethod
    def unscored(cls, variables: pd.DataFrame, share: Floats | None = None) -> "Copies":
        """Copies whose chances are taken as known."""
        return cls(variables, np.zeros((len(variables), 0)), lambda slopes: np.zeros(1), share)


class TrueCohort(NamedTuple):
    """What an average over the cohort's true covariates is taken over.

    Attributes:
        samples: Sets of copies. Each comes with its pseudo-errors, if it has any.
        weights: The average that is wanted is the sum of the samples' averages times these.
    """

    samples: list[tuple[Copies, Floats | None]]
    weights: Floats
    warnings: list[str]
