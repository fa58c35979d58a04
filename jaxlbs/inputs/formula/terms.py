"""The terms of a model: built once from the cohort, and again for perturbed or new variables."""

import itertools
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.silence import filtered
from jaxlbs.common.wording import listing, matches, show, suggestion
from jaxlbs.errors import DataError
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.table import Table

_ROWS_AT_ONCE = 2**17  # formulaic holds several copies of what it makes
CONTEXT = {"sqrt": np.sqrt, "exp10": lambda x: 10.0**x}  # formulaic's own exp10 is x**10


class Periods(NamedTuple):
    """Follow-up in K periods, in each of which only some of the p columns count."""

    cuts: Floats  # (K - 1,), the times that end a period
    base: Indices  # (p,), the formula's column of which each is a copy
    active: Mask  # (K, p)
    names: tuple[str, ...]  # of the formula's columns
    origin: Floats  # (p,), the value from which each column counts


def spans(cuts: Iterable[float]) -> list[str]:
    """The names of the periods that these times end, and of the last."""
    edges = [f"{time:.10g}" for time in (0, *cuts)]
    return [*(f"({a}, {b}]" for a, b in itertools.pairwise(edges)), f"({edges[-1]}, inf)"]


@dataclass(frozen=True)
class Terms:
    """The columns of a design matrix, and how to build them.

    Attributes:
        names: One name for each column.
        groups: The columns of each term of the formula, such as "C(celltype)".
        uses: For each variable, the columns that depend on it.
        labels: The categories of each categorical variable.
        spec: formulaic's record of the coding; None where the columns are the variables.
        kept: Which of formulaic's columns these are. H holds the others.
        references: Each variable that is coded against one category, with that category.
        periods: None unless effects change with time. The terms are built as if all counted.
    """

    names: tuple[str, ...]
    groups: Mapping[str, tuple[int, ...]]
    uses: Mapping[str, tuple[int, ...]]
    labels: Mapping[str, tuple[Hashable, ...]]
    parsed: ParsedFormula
    spec: Any = None
    kept: tuple[int, ...] = ()
    references: tuple[tuple[str, Hashable], ...] = ()
    periods: Periods | None = None

    @property
    def active(self) -> Mask:
        """(K, p), the columns that count in each period; K is 1 without periods."""
        return self.periods.active if self.periods else np.ones((1, len(self.names)), bool)

    @property
    def cuts(self) -> Floats:
        return self.periods.cuts if self.periods else np.zeros(0)

    @property
    def base(self) -> Indices:
        """For each column, which of `plain_names` it is a period of."""
        return self.periods.base if self.periods else np.arange(len(self.names))

    @property
    def plain_names(self) -> tuple[str, ...]:
        return self.periods.names if self.periods else self.names

    def period_names(self, firsts: Indices) -> list[str]:
        """Such as '(90, 180]', for the stretches of time that begin with these periods."""
        return spans(self.cuts[firsts[1:] - 1])

    def rebuild(self, variables: pd.DataFrame, seen: pd.DataFrame | None = None) -> Floats:
        """The terms of clean variables, with the fit's own coding. For ``seen``, see `anywhere`."""
        x = self.evaluate(variables) if seen is None else self.anywhere(variables, seen)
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
        # Each column is kept in one piece, since NumPy is slow over narrow rows.
        if self.spec is None:
            columns = [variables[name].to_numpy(np.float64) for name in self.parsed.variables]
            x = np.array(columns).reshape(len(columns), len(variables)).T
        else:
            x = np.empty((len(variables), len(self.kept)), order="F")
            with quiet_formulaic(self.parsed):
                data = placeholder_frame(self.parsed, variables, self.labels)
                for first in range(0, len(x), _ROWS_AT_ONCE):
                    some = slice(first, first + _ROWS_AT_ONCE)
                    matrix = self.spec.get_model_matrix(data.iloc[some], context=CONTEXT)
                    x[some] = np.asarray(matrix, dtype=np.float64).T.take(self.kept, 0).T
        return x.take(self.periods.base, 1) - self.periods.origin if self.periods else x

    def anywhere(self, variables: pd.DataFrame, seen: pd.DataFrame) -> Floats:
        """As ``evaluate``, but a spline that ends with the values ``seen`` is flat beyond them."""
        try:
            return self.evaluate(variables)
        except DataError:
            inside = {str(k): variables[k].clip(own.min(), own.max()) for k, own in seen.items()}
            return self.evaluate(variables.assign(**inside))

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

    def curve_columns(self, name: str) -> list[int]:
        """The columns that depend on this variable and on no other."""
        others = {j for other, columns in self.uses.items() if other != name for j in columns}
        return sorted(set(self.uses[name]) - others)

    def bends(self, name: str) -> bool:
        """Whether a number has several columns of its own at once, as in a spline."""
        return name not in self.labels and self.active[0, self.curve_columns(name)].sum() > 1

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


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term).replace('"', "'").replace("^", "**")


def placeholder_frame(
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
def quiet_formulaic(parsed: ParsedFormula) -> Iterator[None]:
    """Keep formulaic's and NumPy's warnings from the user, and put its errors in our words."""
    try:
        with filtered("ignore"), np.errstate(all="ignore"):
            from formulaic.errors import DataMismatchWarning

            with filtered("error", DataMismatchWarning):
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
