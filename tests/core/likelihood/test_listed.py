"""The sum over listed values, against a literal computation and against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import special, stats
from support import COHORT

from jaxlbs.core.likelihood import blocks, derivatives, starts
from jaxlbs.core.likelihood.laws import listed
from jaxlbs.core.likelihood.penalty import penalty
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

pytestmark = pytest.mark.usefixtures("x64")

KNOTS = np.array([[-2, -1, -0.2, 0.3, 1, 2.5]])


def logs(laws, errors, readings, values, predictors):
    factors = listed.factors(laws, errors, KNOTS, readings, values, (predictors, predictors))
    pairs = zip(listed.coefficients(laws, errors, jnp.zeros(0)), factors, strict=True)
    return [
        np.asarray(
            own.log([jnp.atleast_1d(c) @ x for c, x in zip(coef, own.regressors, strict=True)])
        )
        for coef, own in pairs
    ]


def test_each_factor_is_the_density_that_is_stated():
    rng, x = np.random.default_rng(0), np.linspace(-25, 25, 20001)
    number = listed.NumberLaw(*rng.normal(0, 0.3, (3, 2)), rng.normal(0, 0.4, 6))
    logits, matrix = rng.normal(size=(2, 2)), rng.dirichlet(np.ones(3), 3).T
    predictors, ones = np.array([1 + 0 * x, 0.7 + 0 * x]), np.ones((1, len(x)))
    true, recorded = np.arange(len(x)) % 3, np.arange(len(x)) % 4 - 1
    readings = listed.Readings(0.4 * ones, 2 * ones, np.zeros((1, 0, len(x))), recorded[None])
    category, law, wrong, reading = logs(
        listed.Laws((logits,), (number,)),
        listed.Errors(np.array([[0.3]]), (matrix,)),
        readings,
        listed.Values(x[None], true[None]),
        predictors,
    )
    assert_allclose(np.exp(category), special.softmax(np.append(0, logits @ [1, 0.7]))[true])
    assert_allclose(np.exp(wrong), np.where(recorded < 0, 1, matrix[recorded, true]))
    assert np.ptp(reading - stats.norm(x, 2 * 0.3**0.5).logpdf(0.4)) < 1e-9
    slope = np.interp(x, KNOTS[0], np.exp(number.stretch - number.stretch.mean()))
    stretched = np.cumsum(np.append(0, slope[1:] + slope[:-1])) * (x[1] - x[0]) / 2
    mean, log_scale, skew = (part @ [1, 0.7] for part in number[:3])
    t = (stretched - stretched[len(x) // 2] - mean) / np.exp(log_scale)
    density = np.gradient(stats.norm.cdf(np.sinh(np.arcsinh(t) - skew)), x)
    assert_allclose(np.exp(law) / np.sqrt(2 * np.pi), density, atol=3e-4)


@pytest.mark.slow
def test_a_pass_sums_over_the_nodes_and_gives_the_derivatives_of_that():
    """With a bent number, a category whose matrix is estimated, blanks, and cut follow-up."""
    row = np.arange(len(COHORT))
    truth = pd.Series(np.where(row % 7 == 0, 1 - COHORT["group"], COHORT["group"]))
    data = COHORT.assign(truth=truth.where(row % 2 == 0), x1=COHORT["x1"].where(row % 5 > 0))
    columns = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
    stated = {"error_var": {"x1": 0.1}, "validation": {"group": "truth"}, "missing": "model"}
    options = Options("x1 + I(x1**2) + group", periods={"group": 25}, **columns, **stated)
    searches = Searches(Layout(prepare(data, options)[0], 0.5))
    data = jax.device_put(searches.searched)
    start = searches.run(
        starts.first_start, searches._plain(searches.complete).at, searches.complete
    )
    start = start._replace(listed=searches.listed_start)
    vector, unravel = ravel_pytree((start, data.stated))
    vector += 0.02 * np.cos(np.arange(len(vector))) * (np.arange(len(vector)) < len(vector) - 5)

    @jax.jit
    def passed(vector):
        at, stated = unravel(vector)
        arranged, places = blocks.arranged(data._replace(stated=stated))
        room = derivatives.no_rows(at, arranged)
        totals, rows = derivatives.one_pass(at, arranged, places.blocks, room)
        return totals, jax.tree.map(places.by_row, rows)

    @jax.jit
    def of_lines(i):
        rows, nodes = blocks.lines(at := unravel(vector)[0], data, i)
        return derivatives.log_densities(at, data._replace(rows=rows), nodes.values, nodes.leads)[0]

    (totals, rows), nodes, value = passed(vector), searches.searched.nodes, 0.0
    for i in np.flatnonzero(nodes.rows[:, 0] >= 0):
        lines = pd.DataFrame({"subject": nodes.subject[i], "node": nodes.node[i]})
        lines = lines.assign(log=np.array(of_lines(i)), weight=nodes.log_weight[i]).query(
            "node >= 0"
        )
        each = lines.groupby(["subject", "node"]).agg({"log": "sum", "weight": "first"}).sum(axis=1)
        value += each.groupby("subject").agg(special.logsumexp).sum()
    added = penalty(*unravel(vector), data.shared)[0]
    assert_allclose(totals.value, value + added, rtol=1e-10)

    direction = np.sin(np.arange(len(vector)) ** 2)
    above, below = (passed(vector + step * direction) for step in (1e-6, -1e-6))
    slope, moved = jax.tree.map(lambda a, b: (a - b) / 2e-6, above, below)
    assert_allclose(slope.value, totals.gradient @ direction, rtol=1e-6)
    assert_allclose(slope.gradient, totals.hessian @ direction, rtol=1e-5, atol=1e-5)
    assert_allclose(moved.risk, direction @ rows.risk_slopes, atol=1e-5)
    of_penalty = jax.jit(jax.grad(lambda at: penalty(*unravel(at), data.shared)[0]))(vector)
    assert_allclose(rows.scores.sum(axis=1) + of_penalty, totals.gradient, atol=1e-8)
