"""Survival in the population, from a fit."""

from jaxlbs.results.base import Estimates


class Prediction(Estimates):
    pass
