"""`sensitivity`: one call for the corrected estimates over a grid of error sizes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from jaxlbs.errors import DataError, FitWarning
from jaxlbs.fitting import fit
from jaxlbs.results.error_size.sensitivity import Sensitivity, amount, checked_sizes, over_grid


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
        options: Any other options of `jaxlbs.fit`, except ``noise``.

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
    grid: dict[str, list[float]] = {}
    for way, given in {"error_var": error_var, "reliability": reliability}.items():
        if given is None:
            continue
        if not hasattr(given, "items"):
            raise DataError(f'`{way}` must name its variables, as in {{"bmi": [0.7, 0.8, 0.9]}}.')
        options[way] = {}
        for name, listed in given.items():
            sizes = checked_sizes(way, name, listed)
            # The other sizes are multiples of the least positive error, which is fitted first.
            amounts = {amount(way, size): size for size in sizes}
            options[way][name] = amounts[min(filter(None, amounts), default=0)]
            if len(sizes) > 1:
                grid[name] = sizes
    if not grid:
        raise DataError(
            "A sensitivity analysis needs two or more sizes for some variable, as in "
            'error_var={"bmi": [0, 2, 4]} or reliability={"bmi": [0.7, 0.8, 0.9]}.'
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # each is given below, with its size
        first = fit(data, covariates, **options)
    for doubt in first.naive.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return over_grid(first, grid)
