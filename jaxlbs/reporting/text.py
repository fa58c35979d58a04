"""The printed report."""

import textwrap

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.reporting.tables import coefficient_table
from jaxlbs.state import FitState

_WIDTH = 100


def model_name(r: float) -> str:
    names = {0: "Proportional hazards model", 1: "Proportional odds model"}
    return names.get(r, f"Transformation model with r = {r:g}")  # type: ignore[call-overload]


def ratio_name(r: float) -> str:
    return "hazard ratio" if r == 0 else "odds ratio" if r == 1 else "exp(coef)"


def facts(state: FitState) -> dict[str, str]:
    """What was fitted, and how, as labelled lines."""
    cohort = state.cohort
    sampling: str = cohort.sampling
    if sampling == "length-biased":
        sampling += f", {cohort.design_kind} estimator"
    sizes = [f"n = {len(cohort.x):,}", f"{cohort.event.sum():,} events"]
    if cohort.cluster is not None:
        sizes.append(f"{cohort.cluster.max() + 1:,} clusters")
    if cohort.strata is not None:
        sizes.append(f"{len(cohort.strata_labels):,} strata")
    if (cohort.weights != 1).any():
        sizes.append("with sampling weights")
    lines = {"Sampling": sampling, "Cohort": ", ".join(sizes), **cohort.read_as}
    if (test := state.stationarity) is not None:
        lines["Stationarity"] = f"z = {test.z:.2f}, p = {_p_value(test.p_value)}"
    if cohort.has_error:
        lines["Error"] = _error(state)
    lines |= corrections.of(state).describe(state).lines
    lines["Variance"] = state.estimate.variance
    if (samples := state.estimate.samples) is not None:
        lines["Variance"] += f", {len(samples):,} resamples, percentile intervals, normal p-values"
    if (reference := state.estimate.reference) is not None:
        df = " to ".join(dict.fromkeys(f"{df:.0f}" for df in np.sort(reference.df)[[0, -1]]))
        skewed = "skewed " if reference.factor.any() else ""
        lines["Variance"] += f", {skewed}t intervals and p-values on {df} degrees of freedom"
    return lines


def display_table(state: FitState) -> pd.DataFrame:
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
    shown["p"] = table["p_value"].map(_p_value)
    if "mc_error" in table:
        shown["MC error"] = table["mc_error"].map("{:.2g}".format)
    return pd.DataFrame(shown).rename(columns={"(se)": "naive se"}).rename_axis(None)


def report(state: FitState) -> str:
    lines = [model_name(state.options.r)]
    lines += [f"  {label + ':':<14}{text}" for label, text in facts(state).items()]
    table = display_table(state)
    widths = {name: max(len(name), table[name].str.len().max()) + 1 for name in table}
    lines += ["", table.to_string(col_space=widths)]
    if state.warnings:
        lines += ["", "Warnings"]
        lines += [
            textwrap.fill(
                warning,
                _WIDTH,
                initial_indent="  - ",
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
            for warning in state.warnings
        ]
    return "\n".join(lines)


def _error(state: FitState) -> str:
    cohort, parts = state.cohort, []
    if (additive := cohort.additive) is not None:
        for j, name in enumerate(additive.variables):
            squares = additive.row_scale[:, j] ** 2
            parts.append(f"{name} has variance {additive.cov[j, j]:.4g}")
            if (squares != 1).any():
                mean = additive.cov[j, j] * squares.mean()
                single = f" in one measurement, {mean:.4g} on average over rows"
                given = f"{name} has a variance for each row, {mean:.4g} on average"
                parts[-1] = given if additive.cov[j, j] == 1 else parts[-1] + single
    parts += [f"{category.variable} is misclassified" for category in cohort.misclassified]
    return "; ".join(parts)


def _number(value: float) -> str:
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e4 else f"{value:.3e}"


def _ratio(value: float) -> str:
    return f"{value:.4f}" if 1e-2 <= value < 1e3 else f"{value:.3g}"


def _p_value(value: float) -> str:
    return f"{value:.3f}" if value >= 1e-3 else f"{value:.1e}" if value >= 1e-16 else "<1e-16"
