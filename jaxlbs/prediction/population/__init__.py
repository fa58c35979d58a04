"""The curves of the whole population: each subject's, averaged with selection undone.

On a corrected fit the average is over the true covariates: by the correction's own law of them, if
it has one, and else as in `corrections.simex.averages`.
"""

import functools
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.wording import listing, option, show, suggestion
from jaxlbs.corrections.simex import averages
from jaxlbs.corrections.true_values.readings import Copies
from jaxlbs.errors import DataError, warn
from jaxlbs.inference.entry_law import entry_p_value
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.strata import by_column, find_strata
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.formula.computed import with_computed
from jaxlbs.inputs.new_data import far_outside
from jaxlbs.options import Options, check_choice
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.incidence import cause_curve
from jaxlbs.prediction.population.sample import Average, Sample, Setting
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.state import FitState

_DOMINANT = 0.1
_STEEP = 0.03
_DEPENDENT = 0.001


class Population:
    """The cohort reweighted, with the variables in ``at`` set to the same values for everyone.

    From ``since`` it is those of the population who survive to that time, as they are. Or else
    ``whom`` is "cohort", and they are the cohort's own subjects, each supposed alive then.

    Attributes:
        times: The event times after that, of any cause.
        size: The number of rows that an average is over.
    """

    def __init__(
        self,
        model: Predictor,
        at: Mapping[str, Any] | None,
        since: float = FROM_THE_START,
        whom: str | None = "source",
    ) -> None:
        whom = _unnamed(model.cohort) if whom is None else whom
        self.causes, self.since, self._source = Causes(model), since, whom == "source"
        _check_population(cohort := self.causes.cohort, whom, since)
        fixed, strata = _fixed_values(cohort, model.options, {} if at is None else at)
        self.strata, setting = (
            np.unique(strata).tolist(),
            Setting(fixed, strata, since, self._source),
        )
        self.times = self.causes.event_times(self.strata, since)
        self._weights, drawn = _true_values(model.state)
        self._samples = [Sample(self.causes, *own, setting) for own in drawn]
        self._on_law, self._by_simex = drawn[0][0].influence, len(drawn) > 1
        self.size = sum(len(sample.share) for sample in self._samples)

    def warnings(self) -> list[str]:
        """Signs of people whom the sampling all but misses, so that no weight restores them."""
        cohort, sample = self.causes.cohort, self._samples[0]
        powers = averages.about_powers(cohort) if self._by_simex else []
        if not (cohort.is_truncated and self._source):
            return powers
        share, own = sample.share.reshape(-1, len(cohort.x)).sum(axis=0), cohort.weights
        row, found = int(share.argmax()), []
        if share[row] > max(_DOMINANT, 10 * own[row] / own.sum()):
            found.append(
                f"The row labelled {show(cohort.index[row])} was so unlikely to be sampled that "
                f"it stands for {share[row]:.0%} of the population."
            )
        steep = max(_STEEP, 5 * max(len(cohort.strata_labels), 1) / len(own))
        if self.since == FROM_THE_START and (drop := sample.first_drop()) > steep:
            found.append(f"The very first event takes {drop:.0%} of the population with it.")
        effect = (
            "People who fail that early may be missing from the cohort altogether, so the "
            "standardised curve may be too high and its limits too narrow. Move `origin` later."
        )
        return powers + [" ".join([*found, effect])] * bool(found)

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
        pieces = self.causes.models[0].cohort
        by_row = np.zeros((len(pieces.x), len(times)))
        by_row[pieces.first_pieces] = total.by_row
        direct = by_unit(pieces, by_row) + self._on_law @ total.law.T
        return total.failed, (direct + self.causes.influence(total.heights, total.coef)).T

    def failed(self, times: Floats, cause: int | None) -> Floats:
        """The chance alone."""
        return self._weights @ [sample.failed(times, cause) for sample in self._samples]


def _true_values(state: FitState) -> tuple[Floats, list[tuple[Copies, Floats | None]]]:
    """Sets of copies with any pseudo-errors, and the weights of their averages."""
    cohort = uncut(state.cohort)
    if (law := corrections.own_law(state)) and (cohort.blanks or not cohort.berkson):
        return np.ones(1), [(law.of_the_cohort(state), None)]
    weights, errors = averages.weights(cohort), sum(part.size for part in cohort.error_parts)
    influence = by_unit(state.cohort, np.zeros((len(state.cohort.x), errors)), np.eye(errors))
    made = (averages.pseudo_data(cohort, zeta, state.options.seed) for zeta in range(len(weights)))
    return weights, [(Copies(frame, scores, influence), noise) for frame, scores, noise in made]


@once
def _unnamed(cohort: Cohort) -> str:
    """The source population, unless the way back to it is seen to be closed."""
    subjects = uncut(cohort)
    assumed = cohort.sampling == "left-truncated" and cohort.stops_in_doubt
    if assumed and not subjects.has_paths:
        p_value = entry_p_value(take(subjects, np.flatnonzero(subjects.complete)))
        if p_value < _DEPENDENT:
            raise DataError(
                f"Entry depends on the covariates (p < {_DEPENDENT}), so weights cannot restore "
                f"the source population. Average over the subjects as they are, with "
                f"{option('population')} 'cohort' and {option('given')}; or name 'source' to "
                "weight them all the same."
            )
    return "source"


def _check_population(cohort: Cohort, whom: str, since: float) -> None:
    check_choice("population", whom, ("source", "cohort"))
    if whom == "cohort" and cohort.is_truncated and since == FROM_THE_START:
        raise DataError(
            "The cohort's own subjects have survived to their entry, so an average over them needs "
            f"a time from which to count, {option('given')}."
        )
    if cohort.has_paths:
        raise DataError(
            "A standardised curve needs each subject's covariates from the origin on, and here "
            "they change or have gaps. Predict along a path, with `path`."
        )
    if cohort.berkson and cohort.is_truncated:
        raise DataError(
            "With Berkson error and delayed entry there is no standardised curve: the survivors' "
            "true values no longer centre on the recorded ones. Predict for given covariates."
        )


def _fixed_values(
    cohort: Cohort, options: Options, at: Mapping[str, Any]
) -> tuple[dict[str, Any], Indices]:
    """The variables that are set, coded as the fit's own, and each row's stratum afterwards."""
    if not isinstance(at, Mapping):
        raise DataError(f"`at` maps variables to values, as in {{'treated': 1}}, not {at!r}.")
    strata = cohort.stratum
    before = by_column(cohort.strata_labels, options.strata_columns)
    known, after = [*cohort.variables, *before], dict(before)
    fixed: dict[str, Any] = {}
    for name, value in with_computed(at, cohort.computed).items():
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
