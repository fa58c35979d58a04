"""Files that a fit writes: their content, their safety, and the report in a browser."""

import base64
import csv
import errno
import io
import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from support import COHORT, assert_same, fit

import jaxlbs
from jaxlbs import DataError

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

ODD = "<script>x</script> & $a$ 血圧"


@pytest.fixture(scope="module")
def corrected():
    data = COHORT.rename(columns={"x1": ODD})
    data.loc[0, ODD] = np.nan  # for a warning that holds the name
    return fit(data, [ODD, "x2", "group"], error_var={ODD: 0.09, "x2": 25.0}, draws=32, seed=7)


@pytest.fixture(scope="module")
def report(corrected):
    return corrected.to_html()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_csv_holds_the_table_at_full_precision(corrected, tmp_path):
    assert corrected.to_csv(tmp_path / "table.csv") is None
    read = pd.read_csv(tmp_path / "table.csv", index_col="term", dtype=object).map(float)
    pd.testing.assert_frame_equal(read, corrected.table(), check_exact=True, check_index_type=False)
    assert corrected.to_csv(table=corrected.curve).startswith('"zeta","<script>')
    with pytest.raises(DataError, match="must be a data frame"):
        corrected.to_csv(table="curve")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-a", "@a", "\t=1", "\r=1", "  =1", "＝1"])
def test_no_cell_can_become_a_formula(corrected, text):
    table = pd.DataFrame({text: [text, -0.5, -np.inf]}, pd.Index([text] * 3, name=text))
    rows = list(csv.reader(io.StringIO(corrected.to_csv(table=table), newline="")))
    safe = f"'{text}"
    assert rows == [[safe, safe], [safe, safe], [safe, "-0.5"], [safe, "'-inf"]]


def test_the_settings_in_json_repeat_the_fit(tmp_path):
    COHORT.to_csv(tmp_path / "cohort.csv", index=False)
    first = fit(tmp_path / "cohort.csv", error_var={"x1": 0.09, "x2": 25.0}, draws=32, seed=5)
    content = json.loads(first.to_json())
    assert content["coef"] == first.coef.to_dict()
    assert content["versions"]["numpy"] == np.__version__
    settings = content["settings"]
    assert settings.pop("files") == ["cohort.csv"]
    assert settings.pop("rows_read") == len(COHORT)
    settings.pop("read", None)
    assert_same(jaxlbs.fit(COHORT, **settings), first, 0)


def test_an_input_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COHORT.to_csv("cohort.csv", index=False)
    before, result = (tmp_path / "cohort.csv").read_bytes(), fit("cohort.csv")
    os.link("cohort.csv", "hard.csv")
    os.mkdir("below")
    monkeypatch.chdir("below")
    for path in ("../cohort.csv", tmp_path / "hard.csv"):
        with pytest.raises(DataError, match="is an input of this analysis"):
            result.to_csv(path)
    assert (tmp_path / "cohort.csv").read_bytes() == before


def test_a_failed_write_leaves_the_old_file_and_nothing_else(corrected, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match="Cannot write .*fit.json.*No space left"):
        corrected.to_json(tmp_path / "fit.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.json": "old"}


def test_places_that_cannot_be_written_are_named(corrected, tmp_path, monkeypatch):
    for path, message in [
        (tmp_path, "not an ordinary file"),
        (f"{tmp_path}/new/", "not an ordinary file"),
        (tmp_path / "no" / "a.csv", "folder does not exist"),
        (io.StringIO(), "must be the path of a file"),
    ]:
        with pytest.raises(DataError, match=message):
            corrected.to_csv(path)
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(DataError, match="permission is denied"):
        corrected.to_csv(tmp_path / "a.csv")


def test_the_report_is_escaped_complete_and_self_contained(corrected, report):
    for page in map(Page, (report, corrected._repr_html_())):
        assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
        assert {ODD, f"{corrected.coef[ODD]:.6f}", *corrected.warnings} <= set(page.texts)
    assert any(ODD in warning for warning in corrected.warnings)
    page = Page(report)
    assert page.texts[page.texts.index("seed") + 1] == "7"
    assert page.texts[page.texts.index("jaxlbs") + 1] == jaxlbs.__version__
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    pictures = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in sources]
    assert len(pictures) == 4
    assert ODD in ElementTree.fromstring(pictures[1]).itertext()


@pytest.mark.slow
def test_a_browser_shows_the_text_and_the_pictures(corrected, report, tmp_path):
    assert corrected.to_html() == report
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    (tmp_path / "report.html").write_text(report, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom window-size=1200,2000"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'seen.png'}"]
    command += [(tmp_path / "report.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, timeout=120).stdout.decode())
    assert ODD in page.texts
    assert "script" not in {tag for tag, _ in page.tags}
    seen = imread(tmp_path / "seen.png")[..., :3]
    for colour in ("C0", "C1"):  # which only the pictures hold
        assert np.isclose(seen, to_rgb(colour), atol=0.02).all(axis=2).sum() > 200
