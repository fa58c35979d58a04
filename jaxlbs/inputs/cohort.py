"""What the input layer hands on: a checked cohort, as arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.constants import Kind, Sampling, Ties
from jaxlbs.common.wording import fold
from jaxlbs.inputs.follow_up.records import Intervals, Visits
from jaxlbs.inputs.formula.coding import build_terms
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.measurement.records import AdditiveError, Misclassification, Shift, Validation


@dataclass(frozen=True, eq=False)
class Cohort:
    """The n rows used, sorted by stratum, exit and then content, so their order never matters.

    A row with a frequency stands here that many times. Successive rows of a subject in which
    nothing changes stand as one, in the place of the last.

    Attributes:
        time, entry, event: Exit and entry counted from the origin, and the event flag.
        sampling, design_kind: The sampling design, and the form of its risk sets.
        x: (n, p), the terms in the user's units; finite and of full rank.
        terms: Their names, and the formula that builds them from variables.
        variables: The cleaned raw variables of the formula, in the cohort's row order.
        weights: Positive case weights; ones unless given.
        cluster, strata: Codes from 0, or None. Subjects of several rows are clusters too.
        strata_labels: The label of each stratum's code; a tuple if several columns make it.
        rows, rows_read: Each row's position in the user's table, and that table's length.
        index: Each row's label in the user's table.
        files, external_validation: The paths read, and whether an outside sample was given.
        additive, misclassified: The measurement error.
        read_as: What the columns were taken to mean, as labelled lines of the report.
        notes: What was left out, recoded or suspect, to be warned of and reported.
        subject, subject_labels: Each row's subject as a code and as a label, or None.
        offset: (n,), added to x'β; or None.
        other_exits: The codes that count as censored but may be competing causes, in words.
        validation: The rows in which true values were seen, or None.
        predictors: (n, k), further predictors of the true values, or None.
        cause: With competing causes, each row's: 0 if it is censored, and else counted from 1.
        cause_labels, own_cause: The label of each cause, and the code of the one in ``event``.
        recorded: Those of the variables that were brought to the true scale, as they were before.
        blanks: For each variable that has blanks, its rows that do. They hold stand-ins.
        left_out: By column, how many rows of the table were left out for a blank in it.
        computed, inputs: The columns behind each variable that the formula computes; their values.
        period, whole: If follow-up is cut, each piece's period, and a code for the row that it was.
        stops_in_doubt: Whether a result that turns on an open question is refused.
        time_unit: That of the times, where their columns' types or names tell it.
        fresh: The variables that are read anew in each row, even where the reading is the same.
        value_labels: By column, the labels that the file gave to its codes.
        intervals: If events are known only to lie in one, those.
        visits: If markers were read at visits, the readings. The rows are then the pieces between
            visits, with the last readings carried forward.
    """

    time: Floats
    entry: Floats | None
    event: NDArray[np.bool_]
    sampling: Sampling
    design_kind: Kind
    x: Floats
    terms: Terms
    variables: pd.DataFrame
    weights: Floats
    cluster: NDArray[np.intp] | None
    strata: NDArray[np.intp] | None
    strata_labels: tuple[Hashable, ...]
    rows: NDArray[np.intp]
    index: pd.Index
    rows_read: int
    files: tuple[str, ...]
    external_validation: bool
    additive: AdditiveError | None = None
    misclassified: tuple[Misclassification, ...] = ()
    read_as: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    subject: Indices | None = None
    subject_labels: pd.Index | None = None
    offset: Floats | None = None
    ties: Ties = "breslow"
    other_exits: str = ""
    validation: Validation | None = None
    predictors: Floats | None = None
    recorded: dict[str, Floats] = field(default_factory=dict)
    cause: Indices | None = None
    cause_labels: tuple[Hashable, ...] = ()
    own_cause: int = 1
    blanks: dict[str, Mask] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    computed: dict[str, tuple[str, ...]] = field(default_factory=dict)
    inputs: dict[str, Floats] = field(default_factory=dict)
    period: Indices | None = None
    whole: Indices | None = None
    stops_in_doubt: bool = True
    time_unit: str | None = None
    fresh: tuple[str, ...] = ()
    value_labels: dict[str, dict[Hashable, str]] = field(default_factory=dict)
    intervals: Intervals | None = None
    visits: Visits | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether H is a smooth curve, as it must be where no risk set can be known."""
        return self.intervals is not None or self.visits is not None

    @property
    def has_product_limit(self) -> bool:
        return self.has_no_covariates and not self.is_smooth

    @property
    def is_after_illness(self) -> bool:
        """Whether its event is death after an illness, which competes with no other cause."""
        return self.own_cause == 3 and self.intervals is not None and self.intervals.end is not None

    @property
    def is_truncated(self) -> bool:
        """Whether a subject had to survive for a time to be in it."""
        return self.sampling != "right-censored"

    @property
    def stratum(self) -> Indices:
        """Each row's code in ``strata``; 0 if there are none."""
        return np.zeros(len(self.x), np.intp) if self.strata is None else self.strata

    @property
    def first_pieces(self) -> Indices:
        """For each row as it was before any cut into periods, the position of its first piece."""
        if self.whole is None:
            return np.arange(len(self.x))
        return np.unique(self.whole, return_index=True)[1]

    @property
    def berkson(self) -> tuple[str, ...]:
        """The variables whose error is Berkson's."""
        return self.additive.berkson if self.additive else ()

    @property
    def has_unknowns(self) -> bool:
        """Whether any covariate has error or blanks."""
        return self.has_error or bool(self.blanks)

    @property
    def complete(self) -> Mask:
        """Whether each row is free of blanks."""
        return ~np.any([np.zeros(len(self.x), bool), *self.blanks.values()], axis=0)

    def seen(self, name: str) -> pd.Series:
        """A variable, or an input to one, without its blanks."""
        if name not in self.variables:
            return pd.Series(self.inputs[name], name=name).dropna()
        return self.variables[name][~self.blanks.get(name, np.zeros(len(self.x), bool))]

    def code_of(self, name: str | None, value: Any) -> Any:
        """The code that has this value for its label in a column; or else the value itself."""
        labels = self.value_labels.get(name or "", {}) if isinstance(value, str) else {}
        return next((code for code, label in labels.items() if fold(label) == fold(value)), value)

    def in_force(self, x: Floats) -> Floats:
        """Terms (copies · n, p) as they count in each row's period."""
        if self.period is None:
            return x
        return x * np.tile(self.terms.active[self.period], (len(x) // len(self.x), 1))

    @property
    def failed(self) -> Mask:
        """Whether each row ends in an event of any cause."""
        return self.event if self.cause is None else self.cause > 0

    @property
    def cause_label(self) -> Hashable:
        return self.cause_labels[self.own_cause - 1] if self.cause_labels else 1

    def rivals(self) -> list["Cohort"]:
        """The same rows, with each other cause in turn as the event."""
        events = [np.asarray(self.cause == 1 + j) for j in range(len(self.cause_labels))]
        if self.intervals is not None and self.intervals.died is not None:
            events[2] = events[0] & self.intervals.died
        return [
            replace(self, event=event, own_cause=code)
            for code, event in enumerate(events, 1)
            if code != self.own_cause
        ]

    @cached_property
    def percentiles(self) -> dict[int, Floats]:
        """Some of each term's, from one sort: `numpy.quantile` takes longer for each."""
        ordered = np.sort(self.x.T)
        found = {}
        for percent in (5, 25, 50, 75, 95):
            below, beyond = divmod(percent * (len(self.x) - 1), 100)
            low = ordered[:, below]
            high = ordered[:, below + (beyond > 0)]
            share = beyond / 100
            found[percent] = np.where(low == high, low, (1 - share) * low + share * high)
        return found

    @property
    def centre(self) -> Floats:
        """The median of each term."""
        return self.percentiles[50]

    @property
    def centred(self) -> Floats:
        """Each term less its median; column-major, since NumPy is slow over narrow rows."""
        return np.asfortranarray(self.x) - self.centre

    @cached_property
    def offset_centre(self) -> float:
        return 0.0 if self.offset is None else float(np.median(self.offset))

    def score(self, coef: Floats) -> Floats:
        """x'β and the offset, each less its median. Equal rows are exactly tied."""
        score = np.zeros(len(self.x))
        for column, centre, slope in zip(self.x.T, self.centre, coef, strict=True):
            score += (column - centre) * slope
        return score if self.offset is None else score + (self.offset - self.offset_centre)

    @property
    def subjects(self) -> int:
        return len(self.x) if self.subject is None else int(self.subject.max()) + 1

    @property
    def has_no_covariates(self) -> bool:
        return not self.x.size and self.offset is None

    @property
    def has_paths(self) -> bool:
        """Whether any subject has several rows."""
        return self.subjects < len(self.x)

    @property
    def moment_weights(self) -> Floats:
        """The case weights, spread over the rows that share a measurement."""
        if self.additive is None or (source := self.additive.source) is None:
            return self.weights
        return self.weights * np.mean([1 / np.bincount(own)[own] for own in source.T], axis=0)

    def terms_without(self, variables: Iterable[str]) -> Indices:
        """The columns of ``x`` that hold none of these variables."""
        held = [column for name in variables for column in self.terms.uses[name]]
        return np.delete(np.arange(self.x.shape[1]), held)

    @property
    def error_prone(self) -> tuple[str, ...]:
        additive = self.additive.variables if self.additive else ()
        return (*additive, *(one.variable for one in self.misclassified))

    @property
    def has_error(self) -> bool:
        return bool(self.additive or self.misclassified)

    @property
    def error_is_nonlinear(self) -> bool:
        """Whether an error does more than add to a term, so that terms must be built again."""
        return bool(self.misclassified or (self.additive and self.additive.columns is None))

    @property
    def error_parts(self) -> list[AdditiveError | Shift | Misclassification]:
        """The error's D parameters are theirs, in this order: ``size`` for each."""
        shift = self.additive and self.additive.shift
        return [part for part in (self.additive, shift, *self.misclassified) if part]

    @cached_property
    def error_influences(self) -> tuple[Floats | None, Floats | None]:
        """On those parameters: of the rows (n, D) and of an external sample (m, D), or None."""

        def joined(found: list[Floats | None]) -> Floats | None:
            if (rows := next((len(own) for own in found if own is not None), None)) is None:
                return None
            shapes = [(rows, part.size) for part in self.error_parts]
            pairs = zip(found, shapes, strict=True)
            return np.hstack(
                [np.zeros(to) if own is None else own.reshape(to) for own, to in pairs]
            )

        return (
            joined([part.influence for part in self.error_parts]),
            joined([part.external_influence for part in self.error_parts]),
        )

    @property
    def error_is_estimated(self) -> bool:
        return any(own is not None for own in self.error_influences)

    @property
    def noise(self) -> Floats | None:
        return self.additive.noise if self.additive else None

    def without_error(self) -> "Cohort":
        """The cohort as a naive fit takes it."""
        if not self.has_error:
            return self
        plain = replace(self, additive=None, misclassified=(), validation=None, predictors=None)
        vars(plain)["percentiles"] = self.percentiles  # which spares a second sort
        return plain.with_values(self.recorded, recorded={}) if self.recorded else plain

    def coding(self, variables: pd.DataFrame) -> Any:
        """formulaic's record of how the terms are coded, learnt from these values of the rows."""
        rows = self.first_pieces
        strata = None if self.strata is None else self.strata[rows]
        return build_terms(self.terms.parsed, variables.iloc[rows], strata, [])[0].spec

    def with_values(self, values: dict[str, Floats], **changes: Any) -> "Cohort":
        """With other values of these variables, from which the terms are coded afresh."""
        variables = self.variables.assign(**values)
        terms = replace(self.terms, spec=self.coding(variables))
        x = self.in_force(terms.rebuild(variables))
        return replace(self, variables=variables, terms=terms, x=x, **changes)
