"""A normal law of the true values among those who entered, from the cohort's moments.

It tells the likelihood where to look, and gives other corrections their law for noisy readings.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.core.likelihood.design import entry_terms
from jaxlbs.corrections.true_values.readings import (
    Copies,
    Readings,
    error_cov,
    error_places,
    unknown_categories,
    unknown_numbers,
)
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort

_LEAST_SHARE = 0.05  # of the recorded variance, that is taken to be true
_LEAST_CHANCE = 0.005


def evenly_spread(size: int, dimensions: int) -> Floats:
    """(size, dimensions) points that fill the unit cube evenly, however many are taken."""
    ratio = 2.0
    for _ in range(40):  # the golden ratio, and its like in more dimensions
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = [ratio ** -(1 + k) for k in range(dimensions)]
    return (0.5 + np.arange(size)[:, None] * np.array(steps)) % 1


class NormalLaw:
    """The numbers are normal about a regression on all that is known of every row.

    That is the exact terms, any variable that has none, the stratum, the offset and the entry time.

    Attributes:
        numbers, categories: The unknown variables; the latter with their labels.
        berkson: For each number, whether its error is Berkson's.
        true_cov: That of the numbers about their regression.
    """

    def __init__(self, cohort: Cohort) -> None:
        self.numbers = unknown_numbers(cohort)
        self.categories = unknown_categories(cohort)
        self.berkson = np.isin(self.numbers, cohort.berkson)
        self.error_cov = error_cov(cohort, self.numbers)
        self._terms = cohort.terms
        modelled = [*np.array(self.numbers, object)[~self.berkson], *self.categories]
        self._exact = [j for j in cohort.terms_without(modelled) if cohort.terms.active[0, j]]
        uses = cohort.terms.uses
        self._others = [k for k in uses if k not in modelled and not {*uses[k]} & {*self._exact}]
        own = Readings.of(cohort)
        weights = cohort.moment_weights
        strata = cohort.stratum
        self._strata = strata[:, None] == np.arange(1, strata.max() + 1)
        self._entry = entry_terms(0 * weights if cohort.entry is None else cohort.entry).T
        known = self._known(own)
        self._centre = np.average(known, 0, weights)
        variance = np.average((known - self._centre) ** 2, 0, weights)
        self._unit = np.sqrt(variance + (1e-10 * self._centre) ** 2 + 1e-200)

        design = self.predictors(own)
        values, scale, blank = own.numbers(self.numbers)
        self._design = design
        self._share = weights[:, None] * ~blank / (weights @ ~blank)
        self._inverses = [
            np.linalg.pinv((design.T * share) @ design, 1e-9) for share in self._share.T
        ]
        self._coef = np.zeros((design.shape[1], len(self.numbers)))
        for j, inverse in enumerate(self._inverses):
            self._coef[:, j] = inverse @ (design.T @ (self._share * values)[:, j])
        self._residual = values - design @ self._coef
        root = np.sqrt(self._share)
        recorded = (root * self._residual).T @ (root * self._residual)
        self._overlap = (root * scale).T @ (root * scale)
        self.true_cov = _leaving_some(recorded, self.error_cov * self._overlap * ~self.berkson)
        self._shares = {name: self._regressed(cohort, own, name) for name in self.categories}

    def predictors(self, readings: Readings) -> Floats:
        """(n, k), standardised; the first is 1."""
        known = (self._known(readings) - self._centre) / self._unit
        return np.column_stack([np.ones(len(known)), known, self._entry[readings.rows]])

    def given(self, readings: Readings, most_shrinkage: float = np.inf) -> tuple[Floats, Floats]:
        """The mean (n, m) of the numbers, and a lower root (n, m, m) of their covariance.

        Args:
            most_shrinkage: How far a mean may lie from a reading, in its error's deviations.
        """
        values, scale, blank = readings.numbers(self.numbers)
        error, gain, residual = self._conditioned(readings)
        reach = np.where(blank, np.inf, np.sqrt(np.einsum("ijj->ij", error)))
        reach = np.where(reach > 0, most_shrinkage, 0) * reach
        shrinkage = (gain @ residual[..., None])[..., 0].clip(-reach, reach) * ~self.berkson
        cov = np.where(np.outer(*[~self.berkson] * 2), gain @ self.true_cov, 0)
        cov = (cov + cov.swapaxes(1, 2)) / 2 + np.outer(*[self.berkson] * 2) * error
        unknown = (scale > 0) | blank
        both = unknown[:, :, None] & unknown[:, None]
        own = np.eye(len(self.numbers))
        root = np.linalg.cholesky(np.where(both, cov * (1 + 1e-6 * own), own))
        return values - shrinkage, root * both

    def chances(self, cohort: Cohort, readings: Readings, name: str) -> Floats:
        """(n, levels), of each true category, given the recorded one and the predictors."""
        prior = (self.predictors(readings) @ self._shares[name]).clip(_LEAST_CHANCE, 1)
        joint = prior * readings.chances(cohort, name, self.categories[name])
        return joint / joint.sum(axis=1, keepdims=True)

    def copies(self, cohort: Cohort, readings: Readings, size: int) -> Copies:
        """Of rows without blanks. If there is one, their scores are in the mean of its numbers."""
        from scipy.special import ndtri

        m = len(self.numbers)
        n = len(readings.rows)
        mean, root = self.given(readings)
        points = evenly_spread(size // 2 + 1, m + len(self.categories))[1:]
        points = np.concatenate([points, 1 - points])
        normals = ndtri(points[:, :m]) / ndtri(points[:, :m]).std(axis=0)
        values = (mean + np.einsum("ijk,ck->cij", root, normals)).reshape(size * n, m)
        frame = readings.take(np.tile(np.arange(n), size)).variables
        frame = frame.assign(**dict(zip(self.numbers, values.T, strict=True)))
        for (name, labels), uniform in zip(self.categories.items(), points.T[m:], strict=True):
            edges = self.chances(cohort, readings, name).cumsum(axis=1)[:, :-1]
            frame[name] = pd.Series(labels).to_numpy()[
                (edges < uniform[:, None, None]).sum(2).ravel()
            ]
        if n > 1:
            return Copies.unscored(frame)
        influence = functools.partial(np.matmul, self._on_the_mean(cohort, readings))
        return Copies(frame, normals @ np.linalg.pinv(root[0]), influence)

    def _known(self, readings: Readings) -> Floats:
        frame = readings.variables
        terms = self._terms
        parts = [terms.evaluate(frame).T[self._exact].T, self._strata[readings.rows]]
        for name in self._others:
            labels = terms.labels.get(name)
            parts += [frame[name] == own for own in labels[1:]] if labels else [frame[name]]
        parts += [] if readings.offset is None else [readings.offset]
        return np.column_stack(parts).astype(float, copy=False)

    def _conditioned(self, readings: Readings) -> tuple[Floats, Floats, Floats]:
        """Each row's error covariance T; T(Ω + T)⁻¹; and its readings less their regression."""
        values, scale, blank = readings.numbers(self.numbers)
        error = self.error_cov * scale[:, :, None] * scale[:, None]
        error += blank[:, None] * np.diag(1e8 * np.diag(self.true_cov))
        apart = np.where(self.berkson[:, None] == self.berkson, self.true_cov, 0)
        gain: Any = np.linalg.solve(apart + error, error).swapaxes(1, 2)
        return error, gain, values - self.predictors(readings) @ self._coef

    def _regressed(self, cohort: Cohort, own: Readings, name: str) -> Floats:
        """Least squares of the true indicators, from those recorded with their error undone."""
        scale = own.scale[name].to_numpy()
        labels = self.categories[name]
        found = np.eye(len(labels))[own.codes(name, labels)]
        for one in (one for one in cohort.misclassified if one.variable == name):
            found[scale > 0] = found[scale > 0] @ np.linalg.inv(one.matrix).T
        root = np.sqrt(cohort.moment_weights * ~np.isnan(scale))[:, None]
        return np.linalg.lstsq(self._design * root, found * root, 1e-6)[0]

    def _on_the_mean(self, cohort: Cohort, one: Readings) -> Floats:
        """The influences (units, m) on W - T(Ω + T)⁻¹(W - mean)."""
        (error,), (gain,), (residual,) = self._conditioned(one)
        (scale,) = one.numbers(self.numbers)[1]
        (at,) = self.predictors(one)
        own = self._residual
        pull = np.linalg.solve(self.true_cov + error, residual) * ~self.berkson
        moved = own * (own @ pull)[:, None]
        moved -= np.sum(self._share * moved, axis=0)
        for j, inverse in enumerate(self._inverses):
            moved[:, j] += self._design @ (inverse @ at) * own[:, j]
        gain = gain * ~self.berkson[:, None]
        both = np.outer(scale, scale)
        in_cov = gain[:, :, None] * (both - self._overlap) - np.eye(len(gain))[:, :, None] * both
        places = error_places(cohort, self.numbers)
        slope = np.zeros((len(gain), sum(part.size for part in cohort.error_parts)))
        slope[:, : len(places) ** 2] = (places @ (in_cov * pull) @ places.T).reshape(
            len(gain), len(places) ** 2
        )
        by_row = np.zeros((len(cohort.x), len(gain)))
        by_row[cohort.first_pieces] = (self._share * moved) @ gain.T
        return by_unit(cohort, by_row, slope)


def _leaving_some(recorded: Floats, error: Floats) -> Floats:
    """The recorded covariance less the error's, but positive definite."""
    sd = np.sqrt(np.diag(recorded) + 1e-200)
    sizes, directions = np.linalg.eigh((recorded - error) / np.outer(sd, sd))
    return (directions * sizes.clip(_LEAST_SHARE)) @ directions.T * np.outer(sd, sd)


@once
def normal_law(cohort: Cohort) -> NormalLaw:
    """That of a cohort whose follow-up is not cut."""
    return NormalLaw(cohort)
