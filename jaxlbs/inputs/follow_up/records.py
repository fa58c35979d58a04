"""What a cohort that is seen at visits holds, beyond its exits."""

from typing import NamedTuple

from jaxlbs.common.arrays import Floats, Indices, Mask

DEATHS = ("death", "death after")
"""The labels of the second and third causes, where an illness is found at visits."""


class Intervals(NamedTuple):
    """For each row. An event that was found lies after ``after``, and no later than the exit.

    With death, ``after`` is the last time at which any subject was seen without the event; ``end``
    is the end of follow-up for death, and ``died`` its flag.
    """

    after: Floats
    end: Floats | None = None
    died: Mask | None = None


class Visits(NamedTuple):
    """The readings of M markers, up to each subject's exit.

    Attributes:
        paths: How each variable of the visits moves, whether or not it is a marker.
        stated: (M,), the variance of each error; NaN unless it was stated.
        row, time: (visits,), the subject's row of the user's table, and the time of the visit.
        values: (visits, M), on the scales of the markers' terms, with NaN for none.
        after_exit: How many readings came later, and were not used.
        is_read: For each row of the cohort, whether every marker has a reading by then.
    """

    paths: dict[str, str]
    stated: Floats
    row: Indices
    time: Floats
    values: Floats
    after_exit: int
    is_read: Mask

    @property
    def markers(self) -> list[str]:
        return [name for name, path in self.paths.items() if path != "last"]
