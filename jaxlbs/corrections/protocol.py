"""What every correction provides."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from jaxlbs.arrays import Floats
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

KEPT_CELLS = 2**24
"""The most influences, units × times, that are held at once."""


class Baseline(NamedTuple):
    """H at x = 0 and every event time (K,), and the influences (units, m) of m linear functions.

    H need not be monotone. The influences include those that pass through β, and their rows match
    the rows of ``Estimate.influence``.
    """

    values: Floats
    influence: Floats


class Description(NamedTuple):
    lines: Mapping[str, str]  # labelled, for the report
    settings: Mapping[str, object]  # the correction's own, as plain values
    assumes: str = ""  # a few words, for a comparison with other corrections


class Correction(Protocol):
    """A module, or any object, with these three functions."""

    def fit(self, cohort: Cohort, options: Options) -> FitState:
        """β with its influences, and the naive fit. What it cannot take, it refuses by name."""

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """H, with the influences of ``functionals @ H``, (m, K); or given None, of all of H."""

    def describe(self, state: FitState) -> Description: ...
