"""Taking the levels in turn saves time, and changes no answer."""

import numpy as np
import pytest
from support import ANSWERS, NOISE, assert_same, fit

import jaxlbs
from jaxlbs.execution import plan, runner
from jaxlbs.execution.runner import extension_weights


def test_a_cubic_in_root_zeta_is_extended_exactly():
    zetas = np.arange(1, 9) / 4
    curve = np.polyval([1, -2, 3, 4], np.sqrt(np.append(0, zetas)))
    weights = extension_weights(zetas)
    assert not np.triu(weights, 1).any()
    np.testing.assert_allclose((weights @ curve)[3:], curve[4:], rtol=1e-12)


@pytest.mark.parametrize("zetas", [(0, 1, 2), (1e-9, 2e-9, 1, 50), (1, 1 + 1e-15, 2)])
def test_uneven_levels_are_not_extended_wildly(zetas):
    weights = extension_weights(np.array(zetas))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.abs(weights).sum(axis=1).max() <= 40


@pytest.mark.parametrize("model", ["ph", "po"])
def test_many_levels_run_on_from_one_call_to_the_next(monkeypatch, model):
    options = {"model": model, "error_var": ANSWERS["error_var"], "noise": NOISE}
    warm = fit(**options, zetas=np.arange(21) / 10)
    monkeypatch.setattr(
        runner, "extension_weights", lambda zetas: np.eye(1, 21).repeat(len(zetas), axis=0)
    )
    from_naive = fit(**options, zetas=np.arange(21) / 10)
    assert_same(warm, from_naive)
    assert warm.solver.retried == 0
    assert warm.solver.passes < 2.5 < from_naive.solver.passes


def test_long_solves_are_called_a_level_at_a_time(monkeypatch):
    class PlannedError(Exception):
        pass

    def stop(*arguments):
        raise PlannedError(plan.plan(*arguments))

    monkeypatch.setattr(runner, "plan", stop)
    levels = []
    for n in (1_000, 300_000):
        with pytest.raises(PlannedError) as caught:
            fit(jaxlbs.simulate(n), "w1 + w2", model="po", error_var={"w1": 0.5})
        levels.append(caught.value.args[0].zetas)
    assert levels == [8, 1]
