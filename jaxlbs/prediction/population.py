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

from jaxlbs.arrays import Floats, Indices
from jaxlbs.constants import Stream
from jaxlbs.errors import DataError
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inference.pointwise import Pointwise
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.measurement.perturbation import perturbed, slopes
from jaxlbs.prediction import limits
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.prediction.profiles import check_scores
from jaxlbs.prediction.sampling import SamplingWeights
from jaxlbs.risk_sets import positions
from jaxlbs.wording import listing, show, suggestion

_PARABOLA = (3.0, -3.0, 1.0)  # from ζ = 0, 1 and 2 to ζ = -1
_PSEUDO_ROWS = 6400
_DOMINANT = 0.1
_STEEP = 0.03


class _Average(NamedTuple):
    """The chance of failure by m times, and its derivatives."""

    failed: Floats  # (m,)
    by_row: Floats  # (n, m), in the logarithms of the case weights
    coef: Floats  # (p, m)
    baseline: Floats  # (K, m)
    error: Floats  # (m, q, q), in the error covariance


class Population:
    """The cohort reweighted, with the variables in ``at`` set to the same values for everyone."""

    def __init__(self, model: Predictor, at: Mapping[str, Any] | None) -> None:
        fixed, strata = _fixed_values(model, {} if at is None else at)
        self.model, self.strata = model, np.unique(strata).tolist()
        self._weights = _PARABOLA if model.cohort.has_error else (1.0,)
        self._samples = [_Sample(model, fixed, strata, zeta) for zeta in range(len(self._weights))]

    def warnings(self) -> list[str]:
        """Signs of people whom the sampling all but misses, so that no weight restores them."""
        cohort, sample = self.model.cohort, self._samples[0]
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
        model, family = self.model, self.model.family
        pointwise = Pointwise(model.estimate, level)
        spans = [model.span(code) for code in self.strata]
        ends = [limits.trusted_range(model, own) if band else (own[0], own[-1]) for own in spans]
        first, last = model.times[np.ravel(ends)].min(), model.times[np.ravel(ends)].max()
        grid = np.union1d(times, np.clip(times, first, last))
        multipliers = limits.band_multipliers(model) if band else None
        parts, condensed = [], []
        for block in model.blocks(grid):
            values, influence = self._failures(block)
            se = np.linalg.norm(influence, axis=1)
            parts.append(
                [values, se, pointwise.reach(influence.T, se), influence @ pointwise.factor]
            )
            condensed += list(multipliers.condense(influence.T)) if multipliers else []
        failed, se, reach, with_factor = np.hstack(parts)
        risk = np.maximum.accumulate(failed.clip(0, 1 - 1e-16))
        cumulative = -np.log1p(-risk)
        if multipliers:
            trusted = (first <= grid) & (grid <= last)
            reach = limits.band_reach(multipliers, np.array(condensed), se, trusted, level)
        slope = np.where(risk > 0, (1 - risk) * family.hazard(cumulative), np.nan)
        sides = pointwise.sides(reach, se, with_factor) / slope
        low, high = limits.monotone_limits(family.inverse(cumulative), sides)
        column = np.searchsorted(grid, times)
        survival = 1 - risk[column]
        lower = np.where((times == 0) & (survival == 1), 1, family.survival(high[column]))
        late = np.any([model.past_last_event(code, times) for code in self.strata], axis=0)
        columns = {"time": times, "survival": survival, "lower": np.minimum(lower, survival)}
        columns |= {"upper": family.survival(low[column]), "past_last_event": late}
        return pd.DataFrame(columns)

    def _failures(self, times: Floats) -> tuple[Floats, Floats]:
        """The chance of failure by each time, and its influences (m, units)."""
        model = self.model
        parts = zip(*(sample.average(times) for sample in self._samples), strict=True)
        total = _Average(*(np.tensordot(self._weights, part, 1) for part in parts))
        influence = by_unit(model.cohort, total.by_row, total.error)
        influence = influence + model.estimate.influence @ total.coef
        return total.failed, (influence + model.influence(total.baseline.T)).T


class _Sample:
    """Stacked copies of the cohort, each with ζ times its error added."""

    def __init__(self, model: Predictor, fixed: dict[str, Any], strata: Indices, zeta: int) -> None:
        cohort, coef = model.cohort, model.estimate.coef
        frame, self._noise = _pseudo_data(cohort, zeta, model.options.seed)
        self._model, self._copies = model, len(frame) // len(strata)
        self._strata = np.tile(strata, self._copies)

        def terms(frame: pd.DataFrame) -> Floats:
            """(2, rows, p): as they were when sampled, and as they are set."""
            sampled = cohort.terms.rebuild(frame)
            chosen = cohort.terms.rebuild(frame.assign(**fixed)) if fixed else sampled
            return np.stack([sampled, chosen]) - model.cohort.centre

        self._x = terms(frame)
        self._score = self._x @ coef
        check_scores(self._score[1, : len(strata)], cohort.index)
        self._score_slopes = slopes(cohort, lambda at: terms(at) @ coef, frame) if zeta else ()
        self._sampling = SamplingWeights(model, self._score[0])
        self.share = self._sampling.weights / self._sampling.weights.sum()

    def first_drop(self) -> float:
        """The share of the population that fails at the first event time of its stratum."""
        model, strata = self._model, self._model.cohort.strata
        first = np.searchsorted(model.design.stratum, 0 if strata is None else strata)
        return 1 - self.share @ model.family.survival(self._score[0] + model.baseline[first])

    def average(self, times: Floats) -> _Average:
        model, share = self._model, self.share[:, None]
        codes = range(self._strata.max() + 1)
        index = np.array([positions(model.design, times, code) for code in codes])[self._strata]
        link = self._score[1, :, None] + model.baseline[index]
        risk = -np.expm1(-model.family.cumulative(link))
        failed = self.share @ risk
        direct = -share * model.family.survival_slope(link)
        pulled = self._sampling.slopes(share * (risk - failed))
        baseline = np.zeros((len(model.baseline), len(times)))
        np.add.at(baseline, (index, np.arange(len(times))), direct)
        return _Average(
            failed,
            pulled.log_mass.reshape(self._copies, -1, len(times)).sum(axis=0) + pulled.log_entry,
            self._x[0].T @ pulled.score + self._x[1].T @ direct,
            baseline[:-1] + pulled.baseline,
            self._error_slope(pulled.score, direct),
        )

    def _error_slope(self, sampled: Floats, chosen: Floats) -> Floats:
        """A change dΣ moves each pseudo-error e by dΣ·Σ⁻¹·e / 2."""
        additive, width = self._model.cohort.additive, sampled.shape[1]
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
    generator = np.random.default_rng([seed, Stream.POPULATION])
    normals = generator.standard_normal((pairs, n, q))
    errors = normals = np.concatenate([normals, -normals])
    if additive:
        sd = np.sqrt(np.diag(additive.cov))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(additive.cov / np.outer(sd, sd))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        errors = normals @ root * sd * additive.row_scale
        normals = math.sqrt(zeta) * normals @ np.linalg.pinv(root, 1e-7) / sd
    copy = np.arange(2 * pairs)[:, None]
    uniforms = [(generator.random(n) + copy) / (2 * pairs) for _ in cohort.misclassified]
    return perturbed(cohort, zeta, errors, uniforms), normals.reshape(2 * pairs * n, q)


def _fixed_values(model: Predictor, at: Mapping[str, Any]) -> tuple[dict[str, Any], Indices]:
    """The variables that are set, coded as the fit's own, and each row's stratum afterwards."""
    if not isinstance(at, Mapping):
        raise DataError(f"`at` maps variables to values, as in {{'treated': 1}}, not {at!r}.")
    cohort = model.cohort
    strata = np.zeros(len(cohort.x), np.intp) if cohort.strata is None else cohort.strata
    known = [*cohort.variables, *filter(None, [model.options.strata])]
    fixed: dict[str, Any] = {}
    for name, value in at.items():
        if name not in known:
            hint = suggestion(name, known, "variables")
            raise DataError(f"`at` names {show(name)}, which the fit does not use. {hint}")
        if name == model.options.strata:
            strata = np.full_like(strata, _code(name, value, cohort.strata_labels))
        if name in cohort.terms.labels:
            fixed[name] = cohort.terms.labels[name][_code(name, value, cohort.terms.labels[name])]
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
