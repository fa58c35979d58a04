"""Cohorts that are seen at visits, in simulations: python bench/visits.py [PART ...] [--cohorts N]

The cohorts are those of `visit_cohorts.py`. It can be stopped and resumed, and prints the manual's
tables.
"""

import functools

import numpy as np
import pandas as pd
import visit_cohorts as cohorts
from study import bias_and_coverage, print_table, run_parts
from study_grid import one_term, record

import jaxlbs

KINDS = (
    "normal",
    "skewed levels",
    "few visits",
    "sooner if bad",
    "wavy paths",
    "skewed to the left",
    "skewed errors",
    "large error",
    "large error, skewed",
)
ONSET_KINDS = ("with death", "no death", "a hump")
RISK = {"new": {"w": [0.0], "z": [0]}, "times": [85], "given": 70}


def tried(*arguments, **options):
    try:
        return jaxlbs.fit(*arguments, **options)
    except jaxlbs.ConvergenceError:
        return None


def markers(n, seed, kinds=KINDS, r=0.0):
    for kind in kinds:
        rng = np.random.default_rng([n, seed, KINDS.index(kind)])
        subjects, visits = cohorts.with_markers(rng, n, kind, r)
        fit = tried(subjects, "w + z", **cohorts.MARKERS, visits=visits, model=r)
        for method, own in {"visits": fit, "carried forward": fit and fit.naive}.items():
            yield one_term({"cell": kind, "method": method}, own, 0, cohorts.MARKER_COEF)


def calibration(seed):
    """The risk in the next two years, of others who are alive four years after their entry."""
    rng = np.random.default_rng([1, seed])
    subjects, visits = cohorts.with_markers(rng, 2000)
    fit = jaxlbs.fit(subjects, "w + z", **cohorts.MARKERS, visits=visits)
    others, visits = cohorts.with_markers(rng, 600)
    alive = others[others["exit"] > others["entry"] + 4].assign(now=others["entry"] + 4)
    ages = np.arange(54, 77)
    curves = fit.predict_survival(alive, ages, given="now", visits=visits)
    risks = 1 - curves["survival"].to_numpy().reshape(len(alive), -1)
    risk = [np.interp(now + 2, ages, own) for now, own in zip(alive["now"], risks, strict=True)]
    died = alive["died"] & (alive["exit"] <= alive["now"] + 2)
    thirds = pd.qcut(risk, 3, ["low", "middle", "high"])
    means = pd.DataFrame({"risk": risk, "died": died}).groupby(thirds, observed=True).mean()
    for third, own in means.iterrows():
        yield record({"cell": third, "method": "risk"}, own["died"], own["risk"])


def onsets(n, seed, kinds=ONSET_KINDS):
    for kind in kinds:
        data = cohorts.with_onsets(np.random.default_rng([n, seed, 9]), n, kind)
        options = cohorts.ONSETS | {"error_var": {"w": cohorts.ERROR_SD**2}, "seed": seed}
        death = {"death": ("end", "died")} if kind == "with death" else {}
        fit = tried(data, "w + z", **options, event_after="last_well", **death)
        midpoints = data.assign(
            found=np.where(data["ill"], (data["last_well"] + data["found"]) / 2, data["end"]),
            ill=np.where(data["ill"], 1, 2 * data["died"]),
        )
        competing = {"event_value": 1, "competing": [2]} if death else {}
        if not death:
            midpoints["found"] = np.where(data["ill"], midpoints["found"], data["found"])
        halfway = tried(midpoints, "w + z", **options, **competing, correction="likelihood")
        for method, own in {"intervals": fit, "midpoints": halfway}.items():
            yield from of_onsets({"cell": kind, "method": method}, own)


def of_onsets(labels, fit):
    causes = [None] if fit is None else fit.causes.values()
    for route, own, truth in zip(("ill", "death", "after"), causes, cohorts.ROUTES, strict=False):
        yield one_term(labels | {"target": route}, own, 0, truth[0])
    found = () if fit is None else fit.predict_incidence(**RISK).iloc[0]
    values = (found["incidence"], np.nan, found["lower"], found["upper"]) if len(found) else ()
    yield record(labels | {"target": "risk"}, cohorts.true_risk(labels["cell"], 70, 85), *values)


def show(summary):
    cells = bias_and_coverage(summary) + summary["bias_mc"].map(" ± {:.3f}".format)
    cells.index = pd.MultiIndex.from_tuples([(cell, ", ".join(of)) for cell, *of in cells.index])
    print_table(cells.unstack(sort=False))


PARTS = {
    "markers-2000": (200, functools.partial(markers, 2000), show),
    "markers-300": (150, functools.partial(markers, 300), show),
    "markers-odds": (200, functools.partial(markers, 2000, kinds=KINDS[:1], r=1.0), show),
    "markers-calibration": (50, calibration, lambda found: print_table(found[["bias", "bias_mc"]])),
    "onsets-2000": (100, functools.partial(onsets, 2000), show),
    "onsets-300": (200, functools.partial(onsets, 300, kinds=("with death",)), show),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
