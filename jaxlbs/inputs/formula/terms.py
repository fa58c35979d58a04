"""The terms of a model: built once from the cohort, and again for perturbed or new variables."""

import re
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.formula.parsing import PLACEHOLDER, ParsedFormula
from jaxlbs.inputs.table import Table
from jaxlbs.wording import listing, matches, show, suggestion

_CONTEXT = {"sqrt": np.sqrt}
_WARNING_FILTERS = threading.RLock()
"""They are global: two threads that each set and restore them could leave them set."""


@dataclass(frozen=True)
class Terms:
    """The columns of a design matrix, and how to build them.

    Attributes:
        names: One name for each column.
        groups: The columns of each term of the formula, such as "C(celltype)".
        uses: For each variable, the columns that depend on it.
        labels: The categories of each categorical variable.
        spec: formulaic's record of the coding; None where the columns are the variables.
    """

    names: tuple[str, ...]
    groups: Mapping[str, tuple[int, ...]]
    uses: Mapping[str, tuple[int, ...]]
    labels: Mapping[str, tuple[Hashable, ...]]
    parsed: ParsedFormula
    spec: Any = None

    def rebuild(self, variables: pd.DataFrame) -> Floats:
        """The terms of clean variables, with the fit's own coding. No row is dropped."""
        x = self.evaluate(variables)
        if not np.isfinite(x).all():
            row, column = np.argwhere(~np.isfinite(x))[0]
            raise DataError(
                f"The term {show(self.names[column])} is not finite at "
                f"{self._inputs_at(variables, row, column)}. If pseudo-errors took it there, "
                "transform the column first, and state the error on that scale."
            )
        return x

    def evaluate(self, variables: pd.DataFrame) -> Floats:
        """As ``rebuild``, but a term may come out infinite or NaN."""
        if self.spec is None:
            return np.column_stack([variables[name].to_numpy(np.float64) for name in self.names])
        with _quiet_formulaic(self.parsed):
            data = _placeholder_frame(self.parsed, variables, self.labels)
            matrix = self.spec.get_model_matrix(data, context=_CONTEXT)
            return np.ascontiguousarray(np.asarray(matrix, dtype=np.float64)[:, 1:])

    def check_finite(
        self, x: Floats, variables: pd.DataFrame, table: Table, rows: NDArray[np.intp]
    ) -> None:
        """Refuse terms that are not finite, naming their ``rows`` in the user's table."""
        if (bad := ~np.isfinite(x)).any():
            row, column = np.argwhere(bad)[0]
            raise DataError(
                f"The term {show(self.names[column])} is not finite in "
                f"{table.where(rows[bad[:, column]])}, as at "
                f"{self._inputs_at(variables, row, column)}. Correct such rows, or choose "
                "another transform."
            )

    def _inputs_at(self, variables: pd.DataFrame, row: int, column: int) -> str:
        """'sbp = -2', for the variables behind one cell of the design matrix."""
        names = [name for name, columns in self.uses.items() if column in columns]
        return ", ".join(f"{name} = {show(variables[name].iloc[row])}" for name in names)

    def column_of_variable(self, name: str) -> int | None:
        """The column that is this variable itself, if no other column depends on it."""
        columns = self.uses[name]
        return columns[0] if len(columns) == 1 and self.groups.get(name) == columns else None

    def columns_of(self, name: str) -> list[int]:
        """The columns for the name of a column, or of a term such as "C(celltype)"."""
        known = {**self.groups, **{column: (i,) for i, column in enumerate(self.names)}}
        for variable in self.parsed.declared:
            alone = [term for term in self.groups if term.startswith(f"C({variable}")]
            for term in alone:
                if re.fullmatch(rf"C\({re.escape(variable)}(,[^:]*)?\)", term):
                    known.setdefault(variable, self.groups[term])
                    known.setdefault(f"C({variable})", self.groups[term])
        names = list(known)
        found = matches(name, names) or matches(_bare(str(name)), [_bare(n) for n in names])
        if len(found) != 1:
            raise DataError(f"There is no term {show(name)}. {suggestion(name, names, 'terms')}")
        return list(known[names[found[0]]])


def build_terms(parsed: ParsedFormula, variables: pd.DataFrame) -> tuple[Terms, Floats]:
    """Learn the coding from the cohort's variables. The matrix may hold non-finite values."""
    labels = {}
    for name, dtype in zip(variables.columns, variables.dtypes, strict=True):
        if isinstance(dtype, pd.CategoricalDtype):
            labels[name] = tuple(dtype.categories.tolist())
        elif name in parsed.declared:
            found = np.unique(variables[name].to_numpy())
            whole = (found == found.round()).all() and np.abs(found).max() < 2**53
            labels[name] = tuple((found.astype(np.int64) if whole else found).tolist())
    for name, known in labels.items():
        _check_size(len(known) - 1, len(variables))
        if len(known) == 1:
            raise DataError(
                f"Column {show(name)} is constant: every row used is {show(known[0])}. "
                "Remove it from the covariates."
            )
    if parsed.is_plain and not labels:
        _check_size(len(parsed.variables), len(variables))
        own = {name: (i,) for i, name in enumerate(parsed.variables)}
        terms = Terms(tuple(own), own, own, labels, parsed)
        return terms, terms.evaluate(variables)
    terms = _from_formula(parsed, variables, labels)
    x = terms.evaluate(variables)
    _check_row_by_row(terms, variables, x)
    return terms, x


def _check_size(columns: int, rows: int) -> None:
    cure = "Is an identifier or a measurement coded as categories?"
    limits.check_limit(columns, limits.MAX_TERMS, "terms", cure)
    limits.check_limit(columns * rows, limits.MAX_CELLS, "cells (rows times terms)", cure)


def _from_formula(
    parsed: ParsedFormula, variables: pd.DataFrame, labels: Mapping[str, tuple[Hashable, ...]]
) -> Terms:
    with _quiet_formulaic(parsed):
        from formulaic import Formula

        # H holds the intercept, so categories are always coded against a reference.
        whole: Any = Formula(" + ".join(parsed.pieces) + " + 1", _ordering="none")
        ordered = sorted(whole, key=lambda term: term.degree)
        widths = [
            np.prod([max(len(labels.get(name, ())) - 1, 1) for name in _inputs(parsed, term)])
            for term in ordered[1:]
        ]
        _check_size(int(np.sum(widths, dtype=float)), len(variables))
        data = _placeholder_frame(parsed, variables, labels)
        spec = (
            Formula(ordered)
            .get_model_matrix(data, context=_CONTEXT, na_action="ignore", output="numpy")
            .model_spec
        )
    names = tuple(parsed.restore(name) for name in spec.column_names[1:])
    if not names:
        raise DataError("The formula has no terms. Name at least one covariate.")
    _check_size(len(names), len(variables))
    groups = {}
    uses: dict[str, tuple[int, ...]] = dict.fromkeys(parsed.variables, ())
    for term, positions in list(spec.term_indices.items())[1:]:
        columns = groups[parsed.restore(str(term))] = tuple(i - 1 for i in positions)
        for name in _inputs(parsed, term):
            uses[name] += columns
    if unused := [name for name, columns in uses.items() if not columns]:
        raise DataError(
            f"The formula names {listing(unused)} but keeps no term of it, as '-' removes a term. "
            "Write I(a - b) for a difference."
        )
    return Terms(names, groups, uses, labels, parsed, spec)


def _inputs(parsed: ParsedFormula, term: object) -> set[str]:
    return {parsed.variables[int(number)] for number in PLACEHOLDER.findall(str(term))}


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term).replace('"', "'").replace("^", "**")


def _placeholder_frame(
    parsed: ParsedFormula, variables: pd.DataFrame, labels: Mapping[str, tuple[Hashable, ...]]
) -> pd.DataFrame:
    columns = {}
    for i, name in enumerate(parsed.variables):
        column = variables[name]
        if name not in labels:
            values = column.to_numpy(np.float64)
        else:
            known = pd.Index(labels[name], tupleize_cols=False)
            codes = known.get_indexer(column)
            if (codes < 0).any():
                raise DataError(
                    f"Column {show(name)} has the category {show(column.iloc[codes.argmin()])}, "
                    f"which the fit has not seen. It knows {listing(known, 10)}."
                )
            # Numbers in C() stay numbers, as another term may compute with them.
            numeric = name in parsed.declared and known.dtype.kind in "if"
            in_order = numeric and known.is_monotonic_increasing
            values = (
                known.to_numpy()[codes] if in_order else pd.Categorical.from_codes(codes, known)
            )
        columns[f"_jaxlbs{i}_"] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(variables)), copy=False)


@contextmanager
def _quiet_formulaic(parsed: ParsedFormula) -> Iterator[None]:
    """Keep formulaic's and NumPy's warnings from the user, and put its errors in our words."""
    try:
        with _WARNING_FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
            from formulaic.errors import DataMismatchWarning

            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = parsed.restore(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")[0])
        if "bound" in reason and "bs(" in reason:
            reason += (
                " A spline is undefined beyond the data, where pseudo-errors and new values may "
                "fall. Write bs(..., extrapolation='extend'), or use cr(...)."
            )
        formula = parsed.restore(" + ".join(parsed.pieces))
        raise DataError(f"The formula {formula!r} cannot be evaluated. {reason}") from None


def _check_row_by_row(terms: Terms, variables: pd.DataFrame, x: Floats) -> None:
    """Refuse a term like x - x.mean(), which would mean something else on other rows."""
    if terms.parsed.is_plain or not np.isfinite(x).all():
        return
    some = np.arange(len(x))[:: max(2, len(x) // 50)][::-1]
    size = np.abs(x).max(axis=0)
    for rows in (np.concatenate([some, np.zeros(3 * len(some), int)]), np.array([0, 0])):
        moved = ~(np.abs(terms.evaluate(variables.iloc[rows]) - x[rows]) <= 1e-8 * size).all(axis=0)
        if moved.any():
            raise DataError(
                f"The term {show(terms.names[moved.argmax()])} depends on other rows than its "
                "own, so it cannot be rebuilt for new values. Use center() or scale(), or "
                "compute the column first."
            )
