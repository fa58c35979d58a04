"""A Wald test for each term of the formula, each spline's bend, and each effect's periods."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inference.wald import WaldTest
from jaxlbs.inputs.cohort import Cohort


def test_terms(cohort: Cohort, test: Callable[[Floats], WaldTest]) -> pd.DataFrame:
    if not cohort.terms.names:
        raise DataError("There is nothing to test: the fit has no covariates.")
    tests = {name: test(matrix) for name, matrix in _hypotheses(cohort)}
    rows = [(test.statistic, test.df, test.p_value) for test in tests.values()]
    return pd.DataFrame(rows, pd.Index(list(tests), name="term"), ["statistic", "df", "p_value"])


def _hypotheses(cohort: Cohort) -> Iterator[tuple[str, Floats]]:
    terms = cohort.terms
    base = cohort.terms.base
    each = np.eye(len(cohort.terms.names))
    curves = {terms.curve_columns(name)[-1]: name for name in terms.uses if terms.bends(name)}
    for term, columns in terms.groups.items():
        yield term, each[list(columns)]
        for name in (curves[j] for j in columns if j in curves):
            if len(bend := _bend(cohort, name)):
                yield f"{name}: bend", bend
        if alike := [each[j] - each[j - 1] for j in columns[1:] if base[j] == base[j - 1]]:
            yield f"{term}: periods alike", np.array(alike)


def _bend(cohort: Cohort, name: str) -> Floats:
    """The contrasts that vanish where the curve in a variable is a straight line, if it can be."""
    terms = cohort.terms
    values = cohort.variables[name].to_numpy(float)
    x = terms.evaluate(cohort.variables)
    values = values - values.mean()
    found = []
    for active in terms.active:
        own = [j for j in terms.curve_columns(name) if active[j]]
        centred = x[:, own] - x[:, own].mean(axis=0)
        unit = centred.std(axis=0)
        line = np.linalg.lstsq(centred / unit, values)[0]
        if np.abs(centred / unit @ line - values).max() > 1e-6 * values.std():
            return np.zeros(0)
        found.append(np.zeros((len(own) - 1, len(active))))
        found[-1][:, own] = np.linalg.svd(line[None])[2][1:] * unit
    return np.concatenate(found)
