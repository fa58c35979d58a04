"""The data sets are the published ones."""

import json
import sys
from pathlib import Path

import literal
import pytest
from numpy.testing import assert_allclose

from jaxlbs import datasets

ANSWERS = json.loads((Path(__file__).parents[1] / "data" / "public-answers.json").read_text())


def assert_gives_coxph_answer(frame, file):
    answer = next(a for a in ANSWERS if a["file"] == file and "coxph" in a["source"])
    arrays = (frame[answer[role]] for role in ["entry", "time", "event", "terms"])
    beta, _, _ = literal.solve(*arrays, r=0, design="left-truncated")
    assert_allclose(beta, answer["coef"], rtol=1e-7)


def test_channing():
    frame = datasets.channing()
    assert list(frame) == ["sex", "entry", "exit", "time", "cens"]
    assert frame.sex.value_counts().to_dict() == {"Female": 365, "Male": 97}
    assert frame.groupby("sex").cens.sum().to_dict() == {"Female": 130, "Male": 46}
    assert ((frame.exit < frame.entry).sum(), (frame.exit == frame.entry).sum()) == (1, 4)
    usable = frame.assign(male=frame.sex == "Male").query("exit > entry")
    assert_gives_coxph_answer(usable, "channing.csv")


def test_whas500():
    pytest.importorskip("sksurv")
    frame, everyone = datasets.whas500(), datasets.whas500(all_rows=True)
    assert (frame.shape, everyone.shape) == ((460, 16), (500, 16))
    assert (frame.fstat.sum(), everyone.fstat.sum()) == (175, 215)
    assert {dtype.kind for dtype in frame.dtypes} == {"f", "i"}
    assert everyone.gender.value_counts().to_dict() == {0: 300, 1: 200}
    assert_gives_coxph_answer(frame, "whas500.csv")


def test_whas500_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksurv.datasets", None)
    with pytest.raises(ImportError, match="'datasets' extra"):
        datasets.whas500()


def test_melanoma_is_as_published():
    patients = datasets.melanoma()
    assert patients["status"].value_counts().to_dict() == {1: 57, 2: 134, 3: 14}
    assert patients["thickness"].mean() == pytest.approx(2.92, abs=0.005)
