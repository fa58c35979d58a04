"""The printed report."""

import contextlib
import textwrap
from collections.abc import Iterable
from typing import get_args

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.wording import show
from jaxlbs.effects.strata_test import is_log_rank, test_strata
from jaxlbs.errors import DataError
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.options import Estimator
from jaxlbs.reporting import typical
from jaxlbs.reporting.tables import coefficient_table, p_text, with_references, z_test
from jaxlbs.state import FitState

_WIDTH = 100


def model_name(state: FitState) -> str:
    if not len(state.terms):
        what = "Cumulative incidence in" if state.rivals else "Survival of"
        return f"{what} the population, without covariates"
    r = state.options.r
    names = {0: "Proportional hazards model", 1: "Proportional odds model"}
    name = names.get(r, f"Transformation model with r = {r:g}")  # type: ignore[call-overload]
    if state.cohort.cause is None:
        return name
    return name + (" for each cause" if state.rivals else f" for cause {state.cohort.cause_label}")


def ratio_name(r: float) -> str:
    return "hazard ratio" if r == 0 else "odds ratio" if r == 1 else "exp(coef)"


def of_cause(state: FitState) -> str:
    """' of cause 2', if there are several."""
    return "" if state.cohort.cause is None else f" of cause {state.cohort.cause_label}"


def for_cause(state: FitState) -> str:
    return of_cause(state).replace(" of ", ", for ", 1)


def time_name(state: FitState) -> str:
    unit = state.cohort.time_unit
    return f"time ({unit})" if unit else "time"


def facts(state: FitState) -> dict[str, str]:
    """What was fitted, and how, as labelled lines."""
    cohort = state.cohort
    options = state.options
    sampling: str = cohort.sampling
    if cohort.design_kind in get_args(Estimator):
        sampling += f", {cohort.design_kind} estimator"
    sizes = [f"n = {cohort.subjects:,}"]
    sizes += [f"{own.cohort.event.sum():,} events{of_cause(own)}" for own in state.causes]
    if options.subject is not None:
        whole = uncut(cohort)
        in_pieces = whole.has_paths and cohort.visits is None
        sizes[0] += " subjects" + (f" in {len(whole.x):,} intervals" if in_pieces else "")
    if options.frequency is not None:
        sizes[0] += f" from {len(np.unique(cohort.rows)):,} rows with frequencies"
    if options.cluster is not None and cohort.cluster is not None:
        sizes.append(f"{cohort.cluster.max() + 1:,} clusters")
    if cohort.strata is not None:
        sizes.append(f"{len(cohort.strata_labels):,} strata")
    if (cohort.weights != 1).any():
        sizes.append("with sampling weights")
    lines = {"Sampling": sampling, "Cohort": ", ".join(sizes), **cohort.read_as}
    if options.offset is not None:
        lines["Offset"] = options.offset
    if options.ties is not None or cohort.ties == "efron":
        lines["Ties"] = f"{cohort.ties.capitalize()}'s rule"
        lines["Ties"] += " in the naive fit" if cohort.is_smooth else ""
    if state.product_limit and not state.rivals:
        lines["Curve"] = "Kaplan and Meier's product limit"
    if (test := state.stationarity) is not None:
        lines["Stationarity"] = z_test(test.z, test.p_value) + _about_length_bias(state, test)
    if len(cohort.strata_labels) > 1 and is_log_rank(state):
        with contextlib.suppress(DataError):  # strata that are never at risk together
            alike = test_strata(state)
            p_value = f"p = {p_text(alike.p_value)}".replace("= <", "< ")
            lines["Log-rank"] = f"chi-squared = {alike.statistic:.2f}, df = {alike.df}, {p_value}"
            lines["Log-rank"] += for_cause(state)
    if (entry := state.independence) is not None:
        lines["Independence"] = f"of entry and survival, {z_test(entry.z, entry.p_value)}"
    if cohort.has_error:
        lines["Error"] = _error(state)
    lines |= corrections.of(state).describe(state).lines
    if state.why:
        lines["Chosen"] = "\n".join(textwrap.wrap(state.why, _WIDTH - 16))
    if not len(state.terms):
        return lines
    lines["Variance"] = state.estimate.variance
    if (samples := state.estimate.samples) is not None:
        lines["Variance"] += f", {len(samples):,} resamples, percentile intervals, normal p-values"
    if (reference := state.estimate.reference) is not None:
        skewed = "skewed " if (np.abs(reference.factor) > 1e-10).any() else ""  # beyond rounding
        lines["Variance"] += f", {skewed}t intervals and p-values"
    return lines


def _about_length_bias(state: FitState, test: Stationarity) -> str:
    """For a fit that does not assume it: whether one that did could be valid, and would differ."""
    if state.cohort.sampling == "length-biased":
        return ""
    if test.p_value < 0.05:
        return ", so length bias does not hold; this fit does not assume it"
    if state.cohort.terms.periods or "estimator" not in corrections.of(state).DECLARATION.takes:
        return "; this fit does not assume it"
    return (
        ";\nif onsets came at a constant rate, sampling 'length-biased' is valid and more precise"
    )


def main_table(state: FitState) -> tuple[pd.DataFrame, list[str]]:
    """As text, the coefficients or, if there are none, the curve; and every warning about them."""
    if len(state.terms):
        table = _side_by_side(state) if state.rivals else _coefficients(state)
        table = with_references(table, state.cohort.terms, {ratio_name(state.options.r): "1"})
        return table, list(state.warnings)
    cohort = state.cohort
    subjects = typical.typical(state)
    times = typical.round_times(cohort.time[cohort.failed if state.rivals else cohort.event])
    curve, messages = typical.curves(state, subjects, times)
    shown = pd.DataFrame({"time": curve["time"].map("{:g}".format)})
    if state.rivals:
        shown.insert(0, "cause", curve["cause"].map(str))
    if cohort.strata is None:
        followed = typical.under_observation(cohort, subjects.followed, curve["time"].to_numpy())
        shown["at risk"] = list(map(str, followed))
    name = "incidence" if state.rivals else "survival"
    value, lower, upper = (curve[k].map("{:.3f}".format) for k in (name, "lower", "upper"))
    shown = shown.assign(**{name: value, "95% interval": lower + " to " + upper})
    shown.index = pd.Index([subjects.labels[row] or subjects.shared for row in curve["row"]])
    return shown[~curve["past_last_event"].to_numpy()], [*state.warnings, *messages]


def _side_by_side(state: FitState) -> pd.DataFrame:
    """For each term, a line for each cause."""
    tables = [_coefficients(own) for own in state.causes]
    for table, own in zip(tables, state.causes, strict=True):
        table.insert(0, "cause", str(own.cohort.cause_label))
    return pd.concat(tables).fillna("-").loc[list(state.terms)]


def _coefficients(state: FitState) -> pd.DataFrame:
    """The table as text, with naive and corrected estimates side by side."""
    table = coefficient_table(state)
    shown = {}
    if "naive_coef" in table:
        shown = {"naive": table["naive_coef"].map(_number), "(se)": table["naive_se"].map(_number)}
    shown["corrected" if shown else "coef"] = table["coef"].map(_number)
    shown["se"] = table["se"].map(_number)
    shown[ratio_name(state.options.r)] = table["ratio"].map(_ratio)
    shown["95% interval"] = table["ratio_lower"].map(_ratio) + " to "
    shown["95% interval"] += table["ratio_upper"].map(_ratio)
    shown["p"] = table["p_value"].map(p_text)
    if state.estimate.reference is not None:
        shown["df"] = table["df"].map("{:,.0f}".format)
    if "mc_error" in table:
        shown["MC error"] = table["mc_error"].map("{:.2g}".format)
    return pd.DataFrame(shown).rename(columns={"(se)": "naive se"}).rename_axis(None)


def report(state: FitState) -> str:
    body, messages = report_and_warnings(state)
    return body + warnings(messages)


def warnings(messages: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, "  - ", "    ", break_on_hyphens=False)
    items = "\n".join(map(wrapper.fill, messages))
    return items and f"\n\nWarnings\n{items}"


def report_and_warnings(state: FitState) -> tuple[str, list[str]]:
    lines = [model_name(state)]
    for label, text in facts(state).items():
        lines.append(f"  {label + ':':<14}" + text.replace("\n", "\n" + 16 * " "))
    table, messages = main_table(state)
    widths = {name: max(len(name), table[name].str.len().max()) + 1 for name in table}
    lines += ["", *map(str.rstrip, table.to_string(col_space=widths).splitlines())]
    return "\n".join(lines), messages


def _error(state: FitState) -> str:
    cohort = state.cohort
    parts = []
    if (additive := cohort.additive) is not None:
        for j, name in enumerate(additive.variables):
            squares = additive.row_scale[:, j] ** 2
            parts.append(f"{name} has variance {additive.cov[j, j]:.4g}")
            if (squares != 1).any():
                mean = additive.cov[j, j] * squares.mean()
                single = f" in one measurement, {mean:.4g} on average over rows"
                given = f"{name} has a variance for each row, {mean:.4g} on average"
                parts[-1] = given if additive.cov[j, j] == 1 else parts[-1] + single
            if se := (state.options.error_var_se or {}).get(name):
                parts[-1] += f", with a standard error of {se:.3g}"
            if name in additive.berkson:
                parts[-1] += " (Berkson)"
            if name in additive.instruments:
                offset, slope = additive.instruments[name]
                parts[-1] += f" on the true scale (linear: offset {offset:.4g}, slope {slope:.4g})"
    for category in cohort.misclassified:
        parts.append(f"{category.variable} is misclassified")
        if category.size:
            right = zip(category.labels, np.diag(category.matrix), strict=True)
            shares = ", ".join(f"{share:.1%} of {show(label)}" for label, share in right)
            parts[-1] += f", with an estimated {shares} recorded rightly"
    return "; ".join(parts)


def _number(value: float) -> str:
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e4 else f"{value:.3e}"


def _ratio(value: float) -> str:
    return f"{value:.4f}" if 1e-2 <= value < 1e3 else f"{value:.3g}"
