"""How a corrected estimate depends on the size of the error."""

from jaxlbs.results.base import Estimates


class Robustness(Estimates):
    pass
