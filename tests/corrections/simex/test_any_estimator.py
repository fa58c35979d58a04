"""The SIMEX driver gives any estimator its curve, failures, added draws and checkpoints."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COHORT, fit

import jaxlbs
from jaxlbs import corrections
from jaxlbs.core import Status
from jaxlbs.corrections import naive
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.corrections.refits.driver import Batches, Refits
from jaxlbs.corrections.simex import Simex
from jaxlbs.execution.runner import Solved

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")
SOLVED = []


@dataclasses.dataclass(frozen=True)
class SecondMoment(Refits):
    """The mean square of the one term. Error adds its variance, so a line extrapolates exactly."""

    def batches(self, first_draw, start):
        first = self.batch(0, [0.0])
        later = (self.batch(draw, self.zetas[1:]) for draw in range(first_draw, self.draws))
        return Batches((first.coef[0, 0], np.zeros(0)), first, later)

    def batch(self, draw, zetas):
        SOLVED.extend(draw for zeta in zetas if zeta)
        x = self.cohort.x[:, 0]
        signs = np.random.default_rng(draw // 2).choice([-1, 1], len(x)) * (-1) ** draw
        squares = (x + np.sqrt(np.outer(zetas, self.cohort.additive.cov)) * signs) ** 2
        coef = squares.mean(axis=1, keepdims=True)
        status = np.full(coef.shape, Status.NOT_FINITE if draw in (6, 7) else Status.OK)
        sums = {"influence": (squares - coef) / len(x) * (status == Status.OK)}
        failed = status != Status.OK
        return Solved(coef[..., None], None, status, np.ones_like(status), failed, sums, {})

    def coef_outward(self, coef):
        return coef

    def means_outward(self, means):
        return {"influence": means["influence"][..., None]}

    def resampled(self, start):
        raise NotImplementedError


class Toy(Simex):
    DECLARATION = Declaration("Toy", ("draws", "extrapolant", "checkpoint"), ("curve", "draws"))

    def refits(self, cohort, options):
        return SecondMoment(cohort, options, zetas=options.zetas, draws=options.draws)

    def naive_fit(self, refits, curve):
        return naive.fit(refits.cohort, refits.options)

    def baseline(self, state, functionals):
        raise NotImplementedError


@pytest.fixture
def moment(monkeypatch):
    monkeypatch.setitem(corrections.CORRECTIONS, "toy", Toy())
    SOLVED.clear()
    settings = {"error_var": {"x1": 0.04}, "correction": "toy", "extrapolant": "linear"}
    return lambda **more: fit(COHORT, "x1", **settings, **more)


def test_the_curve_is_extrapolated_with_its_influences_and_failures_are_counted(moment):
    result, squares = moment(draws=10), COHORT["x1"] ** 2
    assert_allclose(result.coef, squares.mean() - 0.04)
    assert_allclose(result.se, squares.std(ddof=0) / np.sqrt(len(squares)))
    assert (result.solver.replicates, result.solver.failed) == (81, 16)
    assert any("16 of 81" in message for message in result.warnings)
    assert "Toy, 10 draws" in str(result)


def test_no_draw_is_solved_twice(moment, tmp_path):
    few = moment(draws=3, checkpoint=tmp_path / "run")
    few.save(tmp_path / "fit")
    more = [few.with_draws(5), moment(draws=5, checkpoint=tmp_path / "run")]
    assert sorted(SOLVED) == sorted(8 * [0, 1, 2, 3, 4])
    whole = moment(draws=5).table()
    for result in [*more, jaxlbs.load(tmp_path / "fit").with_draws(5)]:
        assert_allclose(result.table(), whole, rtol=1e-9)
