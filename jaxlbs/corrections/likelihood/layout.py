"""A cohort as the core's likelihood takes it: ordered, padded and in standard units."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlbs import core
from jaxlbs.common import tuning
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.core.likelihood import estimator, listed
from jaxlbs.core.likelihood.derivatives import ByRow
from jaxlbs.core.likelihood.model import Data, Rows, Stated
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.true_values.normal import normal_law
from jaxlbs.corrections.true_values.readings import Readings, error_cov, error_places
from jaxlbs.execution.packing import pad
from jaxlbs.execution.precision import precision
from jaxlbs.execution.risk_sets import spline_design_of
from jaxlbs.execution.store import stored
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut

_LEAST_ROWS = 4096  # rows are padded to this, or to a power of two, so that cohorts share a program
_KNOTS = np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98])  # of a bent number's law, as quantiles

_BLUR = 0.1  # of a variable's variance, given the others
_standardise = stored(jax.jit(estimator.standardise, static_argnames="berkson"))


def call(program: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """The program's results on the host, but for any `ByRow`, which is large."""

    def stays(part: Any) -> bool:
        return isinstance(part, ByRow)

    with precision("float64"):
        results = program(*arguments, **static)
    return jax.tree.map(
        lambda part: part if stays(part) else np.asarray(part), results, is_leaf=stays
    )


def padded_length(size: int) -> int:
    return max(_LEAST_ROWS, 1 << (size - 1).bit_length())


class Layout:
    """The arrays, and the ways between the core's units and the cohort's.

    Attributes:
        subjects, law, readings: The cohort before any cut into periods; its `NormalLaw`; its rows.
        terms: The order in which the core has them. Those of ``unknowns.linear`` come first.
        listed_terms: The next ones, which hold a listed variable.
        idle: How many terms `padding` adds within a compiled call.
        design, data, scale: The follow-up; all the data but for any nodes; and their units.
    """

    def __init__(self, cohort: Cohort, r: float) -> None:
        self.cohort, self.n, self.unknowns = cohort, len(cohort.x), Unknowns.of(cohort)
        self.subjects, own = uncut(cohort), self.unknowns
        self.law, self.readings = normal_law(self.subjects), Readings.of(self.subjects)
        self.whole = np.arange(self.n) if cohort.whole is None else cohort.whole
        uses = cohort.terms.uses
        self.listed_terms = sorted({column for name in own.listed for column in uses[name]})
        first = [uses[name][0] for name in own.linear] + self.listed_terms
        self.terms = np.array(first + [j for j in range(cohort.x.shape[1]) if j not in first])
        self.design = spline_design_of(cohort)
        size = padded_length(self.n)
        self.spare, rows = size - self.n, np.pad(np.arange(self.n), (0, size - self.n))
        readings = self.readings.take(self.whole[rows])
        _, scale, blank = readings.numbers(own.linear)
        follow_up = jax.tree.map(lambda part: part[..., rows], self.design.follow_up)
        x, p = cohort.x[np.ix_(rows, self.terms)], len(self.terms)
        self.idle = -p % tuning.COMMON_TERMS * (size == _LEAST_ROWS and not own.listed)
        data, units = call(
            _standardise,
            np.array(r),
            self.design._replace(follow_up=follow_up, risk_sets=None),  # type: ignore[arg-type]
            pad(x, p + self.idle, 1) if self.idle else x,
            core.MeasurementError(error_cov(cohort, own.linear), None, scale),  # type: ignore[arg-type]
            np.pad(cohort.weights, (0, self.spare)),
            None if cohort.offset is None else cohort.offset[rows],
            self._shift(readings.rows, own.linear),
            berkson=len(own.linear) - len(own.classical),
            effort="least",
        )
        self.scale = units._replace(centre=units.centre[:p], unit=units.unit[:p])
        numbers = self.subjects.variables[self.law.numbers].astype(float)
        self._centre, self._unit = numbers.mean(), numbers.std()
        predictors = self.predictors(readings, readings.variables)
        unread = blank.T[: len(own.classical)] if blank.any() else None
        self.data: Data = data._replace(
            rows=data.rows._replace(terms=data.rows.terms[:p], predictors=predictors, blank=unread),
            shared=data.shared._replace(blur=None if unread is None else self._blur(unread)),
        )

    def with_listed(self, rows: Rows, readings: Readings, numbers: list[str]) -> Data:
        """The data for these rows, with what they record of the categories and these numbers."""
        values, scale, _ = readings.numbers(numbers)
        unit, labels = self._unit[numbers].to_numpy(), self.law.categories
        codes = [
            np.where(readings.scale[name] > 0, readings.codes(name, own), -1)
            for name, own in labels.items()
        ]
        recorded = listed.Readings(
            self._standard(values, numbers),
            scale.T,
            np.moveaxis(self._shift(readings.rows, numbers), 0, -1) / unit[:, None, None],
            np.array(codes, np.int32).reshape(len(codes), len(values)),
        )
        estimated = {one.variable: one.matrix for one in self.cohort.misclassified if one.size}
        cov = error_cov(self.cohort, numbers) / np.outer(unit, unit)
        stated = self.data.stated._replace(
            listed=listed.Errors(cov, tuple(map(estimated.get, labels)))
        )
        knots = [self._knots(name) for name in self.unknowns.bent]
        shared = self.data.shared._replace(stretch_knots=np.reshape(knots, (-1, len(_KNOTS))))
        return Data(rows._replace(readings=recorded), stated, shared)

    def values(self, frame: pd.DataFrame, numbers: list[str]) -> listed.Values:
        """Those of the categories and of these numbers, as the core has them."""
        own = self.readings._replace(variables=frame)
        codes = [own.codes(name, labels) for name, labels in self.law.categories.items()]
        return listed.Values(
            self._standard(frame[numbers].to_numpy(float), numbers),
            np.array(codes, np.int32).reshape(len(codes), len(frame)),
        )

    def predictors(self, readings: Readings, true: pd.DataFrame) -> Floats:
        """(k, n), with the listed variables at these values."""
        levels = [len(labels) for labels in self.law.categories.values()]
        added = listed.features(self.values(true, self.unknowns.bent), levels)
        return np.vstack([self.law.predictors(readings).T, *added])

    def standard_terms(self, x: Floats) -> Floats:
        """(p, n), in the core's order, from terms (n, p) in the cohort's."""
        return ((x[:, self.terms] - self.scale.centre) / self.scale.unit).T

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """The terms at possible true values. A spline that ends with the data is flat beyond."""
        return self.cohort.terms.anywhere(frame, self.cohort.variables[self.law.numbers])

    def stated_chances(self, readings: Readings, values: listed.Values) -> Floats:
        """The log chance of the recorded categories, but for those whose matrix is estimated."""
        found, each = np.zeros(len(readings.rows)), np.arange(len(readings.rows))
        estimated = [one.variable for one in self.cohort.misclassified if one.size]
        for (name, labels), true in zip(self.law.categories.items(), values.codes, strict=True):
            chance = readings.chances(self.cohort, name, labels)[each, true]
            with np.errstate(divide="ignore"):
                found += np.log(np.sign(chance) if name in estimated else chance)
        return found

    def error_map(self, stated: Stated, numbers: list[str]) -> Floats:
        """Slopes in ``stated`` times this are slopes in the cohort's D parameters of error."""
        from scipy.linalg import block_diag

        def of_cov(names: list[str], unit: Floats) -> Floats:
            places = error_places(self.cohort, names).T / unit[:, None]
            return np.pad(np.kron(places, places), ((0, 0), (0, len(stated.shift))))

        linear = self.unknowns.linear
        parts = [of_cov(linear, self.scale.unit[: len(linear)])]
        parts.append(np.eye(width := parts[0].shape[1])[width - len(stated.shift) :])
        parts.append(of_cov(numbers, self._unit[numbers].to_numpy()))
        additive, matrices = np.vstack(parts), sum(one.size for one in self.cohort.misclassified)
        return block_diag(additive, np.eye(matrices))

    def _blur(self, unread: np.ndarray) -> Floats:
        """Values heaped at a bound, such as 0, would make the law too sharp to integrate."""
        own = [self.law.numbers.index(name) for name in self.unknowns.classical]
        variance = 1 / np.diag(np.linalg.inv(self.law.true_cov))[own]
        return _BLUR * unread.any(axis=1) * variance / self.scale.unit[: len(own)] ** 2

    def _standard(self, values: Floats, numbers: list[str]) -> Floats:
        return ((values - self._centre[numbers].to_numpy()) / self._unit[numbers].to_numpy()).T

    def _shift(self, rows: Indices, names: list[str]) -> Floats:
        """(n, names, d), the slopes of the readings in any instruments' parameters."""
        if not (shift := self.subjects.additive and self.subjects.additive.shift):
            return np.zeros((len(rows), len(names), 0))
        return error_places(self.cohort, names).T @ shift.slopes[rows]

    def _knots(self, name: str) -> Floats:
        """Quantiles of the readings, drawn in to about those of the true values, and kept apart."""
        values, scale, blank = self.readings.numbers([name])
        seen = self._standard(values, [name])[0, ~blank[:, 0]]
        error = error_cov(self.cohort, [name])[0, 0] * np.mean(scale**2) / self._unit[name] ** 2
        knots = np.quantile(seen, _KNOTS) * np.sqrt(max(1 - error, 0.1))
        return knots[0] + np.append(0, np.diff(knots).clip(0.1).cumsum())
