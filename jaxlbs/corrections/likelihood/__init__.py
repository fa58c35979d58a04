"""The likelihood: a model of the true covariates, over which each row's outcome is averaged.

`layout`, `nodes` and `padding` give the cohort the form that `core.likelihood` takes, and
`searches` runs its driver. In `fitted`, each cause's maximum gets its `anchor` and its `baseline`.
"""

from collections.abc import Sequence

import numpy as np

from jaxlbs.common.wording import listing
from jaxlbs.core.platform import on_cpu
from jaxlbs.corrections.likelihood import histories, imputation, refusals
from jaxlbs.corrections.likelihood.baseline import baseline
from jaxlbs.corrections.likelihood.fitted import fit_causes
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.protocol import Description
from jaxlbs.errors import DataError
from jaxlbs.execution.machine import one_blas_thread
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.options import Options
from jaxlbs.state import FitState

__all__ = ["DECLARATION", "baseline", "describe", "fit"]


def fit(cohort: Cohort, options: Options) -> FitState:
    (state,) = _together([cohort], options)
    return state


def _together(cohorts: Sequence[Cohort], options: Options) -> list[FitState]:
    """The fits of all causes, each of which is the event of one of these cohorts."""
    with one_blas_thread(on_cpu(), lapack=True):
        return [cause.state(options) for cause in fit_causes(cohorts, options)]


def _core_settings(state: FitState) -> dict[str, int]:
    berkson = Unknowns.of(state.cohort).berkson
    if uncut(state.cohort).has_paths or (state.cohort.additive and state.cohort.additive.by_level):
        raise DataError(
            "The core's likelihood takes one row for each subject, and an error whose size does "
            "not follow the true value."
        )
    components = 0 if _is_normal(state) else len(state.details.shares)
    return {"components": components, "berkson": len(berkson)}


def _is_normal(state: FitState) -> bool:
    skew = state.details.at.law.skew
    return len(skew) > 0 and np.abs(skew).max() < 1e-9


DECLARATION = refusals.DECLARATION._replace(
    together=_together, own_law=imputation, core_settings=_core_settings, keeps_h=True
)


def describe(state: FitState) -> Description:
    if _is_normal(state):
        return description(state, "normal", "a mean and spread that follow")
    return description(state, "skew-normal", "a mean, spread and skew that follow")


def description(state: FitState, law: str, follows: str) -> Description:
    """The lines of the report. The further arguments word the law of the plain terms."""
    cohort = state.cohort
    shares = state.details.shares
    knots = state.details.knots.shape[1]
    method = f"likelihood, with H a spline on {knots} knots"
    if cohort.cause is not None:
        method += ", for all causes together"
    if cohort.sampling == "length-biased":
        by_naive = state.naive is not None and state.naive.cohort.sampling == "length-biased"
        relying = "the naive fit assumes" if by_naive else "standardised results assume"
        method += f"; given entry, so only {relying} stationarity"

    if len(shares) > 1:
        parts = ", ".join(_per_cent(share) for share in sorted(shares, reverse=True))
        law = f"a mixture of {len(shares)} {law}s ({parts})"
    if predictors := _predictors(cohort):
        law += f", with {follows} {listing(predictors, spell=str)}"
    settings: dict[str, object] = {
        "correction": "likelihood",
        "components": len(shares),
        "knots": knots,
    }
    lines = {"Correction": method, "Assumed": ";\n".join(_assumptions(cohort, law))}
    if cohort.visits is not None:
        lines = {"Correction": f"{method};\nthe naive fit carries each reading forward"}
        lines |= _about_markers(state)
        settings["markers"] = histories.spreads(state).to_dict("index")
    elif not cohort.has_unknowns:
        lines = {"Method": method}
        settings = {"knots": knots}
    return Description(lines, settings, "normal error; a smooth H; a law for the true values")


def _about_markers(state: FitState) -> dict[str, str]:
    spreads = []
    for term, own in histories.spreads(state).iterrows():
        slopes = f", of slopes {own.slope_sd:.3g} a unit of time" if own.slope_sd else ""
        spreads.append(
            f"{term}: sd of error {own.error_sd:.3g}, of levels {own.level_sd:.3g}{slopes}"
        )
    law = "normal" if state.details.at.paths.skew is None else "skew-normal"
    assumed = f"normal errors; {law} levels and slopes, about a mean path that may bend"
    return {"Markers": ";\n".join(spreads), "Assumed": assumed}


def _per_cent(share: float) -> str:
    """A component may stand for a few wild values, so its share is never rounded to 0 or to 1."""
    decimals = max(int(np.ceil(-np.log10(100 * min(share, 1 - share)))), 0)
    return f"{share:.{decimals}%}"


def _predictors(cohort: Cohort) -> list[str]:
    is_used = {
        "the exact terms": cohort.x.shape[1] > len(Unknowns.of(cohort).classical),
        "stratum": cohort.strata is not None,
        "entry time": cohort.is_truncated,
        "offset": cohort.offset is not None,
    }
    return [name for name in is_used if is_used[name]]


def _assumptions(cohort: Cohort, law: str) -> list[str]:
    unknowns = Unknowns.of(cohort)
    bent = [name for name in unknowns.bent if name not in unknowns.berkson]
    lines = [f"true {', '.join(unknowns.classical)}: {law}"] if unknowns.classical else []
    lines += [f"true {name}: a flexible law, given the other variables" for name in bent]
    lines += [f"true {name}: logistic, given the other variables" for name in unknowns.categories]
    lines += [f"true {name}: normal about the recorded value" for name in unknowns.berkson]
    for name in unknowns.by_level:
        seen = np.quantile(cohort.seen(name), [0.1, 0.9])
        assert cohort.additive is not None
        mean = np.diag(cohort.additive.cov)[cohort.additive.variables.index(name)]
        low, high = np.sqrt(mean * cohort.additive.by_level[name].at(seen))
        lines.append(
            f"the error of {name} follows its level: a standard deviation of {low:.3g} at "
            f"{seen[0]:.4g}, and {high:.3g} at {seen[1]:.4g}"
        )
    if cohort.blanks:
        lines.append("blanks: missing at random, given all that was seen")
    return lines
