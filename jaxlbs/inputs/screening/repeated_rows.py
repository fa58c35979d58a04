"""One subject in several rows: copied by a merge, or with follow-up cut into pieces."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import count, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.meanings import words
from jaxlbs.inputs.table import Table

_IDENTIFIER = re.compile(r"\w*id|subj(ect)?|patient|mrn|seqn|identifier")
_BY_CHANCE = 1e-4


def note_copies(table: Table, cohort: Cohort, cluster: str | None) -> None:
    """Note rows that are equal in every column, where one column tells all other rows apart."""
    # The cohort is sorted by content, so equal rows are neighbours.
    alike = (np.diff(cohort.time) == 0) & (cohort.x[1:] == cohort.x[:-1]).all(axis=1)
    if not alike.any():
        return
    copies = _copies(table, cohort.rows[np.append(alike, False) | np.append(False, alike)])
    if not len(copies):
        return
    own = ~np.isin(cohort.rows, copies)
    keys = [i for i in _named_columns(table) if _is_key(table.fetch(i), cohort.rows[own])]
    if not keys or (cluster is not None and table.position(cluster) in keys):
        return
    named = [i for i in keys if any(map(_IDENTIFIER.fullmatch, words(table.names[i])))]
    # An unnamed key may be a mere measurement, and explain the outcome or the terms, but not both.
    chance = max(_share_equal(cohort.time[own, None]), _share_equal(cohort.x[own]))
    if named or chance ** len(copies) < _BY_CHANCE:
        key = table.names[(named or keys)[0]]
        table.warn_about(
            key,
            f"Found {count(len(copies), 'row')} identical to an earlier one in every column, "
            f"{show(key)} included ({table.where(copies)}). Each counts as a further subject. "
            f"Remove duplicates, or name {show(key)} with {option('cluster')}.",
        )


def _named_columns(table: Table) -> list[int]:
    held = range(len(table.names)) if table.held is None else table.held
    return [i for i in held if not re.fullmatch(r"\s*|Unnamed: 0", table.names[i])]


def _copies(table: Table, rows: Indices) -> Indices:
    """Those of these rows that repeat an earlier one."""
    rows = np.sort(rows)
    group = np.zeros(len(rows), np.intp) if table.row_hashes is None else table.row_hashes[rows]
    for position in _named_columns(table):
        with suppress(TypeError, NotImplementedError, DataError):  # Lists cannot be compared.
            group = _groups(group, pd.factorize(table.fetch(position).iloc[rows])[0])
            shared = np.bincount(group)[group] > 1
            rows = rows[shared]
            group = group[shared]
        if not len(rows):
            break
    return rows[pd.Series(group).duplicated().to_numpy()]


def _is_key(column: pd.Series, rows: Indices) -> bool:
    with suppress(TypeError, NotImplementedError):
        return column.iloc[rows[:1000]].is_unique and column.iloc[rows].is_unique
    return False


def _groups(*columns: Floats | Indices) -> Indices:
    """A code for each distinct row."""
    group = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        codes, found = pd.factorize(column)
        group = pd.factorize(group * len(found) + codes)[0]
    return group


def _share_equal(values: Floats) -> float:
    """The chance that two rows drawn at random are equal."""
    groups = _groups(np.zeros(len(values)), *values.T)
    return float(((np.bincount(groups) / len(values)) ** 2).sum())


def note_copied_status(table: Table, cohort: Cohort, name: str) -> None:
    """Ask about a final status that stands on every piece of follow-up, and would count often.

    Recurrent events differ: there, a row that ends in an event is often followed by a censored one.
    """
    if cohort.entry is None or cohort.cluster is None:
        return
    later = _continues(cohort, cohort.cluster)
    alike = _continues(cohort, 2 * cohort.cluster + cohort.failed)
    if (copies := int(np.sum(alike & cohort.event))) >= 5 and alike.sum() >= 0.95 * later.sum():
        table.ask_about(
            name,
            f"Column {show(name)} seems to hold each subject's final status on all of its rows: "
            f"{count(copies, 'event')} of {cohort.event.sum():,} are followed at once by another "
            f"row with an event ({table.where(cohort.rows[alike & cohort.event])}). Each would "
            "count. Keep the event in a subject's last row alone.",
        )


def note_shared_values(table: Table, cohort: Cohort, name: str, reliability: float) -> None:
    """Note a reliability whose variance, taken over rows, counts some subjects more than others."""
    values = cohort.variables[name].to_numpy(float)
    subject = _groups(values) if cohort.cluster is None else _groups(cohort.cluster, values)
    sizes = np.bincount(subject)
    if reliability == 1 or sizes.min() == sizes.max():
        return
    if cohort.cluster is not None and len(sizes) == cohort.cluster.max() + 1:
        first = ~pd.Series(subject).duplicated().to_numpy()
    elif cohort.entry is not None and _is_in_pieces(cohort, subject):
        first = ~_continues(cohort, subject)
    else:
        return
    variance = (1 - reliability) * np.cov(values[first], aweights=cohort.weights[first])
    table.warn_about(
        name,
        f"{option('reliability')} takes the variance of {show(name)} over {len(values):,} rows, "
        f"but they seem to belong to {count(int(first.sum()), 'subject')}, so that some count "
        f"more than others. Over subjects the error variance is {variance:.6g}: state that with "
        f"{option('error_var')}, or say whose each row is with {option('subject')}.",
    )


def _is_in_pieces(cohort: Cohort, subject: Indices) -> bool:
    """Whether rows continue others far more often, or fail to far less often, than by chance."""
    shuffled = np.random.default_rng(0).permutation(subject)
    found, by_chance, most = (
        _continues(cohort, one).sum() for one in (subject, shuffled, 0 * subject)
    )
    clear = found > 3 * by_chance or most - found < (most - by_chance) / 10
    return bool(clear and found >= by_chance + 10)


def _continues(cohort: Cohort, subject: Indices) -> Mask:
    """The rows that enter just when a row of the same subject leaves."""
    assert cohort.entry is not None
    moments = _groups(np.tile(subject, 2), np.concatenate([cohort.entry, cohort.time]))
    entries, exits = np.split(moments, 2)
    return np.isin(entries, exits[cohort.entry < cohort.time])
