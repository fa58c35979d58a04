"""The survival curve of the whole population: each subject's, averaged with selection undone.

An average over recorded covariates is not one over true covariates, so on a corrected fit the
average has a SIMEX of its own: with β and H held, it is taken again with the error added once and
twice, and the parabola through the three is followed back to no error.
"""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.categories import find_labels
from jaxlbs.inputs.cohort import Cohort, Floats
from jaxlbs.inputs.wording import listing, show, suggestion
from jaxlbs.results.baseline import positions
from jaxlbs.results.estimate import normal_quantile
from jaxlbs.results.prediction import limits
from jaxlbs.results.prediction.fitted import Fitted, Indices
from jaxlbs.results.prediction.profiles import check_scores, past_last_event
from jaxlbs.results.prediction.selection import Selection

_PARABOLA = (3.0, -3.0, 1.0)  # from ζ = 0, 1 and 2 to ζ = -1
_PSEUDO_ROWS = 6400
_STREAM = 4
_DOMINANT = 0.1
_STEEP = 0.03


class _Average(NamedTuple):
    """The chance of failure by m times, and its derivatives."""

    failed: Floats  # (m,)
    by_row: Floats  # (n, m), in the logarithms of the case weights
    coef: Floats  # (p, m)
    levels: Floats  # (K, m)
    error: Floats  # (m, q, q), in the error covariance


class Population:
    """The cohort reweighted, with the variables in ``at`` set to the same values for everyone."""

    def __init__(self, fitted: Fitted, at: Mapping[str, Any] | None, corrected: bool) -> None:
        cohort = fitted.analysis.cohort
        fixed, strata = _fixed_values(cohort, {} if at is None else at)
        self.fitted, self.strata = fitted, np.unique(strata).tolist()
        self._weights = _PARABOLA if corrected else (1.0,)
        self._samples = [_Sample(fitted, fixed, strata, zeta) for zeta in range(len(self._weights))]

    def doubts(self) -> list[str]:
        """Signs of people whom the sampling all but misses, so that no weight restores them."""
        cohort, sample = self.fitted.analysis.cohort, self._samples[0]
        if cohort.sampling == "right-censored":
            return []
        row, found = int(sample.share.argmax()), []
        own = cohort.weights / cohort.weights.sum()
        if sample.share[row] > max(_DOMINANT, 10 * own[row]):
            found.append(
                f"The row labelled {show(cohort.index[row])} was so unlikely to be sampled that "
                f"it stands for {sample.share[row]:.0%} of the population."
            )
        if (drop := sample.first_drop()) > max(
            _STEEP, 5 * max(len(cohort.strata_labels), 1) / len(own)
        ):
            found.append(f"The very first event takes {drop:.0%} of the population with it.")
        effect = (
            "People who fail that early may be missing from the cohort altogether, so the "
            "standardised curve may be too high and its limits too narrow. Move `origin` later."
        )
        return [" ".join([*found, effect])] if found else []

    def curve(self, times: Floats, level: float, band: bool) -> pd.DataFrame:
        fitted, family, normal = self.fitted, self.fitted.family, normal_quantile(level)
        spans = [fitted.span(code) for code in self.strata]
        ends = [limits.trusted_range(fitted, own) if band else (own[0], own[-1]) for own in spans]
        first, last = fitted.times[np.ravel(ends)].min(), fitted.times[np.ravel(ends)].max()
        grid = np.union1d(times, np.clip(times, first, last))
        multipliers = limits.band_multipliers(fitted) if band else None
        failed, spread, condensed = [], [], []
        for block in np.split(grid, range(fitted.batch, len(grid), fitted.batch)):
            values, influence = self._failures(block)
            failed.append(values)
            spread.append(np.linalg.norm(influence, axis=1))
            condensed += list(map(multipliers.condense, influence)) if multipliers else []
        risk = np.maximum.accumulate(np.concatenate(failed).clip(0, 1 - 1e-16))
        cumulative, se = -np.log1p(-risk), np.concatenate(spread)
        reach = normal * se
        if multipliers:
            trusted = (first <= grid) & (grid <= last)
            reach = limits.band_reach(multipliers, np.array(condensed), se, trusted, level)
        slope = np.where(risk > 0, (1 - risk) * family.hazard(cumulative), np.nan)
        low, high = limits.monotone_limits(family.level(cumulative), reach / slope)
        column = np.searchsorted(grid, times)
        survival = 1 - risk[column]
        lower = np.where((times == 0) & (survival == 1), 1, family.survival(high[column]))
        late = np.any([past_last_event(fitted, code, times) for code in self.strata], axis=0)
        columns = {"time": times, "survival": survival, "lower": np.minimum(lower, survival)}
        columns |= {"upper": family.survival(low[column]), "past_last_event": late}
        return pd.DataFrame(columns)

    def _failures(self, times: Floats) -> tuple[Floats, Floats]:
        """The chance of failure by each time, and its influences (m, units)."""
        fitted = self.fitted
        parts = zip(*(sample.average(times) for sample in self._samples), strict=True)
        total = _Average(*(np.tensordot(self._weights, part, 1) for part in parts))
        influence = fitted.analysis.by_unit(total.by_row, total.error)
        influence = influence + fitted.estimate.influence @ total.coef
        return total.failed, influence.T + list(fitted.influences(total.levels.T))


class _Sample:
    """Stacked copies of the cohort, each with ζ times its error added."""

    def __init__(self, fitted: Fitted, fixed: dict[str, Any], strata: Indices, zeta: int) -> None:
        cohort, coef = fitted.analysis.cohort, fitted.estimate.coef
        frame, self._noise = _pseudo_data(cohort, zeta, fitted.analysis.draws.seed)
        self._fitted, self._copies = fitted, len(frame) // len(strata)
        self._strata = np.tile(strata, self._copies)

        def terms(frame: pd.DataFrame) -> Floats:
            """(2, rows, p): as they were when sampled, and as they are set."""
            sampled = cohort.terms.rebuild(frame)
            chosen = cohort.terms.rebuild(frame.assign(**fixed)) if fixed else sampled
            return np.stack([sampled, chosen]) - fitted.centre

        def slope(name: str) -> Floats:
            step = 1e-6 * float(cohort.variables[name].std())
            return (terms(frame.assign(**{name: frame[name] + step})) - self._x) @ coef / step

        self._x = terms(frame)
        self._score = self._x @ coef
        check_scores(self._score[1, : len(strata)], cohort.index)
        names = cohort.additive.variables if cohort.additive and zeta else ()
        self._score_slopes = np.array([slope(name) for name in names])
        self._selection = Selection(fitted, self._score[0])
        self.share = self._selection.weights / self._selection.weights.sum()

    def first_drop(self) -> float:
        """The share of the population that fails at the first event time of its stratum."""
        fitted, strata = self._fitted, self._fitted.analysis.cohort.strata
        first = np.searchsorted(fitted.analysis.space.event_strata, 0 if strata is None else strata)
        return 1 - self.share @ fitted.family.survival(self._score[0] + fitted.levels[first])

    def average(self, times: Floats) -> _Average:
        fitted, share = self._fitted, self.share[:, None]
        codes = range(self._strata.max() + 1)
        index = np.array([positions(fitted.analysis, times, code) for code in codes])[self._strata]
        level = self._score[1, :, None] + fitted.levels[index]
        risk = -np.expm1(-fitted.family.cumulative(level))
        failed = self.share @ risk
        direct = -share * fitted.family.survival_slope(level)
        slopes = self._selection.slopes(share * (risk - failed))
        levels = np.zeros((len(fitted.levels), len(times)))
        np.add.at(levels, (index, np.arange(len(times))), direct)
        return _Average(
            failed,
            slopes.log_mass.reshape(self._copies, -1, len(times)).sum(axis=0) + slopes.log_entry,
            self._x[0].T @ slopes.score + self._x[1].T @ direct,
            levels[:-1] + slopes.levels,
            self._error_slope(slopes.score, direct),
        )

    def _error_slope(self, sampled: Floats, chosen: Floats) -> Floats:
        """A change dΣ moves each pseudo-error e by dΣ·Σ⁻¹·e / 2."""
        additive, width = self._fitted.analysis.cohort.additive, sampled.shape[1]
        if additive is None or not len(self._score_slopes):
            return np.zeros((width, self._noise.shape[1], self._noise.shape[1]))
        scale = np.tile(additive.row_scale, (self._copies, 1)).T
        pulls = [
            (own[0, :, None] * sampled + own[1, :, None] * chosen).T * row_scale @ self._noise
            for own, row_scale in zip(self._score_slopes, scale, strict=True)
        ]
        return np.stack(pulls, axis=1) / 2


def _pseudo_data(cohort: Cohort, zeta: int, seed: int) -> tuple[pd.DataFrame, Floats]:
    """The variables of the stacked copies, and Σ⁻¹·e for their unscaled pseudo-errors e."""
    n, additive = len(cohort.x), cohort.additive
    pairs = min(max(_PSEUDO_ROWS // (2 * n), 1), 16)
    q = len(additive.cov) if additive else 0
    if zeta == 0:
        return cohort.variables, np.zeros((n, q))
    generator = np.random.default_rng([seed, _STREAM])
    frame = cohort.variables.iloc[np.tile(np.arange(n), 2 * pairs)].reset_index(drop=True)
    normals = math.sqrt(zeta) * generator.standard_normal((pairs * n, q))
    normals = np.concatenate([normals, -normals])
    if additive:
        sd = np.sqrt(np.diag(additive.cov))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(additive.cov / np.outer(sd, sd))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        errors = normals @ root * sd * np.tile(additive.row_scale, (2 * pairs, 1))
        for name, error in zip(additive.variables, errors.T, strict=True):
            frame[name] = frame[name] + error
        normals = normals @ np.linalg.pinv(root, 1e-7) / sd
    for category in cohort.misclassified:
        uniform = (generator.random(n) + np.arange(2 * pairs)[:, None]) / (2 * pairs)
        edges = np.linalg.matrix_power(category.matrix, zeta).cumsum(axis=0)[:-1, category.codes]
        codes = (uniform[:, None] > edges).sum(axis=1).ravel()
        frame[category.variable] = pd.Series(category.levels).to_numpy()[codes]
    return frame, normals


def _fixed_values(cohort: Cohort, at: Mapping[str, Any]) -> tuple[dict[str, Any], Indices]:
    """The variables that are set, coded as the fit's own, and each row's stratum afterwards."""
    if not isinstance(at, Mapping):
        raise DataError(f"`at` maps variables to values, as in {{'treated': 1}}, not {at!r}.")
    strata = np.zeros(len(cohort.x), np.intp) if cohort.strata is None else cohort.strata
    known = [*cohort.variables, *filter(None, [cohort.strata_column])]
    fixed: dict[str, Any] = {}
    for name, value in at.items():
        if name not in known:
            hint = suggestion(name, known, "variables")
            raise DataError(f"`at` names {show(name)}, which the fit does not use. {hint}")
        if name == cohort.strata_column:
            strata = np.full_like(strata, _code(name, value, cohort.strata_labels))
        if name in cohort.terms.levels:
            fixed[name] = cohort.terms.levels[name][_code(name, value, cohort.terms.levels[name])]
        elif name in cohort.variables:
            if not (isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)):
                raise DataError(f"`at` must set {show(name)} to one finite number, not {value!r}.")
            fixed[name] = float(value)
    return fixed, strata


def _code(name: str, value: Any, labels: Sequence[Hashable]) -> int:
    code = find_labels([value], labels)[0] if isinstance(value, Hashable) else -1
    if code < 0:
        raise DataError(
            f"`at` sets {show(name)} to {show(value)}, which the fit has not seen. It knows "
            f"{listing(labels, 10)}."
        )
    return code
