"""`fit`: the way in, for Python and for the command line."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.core.simulation_extrapolation import ZETAS
from jaxlbs.errors import DataError, FitWarning
from jaxlbs.execution.precision import default_dtype
from jaxlbs.execution.pseudo_data import needs_rebuilding
from jaxlbs.inputs.cohort import Cohort, Sampling
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import (
    Correction,
    Estimator,
    Extrapolant,
    Model,
    Options,
    Precision,
    Variance,
    levels,
    model_parameter,
)
from jaxlbs.results.analysis import analyse
from jaxlbs.results.fit import Fit, assemble

_DRAWS = 500


def fit(
    data: Any,
    covariates: str | Sequence[str],
    *,
    time: str,
    event: str | None = None,
    entry: str | None = None,
    model: Model | float = "ph",
    sampling: Sampling | None = None,
    estimator: Estimator | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    error_var: Mapping[str, float] | None = None,
    error_cov: Any = None,
    reliability: Mapping[str, float] | None = None,
    repeats: Mapping[str, Sequence[str]] | None = None,
    error_sd: Mapping[str, str] | None = None,
    validation: Mapping[str, str] | None = None,
    validation_data: Any = None,
    misclassification: Mapping[str, Any] | None = None,
    correction: Correction = "simex",
    draws: int | None = None,
    zetas: Sequence[float] = ZETAS,
    extrapolant: Extrapolant = "quadratic",
    seed: int = 0,
    noise: ArrayLike | None = None,
    variance: Variance = "sandwich",
    resamples: int = 200,
    event_value: Any = None,
    onset: str | None = None,
    date_order: str | None = None,
    time_from_entry: bool = False,
    origin: float | None = None,
    read: Mapping[str, Any] | None = None,
    dtype: Precision | None = None,
    memory: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit ``H(T) = -x'β + ε`` to a cohort, correcting for any measurement error that is stated.

    Args:
        data: A pandas or polars frame, a dict of arrays, or the path of a file.
        covariates: The right side of a formula, or a list of column names.
        time: The column of exit times, counted from the initiating event.
        event: The column that says whether the exit is an event. Without it, all are.
        entry: The column of entry times, counted from the initiating event.
        model: ``"ph"``, ``"po"``, or any r ≥ 0 in Λ(s) = log(1 + r·exp(s)) / r.
        sampling: ``"length-biased"`` (the default with ``entry``), ``"left-truncated"`` or
            ``"right-censored"`` (the default without).
        estimator: For length-biased sampling: ``"weighted"`` (the default), ``"composite"``, or
            the biased ``"as-printed"``.
        weights: The column of sampling weights.
        cluster: The column that groups dependent rows.
        strata: The column whose values each have their own H.
        error_var: Error variances, by variable.
        error_cov: The error covariance, as a labelled matrix.
        reliability: The share of each variable's variance that is not error.
        repeats: For each new variable, the columns that measure it repeatedly.
        error_sd: For each variable, the column of each row's error standard deviation.
        validation: For each variable, the column of its true values where they are known.
        validation_data: An external sample that holds those pairs of columns.
        misclassification: For each category, the labelled matrix of P(recorded row | true column).
        correction: ``"simex"``, or under PH ``"conditional-score"``.
        draws: SIMEX draws at each level: 500, or as many as ``noise`` holds.
        zetas: The levels of added error. The level 0 is always included.
        extrapolant: ``"linear"``, ``"quadratic"``, ``"cubic"``, ``"rational"``, ``"auto"``, or a
            JAX function from (zetas, one coefficient's values) to the value at -1.
        seed: Fixes the draws and the resamples.
        noise: Your own pseudo-errors, (draws, rows, error-prone variables), already scaled.
        variance: ``"sandwich"``, ``"small-sample"``, ``"jackknife"`` or ``"bootstrap"``.
        resamples: The number of bootstrap resamples.
        event_value: The value of ``event`` that marks an event, where that is not clear.
        onset: The column of onset dates. ``time`` and ``entry`` are then dates too.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates cannot tell.
        time_from_entry: Whether ``time`` is follow-up counted from entry.
        origin: A new time origin, subtracted from every time.
        read: Options for reading a file, such as its sheet or encoding.
        dtype: ``"float64"`` (the default, except on a TPU) or ``"float32"``.
        memory: The memory budget in GB. By default, half of the device's.
        progress: Whether to show a bar. By default, for long work in a terminal or notebook.

    Raises:
        DataError: The data or the options cannot be used.
        ConvergenceError: The equations have no finite root.

    Example:
        >>> import jaxlbs
        >>> cohort = jaxlbs.simulate(200, seed=1)
        >>> fit = jaxlbs.fit(cohort, "x1 + x2", time="time", event="event", entry="entry")
        >>> list(fit.coef.index)
        ['x1', 'x2']
    """
    settings = {name: value for name, value in locals().items() if name != "data"}
    if draws is None:
        draws = _DRAWS if noise is None else (np.shape(noise) or (1,))[0]
    options = Options(
        r=model_parameter(model),
        estimator=estimator,
        correction=correction,
        draws=draws,
        zetas=levels(zetas),
        extrapolant=extrapolant,
        seed=seed,
        variance=variance,
        resamples=resamples,
        dtype=default_dtype() if dtype is None else getattr(dtype, "__name__", str(dtype)),  # type: ignore[arg-type]
        memory=memory,
        progress=progress,
    )
    for_input = settings.keys() - vars(options).keys() - {"model"}
    cohort = prepare(data, **{name: settings[name] for name in for_input})
    _check_combination(cohort, options)
    paths = (source for source in (data, validation_data) if isinstance(source, str | os.PathLike))
    settings["files"] = [p if p == "-" else os.path.abspath(os.path.expanduser(p)) for p in paths]
    result = assemble(*analyse(cohort, options), settings)
    for doubt in result.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return result


def _check_combination(cohort: Cohort, options: Options) -> None:
    """Options that the cohort rules out are refused, never ignored."""
    noise = cohort.additive.noise if cohort.additive else None
    conditional = options.correction == "conditional-score"
    if options.estimator is not None and cohort.sampling != "length-biased":
        raise DataError(
            f"`estimator` applies to length-biased sampling only, and this is {cohort.sampling}. "
            "Leave it out, or change `sampling`."
        )
    if options.estimator in ("composite", "as-printed") and cohort.entry is None:
        raise DataError(f"The {options.estimator} estimator needs `entry`. Use 'weighted'.")
    if not (cohort.additive or cohort.misclassified) and (
        conditional or options.variance == "jackknife"
    ):
        asked = "correction 'conditional-score'" if conditional else "variance 'jackknife'"
        raise DataError(f"The {asked} needs a measurement error: state one, as in `error_var`.")
    if conditional and (needs_rebuilding(cohort) or noise is not None):
        raise DataError(
            "The conditional score takes no `noise`, no misclassification, and no error-prone "
            "variable inside a transform or an interaction. Use correction 'simex'."
        )
    if noise is not None and len(noise) != options.draws:
        raise DataError(
            f"`noise` holds {len(noise)} draws but `draws` is {options.draws}. Leave `draws` out."
        )
