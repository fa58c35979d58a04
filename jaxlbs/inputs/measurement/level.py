"""The size of an error as a function of the true value, from repeats or from validation rows.

Its variance is taken to be a² + (b·x - c)². That covers an error in proportion to the value, and
one that shrinks as a score nears its ceiling.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.inputs.measurement.records import ErrorByLevel

_POINTS = 100  # on which the true values behind repeats may lie
_ROUNDS = 40
_MOST_ROWS = 20_000
_LEAST_VARIANCE = 0.01  # as a share of the mean one
_ROWS_A_TILT = 25
_MOST_TILTS = 12


class Estimated(NamedTuple):
    """The curve, and each row's influence (rows, 3) on its coefficients."""

    curve: ErrorByLevel
    influence: Floats


def from_validation(errors: Floats, true: Floats) -> Estimated:
    used = np.flatnonzero(~np.isnan(errors + true))
    x = true[used]
    squares = errors[used] ** 2 / np.mean(errors[used] ** 2)
    curve = _Curve(x)
    curve.fit(x, squares, np.ones(len(x)))
    slopes = curve.powers(x) / curve.at(x)[:, None]
    scores = slopes * (squares / curve.at(x) - 1)[:, None]
    influence = scores @ np.linalg.pinv(slopes.T @ slopes)
    return curve.with_mean_one(curve.powers(x), np.ones(len(x)), influence, used, len(true))


def from_repeats(repeats: Floats) -> Estimated:
    """By the EM algorithm, with a law for the true values that is free on a grid.

    A row's mean is no stand-in for its true value: that would flatten the curve.
    """
    rows = len(repeats)
    used = np.flatnonzero((~np.isnan(repeats)).sum(axis=1) > 1)
    used = used[:: 1 + len(used) // _MOST_ROWS]
    repeats = repeats[used]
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

    # The law of the true values is estimated too. A few smooth tilts of it stand for all.
    variance = curve.at(grid)
    of_curve = posterior * (squares / variance - counts) / (2 * variance) @ curve.powers(grid)
    tilts = np.arange(1, 1 + np.clip(len(used) // _ROWS_A_TILT, 2, _MOST_TILTS))
    of_law = posterior @ np.cos(np.pi * np.outer(shares, tilts))
    scores = np.hstack([of_curve, of_law])
    influence = np.linalg.pinv(scores - scores.mean(axis=0))[:3].T
    powers = posterior @ curve.powers(grid)
    return curve.with_mean_one(powers, counts[:, 0] - 1, influence, used, rows)


class _Curve:
    """The variance over its mean, on the scale of these values standardised."""

    def __init__(self, values: Floats) -> None:
        self._centre = float(values.mean())
        self._unit = float(values.std())
        self._abc = np.array([0.5, 0.0, 0.8])

    def at(self, x: Floats) -> Floats:
        a, b, c = self._abc
        return _LEAST_VARIANCE + a**2 + (b * (x - self._centre) / self._unit - c) ** 2

    def powers(self, x: Floats) -> Floats:
        """(values, 3), in which the curve is linear."""
        return ((x[:, None] - self._centre) / self._unit) ** np.arange(3)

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

    def with_mean_one(
        self, powers: Floats, weights: Floats, influence: Floats, used: Indices, rows: int
    ) -> Estimated:
        """From the expected `powers` in the rows used, and their influences on this curve."""
        a, b, c = self._abc
        coef = np.array([_LEAST_VARIANCE + a**2 + c**2, -2 * b * c, b**2])
        share = weights / weights.sum()
        mean = share @ powers @ coef
        on_mean = influence @ (share @ powers) + share * (powers @ coef - mean)
        on_coef = (influence - np.outer(on_mean, coef / mean)) / mean

        size = np.sqrt(mean)
        floor = np.sqrt(_LEAST_VARIANCE + a**2) / size
        slope = b / self._unit / size
        curve = ErrorByLevel(float(floor), float(slope), float(c / size + slope * self._centre))
        by_row = np.zeros((rows, 3))
        by_row[used] = on_coef - on_coef.mean(axis=0)
        return Estimated(curve, by_row @ np.linalg.pinv(curve.basis(self._centre, self._unit)).T)
