"""What every correction provides."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.corrections.true_values.readings import Copies, Readings
from jaxlbs.errors import ConvergenceError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

KEPT_CELLS = 2**24
"""The most influences, units × times, that are held at once."""


class Baseline(NamedTuple):
    """H at x = 0 and every event time (K,), and the influences (units, m) of m linear functions.

    H need not be monotone. The influences include those that pass through β, and their rows match
    the rows of ``Estimate.influence``. Where H is a smooth curve, ``stray`` (K,) says how far it
    strays from each of these steps.
    """

    values: Floats
    influence: Floats
    stray: Floats | float = 0.0


class Description(NamedTuple):
    lines: Mapping[str, str]  # labelled, for the report
    settings: Mapping[str, object]  # the correction's own, as plain values
    assumes: str = ""  # a few words, for a comparison with other corrections


class TrueValues(Protocol):
    """A correction's own law of the true covariates."""

    def of_the_cohort(self, state: FitState) -> Copies:
        """Copies of equal chance, given all that is seen of each subject."""

    def of_new_rows(self, state: FitState, readings: Readings, size: int) -> Copies:
        """So many weighted copies of each, given its readings."""


class Declaration(NamedTuple):
    """What a correction takes and gives, beyond what all do.

    Attributes:
        title: Its name at the start of a sentence.
        takes: Which of the requests in `requests.asked` it serves. The rest are refused.
        offers: The results that only some corrections have: ``"curve"``, which is a table and a
            plot of β against added error; and ``"draws"``, to which more can be added.
        reasons: Its own words, after its title, on why it refuses a request.
        obstacle: Why it cannot take a cohort, if it cannot. The refusal adds those that can.
        unsuited: Why a fit that it has made is in doubt, so that the default should try another.
        together: Fits several causes at once, where one at a time would not do.
        own_law: Its law of the true covariates, if it has one.
        core_settings: The further arguments with which its function in the core repeats a fit.
        naive_fit: Its own way to the naive fit of a cohort like one that it has corrected, if that
            saves compiling.
        keeps_h: Whether H and its influences are in the fit's record, and take no further solves.
    """

    title: str
    takes: Collection[str] = ()
    offers: Collection[str] = ()
    reasons: Mapping[str, str] = {}
    obstacle: Callable[[Cohort, Options], str | None] = lambda cohort, options: None
    unsuited: Callable[[FitState], str] = lambda state: ""
    together: Callable[[Sequence[Cohort], Options], Sequence[FitState]] | None = None
    own_law: TrueValues | None = None
    core_settings: Callable[[FitState], dict[str, Any]] = lambda state: {}
    naive_fit: Callable[[Cohort, Options], FitState] | None = None
    keeps_h: bool = False


class Results(Protocol):
    """What is asked of a correction once a fit has been made by it."""

    DECLARATION: Declaration

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """H, with the influences of ``functionals @ H``, (m, K); or given None, of all of H."""

    def describe(self, state: FitState) -> Description: ...


class Correction(Results, Protocol):
    """A module, or any object, with a declaration and three functions."""

    def fit(self, cohort: Cohort, options: Options) -> FitState:
        """β with its influences, and the naive fit."""


class Retired(Results):
    """The details of a saved fit whose method is no longer offered. They give its results."""


def for_cause(cohort: Cohort, options: Options) -> Options:
    """Each cause after the first has a checkpoint of its own."""
    if options.checkpoint is None or cohort.own_cause == 1:
        return options
    return dataclasses.replace(options, checkpoint=f"{options.checkpoint}.{cohort.own_cause}")


@contextlib.contextmanager
def about_cause(cohort: Cohort) -> Iterator[None]:
    """Name the cause, if there are several, in any failure of its fit."""
    try:
        yield
    except ConvergenceError as error:
        if cohort.cause is None:
            raise
        raise ConvergenceError(f"For cause {show(cohort.cause_label)}: {error}") from None
