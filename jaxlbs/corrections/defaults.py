"""What is done where the user names no correction, variance, rule for ties or settings of SIMEX.

A fit keeps the settings that were chosen, so whatever refits it later makes no choice again.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.wording import count, listing, option, show
from jaxlbs.corrections import requests
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.corrections.requests import LIKELIHOODS
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options, check_choice

_BEST_FIRST = (*LIKELIHOODS, "simex", "calibration", "conditional-score")
_ASK_FOR_SIMEX = {*requests.SIMEX_DEFAULTS, "checkpoint"}  # the source paper's, if none is named
_LINE = {"draws": None, "zetas": (0.0, 1.0), "extrapolant": "linear"}
_ZETAS_FOR_A_BEND = (0.0, 0.5, 1.0, 1.5, 2.0)
_BY_ITS_NAME = {"efron": "ties", "float32": "dtype", "jackknife": "variance"}


class Settled(NamedTuple):
    """A cohort and options with no default left open; and why that correction, if it was chosen."""

    cohort: Cohort
    options: Options
    why: str | None


def settle(cohort: Cohort, options: Options, every: Mapping[str, Declaration]) -> Settled:
    check_choice("correction", options.correction, ["auto", *every])
    if options.resamples != Options.resamples and options.variance != "bootstrap":
        raise DataError(
            f"{option('resamples')} counts those of the bootstrap. Set {option('variance')} to "
            "'bootstrap', or leave it out."
        )
    cohort = _levels_within_limits(cohort, options, every["likelihood"])
    name, why = _correction(cohort, options, every)
    if name not in LIKELIHOODS:
        cohort = _with_levels_noted(cohort)
    if cohort.blanks and options.missing == "auto":
        _check_blanks_are_kept(cohort, dataclasses.replace(options, correction=name), every)
    if name in LIKELIHOODS and cohort.sampling == "length-biased" and cohort.entry is not None:
        cohort = dataclasses.replace(cohort, design_kind="left-truncated")
    if options.ties is None and "efron" in every[name].takes and _efron_matters(cohort, options):
        cohort = dataclasses.replace(cohort, ties="efron")

    unnamed = {k: v for k, v in simex_settings(name).items() if getattr(options, k) is None}
    if "draws" in unnamed and cohort.noise is not None:
        unnamed["draws"] = len(cohort.noise)
    if name == "likelihood-simex":
        if "zetas" in unnamed and options.extrapolant not in (None, "linear", "auto"):
            unnamed["zetas"] = _ZETAS_FOR_A_BEND
        if options.extrapolant == "auto":
            unnamed["extrapolant"] = "linear"
    elif "extrapolant" in unnamed:
        unnamed["extrapolant"] = _extrapolant(cohort, options, name)
    unnamed["missing"] = "model" if cohort.blanks else "drop"
    unnamed["variance"] = options.variance or "adjusted"
    return Settled(cohort, dataclasses.replace(options, correction=name, **unnamed), why)


def simex_settings(correction: str) -> dict[str, Any]:
    """The draws, zetas and extrapolant where none is named. Draws of None are as many as needed."""
    return _LINE if correction == "likelihood-simex" else requests.SIMEX_DEFAULTS


def _correction(
    cohort: Cohort, options: Options, every: Mapping[str, Declaration]
) -> tuple[str, str | None]:
    """The name of the correction; and the reason, if the user left the choice to us."""
    name = options.correction
    if cohort.is_smooth and not cohort.has_error:
        return "likelihood" if name == "auto" else name, None
    if not cohort.has_error:  # SIMEX then stands for no correction, and only blanks call for one
        if cohort.blanks and name in ("auto", "simex"):
            return "likelihood", _about_blanks(cohort) if options.missing == "auto" else None
        for_blanks = name == "likelihood" and options.missing == "model" and not cohort.blanks
        return "simex" if name == "auto" or for_blanks else name, None
    if name != "auto":
        return name, None

    wanted = _wanted(cohort, options)
    willing = [name for name in _BEST_FIRST if set(wanted) <= set(every[name].takes)]
    if _ASK_FOR_SIMEX & set(wanted) and "simex" in willing:
        willing = ["simex"]
    obstacles = {}
    for name in willing:
        obstacles[name] = every[name].obstacle(cohort, options)
        if not obstacles[name]:
            break
    else:
        name = willing[0] if willing else "likelihood"  # it cannot serve, and goes on to say why
    if name in LIKELIHOODS:
        blanks = cohort.blanks and options.missing == "auto"
        return name, _about_blanks(cohort) if blanks else "as the best that takes this cohort"
    if "likelihood" in willing:
        return name, f"as the best that takes this cohort. {obstacles['likelihood']}"
    others = [_BY_ITS_NAME.get(one, one) for one in wanted if one not in every["likelihood"].takes]
    return name, f"as the best that takes the {listing(others, spell=str)} given"


def _wanted(cohort: Cohort, options: Options) -> list[str]:
    """To name a setting of SIMEX asks for SIMEX, even at the value that it would have had."""
    named = [name for name in requests.SIMEX_DEFAULTS if getattr(options, name) is not None]
    return list(dict.fromkeys(named + requests.asked(cohort, options)))


def _about_blanks(cohort: Cohort) -> str:
    return f"to keep {count(int(np.sum(~cohort.complete[cohort.first_pieces])), 'row')} with blanks"


def _check_blanks_are_kept(
    cohort: Cohort, options: Options, every: Mapping[str, Declaration]
) -> None:
    """There are too many to drop unasked, and only the likelihood can keep them."""
    likelihood = every[options.correction]
    refused = set(_wanted(cohort, options)) - set(likelihood.takes)
    if options.correction not in LIKELIHOODS:
        reason = f"Correction {options.correction!r} cannot keep them, though the likelihood may."
    elif refused:
        names = sorted(option(_BY_ITS_NAME.get(one, one)) for one in refused)
        reason = f"The likelihood could keep them, without {listing(names, spell=str)}."
    elif obstacle := likelihood.obstacle(cohort, options):
        reason = f"The likelihood cannot keep them. {obstacle}"
    else:
        return
    blank = ~cohort.complete[cohort.first_pieces]
    events = cohort.failed & ~cohort.complete
    raise DataError(
        f"{count(int(blank.sum()), 'row')} of {len(blank):,}, with "
        f"{count(int(events.sum()), 'event')}, have blanks in {listing(cohort.blanks)}. Dropping "
        f"so many can bias the fit. {reason} To drop them all the same, set {option('missing')} to "
        "'drop'."
    )


def _efron_matters(cohort: Cohort, options: Options) -> bool:
    """Whether the model has that rule, and two events of one stratum are tied."""
    given_entry = cohort.design_kind in ("left-truncated", "right-censored")
    if options.r > 0 or not given_entry or cohort.has_no_covariates or cohort.intervals:
        return False
    time = cohort.time[cohort.failed]
    stratum = cohort.stratum[cohort.failed]
    order = np.lexsort([time, stratum])
    return bool(np.any((np.diff(time[order]) == 0) & (np.diff(stratum[order]) == 0)))


def _extrapolant(cohort: Cohort, options: Options, correction: str) -> str:
    """``"auto"`` wherever it can be trusted: not for a category, nor for a curve in a basis.

    The jackknife misses the spread that it adds, so that variance keeps to a polynomial.
    """
    if options.zetas is not None and len(options.zetas) < 3:
        return "linear"
    if correction == "simex" and has_best_extrapolant(cohort) and options.variance != "jackknife":
        return "auto"
    return "quadratic"


def has_best_extrapolant(cohort: Cohort) -> bool:
    """Whether the paper's SIMEX can take ``"auto"`` for this cohort."""
    if cohort.additive is None or cohort.misclassified:
        return False
    return not any(map(cohort.terms.bends, cohort.additive.variables))


def _levels_within_limits(cohort: Cohort, options: Options, likelihood: Declaration) -> Cohort:
    """The cohort with each error taken as of one size, if only so can the likelihood take it."""
    error = cohort.additive
    if error is None or not error.by_level or not likelihood.obstacle(cohort, options):
        return cohort
    noted = _with_levels_noted(cohort)
    return dataclasses.replace(noted, additive=dataclasses.replace(error, by_level={}))


def _with_levels_noted(cohort: Cohort) -> Cohort:
    notes = [
        f"The error of {show(name)} changes in size with the true value, as its second "
        "measurements show. This correction takes it to be constant, and may be biased. Fit "
        "the logarithms of the readings, or give each row's standard deviation with "
        f"{option('error_sd')}."
        for name in (cohort.additive.by_level if cohort.additive else ())
    ]
    return dataclasses.replace(cohort, notes=(*cohort.notes, *notes)) if notes else cohort
