"""A paper's first and second tables: the cohort, and several fits side by side."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Mask
from jaxlbs.common.wording import named, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.strata import by_column
from jaxlbs.inputs.follow_up.subjects import people_of
from jaxlbs.reporting import formats, markup
from jaxlbs.reporting.tables import coefficient_table, with_references
from jaxlbs.reporting.text import ratio_name
from jaxlbs.state import FitState
from jaxlbs.storage.files import Destination, deliver

_MOST_GROUPS = 12
_LEARNT = re.compile(r"(?<![\w.])(scale|standardize|poly|bs|c[rsc])\(")


class PaperTable(pd.DataFrame):
    """A data frame of finished text. Its exports keep names and labels as text, whatever they hold.

    Given a path, each writes that file; else it returns the text.
    """

    @property
    def _constructor(self) -> Any:
        return PaperTable

    def __repr__(self) -> str:
        return self.to_string()

    def to_csv(self, path: Destination | None = None) -> str | None:  # type: ignore[override]
        """No cell can be taken for a spreadsheet's formula."""
        return deliver(formats.csv_text(pd.DataFrame(self)), path)

    def to_html(self, path: Destination | None = None) -> str | None:  # type: ignore[override]
        """One table element, which a word processor can open."""
        return deliver(markup.table(pd.DataFrame(self)), path)

    def to_latex(self, path: Destination | None = None) -> str | None:  # type: ignore[override]
        """A tabular environment that needs no package."""
        return deliver(formats.latex_text(pd.DataFrame(self)), path)


def describe(state: FitState, by: str | None) -> PaperTable:
    """Subjects are described by their first rows, as recorded, and without weights."""
    cohort = uncut(state.cohort)
    options = state.options
    subject = people_of(cohort)
    spans = pd.Series(cohort.time).groupby(subject)
    first = spans.idxmin().to_numpy()
    columns = _recorded(cohort, options.strata_columns).iloc[first].reset_index(drop=True)
    entry = np.zeros(len(subject)) if cohort.entry is None else cohort.entry
    ends = cohort.event * 1 if cohort.cause is None else cohort.cause
    cause = pd.Series(ends).groupby(subject).max().to_numpy()
    followed = np.bincount(subject, cohort.time - entry)
    groups = {"All": np.ones(len(first), bool)}
    if by is not None:
        outcomes = np.array(["censored", *(cohort.cause_labels or ["event"])], object)[cause]
        choices = columns.assign(**{options.event: outcomes} if options.event else {})
        groups |= _groups(choices[name := named(by, map(str, choices), "variable")])
        columns = columns.drop(columns=name, errors="ignore")

    def lines(own: Mask) -> Iterator[tuple[str, str]]:
        yield "Subjects", f"{own.sum():,}"
        for code, label in enumerate(cohort.cause_labels or [None], 1):
            of = f" of cause {label}" if cohort.cause is not None else ""
            yield f"Events{of}, n (%)", _share(cause[own] == code)
        yield "Person-time", _figure(followed[own].sum(), followed.sum() / 100)
        yield "Follow-up, median (quartiles)", _quartiles(pd.Series(followed[own]), followed.std())
        if cohort.entry is not None:
            yield "Entry, median (quartiles)", _quartiles(pd.Series(entry[first][own]), entry.std())
        for name, column in columns.items():
            yield from _summary(str(name), column, own)

    table = pd.DataFrame({label: dict(lines(own)) for label, own in groups.items()})
    for name, rows in cohort.left_out.items():
        table.loc[f"Rows left out for a blank {name}", "All"] = f"{rows:,}"
    if options.weights is not None:
        table.loc["Sampling weights", "All"] = "not used in this table"
    return PaperTable(table.fillna("").rename_axis("characteristic"))


def _recorded(cohort: Cohort, strata: list[str]) -> pd.DataFrame:
    """The variables and the strata, with their blanks. Those with few values are categories."""
    found: dict[str, Any] = {}
    for name in map(str, cohort.variables):
        own = cohort.seen(name).reindex(cohort.variables.index)
        own = (
            pd.Series(cohort.recorded[name]).where(own.notna()) if name in cohort.recorded else own
        )
        labels = cohort.terms.labels.get(name) or np.unique(own.dropna()).tolist()
        few = name in cohort.terms.labels or len(labels) == 2
        found[name] = pd.Categorical(own, labels) if few else own
        if name in cohort.computed:
            found |= {own: cohort.inputs[own] for own in cohort.computed[name]}
    for name, labels in by_column(cohort.strata_labels, strata).items():
        own = pd.Series(labels, dtype=object).iloc[cohort.strata].to_numpy()
        found.setdefault(name, pd.Categorical(own, list(dict.fromkeys(labels))))
    return pd.DataFrame(found, cohort.variables.index)


def _groups(column: pd.Series) -> dict[str, Mask]:
    codes, labels = pd.factorize(column, sort=column.dtype != object)
    if len(labels) > _MOST_GROUPS:
        raise DataError(
            f"`by` needs a variable with at most {_MOST_GROUPS} values, and {show(column.name)} "
            f"has {len(labels):,}."
        )
    groups = {
        f"{column.name} = {_label(label)}": codes == code for code, label in enumerate(labels)
    }
    return groups | ({f"{column.name} blank": codes < 0} if (codes < 0).any() else {})


def _summary(name: str, column: pd.Series, own: Mask) -> Iterator[tuple[str, str]]:
    seen = column[own].dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        for label in column.cat.categories:
            yield f"{name} = {_label(label)}, n (%)", _share((seen == label).to_numpy())
    else:
        mean, sd = (_figure(value, column.std()) for value in (seen.mean(), seen.std()))
        yield f"{name}, mean (SD)", f"{mean} ({sd})"
        yield f"{name}, median (quartiles)", _quartiles(seen, column.std())
    if column.isna().any():
        yield f"{name} blank, n (%)", _share(column[own].isna().to_numpy())


def _label(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _share(flags: Mask) -> str:
    return f"{flags.sum():,} ({100 * flags.mean():.1f})" if len(flags) else "-"


def _quartiles(values: pd.Series, spread: float) -> str:
    median, low, high = (_figure(value, spread) for value in values.quantile([0.5, 0.25, 0.75]))
    return f"{median} ({low} to {high})"


def _figure(value: float, spread: float) -> str:
    """With as many places as give the spread three digits."""
    places = max(2 - int(np.floor(np.log10(spread or 1))), 0)
    return "-" if np.isnan(value) else f"{value:,.{places}f}"


def side_by_side(fits: Mapping[str, FitState], level: float) -> PaperTable:
    """Fits share a row only where its ratio means the same in each."""
    meanings = {head: _meanings(state.cohort) for head, state in fits.items()}
    cells = {}
    notes = {}
    for head, state in fits.items():
        terms = state.cohort.terms
        limits = coefficient_table(state, level)[["ratio", "ratio_lower", "ratio_upper"]]
        texts = [_ratio_with_limits(row) for _, row in limits.iterrows()]
        rows = [_row_name(term, head, meanings) for term in terms.names]
        cells[head] = with_references(pd.DataFrame({head: texts}, rows), terms, {head: "1"})[head]
        notes[head] = {
            "Shown": f"{ratio_name(state.options.r)} ({100 * level:g}% interval)",
            "Subjects": f"{people_of(uncut(state.cohort)).max() + 1:,}",
            "Events": f"{state.cohort.event.sum():,}",
        }
        if state.cohort.cause is not None:
            notes[head]["Cause"] = str(state.cohort.cause_label)
    table = pd.concat([pd.concat(cells, axis=1, sort=False), pd.DataFrame(notes)])
    return PaperTable(table.fillna("").rename_axis("term"))


class _Meaning(NamedTuple):
    """What a term's ratio turns on, beyond its name."""

    references: tuple[str, ...]
    learnt_from: tuple[str, ...]  # the moments of variables whose scale or knots it was given


def _meanings(cohort: Cohort) -> dict[str, _Meaning]:
    terms = cohort.terms
    found = {}
    for column, term in enumerate(terms.names):
        held = [name for name, columns in terms.uses.items() if column in columns]
        references = [_label(label) for name, label in terms.references if name in held]
        numbers = [cohort.seen(name) for name in held if name not in terms.labels]
        moments = [f"{own.mean():.9g} {own.std():.9g}" for own in numbers if _LEARNT.search(term)]
        found[term] = _Meaning(tuple(references), tuple(moments))
    return found


def _row_name(term: str, head: str, meanings: dict[str, dict[str, _Meaning]]) -> str:
    own = meanings[head][term]
    every = {other: theirs[term] for other, theirs in meanings.items() if term in theirs}
    name = term
    if own.references and any(other.references != own.references for other in every.values()):
        name += f" against {', '.join(own.references)}"
    if any(other.learnt_from != own.learnt_from for other in every.values()):
        name += f", as coded in {next(other for other in every if every[other] == own)}"
    return name


def _ratio_with_limits(row: pd.Series) -> str:
    """Two places, or as many more as tell the limits apart."""
    ratio, lower, upper = row
    if not 1e-3 < lower <= upper < 1e4:
        return f"{ratio:.3g} ({lower:.3g} to {upper:.3g})"
    places = int(np.clip(1 - np.floor(np.log10(min(upper - lower, lower) + 1e-12)), 2, 8))
    return f"{ratio:.{places}f} ({lower:.{places}f} to {upper:.{places}f})"
