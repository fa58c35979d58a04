"""A correction is a declaration and three functions, and all else follows from it."""

import dataclasses
import json

import numpy as np
import pytest
from support import ANSWERS, fit

import jaxlbs
from jaxlbs import corrections
from jaxlbs.corrections import naive
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.inference.estimate import sandwich
from jaxlbs.state import FitState


class Doubling:
    """Twice the naive coefficients, with the naive H."""

    DECLARATION = Declaration("Doubling")

    def fit(self, cohort, options):
        plain = naive.fit(cohort, options)
        estimate = sandwich(cohort, 2 * plain.estimate.coef, 2 * plain.estimate.by_row)
        return FitState(cohort, options, estimate, plain.solver, naive=plain, warnings=("A toy.",))

    def baseline(self, state, functionals):
        return Baseline(*naive.baseline(state.naive, functionals))

    def describe(self, state):
        return Description({"Correction": "doubling"}, {"correction": "doubling", "factor": 2})


def test_a_correction_from_outside_is_reported_predicted_from_and_exported(monkeypatch):
    monkeypatch.setitem(corrections.CORRECTIONS, "doubling", Doubling())
    result, plain = fit(error_var=ANSWERS["error_var"], correction="doubling"), fit()
    np.testing.assert_allclose(result.table()[["coef", "se"]], 2 * plain.table()[["coef", "se"]])
    assert "Correction:   doubling" in str(result)
    assert "A toy." in result.to_html()

    new = {"x1": 0.5, "x2": 3.0, "group": 1}
    (found,) = result.predict_survival(new, [20]).itertuples()
    link = result.coef @ list(new.values()) + plain.transformation([20])["H"].item()
    assert np.log(-np.log(found.survival)) == pytest.approx(link)
    assert found.lower < found.survival < found.upper

    content = json.loads(result.to_json())
    assert content["naive"]["coef"] == pytest.approx(plain.coef.to_dict())
    assert (content["curve"], content["settings"]["factor"]) == (None, 2)


@pytest.mark.parametrize("options", [{"draws": 4}, {"correction": "conditional-score"}], ids=str)
def test_a_fit_is_plain_data(options):
    def leaves(value):
        if dataclasses.is_dataclass(value):
            value = [getattr(value, field.name) for field in dataclasses.fields(value)]
        if isinstance(value, dict):
            value = list(value.values())
        return [x for v in value for x in leaves(v)] if isinstance(value, list | tuple) else [value]

    found = leaves(fit(error_var={"x1": 0.04}, **options)._state)
    assert {type(leaf).__module__.split(".")[0] for leaf in found} == {
        "builtins",
        "numpy",
        "pandas",
    }
    assert not any(map(callable, found))


ERROR = {"error_var": {"x1": 0.04}}


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ({}, {"draws": 7}),
        ({}, {"resamples": 50}),
        (ERROR | {"correction": "conditional-score"}, {"zetas": (0, 1, 2)}),
        (ERROR | {"correction": "calibration"}, {"extrapolant": "cubic"}),
    ],
)
def test_an_option_that_would_have_no_effect_is_refused(options, idle):
    (name,) = idle
    with pytest.raises(jaxlbs.DataError, match=f"(?i){name}=.* leave (it|that) out"):
        fit(**options, **idle)


@pytest.mark.parametrize("correction", ["calibration", "conditional-score"])
def test_what_a_correction_does_not_offer_is_refused_with_its_name(correction):
    found = fit(**ERROR, correction=correction)
    for call in (
        found.plot_simex,
        lambda: found.with_draws(9),
        lambda: found.with_extrapolant("auto"),
    ):
        with pytest.raises(jaxlbs.DataError, match="(Calibration|score) has no SIMEX .* 'simex'"):
            call()


@pytest.mark.parametrize("correction", ["calibration", "conditional-score", "likelihood"])
def test_a_request_that_is_not_taken_names_the_corrections_that_take_it(correction, tmp_path):
    with pytest.raises(
        jaxlbs.DataError, match=r"`checkpoint` .* use correction 'simex' or 'likelihood-simex'\.$"
    ):
        fit(**ERROR, correction=correction, checkpoint=tmp_path / "run")
