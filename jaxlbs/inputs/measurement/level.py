"""The size of an error as a function of the true value, from repeats or from validation rows.

Its variance is taken to be a² + (b·x - c)². That covers an error in proportion to the value, and
one that shrinks as a score nears its ceiling.
"""

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.inputs.measurement.records import ErrorByLevel

_POINTS = 100  # on which the true values behind repeats may lie
_ROUNDS = 40
_MOST_ROWS = 20_000
_LEAST_VARIANCE = 0.01  # as a share of the mean one


def from_validation(errors: Floats, true: Floats) -> ErrorByLevel:
    present = ~np.isnan(errors + true)
    squares = errors[present] ** 2
    curve = _Curve(true[present])
    curve.fit(true[present], squares / squares.mean(), np.ones(len(squares)))
    return curve.with_mean_one(true[present], np.ones(len(squares)))


def from_repeats(repeats: Floats) -> ErrorByLevel:
    """By the EM algorithm, with a law for the true values that is free on a grid.

    A row's mean is no stand-in for its true value: that would flatten the curve.
    """
    repeats = repeats[(~np.isnan(repeats)).sum(axis=1) > 1]
    repeats = repeats[:: 1 + len(repeats) // _MOST_ROWS]
    counts = (~np.isnan(repeats)).sum(axis=1, keepdims=True)
    means = np.nanmean(repeats, axis=1, keepdims=True)
    within = np.nansum((repeats - means) ** 2, axis=1, keepdims=True)
    pooled = within.sum() / (counts - 1).sum()

    # The points lie at quantiles where values are dense, and evenly where they are not.
    shares = np.linspace(0, 1, _POINTS)
    grid = 0.8 * np.quantile(means, shares) + 0.2 * np.linspace(means.min(), means.max(), _POINTS)
    squares = (within + counts * (means - grid) ** 2) / pooled
    chances = np.full(_POINTS, 1 / _POINTS)
    curve = _Curve(means)
    for _ in range(_ROUNDS):
        variance = curve.at(grid)
        log = -(counts * np.log(variance) + squares / variance) / 2
        posterior = chances * np.exp(log - log.max(axis=1, keepdims=True)) + 1e-300
        posterior /= posterior.sum(axis=1, keepdims=True)
        chances = posterior.mean(axis=0)
        curve.fit(grid, np.sum(posterior * squares, axis=0), np.sum(posterior * counts, axis=0))
    return curve.with_mean_one(grid, np.sum(posterior * (counts - 1), axis=0))


class _Curve:
    """The variance over its mean, on the scale of these values standardised."""

    def __init__(self, values: Floats) -> None:
        self._centre = float(values.mean())
        self._unit = float(values.std())
        self._abc = np.array([0.5, 0.0, 0.8])

    def at(self, x: Floats) -> Floats:
        a, b, c = self._abc
        return _LEAST_VARIANCE + a**2 + (b * (x - self._centre) / self._unit - c) ** 2

    def fit(self, x: Floats, squares: Floats, counts: Floats) -> None:
        """Maximise the normal likelihood of so many errors at each x, with these summed squares."""
        from scipy.optimize import minimize

        standard = (x - self._centre) / self._unit

        def deviance(abc: Floats) -> tuple[float, Floats]:
            self._abc = abc
            a, b, c = abc
            variance = self.at(x)
            in_variance = (counts - squares / variance) / variance / counts.sum()
            line = b * standard - c
            slopes = 2 * np.stack([a + 0 * line, line * standard, -line]) @ in_variance
            return np.sum(counts * np.log(variance) + squares / variance) / counts.sum(), slopes

        self._abc = minimize(deviance, self._abc, jac=True).x

    def with_mean_one(self, x: Floats, weights: Floats) -> ErrorByLevel:
        a, b, c = self._abc
        size = np.sqrt(np.average(self.at(x), weights=weights))
        floor = np.sqrt(_LEAST_VARIANCE + a**2) / size
        slope = b / self._unit / size
        return ErrorByLevel(float(floor), float(slope), float(c / size + slope * self._centre))
