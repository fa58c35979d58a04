"""Residuals and tests of a fit."""

from jaxlbs.results.base import Estimates


class Diagnostics(Estimates):
    pass
