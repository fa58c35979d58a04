"""From the saved refits to estimates and intervals, by the code that `jaxlbs.fit` uses."""

import dataclasses
import functools

import numpy as np
from study_refits import VARIANCES, ZETAS, Setting, refit_block

import jaxlbs
from jaxlbs.execution.refits import Draws
from jaxlbs.results.estimate import estimate


def simex_fit(setting, seed, variance, **options):
    """The product's fit of a cohort of the grid, on the study's pseudo-errors."""
    prone = ["w1", "w2"][: int(setting.error_prone.sum())]
    return jaxlbs.fit(
        setting.cohort(seed, variance),
        ["w1", "w2"],
        error_var=dict.fromkeys(prone, variance),
        noise=np.sqrt(variance) * setting.normals(seed)[..., : len(prone)],
        zetas=ZETAS,
        **setting.options(),
        **options,
    )


@functools.cache
def _template(covariates, variance):
    """An analysis with this error, into which any cohort's refits can be put."""
    return simex_fit(Setting("composite", "ph", 0.5, covariates), 0, variance)._analysis


def _estimate(template, x, values, influence, **options):
    """The estimates, standard errors and limits; NaN if any refit failed."""
    if not np.isfinite(values).all():
        return np.full((4, 2), np.nan)
    replace, cohort = dataclasses.replace, template.cohort
    found = estimate(
        replace(
            template,
            space=replace(template.space, cohort=replace(cohort, x=x)),
            options=replace(template.options, **options),
            draws=template.draws if len(values) > 1 else Draws(),
            curve=replace(template.curve, values=values, influence=influence, monte_carlo=None),
        )
    )
    return np.array([found.coef, found.se, *found.interval(0.95)])


def _methods(setting, one):
    """Each (error variance, method, result) for one cohort."""
    for j, variance in enumerate(VARIANCES):
        by = functools.partial(
            _estimate, _template(setting.covariates, variance), one["recorded"][j]
        )
        if j == 0:
            true = one["true"][None], one["true_influence"][None]
            yield 0.0, "true", by(*true)
            yield 0.0, "true, small-sample", by(*true, variance="small-sample")
        curve, influence = one["curve"][j], one["curve_influence"][j]
        yield variance, "naive", by(curve[:1], influence[:1])
        for name in ("quadratic", "rational", "auto"):
            yield variance, name, by(curve, influence, extrapolant=name)
        if "conditional" in one:
            found = one["conditional"][j, None], one["conditional_influence"][j, None]
            yield variance, "conditional score", by(*found, variance="small-sample")


def score_block(setting, saved):
    """A row for each cohort, method and coefficient."""
    saved = {name: values.astype(float) for name, values in saved.items()}
    for i in range(len(saved["true"])):
        for variance, method, found in _methods(setting, {k: v[i] for k, v in saved.items()}):
            for term, numbers in zip(("b1", "b2"), found.T, strict=True):
                labels = {**setting._asdict(), "error_var": variance, "method": method}
                yield record({**labels, "target": term}, 1.0, *numbers)


def record(labels, truth, value=np.nan, se=np.nan, lower=np.nan, upper=np.nan):
    """One estimate, as it is summarised. With no value it is a failed fit."""
    covered = np.nan if np.isnan(value) else float(lower <= truth <= upper)
    return {**labels, "error": value - truth, "se": se, "covered": covered, "width": upper - lower}


def check_against_fit(setting):
    """The study's short cut must give what `jaxlbs.fit` gives."""
    one = {name: values[0].astype(float) for name, values in refit_block(setting, [0]).items()}
    for variance, method, found in _methods(setting, one):
        if method in ("quadratic", "rational", "auto"):
            table = simex_fit(setting, 0, variance, extrapolant=method).table()
            expected = table[["coef", "se", "lower", "upper"]].to_numpy().T
            np.testing.assert_allclose(found, expected, rtol=1e-3, err_msg=f"{setting} {method}")
