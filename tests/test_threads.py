"""Work in several threads leaves the process's settings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
from support import COHORT

import jaxlbs
from jaxlbs.common.silence import filtered


def test_reports_and_grids_in_threads_change_no_setting(plain):
    columns = {"time": "time", "event": "event", "entry": "entry", "correction": "calibration"}
    page, seen = plain.to_html(), []
    before = dict(matplotlib.rcParams.copy()), list(warnings.filters)

    def work(number):
        seen.append(matplotlib.rcParams["svg.fonttype"])
        if number % 2:
            return plain.to_html() == page
        grid = jaxlbs.sensitivity(COHORT, "x1 + log(x2)", error_var={"x1": [0.01, 0.02]}, **columns)
        return len(grid.fits) == 2

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(12)))
    assert set(seen) == {before[0]["svg.fonttype"]}
    assert matplotlib.rcParams.copy() == before[0]
    with pytest.raises(jaxlbs.FitWarning):
        _fit_with_a_doubt()


def _fit_with_a_doubt():
    warnings.filterwarnings("error", category=jaxlbs.FitWarning, append=True)
    jaxlbs.fit(COHORT.assign(event=1), "x1", time="time")


def test_a_filter_holds_in_one_thread_and_is_harmless_if_another_restores_it():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with filtered("ignore"):
            warnings.warn("hidden", stacklevel=1)
            (other := threading.Thread(target=warnings.warn, args=["elsewhere"])).start()
            other.join()
            saved = list(warnings.filters)
        warnings.filters[:] = saved
        warnings.warn("afterwards", stacklevel=1)
    assert [str(one.message) for one in caught] == ["elsewhere", "afterwards"]


def test_a_report_is_the_same_in_any_style(plain):
    page = plain.to_html()
    with matplotlib.rc_context({"lines.linewidth": 7, "font.size": 30}):
        assert plain.to_html() == page
        assert matplotlib.rcParams["font.size"] == 30
