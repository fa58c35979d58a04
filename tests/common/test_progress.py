"""A wait is shown, whatever it is spent on, and a short call shows nothing."""

import io
import sys
import time

import jax
import numpy as np
import pytest
from support import ANSWERS, fit

from jaxlbs.common import progress
from jaxlbs.execution.store import stored


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 60
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.01)


@pytest.fixture
def terminal(monkeypatch, capsys):
    def attach(patience):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attach


def test_compiling_is_shown_while_it_lasts(terminal, monkeypatch, tmp_path):
    screen = terminal(0.01)
    monkeypatch.setenv("JAXLBS_CACHE_DIR", str(tmp_path))

    @stored
    @jax.jit
    def slow_to_trace(values):
        screen.wait_for("compiling")
        return values + 1

    with progress.waiting("Fitting", None), progress.waiting("An inner call", None):
        slow_to_trace(np.ones(1))
    assert "Fitting: 00:0" in screen.getvalue()
    assert "inner" not in screen.getvalue()
    assert screen.getvalue().split("\r")[-2].strip() == ""  # and is wiped away


@pytest.mark.parametrize(("patience", "show"), [(600, None), (0, False)])
def test_a_short_or_a_silenced_call_shows_nothing(terminal, patience, show):
    screen = terminal(patience)
    fit(progress=show).predict_survival({"x1": 0, "x2": 120, "group": 0}, [20])
    assert screen.getvalue() == ""


def test_a_method_of_a_fit_shows_its_own_wait(terminal, monkeypatch):
    result = fit()
    screen = terminal(0.01)
    monkeypatch.setattr(
        "jaxlbs.diagnostics.model_checks.test_model", lambda *_: screen.wait_for("test_model: ")
    )
    result.test_model()
    assert "test_model: 00:0" in screen.getvalue()


def test_the_bar_goes_to_standard_error_and_only_when_wanted(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    fit(error_var=ANSWERS["error_var"], draws=11)
    assert capsys.readouterr() == ("", "")
    fit(error_var=ANSWERS["error_var"], draws=11, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "88/88" in printed.err
