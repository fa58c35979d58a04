"""The survival curve of the whole population: each subject's, averaged with selection undone.

On a corrected fit the average is over the true covariates: see `corrections.simex.averages`.
"""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing, show, suggestion
from jaxlbs.corrections.simex import averages
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.risk_sets import positions
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.measurement.perturbation import slopes
from jaxlbs.inputs.new_data import far_outside
from jaxlbs.prediction import limits
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.prediction.profiles import check_scores
from jaxlbs.prediction.risk_curves import curve_of
from jaxlbs.prediction.sampling import SamplingWeights

_DOMINANT = 0.1
_STEEP = 0.03


class _Average(NamedTuple):
    """The chance of failure by m times, and its derivatives."""

    failed: Floats  # (m,)
    by_row: Floats  # (n, m), in the logarithms of the case weights
    coef: Floats  # (p, m)
    baseline: Floats  # (K, m)
    error: Floats  # (m, D), in the error's parameters


class Population:
    """The cohort reweighted, with the variables in ``at`` set to the same values for everyone.

    With ``given`` it is those of the population who survive to that time, as they are.
    """

    def __init__(
        self, model: Predictor, at: Mapping[str, Any] | None, given: float | None = None
    ) -> None:
        _check_population(model.cohort)
        fixed, strata = _fixed_values(model, {} if at is None else at)
        self.model, self.strata = model, np.unique(strata).tolist()
        self._weights = averages.weights(model.cohort)
        self._samples = [
            _Sample(model, fixed, strata, zeta, given) for zeta in range(len(self._weights))
        ]
        self.given = given
        self.anchors = [-1 if given is None else model.anchor(code, given) for code in self.strata]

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
        steep = max(_STEEP, 5 * max(len(cohort.strata_labels), 1) / len(own))
        if self.given is None and (drop := sample.first_drop()) > steep:
            found.append(f"The very first event takes {drop:.0%} of the population with it.")
        effect = (
            "People who fail that early may be missing from the cohort altogether, so the "
            "standardised curve may be too high and its limits too narrow. Move `origin` later."
        )
        return [" ".join([*found, effect])] if found else []

    def curve(self, times: Floats, level: float, band: bool) -> pd.DataFrame:
        model = self.model
        spans = [
            own[own > k] for own, k in zip(map(model.span, self.strata), self.anchors, strict=True)
        ]
        late = np.any([model.past_last_event(code, times) for code in self.strata], axis=0)
        frame = curve_of(model, self._failures, spans, times, level, band, self.given or 0.0)
        return frame.assign(past_last_event=late)

    def _failures(self, times: Floats) -> tuple[Floats, Floats]:
        """The chance of failure by each time, and its influences (m, units)."""
        model = self.model
        parts = zip(*(sample.average(times) for sample in self._samples), strict=True)
        total = _Average(*(np.tensordot(self._weights, part, 1) for part in parts))
        influence = by_unit(model.cohort, total.by_row, total.error)
        influence = influence + model.estimate.influence @ total.coef
        return total.failed, (influence + model.influence(total.baseline.T)).T


class _Sample:
    """Copies of the cohort with ζ times its error added, weighted to stand for the population."""

    def __init__(
        self,
        model: Predictor,
        fixed: dict[str, Any],
        strata: Indices,
        zeta: int,
        given: float | None,
    ) -> None:
        cohort, coef = model.cohort, model.estimate.coef
        frame, self._scores, self._noise = averages.pseudo_data(cohort, zeta, model.options.seed)
        self._model, self._copies = model, len(frame) // len(strata)
        self._strata = np.tile(strata, self._copies)

        def terms(frame: pd.DataFrame) -> Floats:
            """(2, rows, p): as they were when sampled, and as they are set."""
            sampled = cohort.terms.rebuild(frame)
            chosen = cohort.terms.rebuild(frame.assign(**fixed)) if fixed else sampled
            return np.stack([sampled, chosen]) - model.cohort.centre

        self._x = terms(frame)
        self._score = self._x @ coef
        if cohort.offset is not None:
            self._score += np.tile(cohort.offset - cohort.offset_centre, self._copies)
        check_scores(self._score[1, : len(strata)], cohort.index)
        self._score_slopes = slopes(cohort, lambda at: terms(at) @ coef, frame)
        self._sampling = SamplingWeights(model, self._score[0])
        own = 0 * strata if cohort.strata is None else cohort.strata
        self._anchor = np.full(self._score.shape, -1)  # the index of H at the given time
        if given is not None:
            by_stratum = self._positions(np.array([given]))[:, 0]
            self._anchor = by_stratum[np.tile([own, strata], self._copies)]
        self._before = model.family.cumulative(self._score + model.baseline[self._anchor])
        weights = self._sampling.weights * np.exp(self._before[0].min() - self._before[0])
        self.share = weights / weights.sum()

    def _positions(self, times: Floats) -> Indices:
        codes = range(max(len(self._model.cohort.strata_labels), 1))
        return np.array([positions(self._model.design, times, code) for code in codes])

    def first_drop(self) -> float:
        """The share of the population that fails at the first event time of its stratum."""
        model, strata = self._model, self._model.cohort.strata
        first = np.searchsorted(model.design.stratum, 0 if strata is None else strata)
        heights = model.baseline[first] - limits.half_steps(model)[first]
        heights = np.tile(np.broadcast_to(heights, len(model.cohort.x)), self._copies)
        return 1 - self.share @ model.family.survival(self._score[0] + heights)

    def average(self, times: Floats) -> _Average:
        model, share, family = self._model, self.share[:, None], self._model.family
        index = np.maximum(self._positions(times)[self._strata], self._anchor[1, :, None])
        cumulative = family.cumulative(self._score[1, :, None] + model.baseline[index])
        risk = -np.expm1(self._before[1, :, None] - cumulative)
        failed = self.share @ risk
        in_weights, alive = share * (risk - failed), share * (1 - risk)
        pulled = self._sampling.slopes(in_weights)
        # Slopes in the link: at each time, and at the given one as sampled and as set.
        now = alive * family.hazard(cumulative)
        then = -np.stack([in_weights, alive]) * family.hazard(self._before)[..., None]
        baseline, columns = np.zeros((len(model.baseline), len(times))), np.arange(len(times))
        np.add.at(baseline, (index, columns), now)
        np.add.at(baseline, self._anchor, then)
        as_sampled, as_set = pulled.score + then[0], now + then[1]
        return _Average(
            failed,
            pulled.log_mass.reshape(self._copies, -1, len(times)).sum(axis=0) + pulled.log_entry,
            self._x[0].T @ as_sampled + self._x[1].T @ as_set,
            baseline[:-1] + pulled.baseline,
            self._error_slope(as_sampled, as_set, pulled.log_mass),
        )

    def _error_slope(self, sampled: Floats, chosen: Floats, by_row: Floats) -> Floats:
        """(m, D), from the slopes in the two scores and in each copy's weight.

        A change dΣ moves each pseudo-error e by dΣ·Σ⁻¹·e / 2.
        """
        additive, parts = self._model.cohort.additive, [by_row.T @ self._scores]
        if additive is not None:
            as_sampled, as_set = self._score_slopes.swapaxes(0, 1)[..., None]
            pulls = np.transpose(as_sampled * sampled + as_set * chosen, (2, 0, 1))
            in_cov = pulls * np.tile(additive.row_scale.T, self._copies) @ self._noise / 2
            if additive.shift is not None:
                pulls = pulls.reshape(*pulls.shape[:2], self._copies, -1).sum(axis=2)
                parts.insert(0, np.einsum("mji,ijd->md", pulls, additive.shift.slopes))
            parts.insert(0, in_cov.reshape(len(in_cov), -1))
        return np.hstack(parts)


def _check_population(cohort: Cohort) -> None:
    if cohort.has_paths:
        raise DataError(
            "A standardised curve needs each subject's covariates from the origin on, and here "
            "they change or have gaps. Predict along a path, with `path`."
        )
    if cohort.additive and cohort.additive.berkson and cohort.sampling != "right-censored":
        raise DataError(
            "With Berkson error and delayed entry there is no standardised curve: the survivors' "
            "true values no longer centre on the recorded ones. Predict for given covariates."
        )


def _fixed_values(model: Predictor, at: Mapping[str, Any]) -> tuple[dict[str, Any], Indices]:
    """The variables that are set, coded as the fit's own, and each row's stratum afterwards."""
    if not isinstance(at, Mapping):
        raise DataError(f"`at` maps variables to values, as in {{'treated': 1}}, not {at!r}.")
    cohort = model.cohort
    strata = np.zeros(len(cohort.x), np.intp) if cohort.strata is None else cohort.strata
    before = by_column(cohort.strata_labels, model.options.strata_columns)
    known, after = [*cohort.variables, *before], dict(before)
    fixed: dict[str, Any] = {}
    for name, value in at.items():
        if name not in known:
            hint = suggestion(name, known, "variables")
            raise DataError(f"`at` names {show(name)}, which the fit does not use. {hint}")
        if name in before:
            labels = list(dict.fromkeys(before[name]))
            after[name] = [labels[_code(name, value, labels)]] * len(before[name])
        if name in cohort.terms.labels:
            fixed[name] = cohort.terms.labels[name][_code(name, value, cohort.terms.labels[name])]
        elif name in cohort.variables:
            if not (isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)):
                raise DataError(f"`at` must set {show(name)} to one finite number, not {value!r}.")
            fixed[name] = float(value)
            if doubt := far_outside(np.array([value], float), cohort.variables[name].to_numpy()):
                warn(f"`at` sets {show(name)} to {doubt}")
    if after == before:
        return fixed, strata
    if ((moved := find_strata(before, after)) < 0).any():
        raise DataError("`at` would move some rows to a stratum that the fit does not have.")
    return fixed, moved[strata]


def _code(name: str, value: Any, labels: Sequence[Hashable]) -> int:
    code = find_labels([value], labels)[0] if isinstance(value, Hashable) else -1
    if code < 0:
        raise DataError(
            f"`at` sets {show(name)} to {show(value)}, which the fit has not seen. It knows "
            f"{listing(labels, 10)}."
        )
    return code
