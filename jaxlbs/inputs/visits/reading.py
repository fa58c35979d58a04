"""The table of visits: whose each row is, when it was, and what was read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import listing, matches, option, show
from jaxlbs.errors import DataError, errors_in
from jaxlbs.inputs.columns.categories import categories, find_labels
from jaxlbs.inputs.columns.variables import Values
from jaxlbs.inputs.follow_up.clock import Times, like_the_exit
from jaxlbs.inputs.readers.files import load_table
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table
from jaxlbs.options import MarkerPath, Options, check_choice

_EARLY = 0.1  # visits that all lie within this share of follow-up seem to be in a longer unit


@dataclass(frozen=True)
class VisitTable:
    """Its rows, joined to a table of subjects.

    Attributes:
        subjects: The label of each row of that other table.
        whose: Each visit's row there, or -1.
    """

    table: Table
    subjects: pd.Categorical
    whose: Indices

    def who(self, visits: Mask | Indices) -> str:
        """Such as 'subjects 3 and 8'."""
        return named_subjects(self.subjects[np.unique(self.whose[visits])])


def named_subjects(labels: Any) -> str:
    return f"subject{'s' * (len(labels) > 1)} {listing(labels)}"


def check_visit_options(options: Options) -> None:
    if options.visits is None:
        for name in ("visit_time", "path"):
            if getattr(options, name) is not None:
                raise DataError(f"{option(name)} needs the table of visits, {option('visits')}.")
        return
    for name in ("subject", "visit_time"):
        if getattr(options, name) is None:
            raise DataError(f"{option('visits')} needs its column of {option(name)}.")
    if options.frequency is not None:
        raise DataError(f"{option('visits')} and {option('frequency')} cannot be used together.")
    if options.sampling == "length-biased":
        raise DataError(
            f"A fit to {option('visits')} is given entry, which is valid for a length-biased "
            'cohort too. Use sampling="left-truncated".'
        )
    if not isinstance(options.path, Mapping | None):
        raise DataError(f'{option("path")} must name its variables, as in {{"sbp": "line"}}.')
    for path in (options.path or {}).values():
        check_choice("path", path, get_args(MarkerPath))


def load_visits(data: Any, options: Options, wanted: Sequence[str], reading: ReadOptions) -> Table:
    shared = replace(reading, sheet=None, header=None)
    with errors_in("the visits"):
        return load_table(data, [*wanted, str(options.subject), str(options.visit_time)], shared)


def joined(visits: Table, table: Table, name: str) -> VisitTable:
    """By the column of subjects, which must name each once."""
    subjects = categories(table, name)
    table.refuse(subjects.codes < 0, name, "is missing", "Say whose each row is.")
    if (twice := pd.Series(subjects.codes).duplicated(keep=False).to_numpy()).any():
        raise DataError(
            f"With {option('visits')} the data have one row for each subject, but column "
            f"{show(name)} has {named_subjects(subjects[twice].unique())} in {table.where(twice)}. "
            "Keep one row of each."
        )
    with errors_in("the visits"):
        labels = categories(visits, name)
        visits.refuse(labels.codes < 0, name, "is missing", "Say whose each visit is.")
        known = pd.Index(np.asarray(subjects, object), tupleize_cols=False)
        places = known.get_indexer(labels.categories.astype(object))
        strangers = labels.categories[places < 0].tolist()
        unseen = known.delete(places[places >= 0]).tolist()
        alike = [
            (one, unseen[k])
            for one, k in zip(strangers, find_labels(strangers, unseen), strict=True)
            if k >= 0
        ]
        if alike:
            raise DataError(
                f"Column {show(name)} has {named_subjects([one for one, _ in alike])}, where the "
                f"data have {listing(other for _, other in alike)}. Write them alike in both."
            )
    return VisitTable(visits, subjects, places[labels.codes])


def check_strangers(visits: VisitTable, name: str) -> None:
    if (unknown := visits.whose < 0).any():
        labels = categories(visits.table, name)[unknown].unique()
        visits.table.ask_about(
            name,
            f"Column {show(name)} has {named_subjects(labels)} in {visits.table.where(unknown)}, "
            "but the data have no row for them. Add those rows, or remove their visits.",
        )


def visit_times(visits: VisitTable, table: Table, options: Options, clock: Times | None) -> Floats:
    """Counted as the exits of ``table`` are."""
    own = visits.table
    if options.onset is not None and not own.has(options.onset):
        onset = table.column(options.onset).iloc[visits.whose]
        own.add(options.onset, onset.reset_index(drop=True))
    own.found |= {key: value for key, value in table.found.items() if key == "date_order"}
    without_entry = replace(options, entry=None)
    times = like_the_exit(own, without_entry, clock, str(options.visit_time), visits.whose >= 0)
    return times.columns["time"]


def check_readings(
    visits: VisitTable, name: str, time: Floats, values: Mapping[str, Values]
) -> None:
    """Each value needs a time, and no other of its subject's then."""
    order = np.lexsort([time, visits.whose])
    for variable, column in values.items():
        read = pd.notna(column) & (visits.whose >= 0)
        if (undated := read & np.isnan(time)).any():
            raise DataError(
                f"Column {show(name)} is blank for {visits.who(undated)}, in "
                f"{visits.table.where(undated)}. Fill it in, or remove those rows."
            )
        own = order[read[order]]
        same = (np.diff(visits.whose[own]) == 0) & (
            np.diff(time[own]) <= TIE_TOLERANCE * np.abs(time[own[1:]])
        )
        if same.any():
            twice = np.union1d(own[:-1][same], own[1:][same])
            raise DataError(
                f"There are two values of {show(variable)} at one time for {visits.who(twice)}, in "
                f"{visits.table.where(twice)}. Keep one, or their mean."
            )


def check_clock(
    visits: VisitTable, options: Options, used: Mask, time: Floats, spans: Floats, moves: bool
) -> None:
    """Ask about visits that seem to be timed in another way than the exits.

    Args:
        spans: (2, visits), the entry and the exit of each one's subject.
    """
    entry, exit_ = spans
    frame = pd.DataFrame({"time": time, "entry": entry, "exit": exit_})[used]
    by_subject = frame.groupby(visits.whose[used])
    first = by_subject.min()
    reach = (by_subject["time"].max() - first["entry"]) / (first["exit"] - first["entry"])
    before = first["time"] < first["entry"] * (1 - TIE_TOLERANCE)
    starts_alike = first["time"].value_counts().max() > len(first) / 2
    outside = used & ((time > exit_ * (1 + TIE_TOLERANCE)) | (time < entry * (1 - TIE_TOLERANCE)))
    if outside.sum() > used.sum() / 2:
        seen = f"Most visits lie outside follow-up, as do those of {visits.who(outside)}."
    elif starts_alike and before.mean() > 0.5:
        who = named_subjects(visits.subjects[first.index[before]])
        seen = f"Most first visits are at one time, and before entry, as are those of {who}."
    elif moves and 0 < reach.quantile(0.9) < _EARLY:
        who = named_subjects(visits.subjects[first.index[reach < _EARLY]])
        seen = f"Nearly all visits lie at the very start of follow-up, as do those of {who}."
    else:
        return
    visits.table.ask_about(
        options.visit_time,
        f"Column {show(options.visit_time)} seems to be on another clock than "
        f"{show(options.time)}. {seen} Count both from the same moment, and in the same unit.",
    )


def offered(visits: Table, table: Table, options: Options) -> list[str]:
    """The columns that a formula takes from the visits: those that are only there, or are named."""
    named = list(options.path or {})
    return [name for name in visits.names if not table.has(name) or matches(name, named)]
