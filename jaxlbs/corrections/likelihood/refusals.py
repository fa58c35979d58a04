"""What the likelihood cannot take."""

import numpy as np

from jaxlbs.common.wording import count, listing, option
from jaxlbs.core.likelihood.blocks import BLOCK
from jaxlbs.core.likelihood.design import FEWEST_TIMES
from jaxlbs.core.likelihood.integrals.lattice import STEPS
from jaxlbs.corrections.likelihood.nodes import LATTICES, node_counts
from jaxlbs.corrections.likelihood.onsets import IntervalTimes
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.corrections.true_values.readings import Readings
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.subjects import first_rows
from jaxlbs.options import Options

_EVENTS_A_STRATUM = 10
_MOST_STRATA = 50
_MOST_NODES = 4096
_MOST_MARKERS = 4
_MOST_MARKERS_WITH_CAUSES = 2
_MOST_CHANGES = 100
_MOST_LINES = 30_000_000


def obstacle(cohort: Cohort, options: Options) -> str | None:
    """Why the likelihood cannot take this cohort, if it cannot."""
    fewest = "in all" if cohort.cause is None else "of the rarest cause"
    events = min(int(own.event.sum()) for own in (cohort, *cohort.rivals()))
    strata = len(cohort.strata_labels)
    for about in _about_intervals, _about_markers, _about_paths, _about_unknowns:
        if reason := about(cohort):
            return reason
    if cohort.sampling == "length-biased" and cohort.entry is None:
        return f"The likelihood conditions on entry, so it needs {option('entry')}."
    exact = cohort.intervals is None
    times = len(np.unique(cohort.time[cohort.failed])) if exact else int(cohort.failed.sum())
    if times < FEWEST_TIMES:
        return (
            f"The likelihood fits a smooth H, which takes {FEWEST_TIMES} distinct event times; "
            f"there are {times}."
        )
    if strata > min(_MOST_STRATA, max(events / _EVENTS_A_STRATUM, 1)):
        return (
            f"The likelihood fits a curve for each stratum, so it takes at most {_MOST_STRATA} "
            f"strata, with {_EVENTS_A_STRATUM} events each on average. There are {strata:,}, with "
            f"{count(events, 'event')} {fewest}. Merging strata would cure that."
        )
    return None


def _about_intervals(cohort: Cohort) -> str | None:
    if cohort.intervals is None or not cohort.berkson:
        return None
    if cohort.intervals.end is None and not Unknowns.of(cohort).bends_berkson:
        return None
    return (
        f"With {option('event_after')}, Berkson error must lie in a plain term, and cannot be "
        f"joined by {option('death')}."
    )


def _about_markers(cohort: Cohort) -> str | None:
    if cohort.visits is None or cohort.subject is None:
        return None
    markers = cohort.visits.markers
    most = _MOST_MARKERS if cohort.cause is None else _MOST_MARKERS_WITH_CAUSES
    if len(markers) > most:
        return (
            f"The likelihood takes at most {_MOST_MARKERS} markers, or "
            f"{_MOST_MARKERS_WITH_CAUSES} with competing causes. Here are {listing(markers, 8)}."
        )
    carried = [name for name in cohort.visits.paths if name not in markers]
    columns = [j for name in carried for j in cohort.terms.uses[name]]
    in_turn = np.lexsort([cohort.time, cohort.subject])
    differs = np.diff(cohort.x[:, columns][in_turn], axis=0).any(axis=1)
    subject = cohort.subject[in_turn]
    changes = np.bincount(subject[1:], differs & (np.diff(subject) == 0)).max()
    if changes > _MOST_CHANGES:
        return (
            f"Beside markers, {listing(carried)} may change {_MOST_CHANGES} times in a subject, "
            f"and not {changes:,.0f}."
        )
    return None


def _about_paths(cohort: Cohort) -> str | None:
    """A subject has one true value of each unknown variable, in all of its rows."""
    whole = uncut(cohort)
    if not whole.has_paths:
        return None
    if cohort.blanks:
        return "The likelihood keeps no blanks where a subject has several rows."
    readings = Readings.of(whole)
    as_entered = readings.take(first_rows(whole)[whole.subject])
    changes = (readings.scale != as_entered.scale).any()
    changes |= (readings.variables[changes.index] != as_entered.variables[changes.index]).any()
    if changes.any():
        return (
            "The likelihood takes one reading for each subject, but there are several of "
            f"{listing(changes.index[changes])}."
        )
    return None


def _about_unknowns(cohort: Cohort) -> str | None:
    own = Unknowns.of(cohort)
    in_pieces = cohort.whole is not None or cohort.has_paths
    if len(own.bent) > max(LATTICES):
        where = "inside transforms or interactions"
        if in_pieces:
            where = "with periods or start-stop rows"
        elif own.by_level:
            where += ", or with a size that follows the level"
        return (
            f"The likelihood takes at most {max(LATTICES)} numbers with error or blanks {where}, "
            f"and any whose errors are correlated with theirs. Here are {listing(own.bent, 8)}."
        )
    mixed = 0 < len(own.classical) < len(own.linear)
    if cohort.cause is not None and (len(own.linear) > max(STEPS) or mixed):
        return (
            f"With competing causes the likelihood takes at most {max(STEPS)} plain terms with "
            "error or blanks, whose errors are all classical or all Berkson's."
        )
    if blank := [name for name in own.berkson if name in cohort.blanks]:
        return f"Under Berkson error a reading has no law, so {listing(blank)} cannot be blank."
    others = len(own.linear + own.listed) > len(own.berkson)
    if own.bends_berkson and (others or (in_pieces and cohort.is_truncated)):
        return (
            "A Berkson error inside a transform, an interaction or periods can be joined by no "
            "other kind of error and no blanks; and with periods or start-stop rows, by no delayed "
            "entry."
        )
    lines = node_counts(cohort, Readings.of(cohort), own).prod(axis=1)
    if own.listed and cohort.intervals is not None:
        lines = lines * np.bincount(IntervalTimes(cohort).onsets.row)
    pieces = 1 if cohort.subject is None else np.bincount(cohort.subject).max()
    if own.listed and (
        lines.max() * pieces > _MOST_NODES or pieces > BLOCK or lines.sum() > _MOST_LINES
    ):
        return (
            f"The likelihood would sum over {lines.sum():,.0f} combinations of "
            f"{listing(own.listed, 8)}, and {lines.max() * pieces:,.0f} in one row. It takes "
            f"{_MOST_LINES:,} and {_MOST_NODES:,}. Merge categories, or bend fewer variables."
        )
    return None


DECLARATION = Declaration(
    "The likelihood", ("berkson", "missing", "efron", "event_after", "visits"), obstacle=obstacle
)
