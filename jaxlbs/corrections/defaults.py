"""What is done where the user names no correction, variance, rule for ties or settings of SIMEX.

A fit keeps the settings that were chosen, so whatever refits it later makes no choice again.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxlbs.common.wording import count, listing, option
from jaxlbs.corrections import requests
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options, check_choice

_BEST_FIRST = ("likelihood", "simex", "calibration", "conditional-score")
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
    name, why = _correction(cohort, options, every)
    if cohort.blanks and options.missing == "auto":
        _check_blanks_are_kept(cohort, dataclasses.replace(options, correction=name), every)
    if name == "likelihood" and cohort.sampling == "length-biased" and cohort.entry is not None:
        cohort = dataclasses.replace(cohort, design_kind="left-truncated")
    if options.ties is None and "efron" in every[name].takes and _efron_matters(cohort, options):
        cohort = dataclasses.replace(cohort, ties="efron")

    unnamed = {k: v for k, v in requests.SIMEX_DEFAULTS.items() if getattr(options, k) is None}
    if "draws" in unnamed and cohort.noise is not None:
        unnamed["draws"] = len(cohort.noise)
    if "extrapolant" in unnamed:
        unnamed["extrapolant"] = _extrapolant(cohort, options, name)
    unnamed["missing"] = "model" if cohort.blanks else "drop"
    unnamed["variance"] = options.variance or "adjusted"
    return Settled(cohort, dataclasses.replace(options, correction=name, **unnamed), why)


def _correction(
    cohort: Cohort, options: Options, every: Mapping[str, Declaration]
) -> tuple[str, str | None]:
    """The name of the correction; and the reason, if the user left the choice to us."""
    name = options.correction
    if not cohort.has_error:  # SIMEX then stands for no correction, and only blanks call for one
        if cohort.blanks and name in ("auto", "simex"):
            return "likelihood", _about_blanks(cohort) if options.missing == "auto" else None
        for_blanks = name == "likelihood" and options.missing == "model" and not cohort.blanks
        return "simex" if name == "auto" or for_blanks else name, None
    if name != "auto":
        return name, None

    wanted = _wanted(cohort, options)
    willing = [name for name in _BEST_FIRST if set(wanted) <= set(every[name].takes)]
    obstacles = {}
    for name in willing:
        obstacles[name] = every[name].obstacle(cohort, options)
        if not obstacles[name]:
            break
    else:
        name = willing[0] if willing else "likelihood"  # it cannot serve, and goes on to say why
    if name == "likelihood":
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
    likelihood = every["likelihood"]
    refused = set(_wanted(cohort, options)) - set(likelihood.takes)
    if options.correction != "likelihood":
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
    if options.r > 0 or not given_entry or cohort.has_no_covariates:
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
    if correction != "simex" or cohort.additive is None or cohort.misclassified:
        return "quadratic"
    bent = any(map(cohort.terms.bends, cohort.additive.variables))
    return "quadratic" if bent or options.variance == "jackknife" else "auto"
