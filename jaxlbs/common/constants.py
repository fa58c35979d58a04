"""Names and numbers that several layers share."""

import enum
from typing import Literal

Sampling = Literal["length-biased", "left-truncated", "right-censored"]
Kind = Literal["weighted", "composite", "as-printed", "left-truncated", "right-censored"]
Ties = Literal["breslow", "efron"]
FROM_ONSET: tuple[Kind, ...] = ("weighted", "right-censored")  # no interval begins late
ZETAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0)


class Stream(enum.IntEnum):
    """The independent streams of random numbers that one seed gives on the host."""

    MISCLASSIFICATION = 1
    BOOTSTRAP = 2
    MULTIPLIERS = 3
    POPULATION = 4
    FOLDS = 5


TimeUnit = Literal["days", "weeks", "months", "years"]
DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
