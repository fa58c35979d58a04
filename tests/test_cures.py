"""Each cure that a message names can be followed."""

import re

import numpy as np
import pandas as pd
import pytest
from support import COHORT, fit

import jaxlbs
from jaxlbs import corrections
from jaxlbs.corrections import requests
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

DATA = COHORT.assign(
    ward=COHORT.index % 20,
)
ERROR = {"error_var": {"x1": 0.04}}
CASES = {
    "plain": ERROR,
    "interaction": ERROR | {"covariates": "x1 * group"},
    "square": ERROR | {"covariates": "x1 + I(x1**2)"},
    "category": {"misclassification": {"group": pd.DataFrame([[0.9, 0.1], [0.1, 0.9]])}},
    "strata": ERROR | {"strata": "ward"},
    "odds": ERROR | {"model": "po"},
    "efron": ERROR | {"ties": "efron"},
    "efron, square": ERROR | {"ties": "efron", "covariates": "x1 + I(x1**2)"},
    "float32, odds": ERROR | {"dtype": "float32", "model": "po"},
    "berkson": ERROR | {"error_model": "berkson"},
    "berkson, square": ERROR | {"error_model": "berkson", "covariates": "x1 + I(x1**2)"},
}


def refusal(**options):
    """Why a correction will not begin, or None."""
    columns = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
    cohort, settled = prepare(DATA, Options(**({"covariates": "x1 + group"} | columns | options)))
    every = {name: own.DECLARATION for name, own in corrections.CORRECTIONS.items()}
    try:
        requests.check(cohort, settled, every[settled.correction], every)
        requests.check_cohort(cohort, settled, every[settled.correction], every)
    except jaxlbs.DataError as error:
        return str(error)
    return None


def named(message):
    return set(re.findall(r"'([a-z-]+)'", message)) & set(corrections.CORRECTIONS)


@pytest.mark.parametrize("case", CASES)
def test_a_refusal_names_just_the_corrections_that_serve(case):
    said = {name: refusal(**CASES[case], correction=name) for name in corrections.CORRECTIONS}
    serving = {name for name, message in said.items() if message is None}
    assert [named(own) for own in said.values() if own] == [serving] * (len(said) - len(serving))


def followed(message):
    """The changes of options that a message advises."""
    yield from ({"correction": name} for name in named(message))
    if "correction 'auto'" in message:
        yield {"correction": "auto", "estimator": None}
    if "ties=" in message:
        yield from ({"ties": rule} for rule in re.findall(r"'(efron|breslow)'", message))
    for key, value in re.findall(r'(sampling)="([a-z-]+)"', message):
        yield {key: value, "estimator": None}
    for key, value in re.findall(r'read=\{"(\w+)": "(.+?)"\}', message):
        yield {"read": {key: value}}


@pytest.mark.parametrize(
    "options",
    [
        {"correction": "conditional-score", "ties": None},
        {"correction": "calibration", "ties": "efron"},
        {"correction": "calibration", "design": "composite"},
        {"correction": "likelihood"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_what_a_warning_advises_is_taken_and_ends_it(options):
    data = COHORT.assign(time=5 * np.ceil(COHORT["time"] / 5), entry=COHORT["entry"] // 10 * 5)
    options = {"error_var": {"x1": 0.15}} | options
    cures = [(m, cure) for m in fit(data, **options).warnings for cure in followed(m)]
    assert cures
    for message, cure in cures:
        assert message not in fit(data, **(options | cure)).warnings
