"""Corrected estimates over a grid of error sizes."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlbs.errors import ConvergenceError, DataError, FitWarning
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.error_options import stated_errors
from jaxlbs.inputs.wording import option, show
from jaxlbs.results.analysis import analyse
from jaxlbs.results.error_size.resizing import resized
from jaxlbs.results.fit import Fit, assemble
from jaxlbs.results.names import named
from jaxlbs.results.presentation import drawing, markup
from jaxlbs.results.presentation.tables import frame_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WAYS = {"error_var": "error variance", "reliability": "reliability"}
MAX_SIZES = 1_000
_COLUMNS = ["coef", "se", "lower", "upper", "p_value"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Corrected fits over a grid of error sizes, as `jaxlbs.sensitivity` returns them.

    Attributes:
        fits: The fit at each size that has a root. A key holds one size for each variable varied.
        warnings: Every doubt, with the sizes at which it arose.
    """

    fits: Mapping[tuple[float, ...], Fit]
    warnings: tuple[str, ...]
    _grid: Mapping[str, list[float]]  # by the name of the axis
    _stated: Fit
    _first_term: str

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """`Fit.table` at each size, indexed by the sizes and the term; NaN where no root is."""
        unsolved = self._stated.table(level) * np.nan
        tables = {
            point: self.fits[point].table(level) if point in self.fits else unsolved
            for point in itertools.product(*self._grid.values())
        }
        return pd.concat(tables, names=list(self._grid))

    def plot(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """One term's estimate and interval against the first size; a line for each other size.

        Args:
            term: By default the first that holds the first variable varied.
        """
        term = self._first_term if term is None else named(term, self._stated.coef.index, "term")
        first, *others = self._grid
        rows = self.table(level).xs(term, level="term")
        ax = drawing.axes(ax)
        for rest in itertools.product(*(self._grid[name] for name in others)):
            part = rows.xs(rest, level=others) if others else rows
            sizes = part.index.get_level_values(first)
            label = _describe(others, rest) or f"corrected, with {100 * level:g}% interval"
            (line,) = ax.plot(sizes, part["coef"].to_numpy(), "o-", label=drawing.plain(label))
            drawing.shade(ax, sizes, part, line)
        ax.axhline(self._stated.naive.coef[term], color="0.3", linestyle="--", label="naive")
        if (rows["lower"] <= 0).any() and (rows["upper"] >= 0).any():
            ax.axhline(0, **drawing.GUIDE)
        return drawing.finish(ax, first, f"coefficient of {term}")

    def __repr__(self) -> str:
        return "\nWarning: ".join([frame_text(self.table()[_COLUMNS]), *self.warnings])

    def _repr_html_(self) -> str:
        return markup.table(self.table()[_COLUMNS]) + markup.warnings(self.warnings)


def checked_sizes(way: str, name: str, sizes: Any) -> list[float]:
    """A variable's error variances or reliabilities, in order and each once."""
    listed = list(sizes) if pd.api.types.is_list_like(sizes) or np.ndim(sizes) else [sizes]
    if not listed:
        raise DataError(f"{option(way)} for {show(name)} lists no sizes. Give one or more.")
    return sorted({stated_errors(**{way: {name: size}})[0].value for size in listed})


def amount(way: str, size: float) -> float:
    """A number that the error variance is proportional to."""
    return size if way == "error_var" else 1 - size


def over_grid(fit: Fit, grid: Mapping[str, Any]) -> Sensitivity:
    """``fit`` again at every combination of sizes, given in the way that it stated each error."""
    cohort = fit._analysis.cohort
    stated: dict[str, tuple[str, float]] = {
        name: (way, size)
        for way in WAYS
        for name, size in cohort.settings.get(way, {}).items()  # type: ignore[attr-defined]
    }
    if not stated or cohort.additive is None:
        raise DataError(
            f"A sensitivity analysis varies an error stated by {option('error_var')} or "
            f"{option('reliability')}. State one."
        )
    names = [named(name, stated, "resizable variable") for name in grid]
    axes = {
        f"{WAYS[stated[name][0]]} of {name}": checked_sizes(stated[name][0], name, sizes)
        for name, sizes in zip(names, grid.values(), strict=True)
    }
    if len(axes) < len(names) or math.prod(map(len, axes.values())) > MAX_SIZES:
        raise DataError(
            f"The grid must name each variable once, and have at most {MAX_SIZES:,} combinations "
            "of sizes, since each is a whole fit."
        )

    cohorts = {}
    for point in itertools.product(*axes.values()):
        sizes = dict(zip(names, point, strict=True))
        try:
            cohorts[point] = _with_sizes(cohort, stated, sizes)
        except DataError as error:
            raise DataError(f"The grid cannot hold {_describe(axes, point)}. {error}") from None

    fits: dict[tuple[float, ...], Fit] = {}
    doubts = list(fit.naive.warnings)
    for point, changed in cohorts.items():
        try:
            if point == tuple(stated[name][1] for name in names):
                fits[point] = fit
            else:
                fits[point] = assemble(*analyse(changed, fit._analysis.options), fit._settings)
            new = [doubt for doubt in fits[point].warnings if doubt not in fit.naive.warnings]
        except ConvergenceError as error:
            new = [f"There is no estimate. {error}"]
        doubts += [f"At {_describe(axes, point)}: {doubt}" for doubt in new]
    for doubt in doubts[len(fit.naive.warnings) :]:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    first_term = cohort.terms.names[min(cohort.terms.uses[names[0]])]
    return Sensitivity(fits, tuple(doubts), axes, fit, first_term)


def _with_sizes(
    cohort: Cohort, stated: Mapping[str, tuple[str, float]], sizes: Mapping[str, float]
) -> Cohort:
    assert cohort.additive is not None
    multiples, settings = dict.fromkeys(cohort.additive.variables, 1.0), dict(cohort.settings)
    for name, size in sizes.items():
        way, was = stated[name]
        if size != was:
            if amount(way, was) == 0:
                raise DataError(f"The fit states no error for {show(name)}. State a positive one.")
            multiples[name] = amount(way, size) / amount(way, was)
        settings[way] = {**settings[way], name: size}  # type: ignore[dict-item]
    changed = resized(cohort, np.array(list(multiples.values())))
    return dataclasses.replace(changed, settings=settings)


def _describe(axes: Iterable[str], point: tuple[float, ...]) -> str:
    return ", ".join(f"{axis} = {size:g}" for axis, size in zip(axes, point, strict=True))
