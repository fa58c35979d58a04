"""A cohort as the core's likelihood takes it, and the way back to the cohort's own units.

The core wants the terms in an order of its own: those of `Unknowns.linear`, then those that hold a
listed variable, and then the rest.
"""

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.core.likelihood import design, driver
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.records import Data, PathParameters, Rows
from jaxlbs.corrections.likelihood.onsets import IntervalTimes
from jaxlbs.corrections.likelihood.unknowns import Unknowns, by_subject
from jaxlbs.corrections.true_values.normal import normal_law
from jaxlbs.corrections.true_values.readings import Readings, error_cov, error_places
from jaxlbs.inputs.cohort import Cohort

_KNOTS = np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98])  # of a bent number's law, as quantiles
_BLUR = 0.1  # of a variable's variance, given the others


class Arrangement:
    """What every layout has.

    Attributes:
        order: The cohort's terms, in the core's order.
        rows: The row of the cohort that stands for each of the core's.
        data, units: The data in standard units, without any listed variables; and those units.
        remeasures: Whether the searches are to go on with pseudo-errors.
    """

    cohort: Cohort
    unknowns: Unknowns
    order: Indices
    rows: Indices | slice = slice(None)
    data: Data
    units: driver.Units
    remeasures = False

    def start(self) -> PathParameters | None:
        return None

    def standard_terms(self, x: Floats) -> Floats:
        """The core's terms (p, n), from the cohort's (n, p)."""
        return ((x[:, self.order] - self.units.centre) / self.units.unit).T

    def coef_outward(self, parameters: Floats) -> Floats:
        """β (..., p) as the cohort has it, from the core's parameters (..., P), which it leads."""
        place = np.argsort(self.order)
        return parameters[..., place] / self.units.unit[place]

    def coef_inward(self, coef: Floats) -> Floats:
        """β (..., p) as the core has it."""
        return coef[..., self.order] * self.units.unit

    def error_map(self, numbers: list[str], added: Floats | float = 0.0) -> Floats:
        """From slopes in the core's `Stated` to those in the cohort's error, which has none."""
        return np.zeros((self.data.stated.cov.size, 0))


class Layout(Arrangement):
    """The data of one cohort, with its own cause first.

    Attributes:
        subjects, readings: One row for each subject, as it entered; and what those rows record.
        subject_of: (n,), which of those each row is a piece of.
        rough_law: A normal law of the true values, which says where to look for them.
        listed_terms: The cohort's terms that hold a listed variable.
        intervals: Its follow-up, if its events are known only to lie in intervals.
        followed: (q, q), the entries of the error's covariance with which pseudo-errors will move.
            Each is a further parameter of the shift, on which no reading yet depends.
    """

    def __init__(self, cohort: Cohort, r: float, remeasures: bool = False) -> None:
        p = cohort.x.shape[1]
        self.cohort = cohort
        self.remeasures = remeasures
        self.unknowns = Unknowns.of(cohort)
        self._by_level = cohort.additive.by_level if cohort.additive else {}
        self.subjects, self.subject_of = by_subject(cohort)
        self.readings = Readings.of(self.subjects)
        self.rough_law = normal_law(self.subjects)

        self.followed = np.zeros((0, 0), bool)
        if cohort.additive:
            is_followed = remeasures and cohort.error_is_estimated
            varies = (cohort.additive.cov != 0) & ~cohort.additive.is_berkson
            self.followed = np.tril(varies) & is_followed

        uses = cohort.terms.uses
        self.listed_terms = sorted({term for name in self.unknowns.listed for term in uses[name]})
        first = [uses[name][0] for name in self.unknowns.linear] + self.listed_terms
        self.order = np.array(first + [term for term in range(p) if term not in first], int)

        numbers = self.subjects.variables[self.rough_law.numbers].astype(float)
        self._number_centre = numbers.mean()
        self._number_unit = numbers.std()
        self.intervals = cohort.intervals and IntervalTimes(cohort)
        self.data, self.units = self._standardised(r)

    def _standardised(self, r: float) -> tuple[Data, driver.Units]:
        cohort = self.cohort
        linear = self.unknowns.linear
        classical = self.unknowns.classical
        entry = np.zeros(len(cohort.x)) if cohort.entry is None else cohort.entry
        events = np.array([cause.event for cause in (cohort, *cohort.rivals())])
        breaks = cohort.terms.cuts
        if self.intervals is None:
            knots, follow_up = design.exact_times(
                cohort.time, events, entry, cohort.stratum, breaks
            )
        else:
            knots, follow_up = self.intervals.knots, self.intervals.follow_up
        readings = self.readings.take(self.subject_of)
        _, error_scale, blank = readings.numbers(linear)
        rows = Rows(
            follow_up,
            terms=cohort.x.T[self.order],
            predictors=self.predictors(readings, readings.variables),
            error_scale=error_scale.T,
            offset=np.zeros(len(cohort.x)) if cohort.offset is None else cohort.offset,
            weights=cohort.weights,
            shift=self._shift(readings.rows, classical),
            blank=blank.T[: len(classical)] if blank.any() else None,
        )
        data, units = driver.standardise(np.array(r), knots, rows, error_cov(cohort, linear))
        if rows.blank is not None:
            blur = self._blur(rows.blank) / units.unit[: len(classical)] ** 2
            data = data._replace(shared=data.shared._replace(blur=blur))
        return data, units

    @property
    def whole_data(self) -> Data:
        """The data with what they record of any listed variables, but without nodes."""
        if not self.unknowns.listed:
            return self.data
        readings = self.readings.take(self.subject_of)
        return self.with_listed(self.data.rows, readings, self.unknowns.bent)

    def unit_of(self, names: list[str]) -> Floats:
        """The unit in which each of these listed numbers is taken."""
        return self._number_unit[names].to_numpy()

    def with_listed(self, rows: Rows, readings: Readings, numbers: list[str]) -> Data:
        """The data for these rows, with what they record of the categories and of these numbers."""
        values, scale, _ = readings.numbers(numbers)
        unit = self.unit_of(numbers)
        categories = self.rough_law.categories
        codes = [
            np.where(readings.scale[name] > 0, readings.codes(name, labels), -1)
            for name, labels in categories.items()
        ]
        recorded = listed.Readings(
            values=self._standard(values, numbers),
            scale=scale.T,
            shift=self._shift(readings.rows, numbers) / unit[:, None, None],
            codes=np.array(codes, np.int32).reshape(len(codes), len(values)),
        )
        estimated = self._estimated_matrices()
        errors = listed.Errors(
            cov=error_cov(self.cohort, numbers) / np.outer(unit, unit),
            matrices=tuple(estimated.get(name) for name in categories),
            curves=self._curves(numbers),
        )
        knots = np.reshape([self._knots(name) for name in self.unknowns.bent], (-1, len(_KNOTS)))
        return Data(
            rows._replace(readings=recorded),
            self.data.stated._replace(listed=errors),
            self.data.shared._replace(stretch_knots=knots),
        )

    def values(self, frame: pd.DataFrame, numbers: list[str]) -> listed.Values:
        """The frame's categories and these of its numbers, as the core has them."""
        as_readings = self.readings._replace(variables=frame)
        categories = self.rough_law.categories.items()
        codes = [as_readings.codes(name, labels) for name, labels in categories]
        return listed.Values(
            self._standard(frame[numbers].to_numpy(float), numbers),
            np.array(codes, np.int32).reshape(len(codes), len(frame)),
        )

    @property
    def levels(self) -> list[int]:
        """How many values each unknown category has."""
        return [len(labels) for labels in self.rough_law.categories.values()]

    def predictors(self, readings: Readings, true: pd.DataFrame) -> Floats:
        """The predictors (k, n) of the true values, with the listed variables at these values."""
        added = listed.features(self.values(true, self.unknowns.bent), self.levels)
        return np.vstack([self.rough_law.predictors(readings).T, *added])

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """The terms at possible true values. A spline that ends with the data is flat beyond."""
        return self.cohort.terms.anywhere(frame, self.cohort.variables[self.rough_law.numbers])

    def terms_in(self, rows: np.ndarray, values: listed.Values) -> Floats:
        """The terms of these rows of the cohort, had their listed variables these values."""
        bent = self.unknowns.bent
        numbers = values.numbers.T * self.unit_of(bent) + self._number_centre[bent].to_numpy()
        frame = self.cohort.variables.iloc[rows].assign(**dict(zip(bent, numbers.T, strict=True)))
        categories = self.rough_law.categories.items()
        for (name, labels), codes in zip(categories, values.codes, strict=True):
            frame[name] = pd.Series(labels).to_numpy()[codes]
        return self.evaluate(frame.reset_index(drop=True))

    def widened(self, readings: Readings, added: float = 0.0) -> Readings:
        """The readings with errors that are safely large, for `rough_law` to say where to look.

        Args:
            added: So many times the stated variance is added to each.
        """
        variances = pd.DataFrame(1.0, readings.scale.index, readings.scale.columns)
        for name, curve in self._by_level.items():
            # A low reading may come from a high value, whose error is larger than its own.
            variances[name] = 2 * curve.at(readings.variables[name].to_numpy(float)) + 1
        return readings._replace(scale=readings.scale * np.sqrt(variances + added))

    def stated_chances(self, readings: Readings, values: listed.Values) -> Floats:
        """The log chance of the recorded categories, but for those whose matrix is estimated."""
        row = np.arange(len(readings.rows))
        log = np.zeros(len(row))
        categories = self.rough_law.categories.items()
        for (name, labels), true in zip(categories, values.codes, strict=True):
            chance = readings.chances(self.cohort, name, labels)[row, true]
            with np.errstate(divide="ignore"):
                log += np.log(np.sign(chance) if name in self._estimated_matrices() else chance)
        return log

    def error_map(self, numbers: list[str], added: Floats | float = 0.0) -> Floats:
        """Slopes in the core's `Stated`, times this, are those in the cohort's error parameters.

        The cohort's are its covariance, its shift and its matrices. The core's are the covariance
        of the linear numbers, the shift, the covariance of these listed ones, the matrices,
        and any curves of their errors' sizes.

        Args:
            added: (q,), how many times its own variance each error has gained in the core.
        """
        from scipy.linalg import block_diag

        entries_of_cov = self.followed.size
        moves = len(self.data.stated.shift) - self.followed.sum()

        def of_cov(names: list[str], unit: Floats) -> Floats:
            places = error_places(self.cohort, names).T * np.sqrt(1 + added) / unit[:, None]
            return np.pad(np.kron(places, places), ((0, 0), (0, moves)))

        linear = self.unknowns.linear
        of_linear = of_cov(linear, self.units.unit[: len(linear)])
        of_listed = of_cov(numbers, self.unit_of(numbers))
        of_shift = np.eye(moves, entries_of_cov + moves, entries_of_cov)
        of_followed = np.eye(entries_of_cov, entries_of_cov + moves)[self.followed.ravel()]
        entries = sum(category.size for category in self.cohort.misclassified)
        of_additive = np.vstack([of_linear, of_shift, of_followed, of_listed])
        but_curves = block_diag(of_additive, np.eye(entries))
        if not self._by_level:
            return but_curves

        of_curves = np.zeros((len(numbers), 3, but_curves.shape[1]))
        growth = 1 + np.sum(error_places(self.cohort, numbers).T * added, axis=1)
        for name, curve in self._by_level.items():
            if curve.place is not None:
                j = numbers.index(name)
                first = entries_of_cov + curve.place
                of_curves[j, :, first : first + 3] = self._basis(name) / growth[j]
        return np.vstack([but_curves, *of_curves])

    def _curves(self, numbers: list[str]) -> Floats | None:
        if not self._by_level:
            return None
        curves = np.eye(1, 3).repeat(len(numbers), axis=0)
        for name, curve in self._by_level.items():
            curves[numbers.index(name)] = self._basis(name) @ curve.coef
        return curves

    def _basis(self, name: str) -> Floats:
        return self._by_level[name].basis(self._number_centre[name], self._number_unit[name])

    def _estimated_matrices(self) -> dict[str, Floats]:
        estimated = (category for category in self.cohort.misclassified if category.size)
        return {category.variable: category.matrix for category in estimated}

    def _blur(self, blank: Mask) -> Floats:
        """The least variance of a component, for each classical number that has blanks.

        Without it, values heaped at a bound such as 0 would make the law too sharp to integrate.
        """
        places = [self.rough_law.numbers.index(name) for name in self.unknowns.classical]
        given_the_others = 1 / np.diag(np.linalg.inv(self.rough_law.true_cov))[places]
        return np.where(blank.any(axis=1), _BLUR * given_the_others, 0)

    def _standard(self, values: Floats, numbers: list[str]) -> Floats:
        centred = values - self._number_centre[numbers].to_numpy()
        return (centred / self.unit_of(numbers)).T

    def _shift(self, rows: Indices, names: list[str]) -> Floats:
        """The slopes (names, d, rows) of the readings in any instruments' parameters.

        After those comes a slope of 0 for each entry that is `followed`.
        """
        additive = self.subjects.additive
        shift = additive.shift if additive else None
        slopes = np.zeros((len(names), 0, len(rows)))
        if shift is not None:
            slopes = np.moveaxis(error_places(self.cohort, names).T @ shift.slopes[rows], 0, -1)
        return np.pad(slopes, ((0, 0), (0, self.followed.sum()), (0, 0)))

    def _knots(self, name: str) -> Floats:
        """Quantiles of the readings, drawn in to about those of the true values, and kept apart."""
        values, scale, blank = self.readings.numbers([name])
        seen = self._standard(values, [name])[0, ~blank[:, 0]]
        error = error_cov(self.cohort, [name])[0, 0] * np.mean(scale**2)
        reliability = max(1 - error / self._number_unit[name] ** 2, 0.1)
        knots = np.quantile(seen, _KNOTS) * np.sqrt(reliability)
        return knots[0] + np.append(0, np.diff(knots).clip(0.1).cumsum())
