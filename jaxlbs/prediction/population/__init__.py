"""The curves of the whole population: each subject's, averaged with selection undone.

On a corrected fit the average is over the true covariates: see `corrections.simex.averages`.
"""

import functools
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing, show, suggestion
from jaxlbs.corrections.simex import averages
from jaxlbs.errors import DataError, warn
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.new_data import far_outside
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.incidence import cause_curve
from jaxlbs.prediction.population.sample import Average, Sample
from jaxlbs.prediction.predictor import Predictor

_DOMINANT = 0.1
_STEEP = 0.03


class Population:
    """The cohort reweighted, with the variables in ``at`` set to the same values for everyone.

    From ``since`` it is those of the population who survive to that time, as they are.

    Attributes:
        times: The event times after that, of any cause.
    """

    def __init__(
        self, model: Predictor, at: Mapping[str, Any] | None, since: float = FROM_THE_START
    ) -> None:
        _check_population(model.cohort)
        fixed, strata = _fixed_values(model, {} if at is None else at)
        self.causes, self.strata, self.since = Causes(model), np.unique(strata).tolist(), since
        self.times = self.causes.event_times(self.strata, since)
        self._weights = averages.weights(model.cohort)
        zetas = range(len(self._weights))
        self._samples = [Sample(self.causes, fixed, strata, zeta, since) for zeta in zetas]

    def warnings(self) -> list[str]:
        """Signs of people whom the sampling all but misses, so that no weight restores them."""
        cohort, sample = self.causes.cohort, self._samples[0]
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
        if self.since == FROM_THE_START and (drop := sample.first_drop()) > steep:
            found.append(f"The very first event takes {drop:.0%} of the population with it.")
        effect = (
            "People who fail that early may be missing from the cohort altogether, so the "
            "standardised curve may be too high and its limits too narrow. Move `origin` later."
        )
        return [" ".join([*found, effect])] if found else []

    def curve(
        self, times: Floats, level: float, band: bool, cause: int | None = None
    ) -> pd.DataFrame:
        """Survival from all causes, or one less the incidence of this one."""
        failures = functools.partial(self.failures, cause=cause)
        return cause_curve(
            self.causes, cause, failures, self.strata, self.since, times, level, band
        )

    def failures(self, times: Floats, cause: int | None = None) -> tuple[Floats, Floats]:
        """The chance of failure by each time, and its influences (m, units)."""
        parts = zip(*(sample.average(times, cause) for sample in self._samples), strict=True)
        total = Average(*(np.tensordot(self._weights, part, 1) for part in parts))
        direct = by_unit(self.causes.cohort, total.by_row, total.error)
        return total.failed, (direct + self.causes.influence(total.heights, total.coef)).T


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
