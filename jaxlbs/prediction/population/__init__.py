"""The curves of the whole population: each subject's, averaged with selection undone.

On a corrected fit the average is over the true covariates, which `corrections.true_cohort` gives.
"""

import numpy as np

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.wording import option, show
from jaxlbs.errors import DataError
from jaxlbs.inference.entry_law import entry_p_value
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.subjects import people_of
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.options import check_choice
from jaxlbs.prediction.causes import FROM_THE_START, Causes
from jaxlbs.prediction.population.sample import Average, Sample
from jaxlbs.prediction.population.setting import Change, setting_of
from jaxlbs.prediction.source import OneCurve
from jaxlbs.state import FitState

_DOMINANT = 0.1  # a share of the population that no one row should stand for
_STEEP = 0.03  # and one that the first event should not take
_DEPENDENT = 0.001  # the p-value below which entry is taken to depend on the covariates
_MOST_CELLS = 2**27  # beyond so many rows × event times, a mean takes steps together
_FEWEST_STEPS = 512


class Population(OneCurve):
    """The cohort reweighted, with some variables set or moved for everyone.

    From ``since`` it is those of the population who survive to that time, as they are. Or else
    ``whom`` is "cohort", and they are the cohort's own subjects, each supposed alive then.
    """

    steps_for_influences = 48
    sample = Sample

    def __init__(
        self,
        state: FitState,
        change: Change,
        since: float = FROM_THE_START,
        whom: str | None = "source",
    ) -> None:
        whom = _unnamed(state.cohort) if whom is None else whom
        causes = Causes(state)
        _check_population(causes.cohort, whom, since > FROM_THE_START or self.counts_from_entry)
        self.setting = setting_of(causes.cohort, state.options, change)
        strata = np.unique(self.setting.strata).tolist()
        super().__init__(causes, np.zeros(1, np.intp), strata, since)
        self.times = causes.event_times(self.strata, since)
        self._is_source = whom == "source"
        self._truth = corrections.true_cohort(state)
        self._samples = [
            self.sample(causes, copies, noise, self.setting, since, self._is_source)
            for copies, noise in self._truth.samples
        ]

    @property
    def steps_for_values(self) -> int:
        rows = sum(len(sample.share) for sample in self._samples)
        return max(_MOST_CELLS // rows, _FEWEST_STEPS)

    def risk(self, times: Floats, cause: int | None) -> Floats:
        return self._truth.weights @ [sample.failed(times, cause) for sample in self._samples]

    def failures(
        self, times: Floats, cause: int | None = None, weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        averages = [sample.average(times, cause) for sample in self._samples]
        by_field = zip(*averages, strict=True)
        total = Average(*(np.tensordot(self._truth.weights, field, 1) for field in by_field))
        if weights is not None:
            total = Average(*(field @ weights for field in total))
        pieces = self.causes.models[0].cohort
        by_row = np.zeros((len(pieces.x), len(total.failed)))
        by_row[pieces.first_pieces] = total.by_row
        copies, _ = self._truth.samples[0]
        through_law = copies.influence(total.law)
        through_fit = self.causes.influence(total.heights, total.coef)
        return total.failed, (by_unit(pieces, by_row) + through_law + through_fit).T

    def warnings(self) -> list[str]:
        """Doubts about the true values, and signs of people whom the sampling all but misses."""
        signs = self._signs_of_the_unseen()
        if not signs:
            return self._truth.warnings
        effect = (
            "People who fail that early may be missing from the cohort altogether, so the "
            "standardised curve may be too high and its limits too narrow. Move `origin` later."
        )
        return [*self._truth.warnings, " ".join([*signs, effect])]

    def _signs_of_the_unseen(self) -> list[str]:
        cohort = self.causes.cohort
        if not (cohort.is_truncated and self._is_source):
            return []
        signs = []
        sample = self._samples[0]
        share = sample.share.reshape(-1, len(cohort.x)).sum(axis=0)
        row = int(share.argmax())
        if share[row] > max(_DOMINANT, 10 * cohort.weights[row] / cohort.weights.sum()):
            signs.append(
                f"The row labelled {show(cohort.index[row])} was so unlikely to be sampled that "
                f"it stands for {share[row]:.0%} of the population."
            )
        steep = max(_STEEP, 5 * max(len(cohort.strata_labels), 1) / len(cohort.x))
        if self.since == FROM_THE_START and (drop := sample.first_drop()) > steep:
            signs.append(f"The very first event takes {drop:.0%} of the population with it.")
        return signs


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


def _check_population(cohort: Cohort, whom: str, has_start: bool) -> None:
    check_choice("population", whom, ("source", "cohort"))
    if whom == "cohort" and cohort.is_truncated and not has_start:
        raise DataError(
            "The cohort's own subjects have survived to their entry, so an average over them needs "
            f"a time from which to count, {option('given')}; or to count from each one's entry, "
            f"{option('from_entry')}."
        )
    if not cohort.has_paths and people_of(cohort).max() + 1 < len(cohort.x):
        raise DataError(
            "The rows of each cluster are pieces of one person's follow-up, and would each count "
            f"in an average. Fit with {option('subject')}."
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
