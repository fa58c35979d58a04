"""How the likelihood averages over each variable that has error or blanks."""

from typing import NamedTuple, Self

import numpy as np

from jaxlbs.corrections.true_values.readings import error_cov, unknown_categories, unknown_numbers
from jaxlbs.inputs.cohort import Cohort


class Unknowns(NamedTuple):
    """The variables, by how they are averaged over.

    Attributes:
        linear: Numbers that are plain terms. They share one integral. Berkson's come last.
        bent: The other numbers. Each needs a dimension of its own.
        categories: They are summed over.
        berkson: Those of the numbers whose error is Berkson's.
    """

    linear: list[str]
    bent: list[str]
    categories: list[str]
    berkson: list[str]

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        berkson = list(cohort.berkson)
        names = sorted(unknown_numbers(cohort), key=berkson.__contains__)
        plain = [cohort.terms.column_of_variable(name) is not None for name in names]
        bent = ~np.array(plain, bool) | (cohort.whole is not None)
        # Errors that are correlated go together, and so do Berkson's.
        linked = (error_cov(cohort, names) != 0) | np.outer(*[np.isin(names, berkson)] * 2)
        for _ in names:
            bent |= linked[bent].any(axis=0)
        linear, own = (np.array(names, object)[part].tolist() for part in (~bent, bent))
        return cls(linear, own, list(unknown_categories(cohort)), berkson)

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
