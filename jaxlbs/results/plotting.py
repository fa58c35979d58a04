"""Pictures of a fit."""

from jaxlbs.results.base import Estimates


class Plots(Estimates):
    pass
