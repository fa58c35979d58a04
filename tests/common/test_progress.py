"""A wait is shown in a terminal, and nothing is left of it."""

import io
import sys
import time

import pytest
from support import ANSWERS, fit

from jaxlbs.common import progress
from jaxlbs.diagnostics import model_checks


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("show", [None, False])
def test_a_fit_says_that_it_is_at_work_unless_it_is_silenced(monkeypatch, capsys, show):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    fit(error_var=ANSWERS["error_var"], draws=11, progress=show)
    if show is False:
        assert screen.getvalue() == ""
    else:
        assert screen.getvalue().startswith("Fitting.")
        assert "SIMEX: " in screen.getvalue()
        assert screen.getvalue().split("\r")[-2].strip() == ""  # it is wiped away


def test_the_bar_goes_to_standard_error_and_only_when_wanted(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    fit(error_var=ANSWERS["error_var"], draws=11)
    assert capsys.readouterr() == ("", "")
    fit(error_var=ANSWERS["error_var"], draws=11, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "88/88" in printed.err


def test_any_method_shows_a_long_wait_and_no_short_one(plain, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    plain.table()
    assert screen.getvalue() == ""

    def until_it_shows(*_):
        for _ in range(1000):
            time.sleep(0.01 * (not screen.getvalue()))

    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(model_checks, "test_model", until_it_shows)
    plain.test_model()
    assert screen.getvalue().startswith("test_model: ")
