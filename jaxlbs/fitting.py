"""`fit` and `load`: the ways in, for Python and for the command line."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from jaxlbs import corrections
from jaxlbs.common import progress
from jaxlbs.diagnostics.warnings import with_warnings
from jaxlbs.errors import warn
from jaxlbs.execution.machine import cores_are_scarce, one_blas_thread
from jaxlbs.execution.precision import default_dtype
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options
from jaxlbs.result import Fit
from jaxlbs.storage import fits
from jaxlbs.storage.files import Destination

Fields = ParamSpec("Fields")


def _takes(
    record: Callable[Fields, Options],
) -> Callable[..., Callable[Concatenate[Any, Fields], Fit]]:
    """Let a function of the data and the record be called with the record's fields."""

    def decorate(function: Callable[[Any, Options], Fit]) -> Any:
        @functools.wraps(function)
        def call(data: Any, *arguments: Any, **named: Any) -> Fit:
            return function(data, record(*arguments, **named))

        own = inspect.signature(function)
        fields = inspect.signature(record).parameters.values()
        vars(call)["__signature__"] = own.replace(parameters=[own.parameters["data"], *fields])
        return call

    return decorate


@_takes(Options)
def fit(data: Any, options: Options) -> Fit:
    """Fit ``H(T) = -x'β + ε`` to a cohort, correcting for any measurement error that is stated.

    Args:
        data: A pandas or polars frame, a dict of arrays, or the path of a file.
        covariates: The right side of a formula, or a list of column names. With none, the fit is
            the population's survival curve.
        time: The column of exit times, counted from the initiating event. Of a list of columns, the
            first that is filled in gives the exit.
        event: The column that says whether the exit is an event. Without it, all are; or with a
            list for ``time``, the rows that have its first column filled in.
        entry: The column of entry times, counted from the initiating event.
        model: ``"ph"``, ``"po"``, or any r ≥ 0 in Λ(s) = log(1 + r·exp(s)) / r.
        sampling: ``"left-truncated"`` (the default with ``entry``), ``"length-biased"`` or
            ``"right-censored"`` (the default without).
        estimator: For length-biased sampling, which it implies: ``"composite"`` (the default with
            ``entry``), the paper's ``"weighted"``, or the biased ``"as-printed"``.
        weights: The column of sampling weights.
        cluster: The column that groups dependent rows.
        strata: The column, or a list of them, whose values each have their own H.
        subject: The column that says whose row it is. Each row then runs from ``entry`` to
            ``time``, and covariates may change from one to the next.
        offset: A column that is added to x'β, with no coefficient.
        frequency: The column that says how many rows each stands for.
        ties: ``"efron"``, the default under PH without length bias, or ``"breslow"``. Without
            covariates the curve is Kaplan and Meier's, unless a rule is named.
        periods: For each term named, the times at which its coefficient may change.
        visits: A frame or a file with a row for each visit. ``data`` then has one for each
            ``subject``. A variable of the formula that is in the visits alone is a marker, whose
            error is found from its readings unless it is stated.
        visit_time: The column of their times or dates, counted as ``time`` is.
        path: How each variable of the visits moves: along a ``"line"`` of the subject's own (the
            default); not at all, ``"level"``; or ``"last"``, if it is exact and carried forward.
        event_after: The column of times after which each event is known to lie. It is no later
            than ``time``. It is not read for a censored row.
        death: With ``event_after``, the columns of the end of follow-up for death and of its flag.
            The causes ``"death"`` and ``"death after"`` are then in `Fit.causes`.
        missing: ``"drop"`` leaves out rows with blank covariates. ``"model"`` keeps them, by the
            likelihood, which takes them to be missing at random. ``"auto"`` drops rows only while
            they hold under 5% of the rows and of the events; beyond that it models them, or stops.
        error_var: Error variances, by variable, or on a scale of the formula's such as ``log(x)``.
        error_var_se: The standard errors of those variances, where another study estimated them.
        error_cov: The error covariance, as a labelled matrix.
        reliability: The share of each variable's variance that is not error.
        repeats: For each new variable, the columns that measure it repeatedly.
        error_sd: For each variable, its error's standard deviation, or the column of each row's.
        validation: For each variable or category, the column of its true values where known.
        validation_data: An external sample that holds those pairs of columns, or ``repeats``
            that the cohort lacks.
        misclassification: For each category, the labelled matrix of P(recorded row | true column).
        error_model: ``"classical"``, W = X + e; ``"linear"``, W = a + bX + c'Z + e, which needs
            ``validation``; or ``"berkson"``, X = W + e. Or a dict of them, by variable.
        correction: ``"likelihood-simex"``, ``"likelihood"``, ``"simex"``, ``"calibration"``, or
            under PH ``"conditional-score"``. ``"auto"`` is the first of those that suits the cohort
            and the other options; but with it, a setting of SIMEX asks for ``"simex"``.
        calibration_predictors: A formula or a list of columns that help calibration to predict
            the true values, and are not in the survival model.
        draws: SIMEX draws at each ζ: 500, or as many as ``noise`` holds. Over the likelihood, as
            many as bring the Monte Carlo error under a tenth of a standard error.
        zetas: The amounts of added error: by default up to 2, in steps of 0.25; over the
            likelihood, 1 alone. The amount 0 is always included.
        extrapolant: ``"linear"``, ``"quadratic"``, ``"cubic"``, ``"rational"``, ``"auto"``, or a
            JAX function from (zetas, one coefficient's values) to the value at -1. By default
            ``"auto"``, but the quadratic for a category, a spline or the jackknife. Over the
            likelihood, ``"auto"`` is the line.
        seed: Fixes the draws and the resamples.
        noise: Your own pseudo-errors, (draws, rows, error-prone variables), already scaled.
        variance: ``"adjusted"`` (the default), the plain ``"sandwich"``, ``"small-sample"``,
            ``"jackknife"`` or ``"bootstrap"``.
        resamples: The number of bootstrap resamples.
        event_value: The value of ``event`` that marks an event, where that is not clear.
        competing: The values of ``event`` that mark competing causes. Each cause gets a fit, in
            `Fit.causes`, and all other values are censored.
        onset: The column of onset dates. ``time`` and ``entry`` are then dates too.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates cannot tell.
        end_of_study: The date on which censored rows with a blank exit date leave. Without
            ``event``, a blank date is what marks a row as censored.
        time_from_entry: Whether ``time`` is follow-up counted from entry.
        time_unit: That into which dates and durations are turned: ``"days"`` (the default),
            ``"weeks"``, ``"months"`` or ``"years"``.
        origin: A new time origin, subtracted from every time.
        read: Options for reading a file, such as its sheet, encoding or missing values.
        dtype: ``"float64"`` (the default, except on a TPU) or ``"float32"``.
        memory: The memory budget in GB. By default, half of the device's.
        progress: Whether to show waits of over two seconds. By default, in a terminal or notebook.
        checkpoint: A file in which SIMEX keeps its work. The same call goes on from there.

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
    options = dataclasses.replace(options, dtype=options.dtype or default_dtype())
    wait = "Fitting. A first fit of its kind compiles its programs."
    with progress.timing(wait, options.progress), one_blas_thread(cores_are_scarce()):
        state = with_warnings(corrections.first_fit(*prepare(data, options)))
    warn(*state.warnings)
    return Fit(state)


def load(path: Destination) -> Fit:
    """The fit that `Fit.save` wrote, in this release or an earlier one. No code in it is run.

    Raises:
        DataError: The file is missing, damaged or from a newer format.
    """
    with progress.timing("Loading:", None):
        state = fits.load(path)
    warn(*state.warnings)
    return Fit(state)
