"""What a release stored goes on giving the numbers that it gave, whatever the defaults become.

``data/format-1/0.3`` holds what `write_samples` wrote in that release, and the later folders
what `write_later_samples` wrote. They are never rewritten.
"""

import dataclasses
import inspect
import json
import pkgutil
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import COHORT, DATA

import jaxlbs
from jaxlbs.storage import values
from jaxlbs.storage.format1 import RECORDS

pytestmark = pytest.mark.filterwarnings("ignore::jaxlbs.FitWarning")

FOLDER = DATA / "format-1" / "0.3"
ROW = np.arange(len(COHORT))
ROWS = COHORT.assign(
    whole_time=np.ceil(COHORT["time"] / 5),
    cause=COHORT["event"] * (1 + (ROW % 3 == 0)),
    x2_seen=COHORT["x2"].where(ROW % 5 > 0),
    arm=COHORT["group"].map({0: "usual", 1: "drug"}).where(ROW % 8 > 0),
    first=COHORT["x1"] + 0.1 * np.exp(COHORT["x1"]) * np.cos(ROW),
    second=COHORT["x1"] - 0.1 * np.exp(COHORT["x1"]) * np.cos(ROW),
    id=ROW,
    well=(COHORT["entry"] + 3 * COHORT["time"]) / 4,
    end=COHORT["time"] + 1 + ROW % 4,
    died=ROW % 3 > 0,
)
NEW = {"x1": [0.5, -1], "x2": [125, 105], "x2_seen": [125, 105], "arm": "drug"}
COLUMNS = {"covariates": "x1 + x2", "time": "time", "event": "event"}
ERROR = {"entry": "entry", "error_var": {"x1": 0.04}}
LIKELIHOOD = ERROR | {"sampling": "left-truncated", "correction": "likelihood"}
SAMPLES = {  # those that begin with "unnamed" leave every default unnamed
    "unnamed-design": {"entry": "entry"},
    "unnamed-correction": ERROR,
    "unnamed-ties-and-blanks": {"covariates": "x1 + x2_seen", "time": "whole_time"},
    "unnamed-curve": {"covariates": (), "time": "whole_time"},
    "periods": {"entry": "entry", "sampling": "left-truncated", "periods": {"x1": [20]}},
    "likelihood": LIKELIHOOD,
    "likelihood-causes": LIKELIHOOD | {"event": "cause", "event_value": 1, "competing": [2]},
    "likelihood-listed": LIKELIHOOD | {"covariates": "x1 + I(x1**2) + arm", "missing": "model"},
}
BY_LEVEL = {"covariates": "x1 + x2", "entry": "entry", "repeats": {"x1": ["first", "second"]}}
READINGS = pd.concat(
    pd.DataFrame({"id": ROW, "at": ROWS["entry"] + u, "x1": ROWS["x1"] + np.cos(ROW * (1 + u)) / 3})
    for u in (0, 0.1, 0.3)
)
AT_VISITS = {"entry": "entry", "subject": "id", "visits": READINGS, "visit_time": "at"}
AT_VISITS["path"] = {"x1": "level"}
SKEWED = AT_VISITS | {"visits": READINGS.eval("x1 = x1 + 5 * (id % 12 == 0) + 3 * cos(70 * at)")}
FOUND = {"entry": "entry", "event_after": "well", "death": ("end", "died")}
LATER = {
    "0.4": {name: SAMPLES[name] for name in ("unnamed-correction", "unnamed-curve")},
    "0.5": {"unnamed-correction": ERROR, "by-level": BY_LEVEL},
    "0.6": {"visits": AT_VISITS, "intervals": FOUND},
    "0.7": {"skewed-visits": SKEWED},
}
CHECKPOINTED = ERROR | {
    **{"correction": "simex", "draws": 6, "zetas": (0, 1, 2), "extrapolant": "quadratic"},
    **{"sampling": "length-biased", "estimator": "weighted", "ties": "breslow"},
    **{"variance": "bootstrap", "resamples": 20},
}


def numbers(result):
    times = [3, 4] if result._state.options.time == "whole_time" else [14, 20]
    tables = [result.table()[["coef", "se", "lower", "upper", "p_value"]], result.naive.se]
    if result.causes and len(result.causes) > 1:
        tables.append(result.predict_incidence(NEW, times)[["incidence", "lower", "upper"]])
    else:
        new = NEW if len(result.coef) else None
        tables.append(result.predict_survival(new, times)[["survival", "lower", "upper"]])
    if result._state.options.draws == 500 and result.to_dict().get("correction") == "simex":
        tables.append(result.with_draws(502).coef)
    return [result.n, *np.concatenate([np.ravel(table) for table in tables])]


def write_samples(folder):
    expected = {}
    for name, options in SAMPLES.items():
        result = jaxlbs.fit(ROWS, **COLUMNS | options)
        result.save(folder / f"{name}.jaxlbs")
        expected[name] = numbers(result)
    result = jaxlbs.fit(ROWS, **COLUMNS | CHECKPOINTED, checkpoint=folder / "run.checkpoint")
    expected["checkpoint"] = numbers(result)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def write_later_samples(folder):
    found = {name: jaxlbs.fit(ROWS, **COLUMNS | own) for name, own in LATER[folder.name].items()}
    for name, result in found.items():
        result.save(folder / f"{name}.jaxlbs")
    expected = {name: numbers(result) for name, result in found.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def expected(name, folder=FOLDER):
    return json.loads((folder / "expected.json").read_text())[name]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, names in ({"0.3": SAMPLES} | LATER).items() for name in names],
)
def test_a_saved_fit_gives_the_numbers_that_it_gave(release, name):
    folder = FOLDER.with_name(release)
    loaded = jaxlbs.load(folder / f"{name}.jaxlbs")
    np.testing.assert_allclose(numbers(loaded), expected(name, folder), rtol=1e-6)


@pytest.mark.slow
def test_a_finished_checkpoint_gives_its_numbers_and_solves_no_draw_again(tmp_path, monkeypatch):
    from jaxlbs.execution.runner import Runner

    def none_left(self, *arguments, solve=Runner.replicates):
        assert self.job.first == self.job.size
        return solve(self, *arguments)

    monkeypatch.setattr(Runner, "replicates", none_left)
    (path := tmp_path / "run").write_bytes((FOLDER / "run.checkpoint").read_bytes())
    result = jaxlbs.fit(ROWS, **COLUMNS | CHECKPOINTED, checkpoint=path)
    np.testing.assert_allclose(numbers(result), expected("checkpoint"), rtol=1e-6)


def test_every_kind_of_record_has_a_sample():
    found = set()
    for path in filter(zipfile.is_zipfile, (DATA / "format-1").rglob("*.*")):
        with zipfile.ZipFile(path) as archive:
            found |= set(
                re.findall(r'"record":\s*"([^"]+)"', archive.read("manifest.json").decode())
            )
    assert found == set(RECORDS)


@pytest.mark.parametrize("name", RECORDS)
def test_the_format_holds_every_field_of_a_class(name):
    kind = pkgutil.resolve_name(RECORDS[name].home)
    assert f"{kind.__module__}:{kind.__qualname__}" == RECORDS[name].home
    assert set(RECORDS[name].fields.values()) == set(inspect.signature(kind).parameters)


@dataclasses.dataclass
class Moved:
    statistic: float
    p_value: float
    method: str


def test_a_class_may_move_and_have_its_fields_renamed_or_added_to(monkeypatch):
    moved = RECORDS["stationarity"]._replace(
        home=f"{__name__}:Moved", renamed={"z": "statistic"}, later={"method": "paired"}
    )
    monkeypatch.setitem(RECORDS, "stationarity", moved)
    monkeypatch.setattr(values, "_NAMES", {moved.home: "stationarity"})
    old = {"record": "stationarity", "fields": {"z": 1.5, "p_value": 0.13}}
    assert values.decode(old, None) == Moved(1.5, 0.13, "paired")
    written = values.encode(Moved(1.5, 0.13, "other"), None)
    assert written["fields"] == old["fields"] | {"method": "other"}


def test_a_saved_exp10_keeps_its_meaning_and_says_so(tmp_path):
    """It was made in 0.3 from the reference cohort, where exp10(x) was x to the tenth power."""
    jaxlbs.load(FOLDER / "exp10.jaxlbs").save(tmp_path / "again")
    same = jaxlbs.fit(COHORT, "I((x1 / 2)**10) + x2", time="time", event="event", ties="breslow")
    new = {"x1": [2.2], "x2": [120]}
    for loaded in map(jaxlbs.load, (FOLDER / "exp10.jaxlbs", tmp_path / "again")):
        assert loaded.coef.index[0] == "exp10(np.abs(x1 / 2))"
        assert sum("tenth power" in message for message in loaded.warnings) == 1
        curves = (own.predict_survival(new, [20])["survival"] for own in (loaded, same))
        np.testing.assert_allclose(*curves, rtol=1e-7)
