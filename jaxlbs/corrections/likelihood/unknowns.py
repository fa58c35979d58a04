"""How the likelihood averages over each variable that has error or blanks."""

from typing import NamedTuple, Self

import numpy as np

from jaxlbs.common.arrays import Indices
from jaxlbs.corrections.true_values.readings import error_cov, unknown_categories, unknown_numbers
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.subjects import first_rows
from jaxlbs.inputs.follow_up.subsets import take


class Unknowns(NamedTuple):
    """The variables, by how they are averaged over.

    Attributes:
        linear: Numbers that are plain terms. They share one integral. Berkson's come last.
        bent: The other numbers. Each needs a dimension of its own.
        categories: They are summed over.
        berkson: Those of the numbers whose error is Berkson's.
        by_level: Those of the bent ones whose error has a size that follows the true value.
    """

    linear: list[str]
    bent: list[str]
    categories: list[str]
    berkson: list[str]
    by_level: list[str]

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        berkson = list(cohort.berkson)
        by_level = list(cohort.additive.by_level) if cohort.additive else []
        names = sorted(unknown_numbers(cohort), key=berkson.__contains__)
        plain = [cohort.terms.column_of_variable(name) is not None for name in names]
        in_pieces = cohort.whole is not None or cohort.has_paths
        bent = ~np.array(plain, bool) | np.isin(names, by_level) | in_pieces
        # Errors that are correlated go together, and so do Berkson's.
        linked = (error_cov(cohort, names) != 0) | np.outer(*[np.isin(names, berkson)] * 2)
        for _ in names:
            bent |= linked[bent].any(axis=0)
        linear, listed = (np.array(names, object)[part].tolist() for part in (~bent, bent))
        return cls(linear, listed, list(unknown_categories(cohort)), berkson, by_level)

    @property
    def classical(self) -> list[str]:
        """Those of ``linear`` that are given a law."""
        return [name for name in self.linear if name not in self.berkson]

    @property
    def listed(self) -> list[str]:
        return [*self.categories, *self.bent]

    @property
    def bends_berkson(self) -> bool:
        return bool(set(self.bent) & set(self.berkson))


def by_subject(cohort: Cohort) -> tuple[Cohort, Indices]:
    """One row for each subject, as it entered; and which of those each row of the cohort is of."""
    whole = uncut(cohort)
    of_whole = np.arange(len(cohort.x)) if cohort.whole is None else cohort.whole
    if whole.subject is None or not whole.has_paths:
        return whole, of_whole
    return take(whole, first_rows(whole)), whole.subject[of_whole]
