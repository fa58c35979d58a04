"""Warnings about the risk sets."""

import literal
import numpy as np
from support import arrays, design_options, fit

import jaxlbs
from jaxlbs.diagnostics.warnings import about_risk_sets
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options


def risk_warnings(data, kind, **options):
    options |= {"time": "time", "event": "event", **design_options(kind)}
    return about_risk_sets(prepare(data, Options(["x1", "x2"], **options))[0], 0)


def test_ordinary_cohorts_raise_no_doubt(data):
    for kind in ("weighted", "composite", "left-truncated"):
        assert not risk_warnings(data, kind, weights="weight")
        for seed in range(5):
            assert not risk_warnings(jaxlbs.simulate(seed=seed), kind)


def test_a_dominant_case_weight(data):
    heavy = data.assign(weight=np.where(data.index == "s9", 30, 1))
    assert any(
        "One weight dominates: the row labelled 's9'" in doubt
        for doubt in fit(heavy, weights="weight").warnings
    )
    (doubt,) = risk_warnings(heavy, "weighted", weights="weight")
    assert "effective sample size of 10." in doubt


def test_a_dominant_short_time(data):
    early = data.copy().astype({"time": float})
    early.loc["s9", ["entry", "time", "event"]] = [0, 0.1, 1]
    (doubt,) = risk_warnings(early, "weighted", weights="weight")
    entry, time, event, _ = arrays(early)
    weights = early["weight"].to_numpy()
    mass = (weights / literal.censoring_integral(time, time - entry, event, weights))[event]
    assert f"'s9', which fails at 0.1, has {mass.max() / mass.sum():.0%}" in doubt


def test_the_men_of_channing_house_are_nearly_absent_at_first():
    residents = jaxlbs.datasets.channing().query("exit > entry").eval("time = exit")
    residents = residents.assign(x1=np.arange(len(residents)) % 7, x2=residents["entry"])
    residents["event"] = residents["cens"]
    (doubt,) = risk_warnings(residents, "left-truncated", strata="sex")
    assert "at time 781 in stratum 'Male' an event falls among only 1 subject," in doubt
