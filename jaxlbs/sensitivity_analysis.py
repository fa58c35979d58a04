"""Corrected estimates over a grid of error sizes."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxlbs import corrections
from jaxlbs.common import progress
from jaxlbs.common.wording import named, option, show
from jaxlbs.diagnostics.warnings import with_warnings
from jaxlbs.errors import ConvergenceError, DataError, held_warnings, warn
from jaxlbs.fitting import fit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.additive import resized
from jaxlbs.inputs.measurement.stated import stated_errors
from jaxlbs.options import Options
from jaxlbs.reporting import markup
from jaxlbs.reporting.figures import drawing
from jaxlbs.reporting.tables import frame_text
from jaxlbs.result import Fit
from jaxlbs.state import FitState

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
        warnings: Every warning, with the sizes at which it arose.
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


def sensitivity(
    data: Any,
    covariates: str | Sequence[str],
    *,
    error_var: Mapping[str, ArrayLike] | None = None,
    reliability: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> Sensitivity:
    """`jaxlbs.fit` at every combination of error sizes, reading the data once.

    Every size uses the same draws, so the estimates change smoothly along the grid.

    Args:
        error_var: For each variable, a list of error variances, or one that is held fixed.
        reliability: The same, as reliabilities.
        options: Any other options of `jaxlbs.fit`, except ``noise`` and ``checkpoint``.

    Raises:
        DataError: As `jaxlbs.fit` does, or if a size exceeds what the data admit.

    Example:
        >>> import jaxlbs
        >>> grid = jaxlbs.sensitivity(
        ...     jaxlbs.simulate(200), "w1 + w2", time="time", event="event", entry="entry",
        ...     error_var={"w1": [0, 0.25, 0.5], "w2": 0.5}, draws=50,
        ... )
        >>> len(grid.table())
        6
    """
    if options.get("noise") is not None:
        raise DataError("`noise` is scaled to one error size, so it cannot serve a grid of them.")
    if options.get("checkpoint") is not None:
        raise DataError("`checkpoint` holds one fit, so it cannot serve a grid. Fit each size.")
    grid: dict[str, list[float]] = {}
    for way, given in {"error_var": error_var, "reliability": reliability}.items():
        if given is None:
            continue
        if not hasattr(given, "items"):
            raise DataError(f'`{way}` must name its variables, as in {{"bmi": [0.7, 0.8, 0.9]}}.')
        options[way] = {}
        for name, listed in given.items():
            sizes = _checked_sizes(way, name, listed)
            # The other sizes are multiples of the least positive error, which is fitted first.
            amounts = {_amount(way, size): size for size in sizes}
            options[way][name] = amounts[min(filter(None, amounts), default=0)]
            if len(sizes) > 1:
                grid[name] = sizes
    if not grid:
        raise DataError(
            "A sensitivity analysis needs two or more sizes for some variable, as in "
            'error_var={"bmi": [0, 2, 4]} or reliability={"bmi": [0.7, 0.8, 0.9]}.'
        )
    with held_warnings():  # each is given below, with its size
        first = fit(data, covariates, **options)
    warn(*first.naive.warnings)
    return over_grid(first, grid)


def _checked_sizes(way: str, name: str, sizes: Any) -> list[float]:
    """A variable's error variances or reliabilities, in order and each once."""
    listed = list(sizes) if pd.api.types.is_list_like(sizes) or np.ndim(sizes) else [sizes]
    if not listed:
        raise DataError(f"{option(way)} for {show(name)} lists no sizes. Give one or more.")
    return sorted({stated_errors(**{way: {name: size}})[0].value for size in listed})


def _amount(way: str, size: float) -> float:
    """A number that the error variance is proportional to."""
    return size if way == "error_var" else 1 - size


def over_grid(first: Fit, grid: Mapping[str, Any]) -> Sensitivity:
    """``first`` again at every combination of sizes, given in the way that it stated each error."""
    state = first._state
    naive = first.naive._state
    cohort = state.cohort
    stated: dict[str, tuple[str, float]] = {
        name: (way, size)
        for way in WAYS
        for name, size in (getattr(state.options, way) or {}).items()
    }
    if not stated or cohort.additive is None:
        raise DataError(
            f"A sensitivity analysis varies an error stated by {option('error_var')} or "
            f"{option('reliability')}. State one."
        )
    names = [named(name, stated, "resizable variable") for name in grid]
    axes = {
        f"{WAYS[stated[name][0]]} of {name}": _checked_sizes(stated[name][0], name, sizes)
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
            cohorts[point] = _with_sizes(state, stated, sizes)
        except DataError as error:
            raise DataError(f"The grid cannot hold {_describe(axes, point)}. {error}") from None

    fits: dict[tuple[float, ...], Fit] = {}
    messages = list(naive.warnings)
    with progress.counting("Sensitivity", len(cohorts), state.options.progress) as advance:
        for point, changed in cohorts.items():
            try:
                if point == tuple(stated[name][1] for name in names):
                    fits[point] = first
                else:
                    fits[point] = Fit(with_warnings(corrections.fit(*changed)))
                new = [message for message in fits[point].warnings if message not in naive.warnings]
            except (ConvergenceError, DataError) as error:
                new = [f"There is no estimate. {error}"]
            messages += [f"At {_describe(axes, point)}: {message}" for message in new]
            advance(1)
    warn(*messages[len(naive.warnings) :])
    first_term = cohort.terms.names[min(cohort.terms.uses[names[0]])]
    return Sensitivity(fits, tuple(messages), axes, first, first_term)


def _with_sizes(
    state: FitState, stated: Mapping[str, tuple[str, float]], sizes: Mapping[str, float]
) -> tuple[Cohort, Options]:
    cohort = state.cohort
    options = state.options
    assert cohort.additive is not None
    multiples = dict.fromkeys(cohort.additive.variables, 1.0)
    for name, size in sizes.items():
        way, was = stated[name]
        if size != was:
            if _amount(way, was) == 0:
                raise DataError(f"The fit states no error for {show(name)}. State a positive one.")
            multiples[name] = _amount(way, size) / _amount(way, was)
        options = dataclasses.replace(options, **{way: getattr(options, way) | {name: size}})
    return resized(cohort, np.array(list(multiples.values()))), options


def _describe(axes: Iterable[str], point: tuple[float, ...]) -> str:
    return ", ".join(f"{axis} = {size:g}" for axis, size in zip(axes, point, strict=True))
