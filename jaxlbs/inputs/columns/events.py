"""Which rows are events."""

import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.wording import count, fold, listing, option, show, way_out
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories, label_key
from jaxlbs.inputs.columns.meanings import says_event, senses_of, words
from jaxlbs.inputs.columns.numerals import is_number, read_number
from jaxlbs.inputs.table import Table, as_label
from jaxlbs.options import Options

_DEATH = ("dead", "died", "death", "deceased")
_EVENT = ("yes", "y", "true", "t", *_DEATH, "event", "failed", "failure")
_LOST = ("lost", "lost to follow-up", "lost to follow up")
_NO_EVENT = ("no", "n", "false", "f", "alive", "living", "survived", "censored", "censor")
_WORDS = dict.fromkeys(_EVENT, 1.0) | dict.fromkeys((*_NO_EVENT, "no event", *_LOST), 0.0)
_BARE = ("yes", "y", "true", "t", "ja", "oui", "si", "sí", "sim", "tak", "да")
_CONTRADICTED = "by the usual codes, which the labels contradict"
_UNHEARD = "by the usual codes, which the labels may not mean"
_STATUS = re.compile(r"(vital.?)?status|event|dead|died|death|alive|cens(or(ed)?)?|cnsr")
_MANY_BLANKS = 0.1
_KEY = re.compile(r"(\d) ?[=:] ?([^\d=:,;/()\[\]]+)")
"""A code and its meaning in a header such as 'status (0=dead, 1=alive)'."""


class Events(NamedTuple):
    """What the event column says."""

    codes: Floats  # 0 if censored, 1 for the event, 2 and on for competing causes; NaN if missing
    coding: str  # the same in words
    other_exits: str = ""  # any codes that count as censored, but may be causes, in words
    causes: tuple[Hashable, ...] = ()  # the label of the event and of each competing cause


def read_events(table: Table, options: Options, undated: Mask, every_cause: bool) -> Events:
    """The events, from their column or else from which rows have a date for one.

    Args:
        undated: The rows whose first column of exit is blank.
        every_cause: Whether each cause that is named must occur.
    """
    name = options.event
    event_value = options.event_value
    if name is None:
        for given in ("event_value", "competing"):
            if getattr(options, given) is not None:
                raise DataError(f"{option(given)} needs the column, {option('event')}.")
        if options.end_of_study is not None or len(options.time_columns) > 1:
            coding = f"every row with a date in {options.time_columns[0]}"
            return Events(np.where(undated, 0.0, 1.0), coding)
        (time,) = options.time_columns
        unnamed = f"No column was named with {option('event')}, so every row counts as an event."
        if likely := _likely_status(table, options):
            table.ask_about(time, f"{unnamed} Name {show(likely)} if that says which are.")
        table.warn_about(time, unnamed)
        return Events(np.ones(len(table)), "every row")
    column = table.column(name)
    if column.dtype.kind in "biuf" and not table.options.missing:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        found, codes = np.unique(values, return_inverse=True)
        distinct = found[~np.isnan(found)].tolist()
        codes = np.where(np.isnan(values), -1, codes)
    else:
        before = len(table.notes)
        labels = categories(table, name).remove_unused_categories()
        del table.notes[before:]  # Spellings that look alike mean the same here.
        distinct = labels.categories.tolist()
        codes = labels.codes
    if not every_cause:
        named = [*_listed(options.event_value), *_listed(options.competing)]
        absent = [one for one in named if not _matching(table, name, distinct, one)]
        distinct += [one for one in absent if one is not None]
    groups = [] if options.competing is None else _competing(table, name, distinct, options)
    rivals = {value: code for code, group in enumerate(groups, 2) for value in group}
    rest = [value for value in distinct if value not in rivals]
    if event_value is None:
        usual = _usual_coding(table, name, rest)
    else:
        usual = _named_coding(table, name, rest, event_value)
    flags = [0.0 if value in rivals else usual[rest.index(value)] for value in distinct]
    if None in flags:
        unclear = np.isin(codes, [i for i, flag in enumerate(flags) if flag is None])
        raise DataError(
            f"The event column {show(name)} holds {_shown(table, name, distinct)}, so it is not "
            f"clear which rows are events (see {table.where(unclear)}). Name the event's value "
            f"with {option('event_value')}; every other value then counts as censored."
        )
    own = list(compress(distinct, flags))
    censored = [value for value in rest if value not in own]
    parts = {f"{name} =": own, "competing:": list(rivals), "censored:": censored}
    coding = "; ".join(f"{k} {_shown(table, name, v)}" for k, v in parts.items() if v or v is own)
    _note_blanks(table, name, codes < 0, censored)
    numbered = [rivals.get(v, int(v in own)) for v in distinct]
    label = as_label(own[0]) if len(own) == 1 else ", ".join(str(as_label(one)) for one in own)
    return Events(
        np.array([*numbered, np.nan])[codes],
        coding,
        _other_exits(table, name, censored, is_named=event_value is not None),
        (label, *(as_label(group[0]) for group in groups)),
    )


def _likely_status(table: Table, options: Options) -> str | None:
    """A column whose whole name speaks of an event, unless it is seen to hold one value."""
    for position, name in enumerate(table.names):
        if _STATUS.fullmatch(fold(name)) and fold(name) != fold(options.time):
            unseen = table.held is not None and position not in table.held
            if unseen or table.fetch(position).astype(str).nunique() > 1:
                return name
    return None


def _competing(table: Table, name: object, distinct: list[Any], options: Options) -> list[list]:
    """The column's spellings of each competing cause, in the order given."""
    groups = []
    for wanted in _listed(options.competing):
        unsplit = not isinstance(wanted, str) or _matching(table, name, distinct, wanted)
        for part in [wanted] if unsplit else wanted.split(","):
            groups.append(_found(table, name, distinct, part, "competing cause"))
    events = [] if options.event_value is None else _listed(options.event_value)
    own = [value for wanted in events for value in _matching(table, name, distinct, wanted)]
    for value in (rivals := [value for group in groups for value in group]):
        if value in own or (not events and label_key(value) == 1):
            raise DataError(
                f"In column {show(name)}, {show(value)} would be both the event and a competing "
                f"cause. Give {option('event_value')} and {option('competing')} different values."
            )
        if rivals.count(value) > 1:
            raise DataError(f"{option('competing')} names {show(value)} twice. Name it once.")
    return groups


def _note_blanks(table: Table, name: object, blank: Mask, censored: list[Any]) -> None:
    """Note blanks in a column that has no code for the censored, as one of causes of death."""
    labels = labels_in(table, name)
    said = [labels.get(value, value) for value in censored]
    plain = any(label_key(value) == 0 for value in censored) or any(
        says_event(one) is False or _WORDS.get(_word(one)) == 0 for one in said
    )
    if not plain and blank.mean() > (_MANY_BLANKS if censored else 0):
        table.warn_about(
            name,
            f"Column {show(name)} is blank in {count(int(blank.sum()), 'row')}, and seems to have "
            "no code for the censored. If the blanks are those without an event, leaving them "
            "out biases the fit: fill them with 0.",
        )


def _other_exits(table: Table, name: object, censored: list[Any], *, is_named: bool) -> str:
    """One code is plain censoring unless it speaks of an event. Of several, 0 is taken to be.

    Args:
        is_named: Whether the user named the event. If not, the others were understood as censored.
    """
    labels = labels_in(table, name)

    def is_doubtful(value: Any) -> bool:
        senses = senses_of(labels.get(value, value))
        if not is_named:
            return senses == {True, False}
        unexplained = not senses and label_key(value) != 0 and _word(value) != "lost"
        return True in senses or (unexplained and len(censored) > 1)

    doubtful = list(filter(is_doubtful, censored))
    if not doubtful or table.is_checked(name):
        return ""
    return f"{name} = {_shown(table, name, doubtful)}"


def about_other_exits(exits: str, name: object) -> str:
    """Why no risk can be given, and no length bias undone, until such codes are explained."""
    return (
        f"Is {exits} a competing cause? Risks, and length-biased estimates, turn on that. If it "
        f"is, name it with {option('competing')}; if it also holds the living, give them another "
        f"code first. {way_out(name)}"
    )


def _word(value: object) -> str:
    return fold(value).rstrip(".")


def labels_in(table: Table, name: object) -> Mapping[object, str]:
    """What the codes mean, by the file's value labels or by a key in the column's header."""
    key = _KEY.findall(f"{name}; {table.description_of(name)}")
    return table.labels_of(name) or {int(code): label.strip() for code, label in key}


def _shown(table: Table, name: object, values: Iterable[Any]) -> str:
    labels = labels_in(table, name)
    labelled = {value: labels.get(value) for value in values}
    return listing(labelled, 8, lambda v: show(v) + (f" ({labels[v]})" if labelled[v] else ""))


def _usual_coding(table: Table, name: object, distinct: list[Any]) -> list[float | None]:
    codes = [read_number(value, ".") for value in distinct]
    codes = [read_number(v, ",") if c is None else c for c, v in zip(codes, distinct, strict=True)]
    given = labels_in(table, name)
    labels = [given.get(v, given.get(c, "")) for v, c in zip(distinct, codes, strict=True)]
    flags = [_WORDS.get(_word(label)) for label in labels]
    caveat = ""
    in_doubt = False
    if None in flags:
        as_in_r = set(codes) == {1, 2}
        flags = [
            float(code == 2) if as_in_r else code if code in (0, 1) else _WORDS.get(_word(value))
            for code, value in zip(codes, distinct, strict=True)
        ]
        if any(labels) and None not in flags:
            flags, caveat = _by_labels(flags, [says_event(label) for label in labels])
            in_doubt = caveat == _CONTRADICTED or (as_in_r and caveat == _UNHEARD)
        elif as_in_r:
            caveat = "as R reads it, but other programs take 1"
            in_doubt = True
    events = list(compress(distinct, flags))
    said = [label or value for label, value in compress(zip(labels, distinct, strict=True), flags)]
    bare = all(is_number(one) or _word(one) in _BARE for one in said)
    if bare and not caveat and _named_for_no_event(table, name):
        caveat = "though the name suggests the opposite"
        in_doubt = True
    if caveat and events and None not in flags:
        shown = f"In column {show(name)}, {_shown(table, name, events)}"
        if in_doubt:
            raise DataError(
                f"{shown} would be read as an event, {caveat}. Name the event's value with "
                f"{option('event_value')}."
            )
        table.notes.append(
            f"{shown} was read as an event, {caveat}. Settle it with {option('event_value')}."
        )
    return flags


def _by_labels(
    flags: list[float | None], senses: list[bool | None]
) -> tuple[list[float | None], str]:
    """The coding once the labels are heard, and why it is in doubt, if it is."""
    agree = {sense == flag for sense, flag in zip(senses, flags, strict=True) if sense is not None}
    if agree == {True}:
        return flags, ""
    if agree == {False} and set(senses) == {True, False}:
        by_labels: list[float | None] = [float(bool(sense)) for sense in senses]
        return by_labels, "as the labels say, against the usual codes"
    return flags, _CONTRADICTED if agree else _UNHEARD


def _named_for_no_event(table: Table, name: object) -> bool:
    """Whether the name or the column's label, says what is true of the censored."""
    for text in (str(name), table.description_of(name)):
        found = words(_KEY.sub("", text))
        sense = says_event(" ".join(found))
        if sense is None and found and "or" not in found:  # As in event_censored.
            sense = says_event(found[-1])
        if sense is False:
            return True
    return False


def _named_coding(
    table: Table, name: object, distinct: list[Any], named: Any
) -> list[float | None]:
    events = [
        v for one in _listed(named) for v in _found(table, name, distinct, one, "event's value")
    ]
    others = [value for value in distinct if value not in events]
    if len(others) > 1:
        table.warn_about(
            name, f"In column {show(name)}, {listing(others, 8)} all count as censored."
        )
    return [float(value in events) for value in distinct]


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def _matching(table: Table, name: object, distinct: list[Any], wanted: Any) -> list[Any]:
    """The column's values that the user means, by their code or their label."""
    labels = labels_in(table, name)
    return [
        value
        for value in distinct
        if label_key(value) == label_key(wanted)
        or _word(wanted) in (_word(value), _word(labels.get(value, value)))
    ]


def _found(table: Table, name: object, distinct: list[Any], wanted: Any, role: str) -> list[Any]:
    if not (found := _matching(table, name, distinct, wanted)):
        raise DataError(
            f"The {role} {show(wanted)} is not in column {show(name)}, which holds "
            f"{listing(distinct, 8)}."
        )
    return found
