"""A paper's first and second tables: the cohort, and several fits side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Mask
from jaxlbs.common.wording import named, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.strata import by_column
from jaxlbs.reporting import formats, markup
from jaxlbs.reporting.text import ratio_name
from jaxlbs.state import FitState
from jaxlbs.storage.files import Destination, deliver

_MOST_GROUPS = 12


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
    subject = np.arange(len(cohort.x)) if cohort.subject is None else cohort.subject
    spans = pd.Series(cohort.time).groupby(subject)
    first = spans.idxmin().to_numpy()
    last = spans.idxmax().to_numpy()
    columns = _recorded(cohort, options.strata_columns).iloc[first].reset_index(drop=True)
    entry = np.zeros(len(subject)) if cohort.entry is None else cohort.entry
    cause = (cohort.event * 1 if cohort.cause is None else cohort.cause)[last]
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


def side_by_side(fits: Mapping[str, tuple[FitState, pd.DataFrame]], level: float) -> PaperTable:
    """From each fit's record and its table of coefficients."""
    cells = {}
    notes = {}
    for label, (state, table) in fits.items():
        limits = table[["ratio", "ratio_lower", "ratio_upper"]]
        cells[label] = limits.apply(_ratio_with_limits, axis=1) if len(table) else pd.Series()
        notes[label] = {
            "Shown": f"{ratio_name(state.options.r)} ({100 * level:g}% interval)",
            "Subjects": f"{state.cohort.subjects:,}",
            "Events": f"{state.cohort.event.sum():,}",
        }
    table = pd.concat([pd.concat(cells, axis=1, sort=False), pd.DataFrame(notes)])
    return PaperTable(table.fillna("").rename_axis("term"))


def _ratio_with_limits(row: pd.Series) -> str:
    """Two places, or as many more as tell the limits apart."""
    ratio, lower, upper = row
    if not 1e-3 < lower <= upper < 1e4:
        return f"{ratio:.3g} ({lower:.3g} to {upper:.3g})"
    places = int(np.clip(1 - np.floor(np.log10(min(upper - lower, lower) + 1e-12)), 2, 8))
    return f"{ratio:.{places}f} ({lower:.{places}f} to {upper:.{places}f})"
